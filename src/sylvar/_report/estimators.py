"""What the report says of each estimator."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimator:
    """`unit` is what its n counts, and `more` how its sampling variance is halved."""

    title: str
    unit: str
    rests_on: str
    method: str
    more: str = "about twice as many plots in the probability sample"


_PROBABILITY = "The plots are a probability sample of the area"
_MORE_SEGMENTS = "about twice as many segments, which takes new shots in the longest gaps"

# In the order in which one is chosen for the headline: never by which happens to look most precise.
ESTIMATORS = {
    "model_based": Estimator(
        "Model-based",
        "pixel",
        "The map is unbiased in each zone, and its errors have the stated size and correlation.",
        "The model-based estimate is the mean of the map, with pixels weighted by their ground area. Its mean "
        "squared error is the sum of terms for the model's parameters, for the pixels' own errors and for the "
        "spatial correlation of those errors (McRoberts et al. 2019).",
    ),
    "two_auxiliary": Estimator(
        "Two auxiliaries",
        "plot",
        "The first phase and the plots within it are probability samples. The models need not be right.",
        "The estimate with two auxiliaries corrects the map's mean first with the first-phase sample and then "
        "with the plots (SAR Handbook 2019).",
    ),
    "model_assisted": Estimator(
        "Model-assisted",
        "plot",
        f"{_PROBABILITY}. The model need not be right.",
        "The model-assisted estimate adds the plots' mean residual to the map's mean (SAR Handbook 2019), with a "
        "jackknife variance.",
    ),
    "hierarchical": Estimator(
        "Hierarchical",
        "pixel",
        "Both models, from plots to first phase and from first phase to map, hold in each zone.",
        "The hierarchical estimate fits the map's model to first-phase predictions, and carries the errors of both "
        "models (SAR Handbook 2019).",
    ),
    "two_phase": Estimator(
        "Two-phase",
        "plot",
        "The first phase and the plots within it are probability samples. The model need not be right.",
        "The two-phase estimate adds the plots' mean residual to the mean prediction on the first-phase sample "
        "(SAR Handbook 2019).",
    ),
    "hybrid_all_shots": Estimator(
        "Hybrid, all shots",
        "shot",
        "Each segment's shots stand for that segment, and any model applied to them holds.",
        "The hybrid estimate with all shots takes the mean of each segment's shots, and then the mean of the "
        "segments, which remain the sampling units.",
        _MORE_SEGMENTS,
    ),
    "hybrid": Estimator(
        "Hybrid",
        "shot",
        "One shot from each segment counts as a simple random sample, and any model applied to the shots holds.",
        "The hybrid estimate is the mean over one shot from each segment. Its variance is that of a simple random "
        "sample, plus a term for the parameters of any model applied to the shots (Healey et al. 2012).",
        _MORE_SEGMENTS,
    ),
    "tracks": Estimator(
        "Tracks",
        "shot",
        "The tracks fall at random over the area, and any model applied to the shots holds.",
        "The estimate from tracks is the mean of all shots, with tracks as the clusters of a sample and a term for "
        "the parameters of each model (as in Healey et al. 2012).",
        "about twice as many tracks",
    ),
    "post_stratified": Estimator(
        "Post-stratified",
        "plot",
        f"{_PROBABILITY}, and the strata's areas are right.",
        "The post-stratified estimate weights each stratum's plot mean by its area (SAR Handbook 2019).",
    ),
    "srs": Estimator(
        "Plots alone",
        "plot",
        "The plots, or their clusters, are a simple random sample of the area.",
        "The estimate from the plots alone is their mean, as of a simple random sample (SAR Handbook 2019).",
    ),
}


def estimator_of(name: str) -> Estimator:
    """Also for a name that a user put in a table."""
    return ESTIMATORS.get(name) or Estimator(name.replace("_", " ").strip().capitalize(), "unit", "", "")

"""The model-assisted estimates of one zone, which take their correction from that zone's plots alone."""

import math
from dataclasses import replace

import numpy as np

from sylvar._display import readable
from sylvar._result import Estimate
from sylvar.estimate._assistant import Assistant
from sylvar.estimate._local import residual_corrected
from sylvar.estimate._local_reduced import with_reduced
from sylvar.estimate._moments import conclude, left_out, simple_random, unknown
from sylvar.estimate._regression import Means, Phase, double_sampling, one_auxiliary, two_auxiliaries
from sylvar.estimate._units import Units

_FEWEST_FOR_A_RANGE, _FEWEST_FOR_AN_INTERVAL, _BEYOND_CHANCE = 20, 50, 0.9999
NO_PLOT = "There is no plot, so there is no estimate."
NO_FIRST_PHASE = "No unit of the first phase lies here, so there is no estimate."
NO_PIXEL = "No pixel here has every predictor, so there is no estimate."


def assisted_in_zone(assistant: Assistant, rows: np.ndarray, known: Means | Phase, form: str) -> Estimate:
    """The zone's mean prediction, from its pixels or from its first phase, plus its plots' mean residual."""
    name = "two_phase" if isinstance(known, Phase) else "model_assisted"
    local, fit = assistant.plots.local(rows), assistant.fit
    notes = left_out(
        len(rows) - int(local.size.sum()), "plot", "a value that this estimator needs is missing"
    )
    if not local.n:
        estimate = unknown(name, NO_PLOT)
    elif isinstance(known, Phase) and not known.n:
        estimate = unknown(name, NO_FIRST_PHASE, local.n)
    elif isinstance(known, Means) and math.isnan(known.prediction):
        estimate = unknown(name, NO_PIXEL, local.n)
    elif local.size.sum() < len(assistant.plots.rows):
        estimate = replace(residual_corrected(fit, local, known, form), estimator=name)
    elif isinstance(known, Phase):
        estimate = double_sampling(fit, local.response, known, form)
    else:
        estimate = one_auxiliary(fit, known, form)
    return conclude(estimate, None, notes)


def imbalance(plots: Units, known: Means) -> tuple[str, ...]:
    """A note where the plots' mean prediction is further from the population's than chance allows."""
    phase = plots.phase()
    if phase.n < _FEWEST_FOR_A_RANGE or np.ptp(phase.predictions) <= 1e-9 * abs(known.prediction):
        return ()
    low, high = phase.predictions.min(), phase.predictions.max()
    if phase.n >= _FEWEST_FOR_AN_INTERVAL:
        low, high = simple_random(phase.predictions, phase.size).interval(_BEYOND_CHANCE)
    if not (known.prediction < low or known.prediction > high):
        return ()
    return (
        f"The plots do not look like an equal-probability sample: their mean prediction is "
        f"{readable(phase.means.prediction)} and the population's {readable(known.prediction)}. Their plain mean "
        "is then biased, and a model corrects only what its predictors explain. Check the predictors' units too.",
    )


def two_auxiliary_in_zone(
    assistants: tuple[Assistant, Assistant], rows: np.ndarray, first: tuple[Phase, Phase], known: Means
) -> Estimate:
    """The two-phase estimate, plus the reduced model's mean over the pixels less that over the first phase."""
    (reduced, full), full_first = assistants, first[1]
    estimate = replace(assisted_in_zone(full, rows, full_first, "jackknife"), estimator="two_auxiliary")
    if math.isnan(estimate.mean):
        return estimate
    if math.isnan(known.prediction):
        return unknown("two_auxiliary", NO_PIXEL, estimate.n)
    if len(full.plots.among(rows).rows) == len(full.plots.rows) and full_first.n >= full.fit.n:
        return conclude(
            two_auxiliaries((reduced.fit, full.fit), first, known, "jackknife"), None, estimate.notes
        )
    return with_reduced(estimate, first, known)

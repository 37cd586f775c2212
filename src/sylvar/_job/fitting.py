"""The step that fits a job's models on its plots."""

from typing import Any

import pandas as pd

from sylvar._io.tabular.columns import has_column, source_of
from sylvar._job.inputs import Inputs
from sylvar._job.settings import Model, Settings
from sylvar._models.fit import fit
from sylvar._raster.extract import extract
from sylvar._report.results import Results
from sylvar.estimate._match import match_shots

# Columns that the job adds to the plots, under names that no table is likely to have.
STRATUM, MAPPED = "(stratum)", "(map)"


def fit_models(job: Settings, inputs: Inputs, results: Results) -> None:
    """Complete the plots from the rasters and the shots, and fit the model of the pixels and of the shots."""
    if job.plots is None or inputs.plots is None:
        return
    plots = results.plots = _completed_plots(job, inputs, results)
    results.count_dropped("plots", plots.attrs["dropped"])
    if job.model:
        options = (
            _learner_options(job, job.model)
            if job.model.learner
            else job.model.pick("form", "variance", "select")
        )
        results.model = fit(job.model.formula, plots, **options)
    if job.shots and job.shots.formula:
        lacking = [name for name in inputs.formulas["shots"].predictors if not has_column(plots, name)]
        matched = (
            match_shots(plots, inputs.shots, lacking, **job.shots.pick("match_distance"))
            if lacking
            else plots
        )
        results.shot_model = fit(job.shots.formula, matched, **job.shots.pick("form", "variance"))
    for name, model in (
        ("plots in the model", results.model),
        ("plots in the shots' model", results.shot_model),
    ):
        if model:
            # Of two models, a note must say which it is about.
            whose = "The shots' model: " if results.model and model is results.shot_model else ""
            results.notes += [note if note in results.notes else whose + note for note in model.notes]
            results.count_dropped(name, model.dropped)
    first = results.model or results.shot_model
    results.response = job.plots.value or (first._response.text if first else None)


def _completed_plots(job: Settings, inputs: Inputs, results: Results) -> pd.DataFrame:
    """The plots with every predictor that has a raster; a column of their own goes first."""
    assert job.plots
    plots, formulas = inputs.plots, inputs.formulas.values()
    assert plots is not None
    named = [name for name in inputs.predictors if any(name in formula.predictors for formula in formulas)]
    rasters: dict[str, Any] = {name: inputs.predictors[name] for name in named if not has_column(plots, name)}
    results.notes += [
        f"On the plots, {name} is the column of {source_of(plots)}, and is not read from its raster."
        for name in named
        if name not in rasters
    ]
    if inputs.map is not None and job.plots.probability_sample:
        rasters[MAPPED] = inputs.map["prediction"]
    if job.plots.radius and not rasters:
        results.notes.append("[plots] radius is not used, since no raster is averaged over the plots.")
    if inputs.strata and job.model and job.model.learner:
        rasters[STRATUM] = inputs.strata
    if rasters:
        codes = {STRATUM, *(name for formula in formulas for name in formula.categorical)}
        plots = extract(rasters, plots, radius=job.plots.radius, codes=codes & set(rasters))
    results.notes += plots.attrs["notes"]
    return plots


def _learner_options(job: Settings, model: Model) -> dict[str, Any]:
    """The learners are a fixed list, so that a job file can name no code."""
    from sklearn import ensemble

    # Few trees each, since every resample has a forest of its own, and all of them predict every pixel.
    forest = {"n_estimators": 50, "min_samples_leaf": 10, "max_features": 0.5}
    learners = {
        "random_forest": ensemble.RandomForestRegressor(**forest),
        "extra_trees": ensemble.ExtraTreesRegressor(**forest),
        "gradient_boosting": ensemble.GradientBoostingRegressor(min_samples_leaf=10, subsample=0.5),
    }
    assert job.plots and model.learner
    return {
        "learner": learners[model.learner],
        "resamples": model.resamples,
        "strata": STRATUM if job.plots.strata else None,
        "cluster": job.plots.cluster,
        "seed": job.seed,
    }

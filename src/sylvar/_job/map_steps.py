"""The steps that make a map, aggregate it and test a coarse map against it."""

import pandas as pd

from sylvar._job.inputs import Inputs, given_correlogram
from sylvar._job.settings import Model, Settings
from sylvar._models.correlogram import Correlogram
from sylvar._models.correlogram_fit import fit_correlogram
from sylvar._raster.aggregate import aggregate
from sylvar._raster.compare import compare
from sylvar._raster.predict import predict
from sylvar._report.results import Results


def make_map(job: Settings, inputs: Inputs, results: Results) -> None:
    """The job's lazy map, given or predicted. No pixel is read."""
    results.biomass = inputs.map
    if job.model and inputs.predictors:
        correlogram = _correlogram(job.model, job.seed, results)
        results.biomass = predict(results.model, inputs.predictors, correlogram, fill=job.model.fill)
    if results.biomass is not None:
        results.units = results.map_units = results.biomass.attrs["units"]
        results.notes += results.biomass.attrs["notes"]


def _correlogram(section: Model, seed: int, results: Results) -> Correlogram | None:
    if section.correlation_range != "fit":
        return given_correlogram(section)
    fitted = fit_correlogram(results.model, section.correlation_shape, seed=seed)
    results.notes += [
        f"The correlogram fitted to the plots' residuals is {fitted.correlogram!r}.",
        *fitted.notes,
    ]
    return fitted


def map_rows(job: Settings, inputs: Inputs, results: Results) -> list[pd.DataFrame]:
    """The ``model_based`` rows."""
    if results.biomass is None:
        return []
    table = aggregate(results.biomass, inputs.zones, inputs.mask, level=job.output.level)
    results.notes += table.attrs["notes"]
    results.map_coverage = {
        key: table.attrs[key] for key in ("left_out_ha", "outside_range_share", "negative_share")
    }
    return [table]


def compare_maps(job: Settings, inputs: Inputs, results: Results) -> None:
    """The test of the coarse map."""
    if job.coarse:
        table = compare(
            inputs.coarse, results.biomass, inputs.zones, inputs.mask, **job.coarse.pick("sample", "exact")
        )
        results.comparison = table
        results.notes += table.attrs["notes"]
        results.count_dropped("coarse map", table.attrs["dropped"])

"""The steps that lay a design over the shots and estimate from them."""

import math
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvar._errors import InputError
from sylvar._io.tabular.columns import has_column, source_of
from sylvar._io.tabular.placing import drop_rows
from sylvar._job.inputs import Inputs
from sylvar._job.settings import Settings, Shots
from sylvar._raster.design.sample import design_sample
from sylvar._raster.extract import extract
from sylvar._raster.population import domain_areas
from sylvar._report.results import Results
from sylvar._result import ALL, ESTIMATE_COLUMNS, estimate_row
from sylvar.estimate._hybrid import hybrid_rows
from sylvar.estimate._shot_model import shot_values
from sylvar.estimate._tracks import tracks


def is_l4a(shots: pd.DataFrame) -> bool:
    """Whether the shots carry their own biomass models."""
    return shots.attrs.get("product") == "L4A"


def shot_rows(job: Settings, inputs: Inputs, results: Results) -> list[pd.DataFrame]:
    """The design, and the ``hybrid``, ``hybrid_all_shots`` and ``tracks`` rows."""
    if job.shots is None or inputs.shots is None:
        return []
    # None stands for the models that GEDI L4A carries.
    model, shots, level = results.shot_model or job.shots.value, inputs.shots, job.output.level
    has_values = model is not None or is_l4a(shots)
    if has_values:
        shots = _usable_shots(model, shots, inputs)
    results.notes += shots.attrs["notes"]
    results.count_dropped("shots", shots.attrs["dropped"])
    if inputs.mask:
        results.design = design_sample(
            inputs.mask, shots, seed=job.seed, **job.shots.pick("curve", "resolution", "remainder")
        )
        results.notes += results.design.notes
        results.count_dropped("shots", results.design.dropped)
    if not has_values:
        results.notes.append("[shots] has no formula or value, so there is a design but no estimate from it.")
        return []
    areas, tables = _forest_areas(inputs, results), []
    if inputs.mask:
        tables.append(pd.DataFrame(hybrid_rows(model, results.design, areas, inputs.zones, level=level)))
    if job.shots.track or "product" in shots.attrs:
        tables.append(_track_rows(model, shots, job.shots, inputs, areas, level))
    return tables


def _usable_shots(model: Any, shots: gpd.GeoDataFrame, inputs: Inputs) -> gpd.GeoDataFrame:
    """The shots that give a value. The others go before the design, or they would leave segments empty."""
    if formula := inputs.formulas.get("shots"):
        lacking = {
            name: inputs.predictors[name] for name in formula.predictors if not has_column(shots, name)
        }
        shots = extract(lacking, shots, codes=set(formula.categorical) & set(lacking)) if lacking else shots
    reason = f"{model} is missing" if isinstance(model, str) else "a predictor is missing"
    if not (usable := np.isfinite(shot_values(model, shots).prediction)).any():
        raise InputError(f"At every shot of {source_of(shots)}, {reason}. Check its columns and the rasters.")
    return drop_rows(shots, usable, reason)


def _forest_areas(inputs: Inputs, results: Results) -> dict[str, float]:
    if not inputs.mask:
        results.notes.append("Without a mask the shots give no design, and their means no area or total.")
        return {}
    if inputs.zones is None:
        return {ALL: results.design.area_ha}
    table = domain_areas(inputs.mask, inputs.zones)
    return dict(zip(table["zone"], table["area_ha"], strict=True))


def _track_rows(
    model: Any, shots: gpd.GeoDataFrame, section: Shots, inputs: Inputs, areas: dict[str, float], level: float
) -> pd.DataFrame:
    found = tracks(
        model, shots, track=section.track or "track", zones=inputs.zones, mask=inputs.mask, level=level
    )
    if not isinstance(found, pd.DataFrame):
        return pd.DataFrame([estimate_row(ALL, found, areas.get(ALL, math.nan), level)])
    area, absent = found["zone"].map(areas).astype(float), 0 * found["se"]
    totals = {"area_ha": area, "total": found["mean"] * area, "total_se": found["se"] * area}
    return found.assign(estimator="tracks", **totals, var_residual=absent, var_spatial=absent)[
        list(ESTIMATE_COLUMNS)
    ]

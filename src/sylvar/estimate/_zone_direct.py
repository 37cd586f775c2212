"""The simple random and post-stratified estimates of one zone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._io.rasters.raster import as_layer
from sylvar._models.model import Model
from sylvar._raster.population import class_areas
from sylvar._result import ALL, Estimate
from sylvar.estimate._direct import plain_mean
from sylvar.estimate._locate import values_at
from sylvar.estimate._moments import conclude, left_out, renumber, unknown
from sylvar.estimate._population import Where
from sylvar.estimate._strata import merge_thin_strata, post_stratified_mean
from sylvar.estimate._units import Design, Units, usable_rows

_MAP_CLASSES, _PLOTS_A_CLASS = 4, 20


def field_sample(points: pd.DataFrame, model: Model, design: Design) -> Units:
    """Every plot that has a response, whether or not it has the predictors."""
    response = model._response.values(points)
    columns, faults = design.read(points)
    rows, _ = usable_rows(
        points, [("the response is missing", ~np.isfinite(response)), *faults.items()], "plot"
    )
    return Units(np.arange(len(points)), response, np.empty((len(points), 0)), response, **columns).take(rows)


def srs_in_zone(sample: Units, rows: np.ndarray, on_grid: np.ndarray, unmapped_ha: float) -> Estimate:
    """The plain mean of the zone's plots."""
    inside = sample.among(rows)
    notes = left_out(len(rows) - len(inside.rows), "plot", "the response or the cluster is missing")
    if unmapped_ha and len(inside.rows):
        notes += (f"The area includes {readable(unmapped_ha)} ha that lack a predictor.",)
    if beyond := np.count_nonzero(~on_grid[inside.rows]):
        notes += (
            f"Plots off the rasters count in the mean ({beyond:,}), but the area ends at the rasters' edge.",
        )
    return conclude(plain_mean(inside.response, inside.cluster), None, notes)


@dataclass(frozen=True)
class Strata:
    """The plots that have a stratum, each one's place in `names`, and zone → the hectares of each stratum."""

    plots: Units
    stratum: np.ndarray
    names: Sequence[str]
    areas: Mapping[str, np.ndarray]
    origin: str
    notes: tuple[str, ...] = ()

    def estimate(self, zone: str, rows: np.ndarray) -> tuple[Estimate, float]:
        """The post-stratified estimate, and the hectares that have a stratum."""
        inside, areas = self.plots.among(rows), self.areas.get(zone, np.zeros(len(self.names)))
        notes = left_out(len(rows) - len(inside.rows), "plot", "the stratum or the response is missing")
        estimate = replace(plain_mean(inside.response, inside.cluster), estimator="post_stratified")
        if estimate.n and not areas.sum():
            estimate = unknown(
                "post_stratified", "No pixel here has a stratum, so there is no estimate.", estimate.n
            )
        elif estimate.n > 1:
            found = self.stratum[np.searchsorted(self.plots.rows, inside.rows)]
            present = np.union1d(np.flatnonzero(areas), found)
            cluster = None if inside.cluster is None else renumber(inside.cluster)
            stratum, shares, merged = merge_thin_strata(
                np.searchsorted(present, found),
                areas[present] / areas.sum(),
                [self.names[place] for place in present],
                cluster,
            )
            said = (self.origin, *merged, *estimate.notes)
            estimate = conclude(post_stratified_mean(inside.response, stratum, shares, cluster), None, said)
        return conclude(estimate, None, (*notes, *(self.notes if zone == ALL else ()))), float(areas.sum())


def map_cuts(predictions: np.ndarray) -> tuple[float, ...]:
    """Quantiles of the plots' predictions. Each lies midway between two values, so no tie can straddle it."""
    ordered = np.sort(predictions)
    distinct = (
        ordered[np.append(True, np.diff(ordered) > 1e-6 * np.ptp(ordered))] if len(ordered) else ordered
    )
    if len(distinct) < 2:
        return ()
    classes = min(max(len(ordered) // _PLOTS_A_CLASS, 2), _MAP_CLASSES)
    quantiles = ordered[np.arange(1, classes) * len(ordered) // classes - 1]
    above = np.searchsorted(distinct, quantiles, "right").clip(1, len(distinct) - 1)
    return tuple(np.unique((distinct[above - 1] + distinct[above]) / 2).tolist())


def map_strata(
    plots: Units, cuts: tuple[float, ...], above: Mapping[str, np.ndarray], area_ha: Mapping[str, float]
) -> Strata:
    """Classes of the predicted map, from each zone's shares `above` the cuts."""
    shown = [readable(cut) for cut in cuts]
    names = [f"({low} to {high})" for low, high in pairwise(["lowest", *shown, "highest"])]
    areas = {
        zone: np.nan_to_num(-np.diff([1.0, *shares, 0.0]).round(12)) * area_ha[zone]
        for zone, shares in above.items()
    }
    origin = f"The strata are classes of the predicted map, cut at {'; '.join(shown)}."
    if not cuts:
        origin = "The plots' predictions do not differ, so there is one stratum."
    return Strata(plots, np.searchsorted(cuts, plots.prediction), names, areas, origin)


def raster_strata(raster: Any, sample: Units, points: pd.DataFrame, where: Where) -> Strata:
    """The classes of a raster of codes."""
    layer = as_layer(raster)
    table = class_areas(layer, where.zones, where.mask, where.forest, field=where.field)
    found = values_at(layer, points)[sample.rows]
    codes = np.union1d(table["code"], found[np.isfinite(found)])
    plots, stratum = sample.take(np.isfinite(found)), np.searchsorted(codes, found[np.isfinite(found)])
    areas = {
        str(zone): np.bincount(np.searchsorted(codes, rows["code"]), rows["area_ha"], len(codes))
        for zone, rows in table.groupby("zone")
    }
    notes = tuple(layer.notes)
    if (missing := table.attrs["left_out_ha"][ALL]) and (where.zones is not None or where.mask is not None):
        notes += (f"{readable(missing)} ha have no stratum, and are left out.",)
    return Strata(
        plots,
        stratum,
        [f"{code:.0f}" for code in codes],
        areas,
        f"The strata are those of {layer.name}.",
        notes,
    )

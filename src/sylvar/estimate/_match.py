"""Lidar predictors for field plots, from the nearest shot."""

from collections.abc import Iterable
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from sylvar._arguments import metres
from sylvar._errors import InputError
from sylvar._grid import ground_positions, parse_crs
from sylvar._io.tabular.columns import find_column, has_column, source_of
from sylvar._io.tabular.placing import add_note, transformed
from sylvar._io.tabular.points import read_coordinates, read_points
from sylvar._models.variables import holds_classes, read_variables

_DISTANCE = "shot_distance"
_BATCH = 500_000
# Metres. Shots whose distances differ by less are equally near.
_TIE = 1e-6


def match_shots(
    plots: Any, shots: Any, predictors: Iterable[str], *, match_distance: float = 120
) -> gpd.GeoDataFrame:
    """Give each plot the predictors of its nearest shot, for fitting a model of them (Healey et al. 2012).

    Parameters
    ----------
    plots, shots
        Tables or their files, as for `read_points`, each with a CRS. A polygon stands at its centroid.
    predictors
        The shots' columns to take. Shots that lack any of them are passed over.
    match_distance
        The farthest that a shot may lie from a plot, in metres on the ground.

    Returns
    -------
    geopandas.GeoDataFrame
        All the plots, with the predictors and `shot_distance` in metres. These are missing for a plot
        with no shot near enough, so a fit leaves it out. ``attrs["notes"]`` counts such plots.
    """
    names = [predictors] if isinstance(predictors, str) else list(predictors)
    match_distance = metres(match_distance, "match_distance")
    table = read_points(plots).copy(deep=False)
    at, points = read_coordinates(table), read_coordinates(shots, columns=names)
    if at.crs is None or points.crs is None:
        raise InputError(
            f"{source_of((points if at.crs else at).table)} has no CRS, so distances to shots are unknown. "
            "Read it with sylvar.read_points(..., crs=...) first."
        )
    source, crs = source_of(points.table), parse_crs(points.crs)
    classes = [name for name in names if holds_classes(points.table, name)]
    columns = pd.DataFrame(read_variables(points.table, names, classes), pd.RangeIndex(len(points.x)))
    centres = ground_positions(*transformed(at.x, at.y, at.crs, crs), crs)
    complete = np.flatnonzero(columns.notna().all(axis=1))
    pairs = _pairs(centres, points.x[complete], points.y[complete], crs, match_distance)
    if pairs.empty:
        raise InputError(
            f"No plot of {source_of(table)} lies within {match_distance:g} m of a shot of {source} that has "
            f"{', '.join(names)}. Check both CRSs, or raise match_distance."
        )
    # Of equally near shots the one with the lowest values is taken, so that row order cannot matter.
    candidates = columns.iloc[complete[pairs["shot"]]].set_axis(pairs["plot"]).sort_values(names)
    matched = candidates[~candidates.index.duplicated()].assign(
        **{_DISTANCE: pairs.groupby("plot")["distance"].min()}
    )
    table.attrs["notes"] = list(table.attrs["notes"])
    for name, values in matched.reindex(range(len(table))).items():
        if has_column(table, name):
            add_note(table, f"the column {name!r} was replaced by values from the shots.", caution=True)
            del table[find_column(table, name)]
        table[name] = values.to_numpy()
    add_note(
        table,
        f"{len(matched):,} of {len(table):,} plots take {', '.join(names)} from the nearest shot within "
        f"{match_distance:g} m, which is {matched[_DISTANCE].median():.3g} m away at the median.",
    )
    return table


def _pairs(centres: np.ndarray, x: np.ndarray, y: np.ndarray, crs: Any, reach: float) -> pd.DataFrame:
    """`plot`, `shot` and `distance` of each plot's nearest shots within reach."""
    placed = np.flatnonzero(np.isfinite(centres).all(axis=1))
    plots, found = (
        KDTree(centres[placed]),
        [pd.DataFrame({"plot": placed[:0], "shot": placed[:0], "distance": 0.0})],
    )
    for start in range(0, len(x), _BATCH):
        places = ground_positions(x[start : start + _BATCH], y[start : start + _BATCH], crs)
        near = np.flatnonzero(np.isfinite(places).all(axis=1))
        near = near[np.isfinite(plots.query(places[near], distance_upper_bound=reach + _TIE)[0])]
        shots = KDTree(places[near])
        distances = shots.query(plots.data, distance_upper_bound=reach + _TIE)[0]
        if (matched := np.flatnonzero(np.isfinite(distances))).size:
            rivals = shots.query_ball_point(plots.data[matched], distances[matched] + _TIE)
            owners = np.repeat(matched, [len(each) for each in rivals])
            shot = start + near[np.concatenate(rivals)]
            found.append(pd.DataFrame({"plot": placed[owners], "shot": shot, "distance": distances[owners]}))
    pairs = pd.concat(found, ignore_index=True)
    return pairs[pairs["distance"] <= pairs.groupby("plot")["distance"].transform("min") + _TIE]

"""Detected tops, field stems and plot outlines, read onto one plane in ground metres."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, ground_positions, parse_crs
from sylvar._io.tabular.columns import column_values, has_column, listed, source_of
from sylvar._io.tabular.placing import add_note, drop_rows
from sylvar._io.tabular.point_array import centres
from sylvar._io.tabular.points import read_points
from sylvar._io.tabular.zones import read_zones
from sylvar.trees._canopy import HIGHEST, TRUE_SCALE

Plane = Callable[[np.ndarray], np.ndarray]
# A tangent plane shortens distances by 1.2% this far from its centre.
_WIDEST_PLANE = 1e6


@dataclass(frozen=True)
class Points:
    """A table in the tops' CRS, with each row's position and height in metres."""

    table: gpd.GeoDataFrame
    xy: np.ndarray
    height: np.ndarray

    def within(self, outlines: np.ndarray) -> list[np.ndarray]:
        """The rows in or on each outline, in ascending order."""
        order = np.argsort(self.xy[:, 0])
        x, found = self.xy[order, 0], []
        for outline in outlines:
            west, _, east, _ = outline.bounds
            rows = order[np.searchsorted(x, west) : np.searchsorted(x, east, "right")]
            found.append(np.sort(rows[shapely.intersects_xy(outline, *self.xy[rows].T)]))
        return found


@dataclass(frozen=True)
class Survey:
    """`outlines` are the shapes of `plots` in metres. `grid` is that of the canopy model, where it is known."""

    tops: Points
    stems: Points
    plots: gpd.GeoDataFrame
    outlines: np.ndarray
    tops_in: list[np.ndarray]
    stems_in: list[np.ndarray]
    grid: Grid | None

    @property
    def notes(self) -> list[str]:
        tables = (self.tops.table, self.stems.table, self.plots)
        return list(dict.fromkeys(note for table in tables for note in table.attrs["notes"]))


def read_survey(
    detected: Any, field: Any, plots: Any, *, height: str | None, plot_field: str | None = None
) -> Survey:
    """Read all three. Stems and outlines without a CRS take that of the tops if they then fall among them."""
    nothing = isinstance(detected, gpd.GeoDataFrame) and detected.empty
    if nothing and "grid" not in detected.attrs:
        raise InputError("The table of detected trees is empty. Check the canopy height model.")
    detected, field = _named(detected, "The table of detected trees"), _named(field, "The stem table")
    tops = detected if nothing else read_points(detected)
    grid = Grid(**tops.attrs["grid"]) if "grid" in tops.attrs else None
    if grid is not None and tops.crs != parse_crs(grid.crs):
        grid = None
    like = grid or _extent(tops)
    stems = read_points(field, like=like)
    if like is None and stems.crs is not None:
        like = _extent(stems)
        tops = read_points(tops, like=like)
    top_heights = _heights(tops, None)
    tops = drop_rows(tops, np.isfinite(top_heights), "no height")
    stem_heights = _heights(stems, height)
    if not np.isfinite(stem_heights).any():
        raise InputError(f"{source_of(stems)} has no stem with a height above zero. Check that column.")

    zones = _plots(plots, plot_field, stems, like)
    plane = _plane(stems)
    top_points = Points(tops, plane(coordinates(tops)), top_heights[np.isfinite(top_heights)])
    stem_points = Points(stems, plane(coordinates(stems)), stem_heights)
    outlines = shapely.transform(np.asarray(zones.geometry.array), plane)
    if plots is None:
        # Built on the plane, since a rounded corner would leave its own stem outside.
        outlines = np.array([shapely.multipoints(stem_points.xy).convex_hull])
    shapely.prepare(outlines)
    stems_in = stem_points.within(outlines)
    if not any(map(len, stems_in)):
        raise InputError(f"No stem of {source_of(stems)} lies in an outline. Check the CRS of both.")
    return Survey(top_points, stem_points, zones, outlines, top_points.within(outlines), stems_in, grid)


def _named(source: Any, name: str) -> Any:
    """A table in memory gets a name for messages, since there are several."""
    if isinstance(source, pd.DataFrame) and source_of(source) == "The table":
        source = source.copy(deep=False)
        source.attrs = {**source.attrs, "source": name}
    return source


def coordinates(table: gpd.GeoDataFrame) -> np.ndarray:
    """x and y of each row in the table's CRS; a crown's outline stands at its centroid."""
    return np.column_stack(centres(table.geometry.array, source_of(table))[:2])


def _extent(table: gpd.GeoDataFrame) -> Grid | None:
    """A stand-in for the canopy model's grid: the points' bounds and 100 m around them, in 1 m cells."""
    if table.crs is None:
        return None
    crs = parse_crs(table.crs)
    metre = (1 / 6.371e6 if crs.is_geographic else 1) / crs.axis_info[0].unit_conversion_factor
    west, south, east, north = table.total_bounds + 100 * metre * np.array([-1, -1, 1, 1])
    return Grid(
        int((north - south) / metre), int((east - west) / metre), west, north, metre, metre, crs.to_wkt()
    )


def _heights(table: pd.DataFrame, column: str | None) -> np.ndarray:
    """Metres, with NaN for none. Field sheets write 0 for a height that was not measured."""
    if column is None:
        column = next((name for name in ("height", "h", "height_m", "ht") if has_column(table, name)), None)
    if column is None:
        raise InputError(
            f"{source_of(table)} has no column 'height' or 'h'. Rename one, or name the stems' with height=. "
            f"Its columns are {listed(table.columns)}."
        )
    heights = column_values(table, column)
    if (heights > HIGHEST).any():
        raise InputError(
            f"{source_of(table)}: {column!r} reaches {np.nanmax(heights):g}, which no tree does. "
            "Give heights in metres."
        )
    return np.where(heights > 0, heights, np.nan)


def _plots(plots: Any, field: str | None, stems: gpd.GeoDataFrame, like: Grid | None) -> gpd.GeoDataFrame:
    hull = plots is None
    if hull:
        plots = shapely.multipoints(coordinates(stems)).convex_hull
        if not plots.area:
            plots = plots.buffer(1e-9)
    if isinstance(plots, shapely.Geometry):
        plots, field = gpd.GeoDataFrame({"zone": ["plot"]}, geometry=[plots], crs=stems.crs), None
    zones = read_zones(plots, field, like=like)
    if hull:
        add_note(
            stems, "no outline was given, so the stems' convex hull stands for it. A real plot is larger."
        )
    if zones.crs is None or stems.crs is None:
        return zones
    return zones.to_crs(stems.crs)


def _plane(stems: gpd.GeoDataFrame) -> Plane:
    """The CRS's own plane where its scale is true among the stems, and otherwise one tangent to the Earth."""
    if stems.crs is None:
        add_note(stems, "there is no CRS, so the coordinates are taken as metres.")
        return lambda xy: xy
    crs = parse_crs(stems.crs)
    unit, (x, y) = crs.axis_info[0].unit_conversion_factor, coordinates(stems).T
    ground = ground_positions(x, y, crs)
    if not crs.is_geographic:
        moved = [ground_positions(x + 1 / unit, y, crs), ground_positions(x, y + 1 / unit, crs)]
        if np.all(np.abs(np.linalg.norm(moved - ground, axis=-1) - 1) < TRUE_SCALE):
            return lambda xy: xy * unit
    centre = (ground.min(axis=0) + ground.max(axis=0)) / 2
    if not np.linalg.norm(ground - centre, axis=1).max() < _WIDEST_PLANE:
        raise InputError(
            f"{source_of(stems)} spans more than 2,000 km. Check its CRS, or run one region at a time."
        )
    east = np.cross([0, 0, 1], centre)
    axes = np.array([east, np.cross(centre, east)])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return lambda xy: (ground_positions(xy[:, 0], xy[:, 1], crs) - centre) @ axes.T

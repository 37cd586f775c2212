"""Zones as lines to draw, in the coordinates of a map."""

import math
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, Window, parse_crs, same_crs
from sylvar._raster.outlines import edge_length
from sylvar._raster.zoning import make_zoning, polygon_spans

_MOST_LABELS = 12


@dataclass(frozen=True)
class Borders:
    """One line (x, y) with NaN at its breaks, the number of zones and, if they are few, where their names go."""

    x: np.ndarray
    y: np.ndarray
    count: int
    labels: tuple[tuple[str, float, float], ...]


def _coordinates(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return grid.centres(rows - 0.5, columns - 0.5)


def polygon_borders(zones: gpd.GeoDataFrame, grid: Grid, side: int) -> tuple[Borders, Window]:
    """The outlines, thinned for a picture of `side` points, and the window of the grid that holds the zones."""
    window = make_zoning(zones, grid, "zone").domain
    if not window.size:
        raise InputError("No zone lies on the map. Check the CRS of both.")
    margin = math.ceil(max(window.shape) / 100)
    window = window.pad(margin, margin).overlap(grid.window)
    shapes = zones.geometry.to_numpy()
    rings = shapely.get_rings(shapely.get_parts(shapes))
    if grid.is_geographic or not same_crs(zones.crs, grid.crs):
        rings = shapely.segmentize(rings, edge_length(parse_crs(zones.crs)))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    places = np.array(grid.position(points[:, 0], points[:, 1], zones.crs))
    places[~np.isfinite(places)] = np.nan

    # A line that leaves a world map on one side and comes back on the other must not be drawn across it.
    half_turn = grid.turn / grid.dx / 2 if grid.is_geographic else np.inf
    breaks = (np.diff(ring) != 0) | (abs(np.diff(places[1])) > half_turn)
    moved = np.diff(np.floor(places * 2 * side / max(window.shape))).any(axis=0)
    first = np.append(True, breaks)
    kept = first | np.append(breaks, True) | np.append(True, moved)
    rows, columns = np.insert(places[:, kept], np.flatnonzero(first[kept]), np.nan, axis=1)

    labels: tuple[tuple[str, float, float], ...] = ()
    if len(zones) <= _MOST_LABELS:
        inner = shapely.point_on_surface(shapes)
        x, y = _coordinates(grid, *grid.position(shapely.get_x(inner), shapely.get_y(inner), zones.crs))
        labels = tuple(zip(zones["zone"], x.tolist(), y.tolist(), strict=True))
    return Borders(*_coordinates(grid, rows, columns), len(zones), labels), window


def zone_cells(zones: gpd.GeoDataFrame, grid: Grid) -> np.ndarray:
    """The row of the smallest zone that holds each cell's centre, or −1, by the rule that the estimates follow."""
    cells = np.full(grid.shape, -1)
    if (edges := make_zoning(zones, grid, "zone").edges(grid.window)) is not None:
        spans = polygon_spans(edges, grid.window)
        sizes = np.bincount(spans[:, 0], spans[:, 3] - spans[:, 2])
        for zone, row, start, stop in spans[np.argsort(-sizes[spans[:, 0]], kind="stable")].tolist():
            cells[row, start:stop] = zone
    return cells


def code_borders(codes: np.ndarray, grid: Grid) -> Borders:
    """The cell edges between different codes. NaN is no zone."""
    distinct, number = np.unique(codes, return_inverse=True)
    number = number.reshape(codes.shape)
    down, across = np.nonzero(np.diff(number, axis=0)), np.nonzero(np.diff(number, axis=1))
    rows = np.concatenate([down[0][:, None] + [1, 1, np.nan], across[0][:, None] + [0, 1, np.nan]])
    columns = np.concatenate([down[1][:, None] + [0, 1, np.nan], across[1][:, None] + [1, 1, np.nan]])
    distinct = distinct[~np.isnan(distinct)]
    labels = []
    for code in distinct if distinct.size <= _MOST_LABELS else ():
        cells = np.argwhere(codes == code)
        x, y = grid.centres(*cells[np.argmin(((cells - cells.mean(axis=0)) ** 2).sum(axis=1))])
        labels.append((f"{code:.0f}", float(x), float(y)))
    return Borders(*_coordinates(grid, rows.ravel(), columns.ravel()), distinct.size, tuple(labels))

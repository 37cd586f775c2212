"""Zones' polygons as edges in a grid's pixel coordinates."""

from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, full_turn, parse_crs, same_crs, transformer
from sylvar._grid.antimeridian import unwrap_rings

# An edge is straight in its own CRS only. Cut to this many metres, it strays by about 2 m in another.
_LONGEST_EDGE = 10_000.0
_EARTH_RADIUS = 6_371_000.0


@dataclass(frozen=True)
class Outlines:
    """Zone z has the rows starts[z]…starts[z+1]−1 of `edges`, and lies within the window `bounds`[z].

    `beyond` is the share of each zone that lies off the grid.
    """

    names: tuple[str, ...]
    edges: np.ndarray
    starts: np.ndarray
    bounds: np.ndarray
    beyond: np.ndarray


def trace_outlines(zones: gpd.GeoDataFrame, grid: Grid) -> Outlines:
    """Take the zones that `read_zones` gives to a grid's pixels."""
    source = zones.attrs.get("source", "The zones")
    if zones.crs is None:
        raise InputError(f"{source} has no CRS. Give it one, for example with GeoDataFrame.set_crs.")
    names, crs = tuple(zones["zone"]), parse_crs(zones.crs)
    parts, owners = shapely.get_parts(zones.geometry.to_numpy(), return_index=True)
    if crs.is_geographic:
        parts = unwrap_rings(parts, full_turn(crs))[0]
    whole = np.bincount(owners, shapely.area(parts), len(names))
    kept = np.ones(len(names))
    if not same_crs(crs, grid.crs):
        parts, owners = _near_grid(parts, owners, crs, grid)
        kept = np.bincount(owners, shapely.area(parts), len(names)) / np.maximum(whole, 1e-300)
        parts = _reproject(parts, crs, grid)
        if not np.isfinite(shapely.get_coordinates(parts)).all():
            raise InputError(
                f"{source} has points that the raster's CRS cannot show. Check both CRSs, or clip the zones."
            )
        whole = np.bincount(owners, shapely.area(parts), len(names))
    if grid.is_geographic:
        parts, owners = _repeat_round_the_earth(parts, owners, grid.turn, grid.bounds[0], grid.bounds[2])
    inside = np.bincount(owners, shapely.area(_clip(parts, grid.bounds)), len(names)) / np.maximum(
        whole, 1e-300
    )
    return Outlines(names, *_edges(parts, owners, len(names), grid), 1 - kept * inside)


def _repeat_round_the_earth(
    parts: np.ndarray, owners: np.ndarray, turn: float, west: float, east: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each part at those of its longitudes, a whole turn apart, at which it meets west…east."""
    low, _, high, _ = shapely.bounds(parts).T
    copies, copied = [], []
    for shift in (0, -turn, turn):
        meets = (low + shift < east) & (high + shift > west)
        copies.append(shapely.transform(parts[meets], np.array([shift, 0]).__radd__))
        copied.append(owners[meets])
    return np.concatenate(copies), np.concatenate(copied)


def _clip(parts: np.ndarray, box: tuple[float, float, float, float]) -> np.ndarray:
    bounds, parts = shapely.bounds(parts), parts.copy()
    out = ((bounds[:, :2] < box[:2]) | (bounds[:, 2:] > box[2:])).any(axis=1)
    parts[out] = shapely.intersection(shapely.make_valid(parts[out]), shapely.box(*box))
    return parts


def _near_grid(
    parts: np.ndarray, owners: np.ndarray, crs: pyproj.CRS, grid: Grid
) -> tuple[np.ndarray, np.ndarray]:
    """Cut away what lies far from a projected grid, where its projection gives nonsense."""
    if grid.is_geographic:
        return parts, owners
    try:
        west, south, east, north = transformer(grid.crs, crs).transform_bounds(*grid.bounds, densify_pts=50)
    except pyproj.exceptions.ProjError:
        return parts, owners
    if crs.is_geographic and east < west:
        east += full_turn(crs)
    # Wide enough that nearby zones keep all their own vertices.
    margin = max(east - west, north - south) / 10 + 10 * edge_length(crs)
    corners = transformer(grid.crs, crs).transform(grid.bounds[::2] * 2, sorted(grid.bounds[1::2] * 2))
    if not np.isfinite([margin, *np.ravel(corners)]).all() or (
        crs.is_geographic and east - west > full_turn(crs) / 2
    ):
        return parts, owners
    if crs.is_geographic:
        parts, owners = _repeat_round_the_earth(parts, owners, full_turn(crs), west - margin, east + margin)
    box = (west - margin, south - margin, east + margin, north + margin)
    parts, index = shapely.get_parts(_clip(parts, box), return_index=True)
    solid = shapely.area(parts) > 0
    return parts[solid], owners[index[solid]]


def edge_length(crs: pyproj.CRS) -> float:
    """The longest edge, in a CRS's units, that may be reprojected as a straight line."""
    return (
        _LONGEST_EDGE / crs.axis_info[0].unit_conversion_factor / (_EARTH_RADIUS if crs.is_geographic else 1)
    )


def _reproject(parts: np.ndarray, crs: pyproj.CRS, grid: Grid) -> np.ndarray:
    parts = shapely.segmentize(parts, edge_length(crs))
    parts = shapely.transform(parts, transformer(crs, grid.crs).transform, interleaved=False)
    return unwrap_rings(parts, grid.turn, 1 / 2)[0] if grid.is_geographic else parts


def _edges(
    parts: np.ndarray, owners: np.ndarray, count: int, grid: Grid
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges that cross a row of pixel centres, sorted by zone, with each zone's start and window."""
    order = np.argsort(owners, kind="stable")
    rings, part_of_ring = shapely.get_rings(parts[order], return_index=True)
    points, ring_of_point = shapely.get_coordinates(rings, return_index=True)
    x, y = (points[:, 0] - grid.west) / grid.dx, (grid.north - points[:, 1]) / grid.dy
    rows = np.ceil(y - 0.5).clip(0, grid.height)
    start = np.flatnonzero((ring_of_point[:-1] == ring_of_point[1:]) & (rows[:-1] != rows[1:]))
    # Every edge runs downwards, so that two zones compute the same crossings of the edge that they share.
    upper, lower = start + (y[start] > y[start + 1]), start + (y[start] < y[start + 1])
    zone = owners[order][part_of_ring[ring_of_point[start]]]
    columns = [zone, rows[upper], rows[lower], x[upper], y[upper], x[lower] - x[upper], y[lower] - y[upper]]
    starts = np.searchsorted(zone, np.arange(count + 1))
    bounds, present = np.zeros((count, 4), np.int64), np.diff(starts) > 0
    if present.any():
        left, right = np.floor(np.minimum(x[upper], x[lower])), np.ceil(np.maximum(x[upper], x[lower]))
        sides = (np.minimum, rows[upper]), (np.maximum, rows[lower]), (np.minimum, left), (np.maximum, right)
        extremes = [pick.reduceat(values, starts[:-1][present]) for pick, values in sides]
        bounds[present] = np.stack(extremes, axis=1).clip(
            0, [grid.height, grid.height, grid.width, grid.width]
        )
    return np.stack(columns, axis=1, dtype=np.float64), starts, bounds

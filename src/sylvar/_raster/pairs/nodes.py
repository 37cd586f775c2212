"""The far bands of each zone's pair sum, from the nodes that its blocks handed on."""

import math
from collections import defaultdict

import numpy as np

from sylvar._grid import Window, ground_positions, parse_crs
from sylvar._kernels.pairs import point_pair_sum
from sylvar._raster.pairs.lattice import Lattice
from sylvar._raster.pairs.metric import LocalMetric
from sylvar._raster.pairs.plan import PairPlan

# So few nodes are summed pair by pair, however far apart they lie.
_FEW_NODES, _SOME_NODES = 200, 5000


def node_pair_sums(
    plan: PairPlan, groups: np.ndarray, cells: np.ndarray, values: np.ndarray
) -> dict[int, float]:
    """Each zone's sum of the bands from `plan.in_block` on.

    Consecutive nodes form `groups`, given as rows of (zone, count). `cells` are their rows and columns.
    """
    pieces = defaultdict(list)
    for (zone, count), stop in zip(groups.tolist(), np.cumsum(groups[:, 1]).tolist(), strict=True):
        pieces[zone].append(slice(stop - count, stop))
    sums = {}
    for zone, slices in pieces.items():
        own_cells, own_values = (
            np.concatenate([array[part] for part in slices]) for array in (cells, values)
        )
        sums[zone] = _far_sum(plan, plan.in_block, own_cells, own_values)
    return sums


def _far_sum(plan: PairPlan, level: int, cells: np.ndarray, values: np.ndarray) -> float:
    band = plan.bands[level]
    if values.size <= _FEW_NODES:
        return _point_sum(plan, level, cells, values)
    top, left = cells.min(axis=0).tolist()
    bottom, right = (cells.max(axis=0) + 1).tolist()
    window = Window(*(edge * band.cell for edge in (top, bottom, left, right)))
    metric = LocalMetric(plan.grid, window)
    if plan.prefers_points(level, values.size, window, metric):
        return _point_sum(plan, level, cells, values)
    dense = np.zeros((bottom - top, right - left), np.float32)
    np.add.at(dense, (cells[:, 0] - top, cells[:, 1] - left), values)
    lattice = Lattice(dense, top, left, band.cell, plan, metric)
    spans, held = lattice.whole()
    total = float(lattice.owned_sums([spans], held, band)[0])
    if plan.grid.wraps:
        total += _across_seam(plan, level, cells, values, metric)
    if level + 1 == len(plan.bands):
        return total
    coarse = lattice.coarser(*lattice.whole())
    return total + _far_sum(plan, level + 1, *coarse.nodes(*coarse.whole()))


def _across_seam(
    plan: PairPlan, level: int, cells: np.ndarray, values: np.ndarray, metric: LocalMetric
) -> float:
    """A band's pairs that join the last columns of a global grid to its first, which no lattice holds."""
    band = plan.bands[level]
    margin = min(plan.halo(band, metric)[1] + band.cell, plan.grid.width // 2)
    west, east = cells[:, 1] * band.cell < margin, cells[:, 1] * band.cell >= plan.grid.width - margin
    if not (west.any() and east.any()):
        return 0.0
    both, one, other = (
        _point_sum(plan, level, cells[side], values[side], band.outer) for side in (west | east, west, east)
    )
    return both - one - other


def _point_sum(
    plan: PairPlan, level: int, cells: np.ndarray, values: np.ndarray, outer: float = math.inf
) -> float:
    """The bands from `level` out to the radius `outer`, pair by pair."""
    band, grid = plan.bands[level], plan.grid
    positions = ground_positions(*grid.centres(*(cells.T * band.cell)), grid.crs)
    on_earth = np.isfinite(positions).all(axis=1)
    positions, values = positions[on_earth], values[on_earth].astype(np.float64)
    if values.size == 0:
        return 0.0
    positions = np.roll(positions, -np.ptp(positions, axis=0).argmax(), axis=1)
    order = np.argsort(positions[:, 0], kind="stable")
    reach = min(outer, plan.full_reach if values.size <= _SOME_NODES else plan.bands[-1].extent * 1.3)
    curved = parse_crs(grid.crs).ellipsoid is not None
    points = np.ascontiguousarray(positions[order].T), values[order]
    total = point_pair_sum(*points, plan.parts, band.inner, reach, curved)
    if outer < math.inf:
        return total - point_pair_sum(*points, plan.parts, outer, reach, curved)
    # The innermost band has no pixel's pair with itself, but the caller sheds what the outer ones would have added.
    return total + (plan.own_correlation * float(points[1] @ points[1]) if level == 0 else 0.0)

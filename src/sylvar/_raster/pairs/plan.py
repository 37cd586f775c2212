"""How a correlogram is cut into bands on a grid, and where each band is summed."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sylvar._grid import Grid, Window
from sylvar._kernels.lattice import NODES, RATIO
from sylvar._kernels.pairs import softened
from sylvar._models.correlogram import Correlogram
from sylvar._raster.pairs.metric import LocalMetric

# A band starts this many of its own cells out. Interpolation then errs by under 5e-4 for any single pair.
_SMOOTH_CELLS = 7
# ρ is summed to its end on a lattice once that lies within this many cells.
_LAST_CELLS = 256
# Under this range in pixels the sum holds to 1e-5, and over it to 1e-3; the tail that is cut is well below each.
_SHORT_RANGE, _SHORT_LOSS, _LONG_LOSS = 30, 3e-6, 1e-4
# Pairs that are summed one by one without a second thought, and where the scale varies from pixel to pixel.
_FEW_PAIRS, _AFFORDABLE_PAIRS, _STEEP = 3e6, 1e8, 1e-5
_MOST_CARRIED_PIXELS = 4e6


class Band(NamedTuple):
    """The part of ρ between two radii in metres, its lattice's cell in pixels, and how far it reaches."""

    cell: int
    inner: float
    outer: float
    extent: float


@dataclass(frozen=True)
class PairPlan:
    """`bands` add up to ρ. Blocks sum the first `in_block` of them, and carry nodes for the others.

    A `strict` plan, for a short range on a projected grid, holds to 1e-5. Past `full_reach` ρ is lost in rounding.
    """

    grid: Grid
    parts: np.ndarray
    bands: tuple[Band, ...]
    in_block: int
    strict: bool
    full_reach: float

    @property
    def flat_change(self) -> float:
        """How much the metric may change across pixels that share one Fourier transform."""
        return 0.1 if self.grid.is_geographic else 0.006 if self.strict else 0.02

    def is_flat(self, band: Band, metric: LocalMetric) -> bool:
        """Whether one metric serves for all pairs in a band."""
        return metric.gradient * band.extent / metric.pixel <= (0.2 if self.grid.is_geographic else 0.03)

    def prefers_points(self, level: int, count: float, window: Window, metric: LocalMetric) -> bool:
        """Whether to sum pair by pair, from a band outwards, `count` nodes that lie in a window of pixels."""
        band = self.bands[level]
        share = min(math.pi * (self.bands[-1].extent / metric.pixel) ** 2 / window.size, 1)
        budget = 0 if level else _AFFORDABLE_PAIRS if metric.gradient > _STEEP else _FEW_PAIRS
        return count**2 * share / 2 <= max(budget, window.size / band.cell**2) or not self.is_flat(
            band, metric
        )

    def halo(self, band: Band, metric: LocalMetric) -> tuple[int, int]:
        """The rows and columns of pixels across which a band joins pairs, interpolation included."""
        rows, columns = metric.lags(band.extent, band.cell)
        spread = NODES if band.cell > 1 else 0
        return (rows + spread) * band.cell, (columns + spread) * band.cell

    def block_halo(self, window: Window) -> tuple[int, int]:
        """The rows below a block and the columns to its right that it must read."""
        if not self.in_block:
            return 0, 0
        return self.halo(self.bands[self.in_block - 1], LocalMetric(self.grid, window))

    @property
    def own_correlation(self) -> float:
        """What the outer bands add for a pixel paired with itself, which the sum over i ≠ j must shed."""
        return softened(self.parts, 0.0, self.bands[1].inner) if len(self.bands) > 1 else 0.0


def plan_pairs(
    grid: Grid, domain: Window, correlogram: Correlogram, count: float | None = None
) -> PairPlan | None:
    """The plan for at most `count` pixels (by default all) in a domain; None where no errors correlate."""
    parts = correlogram._parts()
    if len(parts) == 0 or domain.size == 0:
        return None
    metric = LocalMetric(grid, domain)
    short = correlogram.range < _SHORT_RANGE * metric.pixel * 1.05 and not grid.is_geographic
    # One pixel is added, since for a range under a pixel the nearest neighbours are the whole sum.
    reach = correlogram._reach(_SHORT_LOSS if short else _LONG_LOSS) + metric.pixel
    bands: list[Band] = []
    while not bands or bands[-1].outer < math.inf:
        cell, inner = RATIO ** len(bands), bands[-1].outer if bands else 0.0
        outer = _SMOOTH_CELLS * RATIO * cell * metric.pixel
        # The second band has a halo of pixels, so it may not grow as the others do.
        last = reach <= (outer if len(bands) == 1 else _LAST_CELLS * cell * metric.pixel) or cell > max(
            domain.shape
        )
        bands.append(Band(cell, inner, math.inf, reach) if last else Band(cell, inner, outer, outer))
    plan = PairPlan(grid, parts, tuple(bands), 0, short, correlogram._reach(1e-15) + metric.pixel)
    count = domain.size if count is None else min(count, domain.size)
    sparse_or_small = count < domain.size / 16 or count**2 / 2 <= _FEW_PAIRS or metric.gradient > _STEEP
    if count <= _MOST_CARRIED_PIXELS and sparse_or_small and plan.prefers_points(0, count, domain, metric):
        return plan
    return replace(plan, in_block=2 if len(bands) > 1 and plan.is_flat(bands[1], metric) else 1)

"""One band's sum over the pairs on a lattice, by FFT."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np
import scipy.fft

from sylvar._grid import Window
from sylvar._kernels.lattice import (
    NODES,
    RATIO,
    coarsen,
    cut_out,
    describe,
    direct_lag_products,
    folded_power,
    span_bounds,
)
from sylvar._kernels.pairs import weigh_lags
from sylvar._raster.pairs.metric import LocalMetric
from sylvar._raster.pairs.plan import Band, PairPlan

_LARGEST_TILE = 2048


@lru_cache(maxsize=256)
def _waves(length: int, lags: int) -> tuple[np.ndarray, np.ndarray]:
    """Cosines and sines, by frequency up to the Nyquist and lag, that invert a transform at small lags only."""
    frequency = np.arange(length // 2 + 1)[:, None]
    angle = 2 * np.pi / length * (frequency * np.arange(lags + 1) % length)
    weight = np.where((frequency == 0) | (2 * frequency == length), 1, 2) / length
    return (weight * np.cos(angle)).astype(np.float32), (weight * np.sin(angle)).astype(np.float32)


def _lag_products(padded: np.ndarray, lags: tuple[int, int], scale: float) -> np.ndarray:
    """Σ v[r, c]·v[r + i, c + j] at [i, lags[1] + j], from the power spectrum (Wiener and Khinchin).

    Only small lags are wanted, so four matrix products stand in for the inverse transform. They leave the
    kernel out, which lets every piece have its own ground metric at no cost.
    """
    even, odd = folded_power(scipy.fft.rfft2(padded).view(np.float32), np.float32(1 / scale))
    (row_cosines, row_sines), (cosines, sines) = map(_waves, padded.shape, lags)
    symmetric, skew = row_cosines.T @ even @ cosines, row_sines.T @ odd @ sines
    products = np.concatenate([(symmetric + skew)[:, :0:-1], symmetric - skew], axis=1, dtype=np.float64)
    products *= scale**2 / 2
    return products


def even_tiles(window: Window, side: int) -> Iterator[Window]:
    """The fewest equal tiles of at most `side` that cover a window."""
    if window.size == 0:
        return
    height, width = window.shape
    down, across = -(-height // side), -(-width // side)
    for top, bottom in pairwise(window.top + height * i // down for i in range(down + 1)):
        for left, right in pairwise(window.left + width * j // across for j in range(across + 1)):
            yield Window(top, bottom, left, right)


def coarser(values: np.ndarray, top: int, left: int) -> tuple[np.ndarray, int, int]:
    """Values whose corner is cell (top, left) on the next lattice, with their corner there."""
    first = NODES // 2 - 1
    return coarsen(values, top % RATIO, left % RATIO), top // RATIO - first, left // RATIO - first


@dataclass(frozen=True)
class Lattice:
    """Values u on cells of `cell` pixels; values[0, 0] is cell (`top`, `left`).

    Spans and windows given to its methods index `values`.
    """

    values: np.ndarray
    top: int
    left: int
    cell: int
    plan: PairPlan
    metric: LocalMetric

    def cut(self, spans: np.ndarray, window: Window, shape: tuple[int, int] | None = None) -> np.ndarray:
        """A zone's values in a window, with zeros elsewhere and out to `shape`."""
        out = np.zeros(shape or window.shape, np.float32)
        cut_out(self.values, spans, *window, out)
        return out

    def owned_sum(self, spans: np.ndarray, core: Window, band: Band) -> float:
        """A band's sum over those of a zone's pairs whose least row and least column are in `core`.

        Every pair has just one such corner, so cores that tile the plane count it once. A tile's share comes by
        inclusion and exclusion, and needs a halo on two sides only.
        """
        bounds = Window(*span_bounds(spans, 0, self.values.shape[0], 0, self.values.shape[1]))
        own = band.cell == self.cell
        rows, columns = self.metric.lags(band.extent, band.cell) if own else self.plan.halo(band, self.metric)
        flat_side = self.plan.flat_change / max(self.metric.gradient * self.cell, 1e-12)
        largest = _LARGEST_TILE * (1 if own else 2)
        total = 0.0
        for tile in even_tiles(bounds.overlap(core), int(min(max(flat_side, rows, 32), largest))):
            bottom, right = min(tile.bottom + rows, bounds.bottom), min(tile.right + columns, bounds.right)
            total += self._sum(spans, Window(tile.top, bottom, tile.left, right), band)
            total -= self._sum(spans, Window(tile.bottom, bottom, tile.left, right), band)
            total -= self._sum(spans, Window(tile.top, bottom, tile.right, right), band)
            total += self._sum(spans, Window(tile.bottom, bottom, tile.right, right), band)
        return total

    def _sum(self, spans: np.ndarray, window: Window, band: Band) -> float:
        """A band's sum over all of a zone's pairs within a window."""
        if window.size == 0 or (window := Window(*span_bounds(spans, *window))).size == 0:
            return 0.0
        top, left, (height, width) = self.top + window.top, self.left + window.left, window.shape
        if band.cell != self.cell:
            nodes, top, left = coarser(self.cut(spans, window), top, left)
            height, width = nodes.shape
        rows, columns = self.metric.lags(band.extent, band.cell)
        lags = min(rows, height - 1), min(columns, width - 1)
        shape = scipy.fft.next_fast_len(height + lags[0]), scipy.fft.next_fast_len(width + lags[1], real=True)
        if band.cell == self.cell:
            padded = self.cut(spans, window, shape)
        else:
            padded = np.zeros(shape, np.float32)
            padded[:height, :width] = nodes
        count, scale, row, column = describe(padded[:height], width)
        if count == 0:
            return 0.0
        if count**2 * (lags[0] + 1) / height < 3 * padded.size:
            products = direct_lag_products(padded[:height], count, *lags)
        else:
            products = _lag_products(padded, lags, scale)
        metric = self.metric.at((top + row) * band.cell, (left + column) * band.cell) * band.cell**2
        return weigh_lags(products, metric, self.plan.parts, band.inner, band.outer)

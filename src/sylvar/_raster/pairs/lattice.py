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
# Where the metric changes by more than this from pixel to pixel, as in Mercator's, its centre value will not do.
_TILT_ABOVE = 5e-6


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


def trimmed(spans: np.ndarray, window: Window) -> Window:
    """The smallest window that holds the spans' pixels within a window."""
    return Window(*span_bounds(spans, *window)[:4])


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
        own = band.cell == self.cell
        rows, columns = self.metric.lags(band.extent, band.cell) if own else self.plan.halo(band, self.metric)
        flat_side = self.plan.flat_change / max(self.metric.gradient * self.cell, 1e-12)
        least = max(rows, 32)
        largest = int(min(max(flat_side, least), _LARGEST_TILE * (1 if own else 2)))
        total, tiles = 0.0, [core]
        while tiles:
            tile = tiles.pop()
            *edges, covered = span_bounds(
                spans, tile.top, tile.bottom + rows, tile.left, tile.right + columns
            )
            whole = Window(*edges)
            if covered == 0 or (tile := tile.overlap(whole)).size == 0:
                continue
            side = max(tile.shape)
            # A sliver or an archipelago is cut up further, which spares empty space and keeps the metric local.
            if side > largest or (side > least and covered < whole.size / 8):
                tiles += even_tiles(tile, min(largest, (side + 1) // 2))
                continue
            total += self._sum(spans, whole, band)
            total -= self._sum(spans, whole._replace(top=tile.bottom), band)
            total -= self._sum(spans, whole._replace(left=tile.right), band)
            total += self._sum(spans, whole._replace(top=tile.bottom, left=tile.right), band)
        return total

    def _sum(self, spans: np.ndarray, window: Window, band: Band) -> float:
        """A band's sum over all of a zone's pairs within a window."""
        if window.size == 0 or (window := trimmed(spans, window)).size == 0:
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
        count, scale, *centre = describe(padded[:height], width)
        if count == 0:
            return 0.0

        def products_of(values: np.ndarray) -> np.ndarray:
            if count**2 * (lags[0] + 1) / height < 3 * values.size:
                return direct_lag_products(values[:height], count, *lags)
            return _lag_products(values, lags, scale)

        def weighed(products: np.ndarray, down: float = 0, across: float = 0) -> float:
            metric = self.metric.at(
                (top + centre[0] + down) * band.cell, (left + centre[1] + across) * band.cell
            )
            return weigh_lags(products, metric * band.cell**2, self.plan.parts, band.inner, band.outer)

        products = products_of(padded)
        total = weighed(products)
        if self.plan.strict and self.metric.gradient > _TILT_ABOVE:
            # The metric's change from the centre, to first order. Tilting the values by 1 + t·offset adds
            # 2t·(the pair's mean offset) to each pair's product.
            for axis, (down, across) in enumerate([(0.5, 0), (0, 0.5)]):
                tilt = 0.05 / shape[axis]
                offsets = np.expand_dims(np.arange(shape[axis]) - centre[axis], 1 - axis)
                moments = (products_of(padded * (1 + tilt * offsets).astype(np.float32)) - products) / (
                    2 * tilt
                )
                total += weighed(moments, down, across) - weighed(moments, -down, -across)
        return total

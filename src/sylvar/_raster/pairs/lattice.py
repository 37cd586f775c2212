"""One band's sum over the pairs on a lattice, tile by tile."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sylvar._grid import Window
from sylvar._kernels.lattice import NODES, RATIO, coarsen, cut_out, span_bounds
from sylvar._kernels.pairs import band_by_lag
from sylvar._raster.pairs.lags import Piece, needed_lags
from sylvar._raster.pairs.metric import LocalMetric
from sylvar._raster.pairs.plan import Band, PairPlan

_LARGEST_TILE = 2048
# Where the metric changes by more than this from pixel to pixel, as in Mercator's, its centre value will not do.
_TILT_ABOVE = 5e-6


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

    def whole(self) -> tuple[np.ndarray, Window]:
        """The spans and the window of all its values."""
        height, width = self.values.shape
        spans = np.full((height, 4), (0, 0, 0, width))
        spans[:, 1] = np.arange(height)
        return spans, Window(0, height, 0, width)

    def nodes(self, spans: np.ndarray, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The cells, as rows and columns of the whole lattice, and the values of a zone that are not 0."""
        values = np.zeros(window.shape, np.float32)
        cut_out(self.values, spans, *window, values)
        rows, columns = np.nonzero(values != 0)
        cells = rows + self.top + window.top, columns + self.left + window.left
        return np.stack(cells, axis=1, dtype=np.int32), values[rows, columns]

    def coarser(self, spans: np.ndarray, window: Window) -> "Lattice":
        """A zone's values in a window, on the next lattice."""
        (top, row_phase), (left, column_phase) = (
            divmod(self.top + window.top, RATIO),
            divmod(self.left + window.left, RATIO),
        )
        values, first = coarsen(self.values, spans, *window, row_phase, column_phase), NODES // 2 - 1
        return replace(self, values=values, top=top - first, left=left - first, cell=self.cell * RATIO)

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
            if tile != whole:
                below, beside = whole._replace(top=tile.bottom), whole._replace(left=tile.right)
                for sign, halo in ((-1, below), (-1, beside), (1, below.overlap(beside))):
                    total += sign * self._sum(spans, trimmed(spans, halo), band)
        return total

    def _sum(self, spans: np.ndarray, window: Window, band: Band) -> float:
        """A band's sum over all of a zone's pairs within a window."""
        if window.size == 0:
            return 0.0
        if band.cell != self.cell:
            coarse = self.coarser(spans, window)
            return coarse._sum(*coarse.whole(), band)
        top, left = self.top + window.top, self.left + window.left

        def metric_at(row: float, column: float) -> np.ndarray:
            return self.metric.at((top + row) * self.cell, (left + column) * self.cell) * self.cell**2

        def weighed(products: np.ndarray, place: np.ndarray) -> float:
            down, across = piece.lags
            weights = band_by_lag(down, across, metric_at(*place), self.plan.parts, band.inner, band.outer)
            return float(np.vdot(weights, products))

        lags = self.metric.lags(band.extent, band.cell)
        needed = needed_lags(self.plan, band, metric_at(window.shape[0] / 2, window.shape[1] / 2), lags)
        piece = Piece(self.values, spans, window, lags, needed)
        products, centre = piece.lag_products()
        total = weighed(products, centre)
        if self.plan.strict and self.metric.gradient > _TILT_ABOVE:
            # The metric's change from the centre, to first order. Tilting the values by 1 + t·offset adds
            # 2t·(the pair's mean offset) to each pair's product.
            for step, size in zip(np.eye(2), window.shape, strict=True):
                tilt = 0.05 / size
                moments = (piece.lag_products(tilt * step, centre)[0] - products) / (2 * tilt)
                total += weighed(moments, centre + step / 2) - weighed(moments, centre - step / 2)
        return total

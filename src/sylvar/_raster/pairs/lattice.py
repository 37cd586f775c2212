"""One band's sum over the pairs on a lattice, tile by tile."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from sylvar._grid import Window
from sylvar._kernels.lattice import NODES, RATIO, coarsen, cut_out, span_bounds
from sylvar._kernels.pairs import weighted_products
from sylvar._raster.pairs.lags import Piece, Stack, needed_lags, stacks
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

    def whole(self) -> Piece:
        """The spans and the window of all its values."""
        height, width = self.values.shape
        spans = np.full((height, 4), (0, 0, 0, width))
        spans[:, 1] = np.arange(height)
        return Piece(spans, Window(0, height, 0, width))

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

    def owned_sums(self, zones: Sequence[np.ndarray], core: Window, band: Band) -> np.ndarray:
        """For each zone's spans, a band's sum over those pairs whose least row and least column are in `core`.

        Every pair has just one such corner, so cores that tile the plane count it once. A tile's share comes by
        inclusion and exclusion, and needs a halo on two sides only.
        """
        own = band.cell == self.cell
        halo = self.metric.lags(band.extent, band.cell) if own else self.plan.halo(band, self.metric)
        flat_side = self.plan.flat_change / max(self.metric.gradient * self.cell, 1e-12)
        least = max(halo[0], 32)
        largest = int(min(max(flat_side, least), _LARGEST_TILE * (1 if own else 2)))
        owners, signs, pieces = [], [], []
        for owner, spans in enumerate(zones):
            for sign, window in _signed_windows(spans, core, halo, least, largest):
                owners.append(owner)
                signs.append(sign)
                pieces.append(Piece(spans, window))
        return np.bincount(np.array(owners, np.intp), signs * self._sums(pieces, band), len(zones))

    def _sums(self, pieces: Sequence[Piece], band: Band) -> np.ndarray:
        """A band's sum over all pairs within each piece."""
        sums = np.empty(len(pieces))
        if band.cell != self.cell:
            for number, piece in enumerate(pieces):
                coarse = self.coarser(*piece)
                sums[number] = coarse._sums([coarse.whole()], band)[0]
            return sums
        lags = self.metric.lags(band.extent, band.cell)
        for numbers in stacks(pieces, lags[0]):
            sums[numbers] = self._stack_sums([pieces[number] for number in numbers], band, lags)
        return sums

    def _stack_sums(self, pieces: Sequence[Piece], band: Band, lags: tuple[int, int]) -> np.ndarray:
        windows = np.array([piece.window for piece in pieces])
        corners, shapes = windows[:, ::2] + (self.top, self.left), windows[:, 1::2] - windows[:, ::2]

        def metrics(places: np.ndarray) -> np.ndarray:
            return self.metric.at((corners + places) * self.cell) * self.cell**2

        def weighted(products: np.ndarray, places: np.ndarray) -> np.ndarray:
            return weighted_products(products, metrics(places), self.plan.parts, band.inner, band.outer)

        stack = Stack(self.values, pieces, lags, needed_lags(self.plan, band, metrics(shapes / 2), lags))
        products, centres = stack.lag_products()
        sums = weighted(products, centres)
        if self.plan.strict and self.metric.gradient > _TILT_ABOVE:
            # The metric's change from the centre, to first order. Tilting the values by 1 + t·offset adds
            # 2t·(the pair's mean offset) to each pair's product.
            for step in np.eye(2):
                tilt = 0.05 / (shapes @ step)
                planes = np.column_stack([1 - tilt * (centres @ step), tilt[:, None] * step])
                moments = (stack.lag_products(planes)[0] - products) / (2 * tilt[:, None, None])
                sums += weighted(moments, centres + step / 2) - weighted(moments, centres - step / 2)
        return sums


def _signed_windows(
    spans: np.ndarray, core: Window, halo: tuple[int, int], least: int, largest: int
) -> Iterator[tuple[int, Window]]:
    """Windows whose sums over all pairs, added with these signs, give a zone's pairs that `core` owns."""
    tiles = [core]
    while tiles:
        tile = tiles.pop()
        *edges, covered = span_bounds(spans, tile.top, tile.bottom + halo[0], tile.left, tile.right + halo[1])
        whole = Window(*edges)
        if covered == 0 or (tile := tile.overlap(whole)).size == 0:
            continue
        side = max(tile.shape)
        # A sliver or an archipelago is cut up further, which spares empty space and keeps the metric local.
        if side > largest or (side > least and covered < whole.size / 8):
            tiles += even_tiles(tile, min(largest, (side + 1) // 2))
            continue
        yield 1, whole
        if tile != whole:
            below, beside = whole._replace(top=tile.bottom), whole._replace(left=tile.right)
            for sign, part in ((-1, below), (-1, beside), (1, below.overlap(beside))):
                if (window := trimmed(spans, part)).size:
                    yield sign, window

"""The products Σ v[r, c]·v[r + i, c + j] of a piece of lattice, for small lags i and j.

Columns go through the FFT, and lags across them are taken directly between their spectra. That beats a second
FFT, since at all but the lowest frequencies ρ dies out within a few columns. The products do not involve the
ground metric, so every piece can have its own.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import groupby
from operator import itemgetter
from typing import NamedTuple

import numpy as np
import scipy.fft

from sylvar._grid import Window
from sylvar._kernels.lattice import add_cross_spectra, add_moments, cut_out_each, direct_lag_products
from sylvar._kernels.pairs import band_by_lag
from sylvar._raster.pairs.plan import Band, PairPlan

# Frequencies from 0 to the Nyquist at which the lags that matter are found.
_FREQUENCIES = 65
# Cells transformed at once, which fit the cache.
_BATCH_CELLS = 1 << 18
# The share of a band's sum that the lags left out may hold, for a strict plan and for any other.
_STRICT_LOSS, _LOSS = 3e-7, 1e-5


def needed_lags(plan: PairPlan, band: Band, metrics: np.ndarray, lags: tuple[int, int]) -> np.ndarray:
    """How many lags across matter at each of some frequencies down, for cells of about these metrics."""
    # Rounded, so that pieces share the answer, and towards narrow columns, which need more lags.
    rounded = {
        (
            math.ceil(20 * math.log(down)),
            round(50 * shear / math.sqrt(down * across)),
            math.floor(20 * math.log(across)),
        )
        for down, shear, across in metrics.tolist()
    }
    loss = _STRICT_LOSS if plan.strict else _LOSS
    return np.max([_needed_lags(plan.parts.tobytes(), band, each, lags, loss) for each in rounded], axis=0)


@lru_cache(maxsize=256)
def _needed_lags(
    parts: bytes, band: Band, rounded: tuple[int, int, int], lags: tuple[int, int], loss: float
) -> np.ndarray:
    down, across = math.exp(rounded[0] / 20), math.exp(rounded[2] / 20)
    metric = np.array([down, min(max(rounded[1] / 50, -0.999), 0.999) * math.sqrt(down * across), across])
    weights = band_by_lag(*lags, metric, np.frombuffer(parts).reshape(-1, 3).copy(), band.inner, band.outer)
    waves = np.exp(1j * np.linspace(0, np.pi, _FREQUENCIES)[:, None] * np.arange(-lags[0], lags[0] + 1))
    beyond = np.cumsum(abs(waves @ weights)[:, :0:-1], axis=1)
    return np.maximum.accumulate((beyond > loss * abs(weights).sum()).sum(axis=1)[::-1])[::-1]


@lru_cache(maxsize=256)
def _waves(length: int, lags: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cosines and sines that invert a real transform at lags 0…`lags`, and its frequencies' places in ours."""
    frequency = np.arange(length // 2 + 1)
    angle = 2 * np.pi / length * (np.arange(lags + 1)[:, None] * frequency % length)
    weight = np.where((frequency == 0) | (2 * frequency == length), 1, 2) / length
    return weight * np.cos(angle), weight * np.sin(angle), frequency * 2 * (_FREQUENCIES - 1) // length


class Piece(NamedTuple):
    """A zone's spans, and the window of them that counts."""

    spans: np.ndarray
    window: Window


def stacks(pieces: Sequence[Piece], row_lags: int) -> Iterator[list[int]]:
    """The pieces' numbers, in groups of like shape that are transformed at once.

    With thousands of small zones, a round of calls for each would leave threads waiting on Python's lock.
    """
    shapes = [piece.window.shape for piece in pieces]
    order = sorted(
        (_length(height, row_lags), width, number) for number, (height, width) in enumerate(shapes)
    )
    for length, alike in groupby(order, itemgetter(0)):
        stack: list[int] = []
        for _, width, number in alike:
            if stack and (len(stack) + 1) * length * width > _BATCH_CELLS:
                yield stack
                stack = []
            stack.append(number)
        yield stack


@lru_cache(maxsize=4096)
def _length(height: int, row_lags: int) -> int:
    return scipy.fft.next_fast_len(height + min(row_lags, height - 1), real=True)


class Stack:
    """Some pieces of a lattice's values, and the most `lags` down and across that they are asked for."""

    def __init__(
        self, values: np.ndarray, pieces: Sequence[Piece], lags: tuple[int, int], needed: np.ndarray
    ) -> None:
        self._values, self._spans = values, np.concatenate([piece.spans for piece in pieces])
        self._starts = np.cumsum([0, *(len(piece.spans) for piece in pieces)])
        self._windows = np.array([piece.window for piece in pieces], np.int64)
        self._shapes = self._windows[:, 1::2] - self._windows[:, ::2]
        height, width = self._shapes.max(axis=0).tolist()
        self._lags = min(lags[0], height - 1), min(lags[1], width - 1)
        # A low stack cuts the band short, which spreads it over all frequencies.
        self._needed = needed if height > lags[0] else np.full(_FREQUENCIES, lags[1])

    def _cut(self, chosen: range, rows: int, columns: range, tilts: np.ndarray | None) -> np.ndarray:
        out, own = np.zeros((len(chosen), rows, len(columns)), np.float32), slice(chosen.start, chosen.stop)
        cut_out_each(
            self._values, self._spans, self._starts[own.start :], self._windows[own], columns.start, out
        )
        if tilts is not None:
            level, down, across = tilts[own].T[..., None, None]
            out *= level + down * np.arange(rows)[:, None] + across * np.array(columns)
        return out

    def lag_products(self, tilts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Each piece's products at [lags down + i, j] for j ≥ 0, and its values' centre within its window.

        With `tilts`, a piece's values are first multiplied by the plane tilt·(1, row, column). What `needed_lags`
        found to carry no weight is left out, so the products serve for that band alone.
        """
        (height, width), every = self._shapes.max(axis=0).tolist(), range(len(self._shapes))
        length = _length(height, self._lags[0])
        cosines, sines, places = _waves(length, self._lags[0])
        lags = np.minimum(self._needed[places], self._lags[1])
        spectra = np.zeros((len(every), 2, len(lags), self._lags[1] + 1))
        history, moments = np.zeros(spectra.shape, np.float32), np.zeros((len(every), 4))
        sizes, step = np.zeros(len(every)), max(_BATCH_CELLS // length // 64, 1) * 64
        for left in range(0, width, step):
            batch = self._cut(every, length, range(left, min(left + step, width)), tilts)
            add_moments(batch, height, left, moments)
            # Any size near the values' keeps squares within float32.
            sizes = np.where(sizes > 0, sizes, np.sqrt(moments[:, 1]))
            if sizes.any():
                transformed = scipy.fft.rfft(batch, axis=1).view(np.float32)
                add_cross_spectra(transformed, sizes, lags, history, spectra)
        even, odd = cosines @ spectra[:, 0], sines @ spectra[:, 1]
        products = np.concatenate([(even + odd)[:, :0:-1], even - odd], axis=1) * sizes[:, None, None] ** 2
        # Few values have few near pairs, whose small sum float32's rounding would blur.
        counts, (heights, widths) = moments[:, 0], self._shapes.T
        near = counts**2 * np.minimum(self._lags[0] + 1, heights) / heights
        for p in np.flatnonzero((counts > 0) & (near < 3 * length * widths)).tolist():
            values = self._cut(range(p, p + 1), heights[p], range(widths[p]), tilts)[0]
            products[p] = direct_lag_products(values, int(counts[p]), *self._lags)
        return products, moments[:, 2:] / np.where(moments[:, 1:2] > 0, moments[:, 1:2], 1)

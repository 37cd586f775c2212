"""The products Σ v[r, c]·v[r + i, c + j] of a piece of lattice, for small lags i and j.

Columns go through the FFT, and lags across them are taken directly between their spectra. That beats a second
FFT, since at all but the lowest frequencies ρ dies out within a few columns. The products do not involve the
ground metric, so every piece can have its own.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.fft

from sylvar._grid import Window
from sylvar._kernels.lattice import add_cross_spectra, add_moments, cut_out, direct_lag_products
from sylvar._kernels.pairs import band_by_lag
from sylvar._raster.pairs.plan import Band, PairPlan

# Frequencies from 0 to the Nyquist at which the lags that matter are found.
_FREQUENCIES = 65
# Cells transformed at once, which fit the cache.
_BATCH_CELLS = 1 << 18
# The share of a band's sum that the lags left out may hold, for a strict plan and for any other.
_STRICT_LOSS, _LOSS = 3e-7, 1e-5


def needed_lags(plan: PairPlan, band: Band, metric: np.ndarray, lags: tuple[int, int]) -> np.ndarray:
    """How many lags across matter at each of some frequencies down, for cells of about this metric."""
    down, shear, across = metric.tolist()
    # Rounded, so that pieces share the answer, and towards narrow columns, which need more lags.
    rounded = (
        math.ceil(20 * math.log(down)),
        round(50 * shear / math.sqrt(down * across)),
        math.floor(20 * math.log(across)),
    )
    return _needed_lags(plan.parts.tobytes(), band, rounded, lags, _STRICT_LOSS if plan.strict else _LOSS)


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


class Piece:
    """A zone's values within a window, and the most `lags` down and across that it is asked for."""

    def __init__(
        self, values: np.ndarray, spans: np.ndarray, window: Window, lags: tuple[int, int], needed: np.ndarray
    ) -> None:
        self._values, self._spans, self._window = values, spans, window
        height, width = window.shape
        self.lags = min(lags[0], height - 1), min(lags[1], width - 1)
        # A low piece cuts the band short, which spreads it over all frequencies.
        self._needed = needed if height > lags[0] else np.full(_FREQUENCIES, lags[1])

    def _cut(
        self, window: Window, rows: int, tilt: np.ndarray | None, pivot: np.ndarray | None
    ) -> np.ndarray:
        out = np.zeros((rows, window.shape[1]), np.float32)
        cut_out(self._values, self._spans, *window, out)
        if tilt is not None and pivot is not None:
            down, across = np.ogrid[:rows, window.left - self._window.left : window.right - self._window.left]
            out *= 1 + tilt[0] * (down - pivot[0]) + tilt[1] * (across - pivot[1])
        return out

    def lag_products(
        self, tilt: np.ndarray | None = None, pivot: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The products at [lags[0] + i, j] for j ≥ 0, and the row and column in the window of the values' centre.

        With `tilt`, each value is first multiplied by 1 + tilt·(its place − `pivot`). What `needed_lags` found to
        carry no weight is left out, so the products serve for that band alone.
        """
        window, (height, width) = self._window, self._window.shape
        length = scipy.fft.next_fast_len(height + self.lags[0], real=True)
        cosines, sines, places = _waves(length, self.lags[0])
        lags = np.minimum(self._needed[places], self.lags[1])
        spectra = np.zeros((2, len(lags), self.lags[1] + 1))
        history, moments, scale = np.zeros(spectra.shape, np.float32), np.zeros(4), 0.0
        step = max(_BATCH_CELLS // length // 64, 1) * 64
        for left in range(window.left, window.right, step):
            batch = self._cut(
                window._replace(left=left, right=min(left + step, window.right)), length, tilt, pivot
            )
            add_moments(batch[:height], left - window.left, moments)
            if scale := scale or math.sqrt(
                moments[1]
            ):  # Any size near the values' keeps squares within float32.
                transformed = scipy.fft.rfft(batch, axis=0).view(np.float32)
                add_cross_spectra(transformed, np.float32(1 / scale), lags, history, spectra)
        count, centre = int(moments[0]), moments[2:] / (moments[1] or 1)
        # Few values have few near pairs, whose small sum float32's rounding would blur.
        if count**2 * (self.lags[0] + 1) / height < 3 * length * width:
            return direct_lag_products(self._cut(window, height, tilt, pivot), count, *self.lags), centre
        even, odd = cosines @ spectra[0], sines @ spectra[1]
        return np.concatenate([(even + odd)[:0:-1], even - odd]) * scale**2, centre

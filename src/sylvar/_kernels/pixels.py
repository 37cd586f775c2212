"""Each pixel's linear predictor, and its loadings and standard error from its gradient.

Loading k is offsets[k] + Σⱼ root[j, k]·columns[j]. `columns` is a tuple of arrays, or the rows of one.
"""

from typing import Any

import numpy as np

from sylvar._kernels.jit import kernel, summing_kernel

# Pixels at a time, so that their gradient stays in the cache for every component.
_BATCH = 512


@kernel
def add_terms(columns: Any, factors: np.ndarray, constant: float, fresh: bool, out: np.ndarray) -> None:
    """Add Σⱼ factors[j]·columns[j] to `out`, or if that is `fresh` to `constant`. Infinity becomes NaN."""
    for start in range(0, out.size, _BATCH):
        total = out[start : start + _BATCH]
        if fresh:
            for i in range(total.size):
                total[i] = constant
        for j in range(factors.size):
            factor, column = factors[j], columns[j][start:]
            for i in range(total.size):
                total[i] += factor * column[i]
        for i in range(total.size):
            total[i] += 0.0 * total[i]


@summing_kernel
def _load(columns: Any, factors: np.ndarray, offset: float, start: int, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = offset
    for j in range(factors.size):
        if factors[j] != 0.0:
            factor, column = factors[j], columns[j][start:]
            for i in range(out.size):
                out[i] += factor * column[i]


@summing_kernel
def pixel_loadings(prediction: np.ndarray, columns: Any, root: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The loadings, and NaN where the prediction is."""
    out = np.empty((offsets.size, prediction.size))
    for start in range(0, prediction.size, _BATCH):
        values = prediction[start : start + _BATCH]
        for k in range(offsets.size):
            loading = out[k, start : start + _BATCH]
            _load(columns, root[:, k], offsets[k], start, loading)
            for i in range(values.size):
                loading[i] += 0.0 * values[i]
    return out


@summing_kernel
def pixel_standard_error(
    prediction: np.ndarray,
    columns: Any,
    root: np.ndarray,
    offsets: np.ndarray,
    sd: np.ndarray,
    out: np.ndarray,
) -> None:
    """√(Σ loading² + sd²), and NaN where the prediction is. `sd` may hold one value for all."""
    scratch, variance = np.empty(_BATCH), np.empty(_BATCH)
    for start in range(0, prediction.size, _BATCH):
        values, result = prediction[start : start + _BATCH], out[start : start + _BATCH]
        own, loading, common = sd[start : start + _BATCH], scratch[: values.size], sd[0] ** 2
        if sd.size == 1:
            for i in range(values.size):
                variance[i] = 0.0 * values[i] + common
        else:
            for i in range(values.size):
                variance[i] = 0.0 * values[i] + own[i] * own[i]
        for k in range(offsets.size):
            _load(columns, root[:, k], offsets[k], start, loading)
            for i in range(values.size):
                variance[i] += loading[i] * loading[i]
        for i in range(values.size):
            result[i] = np.sqrt(variance[i])


@summing_kernel
def unrolled_standard_error(
    prediction: np.ndarray, columns: Any, rows: Any, sd: np.ndarray, out: np.ndarray
) -> None:
    """The same in one pass, for a few columns. `rows` has a tuple for each component: its offset, then its factors."""
    # A single SD enters as a constant, which keeps the loop free of branches.
    own, share, common = (prediction, 0.0, sd[0] ** 2) if sd.size == 1 else (sd, 1.0, 0.0)
    for i in range(out.size):
        variance = 0.0 * prediction[i] + common + (share * own[i]) ** 2
        for k in range(len(rows)):
            loading = rows[k][0]
            for j in range(len(columns)):
                loading += rows[k][j + 1] * columns[j][i]
            variance += loading * loading
        out[i] = np.sqrt(variance)

"""Each pixel's loadings and standard error, from its gradient."""

import numpy as np

from sylvar._kernels.jit import summing_kernel

# Pixels at a time, so that their gradient stays in the cache for every component.
_BATCH = 512


@summing_kernel
def _load(gradient: np.ndarray, root: np.ndarray, component: int, start: int, out: np.ndarray) -> None:
    for i in range(out.size):
        out[i] = 0.0
    for j in range(root.shape[0]):
        factor, column = root[j, component], gradient[j, start : start + out.size]
        if factor != 0.0:
            for i in range(out.size):
                out[i] += factor * column[i]


@summing_kernel
def pixel_loadings(prediction: np.ndarray, gradient: np.ndarray, root: np.ndarray) -> np.ndarray:
    """root′·gradient, and NaN where the prediction is."""
    out = np.empty((root.shape[1], prediction.size))
    for start in range(0, prediction.size, _BATCH):
        values = prediction[start : start + _BATCH]
        for component in range(root.shape[1]):
            loading = out[component, start : start + _BATCH]
            _load(gradient, root, component, start, loading)
            for i in range(values.size):
                loading[i] += 0.0 * values[i]
    return out


@summing_kernel
def pixel_standard_error(
    prediction: np.ndarray, gradient: np.ndarray, root: np.ndarray, sd: np.ndarray, out: np.ndarray
) -> None:
    """√(|root′·gradient|² + sd²), and NaN where the prediction is. `sd` may hold one value for all."""
    scratch, variance = np.empty(_BATCH), np.empty(_BATCH)
    for start in range(0, prediction.size, _BATCH):
        values, result = prediction[start : start + _BATCH], out[start : start + _BATCH]
        own, loading = sd[start : start + _BATCH], scratch[: values.size]
        for i in range(values.size):
            variance[i] = 0.0 * values[i] + (sd[0] if sd.size == 1 else own[i]) ** 2
        for component in range(root.shape[1]):
            _load(gradient, root, component, start, loading)
            for i in range(values.size):
                variance[i] += loading[i] * loading[i]
        for i in range(values.size):
            result[i] = np.sqrt(variance[i])

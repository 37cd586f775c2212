"""Sums of products weighted by a band of the correlogram.

`parts` has a row of (shape, weight, range) for each term of ρ; shapes 0, 1 and 2 are exponential, spherical and
Gaussian. The band between radii a and b is ρ(soft(d, a)) − ρ(soft(d, b)). With a = 0 the first term is ρ
itself, and with b = ∞ the second is 0, so consecutive bands add up to ρ exactly.
"""

import math

import numpy as np

from sylvar._kernels.jit import inlined_kernel, kernel

_LOG_OF_5_PERCENT = math.log(0.05)
_EARTH_DIAMETER = 2 * 6_371_008.8


@inlined_kernel
def softened(parts: np.ndarray, distance: float, radius: float) -> float:
    """ρ with its peak rounded off within `radius`, by a polynomial in d² that meets d to the third derivative."""
    if distance < radius:
        q = (distance / radius) ** 2
        distance = radius * (5 + q * (15 + q * (q - 5))) / 16
    total = 0.0
    for k in range(len(parts)):
        x = distance / parts[k, 2]
        if parts[k, 0] == 1:
            total += parts[k, 1] * (1 - x * (1.5 - 0.5 * x * x)) if x < 1 else 0.0
        else:
            total += parts[k, 1] * math.exp(_LOG_OF_5_PERCENT * (x if parts[k, 0] == 0 else x * x))
    return total


@kernel
def band_by_lag(
    row_lags: int, column_lags: int, metric: np.ndarray, parts: np.ndarray, inner: float, outer: float
) -> np.ndarray:
    """The band at [row_lags + i, j] for lags i down and j ≥ 0 across, doubled where it also stands for (−i, −j).

    `metric` is (E, F, G) for one cell. The innermost band leaves out each pixel's pair with itself.
    """
    out = np.zeros((2 * row_lags + 1, column_lags + 1))
    for down in range(-row_lags, row_lags + 1):
        for across in range(column_lags + 1):
            distance = math.sqrt(metric[0] * down**2 + 2 * metric[1] * down * across + metric[2] * across**2)
            if distance < outer and (distance > 0 or inner > 0):
                band = softened(parts, distance, inner)
                if outer < math.inf:
                    band -= softened(parts, distance, outer)
                out[row_lags + down, across] = 2 * band if across else band
    return out


@kernel
def weighted_products(
    products: np.ndarray, metrics: np.ndarray, parts: np.ndarray, inner: float, outer: float
) -> np.ndarray:
    """For each piece, the sum of its products by lag times `band_by_lag` at its own metric."""
    out = np.zeros(len(products))
    for p in range(len(products)):
        band = band_by_lag(products.shape[1] // 2, products.shape[2] - 1, metrics[p], parts, inner, outer)
        for i in range(band.shape[0]):
            for j in range(band.shape[1]):
                out[p] += band[i, j] * products[p, i, j]
    return out


@kernel
def metric_at(nodes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(E, F, G) between or just beyond the nodes of a square table, across which rows and columns run 0…1."""
    last = len(nodes) - 1
    out = np.empty((len(places), 3))
    for p in range(len(places)):
        y, x = places[p, 0] * last, places[p, 1] * last
        i, j = min(max(int(y), 0), last - 1), min(max(int(x), 0), last - 1)
        y, x = y - i, x - j
        for k in range(3):
            out[p, k] = (1 - y) * ((1 - x) * nodes[i, j, k] + x * nodes[i, j + 1, k])
            out[p, k] += y * ((1 - x) * nodes[i + 1, j, k] + x * nodes[i + 1, j + 1, k])
    return out


@kernel
def point_pair_sum(
    positions: np.ndarray, values: np.ndarray, parts: np.ndarray, inner: float, reach: float, curved: bool
) -> float:
    """Σ vᵢ·vⱼ·band over points in space within `reach`, sorted by their first coordinate. The band has no end.

    Where they lie on the `curved` Earth, chords become arcs.
    """
    x, y, z = positions[0], positions[1], positions[2]
    own = softened(parts, 0.0, inner) if inner > 0 else 0.0
    total = 0.0
    for a in range(values.size):
        near = 0.0
        for b in range(a + 1, values.size):
            if x[b] - x[a] > reach:
                break
            squared = (x[b] - x[a]) ** 2 + (y[b] - y[a]) ** 2 + (z[b] - z[a]) ** 2
            if squared <= reach * reach:
                distance = math.sqrt(squared)
                if curved and distance > 10_000:
                    distance = _EARTH_DIAMETER * math.asin(min(distance / _EARTH_DIAMETER, 1.0))
                near += values[b] * softened(parts, distance, inner)
        total += values[a] * (2 * near + own * values[a])
    return total

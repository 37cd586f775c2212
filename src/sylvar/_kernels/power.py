"""The logarithm and exponential of the power model, right to a few units in the last place.

NumPy vectorises its float64 ones only on processors with AVX-512, and elsewhere they cost more than decoding the
raster. These have no branch or table, so they vectorise anywhere, and give the same bits on any machine.
"""

import math

import numpy as np

from sylvar._kernels.jit import inlined_kernel, kernel

# ln 2 in two parts, the first so short that its product with any exponent is exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_FRACTION_BITS = 52
_ONE, _ROOT_HALF, _WHOLE = (int(np.float64(x).view(np.int64)) for x in (1, math.sqrt(0.5), 2.0**52))
# Adding this rounds a number to a whole one, which then stands in the sum's last bits.
_ROUNDER = 1.5 * 2.0**52
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_EXP = tuple(1 / math.factorial(k) for k in range(14))


@inlined_kernel
def _log(x: float) -> float:
    """k·ln 2 + 2·atanh((m − 1)/(m + 1)) for x = 2^k·m, with m between √½ and √2."""
    tiny = x < 2.0**-1000
    bits = np.float64(x * 2.0**100 if tiny else x).view(np.int64) + (_ONE - _ROOT_HALF)
    biased = np.uint64(bits) >> np.uint64(_FRACTION_BITS) | np.uint64(_WHOLE)
    k = np.uint64(biased).view(np.float64) - (2.0**52 + 1023) - (100.0 if tiny else 0.0)
    m = np.int64((bits & (2**_FRACTION_BITS - 1)) + _ROOT_HALF).view(np.float64)
    s, c = (m - 1) / (m + 1), _ATANH
    z = s * s
    w = z * z
    odd = c[1] + w * (c[3] + w * (c[5] + w * (c[7] + w * c[9])))
    even = c[2] + w * (c[4] + w * (c[6] + w * c[8]))
    return k * _LN2_HIGH + (c[0] * s + (s * (z * odd + w * even) + k * _LN2_LOW))


@inlined_kernel
def _exp(x: float) -> float:
    """2^k·exp(r) for x = k·ln 2 + r, by Taylor's series in r. It holds for x from −708 to 709."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k, c = rounded - _ROUNDER, _EXP
    r = x - k * _LN2_HIGH - k * _LN2_LOW
    z = r * r
    even = c[2] + z * (c[4] + z * (c[6] + z * (c[8] + z * (c[10] + z * c[12]))))
    odd = c[3] + z * (c[5] + z * (c[7] + z * (c[9] + z * (c[11] + z * c[13]))))
    scale = np.int64((np.float64(rounded).view(np.int64) + 1023) << _FRACTION_BITS).view(np.float64)
    return (1 + (r + z * (even + r * odd))) * scale


@kernel
def log_of_positive(values: np.ndarray) -> np.ndarray:
    """ln x where x > 0, 0 where x ≤ 0, and NaN where x is not finite."""
    out = np.empty(values.size)
    for i in range(values.size):
        x = values[i]
        out[i] = _log(x if x > 0 else 1.0) + 0 * x
    return out


@kernel
def exp_where_positive(exponents: np.ndarray, values: np.ndarray) -> None:
    """In place: exp of the exponent where the value is positive, else 0; NaN for NaN and for overflow."""
    for i in range(exponents.size):
        x = exponents[i]
        found = _exp(x) if (values[i] > 0) & (x >= -708) else 0.0
        exponents[i] = found if x <= 709 else np.nan

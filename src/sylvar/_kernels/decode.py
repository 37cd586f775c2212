"""Stored pixel values to real ones."""

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def decode(
    values: np.ndarray,
    nodata: np.ndarray,
    fills: np.ndarray,
    bounds: np.ndarray,
    scale: float,
    offset: float,
) -> int:
    """In place: NaN for `nodata` and for undeclared fill, then value·scale + offset.

    Fill lies at or beyond bounds[0] and bounds[1]. It is any of `fills`, or of size bounds[2] or more.
    Bit k of the result says that fills[k] was met, and bit len(fills) that a huge value was.
    Each row stays in the cache through its loops, and all but the search for fill vectorise.
    """
    low, high, huge = bounds[0], bounds[1], bounds[2]
    blank = values.dtype.type(np.nan)
    met = 0
    for i in range(values.shape[0]):
        row = values[i]
        for code in nodata:
            for j in range(row.size):
                row[j] = blank if row[j] == code else row[j]
        suspect = False
        for j in range(row.size):
            suspect |= (row[j] <= low) | (row[j] >= high)
        if suspect:
            for j in range(row.size):
                if abs(row[j]) >= huge:
                    row[j] = blank
                    met |= 1 << fills.size
                elif row[j] <= low or row[j] >= high:
                    for k in range(fills.size):
                        if row[j] == fills[k]:
                            row[j] = blank
                            met |= 1 << k
                            break
        if scale != 1 or offset != 0:
            for j in range(row.size):
                row[j] = row[j] * scale + offset
    return met


@kernel
def reaches(values: np.ndarray, low: float, high: float) -> bool:
    """Whether any value of a 2-D array lies at or beyond either bound."""
    found = False
    for i in range(values.shape[0]):
        row = np.ascontiguousarray(values[i])
        for j in range(row.size):
            found |= (row[j] <= low) | (row[j] >= high)
    return found


@kernel
def look_up(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    """table[codes] for flat bytes, without the wide indices that NumPy would make first."""
    found = np.empty(codes.size, np.uint8)
    for i in range(codes.size):
        found[i] = table[codes[i]]
    return found

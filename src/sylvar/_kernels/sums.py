"""Float64 sums over ranges of packed pixels. A range is a row of (row of `out`, start, stop)."""

import numpy as np

from sylvar._kernels.jit import summing_kernel


@summing_kernel
def value_sums(ranges: np.ndarray, weight: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add the count, Σw and Σw·v of pixels with a value, then Σw of the negative and of the missing."""
    for r in range(len(ranges)):
        w, v = weight[ranges[r, 1] : ranges[r, 2]], values[ranges[r, 1] : ranges[r, 2]]
        count, area, total, negative, missing = 0.0, 0.0, 0.0, 0.0, 0.0
        for i in range(w.size):
            share, value = w[i], v[i]
            valid = value == value
            known, kept = value if valid else 0.0, share if valid else 0.0
            count += 1.0 if valid else 0.0
            area += kept
            total += share * known
            negative += share if known < 0 else 0.0
            missing += 0.0 if valid else share
        row = out[ranges[r, 0]]
        row[0] += count
        row[1] += area
        row[2] += total
        row[3] += negative
        row[4] += missing


@summing_kernel
def weighted_sums(ranges: np.ndarray, weight: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add Σw·v over the pixels whose weight is not 0."""
    for r in range(len(ranges)):
        w, v = weight[ranges[r, 1] : ranges[r, 2]], values[ranges[r, 1] : ranges[r, 2]]
        total = 0.0
        for i in range(w.size):
            product = w[i] * v[i]
            total += product if w[i] != 0 else 0.0
        out[ranges[r, 0]] += total


@summing_kernel
def plain_sums(ranges: np.ndarray, values: np.ndarray, out: np.ndarray) -> None:
    """Add Σv."""
    for r in range(len(ranges)):
        v, total = values[ranges[r, 1] : ranges[r, 2]], 0.0
        for i in range(v.size):
            total += v[i]
        out[ranges[r, 0]] += total


@summing_kernel
def drop_missing(weight: np.ndarray, prediction: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Zero the weight of pixels without a prediction, and return w·σ. `sd` may hold one value for all."""
    spread = np.empty(weight.size)
    if sd.size < weight.size:  # A lone pixel's own σ is NaN if it is missing, so it takes the other road.
        common = sd[0]
        for i in range(weight.size):
            share = weight[i]
            weight[i] = share if prediction[i] == prediction[i] else 0.0
            spread[i] = weight[i] * common
    else:
        for i in range(weight.size):
            share, product, valid = weight[i], weight[i] * sd[i], prediction[i] == prediction[i]
            weight[i], spread[i] = share if valid else 0.0, product if valid else 0.0
    return spread


@summing_kernel
def mark_outside(values: np.ndarray, low: float, high: float, marks: np.ndarray) -> None:
    """Set the mark of each value outside low…high."""
    for i in range(values.size):
        marks[i] |= np.uint8((values[i] < low) | (values[i] > high))

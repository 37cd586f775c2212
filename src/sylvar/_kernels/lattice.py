"""The array work of pair sums on a lattice: cutting out a zone, coarsening it, and its products by lag."""

import numpy as np

from sylvar._kernels.jit import kernel, summing_kernel

# A coarser lattice has one node for every RATIO of the finer one, and a value goes to its NODES nearest nodes.
RATIO = 8
NODES = 6


def _lagrange_weights() -> np.ndarray:
    offsets, nodes = np.arange(RATIO) / RATIO, np.arange(NODES) - (NODES // 2 - 1)
    columns = [np.prod([(offsets - k) / (j - k) for k in nodes if k != j], axis=0) for j in nodes]
    return np.array(columns, np.float32).T.copy()


_WEIGHTS = _lagrange_weights()


@kernel
def span_bounds(spans: np.ndarray, top: int, bottom: int, left: int, right: int) -> tuple[int, ...]:
    """The smallest window that holds the spans' pixels within a window, and their count."""
    low, high, first, end, count = bottom, top, right, left, 0
    for s in range(len(spans)):
        if top <= spans[s, 1] < bottom and spans[s, 2] < right and spans[s, 3] > left:
            start, stop = max(spans[s, 2], left), min(spans[s, 3], right)
            low, high = min(low, spans[s, 1]), max(high, spans[s, 1] + 1)
            first, end, count = min(first, start), max(end, stop), count + stop - start
    return low, high, first, end, count


@kernel
def cut_out(
    field: np.ndarray, spans: np.ndarray, top: int, bottom: int, left: int, right: int, out: np.ndarray
) -> None:
    """Copy the spans' values within a window of `field` to the corner of `out`, which holds zeros."""
    for s in range(len(spans)):
        row, first, end = spans[s, 1], max(spans[s, 2], left), min(spans[s, 3], right)
        if top <= row < bottom and first < end:
            source, target = field[row, first:end], out[row - top, first - left : end - left]
            for i in range(source.size):
                target[i] = source[i]


@summing_kernel
def describe(values: np.ndarray, width: int) -> tuple[int, float, float, float]:
    """Of the first `width` columns: how many values are not 0, a typical size, and their centre's row and column.

    The centre weighs 8 × 8 cells by their squared sum, as the sum over pairs does.
    """
    sums = np.zeros(width + 8, np.float32)
    count, mass, rows, columns = 0, 0.0, 0.0, 0.0
    for top in range(0, values.shape[0], 8):
        bottom = min(top + 8, values.shape[0])
        for row in range(top, bottom):
            line, found = values[row, :width], np.int32(0)
            for i in range(line.size):
                sums[i] += abs(line[i])
                found = np.int32(found + np.int32(line[i] != 0))
            count += found
        for left in range(0, width, 8):
            cell, total = sums[left : left + 8], np.float32(0)
            for i in range(8):
                total += cell[i]
                cell[i] = 0
            weight = np.float64(total) ** 2
            mass += weight
            rows += weight * (top + bottom - 1) / 2
            columns += weight * (left + min(left + 8, width) - 1) / 2
    return count, np.sqrt(mass), rows / mass, columns / mass


@summing_kernel
def coarsen(values: np.ndarray, row_phase: int, column_phase: int) -> np.ndarray:
    """Share each value among the nearest nodes by Lagrange's weights, which keeps its moments to order five.

    values[0, 0] lies `row_phase` and `column_phase` cells past node (2, 2) of the result.
    """
    height, width = values.shape
    node_rows, node_columns = (
        (height + row_phase - 1) // RATIO + NODES,
        (width + column_phase - 1) // RATIO + NODES,
    )
    tall = np.zeros((node_rows, (node_columns - NODES + 1) * RATIO), np.float32)
    for row in range(height):
        source = values[row]
        for k in range(NODES):
            weight, target = (
                _WEIGHTS[(row + row_phase) % RATIO, k],
                tall[(row + row_phase) // RATIO + k, column_phase:],
            )
            for i in range(width):
                target[i] += weight * source[i]
    out = np.zeros((node_rows, node_columns), np.float32)
    for row in range(node_rows):
        source = tall[row]
        for k in range(NODES):
            target = out[row, k:]
            for node in range(node_columns - NODES + 1):
                total = np.float32(0)
                for i in range(RATIO):
                    total += _WEIGHTS[i, k] * source[node * RATIO + i]
                target[node] += total
    return out


@summing_kernel
def folded_power(spectrum: np.ndarray, scale: np.float32) -> np.ndarray:
    """The parts of |scale·F|² that are even and odd in the row frequency. `spectrum` is F's float32 view."""
    height, width = spectrum.shape[0], spectrum.shape[1] // 2
    out = np.empty((2, height // 2 + 1, width), np.float32)
    for row in range(height // 2 + 1):
        upper, lower, even, odd = spectrum[row], spectrum[-row], out[0, row], out[1, row]
        for i in range(width):
            a, b = upper[2 * i] * scale, upper[2 * i + 1] * scale
            c, d = lower[2 * i] * scale, lower[2 * i + 1] * scale
            even[i], odd[i] = a * a + b * b + (c * c + d * d), a * a + b * b - (c * c + d * d)
    return out


@kernel
def direct_lag_products(values: np.ndarray, count: int, row_lags: int, column_lags: int) -> np.ndarray:
    """Σ v[r, c]·v[r + i, c + j] at [i, column_lags + j], pair by pair. `count` values are not 0."""
    rows, columns, found = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    n = 0
    for row in range(values.shape[0]):
        line = values[row]
        for column in range(line.size):
            if line[column] != 0:
                rows[n], columns[n], found[n] = row, column, line[column]
                n += 1
    out = np.zeros((row_lags + 1, 2 * column_lags + 1))
    for a in range(n):
        for b in range(a, n):
            down, across = rows[b] - rows[a], columns[b] - columns[a]
            if down > row_lags:
                break
            if abs(across) <= column_lags:
                out[down, column_lags + across] += found[a] * found[b]
    for across in range(1, column_lags + 1):
        out[0, column_lags - across] = out[0, column_lags + across]
    return out

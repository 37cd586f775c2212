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


@kernel
def cut_out_each(
    field: np.ndarray, spans: np.ndarray, starts: np.ndarray, windows: np.ndarray, skip: int, out: np.ndarray
) -> None:
    """`cut_out` to out[p] for each piece p, which has spans[starts[p]:starts[p + 1]], from `skip` columns in."""
    for p in range(len(windows)):
        left, own = windows[p, 2] + skip, spans[starts[p] : starts[p + 1]]
        cut_out(
            field, own, windows[p, 0], windows[p, 1], left, min(windows[p, 3], left + out.shape[2]), out[p]
        )


@summing_kernel
def _add_moments(values: np.ndarray, left: int, out: np.ndarray) -> None:
    """Add the count of values that are not 0, their mass, and its moments by row and by column from `left`.

    Mass is the squared sum of an 8 × 8 cell, which weighs places much as the sum over pairs does.
    """
    height, width = values.shape
    sums = np.zeros(width + 8, np.float32)
    for top in range(0, height, 8):
        bottom, found = min(top + 8, height), np.float32(0)
        for row in range(top, bottom):
            line = values[row]
            for i in range(width):
                sums[i] += abs(line[i])
                found += np.float32(1) if line[i] != 0 else np.float32(0)
        out[0] += found
        for first in range(0, width if found else 0, 8):
            cell, total = sums[first : first + 8], np.float32(0)
            for i in range(8):
                total += cell[i]
                cell[i] = 0
            mass = np.float64(total) ** 2
            out[1] += mass
            out[2] += mass * (top + bottom - 1) / 2
            out[3] += mass * (left + (first + min(first + 8, width) - 1) / 2)


@kernel
def add_moments(pieces: np.ndarray, height: int, left: int, out: np.ndarray) -> None:
    """`_add_moments` for each piece's first `height` rows."""
    for p in range(len(pieces)):
        _add_moments(pieces[p][:height], left, out[p])


@summing_kernel
def coarsen(
    field: np.ndarray,
    spans: np.ndarray,
    top: int,
    bottom: int,
    left: int,
    right: int,
    row_phase: int,
    column_phase: int,
) -> np.ndarray:
    """Share the spans' values in a window among the nearest nodes by Lagrange's weights, which keep five moments.

    The window's corner lies `row_phase` and `column_phase` cells past node (2, 2) of the result.
    """
    node_rows = (bottom - top + row_phase - 1) // RATIO + NODES
    groups = (right - left + column_phase - 1) // RATIO + 1
    tall = np.zeros((node_rows, groups * RATIO), np.float32)
    for s in range(len(spans)):
        first, end = max(spans[s, 2], left), min(spans[s, 3], right)
        if top <= spans[s, 1] < bottom and first < end:
            source, row = field[spans[s, 1], first:end], spans[s, 1] - top + row_phase
            for k in range(NODES):
                weight, target = (
                    _WEIGHTS[row % RATIO, k],
                    tall[row // RATIO + k, first - left + column_phase :],
                )
                for i in range(source.size):
                    target[i] += weight * source[i]
    out = np.zeros((node_rows, groups + NODES - 1), np.float32)
    phase = np.empty(groups, np.float32)
    for row in range(node_rows):
        for i in range(RATIO):
            for node in range(groups):
                phase[node] = tall[row, node * RATIO + i]
            for k in range(NODES):
                weight, target = _WEIGHTS[i, k], out[row, k:]
                for node in range(groups):
                    target[node] += weight * phase[node]
    return out


@summing_kernel
def _add_cross_spectra(
    spectra: np.ndarray, scale: np.float32, lags: np.ndarray, history: np.ndarray, out: np.ndarray
) -> None:
    """Add Σ F[k, c + j]·conj F[k, c] over the columns c to out[:, k, j], real part first, for j up to lags[k].

    `spectra` is the float32 view of the next columns of F, which is multiplied by `scale`. `history` has the shape
    of `out`, and keeps the last columns from one call to the next.
    """
    width = spectra.shape[1] // 2
    real, imaginary = np.empty(width + out.shape[2], np.float32), np.empty(width + out.shape[2], np.float32)
    for k in range(len(spectra)):
        most, line = lags[k], spectra[k]
        for j in range(most):
            real[j], imaginary[j] = history[0, k, j], history[1, k, j]
        a, b = real[most:], imaginary[most:]
        for i in range(width):
            a[i], b[i] = line[2 * i] * scale, line[2 * i + 1] * scale
        for j in range(most + 1):
            c, d = real[most - j :], imaginary[most - j :]
            inphase, quadrature = np.float32(0), np.float32(0)
            for i in range(width):
                inphase += a[i] * c[i] + b[i] * d[i]
                quadrature += b[i] * c[i] - a[i] * d[i]
            out[0, k, j] += inphase
            out[1, k, j] += quadrature
        for j in range(most):
            history[0, k, j], history[1, k, j] = real[width + j], imaginary[width + j]


@kernel
def add_cross_spectra(
    spectra: np.ndarray, sizes: np.ndarray, lags: np.ndarray, history: np.ndarray, out: np.ndarray
) -> None:
    """`_add_cross_spectra` for each piece, divided by its size. One of size 0 is still empty."""
    for p in range(len(spectra)):
        if sizes[p] > 0:
            _add_cross_spectra(spectra[p], np.float32(1 / sizes[p]), lags, history[p], out[p])


@kernel
def direct_lag_products(values: np.ndarray, count: int, row_lags: int, column_lags: int) -> np.ndarray:
    """Σ v[r, c]·v[r + i, c + j] at [row_lags + i, j] for j ≥ 0, pair by pair. `count` values are not 0."""
    rows, columns, found = np.empty(count, np.int64), np.empty(count, np.int64), np.empty(count)
    n = 0
    for row in range(values.shape[0]):
        line = values[row]
        for column in range(line.size):
            if line[column] != 0:
                rows[n], columns[n], found[n] = row, column, line[column]
                n += 1
    out = np.zeros((2 * row_lags + 1, column_lags + 1))
    for a in range(n):
        for b in range(a, n):
            down, across = rows[b] - rows[a], columns[b] - columns[a]
            if down > row_lags:
                break
            if 0 <= across <= column_lags:
                out[row_lags + down, across] += found[a] * found[b]
            if -column_lags <= across <= 0 and b > a:
                out[row_lags - down, -across] += found[a] * found[b]
    return out

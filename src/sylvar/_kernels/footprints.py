"""Sums of pixels over plots. A span is a row of (plot, row, first column, end column)."""

import math

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def circle_spans(circles: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """The pixels of a window whose centres lie in circles on the ground.

    A circle is (row, column, E, F, G), and holds the offsets with E·Δrow² + 2F·Δrow·Δcolumn + G·Δcolumn² ≤ 1.
    """
    reach = np.sqrt(circles[:, 4] / (circles[:, 2] * circles[:, 4] - circles[:, 3] ** 2))
    spans = np.empty((int(np.minimum(2 * reach + 2, bottom - top).sum()), 4), np.int64)
    count = 0
    for plot in range(len(circles)):
        y, x, e, f, g = circles[plot]
        for row in range(
            max(math.ceil(y - reach[plot] - 0.5), top), min(math.floor(y + reach[plot] + 0.5), bottom)
        ):
            down = row + 0.5 - y
            half = math.sqrt(max((f * down) ** 2 - g * (e * down**2 - 1), 0.0)) / g
            middle = x - f * down / g
            first, end = (
                max(math.ceil(middle - half - 0.5), left),
                min(math.floor(middle + half + 0.5), right),
            )
            if first < end:
                spans[count, 0], spans[count, 1], spans[count, 2], spans[count, 3] = plot, row, first, end
                count += 1
    return spans[:count]


@kernel
def span_sums(spans: np.ndarray, values: np.ndarray, top: int, left: int, plots: int) -> np.ndarray:
    """For each plot: the sum of its valid pixels, their number, and the number of all its pixels."""
    sums = np.zeros((plots, 3))
    for s in range(len(spans)):
        plot = spans[s, 0]
        for value in values[spans[s, 1] - top, spans[s, 2] - left : spans[s, 3] - left]:
            if not math.isnan(value):
                sums[plot, 0] += value
                sums[plot, 1] += 1
        sums[plot, 2] += spans[s, 3] - spans[s, 2]
    return sums

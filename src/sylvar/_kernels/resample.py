"""Area-weighted sums of pixels under quadrilaterals."""

import math

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def _add_edge(steps: np.ndarray, x0: float, y0: float, x1: float, y1: float, row: int, width: int) -> None:
    """Add an edge's part in one row to `steps`, whose running sum is each pixel's signed covered area."""
    start, end = min(max(y0, row), row + 1.0), min(max(y1, row), row + 1.0)
    if start == end:
        return
    slope = (x1 - x0) / (y1 - y0)
    first, second = x0 + (start - y0) * slope, x0 + (end - y0) * slope
    left, right = max(min(first, second), 0.0), min(max(first, second), float(width))
    column = min(int(left), width - 1)
    if right <= column + 1:
        middle = (left + right) / 2 - column
        steps[column] += (end - start) * (1 - middle)
        steps[column + 1] += (end - start) * middle
        return
    rise = (end - start) / (right - left)
    while left < right:
        stop = min(column + 1.0, right)
        middle = (left + stop) / 2 - column
        steps[column] += rise * (stop - left) * (1 - middle)
        steps[column + 1] += rise * (stop - left) * middle
        left, column = stop, column + 1


@kernel
def add_covered(
    values: np.ndarray,
    top: int,
    left: int,
    rows: np.ndarray,
    columns: np.ndarray,
    skip: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Add Σ a·v to sums[0] and Σ a to sums[1], where a is the area of each valid pixel inside a cell.

    Cell (i, j) has corners i…i+1, j…j+1 of `rows` and `columns`, in the coordinates in which `values`
    starts at (`top`, `left`). Areas are exact, and are worked out from the cell's own first pixel.
    """
    steps = np.zeros(16)
    for i in range(skip.shape[0]):
        for j in range(skip.shape[1]):
            if skip[i, j]:
                continue
            y0, y1, y2, y3 = rows[i, j], rows[i, j + 1], rows[i + 1, j + 1], rows[i + 1, j]
            x0, x1, x2, x3 = columns[i, j], columns[i, j + 1], columns[i + 1, j + 1], columns[i + 1, j]
            north, south = math.floor(min(y0, y1, y2, y3)), math.ceil(max(y0, y1, y2, y3))
            west, east = math.floor(min(x0, x1, x2, x3)), math.ceil(max(x0, x1, x2, x3))
            first, last = max(west, left), min(east, left + values.shape[1])
            if first >= last:
                continue
            total = area = 0.0
            if y0 == y1 and y2 == y3 and x0 == x3 and x1 == x2 and y0 < y2 and x0 < x1:  # An upright box.
                for row in range(max(north, top), min(south, top + values.shape[0])):
                    height = min(y2, row + 1.0) - max(y0, row)
                    for column in range(first, last):
                        value = values[row - top, column - left]
                        if not math.isnan(value):
                            part = height * (min(x1, column + 1.0) - max(x0, column))
                            total += part * value
                            area += part
                sums[0, i, j] += total
                sums[1, i, j] += area
                continue
            width = east - west
            if width >= steps.size:
                steps = np.zeros(2 * width)
            x0, x1, x2, x3 = x0 - west, x1 - west, x2 - west, x3 - west
            for row in range(max(north, top), min(south, top + values.shape[0])):
                _add_edge(steps, x0, y0, x1, y1, row, width)
                _add_edge(steps, x1, y1, x2, y2, row, width)
                _add_edge(steps, x2, y2, x3, y3, row, width)
                _add_edge(steps, x3, y3, x0, y0, row, width)
                running = 0.0
                for column in range(west, east + 1):
                    running += steps[column - west]
                    steps[column - west] = 0.0
                    if first <= column < last and abs(running) > 1e-12:
                        value = values[row - top, column - left]
                        if not math.isnan(value):
                            total += abs(running) * value
                            area += abs(running)
            sums[0, i, j] += total
            sums[1, i, j] += area

"""Mending and smoothing a canopy height model. Heights are metres and NaN is missing.

Each cell's result comes from a bounded neighbourhood, summed in a fixed order, so blocks agree bit for bit.
"""

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def _between(line: np.ndarray, at: int, widest: int) -> float:
    """Linear interpolation across a run of at most `widest` missing cells, or NaN."""
    before, after = at - 1, at + 1
    while before >= 0 and at - before <= widest and np.isnan(line[before]):
        before -= 1
    while after < len(line) and after - at <= widest and np.isnan(line[after]):
        after += 1
    if before < 0 or after == len(line) or after - before - 1 > widest:
        return np.nan
    return line[before] + (line[after] - line[before]) * (at - before) / (after - before)


@kernel
def fill_holes(height: np.ndarray, widest_rows: int, widest_columns: int) -> np.ndarray:
    """Interpolate narrow holes along rows and columns. Nothing is added beyond the edge of the data."""
    filled = height.copy()
    for row in range(height.shape[0]):
        for column in range(height.shape[1]):
            if np.isnan(height[row, column]):
                down = _between(height[:, column], row, widest_rows)
                across = _between(height[row, :], column, widest_columns)
                both = (down + across) / 2
                filled[row, column] = down if np.isnan(across) else across if np.isnan(down) else both
    return filled


@kernel
def fill_pits(
    height: np.ndarray, depth: float, most_rows: int, most_columns: int, most_gaps: int
) -> np.ndarray:
    """Raise each cell that lacks a wall in at most `most_gaps` of eight directions to its lowest wall.

    A wall is a cell within reach that stands `depth` above both this cell and the last measured one on the way.
    So the slope of a crown is none, however long.
    """
    rows, columns = height.shape
    filled, diagonal = height.copy(), min(most_rows, most_columns)
    downs, acrosses = (0, 0, 1, -1, 1, -1, 1, -1), (1, -1, 0, 0, 1, -1, -1, 1)
    for row in range(rows):
        for column in range(columns):
            floor, lowest, gaps = height[row, column], np.inf, 0
            if np.isnan(floor):
                continue
            for way in range(8):
                i, j, before, wall = row, column, floor, np.inf
                for _ in range(most_columns if way < 2 else most_rows if way < 4 else diagonal):
                    i, j = i + downs[way], j + acrosses[way]
                    if not (0 <= i < rows and 0 <= j < columns):
                        break
                    value = height[np.uint64(i), np.uint64(j)]
                    if value > before + depth:
                        wall = value
                        break
                    if not np.isnan(value):
                        before = max(value, floor)
                lowest, gaps = min(lowest, wall), gaps + (wall == np.inf)
                if gaps > most_gaps:
                    break
            else:
                filled[row, column] = lowest
    return filled


@kernel
def smooth(
    height: np.ndarray, lowest: float, class_width: float, weights: np.ndarray, reaches: np.ndarray
) -> np.ndarray:
    """The Gaussian mean around each cell of at least `lowest`; other cells become NaN.

    A cell of height class k weighs an offset (i, j) by weights[k, 0, |i|]·weights[k, 1, |j|], out to
    reaches[k] rows and columns. Missing cells have no weight.
    """
    rows, columns = height.shape
    smoothed = np.full(height.shape, np.nan, np.float32)
    for row in range(rows):
        for column in range(columns):
            if not height[row, column] >= lowest:
                continue
            k = min(int(height[row, column] / class_width), len(weights) - 1)
            left, right = max(column - reaches[k, 1], 0), min(column + reaches[k, 1] + 1, columns)
            total = mass = 0.0
            for i in range(max(row - reaches[k, 0], 0), min(row + reaches[k, 0] + 1, rows)):
                line_total = line_mass = 0.0
                for j in range(left, right):
                    value = height[i, np.uint64(j)]
                    if not np.isnan(value):
                        weight = weights[k, 1, np.uint64(abs(j - column))]
                        line_total += weight * value
                        line_mass += weight
                total += weights[k, 0, abs(i - row)] * line_total
                mass += weights[k, 0, abs(i - row)] * line_mass
            smoothed[row, column] = total / mass
    return smoothed

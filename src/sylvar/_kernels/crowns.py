"""A watershed by steepest ascent, and the measures of its crowns. `dy` and `dx` are a cell's sides in metres.

Cells are numbered row by row. Of two equal cells the earlier counts as higher, which settles plateaus in
the same way in every block. Flooding, as in scikit-image, would not: its order depends on the whole image.
"""

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def ascend(surface: np.ndarray, dy: float, dx: float) -> np.ndarray:
    """For each cell, the steepest higher of its eight neighbours: itself at a peak, and −1 where NaN."""
    rows, columns = surface.shape
    uphill = np.full(surface.size, -1, np.int32)
    per_metre = np.array([[0.0, 1 / dx], [1 / dy, 1 / np.hypot(dy, dx)]])
    for row in range(rows):
        for column in range(columns):
            here = surface[row, column]
            if np.isnan(here):
                continue
            best, steepest = row * columns + column, -1.0
            # The first of equal slopes wins, so a level cell points to an earlier one or to itself.
            for i in range(max(row - 1, 0), min(row + 2, rows)):
                for j in range(max(column - 1, 0), min(column + 2, columns)):
                    slope = (surface[i, j] - here) * per_metre[abs(i - row), abs(j - column)]
                    if slope >= 0 and slope > steepest:
                        best, steepest = i * columns + j, slope
            uphill[row * columns + column] = best
    return uphill


@kernel
def highest_near(
    surface: np.ndarray, cells: np.ndarray, radii: np.ndarray, dy: float, dx: float
) -> np.ndarray:
    """The highest cell within each given cell's own radius."""
    rows, columns = surface.shape
    found = cells.copy()
    for k in range(len(cells)):
        row, column = divmod(cells[k], columns)
        down, across, highest = int(radii[k] / dy), int(radii[k] / dx), -np.inf
        for i in range(max(row - down, 0), min(row + down + 1, rows)):
            for j in range(max(column - across, 0), min(column + across + 1, columns)):
                near = ((i - row) * dy) ** 2 + ((j - column) * dx) ** 2 <= radii[k] ** 2
                if near and surface[i, j] > highest:
                    found[k], highest = i * columns + j, surface[i, j]
    return found


@kernel
def lowest_between(surface: np.ndarray, cells: np.ndarray, others: np.ndarray) -> np.ndarray:
    """The least value on the straight line from each cell to its other; NaN if one is missing."""
    lowest = np.empty(len(cells), surface.dtype)
    for k in range(len(cells)):
        row, column = divmod(cells[k], surface.shape[1])
        down, across = others[k] // surface.shape[1] - row, others[k] % surface.shape[1] - column
        steps, lowest[k] = max(abs(down), abs(across)), surface[row, column]
        for step in range(1, steps):
            i, j = (2 * step * down + steps) // (2 * steps), (2 * step * across + steps) // (2 * steps)
            lowest[k] = np.minimum(lowest[k], surface[row + i, column + j])
    return lowest


@kernel
def follow(
    uphill: np.ndarray, peaks: np.ndarray, columns: int, reach: float, dy: float, dx: float
) -> np.ndarray:
    """For each cell, the number among `peaks` of the one at which its path ends.

    It is −1 where any cell of the path lies beyond `reach` of that peak, which bounds a crown's influence.
    """
    unknown = -2
    labels = np.where(uphill < 0, -1, unknown).astype(np.int32)
    labels[peaks] = np.arange(len(peaks))
    peak_rows, peak_columns = peaks // columns, peaks % columns
    path = np.empty(len(uphill), np.int32)
    for start in range(len(uphill)):
        cell, steps = start, 0
        while labels[cell] == unknown:
            path[steps] = cell
            cell, steps = uphill[cell], steps + 1
        label = labels[cell]
        for step in range(steps - 1, -1, -1):
            if label >= 0:
                row, column = divmod(path[step], np.int32(columns))
                if ((row - peak_rows[label]) * dy) ** 2 + (
                    (column - peak_columns[label]) * dx
                ) ** 2 > reach**2:
                    label = -1
            labels[path[step]] = label
    return labels


@kernel
def gather(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The labelled cells sorted by label, then by number, and where each label's run starts."""
    starts = np.zeros(count + 1, np.int64)
    for label in labels:
        if label >= 0:
            starts[label + 1] += 1
    starts = np.cumsum(starts)
    cells, cursor = np.empty(starts[-1], np.int32), starts.copy()
    for cell, label in enumerate(labels):
        if label >= 0:
            cells[cursor[label]] = cell
            cursor[label] += 1
    return cells, starts


@kernel
def _top(height: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> int:
    """Which cell is highest; of several, the nearest to their centre. −1 if all are missing."""
    highest, count, row_sum, column_sum = -np.inf, 0, 0, 0
    for k in range(len(rows)):
        value = height[rows[k], columns[k]]
        if value > highest:
            highest, count, row_sum, column_sum = value, 0, 0, 0
        if value == highest:
            count, row_sum, column_sum = count + 1, row_sum + rows[k], column_sum + columns[k]
    best, nearest = -1, np.inf
    for k in range(len(rows)):
        if height[rows[k], columns[k]] == highest:
            # Whole numbers, so that the block's origin cannot tip a tie.
            distance = (rows[k] * count - row_sum) ** 2 + (columns[k] * count - column_sum) ** 2
            if distance < nearest:
                best, nearest = k, distance
    return best


@kernel
def _diameters(rows: np.ndarray, columns: np.ndarray, dy: float, dx: float) -> tuple[float, float]:
    """The longest span of the cells' centres and their span across it. Only the ends of rows can matter."""
    ys, xs, count = np.empty(len(rows)), np.empty(len(rows)), 0
    for k in range(len(rows)):
        if k == 0 or k == len(rows) - 1 or rows[k - 1] != rows[k + 1]:
            ys[count], xs[count] = (rows[k] - rows[0]) * dy, (columns[k] - columns[0]) * dx
            count += 1
    longest, down, across = 0.0, 0.0, 0.0
    for a in range(count):
        for b in range(a):
            squared = (ys[a] - ys[b]) ** 2 + (xs[a] - xs[b]) ** 2
            if squared > longest * (1 + 1e-9):
                longest, down, across = squared, ys[a] - ys[b], xs[a] - xs[b]
    if longest == 0:
        return 0.0, 0.0
    least = most = 0.0
    for a in range(count):
        offset = xs[a] * down - ys[a] * across
        least, most = min(least, offset), max(most, offset)
    return np.sqrt(longest), (most - least) / np.sqrt(longest)


@kernel
def measure(
    height: np.ndarray, mended: np.ndarray, cells: np.ndarray, starts: np.ndarray, dy: float, dx: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each crown's highest cell (or −1), its two diameters, and whether it touches a missing cell.

    No crown may touch the array's own border.
    """
    count, width = len(starts) - 1, height.shape[1]
    tops, diameters, cut = np.full(count, -1), np.zeros((count, 2)), np.zeros(count, np.bool_)
    for crown in range(count):
        own = cells[starts[crown] : starts[crown + 1]]
        rows, columns = own // width, own % width
        top = _top(height, rows, columns)
        if top < 0:
            continue
        tops[crown] = own[top]
        longest, across = _diameters(rows, columns, dy, dx)
        diameters[crown, 0], diameters[crown, 1] = longest + (dy + dx) / 2, across + (dy + dx) / 2
        for k in range(len(own)):
            i, j = rows[k], columns[k]
            if np.isnan(mended[i - 1, j] + mended[i + 1, j] + mended[i, j - 1] + mended[i, j + 1]):
                cut[crown] = True
    return tops, diameters, cut

"""Hilbert and Peano curves, and the ranks of forest pixels along them.

A *cell* is an aligned square of 256² (Hilbert) or 243² (Peano) pixels. It is one stretch of the curve,
and is walked in one of four orientations, so four small tables order the pixels of every cell.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np

from sylvar._kernels.jit import kernel


@dataclass(frozen=True)
class Curve:
    """A curve's generator. In both curves the orientations 0…3 compose by exclusive or.

    `visits[o]` is the order in which orientation o visits the base² sub-squares, as row·base + column.
    `turns[k]` is the change of orientation in the k-th sub-square visited. A cell's side is
    base^`cell_levels`, and it is counted in leaves of side base^`leaf_levels`.
    """

    name: str
    base: int
    cell_levels: int
    leaf_levels: int
    visits: tuple[tuple[int, ...], ...]
    turns: tuple[int, ...]

    def levels(self, extent: int) -> int:
        """The smallest k with base^k ≥ extent."""
        return next(k for k in range(64) if self.base**k >= extent)

    def locate(
        self, rows: np.ndarray, columns: np.ndarray, levels: int, orientation: int = 0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The step at which the curve over a base^levels square reaches each place, and its orientation."""
        digits, turns = np.argsort(self.visits, axis=1), np.array(self.turns)
        steps = np.zeros(np.broadcast_shapes(rows.shape, columns.shape), np.int64)
        orientations = steps + orientation
        for level in reversed(range(levels)):
            row, column = (index // self.base**level % self.base for index in (rows, columns))
            digit = digits[orientations, row * self.base + column]
            steps = steps * self.base**2 + digit
            orientations ^= turns[digit]
        return steps, orientations


# Orientations: as it is, transposed, turned half round, and both.
HILBERT = Curve("hilbert", 2, 8, 3, ((0, 2, 3, 1), (0, 1, 3, 2), (3, 1, 0, 2), (3, 2, 0, 1)), (1, 0, 0, 3))
# Orientations: as it is, rows reversed, columns reversed, and both.
PEANO = Curve(
    "peano",
    3,
    5,
    2,
    (
        (0, 3, 6, 7, 4, 1, 2, 5, 8),
        (6, 3, 0, 1, 4, 7, 8, 5, 2),
        (2, 5, 8, 7, 4, 1, 0, 3, 6),
        (8, 5, 2, 1, 4, 7, 6, 3, 0),
    ),
    (0, 2, 0, 1, 3, 1, 0, 2, 0),
)
CURVES = {curve.name: curve for curve in (HILBERT, PEANO)}


@cache
def cell_tables(curve: Curve, levels: int) -> tuple[np.ndarray, np.ndarray]:
    """For each orientation of a square: the step at each (row, column), and each step's row·256 + column."""
    index = np.arange(curve.base**levels)
    steps = np.array([curve.locate(index[:, None], index, levels, turn)[0] for turn in range(4)])
    paths = np.empty((4, index.size**2), np.uint16)
    np.put_along_axis(paths, steps.reshape(4, -1), (index[:, None] * 256 + index).reshape(1, -1), axis=1)
    return steps.astype(np.uint16), paths


@kernel
def _count_leaves(mask: np.ndarray, top: int, left: int, leaf: int, counts: np.ndarray) -> None:
    """Fill `counts` with the forest in squares of side `leaf`, the first of them at (top, left)."""
    height, width = mask.shape
    sums = np.zeros(counts.shape[1] * leaf, np.uint8)
    inside = sums[-left : width - left]
    for i in range(counts.shape[0]):
        inside[:] = 0
        for row in range(max(top + i * leaf, 0), min(top + (i + 1) * leaf, height)):
            for column in range(width):
                inside[column] += mask[row, column]
        if leaf == 8:  # One product adds a word's eight bytes.
            words, line = sums.view(np.uint64), counts[i]
            for j in range(line.size):
                line[j] = words[j] * np.uint64(0x0101010101010101) >> np.uint64(56)
            continue
        at = np.uint64(0)
        for j in range(counts.shape[1]):
            total = 0
            for _ in range(leaf):
                total += sums[at]
                at += np.uint64(1)
            counts[i, j] = total


@kernel
def count_cells(
    mask: np.ndarray,
    top: int,
    left: int,
    side: int,
    leaf: int,
    orientations: np.ndarray,
    paths: np.ndarray,
    leaf_paths: np.ndarray,
    bounds: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A block's part in the forest counts of the cells it touches, the first of them at (top, left).

    `steps[bounds[k]:bounds[k + 1]]` are the pixels asked about in the k-th cell, ascending. Returns each
    cell's count, each pixel's count of earlier forest in its cell, and whether it is forest. All three add
    up over the blocks that share a cell, which is why blocks can follow the file's tiles. A cell's small
    squares, its leaves, are counted whole, and only those that are asked about are walked.
    """
    height, width, across = np.uint64(mask.shape[0]), np.uint64(mask.shape[1]), side // leaf
    counts = np.zeros(orientations.size, np.int32)
    earlier, forest = np.zeros(steps.size, np.uint16), np.zeros(steps.size, np.uint8)
    leaves = np.empty((across, orientations.shape[1] * across), np.uint16)
    for k in range(orientations.size):
        i, j = k // orientations.shape[1], k % orientations.shape[1]
        if j == 0:
            _count_leaves(mask, top + i * side, left, leaf, leaves)
        turn, asked, total = orientations[i, j], bounds[k], 0
        for number in range(across * across):
            step, count = number * leaf * leaf, total
            while asked < bounds[k + 1] and steps[asked] < (number + 1) * leaf * leaf:
                value = 0
                while step <= steps[asked]:
                    pixel = np.int64(paths[turn, np.uint64(step)])
                    row = np.uint64(top + i * side + (pixel >> 8))
                    column = np.uint64(left + j * side + (pixel & 255))
                    value = mask[row, column] if (row < height) & (column < width) else 0
                    step, count = step + 1, count + value
                earlier[asked], forest[asked] = count - value, value
                asked += 1
            place = np.int64(leaf_paths[turn, number])
            total += leaves[place >> 8, j * across + (place & 255)]
        counts[k] = total
    return counts, earlier, forest


@kernel
def rank_cells(
    mask: np.ndarray,
    top: int,
    left: int,
    side: int,
    orientations: np.ndarray,
    paths: np.ndarray,
    offsets: np.ndarray,
    ranks: np.ndarray,
) -> np.ndarray:
    """Fill `ranks`, whose corner is at (top, left) of a mask of whole cells; −1 is not forest.

    `offsets` is the forest count before each cell. Returns the forest count in each. Indices are unsigned,
    since numba does not vectorise those that might be negative.
    """
    counts = np.zeros(orientations.shape, np.int64)
    cell, before = np.empty(256 * 256, np.uint8), np.empty(256 * 256, np.uint16)
    for i in range(orientations.shape[0]):
        for j in range(orientations.shape[1]):
            height, width = min(side, mask.shape[0] - i * side), min(side, mask.shape[1] - j * side)
            if min(height, width) < side:
                cell[:] = 0
            for row in range(height):
                for column in range(width):
                    cell[np.uint64(row * 256 + column)] = mask[i * side + row, np.uint64(j * side + column)]
            turn, offset, count = orientations[i, j], offsets[i, j], 0
            for step in range(side * side):
                pixel = paths[turn, step]
                before[pixel] = count
                count += cell[pixel]
            counts[i, j] = count
            first, last = max(j * side, left), min((j + 1) * side, left + ranks.shape[1])
            for row in range(max(i * side, top), min((i + 1) * side, top + ranks.shape[0])):
                corner = (row - i * side) * 256 + first - j * side
                for column in range(last - first):
                    at = np.uint64(corner + column)
                    rank = (offset + before[at]) | (np.int64(cell[at]) - 1)
                    ranks[row - top, np.uint64(first - left + column)] = rank
    return counts


@kernel
def order_points(
    rows: np.ndarray,
    columns: np.ndarray,
    side: int,
    places: np.ndarray,
    orientations: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sort points along the curve by two counting passes, and group them by pixel. Row −1 is left out.

    `places` numbers the cells along the curve. Returns the points' order; where each distinct pixel
    starts in it (and the end); each such pixel's step in its cell; and where each cell's pixels start.
    """
    place, step = np.empty(rows.size, np.uint32), np.empty(rows.size, np.uint16)
    step_starts, cell_starts = np.zeros(side * side + 1, np.int64), np.zeros(places.size + 1, np.int64)
    for point in range(rows.size):
        if rows[point] >= 0:
            i, j = np.uint32(rows[point]) // np.uint32(side), np.uint32(columns[point]) // np.uint32(side)
            row, column = rows[point] - np.int64(i) * side, columns[point] - np.int64(j) * side
            place[point], step[point] = places[i, j], steps[orientations[i, j], row, column]
            step_starts[step[point] + 1] += 1
            cell_starts[place[point] + 1] += 1
    for starts in (step_starts, cell_starts):
        for k in range(1, starts.size):
            starts[k] += starts[k - 1]
    by_step, order = np.empty(cell_starts[-1], np.int64), np.empty(cell_starts[-1], np.int64)
    for point in range(rows.size):
        if rows[point] >= 0:
            by_step[step_starts[step[point]]] = point
            step_starts[step[point]] += 1
    for point in by_step:
        order[cell_starts[place[point]]] = point
        cell_starts[place[point]] += 1

    firsts, pixels = np.empty(order.size + 1, np.int64), np.empty(order.size, np.uint16)
    bounds = np.zeros(places.size + 1, np.int64)
    found, begin = 0, 0
    for cell in range(places.size):
        for k in range(begin, cell_starts[cell]):  # The pass above left each cell's end there.
            if k == begin or step[order[k]] != pixels[found - 1]:
                firsts[found], pixels[found] = k, step[order[k]]
                found += 1
        begin, bounds[cell + 1] = cell_starts[cell], found
    firsts[found] = order.size
    return order, firsts[: found + 1], pixels[:found], bounds


@kernel
def segments_of(ranks: np.ndarray, n_pixels: int, start: int, length: int, leftover: int) -> np.ndarray:
    """The segment of each of a row of ranks: −1 for rank −1, and `leftover` in the remainder."""
    found = np.empty(ranks.size, np.int32)
    first, width, segment = 0, 0, 0
    for k in range(ranks.size):
        along = ranks[k] - start
        along += n_pixels * (along < 0)
        # Neighbours nearly always share a segment, which spares the division.
        if (ranks[k] >= 0) & ((along < first) | (along >= first + width)):
            first, width = along // length * length, length
            segment = along // length if first + length <= n_pixels else leftover
        found[k] = segment | (ranks[k] >> 63)
    return found

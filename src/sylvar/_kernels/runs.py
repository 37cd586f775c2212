"""Runs of pixels along rows: finding them, and moving values between a raster and a packed array.

A span is a row of (zone, row, first column, end column), and a run a row of (row, first column, end column).
Runs are sorted and disjoint. `top` and `left` are the grid's row and column of an array's first pixel.
"""

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def code_spans(codes: np.ndarray, top: int, left: int) -> tuple[np.ndarray, float]:
    """The spans of a raster of zone codes, and a code that is not a whole number (NaN if none is)."""
    count = codes.shape[0]
    for row in range(codes.shape[0]):
        line = codes[row]
        for i in range(1, line.size):
            count += (line[i] != line[i - 1]) & (line[i] == line[i])
    spans = np.empty((count, 4), np.int64)
    count = 0
    for row in range(codes.shape[0]):
        line, first = codes[row], 0
        for i in range(1, line.size + 1):
            if i == line.size or line[i] != line[first]:
                code = line[first]
                if code == code:
                    if code != np.floor(code) or abs(code) > 2.0**53:
                        return spans[:0], float(code)
                    spans[count, 0], spans[count, 1] = int(code), top + row
                    spans[count, 2], spans[count, 3] = left + first, left + i
                    count += 1
                first = i
    return spans[:count], np.nan


@kernel
def crop_spans(spans: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """The parts of spans that lie in a window, in their order."""
    out = np.empty_like(spans)
    count = 0
    for s in range(len(spans)):
        first, end = max(spans[s, 2], left), min(spans[s, 3], right)
        if top <= spans[s, 1] < bottom and first < end:
            out[count, 0], out[count, 1], out[count, 2], out[count, 3] = spans[s, 0], spans[s, 1], first, end
            count += 1
    return out[:count]


@kernel
def union_runs(spans: np.ndarray) -> np.ndarray:
    """The runs covered by spans that are sorted by row and first column."""
    runs = np.empty((len(spans), 3), np.int64)
    count = 0
    for s in range(len(spans)):
        if count and runs[count - 1, 0] == spans[s, 1] and spans[s, 2] <= runs[count - 1, 2]:
            runs[count - 1, 2] = max(runs[count - 1, 2], spans[s, 3])
        else:
            runs[count, 0], runs[count, 1], runs[count, 2] = spans[s, 1], spans[s, 2], spans[s, 3]
            count += 1
    return runs[:count]


@kernel
def masked_runs(runs: np.ndarray, mask: np.ndarray, top: int, left: int) -> np.ndarray:
    """The parts of runs where a mask of 0 and 1 is 1."""
    room = 0
    for r in range(len(runs)):
        line = mask[runs[r, 0] - top, runs[r, 1] - left : runs[r, 2] - left]
        room += 1
        for i in range(line.size - 1):
            room += line[i] < line[i + 1]
    out = np.empty((room, 3), np.int64)
    turns = np.empty(mask.shape[1] + 2, np.int64)
    count = 0
    for r in range(len(runs)):
        line = mask[runs[r, 0] - top, runs[r, 1] - left : runs[r, 2] - left]
        found, last = np.uint64(0), np.uint8(0)
        for i in range(line.size):  # Without a branch, since a mask's edges cannot be predicted.
            turns[found] = i
            found += np.uint64(line[i] != last)
            last = line[i]
        turns[found] = line.size
        for k in range(0, np.int64(found), 2):
            out[count, 0] = runs[r, 0]
            out[count, 1], out[count, 2] = runs[r, 1] + turns[k], runs[r, 1] + turns[k + 1]
            count += 1
    return out[:count]


@kernel
def packed_ranges(spans: np.ndarray, runs: np.ndarray) -> tuple[np.ndarray, int]:
    """Each span as (zone, start, stop) in the array that packs the runs' pixels, and that array's size."""
    offsets = np.zeros(len(runs) + 1, np.int64)
    for r in range(len(runs)):
        offsets[r + 1] = offsets[r] + runs[r, 2] - runs[r, 1]
    ranges = np.empty((len(spans), 3), np.int64)
    r = 0
    for s in range(len(spans)):
        row, first, end = spans[s, 1], spans[s, 2], spans[s, 3]
        while r < len(runs) and (runs[r, 0] < row or (runs[r, 0] == row and runs[r, 2] <= first)):
            r += 1
        last = r
        while last < len(runs) and runs[last, 0] == row and runs[last, 1] < end:
            last += 1
        start, stop = offsets[r], offsets[last]
        if last > r:
            start += max(first - runs[r, 1], 0)
            stop -= max(runs[last - 1, 2] - end, 0)
        ranges[s, 0], ranges[s, 1], ranges[s, 2] = spans[s, 0], start, stop
    return ranges, offsets[-1]


@kernel
def gather(values: np.ndarray, runs: np.ndarray, top: int, left: int, out: np.ndarray) -> None:
    """Pack the runs' values into `out`."""
    start = 0
    for r in range(len(runs)):
        source, target = values[runs[r, 0] - top, runs[r, 1] - left : runs[r, 2] - left], out[start:]
        for i in range(source.size):
            target[i] = source[i]
        start += source.size


@kernel
def gather_areas(
    profiles: np.ndarray,
    index: np.ndarray,
    share: np.ndarray,
    runs: np.ndarray,
    top: int,
    left: int,
    out: np.ndarray,
) -> None:
    """Pack the runs' ground areas, from the nodes that `area_nodes` gives."""
    start = 0
    for r in range(len(runs)):
        row, first, end = runs[r, 0] - top, runs[r, 1] - left, runs[r, 2] - left
        upper, lower = profiles[index[row], first:end], profiles[index[row] + 1, first:end]
        target, part = out[start:], share[row]
        for i in range(upper.size):
            target[i] = upper[i] + part * (lower[i] - upper[i])
        start += upper.size


@kernel
def scatter(values: np.ndarray, runs: np.ndarray, top: int, left: int, out: np.ndarray) -> None:
    """Unpack `values` into the runs' pixels of `out`."""
    start = 0
    for r in range(len(runs)):
        source, target = values[start:], out[runs[r, 0] - top, runs[r, 1] - left : runs[r, 2] - left]
        for i in range(target.size):
            target[i] = source[i]
        start += target.size

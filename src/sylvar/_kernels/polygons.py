"""Polygons to spans of pixels, by the even-odd rule at pixel centres.

An edge is a row of (zone, first row, end row, x, y, Δx, Δy) in pixel coordinates, with Δy > 0. It crosses the
centre lines of rows first…end−1. Edges are never cut, so a pixel's zone does not depend on the block, and two
zones that share an edge share no pixel. A span is a row of (zone, row, first column, end column).
"""

import numpy as np

from sylvar._kernels.jit import kernel


@kernel
def clip_edges(
    edges: np.ndarray, starts: np.ndarray, zones: np.ndarray, top: int, bottom: int, left: int, right: int
) -> np.ndarray:
    """The edges of `zones` that matter in a window. Zone z has edges starts[z]…starts[z+1]−1.

    Those to the left of the window only flip inside and outside, so a few upright edges replace them all.
    """
    room = 0
    for zone in zones:
        room += 2 * (starts[zone + 1] - starts[zone])
    out = np.empty((room, 7))
    flips = np.zeros(bottom - top + 1, np.bool_)
    count = 0
    for zone in zones:
        lowest, highest = bottom, top
        for e in range(starts[zone], starts[zone + 1]):
            first, end = max(int(edges[e, 1]), top), min(int(edges[e, 2]), bottom)
            x, other_x = edges[e, 3], edges[e, 3] + edges[e, 5]
            if first >= end or min(x, other_x) > right + 1:
                continue
            if max(x, other_x) < left - 1:
                flips[first - top] = not flips[first - top]
                flips[end - top] = not flips[end - top]
                lowest, highest = min(lowest, first), max(highest, end)
                continue
            for k in range(7):
                out[count, k] = edges[e, k]
            out[count, 1], out[count, 2] = first, end
            count += 1
        inside = False
        for row in range(lowest, highest + 1):
            if flips[row - top]:
                flips[row - top], inside = False, not inside
                if inside:
                    out[count, 0], out[count, 1], out[count, 3] = zone, row, left - 1
                    out[count, 4], out[count, 5], out[count, 6] = 0.0, 0.0, 1.0
                else:
                    out[count, 2] = row
                    count += 1
    return out[:count].copy()


@kernel
def crossing_keys(edges: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """A key for each crossing of an edge and a row, which sorts by zone, row and column."""
    total = 0
    for e in range(len(edges)):
        total += int(edges[e, 2] - edges[e, 1])
    keys = np.empty(total, np.int64)
    count = 0
    for e in range(len(edges)):
        for row in range(int(edges[e, 1]), int(edges[e, 2])):
            x = edges[e, 3] + (row + 0.5 - edges[e, 4]) * edges[e, 5] / edges[e, 6]
            column = int(min(max(np.floor(x + 0.5), left), right))
            keys[count] = (int(edges[e, 0]) * (bottom - top) + row - top) * (right - left + 1) + column - left
            count += 1
    return keys


@kernel
def pair_crossings(keys: np.ndarray, top: int, bottom: int, left: int, right: int) -> np.ndarray:
    """The spans between sorted crossings. One without a partner leaves the window on the right."""
    spans = np.empty((keys.size, 4), np.int64)
    width = right - left + 1
    count, i = 0, 0
    while i < keys.size:
        line = keys[i] // width
        first, end = keys[i] - line * width, right - left
        i += 1
        if i < keys.size and keys[i] - line * width < width:
            end = keys[i] - line * width
            i += 1
        if end > first:
            spans[count, 0], spans[count, 1] = line // (bottom - top), top + line % (bottom - top)
            spans[count, 2], spans[count, 3] = left + first, left + end
            count += 1
    return spans[:count]

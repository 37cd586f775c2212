"""The exact search for the shortest segments that each hold an occupied pixel.

A gap of g ≥ L pixels from a forbids a segment to start in [a, a + g − L]. Only those intervals are
looked at, modulo L. Nearly every length is refuted by a quick, one-sided test on the longest few gaps,
and the rest are settled exactly.
Neither test goes one length at a time where it can show that the next ones fail too.
"""

import numpy as np

from sylvar._kernels.jit import kernel

_TIER_GROWTH = 3
# The quick test's buckets for an interval of mean width: with more it misses less, and takes longer.
_RESOLUTION = 32


def smallest_segments(starts: np.ndarray, lengths: np.ndarray, n_pixels: int, least: int) -> tuple[int, int]:
    """The smallest viable length from `least` up, and its smallest start.

    `starts` (ascending) and `lengths` describe every gap of at least `least` pixels.
    """
    tiers = [(starts, lengths)]
    while (size := tiers[0][0].size // _TIER_GROWTH) >= 2:
        longest = np.sort(np.argpartition(tiers[0][1], -size)[-size:])
        tiers.insert(0, (tiers[0][0][longest], tiers[0][1][longest]))
    bounds = np.cumsum([0, *(tier[0].size for tier in tiers)])
    shortest = np.array([tier[1].min(initial=n_pixels) for tier in tiers])
    tier_starts, tier_lengths = map(np.concatenate, zip(*tiers, strict=True))
    length = least
    while True:
        length, tier = _next_unrefuted(tier_starts, tier_lengths, bounds, shortest, n_pixels, length)
        firsts, ends = _forbidden(*tiers[tier], n_pixels, length)
        if (start := _first_start(firsts, ends, n_pixels // length, length)) is not None:
            return length, start
        length = min(length + _steady(firsts, ends, length), n_pixels // (n_pixels // length)) + 1


def _forbidden(
    starts: np.ndarray, lengths: np.ndarray, n_pixels: int, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """The intervals [first, end) in which no segment may start, over two turns of the loop, in order."""
    starts, lengths = starts[lengths >= length], lengths[lengths >= length]
    # The last gap may wrap round into the first turn.
    firsts = np.concatenate([starts[-1:] - n_pixels, starts, starts + n_pixels])
    return firsts, firsts + np.concatenate([lengths[-1:], lengths, lengths]) - length + 1


def _steady(firsts: np.ndarray, ends: np.ndarray, length: int) -> int:
    """By how much L can grow before two edges meet modulo L. Until then, a refuted length stays refuted."""
    rows, columns = np.divmod(np.concatenate([firsts, ends]), length)
    rows[firsts.size :] += 1  # An end also retreats by one pixel for each that L gains.
    columns, speeds = np.append(columns, [0, length]), np.append(-rows, [0, 1])
    order = np.argsort(columns)
    apart, closing = np.diff(columns[order]), -np.diff(speeds[order])
    if closing[apart == 0].any():
        return 0
    return int(((apart[closing > 0] - 1) // closing[closing > 0]).min(initial=length))


def _first_start(firsts: np.ndarray, ends: np.ndarray, count: int, length: int) -> int | None:
    """The smallest viable start for a length, if there is one.

    Fold two turns of the loop into rows of L. A start in row q and column r uses rows q … q + n − 1 of
    that column. So q follows the column's last forbidden row below n, and must end before its next one.
    """
    firsts, ends = np.maximum(firsts, 0), np.minimum(ends, 2 * count * length)
    # No interval is as long as two rows, so each has at most three pieces.
    rows = firsts[:, None] // length + np.arange(3)
    lefts, rights = (np.clip(edge[:, None] - rows * length, 0, length) for edge in (firsts, ends))
    rows, lefts, rights = (values[lefts < rights] for values in (rows, lefts, rights))
    edges, index = np.unique(np.concatenate([lefts, rights, [0, length]]), return_inverse=True)
    pieces = np.column_stack([rows, index[: rows.size], index[rows.size : -2]])
    last = _paint(pieces[rows < count][::-1].copy(), np.full(edges.size, -1))
    following = _paint(pieces[rows >= count], np.full(edges.size, 2 * count))
    viable = ((last + 1) * length + edges)[:-1][(last + count < following)[:-1]]
    return int(viable.min()) if viable.size else None


@kernel
def _paint(pieces: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Give each column the row of the first (row, left, right) piece that covers it."""
    unpainted = np.arange(rows.size)
    for piece in range(len(pieces)):
        column = pieces[piece, 1]
        while column < pieces[piece, 2]:
            if unpainted[column] == column:
                rows[column], unpainted[column] = pieces[piece, 0], column + 1
            unpainted[column] = unpainted[unpainted[column]]
            column = unpainted[column]
    return rows


@kernel
def _next_unrefuted(
    starts: np.ndarray,
    lengths: np.ndarray,
    bounds: np.ndarray,
    shortest: np.ndarray,
    n_pixels: int,
    length: int,
) -> tuple[int, int]:
    """The first length from `length` up that the quick test passes, and a tier with all its gaps.

    `bounds` cuts the gaps into growing tiers of the longest, each in loop order. If length L + d is
    viable with n segments, these start within (n − 1)·d of those of L, so L is viable once every gap is
    cut short by n·d. Where it is not, all of L … L + d are refuted at once.
    """
    marks = np.empty((2, min(_RESOLUTION * starts.size + 2, 2**22)), np.int32)
    stride, tier, tests = 0, 0, 0
    while True:
        count = n_pixels // length
        stride = min(stride, n_pixels // count - length)
        reach = length + count * stride
        # The tier that refuted the last length is the best guess, but a smaller one is cheaper.
        tier = max(tier - (tests % 8 == 0), 0)
        tests += 1
        while True:
            part = slice(bounds[tier], bounds[tier + 1])
            refuted = _refuted(starts[part], lengths[part], n_pixels, length, reach, marks)
            if refuted or shortest[tier] < reach or tier == shortest.size - 1:
                break
            tier += 1
        if refuted:
            length += stride + 1
            # A longer stride pays only while it takes little off the gaps in use.
            room = max(shortest[tier - 1] - length, 0) if tier else length
            stride = min(stride + stride // 4 + 1, room // (2 * count))
        elif stride:
            stride //= 4
        else:
            return length, tier


@kernel
def _refuted(
    starts: np.ndarray, lengths: np.ndarray, n_pixels: int, length: int, reach: int, marks: np.ndarray
) -> bool:
    """A proof, without sorting, that every start puts a segment `reach` or more before a gap's end.

    Gaps after the start forbid their own residues, and gaps before it those one loop on. Only the last
    gap before the start can be excused by the remainder. So a residue is lost if a gap that forbids it
    one loop on comes before a gap that forbids it as it is. False proves nothing.
    """
    total, used = 0, 0
    for gap in range(starts.size):
        total += max(lengths[gap] - reach + 1, 0)
        used += lengths[gap] >= reach
    if total < length:
        return False
    shift = 0  # Residues go in buckets of 2^shift, and a gap counts for the buckets that it covers whole.
    while (2 << shift) * _RESOLUTION * used <= total or length >> shift >= marks.shape[1]:
        shift += 1
    buckets = ((length - 1) >> shift) + 1
    last, first = marks[0, :buckets], marks[1, :buckets]
    for bucket in range(buckets):
        last[bucket], first[bucket] = -1, starts.size
    for gap in range(starts.size):
        if lengths[gap] >= reach:
            _mark(last, gap, starts[gap] % length, lengths[gap] - reach + 1, length, shift)
    for gap in range(starts.size - 1, -1, -1):
        if lengths[gap] >= reach:
            _mark(first, gap, (starts[gap] + n_pixels) % length, lengths[gap] - reach + 1, length, shift)
    surviving = 0
    for bucket in range(buckets):
        surviving += first[bucket] >= last[bucket]
    return surviving == 0


@kernel
def _mark(marks: np.ndarray, gap: int, residue: int, width: int, length: int, shift: int) -> None:
    """Write `gap` in the buckets that lie wholly within `width` residues from `residue`."""
    begin, end = (residue + (1 << shift) - 1) >> shift, (residue + width) >> shift
    if residue + width >= length:
        end = marks.size
        for bucket in range(marks.size if width >= length else (residue + width - length) >> shift):
            marks[bucket] = gap
    for bucket in range(np.uint64(begin), np.uint64(max(begin, end))):
        marks[bucket] = gap

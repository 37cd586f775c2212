"""Gaps and equal segments on the loop of forest pixels (Healey et al. 2012)."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvar._arguments import whole_number
from sylvar._display import PALETTE, axes, html_card, text_card
from sylvar._errors import InputError
from sylvar._kernels.segments import smallest_segments

# Beyond this, floats miss whole numbers and the search's products overflow.
_LONGEST_LOOP = 2**53


@dataclass(frozen=True, repr=False)
class Segments:
    """Equal segments of a loop: segment j is [start + j·length, start + (j + 1)·length) modulo its size.

    Attributes
    ----------
    length
        Pixels in each segment.
    start
        The position at which segment 0 begins.
    count
        The number of segments.
    remainder
        Pixels left over between the end of the last segment and `start`.
    """

    length: int
    start: int
    count: int
    remainder: int

    @property
    def _n_pixels(self) -> int:
        return self.count * self.length + self.remainder

    def plot(self, ax: Any = None) -> Any:
        """Draw the segments and the remainder along the line of pixels, and return the matplotlib axes."""
        ax = axes(ax, (6.4, 1.6))
        size, group = self._n_pixels, -(-self.count // 200)
        edges = self.start + np.append(np.arange(0, self.count, group), self.count) * self.length
        spans = np.column_stack([edges, np.diff(edges, append=self.start + size)])
        colours = [PALETTE[4 * (number % 2)] for number in range(len(spans) - 1)] + [PALETTE[1]]
        for turn in (0, size):
            ax.broken_barh(spans - [turn, 0], (0, 1), facecolors=colours)
        bands = "segments" if group == 1 else f"groups of {group:,} segments"
        ax.set(xlim=(0, size), yticks=[], xlabel="position", title=f"{bands} in blue, remainder in orange")
        return ax

    def __repr__(self) -> str:
        return text_card("Segments", asdict(self))

    def _repr_html_(self) -> str:
        return html_card("Segments", asdict(self))


def find_gaps(positions: ArrayLike, n_pixels: int) -> pd.DataFrame:
    """The runs of unoccupied pixels on a loop, longest first (Healey et al. 2012).

    Parameters
    ----------
    positions
        The occupied pixels, each in 0…n_pixels−1, in any order. Repeats count once.
    n_pixels
        The size of the loop.

    Returns
    -------
    DataFrame
        ``start`` and ``length`` in pixels; equal lengths are in order of start. One gap may wrap round
        the end. With no occupied pixel, the whole loop is one gap.
    """
    n_pixels = whole_number(n_pixels, "n_pixels", 1, _LONGEST_LOOP)
    occupied = _occupied(positions, n_pixels)
    if not occupied.size:
        return pd.DataFrame({"start": [0], "length": [n_pixels]})
    starts, lengths = _gaps_from(occupied, gaps_after(occupied, n_pixels), n_pixels, 1)
    order = np.argsort(-lengths, kind="stable")
    return pd.DataFrame({"start": starts[order], "length": lengths[order]})


def find_segments(positions: ArrayLike, n_pixels: int, *, min_length: int = 1) -> Segments:
    """The shortest equal segments of a loop that each hold an occupied pixel (Healey et al. 2012).

    A length L and a start s give n = ⌊N/L⌋ segments [s + jL, s + (j + 1)L) modulo N, and leave out
    N − nL pixels. The result is exact: the smallest viable L, and then its smallest s.

    Parameters
    ----------
    positions
        The occupied pixels, each in 0…n_pixels−1, in any order. Repeats count once.
    n_pixels
        N, the size of the loop.
    min_length
        The smallest length to consider, in pixels. Half the longest gap gives the paper's search.

    Examples
    --------
    >>> found = find_segments([2, 15, 18, 21], 24)
    >>> found.length, found.start, found.count, found.remainder
    (5, 11, 4, 4)
    """
    n_pixels = whole_number(n_pixels, "n_pixels", 1, _LONGEST_LOOP)
    min_length = whole_number(min_length, "min_length", 1, n_pixels)
    occupied = _occupied(positions, n_pixels)
    if not occupied.size:
        raise InputError("No pixel is occupied, so no segment can hold one. Give at least one position.")
    after = gaps_after(occupied, n_pixels)
    widest = int(after.argmax())
    longest, second = after[widest], max(after[:widest].max(initial=0), after[widest + 1 :].max(initial=0))
    # A gap spans at most the ends of two segments, 2(L − 1), and one gap the remainder too.
    bounds = (longest + 2) // 3 + 1, (second + 1) // 2 + 1, n_pixels // (occupied.size + 1) + 1
    least = int(max(min_length, *bounds))
    length, start = smallest_segments(*_gaps_from(occupied, after, n_pixels, least), n_pixels, least)
    return Segments(length, start, *divmod(n_pixels, length))


def gaps_after(occupied: np.ndarray, n_pixels: int) -> np.ndarray:
    """The number of unoccupied pixels that follow each of the sorted, distinct `occupied`."""
    after = np.empty_like(occupied)
    np.subtract(occupied[1:], occupied[:-1], out=after[:-1])
    after[-1] = occupied[0] + n_pixels - occupied[-1]
    after -= 1
    return after


def _gaps_from(
    occupied: np.ndarray, after: np.ndarray, n_pixels: int, least: int
) -> tuple[np.ndarray, np.ndarray]:
    """Starts, ascending, and lengths of the gaps of at least `least` pixels."""
    chosen = np.flatnonzero(after >= least)
    if chosen.size and occupied[chosen[-1]] == n_pixels - 1:
        chosen = np.roll(chosen, 1)
    return (occupied[chosen] + 1) % n_pixels, after[chosen]


def _occupied(positions: Any, n_pixels: int) -> np.ndarray:
    """The distinct positions, sorted."""
    cure = f"Give a flat list of whole numbers from 0 to {n_pixels - 1:,}"
    try:
        values = np.asarray(list(positions) if isinstance(positions, set | frozenset) else positions)
        values = values.astype(np.float64) if values.dtype == object else values
    except (TypeError, ValueError) as error:
        raise InputError(f"The positions are not all numbers. {cure}.") from error
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise InputError(f"The positions have shape {values.shape} and type {values.dtype}. {cure}.")
    if values.dtype.kind == "f" and np.any(values != np.floor(values)):
        raise InputError(f"Some positions are missing or fractional. {cure}.")
    if not np.all(values[1:] > values[:-1]):
        values = np.sort(values)
        values = values[np.append(True, values[1:] != values[:-1])]
    if values.size and (values[0] < 0 or values[-1] >= n_pixels):
        raise InputError(
            f"The positions run from {values[0]:,} to {values[-1]:,}, beyond the loop. {cure}; "
            "leave out shots off the forest, whose rank is −1."
        )
    return values.astype(np.int64, copy=False)

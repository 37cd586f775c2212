"""From an array of canopy heights to crowns. Every step has a bounded reach, and `halo` is their sum."""

import math
from dataclasses import dataclass

import numpy as np

from sylvar._kernels import canopy, crowns

# Shares of the crown diameter D expected at a cell's height.
SIGMA_SHARE = 1 / 12
WINDOW_SHARE = 1 / 5
# A crown is tiny below this share of the area of a circle of diameter D.
TINY_SHARE = 1 / 10
# A crown ends where the canopy falls below this share of its peak.
BASE_SHARE = 0.3
# Metres. Two peaks are lobes of one crown if they differ by less than the first and the dip is under the second.
LOBE_RISE, LOBE_DIP = 1.0, 0.3

WIDEST_HOLE = 2.0
PIT_DEPTH, PIT_REACH = 1.0, 1.5
# In coarser cells, a low cell among high ones is a real gap.
COARSEST_PIT = 1.2
# Crowns are taken to widen no further above this height.
TALLEST_CLASS = 60.0
_CLASS_WIDTH = 0.25
_SIGMAS = 2.5


def fill_holes(height: np.ndarray, dy: float, dx: float) -> np.ndarray:
    """Interpolate across holes of up to `WIDEST_HOLE` metres, or of one cell."""
    return canopy.fill_holes(height, max(1, round(WIDEST_HOLE / dy)), max(1, round(WIDEST_HOLE / dx)))


@dataclass(frozen=True)
class Crowns:
    """The crowns of one array. `labels` holds each cell's crown, or −1; `tops` are cell numbers.

    `filled` counts the holes' cells that were interpolated.
    """

    labels: np.ndarray
    tops: np.ndarray
    areas: np.ndarray
    diameters: np.ndarray
    cut: np.ndarray
    is_tree: np.ndarray
    filled: int


@dataclass(frozen=True)
class Segmenter:
    """The cell's sides and the settings, all in metres. The expected crown diameter is a + b·height."""

    dy: float
    dx: float
    min_height: float
    crown_diameter: tuple[float, float]
    max_crown_radius: float

    def diameter(self, height: np.ndarray | float) -> np.ndarray:
        intercept, slope = self.crown_diameter
        return intercept + slope * np.minimum(height, TALLEST_CLASS, dtype=float)

    def halo(self) -> tuple[int, int]:
        """How many rows and columns away a cell can affect the tree of a peak."""
        widest = float(self.diameter(TALLEST_CLASS))
        # Judging a tiny crown looks two windows out and follows their cells' pointers one window further.
        # A lobe looks as far.
        metres = self.max_crown_radius + widest * (3 * WINDOW_SHARE + _SIGMAS * SIGMA_SHARE)
        metres += WIDEST_HOLE + PIT_REACH
        return math.ceil(metres / self.dy) + 6, math.ceil(metres / self.dx) + 6

    def mend(self, height: np.ndarray) -> np.ndarray:
        """The heights with narrow holes and pits filled."""
        if max(self.dy, self.dx) > COARSEST_PIT:
            return fill_holes(height, self.dy, self.dx)
        # Pits go first, or interpolation would spread them into the holes. The last pass takes what that left.
        # A wide pit may be open on one side only, since a real gap between two crowns is open on two.
        mended = canopy.fill_pits(height, PIT_DEPTH, int(PIT_REACH / self.dy), int(PIT_REACH / self.dx), 1)
        return canopy.fill_pits(fill_holes(mended, self.dy, self.dx), PIT_DEPTH, 1, 1, 2)

    def smooth(self, mended: np.ndarray) -> np.ndarray:
        """The canopy under a Gaussian whose σ follows each cell's height; NaN below `min_height`."""
        classes = np.arange(0, TALLEST_CLASS, _CLASS_WIDTH) + _CLASS_WIDTH / 2
        sigmas = SIGMA_SHARE * self.diameter(classes)[:, None] / [self.dy, self.dx]
        reaches = np.rint(_SIGMAS * sigmas).astype(np.int64)
        weights = np.exp(-0.5 * (np.arange(reaches.max() + 1) / sigmas[:, :, None]) ** 2)
        return canopy.smooth(mended, self.min_height, _CLASS_WIDTH, weights, reaches)

    def segment(self, height: np.ndarray, owned: tuple[slice, slice]) -> Crowns:
        """The crowns whose peaks lie in `owned`, which must have a `halo` around it."""
        mended = self.mend(height)
        surface = self.smooth(mended)
        peaks, tiny, labels = self._watershed(surface)
        levels = surface.flat[peaks]

        rows, columns = np.divmod(peaks, height.shape[1])
        mine = (owned[0].start <= rows) & (rows < owned[0].stop)
        mine &= (owned[1].start <= columns) & (columns < owned[1].stop)
        # The entry appended to each table serves the label −1.
        floors = np.append(np.where(mine, BASE_SHARE * levels, np.inf), np.inf)
        numbers = np.append(np.cumsum(mine) - 1, -1).astype(np.int32)
        labels = np.where(mended.ravel() >= floors[labels], numbers[labels], -1)

        cells, starts = crowns.gather(labels, int(mine.sum()))
        tops, diameters, cut = crowns.measure(height, mended, cells, starts, self.dy, self.dx)
        heights = np.where(tops >= 0, height.flat[tops], np.nan)
        # What smoothing flattens to under half its height is a pole, a wire or a bird.
        is_tree = (heights >= self.min_height) & ~(tiny[mine] & (levels[mine] < heights / 2))
        areas = np.diff(starts) * (self.dy * self.dx)
        filled = int(np.count_nonzero(np.isnan(height[owned]) & ~np.isnan(mended[owned])))
        return Crowns(labels.reshape(height.shape), tops, areas, diameters, cut, is_tree, filled)

    def _watershed(self, surface: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The peaks that remain after merging, which of them are tiny, and each cell's peak."""
        sides, width = (self.dy, self.dx), surface.shape[1]
        uphill = crowns.ascend(surface, *sides)
        peaks = np.flatnonzero(uphill == np.arange(surface.size, dtype=np.int32))

        # A peak with a higher cell in its window is a branch, and its basin joins that cell's crown.
        windows = WINDOW_SHARE * self.diameter(surface.flat[peaks])
        uphill[peaks] = crowns.highest_near(surface, peaks, windows, *sides)
        peaks = peaks[uphill[peaks] == peaks]

        # The peak of a tiny crown looks twice as far.
        diameters = self.diameter(surface.flat[peaks])
        near = 2 * WINDOW_SHARE * float(self.diameter(TALLEST_CLASS))
        counts = np.bincount(crowns.follow(uphill, peaks, width, near, *sides) + 1, minlength=len(peaks) + 1)
        tiny = counts[1:] * (self.dy * self.dx) < TINY_SHARE * math.pi / 4 * diameters**2
        uphill[peaks[tiny]] = crowns.highest_near(
            surface, peaks[tiny], 2 * WINDOW_SHARE * diameters[tiny], *sides
        )
        stays = uphill[peaks] == peaks
        peaks, tiny = peaks[stays], tiny[stays]

        # A broad, flat crown has several peaks of about one height, with hardly a dip between them.
        levels = surface.flat[peaks]
        highest = crowns.highest_near(surface, peaks, 3 * WINDOW_SHARE * diameters[stays], *sides)
        lobe = surface.flat[highest] < levels + LOBE_RISE
        lobe &= crowns.lowest_between(surface, peaks, highest) > levels - LOBE_DIP
        uphill[peaks[lobe]] = highest[lobe]
        stays = uphill[peaks] == peaks
        peaks = peaks[stays]
        return peaks, tiny[stays], crowns.follow(uphill, peaks, width, self.max_crown_radius, *sides)

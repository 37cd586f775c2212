"""The fine pixels that stand for a coarse map's cells: the one under each centre, or all in each cell."""

from collections.abc import Mapping
from typing import cast

import numpy as np

from sylvar._grid import Grid, Window, cell_areas
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._kernels.runs import masked_runs
from sylvar._raster.panels import MASK, Panel, Strip, add_by_key
from sylvar._raster.zonal_step import Areas

COARSE = "(coarse)"


class CoarseCells(DerivedLayer):
    """A coarse layer as seen from a fine grid in any CRS. A cell's id is row·width + column."""

    def __init__(self, source: Layer, grid: Grid) -> None:
        super().__init__(grid, source.name, np.float64)
        self.source, self.coarse_grid = source, source.grid

    def _near(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The coarse rows and columns that may touch a fine window."""
        coarse = self.coarse_grid
        probes = np.meshgrid(*(np.linspace(*ends, 17) - 0.5 for ends in (window[:2], window[2:])))
        rows, columns = coarse.position(*self.grid.centres(*probes), self.grid.crs)
        known = np.isfinite(rows) & np.isfinite(columns)
        if not known.any():
            return np.empty(0, np.int64), np.empty(0, np.int64)
        rows, columns = rows[known], columns[known]

        def spanned(positions: np.ndarray, size: int) -> np.ndarray:
            margin = 2 + np.ptp(positions) / 16
            low, high = np.clip([positions.min() - margin, positions.max() + margin], 0, size)
            return np.arange(int(low), int(np.ceil(high)))

        if (
            coarse.wraps
            and np.ptp(turned := (columns + coarse.width // 2) % coarse.width) < np.ptp(columns) / 2
        ):
            return spanned(rows, coarse.height), np.sort(
                (spanned(turned, coarse.width) - coarse.width // 2) % coarse.width
            )
        return spanned(rows, coarse.height), spanned(columns, coarse.width)

    def source_window(self, window: Window) -> Window:
        rows, columns = self._near(window.pad(1, 1))
        if rows.size == 0 or columns.size == 0:
            return Window(0, 0, 0, 0)
        around = Window(int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
        return around.pad(1, 1).overlap(self.coarse_grid.window)

    def values(self, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values of cells, and their ground areas in m²."""
        if cells.size == 0:
            return np.empty(0), np.empty(0)
        rows, columns = np.divmod(cells, self.coarse_grid.width)
        window = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
        place = rows - window.top, columns - window.left
        areas = np.broadcast_to(cell_areas(self.coarse_grid, window), window.shape)
        return self.source.read(window)[place].astype(np.float64), areas[place]

    def centres_in(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The cells whose centres lie in a fine window, and the ids of the pixels under them, sorted by pixel."""
        rows, columns = (index.ravel() for index in np.meshgrid(*self._near(window), indexing="ij"))
        down, across, _ = self.grid.locate(*self.coarse_grid.centres(rows, columns), self.coarse_grid.crs)
        inside = (
            (down >= window.top) & (down < window.bottom) & (across >= window.left) & (across < window.right)
        )
        cells, pixels = (
            (rows * self.coarse_grid.width + columns)[inside],
            (down * self.grid.width + across)[inside],
        )
        order = np.argsort(pixels, kind="stable")
        return cells[order], pixels[order]

    def over(self, rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cell that holds each fine pixel's centre, and its value; −1 and NaN where there is none."""
        down, across, inside = self.coarse_grid.locate(*self.grid.centres(rows, columns), self.grid.crs)
        cells, values = (
            np.where(inside, down * self.coarse_grid.width + across, -1),
            np.full(rows.shape, np.nan),
        )
        values[inside] = self.values(cells[inside])[0]
        return cells, values

    def read(self, window: Window) -> np.ndarray:
        return self.over(*np.mgrid[window.slices])[1]


def _pixels_of(runs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each pixel in some runs."""
    lengths = runs[:, 2] - runs[:, 1]
    columns = np.arange(lengths.sum()) + np.repeat(runs[:, 2] - np.cumsum(lengths), lengths)
    return np.repeat(runs[:, 0], lengths), columns


def _record_cells(panel: Panel, zones: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> None:
    parts = add_by_key(zones[weights > 0], cells[weights > 0], weights[weights > 0])
    panel.records.append(dict(zip(("cell_zone", "cell_id", "cell_weight"), parts, strict=True)))


class CellCentres:
    """The pixel under each valid coarse cell's centre, weighted by that cell's ground area.

    With `record`, the panel also keeps each zone's cells, from which the coarse map's own error is found.
    """

    def __init__(self, panel: Panel, layers: Mapping[str, Layer], areas: Areas, record: bool = False) -> None:
        coarse = cast(CoarseCells, layers[COARSE])
        self._panel, self._record, self._done = panel, record, 0
        cells, pixels = coarse.centres_in(panel.window)
        rows, columns = np.divmod(pixels, coarse.grid.width)
        run = np.searchsorted(panel.runs[:, 0] * coarse.grid.width + panel.runs[:, 1], pixels, "right") - 1
        zoned = (run >= 0) & (panel.runs[run, 0] == rows) & (columns < panel.runs[run, 2])
        cells, rows, columns = cells[zoned], rows[zoned], columns[zoned]
        values, weights = coarse.values(cells)
        kept = ~np.isnan(values)
        self._count("cells without a coarse value", rows[~kept], columns[~kept])
        if MASK in layers and kept.any():
            forest = (
                layers[MASK].read(panel.window)[rows - panel.window.top, columns - panel.window.left] == 1
            )
            self._count("cells off the mask", rows[kept & ~forest], columns[kept & ~forest])
            kept &= forest
        self._cells, self._values, self._weights = cells[kept], values[kept], weights[kept]
        self.runs, self._firsts = self._unit_runs(rows[kept], columns[kept])

    @staticmethod
    def _unit_runs(rows: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A run for each distinct pixel, and where its cells start: small cells may share a pixel."""
        firsts = np.flatnonzero((np.diff(rows, prepend=-1) != 0) | (np.diff(columns, prepend=-1) != 0))
        return np.stack([rows[firsts], columns[firsts], columns[firsts] + 1], axis=1), np.append(
            firsts, rows.size
        )

    def _count(self, name: str, rows: np.ndarray, columns: np.ndarray) -> None:
        runs, firsts = self._unit_runs(rows, columns)
        for strip in self._panel.strips(runs):
            self._panel.add(name, strip, np.diff(firsts).astype(np.float64))

    def _by_pixel(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self._starts[:-1] - self._starts[0])

    def weights(self, strip: Strip) -> np.ndarray:
        self._starts = self._firsts[self._done : self._done + strip.size + 1]
        self._own, self._done = slice(self._starts[0], self._starts[-1]), self._done + strip.size
        return self._by_pixel(self._weights[self._own])

    def add(self, strip: Strip, weight: np.ndarray, prediction: np.ndarray) -> None:
        panel, valid, counts = self._panel, (weight > 0).astype(np.float64), np.diff(self._starts)
        areas = self._weights[self._own]
        squares = valid * self._by_pixel(areas**2)
        panel.add("cells", strip, valid * counts)
        panel.add("cells without a fine value", strip, (1 - valid) * counts)
        panel.add("coarse", strip, valid * self._by_pixel(areas * self._values[self._own]))
        for power in range(3):
            panel.add(f"squared weight × value^{power}", strip, squares, prediction**power)
        if self._record:
            zones, pixels = panel.by_zone(strip)
            _, own = _pixels_of(np.stack([zones, self._starts[pixels], self._starts[pixels + 1]], axis=1))
            shares = self._weights[own] * np.repeat(valid[pixels], counts[pixels])
            _record_cells(panel, np.repeat(zones, counts[pixels]), self._cells[own], shares)


class WholeCells:
    """Every pixel whose centre lies in a valid coarse cell, weighted by its own ground area."""

    def __init__(self, panel: Panel, layers: Mapping[str, Layer], areas: Areas, record: bool = False) -> None:
        self._panel, self._areas, self._record, self._done = panel, areas, record, 0
        runs, window = panel.in_mask(layers.get(MASK)), panel.window
        rows, columns = _pixels_of(runs)
        cells, values = cast(CoarseCells, layers[COARSE]).over(rows, columns)
        kept = ~np.isnan(values)
        for strip in panel.strips(runs):
            panel.add("pixels without a coarse value", strip, (~kept).astype(np.float64))
        covered = np.zeros(window.shape, np.uint8)
        covered[rows - window.top, columns - window.left] = kept
        self.runs = masked_runs(runs, covered, window.top, window.left)
        self._cells, self._values = cells[kept], values[kept]

    def weights(self, strip: Strip) -> np.ndarray:
        self._own, self._done = slice(self._done, self._done + strip.size), self._done + strip.size
        return self._areas.of(strip)

    def add(self, strip: Strip, weight: np.ndarray, prediction: np.ndarray) -> None:
        self._panel.add("coarse", strip, weight, self._values[self._own])
        self._panel.add("pixels without a fine value", strip, (weight == 0).astype(np.float64))
        if self._record:
            zones, pixels = self._panel.by_zone(strip)
            _record_cells(self._panel, zones, self._cells[self._own][pixels], weight[pixels])

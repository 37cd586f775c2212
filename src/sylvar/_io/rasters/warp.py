"""Lazy resampling onto another grid. A pixel's value never depends on the window in which it is read."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from affine import Affine

from sylvar._grid import Grid, Window, same_crs
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.rasters.placement import upright_grid
from sylvar._kernels.resample import add_covered

_PIECE = 256  # Positions are worked out for fixed squares of the target grid.
_CHUNK = 2048  # The source is read in parts of fixed squares of its own grid.
_TOLERANCE = 1e-3  # Interpolated positions err by less than this share of a pixel of either grid.
_NUDGE = 1e-9  # As in `Grid.locate`, a point on an edge goes right and down.

Positions = tuple[np.ndarray, np.ndarray]


def blank(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Missing values: NaN, or 0 in a mask."""
    return np.full(shape, np.nan, dtype) if dtype.kind == "f" else np.zeros(shape, dtype)


def _spread(nodes: np.ndarray, step: int) -> np.ndarray:
    """Bilinear interpolation of a lattice to `step` times as many intervals."""
    share = np.arange(step) / step
    for _ in range(2):
        nodes = nodes.T
        between = nodes[:-1, None] + share[:, None] * np.diff(nodes, axis=0)[:, None]
        nodes = np.concatenate([between.reshape(-1, nodes.shape[1]), nodes[-1:]])
    return nodes


def _hull(rows: np.ndarray, columns: np.ndarray, margin: float = 0.0) -> Window:
    """The pixels that hold all these finite positions."""
    ends = rows.min() - margin, rows.max() + margin + 1, columns.min() - margin, columns.max() + margin + 1
    return Window(*map(math.floor, ends))


def _stretches(positions: np.ndarray, size: int) -> Iterator[tuple[slice, np.ndarray]]:
    """Runs of positions along an axis that fall in one chunk of the source, and the pixels under them."""
    pixels = np.floor(positions + _NUDGE).astype(np.int64)
    chunks = np.where((pixels >= 0) & (pixels < size), pixels // _CHUNK, -1)
    for start, stop in pairwise([*np.flatnonzero(np.diff(chunks, prepend=-2)).tolist(), pixels.size]):
        if chunks[start] >= 0:
            yield slice(start, stop), pixels[start:stop]


def _corners(lattice: np.ndarray) -> np.ndarray:
    return np.stack([lattice[:-1, :-1], lattice[:-1, 1:], lattice[1:, :-1], lattice[1:, 1:]])


def _fences(window: Window) -> tuple[slice, slice]:
    """The slices of a lattice of corners that surround a window's pixels."""
    return slice(window.top, window.bottom + 1), slice(window.left, window.right + 1)


class Warped(DerivedLayer):
    """The source pixel under each centre if `nearest`, or else the area-weighted mean of valid pixels."""

    def __init__(self, source: Layer, grid: Grid, *, nearest: bool) -> None:
        super().__init__(grid, source.name, source.dtype, (_PIECE, _PIECE), source.notes)
        self.source, self.nearest = source, nearest
        self._from = source.grid
        self._parallel = same_crs(grid.crs, source.grid.crs)  # Rows then map to rows, and columns to columns.
        self._period = source.grid.turn / source.grid.dx if source.grid.is_geographic else 0.0

    def _position(self, rows: np.ndarray, columns: np.ndarray) -> Positions:
        """Where fractional rows and columns of this grid lie in the source; NaN where nowhere."""
        x, y = np.broadcast_arrays(*self.grid.centres(rows - 0.5, columns - 0.5))
        rows, columns = self._from.position(x, y, self.grid.crs)
        placed = (abs(rows) < 1e15) & (abs(columns) < 1e15)
        return np.where(placed, rows, np.nan), np.where(placed, columns, np.nan)

    def source_window(self, window: Window) -> Window:
        top, bottom, left, right = window.pad(1, 1)
        rows, columns = self._position(np.linspace(top, bottom, 17)[:, None], np.linspace(left, right, 17))
        if np.isnan(rows).any():
            return self._from.window
        # Edges bulge between the nodes, and where they cross a seam this margin takes in both its sides.
        bends = (abs(np.diff(axis, 2, along)).max() for axis in (rows, columns) for along in (0, 1))
        hull = _hull(rows, columns, 2 + max(bends)).overlap(self._from.window)
        return hull if hull.size else Window(0, 1, 0, 1)

    def read(self, window: Window) -> np.ndarray:
        if self.nearest and self._parallel:
            return self._nearest_lines(window)
        values = blank(window.shape, self.dtype)
        for part in window.split(_PIECE, _PIECE):
            top, left = part.top // _PIECE * _PIECE, part.left // _PIECE * _PIECE
            resample = self._nearest if self.nearest else self._average
            values[part.within(window)] = resample(top, left, part.shift(-top, -left))
        return values

    def _nearest_lines(self, window: Window) -> np.ndarray:
        lines = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
        rows, columns = self._from.position(*self.grid.centres(*lines))
        values = blank(window.shape, self.dtype)
        for down, picked_rows in _stretches(rows, self._from.height):
            for across, picked_columns in _stretches(columns, self._from.width):
                hull = _hull(picked_rows, picked_columns)
                picked = self.source.read(hull)[picked_rows - hull.top]
                values[down, across] = picked.take(picked_columns - hull.left, axis=1)
        return values

    def _lattice(self, top: float, left: float) -> tuple[np.ndarray, np.ndarray, bool]:
        """Positions of a piece's (_PIECE + 1)² points, and whether they are smooth enough to interpolate."""
        for step in (32, 8, 2):
            nodes = np.arange(0, _PIECE + 1, step, dtype=np.float64)
            rows, columns = self._position(top + nodes[:, None], left + nodes)
            size = np.hypot(np.diff(rows), np.diff(columns)).min() / step
            # Every other node predicts the rest; all of them together do about four times better.
            error = np.max([abs(_spread(axis[::2, ::2], 2) - axis) for axis in (rows, columns)])
            if error < 2 * _TOLERANCE * min(size, 1):
                rows, columns = _spread(rows, step), _spread(columns, step)
                # Nodes most of a turn round the Earth apart look evenly spaced too.
                probe = self._position(np.array([top + 1, top]), np.array([left, left + 1]))[1]
                if abs(probe - columns[[1, 0], [0, 1]]).max() < 4 * _TOLERANCE:
                    return rows, columns, True
        nodes = np.arange(_PIECE + 1.0)
        return *self._position(top + nodes[:, None], left + nodes), False

    def _nearest(self, top: int, left: int, part: Window) -> np.ndarray:
        rows, columns, smooth = self._lattice(top + 0.5, left + 0.5)
        rows, columns = rows[part.slices], columns[part.slices]
        if smooth:  # A centre this near an edge is placed exactly, so that it takes the right side.
            margin = np.minimum(abs(rows - np.rint(rows)), abs(columns - np.rint(columns)))
            i, j = np.nonzero(margin < 2 * _TOLERANCE)
            rows[i, j], columns[i, j] = self._position(top + part.top + i + 0.5, left + part.left + j + 0.5)
        return self._pick(rows, columns)

    def _pick(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The source pixels at positions."""
        rows, columns = rows + _NUDGE, columns + _NUDGE
        inside = (rows >= 0) & (rows < self._from.height) & (columns >= 0) & (columns < self._from.width)
        values = blank(rows.shape, self.dtype)
        if inside.any():
            values[inside] = read_pixels(self.source, rows[inside].astype(int), columns[inside].astype(int))
        return values

    def _average(self, top: int, left: int, part: Window) -> np.ndarray:
        rows, columns, smooth = self._lattice(top, left)
        values = blank((_PIECE, _PIECE), self.dtype)
        torn = np.zeros(values.shape, bool)
        if not smooth:
            middles = np.arange(_PIECE) + 0.5
            centres = self._position(top + middles[:, None], left + middles)
            torn = self._torn(rows, columns, centres)
            values[part.slices] = self._pick(*(np.where(torn, axis, np.nan)[part.slices] for axis in centres))
        for cells, lattice in self._compact(Window(0, _PIECE, 0, _PIECE), part, rows, columns, torn):
            means = self._means(*lattice, np.ascontiguousarray(torn[cells.slices]))
            np.copyto(values[cells.slices], means, where=~torn[cells.slices], casting="same_kind")
        return values[part.slices]

    def _unwrap(self, columns: np.ndarray, around: Any) -> np.ndarray:
        if not self._period:
            return columns
        return columns - np.rint((columns - around) / self._period) * self._period

    def _torn(self, rows: np.ndarray, columns: np.ndarray, centres: Positions) -> np.ndarray:
        """Cells on a pole, a projection's cut or the Earth's rim, whose corners do not enclose them."""
        down, across = _corners(rows) - centres[0], self._unwrap(_corners(columns), centres[1]) - centres[1]
        extent = np.hypot(np.ptp(down, axis=0), np.ptp(across, axis=0))
        whole = np.hypot(down.mean(axis=0), across.mean(axis=0)) < 0.2 * extent
        return ~(whole & (np.ptp(across, axis=0) < (self._period / 2 or np.inf)))

    def _compact(
        self, cells: Window, wanted: Window, rows: np.ndarray, columns: np.ndarray, torn: np.ndarray
    ) -> Iterator[tuple[Window, Positions]]:
        """The wanted cells, in groups that each lie in one small stretch of the source, with their corners."""
        part = cells.overlap(wanted)
        if not part.size or torn[part.slices].all():
            return
        down, across = rows[_fences(cells)], columns[_fences(cells)]
        across = self._unwrap(across, across[0, 0])
        spans = np.ptp(down), np.ptp(across)
        small = max(spans) <= _CHUNK and spans[1] < (self._period / 2 or np.inf)
        if small or cells.size == 1:
            inner = _fences(part.shift(-cells.top, -cells.left))
            yield part, (np.ascontiguousarray(down[inner]), np.ascontiguousarray(across[inner]))
            return
        for quarter in cells.split(cells.shape[0] // 2, cells.shape[1] // 2):
            yield from self._compact(quarter, wanted, rows, columns, torn)

    def _means(self, rows: np.ndarray, columns: np.ndarray, skip: np.ndarray) -> np.ndarray:
        sums = np.zeros((2, *skip.shape))
        for turn in (-self._period, 0.0, self._period) if self._period else (0.0,):
            across = columns + turn
            for chunk in _hull(rows, across).overlap(self._from.window).split(_CHUNK, _CHUNK):
                values = np.ascontiguousarray(self.source.read(chunk))
                add_covered(values, chunk.top, chunk.left, rows, across, skip, sums)
        diagonals = [
            (axis[1:, 1:] - axis[:-1, :-1], axis[1:, :-1] - axis[:-1, 1:]) for axis in (rows, columns)
        ]
        area = abs(diagonals[0][0] * diagonals[1][1] - diagonals[0][1] * diagonals[1][0]) / 2
        # A sliver no wider than the error of the positions gives a cell no value.
        enough = sums[1] > _TOLERANCE * np.minimum(area, np.sqrt(area))
        return np.divide(sums[0], sums[1], out=np.full(skip.shape, np.nan), where=enough)


def read_pixels(layer: Layer, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The values of scattered pixels, read in windows of bounded size."""
    hull = _hull(rows, columns)
    if hull.size <= _CHUNK**2:
        return layer.read(hull)[rows - hull.top, columns - hull.left]
    first = rows < hull.top + hull.shape[0] // 2
    if hull.shape[1] > hull.shape[0]:
        first = columns < hull.left + hull.shape[1] // 2
    values = np.empty(rows.size, layer.dtype)
    for half in (first, ~first):
        values[half] = read_pixels(layer, rows[half], columns[half])
    return values


class Unrotated(Warped):
    """A rotated or sheared raster on a north-up grid with pixels of the same area."""

    def __init__(self, source: Layer, transform: Affine, crs: Any) -> None:
        a, b, c, d, e, f = transform[:6]
        height, width = source.grid.shape
        x, y = np.array([[a, b], [d, e]]) @ [[0, width, 0, width], [0, 0, height, height]] + [[c], [f]]
        dx, dy = math.hypot(a, b), abs(transform.determinant) / (math.hypot(a, b) or 1)
        shape = (math.ceil(np.ptp(y) / dy - 1e-6), math.ceil(np.ptp(x) / dx - 1e-6)) if dy else (1, 1)
        grid = upright_grid(shape, Affine(dx, 0, x.min(), 0, -dy, y.max()), crs, source.name)
        super().__init__(source, grid, nearest=True)
        self._inverse, self._parallel = (~transform)[:6], False
        self.notes += (f"{self.name} lies on a rotated grid, and was resampled north-up by nearest pixel.",)

    def _position(self, rows: np.ndarray, columns: np.ndarray) -> Positions:
        x, y = self.grid.centres(rows - 0.5, columns - 0.5)
        a, b, c, d, e, f = self._inverse
        return d * x + e * y + f, a * x + b * y + c

"""One layer on another's grid."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.rasters.warp import Warped, blank


class Shifted(DerivedLayer):
    """The same pixels within another extent. Pixel (0, 0) is the source's pixel at `offset`."""

    def __init__(self, source: Layer, grid: Grid, offset: tuple[int, int]) -> None:
        super().__init__(grid, source.name, source.dtype, source.tile, source.notes)
        if source.tile[1] >= source.grid.width:  # Strips stay strips.
            self.tile = (source.tile[0], max(source.tile[1], grid.width))
        self.source, self._extent = source, source.grid.window
        period = _period(source.grid)
        self._offsets = [(offset[0], offset[1] + turn) for turn in ((period, -period, 0) if period else (0,))]

    def parts(self, window: Window) -> Iterator[tuple[Window, Window]]:
        """Each part of a window that the source holds, and where it lies there."""
        for rows, columns in self._offsets:
            if (held := window.shift(rows, columns).overlap(self._extent)).size:
                yield held.shift(-rows, -columns), held

    def source_window(self, window: Window) -> Window:
        held = [held for _, held in self.parts(window)] or [Window(0, 1, 0, 1)]
        return held[0]._replace(left=min(each.left for each in held), right=max(each.right for each in held))

    def read(self, window: Window) -> np.ndarray:
        parts = list(self.parts(window))
        if parts and parts[-1][0] == window:
            return self.source.read(parts[-1][1])
        values = blank(window.shape, self.dtype)
        for part, held in parts:
            values[part.within(window)] = self.source.read(held)
        return values


def _period(grid: Grid) -> int:
    """Columns once round the Earth; 0 unless that is a whole number."""
    columns = grid.turn / grid.dx if grid.is_geographic else 0.0
    return round(columns) if abs(columns - round(columns)) < 1e-2 else 0


def shared_pixels(grid: Grid, other: Grid) -> tuple[int, int] | None:
    """`grid.offset_in(other)`, taking longitudes a whole turn apart as the same."""
    if not (grid.is_geographic and other.is_geographic):
        return grid.offset_in(other)
    apart = (other.west + other.width * other.dx / 2) - (grid.west + grid.width * grid.dx / 2)
    moved = replace(grid, west=grid.west + round(apart / grid.turn) * grid.turn)
    if (offset := moved.offset_in(other)) is None or _period(other):
        return offset
    return offset if (grid.width + other.width) * grid.dx < grid.turn or moved == grid else None


def _reach(grid: Grid, other: Grid) -> tuple[bool, bool]:
    """Whether a lattice over `grid` has a point in `other`, and whether at least its bounding box does."""
    rows, columns = (np.linspace(-0.499, size - 0.501, 65) for size in grid.shape)
    x, y = np.meshgrid(*grid.centres(rows, columns))
    rows, columns = other.position(x, y, grid.crs)
    placed = np.isfinite(rows) & np.isfinite(columns)
    rows, columns = rows[placed], columns[placed]
    sides = np.array([rows > 0, rows < other.height, columns > 0, columns < other.width])
    return bool(sides.all(axis=0).any()), bool(sides.any(axis=1).all())


def _overlap(first: Grid, second: Grid) -> bool:
    points, boxes = zip(_reach(first, second), _reach(second, first), strict=True)
    return any(points) or all(boxes)


def align(layer: Layer, grid: Grid, *, codes: bool = False) -> Layer:
    """A layer on `grid`, lazily. Where it has no data, values are NaN and masks are 0.

    Grids that share their pixels need no resampling. Otherwise masks and `codes` take the pixel under each
    centre, values take the area-weighted mean of the valid pixels under each cell, and a note says so.
    """
    if layer.grid == grid:
        return layer
    try:
        offset = shared_pixels(grid, layer.grid)
    except InputError as error:
        raise InputError(f"{layer.name} cannot be laid over the other rasters. {error}") from error
    if offset is not None:
        shifted = Shifted(layer, grid, offset)
        if any(shifted.parts(grid.window)):
            return shifted
    elif _overlap(layer.grid, grid):
        warped = Warped(layer, grid, nearest=codes or layer.dtype.kind != "f")
        method = "nearest pixel" if warped.nearest else "average"
        warped.notes += (f"{layer.name} was resampled ({method}) from {layer.grid} to {grid}.",)
        return warped
    raise InputError(
        f"{layer.name} does not overlap the grid that it is needed on. It has {layer.grid}, and that grid "
        f"has {grid}. Check that it is the right file, and that each `crs` is right."
    )


def usual_longitudes(layer: Layer) -> Layer:
    """A layer whose longitudes run 0…360 as one that runs −180…180, with no meridian twice."""
    grid = layer.grid
    if not grid.is_geographic:
        return layer
    half, period = grid.turn / 2, _period(grid)
    if period and grid.width >= period:
        column = -round((grid.west + half) / grid.dx) if abs(grid.west + half) > grid.dx else 0
        usual = grid.crop(Window(0, grid.height, column, column + period))
    else:
        turns = np.floor((grid.west + half + grid.dx) / grid.turn)
        column, usual = 0, replace(grid, west=float(grid.west - turns * grid.turn))
    return layer if usual == grid else Shifted(layer, usual, (0, column))

"""A layer's values at a lattice of points, for a bounded amount of reading however large the layer is."""

import math
from collections.abc import Iterable, Iterator
from copy import copy
from dataclasses import replace

import numpy as np

from sylvar._grid import Grid, Window
from sylvar._io.rasters.align import Shifted
from sylvar._io.rasters.band import StoredBand
from sylvar._io.rasters.coding import Decoded
from sylvar._io.rasters.layer import ArrayLayer, Layer
from sylvar._io.rasters.mask import MaskLayer
from sylvar._io.rasters.warp import Unrotated, Warped, blank

# Bytes that one picture may decode: a second or two of work.
READING_BUDGET = 2**30
_FEWEST_POINTS = 12
_SMALLEST_READ = 256


def lattice_over(grid: Grid, window: Window, side: int, *, finer: bool = False) -> Grid:
    """A grid over the window with at most `side` cells each way, none smaller than a pixel unless `finer`."""
    step = max(max(window.shape) / side, 0 if finer else 1)
    height, width = (math.ceil(size / step - 1e-9) for size in window.shape)
    dy, dx = grid.dy * window.shape[0] / height, grid.dx * window.shape[1] / width
    return replace(grid.crop(window), height=height, width=width, dx=dx, dy=dy)


def unaligned(layer: Layer) -> Layer:
    """The layer on its own grid. Points are placed there directly, which saves resampling all around them."""
    while isinstance(layer, Shifted | Warped) and not isinstance(layer, Unrotated):
        layer = layer.source
    return layer


def _piece(layer: Layer) -> tuple[int, int]:
    """The shape that has to be decoded to get at one pixel."""
    rows, columns = layer.tile
    for array in layer.collections():
        rows, columns = max(rows, int(array.chunksize[-2])), max(columns, int(array.chunksize[-1]))
    if columns < layer.grid.width:
        rows, columns = (side * -(-_SMALLEST_READ // side) for side in (rows, columns))
    return min(rows, layer.grid.height), min(columns, layer.grid.width)


def _placed(layer: Layer, lattice: Grid) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each point's row, column and piece in the layer; the piece is −1 outside it."""
    x, y = np.meshgrid(*lattice.centres(np.arange(lattice.height), np.arange(lattice.width)))
    rows, columns, inside = layer.grid.locate(x.ravel(), y.ravel(), lattice.crs)
    down, across = _piece(layer)
    return rows, columns, np.where(inside, rows // down * layer.grid.width + columns // across, -1)


def _bytes_a_pixel(layer: Layer) -> int:
    return layer.depth * layer.dtype.itemsize


def reading_cost(layer: Layer, lattice: Grid) -> int:
    """Bytes that `read_lattice` would decode; for a small layer, simply all of them."""
    if (whole := layer.grid.window.size * _bytes_a_pixel(layer)) < READING_BUDGET / 16:
        return whole
    pieces = _placed(layer, lattice)[2]
    return np.unique(pieces[pieces >= 0]).size * math.prod(_piece(layer)) * _bytes_a_pixel(layer)


def affordable_lattice(layers: Iterable[Layer], grid: Grid, window: Window, side: int) -> Grid:
    """The finest lattice up to `side` at which all the layers can be read within the budget."""
    layers = list(layers)
    while True:
        lattice = lattice_over(grid, window, side)
        cost = sum(reading_cost(layer, lattice) for layer in layers)
        if cost <= READING_BUDGET or side <= _FEWEST_POINTS:
            return lattice
        side = int(side * min(max(math.sqrt(READING_BUDGET / cost), 0.5), 0.85))


def _groups(pieces: np.ndarray) -> Iterator[np.ndarray]:
    order = np.argsort(pieces, kind="stable")
    order = order[pieces[order] >= 0]
    if order.size:
        yield from np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1)


def read_lattice(layer: Layer, lattice: Grid) -> np.ndarray:
    """The pixel under each cell's centre, reading a piece at a time. Missing where there is none."""
    rows, columns, pieces = _placed(layer, lattice)
    values = blank((layer.depth, pieces.size), layer.dtype)
    for points in _groups(pieces):
        down, across = rows[points], columns[points]
        hull = Window(int(down.min()), int(down.max()) + 1, int(across.min()), int(across.max()) + 1)
        values[:, points] = layer.read(hull)[..., down - hull.top, across - hull.left]
    return values.reshape(*([layer.depth] if layer.depth > 1 else []), *lattice.shape)


def overview_of(layer: Layer, lattice: Grid) -> Layer | None:
    """The part of a layer under the lattice, from its file's overviews; None if none is coarse enough."""
    if isinstance(layer, Decoded | MaskLayer):
        if (source := overview_of(layer.source, lattice)) is None:
            return None
        twin = copy(layer)
        twin.source, twin.grid, twin.tile = source, source.grid, source.tile
        return twin
    if not isinstance(layer, StoredBand) or layer.blanks_pixels or layer.tiles or layer.steps != (1, 1):
        return None
    rows, columns, pieces = _placed(layer, lattice)
    if not (inside := pieces >= 0).any():
        return None
    rows, columns = rows[inside], columns[inside]
    window = Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)
    grid = lattice_over(layer.grid, window, max(lattice.shape))
    with layer.file.borrow() as dataset:
        factor = max(dataset.overviews(layer.index), default=1)
        if factor == 1 or window.size / factor**2 * _bytes_a_pixel(layer) > READING_BUDGET / 16:
            return None
        values = dataset.read(layer.index, window=(window[:2], window[2:]), out_shape=grid.shape)
    return ArrayLayer(values, grid, layer.name, layer.dtype)

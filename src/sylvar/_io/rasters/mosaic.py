"""Many tiles as one layer."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
import shapely

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, Window, transformer
from sylvar._io.rasters.coding import Decoded
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.rasters.vrt import touching
from sylvar._io.rasters.warp import Warped, blank


class Mosaic(Layer):
    """Tiles at their `windows` of one grid. Where they overlap, the first that has a value gives it."""

    def __init__(self, tiles: Sequence[Layer], windows: np.ndarray, grid: Grid, name: str) -> None:
        dtype = np.result_type(*{tile.dtype for tile in tiles})
        striped = tiles[0].tile[1] >= tiles[0].grid.width
        super().__init__(grid, name, dtype, (512, 512) if striped else tiles[0].tile)
        self.tiles, self.windows = list(tiles), windows
        self.overlapping = False

    def bind(self, window: Window) -> Layer:
        twin = copy(self)
        touched = np.flatnonzero(touching(self.windows, window))
        twin.tiles, twin.windows, twin.notes = [self.tiles[i] for i in touched], self.windows[touched], ()
        return twin

    def map(self, change: Callable[[Layer], Layer]) -> "Mosaic":
        """The mosaic of the changed tiles."""
        twin = copy(self)
        twin.tiles = [change(tile) for tile in self.tiles]
        twin.dtype = twin.tiles[0].dtype
        return twin

    def read(self, window: Window) -> np.ndarray:
        values = None
        for index in np.flatnonzero(touching(self.windows, window)):
            place = Window(*self.windows[index].tolist())
            part = window.overlap(place)
            piece = self.tiles[index].read(part.shift(-place.top, -place.left))
            if part == window and not self.overlapping:
                return piece.astype(self.dtype, copy=False)
            values = blank(window.shape, self.dtype) if values is None else values
            target = values[part.within(window)]
            np.copyto(target, piece, where=np.isnan(target) if self.overlapping else True)
        return blank(window.shape, self.dtype) if values is None else values


def _holds_integers(layer: Layer) -> bool:
    while isinstance(layer, DerivedLayer) and not isinstance(layer, Decoded):
        layer = layer.source
    return isinstance(layer, Decoded) and layer.coding.stored.kind != "f" and not layer.coding.is_scaled


def _cover(grid: Grid, lattice: Grid, name: str) -> Window:
    """The pixels of `lattice`, extended as far as need be, that `grid` touches."""
    west, south, east, north = transformer(grid.crs, lattice.crs).transform_bounds(
        *grid.bounds, densify_pts=64
    )
    if not math.isfinite(west + south + east + north):
        raise InputError(f"{name} lies too far from the other tiles to share their CRS. Check its CRS.")
    east += lattice.turn if east < west else 0
    top, bottom = (lattice.north - north) / lattice.dy, (lattice.north - south) / lattice.dy
    left, right = (west - lattice.west) / lattice.dx, (east - lattice.west) / lattice.dx
    return Window(
        math.floor(top + 1e-3), math.ceil(bottom - 1e-3), math.floor(left + 1e-3), math.ceil(right - 1e-3)
    )


def _overlapping(tiles: Sequence[Layer], windows: np.ndarray, name: str) -> bool:
    """Whether tiles overlap. Two of one extent are years or variables rather than tiles, and are refused."""
    top, bottom, left, right = windows.T
    boxes = shapely.box(left + 0.25, top + 0.25, right - 0.25, bottom - 0.25)
    first, second = shapely.STRtree(boxes).query(boxes)
    first, second = first[first < second], second[first < second]
    if (twins := np.flatnonzero((windows[first] == windows[second]).all(axis=1))).size:
        one, other = tiles[first[twins[0]]].name, tiles[second[twins[0]]].name
        raise InputError(
            f"{name} is not one set of tiles: {one} and {other} cover the same ground. "
            'Name one file, or a pattern that matches the tiles of one map, such as "tiles/*_agb.tif".'
        )
    inner, outer = shapely.STRtree(boxes).query(boxes, "within")
    if (nested := np.flatnonzero(inner != outer)).size:
        one, other = tiles[inner[nested[0]]].name, tiles[outer[nested[0]]].name
        warn(f"{one} lies wholly within {other}. Check that both are tiles of the map {name}.")
    return bool(first.size)


def join(tiles: Sequence[Layer], name: str) -> Layer:
    """Tiles on the grid that most of them share. Any others are resampled to it, with a note."""
    if len(tiles) == 1:
        return tiles[0]
    kinds = [(tile.grid.crs, f"{tile.grid.dx:.6g}", f"{tile.grid.dy:.6g}") for tile in tiles]
    lattice = tiles[kinds.index(Counter(kinds).most_common(1)[0][0])].grid
    placed, places, resampled = [], [], []
    for tile in tiles:
        if (offset := tile.grid.offset_in(lattice)) is not None:
            places.append(tile.grid.window.shift(*offset))
            placed.append(tile)
        else:
            places.append(_cover(tile.grid, lattice, tile.name))
            placed.append(Warped(tile, lattice.crop(places[-1]), nearest=_holds_integers(tile)))
            resampled.append(tile.name)
    windows = np.array(places, np.int64)
    top, left = windows[:, ::2].min(axis=0).tolist()
    bottom, right = windows[:, 1::2].max(axis=0).tolist()
    windows -= [top, top, left, left]
    mosaic = Mosaic(placed, windows, lattice.crop(Window(top, bottom, left, right)), name)
    mosaic.overlapping = _overlapping(tiles, windows, name)
    notes = [note for tile in tiles for note in tile.notes]
    if len(notes) > 3:
        notes[3:] = [f"{name} has {len(notes) - 3:,} more such notes on its tiles."]
    if resampled:
        notes.append(
            f"{len(resampled):,} of the {len(tiles):,} tiles of {name}, such as {resampled[0]}, lie on other "
            f"grids, and were resampled (nearest pixel for integers, otherwise average) to {mosaic.grid}."
        )
    if mosaic.overlapping:
        notes.append(f"Tiles of {name} overlap. There, the first in order that has a value gives it.")
    mosaic.notes = tuple(notes)
    return mosaic

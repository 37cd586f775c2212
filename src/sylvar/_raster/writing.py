"""The block passes that fill a GeoTIFF or a Zarr store, on threads or on a cluster."""

import math
import os
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sylvar._errors import OutputError
from sylvar._grid import Window
from sylvar._io.output.atomic import SIDE_SUFFIXES, refuse_overwriting
from sylvar._io.output.cog import Cog
from sylvar._io.output.workspace import require_shared, workspace
from sylvar._io.output.zarr_out import create_store, describe_store, write_region
from sylvar._io.rasters.contents import Contents, Metadata
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lineage import files_behind
from sylvar._io.rasters.zarr_store import holds_store
from sylvar._raster.blocks import Block, Summary, reduce_blocks

# Gives a window's array for each variable, and any sums that are wanted over the whole raster.
Pixels = Callable[[Window, Mapping[str, Layer]], tuple[Sequence[np.ndarray], Summary]]
Describe = Callable[[Summary], Metadata]

_BLOCK_VALUES = 1 << 23
# Rows of (level, tile row, tile column, block top, block left, offset in the block's file, size).
_TILES = "(tiles)"


def output_path(path: Any, inputs: Iterable[object]) -> Path:
    """The absolute path, once it is known to be one that may be written."""
    if not isinstance(path, str | os.PathLike) or "://" in str(path) or str(path).startswith("/vsi"):
        raise OutputError(
            f"Cannot write to {path!r:.200}. Give a path on disk, and upload the result afterwards."
        )
    target = Path(path).expanduser().absolute()
    if target.suffix.lower() not in (".tif", ".tiff", ".zarr"):
        raise OutputError(
            f"Cannot write {path}: end the name with .tif for a GeoTIFF, or .zarr for a Zarr store."
        )
    refuse_overwriting(files_behind(inputs), [target])
    if os.path.isdir(target) and not (_is_zarr(target) and (holds_store(target) or not os.listdir(target))):
        raise OutputError(
            f"Cannot write {path}: a folder has that name. Choose another, or remove the folder."
        )
    return target


def _is_zarr(target: Path) -> bool:
    return target.suffix.lower() == ".zarr"


def cut_blocks(contents: Contents, layers: Mapping[str, Layer]) -> tuple[int, int]:
    """A block of whole output tiles and, where that is not too large, of whole input tiles or chunks."""
    tile, stored = contents.tile, next(iter(layers.values())).tile if layers else (1, 1)
    depth = max(contents.count, sum(layer.depth for layer in layers.values()))
    side = min(max(2 ** int(math.log2(_BLOCK_VALUES / depth) / 2), tile), 2048)
    if stored[1] >= contents.grid.width > side > stored[0]:  # Every block would decode whole strips.
        return tile, side * side // tile
    units = (unit if (unit := math.lcm(tile, size)) <= 2 * side else tile for size in stored)
    rows, columns = (max(side // unit, 1) * unit for unit in units)
    return rows, columns


def add_up(summaries: Sequence[Summary]) -> Summary:
    """The merge that adds sums, and joins the lists of tiles."""
    return {
        name: np.concatenate(parts) if name == _TILES else np.sum(parts, axis=0)
        for name in summaries[0]
        for parts in [[summary[name] for summary in summaries]]
    }


def write_blocks(
    target: Path, contents: Contents, pixels: Pixels, layers: Mapping[str, Layer], describe: Describe
) -> None:
    """Compute each block once and store it. `describe` turns the blocks' sums into the file's metadata."""
    with workspace(target) as (temporary, parts):
        (_write_zarr if _is_zarr(target) else _write_cog)(
            temporary, parts, contents, pixels, layers, describe
        )
        # GDAL would lay an earlier file's georeference, overviews and mask over the new one.
        stale = [f"{target.name}{suffix}" for suffix in SIDE_SUFFIXES]
        stale = [name for name in stale if not temporary.with_name(name).exists()]
    for name in stale:
        with suppress(OSError):
            target.with_name(name).unlink()


def _run(step: Any, area: Window, shape: tuple[int, int], layers: Mapping[str, Layer], label: str) -> Summary:
    blocks = [Block(window) for window in area.split(*shape)]
    return reduce_blocks(step, blocks, layers, label=label, merge=add_up, resumable=False)[0]


def _write_zarr(
    path: Path,
    parts: Path,
    contents: Contents,
    pixels: Pixels,
    layers: Mapping[str, Layer],
    describe: Describe,
) -> None:
    create_store(path, contents)
    step = _FillRegion(path, parts, contents, pixels)
    sums = _run(step, contents.grid.window, cut_blocks(contents, layers), layers, f"writing {path.name}")
    describe_store(path, describe(sums))


@dataclass(frozen=True)
class _FillRegion:
    path: Path
    parts: Path
    contents: Contents
    pixels: Pixels

    def __call__(self, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
        arrays, sums = self.pixels(window, layers)
        require_shared(self.parts)
        write_region(self.path, self.contents, window, arrays)
        return sums


def _write_cog(
    path: Path,
    parts: Path,
    contents: Contents,
    pixels: Pixels,
    layers: Mapping[str, Layer],
    describe: Describe,
) -> None:
    """A block also makes the overviews whose tiles it fills. The rest come from its reduced copy, likewise."""
    cog, level, summaries = Cog.of(contents), 0, []
    while level < len(cog.shapes):
        area, shape = Window(0, cog.shapes[level][0], 0, cog.shapes[level][1]), cut_blocks(contents, layers)
        tiles = math.gcd(*shape) // contents.tile
        halvings = (tiles & -tiles).bit_length()  # One more than the times that 2 divides it.
        if area.bottom <= shape[0] and area.right <= shape[1]:
            halvings = len(cog.shapes)
        levels = range(level, min(level + halvings, len(cog.shapes)))
        label = f"overviews of {path.name}" if level else f"writing {path.name}"
        summaries.append(_run(_EncodeBlock(cog, parts, pixels, levels), area, shape, layers, label))
        level, layers = levels.stop, {}
        pixels = _Reduced(cog, parts, level, (shape[0] >> halvings, shape[1] >> halvings))
    index = np.concatenate([summary.pop(_TILES) for summary in summaries])
    index = index[np.lexsort((index[:, 2], index[:, 1], -index[:, 0]))]
    step = _Assemble(cog, path, parts, index, describe(summaries[0]))
    _run(step, contents.grid.window, contents.grid.shape, {}, f"assembling {path.name}")


@contextmanager
def _part(path: Path) -> Iterator[Any]:
    """A part appears whole, since a cluster may run a task twice, or lose it half way."""
    draft = path.with_name(uuid.uuid4().hex)
    with draft.open("wb") as file:
        yield file
    draft.replace(path)


@dataclass(frozen=True)
class _EncodeBlock:
    cog: Cog
    parts: Path
    pixels: Pixels
    levels: range

    def __call__(self, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
        arrays, sums = self.pixels(window, layers)
        require_shared(self.parts)
        bands, side, index = self._bands(arrays, window), self.cog.contents.tile, []
        top, left = window.top, window.left
        for level in self.levels:
            held = Window(top, top + bands[0].shape[0], left, left + bands[0].shape[1])
            with _part(self.parts / f"{level}-{top}-{left}") as file:
                for tile in held.split(side, side):
                    encoded = self.cog.encode(np.stack([band[tile.within(held)] for band in bands]))
                    index.append(
                        (level, tile.top // side, tile.left // side, top, left, file.tell(), len(encoded))
                    )
                    file.write(encoded)
            if level + 1 < len(self.cog.shapes):
                bands, top, left = [_halve(band) for band in bands], top // 2, left // 2
        if self.levels.stop < len(self.cog.shapes):
            with _part(self.parts / f"{self.levels.stop}-{top}-{left}.raw") as file:
                file.writelines(band.tobytes() for band in bands)
        return sums | {_TILES: np.array(index, np.int64)}

    def _bands(self, arrays: Sequence[np.ndarray], window: Window) -> list[np.ndarray]:
        """The arrays in the file's one type. Among floats, an integer variable's nodata becomes NaN."""
        bands: list[np.ndarray] = []
        for variable, array in zip(self.cog.contents.variables, arrays, strict=True):
            if self.cog.dtype.kind == "f" and variable.nodata is not None:
                array = np.where(array == variable.nodata, np.nan, array)
            bands.extend(array.astype(self.cog.dtype, copy=False).reshape(-1, *window.shape))
        return bands


def _halve(band: np.ndarray) -> np.ndarray:
    """Of each 2 × 2 pixels, the mean of the valid values or, for integer codes, the first."""
    if band.dtype.kind != "f":
        return band[::2, ::2]
    if band.shape[0] % 2 or band.shape[1] % 2:
        band = np.pad(band, [(0, size % 2) for size in band.shape], mode="edge")

    def summed(values: np.ndarray) -> np.ndarray:
        rows = values[::2] + values[1::2]
        return rows[:, ::2] + rows[:, 1::2]

    halved = np.empty((band.shape[0] // 2, band.shape[1] // 2), band.dtype)
    for top in range(0, len(halved), 32):  # Strips stay in the cache.
        strip = band[2 * top : 2 * top + 64]
        valid = strip == strip
        with np.errstate(invalid="ignore", over="ignore"):
            # fmax and fmin pass over NaN, and are several times faster than `where`.
            total = summed(strip if valid.all() else np.fmax(strip, 0) + np.fmin(strip, 0))
            np.divide(total, summed(valid.view(np.uint8)), out=halved[top : top + 32])
    return halved


@dataclass(frozen=True)
class _Reduced:
    """The pixels of a level, from the pieces of `shape` that the pass before it left."""

    cog: Cog
    parts: Path
    level: int
    shape: tuple[int, int]

    def __call__(self, window: Window, _: Mapping[str, Layer]) -> tuple[Sequence[np.ndarray], Summary]:
        (rows, columns), (height, width) = self.shape, self.cog.shapes[self.level]
        values = np.empty((self.cog.contents.count, *window.shape), self.cog.dtype)
        for part in window.split(rows, columns):
            top, left = part.top // rows * rows, part.left // columns * columns
            held = Window(top, min(top + rows, height), left, min(left + columns, width))
            piece = np.fromfile(self.parts / f"{self.level}-{top}-{left}.raw", self.cog.dtype)
            values[(..., *part.within(window))] = piece.reshape(-1, *held.shape)[(..., *part.within(held))]
        ends = np.cumsum([len(variable.bands) for variable in self.cog.contents.variables])
        return np.split(values, ends[:-1]), {}


@dataclass(frozen=True)
class _Assemble:
    """The one serial task. It only copies bytes, and does so on a worker."""

    cog: Cog
    path: Path
    parts: Path
    index: np.ndarray
    metadata: Metadata

    def __call__(self, *_: Any) -> Summary:
        require_shared(self.parts)
        self.cog.write(self.path, self.index[:, -1], self._tiles(), self.metadata)
        return {}

    def _tiles(self) -> Iterator[bytes]:
        for level, _, _, top, left, offset, size in self.index:
            with (self.parts / f"{level}-{top}-{left}").open("rb") as file:
                file.seek(offset)
                yield file.read(size)

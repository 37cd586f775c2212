"""A Cloud-Optimized GeoTIFF put together from tiles that were compressed elsewhere.

GDAL's own COG driver only copies a finished raster: in one process, decoding and encoding every pixel again.
Here GDAL still encodes each tile and words the tags, and this module lays the bytes out in the order that
GDAL's description of the format gives: directories, tile tables, then tiles from the coarsest overview down.
"""

import json
import math
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape

import numpy as np
import rasterio
from rasterio.io import MemoryFile

from sylvar._errors import InputError
from sylvar._grid import Grid
from sylvar._io.rasters.contents import Contents, Metadata

CLASSIC_BYTES = 2**32 - 1

_RULES = (
    b"LAYOUT=IFDS_BEFORE_DATA\nBLOCK_ORDER=ROW_MAJOR\nBLOCK_LEADER=SIZE_AS_UINT4\n"
    b"BLOCK_TRAILER=LAST_4_BYTES_REPEATED\nKNOWN_INCOMPATIBLE_EDITION=NO\n "
)
_PREAMBLE = b"GDAL_STRUCTURAL_METADATA_SIZE=%06d bytes\n" % len(_RULES) + _RULES
_FRAME = 8  # A tile's leader and trailer.

_SUBFILE, _WIDTH, _HEIGHT, _OFFSETS, _SIZES, _NODATA = 254, 256, 257, 324, 325, 42113
_FIRST_PRIVATE = 32768  # From here on, tags hold the georeference and metadata, which overviews lack.
_LONG, _LONG8 = 4, 16
_TYPE_BYTES = {1: 1, 2: 1, 3: 2, 4: 4, 5: 8, 7: 1, 12: 8, 16: 8}

# Tag → its type and the bytes of its values.
_Tags = dict[int, tuple[int, bytes]]


@dataclass(frozen=True)
class Cog:
    """The layout of one file. Level 0 is the raster, and each further level halves it."""

    contents: Contents
    dtype: np.dtype
    nodata: float | None

    @classmethod
    def of(cls, contents: Contents) -> "Cog":
        """The layout whose one type holds all the variables."""
        dtype = np.result_type(*(variable.dtype for variable in contents.variables))
        declared = {variable.name: variable.nodata for variable in contents.variables}
        if dtype.kind != "f" and len(set(declared.values())) > 1:
            raise InputError(
                f"A GeoTIFF has one nodata value, but the variables have {declared}. "
                "Write them to separate files, or to a Zarr store."
            )
        return cls(contents, dtype, math.nan if dtype.kind == "f" else contents.variables[0].nodata)

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        shapes = [self.contents.grid.shape]
        while max(shapes[-1]) > self.contents.tile:
            shapes.append(((shapes[-1][0] + 1) // 2, (shapes[-1][1] + 1) // 2))
        return shapes

    def _profile(self, side: int) -> dict[str, Any]:
        return {
            "driver": "GTiff",
            "width": side,
            "height": side,
            "count": self.contents.count,
            "dtype": self.dtype,
            "transform": rasterio.Affine.translation(1, 1),
            "tiled": True,
            "blockxsize": self.contents.tile,
            "blockysize": self.contents.tile,
            "interleave": "pixel",
            "photometric": "minisblack",
            "compress": "deflate",
            "zlevel": 1,
            "predictor": 3 if self.dtype.kind == "f" else 2,
            "endianness": "little",
            "bigtiff": "no",
        }

    def encode(self, values: np.ndarray) -> bytes:
        """One tile's bytes, from its (band, row, column) values. An edge tile is padded."""
        if self._is_missing(values[0, 0]) and self._is_missing(values):
            return self._blank  # Much of a country's rectangle is sea, or abroad.
        if values.shape[1:] != (self.contents.tile,) * 2:
            whole = self._empty_tile()
            whole[:, : values.shape[1], : values.shape[2]] = values
            values = whole
        return self._compress(values)

    def _is_missing(self, values: np.ndarray) -> bool:
        return bool(np.all(np.isnan(values) if self.dtype.kind == "f" else values == (self.nodata or 0)))

    def _empty_tile(self) -> np.ndarray:
        return np.full(
            (self.contents.count, self.contents.tile, self.contents.tile), self.nodata or 0, self.dtype
        )

    @cached_property
    def _blank(self) -> bytes:
        return self._compress(self._empty_tile())

    def _compress(self, values: np.ndarray) -> bytes:
        with MemoryFile() as memory:
            with memory.open(**self._profile(self.contents.tile)) as file:
                file.write(values)
            tiff = bytes(memory.getbuffer())
        tags = _read_tags(tiff)
        start, size = (int.from_bytes(tags[tag][1], "little") for tag in (_OFFSETS, _SIZES))
        if not 0 < size <= len(tiff) - start:
            raise MemoryError("GDAL could not encode a tile")
        return tiff[start : start + size]

    def _describe(self, metadata: Metadata) -> tuple[_Tags, bool]:
        """The tags that GDAL gives a one-pixel file like this one, and whether they hold the CRS."""
        grid, variables = self.contents.grid, self.contents.variables
        place = {"crs": grid.crs, "transform": grid.transform, "nodata": self.nodata, "sparse_ok": True}
        with rasterio.Env(GDAL_PAM_ENABLED=False), MemoryFile() as memory:
            with memory.open(**self._profile(1) | place) as file:
                file.descriptions = [band for variable in variables for band in variable.bands]
                file.units = [variable.units for variable in variables for _ in variable.bands]
                file.update_tags(**{name: json.dumps(value) for name, value in metadata.items()})
            with memory.open() as file:
                stored = file.crs and Grid.from_transform(grid.shape, grid.transform, file.crs.to_wkt())
            return _read_tags(bytes(memory.getbuffer())), bool(stored and grid.offset_in(stored) == (0, 0))

    def write(self, path: Path, sizes: np.ndarray, tiles: Iterable[bytes], metadata: Metadata) -> None:
        """Write the file from all tiles and their sizes: coarsest level first, each row by row."""
        tags, holds_crs = self._describe(metadata)
        body = int(sizes.sum()) + _FRAME * len(sizes)
        big = len(self._header(tags, sizes, 0, big=True)) + body > CLASSIC_BYTES
        header = self._header(tags, sizes, len(self._header(tags, sizes, 0, big)), big)
        with path.open("wb") as file:
            file.write(header)
            for tile in tiles:
                file.writelines([struct.pack("<I", len(tile)), tile, tile[-4:]])
        if path.stat().st_size != len(header) + body:
            raise OSError("fewer bytes reached the disk than were written")
        if not holds_crs:  # GeoTIFF cannot word every CRS. GDAL then looks in this side file.
            text = f"<PAMDataset><SRS>{escape(self.contents.grid.crs)}</SRS></PAMDataset>\n"
            path.with_name(f"{path.name}.aux.xml").write_text(text, encoding="utf-8")

    def _level_tags(self, tags: _Tags, sizes: np.ndarray, start: int, big: bool) -> Iterator[_Tags]:
        offsets = start + np.cumsum(sizes + _FRAME) - sizes - _FRAME // 2
        overview = {tag: value for tag, value in tags.items() if tag < _FIRST_PRIVATE or tag == _NODATA}
        end, side = len(sizes), self.contents.tile
        for level, (height, width) in enumerate(self.shapes):
            own = slice(end - math.ceil(height / side) * math.ceil(width / side), end)
            end = own.start
            yield (overview | {_SUBFILE: _longs([1])} if level else tags) | {
                _WIDTH: _longs([width]),
                _HEIGHT: _longs([height]),
                _OFFSETS: (_LONG8, offsets[own].astype("<u8").tobytes()) if big else _longs(offsets[own]),
                _SIZES: _longs(sizes[own]),
            }

    def _header(self, tags: _Tags, sizes: np.ndarray, start: int, big: bool) -> bytes:
        """All that comes before the tiles, which begin at `start`."""
        return _pack(list(self._level_tags(tags, sizes, start, big)), big)


def _longs(values: Any) -> tuple[int, bytes]:
    return _LONG, np.asarray(values).astype("<u4").tobytes()


def _read_tags(tiff: bytes) -> _Tags:
    """The first directory of a classic little-endian TIFF."""
    (start,) = struct.unpack_from("<I", tiff, 4)
    (entries,) = struct.unpack_from("<H", tiff, start)
    tags = {}
    for place in range(start + 2, start + 2 + 12 * entries, 12):
        tag, kind, count, offset = struct.unpack_from("<HHII", tiff, place)
        size = count * _TYPE_BYTES[kind]
        first = offset if size > 4 else place + 8
        tags[tag] = kind, tiff[first : first + size]
    return tags


def _pack(directories: list[_Tags], big: bool) -> bytes:
    """The signature, the directories, and then the values too long for them, with the tile tables last."""
    signature, counter, word = (b"II+\0\x08\0\0\0", "<Q", "Q") if big else (b"II*\0", "<H", "I")
    room = struct.calcsize(word)
    opening = _even(_PREAMBLE)
    lengths = [struct.calcsize(counter) + len(tags) * (4 + 2 * room) + room for tags in directories]
    *starts, heap_start = accumulate(lengths, initial=len(signature) + room + len(opening))
    heap, fields = bytearray(), {}
    entries = [(level, tag) for level, tags in enumerate(directories) for tag in tags]
    for level, tag in sorted(entries, key=lambda entry: entry[1] in (_OFFSETS, _SIZES)):
        kind, value = directories[level][tag]
        field = value.ljust(room, b"\0")
        if len(value) > room:
            field = struct.pack(f"<{word}", heap_start + len(heap))
            heap += _even(value)
        fields[level, tag] = struct.pack(f"<HH{word}", tag, kind, len(value) // _TYPE_BYTES[kind]) + field
    pieces = [signature, struct.pack(f"<{word}", starts[0]), opening]
    for level, (tags, following) in enumerate(zip(directories, [*starts[1:], 0], strict=True)):
        pieces += [struct.pack(counter, len(tags)), *(fields[level, tag] for tag in sorted(tags))]
        pieces.append(struct.pack(f"<{word}", following))
    return b"".join([*pieces, heap])


def _even(value: bytes) -> bytes:
    return value + b"\0" * (len(value) % 2)

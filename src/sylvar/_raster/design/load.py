"""Opening a stored design."""

import io
import json
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from sylvar import _limits
from sylvar._arguments import whole_number
from sylvar._errors import InputError, SylvarError
from sylvar._grid import Grid, Window, parse_crs
from sylvar._io.files import existing_path
from sylvar._io.rasters.layer import Layer
from sylvar._io.tabular.points import Coordinates
from sylvar._kernels.curves import segments_of
from sylvar._raster.design.curve_cells import CurveCells, Occupancy
from sylvar._raster.design.draw import POSITION, ShotPool
from sylvar._raster.design.result import Design
from sylvar._raster.design.save import FORMAT_VERSION, SAMPLED, X, Y, mask_member
from sylvar._raster.design.segments import Segments

_FAULTS = (
    OSError,
    EOFError,
    LookupError,
    ValueError,
    TypeError,
    AttributeError,
    RuntimeError,
    ArithmeticError,
)


def load_design(path: str | os.PathLike[str]) -> Design:
    """Read a design that `Design.save` wrote. The file holds only data, and needs no other file.

    Its mask stays in the file until `segment_map`, `gaps` or `plot` needs it.
    """
    file = existing_path(path).resolve()
    with _opened(file) as archive:
        _limits.check(sum(part.file_size for part in archive.infolist()), _limits.UNZIPPED_BYTES, file.name)
        stored = json.loads(archive.read("design.json"))
        if stored["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{file.name} has format version {stored['format_version']}, and this sylvar reads up to "
                f"{FORMAT_VERSION}. Upgrade sylvar."
            )
        grid = Grid(**stored["grid"])
        cells = CurveCells.over(grid.shape, stored["curve"])
        counts = np.frombuffer(archive.read("counts"), "<i4").astype(np.int64).reshape(cells.window.shape)
        table = pq.read_table(io.BytesIO(archive.read("shots.parquet"))).to_pandas()
        positions, x, y, sampled = (table.pop(name).to_numpy() for name in (POSITION, X, Y, SAMPLED))
        table.attrs = {**stored["attributes"], "crs": parse_crs(stored["shots_crs"])}
        each = np.arange(len(table))
        occupancy = Occupancy(positions.astype(np.int64), each, each, np.ones_like(each))
        design = Design(
            mask=_StoredMask(file, grid, (int(stored["tile"][0]), int(stored["tile"][1]))),
            cells=cells,
            counts=counts,
            pool=ShotPool(
                Coordinates(table, x, y), occupancy, whole_number(stored["seed"], "seed", 0, 2**128)
            ),
            segments=Segments(*(int(stored[field.name]) for field in fields(Segments))),
            merged=bool(stored["remainder_merged"]),
            notes=map(str, stored["notes"]),
            dropped=stored["dropped"],
        )
        # The stored draw stands, even if a later NumPy draws differently from the same seed.
        pixels = np.flatnonzero(sampled)
        numbers = segments_of(occupancy.positions[pixels], *design._numbering)
        if design.segments._n_pixels != design.n_pixels or sorted(numbers) != list(range(stored["count"])):
            raise ValueError("its parts do not agree")
        design.sample = design._table(pixels[np.argsort(numbers)])
        return design


class _StoredMask(Layer):
    """The mask inside a design's file."""

    def __init__(self, file: Path, grid: Grid, tile: tuple[int, int]) -> None:
        super().__init__(grid, file.name, np.uint8, tile)
        self.file = file

    def read(self, window: Window) -> np.ndarray:
        values, (rows, columns) = np.empty(window.shape, np.uint8), self.tile
        with _opened(self.file) as archive:
            for part in window.split(rows, columns):
                top, left = part.top // rows * rows, part.left // columns * columns
                held = Window(top, top + rows, left, left + columns).overlap(self.grid.window)
                bits = np.unpackbits(np.frombuffer(archive.read(mask_member(held)), np.uint8))[: held.size]
                values[part.within(window)] = bits.reshape(held.shape)[part.within(held)]
        return values


@contextmanager
def _opened(file: Path) -> Iterator[zipfile.ZipFile]:
    try:
        with zipfile.ZipFile(file) as archive:
            yield archive
    except SylvarError:
        raise
    except (*_FAULTS, zipfile.BadZipFile, zlib.error, pa.ArrowException) as error:
        raise InputError(
            f"{file.name} cannot be read as a design ({error}). Give a file that Design.save wrote; "
            "a job's design.json holds the figures only."
        ) from error

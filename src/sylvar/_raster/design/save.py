"""Writing a whole design to one zip file: ``design.json``, ``shots.parquet``, cell counts and the mask's bits."""

import json
import os
import zipfile
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from sylvar._errors import OutputError
from sylvar._grid import Window
from sylvar._io.output.atomic import atomic_path
from sylvar._raster.design.draw import AREA, POSITION, SEGMENT

if TYPE_CHECKING:
    from sylvar._raster.design.result import Design

FORMAT_VERSION = 1
X, Y, SAMPLED = "(x)", "(y)", "(sampled)"
_KEPT_ATTRIBUTES = ("source", "product", "models")


def save_design(design: "Design", path: str | os.PathLike[str]) -> None:
    """Write a design. The mask is copied a block at a time, at one bit a pixel before compression."""
    mask, shots = design._mask, design.shots
    tile = design._cells.block_shape(mask, None)
    description = design.to_dict() | {
        "grid": asdict(mask.grid),
        "tile": tile,
        "shots_crs": shots.crs.to_wkt(),
        "attributes": {key: shots.attrs[key] for key in _KEPT_ATTRIBUTES if key in shots.attrs},
    }
    table = pd.DataFrame(shots).drop(columns=["geometry", SEGMENT, AREA]).rename(columns=str)
    sampled = shots[POSITION].isin(design.sample[POSITION])
    table = table.assign(**{X: shots.geometry.array.x, Y: shots.geometry.array.y, SAMPLED: sampled})
    table.attrs = {}
    try:
        stored = pa.Table.from_pandas(table, preserve_index=False)
    except (pa.ArrowException, ValueError, TypeError) as error:
        raise OutputError(
            f"Cannot write {path}: {error}. Give each column of the shots one plain type."
        ) from error
    with (
        atomic_path(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, True, 1) as archive,
    ):
        archive.writestr("design.json", json.dumps(description, indent=2, default=_as_list))
        archive.writestr("counts", design._counts.astype("<i4").tobytes())
        with archive.open("shots.parquet", "w", force_zip64=True) as member:
            pq.write_table(stored, member)
        for window in mask.grid.window.split(*tile):
            archive.writestr(mask_member(window), np.packbits(mask.read(window)).tobytes())


def mask_member(window: Window) -> str:
    return f"mask/{window.top}-{window.left}"


def _as_list(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)

"""Writers that never leave half a file under a final name, and never replace an input."""

import errno
import json
import math
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from sylvar._errors import OutputError
from sylvar._io.rasters.zarr_store import holds_store

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd

SHAPEFILE_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
# A GeoTIFF's georeference, overviews and mask, where they stand beside it.
SIDE_SUFFIXES = (".aux.xml", ".ovr", ".msk")
# A spreadsheet runs a cell that starts with one of these, unless it is a plain number.
FORMULA_START = ("=", "+", "-", "@")


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path to write to, and give it the final name once the block succeeds.

    The temporary path has the final file name, inside a hidden folder beside it, so drivers that go by
    the suffix work, and side files and folders (a shapefile, a Zarr store) move into place too.
    """
    target = Path(path).expanduser()
    scratch = target.parent / f".partial-{secrets.token_hex(6)}"
    try:
        scratch.mkdir(parents=True)
        yield scratch / target.name
        if not (scratch / target.name).exists():
            raise OutputError(f"Cannot write {target}: nothing was produced.")
        # The main file goes last, so it never appears without its side files.
        for part in sorted(scratch.iterdir(), key=lambda part: part.name == target.name):
            _move(part, target.parent / part.name)
    except OSError as error:
        raise OutputError(f"Cannot write {target}: {_cause(error)}") from error
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _move(part: Path, final: Path) -> None:
    if part.is_file():
        # Network and quota-bound disks report that they are full only now.
        with part.open("rb+") as file:
            os.fsync(file.fileno())
    elif holds_store(final):
        # An earlier store is replaced whole. Any other folder is the user's, and stays.
        final.rename(part.with_name(f"{part.name}.earlier"))
    os.replace(part, final)


def _cause(error: OSError) -> str:
    if error.errno in (errno.ENOSPC, errno.EDQUOT):
        return "the disk is full. Free some space, or choose another output folder."
    if isinstance(error, PermissionError):
        return "permission is denied. Close any program that has it open, or choose another output folder."
    return f"{error.strerror or error}. Check the path and the free space, or choose another output folder."


def write_text(text: str, path: str | os.PathLike[str]) -> None:
    """Write UTF-8 text."""
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_json(content: Any, path: str | os.PathLike[str]) -> None:
    """Write strict JSON in full precision. NaN and infinity, which JSON lacks, become null."""
    write_text(json.dumps(_plain(content), indent=2, ensure_ascii=False, allow_nan=False) + "\n", path)


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if hasattr(value, "isoformat"):
        return value.isoformat()
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def csv_text(table: "pd.DataFrame") -> str:
    """A table as CSV in full precision. Text that a spreadsheet would run gets a leading apostrophe."""
    safe = table.rename(columns=_as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind in "OSU":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(_as_text))
    return safe.to_csv(index=False, lineterminator="\n")


def write_csv(table: "pd.DataFrame", path: str | os.PathLike[str]) -> None:
    """Write `csv_text` of a table, without its index."""
    write_text(csv_text(table), path)


def _as_text(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    # Left bare, a carriage return would start a new row, and with it a new cell.
    cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    if not cell.lstrip().startswith(FORMULA_START):
        return cell
    with suppress(ValueError):
        if math.isfinite(float(cell)):
            return cell
    return f"'{cell}"


def write_vector(table: "gpd.GeoDataFrame", path: str | os.PathLike[str]) -> None:
    """Write features as a GeoPackage."""
    import pyogrio
    from pyogrio.errors import DataLayerError, DataSourceError

    with atomic_path(path) as temporary:
        try:
            pyogrio.write_dataframe(_storable(table), temporary, driver="GPKG")
        except (DataLayerError, DataSourceError) as error:
            raise OSError(str(error)) from error


def _storable(table: "gpd.GeoDataFrame") -> "gpd.GeoDataFrame":
    """Fit a table to GDAL: no unsigned 64-bit type, names unique in any case, and `fid` and `geom` taken."""
    stored = table.copy(deep=False)
    taken, names = {"fid", "geom"}, []
    for position, (name, dtype) in enumerate(table.dtypes.items()):
        if str(dtype).lower() == "uint64":
            values = table.iloc[:, position].astype("UInt64")
            fits = not (values > np.iinfo(np.int64).max).any()
            stored.isetitem(position, values.astype("Int64" if fits else "string"))
        label = str(name)
        while label.casefold() in taken and name != table.geometry.name:
            label += "_"
        taken.add(label.casefold())
        names.append(label)
    stored.columns = names
    return stored


def refuse_overwriting(
    inputs: Iterable[str | os.PathLike[str]], outputs: Iterable[str | os.PathLike[str]]
) -> None:
    """Refuse outputs that are inputs under any name: through links, or as part of a shapefile or store."""
    protected = {identity: path for path in inputs for identity in _identities(Path(path))}
    for output in outputs:
        stores = [folder for folder in Path(output).resolve().parents if folder.suffix in (".zarr", ".gdb")]
        for identity in (found for path in (Path(output), *stores) for found in _identities(path)):
            if identity in protected:
                raise OutputError(
                    f"Writing {output} would overwrite the input {protected[identity]}. "
                    "Choose another output name or folder."
                )


def _identities(path: Path) -> Iterator[tuple[int, int] | Path]:
    """What the file system knows a file and its side files by, whatever links lead to them."""
    parts = [path.expanduser()]
    if path.suffix.lower() in SHAPEFILE_PARTS:
        parts += [parts[0].with_suffix(case) for part in SHAPEFILE_PARTS for case in (part, part.upper())]
    for part in parts:
        with suppress(OSError, ValueError):
            status = part.stat()
            # Some network drives give every file the number 0.
            yield (status.st_dev, status.st_ino) if status.st_ino else part.resolve()

"""The one reader of tables, whatever their format."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._io.files import existing_path, gunzipped, reading, unzipped, zip_members
from sylvar._io.tabular.columns import (
    Selector,
    choose_layer,
    find_column,
    has_column,
    labels,
    match_name,
    matching_names,
    numeric_columns,
)
from sylvar._io.tabular.delimited import read_delimited
from sylvar._io.tabular.numbers import fill_cells
from sylvar._io.tabular.sheet import Record
from sylvar._io.tabular.vector import Features, read_parquet, read_vector
from sylvar._io.tabular.workbook import read_workbook

__all__ = [
    "TableSource",
    "find_column",
    "has_column",
    "labels",
    "load_table",
    "numeric_columns",
    "read_table",
]

TableSource: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Any]

VECTOR = (".gpkg", ".shp", ".geojson", ".json", ".fgb", ".kml", ".gdb")
PARQUET = (".parquet", ".geoparquet", ".pq")
WORKBOOK = (".xlsx", ".xlsm")
# In an archive, a shapefile wins over its .dbf and over a read-me.
ARCHIVED = ((*VECTOR, *PARQUET, *WORKBOOK, ".csv", ".tsv"), (".txt", ".dat", ".tab", ".dbf"))
OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook. Save it as xlsx or CSV",
    b"\x89HDF": "an HDF5 file. Read GEDI granules with sylvar.read_gedi",
    b"II*\0": "a raster. Give a table or a vector file here",
    b"MM\0*": "a raster. Give a table or a vector file here",
    b"II+\0": "a raster. Give a table or a vector file here",
    b"PK\3\4": "an archive or a workbook. Give it the suffix .zip or .xlsx, or save it as CSV",
    b"version https://git-lfs": "a Git LFS pointer. Fetch the file itself with git lfs pull",
}


def read_table(
    source: TableSource,
    *,
    columns: Iterable[str] | None = None,
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read a table from a file, or take one that is in memory. The caller's own table is never changed.

    `columns` keeps only these, under the names asked for. Without it, a file that holds shapes gives a
    GeoDataFrame. No row of data is dropped. ``attrs`` holds `source`, `notes` and `dropped`.
    """
    if columns is None:
        return load_table(source, list, layer=layer, decimal=decimal, encoding=encoding)
    wanted = [columns] if isinstance(columns, str) else list(columns)
    name = source_name(source)

    def select(names: list[str]) -> list[str]:
        return list(dict.fromkeys(match_name(names, column, name) for column in wanted))

    return only_columns(load_table(source, select, layer=layer, decimal=decimal, encoding=encoding), wanted)


def only_columns(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """A plain table of these columns, under the names asked for."""
    found = {name: find_column(table, name) for name in names}
    chosen = pd.DataFrame(table, copy=False)[list(found.values())].set_axis(list(found), axis="columns")
    lines = table.attrs.get("lines", {})
    chosen.attrs = {**table.attrs, "lines": {new: lines[old] for new, old in found.items() if old in lines}}
    return chosen


def source_name(source: object) -> str:
    """What to call a file or a table in a message."""
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    return str(getattr(source, "attrs", {}).get("source", "The table"))


def load_table(
    source: TableSource,
    select: Selector,
    *,
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """The same, reading from a file only the columns that `select` picks from its header."""
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal is {decimal!r}. Give '.' or ','.")
    if isinstance(source, pd.DataFrame | Mapping):
        return _adopted(source)
    path = existing_path(source, "a path or a DataFrame")
    record = Record(path.name)
    with reading(path.name):
        features = _read_file(path, select, record, layer, decimal, encoding)
    rows = len(features.table if features.shapes is None else features.shapes)
    if not rows and (features.table.num_columns or features.shapes is not None):
        raise InputError(f"{path.name} has no rows of data. Check that it is the right file or layer.")
    arrays = dict(zip(features.table.column_names, features.table.columns, strict=True))
    shapes, crs = features.shapes, features.crs
    del features
    # One column at a time, so that the table is never held twice.
    columns = {name: _pandas_column(name, arrays.pop(name), record) for name in list(arrays)}
    table = pd.DataFrame(columns, index=pd.RangeIndex(rows), copy=False)
    if shapes is not None:
        from sylvar._io.tabular.shapes import with_stored_shapes

        table = with_stored_shapes(table, shapes, crs, record)
    notes = list(dict.fromkeys(record.notes))
    table.attrs = {
        "source": path.name,
        "notes": notes,
        "dropped": dict(record.dropped),
        "lines": record.lines,
    }
    return table


def _adopted(source: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    try:
        table = source.copy(deep=False) if isinstance(source, pd.DataFrame) else pd.DataFrame(dict(source))
    except (TypeError, ValueError) as error:
        raise InputError(f"The mapping is not a table: {error}. Give columns of equal length.") from error
    table.attrs = {
        **table.attrs,
        "source": source_name(table),
        "notes": list(table.attrs.get("notes", ())),
        "dropped": dict(table.attrs.get("dropped", {})),
    }
    return table


def _read_file(
    path: Path, select: Selector, record: Record, layer: str | None, decimal: str | None, encoding: str | None
) -> Features:
    suffix = path.suffix.lower()
    if suffix == ".zip":
        members = zip_members(path, ARCHIVED[0]) or zip_members(path, ARCHIVED[1])
        if len(members) > 1 and layer is not None:
            stems = {member: Path(member).stem for member in members}
            layer = next((member for member, stem in stems.items() if matching_names([stem], layer)), layer)
        member = choose_layer(members, layer if len(members) > 1 else None, record.source, "table")
        with unzipped(path, member) as inner:
            return _read_file(inner, select, record, None if len(members) > 1 else layer, decimal, encoding)
    if suffix == ".gz" and not path.stem.lower().endswith(".gz"):
        with gunzipped(path) as inner:
            return _read_file(inner, select, record, layer, decimal, encoding)
    if path.is_dir() and suffix != ".gdb" and not any(path.glob("*.[sS][hH][pP]")):
        raise InputError(f"{path} is a folder. Give the table's own file.")
    _limits.check(path.stat().st_size, _limits.TABLE_BYTES, record.source)
    if path.is_dir() and suffix != ".gdb":
        files = {file.stem: file for file in sorted(path.glob("*.[sS][hH][pP]"))}
        return read_vector(
            files[choose_layer(list(files), layer, record.source)], select, record, None, encoding
        )
    if suffix in (*VECTOR, ".dbf"):
        return read_vector(path, select, record, layer, encoding)
    if suffix in PARQUET:
        return read_parquet(path, select, record)
    if suffix in WORKBOOK:
        return Features(read_workbook(path, select, record, layer, decimal))
    with path.open("rb") as file:
        start = file.read(32)
    for signature, what in OTHER_FORMATS.items():
        if start.startswith(signature):
            raise InputError(f"{record.source} is {what}.")
    return Features(read_delimited(path, select, record, encoding, decimal))


def _pandas_column(name: str, column: pa.ChunkedArray, record: Record) -> Any:
    """A column with its fill made missing, in a type that keeps every digit."""
    if pa.types.is_decimal(column.type):
        column = column.cast(pa.string() if column.type.scale == 0 else pa.float64())
    if not (pa.types.is_integer(column.type) or pa.types.is_floating(column.type)):
        try:
            return column.to_pandas()
        except (ValueError, OverflowError, pa.ArrowException) as error:
            raise InputError(
                f"{record.source}: column {name!r} cannot be read ({error}). Remove it."
            ) from error
    values = column.to_numpy()
    if (fill := fill_cells(values)) is not None:
        record.notes.append(
            f"{record.source}: {int(fill.sum()):,} value(s) of {name!r} are fill ({values[fill][0]:g}) "
            "and count as missing."
        )
        column = pc.if_else(fill, None, column)
        values = column.to_numpy()
    largest = max(np.fmax.reduce(values), 0) if values.size else 0
    if pa.types.is_integer(column.type) and column.null_count and largest >= 10**9:
        whole = column.fill_null(0).to_numpy()
        return pd.arrays.IntegerArray(whole.copy(), column.is_null().to_numpy())
    if pa.types.is_floating(column.type) and largest >= 10**15:
        record.caution(
            f"{record.source}: {name!r} holds numbers such as {largest:.6g}. If these are identifiers, their "
            "last digits were lost when the file was saved: export them as text."
        )
    values = values if values.flags.writeable else values.copy()
    del column
    pa.default_memory_pool().release_unused()
    return values

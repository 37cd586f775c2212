"""GeoPackage, GeoJSON, shapefile and Parquet, as Arrow tables, in which a long integer stays exact beside a blank."""

import json
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa

from sylvar import _limits
from sylvar._errors import InputError, SylvarError
from sylvar._io.tabular.columns import Selector, choose_layer, unique_names
from sylvar._io.tabular.sheet import Record
from sylvar._io.text import as_utf8


class Features(NamedTuple):
    """A table and, where it has them, its shapes as WKB and their CRS."""

    table: pa.Table
    shapes: pa.ChunkedArray | None = None
    crs: Any = None


@contextmanager
def _library_faults(record: Record, kind: str) -> Iterator[None]:
    """GDAL and Arrow raise many types for a damaged file, and GDAL only warns of some damage."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            yield
    except (SylvarError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{record.source} cannot be read as {kind}: {str(error).split(';')[0].rstrip('.')}. "
            "Check that it is whole, or export it again."
        ) from error
    for warning in caught:
        if warning.category is RuntimeWarning:
            record.caution(f"{record.source}: {warning.message}")


def read_vector(
    path: Path, select: Selector, record: Record, layer: str | None = None, encoding: str | None = None
) -> Features:
    """Read one layer through GDAL."""
    import pyogrio

    promised = None
    with ExitStack() as stack:
        if path.suffix.lower() in (".json", ".geojson"):
            path, encoding = stack.enter_context(as_utf8(path, record.source, record.notes, encoding)), None
            promised = _geojson_counts(path, record.source)
        elif path.suffix.lower() == ".shp":
            encoding = _shapefile_encoding(path, record, encoding)
        with _library_faults(record, "a vector file"):
            layers = [name for name, _ in pyogrio.list_layers(path) if name != "layer_styles"]
            layer = choose_layer(layers, layer, record.source)
            info = pyogrio.read_info(path, layer=layer, encoding=encoding)
            _limits.check(info["features"], _limits.TABLE_ROWS, record.source)
            fields = dict(zip(unique_names(info["fields"]), info["fields"], strict=True))
            names = select(list(fields))
            meta, table = pyogrio.read_arrow(
                path, layer=layer, columns=[fields[name] for name in names], encoding=encoding
            )
            table.validate(full=True)
            shapes = table[meta["geometry_name"] or "wkb_geometry"] if meta["geometry_type"] else None
            columns = table.select([fields[name] for name in names]).rename_columns(names)
    if len(table) < info["features"] and info["driver"] != "ESRI Shapefile":
        raise InputError(
            f"{record.source} declares {info['features']:,} features, but only {len(table):,} can be read. "
            "Export it again."
        )
    located = 0 if shapes is None else len(shapes) - shapes.null_count
    if promised and (len(table) < promised[0] or located < promised[1]):
        raise InputError(
            f"{record.source} lists {promised[0]:,} features, but some are not valid GeoJSON. "
            "Check their types and coordinates, or export the file again."
        )
    return Features(columns, shapes, meta["crs"])


def _geojson_counts(path: Path, source: str) -> tuple[int, int] | None:
    """How many features and shapes a feature collection lists. GDAL skips those it cannot read in silence."""
    _limits.check(10 * path.stat().st_size, _limits.MEMORY, source)
    try:
        # Dropping each shape as it is parsed keeps only one in memory.
        content = json.loads(
            path.read_text("utf-8-sig"),
            strict=False,
            object_hook=lambda found: bool(found["coordinates"]) if "coordinates" in found else found,
        )
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source} is not valid JSON: {error}. Correct it, or export it again.") from error
    if not isinstance(content, dict) or not isinstance(features := content.get("features"), list):
        return None
    shapes = sum(isinstance(feature, dict) and bool(feature.get("geometry")) for feature in features)
    return len(features), shapes


def _side_file(path: Path, suffix: str) -> Path | None:
    return next((file for file in map(path.with_suffix, (suffix, suffix.upper())) if file.exists()), None)


def _shapefile_encoding(path: Path, record: Record, encoding: str | None) -> str | None:
    """Check that a shapefile's parts are there and whole. GDAL takes undeclared UTF-8 for Latin-1."""
    index, attributes = _side_file(path, ".shx"), _side_file(path, ".dbf")
    if index is None or attributes is None:
        absent = path.with_suffix(".shx" if index is None else ".dbf").name
        raise InputError(f"{record.source} lacks its part {absent}. Copy every file of that name.")
    content = attributes.read_bytes()
    count, start, size = (int.from_bytes(content[a:b], "little") for a, b in ((4, 8), (8, 10), (10, 12)))
    lengths = {attributes: start + count * size}
    for part in (path, index):
        with part.open("rb") as file:
            lengths[part] = max(2 * int.from_bytes(file.read(28)[24:], "big"), 100)
    for part, length in lengths.items():
        if part.stat().st_size < length:
            raise InputError(f"{record.source}: the part {part.name} is cut short. Copy it again.")
    if encoding or _side_file(path, ".cpg") or content[start:].isascii():
        return encoding
    try:
        content[start:].decode("utf-8")
    except UnicodeDecodeError:
        return None
    return "UTF-8"


def read_parquet(path: Path, select: Selector, record: Record) -> Features:
    """Read Parquet, with the geometry of GeoParquet."""
    import pyarrow.parquet

    with _library_faults(record, "Parquet"), pyarrow.parquet.ParquetFile(path) as file:
        _limits.check(file.metadata.num_rows, _limits.TABLE_ROWS, record.source)
        schema = file.schema_arrow
        geo = json.loads((schema.metadata or {}).get(b"geo", "{}"))
        geometry = geo.get("primary_column")
        stored = [name for name in schema.names if name != geometry and not name.startswith("__index_level_")]
        fields = dict(zip(unique_names(stored), stored, strict=True))
        names = select(list(fields))
        wanted = [fields[name] for name in names]
        _limits.check(8 * file.metadata.num_rows * len(wanted), _limits.MEMORY, record.source)
        table = file.read([*wanted, *filter(None, [geometry])], use_threads=False)
        table.validate(full=True)
        columns = table.select(wanted).rename_columns(names)
        if geometry is None:
            return Features(columns)
        described = geo["columns"][geometry]
        if described.get("encoding", "WKB") != "WKB":
            raise InputError(f"{record.source} stores its shapes as GeoArrow. Save it with WKB geometry.")
        return Features(columns, table[geometry], described.get("crs", "EPSG:4326"))

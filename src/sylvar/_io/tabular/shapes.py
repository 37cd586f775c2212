"""Shapes and their coordinate system, as tables store them."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import shapely
from pyproj import CRS

from sylvar._errors import InputError
from sylvar._grid import parse_crs, same_crs
from sylvar._io.tabular.columns import matching_names, source_of
from sylvar._io.tabular.sheet import Record

# Columns in which QGIS, PostGIS and Earth Engine export shapes as text.
SHAPE_COLUMNS = ("geometry", "wkt", "geom", "the_geom", "wkt_geom", ".geo")


def parsed_crs(crs: Any, source: str) -> CRS | None:
    """The CRS, if any, that is given for an input."""
    try:
        return None if crs is None else parse_crs(crs)
    except InputError as error:
        raise InputError(f"{source}: {error}") from error


def has_shapes(table: pd.DataFrame) -> bool:
    """Whether a table is a GeoDataFrame with an active geometry column."""
    return isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table.columns


def with_shapes(table: pd.DataFrame, shapes: Any, crs: CRS | None) -> gpd.GeoDataFrame:
    """The table with these shapes as its column `geometry`, sharing the memory of its other columns."""
    replaced = ("geometry", table.active_geometry_name if has_shapes(table) else "geometry")
    plain = pd.DataFrame(table, copy=False).drop(columns=[name for name in table if name in replaced])
    if not isinstance(shapes, gpd.array.GeometryArray):
        shapes = gpd.array.GeometryArray(np.asarray(shapes, dtype=object), crs=crs)
    plain["geometry"] = shapes
    features = gpd.GeoDataFrame(plain, geometry="geometry", copy=False)
    features.attrs = table.attrs
    return features


def with_stored_shapes(
    table: pd.DataFrame, wkb: pa.ChunkedArray, crs: Any, record: Record
) -> gpd.GeoDataFrame:
    """Attach the shapes that a vector file holds."""
    try:
        with np.errstate(invalid="ignore"):
            shapes = shapely.from_wkb(wkb.to_numpy(), on_invalid="fix")
    except (shapely.errors.ShapelyError, NotImplementedError, TypeError) as error:
        raise InputError(
            f"{record.source} holds a shape that cannot be read ({error}). Export it again."
        ) from error
    crs = parsed_crs(crs, record.source)
    if crs is not None and (crs.is_engineering or crs.name.lower().startswith("undefined")):
        crs = None
    if crs is not None and crs.is_geographic and (np.abs(shapely.bounds(shapes)) > 1000).any():
        # GeoJSON without a CRS is declared as degrees, whatever it holds.
        record.notes.append(f"{record.source} declares degrees, but its coordinates are not: it has no CRS.")
        crs = None
    return with_shapes(table, shapes, crs)


def shape_columns(names: Any) -> list[str]:
    """The columns whose name says that they hold shapes."""
    return [found for name in SHAPE_COLUMNS for found in matching_names(names, name)]


def from_shape_column(table: pd.DataFrame) -> gpd.GeoDataFrame | None:
    """The table with the shapes that one of its columns holds as objects, WKT or GeoJSON; None if none does."""
    if has_shapes(table):
        return table
    for name in shape_columns(table.columns):
        cells = table[name].astype(object).where(table[name].notna(), None).to_numpy()
        first = next((cell for cell in cells if cell is not None), None)
        if isinstance(first, shapely.Geometry):
            return with_shapes(table.drop(columns=name), cells, getattr(table[name].array, "crs", None))
        if isinstance(first, str) and any(bracket in first for bracket in "({"):
            is_json = first.startswith("{")
            try:
                shapes = shapely.from_geojson(cells) if is_json else shapely.from_wkt(cells)
            except (shapely.errors.ShapelyError, NotImplementedError, TypeError) as error:
                raise InputError(
                    f"{source_of(table)}: column {name!r} holds a shape that cannot be read ({error}). Correct it."
                ) from error
            return with_shapes(table.drop(columns=name), shapes, CRS(4326) if is_json else None)
    return None


def declared_crs(stored: CRS | None, given: CRS | None, source: str) -> CRS | None:
    """The CRS that shapes carry, or the one given for them. Two that differ are an error."""
    if stored is None or given is None or same_crs(stored, given):
        return stored or given
    if stored.to_epsg() is None or stored.to_epsg() != given.to_epsg():
        raise InputError(
            f"{source} is stored in {stored.name}, but crs says {given.name}. Leave crs out; or, if the "
            "file is wrong, correct it with GeoDataFrame.set_crs(..., allow_override=True)."
        )
    return stored

"""Plots and shots: tables with a place for each row."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from sylvar._errors import InputError
from sylvar._grid import Grid, parse_crs, same_crs
from sylvar._io.tabular import placing
from sylvar._io.tabular.columns import Selector, column_values, listed, match_name, matching_names, source_of
from sylvar._io.tabular.gedi import is_gedi, read_gedi
from sylvar._io.tabular.point_array import are_deferred, centres, point_array
from sylvar._io.tabular.position_names import Pair, find_pair, named_pair
from sylvar._io.tabular.shapes import declared_crs, from_shape_column, parsed_crs, shape_columns, with_shapes
from sylvar._io.tabular.tables import TableSource, load_table, only_columns, source_name

NO_COORDINATES = "no coordinates"


class Coordinates(NamedTuple):
    """A plain table, and the place of each of its rows."""

    table: pd.DataFrame
    x: np.ndarray
    y: np.ndarray

    @property
    def crs(self) -> CRS | None:
        """The CRS of `x` and `y`."""
        return self.table.attrs["crs"]


class _Placed(NamedTuple):
    table: pd.DataFrame
    x: np.ndarray
    y: np.ndarray
    crs: CRS | None
    shapes: gpd.array.GeometryArray | None = None  # in their own CRS


def read_points(
    path: TableSource,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    *,
    like: Any = None,
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read plots or shots.

    Parameters
    ----------
    path
        CSV, TSV, xlsx, Parquet, GeoPackage, GeoJSON or shapefile, zipped or not, or a (Geo)DataFrame.
        Its shapes may be points or polygons. GEDI granules are read with the defaults of `read_gedi`.
    x, y
        The columns of easting and northing, or of longitude and latitude. Found by name if left out.
    crs
        The CRS of the coordinates. Columns named as longitude and latitude default to EPSG:4326. Others stay
        without one until they meet a raster, whose CRS they take if they then fall on it.
    like
        Such a raster. The result is in its CRS.
    layer
        The layer, sheet or zipped file to read, where there are several.
    decimal, encoding
        The decimal mark and the code page of a text file that leaves them in doubt.

    Returns
    -------
    geopandas.GeoDataFrame
        The rows that have a place, with their index. ``attrs["dropped"]`` counts the others by reason, and
        ``attrs["notes"]`` says what was assumed.
    """
    like = None if like is None else placing.grid_of(like)
    table = _load(path, list, like, layer=layer, decimal=decimal, encoding=encoding)
    placed = _place(table, x, y, crs, like)
    shapes = placed.shapes
    if shapes is None or are_deferred(shapes):
        shapes = point_array(placed.x, placed.y, placed.crs)
    elif shapes.crs is None or placed.crs is None or same_crs(shapes.crs, placed.crs):
        shapes = shapes.view()
        shapes.crs = placed.crs
    else:
        shapes = shapes.to_crs(placed.crs)
    return with_shapes(placed.table, shapes, placed.crs)


def read_coordinates(
    source: TableSource,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    *,
    like: Grid | None = None,
    columns: Iterable[str] | None = None,
    optional: Iterable[str] = (),
    layer: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Coordinates:
    """`read_points` without shapes, for millions of rows. A polygon stands at its centroid.

    The table holds every column, or else `columns` and those of `optional` that exist, under the names asked
    for. The arrays may share memory with the source, so they must not be changed in place.
    """
    name = source_name(source)
    wanted = [] if columns is None else list(columns)
    optional = list(optional)

    def select(names: list[str]) -> list[str]:
        if columns is None:
            return names
        try:
            pair = _pair(names, x, y, parsed_crs(crs, name), name)
        except InputError:  # the file may hold shapes, and then needs no pair
            return names
        chosen = [match_name(names, column, name) for column in wanted]
        chosen += [found for column in optional for found in matching_names(names, column)]
        return list(dict.fromkeys([*chosen, *pair[:2], *shape_columns(names)])) if pair else names

    placed = _place(
        _load(source, select, like, layer=layer, decimal=decimal, encoding=encoding), x, y, crs, like
    )
    table = pd.DataFrame(placed.table, copy=False)
    if placed.shapes is not None:
        table = table.drop(columns=placed.table.active_geometry_name)
    table.attrs = {**placed.table.attrs, "crs": placed.crs}
    if columns is not None:
        table = only_columns(table, [*wanted, *(other for other in optional if matching_names(table, other))])
    return Coordinates(table, placed.x, placed.y)


def _load(source: Any, select: Selector, like: Grid | None, **options: str | None) -> pd.DataFrame:
    return read_gedi(source, domain=like) if is_gedi(source) else load_table(source, select, **options)


def _pair(names: Iterable[Any], x: str | None, y: str | None, crs: CRS | None, source: str) -> Pair | None:
    return find_pair(names, crs, source) if x is None and y is None else named_pair(names, x, y, source)


def _place(table: pd.DataFrame, x: str | None, y: str | None, crs: Any, like: Grid | None) -> _Placed:
    """The rows that have a place, and that place in the CRS of `like`, or else in its own."""
    source = source_of(table)
    crs = parsed_crs(crs, source)
    shaped = from_shape_column(table) if x is None and y is None else None
    if shaped is not None and shaped.geometry.array.isna().all() and find_pair(table.columns, crs, source):
        shaped = None
    placed = _from_columns(table, x, y, crs) if shaped is None else _from_shapes(shaped, crs)
    placed = _keep(placed, np.isfinite(placed.x) & np.isfinite(placed.y), NO_COORDINATES)
    if not len(placed.x):
        raise InputError(
            f"{source} has no rows with coordinates. Check the table and its coordinate columns."
        )
    if placed.crs is not None and placed.crs.is_geographic:
        placing.check_degrees(placed.table, placed.x, placed.y)
    if like is None:
        return placed
    target = parse_crs(like.crs)
    if placed.crs is None:
        placing.adopt_grid_crs(placed.table, placed.x, placed.y, like, target)
        return placed._replace(crs=target)
    new_x, new_y = placing.onto_grid(placed.table, placed.x, placed.y, placed.crs, like, target)
    placed = placed._replace(x=new_x, y=new_y, crs=target)
    return _keep(placed, np.isfinite(new_x) & np.isfinite(new_y), "outside the area of the rasters' CRS")


def _keep(placed: _Placed, keep: np.ndarray, reason: str) -> _Placed:
    if keep.all():
        return placed
    shapes = None if placed.shapes is None else placed.shapes[keep]
    table = placing.drop_rows(placed.table, keep, reason)
    return _Placed(table, placed.x[keep], placed.y[keep], placed.crs, shapes)


def _from_shapes(table: gpd.GeoDataFrame, given: CRS | None) -> _Placed:
    shapes = table.geometry.array
    # The same call made again on its own result names the CRS that the points had at first.
    again = given is not None and shapes.crs is not None and table.attrs.get("given_crs") == given.to_wkt()
    crs = shapes.crs if again else declared_crs(shapes.crs, given, source_of(table))
    if given is not None:
        table.attrs["given_crs"] = given.to_wkt()
    x, y, polygons = centres(shapes, source_of(table))
    if polygons and not (valid := shapely.is_valid(np.asarray(shapes)) | shapes.isna()).all():
        shapes = shapes.copy()
        shapes[~valid] = shapely.make_valid(np.asarray(shapes[~valid]), method="structure")
        placing.add_note(
            table, f"{np.count_nonzero(~valid):,} invalid polygon(s) were repaired.", caution=True
        )
        x, y, _ = centres(shapes, source_of(table))
    return _Placed(table, x, y, crs, shapes)


def _from_columns(table: pd.DataFrame, x: str | None, y: str | None, crs: CRS | None) -> _Placed:
    source = source_of(table)
    pair = _pair(table.columns, x, y, crs, source)
    if pair is None:
        raise InputError(
            f"{source} has no coordinate columns that are known by name. Name them with x= and y=, "
            f"from {listed(table.columns)}."
        )
    xs, ys = column_values(table, pair.x), column_values(table, pair.y)
    if x is None and (pair.x, pair.y) != ("x", "y"):
        placing.add_note(table, f"the coordinates are the columns {pair.x!r} and {pair.y!r}.")
    if crs is not None:
        table.attrs["given_crs"] = crs.to_wkt()
    known = np.isfinite(xs) & np.isfinite(ys)
    if pair.degrees and placing.could_be_degrees(xs[known], ys[known]):
        if crs is None:
            crs = CRS(4326)
            placing.add_note(table, "longitude and latitude were taken as WGS 84 (EPSG:4326).")
        elif not crs.is_geographic:
            raise InputError(
                f"{source}: {pair.x!r} and {pair.y!r} hold degrees, but crs says {crs.name}. "
                "Give the CRS of these columns, such as crs='EPSG:4326', or leave crs out."
            )
    return _Placed(table, xs, ys, crs)

"""Zones: named polygons, one row for each name."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._grid import Grid, describe_crs, parse_crs
from sylvar._grid.antimeridian import unwrap_rings
from sylvar._io.tabular import placing
from sylvar._io.tabular.columns import find_column, labels, listed, matching_names, source_of
from sylvar._io.tabular.shapes import declared_crs, from_shape_column, parsed_crs, with_shapes
from sylvar._io.tabular.tables import TableSource, load_table
from sylvar._result import ALL


def read_zones(
    path: TableSource | gpd.GeoSeries,
    field: str | None = None,
    *,
    crs: Any = None,
    like: Any = None,
    layer: str | None = None,
    encoding: str | None = None,
) -> gpd.GeoDataFrame:
    """Read zones.

    Features that share a name are merged, and invalid rings are repaired. Zones may overlap.

    Parameters
    ----------
    path
        GeoPackage, GeoJSON, shapefile (zipped or not), GeoParquet or a GeoDataFrame.
    field
        The column that names the zones. Left out, it is the column `zone` or `name`, or the only column, or
        the only text column that tells all features apart. Failing these, features are numbered from 1.
    crs
        The CRS of a file that has none.
    like
        A raster. Zones without a CRS take its CRS if they then overlap it. Nothing is reprojected.
    layer
        The layer to read, where there are several.
    encoding
        The code page of a shapefile that does not declare it.

    Returns
    -------
    geopandas.GeoDataFrame
        `zone` (text) first, then the other columns that have one value in each zone, in order of first
        appearance. ``attrs["notes"]`` and ``attrs["dropped"]`` say what was merged, repaired or left out.
    """
    table = _features(path, layer, encoding)
    source = source_of(table)
    crs = declared_crs(table.crs, parsed_crs(crs, source), source)
    names = _names(table, field)
    shapes = _polygons(table, crs is not None and crs.is_geographic)
    usable = ~shapely.is_missing(shapes)
    if not usable.any():
        raise InputError(f"{source} holds no polygons. Give areas as zones, or buffer the points or lines.")
    if lost := sorted(set(names[~usable]) - set(names[usable])):
        placing.add_note(table, f"these zones have no area and are left out: {listed(lost)}.", caution=True)
    table = with_shapes(table, shapes, crs)
    if "zone" in table and field is not None and find_column(table, field) != "zone":
        table = table.drop(columns="zone")
    table["zone"] = pd.Series(names, index=table.index, dtype=str)
    zones = _merged(placing.drop_rows(table, usable, "not a polygon"))
    _limits.check(len(zones), _limits.ZONES, source)
    zones = zones[["zone", *(name for name in zones if name != "zone")]].reset_index(drop=True)
    return _with_checked_crs(zones, None if like is None else placing.grid_of(like))


def _features(path: Any, layer: str | None, encoding: str | None) -> gpd.GeoDataFrame:
    if isinstance(path, gpd.GeoSeries):
        path = gpd.GeoDataFrame(geometry=path)
    table = load_table(path, list, layer=layer, encoding=encoding)
    features = from_shape_column(table)
    if features is None:
        raise InputError(f"{source_of(table)} holds no shapes. Give polygons, such as a GeoPackage.")
    return features


def _default_field(table: gpd.GeoDataFrame) -> Any:
    columns = [name for name in table if name != table.active_geometry_name]
    named = matching_names(columns, "zone") or matching_names(columns, "name")
    if named or len(columns) == 1:
        return (named or columns)[0]
    text = [name for name in columns if pd.api.types.infer_dtype(table[name]) == "string"]
    distinct = [name for name in text if labels(table[name]).nunique() == len(table)]
    return distinct[0] if len(distinct) == 1 else None


def _names(table: gpd.GeoDataFrame, field: str | None) -> np.ndarray:
    """The zone of each feature, as text."""
    source = source_of(table)
    column = _default_field(table) if field is None else find_column(table, field)
    if column is None:
        others = [name for name in table if name != table.active_geometry_name]
        choice = f" To name them, give field, one of {listed(others)}." if others else ""
        placing.add_note(table, f"each feature is a zone, numbered from 1.{choice}")
        return np.arange(1, len(table) + 1).astype(str).astype(object)
    if field is None and column != "zone":
        placing.add_note(table, f"the zones are named by the column {column!r}.")
    names = labels(table[column]).to_numpy(copy=True)
    if (names == ALL).any():
        raise InputError(f"{source} has a zone called {ALL}, the name of the whole domain. Rename it.")
    # A feature without a name is still part of the domain, and may have nothing to do with another such.
    if (unnamed := np.flatnonzero(pd.isna(names))).size:
        names[unnamed] = [f"(unnamed {position + 1})" for position in unnamed]
        sentence = (
            f"{unnamed.size:,} feature(s) have no {column!r} and are zones such as {names[unnamed[0]]}."
        )
        placing.add_note(table, sentence, caution=True)
    return names


def _polygons(table: gpd.GeoDataFrame, degrees: bool) -> np.ndarray:
    """Each feature's valid, flat polygon or multipolygon; None for one without area."""
    shapes = np.array(table.geometry.array, dtype=object)
    if shapely.has_z(shapes).any():
        shapes = shapely.force_2d(shapes)
    shapes[(shapely.get_dimensions(shapes) < 2) | shapely.is_empty(shapes)] = None
    collections = np.flatnonzero(shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION)
    for position in collections:
        shapes[position] = shapely.MultiPolygon(_parts(shapes[position]))
    if collections.size:
        placing.add_note(table, f"only the polygons of {collections.size:,} mixed feature(s) were kept.")
    if degrees:
        # On the flat map such a ring crosses itself, and a repair would turn it into a belt round the Earth.
        parts, owners = shapely.get_parts(shapes, return_index=True)
        parts, changed = unwrap_rings(parts, 360)
        for position in (crossing := np.unique(owners[changed])):
            own = parts[owners == position]
            shapes[position] = shapely.MultiPolygon(list(own)) if len(own) > 1 else own[0]
        if crossing.size:
            placing.add_note(table, f"{crossing.size:,} polygon(s) are read as crossing the antimeridian.")
    with np.errstate(invalid="ignore"):
        invalid = ~(shapely.is_valid(shapes) | shapely.is_missing(shapes))
    if invalid.any():
        if not np.isfinite(shapely.get_coordinates(shapes[invalid])).all():
            raise InputError(f"{source_of(table)} holds coordinates that are not numbers. Export it again.")
        reason = shapely.is_valid_reason(shapes[invalid][0])
        # This method keeps ground that two parts both cover; the default would cut it out.
        shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
        sentence = f"{np.count_nonzero(invalid):,} invalid polygon(s) were repaired; the first: {reason}."
        placing.add_note(table, sentence, caution=True)
        shapes[shapely.is_empty(shapes)] = None
    return shapes


def _parts(shape: shapely.Geometry) -> list[shapely.Polygon]:
    if isinstance(shape, shapely.Polygon):
        return [shape]
    return [polygon for part in getattr(shape, "geoms", ()) for polygon in _parts(part)]


def _merged(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """One row for each name, with the union of its features."""
    codes, names = pd.factorize(table["zone"])
    if len(names) == len(table):
        return table
    order = np.argsort(codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    first = np.array([group[0] for group in groups])
    shapes = np.asarray(table.geometry.array)
    unions = shapes[first]
    for code, group in enumerate(groups):
        if len(group) > 1:
            unions[code] = shapely.union_all(shapes[group])
    placing.add_note(table, f"{len(table):,} features were merged by name into {len(names):,} zones.")
    # The area of a zone's first feature would pass for that of the zone.
    values = {
        name: pd.factorize(labels(table[name]))[0] for name in table if name not in ("zone", "geometry")
    }
    varying = [name for name, value in values.items() if (value != value[first][codes]).any()]
    return with_shapes(table.iloc[first].drop(columns=varying), unions, table.crs)


def _with_checked_crs(zones: gpd.GeoDataFrame, like: Grid | None) -> gpd.GeoDataFrame:
    west, south, east, north = zones.total_bounds
    if zones.crs is not None and zones.crs.is_geographic and max(-south, north) > 90.001:
        swapped = max(-west, east) <= 90 and max(-south, north) <= 360
        cause = "Longitude and latitude look swapped" if swapped else "Its CRS looks wrong"
        raise InputError(
            f"{source_of(zones)} has latitudes from {south:g} to {north:g}. {cause}: correct it."
        )
    if zones.crs is not None or like is None:
        return zones
    target, outline = parse_crs(like.crs), shapely.box(*like.bounds)
    # Degrees taken for metres shrink to a speck at the origin, which many national grids contain.
    speck = max(map(abs, (west, south, east, north))) <= 360 and not target.is_geographic
    speck = speck and (east - west) * (north - south) < like.dx * like.dy
    if speck or not zones.intersects(outline).any():
        raise InputError(
            f"{source_of(zones)} has no CRS, and does not fit the rasters in {describe_crs(target)}. "
            "Give it one: add the .prj file, or use read_zones(..., crs='EPSG:4326') with its own code."
        )
    placing.add_note(zones, "no CRS is given, so that of the rasters was taken; the zones then overlap them.")
    return zones.set_crs(target)

"""Where plots lie: on the mask or off it, and in which zones."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, full_turn, parse_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer
from sylvar._io.tabular.columns import has_column, source_of
from sylvar._io.tabular.placing import add_note, transformed
from sylvar._io.tabular.points import read_coordinates, read_points
from sylvar._io.tabular.position_names import find_pair
from sylvar._io.tabular.shapes import has_shapes
from sylvar._io.tabular.tables import TableSource, read_table
from sylvar._io.tabular.zones import read_zones
from sylvar._models.formula import Formula
from sylvar._models.model import Model
from sylvar._raster.extract import extract
from sylvar._raster.footprints import point_values
from sylvar._raster.zoning import is_raster
from sylvar._result import ALL
from sylvar.estimate._moments import left_out
from sylvar.estimate._population import Where, is_rasters
from sylvar.estimate._units import label_column, rows_by_label


def grid_of_rasters(rasters: Any) -> Grid:
    return as_layer(next(iter(rasters.values()))).grid


def values_at(layer: Layer, points: pd.DataFrame) -> np.ndarray:
    """The value of the pixel under each point or polygon's centroid, and NaN off the raster."""
    placed = read_coordinates(points)
    return point_values(layer, placed.x, placed.y, placed.crs, [])


def on_mask(points: pd.DataFrame, where: Where) -> np.ndarray:
    if where.mask is None:
        return np.ones(len(points), bool)
    return values_at(as_mask(where.mask, where.forest), points) == 1


def _lacking(table: pd.DataFrame, models: Sequence[Formula | Model], rasters: Any) -> dict[str, Any]:
    names = (name for model in models for name in model.predictors)
    return {name: rasters[name] for name in names if name in rasters and not has_column(table, name)}


def located(source: TableSource, models: Sequence[Formula | Model], rasters: Any) -> pd.DataFrame:
    """A sample in the rasters' CRS, with the predictors that it lacks read from them."""
    points = read_points(source, like=grid_of_rasters(rasters))
    if not (lacking := _lacking(points, models, rasters)):
        return points
    classes = {
        name
        for each in models
        for name in (each.categorical if isinstance(each, Formula) else each._categorical)
    }
    return extract(lacking, points, codes=classes & set(lacking))


def on_domain(
    source: TableSource,
    models: Sequence[Formula | Model],
    population: Any = None,
    where: Where | None = None,
    unit: str = "plot",
) -> pd.DataFrame:
    """A sample's table. With rasters, it gains the predictors that it lacks and loses its rows off the mask."""
    where = where or Where()
    where.require_rasters(population)
    table = read_table(source)
    if not is_rasters(population):
        return table
    if not _lacking(table, models, population) and where.zones is None:
        if where.mask is None:
            return table
        if not has_shapes(table) and find_pair(table.columns, None, source_of(table)) is None:
            add_note(table, f"the {unit}s have no coordinates, and are all taken to lie on the mask.")
            return table
    table = located(table, models, population)
    counted = on_mask(table, where)
    notes = [*table.attrs["notes"], *left_out(~counted, unit, "off the mask")]
    if not counted.any():
        raise InputError(
            f"{source_of(table)}: no {unit} lies on the mask. Check the coordinates, and `forest`."
        )
    table = table[counted]
    table.attrs = {**table.attrs, "notes": notes}
    return table


def zone_rows(points: pd.DataFrame, where: Where) -> Mapping[str, np.ndarray]:
    """Zone → the sorted rows that lie in it, with ``(all)`` for their union. Any other zone has none.

    A point belongs to each polygon that holds it or whose edge it is on, whatever the pixels there do.
    """
    members: dict[str, np.ndarray] = defaultdict(lambda: np.empty(0, np.intp))
    if where.zones is None:
        members[ALL] = np.arange(len(points))
        return members
    if is_raster(where.zones):
        members |= rows_by_code(values_at(as_layer(where.zones), points))
    else:
        zones = read_zones(where.zones, where.field)
        zone, row = _in_polygons(zones, points)
        members |= {
            zones["zone"].iloc[int(key)]: np.unique(row[found]) for key, found in rows_by_label(zone).items()
        }
    members[ALL] = np.unique(np.concatenate([np.empty(0, np.intp), *members.values()]))
    return members


def rows_by_code(codes: np.ndarray) -> dict[str, np.ndarray]:
    return rows_by_label(label_column(pd.DataFrame({"code": codes}), "code"))


def _in_polygons(zones: Any, points: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (zone, row) of each point in a polygon."""
    if zones.crs is None:
        raise InputError(
            f"{source_of(zones)} has no CRS, so no point can be placed in a zone. "
            "Give sylvar.read_zones(zones, crs=...) as the zones."
        )
    placed, crs = read_coordinates(points), parse_crs(zones.crs)
    x, y = transformed(placed.x, placed.y, parse_crs(placed.crs), crs)
    parts, owners = shapely.get_parts(zones.geometry.to_numpy(), return_index=True)
    shifts = [0.0]
    if crs.is_geographic:
        shifts = [0.0, full_turn(crs), -full_turn(crs)]
    tree = shapely.STRtree(np.concatenate([shapely.points(x + shift, y) for shift in shifts]))
    part, point = tree.query(parts, predicate="intersects")
    return owners[part], point % len(x)

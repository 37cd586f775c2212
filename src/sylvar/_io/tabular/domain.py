"""Which longitudes and latitudes lie in a user's domain."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from sylvar._errors import InputError
from sylvar._grid import parse_crs, transformer
from sylvar._io.tabular.placing import grid_of, on_grid, transformed
from sylvar._io.tabular.tables import PARQUET, VECTOR
from sylvar._io.tabular.zones import read_zones

DEGREES = CRS(4326)
Test = Callable[[np.ndarray, np.ndarray], np.ndarray]


def domain_test(domain: Any) -> Test:
    """A test of longitudes and latitudes against bounds, polygons, or the extent of a raster or grid."""
    if isinstance(domain, shapely.Geometry):
        domain = gpd.GeoSeries([domain], crs=DEGREES)
    if isinstance(domain, tuple | list | np.ndarray):
        return partial(_in_box, _checked_bounds(domain))
    is_path = isinstance(domain, str | os.PathLike)
    if isinstance(domain, pd.DataFrame | gpd.GeoSeries) or (
        is_path and Path(domain).suffix.lower() in (*VECTOR, *PARQUET, ".zip")
    ):
        return _zone_test(read_zones(domain))
    grid = grid_of(domain)
    return _projected(partial(on_grid, like=grid), parse_crs(grid.crs), grid.bounds)


def _checked_bounds(bounds: Any) -> tuple[float, ...]:
    try:
        west, south, east, north = map(float, bounds)
        if -90 <= south < north <= 90 and max(abs(west), abs(east)) <= 360:
            return west, south, east, north
    except (TypeError, ValueError):
        pass
    raise InputError(f"The domain is {bounds!r}. Give bounds as (west, south, east, north) in degrees.")


def _in_box(bounds: tuple[float, ...], x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A box whose west lies east of its east crosses the antimeridian."""
    west, south, east, north = bounds
    span = east - west if east >= west else east - west + 360
    return (y >= south) & (y <= north) & ((x - west) % 360 <= span)


def _zone_test(zones: gpd.GeoDataFrame) -> Test:
    if zones.crs is None:
        raise InputError(f"{zones.attrs['source']} has no CRS. Give it one with read_zones(..., crs=).")
    area = shapely.union_all(np.asarray(zones.geometry.array))
    shapely.prepare(area)
    turns = (0, 360, -360) if zones.crs.is_geographic else (0,)

    def inside(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.any([shapely.intersects_xy(area, x + turn, y) for turn in turns], axis=0)

    return _projected(inside, zones.crs, area.bounds)


def _projected(inside: Test, crs: CRS, bounds: tuple[float, float, float, float]) -> Test:
    """Apply a test in another CRS. Most of an orbit is far away, and a generous box spares projecting it."""
    box = np.array(transformer(crs, DEGREES).transform_bounds(*bounds, densify_pts=200))
    # The outline of a continental grid may leave the globe, and then says nothing of what lies within.
    local = np.isfinite(box).all() and 0 < box[2] - box[0] < 60 and box[3] - box[1] < 60
    local = local and (crs.is_geographic or max(bounds[2] - bounds[0], bounds[3] - bounds[1]) < 5e6)
    west, south, east, north = box + np.array([-1, -1, 1, 1]) if local else (-180, -90, 180, 90)

    def test(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        near = _in_box((west, south, east, north), x, y)
        if near.any():
            near[near] = inside(*transformed(x[near], y[near], DEGREES, crs))
        return near

    return test

"""Between coordinate arrays and shapes."""

import geopandas as gpd
import numpy as np
import shapely
from pyproj import CRS

from sylvar._errors import InputError


def point_array(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> gpd.array.GeometryArray:
    """Points for a GeoDataFrame."""
    return gpd.points_from_xy(x, y, crs=crs)


def centres(array: gpd.array.GeometryArray, source: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """x and y of each point or centroid, NaN where there is no shape, and whether any shape is a polygon."""
    shapes = np.asarray(array)
    kinds = shapely.get_type_id(shapes)
    present = (kinds >= 0) & ~shapely.is_empty(shapes)
    points = shapes[present]
    others = kinds[present] != shapely.GeometryType.POINT
    polygons = shapely.get_dimensions(points[others]) == 2
    scattered = ~polygons & (shapely.get_num_coordinates(points[others]) > 1)
    if scattered.any():
        raise InputError(
            f"{source} holds {np.count_nonzero(scattered):,} line(s) or multipoint(s). "
            "Give each plot or shot as one point or polygon."
        )
    points[others] = shapely.centroid(points[others])
    present[present] = ~shapely.is_empty(points)
    x, y = np.full((2, len(shapes)), np.nan)
    x[present], y[present] = shapely.get_coordinates(points).T
    return x, y, bool(polygons.any())

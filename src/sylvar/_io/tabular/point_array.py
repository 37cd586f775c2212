"""Between coordinate arrays and shapes."""

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from sylvar._errors import InputError

# From this many points on, their shapes are made only when something asks for them.
MANY = 100_000


@dataclass
class _Store:
    """Coordinates until the shapes are made, and the shapes from then on. Views share one store."""

    x: np.ndarray
    y: np.ndarray
    shapes: np.ndarray | None = None


class _DeferredPoints(gpd.array.GeometryArray):
    """Points that take 16 bytes each, not the 200 of a shapely object, until a geometric method needs them.

    Every method of geopandas reaches the shapes through `_data`, so those not listed here simply work.
    """

    def __init__(self, store: _Store, crs: CRS | None) -> None:
        super().__init__(np.empty(0, object), crs)
        self._store = store

    @property
    def _data(self) -> np.ndarray:
        if self._store.shapes is None:
            self._store.shapes = shapely.points(self._store.x, self._store.y)
        return self._store.shapes

    @_data.setter
    def _data(self, shapes: np.ndarray) -> None:
        self._store = _Store(np.empty(0), np.empty(0), shapes)

    @property
    def _waiting(self) -> bool:
        return self._store.shapes is None

    @property
    def size(self) -> int:
        return len(self._store.x) if self._waiting else super().size

    def isna(self) -> np.ndarray:
        return np.zeros(self.size, bool) if self._waiting else super().isna()

    def view(self, dtype: Any = None) -> gpd.array.GeometryArray:
        return self[:] if self._waiting and dtype is None else super().view(dtype)

    def copy(self, *args: Any, **kwargs: Any) -> gpd.array.GeometryArray:
        return _DeferredPoints(replace(self._store), self.crs) if self._waiting else super().copy()

    def take(self, indices: Any, allow_fill: bool = False, fill_value: Any = None) -> gpd.array.GeometryArray:
        positions = np.asarray(indices, np.intp)
        if self._waiting and not (allow_fill and (positions < 0).any()):
            return self[positions]
        return super().take(indices, allow_fill=allow_fill, fill_value=fill_value)

    def __getitem__(self, index: Any) -> Any:
        if not self._waiting:
            return super().__getitem__(index)
        if isinstance(index, slice) and index == slice(None):
            return _DeferredPoints(self._store, self.crs)
        index = pd.api.indexers.check_array_indexer(self, index)
        x, y = self._store.x[index], self._store.y[index]
        return _points(x, y, self.crs) if np.ndim(x) else shapely.Point(x, y)

    def __reduce__(self) -> tuple[Any, ...]:
        # Dask and multiprocessing get the ordinary kind.
        return gpd.array.GeometryArray, (self._data, self.crs)

    @classmethod
    def _from_sequence(cls, *args: Any, **kwargs: Any) -> gpd.array.GeometryArray:
        return gpd.array.GeometryArray._from_sequence(*args, **kwargs)


def _points(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> gpd.array.GeometryArray:
    # A geopandas that keeps its shapes under another name gets ordinary points.
    if len(x) < MANY or "_data" not in vars(gpd.array.GeometryArray(np.empty(0, object))):
        return gpd.points_from_xy(x, y, crs=crs)
    return _DeferredPoints(_Store(x, y), crs)


def point_array(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> gpd.array.GeometryArray:
    """Points for a GeoDataFrame, from finite coordinates. They do not follow later changes to the arrays."""
    return _points(x.copy(), y.copy(), crs)


def are_deferred(array: gpd.array.GeometryArray) -> bool:
    """Whether an array holds only coordinates so far."""
    return isinstance(array, _DeferredPoints) and array._waiting


def centres(array: gpd.array.GeometryArray, source: str) -> tuple[np.ndarray, np.ndarray, bool]:
    """x and y of each point or centroid, NaN where there is no shape, and whether any shape is a polygon."""
    if are_deferred(array):
        return array._store.x, array._store.y, False
    shapes = np.asarray(array)
    # One pass settles the usual case: a point is its own bounding box.
    west, south, east, north = shapely.bounds(shapes).T
    if not ((west < east) | (south < north)).any():
        return west.copy(), south.copy(), False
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

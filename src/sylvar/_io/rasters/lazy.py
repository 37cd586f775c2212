"""Lazy xarray views of blockwise work, and the way back from a view to what made it."""

import uuid
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

import dask.array as da
import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import Layer

BlockStep = Callable[[Window, Mapping[str, Layer], Any], Any]


class _Step:
    """The work shared by an array's tasks. The graph keeps it alive, and with it the array's origin."""

    def __init__(self, step: BlockStep, origin: object) -> None:
        self.step, self.origin = step, origin

    def __reduce__(self) -> tuple[Any, ...]:
        return _Step, (self.step, None)  # The origin may hold whole arrays, and workers have no use for it.


# Dask renames an array at every operation, so a name found here proves that the values are untouched.
_steps: WeakValueDictionary[str, _Step] = WeakValueDictionary()


def origin_of(array: Any) -> object:
    """The `origin` given to `lazy_array` if `array` is that very array, and otherwise None."""
    step = _steps.get(array.name) if isinstance(array, da.Array) else None
    return step.origin if step else None


def block_shape(grid: Grid, tile: tuple[int, int], side: int) -> tuple[int, int]:
    """Whole tiles that hold about side² pixels: a square, or the full width where the file is striped."""
    columns = min(max(round(side / tile[1]), 1) * tile[1], grid.width)
    rows = side * side // columns if tile[1] >= grid.width > side else side
    return min(max(round(rows / tile[0]), 1) * tile[0], grid.height), columns


def call_step(step: BlockStep, window: Window, names: tuple[str, ...], cargo: Any, *layers: Layer) -> Any:
    """Run one block, with its layers as separate arguments so that Dask resolves each."""
    return step(window, dict(zip(names, layers, strict=True)), cargo)


def _run(shared: _Step, *arguments: Any) -> Any:
    return call_step(shared.step, *arguments)


def lazy_array(
    step: BlockStep,
    grid: Grid,
    layers: Mapping[str, Layer],
    dtype: Any,
    shape: tuple[int, int],
    *,
    label: str,
    bands: int | None = None,
    cargo: Callable[[Window], Any] | None = None,
    origin: object = None,
) -> da.Array:
    """An array whose block of `shape` pixels at each window is ``step(window, layers, cargo(window))``.

    With `bands`, it has a leading axis of that length in one chunk.
    """
    name = f"{label}-{uuid.uuid4().hex}"
    shared = _steps[name] = _Step(step, origin)
    lead = () if bands is None else (0,)
    graph: dict[Any, Any] = {f"step-{name}": DataNode(f"step-{name}", shared)}
    for window in grid.window.split(*shape):
        key = (name, *lead, window.top // shape[0], window.left // shape[1])
        bound = (layer.bind(window) for layer in layers.values())
        load = cargo(window) if cargo else None
        graph[key] = Task(key, _run, TaskRef(f"step-{name}"), window, tuple(layers), load, *bound)
    inputs = [array for layer in layers.values() for array in layer.collections()]
    chunks = da.core.normalize_chunks(shape, grid.shape)
    if bands is not None:
        chunks = ((bands,), *chunks)
    meta = np.empty((0,) * len(chunks), dtype)
    return da.Array(HighLevelGraph.from_collections(name, graph, inputs), name, chunks, meta=meta)  # type: ignore[arg-type]


@lru_cache(maxsize=16)
def _grid_mapping(crs: str) -> dict[Any, Any]:
    """A CRS as CF attributes, which take rioxarray longer than a small raster takes to aggregate."""
    return xr.DataArray(0).rio.write_crs(crs).coords["spatial_ref"].attrs


def grid_coordinates(grid: Grid) -> dict[str, Any]:
    """The coordinates that place an xarray object on a grid, as rioxarray writes them."""
    x, y = grid.centres(np.arange(grid.height), np.arange(grid.width))
    mapping = _grid_mapping(grid.crs) | {"GeoTransform": " ".join(map(str, grid.transform.to_gdal()))}
    return {"y": y, "x": x, "spatial_ref": xr.Variable((), 0, mapping)}


def on_grid(array: Any, grid: Grid, name: str | None = None, lead: str = "component") -> xr.DataArray:
    """An array as a georeferenced DataArray with dimensions (y, x), or (`lead`, y, x)."""
    raster = xr.DataArray(array, grid_coordinates(grid), (lead, "y", "x")[-array.ndim :])
    raster.name, raster.encoding = name, {"grid_mapping": "spatial_ref"}
    return raster


def _read(window: Window, layers: Mapping[str, Layer], _: None) -> np.ndarray:
    return layers["source"].read(window)


def view(layer: Layer, name: str | None = None) -> xr.DataArray:
    """A layer as a lazy DataArray, from whose data `origin_of` gets the layer back."""
    shape = block_shape(layer.grid, layer.tile, 2048)
    array = lazy_array(_read, layer.grid, {"source": layer}, layer.dtype, shape, label="read", origin=layer)
    return on_grid(array, layer.grid, name)

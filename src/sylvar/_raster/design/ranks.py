"""Each forest pixel's rank along a curve, as a lazy raster."""

import uuid
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import List, Task, TaskRef

from sylvar._grid import Window, same_crs
from sylvar._io.rasters.layer import ArrayLayer, DerivedLayer, Layer
from sylvar._io.rasters.lazy import call_step, lazy_array, on_grid
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.placement import LOCAL_CRS
from sylvar._kernels.curves import rank_cells
from sylvar._raster.blocks import Summary, concatenate
from sylvar._raster.design.curve_cells import CurveCells, read_whole


def curve_rank(
    mask: Any, curve: str = "hilbert", *, forest: Any = None, block_size: int | None = None
) -> xr.DataArray:
    """Number the N forest pixels 0…N−1 along a space-filling curve (Healey et al. 2012).

    The curve fills the smallest square of side 2^k (Hilbert) or 3^k (Peano) whose corner is the top-left
    pixel of the north-up grid, and starts there. A pixel's rank is the count of forest passed before it.

    Parameters
    ----------
    mask
        A raster's path, a DataArray with or without a CRS, or a 2-D array whose first row is the top.
    curve
        ``"hilbert"`` or ``"peano"``.
    forest
        The mask's values that are forest. Needed unless it holds only 0, 1 and nodata.
    block_size
        The side of a chunk in pixels. It does not change the ranks.

    Returns
    -------
    xarray.DataArray
        Lazy int64 ranks on the north-up grid, −1 outside the forest. Computing any part of it counts
        the forest of the whole mask first.
    """
    layer = as_mask(mask, forest, need_crs=False)
    cells = CurveCells.over(layer.grid.shape, curve)
    shape = cells.block_shape(layer, block_size)
    layers = rank_layers(layer, cells, _lazy_offsets(layer, cells, shape))
    ranks = lazy_array(partial(_ranks, cells), layer.grid, layers, np.int64, shape, label="rank")
    raster = on_grid(ranks, layer.grid, "rank")
    if same_crs(layer.grid.crs, LOCAL_CRS):
        placed = not hasattr(mask, "shape") or len(getattr(mask, "indexes", ())) >= 2
        coordinates = {name: raster[name].values for name in raster.dims} if placed else None
        raster = xr.DataArray(ranks, coordinates, raster.dims, "rank")
    return raster.assign_attrs(curve=cells.curve.name, notes=list(layer.notes))


class _WholeCells(DerivedLayer):
    """A mask of which a task gets every cell that its window touches."""

    def __init__(self, source: Layer, cells: CurveCells) -> None:
        super().__init__(source.grid, source.name, source.dtype, source.tile)
        self.source, self.cells = source, cells

    def source_window(self, window: Window) -> Window:
        return self.cells.held(self.cells.touched(window))

    def read(self, window: Window) -> np.ndarray:
        return self.source.read(self.source_window(window))


class _PerCell(_WholeCells):
    """One number for each cell that a window of pixels touches."""

    def source_window(self, window: Window) -> Window:
        return self.cells.touched(window)


def rank_layers(mask: Layer, cells: CurveCells, offsets: Any) -> dict[str, Layer]:
    """What `rank_block` reads, given a NumPy or Dask array of the forest count before each cell."""
    grid = replace(mask.grid, height=cells.window.bottom, width=cells.window.right)
    return {
        "mask": _WholeCells(mask, cells),
        "offsets": _PerCell(ArrayLayer(offsets, grid, "offsets"), cells),
    }


def rank_block(
    cells: CurveCells, window: Window, layers: Mapping[str, Layer]
) -> tuple[np.ndarray, np.ndarray]:
    """The ranks in a window, and the forest count of each cell that it touches."""
    touched, ranks = cells.touched(window), np.empty(window.shape, np.int64)
    corner = window.top % cells.side, window.left % cells.side
    mask, offsets = read_whole(layers["mask"], window), layers["offsets"].read(window).copy()
    return ranks, rank_cells(
        mask, *corner, cells.side, cells.orientations(touched), cells.paths, offsets, ranks
    )


def _ranks(cells: CurveCells, window: Window, layers: Mapping[str, Layer], _: None) -> np.ndarray:
    return rank_block(cells, window, layers)[0]


def _counts(cells: CurveCells, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
    touched = cells.touched(window)
    no_points = np.zeros(touched.size + 1, np.int64), np.zeros(0, np.uint16)
    return cells.count(window, layers, (np.zeros(touched.shape, np.int64), *no_points))


def _offsets(cells: CurveCells, summaries: list[Summary]) -> np.ndarray:
    return cells.offsets(cells.counts(concatenate(summaries)))


def _lazy_offsets(mask: Layer, cells: CurveCells, shape: tuple[int, int]) -> da.Array:
    """The first pass as a graph, so that nothing is read until a rank is wanted."""
    name = f"offsets-{uuid.uuid4().hex}"
    graph: dict[Any, Any] = {}
    for window in mask.grid.window.split(*shape):
        key = (f"count-{name}", window.top, window.left)
        graph[key] = Task(key, call_step, partial(_counts, cells), window, ("mask",), None, mask.bind(window))
    last = (name, 0, 0)
    graph[last] = Task(last, _offsets, cells, List(*map(TaskRef, graph)))
    for array in mask.collections():
        graph |= dict(array.dask)
    # Chunks of a Dask mask that both passes shared would all stay in memory between them, so rename these.
    if mask.collections() and all(hasattr(task, "substitute") for task in graph.values()):
        names = {key: (f"mask-{name}", number) for number, key in enumerate(graph)} | {last: last}
        graph = {
            names[key]: task.substitute(
                {needed: names[needed] for needed in task.dependencies}, key=names[key]
            )
            for key, task in graph.items()
        }
    return da.Array(
        graph, name, tuple((size,) for size in cells.window.shape), meta=np.empty((0, 0), np.int64)
    )

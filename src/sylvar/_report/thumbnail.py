"""A map reduced to the size of a picture, with a record of how that was done."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio

from sylvar._errors import SylvarError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import ArrayLayer, Layer, collect_remarks
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer
from sylvar._io.rasters.warp import Warped
from sylvar._io.tabular.zones import read_zones
from sylvar._raster.recipe import MapSource, evaluate_window, standard_error
from sylvar._raster.zoning import is_raster
from sylvar._report import lattice as reading
from sylvar._report.borders import Borders, code_borders, polygon_borders, zone_cells

SIDE = 640
# Pixels times replicates that a learner is asked to predict for one picture.
_MOST_EVALUATIONS = 1_000_000
_MANY_COLUMNS = 16


@dataclass(frozen=True)
class Thumbnail:
    """Values on the picture's own grid. `remarks` say in what way they stand for the map's pixels."""

    grid: Grid
    prediction: np.ndarray
    standard_error: np.ndarray | None
    borders: Borders | None
    remarks: tuple[str, ...]


def make_thumbnail(
    source: MapSource,
    zones: Any = None,
    mask: Any = None,
    forest: Any = None,
    field: str | None = None,
    *,
    written: Path | None = None,
) -> Thumbnail:
    """The part of a map that the zones cover, blank off the mask. `written` is its COG, if there is one."""
    with collect_remarks():  # The passes over the whole map have made the same remarks.
        window, borders = source.grid.window, None
        polygons = None if zones is None or is_raster(zones) else read_zones(zones, field, like=source.grid)
        if polygons is not None:
            borders, window = polygon_borders(polygons, source.grid, SIDE)
        if written is not None:
            grid, bands, remarks = _from_file(written, source, window)
        else:
            grid, bands, remarks = _from_layers(source, window)
        if polygons is not None:
            bands[:, zone_cells(polygons, grid) < 0] = np.nan
        elif zones is not None:
            codes, said = _codes(as_layer(zones), source.grid, window, grid, "zones")
            bands[:, np.isnan(codes)], borders = np.nan, code_borders(codes, grid)
            remarks += said
        if mask is not None:
            inside, said = _codes(as_mask(mask, forest), source.grid, window, grid, "mask")
            bands[:, inside == 0] = np.nan
            remarks += said
    return Thumbnail(grid, bands[0], bands[1] if source.has_error else None, borders, remarks)


def zone_thumbnail(zones: gpd.GeoDataFrame, rows: pd.DataFrame, grid: Grid) -> Thumbnail:
    """Each polygon filled with the `mean` and `se` of its row of estimates. No pixel is read."""
    borders, window = polygon_borders(zones, grid, SIDE)
    lattice = reading.lattice_over(grid, window, SIDE, finer=True)
    values = rows.set_index("zone")[["mean", "se"]].reindex(zones["zone"]).to_numpy(float)
    mean, se = np.append(values, [[np.nan, np.nan]], axis=0).T[:, zone_cells(zones, lattice)]
    return Thumbnail(lattice, mean, se if np.isfinite(se).any() else None, borders, ())


def _stride(grid: Grid, lattice: Grid) -> str:
    step = lattice.dx / grid.dx
    return f"{step:,.0f}\u00a0×\u00a0{step:,.0f}" if step >= 3 else f"{step:.1f}\u00a0×\u00a0{step:.1f}"


def _from_file(path: Path, source: MapSource, window: Window) -> tuple[Grid, np.ndarray, tuple[str, ...]]:
    lattice = reading.lattice_over(source.grid, window, SIDE)
    indexes = [1, 2] if source.has_error else [1]
    with rasterio.open(path) as dataset:
        bands = dataset.read(
            indexes,
            window=(window[:2], window[2:]),
            out_shape=(len(indexes), *lattice.shape),
            resampling=rasterio.enums.Resampling.average,
            out_dtype=np.float32,
        )
    remark = f"Each point of the picture is the average of about {_stride(source.grid, lattice)} pixels."
    return lattice, bands, () if lattice.shape == window.shape else (remark,)


def _from_layers(source: MapSource, window: Window) -> tuple[Grid, np.ndarray, tuple[str, ...]]:
    columns = len(source.recipe.root)
    side = SIDE if columns <= _MANY_COLUMNS else min(math.isqrt(_MOST_EVALUATIONS // columns), SIDE)
    side = min(side, int(SIDE * math.sqrt(8 / source.depth)))  # so that many bands take no more memory
    finest = reading.lattice_over(source.grid, window, side)
    if finest.shape == window.shape and all(_is_cheap(layer, window) for layer in source.layers.values()):
        arrays = {name: layer.read(window) for name, layer in source.layers.items()}
        return finest, _evaluate(source, arrays, finest), ()

    layers = {name: reading.unaligned(layer) for name, layer in source.layers.items()}
    lattice = reading.affordable_lattice(layers.values(), source.grid, window, side)
    if lattice != finest and (bands := _from_overviews(source, layers, finest)) is not None:
        remark = (
            "The picture is computed from the overviews of the input files, at one point for each "
            f"{_stride(source.grid, finest)} pixels, so it only approximates the map."
        )
        return finest, bands, (remark,)
    arrays = {name: reading.read_lattice(layer, lattice) for name, layer in layers.items()}
    remark = f"The picture is a sample: it shows one pixel in each {_stride(source.grid, lattice)}."
    cure = ("Overviews in the input files (gdaladdo) would make it sharper.",) * (lattice != finest)
    return lattice, _evaluate(source, arrays, lattice), (remark, *cure)


def _is_cheap(layer: Layer, window: Window) -> bool:
    needed = layer.source_window(window) if isinstance(layer, Warped) else window
    return needed.size * layer.dtype.itemsize <= reading.READING_BUDGET / 8


def _from_overviews(source: MapSource, layers: Mapping[str, Layer], lattice: Grid) -> np.ndarray | None:
    reduced = {name: reading.overview_of(layer, lattice) or layer for name, layer in layers.items()}
    if sum(reading.reading_cost(layer, lattice) for layer in reduced.values()) > reading.READING_BUDGET:
        return None
    try:
        arrays = {name: reading.read_lattice(layer, lattice) for name, layer in reduced.items()}
        return _evaluate(source, arrays, lattice)
    except SylvarError:  # Averaged overviews of class codes hold classes that the model does not know.
        return None


def _evaluate(source: MapSource, arrays: Mapping[str, np.ndarray], grid: Grid) -> np.ndarray:
    """The prediction and its standard error, as two bands."""
    layers = {name: _Bands(array, grid, name) for name, array in arrays.items()}
    bands = np.full((2, grid.window.size), np.nan)
    for place, evaluation in evaluate_window(source.recipe, layers, grid.window):
        bands[0, place] = evaluation.prediction
        if source.has_error:
            standard_error(evaluation, source.recipe.root, bands[1, place])
    return bands.reshape(2, *grid.shape)


class _Bands(ArrayLayer):
    """An array that may have bands on a leading axis."""

    def read(self, window: Window) -> np.ndarray:
        return self.array[..., *window.slices]


def _codes(
    layer: Layer, grid: Grid, window: Window, picture: Grid, what: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """A mask or a raster of zones on the picture's grid."""
    layer = reading.unaligned(layer)
    lattice = reading.affordable_lattice([layer], grid, window, max(picture.shape))
    if max(lattice.shape) == max(picture.shape):
        return reading.read_lattice(layer, picture), ()
    if (overview := reading.overview_of(layer, picture)) is not None:
        try:
            return reading.read_lattice(overview, picture), (f"The overviews of the {what} were used.",)
        except SylvarError:  # An averaged mask holds more than 0 and 1.
            pass
    coarse = ArrayLayer(reading.read_lattice(layer, lattice), lattice, layer.name)
    remark = f"Of the {what} the picture has only a sample, one pixel in each {_stride(grid, lattice)}."
    return reading.read_lattice(coarse, picture), (remark,)

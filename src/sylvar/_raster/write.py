"""Any raster, as a Cloud-Optimized GeoTIFF or a Zarr store."""

import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.arrays import coding_of
from sylvar._io.rasters.coding import Decoded
from sylvar._io.rasters.contents import Contents, Variable
from sylvar._io.rasters.coordinates import label_of, orient, viewed_layer
from sylvar._io.rasters.layer import ArrayLayer, Layer
from sylvar._raster.blocks import Summary
from sylvar._raster.writing import output_path, write_blocks

FORMAT_VERSION = 1


class _SharedChunks(ArrayLayer):
    """A Dask array left unoptimised: fusing its tasks would repeat the work that it shares with other variables."""

    def __init__(self, array: da.Array, grid: Grid, name: str) -> None:
        rows, columns = map(int, array.chunksize)
        Layer.__init__(self, grid, name, array.dtype, (rows, columns))
        self.array = array


def _read_all(window: Window, layers: Mapping[str, Layer]) -> tuple[Sequence[np.ndarray], Summary]:
    return [layer.read(window) for layer in layers.values()], {}


def _upright_arrays(raster: Any) -> tuple[dict[str, xr.DataArray], Grid]:
    if isinstance(raster, xr.Dataset):
        raster = raster.set_coords([key for key, variable in raster.data_vars.items() if not variable.ndim])
    elif not isinstance(raster, xr.DataArray):
        raise InputError(
            f"An object of type {type(raster).__name__} cannot be written as a raster. "
            "Give a DataArray or a Dataset with coordinates and a CRS, such as sylvar.open_raster returns."
        )
    upright, grid = orient(raster, label_of(raster))
    given = upright.data_vars if isinstance(upright, xr.Dataset) else {upright.name or "value": upright}
    arrays = {str(name): array for name, array in given.items()}
    if not arrays:
        raise InputError("The Dataset has no variable to write.")
    for name, array in arrays.items():
        if array.dims != ("y", "x"):
            raise InputError(
                f"{name} has the dimensions {array.dims}, and write_raster takes only (y, x). Store a map with "
                "sylvar.write_map, and turn other bands into variables with `.to_dataset(dim=...)`."
            )
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"{name} holds {array.dtype}, and a raster holds real numbers. Convert or drop it."
            )
    return arrays, grid


def _stored_layer(name: str, array: xr.DataArray, grid: Grid) -> Layer:
    if not array.chunks:
        return ArrayLayer(array.variable, grid, name)
    return viewed_layer(array, grid) or _SharedChunks(array.data, grid, name)


def _as_written(name: str, array: xr.DataArray, layer: Layer, nodata: float | None) -> tuple[Variable, Layer]:
    """Codes stay as they are. Values are scaled, and NaN where they are missing."""
    units = str(array.attrs.get("units", ""))
    coding = coding_of(array, name, () if nodata is None else (float(nodata),))
    if array.dtype.kind == "f" or coding.is_scaled or coding.codes.size > 1:
        return Variable(name, coding.dtype, units), Decoded(layer, coding)
    dtype = np.dtype(np.uint8) if array.dtype == bool else array.dtype.newbyteorder("=")
    limits = np.iinfo(dtype)
    codes = [
        int(code) for code in coding.nodata if float(code).is_integer() and limits.min <= code <= limits.max
    ]
    if nodata is not None and nodata not in codes:
        raise InputError(
            f"{name} holds {dtype}, which cannot have the nodata value {nodata!r}. Give one that fits."
        )
    return Variable(name, dtype, units, codes[0] if codes else None), layer


def write_raster(
    raster: xr.DataArray | xr.Dataset, path: str | os.PathLike[str], *, nodata: float | None = None
) -> Path:
    """Compute a raster block by block and store it, on the active Dask client if there is one.

    The file takes its name only once it is whole, and an input of `raster` is never replaced. On a cluster,
    all workers must see the folder. While a GeoTIFF is written, it takes about twice its size on disk.

    Parameters
    ----------
    raster
        A DataArray, or a Dataset whose (y, x) variables become the bands. Floats are stored with NaN for
        missing and averaged in overviews. Integers are codes, and overviews take the nearest.
    path
        Ending in ``.tif`` for a Cloud-Optimized GeoTIFF, or ``.zarr`` for a Zarr store.
    nodata
        A value that means "missing", besides any that `raster` declares.

    Returns
    -------
    pathlib.Path
        The absolute path.
    """
    if nodata is not None and not isinstance(nodata, Real):
        raise InputError(f"nodata is {nodata!r}. Give one number, or leave it out.")
    arrays, grid = _upright_arrays(raster)
    variables, layers = [], {}
    for name, array in arrays.items():
        variable, layers[name] = _as_written(name, array, _stored_layer(name, array, grid), nodata)
        variables.append(variable)
    target = output_path(
        path, [*layers.values(), *(array.encoding.get("source") for array in arrays.values())]
    )
    write_blocks(
        target, Contents(grid, variables), _read_all, layers, lambda _: {"format_version": FORMAT_VERSION}
    )
    return target

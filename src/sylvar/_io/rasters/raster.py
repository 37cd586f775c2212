"""The one reader of rasters, whether they come as paths or as arrays."""

import os
from collections.abc import Mapping, Sequence
from pathlib import PurePath
from typing import Any

import xarray as xr
from rasterio.io import DatasetReader

from sylvar._errors import InputError, warn
from sylvar._grid import parse_crs
from sylvar._io.rasters.addresses import Address, addresses_of, public_name
from sylvar._io.rasters.align import usual_longitudes
from sylvar._io.rasters.arrays import array_layer
from sylvar._io.rasters.band import open_band
from sylvar._io.rasters.coding import numbers_of
from sylvar._io.rasters.coordinates import grid_of, north_up
from sylvar._io.rasters.handles import Source
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import view
from sylvar._io.rasters.mosaic import join
from sylvar._io.rasters.origins import files_of
from sylvar._io.rasters.survey import describe, doubts, take_sample
from sylvar._io.rasters.variables import VariableSource, engine_for, open_variable

__all__ = ["as_layer", "describe", "files_of", "grid_of", "north_up", "open_layer", "open_raster"]

RasterPath = str | os.PathLike[str] | Sequence[str | os.PathLike[str]]


def open_raster(
    path: RasterPath,
    band: int | str | None = None,
    nodata: float | Sequence[float] | None = None,
    crs: Any = None,
) -> xr.DataArray:
    """Open one band of a raster lazily: value = stored number · scale + offset, and NaN for nodata.

    Parameters
    ----------
    path
        A file that GDAL reads (GeoTIFF, VRT, ``.img``, …), NetCDF, a Zarr store, a URL, or a folder,
        pattern or list of tiles.
    band
        Needed if there are several: a number counted from 1, or the name of a band or variable.
        ``"agb:2"`` is the second step of the variable ``agb``.
    nodata
        Stored numbers that mean "missing", besides those that the file declares. An empty list adds
        none, and says that values which look like fill, such as many zeros, are real.
    crs
        The CRS of a file that has none, or has a wrong one.

    Returns
    -------
    xarray.DataArray
        Dask-backed, with dimensions (y, x) from the north-west corner. It is float32 for files of float32
        or of 8- and 16-bit integers, and otherwise float64. ``attrs["notes"]`` says what was assumed.

    Warns
    -----
    SylvarWarning
        If −9999, ±3.4e38, infinity or the like is met undeclared; it counts as missing. Also if another
        value looks like fill; that one counts as data.
    """
    layer = open_layer(path, band, nodata, crs)
    raster = view(layer, PurePath(layer.name).stem)
    raster.attrs["notes"] = list(layer.notes)
    return raster


def _open_one(address: Address, band: Any, *options: Any) -> Layer:
    target, name, file = address
    if file and target.upper().startswith('NETCDF:"'):
        variable = target.rpartition('"')[2].strip(":/")
        target, band = file, f"{variable}:{band}" if variable and band is not None else variable or band
    if engine := engine_for(target):
        return usual_longitudes(open_variable(VariableSource(target, name, file, engine, (band, *options))))
    return usual_longitudes(open_band(Source(*address), band, *options))


def open_layer(
    path: RasterPath,
    band: Any = None,
    nodata: Any = None,
    crs: Any = None,
    *,
    need_crs: bool = True,
    survey: bool = True,
) -> Layer:
    """The layer behind `open_raster`. Without `survey`, no pixel is looked at."""
    addresses = addresses_of(path)
    name = public_name(os.fspath(path)) if isinstance(path, str | os.PathLike) else f"{addresses[0].name}, …"
    codes = numbers_of(nodata, f"nodata for {name}")
    if crs is not None:
        crs = parse_crs(crs).srs
    layer = join([_open_one(address, band, codes, crs, need_crs) for address in addresses], name)
    if survey:
        sample = take_sample(layer)
        vouched = nodata is not None and not codes
        findings = [*sample.remarks, *(() if vouched else doubts(layer, sample))]
        for finding in findings:
            warn(finding)
        layer.notes += tuple(findings)
    return layer


def as_layer(raster: Any, name: str | None = None, *, need_crs: bool = True, survey: bool = True) -> Layer:
    """The layer of a path, a DataArray, or a mapping of `open_raster`'s arguments.

    An untouched result of `open_raster` gives its own layer back, so that tasks read the file directly.
    Messages call an array `name`, and a file by its path. Without `need_crs`, a raster with no CRS and a bare
    2-D array are put on a local one.
    """
    if isinstance(raster, Layer):
        return raster
    if isinstance(raster, DatasetReader):
        raster = raster.name
    paths = raster if isinstance(raster, list | tuple) and raster else [raster]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return open_layer(raster, need_crs=need_crs, survey=survey)
    if isinstance(raster, Mapping) and not isinstance(raster, xr.Dataset):
        if "path" not in raster or set(raster) - {"path", "band", "nodata", "crs"}:
            raise InputError(
                f"{name or 'A raster'} is given by the keys {list(raster)}. "
                "It needs path, and may have band, nodata and crs."
            )
        return open_layer(**raster, need_crs=need_crs, survey=survey)
    return array_layer(raster, name, need_crs)

"""Rasters that arrive as xarray or NumPy objects."""

from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError, warn
from sylvar._io.rasters.coding import Coding, Decoded, numbers_of
from sylvar._io.rasters.coordinates import has_degrees, label_of, orient, own_crs, spatial_dims, viewed_layer
from sylvar._io.rasters.layer import ArrayLayer, Layer
from sylvar._io.rasters.placement import assumed_wgs84

_NODATA_KEYS = ("_FillValue", "missing_value", "fill_value", "nodata", "nodatavals")


def coding_of(raster: xr.DataArray, name: str, nodata: tuple[float, ...] = ()) -> Coding:
    """The nodata, scale and offset that are still in its attributes, and so not yet applied."""
    if raster.dtype == bool:  # A comparison inherits attributes that no longer describe it.
        return Coding(name, bool, nodata)

    def numbers(key: str) -> tuple[float, ...]:
        given = raster.attrs.get(key)
        given = [each for each in given if each is not None] if isinstance(given, tuple | list) else given
        return numbers_of(given, f"The attribute {key} of {name}")

    def factor(key: str, plural: str, default: float) -> float:
        found = set(numbers(key) or (() if key in raster.encoding else numbers(plural)))
        band = raster.coords.get("band")
        if len(found) > 1 and band is not None and band.dtype.kind in "iu":
            return numbers(key if key in raster.attrs else plural)[int(band) - 1]
        if len(found) > 1:
            raise InputError(
                f"{name} has a {key} for each of several bands. Open its file with sv.open_raster."
            )
        return found.pop() if found else default

    declared = [code for key in _NODATA_KEYS for code in numbers(key)]
    scale, offset = factor("scale_factor", "scales", 1.0), factor("add_offset", "offsets", 0.0)
    stored, turn = raster.dtype, 0
    # NetCDF 3 has signed types only.
    if stored.kind == "i" and str(raster.attrs.get("_Unsigned")).lower() == "true":
        stored, turn = np.dtype(f"u{stored.itemsize}"), 256**stored.itemsize
    coding = Coding(name, stored, [*(code + turn * (code < 0) for code in declared), *nodata], scale, offset)
    coding.valid = _valid_range(raster, turn)
    return coding


def _valid_range(raster: xr.DataArray, turn: int) -> tuple[float, float] | None:
    """CF's range of valid stored numbers. It says nothing of floats, which may have been computed since."""
    attrs = raster.attrs
    ends = np.ravel(
        attrs.get("valid_range", [attrs.get("valid_min", -(2**63)), attrs.get("valid_max", 2**63 - 1)])
    )
    if raster.dtype.kind not in "iu" or ends.dtype.kind not in "iu" or ends.size != 2:
        return None
    low, high = (end + turn * (-turn < end < 0) for end in ends.tolist())
    limits = np.iinfo(f"u{raster.dtype.itemsize}" if turn else raster.dtype)
    return (low, high) if low > limits.min or high < limits.max else None


def _wrap(array: Any, name: str, need_crs: bool) -> xr.DataArray:
    if isinstance(array, xr.Dataset):
        variables = [key for key, variable in array.data_vars.items() if variable.ndim >= 2]
        if len(variables) != 1:
            raise InputError(f"{name} is a Dataset with the variables {variables}. Give one of them.")
        return array.set_coords([key for key in array.data_vars if not array[key].ndim])[variables[0]]
    if not isinstance(array, xr.DataArray):
        if need_crs or np.ndim(array) != 2:
            raise InputError(
                f"{name} is of type {type(array).__name__}, which does not say where its pixels lie. "
                "Give a raster's path, or a 2-D xarray.DataArray with coordinates and a CRS."
            )
        return xr.DataArray(array, dims=("y", "x"))
    if not need_crs and array.ndim == 2 and spatial_dims(array) is None:
        return array.rename(dict(zip(array.dims, ("y", "x"), strict=True)))
    return array


def array_layer(array: Any, name: str | None, need_crs: bool = True) -> Layer:
    """The layer of a DataArray; without `need_crs`, of any 2-D array."""
    given = _wrap(array, name or "The raster", need_crs)
    name = label_of(given, name)
    raster, grid = orient(given, name, need_crs)
    if raster.ndim > 2:
        dim = raster.dims[0]
        listing = ", ".join(map(str, raster[dim].values[:12])) + (", …" if raster.sizes[dim] > 12 else "")
        raise InputError(
            f"{name} has {raster.sizes[dim]} bands along {dim}: {listing}. "
            f"Choose one, as in raster.isel({dim}=0)."
        )
    coding = coding_of(raster, name)
    viewed = viewed_layer(raster, grid)
    if viewed and not coding.codes.size and not coding.is_scaled:
        return viewed
    # A Variable stays lazy when sliced, so a file that xarray opened without Dask is not loaded whole.
    source = viewed or ArrayLayer(raster.data if raster.chunks else raster.variable, grid, name)
    layer = Decoded(source, coding)
    inherited = raster.attrs.get("notes")
    notes = [assumed_wgs84(name)] if has_degrees(given) and not own_crs(given, name) else []
    if coding.is_scaled:
        notes.append(
            f"{name} was multiplied by {coding.scale:g} and {coding.offset:g} was added, as its attributes "
            "scale_factor and add_offset say. If that had been done already, delete them."
        )
    # Integers cannot have been scaled yet, but xarray keeps the attributes of floats that were.
    if coding.is_scaled and raster.dtype.kind == "f":
        warn(notes[-1])
    layer.notes = (*(inherited if isinstance(inherited, list) else ()), *notes)
    return layer

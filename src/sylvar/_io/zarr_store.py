"""One variable of a Zarr store. GDAL lacks the codecs that version 3 uses by default, so xarray reads it."""

import os
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError, import_extra
from sylvar._grid import Grid, Window, parse_crs
from sylvar._io.arrays import coding_of
from sylvar._io.choice import choose, choose_variable
from sylvar._io.coding import Decoded
from sylvar._io.coordinates import has_degrees, orient, own_crs, spatial_dims
from sylvar._io.layer import Layer
from sylvar._io.placement import assumed_wgs84


def is_zarr(address: str) -> bool:
    """Whether an address is a Zarr store."""
    marks = (os.path.join(address, mark) for mark in ("zarr.json", ".zgroup", ".zarray"))
    return address.lower().rstrip("/").endswith(".zarr") or any(map(os.path.exists, marks))


class StoredVariable(Layer):
    """A variable's numbers as stored. It is indexed lazily, and pickles as the store's address."""

    def __init__(self, raster: xr.DataArray, grid: Grid, name: str, address: str) -> None:
        super().__init__(grid, name, raster.dtype)
        self.variable, self.address = raster.variable, address

    def read(self, window: Window) -> np.ndarray:
        try:
            return np.asarray(self.variable[window.slices])
        except MemoryError:
            raise
        except Exception as error:  # Each codec has exceptions of its own.
            raise InputError(
                f"{self.name} cannot be read ({error}). A chunk is cut short or damaged: copy the store again."
            ) from error


def _labels(steps: xr.DataArray) -> list[str]:
    if steps.dtype.kind == "M":
        return np.datetime_as_string(steps.values, unit="auto").tolist()
    return [str(step) for step in steps.values] if steps.name in steps.coords else [""] * steps.size


def _select(store: xr.Dataset, band: Any, name: str) -> xr.DataArray:
    store = store.set_coords([key for key, variable in store.data_vars.items() if not variable.ndim])
    names = sorted(str(key) for key, variable in store.data_vars.items() if spatial_dims(variable))
    if not names:
        raise InputError(
            f"{name} has no variable with dimensions y and x. Give the group that holds the map."
        )
    position, band = choose_variable(names, band, name)
    raster = store[names[position]]
    if "crs" in store.attrs:
        raster.attrs.setdefault("crs", store.attrs["crs"])
    others = [dim for dim in raster.dims if dim not in (spatial_dims(raster) or ())]
    shape = [raster.sizes[dim] for dim in others]
    axes = [_labels(raster[dim]) for dim in others]
    labels = [",".join(axis[i] for axis, i in zip(axes, at, strict=True)) for at in np.ndindex(*shape)]
    hint = f' Within a variable, write band="{raster.name}:1".'
    chosen = np.unravel_index(choose(labels, band, name, hint=hint), shape) if others or band else ()
    return raster.isel(dict(zip(others, map(int, chosen), strict=True)))


def open_zarr(
    address: str, name: str, band: Any, nodata: tuple[float, ...], crs: Any, need_crs: bool
) -> Layer:
    """The chosen variable of a store, decoded and north-up."""
    import_extra("zarr", "zarr", f"Reading {name}")
    try:
        # Consolidated metadata saves requests, but on disk it only risks being out of date.
        consolidated = False if os.path.isdir(address) else None
        store = xr.open_zarr(
            address, chunks=None, mask_and_scale=False, decode_timedelta=False, consolidated=consolidated
        )
    except Exception as error:
        raise InputError(
            f"{name} cannot be opened as a Zarr store ({error}). Give a whole store, as xarray writes it."
        ) from error
    given = _select(store, band, name)
    if crs is not None:
        given = given.rio.write_crs(parse_crs(crs).to_wkt(), inplace=True)
    elif need_crs and not own_crs(given, name) and not has_degrees(given):
        raise InputError(f'{name} has no CRS. Say which it is in with `crs`, such as crs="EPSG:32622".')
    raster, grid = orient(given, name, need_crs)
    stored = StoredVariable(raster, grid, name, address)
    chunks = given.encoding.get("preferred_chunks", {})
    rows, columns = (chunks.get(dim, 512) for dim in spatial_dims(given) or ())
    stored.tile = (rows, columns)
    stored.notes = (assumed_wgs84(name),) if has_degrees(given) and not own_crs(given, name) else ()
    return Decoded(stored, coding_of(raster, name, nodata))

"""One variable of a NetCDF file or a Zarr store.

xarray reads them. GDAL would silently misplace a variable stored as (x, y), read zeros past the end of a
truncated classic file, and lack the codecs that Zarr 3 uses by default.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sylvar._errors import InputError, import_extra
from sylvar._grid import Grid, Window, parse_crs
from sylvar._io.rasters.arrays import coding_of
from sylvar._io.rasters.choice import choose, choose_variable
from sylvar._io.rasters.coding import Coding, Decoded
from sylvar._io.rasters.coordinates import has_degrees, orient, own_crs, spatial_dims
from sylvar._io.rasters.handles import Source
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.placement import assumed_wgs84, no_crs, overridden_crs
from sylvar._io.rasters.zarr_store import is_zarr


def engine_for(address: str) -> str | None:
    """The xarray engine that reads an address; None where GDAL does."""
    if is_zarr(address):
        return "zarr"
    with suppress(OSError), open(address, "rb") as file:
        start = file.read(4)
        if start in (b"CDF\1", b"CDF\2"):
            return "scipy"
        if start == b"\x89HDF":
            return "h5netcdf"
    return None


class _Opened(NamedTuple):
    store: xr.Dataset
    variable: xr.Variable
    grid: Grid
    coding: Coding
    tile: tuple[int, int]
    notes: tuple[str, ...]

    def close(self) -> None:
        self.store.close()


class VariableSource(Source):
    """A variable, chosen and turned north-up afresh for each handle."""

    failures = (Exception,)  # Each engine and codec has exceptions of its own.

    def __init__(
        self, address: str, name: str, file: str | None, engine: str, options: tuple[Any, ...]
    ) -> None:
        super().__init__(address, name, file)
        self.engine, self.options = engine, options

    def _header(self, dataset: _Opened) -> str:
        coding = dataset.coding
        return repr(
            (
                dataset.grid.shape,
                dataset.grid.bounds,
                coding.stored,
                coding.nodata,
                coding.scale,
                coding.offset,
            )
        )

    def _connect(self) -> _Opened:
        store = self._store()
        try:
            return self._describe(store, *self.options)
        except BaseException:
            store.close()
            raise

    def _store(self) -> xr.Dataset:
        options: dict[str, Any] = {"mask_and_scale": False, "decode_times": False, "decode_timedelta": False}
        if self.engine == "zarr":
            import_extra("zarr", "zarr", f"Reading {self.name}")
            # Consolidated metadata saves requests, but on disk it only risks being out of date.
            options["consolidated"] = False if self.file else None
        elif self.engine == "h5netcdf":
            options["phony_dims"] = "access"
        try:
            return xr.open_dataset(self.address, engine=self.engine, cache=False, **options)
        except ImportError as error:
            raise InputError(f"{self.name} needs another package: {error}") from error

    def _describe(
        self, store: xr.Dataset, band: Any, nodata: tuple[float, ...], crs: Any, need_crs: bool
    ) -> _Opened:
        given = _select(store, band, self.name, by_name=self.engine == "zarr")
        own = own_crs(given, self.name)
        if crs is not None:
            given = given.rio.write_crs(parse_crs(crs).to_wkt(), inplace=True)
        elif not own and need_crs and not has_degrees(given):
            raise no_crs(self.name)
        assumed = crs is None and not own and has_degrees(given)
        notes = (assumed_wgs84(self.name),) if assumed else overridden_crs(own, crs, self.name)
        chunks = given.encoding.get("preferred_chunks") or {}
        rows, columns = (chunks.get(dim, 512) for dim in spatial_dims(given) or ())
        raster, grid = orient(given, self.name, need_crs)
        tile = (rows, columns) if rows * columns <= 2**24 else (512, 512)
        return _Opened(store, raster.variable, grid, coding_of(raster, self.name, nodata), tile, notes)


class StoredVariable(Layer):
    """A variable's numbers as stored, north-up."""

    def __init__(self, source: VariableSource, opened: _Opened) -> None:
        super().__init__(opened.grid, source.name, opened.coding.stored, opened.tile, opened.notes)
        self.file = source

    def read(self, window: Window) -> np.ndarray:
        with self.file.borrow() as opened:
            return np.asarray(opened.variable[window.slices]).astype(self.dtype, copy=False)


def _labels(steps: xr.DataArray) -> list[str]:
    if steps.name not in steps.coords:
        return [""] * steps.size
    with suppress(ValueError, ImportError, OverflowError):  # An odd calendar keeps its plain numbers.
        steps = xr.decode_cf(xr.Dataset(coords={steps.name: steps.variable}), decode_timedelta=False)[
            steps.name
        ]
    if steps.dtype.kind == "M":
        return [str(label) for label in np.datetime_as_string(steps.values, unit="auto")]
    return [f"{step:.15g}" if steps.dtype.kind == "f" else str(step) for step in steps.values]


def _select(store: xr.Dataset, band: Any, name: str, by_name: bool) -> xr.DataArray:
    """The 2-D array that `band` means. Variables are numbered `by_name` where the store has no order."""
    store = store.set_coords([key for key, variable in store.data_vars.items() if not variable.ndim])
    names = [str(key) for key, variable in store.data_vars.items() if spatial_dims(variable)]
    if not names:
        raise InputError(
            f"{name} has no variable with dimensions y and x, or lat and lon. If the map is in a group or has "
            "other dimensions, open it with xarray, rename them, and pass the DataArray."
        )
    names = sorted(names) if by_name else names
    position, band = choose_variable(names, band, name)
    raster = store[names[position]]
    if "crs" in store.attrs:
        raster.attrs.setdefault("crs", store.attrs["crs"])
    others = [dim for dim in raster.dims if dim not in (spatial_dims(raster) or ())]
    shape = [raster.sizes[dim] for dim in others]
    axes = [_labels(raster[dim]) for dim in others]
    labels = [",".join(axis[i] for axis, i in zip(axes, at, strict=True)) for at in np.ndindex(*shape)]
    chosen = choose(labels, band, name, hint=f' Within a variable, write band="{raster.name}:1".')
    return raster.isel(dict(zip(others, map(int, np.unravel_index(chosen, shape)), strict=True)))


def open_variable(source: VariableSource) -> Layer:
    """The chosen variable, decoded and north-up."""
    with source.borrow() as opened:
        return Decoded(StoredVariable(source, opened), opened.coding)

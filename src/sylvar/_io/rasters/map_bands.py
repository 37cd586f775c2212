"""The description and the bands of a stored map, from a GeoTIFF or a Zarr store."""

import json
import os
import zlib
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.output.zarr_out import import_zarr
from sylvar._io.rasters.addresses import Address, addresses_of
from sylvar._io.rasters.contents import MAP_KEY
from sylvar._io.rasters.coordinates import orient
from sylvar._io.rasters.handles import Source
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.variables import is_zarr

# In the order of the bands, which is also that of their names, so band 1 is the prediction in either format.
VARIABLES = ("prediction", "residual_sd", "shared_loading")


def map_address(path: Any) -> Address:
    """The one file or store that `path` names."""
    addresses = addresses_of(path)
    if len(addresses) > 1:
        raise InputError(
            f"{path} stands for {len(addresses)} files, and a stored map is one. Give its own path."
        )
    return addresses[0]


def read_description(address: Address) -> str | None:
    """The JSON text that makes a raster a stored map, or None for any other raster."""
    if not is_zarr(address.target):
        with Source(*address).borrow() as dataset:
            return dataset.get_tag_item(MAP_KEY)
    zarr = import_zarr()
    try:
        description = zarr.open(address.target, mode="r").attrs.get(MAP_KEY)
    except Exception as error:  # Each kind of store has exceptions of its own.
        raise InputError(
            f"{address.name} cannot be opened as a Zarr store ({error}). Copy it again."
        ) from error
    return None if description is None else json.dumps(description)


def open_bands(address: Address) -> Layer:
    """All bands as one layer, so that each tile is decoded once. It reads (band, row, column), even if one deep."""
    return _ZarrBands(address) if is_zarr(address.target) else _TiffBands(address)


def _altered(name: str, how: str) -> InputError:
    return InputError(
        f"{name} is not as sylvar.write_map left it: {how}. Use the original file, or write it again."
    )


def _replaced(name: str) -> InputError:
    return InputError(f"{name} has been replaced since it was opened. Open it again.")


class _TiffBands(Layer):
    def __init__(self, address: Address) -> None:
        self.file = Source(*address)
        with self.file.borrow() as dataset:
            transform, scaling = dataset.transform, {*zip(dataset.scales, dataset.offsets, strict=True)}
            if not dataset.crs or transform.b or transform.d or transform.a <= 0 or transform.e >= 0:
                raise _altered(address.name, "it has no CRS, or is not north-up")
            if set(dataset.dtypes) - {"float32", "float64"} or scaling != {(1, 0)}:
                raise _altered(address.name, "its bands are not plain floating-point numbers")
            grid = Grid.from_transform(dataset.shape, transform, dataset.crs.to_wkt(version="WKT2_2019"))
            super().__init__(grid, address.name, dataset.dtypes[0], dataset.block_shapes[0])
            self.depth, self.nodata, self._digest = dataset.count, dataset.nodata, self._digest_of(dataset)

    @staticmethod
    def _digest_of(dataset: Any) -> int:
        return zlib.crc32((dataset.get_tag_item(MAP_KEY) or "").encode())

    def read(self, window: Window) -> np.ndarray:
        values = np.empty((self.depth, *window.shape), self.dtype)
        with self.file.borrow() as dataset:
            if self._digest_of(dataset) != self._digest:
                raise _replaced(self.name)
            # Tile by tile, or GDAL would decode each one again for every band that overflows its cache.
            for part in window.split(*(max(side, 128) for side in self.tile)):
                dataset.read(window=(part[:2], part[2:]), out=values[(..., *part.within(window))])
        if self.nodata is not None and not np.isnan(self.nodata):
            values[values == self.nodata] = np.nan
        return values


class _ZarrBands(Layer):
    def __init__(self, address: Address) -> None:
        zarr, name = import_zarr(), address.name
        try:
            store = xr.open_zarr(address.target, chunks=None, mask_and_scale=False, consolidated=False)
            group = zarr.open_group(address.target, mode="r", use_consolidated=False)
        except Exception as error:
            raise InputError(f"{name} cannot be opened as a Zarr store ({error}). Copy it again.") from error
        names = [variable for variable in VARIABLES if variable in store]
        if names != list(VARIABLES[: max(len(names), 1)]):
            raise _altered(name, f"its variables are {list(store.data_vars)}")
        for variable, dims in zip(names, [("y", "x"), ("y", "x"), ("component", "y", "x")], strict=False):
            array = store[variable]
            if (
                array.dims != dims
                or array.dtype.kind != "f"
                or {"scale_factor", "add_offset"} & set(array.attrs)
            ):
                raise _altered(name, f"{variable} is not plain floating-point numbers along {dims}")
            if not np.isnan(array.attrs.get("_FillValue", np.nan)):
                raise _altered(name, f"{variable} has a fill value other than NaN")
        grid = orient(store, name)[1]
        if store.y[0] < store.y[-1] or store.x[0] > store.x[-1]:
            raise _altered(name, "it is not north-up")
        self.arrays = [group[variable] for variable in names]
        super().__init__(
            grid, name, np.result_type(np.float32, *(a.dtype for a in self.arrays)), self.arrays[0].chunks
        )
        self.depth = sum(array.shape[0] if array.ndim == 3 else 1 for array in self.arrays)
        self.folder, self._digest = address.file, self._digest_of(address.file)

    @staticmethod
    def _digest_of(folder: str | None) -> int | None:
        try:
            return zlib.crc32(Path(folder, "zarr.json").read_bytes()) if folder else None
        except OSError:
            return None

    def _check_chunks(self, array: Any, window: Window) -> None:
        """Zarr reads a chunk that a copy has lost as missing pixels, and the mean would quietly change."""
        if self.folder is None:
            return
        *lead, rows, columns = array.shards or array.chunks
        layers = [range(-(-array.shape[0] // size)) for size in lead]
        for part, first in product(window.split(rows, columns), product(*layers)):
            key = array.metadata.encode_chunk_key((*first, part.top // rows, part.left // columns))
            if not os.path.exists(os.path.join(self.folder, array.path, key)):
                raise InputError(
                    f"{self.name} lacks its chunk {array.path}/{key}. Copy the whole store again."
                )

    def read(self, window: Window) -> np.ndarray:
        if self._digest_of(self.folder) != self._digest:
            raise _replaced(self.name)
        values = np.empty((self.depth, *window.shape), self.dtype)
        places: tuple[int | slice, ...] = (0, 1, slice(2, None))
        for array, bands in zip(self.arrays, places, strict=False):
            self._check_chunks(array, window)
            try:
                values[bands] = array[(..., *window.slices)]
            except MemoryError:
                raise
            except Exception as error:  # Each codec has exceptions of its own.
                raise InputError(
                    f"{self.name} cannot be read ({error}). A chunk is cut short or damaged: copy the store again."
                ) from error
        return values

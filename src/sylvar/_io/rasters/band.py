"""One band of a file that GDAL reads."""

import os
import time
from contextlib import suppress
from copy import copy
from typing import Any

import numpy as np
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.choice import choose, choose_variable
from sylvar._io.rasters.coding import Coding, Decoded, value_dtype
from sylvar._io.rasters.handles import Source
from sylvar._io.rasters.layer import Layer, remark
from sylvar._io.rasters.placement import LOCAL_CRS, is_rotated, no_crs, overridden_crs, upright_grid
from sylvar._io.rasters.vrt import Tiles, forgotten_nodata, local_tiles, sources_of
from sylvar._io.rasters.warp import Unrotated

_LARGEST_TILE = 2**24  # A file stored as one huge strip must not make a block of that size.


class StoredBand(Layer):
    """A band's numbers as stored, north-up, in a fresh array. Pixels under its mask or alpha band are NaN."""

    def __init__(self, source: Source, index: int, grid: Grid, dtype: Any, tile: tuple[int, int]) -> None:
        super().__init__(grid, source.name, dtype, tile)
        self.file, self.index = source, index
        self.steps = (1, 1)  # −1 where rows run northward, or columns westward.
        self.alpha: int | None = None
        self.masked = False
        self.tiles: Tiles | None = None
        self.zero_gaps = False  # A VRT without nodata reads as 0 between its tiles.

    def bind(self, window: Window) -> Layer:
        if self.tiles is None:
            return self
        twin = copy(self)
        twin.tiles = self.tiles.within(self._in_file(window))
        return twin

    def _in_file(self, window: Window) -> Window:
        top, bottom, left, right = window
        if self.steps[0] < 0:
            top, bottom = self.grid.height - bottom, self.grid.height - top
        if self.steps[1] < 0:
            left, right = self.grid.width - right, self.grid.width - left
        return Window(top, bottom, left, right)

    def read(self, window: Window) -> np.ndarray:
        values = np.empty(window.shape, self.dtype)
        if not window.size:
            return values
        if window.overlap(self.grid.window) != window:  # GDAL would stretch what there is to fit.
            raise RuntimeError(f"{self.name}: {window} reaches outside the raster")
        stored = self._in_file(window)
        # GDAL retries a busy server, but not a connection that breaks during a reply.
        for pause in (0.1, 0.5) if self.file.file is None else ():
            with suppress(InputError):
                return self._fill(values, stored)
            time.sleep(pause)
        return self._fill(values, stored)

    def _fill(self, values: np.ndarray, stored: Window) -> np.ndarray:
        ranges = (stored[:2], stored[2:])
        tiles = self.tiles.within(stored) if self.tiles else None
        with self.file.borrow(tiles.paths if tiles else ()) as dataset:
            dataset.read(self.index, window=ranges, out=values)
            if self.masked:
                values[dataset.read_masks(self.index, window=ranges) == 0] = np.nan
            if self.alpha:
                values[dataset.read(self.alpha, window=ranges) == 0] = np.nan
        if tiles and self.zero_gaps and (gaps := tiles.gaps(stored)).any():
            values[gaps] = np.nan
            remark(
                f"{self.name} declares no nodata. The pixels that none of its tiles covers count as missing."
            )
        return np.ascontiguousarray(values[:: self.steps[0], :: self.steps[1]])

    @property
    def blanks_pixels(self) -> bool:
        """Whether it writes NaN, and so must be read as floats."""
        return bool(self.masked or self.alpha or self.zero_gaps)


def open_band(source: Source, band: Any, nodata: tuple[float, ...], crs: Any, need_crs: bool) -> Layer:
    """The chosen band of a dataset, decoded and north-up. No pixel is read, except to tell an alpha band."""
    source, band = _subdataset(source, band)
    with source.borrow() as dataset:
        _check_length(dataset, source)
        alpha = _alpha_band(dataset)
        index = _band_index(dataset, band, alpha, source.name)
        own = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
        if need_crs and not (own or crs):
            raise no_crs(source.name)
        transform, place = _transform(dataset, need_crs, source.name), crs or own or LOCAL_CRS
        rotated = is_rotated(dataset.shape, transform)
        grid = upright_grid(
            dataset.shape, *((Affine.scale(1, -1), LOCAL_CRS) if rotated else (transform, place)), source.name
        )
        stored = _stored_band(source, dataset, index, grid)
        stored.alpha, stored.notes = alpha if alpha != index else None, overridden_crs(own, crs, source.name)
        declared, scaling = (
            dataset.nodatavals[index - 1],
            (dataset.scales[index - 1], dataset.offsets[index - 1]),
        )
        nodata = nodata if declared is None else (declared, *nodata)
        if dataset.driver == "VRT" and source.file == source.address:
            nodata += _attach_tiles(stored, source.address, declared is not None, nodata, scaling)
        layer = Decoded(
            stored, Coding(source.name, dataset.dtypes[index - 1], nodata, *scaling), in_place=True
        )
    if rotated:
        return Unrotated(layer, transform, place)
    stored.steps = (-1 if transform.e > 0 else 1, -1 if transform.a < 0 else 1)
    return layer


def _stored_band(source: Source, dataset: Any, index: int, grid: Grid) -> StoredBand:
    tile, flags = dataset.block_shapes[index - 1], set(dataset.mask_flag_enums[index - 1])
    if dataset.driver == "VRT":
        tile = (512, 512)  # It reports 128², whatever its tiles hold.
    elif tile[0] * tile[1] > _LARGEST_TILE:
        tile = (1, grid.width)
    stored = StoredBand(source, index, grid, value_dtype(dataset.dtypes[index - 1], source.name), tile)
    stored.masked = not flags & {MaskFlags.all_valid, MaskFlags.alpha} and flags != {MaskFlags.nodata}
    return stored


def _attach_tiles(
    stored: StoredBand, path: str, has_nodata: bool, nodata: tuple[float, ...], scaling: tuple[float, float]
) -> tuple[float, ...]:
    """Tell a VRT's band of its tiles. Returns nodata of theirs that the VRT leaves out."""
    sources = sources_of(path)
    stored.tiles = local_tiles(sources, stored.name)
    all_known = 0 < len(sources) == len(stored.tiles.paths)
    stored.zero_gaps = all_known and not has_nodata and not stored.tiles.cover(stored.grid.window)
    forgotten = forgotten_nodata(path, stored.name, stored.index, nodata, scaling)
    stored.notes += tuple(
        f"{stored.name} leaves out its tiles' nodata, {code:g}, which counts as missing."
        for code in forgotten
    )
    return forgotten


def _subdataset(source: Source, band: Any) -> tuple[Source, Any]:
    """The raster that `band` names in a file of several, and what is left to choose within it."""
    with source.borrow() as dataset:
        if dataset.driver == "netCDF":
            raise InputError(
                f"{source.name} is NetCDF that is remote, zipped or in the CDF-5 format. "
                "Give a local NetCDF-4 or classic file, or convert it to a Cloud-Optimized GeoTIFF."
            )
        if dataset.count:
            return source, band
        addresses = [value for key, value in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    if not addresses:
        raise InputError(f"{source.name} holds no raster. Check that this is the right file.")
    names = [address.rpartition(":")[2].strip('"/') for address in addresses]
    position, band = choose_variable(names, band, source.name)
    return Source(addresses[position], f"{source.name} ({names[position]})", source.file), band


def _check_length(dataset: Any, source: Source) -> None:
    """GDAL reads zeros past the end of an ENVI file."""
    if source.file is None or dataset.driver != "ENVI":
        return
    header = dataset.tags(ns="ENVI")
    if header.get("file_compression", "0") != "0":
        return
    pixels = dataset.height * dataset.width * sum(np.dtype(dtype).itemsize for dtype in dataset.dtypes)
    needed, size = pixels + int(header.get("header_offset", 0)), os.path.getsize(source.file)
    if size < needed:
        raise InputError(
            f"{source.name} is cut short: it has {size:,} of {needed:,} bytes. Copy or download it again."
        )


def _alpha_band(dataset: Any) -> int | None:
    """The band that marks transparency. GDAL labels the last of any four bytes so, hence the look at it."""
    if dataset.count < 2 or ColorInterp.alpha not in dataset.colorinterp:
        return None
    index = dataset.colorinterp.index(ColorInterp.alpha) + 1
    if dataset.count == 2:
        return index
    row, column = dataset.height // 2, dataset.width // 2
    middle = (
        Window(row, row, column, column).pad(128, 128).overlap(Window(0, dataset.height, 0, dataset.width))
    )
    values = dataset.read(index, window=(middle[:2], middle[2:]))
    return index if np.mean((values == 0) | (values == 255) | (values == 65535)) > 0.9 else None


def _band_index(dataset: Any, band: Any, alpha: int | None, name: str) -> int:
    if band is None and dataset.count == 2 and alpha:
        return 3 - alpha
    labels, hint = [description or "" for description in dataset.descriptions], ""
    if ColorInterp.red in dataset.colorinterp and not any(labels):
        labels = [colour.name for colour in dataset.colorinterp]
        hint = " If it is a picture of a map, its colours are not the map's values: get the data themselves."
    return choose(labels, band, name, hint=hint) + 1


def _transform(dataset: Any, need_crs: bool, name: str) -> Affine:
    if not dataset.transform.is_identity:
        return dataset.transform
    if not need_crs:
        return Affine(1, 0, 0, 0, -1, dataset.height)
    raise InputError(
        f"{name} does not lie on a regular map grid: it has no pixel size and origin. If it has control "
        "points or uneven coordinates, resample it first, for example with gdalwarp."
    )

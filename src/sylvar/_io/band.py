"""One band of a file that GDAL reads."""

import os
from copy import copy
from typing import Any

import numpy as np
from affine import Affine
from rasterio.enums import ColorInterp, MaskFlags

from sylvar._errors import InputError
from sylvar._grid import Grid, Window, describe_crs, same_crs
from sylvar._io.choice import choose, choose_variable
from sylvar._io.coding import Coding, Decoded
from sylvar._io.handles import Source
from sylvar._io.layer import Layer
from sylvar._io.placement import LOCAL_CRS, assumed_wgs84, is_rotated, upright_grid
from sylvar._io.vrt import Tiles, local_tiles, sources_of
from sylvar._io.warp import Unrotated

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
        ranges = (stored[:2], stored[2:])
        with self.file.borrow(self.tiles.within(stored).paths if self.tiles else ()) as dataset:
            dataset.read(self.index, window=ranges, out=values)
            if self.masked:
                values[dataset.read_masks(self.index, window=ranges) == 0] = np.nan
            if self.alpha:
                values[dataset.read(self.alpha, window=ranges) == 0] = np.nan
        return np.ascontiguousarray(values[:: self.steps[0], :: self.steps[1]])


def open_band(source: Source, band: Any, nodata: tuple[float, ...], crs: Any, need_crs: bool) -> Layer:
    """The chosen band of a dataset, decoded and north-up. No pixel is read, except to tell an alpha band."""
    with source.borrow() as dataset:
        variables = [] if dataset.count else _variables(dataset, source.name)
    if variables:
        names = [address.rpartition(":")[2].strip('"/') for address in variables]
        position, band = choose_variable(names, band, source.name)
        source = Source(variables[position], f"{source.name} ({names[position]})", source.file)
    sources = sources_of(source.file) if source.file and source.file.lower().endswith(".vrt") else []
    tiles = local_tiles(sources, source.name) if sources else None
    with source.borrow() as dataset:
        _check_length(dataset, source)
        alpha = _alpha_band(dataset)
        index = _band_index(dataset, band, alpha, source.name)
        coding = _coding(dataset, index, nodata, source.name)
        crs, notes = _crs(dataset, crs, need_crs, source.name)
        transform = _transform(dataset, need_crs, source.name)
        shape, tile, flags = (
            dataset.shape,
            dataset.block_shapes[index - 1],
            dataset.mask_flag_enums[index - 1],
        )
        if dataset.driver == "VRT":
            tile = (512, 512)  # It reports 128², whatever its tiles hold.
    rotated = is_rotated(shape, transform)
    if rotated:
        grid = Grid(*shape, 0.0, 0.0, 1.0, 1.0, LOCAL_CRS)
    else:
        grid = upright_grid(shape, transform, crs, source.name)
    tile = tile if tile[0] * tile[1] <= _LARGEST_TILE else (1, shape[1])
    stored = StoredBand(source, index, grid, coding.dtype, tile)
    stored.notes, stored.tiles, stored.alpha = notes, tiles, alpha if alpha != index else None
    stored.masked = not {MaskFlags.all_valid, MaskFlags.alpha}.intersection(flags) and flags != [
        MaskFlags.nodata
    ]
    if rotated:
        return Unrotated(Decoded(stored, coding, in_place=True), transform, crs)
    stored.steps = (-1 if transform.e > 0 else 1, -1 if transform.a < 0 else 1)
    return Decoded(stored, coding, in_place=True)


def _variables(dataset: Any, name: str) -> list[str]:
    listed = [value for key, value in dataset.tags(ns="SUBDATASETS").items() if key.endswith("_NAME")]
    if not (variables := [address for address in listed if not address.endswith(("_bnds", "_bounds"))]):
        raise InputError(f"{name} holds no raster. Check that this is the right file.")
    return variables


def _check_length(dataset: Any, source: Source) -> None:
    """GDAL reads zeros past the end of an ENVI or classic NetCDF file."""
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


def _band_label(dataset: Any, index: int) -> str:
    steps = [value for key, value in dataset.tags(index).items() if key.startswith("NETCDF_DIM_")]
    return dataset.descriptions[index - 1] or ",".join(steps)


def _band_index(dataset: Any, band: Any, alpha: int | None, name: str) -> int:
    if band is None and dataset.count == 2 and alpha:
        return 3 - alpha
    if variable := dataset.tags(1).get("NETCDF_VARNAME"):
        _, band = choose_variable([variable], band, name)
    labels = [_band_label(dataset, index) for index in dataset.indexes]
    hint = f' Within a variable, write band="{variable}:1".' if variable else ""
    if ColorInterp.red in dataset.colorinterp and not any(labels):
        labels = [colour.name for colour in dataset.colorinterp]
        hint = " If it is a picture of a map, its colours are not the map's values: get the data themselves."
    return choose(labels, band, name, hint=hint) + 1


def _tag_numbers(tags: dict[str, str], key: str) -> list[float]:
    try:
        return [float(number) for number in tags[key].strip("{}[] ").split(",")]
    except (KeyError, ValueError):
        return []


def _coding(dataset: Any, index: int, nodata: tuple[float, ...], name: str) -> Coding:
    declared, tags = dataset.nodatavals[index - 1], dataset.tags(index)
    codes = [] if declared is None else [declared]
    scale, offset = dataset.scales[index - 1], dataset.offsets[index - 1]
    if dataset.driver in ("netCDF", "HDF5Image"):
        codes += _tag_numbers(tags, "missing_value") + _tag_numbers(tags, "_FillValue")
    return Coding(name, dataset.dtypes[index - 1], [*codes, *nodata], scale, offset)


def _crs(dataset: Any, given: Any, need_crs: bool, name: str) -> tuple[Any, tuple[str, ...]]:
    own = dataset.crs.to_wkt(version="WKT2_2019") if dataset.crs else None
    if given is not None and own and not same_crs(own, given):
        return given, (
            f"{name} declares {describe_crs(own)}, and was read as {describe_crs(given)} instead.",
        )
    if given is not None or own:
        return own or given, ()
    if dataset.driver == "netCDF" and {"degrees_east", "degrees_north"} <= set(dataset.tags().values()):
        return "EPSG:4326", (assumed_wgs84(name),)
    if not need_crs:
        return LOCAL_CRS, ()
    raise InputError(
        f"{name} has no CRS. Say which it is in with `crs`, as in "
        'sv.open_raster(path, crs="EPSG:32622"), or { path = "…", crs = "EPSG:32622" } in a job file.'
    )


def _transform(dataset: Any, need_crs: bool, name: str) -> Affine:
    if not dataset.transform.is_identity:
        return dataset.transform
    if not need_crs:
        return Affine(1, 0, 0, 0, -1, dataset.height)
    raise InputError(
        f"{name} does not lie on a regular map grid: it has no pixel size and origin. If it has control "
        "points or uneven coordinates, resample it first, for example with gdalwarp."
    )

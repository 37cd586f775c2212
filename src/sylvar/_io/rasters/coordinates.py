"""The grid of an xarray object, from its coordinates."""

from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
import rioxarray  # noqa: F401  (adds the .rio accessor)
import xarray as xr
from affine import Affine
from rasterio.errors import CRSError, RasterioError
from rioxarray.exceptions import RioXarrayError

from sylvar._errors import InputError
from sylvar._grid import Grid, parse_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import origin_of
from sylvar._io.rasters.placement import LOCAL_CRS, is_rotated, upright_grid

Raster = TypeVar("Raster", xr.DataArray, xr.Dataset)

_DEGREES = {"x": ("lon", "longitude", "long"), "y": ("lat", "latitude")}
_NAMES = {"x": ("x", "easting", "east", "col", "column"), "y": ("y", "northing", "north", "row")}


def label_of(raster: xr.DataArray | xr.Dataset, name: str | None = None) -> str:
    """What messages call it."""
    own = raster.name if isinstance(raster, xr.DataArray) else None
    return name or (str(own) if own is not None else "The raster")


def _in_degrees(raster: xr.DataArray | xr.Dataset, dim: Hashable, axis: str) -> bool:
    attrs = raster[dim].attrs
    return str(dim).lower() in _DEGREES[axis] or attrs.get("standard_name") in _DEGREES[axis]


def spatial_dims(raster: xr.DataArray | xr.Dataset) -> tuple[Hashable, Hashable] | None:
    """The names of its y and x dimensions, if it has both."""

    def find(axis: str) -> Hashable | None:
        for dim in raster.dims:
            attrs = raster[dim].attrs
            marked = (
                attrs.get("axis") == axis.upper()
                or attrs.get("standard_name") == f"projection_{axis}_coordinate"
            )
            if marked or str(dim).lower() in _NAMES[axis] or _in_degrees(raster, dim, axis):
                return dim
        return None

    y, x = find("y"), find("x")
    return None if y is None or x is None else (y, x)


def _mapping(raster: xr.DataArray | xr.Dataset) -> dict[Hashable, Any]:
    """The attributes of its grid mapping. Arithmetic loses the link to it, but not the coordinate itself."""
    scalars = raster.variables if isinstance(raster, xr.Dataset) else raster.coords
    marks = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
    found = {key: each.attrs for key, each in scalars.items() if not each.ndim and marks & set(each.attrs)}
    linked = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping", "spatial_ref"))
    return found.get(linked) or next(iter(found.values()), {})


def own_crs(raster: xr.DataArray | xr.Dataset, name: str) -> Any:
    """The CRS that it declares, or None."""
    mapping = _mapping(raster)
    if text := mapping.get("spatial_ref") or mapping.get("crs_wkt"):
        return text
    try:
        return raster.rio.crs or raster.attrs.get("crs")
    except (RioXarrayError, RasterioError, CRSError) as error:
        raise InputError(
            f"{name} has a CRS that cannot be read ({error}). Set it with .rio.write_crs."
        ) from error


def has_degrees(raster: xr.DataArray | xr.Dataset) -> bool:
    """Whether its dimensions are called latitude and longitude."""
    dims = spatial_dims(raster)
    return dims is not None and _in_degrees(raster, dims[0], "y") and _in_degrees(raster, dims[1], "x")


def _stored_transform(raster: xr.DataArray | xr.Dataset) -> Affine | None:
    try:
        if text := _mapping(raster).get("GeoTransform"):
            return Affine.from_gdal(*map(float, text.split() if isinstance(text, str) else text))
        return Affine(*raster.attrs["transform"][:6])
    except (KeyError, TypeError, ValueError):
        return None


def _axis(
    centres: xr.DataArray, stored: tuple[float, float] | None, crs: Any, name: str
) -> tuple[float, float]:
    """The outer edge of the first pixel and the signed step. Coordinates decide, as slicing keeps them true.

    The `stored` edge and step only restore the digits that coordinates lose, and size a single pixel.
    """
    if centres.dtype.kind not in "iuf" or not np.isfinite(centres.values).all():
        raise InputError(f"{name} has {centres.name} coordinates that are not all numbers. Correct them.")
    values, parsed = centres.values.astype(np.float64), parse_crs(crs)
    if parsed.is_geographic and values.size > 2:
        values = np.unwrap(values, period=360)
    elif centres.attrs.get("units") == "km":
        values *= 1000 / parsed.axis_info[0].unit_conversion_factor
    if values.size > 1:
        step = (values[-1] - values[0]) / (values.size - 1)
    elif stored:
        step = stored[1]
    else:
        raise InputError(
            f"{name} is one pixel long in {centres.name}, so its pixel size is unknown. "
            "Set it with .rio.write_transform."
        )
    index = np.arange(values.size) + 0.5
    rounding = 2 * float(np.spacing(abs(centres.values).max())) if centres.dtype.kind == "f" else 0.0
    if stored and stored[1]:
        size = np.copysign(stored[1], step)
        edge = stored[0] + round((values[0] - size / 2 - stored[0]) / size) * size
        if abs(edge + index * size - values).max() <= 1e-6 * abs(size) + rounding:
            return edge, size
    edge = values[0] - step / 2
    if not step or abs(edge + index * step - values).max() > min(
        0.02 * abs(step) + rounding, 0.3 * abs(step)
    ):
        raise InputError(
            f"{name} has unevenly spaced {centres.name} coordinates, so it is not a raster grid. "
            "Sort them, fill gaps with .reindex, or resample it to an even grid."
        )
    return edge, step


def _placement(raster: xr.DataArray | xr.Dataset, name: str, need_crs: bool) -> tuple[Affine, Any]:
    """The transform and CRS of a raster whose dimensions are still named as they came."""
    dims = spatial_dims(raster)
    if dims is None:
        raise InputError(
            f"{name} has dimensions {tuple(raster.dims)}, and a raster needs y and x (or lat and lon). "
            "Rename them, and slice with ranges so that neither is dropped."
        )
    shape = raster.sizes[dims[0]], raster.sizes[dims[1]]
    if 0 in shape:
        raise InputError(
            f"{name} has no pixels. If it was sliced, note that y usually runs from north to south."
        )
    crs = own_crs(raster, name) or ("EPSG:4326" if has_degrees(raster) else None if need_crs else LOCAL_CRS)
    if crs is None:
        raise InputError(f'{name} has no CRS. Set its `crs`, as in raster.rio.write_crs("EPSG:32622").')
    stored = _stored_transform(raster)
    if stored and is_rotated(shape, stored):
        raise InputError(
            f"{name} lies on a rotated grid. Open its file with sv.open_raster, which resamples it."
        )
    if dims[0] not in raster.coords or dims[1] not in raster.coords:
        if stored is None and need_crs:
            raise InputError(f"{name} has no x and y coordinates. Give it those of its pixel centres.")
        return stored or Affine(1, 0, 0, 0, -1, shape[0]), crs
    stored = stored or (None if need_crs else Affine(1, 0, 0, 0, -1, 0))
    top, dy = _axis(raster[dims[0]], (stored.f, stored.e) if stored else None, crs, name)
    left, dx = _axis(raster[dims[1]], (stored.c, stored.a) if stored else None, crs, name)
    return Affine(dx, 0, left, 0, dy, top), crs


def orient(raster: Raster, name: str, need_crs: bool = True) -> tuple[Raster, Grid]:
    """`north_up` and `grid_of` at once."""
    transform, crs = _placement(raster, name, need_crs)
    y, x = spatial_dims(raster) or ("y", "x")
    grid = upright_grid((raster.sizes[y], raster.sizes[x]), transform, crs, name)
    renamed = {old: new for old, new in ((y, "y"), (x, "x")) if old != new}
    if renamed:
        raster = raster.drop_vars([key for key in renamed.values() if key in raster.coords]).rename(renamed)
    extra = [dim for dim, size in raster.sizes.items() if size == 1 and dim not in ("y", "x", "component")]
    backward = {"y": transform.e > 0, "x": transform.a < 0}
    flips = {dim: slice(None, None, -1) for dim in backward if backward[dim] and raster.sizes[dim] > 1}
    if extra or flips:
        raster = raster.isel(dict.fromkeys(extra, 0) | flips)
    arrays = raster.data_vars.values() if isinstance(raster, xr.Dataset) else [raster]
    if any({"y", "x"} <= set(array.dims) and array.dims[-2:] != ("y", "x") for array in arrays):
        raster = raster.transpose(..., "y", "x")
    return raster, grid


def viewed_layer(raster: xr.DataArray, grid: Grid) -> Layer | None:
    """The layer that an oriented array is an untouched view of, if it still lies where that does."""
    layer = origin_of(raster.data) if raster.chunks else None
    if not isinstance(layer, Layer) or layer.grid.shape != grid.shape:
        return None
    try:
        return layer if grid.offset_in(layer.grid) == (0, 0) else None
    except InputError:  # One of the two CRSs is local.
        return None


def north_up(raster: Raster, name: str | None = None) -> Raster:
    """With y and x as its last dimensions, north first and west first. Other axes of length 1 are dropped.

    An axis called `component` stays. Data that need no change are passed on untouched.
    """
    return orient(raster, label_of(raster, name))[0]


def grid_of(raster: xr.DataArray | xr.Dataset, name: str | None = None) -> Grid:
    """The grid of ``north_up(raster)``."""
    if isinstance(raster, xr.Dataset):
        return orient(raster, label_of(raster, name))[1]
    upright, grid = orient(raster, label_of(raster, name))
    layer = viewed_layer(upright, grid)
    return layer.grid if layer else grid

"""A Zarr store that xarray opens, and that many processes fill at once."""

from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import numpy as np

from sylvar._errors import InputError, import_extra
from sylvar._grid import Window
from sylvar._io.rasters.contents import Contents, Metadata
from sylvar._io.rasters.lazy import on_grid


def import_zarr() -> ModuleType:
    return import_extra("zarr", "zarr", "A Zarr store")


def create_store(path: Path, contents: Contents) -> None:
    """Write the coordinates, and the variables without their chunks."""
    zarr, grid, side = import_zarr(), contents.grid, contents.tile
    for variable in contents.variables:
        if variable.name in ("x", "y", "spatial_ref", "", ".", "..") or {"/", "\\"} & set(variable.name):
            raise InputError(f"A Zarr store cannot have a variable named {variable.name!r}. Rename it.")
    group = zarr.create_group(path, zarr_format=3)
    frame = on_grid(np.broadcast_to(np.uint8(0), grid.shape), grid).rio.write_coordinate_system()
    for name, coordinate in frame.coords.items():
        array = group.create_array(
            name,
            shape=coordinate.shape,
            dtype=coordinate.dtype,
            dimension_names=coordinate.dims,
            attributes=coordinate.attrs,
            config={"write_empty_chunks": True},
        )
        array[...] = coordinate.values
    for variable in contents.variables:
        lead = () if variable.labels is None else (len(variable.labels),)
        attributes = {"grid_mapping": "spatial_ref", "coordinates": "spatial_ref"}
        attributes |= {"units": variable.units} if variable.units else {}
        group.create_array(
            variable.name,
            shape=(*lead, *grid.shape),
            chunks=(*lead, side, side),
            dtype=variable.dtype,
            fill_value=variable.missing or 0,
            compressors=zarr.codecs.BloscCodec(cname="zstd", clevel=1, shuffle="shuffle"),
            dimension_names=("component", "y", "x")[-2 - len(lead) :],
            attributes=attributes | ({} if variable.nodata is None else {"_FillValue": variable.nodata}),
        )


def write_region(path: Path, contents: Contents, window: Window, arrays: Sequence[np.ndarray]) -> None:
    """Fill a window of whole chunks, so that no two tasks touch one file.

    Empty chunks are written too: a reader can then tell a chunk that was lost from one without data.
    """
    zarr = import_zarr()
    for variable, values in zip(contents.variables, arrays, strict=True):
        stored = zarr.open_array(path / variable.name, mode="r+", zarr_format=3)
        stored.with_config({"write_empty_chunks": True})[(..., *window.slices)] = values


def describe_store(path: Path, metadata: Metadata) -> None:
    """Set the store's own attributes."""
    import_zarr().open_group(path, mode="r+").attrs.update(metadata)

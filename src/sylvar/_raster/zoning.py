"""Zones on a grid, as the block passes need them: which blocks they touch, and their spans of pixels there."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.raster import as_layer
from sylvar._io.tabular.zones import read_zones
from sylvar._kernels.polygons import clip_edges, crossing_keys, pair_crossings
from sylvar._kernels.runs import code_spans
from sylvar._raster.outlines import Outlines, trace_outlines

ZONES = "(zones)"
# The id of the whole domain, which no zone's code can take.
ALL_ID = np.iinfo(np.int64).min


@dataclass(frozen=True)
class Zoning:
    """Polygons (`outlines`), a raster of codes (`layer`), or neither: then the grid is one nameless zone."""

    domain: Window
    outlines: Outlines | None = None
    layer: Layer | None = None
    notes: tuple[str, ...] = field(default=())

    @property
    def layers(self) -> dict[str, Layer]:
        return {ZONES: self.layer} if self.layer else {}

    def edges(self, window: Window) -> np.ndarray | None:
        """The polygons' edges that a task needs for a window; None without polygons."""
        if self.outlines is None:
            return None
        top, bottom, left, right = self.outlines.bounds.T
        near = (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)
        return clip_edges(self.outlines.edges, self.outlines.starts, np.flatnonzero(near), *window)

    def rows(self, found: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """The ids and names of a table's zones, given the ids that a pass came across."""
        if self.outlines is not None:
            return np.arange(len(self.outlines.names)), list(self.outlines.names)
        codes = found[found != ALL_ID] if self.layer else found[:0]
        return codes, [str(code) for code in codes]


def is_raster(zones: Any) -> bool:
    """Whether zones are given as a raster rather than as polygons."""
    if isinstance(zones, xr.DataArray | Layer):
        return True
    if not isinstance(zones, str | os.PathLike):
        return False
    name = os.fspath(zones).split("?")[0].lower()
    if name.endswith(
        (".gpkg", ".shp", ".geojson", ".json", ".zip", ".parquet", ".fgb", ".kml", ".gdb", ".csv")
    ):
        return False
    if name.endswith((".tif", ".tiff", ".vrt", ".img", ".nc", ".zarr")):
        return True
    try:
        as_layer(zones)
    except InputError:
        return False
    return True


def make_zoning(zones: Any, grid: Grid, field: str | None = None) -> Zoning:
    """Lay polygons or a raster of whole-number codes, or None, on a grid."""
    if zones is None or is_raster(zones):
        if field is not None:
            raise InputError(
                f"The zone field {field!r} names a column of polygons, but there are none. Leave it out."
            )
        layer = None if zones is None else align(as_layer(zones), grid, codes=True)
        return Zoning(grid.window, layer=layer, notes=layer.notes if layer else ())
    table = read_zones(zones, field, like=grid)
    outlines = trace_outlines(table, grid)
    top, bottom, left, right = outlines.bounds[np.diff(outlines.starts) > 0].T
    domain = Window(0, 0, 0, 0)
    if top.size:
        domain = Window(int(top.min()), int(bottom.max()), int(left.min()), int(right.max())).overlap(
            grid.window
        )
    return Zoning(domain, outlines, notes=tuple(table.attrs.get("notes", ())))


def polygon_spans(edges: np.ndarray, window: Window) -> np.ndarray:
    """Rows of (zone, row, first column, end column), from the edges that `Zoning.edges` gave for this window."""
    return pair_crossings(np.sort(crossing_keys(edges, *window)), *window)


def raster_spans(layers: Mapping[str, Layer], window: Window) -> np.ndarray:
    """The same from the raster of codes, or of the one nameless zone where there is none."""
    if ZONES not in layers:
        rows = np.arange(window.top, window.bottom)
        return np.stack(np.broadcast_arrays(0, rows, window.left, window.right), axis=1, dtype=np.int64)
    spans, stray = code_spans(layers[ZONES].read(window), window.top, window.left)
    if not np.isnan(stray):
        raise InputError(
            f"{layers[ZONES].name} holds the value {stray:g}, but zone codes must be whole numbers. "
            "Give an integer raster, or polygons."
        )
    return spans

"""Rasters' values at field plots."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, ground_positions, parse_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.raster import as_layer
from sylvar._io.tabular import placing
from sylvar._io.tabular.columns import source_of
from sylvar._io.tabular.point_array import centres
from sylvar._io.tabular.points import read_points
from sylvar._io.tabular.tables import numeric_columns
from sylvar._raster.footprints import circle_sums, point_values, polygon_sums
from sylvar._raster.outlines import trace_outlines

_LARGEST_RADIUS = 50_000.0  # Metres. Past this, a circle on the ground is no ellipse on the map.


@dataclass(frozen=True)
class _Plots:
    """Every plot's centre, the positions of those that are `polygons` or `circles`, and their sizes."""

    x: np.ndarray
    y: np.ndarray
    crs: Any
    polygons: np.ndarray
    shapes: gpd.GeoDataFrame
    circles: np.ndarray
    radii: np.ndarray


def extract(
    rasters: Mapping[str, Any],
    plots: Any,
    *,
    radius: Any = None,
    codes: Iterable[str] = (),
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
) -> gpd.GeoDataFrame:
    """Read rasters at plots, each on its own grid.

    A plot's value is Σ v / n over the n valid pixels whose centres lie in its polygon or radius. A point
    without a radius takes the pixel under it, and so does a footprint that holds no pixel centre.

    Parameters
    ----------
    rasters
        The name of each new column, and its raster: a path or a DataArray.
    plots
        Points or polygons in any CRS: a path or a table, as for `read_points`.
    radius
        Metres on the ground: a number, one for each plot, or the name of a column. Polygons need none.
    codes
        The names of the rasters that hold classes. They are never averaged: each plot takes the pixel under
        its centre.
    x, y, crs
        As for `read_points`.

    Returns
    -------
    geopandas.GeoDataFrame
        The plots in their order, with a float64 column for each raster that is NaN where it has no value.
        ``attrs["missing"]`` counts those plots for each raster, ``attrs["plot_area_m2"]`` is the footprints'
        median ground area (None for bare points), and ``attrs["notes"]`` says how each raster was read.
    """
    classes = _check_names(rasters, codes)
    layers = {name: as_layer(raster, name) for name, raster in rasters.items()}
    table = read_points(plots, x, y, crs).copy(deep=False)
    table.attrs["notes"] = list(table.attrs["notes"])
    footprints = _footprints(table, radius, next(iter(layers.values())).grid)
    if table.crs is None:
        table = table.set_crs(footprints.crs)
    notes, missing = table.attrs["notes"], {}
    for name, layer in layers.items():
        if name == table.active_geometry_name:
            raise InputError(
                f"A raster cannot be called {name!r}, like the plots' shapes. Choose another name."
            )
        if name in table.columns:
            placing.add_note(
                table, f"the column {name!r} was replaced by values from its raster.", caution=True
            )
        notes += layer.notes
        values = _read(name, layer, footprints, name in classes, notes)
        missing[name] = int(np.isnan(values).sum())
        if missing[name]:
            notes.append(
                f"{missing[name]:,} of {len(table):,} plots have no {name}: they lie on nodata or off {layer.name}."
            )
        if missing[name] == len(table):
            warn(f"{notes[-1]} Check the plots' coordinates and both CRSs.")
        table[name] = values
    areas = np.concatenate([np.pi * footprints.radii**2, _ground_areas(footprints.shapes)])
    table.attrs["plot_area_m2"] = float(np.median(areas)) if areas.size else None
    table.attrs["missing"], table.attrs["notes"] = missing, list(dict.fromkeys(notes))
    return table


def _check_names(rasters: Any, codes: Iterable[str]) -> set[str]:
    if not isinstance(rasters, Mapping) or not rasters or not all(isinstance(name, str) for name in rasters):
        raise InputError(
            'rasters must name each raster, as in {"height": "height.tif"}, and plots come second.'
        )
    if not isinstance(codes, Iterable):
        raise InputError(f'codes is {codes!r}. List the names of the rasters of classes, as in ["stratum"].')
    classes = {codes} if isinstance(codes, str) else set(codes)
    if unknown := classes - set(rasters):
        raise InputError(f"codes names {sorted(unknown, key=str)}, but the rasters are {list(rasters)}.")
    return classes


def _footprints(table: gpd.GeoDataFrame, radius: Any, grid: Grid) -> _Plots:
    x, y, any_polygons = centres(table.geometry.array, source_of(table))
    crs = parse_crs(table.crs or grid.crs)
    if table.crs is None:
        placing.adopt_grid_crs(table, x, y, grid, crs)
    else:
        placing.onto_grid(table, x, y, crs, grid, parse_crs(grid.crs))  # It refuses swapped coordinates.
    shapes = table.geometry.to_numpy() if any_polygons else np.empty(0, object)
    polygons = np.flatnonzero(shapely.get_dimensions(shapes) == 2)
    outlines = gpd.GeoDataFrame({"zone": polygons}, geometry=shapes[polygons], crs=crs)
    outlines.attrs["source"] = source_of(table)
    radii = np.zeros(len(table)) if radius is None else _radii(table, radius, polygons)
    circles = np.flatnonzero(radii)
    if radius is not None and polygons.size:
        placing.add_note(table, f"radius was not used for the {polygons.size:,} plots that are polygons.")
    return _Plots(x, y, crs, polygons, outlines, circles, radii[circles])


def _radii(table: gpd.GeoDataFrame, radius: Any, polygons: np.ndarray) -> np.ndarray:
    if isinstance(radius, str):
        radius = numeric_columns(table, [radius]).iloc[:, 0].to_numpy()
    elif hasattr(radius, "reindex"):
        radius = radius if radius.index.equals(table.index) else radius.reindex(table.index)
    try:
        radii = np.broadcast_to(np.asarray(radius, np.float64), len(table)).copy()
    except (TypeError, ValueError) as error:
        raise InputError(
            f"radius must be a number of metres, a column's name, or a number for each of {len(table):,} plots."
        ) from error
    radii[polygons] = 0
    if (bad := np.flatnonzero(~((radii >= 0) & (radii <= _LARGEST_RADIUS)))).size:
        raise InputError(
            f"{source_of(table)}, row {table.index[bad[0]]}: the radius is {radii[bad[0]]:g}. "
            f"Give metres on the ground, from 0 to {_LARGEST_RADIUS:,.0f}."
        )
    return radii


def _read(name: str, layer: Layer, plots: _Plots, is_code: bool, notes: list[str]) -> np.ndarray:
    """One raster's value at each plot. How it was read is added to `notes`."""
    sums = np.zeros((4, plots.x.size))
    circles, polygons = (
        (plots.circles[:0], plots.polygons[:0]) if is_code else (plots.circles, plots.polygons)
    )
    if circles.size:
        sums[:, circles] = circle_sums(
            layer, plots.x[circles], plots.y[circles], plots.crs, plots.radii, notes
        )
    if polygons.size:
        sums[:, polygons] = polygon_sums(layer, trace_outlines(plots.shapes, layer.grid), notes)
    total, valid, held, overhangs = sums
    values = np.divide(total, valid, out=np.full(total.size, np.nan), where=valid > 0)
    bare = np.flatnonzero(held == 0)
    values[bare] = point_values(layer, plots.x[bare], plots.y[bare], plots.crs, notes)

    kinds = " or ".join(kind for kind, some in (("polygon", polygons), ("radius", circles)) if some.size)
    if not kinds:
        notes.append(f"{name} is the pixel under each plot's centre.")
        return values
    notes.append(f"{name} is the mean of the valid pixels whose centres lie in each plot's {kinds}.")
    if small := np.count_nonzero(~np.isnan(values[bare])):
        notes.append(
            f"{small:,} of {values.size:,} plots hold no pixel centre of {name}, "
            "and take the pixel under their own centre."
        )
    if partial := np.count_nonzero((valid > 0) & (valid < held)):
        notes.append(f"{partial:,} of {values.size:,} plots lie partly on nodata of {name}.")
    if cut := np.count_nonzero(overhangs[valid > 0]):
        notes.append(
            f"{cut:,} of {values.size:,} plots reach over the edge of {name}, and take the mean of the rest."
        )
    return values


def _ground_areas(shapes: gpd.GeoDataFrame) -> np.ndarray:
    """Square metres of small polygons: half the length of Σ pᵢ × pᵢ₊₁ round each ring, in Earth-centred space."""
    if shapes.empty:
        return np.empty(0)
    parts, owners = shapely.get_parts(shapes.geometry.to_numpy(), return_index=True)
    rings, part_of_ring = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    ground = ground_positions(points[:, 0], points[:, 1], shapes.crs)
    # Each ring starts and ends at 0, so none runs into the next.
    ground -= ground[np.searchsorted(ring, ring)]
    vectors = [np.bincount(ring[1:], axis, rings.size) for axis in np.cross(ground[:-1], ground[1:]).T]
    signs = np.where(np.diff(part_of_ring, prepend=-1) > 0, 1, -1)  # A part's first ring is its outer one.
    return np.bincount(owners[part_of_ring], signs * np.linalg.norm(vectors, axis=0) / 2, len(shapes))

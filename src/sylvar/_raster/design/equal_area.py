"""The grid on which equal counts of pixels are equal areas of ground."""

import math
from numbers import Real
from typing import Any

import numpy as np
from pyproj.crs import GeographicCRS, ProjectedCRS
from pyproj.crs.coordinate_operation import (
    LambertAzimuthalEqualAreaConversion,
    LambertCylindricalEqualAreaConversion,
)

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._grid import Grid, ground_metric, ground_positions, parse_crs, transformer, uniform_area
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import Layer
from sylvar._raster.design.curve_cells import CurveCells

# Pixel areas that differ by no more than this share count as equal.
_TOLERANCE = 0.01
# An azimuthal projection distorts shapes too much beyond this many metres from its centre.
_AZIMUTHAL_REACH = 6e6
_LATTICE = 65


def equal_area_mask(mask: Layer, resolution: Any) -> Layer:
    """The mask itself, or a lazy warp of it where its pixels differ in area or a `resolution` is asked for."""
    if resolution is not None and (
        isinstance(resolution, bool)
        or not isinstance(resolution, Real)
        or not 0 < float(resolution) < math.inf
    ):
        raise InputError(f"resolution is {resolution!r}. Give a pixel's side in metres, or leave it out.")
    grid = mask.grid
    if resolution is None and uniform_area(grid) is not None:
        return mask
    areas = _areas(grid, *np.meshgrid(*(np.linspace(0, size - 1, _LATTICE) for size in grid.shape)))
    areas = areas[np.isfinite(areas) & (areas > 0)]
    spread = areas.max() / areas.min() - 1
    if resolution is None and spread <= _TOLERANCE:
        return mask
    side = float(resolution or f"{math.sqrt(np.median(areas)):.3g}")
    true_scale = abs(np.median(areas) / (grid.dx * grid.dy * grid.unit**2) - 1) <= _TOLERANCE
    if spread <= _TOLERANCE and true_scale:
        target = _covering(grid.bounds, side / grid.unit, grid.crs)
    else:
        target = _equal_area_grid(grid, side)
    _limits.check(target.window.size, _limits.DESIGN_PIXELS, f"{mask.name} at a resolution of {side:g} m")
    warped = align(mask, target, codes=True)
    if spread > _TOLERANCE:
        warped.notes += (
            f"The pixels of {mask.name} differ in area by {spread:.1%}, hence the equal-area grid.",
        )
    return warped


def forest_pixel_area(grid: Grid, cells: CurveCells, counts: np.ndarray) -> float:
    """The mean ground area of the forest pixels in m², from the area at the middle of each cell."""
    if (area := uniform_area(grid)) is not None:
        return area
    rows, columns = (
        (index * cells.side + np.minimum((index + 1) * cells.side, size) - 1) / 2
        for index, size in zip(np.nonzero(counts), grid.shape, strict=True)
    )
    return float(np.average(_areas(grid, rows, columns), weights=counts[counts > 0]))


def _areas(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    metric = ground_metric(grid, rows, columns)
    return np.sqrt(np.maximum(metric[..., 0] * metric[..., 2] - metric[..., 1] ** 2, 0))


def _covering(bounds: tuple[float, ...], side: float, crs: str) -> Grid:
    west, south, east, north = bounds
    height, width = (max(math.ceil(extent / side - 1e-6), 1) for extent in (north - south, east - west))
    return Grid(height, width, west, north, side, side, crs)


def _equal_area_grid(grid: Grid, side: float) -> Grid:
    """Lambert's azimuthal projection about the grid's middle, or his cylindrical one for a vast grid."""
    degrees = GeographicCRS(datum=parse_crs(grid.crs).geodetic_crs.datum)  # type: ignore[union-attr]
    west, south, east, north = grid.bounds
    x, y = np.meshgrid(np.linspace(west, east, 8 * _LATTICE + 1), np.linspace(south, north, 8 * _LATTICE + 1))
    if grid.is_geographic:
        y = np.clip(y, -grid.turn / 4, grid.turn / 4)
    middle = (west + east) / 2, (south + north) / 2
    longitude, latitude = (round(angle, 4) for angle in transformer(grid.crs, degrees).transform(*middle))
    chords = np.linalg.norm(
        ground_positions(x[::8, ::8], y[::8, ::8], grid.crs) - ground_positions(*middle, grid.crs), axis=-1
    )
    conversion = (
        LambertAzimuthalEqualAreaConversion(latitude, longitude)
        if chords.max() <= _AZIMUTHAL_REACH
        else LambertCylindricalEqualAreaConversion(30, longitude)
    )
    crs = ProjectedCRS(conversion, conversion.method_name, geodetic_crs=degrees).to_wkt()
    x, y = transformer(grid.crs, crs).transform(x, y)
    x, y = x[np.isfinite(x)], y[np.isfinite(y)]
    # Whole multiples of the side, so that rounding in the projection cannot move the grid.
    low, high = np.floor([x.min() / side, y.min() / side]), np.ceil([x.max() / side, y.max() / side])
    return _covering(tuple(float(edge * side) for edge in (*low, *high)), side, crs)

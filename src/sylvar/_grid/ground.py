"""True ground area and distance of pixels, on the ellipsoid of their CRS."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sylvar._grid.grid import Grid, parse_crs, transformer
from sylvar._grid.window import Window

# A projection's scale is so smooth that linear interpolation over this many metres errs by about 1e-7.
_NODE_SPACING = 4000.0


@lru_cache(maxsize=64)
def _datum(crs: str) -> tuple[str | None, float, float, float]:
    """The geodetic CRS (None for a local one), radians in its unit, semi-major axis and eccentricity²."""
    parsed = parse_crs(crs)
    geodetic, ellipsoid = parsed.geodetic_crs, parsed.ellipsoid
    if geodetic is None or ellipsoid is None:
        return None, 0.0, 0.0, 0.0
    geodetic = parsed if parsed.is_geographic else geodetic
    major, minor = ellipsoid.semi_major_metre, ellipsoid.semi_minor_metre
    return geodetic.srs, geodetic.axis_info[0].unit_conversion_factor, major, 1 - (minor / major) ** 2


def ground_positions(x: ArrayLike, y: ArrayLike, crs: Any) -> np.ndarray:
    """Earth-centred coordinates in metres, shape (…, 3). Chords equal ground distances to 1e-5 up to 100 km."""
    parsed = parse_crs(crs)
    geodetic, radians, major, eccentricity2 = _datum(parsed.srs)
    x, y = np.broadcast_arrays(np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64))
    if geodetic is None:
        return np.stack([x, y, np.zeros_like(x)], axis=-1) * parsed.axis_info[0].unit_conversion_factor
    if not parsed.is_geographic:
        x, y = map(np.asarray, transformer(parsed, geodetic).transform(x, y))
    with np.errstate(invalid="ignore"):  # Corners of a world projection lie off the Earth.
        longitude, sine, cosine = x * radians, np.sin(y * radians), np.cos(y * radians)
        normal = major / np.sqrt(1 - eccentricity2 * sine**2)
        ring = normal * cosine
        axes = [ring * np.cos(longitude), ring * np.sin(longitude), normal * (1 - eccentricity2) * sine]
    return np.stack(axes, axis=-1)


def ground_metric(grid: Grid, rows: ArrayLike, columns: ArrayLike) -> np.ndarray:
    """(E, F, G) at pixel centres, shape (…, 3): d² = E·Δrow² + 2F·Δrow·Δcolumn + G·Δcolumn², in m²."""
    x, y = np.broadcast_arrays(*grid.centres(rows, columns))
    step = (3e-5 if grid.is_geographic else 200.0) / grid.unit
    ends = ground_positions(
        np.stack([x, x, x + step, x - step]), np.stack([y - step, y + step, y, y]), grid.crs
    )
    down, across = (ends[0] - ends[1]) * grid.dy / (2 * step), (ends[2] - ends[3]) * grid.dx / (2 * step)
    return np.stack([(down * down).sum(-1), (down * across).sum(-1), (across * across).sum(-1)], axis=-1)


def _areas_at(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    metric = ground_metric(grid, rows[:, None], columns[None, :])
    return np.sqrt(np.maximum(metric[..., 0] * metric[..., 2] - metric[..., 1] ** 2, 0))


@lru_cache(maxsize=64)
def uniform_area(grid: Grid) -> float | None:
    """The ground area in m² of every pixel of an equal-area grid; None for any other grid."""
    if grid.is_geographic:
        return None
    nominal = grid.dx * grid.dy * grid.unit**2
    areas = _areas_at(grid, np.linspace(0, grid.height - 1, 9), np.linspace(0, grid.width - 1, 9))
    areas = areas[np.isfinite(areas)]
    return nominal if np.all(abs(areas / nominal - 1) < 1e-7) else None


def _row_areas(grid: Grid, window: Window) -> np.ndarray:
    """Exact areas between parallels, from the authalic function q (Snyder 1987, equation 3-12)."""
    _, _, major, eccentricity2 = _datum(grid.crs)
    latitude = (grid.north - np.arange(window.top, window.bottom + 1) * grid.dy) * grid.unit
    sine = np.sin(np.clip(latitude, -np.pi / 2, np.pi / 2))
    eccentricity = np.sqrt(eccentricity2)
    stretched = np.arctanh(eccentricity * sine) / eccentricity if eccentricity else sine
    q = (1 - eccentricity2) * (sine / (1 - eccentricity2 * sine**2) + stretched)
    return -np.diff(q)[:, None] * major**2 / 2 * grid.dx * grid.unit


def area_nodes(grid: Grid, window: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Areas in a window as (profiles, index, share): row r is profiles[i] + share[r]·(profiles[i+1] − profiles[i]).

    Here i = index[r]. The nodes are fixed to the grid, so a pixel's area does not depend on the window.
    """
    height, width = window.shape
    if (area := uniform_area(grid)) is not None:
        return np.full((2, width), area), np.zeros(height, np.int64), np.zeros(height)
    if grid.is_geographic:
        return (
            np.repeat([[0.0], [1.0]], width, axis=1),
            np.zeros(height, np.int64),
            _row_areas(grid, window)[:, 0],
        )
    step = max(int(_NODE_SPACING / (max(grid.dx, grid.dy) * grid.unit)), 1)
    rows, columns = np.arange(window.top, window.bottom), np.arange(window.left, window.right)
    node_rows = np.arange(window.top // step, (window.bottom - 1) // step + 2) * step
    node_columns = np.arange(window.left // step, (window.right - 1) // step + 2) * step
    nodes = _areas_at(grid, node_rows, node_columns)
    # Only the rim of a world projection has no inverse; its nominal area is the best that is known there.
    nodes[~np.isfinite(nodes)] = grid.dx * grid.dy * grid.unit**2
    profiles = np.array([np.interp(columns, node_columns, line) for line in nodes])
    return profiles, (rows - node_rows[0]) // step, rows % step / step


def cell_areas(grid: Grid, window: Window) -> np.ndarray:
    """Ground areas in m² of a window's pixels, as an array that broadcasts to its shape."""
    if (area := uniform_area(grid)) is not None:
        return np.full((1, 1), area)
    if grid.is_geographic:
        return _row_areas(grid, window)
    profiles, index, share = area_nodes(grid, window)
    return profiles[index] + share[:, None] * np.diff(profiles, axis=0)[index]

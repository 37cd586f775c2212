"""Settling the CRS of coordinates, and checking it against the rasters that they are meant for."""

from typing import Any

import numpy as np
import pandas as pd
from pyproj import CRS

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, describe_crs, same_crs, transformer
from sylvar._io.tabular.columns import source_of

PROBES = 2000
BATCH = 2**16


def add_note(table: pd.DataFrame, sentence: str, *, caution: bool = False) -> None:
    """Note something about a table once, and warn of it if it could change a result."""
    sentence = f"{source_of(table)}: {sentence}"
    if sentence not in table.attrs["notes"]:
        table.attrs["notes"].append(sentence)
        if caution:
            warn(sentence)


def drop_rows(table: pd.DataFrame, keep: np.ndarray, reason: str) -> pd.DataFrame:
    """The rows to keep. The others are counted under `reason`."""
    count = len(keep) - int(np.count_nonzero(keep))
    if not count:
        return table
    table = table[keep]
    table.attrs["dropped"][reason] = table.attrs["dropped"].get(reason, 0) + count
    add_note(table, f"{count:,} of {len(keep):,} rows were dropped: {reason}.", caution=True)
    return table


def grid_of(raster: Any) -> Grid:
    """The grid of a raster, given as a path, an array or the grid itself."""
    if isinstance(raster, Grid):
        return raster
    # Imported here, so that reading a table alone does not load xarray and Dask.
    from sylvar._io.rasters.raster import as_layer

    return as_layer(raster).grid


def transformed(x: np.ndarray, y: np.ndarray, start: CRS, end: CRS) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in another CRS; infinite where it cannot show them."""
    if same_crs(start, end):
        return x, y
    # pyproj takes an array of one element for a scalar.
    new_x, new_y = transformer(start, end).transform(*((x, y) if len(x) != 1 else (list(x), list(y))))
    return np.asarray(new_x), np.asarray(new_y)


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether most coordinates are small enough to be degrees, in either order."""
    return 2 * int(np.count_nonzero((np.abs(x) <= 360) & (np.abs(y) <= 360))) >= len(x)


def check_degrees(table: pd.DataFrame, x: np.ndarray, y: np.ndarray) -> None:
    """Refuse longitudes and latitudes that are no place on Earth."""
    if not len(x) or (max(y.max(), -y.min()) <= 90 and max(x.max(), -x.min()) <= 360):
        return
    row = int(np.argmax((np.abs(y) > 90) | (np.abs(x) > 360)))
    if abs(x[row]) <= 90 and abs(y[row]) <= 360:
        cause = "Longitude and latitude look swapped: exchange them"
    else:
        cause = "Correct that row, or give the right crs if these are not degrees"
    raise InputError(
        f"{source_of(table)}, row {table.index[row]}: longitude {x[row]:.8g} and latitude {y[row]:.8g} "
        f"are out of range. {cause}."
    )


def on_grid(x: np.ndarray, y: np.ndarray, like: Grid) -> np.ndarray:
    """Which points, in the grid's own CRS, fall on it."""
    inside = np.empty(len(x), bool)
    for start in range(0, len(x), BATCH):
        part = slice(start, start + BATCH)
        inside[part] = like.locate(x[part], y[part])[2]
    return inside


def _any_on_grid(x: np.ndarray, y: np.ndarray, like: Grid) -> bool:
    """A few probes settle the usual case. The full count keeps the answer free of row order."""
    step = len(x) // PROBES + 1
    return bool(on_grid(x[::step], y[::step], like).any() or on_grid(x, y, like).any())


def adopt_grid_crs(table: pd.DataFrame, x: np.ndarray, y: np.ndarray, like: Grid, crs: CRS) -> None:
    """Accept the rasters' CRS for points that have none, if the points then fall on the rasters."""
    source, count = source_of(table), int(on_grid(x, y, like).sum())
    pixel = max(like.dx, like.dy)
    # Degrees taken for metres huddle at the origin, which many national grids contain.
    huddled = not crs.is_geographic and could_be_degrees(x, y) and 0 < max(np.ptp(x), np.ptp(y)) < pixel
    # Metres taken for degrees would wrap round the globe and land anywhere.
    if crs.is_geographic and not could_be_degrees(x, y):
        count = 0
    elif not count and _any_on_grid(y, x, like):
        raise _swapped(source, crs)
    if not count or huddled:
        example = (
            "crs='EPSG:4326' if they are degrees" if could_be_degrees(x, y) else "such as crs='EPSG:32622'"
        )
        raise InputError(
            f"{source} has no CRS, and its points (x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to "
            f"{y.max():.8g}) do not fit the rasters in {describe_crs(crs)}. Give crs, {example}."
        )
    add_note(
        table,
        f"no CRS is given, so that of the rasters was taken; {count:,} of {len(x):,} points then fall on them.",
        caution=2 * count < len(x),
    )


def onto_grid(
    table: pd.DataFrame, x: np.ndarray, y: np.ndarray, crs: CRS, like: Grid, target: CRS
) -> tuple[np.ndarray, np.ndarray]:
    """Points in the grid's CRS. If they miss the grid, but would hit it with x and y exchanged, say so."""
    source = source_of(table)
    moved = transformed(x, y, crs, target)
    if not _any_on_grid(*moved, like) and _any_on_grid(*transformed(y, x, crs, target), like):
        raise _swapped(source, crs)
    return moved


def _swapped(source: str, crs: CRS) -> InputError:
    axes = "longitude and latitude" if crs.is_geographic else "x and y"
    return InputError(
        f"{source}: {axes} look swapped. The points miss the rasters, but fall on them when the two are "
        "exchanged. Exchange the columns or their names."
    )

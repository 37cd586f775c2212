"""Settling the CRS of coordinates, and checking it against the rasters that they are meant for."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from sylvar._errors import InputError, warn
from sylvar._io.columns import source_of
from sylvar._io.shapes import crs_name, parsed_crs

if TYPE_CHECKING:
    from sylvar._grid import Grid

PROBES = 2000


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


def grid_crs(like: "Grid | None") -> CRS | None:
    """The CRS of a grid, if there is one."""
    return None if like is None else parsed_crs(like.crs, "The raster")


def transformed(
    x: np.ndarray, y: np.ndarray, start: CRS, end: CRS, source: str
) -> tuple[np.ndarray, np.ndarray]:
    """Coordinates in another CRS; infinite where it cannot show them."""
    if start.equals(end, ignore_axis_order=True):
        return x, y
    try:
        transformer = Transformer.from_crs(start, end, always_xy=True)
    except ProjError as error:
        raise InputError(f"{source}: {start.name} cannot be converted to {end.name}. Check both.") from error
    # pyproj takes an array of one element for a scalar.
    new_x, new_y = transformer.transform(*((x, y) if len(x) != 1 else (list(x), list(y))))
    return np.asarray(new_x), np.asarray(new_y)


def could_be_degrees(x: np.ndarray, y: np.ndarray) -> bool:
    """Whether most coordinates are small enough to be degrees, in either order."""
    return 2 * np.count_nonzero((np.abs(x) <= 360) & (np.abs(y) <= 360)) >= len(x)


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


def on_grid(x: np.ndarray, y: np.ndarray, like: "Grid", crs: CRS) -> np.ndarray:
    """Which points, in the grid's own CRS, fall on it."""
    height, width = like.shape
    inverse = ~like.transform
    inside = np.zeros(len(x), bool)
    with np.errstate(invalid="ignore", over="ignore"):
        for turn in (0, 360, -360) if crs.is_geographic else (0,):
            column = inverse.a * (x + turn) + inverse.b * y + inverse.c
            row = inverse.d * (x + turn) + inverse.e * y + inverse.f
            inside |= (column >= 0) & (column <= width) & (row >= 0) & (row <= height)
    return inside


def _any_on_grid(x: np.ndarray, y: np.ndarray, like: "Grid", crs: CRS) -> bool:
    """A few probes settle the usual case. The full count keeps the answer free of row order."""
    step = len(x) // PROBES + 1
    return bool(on_grid(x[::step], y[::step], like, crs).any() or on_grid(x, y, like, crs).any())


def adopt_grid_crs(table: pd.DataFrame, x: np.ndarray, y: np.ndarray, like: "Grid", crs: CRS) -> None:
    """Accept the rasters' CRS for points that have none, if the points then fall on the rasters."""
    source, count = source_of(table), int(on_grid(x, y, like, crs).sum())
    pixel = abs(like.transform.determinant) ** 0.5
    # Degrees taken for metres huddle at the origin, which many national grids contain.
    huddled = not crs.is_geographic and could_be_degrees(x, y) and 0 < max(np.ptp(x), np.ptp(y)) < pixel
    if not count and _any_on_grid(y, x, like, crs):
        raise _swapped(source, crs)
    if not count or huddled:
        example = (
            "crs='EPSG:4326' if they are degrees" if could_be_degrees(x, y) else "such as crs='EPSG:32622'"
        )
        raise InputError(
            f"{source} has no CRS, and its points (x {x.min():.8g} to {x.max():.8g}, y {y.min():.8g} to "
            f"{y.max():.8g}) do not fit the rasters in {crs_name(crs)}. Give crs, {example}."
        )
    add_note(
        table,
        f"no CRS is given, so that of the rasters was taken; {count:,} of {len(x):,} points then fall on them.",
        caution=2 * count < len(x),
    )


def onto_grid(
    table: pd.DataFrame, x: np.ndarray, y: np.ndarray, crs: CRS, like: "Grid", target: CRS
) -> tuple[np.ndarray, np.ndarray]:
    """Points in the grid's CRS. If they miss the grid, but would hit it with x and y exchanged, say so."""
    source = source_of(table)
    moved = transformed(x, y, crs, target, source)
    if not _any_on_grid(*moved, like, target):
        if _any_on_grid(*transformed(y, x, crs, target, source), like, target):
            raise _swapped(source, crs)
    return moved


def _swapped(source: str, crs: CRS) -> InputError:
    axes = "longitude and latitude" if crs.is_geographic else "x and y"
    return InputError(
        f"{source}: {axes} look swapped. The points miss the rasters, but fall on them when the two are "
        "exchanged. Exchange the columns or their names."
    )

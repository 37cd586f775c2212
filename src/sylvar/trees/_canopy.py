"""Reading a canopy height model in metres, whatever its units and CRS."""

from dataclasses import dataclass

import numpy as np
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, Window, ground_metric
from sylvar._io.rasters.layer import Layer
from sylvar.trees._segment import fill_holes

HEIGHT_UNITS = {"m": 1.0, "dm": 0.1, "cm": 0.01, "ft": 0.3048}
# The tallest known tree has 116 m. Beyond these limits a cell is noise or fill.
HIGHEST, LOWEST = 130.0, -10.0
# A projection that errs by less than this is taken at its word, so that cells and plots keep their round sizes.
TRUE_SCALE = 0.005
_MOST_STRETCH = 0.05


def cell_sides(grid: Grid, name: str) -> tuple[float, float]:
    """A cell's height and width in ground metres, at the raster's centre."""
    rows = np.array([0.5, 0, 0, 1, 1]) * (grid.height - 1)
    columns = np.array([0.5, 0, 1, 0, 1]) * (grid.width - 1)
    sides = np.sqrt(ground_metric(grid, rows, columns)[:, [0, 2]])
    if not np.all(np.abs(sides / sides[0] - 1) < _MOST_STRETCH):
        raise InputError(
            f"{name}: the cells' ground size varies by more than {_MOST_STRETCH:.0%} over the raster. "
            "Check its CRS, or warp it to a local projection."
        )
    nominal = np.array([grid.dy, grid.dx]) * grid.unit
    dy, dx = nominal if np.all(np.abs(sides[0] / nominal - 1) < TRUE_SCALE) else sides[0]
    return round(float(dy), 7), round(float(dx), 7)


@dataclass(frozen=True)
class Heights:
    """A window in metres with NaN for missing, and where values were negative or impossible."""

    metres: np.ndarray
    negative: np.ndarray
    impossible: np.ndarray


def read_heights(layer: Layer, window: Window, unit: str) -> Heights:
    """Read a window that may reach past the raster. Negative heights become 0, impossible ones missing."""
    inside = window.overlap(layer.grid.window)
    metres = np.full(window.shape, np.nan, np.float32)
    if inside.size:
        with np.errstate(over="ignore"):
            metres[inside.within(window)] = layer.read(inside) * HEIGHT_UNITS[unit]
    impossible = (metres > HIGHEST) | (metres < LOWEST)
    metres[impossible] = np.nan
    negative = metres < 0
    metres[negative] = 0
    return Heights(metres, negative, impossible)


def covered_shares(layer: Layer, outlines: np.ndarray, unit: str) -> np.ndarray:
    """The share of each outline, in the layer's CRS, that has heights once narrow holes are filled."""
    grid, sides = layer.grid, cell_sides(layer.grid, layer.name)
    shares = np.zeros(len(outlines))
    for number, outline in enumerate(outlines):
        west, south, east, north = outline.bounds
        rows, columns = grid.position([west, east], [north, south])
        box = Window(*np.floor([rows[0], rows[1] + 1, columns[0], columns[1] + 1]).astype(int).tolist())
        margin = int(3 / min(sides)) + 1
        cells = 0
        for part in box.overlap(grid.window).split(1024, 1024):
            window = part.pad(margin, margin)
            filled = fill_holes(read_heights(layer, window, unit).metres, *sides)[part.within(window)]
            x, y = grid.centres(np.arange(part.top, part.bottom), np.arange(part.left, part.right))
            cells += int((shapely.contains_xy(outline, x, y[:, None]) & np.isnan(filled)).sum())
        shares[number] = (
            outline.intersection(shapely.box(*grid.bounds)).area - cells * grid.dx * grid.dy
        ) / outline.area
    return np.clip(shares, 0, 1)

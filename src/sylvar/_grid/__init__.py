"""Where pixels are: shape, transform and CRS, and their true ground area and distance."""

from sylvar._grid.grid import Grid, describe_crs, full_turn, parse_crs, same_crs, transformer
from sylvar._grid.ground import area_nodes, cell_areas, ground_metric, ground_positions, uniform_area
from sylvar._grid.window import Window

__all__ = [
    "Grid",
    "Window",
    "area_nodes",
    "cell_areas",
    "describe_crs",
    "full_turn",
    "ground_metric",
    "ground_positions",
    "parse_crs",
    "same_crs",
    "transformer",
    "uniform_area",
]

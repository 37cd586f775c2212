"""The section on the sample design."""

import itertools
import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from sylvar._display import PALETTE
from sylvar._errors import SylvarError
from sylvar._grid import describe_crs, parse_crs
from sylvar._io.tabular.zones import read_zones
from sylvar._raster.design import plot as design_plot
from sylvar._raster.zoning import is_raster
from sylvar._report.blocks import Block, Facts, Image, Picture, Section, Table, Text, drawing
from sylvar._report.borders import polygon_borders
from sylvar._report.map_figure import draw_borders, frame_map, map_size
from sylvar._report.numbers import Rounding, fixed, significant
from sylvar._report.results import Results
from sylvar._report.thumbnail import SIDE

_GAPS = 5
_MOST_ZONES = 60  # More borders would hide the segments.


def design_section(results: Results) -> Section | None:
    if not (design := results.design):
        return None
    figures = design.to_dict()
    fate = "added to the last segment" if figures["remainder_merged"] else "left out"
    nearest = figures["neighbour_distance_m"]
    text = (
        f"The forest was ordered along a {design.curve.capitalize()} curve and cut into {figures['count']:,} "
        "segments of equal area, the smallest for which every segment holds a lidar shot. One shot was drawn at "
        "random in each. Long stretches of forest without a shot set the size of all segments."
    )
    facts = [
        ("Forest", f"{significant(design.area_ha)} ha, {design.n_pixels:,} pixels"),
        ("Pixels with a shot", f"{design.n_occupied:,}"),
        ("Segments and chosen shots", f"{figures['count']:,}"),
        ("One segment", f"{significant(design.segment_area_ha)} ha, {figures['length']:,} pixels"),
        (
            f"Remainder, {fate}",
            f"{significant(figures['remainder_area_ha'])} ha, {figures['remainder']:,} pixels",
        ),
        ("Chosen shots' median spacing", f"{significant(nearest['median'])} m"),
        ("Chosen shots' least spacing", f"{significant(nearest['min'])} m"),
    ]
    size = map_size(design._mask.grid)
    image = Image(
        drawing(partial(_draw, results=results), (size[0], size[1] - 0.3)), "Segments, shots and gaps"
    )
    caption = (
        "The segments in pale colours, which repeat, with the shots and those chosen. Numbers mark the middles of "
        "the longest gaps."
    )
    if max(design._mask.grid.shape) > design_plot._IMAGE_SIDE or design.n_occupied > design_plot._MOST_SHOTS:
        caption += " The picture is a sample of the pixels and shots, but has every chosen shot."
    blocks: list[Block] = [Text(text), Facts(facts), Picture(caption, [image]), *_gap_table(design)]
    return Section("design", "Sample design", blocks)


def _draw(ax: Any, results: Results) -> None:
    design, grid = results.design, results.design._mask.grid
    design.plot(ax).set_title("")
    handles = ax.get_legend().legend_handles
    names = ["Shots", "Chosen shots", "Remainder"][: len(handles)]
    place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0}
    ax.legend(
        handles, names, ncols=3, frameon=False, handlelength=1, handletextpad=0.4, columnspacing=1, **place
    )
    if results.zones is not None and not is_raster(results.zones) and len(results.zones) <= _MOST_ZONES:
        with suppress(SylvarError):  # Zones that miss the mask have no line to draw.
            draw_borders(ax, polygon_borders(read_zones(results.zones), grid, SIDE)[0], grid, names=False)
    gaps = design.gaps.iloc[:_GAPS]
    rows, columns = grid.position(gaps["x"], gaps["y"], design.sample.crs)
    ring = {"boxstyle": "circle,pad=0.15", "facecolor": "white", "edgecolor": PALETTE[5], "linewidth": 1.2}
    places = np.column_stack([rows, columns])
    for number, (place, mark) in enumerate(zip(places, _apart(places, grid.shape), strict=True), 1):
        x, y = grid.centres(*np.transpose([place, mark]) - 0.5)
        ax.plot(x, y, color=PALETTE[5], linewidth=1.2, marker="o", markersize=3)
        ax.text(x[1], y[1], str(number), ha="center", va="center", fontsize="small", bbox=ring)
    frame_map(ax, grid)


def _apart(places: np.ndarray, shape: tuple[int, int]) -> list[np.ndarray]:
    """For each place (row, column), the nearest spot at which its mark clears the frame and the earlier marks."""
    size = 0.065 * max(shape[1], shape[0] / 1.3)
    margin = np.minimum(0.6 * size, np.divide(shape, 2))
    steps = sorted(itertools.product(range(-_GAPS, _GAPS + 1), repeat=2), key=lambda step: math.hypot(*step))
    marks: list[np.ndarray] = []
    for place in places:
        spots = np.clip(place + size * np.array(steps), margin, shape - margin)
        free = (spot for spot in spots if all(math.dist(spot, mark) > 0.9 * size for mark in marks))
        marks.append(next(free, spots[0]))
    return marks


def _gap_table(design: Any) -> list[Block]:
    if (gaps := design.gaps.iloc[:_GAPS]).empty:
        return [Text("Every forest pixel holds a shot, so there are no gaps.")]
    crs, area = parse_crs(design.sample.crs), Rounding.to_suit(gaps["area_ha"], ())
    names, decimals = (("Longitude", "Latitude"), 4) if crs.is_geographic else (("x", "y"), 0)
    rows = [
        [
            f"Gap {number}",
            f"{gap.length:,}",
            area(gap.area_ha),
            fixed(gap.x, decimals),
            fixed(gap.y, decimals),
        ]
        for number, gap in enumerate(gaps.itertuples(), 1)
    ]
    unit = crs.axis_info[0].unit_name.replace("metre", "m")
    columns = [("Gap", ""), ("Length", "pixels"), ("Area", "ha"), *((name, unit) for name in names)]
    note = f"Coordinates are those of each gap's middle, in {describe_crs(crs)}."
    return [Table("The longest stretches of forest without a shot", columns, rows, note)]

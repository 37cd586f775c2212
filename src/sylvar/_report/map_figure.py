"""A map's picture, with zone outlines and a scale bar."""

import math
from typing import Any

import matplotlib
import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.offsetbox import AnchoredOffsetbox, AuxTransformBox, HPacker, TextArea
from matplotlib.patches import Rectangle

from sylvar._grid import Grid, ground_metric
from sylvar._report.borders import Borders
from sylvar._report.numbers import label, plain
from sylvar._report.thumbnail import Thumbnail

_MOST_VECTOR_POINTS = 20_000


def _metres_a_cell(grid: Grid) -> tuple[float, float] | None:
    """The ground height and width of the middle cell; None where that is off the Earth."""
    down, _, across = np.sqrt(abs(ground_metric(grid, (grid.height - 1) / 2, (grid.width - 1) / 2)))
    return (float(down), float(across)) if down > 0 and across > 0 else None


def map_size(grid: Grid, width: float = 4.2) -> tuple[float, float]:
    """Inches for a map that has its scale bar and legend below it."""
    down, across = _metres_a_cell(grid) or (grid.dy, grid.dx)
    return width, 1.05 + (width - 0.1) * float(np.clip(grid.height * down / (grid.width * across), 0.2, 1.3))


def frame_map(ax: Any, grid: Grid) -> None:
    """Give the axes the grid's extent in its true proportions, and a scale bar that holds at its centre."""
    west, south, east, north = grid.bounds
    ax.set(xlim=(west, east), ylim=(south, north), xticks=[], yticks=[], xlabel="", ylabel="")
    ax.spines[:].set(visible=True, color="#999999", linewidth=0.5)
    if (metres := _metres_a_cell(grid)) is None:
        return
    down, across = metres[0] / grid.dy, metres[1] / grid.dx
    ax.set_aspect(down / across)
    most = 0.3 * (east - west) * across
    power = 10.0 ** math.floor(math.log10(most))
    length = max(factor * power for factor in (1, 2, 5) if factor * power <= most)
    bar = AuxTransformBox(ax.transData)
    bar.add_artist(Rectangle((0, 0), length / across, 0, edgecolor="black", linewidth=2.5, joinstyle="bevel"))
    text = f"{length / 1000:,g} km" if length >= 1000 else f"{length:g} m"
    both = HPacker(children=[bar, TextArea(text)], align="center", pad=0, sep=5)
    place = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes, "prop": FontProperties(size=10)}
    ax.add_artist(AnchoredOffsetbox("upper left", child=both, pad=0.3, borderpad=0, frameon=False, **place))


def draw_borders(ax: Any, borders: Borders, grid: Grid, *, names: bool = True) -> None:
    """Dark lines on a light edge, which show on any colour. Names that would collide are left out."""
    width = 0.7 if borders.count <= 60 else 0.4 if borders.count <= 600 else 0.15
    style = {"rasterized": borders.x.size > _MOST_VECTOR_POINTS, "solid_capstyle": "round"}
    if borders.count <= 60:
        ax.plot(borders.x, borders.y, color="white", linewidth=2.4 * width, alpha=0.8, **style)
    ax.plot(borders.x, borders.y, color="#111111", linewidth=width, **style)
    west, south, east, north = grid.bounds
    tall = 0.07 * max((east - west) / (north - south), 1)
    taken: list[tuple[float, float, float]] = []
    for name, x, y in borders.labels if names else ():
        text = label(name, 14)
        across, up, half = (x - west) / (east - west), (y - south) / (north - south), 0.02 + 0.012 * len(text)
        free = all(abs(across - a) > half + h or abs(up - u) > tall for a, u, h in taken)
        if free and half < across < 1 - half and tall / 2 < up < 1 - tall / 2:
            taken.append((across, up, half))
            box = {"facecolor": "white", "alpha": 0.85, "linewidth": 0, "pad": 1.2}
            ax.text(x, y, text, ha="center", va="center", fontsize="small", bbox=box)


def draw_map(ax: Any, thumbnail: Thumbnail, title: str, *, error: bool = False) -> Any:
    """The prediction, or its standard error, in colours that are even in lightness and safe for the colour-blind."""
    values = thumbnail.standard_error if error else thumbnail.prediction
    assert values is not None
    west, south, east, north = thumbnail.grid.bounds
    if (valid := values[np.isfinite(values)]).size:
        low, high, extend = _colour_range(valid)
        colours = matplotlib.colormaps["magma_r" if error else "viridis"](np.linspace(0.1 * error, 1, 48))
        image = ax.imshow(
            values,
            extent=(west, east, south, north),
            cmap=matplotlib.colors.ListedColormap(colours),
            vmin=low,
            vmax=high,
            interpolation="nearest",
            interpolation_stage="data",
        )
        bar = ax.figure.colorbar(
            image, ax=ax, location="bottom", extend=extend, aspect=32, pad=0.02, format=lambda v, _: plain(v)
        )
        bar.set_label(label(title))
        bar.solids.set_edgecolor("face")  # or viewers show seams between the colours
        bar.outline.set_linewidth(0.4)
        bar.ax.locator_params(nbins=5)
    else:
        ax.text(0.5, 0.5, "No pixel shown has a value", transform=ax.transAxes, ha="center")
    if thumbnail.borders:
        draw_borders(ax, thumbnail.borders, thumbnail.grid, names=not error)
    frame_map(ax, thumbnail.grid)
    return ax


def _colour_range(values: np.ndarray) -> tuple[float, float, str]:
    """The middle 99% of the values, so that a few outliers do not take the colours, and which ends are cut."""
    low, high = np.quantile(values, [0.005, 0.995]).tolist()
    # A nearly constant layer must look nearly constant.
    if high - low < 0.2 * (middle := abs(low + high) / 2):
        low, high = (low + high) / 2 - 0.1 * middle, (low + high) / 2 + 0.1 * middle
    high += high == low
    return (
        low,
        high,
        ("neither", "min", "max", "both")[int(values.min() < low) + 2 * int(values.max() > high)],
    )

"""The map of a design."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.colors import ListedColormap, to_rgb
from matplotlib.patches import Patch

from sylvar._display import PALETTE, axes
from sylvar._grid import parse_crs
from sylvar._kernels.curves import segments_of

if TYPE_CHECKING:
    from sylvar._raster.design.result import Design

# A larger mask is drawn from the cell counts that the design holds, without reading it again.
_MOST_PIXELS = 3 * 10**8
_IMAGE_SIDE = 1000
_MOST_SHOTS = 40_000
_LEFT_OUT = "#bbbbbb"


def plot_design(design: "Design", ax: Any) -> Any:
    """Segments in pale colours, under the shots and the sample."""
    grid, shots, occupancy = design._mask.grid, design._pool.shots, design._pool.occupancy
    ax = axes(ax, (7.0, 1.2 + 6.0 * float(np.clip(grid.height * grid.dy / (grid.width * grid.dx), 0.3, 1.2))))
    segments, forest, step = _thumbnail(design)
    tints = [0.5 + 0.5 * np.array(to_rgb(colour)) for colour in PALETTE if colour != "#000000"]
    colours = ListedColormap([*tints, to_rgb(_LEFT_OUT)])(
        np.where(segments < 0, len(tints), segments % len(tints))
    )
    colours[..., 3] = forest
    west, south, east, north = grid.bounds
    extent = (west, west + forest.shape[1] * step * grid.dx, north - forest.shape[0] * step * grid.dy, north)
    ax.imshow(colours, extent=extent, interpolation="antialiased")

    def draw(x: np.ndarray, y: np.ndarray, **style: Any) -> Any:
        rows, columns = grid.position(x, y, shots.crs)
        return ax.scatter(
            west + columns * grid.dx, north - rows * grid.dy, linewidths=0, rasterized=True, **style
        )

    some = occupancy.order[occupancy.firsts[:: -(-design.n_occupied // _MOST_SHOTS)]]
    sample = design.sample.geometry.array
    size = float(np.clip(4000 / design.segments.count, 0.2, 16))
    handles = [
        draw(
            shots.x[some],
            shots.y[some],
            s=float(np.clip(10_000 / some.size, 0.6, 4)),
            color="#555555",
            alpha=0.35,
            label="shots",
        ),
        draw(sample.x, sample.y, s=size, color="black", label="sample"),
    ]
    if design.segments.remainder and not design._merged:
        handles.append(Patch(color=_LEFT_OUT, label="remainder"))
    legend = ax.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for handle, marker_size in zip(legend.legend_handles, (6, 16), strict=False):
        handle.set_sizes([marker_size])
    unit = parse_crs(grid.crs).axis_info[0].unit_name
    ax.set(
        xlim=(west, east),
        ylim=(south, north),
        xlabel=f"x ({unit})",
        ylabel=f"y ({unit})",
        title=design._title(),
    )
    ax.ticklabel_format(style="plain", useOffset=False)
    ax.locator_params(nbins=5)
    return ax


def _thumbnail(design: "Design") -> tuple[np.ndarray, np.ndarray, int]:
    """The segment and the share of forest at every `step`-th pixel, and that step."""
    cells, grid = design._cells, design._mask.grid
    if grid.window.size > _MOST_PIXELS:
        middles = np.minimum(cells.offsets(design._counts) + design._counts // 2, design.n_pixels - 1)
        segments = segments_of(middles.ravel(), *design._numbering).reshape(middles.shape)
        return segments, np.sqrt(design._counts / design._counts.max()), cells.side
    step = -(-max(grid.shape) // _IMAGE_SIDE)
    ranks = design._rank_array()[::step, ::step].compute()
    return segments_of(ranks.ravel(), *design._numbering).reshape(ranks.shape), ranks >= 0, step

"""A layer's values at points, and its sums over circles and polygons. Only the tiles under them are read."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from sylvar._grid import Grid, Window, ground_metric
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import block_shape
from sylvar._kernels.footprints import circle_spans, span_sums
from sylvar._raster.blocks import Block, Summary, reduce_blocks
from sylvar._raster.outlines import Outlines
from sylvar._raster.zoning import Zoning, polygon_spans

_SIDE = 256  # A task reads one tile, or several small ones that hold about _SIDE² pixels.
_BATCH = 50_000  # Plots whose ground scale is worked out at once, at about 500 bytes each.


def _by_tile(layer: Layer, bounds: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
    """For each tile that any of the windows in `bounds` touches: the part that they cover, and which they are."""
    rows, columns = block_shape(layer.grid, layer.tile, _SIDE)
    top, bottom, left, right = bounds.T
    across = (right - 1) // columns - left // columns + 1
    counts = np.where((bottom > top) & (right > left), ((bottom - 1) // rows - top // rows + 1) * across, 0)
    owner = np.repeat(np.arange(len(bounds)), counts)
    down, along = np.divmod(np.arange(owner.size) - (np.cumsum(counts) - counts)[owner], across[owner])
    per_row = -(-layer.grid.width // columns)
    tiles = (top[owner] // rows + down) * per_row + left[owner] // columns + along
    order = np.argsort(tiles, kind="stable")
    tiles, owner = tiles[order], owner[order]
    starts = np.flatnonzero(np.diff(tiles, prepend=-1))
    for tile, members in zip(tiles[starts].tolist(), np.split(owner, starts[1:]), strict=False):
        row, column = divmod(tile, per_row)
        whole = Window(row * rows, (row + 1) * rows, column * columns, (column + 1) * columns)
        own = bounds[members]
        low, high = own.min(axis=0).tolist(), own.max(axis=0).tolist()
        yield whole.overlap(Window(low[0], high[1], low[2], high[3])), members


def _gather(step: Callable[..., Summary], blocks: list[Block], layer: Layer, notes: list[str]) -> Summary:
    summary, remarks = reduce_blocks(step, blocks, {"raster": layer}, label="reading plots")
    notes += remarks
    return summary


def _pick(window: Window, layers: Mapping[str, Layer], cargo: Any) -> Summary:
    plots, rows, columns = cargo
    return {"plot": plots, "value": layers["raster"].read(window)[rows - window.top, columns - window.left]}


def point_values(layer: Layer, x: np.ndarray, y: np.ndarray, crs: Any, notes: list[str]) -> np.ndarray:
    """The pixel under each point, or NaN. The reads' remarks are added to `notes`."""
    rows, columns, inside = layer.grid.locate(x, y, crs)
    bounds = np.stack([rows, rows + inside, columns, columns + inside], axis=1)
    blocks = [Block(part, cargo=(own, rows[own], columns[own])) for part, own in _by_tile(layer, bounds)]
    values = np.full(x.size, np.nan)
    if summary := _gather(_pick, blocks, layer, notes):
        values[summary["plot"]] = summary["value"]
    return values


def _sum_spans(window: Window, layer: Layer, plots: np.ndarray, spans: np.ndarray) -> Summary:
    if not len(spans):
        return {}
    values = np.ascontiguousarray(layer.read(window))
    return {"plot": plots, "sums": span_sums(spans, values, window.top, window.left, plots.size)}


def _sum_circles(window: Window, layers: Mapping[str, Layer], cargo: Any) -> Summary:
    plots, circles = cargo
    return _sum_spans(window, layers["raster"], plots, circle_spans(circles, *window))


def _sum_polygons(window: Window, layers: Mapping[str, Layer], edges: np.ndarray) -> Summary:
    spans = polygon_spans(edges, window)
    plots, spans[:, 0] = np.unique(spans[:, 0], return_inverse=True)
    return _sum_spans(window, layers["raster"], plots, spans)


def _add_up(summary: Summary, count: int) -> np.ndarray:
    if not summary:
        return np.zeros((3, count))
    return np.array([np.bincount(summary["plot"], sums, count) for sums in summary["sums"].T])


def _circles(
    grid: Grid, x: np.ndarray, y: np.ndarray, crs: Any, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Circles as `circle_spans` takes them, and the plot of each. One on a globe's seam comes twice."""
    rows, columns = grid.position(x, y, crs)
    batches = (slice(start, start + _BATCH) for start in range(0, x.size, _BATCH))
    with np.errstate(invalid="ignore"):
        metric = np.concatenate([ground_metric(grid, rows[at] - 0.5, columns[at] - 0.5) for at in batches])
        # A centre exactly on the circle is inside, whichever way rounding falls.
        metric /= (radii[:, None] * (1 + 1e-7)) ** 2
        plots = np.flatnonzero(metric[:, 0] * metric[:, 2] > metric[:, 1] ** 2)
    circles = np.column_stack([rows, columns, metric])[plots]
    if not grid.wraps:
        return circles, plots
    again = circles.copy()
    again[:, 1] += np.where(circles[:, 1] < grid.width / 2, grid.width, -grid.width)
    return np.concatenate([circles, again]), np.tile(plots, 2)


def circle_sums(
    layer: Layer, x: np.ndarray, y: np.ndarray, crs: Any, radii: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Over the pixels whose centres lie within `radii` ground metres: Σ value, valid pixels, all pixels.

    A fourth row is 1 for a circle that reaches over the raster's edge.
    """
    circles, plots = _circles(layer.grid, x, y, crs, radii)
    rows, columns, e, f, g = circles.T
    down, across = np.sqrt(g / (e * g - f**2)), np.sqrt(e / (e * g - f**2))
    ends = np.stack([rows - down, rows + down + 1, columns - across, columns + across + 1], axis=1)
    bounds = ends.clip(0, np.repeat(layer.grid.shape, 2)).astype(np.int64)
    blocks = [Block(part, cargo=(plots[own], circles[own])) for part, own in _by_tile(layer, bounds)]
    (height, width), overhangs = layer.grid.shape, np.zeros(x.size)
    beside = (abs(columns - width / 2) + across > (width + 1) / 2) & (not layer.grid.wraps)
    overhangs[plots] = beside | (abs(rows - height / 2) + down > (height + 1) / 2)
    return np.vstack([_add_up(_gather(_sum_circles, blocks, layer, notes), x.size), overhangs])


def polygon_sums(layer: Layer, outlines: Outlines, notes: list[str]) -> np.ndarray:
    """The same sums over the pixels whose centres lie in each polygon, by the rule that zones follow."""
    zoning = Zoning(layer.grid.window, outlines)
    cargoes = ((part, zoning.edges(part)) for part, _ in _by_tile(layer, outlines.bounds))
    blocks = [Block(part, cargo=edges) for part, edges in cargoes if edges is not None and len(edges)]
    sums = _add_up(_gather(_sum_polygons, blocks, layer, notes), len(outlines.names))
    return np.vstack([sums, outlines.beyond > 1e-3])

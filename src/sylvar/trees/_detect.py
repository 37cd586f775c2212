"""`detect`: the trees of a canopy height model, block by block."""

import math
import threading
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import shapely
from affine import Affine
from rasterio.features import shapes

from sylvar import _limits
from sylvar._arguments import metres
from sylvar._errors import InputError, warn
from sylvar._grid import Grid, Window, parse_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.raster import as_layer
from sylvar._io.tabular.point_array import point_array
from sylvar._raster.blocks import Block, Summary, choose_shape, reduce_blocks
from sylvar.trees._canopy import HEIGHT_UNITS, HIGHEST, LOWEST, cell_sides, read_heights
from sylvar.trees._segment import Crowns, Segmenter

_MEASURES = ("height", "crown_area", "crown_diameter", "crown_cross_diameter", "edge")
_COARSE_CELL, _COARSEST_CELL = 2.5, 5.0
# rasterio swaps the process's warning filters as it traces, which two threads at once would garble.
_TRACING = threading.Lock()


def detect(
    chm: Any,
    *,
    min_height: float = 2.0,
    crown_diameter: tuple[float, float] = (2.5, 0.2),
    max_crown_radius: float = 20.0,
    crowns: bool = False,
    height_unit: str = "m",
    block_size: int | None = None,
) -> gpd.GeoDataFrame:
    """Find the trees in a canopy height model.

    With D = a + b·h the crown diameter expected at a height h, the canopy is smoothed by a Gaussian of
    σ = D/12, and each cell joins the peak that its steepest ascent reaches (Xu et al. 2023, section 3.3).
    A peak with a higher cell within D/5 merges into that cell's crown, and that of a tiny crown within 2D/5.
    So does one within 3D/5 of a cell of about its own height, if the canopy hardly dips between them.

    Parameters
    ----------
    chm
        Heights above the ground: a path or a DataArray. Cells of 0.25 to 2 m work best.
    min_height
        Metres. Lower cells belong to no tree.
    crown_diameter
        (a, b), with a in metres. Raise them if crowns are split, and lower them if trees are merged.
    max_crown_radius
        Metres. No crown reaches further from its peak, which bounds the overlap of blocks.
    crowns
        Add the outlines as a second geometry column, `crown`.
    height_unit
        Of the raster's values: ``"m"``, ``"dm"``, ``"cm"`` or ``"ft"``.
    block_size
        The side of a block in cells. It never changes the result.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each tree, from north to south, with its top as the geometry: `tree_id`; `x` and `y` in the
        raster's CRS; `height` (m), the crown's highest unsmoothed cell; `crown_area` (m²); the longest
        `crown_diameter` and the `crown_cross_diameter` across it (m); and `edge`, true where the crown touches
        the raster's edge or a wide hole. ``attrs["notes"]`` counts the cells that were mended.
    """
    if height_unit not in HEIGHT_UNITS:
        raise InputError(f"height_unit is {height_unit!r}. Use one of {', '.join(HEIGHT_UNITS)}.")
    # The survey would warn of many zeros, which here are bare ground.
    layer = as_layer(chm, survey=False)
    grid = layer.grid
    segmenter = _segmenter(layer, min_height, crown_diameter, max_crown_radius)
    halo = segmenter.halo()
    shape = choose_shape(grid, layer.tile, max(1024, min(8 * max(halo), 2048)), block_size)
    if block_size is None and shape[0] < min(4 * halo[0], grid.height):
        # The thin strips of a striped file would be mostly halo.
        shape = (1024, 2048)
    padded = Window(0, shape[0], 0, shape[1]).pad(*halo).shape
    cells = min(padded[0], grid.height + 2) * min(padded[1], grid.width + 2)
    _limits.check(cells, _limits.CANOPY_BLOCK, f"A block of {layer.name} with its overlap")
    blocks = [Block(part, part.pad(*halo).overlap(grid.window)) for part in grid.window.split(*shape)]
    step = _Step(segmenter, height_unit, bool(crowns))
    found, remarks = reduce_blocks(step, blocks, {"chm": layer}, label="detect trees")

    *counts, spikes = found.pop("counts").sum(axis=0).tolist()
    notes = [*layer.notes, *remarks, *_notes(layer, height_unit, max(segmenter.dy, segmenter.dx), *counts)]
    trees = _table(found, grid)
    if trees.empty:
        notes.append(f"{layer.name} holds no tree of {min_height:g} m or more.")
        warn(notes[-1])
    dropped = {"a spike, or without a measured height": spikes} if spikes else {}
    trees.attrs = {"notes": notes, "dropped": dropped, "grid": asdict(grid), "height_unit": height_unit}
    return trees


def _segmenter(layer: Layer, min_height: Any, crown_diameter: Any, max_crown_radius: Any) -> Segmenter:
    min_height, max_crown_radius = (
        metres(min_height, "min_height"),
        metres(max_crown_radius, "max_crown_radius"),
    )
    try:
        intercept, slope = map(float, crown_diameter)
    except (TypeError, ValueError):
        intercept = slope = math.nan
    if not (0 <= intercept <= 50 and 0 <= slope <= 2 and intercept + slope > 0):
        raise InputError(
            f"crown_diameter is {crown_diameter!r}. Give (a, b) for a diameter of a + b·height metres, "
            "such as (2.5, 0.2), with a from 0 to 50 and b from 0 to 2."
        )
    dy, dx = cell_sides(layer.grid, layer.name)
    if max(dy, dx) > _COARSEST_CELL:
        raise InputError(
            f"{layer.name} has cells of {max(dy, dx):.3g} m, in which single trees cannot be seen. "
            "Give a canopy height model with cells of 2 m or less, and check its CRS."
        )
    return Segmenter(dy, dx, min_height, (intercept, slope), max_crown_radius)


@dataclass(frozen=True)
class _Step:
    segmenter: Segmenter
    height_unit: str
    outlines: bool

    def __call__(self, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
        grid = layers["chm"].grid
        # One missing cell beyond the raster keeps every crown off the array's border.
        outer = window.pad(*self.segmenter.halo()).overlap(grid.window.pad(1, 1))
        heights, owned = read_heights(layers["chm"], outer, self.height_unit), window.within(outer)
        found = self.segmenter.segment(heights.metres, owned)
        keep = found.is_tree
        rows, columns = np.divmod(found.tops[keep], outer.shape[1])
        masks = (~np.isnan(heights.metres[owned]), heights.negative[owned], heights.impossible[owned])
        summary = {
            "counts": np.array([[*map(np.count_nonzero, masks), found.filled, np.count_nonzero(~keep)]]),
            "cell": (rows + outer.top) * grid.width + columns + outer.left,
            "height": heights.metres[rows, columns],
            "crown_area": found.areas[keep],
            "crown_diameter": found.diameters[keep, 0],
            "crown_cross_diameter": found.diameters[keep, 1],
            "edge": found.cut[keep],
        }
        return summary | _outlines(found, outer) if self.outlines else summary


def _outlines(found: Crowns, outer: Window) -> Summary:
    """The crowns as WKB in columns and rows, which no block's origin can round differently."""
    parts = defaultdict(list)
    inside = np.append(found.is_tree, False)[found.labels]
    origin = Affine.translation(outer.left - 0.5, outer.top - 0.5)
    with _TRACING:
        traced = list(shapes(found.labels, inside, transform=origin))
    for shape, label in traced:
        shell, *holes = shape["coordinates"]
        parts[int(label)].append(
            shapely.polygons(shell, [shapely.linearrings(hole) for hole in holes] or None)
        )
    wkb = [shapely.multipolygons(parts[label]).normalize().wkb for label in sorted(parts)]
    return {
        "wkb": np.frombuffer(b"".join(wkb), np.uint8),
        "wkb_size": np.array(list(map(len, wkb)), np.int64),
    }


def _table(found: Summary, grid: Grid) -> gpd.GeoDataFrame:
    order = np.argsort(found["cell"])
    x, y = grid.centres(*np.divmod(found.pop("cell")[order], grid.width))
    columns: dict[str, Any] = {"tree_id": np.arange(1, len(order) + 1), "x": x, "y": y}
    columns |= {name: found.pop(name)[order] for name in _MEASURES}
    columns["height"] = columns["height"].astype(float)
    trees = gpd.GeoDataFrame(columns, geometry=point_array(x, y, parse_crs(grid.crs)), copy=False)
    if "wkb" in found:
        ends = np.cumsum(found["wkb_size"])
        pieces = zip((ends - found["wkb_size"])[order], ends[order], strict=True)
        in_cells = shapely.from_wkb(np.array([found["wkb"][a:b].tobytes() for a, b in pieces], dtype=object))
        placed = shapely.transform(in_cells, lambda at: np.column_stack(grid.centres(at[:, 1], at[:, 0])))
        trees["crown"] = gpd.GeoSeries(placed, crs=grid.crs)
    return trees


def _notes(
    layer: Layer, unit: str, side: float, valid: int, negative: int, impossible: int, filled: int
) -> list[str]:
    span = f"outside {LOWEST:g} to {HIGHEST:g} m"
    if impossible > 0.05 * (valid + impossible):
        raise InputError(
            f"{layer.name}: {impossible / (valid + impossible):.0%} of the values lie {span}. Give heights "
            "above the ground, not elevations; set height_unit if they are not metres, or nodata if they are fill."
        )
    if not valid:
        raise InputError(f"{layer.name} holds no heights: every cell is missing. Check its band and nodata.")
    cautions = []
    if impossible:
        cautions.append(f"{layer.name}: {impossible:,} cells lie {span} and count as missing.")
    if side > _COARSE_CELL:
        cautions.append(f"{layer.name} has cells of {side:.3g} m, in which only the largest crowns show.")
    if unit == "m" and not layer.grid.is_geographic and layer.grid.unit != 1:
        cautions.append(
            f"{layer.name}: the CRS is not in metres, but heights were taken as metres. See height_unit."
        )
    for caution in cautions:
        warn(caution)
    mended = ((negative, "negative heights were taken as 0"), (filled, "missing cells were interpolated"))
    return cautions + [f"{layer.name}: {count:,} {what}." for count, what in mended if count]

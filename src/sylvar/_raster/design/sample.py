"""From a forest mask and lidar shots to a spatially balanced sample (Healey et al. 2012)."""

from typing import Any

import numpy as np
import pandas as pd

from sylvar._arguments import whole_number
from sylvar._errors import InputError, warn
from sylvar._io.rasters.mask import as_mask
from sylvar._io.tabular.columns import source_of
from sylvar._io.tabular.points import read_coordinates
from sylvar._raster.design.curve_cells import CurveCells, rank_points
from sylvar._raster.design.draw import ADDED_COLUMNS, ShotPool
from sylvar._raster.design.equal_area import equal_area_mask
from sylvar._raster.design.result import Design
from sylvar._raster.design.segments import find_segments

_FEW_SEGMENTS = 30


def design_sample(
    mask: Any,
    shots: Any,
    curve: str = "hilbert",
    seed: int = 0,
    *,
    forest: Any = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    resolution: float | None = None,
    remainder: str = "drop",
    min_length: int = 1,
    block_size: int | None = None,
) -> Design:
    """Cut the forest into equal areas that each hold a shot, and draw one shot in each (Healey et al. 2012).

    The N forest pixels are numbered along a space-filling curve, which is closed into a loop and cut into
    n = ⌊N/L⌋ segments of L pixels. L is the smallest length for which some start leaves no segment empty.

    Parameters
    ----------
    mask
        The forest: a raster's path or a DataArray.
    shots
        A table or vector file, GEDI granules, or a (Geo)DataFrame.
    curve
        ``"hilbert"`` or ``"peano"``.
    seed
        Fixes the draws. Chunks, workers and the order of the rows do not change them.
    forest
        The mask's values that are forest. Needed unless it holds only 0, 1 and nodata.
    x, y, crs
        The shots' coordinate columns and their CRS, as in `read_points`.
    resolution
        The side in metres of the design's pixels. Left out, the mask's own pixels are used, unless they
        differ in ground area by over 1%: then it is warped to an equal-area grid of about their size.
    remainder
        ``"drop"`` leaves out the N − nL pixels after the last segment, and ``"merge"`` adds them to it.
    min_length
        The smallest L to consider, in pixels.
    block_size
        The side of a task's block in pixels.

    Returns
    -------
    Design
        With `segments`, `sample`, `shots`, `gaps`, `segment_map()`, `plot()` and `save()`.

    Warns
    -----
    SylvarWarning
        With fewer than 30 segments. Fewer than 2 are an error. Both say where the longest gaps are.
    """
    if remainder not in ("drop", "merge"):
        raise InputError(f'remainder is {remainder!r}. Use "drop" or "merge".')
    seed, min_length = whole_number(seed, "seed", 0, 2**128), whole_number(min_length, "min_length", 1, 2**53)
    given = as_mask(mask, forest)
    layer = equal_area_mask(given, resolution)
    cells = CurveCells.over(layer.grid.shape, curve)
    points = read_coordinates(shots, x, y, crs, like=given.grid)
    source = source_of(points.table)

    rows, columns, inside = layer.grid.locate(points.x, points.y, points.crs)
    counts, occupancy, remarks = rank_points(layer, cells, rows, columns, block_size)
    on_grid, on_forest = int(np.count_nonzero(inside)), int(occupancy.sizes.sum())
    if not counts.any():
        raise InputError(f"{layer.name} holds no forest. Check the file, `forest` and `resolution`.")
    if not on_forest:
        raise InputError(
            f"None of the {inside.size:,} shots of {source} lies on the forest of {layer.name}, and "
            f"{on_grid:,} lie on its grid of {layer.grid}. Check the shots' CRS, and `forest`."
        )
    dropped = {
        "outside the mask": inside.size - on_grid,
        "off the forest": on_grid - on_forest,
        "sharing a pixel": on_forest - occupancy.sizes.size,
    }
    dropped = {reason: count for reason, count in dropped.items() if count}
    table, renamed = _without_clashes(points.table)
    notes = [*layer.notes, *remarks, *table.attrs["notes"], *renamed]
    if dropped:
        counted = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
        notes.append(f"Of {inside.size:,} shots, these were dropped: {counted}.")
    earlier = table.attrs["dropped"]
    design = Design(
        mask=layer,
        cells=cells,
        counts=counts,
        pool=ShotPool(points._replace(table=table), occupancy, seed),
        segments=find_segments(occupancy.positions, int(counts.sum()), min_length=min_length),
        merged=remainder == "merge",
        notes=notes,
        dropped=earlier | {reason: count + earlier.get(reason, 0) for reason, count in dropped.items()},
    )
    _judge(design, source, min_length)
    return design


def _without_clashes(table: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The design's own copy of the table, whose columns leave its names free, and notes on any renamed."""
    names = {}
    for name in (*ADDED_COLUMNS, "geometry"):
        if name in table.columns:
            names[name] = f"{name}_input"
            while names[name] in table.columns:
                names[name] += "_"
    # This shares the data where pandas copies on write, and copies them where it does not.
    return table.rename(columns=names), [
        f"The shots' column {old!r} is now {new!r}." for old, new in names.items()
    ]


def _judge(design: Design, source: str, min_length: int) -> None:
    """Note the remainder, and refuse or warn of a design with few segments."""
    segments = design.segments
    if segments.remainder:
        fate = "is part of the last segment" if design._merged else "is in no segment, and is left out"
        design.notes += (
            f"The remainder of {segments.remainder:,} pixels ({segments.remainder * design._pixel_ha:,.6g} ha, "
            f"{segments.remainder / design.n_pixels:.2%} of the forest) {fate}.",
        )
    if segments.count >= _FEW_SEGMENTS:
        return
    gaps = "; ".join(
        f"{gap.length:,} pixels around ({gap.x:.8g}, {gap.y:.8g})" for gap in design.gaps.head(3).itertuples()
    )
    where = (
        f" The longest gaps without a shot, among {design.n_pixels:,} forest pixels: {gaps}." if gaps else ""
    )
    cure = "Add shots there, or take those parts out of the mask" if gaps else "Use a finer mask"
    cure += ", or lower min_length." if min_length > 1 else "."
    if segments.count < 2:
        raise InputError(f"{source} gives only one segment, and an estimate needs two.{where} {cure}")
    message = f"{source} gives only {segments.count} segments, so the variance is poorly known.{where} {cure}"
    design.notes += (message,)
    warn(message)

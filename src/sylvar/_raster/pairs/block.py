"""A block's share of each zone's pair sum."""

from collections.abc import Sequence

import numpy as np

from sylvar._grid import Window
from sylvar._raster.blocks import Summary
from sylvar._raster.pairs.lags import Piece
from sylvar._raster.pairs.lattice import Lattice, even_tiles, trimmed
from sylvar._raster.pairs.metric import LocalMetric
from sylvar._raster.pairs.plan import PairPlan


def block_pair_sums(
    plan: PairPlan, field: np.ndarray, block: Window, zones: Sequence[tuple[int, np.ndarray]]
) -> Summary:
    """Each zone's sum of the near bands, and its nodes for the far ones.

    `field` holds u in the block and its halo, and each zone comes with its spans in that array.
    """
    held = Window(0, field.shape[0], 0, field.shape[1]).shift(block.top, block.left)
    lattice = Lattice(field, block.top, block.left, 1, plan, LocalMetric(plan.grid, held))
    core = block.shift(-block.top, -block.left)
    sums, places, values = np.zeros(len(zones)), [], []
    for band in plan.bands[: plan.in_block]:
        sums += lattice.owned_sums([spans for _, spans in zones], core, band)
    for zone, spans in zones if plan.in_block < len(plan.bands) else ():
        for tile in even_tiles(trimmed(spans, core), 2048):
            carried, part = lattice, Piece(spans, trimmed(spans, tile))
            if part.window.size == 0:
                continue
            for _ in range(plan.in_block):
                carried = carried.coarser(*part)
                part = carried.whole()
            cells, found = carried.nodes(*part)
            places.append((zone, cells))
            values.append(found)
    summary = {"zone": np.array([zone for zone, _ in zones], np.int64), "sum:pairs": sums}
    if places:
        summary["node_groups"] = np.array([(zone, len(cells)) for zone, cells in places], np.int64)
        summary["node_cells"] = np.concatenate([cells for _, cells in places])
        summary["node_values"] = np.concatenate(values)
    return summary

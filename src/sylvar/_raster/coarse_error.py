"""A coarse map's own error, over the cells and with the weights that a comparison used."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from sylvar._grid import Window
from sylvar._io.rasters.layer import Layer
from sylvar._models.correlogram import Correlogram
from sylvar._raster.blocks import Block, Summary, reduce_blocks
from sylvar._raster.pairs import node_pair_sums, plan_pairs
from sylvar._raster.panels import add_by_key, merge_by_zone
from sylvar._raster.recipe import MapSource, Recipe
from sylvar._raster.zonal import ZonalSums


@dataclass(frozen=True)
class _CellSums:
    recipe: Recipe

    def __call__(self, window: Window, layers: Mapping[str, Layer], cargo: tuple[np.ndarray, ...]) -> Summary:
        zones, rows, columns, weights = cargo
        place = ..., rows - window.top, columns - window.left
        result = self.recipe.evaluate(
            {name: layer.read(window)[place].astype(np.float64) for name, layer in layers.items()}
        )
        ids, firsts, counts = np.unique(zones, return_index=True, return_counts=True)
        gradient = [np.add.reduceat(weights * column, firsts) for column in result.gradient]
        spread = weights * result.residual_sd
        return {
            "zone": ids,
            "sum:gradient": np.reshape(gradient, (len(gradient), len(ids))).T,
            "sum:residual": np.add.reduceat(spread**2, firsts),
            "node_groups": np.stack([ids, counts], axis=1),
            "node_cells": np.stack([rows, columns], axis=1),
            "node_values": spread,
        }


def coarse_error(
    source: MapSource, correlogram: Correlogram, fine: ZonalSums
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a comparison, the coarse mean's loadings, and its residual plus spatial variance."""
    grid, root = source.grid, source.recipe.root
    if len(fine.summary.get("cell_id", ())) == 0:
        return np.full((len(fine.ids), root.shape[1]), np.nan), np.full(len(fine.ids), np.nan)
    zones, cells, weights = add_by_key(*(fine.summary[f"cell_{part}"] for part in ("zone", "id", "weight")))
    rows, columns = np.divmod(cells, grid.width)
    side = 512 if source.depth > 4 else 1024
    keys = rows // side * grid.width + columns // side
    order = np.argsort(keys, kind="stable")
    blocks = [
        Block(_around(rows[own], columns[own]), cargo=(zones[own], rows[own], columns[own], weights[own]))
        for own in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)
    ]
    step = _CellSums(source.recipe)
    summary, _ = reduce_blocks(
        step, blocks, source.layers, label="the coarse map's error", merge=merge_by_zone
    )
    sums = replace(fine, summary=summary)
    own = sums["residual"]
    if plan := plan_pairs(grid, _around(rows, columns), correlogram):
        nodes = (summary[f"node_{part}"] for part in ("groups", "cells", "values"))
        pairs = node_pair_sums(replace(plan, in_block=0), *nodes)
        own += (
            np.array([pairs.get(zone, 0.0) for zone in fine.ids.tolist()]) - plan.own_correlation * own
        ).clip(0)
    return fine.per_area(sums.get("gradient", len(root))) @ root, fine.per_area(own, 2)


def _around(rows: np.ndarray, columns: np.ndarray) -> Window:
    return Window(int(rows.min()), int(rows.max()) + 1, int(columns.min()), int(columns.max()) + 1)

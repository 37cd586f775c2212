"""A zonal pass over a map: its blocks, and the weighted means and error terms that their sums give."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.mask import as_mask
from sylvar._models.correlogram import Correlogram
from sylvar._raster.blocks import Block, Summary, choose_shape, reduce_blocks
from sylvar._raster.pairs import PairPlan, node_pair_sums, plan_pairs
from sylvar._raster.panels import MASK, merge_by_zone
from sylvar._raster.recipe import MapSource
from sylvar._raster.zonal_step import EveryPixel, Region, Sampler, ZonalStep
from sylvar._raster.zoning import ALL_ID, Zoning, make_zoning
from sylvar._result import ALL

HECTARE = 10_000.0


@dataclass(frozen=True)
class Domain:
    """The zones and the mask, on a map's grid."""

    zoning: Zoning
    mask: Layer | None
    notes: tuple[str, ...]

    @property
    def layers(self) -> dict[str, Layer]:
        return self.zoning.layers | ({MASK: self.mask} if self.mask else {})


def make_domain(grid: Grid, zones: Any, mask: Any, forest: Any, field: str | None) -> Domain:
    """Read the zones and the mask, either of which may be None."""
    zoning = zones if isinstance(zones, Zoning) else make_zoning(zones, grid, field)
    if mask is None:
        if forest is not None:
            raise InputError(
                "`forest` lists a mask's values, but no mask was given. Give one, or leave it out."
            )
        return Domain(zoning, None, zoning.notes)
    own = as_mask(mask, forest)
    layer = align(own, grid, codes=True)
    notes = (*zoning.notes, *layer.notes)
    if zones is None and _reaches_beyond(own.grid, grid):
        notes += (f"{own.name} reaches beyond the map, and any forest there is left out.",)
    if _reaches_beyond(grid.crop(zoning.domain), own.grid) and zoning.domain.size:
        notes += (
            f"{own.name} does not cover the whole area, and what lies outside it does not count as forest.",
        )
    return Domain(zoning, layer, notes)


def _reaches_beyond(grid: Grid, other: Grid) -> bool:
    corners = grid.centres([0, 0, grid.height - 1, grid.height - 1], [0, grid.width - 1] * 2)
    return not other.locate(*corners, grid.crs)[2].all()


@dataclass(frozen=True)
class ZonalSums:
    """A pass's sums, with a row for the whole domain and then one for each zone. Areas are in m²."""

    names: list[str]
    ids: np.ndarray
    summary: Summary
    plan: PairPlan | None
    remarks: tuple[str, ...]

    def __getitem__(self, name: str) -> np.ndarray:
        """The sums of one name; 0 for a zone that the pass never met."""
        return self.get(name)

    def get(self, name: str, *shape: int) -> np.ndarray:
        out = np.zeros((len(self.ids), *shape))
        if (sums := self.summary.get(f"sum:{name}")) is not None:
            met = np.isin(self.ids, self.summary["zone"])
            out[met] = sums[np.searchsorted(self.summary["zone"], self.ids[met])]
        return out

    @property
    def count(self) -> np.ndarray:
        return self.get("values", 5)[:, 0].astype(np.int64)

    @property
    def area(self) -> np.ndarray:
        return self.get("values", 5)[:, 1]

    @property
    def missing_area(self) -> np.ndarray:
        return self.get("values", 5)[:, 4]

    def per_area(self, sums: np.ndarray, power: int = 1) -> np.ndarray:
        """Sums whose weights were areas, with the weights as shares of the zone; NaN for an empty zone."""
        area = self.area
        return (sums.T / np.where(area > 0, area, np.nan) ** power).T

    @property
    def mean(self) -> np.ndarray:
        """Σ wᵢŷᵢ."""
        return self.per_area(self.get("values", 5)[:, 2])

    @property
    def negative_share(self) -> np.ndarray:
        return self.per_area(self.get("values", 5)[:, 3])

    def mean_gradient(self, columns: int) -> np.ndarray:
        """z̄ = Σ wᵢzᵢ."""
        return self.per_area(self.get("gradient", columns))

    def error_terms(self, root: np.ndarray) -> dict[str, np.ndarray]:
        """z̄′Cov(b)z̄, Σ wᵢ²σᵢ² and Σ wᵢwⱼσᵢσⱼρ(dᵢⱼ) over i ≠ j (McRoberts et al. 2019, equation 7a)."""
        pairs = self["pairs"] - (self.plan.own_correlation if self.plan else 0) * self["residual"]
        return {
            "parameter": ((self.mean_gradient(len(root)) @ root) ** 2).sum(axis=1) + 0 * self.mean,
            "residual": self.per_area(self["residual"], 2),
            "spatial": self.per_area(np.where(self.count > 1, pairs.clip(0), 0), 2),
        }


def zonal_sums(
    source: MapSource,
    domain: Domain,
    correlogram: Correlogram | None,
    *,
    label: str,
    block_size: int | None = None,
    sampler: Sampler = EveryPixel,
    sampled: Mapping[str, Layer] | None = None,
    sample_size: float | None = None,
) -> ZonalSums:
    """Sum a map over a domain. A `sampler` reads the layers `sampled` and picks about `sample_size` pixels."""
    grid, zoning = source.grid, domain.zoning
    plan = plan_pairs(grid, zoning.domain, correlogram, sample_size) if correlogram else None
    layers = {**source.layers, **domain.layers, **(sampled or {})}
    shape = choose_shape(grid, source.tile, _block_side(zoning.domain, layers), block_size)
    blocks = [
        block for window in zoning.domain.split(*shape) if (block := _block(window, grid, zoning, plan))
    ]
    panel_shape = _panel_shape(source.tile, shape, source.depth)
    step = ZonalStep(grid, source.recipe, tuple(source.layers), panel_shape, source.has_error, plan, sampler)
    finish = partial(_add_far_pairs, plan)
    summary, remarks = reduce_blocks(step, blocks, layers, label=label, merge=_merge, finish=finish)
    ids, names = zoning.rows(summary.get("zone", np.empty(0, np.int64)))
    return ZonalSums([ALL, *names], np.append(ALL_ID, ids), summary, plan, tuple(remarks))


def _block_side(domain: Window, layers: Mapping[str, Layer]) -> int:
    """Large blocks waste least on halos, but a small raster should still fill a few cores."""
    side = 4096 if domain.size > 2 * 4096**2 else 2048 if domain.size > 2 * 2048**2 else 1024
    # Files are read a panel at a time, whereas a task is handed all of a Dask array's chunks at once.
    held = sum(layer.depth for layer in layers.values() if layer.collections())
    return min(side, 4096 >> math.ceil(math.log(max(held, 1), 4)))


def _panel_shape(tile: tuple[int, int], block: tuple[int, int], depth: int) -> tuple[int, int]:
    pixels = min(1 << 21, (1 << 24) // depth)
    columns = min(max(pixels // max(tile[0], 512) // tile[1], 1) * tile[1], max(block[1], tile[1]))
    return max(pixels // columns // tile[0], 1) * tile[0], columns


def _block(window: Window, grid: Grid, zoning: Zoning, plan: PairPlan | None) -> Block | None:
    """A block with its halo below and to the right; None if no polygon touches either."""
    rows, columns = plan.block_halo(window) if plan else (0, 0)
    reads = window._replace(bottom=window.bottom + rows, right=window.right + columns).overlap(zoning.domain)
    regions = [Region(reads, zoning.edges(reads))]
    if grid.wraps and reads.right == grid.width and (beyond := window.right + columns - grid.width) > 0:
        wrapped = reads._replace(left=0, right=min(beyond, grid.width // 2))
        regions.append(Region(wrapped, zoning.edges(wrapped), grid.width))
        reads = reads._replace(left=0)
    if regions[0].edges is not None and len(regions[0].edges) == 0:
        return None
    return Block(window, reads, tuple(regions))


def _merge(summaries: Any) -> Summary:
    merged = merge_by_zone(summaries)
    _limits.check(len(merged.get("zone", ())) - 1, _limits.ZONES, "The raster of zones")
    return merged


def _add_far_pairs(plan: PairPlan | None, summary: Summary) -> Summary:
    summary = dict(summary)
    if plan and "node_groups" in summary:
        far = node_pair_sums(plan, *(summary.pop(f"node_{part}") for part in ("groups", "cells", "values")))
        more = {"zone": np.array(list(far), np.int64), "sum:pairs": np.array(list(far.values()))}
        return merge_by_zone([summary, more])
    return summary

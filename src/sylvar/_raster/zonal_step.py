"""One block of a zonal pass: read, predict and sum in a single task."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from sylvar._grid import Grid, Window, area_nodes
from sylvar._io.rasters.layer import Layer
from sylvar._kernels.runs import crop_spans, gather_areas, scatter, union_runs
from sylvar._kernels.sums import drop_missing, mark_outside, value_sums, weighted_sums
from sylvar._models.protocol import Evaluation
from sylvar._raster.blocks import Summary, concatenate
from sylvar._raster.pairs import PairPlan, block_pair_sums
from sylvar._raster.panels import MASK, Panel, Strip, bounds_of, merge_by_zone
from sylvar._raster.recipe import STRIP_PIXELS, Recipe
from sylvar._raster.zoning import ALL_ID, polygon_spans, raster_spans


class Region(NamedTuple):
    """A window that a block reads, with its polygons' edges. Past the antimeridian it lies `shift` columns on."""

    window: Window
    edges: np.ndarray | None
    shift: int = 0


class Sample(Protocol):
    """The pixels of one panel that a pass counts, and their weights."""

    runs: np.ndarray

    def weights(self, strip: Strip) -> np.ndarray:
        """A new array of the weights in m² of the next strip of `runs`."""

    def add(self, strip: Strip, weight: np.ndarray, prediction: np.ndarray) -> None:
        """Add its own sums to the panel. The weight is now 0 where the prediction is missing."""


class Sampler(Protocol):
    """Chooses a panel's sample. `areas` gives any strip's ground areas."""

    def __call__(self, panel: Panel, layers: Mapping[str, Layer], areas: "Areas") -> Sample: ...


class Areas:
    """Ground areas in m² of the pixels in a window."""

    def __init__(self, grid: Grid, window: Window) -> None:
        self._nodes, self._corner = area_nodes(grid, window), (window.top, window.left)

    def of(self, strip: Strip) -> np.ndarray:
        out = np.empty(strip.size)
        gather_areas(*self._nodes, strip.runs, *self._corner, out)
        return out


class EveryPixel:
    """The sample of an area mean: all pixels in the mask, weighted by ground area."""

    def __init__(self, panel: Panel, layers: Mapping[str, Layer], areas: Areas) -> None:
        self.runs, self._areas = panel.in_mask(layers.get(MASK)), areas

    def weights(self, strip: Strip) -> np.ndarray:
        return self._areas.of(strip)

    def add(self, strip: Strip, weight: np.ndarray, prediction: np.ndarray) -> None:
        pass


@dataclass(frozen=True)
class ZonalStep:
    """Sums by zone of a map's value, gradient and residual terms.

    `inputs` name the recipe's layers. Without `errors` only values are summed, and without a `plan` no pairs.
    """

    grid: Grid
    recipe: Recipe
    inputs: tuple[str, ...]
    panel_shape: tuple[int, int]
    errors: bool
    plan: PairPlan | None
    sampler: Sampler

    def __call__(self, block: Window, layers: Mapping[str, Layer], regions: tuple[Region, ...]) -> Summary:
        height = regions[0].window.bottom - block.top
        width = regions[-1].window.right + regions[-1].shift - block.left
        field = np.zeros((height, width), np.float32) if self.plan else None
        summaries, all_spans = [], []
        for region in regions:
            areas = Areas(self.grid, region.window)
            corner = block.top, block.left - region.shift
            for spans, in_block in self._panels(block, region, layers):
                panel = Panel(spans)
                sample = self.sampler(panel, layers, areas)
                if len(sample.runs):
                    self._evaluate(panel, sample, layers, in_block, field, corner)
                    all_spans.append(spans - (0, corner[0], corner[1], corner[1]))
                if in_block:
                    summaries.append(panel.summary())
        if self.plan and field is not None and all_spans:
            summaries.append(self._pair_sums(self.plan, field, block, np.concatenate(all_spans)))
        return merge_by_zone(summaries)

    def _panels(
        self, block: Window, region: Region, layers: Mapping[str, Layer]
    ) -> Iterator[tuple[np.ndarray, bool]]:
        """The spans of each panel that has any, and whether it lies in the block rather than in its halo."""
        whole = region.window
        parts = [(whole, False)]
        if not region.shift:
            right, below = (
                block._replace(left=block.right, right=whole.right),
                whole._replace(top=block.bottom),
            )
            parts = [(block, True), (right, False), (below, False)]
        outlined = None if region.edges is None else polygon_spans(region.edges, whole)
        for part, in_block in parts:
            for window in part.split(*self.panel_shape):
                spans = raster_spans(layers, window) if outlined is None else crop_spans(outlined, *window)
                if len(spans):
                    yield spans, in_block

    def _evaluate(
        self,
        panel: Panel,
        sample: Sample,
        layers: Mapping[str, Layer],
        in_block: bool,
        field: np.ndarray | None,
        corner: tuple[int, int],
    ) -> None:
        """Predict a panel's sample, add its sums, and put u = weight·σ into the field."""
        window = bounds_of(sample.runs)
        arrays = {name: layers[name].read(window) for name in self.inputs}
        depth = sum(layers[name].depth for name in self.inputs)
        for strip in panel.strips(sample.runs, min(STRIP_PIXELS, (1 << 22) // depth)):
            columns = {name: strip.gather(array, window) for name, array in arrays.items()}
            result, weight = self.recipe.evaluate(columns), sample.weights(strip)
            if in_block:
                value_sums(strip.ranges, weight, result.prediction, panel.sums("values", 5))
            if not self.errors and self.sampler is EveryPixel:
                continue
            spread = drop_missing(
                weight, result.prediction, np.atleast_1d(np.asarray(result.residual_sd, np.float64))
            )
            if field is not None:
                scatter(spread, strip.runs, *corner, field)
            if in_block:
                sample.add(strip, weight, result.prediction)
                panel.add("residual", strip, spread, spread)
                self._add_model_sums(panel, strip, weight, columns, result)

    def _add_model_sums(
        self,
        panel: Panel,
        strip: Strip,
        weight: np.ndarray,
        columns: Mapping[str, np.ndarray],
        result: Evaluation,
    ) -> None:
        sums = panel.sums("gradient", len(self.recipe.root))
        for j, column in enumerate(result.gradient):
            own = np.zeros(len(sums))
            weighted_sums(
                strip.ranges,
                weight,
                np.asarray(column) if np.ndim(column) else np.full(strip.size, column),
                own,
            )
            sums[:, j] += own
        if ranges := self.recipe.ranges:
            marks = np.zeros(strip.size, np.uint8)
            for name, (low, high) in ranges.items():
                mark_outside(columns[name], float(low), float(high), marks)
            panel.add("outside", strip, weight, marks)

    @staticmethod
    def _pair_sums(plan: PairPlan, field: np.ndarray, block: Window, spans: np.ndarray) -> Summary:
        spans = spans[np.argsort(spans[:, 0], kind="stable")]
        ids, firsts = np.unique(spans[:, 0], return_index=True)
        zones = list(zip(ids.tolist(), np.split(spans, firsts[1:]), strict=True))
        if len(zones) == 1:  # Here the whole is that one zone.
            summary = concatenate([block_pair_sums(plan, field, block, zones)] * 2)
            summary["zone"][1] = ALL_ID
            if (groups := summary.get("node_groups")) is not None:
                groups[len(groups) // 2 :, 0] = ALL_ID
            return summary
        runs = union_runs(spans[np.argsort((spans[:, 1] << 32) + spans[:, 2], kind="stable")])
        return block_pair_sums(plan, field, block, [*zones, (ALL_ID, np.insert(runs, 0, 0, axis=1))])

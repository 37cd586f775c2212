"""Storing a map with its error, as one file."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import numpy as np

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, Window, cell_areas
from sylvar._io.rasters.contents import MAP_KEY, Contents, Metadata, Variable
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.map_bands import VARIABLES
from sylvar._kernels.sums import mark_outside
from sylvar._models.protocol import Evaluation
from sylvar._raster.blocks import Block, Summary, reduce_blocks
from sylvar._raster.map_description import SHARES, describe_map
from sylvar._raster.map_input import is_map_file, open_map, read_map
from sylvar._raster.maps import MapFacts
from sylvar._raster.recipe import MapSource, Recipe, evaluate_window, loadings, residual_sd
from sylvar._raster.writing import add_up, cut_blocks, output_path, write_blocks

# Compression that keeps less of the variance than this is warned of, and not only noted.
_WORRYING_SHARE = 0.95
_COMPRESSED = "The stored map is compressed"


class _RangeWatch:
    """A recipe that also counts its pixels, and those outside the plots' range, which the file cannot show."""

    def __init__(self, recipe: Recipe) -> None:
        self.recipe, self.root, self.ranges = recipe, recipe.root, recipe.ranges
        self.counts = np.zeros(2, np.int64)

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        result = self.recipe.evaluate(columns)
        if self.ranges:
            valid, marks = ~np.isnan(result.prediction), np.zeros(result.prediction.size, np.uint8)
            for name, (low, high) in self.ranges.items():
                mark_outside(columns[name], float(low), float(high), marks)
            self.counts += np.count_nonzero(valid), np.count_nonzero(marks[valid])
        return result


@dataclass(frozen=True)
class _Bands:
    """A block's first `count` bands and, with `measure`, the sums that tell what dropping the others loses."""

    grid: Grid
    recipe: Recipe
    count: int
    measure: bool

    def __call__(self, window: Window, layers: Mapping[str, Layer]) -> tuple[Sequence[np.ndarray], Summary]:
        recipe, bands = _RangeWatch(self.recipe), np.empty((self.count, window.size), np.float32)
        squares, sums = np.zeros((2, recipe.root.shape[1]))
        areas = np.broadcast_to(cell_areas(self.grid, window), window.shape).ravel() if self.measure else None
        for place, evaluation in evaluate_window(recipe, layers, window):
            shared = loadings(evaluation, recipe.root)
            with np.errstate(over="ignore"):
                for band, part in zip(
                    bands, (evaluation.prediction, residual_sd(evaluation), *shared), strict=False
                ):
                    band[place] = part
            if np.isinf(bands[:, place]).any():
                raise InputError(
                    "The map's values overflow. Check its predictors for fill values, and give them as `nodata`."
                )
            if self.count > 1 and (np.isnan(bands[1, place]) > np.isnan(bands[0, place])).any():
                raise InputError(
                    "The map's residual SD is unknown, and a stored pixel without it counts as missing. Give "
                    "sylvar.as_model a sigma or gamma, or store the values alone: write_map(biomass.prediction, ...)."
                )
            if areas is not None:
                shared[:, np.isnan(evaluation.prediction)] = 0
                sums += shared @ areas[place]
                squares += np.square(shared, out=shared) @ areas[place]
        stack = bands.reshape(self.count, *window.shape)
        return [*stack[:2], stack[2:]][: self.count], {
            "squares": squares,
            "sums": sums,
            "pixels": recipe.counts,
        }

    def sums_only(self, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
        return self(window, layers)[1]


def _shares(sums: Summary) -> np.ndarray:
    """For each count of leading components, the share kept of the pixels' parameter variance and of the mean's."""
    kept = np.cumsum([sums["squares"], sums["sums"] ** 2], axis=1).T
    return np.divide(kept, kept[-1], out=np.ones_like(kept), where=kept[-1] > 0)


def _variables(facts: MapFacts, has_error: bool) -> list[Variable]:
    labels = [None, None, facts.components][: 1 + has_error + bool(facts.components)]
    return [
        Variable(name, np.dtype(np.float32), facts.units, labels=own)
        for name, own in zip(VARIABLES, labels, strict=False)
    ]


def _count_to_keep(components: Any, source: MapSource, facts: MapFacts) -> int:
    total = len(facts.components)
    if components is None:
        return total
    if isinstance(components, Integral) and not isinstance(components, bool) and int(components) >= 1:
        return min(int(components), total)
    if isinstance(components, Integral) or not isinstance(components, Real) or not 0 < float(components) <= 1:
        raise InputError(
            f"components is {components!r}. Give a count of 1 or more, or a share of the variance such as 0.99."
        )
    if components == 1 or total <= 1:
        return total
    shape = cut_blocks(Contents(source.grid, _variables(facts, True)), source.layers)
    blocks = [Block(window) for window in source.grid.window.split(*shape)]
    step = _Bands(source.grid, source.recipe, 0, True).sums_only
    sums, _ = reduce_blocks(
        step, blocks, source.layers, label="measuring components", merge=add_up, resumable=False
    )
    return 1 + int(np.argmax(_shares(sums).min(axis=1) >= components))


def write_map(biomass: Any, path: str | os.PathLike[str], *, components: int | float | None = None) -> Path:
    """Store a map with its error, so that anyone can get the standard error of any area from the file alone.

    Band 1 is the prediction, band 2 the residual SD and the others the loadings, as float32 in the map's units.
    The file is written as `write_raster` does it.

    Parameters
    ----------
    biomass
        A map, or the path of a stored one.
    path
        Ending in ``.tif`` for a Cloud-Optimized GeoTIFF, or ``.zarr`` for a Zarr store.
    components
        How many of the leading loadings to keep; by default all. A share such as 0.99 takes one more pass, and
        keeps the fewest that hold that much both of Σᵢ wᵢ·Σₖ loadingₖᵢ², the pixels' parameter variance, and of
        Σₖ (Σᵢ wᵢ·loadingₖᵢ)², that of the map's mean. The file and every result from it note both shares.

    Returns
    -------
    pathlib.Path
        The absolute path.
    """
    biomass = open_map(biomass) if is_map_file(biomass) else biomass
    source, facts = read_map(biomass)
    target = output_path(path, source.layers.values())
    earlier = [getattr(biomass, "attrs", {}).get(name, 1.0) for name in SHARES]
    # Bad attributes should not wait for the pass.
    describe_map(facts, source.grid, source.has_error, earlier)
    total, count = len(facts.components), _count_to_keep(components, source, facts)
    stored = replace(facts, components=facts.components[:count])

    def describe(sums: Summary) -> Metadata:
        kept, notes = earlier, (*facts.notes, *_range_note(*sums["pixels"]))
        if count < total:
            # The shares refer to the model's whole variance, also after an earlier compression.
            kept = (earlier * _shares(sums)[count - 1]).tolist()
            notes = tuple(note for note in notes if min(earlier) == 1 or not note.startswith(_COMPRESSED))
            notes += (_loss_note(count, kept),)
            if min(kept) < _WORRYING_SHARE:
                warn(f"{target.name}: {notes[-1]}")
        return {MAP_KEY: describe_map(replace(stored, notes=notes), source.grid, source.has_error, kept)}

    contents = Contents(source.grid, _variables(stored, source.has_error))
    pixels = _Bands(source.grid, source.recipe, contents.count, measure=count < total)
    write_blocks(target, contents, pixels, source.layers, describe)
    return target


def _range_note(valid: int, outside: int) -> tuple[str, ...]:
    if not outside:
        return ()
    return (f"Of the stored map's {valid:,} pixels, {outside:,} lie outside the plots' predictor range.",)


def _loss_note(count: int, kept: Sequence[float]) -> str:
    pixels, mean = (f"{np.floor(share * 1e4) / 100:.2f}%" for share in kept)
    return (
        f"{_COMPRESSED} to {count} component{'s' * (count > 1)}, keeping {pixels} of the pixels' parameter variance "
        f"and {mean} of the whole mean's. So var_parameter runs low, and more so in a zone unlike the rest."
    )

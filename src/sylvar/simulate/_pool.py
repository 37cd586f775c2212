"""A random sample of the pixels of rasters of any size, which stands for them in a study."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError
from sylvar._grid import Grid, Window, cell_areas, uniform_area
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.raster import as_layer
from sylvar._raster.blocks import Block, Summary, choose_shape, reduce_blocks
from sylvar._raster.panels import MASK
from sylvar._raster.zonal import make_domain
from sylvar.simulate._population import generator


def _uniform(pixel: np.ndarray, salt: int) -> np.ndarray:
    """A random number in 0…1 that depends on the pixel and the salt alone (Steele et al.'s SplitMix64)."""
    state = pixel.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        state = (state ^ (state >> np.uint64(shift))) * np.uint64(multiplier)
    return ((state ^ (state >> np.uint64(31))) >> np.uint64(11)) * 2.0**-53


@dataclass(frozen=True)
class _Lowest:
    """Keeps the pixels of lowest random number per unit of area, which is a sample proportional to area."""

    grid: Grid
    names: tuple[str, ...]
    size: int
    salt: int
    equal_areas: bool

    def __call__(self, window: Window, layers: Mapping[str, Layer], _: None) -> Summary:
        inside = layers[MASK].read(window) != 0 if MASK in layers else np.ones(window.shape, bool)
        arrays = [
            layers[name].read(window) if inside.any() else np.empty(window.shape) for name in self.names
        ]
        known = [np.isfinite(array) & inside for array in arrays]
        rows, columns = np.nonzero(np.logical_and.reduce(known))
        pixel = (rows + window.top) * self.grid.width + columns + window.left
        area = np.ones(1)
        if not self.equal_areas:
            area = np.broadcast_to(cell_areas(self.grid, window), window.shape)[rows, columns]
        key = _uniform(pixel, self.salt) / area
        kept = self._lowest(key)
        return {
            "key": key[kept],
            "pixel": pixel[kept],
            "values": np.column_stack([array[rows[kept], columns[kept]] for array in arrays]).astype(float),
            "counts": np.array([len(pixel), np.count_nonzero(np.logical_or.reduce(known)) - len(pixel)]),
            "largest": np.array([area.max(initial=0)]),
        }

    def _lowest(self, key: np.ndarray) -> np.ndarray:
        return np.argpartition(key, self.size)[: self.size] if len(key) > self.size else np.arange(len(key))

    def merge(self, parts: Sequence[Summary]) -> Summary:
        joined = {name: np.concatenate([part[name] for part in parts]) for name in ("key", "pixel", "values")}
        kept = self._lowest(joined["key"])
        return {name: values[kept] for name, values in joined.items()} | {
            "counts": np.sum([part["counts"] for part in parts], axis=0),
            "largest": np.max([part["largest"] for part in parts], axis=0),
        }


def sample_pixels(
    rasters: Mapping[str, Any], classes: Collection[str], mask: Any, forest: Any, size: int, seed: int
) -> pd.DataFrame:
    """At most `size` of the pixels that have every value, on the first raster's grid, in one pass."""
    opened = {name: as_layer(raster) for name, raster in rasters.items()}
    first = next(iter(opened.values()))
    grid = first.grid
    layers = {name: align(layer, grid, codes=name in classes) for name, layer in opened.items()}
    domain = make_domain(grid, None, mask, forest, None)
    salt = int(generator(seed, 0).integers(2**63))
    step = _Lowest(grid, tuple(layers), size, salt, uniform_area(grid) is not None)
    blocks = [Block(window) for window in grid.window.split(*choose_shape(grid, first.tile, 1536, None))]
    found, remarks = reduce_blocks(
        step, blocks, layers | domain.layers, label="sampling pixels", merge=step.merge
    )
    complete, partial = found["counts"]
    if not complete:
        raise InputError(
            f"No pixel has a value in all of {', '.join(rasters)}. Check that they and the mask overlap."
        )
    # Past this key the largest pixels would all be in, and the sample no longer proportional to area.
    kept = np.flatnonzero(found["key"] * found["largest"] <= 1)
    table = pd.DataFrame(found["values"][kept[np.argsort(found["pixel"][kept])]], columns=list(layers))
    notes = [*(note for layer in layers.values() for note in layer.notes), *domain.notes, *remarks]
    if partial:
        notes.append(f"{partial:,} pixels were left out: they have some of the variables but not all.")
    if len(table) < complete:
        notes.append(
            f"A random sample of {len(table):,} of the {complete:,} pixels, drawn in proportion to ground area, "
            "stands for the population. The true mean is that sample's."
        )
    table.attrs = {"source": "The population", "notes": notes}
    return table

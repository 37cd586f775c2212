"""A curve laid over a mask, and the one pass that counts its forest and ranks the pixels under points."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Window
from sylvar._io.rasters.layer import Layer
from sylvar._kernels.curves import CURVES, Curve, cell_tables, count_cells, order_points
from sylvar._raster.blocks import Block, Summary, choose_shape, reduce_blocks

# Counting holds one byte a pixel and ranking eight, so the first pass can take larger blocks.
_COUNTING_SIDE, _RANKING_SIDE = 4096, 2048


@dataclass(frozen=True)
class CurveCells:
    """A grid cut into cells: aligned squares, each one stretch of the curve, counted like pixels."""

    curve: Curve
    pixels: Window
    levels: int  # of the curve within a cell
    upper_levels: int  # of the curve among the cells

    @classmethod
    def over(cls, shape: tuple[int, int], name: Any) -> "CurveCells":
        """The named curve on the smallest square that holds a grid, from its top-left pixel."""
        curve = CURVES.get(name.strip().lower()) if isinstance(name, str) else None
        if curve is None:
            raise InputError(f'There is no curve {name!r}. Use "hilbert" or "peano".')
        whole = curve.levels(max(shape))
        levels = min(whole, curve.cell_levels)
        return cls(curve, Window(0, shape[0], 0, shape[1]), levels, whole - levels)

    @property
    def side(self) -> int:
        return self.curve.base**self.levels

    @property
    def window(self) -> Window:
        """All the cells."""
        return self.touched(self.pixels)

    @property
    def paths(self) -> np.ndarray:
        return cell_tables(self.curve, self.levels)[1]

    def touched(self, pixels: Window) -> Window:
        """The cells that hold a window of pixels."""
        top, bottom, left, right = pixels
        return Window(top // self.side, -(-bottom // self.side), left // self.side, -(-right // self.side))

    def held(self, cells: Window) -> Window:
        """The grid's pixels in a window of cells."""
        return Window(*(edge * self.side for edge in cells)).overlap(self.pixels)

    def orientations(self, cells: Window) -> np.ndarray:
        return self._locate(cells)[1]

    def order(self) -> np.ndarray:
        """The cells' flat indices, along the curve."""
        return np.argsort(self._locate(self.window)[0], axis=None)

    def offsets(self, counts: np.ndarray) -> np.ndarray:
        """The forest pixels that come before each cell, from those in each."""
        order, offsets = self.order(), np.empty(counts.size, np.int64)
        offsets[order] = np.cumsum(counts.ravel()[order]) - counts.ravel()[order]
        return offsets.reshape(counts.shape)

    def block_shape(self, mask: Layer, block_size: int | None, side: int = _RANKING_SIDE) -> tuple[int, int]:
        """Whole tiles of the file. Strips are gathered to whole cells, so that each is decoded once."""
        rows, columns = choose_shape(mask.grid, mask.tile, side, block_size)
        if block_size is None and mask.tile[0] < self.side and columns >= mask.grid.width:
            rows = -(-rows // self.side) * self.side
        return rows, columns

    def count(self, window: Window, layers: Mapping[str, Layer], cargo: Any) -> Summary:
        """The block step of the first pass. `cargo` is `orientations`, `bounds` and `steps` of `count_cells`."""
        cells, (orientations, *asked) = self.touched(window), cargo
        corner = cells.top * self.side - window.top, cells.left * self.side - window.left
        leaf_levels = min(self.levels, self.curve.leaf_levels)
        sides = self.side, self.curve.base**leaf_levels
        paths = self.paths, cell_tables(self.curve, self.levels - leaf_levels)[1]
        found = count_cells(read_whole(layers["mask"], window), *corner, *sides, orientations, *paths, *asked)
        index = np.arange(cells.top, cells.bottom)[:, None] * self.window.right + np.arange(*cells[2:])
        return {"cells": index.ravel(), **dict(zip(("counts", "earlier", "forest"), found, strict=True))}

    def counts(self, summary: Summary) -> np.ndarray:
        """The forest pixels in each cell, from the joined summaries of the first pass."""
        counts = np.bincount(summary["cells"], summary["counts"], self.window.size)
        return counts.astype(np.int64).reshape(self.window.shape)

    def _locate(self, cells: Window) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = np.arange(cells.top, cells.bottom), np.arange(cells.left, cells.right)
        return self.curve.locate(rows[:, None], columns, self.upper_levels)


def read_whole(mask: Layer, window: Window) -> np.ndarray:
    """A window of a mask in the one layout for which the kernels are compiled."""
    values = np.ascontiguousarray(mask.read(window)).view()
    values.flags.writeable = False
    return values


class Occupancy(NamedTuple):
    """The forest pixels under points, along the curve. The k-th holds order[firsts[k]:][:sizes[k]]."""

    positions: np.ndarray
    order: np.ndarray
    firsts: np.ndarray
    sizes: np.ndarray


def rank_points(
    mask: Layer, cells: CurveCells, rows: np.ndarray, columns: np.ndarray, block_size: int | None
) -> tuple[np.ndarray, Occupancy, list[str]]:
    """Each cell's forest count, the pixels that points occupy, and remarks. The mask is read once."""
    along = cells.order()
    places = np.empty(cells.window.shape, np.int64)
    places.ravel()[along] = np.arange(along.size)
    steps = cell_tables(cells.curve, cells.levels)[0]
    orientations = cells.orientations(cells.window)
    order, firsts, pixels, bounds = order_points(rows, columns, cells.side, places, orientations, steps)

    blocks, asked = [], []
    for window in mask.grid.window.split(*cells.block_shape(mask, block_size, _COUNTING_SIDE)):
        part = cells.touched(window).slices
        touched = places[part].ravel()
        sizes = bounds[touched + 1] - bounds[touched]
        own_bounds = np.append(0, np.cumsum(sizes))
        asked.append(np.arange(own_bounds[-1]) + np.repeat(bounds[touched] - own_bounds[:-1], sizes))
        blocks.append(Block(window, cargo=(orientations[part].copy(), own_bounds, pixels[asked[-1]])))
    summary, remarks = reduce_blocks(cells.count, blocks, {"mask": mask}, label="ranking the forest")

    counts = cells.counts(summary)
    which = np.concatenate(asked)
    del asked
    ranks = np.repeat(cells.offsets(counts).ravel()[along], np.diff(bounds))
    np.add.at(ranks, which, summary["earlier"].astype(np.int64))
    forest = np.zeros(pixels.size, bool)
    forest[which[summary["forest"] > 0]] = True
    kept = np.flatnonzero(forest)
    return counts, Occupancy(ranks[kept], order, firsts[kept], np.diff(firsts)[kept]), remarks

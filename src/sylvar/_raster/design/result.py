"""`Design`: the segments of a forest, and the shots drawn in them."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from functools import cached_property, partial
from typing import Any

import dask.array as da
import geopandas as gpd
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from sylvar._display import html_card, readable, text_card
from sylvar._errors import InputError
from sylvar._grid import Window, ground_positions, same_crs, transformer
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import BlockStep, lazy_array, on_grid
from sylvar._io.tabular.point_array import point_array
from sylvar._io.tabular.shapes import with_shapes
from sylvar._kernels.curves import segments_of
from sylvar._raster.design.curve_cells import CurveCells
from sylvar._raster.design.draw import (
    AREA,
    IN_SEGMENT,
    POSITION,
    SEGMENT,
    ShotPool,
    draw_one,
    with_named_index,
)
from sylvar._raster.design.equal_area import forest_pixel_area
from sylvar._raster.design.ranks import rank_block, rank_layers
from sylvar._raster.design.save import FORMAT_VERSION, save_design
from sylvar._raster.design.segments import Segments, gaps_after

_LISTED_GAPS = 10


class Design:
    """Equal-area segments of a forest, with one shot drawn in each. Made by `design_sample` or `load_design`.

    Attributes
    ----------
    segments
        Their `length`, `start`, `count` and `remainder`, in pixels along the curve.
    curve, seed
        As they were given.
    n_pixels, n_occupied
        Forest pixels, and those of them that hold a shot.
    notes
        What was assumed, dropped or left out.
    dropped
        Counts of the shots that are not in `shots`, by reason.
    """

    def __init__(
        self,
        *,
        mask: Layer,
        cells: CurveCells,
        counts: np.ndarray,
        pool: ShotPool,
        segments: Segments,
        merged: bool,
        notes: Iterable[str],
        dropped: Mapping[str, int],
    ) -> None:
        self._mask, self._cells, self._counts, self._pool, self._merged = mask, cells, counts, pool, merged
        self._positions = pool.occupancy.positions
        self._pixel_ha = forest_pixel_area(mask.grid, cells, counts) / 1e4
        self.segments, self.curve, self.seed = segments, cells.curve.name, pool.seed
        self.n_pixels, self.n_occupied = int(counts.sum()), self._positions.size
        self.notes, self.dropped = tuple(dict.fromkeys(notes)), dict(dropped)

    @property
    def area_ha(self) -> float:
        """The ground area of the whole forest in hectares, remainder included."""
        return self.n_pixels * self._pixel_ha

    @property
    def segment_area_ha(self) -> float:
        """The ground area of one segment in hectares."""
        return self.segments.length * self._pixel_ha

    @cached_property
    def sample(self) -> gpd.GeoDataFrame:
        """One shot for each segment, in order of segment, with the columns of `shots`."""
        length, start, count, remainder = asdict(self.segments).values()
        edges = start + np.arange(count + 1) * length
        edges[-1] += remainder * self._merged
        turns, edges = np.divmod(edges, self.n_pixels)
        bounds = np.searchsorted(self._positions, edges) + turns * self.n_occupied
        return self._table((bounds[:-1] + draw_one(np.diff(bounds), self.seed, IN_SEGMENT)) % self.n_occupied)

    @cached_property
    def shots(self) -> gpd.GeoDataFrame:
        """One shot for each occupied pixel, along the curve, in the mask's CRS.

        To their own columns are added `position` (the pixel's rank), `segment` (−1 in a remainder that is
        left out) and `segment_area_ha`.
        """
        return self._table(np.arange(self.n_occupied))

    @cached_property
    def gaps(self) -> pd.DataFrame:
        """The ten longest gaps: `start` and `length` in pixels, `area_ha`, and `x`, `y` of the middle pixel."""
        after = gaps_after(self._positions, self.n_pixels)
        least = np.partition(after, -min(_LISTED_GAPS, after.size))[-_LISTED_GAPS:].min()
        chosen = np.flatnonzero(after >= max(least, 1))
        starts = (self._positions[chosen] + 1) % self.n_pixels
        order = np.lexsort((starts, -after[chosen]))[:_LISTED_GAPS]
        starts, lengths = starts[order], after[chosen[order]]
        x, y = self._places((starts + lengths // 2) % self.n_pixels)
        return pd.DataFrame(
            {"start": starts, "length": lengths, "area_ha": lengths * self._pixel_ha, "x": x, "y": y}
        )

    @cached_property
    def neighbour_distances(self) -> np.ndarray:
        """For each sampled shot, the ground distance in metres to the nearest other one."""
        shapes = self.sample.geometry.array
        return neighbour_distances(shapes.x, shapes.y, shapes.crs)

    def segment_map(self, *, block_size: int | None = None) -> xr.DataArray:
        """Each pixel's segment as a lazy raster: −1 outside the forest and in a remainder that is left out."""
        array = self._blockwise(partial(_segment_block, self._cells, self._numbering), np.int32, block_size)
        return on_grid(array, self._mask.grid, "segment").rio.write_nodata(-1, inplace=True)

    def to_dict(self) -> dict[str, Any]:
        """The figures of ``design.json``."""
        distances = self.neighbour_distances
        return {
            "format_version": FORMAT_VERSION,
            "curve": self.curve,
            "n_pixels": self.n_pixels,
            "n_occupied": self.n_occupied,
            "longest_gap": int(gaps_after(self._positions, self.n_pixels).max()),
            **asdict(self.segments),
            "segment_area_ha": self.segment_area_ha,
            "area_ha": self.area_ha,
            "remainder_area_ha": self.segments.remainder * self._pixel_ha,
            "remainder_merged": self._merged,
            "seed": self.seed,
            "neighbour_distance_m": {
                "min": float(distances.min()),
                "median": float(np.median(distances)),
                "mean": float(distances.mean()),
            },
            "dropped": dict(self.dropped),
            "notes": list(self.notes),
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole design, with its shots and its mask, to one zip file that `load_design` reads."""
        save_design(self, path)

    def plot(self, ax: Any = None) -> Any:
        """Map the segments, the shots and the sample, and return the matplotlib axes."""
        from sylvar._raster.design.plot import plot_design

        return plot_design(self, ax)

    @property
    def _numbering(self) -> tuple[int, int, int, int]:
        """The arguments with which `segments_of` numbers this design's pixels."""
        leftover = self.segments.count - 1 if self._merged else -1
        return self.n_pixels, self.segments.start, self.segments.length, leftover

    def _rank_layers(self) -> dict[str, Layer]:
        return rank_layers(self._mask, self._cells, self._cells.offsets(self._counts))

    def _rank_array(self) -> da.Array:
        return self._blockwise(partial(_checked_ranks, self._cells), np.int64, None)

    def _blockwise(self, step: BlockStep, dtype: Any, block_size: int | None) -> da.Array:
        """A second pass over the mask, whose tasks know the forest counts that they should find."""
        return lazy_array(
            step,
            self._mask.grid,
            self._rank_layers(),
            dtype,
            self._cells.block_shape(self._mask, block_size),
            label="segments",
            cargo=lambda window: self._counts[self._cells.touched(window).slices],
        )

    def _table(self, pixels: np.ndarray) -> gpd.GeoDataFrame:
        shots, rows = self._pool.shots, self._pool.rows(pixels)
        segment = segments_of(self._positions[pixels], *self._numbering)
        extra = self.segments.remainder * (self._merged & (segment == self.segments.count - 1))
        area = np.where(segment < 0, np.nan, (self.segments.length + extra) * self._pixel_ha)
        table = with_named_index(shots.table.take(rows))
        table = table.assign(**{POSITION: self._positions[pixels], SEGMENT: segment, AREA: area})
        kept = {key: value for key, value in table.attrs.items() if key not in ("crs", "given_crs", "lines")}
        table.attrs = kept | {"notes": list(self.notes), "dropped": dict(self.dropped)}
        return with_shapes(table, point_array(shots.x[rows], shots.y[rows], shots.crs), shots.crs)

    def _places(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centres of the pixels of a few ranks, in the shots' CRS. Each costs the reading of one cell."""
        cells, grid, layers = self._cells, self._mask.grid, self._rank_layers()
        order = cells.order()
        holders = order[np.searchsorted(np.cumsum(self._counts.ravel()[order]), positions, "right")]
        found = np.empty((positions.size, 2))
        for number, (row, column) in enumerate(zip(*np.divmod(holders, cells.window.right), strict=True)):
            cell = Window(int(row), int(row) + 1, int(column), int(column) + 1)
            window = cells.held(cell)
            ranks = _checked_ranks(cells, window, layers, self._counts[cell.slices])
            found[number] = np.argwhere(ranks == positions[number])[0] + (window.top, window.left)
        x, y = grid.centres(*found.T)
        crs = self._pool.shots.crs
        return (x, y) if same_crs(grid.crs, crs) else transformer(grid.crs, crs).transform(list(x), list(y))

    def _facts(self) -> dict[str, object]:
        figures = self.to_dict()
        distances = ", ".join(f"{key} {readable(m)} m" for key, m in figures["neighbour_distance_m"].items())
        return {
            "segment": f"{self.segments.length:,} pixels, {readable(self.segment_area_ha)} ha",
            "start": self.segments.start,
            "forest": f"{self.n_pixels:,} pixels, {readable(self.area_ha)} ha",
            "occupied pixels": self.n_occupied,
            "longest gap": f"{figures['longest_gap']:,} pixels",
            "nearest neighbour": distances,
            "seed": str(self.seed),
        }

    def _title(self) -> str:
        return f"Design: {self.segments.count:,} segments on the {self.curve.capitalize()} curve"

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)


def neighbour_distances(x: np.ndarray, y: np.ndarray, crs: Any) -> np.ndarray:
    """Metres from each point to the nearest other one, as a straight line between them."""
    places = ground_positions(x, y, crs)
    return KDTree(places, balanced_tree=False).query(places, k=2)[0][:, 1]


def _checked_ranks(
    cells: CurveCells, window: Window, layers: Mapping[str, Layer], expected: np.ndarray
) -> np.ndarray:
    ranks, counts = rank_block(cells, window, layers)
    if not np.array_equal(counts, expected):
        raise InputError(
            f"{layers['mask'].name} has changed since the design was made. Make the design again."
        )
    return ranks


def _segment_block(
    cells: CurveCells,
    numbering: tuple[int, int, int, int],
    window: Window,
    layers: Mapping[str, Layer],
    expected: np.ndarray,
) -> np.ndarray:
    ranks = _checked_ranks(cells, window, layers, expected)
    return segments_of(ranks.ravel(), *numbering).reshape(window.shape)

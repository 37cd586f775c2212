"""The design's random draws. They follow the curve, so the order of the table's rows cannot matter."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from sylvar._io.tabular.points import Coordinates
from sylvar._raster.design.curve_cells import Occupancy

POSITION, SEGMENT, AREA = ADDED_COLUMNS = ("position", "segment", "segment_area_ha")
# Each kind of draw has a stream of its own, so that one never shifts another.
IN_PIXEL, IN_SEGMENT, REPLACEMENT = range(3)


def draw_one(sizes: np.ndarray, seed: int, stream: int) -> np.ndarray:
    """For each group, one of 0…size−1 with equal chance."""
    return (np.random.default_rng([seed, stream]).random(sizes.size) * sizes).astype(np.int64)


@dataclass(frozen=True)
class ShotPool:
    """All the shots, and which of them stands for each occupied pixel."""

    shots: Coordinates
    occupancy: Occupancy
    seed: int

    @cached_property
    def _drawn(self) -> np.ndarray:
        return draw_one(self.occupancy.sizes, self.seed, IN_PIXEL)

    def rows(self, pixels: np.ndarray) -> np.ndarray:
        """The table's row for each of these occupied pixels."""
        _, order, firsts, sizes = self.occupancy
        rows = order[firsts[pixels]]
        crowded = np.flatnonzero(sizes[pixels] > 1)
        if crowded.size:
            chosen = pixels[crowded]
            groups = np.repeat(np.arange(chosen.size), sizes[chosen])
            starts = np.cumsum(sizes[chosen]) - sizes[chosen]
            rivals = order[np.arange(groups.size) + (firsts[chosen] - starts)[groups]]
            rows[crowded] = self._in_fixed_order(rivals, groups)[starts + self._drawn[chosen]]
        return rows

    def _in_fixed_order(self, rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        """Rows by group, x and y. Those at the very same place are told apart by what they hold."""
        table, x, y = self.shots
        rows = rows[np.lexsort((y[rows], x[rows], groups))]
        same = (np.diff(x[rows]) == 0) & (np.diff(y[rows]) == 0)
        tied = np.flatnonzero(np.append(same, False) | np.append(False, same))
        if tied.size:
            places = np.cumsum(np.append(True, ~same))[tied]
            rows[tied] = rows[tied][np.lexsort((_digests(with_named_index(table.take(rows[tied]))), places))]
        return rows


def with_named_index(table: pd.DataFrame) -> pd.DataFrame:
    """A table numbered from 0. An index with a name, such as the shot number, becomes a column."""
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True)


def _digests(table: pd.DataFrame) -> np.ndarray:
    """A hash of each row that does not depend on the order of the columns."""
    digests = np.zeros(len(table), np.uint64)
    for _, column in sorted(table.items(), key=lambda item: str(item[0])):
        plain = column if column.dtype.kind in "biufmM" else column.astype(object).map(repr).astype(object)
        digests = digests * np.uint64(1_000_003) + pd.util.hash_pandas_object(plain, index=False).to_numpy()
    return digests

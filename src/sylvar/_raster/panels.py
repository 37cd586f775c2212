"""The pixels of a block that count, packed for vector work, and sums over them by zone.

A block is read in panels of whole tiles, and a panel is evaluated in strips that fit the cache.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sylvar._grid import Window
from sylvar._io.rasters.layer import Layer
from sylvar._kernels.runs import gather, masked_runs, packed_ranges, union_runs
from sylvar._kernels.sums import plain_sums, weighted_sums
from sylvar._raster.blocks import Summary, concatenate
from sylvar._raster.zoning import ALL_ID

MASK = "(mask)"


def bounds_of(runs: np.ndarray) -> Window:
    """The smallest window that holds some runs."""
    return Window(int(runs[0, 0]), int(runs[-1, 0]) + 1, int(runs[:, 1].min()), int(runs[:, 2].max()))


@dataclass(frozen=True)
class Strip:
    """Runs of pixels packed end to end. `ranges` are rows of (the panel's zone number, start, stop) in them."""

    runs: np.ndarray
    ranges: np.ndarray
    size: int

    def gather(self, values: np.ndarray, window: Window) -> np.ndarray:
        """Its pixels as float64, from the values of a window; bands stay on the leading axis."""
        out = np.empty((*values.shape[:-2], self.size))
        for band, target in zip(values, out, strict=True) if values.ndim == 3 else [(values, out)]:
            gather(band, self.runs, window.top, window.left, target)
        return out


class Panel:
    """The zones' spans in one window, and the sums gathered for them. The last zone is the whole domain."""

    def __init__(self, spans: np.ndarray) -> None:
        self.spans = spans[np.argsort((spans[:, 1] << 32) + spans[:, 2], kind="stable")]
        ids, self.spans[:, 0] = np.unique(self.spans[:, 0], return_inverse=True)
        self.ids = np.append(ids, ALL_ID)
        self.runs = union_runs(self.spans)
        self.window = bounds_of(self.runs)
        # Where zones do not overlap, the whole's sums are theirs added up.
        self._overlap = (spans[:, 3] - spans[:, 2]).sum() > (self.runs[:, 2] - self.runs[:, 1]).sum()
        self._sums: dict[str, np.ndarray] = {}
        self.records: list[Summary] = []

    def in_mask(self, mask: Layer | None) -> np.ndarray:
        """The runs that lie in a zone and in the mask."""
        if mask is None:
            return self.runs
        return masked_runs(self.runs, mask.read(self.window), self.window.top, self.window.left)

    def strips(self, runs: np.ndarray, pixels: float = np.inf) -> Iterator[Strip]:
        """Some of the panel's runs, in strips of whole rows that hold about `pixels` each."""
        if len(runs) == 0:
            return
        rows, span_rows = np.ascontiguousarray(runs[:, 0]), np.ascontiguousarray(self.spans[:, 1])
        packed = np.cumsum(runs[:, 2] - runs[:, 1])
        firsts = np.unique(
            rows[np.searchsorted(packed, np.arange(0, packed[-1], min(pixels, packed[-1])), "right")]
        )
        cuts = np.append(firsts, rows[-1] + 1)
        at_runs, at_spans = np.searchsorted(rows, cuts).tolist(), np.searchsorted(span_rows, cuts).tolist()
        for i in range(len(firsts)):
            own = runs[at_runs[i] : at_runs[i + 1]]
            ranges, size = packed_ranges(self.spans[at_spans[i] : at_spans[i + 1]], own)
            if self._overlap:
                ranges = np.vstack([ranges, (len(self.ids) - 1, 0, size)])
            yield Strip(own, ranges, size)

    def sums(self, name: str, *shape: int) -> np.ndarray:
        """The running sums of one name, with a row for each zone."""
        if name not in self._sums:
            self._sums[name] = np.zeros((len(self.ids), *shape))
        return self._sums[name]

    def add(self, name: str, strip: Strip, weight: np.ndarray, values: np.ndarray | None = None) -> None:
        """Add Σ weight·values, or Σ weight, to each zone."""
        if values is None:
            plain_sums(strip.ranges, weight, self.sums(name))
        else:
            weighted_sums(strip.ranges, weight, values, self.sums(name))

    def by_zone(self, strip: Strip) -> tuple[np.ndarray, np.ndarray]:
        """Every pairing of a zone, the whole included, with one of a strip's pixels: their ids and positions."""
        ranges = (
            strip.ranges if self._overlap else np.vstack([strip.ranges, (len(self.ids) - 1, 0, strip.size)])
        )
        lengths = ranges[:, 2] - ranges[:, 1]
        positions = np.arange(lengths.sum()) + np.repeat(ranges[:, 2] - np.cumsum(lengths), lengths)
        return np.repeat(self.ids[ranges[:, 0]], lengths), positions

    def summary(self) -> Summary:
        """The sums, once all strips are added, and the records."""
        if not self._overlap:
            for sums in self._sums.values():
                sums[-1] = sums[:-1].sum(axis=0)
        named = {f"sum:{name}": sums for name, sums in self._sums.items()}
        return {"zone": self.ids, **named, **concatenate(self.records)}


def merge_by_zone(summaries: Sequence[Summary]) -> Summary:
    """Add up the entries named "sum:…" of equal zones, and join all others."""
    summaries = [summary for summary in summaries if summary]
    if not summaries:
        return {}
    ids = np.unique(np.concatenate([summary["zone"] for summary in summaries]))
    merged = concatenate([{k: v for k, v in each.items() if not k.startswith("sum:")} for each in summaries])
    for summary in summaries:
        rows = np.searchsorted(ids, summary["zone"])
        for name, sums in summary.items():
            if name.startswith("sum:"):
                if name not in merged:
                    merged[name] = np.zeros((len(ids), *sums.shape[1:]))
                merged[name][rows] += sums
    return merged | {"zone": ids}


def add_by_key(
    zones: np.ndarray, keys: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct pairs of zone and key, sorted, with the total of their rows of `weights`."""

    def add_neighbours(order: np.ndarray | slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        zone, key = zones[order], keys[order]
        first = np.flatnonzero(np.append(True, (zone[1:] != zone[:-1]) | (key[1:] != key[:-1])))
        return zone[first], key[first], np.add.reduceat(weights[order], first)

    if zones.size == 0:
        return zones, keys, weights
    zones, keys, weights = add_neighbours(slice(None))  # Rasters come in runs, which makes the sort short.
    return add_neighbours(np.lexsort((keys, zones)))

"""`AreaEstimates`: an estimate for each of several areas."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._models.variables import level_name
from sylvar._result import ESTIMATE_COLUMNS, Estimate, estimate_row

_ROWS_SHOWN = 60


class AreaEstimates(Mapping[str, Estimate]):
    """A mapping from each area's name to its `Estimate`.

    Attributes
    ----------
    notes
        What was dropped or assumed for all areas. Each estimate has its own notes besides.
    details
        Figures of the model that the areas share, where the method has any.
    """

    def __init__(
        self,
        estimates: Mapping[str, Estimate],
        notes: tuple[str, ...] = (),
        *,
        area_ha: Mapping[str, float] | None = None,
        details: Mapping[str, Any] | None = None,
    ) -> None:
        self._estimates, self._area_ha = dict(estimates), dict(area_ha or {})
        self.notes, self.details = tuple(dict.fromkeys(notes)), dict(details or {})

    def __getitem__(self, area: object) -> Estimate:
        return self._estimates[level_name(area)]

    def __iter__(self) -> Iterator[str]:
        return iter(self._estimates)

    def __len__(self) -> int:
        return len(self._estimates)

    def to_frame(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each area, with the columns of ``estimates.csv`` and one for each further variance.

        ``area_ha`` and the totals are known only where the population was rasters.
        """
        rows = [
            estimate_row(name, each, self._area_ha.get(name, math.nan), level) for name, each in self.items()
        ]
        table = pd.DataFrame(rows, columns=None if rows else list(ESTIMATE_COLUMNS))
        table = table[[*table.columns.drop("note"), "note"]]
        table.attrs = {"notes": list(self.notes), "level": level}
        return table

    def plot(self, ax: Any = None) -> Any:
        """Draw each area's mean and 95% interval, and return the matplotlib axes."""
        table = self.to_frame().sort_values("mean", na_position="first")
        ax = axes(ax, (6.4, min(1.2 + 0.22 * len(table), 16)))
        places = np.arange(len(table))
        ax.hlines(places, table["ci_low"], table["ci_high"], color=PALETTE[4])
        ax.plot(table["mean"], places, "o", color=PALETTE[0], markersize=4)
        step = -(-len(table) // 70) or 1
        ax.set_yticks(places[::step], table["zone"].iloc[::step], parse_math=False)
        ax.set(xlabel="mean and 95% interval", ylim=(-1, len(table)))
        return ax

    def _shown(self) -> tuple[str, list[list[str]], list[str]]:
        first = dict(zip(range(_ROWS_SHOWN), self.items(), strict=False)).values()
        rows = [["area", "estimator", "n", "mean", "se", "95% low", "95% high"]]
        rows += [
            [name, each.estimator, *map(readable, (each.n, each.mean, each.se, *each.interval()))]
            for name, each in first
        ]
        areas: dict[str, list[str]] = {}
        for name, each in first:
            for note in each.notes:
                areas.setdefault(note, []).append(name)
        notes = [*self.notes]
        notes += [
            note if len(names) == len(first) else f"{', '.join(names)}: {note}"
            for note, names in areas.items()
        ]
        rest = f", of which the first {_ROWS_SHOWN} are shown" if len(self) > _ROWS_SHOWN else ""
        return f"Estimates for {len(self):,} areas{rest}", rows, notes

    def __repr__(self) -> str:
        title, rows, notes = self._shown()
        return text_card(
            f"{title}\n{pd.DataFrame(rows[1:], columns=rows[0]).to_string(index=False)}", {}, notes
        )

    def _repr_html_(self) -> str:
        title, rows, notes = self._shown()
        return html_card(title, {}, notes, rows)

"""What the simulation lab returns: tables that print, show in a notebook and plot."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError
from sylvar.simulate._trials import ESTIMATORS

MEASURES = {
    "bias": "bias (%)",
    "se": "relative standard error (%)",
    "rmse": "RMSE (%)",
    "coverage": "coverage (%)",
    "half_width": "half-width (%)",
}
COLOURS = dict(zip(ESTIMATORS, PALETTE, strict=False))


class Tabled(ABC):
    """A result shown as a title, a few facts, a table of text and notes."""

    notes: tuple[str, ...]

    @abstractmethod
    def _card(self) -> tuple[str, Mapping[str, object], pd.DataFrame]: ...

    def __repr__(self) -> str:
        title, facts, table = self._card()
        notes = [f"note: {note}" for note in self.notes]
        return "\n".join([text_card(title, facts), "", table.to_string(index=False), *notes])

    def _repr_html_(self) -> str:
        title, facts, table = self._card()
        return html_card(title, facts, self.notes, [list(table), *table.to_numpy().tolist()])


def with_error(table: pd.DataFrame, measure: str) -> list[str]:
    pairs = zip(table[measure], table[f"{measure}_error"], strict=True)
    return ["" if np.isnan(value) else f"{value:z.1f} ± {error:.1f}" for value, error in pairs]


def sizes(column: pd.Series) -> list[str]:
    return ["" if pd.isna(size) or not size else f"{size:,}" for size in column]


@dataclass(frozen=True, repr=False, eq=False)
class Study(Tabled):
    """The result of `study`.

    Attributes
    ----------
    table
        A row for each ``estimator``, ``plots`` and ``first_phase`` (0 for none), with the ``draws`` that gave
        an estimate. ``bias``, ``se``, ``reported_se``, ``rmse``, ``coverage`` and ``half_width`` are in
        percent, and each has its Monte Carlo standard error in a column that ends in ``_error``.
    truth
        The population's mean.
    level
        The intervals' confidence level.
    notes
        What was dropped or assumed.
    """

    table: pd.DataFrame
    truth: float
    level: float
    notes: tuple[str, ...] = ()

    def plot(self, ax: Any = None, *, measure: str = "rmse") -> Any:
        """Draw one measure against the number of plots, with ±2 Monte Carlo errors, and return the axes."""
        if measure not in MEASURES:
            raise InputError(f"There is no measure {measure!r}. Choose from {', '.join(MEASURES)}.")
        ax = axes(ax)
        self._draw(ax, measure)
        ax.legend(frameon=False, fontsize="small")
        return ax

    def chart(self) -> Any:
        """A matplotlib figure of bias, standard error, RMSE and coverage. Keep it with ``.savefig(path)``."""
        import matplotlib.pyplot as plt

        figure, panels = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
        for ax, measure in zip(panels.flat, MEASURES, strict=False):
            self._draw(axes(ax), measure)
        figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False)
        figure.suptitle(f"Simulated surveys, {100 * self.level:g}% intervals; bars are ±2 Monte Carlo errors")
        return figure

    def _draw(self, ax: Any, measure: str) -> None:
        lines = self.table.groupby(["estimator", "first_phase"], sort=False)
        first_phases = sorted(set(self.table["first_phase"]) - {0})
        for place, ((name, n1), rows) in enumerate(lines):
            # Lines are nudged apart, so that their bars do not hide each other.
            nudge = 1 + 0.12 * (place - (len(lines) - 1) / 2) / len(lines)
            ax.errorbar(
                rows["plots"] * nudge,
                rows[measure],
                2 * rows[f"{measure}_error"],
                color=COLOURS[name],
                linestyle=("-", "--", ":", "-.")[first_phases.index(n1) % 4 if n1 else 0],
                linewidth=1.2,
                marker="o",
                markersize=3,
                label=f"{name}, n₁ = {n1:,}" if n1 else name,
            )
        if measure in ("bias", "coverage"):
            ax.axhline(0 if measure == "bias" else 100 * self.level, color="0.6", linewidth=0.8, zorder=0)
        else:
            ax.set_ylim(bottom=0)
        ticks = sorted(set(self.table["plots"]))
        ax.set(xscale="log", xlabel="field plots", ylabel=MEASURES[measure])
        ax.set_xticks(ticks, [f"{tick:,}" for tick in ticks])
        ax.set_xticks([], minor=True)

    def _card(self) -> tuple[str, Mapping[str, object], pd.DataFrame]:
        table = self.table
        shown = {"estimator": table["estimator"], "plots": sizes(table["plots"])}
        shown["first phase"] = sizes(table["first_phase"])
        shown |= {measure.replace("_", "-"): with_error(table, measure) for measure in MEASURES}
        facts = {
            "true mean": self.truth,
            "draws": int(table["draws"].max()),
            "confidence level": f"{100 * self.level:g}%",
        }
        return "Simulated surveys, in percent ± the Monte Carlo error", facts, pd.DataFrame(shown)


@dataclass(frozen=True, repr=False, eq=False)
class PlotsNeeded(Tabled):
    """The result of `plots_needed`. ``result["srs"]`` is that estimator's number of plots, or None.

    Attributes
    ----------
    table
        A row for each ``estimator``: the ``plots`` needed, the ``first_phase`` (0 for none), and at that size
        the mean ``half_width``, the ``coverage`` and the ``bias``, in percent.
    precision, level, assurance
        What was asked for.
    notes
        What was dropped or assumed, and which estimators cannot reach the precision.
    """

    table: pd.DataFrame
    precision: float
    level: float
    assurance: float
    notes: tuple[str, ...] = ()

    def __getitem__(self, estimator: str) -> int | None:
        plots = self.table.set_index("estimator")["plots"][estimator]
        return None if pd.isna(plots) else int(plots)

    def plot(self, ax: Any = None) -> Any:
        """Draw the plots needed as bars, and return the matplotlib axes."""
        names, plots = self.table["estimator"], self.table["plots"].fillna(0).astype(int)
        ax = axes(ax, (6.4, 1.4 + 0.4 * len(names)))
        bars = ax.barh(names, plots, color=[COLOURS[name] for name in names])
        ax.bar_label(bars, [readable(count) if count else "out of reach" for count in plots], padding=3)
        ax.invert_yaxis()
        ax.set(xlabel="field plots", title=self._card()[0])
        return ax

    def _card(self) -> tuple[str, Mapping[str, object], pd.DataFrame]:
        table = self.table
        shown = {
            "estimator": table["estimator"],
            "plots": [size or "out of reach" for size in sizes(table["plots"])],
            "first phase": sizes(table["first_phase"]),
            "coverage (%)": with_error(table, "coverage"),
        }
        title = f"Plots needed for ±{100 * self.precision:g}% at {100 * self.level:g}% confidence"
        return title, {"surveys that reach it": f"{100 * self.assurance:g}%"}, pd.DataFrame(shown)

"""The SAR Handbook's Tables 7.3 to 7.8, simulated again and set beside the printed values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from sylvar._display import PALETTE, axes
from sylvar._progress import start_progress
from sylvar.simulate._frame import Roles, load_frame
from sylvar.simulate._results import Tabled, sizes, with_error
from sylvar.simulate._study import POOL, whole_numbers
from sylvar.simulate._trials import Analysis, run_trials, summarise

_PLOTS = (25, 50, 100, 200)
_FIRST_PHASES = (250, 500, 1000, 2000)
_ALONE = [(plots, 0) for plots in _PLOTS]
_AT_FIFTY = [(50, first_phase) for first_phase in _FIRST_PHASES]
_EVERY_PAIR = [(plots, first_phase) for plots in _PLOTS for first_phase in _FIRST_PHASES]
_FOREST_ONLY = ("7.6", "7.8")
_MEASURES = ("bias", "se", "coverage")

# Table, estimator, (plots, first phase) of each cell, and the cell's bias, standard error and coverage in %.
# fmt: off
_PRINTED = (
    ("7.3", "srs", _ALONE,
     [(0.4, 20.1, 92.1), (-0.3, 15.1, 92.4), (-0.3, 10.6, 93.2), (0.4, 7.0, 95.2)]),
    ("7.4", "post_stratified", _ALONE,
     [(0.0, 19.2, 91.5), (-0.5, 13.3, 94.7), (0.2, 9.8, 93.1), (0.3, 6.7, 94.2)]),
    ("7.5", "model_assisted", _ALONE,
     [(0.3, 16.1, 90.6), (0.4, 11.5, 92.7), (-0.1, 7.8, 93.5), (0.1, 5.5, 94.4)]),
    ("7.6", "model_assisted", [(50, 0)], [(0.5, 11.3, 96.8)]),
    ("7.6", "model_based", [(50, 0)], [(28.2, 9.2, 39.1)]),
    ("7.7", "two_auxiliary", _EVERY_PAIR,
     [(0.5, 11.0, 91.3), (0.0, 10.8, 89.0), (0.5, 10.8, 89.0), (0.4, 10.3, 89.6),
      (-0.2, 8.3, 91.5), (-0.1, 7.6, 92.8), (0.5, 7.4, 92.0), (0.0, 7.7, 89.9),
      (0.2, 6.5, 93.3), (0.0, 5.7, 94.3), (0.4, 5.3, 94.0), (0.0, 5.1, 93.5),
      (0.0, 5.4, 93.7), (0.0, 4.4, 95.2), (0.1, 4.0, 94.4), (-0.1, 3.6, 95.2)]),
    ("7.8", "two_auxiliary", _AT_FIFTY,
     [(-0.4, 8.2, 95.6), (-0.2, 7.8, 96.0), (-0.1, 7.6, 95.6), (0.1, 7.3, 95.7)]),
    ("7.8", "hierarchical", _AT_FIFTY,
     [(10.8, 7.8, 85.7), (11.2, 7.1, 82.9), (10.7, 7.1, 82.8), (11.5, 6.5, 81.1)]),
)
# fmt: on


@dataclass(frozen=True, repr=False, eq=False)
class HandbookTables(Tabled):
    """The result of `handbook_tables`.

    Attributes
    ----------
    table
        A row for each cell: the columns of `Study.table`, the Handbook's ``table`` number, its
        ``handbook_bias``, ``handbook_se`` and ``handbook_coverage``, and ``se_ratio``, ours over its.
    notes
        How the surveys were analysed, and any cell whose standard error differs by more than 20%.
    """

    table: pd.DataFrame
    notes: tuple[str, ...] = ()

    def plot(self, ax: Any = None) -> Any:
        """Draw each cell's standard error against the Handbook's, and return the matplotlib axes."""
        ax = axes(ax, (5.2, 4.8))
        top = 1.1 * self.table[["se", "handbook_se"]].to_numpy().max()
        ax.fill_between([0, top], [0, 0.8 * top], [0, 1.2 * top], color="0.92", label="within 20%")
        ax.plot([0, top], [0, top], color="0.6", linewidth=0.8)
        for colour, (number, rows) in zip(PALETTE, self.table.groupby("table"), strict=False):
            ax.scatter(rows["handbook_se"], rows["se"], color=colour, s=18, label=f"Table {number}", zorder=3)
        ax.set(xlim=(0, top), ylim=(0, top))
        ax.set(xlabel="standard error in the Handbook (%)", ylabel="standard error here (%)")
        ax.legend(frameon=False, fontsize="small")
        return ax

    def _card(self) -> tuple[str, Mapping[str, object], pd.DataFrame]:
        table = self.table
        shown = {"table": table["table"], "estimator": table["estimator"], "plots": sizes(table["plots"])}
        shown["first phase"] = sizes(table["first_phase"])
        for measure in _MEASURES:
            pairs = zip(with_error(table, measure), table[f"handbook_{measure}"], strict=True)
            shown[measure] = [f"{ours} {f'({printed:.1f})':>6}" for ours, printed in pairs]
        facts = {
            "draws": int(table["draws"].max()),
            "standard errors over the Handbook's": "{:.2f} to {:.2f}".format(
                *table["se_ratio"].agg(["min", "max"])
            ),
        }
        title = "SAR Handbook Tables 7.3 to 7.8, in percent: ours ± the Monte Carlo error (the Handbook's)"
        return title, facts, pd.DataFrame(shown)


def handbook_tables(*, draws: int = 1000, seed: int = 0) -> HandbookTables:
    """Simulate Tables 7.3 to 7.8 of the SAR Handbook on `population(seed)`, beside the printed values.

    Surveys are analysed as the Handbook does: its variances 7.2, 7.4, 7.11, 7.16, 7.21 and 7.28, and plain t
    intervals with n − 2p degrees of freedom. The wall-to-wall model uses SAR and the first-phase model lidar.
    Each cell of a table takes `draws` surveys, and its measures are those of `study`, in percent.
    """
    (draws,) = whole_numbers([draws], "draws")
    roles = Roles("biomass", "sar", "lidar", "forest", "forest")
    forest_only = load_frame(None, roles, mask=None, forest=None, pool=POOL, seed=seed)
    whole = replace(forest_only, model_units=None)
    analysis = Analysis(0.95, "external", "t", "handbook")
    rows, advance = [], start_progress("simulated surveys", sum(len(cells) for _, _, cells, _ in _PRINTED))
    for number, estimator, cells, printed in _PRINTED:
        frame = forest_only if number in _FOREST_ONLY else whole
        for cell, values in zip(cells, printed, strict=True):
            rows.append(
                {"table": number, "estimator": estimator, "plots": cell[0], "first_phase": cell[1]}
                | summarise(run_trials(frame, estimator, cell, draws, analysis, seed), frame.truth)
                | {f"handbook_{measure}": value for measure, value in zip(_MEASURES, values, strict=True)}
            )
            advance()
    table = pd.DataFrame(rows)
    table["se_ratio"] = table["se"] / table["handbook_se"]
    notes = [
        "These are the Handbook's variances and t intervals, which cover less often than sylvar's defaults.",
        "In Tables 7.6 and 7.8 the models are fitted on a separate sample of 50 forest plots.",
        "The Handbook's values come from 1,000 draws, so they have Monte Carlo errors of their own.",
    ]
    notes += [
        f"Table {row.table}, {row.estimator}, {row.plots} plots: the standard error is {row.se_ratio:.2f} times "
        "the Handbook's."
        for row in table[abs(table["se_ratio"] - 1) > 0.2].itertuples()
    ]
    return HandbookTables(table, tuple(notes))

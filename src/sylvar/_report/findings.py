"""A run's estimates as the sections need them: which one leads, in what units, and how it is rounded."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from sylvar._report.estimators import ESTIMATORS, Estimator, estimator_of
from sylvar._report.numbers import Rounding, short_units, when
from sylvar._report.results import Results
from sylvar._result import ALL, TERMS

_QUANTITIES = {"biomass": "biomass", "carbon": "carbon stock", "co2e": "carbon stock"}


@dataclass(frozen=True)
class Findings:
    """`whole` has a row for each estimator, by name, and `leading` one for each zone; both start with the headline."""

    table: pd.DataFrame
    whole: pd.DataFrame
    leading: pd.DataFrame
    name: str
    units: str
    level: str
    rounding: Rounding

    @property
    def estimator(self) -> Estimator:
        return estimator_of(self.name)

    @property
    def headline(self) -> pd.Series:
        return self.whole.iloc[0]

    @property
    def total_units(self) -> str | None:
        """None for means that are no density, whose product with an area says nothing."""
        return self.units.replace("/ha", "") if "/ha" in self.units else None


def findings_of(results: Results) -> Findings | None:
    """None for a job without estimates."""
    if results.estimates is None or results.estimates.empty:
        return None
    table = results.estimates.reset_index(drop=True)
    whole = table[table["zone"] == ALL].set_index("estimator", drop=False)
    order = [*ESTIMATORS, *whole.index]

    def rank(name: str) -> tuple[object, ...]:
        no_mean, no_error = whole.loc[name, ["mean", "se"]].isna()
        return no_mean, f"{estimator_of(name).unit}s" in results.doubtful, no_error, order.index(name)

    ranked = sorted(whole.index, key=rank)
    table = table.iloc[
        np.argsort(table["estimator"].map({n: i for i, n in enumerate(ranked)}), kind="stable")
    ]
    leading = table[table["estimator"] == ranked[0]]
    shown = whole.loc[ranked]
    rounding = Rounding.to_suit(
        shown["mean"], shown["se"].iloc[:1] if shown["se"].iloc[0] > 0 else shown["se"]
    )
    return Findings(
        table, shown, leading, ranked[0], short_units(results.units), f"{100 * results.level:g}%", rounding
    )


def quantity(results: Results, estimator: str) -> str:
    """What an estimator's mean is the mean of."""
    settings, output = results.settings, results.settings.get("output", {})
    from_shots = estimator_of(estimator).unit == "shot"
    column = settings.get("shots" if from_shots else "plots", {}).get("value")
    if "/ha" not in results.units:
        return f"of {column or results.response or 'the values'}"
    return _QUANTITIES[output.get("units", "biomass")] + when(output.get("root_shoot"), ", roots included,")


def variance_sources(rows: pd.DataFrame) -> pd.DataFrame:
    """Each row's variance by source. What the four terms lack of se² comes from the conversion factors."""
    terms = pd.DataFrame({term: rows[f"var_{term}"] for term in TERMS}).astype(float)
    variance = rows["se"].astype(float) ** 2
    rest = variance - terms.sum(axis=1)
    return terms.assign(conversion=rest.where(rest > 1e-9 * variance, 0.0))

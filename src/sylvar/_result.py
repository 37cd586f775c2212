"""`Estimate`, which every estimator returns, and its intervals."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from scipy.special import stdtrit

from sylvar._arguments import check_level
from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError

ALL = "(all)"
TERMS = ("sampling", "parameter", "residual", "spatial")
ESTIMATE_COLUMNS = (
    *("zone", "estimator", "n", "area_ha", "mean", "se", "df", "ci_low", "ci_high", "total", "total_se"),
    *(f"var_{term}" for term in TERMS),
    "note",
)


def t_quantile(level: float, df: float) -> float:
    """The two-sided critical value of Student's t; infinite `df` gives the normal one."""
    check_level(level)
    return float(stdtrit(df, (1 + level) / 2)) if df > 0 else math.nan


def satterthwaite(*parts: tuple[float, float]) -> float:
    """Degrees of freedom of a sum of (variance, df) parts: (Σv)² / Σ(v²/df) (Satterthwaite 1946)."""
    spread = sum(variance**2 / df if df > 0 else math.nan for variance, df in parts if variance != 0)
    if spread == 0:
        return min(df for _, df in parts) if all(variance == 0 for variance, _ in parts) else math.inf
    return sum(variance for variance, _ in parts) ** 2 / spread


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimated mean with its error.

    Attributes
    ----------
    mean
        In the units of the response, such as Mg/ha.
    components
        Named variances that sum to `variance`. One that is unknown is NaN, and so then is the sum.
    df
        Degrees of freedom of the variance; infinite for a normal interval.
    n
        Units behind the estimate: plots, shots or pixels.
    notes
        What was dropped, merged or assumed.
    skewness
        k = skewness(u)/√n of the estimator's linearised values u; 0 where none is known.
    estimator
        The estimator's name, as in ``estimates.csv``.
    units
        Those of the mean where sylvar knows them, as for a map's; otherwise empty.
    """

    mean: float
    components: Mapping[str, float]
    df: float
    n: int
    notes: tuple[str, ...] = ()
    skewness: float = field(default=0.0, kw_only=True)
    estimator: str = field(default="estimate", kw_only=True)
    units: str = field(default="", kw_only=True)

    @property
    def variance(self) -> float:
        """The sum of the components, in squared units of the mean."""
        return float(sum(self.components.values())) if self.components else math.nan

    @property
    def se(self) -> float:
        """The standard error √variance, in the units of the mean."""
        return math.sqrt(self.variance) if self.variance >= 0 else math.nan

    def interval(self, level: float = 0.95, method: str = "hall") -> tuple[float, float]:
        """The confidence interval, in the units of the mean.

        With T = (mean − μ)/se, ``"hall"`` holds every μ with |T + kT²/3 + k²T³/27 + k/6| ≤ t(df)
        (Hall 1992). ``"t"`` is mean ± t(df)·se, which the first equals where k = 0.
        """
        if method not in ("hall", "t"):
            raise InputError(f'There is no interval method {method!r}. Use "hall" or "t".')
        t = t_quantile(level, self.df)
        k = self.skewness if method == "hall" else 0.0

        def limit(q: float) -> float:
            # The cubic's inverse 3(root − 1)/k, in a form that holds at k = 0.
            root = math.cbrt(1 + k * (q - k / 6))
            return float(self.mean - self.se * 3 * (q - k / 6) / (root**2 + root + 1))

        return limit(t), limit(-t)

    def half_width_percent(self, level: float = 0.9, method: str = "hall") -> float:
        """100·(upper − lower)/(2·|mean|): the precision that carbon standards ask for at 90%."""
        low, high = self.interval(level, method)
        return 50 * (high - low) / abs(self.mean) if self.mean else math.nan

    def plot(self, ax: Any = None) -> Any:
        """Draw the variance components as bars, and return the matplotlib axes."""
        ax = axes(ax, (6.4, 1.4 + 0.4 * len(self.components)))
        values = list(self.components.values())
        bars = ax.barh(list(self.components), [0 if math.isnan(v) else v for v in values], color=PALETTE[0])
        ax.bar_label(bars, [readable(value) for value in values], padding=3)
        ax.invert_yaxis()
        ax.set(xlabel="variance (squared units of the mean)", title=self._title())
        return ax

    def _title(self) -> str:
        units = f" ({self.units})" if self.units else ""
        return f"{self.estimator}: mean {readable(self.mean)}, standard error {readable(self.se)}{units}"

    def _facts(self) -> dict[str, object]:
        low, high = self.interval()
        return {
            "95% interval": "unknown" if math.isnan(low) else f"{readable(low)} to {readable(high)}",
            "n": self.n,
            "df": self.df,
            **{f"variance: {name}": value for name, value in self.components.items()},
        }

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)


def estimate_row(zone: str, estimate: Estimate, area_ha: float, level: float = 0.95) -> dict[str, Any]:
    """One row of ``estimates.csv``. A term that the estimator does not have is 0, and an unknown one NaN."""
    low, high = estimate.interval(level)
    absent = math.nan if math.isnan(estimate.variance) else 0.0
    terms = dict.fromkeys(TERMS, absent) | dict(estimate.components)
    return {
        "zone": zone,
        "estimator": estimate.estimator,
        "n": estimate.n,
        "area_ha": area_ha,
        "mean": estimate.mean,
        "se": estimate.se,
        "df": estimate.df,
        "ci_low": low,
        "ci_high": high,
        "total": estimate.mean * area_ha,
        "total_se": estimate.se * area_ha,
        **{f"var_{name}": value for name, value in terms.items()},
        "note": " ".join(estimate.notes),
    }

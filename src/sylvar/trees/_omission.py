"""The regression that predicts a plot's omitted minus falsely detected biomass from its crowns."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card

FEWEST_PLOTS = 10
_PLOTS_A_TERM = 5
_HIGHEST_VIF = 10.0


@dataclass(frozen=True, repr=False, eq=False)
class OmissionModel:
    """Omission minus commission density (Mg/ha) on crown statistics, by least squares.

    Attributes
    ----------
    params
        The intercept and the chosen terms' coefficients.
    plots
        By measured plot: the `observed` difference, the `fitted` one, and that predicted with it `left_out`.
    """

    params: pd.Series
    plots: pd.DataFrame

    @property
    def mse(self) -> float:
        """The leave-one-out mean squared error in (Mg/ha)², with the terms chosen anew in each round."""
        return float(((self.plots["observed"] - self.plots["left_out"]) ** 2).mean())

    @property
    def df(self) -> int:
        """Plots minus coefficients."""
        return len(self.plots) - len(self.params)

    def predict(self, statistics: pd.DataFrame) -> np.ndarray:
        """The correction in Mg/ha, for a table that has the chosen terms as columns."""
        slopes = self.params.iloc[1:]
        return self.params.iloc[0] + statistics[slopes.index].to_numpy(float) @ slopes.to_numpy()

    def plot(self, ax: Any = None) -> Any:
        """Draw each plot's observed difference against its leave-one-out prediction."""
        ax = axes(ax)
        ax.scatter(self.plots["left_out"], self.plots["observed"], s=16, color=PALETTE[0])
        ax.axline((self.plots["observed"].mean(),) * 2, slope=1, color="0.6", linewidth=1)
        ax.set(
            xlabel="predicted with the plot left out (Mg/ha)", ylabel="observed (Mg/ha)", title=self._title()
        )
        return ax

    def _title(self) -> str:
        return (
            f"Omission minus commission: {len(self.plots)} plots, RMSE {readable(math.sqrt(self.mse))} Mg/ha"
        )

    def __repr__(self) -> str:
        return text_card(self._title(), self.params.to_dict())

    def _repr_html_(self) -> str:
        return html_card(self._title(), self.params.to_dict())


def fit_omission(statistics: pd.DataFrame, difference: np.ndarray) -> OmissionModel:
    """Screen the statistics by VIF, choose among the rest by stepwise BIC (Xu et al. 2023, section 3.6)."""
    data = np.column_stack([statistics.to_numpy(float), difference])
    n, mean = len(data), data.mean(axis=0)
    centred = data - mean
    scatter = centred.T @ centred
    floor = 1e-10 * scatter.diagonal() + 1e-20 * (data**2).sum(axis=0)
    terms, slopes = _regress(scatter, n, floor)
    left_out = np.empty(n)
    for row, own in enumerate(centred):
        # The other plots' scatter follows from the whole's, and their mean lies own/(n − 1) below the whole's.
        chosen, coefficients = _regress(scatter - n / (n - 1) * np.outer(own, own), n - 1, floor)
        left_out[row] = mean[-1] - own[-1] / (n - 1) + n / (n - 1) * own[chosen] @ coefficients
    params = pd.Series([mean[-1] - mean[terms] @ slopes, *slopes], ["Intercept", *statistics.columns[terms]])
    columns = {"observed": difference, "fitted": mean[-1] + centred[:, terms] @ slopes, "left_out": left_out}
    return OmissionModel(params, pd.DataFrame(columns, statistics.index))


def _regress(scatter: np.ndarray, n: int, floor: np.ndarray) -> tuple[list[int], np.ndarray]:
    """The chosen columns and their slopes, from centred cross-products whose last column is the response."""
    varies = scatter.diagonal() > floor
    if not varies[-1]:
        return [], np.empty(0)
    spread = np.sqrt(np.where(varies, scatter.diagonal(), 1))
    correlation = scatter / np.outer(spread, spread)
    terms = _stepwise(correlation, _screen(correlation, np.flatnonzero(varies[:-1]).tolist()), n)
    return terms, _slopes(correlation, terms) * spread[-1] / spread[terms]


def _slopes(correlation: np.ndarray, terms: list[int]) -> np.ndarray:
    return np.linalg.solve(correlation[terms][:, terms], correlation[terms, -1])


def _screen(correlation: np.ndarray, terms: list[int]) -> list[int]:
    """Drop the term of highest VIF = 1/(1 − R²) until none exceeds 10. Of equals, the later one goes."""
    while len(terms) > 1:
        # The ridge gives exactly collinear terms a huge factor instead of none.
        inflation = np.linalg.inv(correlation[terms][:, terms] + 1e-8 * np.eye(len(terms))).diagonal()
        if inflation.max() <= _HIGHEST_VIF:
            break
        del terms[np.flatnonzero(inflation >= inflation.max() * (1 - 1e-5))[-1]]
    return terms


def _stepwise(correlation: np.ndarray, candidates: list[int], n: int) -> list[int]:
    """From the intercept alone, add or drop the term that most lowers BIC = n·ln RSS + k·ln n."""

    def bic(terms: list[int]) -> float:
        unexplained = 1 - correlation[terms, -1] @ _slopes(correlation, terms)
        return n * math.log(max(unexplained, 1e-12)) + len(terms) * math.log(n)

    terms: list[int] = []
    while True:
        moves = [sorted(set(terms) ^ {candidate}) for candidate in candidates]
        best = min([terms, *(move for move in moves if len(move) <= n // _PLOTS_A_TERM)], key=bic)
        if best == terms:
            return terms
        terms = best

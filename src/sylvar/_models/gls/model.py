"""A fitted GLS model: its parameters, predictions and diagnostics."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError, ModelError, warn
from sylvar._io.tabular.tables import TableSource, read_table
from sylvar._models.formula import ModelData
from sylvar._models.gls.kriging import Kriging, Sites
from sylvar._models.gls.likelihood import Parameters, Solution, group_rows
from sylvar._models.gls.structure import Rows, Structure
from sylvar._models.moran import Moran, morans_i
from sylvar._models.variogram import Variogram, variogram


@dataclass(frozen=True)
class Groups:
    """The groups' labels as text, and the variance groups as the table wrote them."""

    variance: pd.Index
    correlation: pd.Index
    variance_names: pd.Index | None


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class GLSModel:
    """What `fit_gls` returns. A parameter that the model does not have is None.

    Attributes
    ----------
    converged
        Whether the parameters maximise the likelihood. If not, the first of the `notes` says why.
    notes
        What was dropped, and what the data could not tell.
    """

    formula: str
    method: str
    converged: bool
    notes: tuple[str, ...]
    _data: ModelData
    _index: pd.Index
    _structure: Structure
    _rows: Rows
    _groups: Groups
    _at: Parameters
    _solution: Solution
    # How many coefficients, and how many covariance parameters, were estimated.
    _counts: tuple[int, int]

    @property
    def terms(self) -> tuple[str, ...]:
        """The names of the coefficients."""
        return self._data.names

    @property
    def params(self) -> np.ndarray:
        """β, in the order of `terms`."""
        return self._solution.beta.copy()

    @property
    def cov(self) -> np.ndarray:
        """Cov(β) = σ²(X′Λ⁻¹X)⁻¹."""
        return self._solution.cov.copy()

    @property
    def loglik(self) -> float:
        """The log-likelihood, restricted under REML."""
        return self._solution.loglik

    @property
    def sigma(self) -> float:
        """σ, the residual standard deviation where the variance covariate is 1."""
        return self._solution.sigma

    @property
    def delta(self) -> float | pd.Series | None:
        """The variance power δ: a number, or a Series by variance group."""
        if self._groups.variance_names is not None:
            return pd.Series(self._at.delta, self._groups.variance_names, name="delta", copy=True)
        return float(self._at.delta[0]) if self._structure.covariate else None

    @property
    def decay(self) -> float | None:
        """The r of exp(−d/r), which nlme calls range. The curve falls to 0.05 at about 3·decay."""
        return float(self._at.decay) if self._structure.coordinates else None

    @property
    def nugget(self) -> float | None:
        """The share of the variance that has no spatial correlation."""
        return float(self._at.nugget) if self._structure.coordinates else None

    @property
    def n(self) -> int:
        """Rows fitted."""
        return len(self._index)

    @property
    def df(self) -> int:
        """n − p."""
        return self.n - self._counts[0]

    @property
    def aic(self) -> float:
        """−2·loglik + 2k, for k estimated parameters. Under REML, compare only fits of one formula."""
        return -2 * self.loglik + 2 * sum(self._counts)

    @property
    def bic(self) -> float:
        """−2·loglik + k·ln m, with m = n − p under REML and n under ML."""
        return -2 * self.loglik + sum(self._counts) * math.log(self.df if self.method == "REML" else self.n)

    @property
    def residuals(self) -> pd.DataFrame:
        """By row fitted: `fitted` Xβ, `raw` e, `standardised` e/σs, and `normalised` (also decorrelated)."""
        fitted = self._data.X @ self._solution.beta
        columns = {
            "fitted": fitted,
            "raw": self._data.y - fitted,
            "standardised": (self._data.y - fitted) / self._observed().sd,
            "normalised": self._kriging().normalised_residuals(),
        }
        return pd.DataFrame(columns, self._index)

    def predict(self, data: TableSource) -> np.ndarray:
        """Xβ for each row, on the scale of the formula's left side. NaN where a predictor is missing."""
        return self._data.terms.matrix(data) @ self._solution.beta

    def krige(self, data: TableSource) -> pd.DataFrame:
        """The best linear unbiased prediction of new individuals, on the scale of the formula's left side.

        `prediction` is x₁β + V₁₂V₂⁻¹(y₂ − X₂β) (Xu et al. 2023, equation 5). Its `variance` is
        `var_residual`, from V₁ − V₁₂V₂⁻¹V₂₁, plus `var_parameter`, u′Cov(β)u with u = x₁ − V₁₂V₂⁻¹X₂.
        That is universal kriging, or simple kriging if β was held fixed. A row that lacks a value is NaN.
        A row in a new correlation group gets x₁β, and one in a new variance group the groups' mean variance.
        """
        table = read_table(data)
        design, rows = self._data.terms.matrix(table), self._structure.read(table)
        usable = np.isfinite(np.column_stack([design, rows.positions, rows.log_covariate])).all(axis=1)
        usable &= ~(pd.isna(rows.variance_labels) | pd.isna(rows.correlation_labels))
        rows = rows.take(usable)
        if new := np.count_nonzero(
            (self._groups.variance.get_indexer(rows.variance_labels) < 0)
            | (self._groups.correlation.get_indexer(rows.correlation_labels) < 0)
        ):
            warn(f"{new:,} rows are in groups that the fit did not see. Check the groups' spelling.")
        found = self._kriging().predict(self._sites(design[usable], rows))
        parameter = found.parameter_variance(self._solution.cov)
        values = np.full((len(table), 4), np.nan)
        values[usable] = np.column_stack(
            [found.mean, found.residual_variance + parameter, found.residual_variance, parameter]
        )
        return pd.DataFrame(values, table.index, ["prediction", "variance", "var_residual", "var_parameter"])

    def moran(self, residuals: str = "ols", *, max_distance: float | None = None) -> Moran:
        """Moran's I, with weights as in `sylvar.morans_i`.

        The ``"ols"`` residuals of the same formula show whether correlation needs modelling; the
        ``"normalised"`` ones, whether this model has removed it.
        """
        self._require_coordinates()
        if residuals == "normalised":
            values = self._kriging().normalised_residuals()
        elif residuals == "ols":
            values = self._data.y - self._data.X @ np.linalg.lstsq(self._data.X, self._data.y)[0]
        else:
            raise InputError(f'There are no residuals {residuals!r}. Use "ols" or "normalised".')
        return morans_i(values, self._rows.positions, max_distance=max_distance)

    def variogram(self, *, bins: int = 15, max_distance: float | None = None) -> Variogram:
        """The standardised residuals' semivariogram within the correlation groups, and the fitted one."""
        self._require_coordinates()
        sites = self._observed()
        residuals = (self._data.y - sites.design @ self._solution.beta) / sites.sd
        groups = group_rows(sites.codes)
        return variogram(
            residuals, sites.positions, groups, self._at.decay, self._at.nugget, bins, max_distance
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw the standardised residuals against the fitted values; they should form an even band."""
        ax = axes(ax)
        residuals = self.residuals
        ax.scatter(
            residuals["fitted"], residuals["standardised"], s=10, alpha=0.5, color=PALETTE[0], linewidths=0
        )
        ax.axhline(0, color=PALETTE[5])
        ax.set(xlabel="fitted value", ylabel="standardised residual", title=self._title())
        return ax

    def _require_coordinates(self) -> None:
        if self._structure.coordinates is None:
            raise ModelError("This model has no coordinates. Give them to fit_gls, or use sylvar.morans_i.")

    def _sites(self, design: np.ndarray, rows: Rows) -> Sites:
        """Rows as `Sites`. In a new variance group, s² is the mean of |c|^2δ over the fitted rows' δ."""
        codes = self._groups.variance.get_indexer(rows.variance_labels)
        squared = np.exp(2 * self._at.delta[codes] * rows.log_covariate)
        if (new := codes < 0).any():
            shares = np.bincount(self._groups.variance.get_indexer(self._rows.variance_labels)) / self.n
            logs = rows.log_covariate[new]
            squared[new] = sum(
                share * np.exp(2 * delta * logs) for share, delta in zip(shares, self._at.delta, strict=True)
            )
        groups = self._groups.correlation.get_indexer(rows.correlation_labels)
        return Sites(design, self.sigma * np.sqrt(squared), rows.positions, groups)

    def _observed(self) -> Sites:
        return self._sites(self._data.X, self._rows)

    def _kriging(self) -> Kriging:
        beta = self._solution.beta
        return Kriging(
            self._observed(), self._data.y - self._data.X @ beta, beta, self._at.decay, self._at.nugget
        )

    def _title(self) -> str:
        return f"GLS by {self.method}: {self.formula}" + ("" if self.converged else " (not converged)")

    def _facts(self) -> dict[str, object]:
        errors = np.sqrt(self._solution.cov.diagonal())
        facts: dict[str, object] = {
            name: f"{readable(value)} ± {readable(error)}"
            for name, value, error in zip(self.terms, self.params, errors, strict=True)
        }
        delta: object = self.delta
        if isinstance(delta, pd.Series):
            delta = f"{readable(delta.min())} to {readable(delta.max())} in {len(delta)} groups"
        rest = {"sigma": self.sigma, "delta": delta, "decay": self.decay, "nugget": self.nugget}
        rest |= {"loglik": f"{self.loglik:.3f}", "n": self.n}
        return facts | {name: value for name, value in rest.items() if value is not None}

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)

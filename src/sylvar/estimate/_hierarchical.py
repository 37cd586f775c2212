"""The hierarchical model: a linear model of wall-to-wall predictors whose error comes from two levels."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError, ModelError
from sylvar._io.tabular.columns import column_values, source_of
from sylvar._io.tabular.tables import TableSource, read_table
from sylvar._models.formula import Formula, ModelData
from sylvar._models.least_squares import check_rank
from sylvar._models.model import FitRecord, FittedPlots, Model, principal_rotation
from sylvar._models.regression import Coefficients, Regression, Residual
from sylvar.estimate._assistant import formula_or_model, linear_model, right_side
from sylvar.estimate._regression import triangle_of
from sylvar.estimate._two_level import SecondLevel, first_level, second_level
from sylvar.estimate._units import evaluate_table, unusable_rows, usable_rows

_UNITS_DRAWN = 5000


class HierarchicalModel(Regression):
    """The result of `hierarchical_model`: a linear model like those of `sylvar.fit`.

    `params` is a, and `cov` is Cov(a) with both levels in it. `n` and `df` are those of the field model. Its
    residual variance is the sum of the two levels'.

    Attributes
    ----------
    field_model
        The model of the first level.
    first_phase_variance
        ω², the residual variance of the second level.
    n_first_phase
        n1.
    """

    def __init__(
        self,
        field_model: Model,
        formula: Formula,
        data: ModelData,
        level: SecondLevel,
        sd: float,
        notes: tuple[str, ...],
    ) -> None:
        # A square root, so that a map has one loading for each term, however many the field model has.
        root = triangle_of(np.hstack([level.own_root, level.inherited_root]).T).T
        coefficients = Coefficients(level.params, root @ root.T, root, principal_rotation(data.X @ root))
        numeric = [name for name in data.terms.predictors if name not in data.terms.categorical]
        ranges = {
            name: (float(data.variables[name].min()), float(data.variables[name].max())) for name in numeric
        }
        record = FitRecord(field_model.n, field_model.df, {}, ranges, field_model._plot_area, notes)
        super().__init__(formula, data.terms, "linear", coefficients, Residual(sigma=sd, typical=sd), record)
        self.field_model: Model | None = field_model
        self.first_phase_variance, self.n_first_phase, self._level = level.variance, len(data.y), level
        step = math.ceil(len(data.y) / _UNITS_DRAWN)
        self._drawn = data.y[::step].copy(), data.X[::step] @ level.params

    def plot(self, ax: Any = None) -> Any:
        """Draw the field model's predictions on the first phase against this model's, and return the axes."""
        observed, fitted = self._drawn
        shown = self.__copy__()
        sd = np.full(len(fitted), np.sqrt(np.mean((observed - fitted) ** 2)))
        shown._plots = FittedPlots(pd.DataFrame(), observed, fitted, sd)
        ax = Model.plot(shown, ax)
        ax.collections[-1].set_label(f"{len(fitted):,} first-phase units")
        ax.set(xlabel="second level's prediction", ylabel="field model's prediction")
        ax.legend(frameon=False, loc="upper left")
        return ax

    def __getstate__(self) -> dict[str, Any]:
        # Every Dask task carries the model, and none needs the first level.
        return super().__getstate__() | {"field_model": None, "_drawn": (np.empty(0), np.empty(0))}

    def _title(self) -> str:
        return f"hierarchical model: {self.formula}"

    def _facts(self) -> dict[str, object]:
        return {"first-phase units": self.n_first_phase, "ω²": self.first_phase_variance} | super()._facts()


def hierarchical_model(
    model: Any,
    first_phase: TableSource,
    terms: str | Sequence[str],
    *,
    plots: TableSource | None = None,
    plot_covariance: Any = None,
    first_phase_covariance: Any = None,
) -> HierarchicalModel:
    """Regress a field model's predictions on wall-to-wall predictors, keeping the error of both levels.

    With K = (Z₁′Z₁)⁻¹Z₁′X₁, a = K·b and Cov(a) = ω²(Z₁′Z₁)⁻¹ + K·Cov(b)·K′ (Saarela et al. 2016). For a
    non-linear field model X₁ is its gradient. `sylvar.predict` turns the result into a map, in the units of the
    response, whose loadings carry both terms. Time and memory grow in proportion to the first phase.

    Parameters
    ----------
    model
        The field model, fitted; or a formula, with `plots`.
    first_phase
        A table with the field model's predictors and those of `terms`.
    terms
        The predictors known everywhere, such as ``"B30 + B50"``.
    plots
        The table on which to fit a formula.
    plot_covariance, first_phase_covariance
        The residuals' covariance at each level, known up to a factor: a matrix, a variance for each row, or
        a column of such variances. Either gives the generalised estimator (Saarela et al. 2018).
    """
    field_model = _field_model(formula_or_model(model), plots, plot_covariance)
    table = read_table(first_phase)
    evaluation = evaluate_table(field_model, table)
    second = Formula(right_side(terms))
    data = second.bind(table, exclude={"no prediction": ~np.isfinite(evaluation.prediction)})
    faults = list(unusable_rows(field_model, table, evaluation.prediction).items())
    faults.append((f"a term of {second.right_side} is missing", ~np.isin(np.arange(len(table)), data.rows)))
    rows, notes = usable_rows(table, faults, "first-phase unit")
    check_rank(data.X, data.names, source_of(table))

    data = replace(data, y=evaluation.prediction[rows])
    gradient = (np.broadcast_to(column, len(table))[rows] for column in evaluation.gradient)
    factor = _factor(first_phase_covariance, table, rows, "first_phase_covariance")
    level = second_level(data.X, data.y, gradient, field_model._root, factor)

    own_variance = np.sum((data.y - data.X @ level.params) ** 2) / (len(rows) - len(level.params))
    sd = math.sqrt(own_variance + np.mean(np.broadcast_to(evaluation.residual_sd, len(table))[rows] ** 2))
    formula = Formula(f"{field_model._response.text} ~ {second.right_side}")
    return HierarchicalModel(field_model, formula, data, level, sd, (*field_model.notes, *notes))


def _field_model(given: Formula | Model, plots: TableSource | None, covariance: Any) -> Model:
    if isinstance(given, Model):
        if plots is not None or covariance is not None:
            raise ModelError(
                "plots and plot_covariance are for fitting a formula. Give one in place of the model."
            )
        return given
    if plots is None:
        raise ModelError(
            f"The formula {given.text!r} has no plots to be fitted on. Give plots=, or a fitted model."
        )
    table = read_table(plots)
    data = given.bind(table)
    check_rank(data.X, data.names, source_of(table))
    level = first_level(data.X, data.y, _factor(covariance, table, data.rows, "plot_covariance"))
    df = len(data.y) - len(level.params)
    sigma = math.sqrt(np.sum((data.y - data.X @ level.params) ** 2) / df)
    record = FitRecord(len(data.y), df, notes=(*table.attrs["notes"], *data.notes))
    return linear_model(given, data.terms, level.params, level.root, sigma, record)


def _factor(covariance: Any, table: pd.DataFrame, rows: np.ndarray, name: str) -> np.ndarray | None:
    """The Cholesky factor of a covariance over the rows in use, or only its diagonal."""
    if covariance is None:
        return None
    if isinstance(covariance, str):
        covariance = column_values(table, covariance)
    try:
        values = np.asarray(covariance, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.shape not in ((len(table),), (len(table), len(table))):
        raise InputError(
            f"{name} must be a column of {source_of(table)}, a variance for each of its {len(table):,} rows, or a "
            "square NumPy matrix of that size."
        )
    values = values[rows] if values.ndim == 1 else values[np.ix_(rows, rows)]
    try:
        if np.isfinite(values).all() and values.ndim == 1 and values.min() > 0:
            return np.sqrt(values)
        if np.isfinite(values).all() and np.allclose(values, values.T, atol=1e-12 * abs(values).max()):
            return np.linalg.cholesky(values)
    except np.linalg.LinAlgError:
        pass
    raise InputError(
        f"{name} is no covariance. Give positive variances, or a symmetric positive definite matrix."
    )

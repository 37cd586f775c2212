"""The model that assists an estimator: a formula fitted here, or a model that was fitted before."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError, ModelError, warn
from sylvar._io.tabular.columns import source_of
from sylvar._models.formula import Formula
from sylvar._models.least_squares import check_rank
from sylvar._models.model import FitRecord, Model
from sylvar._models.protocol import PixelModel
from sylvar._models.regression import Coefficients, Regression, Residual
from sylvar._models.store import load_model
from sylvar._models.syntax import split_sides
from sylvar._models.terms import Terms
from sylvar.estimate._columns import Columns
from sylvar.estimate._regression import PlotFit, least_squares
from sylvar.estimate._units import Design, Units, evaluate_table, stack_gradient, unusable_rows, usable_rows


@dataclass(frozen=True)
class Assistant:
    """A model and its plots. Their gradient has no columns unless these plots shaped the model."""

    model: Model
    plots: Units
    notes: tuple[str, ...] = ()

    @cached_property
    def fit(self) -> PlotFit:
        return self.plots.fit()

    @property
    def lean(self) -> PixelModel:
        """The model, without a learner's replicates, which no model-assisted variance uses."""
        return self.model if isinstance(self.model, Regression) else Columns(self.model, gradient=False)


def right_side(terms: str | Sequence[str]) -> str:
    """Terms as one text, from ``"a + b"``, ``"~ a + b"``, a whole formula or a list of names."""
    if isinstance(terms, list | tuple) and all(isinstance(term, str) for term in terms):
        terms = " + ".join(terms)
    if not isinstance(terms, str):
        raise ModelError(f'The terms are {terms!r:.60}. Give them as text, such as "B30 + B50".')
    return split_sides(terms)[1]


def formula_or_model(given: Any) -> Formula | Model:
    """A formula's text is parsed, and the path of a saved model is loaded."""
    if isinstance(given, os.PathLike) or (
        isinstance(given, str) and "~" not in given[1:] and given.endswith(".json")
    ):
        given = load_model(given)
    if isinstance(given, str):
        formula = Formula(given)
        formula.require_response()
        return formula
    if not isinstance(given, Model):
        raise ModelError(
            f'A {type(given).__name__} is no model. Give a formula such as "agb ~ height", or a model from '
            "sylvar.fit or sylvar.load_model."
        )
    given._require_original_scale()
    return given


def linear_model(
    formula: Formula, terms: Terms, params: np.ndarray, root: np.ndarray, sigma: float, record: FitRecord
) -> Regression:
    """A linear model from coefficients that were found here."""
    coefficients = Coefficients(params, root @ root.T, root, np.eye(root.shape[1]))
    model = Regression(formula, terms, "linear", coefficients, Residual(sigma=sigma, typical=sigma), record)
    model._require_original_scale()
    return model


def assist(
    given: Sequence[Formula | Model], table: pd.DataFrame, design: Design
) -> tuple[list[Assistant], tuple[str, ...]]:
    """Each model on those plots that all of them can use, with all the notes."""
    responses = [each.require_response() if isinstance(each, Formula) else each._response for each in given]
    if len({response.node.key for response in responses}) > 1:
        raise ModelError(
            f"The models predict {' and '.join(each.text for each in responses)}. Give both one response."
        )
    response = responses[0].values(table)
    columns, faults = design.for_plots().read(table)
    reasons = [(f"{responses[0].text} is missing", ~np.isfinite(response)), *faults.items()]
    for each in given:
        reasons += _unusable(each, table)
    rows, notes = usable_rows(table, reasons, "plot")
    blank = Units(np.arange(len(table)), response, np.empty((len(table), 0)), response, **columns).take(rows)
    if blank.n < 2:
        raise InputError(
            f"{source_of(table)} has one usable plot or cluster, and a variance needs more. Add plots."
        )
    usable = table.iloc[rows]
    assistants = [
        _fit_formula(each, usable, blank) if isinstance(each, Formula) else _adopt(each, usable, blank)
        for each in given
    ]
    assistants = [replace(each, notes=each.notes + _lone_note(each, usable)) for each in assistants]
    return assistants, (*notes, *(note for each in assistants for note in each.notes))


def _unusable(given: Formula | Model, table: pd.DataFrame) -> list[tuple[str, np.ndarray]]:
    if isinstance(given, Model):
        return list(unusable_rows(given, table, evaluate_table(given, table).prediction).items())
    data = given.bind(table)
    faults = [(f"{name} is missing", pd.isna(values)) for name, values in data.terms.read(table).items()]
    return [*faults, ("a term of the model is not finite", ~np.isin(np.arange(len(table)), data.rows))]


def _source(table: pd.DataFrame, plots: Units) -> str:
    return source_of(table) + ("" if plots.cluster is None else ", as cluster means,")


def _fit_formula(formula: Formula, table: pd.DataFrame, plots: Units) -> Assistant:
    data = formula.bind(table)
    design = plots.auxiliary(data.X)
    check_rank(design, data.names, _source(table, plots))
    params, _ = least_squares(design, plots.field, plots.size)
    # The design-based variances come from the plots, so this model needs no error of its own.
    model = linear_model(
        formula, data.terms, params, np.zeros((len(params), 1)), 0.0, FitRecord(None, np.inf)
    )
    return Assistant(model, replace(plots, prediction=data.X @ params, gradient=data.X))


def row_keys(model: Model, table: pd.DataFrame, *more: np.ndarray) -> pd.Series:
    """A hash of each row's predictors, by which one unit is known in two tables."""
    columns = [*model._terms.read(table).values(), *more, np.zeros(len(table))]
    return pd.util.hash_pandas_object(pd.DataFrame(dict(enumerate(columns))), index=False)


def contains(whole: pd.Series, part: pd.Series) -> bool:
    """Whether each key of `part` is in `whole` at least as often."""
    counts = part.value_counts()
    return bool(
        (whole[whole.isin(counts.index)].value_counts().reindex(counts.index, fill_value=0) >= counts).all()
    )


def _adopt(model: Model, table: pd.DataFrame, plots: Units) -> Assistant:
    """A fitted model. Residuals on its own plots are too small, so such plots must be recognised."""
    evaluation = evaluate_table(model, table)
    plots = replace(plots, prediction=evaluation.prediction)
    if not isinstance(model, Regression):
        return _adopt_learner(model, table, plots)
    gradient = stack_gradient(evaluation, len(model.params))
    if (own := model._plots) is None:
        weights = _weights(np.broadcast_to(evaluation.residual_sd, len(table)))
        # Least squares leaves its own plots' weighted residuals orthogonal to the gradient.
        scores = gradient * (weights * (plots.response - plots.prediction))[:, None]
        is_own = bool(np.all(abs(scores.sum(axis=0)) <= 1e-4 * np.linalg.norm(scores, axis=0)))
    else:
        keys, own_keys = row_keys(model, table, plots.response), row_keys(model, own.table, own.observed)
        weights = (
            keys.map(pd.Series(_weights(own.residual_sd)).groupby(own_keys.to_numpy()).mean())
            .fillna(0)
            .to_numpy()
        )
        is_own = contains(keys, own_keys)
        if not is_own and np.mean(weights > 0) > 0.5:
            note = "The model was fitted on these and other plots. It is taken as fixed, so the variance may run low."
            return Assistant(model, plots, (note,))
    if not is_own:
        return Assistant(model, plots, ("The model was fitted elsewhere, and is taken as fixed.",))
    plots = replace(
        plots, gradient=gradient, weights=weights if np.ptp(weights) > 1e-9 * weights.max() else None
    )
    check_rank(plots.auxiliary(gradient), model.terms, _source(table, plots))
    return Assistant(model, plots)


def _weights(sd: np.ndarray) -> np.ndarray:
    """1/σ², and 0 where σ is 0 or unknown; equal weights if that is so everywhere."""
    return np.divide(1, sd**2, out=np.zeros(len(sd)), where=sd > 0) if (sd > 0).any() else np.ones(len(sd))


def _adopt_learner(model: Model, table: pd.DataFrame, plots: Units) -> Assistant:
    own = model._fitted_plots()
    by_key = pd.Series(own.fitted).groupby(row_keys(model, own.table, own.observed).to_numpy()).mean()
    out_of_bag = row_keys(model, table, plots.response).map(by_key).to_numpy(float)
    if (unseen := np.isnan(out_of_bag)).all():
        return Assistant(model, plots, ("The model was fitted elsewhere, and is taken as fixed.",))
    plots = replace(plots, prediction=np.where(unseen, plots.prediction, out_of_bag))
    return Assistant(model, plots, ("On the learner's own plots, the residuals are out of bag.",))


def _lone_note(assistant: Assistant, table: pd.DataFrame) -> tuple[str, ...]:
    if not (lone := assistant.fit.lone).any():
        return ()
    rows = ", ".join(map(str, table.index[lone[assistant.plots.number]][:10]))
    note = (
        f"{source_of(table)}, row {rows}: leverage 1, as when a class has one plot, so the residual is 0 whatever "
        "the error. The jackknife puts the pooled residual variance in its place; the other variances count it as 0."
    )
    warn(note)
    return (note,)

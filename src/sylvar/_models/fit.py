"""`fit`: from a formula and a table of plots to a model."""

import math
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import ModelError, warn
from sylvar._io.tabular.tables import TableSource, read_table
from sylvar._models.estimation import GROUP_SIZE, Method, Solution, solve, statistics
from sylvar._models.formula import Expression, Formula, dropped_notes
from sylvar._models.learner import fit_learner
from sylvar._models.least_squares import RankError
from sylvar._models.model import principal_rotation
from sylvar._models.regression import FORMS, Coefficients, Regression, Residual
from sylvar._models.sample import Sample, bias_notes, checked_area, read_weights, take_sample
from sylvar._models.selection import select_forward


def fit(
    formula: str,
    plots: TableSource,
    form: Any = "linear",
    variance: str = "constant",
    *,
    weights: Any = None,
    gamma: str | None = None,
    covariance: str | None = None,
    select: str | None = None,
    plot_area_m2: float | None = None,
    learner: Any = None,
    resamples: int | None = None,
    strata: Any = None,
    cluster: Any = None,
    seed: int = 0,
) -> Any:
    """Fit a model of biomass, or of any other response, to field plots.

    Linear: ŷ = x′b. Power: ŷ = b₀·x₁^b₁·exp(b₂x₂ + …), fitted on the original scale, and 0 where x₁ ≤ 0.
    With z the gradient of ŷ and σᵢ a plot's residual SD, Cov(b) = (Σ zᵢzᵢ′/σᵢ²)⁻¹ (McRoberts et al. 2019).
    ŷ and σ are in the units of the response. The result does not depend on the order of the rows.

    Parameters
    ----------
    formula
        Such as ``"agb ~ height + I(height^2) + C(soil)"``.
    plots
        A table or its path. Rows that lack a needed value are dropped, counted and warned of.
    form
        "linear" or "power". A regressor here stands for `learner`.
    variance
        "constant": σ² = e′e/(n − p). "proportional": σᵢ = γ·ŷᵢ.
    weights
        w, with σᵢ² = σ²/wᵢ and σ² = Σwe²/(n − p): a column, an expression such as ``"1/height^2"``, or a
        value for each row. An expression in the predictors also gives each pixel its own residual SD.
    gamma
        "groups" (the default) takes γ from groups of 15 plots. "pearson", which is also used below 30 plots,
        has γ² = Σ(e/ŷ)²/(n − p).
    covariance
        "hc0" or "hc3" for a sandwich Cov(b), which holds whatever the residual variance follows.
    select
        "forward" adds the formula's terms one at a time while the best has p < 0.05.
    plot_area_m2
        The plots' size. By default it comes from their polygons or an ``area_ha`` column, if there is one.
    learner
        A regressor with scikit-learn's ``fit(X, y)`` and ``predict(X)``, in place of `form`. Its parameter
        error comes from a bootstrap and its residual SD from out-of-bag errors. It is copied, not changed.
    resamples
        The learner's bootstrap replicates, 100 by default. All are kept in memory.
    strata, cluster
        The plots' design, which the bootstrap mimics: a column, or a label for each row.
    seed
        Fixes the bootstrap and the learner's own random draws.

    Returns
    -------
    Model
        With `predict`, `save`, `plot`, `statistics` and, unless it is a learner, `params` and `cov`.
    """
    parsed, area = Formula(formula), checked_area(plot_area_m2)
    parsed.require_response()
    if hasattr(form, "fit") and learner is None:
        learner, form = form, "linear"
    _choose("form", form, FORMS)
    _choose("variance", variance, ("constant", "proportional"))
    if learner is not None:
        defaults = {
            "form": None if form == "linear" else form,
            "variance": None if variance == "constant" else variance,
        }
        _refuse(
            "with a learner", weights=weights, gamma=gamma, covariance=covariance, select=select, **defaults
        )
        return fit_learner(parsed, read_table(plots), learner, resamples, strata, cluster, seed, area)
    _refuse("without a learner", resamples=resamples, strata=strata, cluster=cluster)
    if variance == "proportional":
        _refuse('with variance="proportional", which sets the weights itself', weights=weights)
    else:
        _refuse('without variance="proportional"', gamma=gamma)
    _choose("gamma", gamma, (None, "groups", "pearson"))
    _choose("covariance", covariance, (None, "hc0", "hc3"))
    _choose("select", select, (None, "forward"))
    method = Method(form, variance == "proportional", gamma or "groups", covariance or "model")
    with np.errstate(all="ignore"):
        return _fit_regression(parsed, read_table(plots), method, weights, select is not None, area)


def _choose(name: str, value: object, choices: tuple[str | None, ...]) -> None:
    if not (isinstance(value, str | None) and value in choices):
        raise ModelError(f"{name} is {value!r:.60}. Use {' or '.join(map(repr, choices))}.")


def _refuse(circumstance: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ModelError(f"{name}= cannot be used {circumstance}. Leave it out.")


def _fit_regression(
    formula: Formula, table: pd.DataFrame, method: Method, weights: Any, select: bool, area: float | None
) -> Regression:
    w, expression = (None, None) if weights is None else read_weights(weights, table)
    sample, notes = take_sample(formula, table, method.form, w), tuple[str, ...]()
    if select:
        formula, notes = select_forward(formula, sample, method)
        sample = take_sample(formula, table, method.form, w)
        if not formula.predictors:
            warn(f"{notes[0]} The model is the plots' mean.")
    X, y, terms = sample.X, sample.y, sample.terms
    try:
        solution = solve(X, y, sample.weights, method, terms.names, sample.source)
    except RankError as error:  # the rows dropped may be the cause
        raise ModelError(" ".join([str(error), *dropped_notes(sample.dropped)])) from None
    residual = _residual(solution, sample, method, weights is not None, expression)
    if method.proportional and method.gamma == "groups" and len(y) < 2 * GROUP_SIZE:
        notes += (
            f"With fewer than {2 * GROUP_SIZE} plots, γ comes from Pearson residuals, not from groups.",
        )
    if residual.variance == "weighted" and residual.weights is None:
        notes += (
            "The weights are no function of the predictors, so pixels get the plots' mean residual variance.",
        )
    if method.covariance != "model":
        notes += (f"Cov(b) is the sandwich estimate {method.covariance.upper()}.",)
    if not np.allclose(solution.fitted, y, rtol=1e-9, atol=0):  # an exact fit leaves only rounding
        notes += bias_notes(y - solution.fitted)
    root = solution.root
    coefficients = Coefficients(
        solution.params, root @ root.T, root, principal_rotation(solution.gradient @ root)
    )
    measures = statistics(X, y, solution, method.form, terms.has_intercept)
    record = sample.record(len(y) - X.shape[1], measures, notes, area)
    plots = sample.plots(solution.fitted, solution.residual_sd)
    return Regression(formula, terms, method.form, coefficients, residual, record, plots)


def _residual(
    solution: Solution, sample: Sample, method: Method, weighted: bool, weights: Expression | None
) -> Residual:
    if method.proportional:
        return Residual("proportional", gamma=solution.scale)
    if not weighted:
        return Residual("constant", solution.scale, typical=solution.scale)
    numeric = set(sample.terms.predictors) - set(sample.terms.categorical)
    on_pixels = weights if weights and set(weights.variables) <= numeric else None
    typical = math.sqrt(np.mean(solution.residual_sd**2))
    return Residual("weighted", solution.scale, weights=on_pixels, typical=typical)

"""The model-assisted estimators on plain arrays (SAR Handbook chapter 7; Mandallaz et al. 2013).

A unit is a plot, or the mean of a cluster of M plots. With m = M/M̄, each estimator's error is to first order
the mean of u = m·(e − ē) + (X̄ − x̄)′A⁻¹·m·x·e over the units, where A = Σm·xx′/n. For a linear model with an
intercept this is the familiar g·e. The same form serves a model without an intercept, a non-linear one (x is
its gradient) and one fitted elsewhere (x has no columns).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sylvar._errors import InputError
from sylvar._result import Estimate
from sylvar.estimate._moments import deviations, finite_population_factor, skewness_of_sum, variance_of_mean

VARIANCES = ("jackknife", "external", "g", "calibration")
FULL_LEVERAGE = 1 - 1e-9


def check_variance(form: str) -> None:
    if form not in VARIANCES:
        raise InputError(f"There is no variance {form!r}. Use one of: {', '.join(VARIANCES)}.")


class Means(NamedTuple):
    """A model's mean prediction and mean gradient X̄ over an area or a sample."""

    prediction: float
    gradient: np.ndarray


def triangle_of(matrix: np.ndarray) -> np.ndarray:
    """R of the QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def inverse_of(triangle: np.ndarray) -> np.ndarray:
    """The inverse of a QR factor; a `LinAlgError` where rounding alone keeps it from being singular."""
    if np.any(abs(triangle.diagonal()) <= 1e-11 * abs(triangle).max(axis=0)[: len(triangle)]):
        raise np.linalg.LinAlgError("the units do not fix every coefficient")
    return np.linalg.inv(triangle)


def inverse_root(weighted: np.ndarray) -> np.ndarray:
    """T with TT′ = (X′X)⁻¹, by QR, which unlike the normal equations does not square the condition number."""
    return inverse_of(triangle_of(weighted))


@dataclass(frozen=True)
class PlotFit:
    """An assisting model on the field units: residuals e, gradient x, sizes M and the fit's own weights."""

    residuals: np.ndarray
    gradient: np.ndarray
    size: np.ndarray | None = None
    weights: np.ndarray | None = None

    @property
    def n(self) -> int:
        return len(self.residuals)

    @property
    def is_external(self) -> bool:
        return not self.gradient.shape[1]

    @property
    def parameters(self) -> int:
        """Even a model fitted elsewhere spends one degree of freedom, on ē."""
        return max(self.gradient.shape[1], 1)

    @cached_property
    def share(self) -> np.ndarray:
        return np.ones(self.n) if self.size is None else self.size / self.size.mean()

    @cached_property
    def mean_residual(self) -> float:
        return float(self.share @ self.residuals / self.n)

    @cached_property
    def sensitivity(self) -> np.ndarray:
        """Rows A⁻¹·m·x: the coefficients' error is the mean of these times e."""
        if self.is_external:
            return self.gradient
        weights = (self.share if self.weights is None else self.share * self.weights)[:, None]
        root = inverse_root(np.sqrt(weights) * self.gradient)
        return self.n * weights * (self.gradient @ root) @ root.T

    @cached_property
    def leverage(self) -> np.ndarray:
        if self.is_external:
            return self.share / self.n
        return np.einsum("ij,ij->i", self.sensitivity, self.gradient) / self.n

    @cached_property
    def lone(self) -> np.ndarray:
        """Units that fix a coefficient by themselves, so that their residual is 0 whatever their error."""
        return self.leverage > FULL_LEVERAGE

    @cached_property
    def inflation(self) -> np.ndarray:
        """1/(1 − h), which turns a residual into the error of a fit made without that unit."""
        return np.divide(1, 1 - self.leverage, out=np.zeros(self.n), where=~self.lone)

    def adjustment(self, target: np.ndarray) -> np.ndarray:
        """g − m = (X̄ − x̄)′A⁻¹·m·x, which is 0 for a model that these plots did not shape."""
        if self.is_external:
            return np.zeros(self.n)
        return self.sensitivity @ (target - self.share @ self.gradient / self.n)

    def scores(self, adjustment: np.ndarray) -> np.ndarray:
        """u = g·e, in the form that also holds where ē is not 0."""
        return self.share * (self.residuals - self.mean_residual) + adjustment * self.residuals

    def lone_variance(self, g: np.ndarray) -> float:
        """Σg²s²/n² over the lone units, whose own error is unknown but is not 0."""
        if not self.lone.any():
            return 0.0
        pooled = self.residuals @ self.residuals / (self.n - self.parameters)
        return float(pooled * np.sum(g[self.lone] ** 2) / self.n**2)


def least_squares(
    design: np.ndarray, response: np.ndarray, size: np.ndarray | None = None
) -> tuple[np.ndarray, PlotFit]:
    """The coefficients, weighted by the cluster sizes, and the fit."""
    scale = np.ones(len(response)) if size is None else np.sqrt(size)
    orthogonal, triangle = np.linalg.qr(design * scale[:, None])
    coefficients = inverse_of(triangle) @ ((response * scale) @ orthogonal)
    return coefficients, PlotFit(response - design @ coefficients, design, size)


@dataclass(frozen=True)
class Phase:
    """A model on a sample of auxiliary units, which have cluster sizes, boundary weights or neither."""

    predictions: np.ndarray
    gradient: np.ndarray
    size: np.ndarray | None = None
    boundary: np.ndarray | None = None

    @property
    def n(self) -> int:
        return len(self.predictions)

    @property
    def weights(self) -> np.ndarray | None:
        return self.boundary if self.size is None else self.size

    @cached_property
    def means(self) -> Means:
        weights = np.ones(self.n) if self.weights is None else self.weights
        return Means(
            float(weights @ self.predictions / weights.sum()), weights @ self.gradient / weights.sum()
        )

    def variance(self, form: str) -> float:
        """s²(ŷ)/n. The published forms leave the boundary weights out of the squares."""
        if self.size is not None or form == "jackknife" or self.n < 2:
            return variance_of_mean(self.predictions, self.weights)
        centre = self.predictions.mean() if form == "external" else self.means.prediction
        return float(np.sum((self.predictions - centre) ** 2) / (self.n * (self.n - 1)))


def means_of(known: Means | Phase) -> Means:
    return known.means if isinstance(known, Phase) else known


def field_variance(fit: PlotFit, target: np.ndarray, form: str) -> tuple[float, np.ndarray]:
    """The variance due to the field sample, and the centred linearised values u behind it."""
    n, adjustment = fit.n, fit.adjustment(target)
    u = fit.scores(adjustment)
    if form == "external":
        variance = np.sum((fit.share * fit.residuals) ** 2) / (n * (n - 1))
        u = deviations(fit.residuals, fit.size)
    elif form == "g":
        variance = u @ u / n**2
    elif form == "calibration":
        variance = u @ u / (n * (n - 1))
    else:
        u = deviations(u * fit.inflation)
        variance = (n - 1) * (u @ u) / n**3 + fit.lone_variance(fit.share + adjustment)
    return float(variance), u


def nested_skewness(u: np.ndarray, explained: np.ndarray, n1: int) -> float:
    """k where each first-phase unit adds d/n1 to the error and each field unit u/n2 besides.

    The field units' d, which is what the first phase explains, stands for that of the other units.
    """
    n2 = len(u)
    return skewness_of_sum((u / n2 + explained / n1, 1), (explained / n1, max(n1 / n2 - 1, 0)))


def one_auxiliary(fit: PlotFit, known: Means, form: str, population_size: float | None = None) -> Estimate:
    """The population's mean prediction plus ē (Handbook 7.10, 7.11)."""
    variance, u = field_variance(fit, known.gradient, form)
    return Estimate(
        known.prediction + fit.mean_residual,
        {"sampling": variance * finite_population_factor(fit.n, population_size)},
        fit.n - fit.parameters,
        fit.n,
        skewness=skewness_of_sum((u, 1)),
        estimator="model_assisted",
    )


def double_sampling(
    fit: PlotFit, response: np.ndarray, first: Phase, form: str, population_size: float | None = None
) -> Estimate:
    """The first phase's mean prediction plus ē; the variance gains s²(ŷ)/n1."""
    variance, u = field_variance(fit, first.means.gradient, form)
    return Estimate(
        first.means.prediction + fit.mean_residual,
        {
            "sampling": variance * finite_population_factor(fit.n, population_size),
            "first_phase": first.variance(form) * finite_population_factor(first.n, population_size),
        },
        fit.n - fit.parameters,
        fit.n,
        skewness=nested_skewness(u, deviations(response - fit.residuals, fit.size), first.n),
        estimator="two_phase",
    )


def phase_sensitivity(fit: PlotFit, first: Phase) -> np.ndarray | None:
    """Rows A₁⁻¹·M·z, where the published g form takes A₁ = ΣM·zz′/n1 from the first phase. None if it cannot."""
    if fit.weights is not None or fit.is_external:
        return None
    first_size, size = (np.ones(each.n) if each.size is None else each.size for each in (first, fit))
    try:
        root = inverse_root(np.sqrt(first_size)[:, None] * first.gradient)
    except np.linalg.LinAlgError:  # A separate first phase may lack a class that the plots have.
        return None
    return first.n * size[:, None] * (fit.gradient @ root) @ root.T


def _reduced_adjustment(reduced: PlotFit, first: Phase, target: np.ndarray) -> np.ndarray:
    """g − 1 of the reduced model. For clusters, the published form keeps the moments of the field sample."""
    if reduced.size is not None or (sensitivity := phase_sensitivity(reduced, first)) is None:
        return reduced.adjustment(target)
    return sensitivity @ (target - first.gradient.mean(axis=0))


def _mean_square(fit: PlotFit, adjustment: np.ndarray, form: str, centred: bool) -> tuple[float, np.ndarray]:
    """Σu²/n2 for one of the two models, and u."""
    if form == "external":
        u = deviations(fit.residuals, fit.size)
        return float(np.mean((u if centred else fit.residuals) ** 2)), u
    u = fit.scores(adjustment)
    if form != "jackknife":
        return float(np.mean(u**2)), u
    u = u * fit.inflation
    return float(np.mean(u**2)) + fit.n * fit.lone_variance(fit.share + adjustment), deviations(u)


def two_auxiliaries(
    fits: tuple[PlotFit, PlotFit],
    first: tuple[Phase, Phase],
    known: Means | Phase,
    form: str,
    population_size: float | None = None,
) -> Estimate:
    """(Z̄ − z̄₁)′a + x̄₁′b + ē (Handbook 7.20, 7.21); each pair is (reduced, full).

    Where `known` is itself a sample, this is the three-phase estimator.
    """
    (reduced, full), (reduced_first, full_first) = fits, first
    n1, n2 = full_first.n, full.n
    means = means_of(known)
    mean = (
        means.prediction - reduced_first.means.prediction + full_first.means.prediction + full.mean_residual
    )

    # The published external variances take s² for clusters and for three phases, and the mean square otherwise.
    centred = isinstance(known, Phase) or full.size is not None
    adjustment = _reduced_adjustment(reduced, reduced_first, means.gradient)
    r_square, r = _mean_square(reduced, adjustment, form, centred)
    e_square, e = _mean_square(full, full.adjustment(full_first.means.gradient), form, centred)
    scale = n2 / (n2 - 1) if form == "calibration" or (form == "external" and centred) else 1.0
    components = {
        "sampling": scale * (1 - n2 / n1) * e_square / n2,
        "first_phase": scale * r_square / n1 * finite_population_factor(n1, population_size),
    }
    if isinstance(known, Phase):
        components["phase_zero"] = known.variance(form) * finite_population_factor(known.n, population_size)
    return Estimate(
        mean,
        components,
        n2 - full.parameters,
        n2,
        skewness=nested_skewness(e, r - e, n1),
        estimator="three_phase" if isinstance(known, Phase) else "two_auxiliary",
    )

"""Estimates for one area from a model that all plots share, on plain arrays (Mandallaz 2013)."""

import math
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from sylvar._result import Estimate
from sylvar.estimate._moments import deviations, skewness_of_sum, variance_of_mean
from sylvar.estimate._regression import Means, Phase, PlotFit, least_squares, means_of

TOO_FEW = "There are too few units here for a standard error."
Known = TypeVar("Known", bound=Means | Phase)


class Local(NamedTuple):
    """The field units that reach into an area. A cluster counts with only its plots inside.

    `places` gives their places in the whole fit, and `size` their numbers of plots inside.
    """

    places: np.ndarray
    size: np.ndarray
    response: np.ndarray
    residuals: np.ndarray
    gradient: np.ndarray

    @property
    def n(self) -> int:
        return len(self.places)

    def mean(self, values: np.ndarray) -> np.ndarray:
        return self.size @ values / self.size.sum()

    def indicator(self, n: int, size: np.ndarray | None) -> np.ndarray:
        """The share of each of the whole sample's n units, of these sizes, that lies in the area."""
        indicator = np.zeros(n)
        indicator[self.places] = self.size
        return indicator if size is None else indicator / size


def _first_phase_term(known: Means | Phase, form: str) -> dict[str, float]:
    return {"first_phase": known.variance(form)} if isinstance(known, Phase) else {}


def _coefficient_variance(fit: PlotFit, target: np.ndarray, form: str) -> tuple[float, np.ndarray]:
    """X̄′Cov(b)X̄ with the design-based Cov(b), and the linearised values behind it."""
    if fit.is_external:
        return 0.0, np.zeros(fit.n)
    n, g = fit.n, fit.sensitivity @ target
    u = g * fit.residuals
    if form != "jackknife":
        return float(u @ u) / (n * (n - 1 if form == "calibration" else n)), u
    u = deviations(u * fit.inflation)
    return (n - 1) * float(u @ u) / n**3 + fit.lone_variance(g), u


def _external_terms(local: Local, known: Means | Phase) -> dict[str, float]:
    """s²(e)/n, or with a first phase s²(y)/n1 + (1 − n2/n1)·s²(e)/n2, all within the area."""
    residual = variance_of_mean(local.residuals, local.size)
    if not isinstance(known, Phase):
        return {"sampling": residual}
    share = local.n / known.n
    first_phase = share * variance_of_mean(local.response, local.size)
    return {"sampling": max(1 - share, 0) * residual, "first_phase": first_phase}


def synthetic(fit: PlotFit, known: Means | Phase, form: str) -> Estimate:
    """X̄_G′b. Its variance leaves out the bias of the model in this area."""
    variance, u = _coefficient_variance(fit, means_of(known).gradient, form)
    components = {"parameter": variance} | _first_phase_term(known, "g" if form == "external" else form)
    share = variance / sum(components.values()) if variance else 0.0
    skewness = skewness_of_sum((u, 1)) * share**1.5
    mean = means_of(known).prediction
    return Estimate(mean, components, fit.n - fit.parameters, fit.n, skewness=skewness, estimator="synthetic")


def _corrected_jackknife(fit: PlotFit, local: Local, target: np.ndarray) -> tuple[float, np.ndarray]:
    """The estimator is ȳ_G + (X̄_G − x̄_G)′b, so b matters only as far as the area's plots are untypical."""
    n = fit.n
    g = np.zeros(n) if fit.is_external else fit.sensitivity @ (target - local.mean(local.gradient))
    u = g * fit.residuals
    # The area's own mean residual spends a degree of freedom; where the area is everything, this is 1.
    scale = n / local.n * math.sqrt(local.n / (local.n - 1) * (n - 1) / n)
    u[local.places] += scale * deviations(local.residuals, local.size)
    g[local.places] += scale * local.size / local.size.mean()
    u = deviations(u * fit.inflation)
    return (n - 1) * float(u @ u) / n**3 + fit.lone_variance(g), u


def residual_corrected(fit: PlotFit, local: Local, known: Means | Phase, form: str) -> Estimate:
    """X̄_G′b + ē_G, for an area with at least one plot."""
    means = means_of(known)
    mean = means.prediction + float(local.mean(local.residuals))
    u = deviations(local.residuals, local.size)
    if local.n < 2:
        components = {"sampling": math.nan}
    elif form == "external":
        components = _external_terms(local, known)
    elif form == "jackknife":
        variance, u = _corrected_jackknife(fit, local, means.gradient)
        components = {"sampling": variance} | _first_phase_term(known, form)
    else:
        components = {
            "sampling": variance_of_mean(local.residuals, local.size),
            "parameter": _coefficient_variance(fit, means.gradient, form)[0],
        } | _first_phase_term(known, form)
    return _within_area(mean, components, u, fit, local, "residual")


class Extension(NamedTuple):
    """A linear model refitted with an area's indicator, unless its terms already tell that area from the rest."""

    fit: PlotFit
    local: Local
    params: np.ndarray

    def on(self, known: Known, indicator: np.ndarray | float = 1.0) -> Known:
        """The refitted model on means or on a phase, by default within the area."""
        gradient = known.gradient
        if gradient.shape[-1] < len(self.params):
            column = np.broadcast_to(indicator, gradient.shape[:-1])[..., None]
            gradient = np.concatenate([gradient, column], axis=-1)
        if isinstance(known, Phase):
            return cast(Known, replace(known, predictions=gradient @ self.params, gradient=gradient))
        return cast(Known, Means(float(gradient @ self.params), gradient))


def extend(fit: PlotFit, response: np.ndarray, local: Local) -> Extension:
    design = np.column_stack([fit.gradient, local.indicator(fit.n, fit.size)])
    try:
        params, refit = least_squares(design, response, fit.size)
    except np.linalg.LinAlgError:
        params, refit = least_squares(fit.gradient, response, fit.size)
    slopes, shift = np.split(params, [fit.gradient.shape[1]])
    residuals = local.response - local.gradient @ slopes - shift.sum()
    return Extension(refit, local._replace(residuals=residuals), params)


def extended(extension: Extension, known: Means | Phase, form: str) -> Estimate:
    """X̄_G′θ of the refitted model, whose ē_G is zero."""
    (fit, local, _), known = extension, extension.on(known)
    variance, u = _coefficient_variance(fit, means_of(known).gradient, form)
    if local.n < 2 or fit.n <= fit.parameters:
        components = {"sampling": math.nan}
    elif form == "external":
        components = _external_terms(local, known)
    else:
        components = {"sampling": variance} | _first_phase_term(known, form)
    return _within_area(means_of(known).prediction, components, u, fit, local, "extended")


def _within_area(
    mean: float, components: dict[str, float], u: np.ndarray, fit: PlotFit, local: Local, estimator: str
) -> Estimate:
    total = sum(components.values())
    skewness = skewness_of_sum((u, 1)) * (components["sampling"] / total) ** 1.5 if total > 0 else 0.0
    notes: tuple[str, ...] = ()
    if local.n < 2:
        notes = (
            f"There is only one {'plot' if fit.size is None else 'cluster'}, so there is no standard error.",
        )
    elif math.isnan(total):
        notes = (TOO_FEW,)
    df = min(local.n - 1, fit.n - fit.parameters) or math.nan
    return Estimate(mean, components, df, local.n, notes, skewness=skewness, estimator=estimator)

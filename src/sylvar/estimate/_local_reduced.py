"""What a reduced model adds to an area's two-phase estimate (Mandallaz et al. 2013; Mandallaz 2014)."""

import math
from dataclasses import replace

import numpy as np

from sylvar._result import Estimate
from sylvar.estimate._assistant import Assistant
from sylvar.estimate._local import TOO_FEW, Local, extend
from sylvar.estimate._moments import conclude, variance_of_mean
from sylvar.estimate._regression import Means, Phase, PlotFit, means_of, phase_sensitivity
from sylvar.estimate._units import Units


def with_reduced(
    estimate: Estimate, first: tuple[Phase, Phase], known: Means | Phase, form: str = "jackknife"
) -> Estimate:
    """Add (Z̄ − z̄₁)′a. `first` is the (reduced, full) models on the area's first phase.

    The first phase's term becomes s²(x′b − z′a)/n1, which holds whether or not it includes the plots. Where
    `known` is itself a sample, the variance gains s²(z′a)/n0.
    """
    reduced, full = first
    components = {
        **estimate.components,
        "first_phase": variance_of_mean(full.predictions - reduced.predictions, full.weights),
    }
    if isinstance(known, Phase):
        components["phase_zero"] = known.variance(form)
    mean = estimate.mean + means_of(known).prediction - reduced.means.prediction
    return _with_components(replace(estimate, mean=mean), components)


def two_auxiliary_in_area(
    estimate: Estimate,
    assistants: list[Assistant],
    rows: np.ndarray,
    first: list[Units],
    first_rows: np.ndarray,
    known: Means | Phase,
    form: str,
) -> Estimate:
    """From the full model's two-phase `estimate` of the area that holds these rows of plots and first phase.

    The lists hold the reduced model, then the full one.
    """
    fit, local, whole = assistants[0].fit, assistants[0].plots.local(rows), first[0].phase()
    inside = [units.among(first_rows).phase() for units in first]
    if estimate.estimator == "extended":
        reduced, full = (extend(each.fit, each.plots.field, each.plots.local(rows)) for each in assistants)
        fit, local, known = reduced.fit, reduced.local, reduced.on(known)
        whole = reduced.on(whole, first[0].local(first_rows).indicator(whole.n, whole.size))
        inside = [reduced.on(inside[0]), full.on(inside[1])]
    if form == "external" and estimate.estimator == "synthetic":
        form = "g"
    estimate = with_reduced(estimate, (inside[0], inside[1]), known, form)
    if math.isnan(estimate.variance):
        return conclude(estimate, None, [] if estimate.n == 1 else [TOO_FEW])
    if form == "external":
        return _external(estimate, local, inside[0].n, known)
    # The g form stands on the covariances of two least-squares fits to these plots.
    if form == "jackknife" or any(each.fit.is_external for each in assistants):
        return estimate
    return _g_form(estimate, fit, whole, means_of(known).gradient, form)


def _external(estimate: Estimate, local: Local, n1: int, known: Means | Phase) -> Estimate:
    """The larger samples' terms are s²(y)/n0 + (1 − n1/n0)·s²(r)/n1, all within the area."""
    components = dict(estimate.components)
    components["first_phase"] = local.n / n1 * variance_of_mean(local.residuals, local.size)
    if isinstance(known, Phase):
        components["first_phase"] *= max(1 - n1 / known.n, 0)
        components["phase_zero"] = local.n / known.n * variance_of_mean(local.response, local.size)
    return _with_components(estimate, components)


def _g_form(estimate: Estimate, reduced: PlotFit, first: Phase, target: np.ndarray, form: str) -> Estimate:
    """(n2/n1)·Z̄′Cov(a)Z̄ + (1 − n2/n1)·x̄₁′Cov(b)x̄₁, with the sizes of the whole phases."""
    sensitivity = phase_sensitivity(reduced, first)
    u = (reduced.sensitivity if sensitivity is None else sensitivity) @ target * reduced.residuals
    components = dict(estimate.components)
    components["first_phase"] = float(u @ u) / (first.n * (reduced.n - (form == "calibration")))
    components["parameter" if "parameter" in components else "sampling"] *= 1 - reduced.n / first.n
    return _with_components(estimate, components)


def _with_components(estimate: Estimate, components: dict[str, float]) -> Estimate:
    """Only the plots' term is skewed, so Hall's k follows its share of the variance."""
    own = "sampling" if "sampling" in components else "parameter"
    before, after = estimate.components[own] * sum(components.values()), components[own] * estimate.variance
    skewness = estimate.skewness * (after / before) ** 1.5 if before > 0 else 0.0
    return replace(estimate, components=components, skewness=skewness)

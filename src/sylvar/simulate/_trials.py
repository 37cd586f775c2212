"""One simulated survey: draw it from a known population and apply the product's own estimators to it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sylvar._result import Estimate
from sylvar.estimate._moments import DegreesOfFreedom, conclude, simple_random
from sylvar.estimate._regression import (
    Means,
    Phase,
    PlotFit,
    double_sampling,
    least_squares,
    one_auxiliary,
    two_auxiliaries,
)
from sylvar.estimate._strata import merge_thin_strata, post_stratified_mean
from sylvar.estimate._two_level import Level, first_level, second_level
from sylvar.simulate._population import generator


@dataclass(frozen=True)
class Frame:
    """Every unit of a population. A model matrix that the study lacks has no columns.

    `reduced` is known wall to wall and `full` on the first phase. `model_units` are the only units on which
    models are fitted, if they are not fitted on the survey's own plots.
    """

    response: np.ndarray
    reduced: np.ndarray
    full: np.ndarray
    stratum: np.ndarray | None = None
    model_units: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    @cached_property
    def truth(self) -> float:
        return float(self.response.mean())

    @cached_property
    def reduced_means(self) -> np.ndarray:
        return self.reduced.mean(axis=0)

    @cached_property
    def shares(self) -> np.ndarray:
        assert self.stratum is not None
        return np.bincount(self.stratum) / len(self.stratum)


class Analysis(NamedTuple):
    """How each simulated survey is analysed."""

    level: float = 0.95
    variance: str = "jackknife"
    interval: str = "hall"
    df: DegreesOfFreedom = None


@dataclass(frozen=True)
class Survey:
    """The units drawn. The first phase includes the plots."""

    frame: Frame
    plots: np.ndarray
    first: np.ndarray
    model_plots: np.ndarray
    form: str

    @property
    def y(self) -> np.ndarray:
        return self.frame.response[self.plots]

    def assist(self, design: np.ndarray) -> tuple[np.ndarray, PlotFit]:
        """A model's coefficients, and its fit on the plots."""
        params, fit = least_squares(*self._training(design))
        if self.model_plots is not self.plots:
            fit = PlotFit(self.y - design[self.plots] @ params, np.empty((len(self.plots), 0)))
        return params, fit

    def known(self, params: np.ndarray) -> Means:
        means = self.frame.reduced_means
        return Means(float(means @ params), means)

    def phase(self, design: np.ndarray, params: np.ndarray) -> Phase:
        rows = design[self.first]
        return Phase(rows @ params, rows)

    def model(self, design: np.ndarray) -> Level:
        return first_level(*self._training(design))

    def _training(self, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if len(self.model_plots) <= design.shape[1]:
            raise np.linalg.LinAlgError("no degree of freedom is left")
        return design[self.model_plots], self.frame.response[self.model_plots]


def _srs(survey: Survey) -> Estimate:
    return simple_random(survey.y)


def _post_stratified(survey: Survey) -> Estimate:
    frame = survey.frame
    assert frame.stratum is not None
    stratum, shares, _ = merge_thin_strata(
        frame.stratum[survey.plots], frame.shares, [""] * len(frame.shares)
    )
    return post_stratified_mean(survey.y, stratum, shares)


def _model_assisted(survey: Survey) -> Estimate:
    params, fit = survey.assist(survey.frame.reduced)
    return one_auxiliary(fit, survey.known(params), survey.form)


def _two_phase(survey: Survey) -> Estimate:
    params, fit = survey.assist(survey.frame.full)
    return double_sampling(fit, survey.y, survey.phase(survey.frame.full, params), survey.form)


def _two_auxiliary(survey: Survey) -> Estimate:
    frame = survey.frame
    (a, reduced), (b, full) = survey.assist(frame.reduced), survey.assist(frame.full)
    first = survey.phase(frame.reduced, a), survey.phase(frame.full, b)
    return two_auxiliaries((reduced, full), first, survey.known(a), survey.form)


def _model_based(survey: Survey) -> Estimate:
    model, means, n = survey.model(survey.frame.reduced), survey.frame.reduced_means, len(survey.plots)
    variance = float(np.sum((means @ model.root) ** 2))
    return Estimate(float(means @ model.params), {"parameter": variance}, n - len(means), n)


def _hierarchical(survey: Survey) -> Estimate:
    frame, n = survey.frame, len(survey.plots)
    field, lidar = survey.model(frame.full), frame.full[survey.first]
    model = second_level(frame.reduced[survey.first], lidar @ field.params, lidar.T, field.root)
    means = frame.reduced_means
    return Estimate(float(means @ model.params), model.components(means), n - len(field.params), n)


class Estimator(NamedTuple):
    """An estimator, and the study's arguments that it needs."""

    apply: Callable[[Survey], Estimate]
    needs: tuple[str, ...]

    @property
    def has_first_phase(self) -> bool:
        return "full" in self.needs


ESTIMATORS = {
    "srs": Estimator(_srs, ()),
    "post_stratified": Estimator(_post_stratified, ("strata",)),
    "model_assisted": Estimator(_model_assisted, ("reduced",)),
    "two_phase": Estimator(_two_phase, ("full",)),
    "two_auxiliary": Estimator(_two_auxiliary, ("reduced", "full")),
    "model_based": Estimator(_model_based, ("reduced",)),
    "hierarchical": Estimator(_hierarchical, ("reduced", "full")),
}


def _surveys(frame: Frame, plots: int, first_phase: int, form: str, seed: int) -> Iterator[Survey]:
    """Units are drawn with replacement, as points in a continuous area are.

    Each part has its own stream, so that every estimator and first-phase size meets the same plots.
    """
    field, lidar, chosen = (generator(seed, plots, stream) for stream in range(3))
    while True:
        units = field.integers(len(frame.response), size=plots)
        others = lidar.integers(len(frame.response), size=max(first_phase - plots, 0))
        model_plots = units if frame.model_units is None else chosen.choice(frame.model_units, plots)
        yield Survey(frame, units, np.concatenate([units, others]), model_plots, form)


def run_trials(
    frame: Frame, estimator: str, sizes: Sequence[int], draws: int, analysis: Analysis, seed: int
) -> np.ndarray:
    """Rows of (mean, se, low, high) for `sizes` = (plots, first phase); NaN where no model could be fitted."""
    plots, first_phase = sizes
    outcomes = np.full((draws, 4), np.nan)
    for outcome, survey in zip(
        outcomes, _surveys(frame, plots, first_phase, analysis.variance, seed), strict=False
    ):
        try:
            estimate = ESTIMATORS[estimator].apply(survey)
        except np.linalg.LinAlgError:
            continue
        estimate = conclude(estimate, analysis.df)
        outcome[:] = estimate.mean, estimate.se, *estimate.interval(analysis.level, analysis.interval)
    return outcomes


def summarise(outcomes: np.ndarray, truth: float) -> dict[str, float]:
    """Handbook 7.5 to 7.7, the RMSE and the half-width, in percent, with Monte Carlo standard errors."""
    usable = outcomes[np.isfinite(outcomes).all(axis=1)]
    count = len(usable)
    # With no two usable draws every figure comes out as NaN.
    means, errors, low, high = (usable if count > 1 else np.full((2, 4), np.nan)).T

    def average(values: np.ndarray) -> np.ndarray:
        return np.array([values.mean(), values.std(ddof=1) / np.sqrt(len(values))])

    def root(squares: np.ndarray) -> np.ndarray:
        mean, error = average(squares)
        return np.array([np.sqrt(mean), error / (2 * np.sqrt(mean)) if mean else 0.0])

    with np.errstate(divide="ignore", invalid="ignore"):
        measures = {
            "bias": average(means - truth) / abs(truth),
            "se": root((means - means.mean()) ** 2 * len(means) / (len(means) - 1)) / abs(means.mean()),
            "reported_se": root(errors**2) / abs(means.mean()),
            "rmse": root((means - truth) ** 2) / abs(truth),
            "coverage": average(np.where(np.isnan(low), np.nan, (low <= truth) & (truth <= high))),
            "half_width": average((high - low) / 2) / abs(truth),
        }
    row = {"draws": count}
    for name, (value, error) in measures.items():
        row |= {name: 100 * value, f"{name}_error": 100 * error}
    return dict(row)

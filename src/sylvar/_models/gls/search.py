"""The search for the variance and correlation parameters that maximise a `Likelihood`.

Throughout, a NaN in a `Parameters` means "not given": free in `fixed`, ours to choose in `start`.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from sylvar._models.gls.likelihood import Likelihood, Parameters

# The search runs on ln(nugget + _SHIFT), which resolves small nuggets and still reaches zero.
_SHIFT = 0.02
_LEAST_NUGGET_FOR_TWINS = 1e-7
_SCAN_NUGGETS = (0.05, 0.5, 0.8, 0.95, 0.99)
_MOST_STARTS = 3
# From this many correlation groups on, an offset shared within each can be told from the mean.
_REPLICATES = 3
# In units of about one standard error, so that the log-likelihood is within about 1e-6 of its peak.
_FLAT_SLOPE = 1e-3


@dataclass(frozen=True)
class Spacing:
    """Distances within the correlation groups: the least above zero, the usual nearest and the longest."""

    least: float
    nearest: float
    longest: float
    twins: bool

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Spacing":
        distances = [distance for _, distance in likelihood.blocks]
        nearest = np.concatenate([[np.inf], *(d.min(axis=1, where=d > 0, initial=np.inf) for d in distances)])
        nearest = nearest[np.isfinite(nearest)]
        twins = any(np.count_nonzero(d == 0) > len(d) for d in distances)
        if not len(nearest):
            return cls(1.0, 1.0, 1.0, twins)
        return cls(nearest.min(), float(np.median(nearest)), max(d.max() for d in distances), twins)

    def correlates(self, at: Parameters) -> bool:
        """Whether even the closest pair has a correlation worth the name."""
        return (1 - at.nugget) * math.exp(-self.least / at.decay) >= 1e-4


@dataclass(frozen=True)
class Optimum:
    """The best parameters found. `failure` says why they are no maximum, and is empty if they are one."""

    at: Parameters
    loglik: float
    failure: str
    remark: str = ""


def maximise(likelihood: Likelihood, fixed: Parameters, start: Parameters, max_iterations: int) -> Optimum:
    """Fit δ as if the rows were independent, scan decay and nugget, and climb from each peak of the scan."""
    spacing = Spacing.of(likelihood)
    given = np.where(np.isnan(fixed.delta), start.delta, fixed.delta)
    independent = replace(likelihood, blocks=())
    first = Parameters(np.nan_to_num(given), 1.0, 1.0)
    if not likelihood.blocks:
        return _climb(independent, first, replace(first, delta=fixed.delta), spacing, max_iterations)
    delta = _climb(independent, first, replace(first, delta=given), spacing, max_iterations).at.delta
    decay = start.decay if math.isnan(fixed.decay) else fixed.decay
    nugget = start.nugget if math.isnan(fixed.nugget) else fixed.nugget
    starts = _scan(likelihood, Parameters(delta, decay, nugget), spacing)
    climbs = [_climb(likelihood, point, fixed, spacing, max_iterations) for point in starts]
    best = _highest(climbs)
    far = 10 * spacing.longest
    if not math.isnan(decay) or len(likelihood.blocks) >= _REPLICATES or best.at.decay <= far:
        return best

    # With a decay far beyond the data, a group's residuals share one huge offset, which times s acts as a further
    # term of the mean. That can raise the likelihood while β turns absurd, so a true peak is preferred.
    middle = Parameters(
        delta, math.sqrt(spacing.nearest * spacing.longest) / 2, np.nan_to_num(nugget, nan=0.7)
    )
    climbs.append(_climb(likelihood, middle, fixed, spacing, max_iterations))
    peaks = [c for c in climbs if not c.failure and c.at.decay <= far and spacing.correlates(c.at)]
    if not peaks:
        return _highest(climbs)
    peak = _highest(peaks)
    if peak.loglik >= best.loglik:
        return peak
    remark = (
        f"The log-likelihood is {best.loglik - peak.loglik:.3g} higher at a decay far longer than the data can "
        "show, which points to a trend or a curve that the formula lacks. This is the nearer peak."
    )
    return replace(peak, remark=remark)


def _highest(climbs: list[Optimum]) -> Optimum:
    return max(climbs, key=lambda climb: climb.loglik - (1e-6 if climb.failure else 0))


def _scan(likelihood: Likelihood, given: Parameters, spacing: Spacing) -> list[Parameters]:
    """The peaks along decay of the likelihood at its best nugget, highest first."""
    decays, nuggets = [given.decay], _SCAN_NUGGETS if math.isnan(given.nugget) else (given.nugget,)
    if math.isnan(given.decay):
        low, high = min(2 * spacing.least, spacing.nearest / 4), 2 * spacing.longest
        low = max(low, spacing.nearest / 50)
        decays = list(np.geomspace(low, high, min(14, 2 + int(math.log(high / low, 2.2)))))
    points, heights = [], []
    for decay in decays:
        row = [Parameters(given.delta, decay, nugget) for nugget in nuggets]
        values = [_loglik(likelihood, point) for point in row]
        points.append(row[int(np.argmax(values))])
        heights.append(max(values))
    padded = np.array([-np.inf, *heights, -np.inf])
    peaks = np.flatnonzero((padded[1:-1] >= padded[:-2]) & (padded[1:-1] >= padded[2:]))
    ranked = sorted(peaks, key=lambda peak: -heights[peak])[:_MOST_STARTS]
    return [points[peak] for peak in ranked if heights[peak] >= max(heights) - 10]


def _loglik(likelihood: Likelihood, at: Parameters) -> float:
    try:
        return likelihood.solve(at).loglik
    except np.linalg.LinAlgError:
        return -math.inf


def _pack(at: Parameters) -> np.ndarray:
    return np.append(at.delta, [math.log(at.decay), math.log(at.nugget + _SHIFT)])


def _box(likelihood: Likelihood, groups: int, spacing: Spacing) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Lower and upper bounds of the packed parameters, and rough inverse standard errors to scale them by."""
    logs, codes = likelihood.log_covariate, likelihood.variance_codes
    steepest = np.full(groups, 60 / max(np.abs(logs).max(), 1e-3))
    low = Parameters(-steepest, spacing.least / 40, _LEAST_NUGGET_FOR_TWINS if spacing.twins else 0.0)
    high = Parameters(steepest, 1000 * spacing.longest, 1.0)
    # A free σ absorbs the level of a lone δ, so only the covariate's spread informs it.
    centred = logs - logs.mean() if groups == 1 and likelihood.sigma is None else logs
    information = np.maximum(2 * np.bincount(codes, centred**2, groups), 1e-6)
    return _pack(low), _pack(high), np.sqrt(np.append(information, [4, 4 + len(logs) / 10]))


def _climb(
    likelihood: Likelihood, start: Parameters, fixed: Parameters, spacing: Spacing, max_iterations: int
) -> Optimum:
    """L-BFGS-B from one start, restarted where it stalls on a slope."""
    free = np.isnan(_pack(fixed))
    if not free.any():
        return Optimum(fixed, likelihood.solve(fixed).loglik, "")
    low, high, scale = (part[free] for part in _box(likelihood, len(start.delta), spacing))
    low, high = low * scale, high * scale

    def unpack(point: np.ndarray) -> Parameters:
        packed = _pack(start)
        packed[free] = point / scale
        nugget = min(max(round(math.exp(packed[-1]) - _SHIFT, 15), 0.0), 1.0) if free[-1] else fixed.nugget
        return Parameters(packed[:-2], math.exp(packed[-2]) if free[-2] else fixed.decay, nugget)

    def objective(point: np.ndarray) -> tuple[float, np.ndarray]:
        at = unpack(point)
        try:
            with np.errstate(all="ignore"):
                solution = likelihood.solve(at, gradient=True)
        except np.linalg.LinAlgError:
            return math.inf, np.ones(len(point))
        solution.gradient[-1] *= at.nugget + _SHIFT
        return -solution.loglik, -solution.gradient[free] / scale

    point, iterations = np.clip(_pack(start)[free] * scale, low, high), 0
    for _ in range(3):
        options = {"maxiter": max_iterations - iterations, "maxcor": 30, "ftol": 1e-15, "gtol": 2e-6}
        bounds = np.column_stack([low, high])
        found = minimize(objective, point, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        point, iterations = found.x, iterations + found.nit
        slope = np.abs(np.clip(point - found.jac, low, high) - point).max()
        if slope < _FLAT_SLOPE or iterations >= max_iterations:
            break

    at_low, at_high = np.zeros((2, len(free)), bool)
    at_low[free], at_high[free] = point <= low, point >= high
    at = unpack(point)
    failure = ""
    if (at_low | at_high)[:-2].any():
        failure = "a δ grows without bound. Merge small variance groups, or hold δ fixed"
    elif at_low[-1] and spacing.twins:
        failure = (
            "rows at one position have equal residuals, so the likelihood has no maximum. "
            "Remove repeated rows, or hold the nugget fixed"
        )
    elif at.decay > 100 * spacing.longest and free[-2] and at.nugget < 1:
        failure = (
            "the decay grows without bound, since the correlation does not fall within the groups' extent. "
            "Put the trend into the formula, or hold the decay fixed"
        )
    elif not (slope < _FLAT_SLOPE and math.isfinite(found.fun)):
        failure = (
            f"the likelihood was still rising after {iterations} iterations. "
            "Raise max_iterations, give another start, or hold a parameter fixed"
        )
    return Optimum(at, -float(found.fun), failure)

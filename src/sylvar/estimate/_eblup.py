"""The nested-error model y = x′b + v_G + e by REML, and its EBLUP with Prasad and Rao's (1990) MSE."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from sylvar._errors import ModelError
from sylvar._result import Estimate
from sylvar.estimate._moments import cluster_means
from sylvar.estimate._regression import triangle_of


@dataclass(frozen=True)
class NestedFit:
    """The fitted model, with each sampled area's count and means."""

    params: np.ndarray
    cov: np.ndarray
    var_area: float
    var_residual: float
    loglik: float
    counts: np.ndarray
    design_means: np.ndarray
    response_means: np.ndarray

    @property
    def df(self) -> int:
        return int(self.counts.sum()) - len(self.params)

    def mean_residual(self, area: int) -> float:
        return float(self.response_means[area] - self.design_means[area] @ self.params)

    def shrinkage(self, n: int) -> float:
        """γ = v/(v + σ²/n)."""
        return n * self.var_area / (n * self.var_area + self.var_residual)

    def shrinkage_spread(self) -> float:
        """σ⁴·Var(v) + v²·Var(σ²) − 2σ²v·Cov(v, σ²), from the inverse of the information matrix."""
        n, v, s = self.counts, self.var_area, self.var_residual
        alpha = s + n * v
        cross = np.sum(n / alpha**2)
        information = np.array(
            [[np.sum((n / alpha) ** 2), cross], [cross, np.sum((n - 1) / s**2 + alpha**-2)]]
        )
        direction = np.array([s, -v])
        return float(direction @ np.linalg.solve(information / 2, direction))


def fit_nested(design: np.ndarray, response: np.ndarray, area: np.ndarray) -> NestedFit:
    """Profile the restricted likelihood over λ = v/σ². `area` numbers the sampled areas from 0."""
    counts = np.bincount(area)
    n, p = design.shape
    data = np.column_stack([design, response])
    means = cluster_means(data, area)
    within = triangle_of(data - means[area])
    norms = np.linalg.norm(design, axis=0)
    within_rank = np.linalg.matrix_rank(within[:, :p] / norms, tol=1e-9)
    if n - len(counts) - within_rank < 1 or len(counts) <= p - within_rank:
        raise ModelError(
            f"{n} plots in {len(counts)} areas cannot tell the variance between areas from that within them. "
            'The EBLUP needs several areas, some with several plots. Use method="synthetic" or "residual".'
        )

    def solve(ratio: float) -> NestedFit:
        between = means * np.sqrt(counts / (1 + counts * ratio))[:, None]
        triangle = triangle_of(np.vstack([within, between]))
        root = np.linalg.inv(triangle[:p, :p])
        variance = max(float(triangle[p, p] ** 2) / (n - p), np.finfo(float).tiny)
        determinants = np.log1p(counts * ratio).sum() + 2 * np.log(np.abs(np.diag(triangle)[:p])).sum()
        loglik = -((n - p) * (math.log(2 * math.pi * variance) + 1) + determinants) / 2
        params, cov = root @ triangle[:p, p], variance * root @ root.T
        return NestedFit(params, cov, ratio * variance, variance, loglik, counts, means[:, :p], means[:, p])

    # A coarse scan first, because the likelihood can have a second maximum at the edge.
    start = max(np.arange(-16.0, 17.0), key=lambda log_ratio: solve(math.exp(log_ratio)).loglik)
    best = minimize_scalar(
        lambda log_ratio: -solve(math.exp(log_ratio)).loglik,
        bounds=(start - 1, start + 1),
        method="bounded",
        options={"xatol": 1e-10},
    )
    return max(solve(0.0), solve(math.exp(best.x)), key=lambda fit: fit.loglik)


def area_details(fit: NestedFit, area: int | None) -> dict[str, float]:
    """γ, and the form of g3 that follows the area's own mean residual."""
    if area is None:
        return {"gamma": 0.0, "g3_star": 0.0}
    n = int(fit.counts[area])
    spread = fit.var_area + fit.var_residual / n
    g3_star = fit.shrinkage_spread() * fit.mean_residual(area) ** 2 / (n**2 * spread**4)
    return {"gamma": fit.shrinkage(n), "g3_star": g3_star}


def eblup(fit: NestedFit, target: np.ndarray, area: int | None) -> Estimate:
    """X̄′b + γ(ȳ − x̄′b), with the MSE g1 + g2 + 2·g3. An `area` of None has no plots."""
    synthetic = float(target @ fit.params)
    if area is None:
        components = {"area": fit.var_area, "parameter": float(target @ fit.cov @ target), "shrinkage": 0.0}
        note = "There is no plot in this area, so the estimate is synthetic."
        return Estimate(synthetic, components, fit.df, 0, (note,), estimator="synthetic")
    n = int(fit.counts[area])
    gamma = fit.shrinkage(n)
    lever = target - gamma * fit.design_means[area]
    components = {
        "area": gamma * fit.var_residual / n,
        "parameter": float(lever @ fit.cov @ lever),
        "shrinkage": 2 * fit.shrinkage_spread() / (n**2 * (fit.var_area + fit.var_residual / n) ** 3),
    }
    mean = synthetic + gamma * fit.mean_residual(area)
    return Estimate(mean, components, fit.df, n, estimator="eblup")

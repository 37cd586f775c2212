"""From y and X to coefficients, their covariance and the plots' residual SD (McRoberts et al. 2019)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sylvar._errors import ModelError
from sylvar._models.least_squares import (
    check_rank,
    orthonormal,
    solve_linear,
    solve_linear_proportional,
    solve_power,
)
from sylvar._models.regression import MEANS

GROUP_SIZE = 15


@dataclass(frozen=True)
class Method:
    """The choices of `fit` that bear on the numbers."""

    form: str = "linear"
    proportional: bool = False
    gamma: str = "groups"
    covariance: str = "model"


@dataclass(frozen=True)
class Solution:
    """b, a root of Cov(b), and for each plot ŷ, its gradient z and its weight. The SD is scale/√weight."""

    params: np.ndarray
    root: np.ndarray
    fitted: np.ndarray
    gradient: np.ndarray
    weights: np.ndarray
    scale: float

    @property
    def residual_sd(self) -> np.ndarray:
        return self.scale / np.sqrt(self.weights)


def solve(
    X: np.ndarray, y: np.ndarray, w: np.ndarray, method: Method, names: Sequence[str], source: str
) -> Solution:
    """Fit one model. Cov(b) = scale²·(Z′WZ)⁻¹, with scale² = Σwe²/(n − p), or γ² and w = 1/ŷ²."""
    n, p = X.shape
    if method.form == "power":
        check_rank(np.column_stack([X[:, 0], np.log(X[:, 1]), X[:, 2:]]), names, source)
        b = solve_power(X, y, None if method.proportional else w)
    else:
        check_rank(X, names, source)
        b = solve_linear_proportional(X, y) if method.proportional else solve_linear(X, y, w)
    fitted, columns = MEANS[method.form](b, list(X.T))
    Z, e = np.column_stack(list(columns)), y - fitted
    if method.proportional:
        w = 1 / fitted**2
    if method.proportional and method.gamma == "groups" and n >= 2 * GROUP_SIZE:
        scale = grouped_gamma(y, fitted)
    else:
        scale = math.sqrt(np.sum(w * e**2) / (n - p))
    Q, T = orthonormal(Z * np.sqrt(w)[:, None])
    root = scale * T if method.covariance == "model" else T @ _sandwich(Q, e * np.sqrt(w), method.covariance)
    if not np.isfinite(root @ root.T).all() or not math.isfinite(scale):
        raise ModelError(
            f"{source} holds numbers too large or small to fit. Check for fill, or change units."
        )
    return Solution(b, root, fitted, Z, w, scale)


def grouped_gamma(y: np.ndarray, fitted: np.ndarray) -> float:
    """γ = Σ ȳ_g·s_g / Σ ȳ_g² over groups of 15 plots in the order of ŷ, then y.

    ȳ_g is a group's mean prediction and s_g the SD of its residuals. A short last group joins the one before.
    """
    order = np.lexsort((y, fitted))
    fitted, e = fitted[order], (y - fitted)[order]
    group = np.minimum(np.arange(len(y)) // GROUP_SIZE, len(y) // GROUP_SIZE - 1)
    size = np.bincount(group)
    mean = np.bincount(group, fitted) / size
    deviation = e - (np.bincount(group, e) / size)[group]
    sd = np.sqrt(np.bincount(group, deviation**2) / (size - 1))
    return float(np.sum(mean * sd) / np.sum(mean**2))


def _sandwich(Q: np.ndarray, e: np.ndarray, kind: str) -> np.ndarray:
    """A square root of Q′·diag(u²)·Q, with u = e for HC0 and e/(1 − leverage) for HC3."""
    if kind == "hc3":
        leverage = np.sum(Q**2, axis=1)
        if leverage.max() > 1 - 1e-10:
            raise ModelError(
                'covariance="hc3" is undefined, as one plot alone fixes a coefficient. Merge its class with '
                "another, or leave covariance out."
            )
        e = e / (1 - leverage)
    return np.transpose(np.linalg.qr(Q * e[:, None], mode="r"))


def _explained(unexplained: float, total: float) -> float:
    return float(1 - unexplained / total) if total > 0 else math.nan


def error_statistics(y: np.ndarray, fitted: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    """Pseudo-R² = 1 − Σe²/Σ(y − ȳ)², RMSE = √(Σe²/n), and the mean of e/σ."""
    e = y - fitted
    return {
        "pseudo_r_squared": _explained(np.sum(e**2), np.sum((y - y.mean()) ** 2)),
        "rmse": math.sqrt(np.mean(e**2)),
        "mean_weighted_residual": float(np.divide(e, sd, out=np.zeros(len(e)), where=sd > 0).mean()),
    }


def statistics(X: np.ndarray, y: np.ndarray, fit: Solution, form: str, intercept: bool) -> dict[str, float]:
    """The measures of fit. R² and the conditional R² of a linear model use its weights, as R's lm() does."""
    w, n = fit.weights, len(y)
    errors = error_statistics(y, fit.fitted, fit.residual_sd)
    squares = float(np.sum(w * (y - fit.fitted) ** 2))
    found = {"r_squared": errors["pseudo_r_squared"]}
    if form == "linear":
        centre = np.average(y, weights=w) if intercept else 0.0
        found["r_squared"] = _explained(squares, np.sum(w * (y - centre) ** 2))
        if X.shape[1] > intercept:
            # Healey et al. (2012): the share of the error through the origin that an intercept removes.
            other = (X[:, 1:] if intercept else np.column_stack([np.ones(n), X])) * np.sqrt(w)[:, None]
            other /= np.abs(other).max(axis=0)
            rival = np.sum((y * np.sqrt(w) - other @ np.linalg.lstsq(other, y * np.sqrt(w))[0]) ** 2)
            found["conditional_r_squared"] = _explained(*sorted([squares, float(rival)]))
    if squares > 0:
        errors["loglik"] = float(np.sum(np.log(w)) - n * (math.log(2 * math.pi * squares / n) + 1)) / 2
    return {name: value for name, value in (found | errors).items() if math.isfinite(value)}

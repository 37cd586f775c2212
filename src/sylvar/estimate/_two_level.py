"""The second level of the hierarchical estimator on plain arrays (Saarela et al. 2016, 2018)."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sylvar.estimate._regression import inverse_of, triangle_of


class Level(NamedTuple):
    """A regression's coefficients, a root R of their covariance RR′, and its residual variance."""

    params: np.ndarray
    root: np.ndarray
    variance: float


def whiten(values: np.ndarray, factor: np.ndarray | None) -> np.ndarray:
    """L⁻¹·values, where `factor` is the Cholesky factor L of a covariance, or its diagonal, or None."""
    if factor is None:
        return values
    if factor.ndim == 1:
        return (values.T / factor).T
    return solve_triangular(factor, values, lower=True)


def first_level(design: np.ndarray, response: np.ndarray, factor: np.ndarray | None = None) -> Level:
    """Generalised least squares with a covariance known up to its scale."""
    n, p = design.shape
    triangle = triangle_of(whiten(np.column_stack([design, response]), factor))
    root = inverse_of(triangle[:p, :p])
    variance = float(triangle[p, p] ** 2 / (n - p))
    return Level(root @ triangle[:p, p], np.sqrt(variance) * root, variance)


class SecondLevel(NamedTuple):
    """Cov(a) = own_root·own_root′ + inherited_root·inherited_root′."""

    params: np.ndarray
    own_root: np.ndarray
    inherited_root: np.ndarray
    variance: float

    def components(self, target: np.ndarray) -> dict[str, float]:
        """The two terms of Z̄′Cov(a)Z̄."""
        return {
            "parameter": float(np.sum((target @ self.inherited_root) ** 2)),
            "first_phase": float(np.sum((target @ self.own_root) ** 2)),
        }


def second_level(
    design: np.ndarray,
    predictions: np.ndarray,
    gradient: Iterable[np.ndarray],
    field_root: np.ndarray,
    factor: np.ndarray | None = None,
) -> SecondLevel:
    """Regress the first phase's predictions on Z₁, and carry the columns of X₁ through the same fit.

    a = (Z₁′Z₁)⁻¹Z₁′ŷ, K = (Z₁′Z₁)⁻¹Z₁′X₁ and Cov(a) = ω²(Z₁′Z₁)⁻¹ + K·Cov(b)·K′ (Handbook 7.27 to 7.29), where
    `field_root` is a root of Cov(b). With a `factor` the fit is by generalised least squares.
    No other matrix is larger than n1 × columns.
    """
    n, q = design.shape
    orthogonal, triangle = np.linalg.qr(whiten(design, factor))
    root = inverse_of(triangle)
    predictions = whiten(predictions, factor)
    projected = predictions @ orthogonal
    variance = float(np.sum((predictions - orthogonal @ projected) ** 2)) / (n - q)
    inherited = np.column_stack([whiten(column, factor) @ orthogonal for column in gradient]) @ field_root
    return SecondLevel(root @ projected, np.sqrt(variance) * root, root @ inherited, variance)

"""Least squares on plain arrays, for the linear and the power form."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from sylvar._errors import ModelError

# R's lm() calls a column redundant at the same share of its length.
RANK_TOLERANCE = 1e-7
MAX_STEPS = 200


class RankError(ModelError):
    """The plots cannot determine every coefficient."""


def check_rank(X: np.ndarray, names: Sequence[str], source: str = "The table") -> None:
    """Refuse too few rows, and name any column that is constant or follows from others."""
    n, p = X.shape
    if n <= p:
        raise RankError(
            f"{source} has {n} usable row{'s' * (n != 1)} for the {p} terms {', '.join(names)}. "
            f"At least {p + 1} are needed to estimate their error: add plots or remove terms."
        )
    R = np.asarray(np.linalg.qr(X / _lengths(X), mode="r"))
    for j in np.flatnonzero(np.abs(np.diag(R)) < RANK_TOLERANCE)[:1]:
        if np.ptp(X[:, j]) <= RANK_TOLERANCE * np.abs(X[:, j]).max():
            raise RankError(
                f"{source}: the term {names[j]} is constant ({X[0, j]:g}) on the plots. Remove it."
            )
        shares = solve_triangular(R[:j, :j], R[:j, j])
        others = ", ".join(name for name, share in zip(names, shares, strict=False) if abs(share) > 1e-6)
        raise RankError(
            f"{source}: the term {names[j]} duplicates {others}, or follows from them, on these plots, so "
            "their effects cannot be told apart. Remove one of them, or center() a predictor far from 0."
        )


def _lengths(X: np.ndarray) -> np.ndarray:
    largest = np.abs(X).max(axis=0)
    largest[largest == 0] = 1
    return largest * np.maximum(np.linalg.norm(X / largest, axis=0), 1)


def orthonormal(X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Q with orthonormal columns and T such that X·T = Q. So (X′X)⁻¹ = TT′, and least squares is TQ′y."""
    lengths = _lengths(X)
    Q, R = np.linalg.qr(X / lengths)
    signs = np.where(np.diag(R) < 0, -1.0, 1.0)
    return Q * signs, solve_triangular(R, np.diag(signs), check_finite=False) / lengths[:, None]


def solve_linear(X: np.ndarray, y: np.ndarray, w: np.ndarray) -> np.ndarray:
    """b = (X′WX)⁻¹X′Wy."""
    Q, T = orthonormal(X * np.sqrt(w)[:, None])
    return T @ (Q.T @ (y * np.sqrt(w)))


class Loss(NamedTuple):
    """A loss at the linear predictor η: its sum, and each plot's slope, curvature and expected curvature."""

    total: float
    slope: np.ndarray
    curvature: np.ndarray
    expected: np.ndarray


def minimise(loss: Callable[[np.ndarray], Loss], X: np.ndarray, start: np.ndarray) -> np.ndarray | None:
    """The b that minimises loss(Xb), by Newton's method with step halving; None if there is none."""
    Q, T = orthonormal(X)
    b, eta = start, X @ start
    with np.errstate(all="ignore"):
        here = loss(eta)
        for _ in range(MAX_STEPS):
            hessian = (Q.T * here.curvature) @ Q
            if not np.isfinite(hessian).all():
                return None
            if np.linalg.eigvalsh(hessian)[0] <= 0:
                hessian = (Q.T * here.expected) @ Q
            try:
                step = -np.linalg.solve(hessian, Q.T @ here.slope)
            except np.linalg.LinAlgError:
                return None
            change = Q @ step
            if np.abs(change).max() <= 1e-9 * max(np.abs(eta).max(), 1e-3):
                return b + T @ step
            for length in 0.5 ** np.arange(40):
                there = loss(eta + length * change)
                if there.total <= here.total + 1e-12 * abs(here.total):
                    break
            else:
                return None
            b, eta, here = b + length * (T @ step), eta + length * change, there
    return None


def solve_linear_proportional(X: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The b that weights 1/ŷ², held fixed, leave unmoved: Σ x(y − ŷ)/ŷ² = 0, the minimum of Σ(y/ŷ + ln ŷ)."""

    def loss(mean: np.ndarray) -> Loss:
        total = np.sum(y / mean + np.log(mean))
        return Loss(total, (mean - y) / mean**2, (2 * y - mean) / mean**3, 1 / mean**2)

    b: np.ndarray | None = solve_linear(X, y, np.ones(len(y)))
    if b is not None and (X @ b).min() > 0:
        b = minimise(loss, X, b)
    if b is None or (X @ b).min() <= 1e-8 * np.abs(y).mean():
        raise ModelError(
            "Proportional variance needs a positive prediction on every plot, and this linear model predicts "
            '0 or less on some. Use form="power", whose predictions are positive, or variance="constant".'
        )
    return b


def solve_power(X: np.ndarray, y: np.ndarray, w: np.ndarray | None) -> np.ndarray:
    """b of ŷ = b₀·x₁^b₁·exp(b₂x₂ + …), with X = (1, x₁, x₂, …), on the original scale.

    It minimises Σw(y − ŷ)². Without `w` it solves Σ z(y − ŷ)/ŷ² = 0, where weights 1/ŷ² move nothing.
    """
    logs = np.column_stack([X[:, 0], np.log(X[:, 1]), X[:, 2:]])
    unit = float(np.average(y, weights=w))
    if unit <= 0:
        raise ModelError(
            f"The power form is positive, but the response's mean is {unit:g}. Use the linear form."
        )
    y = y / unit

    def squares(eta: np.ndarray) -> Loss:
        mean = np.exp(eta)
        return Loss(
            np.sum(w * (y - mean) ** 2) / 2, w * mean * (mean - y), w * mean * (2 * mean - y), w * mean**2
        )

    def proportional(eta: np.ndarray) -> Loss:
        ratio = y * np.exp(-eta)
        return Loss(np.sum(ratio + eta), 1 - ratio, ratio, np.ones(len(y)))

    loss = proportional if w is None else squares
    # Squared error can have several minima, so start both from a flat model and from a fit on the log scale.
    starts = [np.zeros(X.shape[1]), solve_linear(logs, np.log(np.maximum(y, 0.05)), np.ones(len(y)))]
    found = [b for start in starts if (b := minimise(loss, logs, start)) is not None]
    if not found:
        raise ModelError(
            "The power model does not converge: a coefficient grows without bound, as it does when all plots "
            "of a class, or at one end of a predictor, are 0. Remove or merge terms, or use the linear form."
        )
    b = min(found, key=lambda b: loss(logs @ b).total)
    if abs(b[0] + np.log(unit)) > 300:
        raise ModelError(
            "The power model's factor b0 is too small or large to store, because a later predictor lies far "
            "from 0. Write that predictor as center(x)."
        )
    return np.array([unit * np.exp(b[0]), *b[1:]])

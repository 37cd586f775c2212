"""The likelihood of a linear model with power variance and exponential correlation, on plain arrays."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, qr, solve_triangular
from scipy.spatial.distance import cdist

# Correlations stop falling at exp(−50): underflowing numbers slow a factorisation tenfold.
_LEAST_EXPONENT = -50.0


def exponential(distance: np.ndarray, decay: float) -> np.ndarray:
    """exp(−d/decay), as a new array."""
    exponent = distance * (-1 / decay)
    return np.exp(np.maximum(exponent, _LEAST_EXPONENT, out=exponent), out=exponent)


def correlation_factor(shape: np.ndarray, nugget: float) -> np.ndarray:
    """The lower Cholesky factor of R, which is 1 on the diagonal and (1 − nugget)·shape off it."""
    correlation = (1 - nugget) * shape
    np.fill_diagonal(correlation, 1.0)
    factor, failure = lapack.dpotrf(correlation.T, lower=True, overwrite_a=True)
    if failure:
        raise np.linalg.LinAlgError("the correlation matrix is singular")
    return factor


def group_rows(codes: np.ndarray) -> list[np.ndarray]:
    """The row numbers of each distinct code, in the codes' order."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


@dataclass(frozen=True)
class Parameters:
    """δ for each variance group, and the correlation's decay and nugget."""

    delta: np.ndarray
    decay: float
    nugget: float


@dataclass(frozen=True)
class Solution:
    """The GLS fit at given `Parameters`. `gradient` is ∂loglik/∂(δ…, ln decay, nugget), on request."""

    loglik: float
    beta: np.ndarray
    cov: np.ndarray
    sigma: float
    gradient: np.ndarray


@dataclass(frozen=True)
class Likelihood:
    """The data of y = Xβ + e with Cov(e) = σ²Λ and Λᵢⱼ = sᵢsⱼRᵢⱼ; β and a free σ are profiled out.

    `blocks` holds each correlation group's rows and their distances. Rows in no block are independent.
    """

    design: np.ndarray
    response: np.ndarray
    log_covariate: np.ndarray
    variance_codes: np.ndarray
    blocks: Sequence[tuple[np.ndarray, np.ndarray]]
    restricted: bool
    sigma: float | None

    def solve(self, at: Parameters, *, gradient: bool = False) -> Solution:
        """loglik = −½[m·ln 2πσ² + ln|Λ| + Q/σ² + ln|H|], with Q = e′Λ⁻¹e, H = X′Λ⁻¹X and m = n − p.

        ML has n for m and no ln|H|.
        """
        n, p = self.design.shape
        log_scale = at.delta[self.variance_codes] * self.log_covariate
        white = np.column_stack([self.design, self.response]) * np.exp(-log_scale)[:, None]
        log_det_lambda = 2 * log_scale.sum()
        factors = []
        for rows, distance in self.blocks:
            shape = exponential(distance, at.decay)
            factor = correlation_factor(shape, at.nugget)
            white[rows] = lapack.dtrtrs(factor, white[rows], lower=True)[0]
            log_det_lambda += 2 * np.log(factor.diagonal()).sum()
            if gradient:
                factors.append((shape, factor))

        basis, upper = qr(white, mode="economic", check_finite=False)
        root = solve_triangular(upper[:p, :p], np.eye(p), check_finite=False)
        q = upper[p, p] ** 2
        m = n - p if self.restricted else n
        variance = q / m if self.sigma is None else self.sigma**2
        log_det_h = 2 * np.log(np.abs(upper.diagonal()[:p])).sum() if self.restricted else 0.0
        loglik = -(m * np.log(2 * np.pi * variance) + log_det_lambda + q / variance + log_det_h) / 2

        slopes = np.empty(0)
        if gradient:
            basis[:, p] *= math.sqrt(q / variance)
            slopes = self._gradient(at, factors, basis if self.restricted else basis[:, p:])
        # Under ML, nlme too scales σ² by n/(n − p) here.
        cov = variance * m / (n - p) * root @ root.T
        return Solution(float(loglik), root @ upper[:p, p], cov, math.sqrt(variance), slopes)

    def _gradient(
        self, at: Parameters, factors: Sequence[tuple[np.ndarray, np.ndarray]], basis: np.ndarray
    ) -> np.ndarray:
        """With R = LL′, G the whitened residual over σ beside a basis of the whitened X, and B = L⁻ᵀG:

        ∂loglik/∂ln sᵢ = (B·G′L′)ᵢᵢ − 1, and ∂loglik/∂θ = ½[tr(B′ṘB) − tr(R⁻¹Ṙ)] for a θ in R.
        """
        by_log_scale = (basis**2).sum(axis=1) - 1
        by_log_decay = by_nugget = 0.0
        for (rows, distance), (shape, factor) in zip(self.blocks, factors, strict=True):
            back = lapack.dtrtrs(factor, basis[rows], lower=True, trans=1)[0]
            by_log_scale[rows] = (back * (factor @ basis[rows])).sum(axis=1) - 1
            # One triangle of R⁻¹ is enough, since Ṙ is symmetric and its diagonal is zero.
            triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0].T
            np.fill_diagonal(shape, 0.0)
            by_nugget -= np.vdot(back, shape @ back) / 2 - np.vdot(triangle, shape)
            shape *= distance
            by_log_decay += np.vdot(back, shape @ back) / 2 - np.vdot(triangle, shape)
        by_delta = np.bincount(self.variance_codes, by_log_scale * self.log_covariate, len(at.delta))
        return np.append(by_delta, [by_log_decay * (1 - at.nugget) / at.decay, by_nugget])


def distance_blocks(positions: np.ndarray, codes: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """The rows and distance matrix of each group that has a pair."""
    return [(rows, cdist(positions[rows], positions[rows])) for rows in group_rows(codes) if len(rows) > 1]

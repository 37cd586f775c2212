"""The best linear unbiased predictor under a fitted GLS covariance, on plain arrays."""

from dataclasses import dataclass, fields

import numpy as np
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from sylvar._models.gls.likelihood import correlation_factor, exponential, group_rows

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Sites:
    """Rows of a model: their design, residual standard deviation σ·s, position and correlation group."""

    design: np.ndarray
    sd: np.ndarray
    positions: np.ndarray
    codes: np.ndarray

    def take(self, rows: np.ndarray) -> "Sites":
        return Sites(*(getattr(self, part.name)[rows] for part in fields(self)))


@dataclass(frozen=True)
class Prediction:
    """A prediction, its residual variance Cᵢᵢ, and u, for which its parameter variance is u′Cov(β)u."""

    mean: np.ndarray
    residual_variance: np.ndarray
    gradient: np.ndarray

    def parameter_variance(self, cov: np.ndarray) -> np.ndarray:
        return ((self.gradient @ cov) * self.gradient).sum(axis=1)


class Kriging:
    """Predicts new sites from the observed sites that share their group; with none observed, it is GLS.

    New sites are other individuals than the observed ones, so V₁₂ never includes the nugget.
    """

    def __init__(
        self, observed: Sites, residuals: np.ndarray, beta: np.ndarray, decay: float, nugget: float
    ) -> None:
        self._observed, self._residuals, self._beta = observed, residuals, beta
        self._decay, self._nugget = decay, nugget
        groups = group_rows(observed.codes) if nugget < 1 else []
        self._groups = {int(observed.codes[rows[0]]): rows for rows in groups}

    def unconditional(self) -> "Kriging":
        """The same model with nothing observed."""
        none = np.arange(0)
        return Kriging(
            self._observed.take(none), self._residuals[none], self._beta, self._decay, self._nugget
        )

    def predict(self, sites: Sites, leave_out: np.ndarray | None = None) -> Prediction:
        """ŷ₁ = X₁β + V₁₂V₂⁻¹(y₂ − X₂β), Cᵢᵢ from C = V₁ − V₁₂V₂⁻¹V₂₁, and u = x₁ − V₁₂V₂⁻¹X₂.

        `leave_out` gives each site an observed row that it may not use, or −1.
        """
        mean, variance, gradient = sites.design @ self._beta, sites.sd**2, sites.design.copy()
        for members in group_rows(sites.codes):
            rows = self._groups.get(int(sites.codes[members[0]]))
            if rows is None:
                continue
            known, whitener = self._observed.take(rows), self._whitener(rows)
            white = whitener @ (np.column_stack([self._residuals[rows], known.design]) / known.sd[:, None])
            for part in _parts(members, len(rows)):
                cross = self._cross(sites.take(part), known) @ whitener.T
                if leave_out is not None:
                    # Forgetting row k projects out column k of L⁻¹, which spares a new factor for each site.
                    own = np.flatnonzero(np.isin(leave_out[part], rows))
                    column = whitener.T[np.searchsorted(rows, leave_out[part][own])]
                    share = (cross[own] * column).sum(axis=1) / (column**2).sum(axis=1)
                    cross[own] -= share[:, None] * column
                update = cross @ white
                mean[part] += update[:, 0]
                gradient[part] -= update[:, 1:]
                variance[part] -= (cross**2).sum(axis=1)
        return Prediction(mean, np.maximum(variance, 0), gradient)

    def pair_sum(self, sites: Sites, weights: np.ndarray, link: np.ufunc) -> float:
        """Σ wᵢwⱼ·link(Cᵢⱼ) over all i ≠ j, for a link that keeps zero. C is never held whole."""
        total = 0.0
        for members in group_rows(sites.codes) if self._nugget < 1 else []:
            group, weight = sites.take(members), weights[members]
            cross = np.empty((len(members), 0))
            if (rows := self._groups.get(int(group.codes[0]))) is not None:
                cross = self._cross(group, self._observed.take(rows)) @ self._whitener(rows).T
            for part in _parts(np.arange(len(members)), len(members)):
                covariance = self._cross(group.take(part), group) * group.sd - cross[part] @ cross.T
                covariance[np.arange(len(part)), part] = 0.0
                total += weight[part] @ link(covariance) @ weight
        return float(total)

    def normalised_residuals(self) -> np.ndarray:
        """L⁻¹(e/σs) of the observed rows: independent and standard normal where the model holds."""
        normalised = self._residuals / self._observed.sd
        for rows in self._groups.values():
            normalised[rows] = self._whitener(rows) @ normalised[rows]
        return normalised

    def _cross(self, sites: Sites, others: Sites) -> np.ndarray:
        """Covariances of the sites' residuals with the others' standardised residuals."""
        shape = exponential(cdist(sites.positions, others.positions), self._decay)
        return shape * ((1 - self._nugget) * sites.sd)[:, None]

    def _whitener(self, rows: np.ndarray) -> np.ndarray:
        """L⁻¹, where LL′ is the correlation matrix of these observed rows."""
        positions = self._observed.positions[rows]
        factor = correlation_factor(exponential(cdist(positions, positions), self._decay), self._nugget)
        return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _parts(rows: np.ndarray, width: int) -> list[np.ndarray]:
    step = max(1, _CELLS_AT_ONCE // width)
    return [rows[start : start + step] for start in range(0, len(rows), step)]

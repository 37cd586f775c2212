"""Tree biomass from ln b = β₀ + β₁√h + e, and the variance of trees and of their sums."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sylvar._models.gls.kriging import Kriging, Prediction, Sites

# How a covariance C on the log scale carries over: Cov(bᵢ, bⱼ) = b̂ᵢb̂ⱼ·link(Cᵢⱼ).
LINKS: dict[str, np.ufunc] = {"lognormal": np.expm1, "first_order": np.positive}


@dataclass(frozen=True)
class TreeBiomass:
    """One method's predictions for the detected trees, in the unit of the field biomass.

    `leave_out` gives each tree a field record that it may not use, or −1.
    """

    kriging: Kriging
    sites: Sites
    beta: np.ndarray
    cov: np.ndarray
    height_variance: np.ndarray
    link: np.ufunc
    leave_out: np.ndarray | None = None

    @cached_property
    def _log(self) -> Prediction:
        return self.kriging.predict(self.sites, self.leave_out)

    @cached_property
    def biomass(self) -> np.ndarray:
        """b̂ = exp(ŷ + Cᵢᵢ/2) (Xu et al. 2023, equation 6)."""
        return np.exp(self._log.mean + self._log.residual_variance / 2)

    @cached_property
    def components(self) -> dict[str, np.ndarray]:
        """b̂²·u′Cov(β)u, (b̂·β₁/(2√h))²·var(h error) and b̂²·link(Cᵢᵢ) (equation 8)."""
        root_height = self.sites.design[:, 1]
        return {
            "parameter": self.biomass**2 * self._log.parameter_variance(self.cov),
            "height": (self.biomass * self.beta[1] / (2 * root_height)) ** 2 * self.height_variance,
            "residual": self.biomass**2 * self.link(self._log.residual_variance),
        }

    def sum_components(self, rows: np.ndarray) -> dict[str, float]:
        """The variance of Σb̂ over some trees (equation 12).

        The coefficients' error is shared, so it is g′Cov(β)g with g = Σb̂ᵢuᵢ. `spatial` is the residuals'
        covariance Σ b̂ᵢb̂ⱼ·link(Cᵢⱼ) over i ≠ j.
        """
        gradient = self.biomass[rows] @ self._log.gradient[rows]
        return {
            "parameter": float(gradient @ self.cov @ gradient),
            "height": float(self.components["height"][rows].sum()),
            "residual": float(self.components["residual"][rows].sum()),
            "spatial": self.kriging.pair_sum(self.sites.take(rows), self.biomass[rows], self.link),
        }

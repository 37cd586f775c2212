"""Resamples that mimic the plots' design, and the residual SD that their out-of-bag errors give."""

from dataclasses import dataclass

import numpy as np

from sylvar._errors import ModelError

PLOTS_A_LEVEL = 30
MAX_LEVELS = 10


@dataclass(frozen=True)
class Resampler:
    """Draws whole units (clusters, or else plots) with replacement within each stratum.

    A stratum of m units gets m − 1 draws. With m draws, the variance of a mean would come out (m − 1)/m of
    what it is, which is a half for strata of two (McCarthy and Snowden's bootstrap).
    """

    unit_of_plot: np.ndarray
    units_in_stratum: np.ndarray

    @classmethod
    def of(cls, n: int, strata: np.ndarray | None, clusters: np.ndarray | None, source: str) -> "Resampler":
        """From the labels of plots that are sorted by stratum, then by cluster."""
        stratum = np.zeros(n, dtype=int) if strata is None else strata
        cluster = np.arange(n) if clusters is None else clusters
        new_stratum = np.r_[True, stratum[1:] != stratum[:-1]]
        new_unit = new_stratum | np.r_[True, cluster[1:] != cluster[:-1]]
        names, counts = np.unique(cluster[new_unit], return_counts=True)
        if counts.max() > 1:
            raise ModelError(
                f"{source}: cluster {names[counts.argmax()]} lies in {counts.max()} strata. Give each cluster "
                "one stratum, and a name that no other stratum uses."
            )
        sizes = np.bincount((np.cumsum(new_stratum) - 1)[new_unit])
        if sizes.min() < 2:
            unit = "plot" if clusters is None else "cluster"
            where = "" if strata is None else f" in stratum {stratum[new_stratum][sizes.argmin()]}"
            raise ModelError(
                f"{source} has one usable {unit}{where}, which shows no variation to resample. "
                f"Add {unit}s, or merge strata."
            )
        return cls(np.cumsum(new_unit) - 1, sizes)

    @property
    def df(self) -> int:
        """Units less strata."""
        return int(np.sum(self.units_in_stratum - 1))

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """How often each plot is in one resample."""
        sizes = self.units_in_stratum
        units = np.repeat(np.cumsum(sizes) - sizes, sizes - 1) + random.integers(np.repeat(sizes, sizes - 1))
        return np.bincount(units, minlength=sizes.sum())[self.unit_of_plot]


def sd_by_level(predicted: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Mean prediction and root mean square error in up to ten equal groups of about 30 plots or more."""
    groups = int(np.clip(len(errors) // PLOTS_A_LEVEL, 1, MAX_LEVELS))
    cuts = np.quantile(predicted, np.arange(1, groups) / groups)
    # Equal predictions stay together.
    group = np.unique(np.searchsorted(cuts, predicted), return_inverse=True)[1]
    size = np.bincount(group)
    return np.bincount(group, predicted) / size, np.sqrt(np.bincount(group, errors**2) / size)

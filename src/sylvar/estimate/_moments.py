"""Means, variances and skewness of a sample of plots or clusters, on plain arrays."""

import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

import numpy as np

from sylvar._errors import InputError
from sylvar._result import Estimate

DegreesOfFreedom = str | float | None


def cluster_means(values: np.ndarray, cluster: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    """The mean of each column of `values` in each cluster; `cluster` numbers them 0, 1, … without a gap."""
    weights = np.ones(len(cluster)) if weights is None else weights
    total = np.bincount(cluster, weights)
    if values.ndim == 1:
        return np.bincount(cluster, weights * values) / total
    means = np.empty((len(total), values.shape[1]))
    for index, column in enumerate(values.T):
        means[:, index] = np.bincount(cluster, weights * column) / total
    return means


def renumber(labels: np.ndarray) -> np.ndarray:
    """Labels as 0, 1, … in sorted order, so that the order of the rows does not matter."""
    return np.unique(labels, return_inverse=True)[1]


def deviations(values: np.ndarray, size: np.ndarray | None = None) -> np.ndarray:
    """(M/M̄)(u − ū), with ū the mean weighted by the sizes M."""
    if size is None:
        return values - values.mean()
    return size / size.mean() * (values - size @ values / size.sum())


def variance_of_mean(values: np.ndarray, size: np.ndarray | None = None) -> float:
    """C(u) = Σ(M/M̄)²(u − ū)²/(n(n−1)), which is s²(u)/n without sizes; unknown for one unit."""
    n = len(values)
    return float(np.sum(deviations(values, size) ** 2) / (n * (n - 1))) if n > 1 else math.nan


def skewness_of_sum(*parts: tuple[np.ndarray, float]) -> float:
    """Hall's k = Σa³/(Σa²)^(3/2) of an error that is a sum of independent centred terms a.

    Each part is some terms and how many units each stands for. One part gives skewness(a)/√n.
    """
    second = sum(count * float(terms @ terms) for terms, count in parts)
    third = sum(count * float((terms * terms) @ terms) for terms, count in parts)
    spread = second**1.5
    return third / spread if spread > 0 else 0.0


def finite_population_factor(n: float, population_size: float | None) -> float:
    """1 − n/N, or 1 where no N is given."""
    if population_size is None:
        return 1.0
    if not isinstance(population_size, Real) or not population_size >= n:
        raise InputError(
            f"population_size is {population_size!r}, but the sample holds {n:,} units. "
            "Give the number of units that it was drawn from, or leave population_size out."
        )
    return 1 - n / float(population_size)


def conclude(estimate: Estimate, df: DegreesOfFreedom, notes: Iterable[str] = ()) -> Estimate:
    """The estimate with its notes, and with n − 2p (``"handbook"``) or a number in place of its n − p."""
    if df == "handbook":
        df = 2 * estimate.df - estimate.n
        if df <= 0:
            raise InputError(
                f'df="handbook" is n − 2p, which is {df:g} for {estimate.n} plots. Leave df out.'
            )
    elif df is not None and not (isinstance(df, Real) and df > 0):
        raise InputError(f'df is {df!r}. Give "handbook" or a positive number, or leave it out.')
    said = tuple(dict.fromkeys((*estimate.notes, *notes)))
    return replace(estimate, df=estimate.df if df is None else float(df), notes=said)


def left_out(dropped: np.ndarray | int, unit: str, reason: str) -> tuple[str, ...]:
    """A note that gives a count, or that of the true entries of `dropped`, unless it is 0."""
    count = int(np.sum(dropped))
    return (f"{count:,} {unit}{' was' if count == 1 else 's were'} left out: {reason}.",) if count else ()


def unknown(estimator: str, reason: str, n: int = 0, mean: float = math.nan) -> Estimate:
    """An estimate without a standard error, which says why."""
    return Estimate(mean, {"sampling": math.nan}, math.nan, n, (reason,), estimator=estimator)


def simple_random(values: np.ndarray, size: np.ndarray | None = None) -> Estimate:
    """ȳ and s²(y)/n (Handbook 7.1, 7.2), or their forms for cluster means with sizes."""
    n = len(values)
    if n == 0:
        return unknown("srs", "There is no plot, so there is no estimate.")
    mean = float(np.average(values, weights=size))
    if n == 1:
        unit = "plot" if size is None else "cluster"
        return unknown("srs", f"There is only one {unit}, so there is no standard error.", 1, mean)
    variance = variance_of_mean(values, size)
    notes = () if np.ptp(values) else ("All plots have one value, so the standard error of 0 says little.",)
    skewness = skewness_of_sum((deviations(values, size), 1))
    return Estimate(mean, {"sampling": variance}, n - 1, n, notes, skewness=skewness, estimator="srs")

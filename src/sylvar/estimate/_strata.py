"""The stratified and post-stratified estimators on plain arrays, and the merging of thin strata."""

from collections.abc import Sequence

import numpy as np

from sylvar._result import Estimate
from sylvar.estimate._moments import (
    cluster_means,
    deviations,
    renumber,
    skewness_of_sum,
    variance_of_mean,
)


def units_per_stratum(stratum: np.ndarray, cluster: np.ndarray | None, count: int) -> np.ndarray:
    """How many plots, or distinct clusters, each of `count` strata holds."""
    if cluster is not None:
        stratum = np.unique(cluster * count + stratum) % count
    return np.bincount(stratum, minlength=count)


def merge_thin_strata(
    stratum: np.ndarray, shares: np.ndarray, names: Sequence[str], cluster: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Join each stratum with fewer than 2 units, or with no area, to the thinner of its two neighbours.

    The rule never looks at the response. Returns the new strata, their shares and a note on each merger.
    """
    groups = [[name] for name in names]
    while len(groups) > 1:
        counts = units_per_stratum(stratum, cluster, len(groups))
        thin = np.flatnonzero((counts < 2) | (shares == 0))
        if not len(thin):
            break
        worst = thin[np.argmin(counts[thin])]
        neighbours = [index for index in (worst - 1, worst + 1) if 0 <= index < len(groups)]
        first = min(worst, min(neighbours, key=counts.__getitem__))
        groups[first : first + 2] = [groups[first] + groups[first + 1]]
        stratum = stratum - (stratum > first)
        shares = np.concatenate([shares[:first], [shares[first : first + 2].sum()], shares[first + 2 :]])
    unit = "plots" if cluster is None else "clusters"
    notes = tuple(
        f"Strata {' + '.join(group)} were merged, since each stratum needs an area and at least 2 {unit}."
        for group in groups
        if len(group) > 1
    )
    return stratum, shares, notes


def stratified_mean(
    values: np.ndarray,
    stratum: np.ndarray,
    shares: np.ndarray,
    cluster: np.ndarray | None,
    factors: np.ndarray,
) -> Estimate:
    """ΣW_h ȳ_h and ΣW_h² f_h s²_h/n_h, with f_h the finite-population `factors`."""
    mean = variance = 0.0
    terms = []
    for index, (share, factor) in enumerate(zip(shares, factors, strict=True)):
        y, size = values[stratum == index], None
        mean += share * y.mean()
        if cluster is not None:
            number = renumber(cluster[stratum == index])
            y, size = cluster_means(y, number), np.bincount(number)
        variance += share**2 * factor * variance_of_mean(y, size)
        terms.append(share * np.sqrt(factor) * deviations(y, size) / len(y))
    n = sum(map(len, terms))
    skewness = skewness_of_sum((np.concatenate(terms), 1))
    components = {"sampling": float(variance)}
    return Estimate(float(mean), components, n - len(shares), n, skewness=skewness, estimator="stratified")


def post_stratified_mean(
    values: np.ndarray, stratum: np.ndarray, shares: np.ndarray, cluster: np.ndarray | None = None
) -> Estimate:
    """ΣW_h ȳ_h and ΣW_h s²_h/n + Σ(1 − W_h)s²_h/n² (Handbook 7.3, 7.4).

    A cluster may straddle strata, so with clusters the variance is Σa², where a is the cluster's sum of
    √(c_h/(c_h − 1))·W_h(y − ȳ_h)/n_h, and c_h counts the clusters that touch stratum h.
    """
    counts = np.bincount(stratum)
    means = np.bincount(stratum, values) / counts
    residuals = values - means[stratum]
    terms = (shares / counts)[stratum] * residuals
    if cluster is None:
        n = len(values)
        spread = np.bincount(stratum, residuals**2) / (counts - 1)
        variance = shares @ spread / n + (1 - shares) @ spread / n**2
    else:
        clusters = units_per_stratum(stratum, cluster, len(shares))
        terms = np.bincount(cluster, terms * np.sqrt(clusters / (clusters - 1))[stratum])
        n = len(terms)
        variance = terms @ terms
    return Estimate(
        float(shares @ means),
        {"sampling": float(variance)},
        max(n - len(shares), 1),
        n,
        skewness=skewness_of_sum((terms - terms.mean(), 1)),
        estimator="post_stratified",
    )

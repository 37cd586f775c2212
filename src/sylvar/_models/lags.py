"""The correlation of residuals in classes of distance, for any number of plots."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial import KDTree

CLASSES_AN_OCTAVE = 3
MAX_OCTAVES = 20
# Pairs looked at for each doubling of distance. Past that, more pairs of the same plots add almost nothing.
PAIR_BUDGET = 500_000
LEAST_PAIRS = 20


@dataclass(frozen=True)
class Lags:
    """For each class: its mean distance in metres, its pairs, their correlation, and its share of all pairs.

    `pairs` and `plots` are effective counts, (Σw)²/Σw²: the plain ones where all plots have one σ.
    """

    distance: np.ndarray
    pairs: np.ndarray
    correlation: np.ndarray
    share: np.ndarray
    plots: float


def find_lags(positions: np.ndarray, r: np.ndarray, sd: np.ndarray) -> Lags:
    """ρ̂ = 2Σw·rᵢrⱼ/Σw·(rᵢ² + rⱼ²) over the pairs in classes that widen geometrically, up to the plots' extent.

    A pair has the weight w = σᵢσⱼ, as it has in the spatial term. Otherwise bare ground, whose errors are next
    to nothing, would decide the correlation that is applied to forest.

    Rows must be in random order: where the pairs are too many, those among the first rows stand for all.
    Pairs at one spot are left out, since a correlogram describes distinct pixels.
    """
    n, sd = len(r), sd / sd.max()
    spots = np.unique(positions, axis=0)
    extent = float(np.linalg.norm(np.ptp(spots, axis=0))) * 1.001
    nearest = KDTree(spots).query(spots, k=2)[0][:, 1].min()
    octaves = int(np.clip(np.ceil(np.log2(extent / nearest)), 1, MAX_OCTAVES))
    edges = extent * 2.0 ** np.linspace(-octaves, 0, octaves * CLASSES_AN_OCTAVE + 1)
    edges[0] = 0.0
    probe = KDTree(positions[:2000])
    close = (probe.count_neighbors(probe, edges[::CLASSES_AN_OCTAVE]) - probe.n + 2) / probe.n**2
    sums: list[np.ndarray] = []
    for octave, (low, high) in enumerate(pairwise(edges[::CLASSES_AN_OCTAVE])):
        m = min(n, int(np.sqrt(2 * PAIR_BUDGET / close[octave + 1])))
        i, j = KDTree(positions[:m]).query_pairs(high, output_type="ndarray").T
        d = np.linalg.norm(positions[i] - positions[j], axis=1)
        keep = d > max(low, 1e-3)
        i, j, d = i[keep], j[keep], d[keep]
        inner = edges[octave * CLASSES_AN_OCTAVE + 1 : (octave + 1) * CLASSES_AN_OCTAVE]
        place = np.searchsorted(inner, d)
        w, everything = sd[i] * sd[j], (sd[:m].sum() ** 2 - sd[:m] @ sd[:m]) / 2
        values = (1.0, w, d, 2 * r[i] * r[j], r[i] ** 2 + r[j] ** 2, 1 / everything)
        sums.extend(np.column_stack([np.bincount(place, w * v, CLASSES_AN_OCTAVE) for v in values]))
    weight, squared_weight, distance, products, squares, share = _merge_sparse(sums).T
    correlation = np.divide(products, squares, out=np.zeros(len(weight)), where=squares > 0)
    return Lags(distance / weight, weight**2 / squared_weight, correlation, share, sd.sum() ** 2 / (sd @ sd))


def _merge_sparse(sums: list[np.ndarray]) -> np.ndarray:
    """Join each class of too few pairs to the next."""
    merged = [np.zeros(6)]
    for row in sums:
        weight, squared_weight = merged[-1][:2]
        if weight > 0 and weight**2 >= LEAST_PAIRS * squared_weight:
            merged.append(np.zeros(6))
        merged[-1] += row
    return np.array([row for row in merged if row[0] > 0]).reshape(-1, 6)

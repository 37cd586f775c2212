"""The variance of a detected height, as a function of that height."""

import numpy as np
from scipy.interpolate import CubicSpline

FEWEST_PAIRS = 5
# The variance of 30 normal errors is known to about 26%; fewer would let the spline follow noise.
_BIN_SIZE, _MOST_BINS = 30, 8


def height_error_variance(matched: np.ndarray, errors: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """var(h error) in m² at `heights`, from the detected heights and errors of the matched trees.

    The errors are binned by quantiles of height, and a natural cubic spline joins the bins' variances (Xu et
    al. 2023, section 3.5). It runs through their logarithms, which keeps it positive, and is level beyond the
    outer bins. One bin gives a constant, and too few pairs NaN.
    """
    if len(errors) < FEWEST_PAIRS:
        return np.full(len(heights), np.nan)
    count = min(len(errors) // _BIN_SIZE, _MOST_BINS)
    # Equal heights share a bin, so that the knots differ and row order has no say.
    edges = np.quantile(matched, np.arange(1, count) / max(count, 1))
    bins = np.searchsorted(edges, matched)
    groups = [
        bins == number for number in np.unique(bins) if np.count_nonzero(bins == number) >= FEWEST_PAIRS
    ]
    variances = np.array([errors[group].var(ddof=1) for group in groups])
    if len(groups) < 2 or variances.min() < 1e-12:
        return np.full(len(heights), errors.var(ddof=1))
    knots = np.array([matched[group].mean() for group in groups])
    spline = CubicSpline(knots, np.log(variances), bc_type="natural")
    return np.exp(spline(np.clip(heights, knots[0], knots[-1])))

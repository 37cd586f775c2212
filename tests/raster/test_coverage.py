"""Intervals and the map test against a known truth. Run with -s to see the shares."""

import numpy as np
import pandas as pd
from oracles import centres, exponential, raster
from scipy.spatial.distance import cdist
from scipy.stats import t

import sylvar as sv

DRAWS, SIDE, PLOTS, SD, RANGE = 1000, 24, 60, 40.0, 300


def test_intervals_cover_and_a_true_map_passes():
    rng = np.random.default_rng(2019)
    height = raster(rng.uniform(5, 30, (SIDE, SIDE)))
    points = np.stack([axis.ravel() for axis in centres(height)], axis=1)
    root = np.linalg.cholesky(exponential(RANGE)(cdist(points, points)))
    covered, without_spatial, rejected = np.zeros((3, DRAWS), bool)
    for draw in range(DRAWS):
        truth = 20 + 8 * height.values + SD * (root @ rng.normal(size=SIDE**2)).reshape(SIDE, SIDE)
        # The plots lie beyond the range from the zone and from each other, so their errors are independent.
        plots = pd.DataFrame({"height": rng.uniform(5, 30, PLOTS)})
        plots["agb"] = 20 + 8 * plots.height + rng.normal(0, SD, PLOTS)
        biomass = sv.predict(sv.fit("agb ~ height", plots), {"height": height}, sv.Exponential(RANGE))
        row = sv.aggregate(biomass).iloc[0]
        covered[draw] = row.ci_low <= truth.mean() <= row.ci_high
        half_width = t.ppf(0.975, row.df) * np.sqrt(row.var_parameter + row.var_residual)
        without_spatial[draw] = abs(row["mean"] - truth.mean()) <= half_width
        coarse = raster(truth.reshape(SIDE // 3, 3, SIDE // 3, 3).mean(axis=(1, 3)), 90.0)
        rejected[draw] = sv.compare(coarse, biomass).verdict[0] != "consistent"
    print(f"covered {covered.mean():.1%}, without the spatial term {without_spatial.mean():.1%}")
    print(f"a true map rejected {rejected.mean():.1%}")
    assert 0.93 <= covered.mean() <= 0.97
    assert without_spatial.mean() < 0.85
    assert rejected.mean() <= 0.07

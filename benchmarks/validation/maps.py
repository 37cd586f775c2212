"""Coverage of a zone's 95% interval for a random forest and for a fitted correlogram, with known truth.

Run as ``python benchmarks/validation/maps.py [draws]``; the forest gets a quarter of the draws. Each draw has new
plots and a new field of residuals in the zone, independent of the plots'.
"""

import sys
import warnings

import dask
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.ensemble import RandomForestRegressor

import sylvar as sv

SIDE, PIXEL, RESIDUAL_SD = 20, 30.0, 30.0
TRUE = sv.Exponential(300, nugget=0.2)
CENTRES = (np.arange(SIDE) + 0.5) * PIXEL
PIXELS = np.stack(np.meshgrid(CENTRES, CENTRES), axis=-1).reshape(-1, 2)
# The plots' heights are 5 to 35 m.
ZONES = {"like the plots": (5, 35), "tallest stands": (32, 35), "beyond the plots": (33, 40)}


def expected(height):
    return 10 + 8 * height


def residual_root(places):
    covariance = TRUE(cdist(places, places))
    np.fill_diagonal(covariance, 1)
    return RESIDUAL_SD * np.linalg.cholesky(covariance)


def draw_plots(random, places):
    height = random.uniform(5, 35, len(places))
    agb = expected(height) + residual_root(places) @ random.normal(size=len(places))
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "height": height, "agb": agb})


def layouts(random):
    """Places for 200 plots."""
    return {
        "50 clusters of 4": np.repeat(random.uniform(0, 20_000, (50, 2)), 4, axis=0)
        + random.normal(0, 60, (200, 2)),
        "within 1 km²": random.uniform(0, 1000, (200, 2)),
        "2 km apart": 2000.0 * np.indices((10, 20)).reshape(2, -1).T,
    }


def outcome(model, correlogram, height, errors):
    """The estimate's error, its standard error, and whether the interval holds the truth."""
    raster = xr.DataArray(height.reshape(SIDE, SIDE), {"y": 1e6 - CENTRES, "x": 5e5 + CENTRES})
    biomass = sv.predict(model, {"height": raster.rio.write_crs("EPSG:32622")}, correlogram)
    row, truth = sv.aggregate(biomass).iloc[0], np.mean(expected(height) + errors)
    return row["mean"] - truth, row.se, row.ci_low <= truth <= row.ci_high


def correlogram_cases(random, errors):
    height = random.uniform(5, 35, SIDE**2)
    for layout, places in layouts(random).items():
        model = sv.fit("agb ~ height", draw_plots(random, places))
        for name, rho in (("true", TRUE), ("fitted", sv.fit_correlogram(model, crs="local"))):
            yield f"plots {layout}, {name} correlogram", *outcome(model, rho, height, errors)


def forest_cases(random, errors):
    plots = draw_plots(random, layouts(random)["2 km apart"])
    learner = RandomForestRegressor(n_estimators=10, min_samples_leaf=5)
    model = sv.fit("agb ~ height", plots, learner=learner, resamples=20, seed=int(random.integers(2**31)))
    for zone, limits in ZONES.items():
        yield f"random forest, zone {zone}", *outcome(model, TRUE, random.uniform(*limits, SIDE**2), errors)


def study(cases, draws, seed):
    random, root = np.random.default_rng(seed), residual_root(PIXELS)
    rows = [row for _ in range(draws) for row in cases(random, root @ random.normal(size=SIDE**2))]
    groups = pd.DataFrame(rows, columns=["case", "error", "se", "covered"]).groupby("case", sort=False)
    return pd.DataFrame(
        {
            "draws": groups.size(),
            "bias": groups.error.mean(),
            "rmse": groups.error.agg(lambda error: np.sqrt(np.mean(error**2))),
            "median se": groups.se.median(),
            "coverage %": 100 * groups.covered.mean(),
            "± Monte Carlo": 100 * groups.covered.sem(),
        }
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SylvarWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 400
    with dask.config.set(scheduler="synchronous"):
        tables = study(correlogram_cases, draws, 0), study(forest_cases, draws // 4, 1)
    print(pd.concat(tables).round(1).to_string())

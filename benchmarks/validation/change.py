"""Coverage of 95% intervals for the mean change of a zone whose truth is known.

Each run draws new plots, refits, and draws the zone's spatially correlated residuals at both dates.
Run as ``python benchmarks/validation/change.py [runs]``.
"""

import sys

import dask
import numpy as np
import pandas as pd
import xarray as xr

import sylvar as sv

SIDE, PIXEL, RANGE, PLOTS = 16, 30.0, 150.0, 60
# Form, whether one model serves both dates, and the correlation of a pixel's errors between them.
CASES = [("linear", True, 0.0), ("linear", True, 0.6), ("linear", False, 0.0), ("power", True, 0.6)]


def truth(form, height):
    """The expected biomass and its residual SD."""
    if form == "linear":
        return 10 + 8 * height, np.full(height.shape, 25.0)
    return 3 * height**1.3, 0.2 * 3 * height**1.3


def fitted(form, random):
    height = random.uniform(5, 35, PLOTS)
    plots = pd.DataFrame({"height": height, "agb": random.normal(*truth(form, height))})
    options = {"variance": "proportional", "gamma": "pearson"} if form == "power" else {}
    return sv.fit("agb ~ height", plots, form=form, **options)


def study(form, one_model, correlation, runs, seed=0):
    """Per run: the estimate's error, its standard error, and whether the interval held the truth."""
    import rioxarray  # noqa: F401

    random = np.random.default_rng(seed)
    centres = (np.arange(SIDE) + 0.5) * PIXEL
    x, y = (axis.ravel() for axis in np.meshgrid(centres, centres))
    root = np.linalg.cholesky(0.05 ** (np.hypot(x[:, None] - x, y[:, None] - y) / RANGE))
    before = random.uniform(8, 22, SIDE**2)
    heights = before, before + random.uniform(4, 12, SIDE**2)
    place = {"y": 1e6 - centres, "x": 5e5 + centres}
    rasters = [xr.DataArray(h.reshape(SIDE, SIDE), place).rio.write_crs("EPSG:32622") for h in heights]
    rows = []
    for _ in range(runs):
        first = fitted(form, random)
        models = first, first if one_model else fitted(form, random)
        one, other = random.normal(size=(2, SIDE**2)) @ root.T
        errors = one, correlation * one + np.sqrt(1 - correlation**2) * other
        (mean_1, sd_1), (mean_2, sd_2) = (truth(form, height) for height in heights)
        actual = np.mean(mean_2 + sd_2 * errors[1] - mean_1 - sd_1 * errors[0])
        maps = [
            sv.predict(m, {"height": r}, sv.Exponential(RANGE)) for m, r in zip(models, rasters, strict=True)
        ]
        with dask.config.set(scheduler="synchronous"):
            row = sv.aggregate(sv.change(*maps, correlation=correlation)).iloc[0]
        rows.append((row["mean"] - actual, row.se, row.ci_low <= actual <= row.ci_high))
    return pd.DataFrame(rows, columns=["error", "se", "covered"])


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(f"{runs} runs a row\nform    models  r     RMSE  root mean se²  coverage %")
    for seed, (form, one_model, correlation) in enumerate(CASES):
        result = study(form, one_model, correlation, runs, seed)
        rmse, se = np.sqrt((result[["error", "se"]] ** 2).mean())
        print(
            f"{form:8}{2 - one_model:<8}{correlation:<4}{rmse:6.2f}{se:15.2f}{100 * result.covered.mean():12.1f}"
        )

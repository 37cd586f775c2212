"""Coverage of the hybrid and track estimates, on landscapes whose mean biomass is known.

Run as ``python benchmarks/validation/hybrid.py [draws]``. Each draw has new slanted tracks, new plots and a
new field of correlated residuals; the forest and its height change every 50 draws.
"""

import sys
import warnings
from collections import defaultdict

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import scipy.fft
import shapely
import xarray as xr

import sylvar as sv
from sylvar.estimate._hybrid import hybrid_rows

SIDE, PIXEL, CRS = 400, 30.0, "EPSG:5070"
TRACKS, PLOTS, RESIDUAL_SD = 40, (80, 200), 35
HEIGHT_RANGE, RESIDUAL_RANGE = 1500, 200
# Left, right, top and bottom, in pixels. No border follows the curve's squares.
ZONES = {"half": (0, 205, 0, SIDE), "tenth": (230, 355, 50, 180), "strip": (0, SIDE, 290, 310)}
CENTRES = (np.arange(SIDE) + 0.5) * PIXEL


def field(rng, reach):
    """A standard normal field whose correlation falls exponentially, to 0.05 at `reach` metres."""
    lags = np.minimum(np.arange(SIDE), SIDE - np.arange(SIDE)) * PIXEL
    spectrum = scipy.fft.rfft2(0.05 ** (np.hypot(lags[:, None], lags) / reach)).real.clip(0)
    return scipy.fft.irfft2(scipy.fft.rfft2(rng.standard_normal((SIDE, SIDE))) * np.sqrt(spectrum))


def lay_tracks(rng, height):
    """Shots 60 m apart on ascending and descending tracks, which wrap round so that all ground is equally likely."""
    rows = np.arange(0, SIDE, 2) + rng.uniform(0, 2, (TRACKS, 1))
    columns = (rng.uniform(0, SIDE, (TRACKS, 1)) + np.resize([0.5, -0.5], (TRACKS, 1)) * rows) % SIDE
    rows, columns, track = rows.ravel(), columns.ravel(), np.repeat(np.arange(TRACKS), SIDE // 2)
    table = {
        "x": columns * PIXEL,
        "y": -rows * PIXEL,
        "height": height[rows.astype(int), columns.astype(int)],
    }
    return sv.read_points(pd.DataFrame(table | {"track": track}), crs=CRS)


def one_draw(rng, forest, height):
    """(plots, zone, estimator) → its error, standard error, and whether its interval holds the truth."""
    biomass = 20 + 0.4 * height**2 + RESIDUAL_SD * field(rng, RESIDUAL_RANGE)
    mask = xr.DataArray(forest, {"y": -CENTRES, "x": CENTRES}).rio.write_crs(CRS)
    shots = lay_tracks(rng, height)
    design = sv.design_sample(mask, shots, seed=int(rng.integers(2**31)))
    truth, boxes = {"whole": biomass[forest].mean()}, []
    for name, (left, right, top, bottom) in ZONES.items():
        truth[name] = biomass[top:bottom, left:right][forest[top:bottom, left:right]].mean()
        boxes.append(shapely.box(left * PIXEL, -bottom * PIXEL, right * PIXEL, -top * PIXEL))
    zones = gpd.GeoDataFrame({"zone": list(ZONES)}, geometry=boxes, crs=CRS)
    shots = shots[forest[(-shots.y // PIXEL).astype(int), (shots.x // PIXEL).astype(int)]]
    outcomes = {}
    for plots in PLOTS:
        places = rng.choice(np.flatnonzero(forest), plots, replace=False)
        model = sv.fit("agb ~ I(height**2)", {"agb": biomass.flat[places], "height": height.flat[places]})
        for (estimator, zone), (mean, se, low, high) in estimates(model, design, shots, zones).items():
            outcomes[plots, zone, estimator] = mean - truth[zone], se, low <= truth[zone] <= high
    return outcomes


def estimates(model, design, shots, zones):
    """(estimator, zone) → its mean, standard error and interval."""
    whole = {
        "hybrid": sv.estimate.hybrid(model, design),
        "hybrid_all_shots": sv.estimate.hybrid(model, design, all_shots=True),
        "hybrid, successive": sv.estimate.hybrid(model, design, variance="successive"),
        "hybrid_all_shots, successive": sv.estimate.hybrid(
            model, design, all_shots=True, variance="successive"
        ),
        "tracks": sv.estimate.tracks(model, shots),
        "all shots as a random sample": sv.estimate.hybrid(model, shots[["height"]]),
    }
    found = {(name, "whole"): (each.mean, each.se, *each.interval()) for name, each in whole.items()}
    by_tracks = (
        sv.estimate.tracks(model, shots, zones=zones).assign(estimator="tracks").to_dict("records")[1:]
    )
    for row in [*hybrid_rows(model, design, dict.fromkeys(ZONES, 1.0), zones), *by_tracks]:
        found[row["estimator"], row["zone"]] = row["mean"], row["se"], row["ci_low"], row["ci_high"]
    return found


def study(draws, seed=0):
    rng, results = np.random.default_rng(seed), defaultdict(list)
    for number in range(draws):
        if number % 50 == 0:
            forest, height = field(rng, 1000) > -0.5, 30 / (1 + np.exp(-field(rng, HEIGHT_RANGE)))
        for key, outcome in one_draw(rng, forest, height).items():
            results[key].append(outcome)
    rows = []
    for key, outcomes in results.items():
        error, se, covered = np.array(outcomes).T
        rmse, mean_se = np.sqrt(np.nanmean(error**2)), np.sqrt(np.nanmean(se**2))
        rows.append((*key, np.nanmean(error), rmse, mean_se, 100 * covered.mean(), np.isnan(se).sum()))
    return pd.DataFrame(
        rows, columns=["plots", "zone", "estimator", "bias", "rmse", "se", "coverage %", "no interval"]
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore", sv.SylvarWarning)
    draws = int(sys.argv[1]) if len(sys.argv) > 1 else 1000
    print(f"95% intervals, {draws:,} draws. A draw without an interval counts as a miss.")
    print(f"A coverage near 95% has a Monte Carlo error of {100 * np.sqrt(0.95 * 0.05 / draws):.1f} points.")
    print(study(draws).round(2).to_string(index=False))

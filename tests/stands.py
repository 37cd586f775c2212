"""Simulated canopies and inventories with known truth."""

import geopandas as gpd
import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

CRS, WEST, NORTH = "EPSG:32632", 500_000.0, 5_200_000.0
# Crown diameter a + b·h, crown length as a share of h, the profile's exponent, and roughness in metres.
CROWNS = {"conifer": (1.2, 0.16, 0.5, 1.2, 0.3), "broadleaf": (1.5, 0.30, 0.25, 2.5, 0.5)}
# Xu et al. (2023), Table 2. This σ and δ give their mean residual variance, 0.69, on their heights.
PAPER = {"beta": [0.40, 1.36], "sigma": 1.05, "delta": -0.2, "decay": 69.75, "nugget": 0.59}


def raster(values, cell=0.5, crs=CRS, west=WEST, north=NORTH):
    rows, columns = np.shape(values)
    dy, dx = np.broadcast_to(cell, 2)
    coords = {"y": north - (np.arange(rows) + 0.5) * dy, "x": west + (np.arange(columns) + 0.5) * dx}
    return xr.DataArray(np.asarray(values, np.float32), coords, ("y", "x")).rio.write_crs(crs)


def canopy(kind, side=100, cell=0.5, tallest=32, seed=0):
    """A dense stand's heights, as the highest of 0.25 m samples in each cell, and its stems."""
    rng, (a, b, length, exponent, roughness) = np.random.default_rng(seed), CROWNS[kind]
    count = int(3 * side**2 / (a + b * 0.7 * tallest) ** 2)
    heights = np.sort(tallest * rng.uniform(0.45, 1, count))[::-1]
    radii = (a + b * heights) / 2 * rng.lognormal(0, 0.2, count)
    xy, kept = rng.uniform(0, side, (count, 2)), []
    for tree in range(count):
        if np.all(np.hypot(*(xy[kept] - xy[tree]).T) > 0.7 * (radii[kept] + radii[tree])):
            kept.append(tree)
    heights, radii, xy = heights[kept], radii[kept], xy[kept]
    axis = np.arange(0.125, side, 0.25)
    surface = np.zeros((len(axis), len(axis)))
    for (x, y), height, radius in zip(xy, heights, radii, strict=True):
        rows, columns = (slice(*np.searchsorted(axis, [at - radius, at + radius])) for at in (y, x))
        out = np.hypot(axis[rows, None] - y, axis[columns] - x) / radius
        crown = np.where(out < 1, height * (1 - length * out**exponent), 0)
        surface[rows, columns] = np.maximum(surface[rows, columns], crown)
    branches = gaussian_filter(rng.normal(size=surface.shape), 2.5)
    surface += (surface > 0) * (roughness * branches / branches.std() - rng.exponential(0.3, surface.shape))
    step = round(cell / 0.25)
    surface = surface.reshape(-1, step, len(axis) // step, step).max(axis=(1, 3))
    surface[rng.random(surface.shape) < 0.005 / cell] *= 0.4
    surface[rng.random(surface.shape) < 0.01] = np.nan
    stems = pd.DataFrame({"x": WEST + xy[:, 0], "y": NORTH - xy[:, 1], "h": heights, "diameter": 2 * radii})
    return raster(surface, cell), stems


def covariance(xy, height, parameters=PAPER):
    """Of the log residuals of distinct trees in one group."""
    sd = parameters["sigma"] * np.sqrt(height) ** parameters["delta"]
    correlation = (1 - parameters["nugget"]) * np.exp(-cdist(xy, xy) / parameters["decay"])
    np.fill_diagonal(correlation, 1)
    return correlation * np.outer(sd, sd)


def inventory(pairs=6, stems=40, seed=0, parameters=PAPER):
    """Detected tops, stems and plots laid out as in the paper: circles of 16.93 m in pairs 100 m apart.

    Short stems are often missed, and some tall crowns are split in two.
    """
    rng, tables, centres = np.random.default_rng(seed), [], []
    for pair in range(pairs):
        at = np.array([[WEST + 1000 * pair, NORTH], [WEST + 1000 * pair + 100, NORTH]])
        which = np.repeat([0, 1], rng.integers(stems // 2, 3 * stems // 2, 2))
        spot = 16.9 * np.sqrt(rng.random(len(which))) * np.exp(2j * np.pi * rng.random(len(which)))
        xy = at[which] + np.column_stack([spot.real, spot.imag])
        height = np.minimum(2.1 + rng.gamma(1.6, 6.6 * rng.uniform(0.7, 1.3, 2)[which]), 61)
        error = np.linalg.cholesky(covariance(xy, height, parameters)) @ rng.normal(size=len(which))
        agb = np.exp(parameters["beta"][0] + parameters["beta"][1] * np.sqrt(height) + error)
        tables.append(pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "h": height, "agb": agb}))
        centres += list(at)
    field = pd.concat(tables, ignore_index=True)
    seen = field[rng.random(len(field)) < np.minimum(0.25 + field["h"] / 30, 0.98)]
    split = seen[(seen["h"] > 12) & (rng.random(len(seen)) < 0.15)]
    tops = np.vstack([seen[["x", "y", "h"]], split[["x", "y", "h"]] * [1, 1, 0.8] + [1.5, 1.5, 0]])
    tops += rng.normal(0, [0.4, 0.4, 0.6], tops.shape)
    height = np.maximum(tops[:, 2], 2)
    columns = {
        "height": height,
        "crown_area": 0.8 * (1 + 0.2 * height) ** 2 * rng.lognormal(0, 0.3, len(tops)),
    }
    detected = gpd.GeoDataFrame(columns, geometry=shapely.points(tops[:, :2]), crs=CRS)
    names = {"zone": [f"p{plot:03}" for plot in range(2 * pairs)], "pair": np.arange(2 * pairs) // 2}
    return (
        detected,
        field,
        gpd.GeoDataFrame(
            names, geometry=shapely.buffer(shapely.points(centres), 16.93, quad_segs=32), crs=CRS
        ),
    )

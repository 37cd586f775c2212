"""The design's definitions in their plainest form, and small forests with shots."""

import numpy as np
import pandas as pd
import rioxarray  # noqa: F401
import xarray as xr
from rasters import CRS, TRANSFORM

WEST, NORTH = TRANSFORM.c, TRANSFORM.f


def hilbert(side):
    """Each pixel's step on the curve from the top-left to the top-right corner."""
    if side == 1:
        return np.zeros((1, 1), int)
    part = hilbert(side // 2)
    return np.block([[part.T, 3 * part.size + part[::-1, ::-1].T], [part.size + part, 2 * part.size + part]])


def peano(side):
    """The serpentine that runs down the first column first."""
    if side == 1:
        return np.zeros((1, 1), int)
    part, turns = peano(side // 3), [[0, 5, 6], [1, 4, 7], [2, 3, 8]]
    return np.block(
        [[turns[i][j] * part.size + part[:: (-1) ** j, :: (-1) ** i] for j in range(3)] for i in range(3)]
    )


def true_ranks(mask, curve):
    base, steps = {"hilbert": (2, hilbert), "peano": (3, peano)}[curve]
    side = next(base**k for k in range(20) if base**k >= max(mask.shape))
    keys = steps(side)[: mask.shape[0], : mask.shape[1]][mask > 0]
    ranks = np.full(mask.shape, -1)
    ranks[mask > 0] = np.argsort(np.argsort(keys))
    return ranks


def exhaustive(positions, n_pixels, least=1):
    """(length, start) by trying every length and every start."""
    before = np.append(0, np.cumsum(np.tile(np.isin(np.arange(n_pixels), positions), 2)))
    for length in range(least, n_pixels + 1):
        starts = np.arange(n_pixels)[:, None] + np.arange(n_pixels // length) * length
        if (viable := (before[starts + length] > before[starts]).all(axis=1)).any():
            return length, viable.argmax()
    raise AssertionError


def placed(values, west=WEST, north=NORTH, size=30.0, crs=CRS):
    y, x = (np.arange(count) + 0.5 for count in values.shape)
    return xr.DataArray(values, {"y": north - y * size, "x": west + x * size}).rio.write_crs(crs)


def forest_and_shots(shape=(150, 290), count=4000, seed=0):
    """A mask, and shots with an `id`, a `height`, and the `row` and `column` that they lie in."""
    rng = np.random.default_rng(seed)
    mask = (rng.random(shape) < 0.7).astype(np.uint8)
    mask[40:70, 100:180] = 0
    rows, columns = rng.uniform(0, shape[0], count), rng.uniform(0, shape[1], count)
    shots = pd.DataFrame({"id": np.arange(count), "x": WEST + 30 * columns, "y": NORTH - 30 * rows})
    height = 5 + columns / 20 + rng.gamma(4, 2, count)
    return mask, shots.assign(height=height, row=rows.astype(int), column=columns.astype(int))

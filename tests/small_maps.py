"""Small rasters, models and a dense reference for the tests of stored maps and change."""

import numpy as np
import pandas as pd
from affine import Affine

import sylvar as sv
from sylvar._grid import Grid
from sylvar._io.rasters.lazy import on_grid

TERMS = ["mean", "se", "var_parameter", "var_residual", "var_spatial"]


def placed(values, name=None, west=0, north=2e6, size=30, crs="EPSG:5070"):
    return on_grid(
        values, Grid.from_transform(values.shape, Affine(size, 0, west, 0, -size, north), crs), name
    )


def heights(seed=0, shape=(20, 24), **place):
    values = np.random.default_rng(seed).uniform(5, 32, shape)
    values[seed % 5, :3] = np.nan
    return placed(values, **place)


def plots(seed=0, n=60):
    random = np.random.default_rng(seed)
    height = random.uniform(5, 30, n)
    return pd.DataFrame({"height": height, "agb": 3 * height**1.3 * random.normal(1, 0.15, n)})


def predicted(model, height, metres=100):
    return sv.predict(model, {"height": height}, sv.Exponential(metres))


class Line:
    """A learner that needs no extra."""

    def fit(self, X, y):
        self.coefficients = np.polyfit(np.asarray(X)[:, 0], y, 2)
        return self

    def predict(self, X):
        return np.polyval(self.coefficients, np.asarray(X)[:, 0])

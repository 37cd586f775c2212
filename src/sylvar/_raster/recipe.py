"""How a map's pixels come from its layers: the form in which the block passes know a map."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import compress
from typing import Any, Protocol

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import Layer
from sylvar._kernels.pixels import pixel_loadings, pixel_standard_error, unrolled_standard_error
from sylvar._models.protocol import Evaluation

# Pixels evaluated at once: few enough for the cache, and enough to hide Python's overhead.
STRIP_PIXELS = 1 << 17
# So many gradient columns go to a kernel as a tuple. That spares a copy, but each length is compiled anew.
_FEW = 6


class Recipe(Protocol):
    """Turns the layers' values into prediction, residual SD and gradient. It pickles small."""

    @property
    def root(self) -> np.ndarray:
        """Shape (gradient columns, components): loadings = gradient·root."""

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """For some layers, the range of values on which the map's model was fitted."""

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        """From each layer's float64 values, of shape (pixels,) or, for a layer of several bands, (bands, pixels)."""


@dataclass(frozen=True, eq=False)
class MapSource:
    """Layers on one grid and their recipe. `has_error` is False for a bare raster."""

    grid: Grid
    layers: Mapping[str, Layer]
    recipe: Recipe
    has_error: bool = True

    @property
    def tile(self) -> tuple[int, int]:
        return next(iter(self.layers.values())).tile

    @property
    def depth(self) -> int:
        """Bands read for each pixel."""
        return sum(layer.depth for layer in self.layers.values())


@dataclass(frozen=True)
class StoredRecipe:
    """A map whose parts are layers: "prediction", "loading 0"… and, unless `sd` is given, "residual_sd"."""

    name: str
    components: int = 0
    sd: float | None = None
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def root(self) -> np.ndarray:
        return np.eye(self.components)

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        loadings = [columns[f"loading {k}"] for k in range(self.components)]
        prediction, errors = columns["prediction"], loadings
        if self.sd is None:
            errors = [*loadings, columns["residual_sd"]]
            if np.any(errors[-1] < 0):
                raise InputError(
                    f"{self.name}: the error layer holds {np.nanmin(errors[-1]):g}, but a standard deviation "
                    "cannot be negative. If that value is fill, open the layer with `nodata`."
                )
        if errors:  # A pixel without its error is left out and counted, rather than taken as exact.
            prediction = np.where(np.isfinite(sum(errors)), prediction, np.nan)
        return Evaluation(prediction, columns["residual_sd"] if self.sd is None else self.sd, loadings)


def strip_pixels(recipe: Recipe) -> int:
    """Pixels a strip, for work that holds all of a recipe's gradient columns at once."""
    return min(STRIP_PIXELS, (1 << 23) // max(recipe.root.shape[0], 1))


def evaluate_window(
    recipe: Recipe, layers: Mapping[str, Layer], window: Window
) -> Iterator[tuple[slice, Evaluation]]:
    """A window's pixels in row order, a strip at a time, each with its place in the flattened window.

    A strip's arrays are overwritten by the next one's, since fresh memory would cost as much as the work.
    """
    width, tile_rows = window.shape[1], next(iter(layers.values())).tile[0]
    step = max(strip_pixels(recipe) // width, 1)
    buffers = {name: np.empty(layer.depth * step * width) for name, layer in layers.items()}
    for panel in window.split(-(-256 // tile_rows) * tile_rows, window.right):
        arrays = {name: layer.read(panel) for name, layer in layers.items()}
        for top in range(0, panel.shape[0], step):
            columns = {}
            for name, array in arrays.items():
                strip = array[..., top : top + step, :]
                np.copyto(buffers[name][: strip.size].reshape(strip.shape), strip)
                columns[name] = buffers[name][: strip.size].reshape(*array.shape[:-2], -1)
            first, end = panel.top + top - window.top, min(panel.top + top + step, panel.bottom) - window.top
            yield slice(first * width, end * width), recipe.evaluate(columns)


def _varying(evaluation: Evaluation, root: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
    """The gradient's columns that vary, their rows of the root, and the loadings that its constants give."""
    columns = list(evaluation.gradient)
    varies = np.array([np.ndim(column) > 0 for column in columns], bool)
    arrays = [np.require(column, np.float64, ["C", "W"]) for column in compress(columns, varies)]
    offsets = np.array(list(compress(columns, ~varies)), np.float64) @ root[~varies]
    packed = (
        tuple(arrays)
        if 0 < len(arrays) <= _FEW
        else np.reshape(arrays, (len(arrays), evaluation.prediction.size))
    )
    return packed, np.ascontiguousarray(root[varies]), offsets


def residual_sd(evaluation: Evaluation) -> np.ndarray:
    """Each pixel's residual SD, NaN where it has no prediction."""
    return np.where(np.isnan(evaluation.prediction), np.nan, evaluation.residual_sd)


def loadings(evaluation: Evaluation, root: np.ndarray) -> np.ndarray:
    """root′·gradient, of shape (components, pixels), NaN where there is no prediction."""
    return pixel_loadings(evaluation.prediction, *_varying(evaluation, root))


def standard_error(evaluation: Evaluation, root: np.ndarray, out: np.ndarray) -> None:
    """Write each pixel's √(Σ loading² + residual SD²) to `out`."""
    prediction, sd = (
        np.require(np.atleast_1d(each), np.float64, ["C", "W"])
        for each in (evaluation.prediction, evaluation.residual_sd)
    )
    columns, factors, offsets = _varying(evaluation, root)
    if isinstance(columns, tuple) and 0 < offsets.size <= _FEW + 1:
        rows = tuple(map(tuple, np.column_stack([offsets, factors.T]).tolist()))
        unrolled_standard_error(prediction, columns, rows, sd, out)
    else:
        pixel_standard_error(prediction, columns, factors, offsets, sd, out)

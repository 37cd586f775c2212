"""How a map's pixels come from its layers: the form in which the block passes know a map."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.layer import Layer
from sylvar._kernels.pixels import pixel_loadings, pixel_standard_error
from sylvar._models.protocol import Evaluation

# Pixels evaluated at once: few enough for the cache, and enough to hide Python's overhead.
STRIP_PIXELS = 1 << 17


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


@dataclass(frozen=True)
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
    """A window's pixels in row order, a strip at a time, each with its place in the flattened window."""
    arrays = {name: layer.read(window) for name, layer in layers.items()}
    step = max(strip_pixels(recipe) // window.shape[1], 1)
    for top in range(0, window.shape[0], step):
        columns = {
            name: np.asarray(array[..., top : top + step, :], np.float64, "C").reshape(*array.shape[:-2], -1)
            for name, array in arrays.items()
        }
        yield slice(top * window.shape[1], (top + step) * window.shape[1]), recipe.evaluate(columns)


def _gradient_matrix(evaluation: Evaluation, columns: int) -> np.ndarray:
    gradient = np.empty((columns, evaluation.prediction.size))
    for row, column in zip(gradient, evaluation.gradient, strict=True):
        row[:] = column
    return gradient


def residual_sd(evaluation: Evaluation) -> np.ndarray:
    """Each pixel's residual SD, NaN where it has no prediction."""
    return np.where(np.isnan(evaluation.prediction), np.nan, evaluation.residual_sd)


def loadings(evaluation: Evaluation, root: np.ndarray) -> np.ndarray:
    """root′·gradient, of shape (components, pixels), NaN where there is no prediction."""
    gradient = _gradient_matrix(evaluation, len(root))
    return pixel_loadings(evaluation.prediction, gradient, np.ascontiguousarray(root))


def standard_error(evaluation: Evaluation, root: np.ndarray, out: np.ndarray) -> None:
    """Write each pixel's √(Σ loading² + residual SD²) to `out`."""
    gradient = _gradient_matrix(evaluation, len(root))
    sd = np.atleast_1d(np.asarray(evaluation.residual_sd, np.float64))
    pixel_standard_error(evaluation.prediction, gradient, np.ascontiguousarray(root), sd, out)

"""A model applied to every pixel."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, Window, cell_areas
from sylvar._io.rasters.align import align
from sylvar._io.rasters.raster import as_layer
from sylvar._models.correlogram import Correlogram
from sylvar._models.protocol import Evaluation, PixelModel
from sylvar._models.store import load_model
from sylvar._raster.maps import MapFacts, build_map, settle_correlogram
from sylvar._raster.recipe import MapSource


@dataclass(frozen=True)
class ModelRecipe:
    """A model's prediction from its predictors' layers. With `fill`, undefined pixels get that exact value."""

    model: PixelModel
    root: np.ndarray
    fill: float | None = None

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return self.model._ranges

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        result = self.model._evaluate(columns)
        if self.fill is None:
            return result
        missing = np.isnan(result.prediction)
        return Evaluation(
            np.where(missing, self.fill, result.prediction),
            np.where(missing, 0.0, result.residual_sd),
            (np.where(missing, 0.0, column) for column in result.gradient),
        )


def model_source(model: PixelModel, rasters: Any, fill: float | None = None) -> MapSource:
    """A model's predictors as layers on the grid of the first raster."""
    if isinstance(rasters, xr.Dataset):
        rasters = dict(rasters.data_vars)
    if not isinstance(rasters, Mapping) or not rasters:
        example = ", ".join(f'"{name}": raster' for name in model.predictors)
        raise InputError(f"Give the predictors as a mapping from name to raster: {{{example}}}.")
    if absent := [name for name in model.predictors if name not in rasters]:
        raise InputError(
            f"The model needs a raster for {', '.join(absent)}, but those given are named "
            f"{', '.join(map(str, rasters))}. Name each raster as the formula does."
        )
    first = next(iter(rasters))
    opened = {name: as_layer(rasters[name]) for name in rasters if name == first or name in model.predictors}
    grid = opened[first].grid
    layers = {
        name: align(layer, grid, codes=name in model._categorical)
        for name, layer in opened.items()
        if name in model.predictors or not model.predictors
    }
    # The rotated basis puts the components that matter first, so compressing a map only drops the last.
    return MapSource(grid, layers, ModelRecipe(model, model._root @ model._rotation, fill))


def _support_note(model: PixelModel, grid: Grid) -> tuple[str, ...]:
    row, column = grid.height // 2, grid.width // 2
    pixel_area, plot_area = (
        cell_areas(grid, Window(row, row + 1, column, column + 1)).item(),
        model._plot_area,
    )
    if not plot_area or 0.5 <= pixel_area / plot_area <= 2:
        return ()
    note = (
        f"Plots cover {plot_area:,.0f} m² and pixels {pixel_area:,.0f} m². The residual variance belongs to "
        "the plots' size, so the residual and spatial terms may be off: use pixels of about that size."
    )
    warn(note)
    return (note,)


def predict(
    model: Any,
    rasters: Mapping[str, Any] | xr.Dataset,
    correlogram: Correlogram | None = None,
    *,
    fill: float | None = None,
    units: str = "Mg/ha",
) -> xr.Dataset:
    """A lazy map of a model's predictions, which carries its error.

    Pixel i has the `prediction` ŷᵢ, the `loading` zᵢ′R, with z the model's gradient and RR′ = Cov(b), and
    the `residual_sd` σᵢ, all in `units`. Its error's covariance with pixel j is
    zᵢ′Cov(b)zⱼ + σᵢσⱼρ(dᵢⱼ) (McRoberts et al. 2019, equation 7a). Predictions are not clipped at zero.

    Parameters
    ----------
    model
        A fitted model, or the path of a saved one.
    rasters
        Name in the formula → path or DataArray. The first sets the grid; others are warped to it if need be.
    correlogram
        ρ. Left out, it is exponential with a range of 200 m, and results say so.
    fill
        The value, without error, of pixels that lack a predictor. By default they are left out.
    """
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if not hasattr(model, "_evaluate"):
        raise InputError(f"A {type(model).__name__} cannot predict a map. Give a model from sylvar.fit.")
    if fill is not None and not (isinstance(fill, Real) and math.isfinite(fill)):
        raise InputError(f"fill is {fill!r}. Give a number, or leave it out.")
    source = model_source(model, rasters, fill)
    correlogram, notes = settle_correlogram(correlogram)
    notes += tuple(note for layer in source.layers.values() for note in layer.notes)
    notes += (*getattr(model, "notes", ()), *_support_note(model, source.grid))
    if fill is not None:
        notes += (f"Pixels that lack a predictor count as exactly {fill:g}.",)
    labels = tuple(f"{model.identity}:{k}" for k in range(source.recipe.root.shape[1]))
    return build_map(source, MapFacts(correlogram, float(model.df), units, model.identity, notes, labels))

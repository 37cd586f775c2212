"""A map that carries its error, as users hold it: a lazy `xarray.Dataset`."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from sylvar._errors import InputError
from sylvar._grid import Grid, Window, same_crs
from sylvar._io.rasters.align import align
from sylvar._io.rasters.coordinates import own_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import block_shape, grid_coordinates, lazy_array, origin_of
from sylvar._io.rasters.raster import as_layer
from sylvar._models.correlogram import Correlogram, Exponential
from sylvar._raster.recipe import (
    MapSource,
    Recipe,
    StoredRecipe,
    evaluate_window,
    loadings,
    residual_sd,
    standard_error,
)

DEFAULT_RANGE = 200.0


@dataclass(frozen=True)
class MapFacts:
    """All that a map says of itself besides its pixels. These are the Dataset's attributes.

    `components` label the loadings, as "<model identity>:<number>". Equal labels mean one and the same
    error, which is how it cancels between two maps. `model` is the identity of the model, if there is one.
    """

    correlogram: Correlogram | None = None
    df: float = math.inf
    units: str = "Mg/ha"
    model: str = ""
    notes: tuple[str, ...] = ()
    components: tuple[str, ...] = ()


_ATTRIBUTES = [each.name for each in fields(MapFacts) if each.name != "components"]


_VARIABLES = ("prediction", "loading", "residual_sd")
_NOT_FOR_ERRORS = {"add", "sub", "subtract", "clip", "maximum", "minimum", "sum", "mean_chunk"}


class _Origin(NamedTuple):
    source: MapSource
    variable: str


@dataclass(frozen=True)
class _Part:
    """The block step of one of a map's variables."""

    name: str
    recipe: Recipe
    dtype: np.dtype

    def __call__(self, window: Window, layers: Mapping[str, Layer], _: None) -> np.ndarray:
        root = self.recipe.root
        if self.name == "with_error" and root.size:
            # Any root gives the same variance, and a triangle takes half the work.
            root = np.transpose(np.linalg.qr(root.T, mode="r"))
        lead = {"loading": (root.shape[1],), "with_error": (2,)}.get(self.name, ())
        out = np.empty((*lead, window.size), self.dtype)
        for place, evaluation in evaluate_window(self.recipe, layers, window):
            if self.name == "loading":
                out[:, place] = loadings(evaluation, root)
            elif self.name == "with_error":
                out[0, place] = evaluation.prediction
                standard_error(evaluation, root, out[1, place])
            else:
                out[place] = evaluation.prediction if self.name == "prediction" else residual_sd(evaluation)
        return out.reshape(*lead, *window.shape)


def lazy_part(source: MapSource, name: str, bands: int | None = None) -> Any:
    dtype = np.result_type(np.float32, *(layer.dtype for layer in source.layers.values()))
    depth = max(source.depth, source.recipe.root.shape[1])
    shape = block_shape(source.grid, source.tile, min(2048, int(4096 / math.sqrt(depth))))
    step = _Part(name, source.recipe, dtype)
    return lazy_array(
        step, source.grid, source.layers, dtype, shape, label=name, bands=bands, origin=_Origin(source, name)
    )


def build_map(source: MapSource, facts: MapFacts) -> xr.Dataset:
    """The lazy Dataset of a source. While its variables are untouched, `unpack_map` finds the source again."""
    parts = {"prediction": lazy_part(source, "prediction")}
    if facts.components:
        parts["loading"] = lazy_part(source, "loading", len(facts.components))
    if source.has_error:
        parts["residual_sd"] = lazy_part(source, "residual_sd")
    return map_dataset(parts, source.grid, facts, {name: getattr(facts, name) for name in _ATTRIBUTES})


def map_dataset(
    parts: Mapping[str, Any], grid: Grid, facts: MapFacts, attrs: Mapping[str, Any]
) -> xr.Dataset:
    described = {"units": facts.units}, {"grid_mapping": "spatial_ref"}
    variables = {
        name: xr.Variable(("component", "y", "x")[-part.ndim :], part, *described)
        for name, part in parts.items()
    }
    labels = {"component": list(facts.components)} if "loading" in parts else {}
    return xr.Dataset(variables, grid_coordinates(grid) | labels, attrs)


def unpack_map(biomass: xr.Dataset) -> tuple[MapSource, MapFacts]:
    """The source and facts of a map."""
    if "prediction" not in biomass:
        raise InputError(
            f"The Dataset has the variables {list(biomass.data_vars)}, but no `prediction`. "
            "Make a map with sylvar.predict, sylvar.as_map or sylvar.open_map."
        )
    count = biomass.sizes.get("component", 1) if "loading" in biomass else 0
    labels = np.atleast_1d(biomass["component"].values) if "component" in biomass.coords else range(count)
    given = {name: biomass.attrs[name] for name in _ATTRIBUTES if name in biomass.attrs}
    given["notes"] = tuple(given.get("notes", ()))
    facts = MapFacts(**given, components=tuple(map(str, labels))[:count])
    source = _untouched_source(biomass) or _source_of_arrays(biomass, count)
    if source.has_error and not (isinstance(facts.correlogram, Correlogram) and "df" in given):
        raise InputError(
            "The map has lost its attributes, which hold its correlogram and degrees of freedom. Restore them "
            "with `changed.attrs = original.attrs`, or compute under `xarray.set_options(keep_attrs=True)`."
        )
    return source, facts


def _untouched_source(biomass: xr.Dataset) -> MapSource | None:
    """The source that `build_map` was given, if the variables are still its own and still in their place."""
    origins = {name: origin_of(biomass.variables[name].data) for name in _VARIABLES if name in biomass}
    if not isinstance(origins["prediction"], _Origin) or biomass.variables["prediction"].dims != ("y", "x"):
        return None
    source = origins["prediction"].source
    present = True, source.recipe.root.shape[1] > 0, source.has_error
    if origins != {name: _Origin(source, name) for name in compress(_VARIABLES, present)}:
        return None
    made = grid_coordinates(source.grid)
    in_place = all(
        name in biomass.coords and np.array_equal(biomass.variables[name], made[name]) for name in "yx"
    )
    crs = own_crs(biomass, "The map")
    return source if in_place and crs and same_crs(crs, source.grid.crs) else None


def _source_of_arrays(biomass: xr.Dataset, components: int) -> MapSource:
    """The slower road, for a map that was sliced, scaled, loaded or built by hand."""
    _refuse_arithmetic_on_errors(biomass)
    arrays = {"prediction": biomass["prediction"]}
    for k in range(components):
        loading = biomass["loading"]
        arrays[f"loading {k}"] = (
            loading.isel(component=k, drop=True) if "component" in loading.dims else loading
        )
    if "residual_sd" in biomass:
        arrays["residual_sd"] = biomass["residual_sd"].broadcast_like(biomass["prediction"])
    elif components:
        raise InputError(
            "The map has `loading` but no `residual_sd`, so part of its error is missing. Keep both, or neither."
        )
    layers = {name: as_layer(array, name=f"the map's {name}") for name, array in arrays.items()}
    has_error = "residual_sd" in arrays
    recipe = StoredRecipe("the map", components, None if has_error else 0.0)
    return MapSource(layers["prediction"].grid, layers, recipe, has_error)


def _refuse_arithmetic_on_errors(biomass: xr.Dataset) -> None:
    """Catch ``after - before`` and the like, which xarray applies to every variable. Dask's graph shows it."""
    values, errors = (
        set(getattr(getattr(biomass[name].data, "dask", None), "layers", ())) if name in biomass else set()
        for name in ("prediction", "residual_sd")
    )
    on_values, on_errors = (
        {layer.partition("-")[0] for layer in own} for own in (values - errors, errors - values)
    )
    if on_values ^ on_errors == {"prediction", "residual_sd"} and on_errors & _NOT_FOR_ERRORS:
        raise InputError(
            "The whole map was added to, subtracted, clipped or averaged, and xarray did the same to its error "
            "layers, which makes them wrong. For two dates use sylvar.change. To alter the values alone, write "
            "biomass.assign(prediction=biomass.prediction.clip(min=0)) or the like."
        )


def settle_correlogram(correlogram: Any) -> tuple[Correlogram, tuple[str, ...]]:
    """The user's correlogram with the doubts of its fit, or the default with a note that says so."""
    if isinstance(correlogram, Correlogram):
        return correlogram, getattr(correlogram, "notes", ())
    if correlogram is not None:
        raise InputError(
            f"{correlogram!r} is not a correlogram. Give one such as sylvar.Exponential(range=200), "
            "with a range of 0 for independent errors."
        )
    note = f"No correlation range was given, so {DEFAULT_RANGE:g} m is assumed for the pixels' errors."
    return Exponential(range=DEFAULT_RANGE), (note,)


def as_map(
    raster: Any, sd: Any = None, correlogram: Correlogram | None = None, *, units: str = "Mg/ha"
) -> xr.Dataset:
    """Someone else's map, with what is known of its error.

    Two pixels' errors have the covariance σᵢ·σⱼ·ρ(dᵢⱼ) (McRoberts et al. 2019, equation 7a). Error that
    all pixels share, from the parameters of the map's model, is not in such a layer and so not in the result.

    Parameters
    ----------
    raster
        The predicted values, in `units`: a path or a DataArray.
    sd
        σ, each pixel's standard error in the same units: a raster or one number. Left out, the map gives
        means whose error is unknown. A pixel that has a value but no σ is left out and counted.
    correlogram
        ρ. Left out, it is exponential with a range of 200 m, and results say so.
    """
    layers = {"prediction": as_layer(raster)}
    grid, name = layers["prediction"].grid, layers["prediction"].name
    if sd is None:
        if correlogram is not None:
            raise InputError(f"{name}: a correlogram was given without `sd`. Give both, or neither.")
        source = MapSource(grid, layers, StoredRecipe(name, sd=0.0), has_error=False)
        return build_map(source, MapFacts(units=units, notes=layers["prediction"].notes))
    correlogram, notes = settle_correlogram(correlogram)
    if isinstance(sd, Real):
        if not 0 <= float(sd) < math.inf:
            raise InputError(f"{name}: sd is {sd}. Give a standard deviation of 0 or more, or a raster.")
        recipe = StoredRecipe(name, sd=float(sd))
    else:
        layers["residual_sd"] = align(as_layer(sd), grid)
        recipe = StoredRecipe(layers["residual_sd"].name)
    notes = (*(note for layer in layers.values() for note in layer.notes), *notes)
    return build_map(MapSource(grid, layers, recipe), MapFacts(correlogram, units=units, notes=notes))

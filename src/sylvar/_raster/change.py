"""The difference between two dates, as a map like any other."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import zip_longest
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError, warn
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._models.correlogram import Correlogram
from sylvar._models.protocol import Evaluation
from sylvar._raster.labels import model_of
from sylvar._raster.map_input import read_map
from sylvar._raster.maps import MapFacts, build_map, settle_correlogram
from sylvar._raster.recipe import MapSource, Recipe, StoredRecipe

_DATES = ("before", "after")


@dataclass(frozen=True)
class ChangeRecipe:
    """After minus before. The gradients stand side by side, and `root` subtracts or stacks them."""

    before: Recipe
    after: Recipe
    root: np.ndarray
    correlation: float

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return {
            f"{name} ({date})": limits
            for date, recipe in zip(_DATES, (self.before, self.after), strict=True)
            for name, limits in recipe.ranges.items()
        }

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        before = self.before.evaluate(_of_date(columns, "before"))
        after = self.after.evaluate(_of_date(columns, "after"))
        first, second = before.residual_sd, after.residual_sd
        with np.errstate(invalid="ignore", over="ignore"):  # An SD is arbitrary where there is no prediction.
            # σ₁² + σ₂² − 2rσ₁σ₂, in a form that rounding cannot make negative.
            sd = np.sqrt((first - second) ** 2 + 2 * (1 - self.correlation) * first * second)
        gradient = (column for date in (before, after) for column in date.gradient)
        return Evaluation(after.prediction - before.prediction, sd if sd.ndim else float(sd), gradient)


def _of_date(columns: Mapping[str, np.ndarray], date: str) -> dict[str, np.ndarray]:
    suffix = f" ({date})"
    return {name.removesuffix(suffix): values for name, values in columns.items() if name.endswith(suffix)}


class _Cropped(DerivedLayer):
    """The part of a layer, of any depth, that lies on `grid`."""

    def __init__(self, source: Layer, grid: Grid, offset: tuple[int, int]) -> None:
        super().__init__(grid, source.name, source.dtype, source.tile, source.notes)
        self.source, self.offset, self.depth = source, offset, source.depth

    def source_window(self, window: Window) -> Window:
        return window.shift(*self.offset)

    def read(self, window: Window) -> np.ndarray:
        return self.source.read(self.source_window(window))


def _common_layers(before: MapSource, after: MapSource) -> tuple[Grid, dict[str, Layer], tuple[str, ...]]:
    """Both dates' layers on the pixels that they share."""
    offset = after.grid.offset_in(before.grid)
    if offset is None:
        raise InputError(
            f"The two maps lie on different grids: before is {before.grid}, and after is {after.grid}. "
            "A pixel's error belongs to its size, so a finished map is not resampled. Give sylvar.predict the "
            "same first raster at both dates, or resample one map and its error layer before sylvar.as_map."
        )
    common = before.grid.window.overlap(after.grid.window.shift(*offset))
    if not common.size:
        raise InputError(
            f"The two maps do not overlap: before is {before.grid}, and after is {after.grid}. "
            "Give maps of one area."
        )
    grid, layers = before.grid.crop(common), {}
    corners = (common.top, common.left), (common.top - offset[0], common.left - offset[1])
    for date, source, corner in zip(_DATES, (before, after), corners, strict=True):
        for name, layer in source.layers.items():
            whole = source.grid.shape == grid.shape
            layers[f"{name} ({date})"] = layer if whole else _Cropped(layer, grid, corner)
    outside = [source.grid.window.size - common.size for source in (before, after)]
    note = (
        f"The change covers only the extent of both maps: {outside[0]:,} pixels of the earlier one and "
        f"{outside[1]:,} of the later one lie outside it."
    )
    return grid, layers, (note,) if any(outside) else ()


def _common_components(before: MapFacts, after: MapFacts) -> tuple[list[list[str | None]], tuple[str, ...]]:
    """Each date's labels in the change, with None for a component that is dropped, and notes on them."""
    dates = before.components, after.components
    shared = set(dates[0]) & set(dates[1])
    models = {model_of(label) for label in dates[0]} & {model_of(label) for label in dates[1]} - {None}

    def relabel(label: str, date: str, number: int) -> str | None:
        if model_of(label) is None:  # It names no model, so nothing shows that another map has this error.
            return f"{date} {number}"
        # Where one date has lost a component, the other's would stand as error that in truth cancels.
        return None if model_of(label) in models and label not in shared else label

    labels = [
        [relabel(label, date, number) for number, label in enumerate(own)]
        for date, own in zip(_DATES, dates, strict=True)
    ]
    notes: tuple[str, ...] = ()
    if models:
        notes += ("One model made both dates, so the parameter error that they share cancels.",)
    elif all(dates):
        notes += ("The dates share no model, so their parameter errors are taken to be independent.",)
    if dropped := sum(own.count(None) for own in labels):
        notes += (
            f"The maps keep different components of one model, so the change leaves out the {dropped} that only "
            "one of them has. Its parameter variance may be too small: store both dates with the same components.",
        )
        warn(notes[-1])
    return labels, notes


def _joint_root(
    roots: list[np.ndarray], labels: list[list[str | None]]
) -> tuple[np.ndarray, tuple[str, ...]]:
    """[−R₁; R₂], with one column for each distinct label."""
    # The dates take turns, so that the leading components are still those that matter most.
    distinct = dict.fromkeys(label for pair in zip_longest(*labels) for label in pair if label is not None)
    places = {label: place for place, label in enumerate(distinct)}
    halves = [np.zeros((len(root), len(places))) for root in roots]
    for half, root, own, sign in zip(halves, roots, labels, (-1, 1), strict=True):
        for column, label in zip(root.T, own, strict=True):
            if label is not None:
                half[:, places[label]] += sign * column
    return np.vstack(halves), tuple(places)


def _error_facts(
    before: MapFacts, after: MapFacts, correlation: float, correlogram: Correlogram | None
) -> MapFacts:
    """The correlogram, degrees of freedom and identity of the change."""
    notes = (f"A pixel's own errors at the two dates are taken to have a correlation of {correlation:g}.",)
    if correlogram is None and before.correlogram != after.correlogram:
        raise InputError(
            f"The maps' correlograms differ: {before.correlogram!r} before, and {after.correlogram!r} after. "
            "Give the change its own with `correlogram=`; the one that is higher at all distances is cautious."
        )
    chosen, doubts = settle_correlogram(before.correlogram if correlogram is None else correlogram)
    model = before.model if before.model == after.model else ""
    return MapFacts(chosen, min(before.df, after.df), before.units, model, (*notes, *doubts))


def _is_exact(source: MapSource) -> bool:
    return isinstance(source.recipe, StoredRecipe) and source.recipe.sd == 0


def _with_correlogram_of(exact: MapFacts, other: MapFacts) -> MapFacts:
    """A date without errors of its own has no say in how they correlate."""
    notes = tuple(note for note in exact.notes if note not in settle_correlogram(None)[1])
    return replace(exact, correlogram=other.correlogram, notes=notes)


def _inherited_notes(before: MapFacts, after: MapFacts, own_correlogram: bool) -> tuple[str, ...]:
    obsolete = settle_correlogram(None)[1] if own_correlogram else ()
    notes = (
        note if note in before.notes and note in after.notes else f"{date.title()}: {note}"
        for date, facts in zip(_DATES, (before, after), strict=True)
        for note in facts.notes
        if note not in obsolete
    )
    return tuple(notes)


def change(
    before: Any, after: Any, *, correlation: float = 0, correlogram: Correlogram | None = None
) -> xr.Dataset:
    """The lazy map of after minus before, which carries its error.

    In the maps' units, each pixel that is valid at both dates has

        prediction  = ŷ₂ − ŷ₁
        loadingₖ    = loading₂ₖ − loading₁ₖ
        residual_sd = √(σ₁² + σ₂² − 2·r·σ₁·σ₂)

    where a map that lacks component k counts 0. So the error that two dates share through one model
    cancels, and that of two models adds (McRoberts et al. 2019, equation 7a, applied to the difference).
    The degrees of freedom are the smaller of the two maps'.

    Parameters
    ----------
    before, after
        Maps, or paths of stored ones, with the same pixels and units. Their extents may differ.
    correlation
        r, between one pixel's own errors at the two dates. Where they persist, 0 overstates the error.
    correlogram
        Of the change's own errors. It is needed only if the two maps' correlograms differ.
    """
    if isinstance(correlation, bool) or not isinstance(correlation, Real) or not abs(float(correlation)) <= 1:
        raise InputError(f"correlation is {correlation!r}. Give a number from -1 to 1.")
    (first, first_facts), (second, second_facts) = read_map(before), read_map(after)
    if first_facts.units != second_facts.units:
        raise InputError(
            f"The earlier map is in {first_facts.units} and the later one in {second_facts.units}. "
            "Convert one of them, or correct its `units`."
        )
    grid, layers, notes = _common_layers(first, second)
    roots = [first.recipe.root, second.recipe.root]
    has_error = first.has_error and second.has_error
    if has_error:
        if _is_exact(first):
            first_facts = _with_correlogram_of(first_facts, second_facts)
        elif _is_exact(second):
            second_facts = _with_correlogram_of(second_facts, first_facts)
        facts = _error_facts(first_facts, second_facts, float(correlation), correlogram)
        labels, component_notes = _common_components(first_facts, second_facts)
        notes += component_notes
    else:
        facts = _without_error(first, second, first_facts.units, bool(correlation) or correlogram is not None)
        labels = [[None] * root.shape[1] for root in roots]
    root, components = _joint_root(roots, labels)
    inherited = _inherited_notes(first_facts, second_facts, correlogram is not None)
    notes = tuple(dict.fromkeys([*inherited, *notes, *facts.notes]))
    recipe = ChangeRecipe(first.recipe, second.recipe, root, float(correlation))
    return build_map(
        MapSource(grid, layers, recipe, has_error), replace(facts, notes=notes, components=components)
    )


def _without_error(before: MapSource, after: MapSource, units: str, error_described: bool) -> MapFacts:
    which = "The later map has no" if before.has_error else "The earlier map has no"
    note = f"{which if before.has_error or after.has_error else 'Neither map has an'} error layer"
    if error_described:
        raise InputError(
            f"{note}, so `correlation` and `correlogram` have nothing to describe. "
            "Give each date its error with sylvar.as_map(raster, sd=...), or leave them out."
        )
    note += ", so the error of the change is unknown."
    if before.has_error or after.has_error:
        warn(f"{note} For a map that is exact, use sylvar.as_map(raster, sd=0).")
    return MapFacts(units=units, notes=(note,))

"""A model's means over a population, which is a table of units, rasters, or the means themselves."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sylvar._errors import InputError
from sylvar._io.rasters.layer import Layer
from sylvar._io.tabular.columns import has_column
from sylvar._io.tabular.tables import read_table
from sylvar._models.protocol import PixelModel
from sylvar._models.regression import Regression
from sylvar._result import ALL
from sylvar.estimate._means import column_means
from sylvar.estimate._moments import cluster_means
from sylvar.estimate._regression import Means
from sylvar.estimate._units import evaluate_table, label_column, rows_by_label, unusable_rows, usable_rows


@dataclass(frozen=True)
class Where:
    """The zones and the mask of a population of pixels."""

    zones: Any = None
    mask: Any = None
    forest: Any = None
    field: str | None = None

    def require_rasters(self, population: Any) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if given and not is_rasters(population):
            raise InputError(
                f"{' and '.join(given)} can only be used where the population is a mapping of rasters. "
                "For areas in a table, use small_area."
            )


@dataclass(frozen=True)
class Population:
    """Area → the model's means there, which are NaN where it holds no unit."""

    means: Mapping[str, Means]
    notes: tuple[str, ...] = ()
    area_ha: Mapping[str, float] = field(default_factory=dict)

    @property
    def whole(self) -> Means:
        if np.isnan(self.means[ALL].prediction):
            raise InputError("No pixel of the domain has all the predictors. Check the rasters and the mask.")
        return self.means[ALL]


def is_rasters(population: Any) -> bool:
    if isinstance(population, xr.Dataset):
        return True
    return isinstance(population, Mapping) and any(
        isinstance(value, str | os.PathLike | Layer) or (isinstance(value, xr.DataArray) and value.ndim > 1)
        for value in population.values()
    )


def _is_means(population: Any) -> bool:
    if isinstance(population, pd.Series):
        return True
    return isinstance(population, Mapping) and any(
        # The sizes of classes that value_counts or groupby give are indexed by the variable.
        value.index.name == name
        if isinstance(value, pd.Series)
        else isinstance(value, Mapping) or not np.ndim(value)
        for name, value in population.items()
    )


def _from_means(model: PixelModel, means: Any) -> Means:
    if not isinstance(model, Regression) or model.form != "linear":
        raise InputError(
            "This model is not linear in its terms, so its mean does not follow from the predictors' means. "
            "Give the population as a table of its units, or as rasters."
        )
    model._require_original_scale()
    plain = {name: value.item() if getattr(value, "ndim", 1) == 0 else value for name, value in means.items()}
    target = column_means(model._terms, plain)
    return Means(float(target @ model.params), target)


def _from_table(model: PixelModel, table: pd.DataFrame, area: str | None) -> Population:
    evaluation = evaluate_table(model, table)
    faults = unusable_rows(model, table, evaluation.prediction)
    names, number = [ALL], np.zeros(len(table), np.intp)
    if area is not None:
        groups, number = rows_by_label(label_column(table, area)), number - 1
        for place, members in enumerate(groups.values()):
            number[members] = place
        names, faults = list(groups), {f"{area} is missing": number < 0} | faults
    rows, notes = usable_rows(table, faults.items(), "population unit")
    present, number = np.unique(number[rows], return_inverse=True)
    means = np.full((len(names), 1 + len(model._root)), np.nan)
    means[present, 0] = cluster_means(evaluation.prediction[rows], number)
    for place, column in enumerate(evaluation.gradient, 1):
        means[present, place] = cluster_means(np.broadcast_to(column, len(table))[rows], number)
    return Population(
        {name: Means(float(row[0]), row[1:]) for name, row in zip(names, means, strict=True)}, notes
    )


def from_rasters(model: PixelModel, rasters: Any, where: Where) -> Population:
    """The means of ``(all)`` and of each zone, in one pass."""
    from sylvar._raster.population import population_means

    found = population_means(model, rasters, where.zones, where.mask, where.forest, field=where.field)
    notes = found.notes
    if found.left_out_ha[0] > 0 and (where.zones is not None or where.mask is not None):
        notes += (f"{found.left_out_ha[0]:,.1f} ha of the domain lack a predictor, and are left out.",)
    elif found.left_out_ha[0] > 0:
        notes += (f"The population is the {found.area_ha[0]:,.1f} ha that have every predictor.",)
    means = map(Means, found.prediction.tolist(), found.gradient)
    area_ha = dict(zip(found.zones, found.area_ha.tolist(), strict=True))
    return Population(dict(zip(found.zones, means, strict=True)), notes, area_ha)


def _as_table(population: Any) -> pd.DataFrame:
    if isinstance(population, xr.DataArray | np.ndarray | list | tuple) or population is None:
        raise InputError(
            'Give the population as a table of its units, as rasters such as {"height": raster}, '
            'or as means such as {"height": 11.4}.'
        )
    if isinstance(population, Mapping):
        population = {
            name: value.ravel() if isinstance(value, np.ndarray) else value
            for name, value in population.items()
        }
    return read_table(population)


def read_population(model: PixelModel, population: Any, where: Where) -> Population:
    """The means over the whole population, as ``(all)``, and on rasters over each zone."""
    where.require_rasters(population)
    if is_rasters(population):
        return from_rasters(model, population, where)
    if _is_means(population):
        return Population({ALL: _from_means(model, population)})
    table = _as_table(population)
    if len(table) == 1:  # One row is no population: it is the means, written as a table.
        return Population({ALL: _from_means(model, table.iloc[0])})
    return _from_table(model, table, None)


def read_areas(model: PixelModel, population: Any, area: str) -> Population:
    """The means in each area, from area → means, a table with one row of means an area, or a table of units."""
    if isinstance(population, Mapping) and all(
        isinstance(each, Mapping | pd.Series) for each in population.values()
    ):
        if area not in population:
            names = label_column(pd.DataFrame({area: list(population)}), area)
            return Population(
                dict(zip(names, (_from_means(model, each) for each in population.values()), strict=True))
            )
    elif _is_means(population):
        raise InputError('Small areas need means for each area, as in {"A": {"height": 12.9}, "B": {…}}.')
    table = _as_table(population)
    if not has_column(table, area) and table.index.name == area:
        table = table.reset_index()
    groups = rows_by_label(label_column(table, area))
    if len(groups) < len(table):
        return _from_table(model, table, area)
    means = {name: _from_means(model, table.iloc[rows[0]]) for name, rows in groups.items()}
    return Population(means, ("The population has one row for each area, which is taken as its means.",))

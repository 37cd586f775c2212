"""A table's usable rows with a model applied to them, and their means by cluster."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError
from sylvar._io.tabular.columns import column_values, find_column, labels, source_of
from sylvar._models.protocol import Evaluation, PixelModel
from sylvar._models.variables import read_variables
from sylvar.estimate._local import Local
from sylvar.estimate._moments import cluster_means, left_out, renumber
from sylvar.estimate._regression import Phase, PlotFit


@dataclass(frozen=True)
class Units:
    """Entry i belongs to row `rows[i]` of the table. `weights` are those of the model's own fit."""

    rows: np.ndarray
    prediction: np.ndarray
    gradient: np.ndarray
    response: np.ndarray
    cluster: np.ndarray | None = None
    boundary: np.ndarray | None = None
    weights: np.ndarray | None = None

    def take(self, chosen: np.ndarray) -> "Units":
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        return replace(
            self, **{name: values[chosen] for name, values in columns.items() if values is not None}
        )

    def among(self, rows: np.ndarray) -> "Units":
        """Those of these units that lie in the given sorted rows of the table."""
        places = np.searchsorted(self.rows, rows)
        places = places[places < len(self.rows)]
        return self.take(places[self.rows[places] == rows[: len(places)]])

    @cached_property
    def number(self) -> np.ndarray:
        """Each row's sampling unit, from 0."""
        return np.arange(len(self.rows)) if self.cluster is None else renumber(self.cluster)

    @property
    def n(self) -> int:
        return int(self.number.max(initial=-1)) + 1

    @property
    def field(self) -> np.ndarray:
        """The response of each sampling unit."""
        return self.observed(self.response)

    @property
    def size(self) -> np.ndarray | None:
        return None if self.cluster is None else np.bincount(self.number)

    def observed(self, values: np.ndarray) -> np.ndarray:
        """Field values for each sampling unit."""
        return values if self.cluster is None else cluster_means(values, self.number)

    def auxiliary(self, values: np.ndarray) -> np.ndarray:
        """Auxiliary values for each sampling unit. Within a cluster they follow the boundary weights."""
        return values if self.cluster is None else cluster_means(values, self.number, self.boundary)

    def phase(self) -> Phase:
        boundary = self.boundary if self.cluster is None else None
        return Phase(self.auxiliary(self.prediction), self.auxiliary(self.gradient), self.size, boundary)

    def fit(self) -> PlotFit:
        residuals = self.field - self.auxiliary(self.prediction)
        weights = None if self.weights is None else self.observed(self.weights)
        return PlotFit(residuals, self.auxiliary(self.gradient), self.size, weights)

    def local(self, rows: np.ndarray) -> Local:
        """The field units of the area that holds the given sorted rows of the table."""
        inside = self.among(rows)
        fit = inside.fit()
        index = np.unique(self.number[np.searchsorted(self.rows, inside.rows)])
        size = np.ones(len(index)) if fit.size is None else fit.size
        return Local(index, size, inside.field, fit.residuals, fit.gradient)


@dataclass(frozen=True)
class Design:
    """The names of the columns that describe the sample."""

    cluster: str | None = None
    boundary_weights: str | None = None

    def __post_init__(self) -> None:
        for name in ("cluster", "boundary_weights"):
            if not isinstance(getattr(self, name), str | None):
                raise InputError(f"{name} must be the name of a column, which the plots and each phase hold.")

    def for_plots(self) -> "Design":
        """Outside clusters, boundary weights act on the auxiliary means alone."""
        return self if self.cluster else Design()

    def read(self, table: pd.DataFrame) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """The `Units` fields of every row, and reason → the rows that cannot be used."""
        columns, faults = {}, {}
        if self.cluster is not None:
            columns["cluster"] = pd.factorize(label_column(table, self.cluster), sort=True)[0]
            faults[f"{self.cluster} is missing"] = columns["cluster"] < 0
        if self.boundary_weights is not None:
            weights = columns["boundary"] = column_values(table, self.boundary_weights)
            if (stray := weights[(weights < 0) | (weights > 1 + 1e-9)]).size:
                raise InputError(
                    f"{source_of(table)}: {self.boundary_weights} holds {stray[0]:g}. A boundary weight is the "
                    "share of a unit's window that is forest, from 0 to 1."
                )
            faults[f"{self.boundary_weights} is missing or 0"] = ~(weights > 0)
        return columns, faults


def label_column(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as text, with None where it is missing."""
    return labels(table[find_column(table, name)]).to_numpy()


def rows_by_label(names: np.ndarray) -> dict[str, np.ndarray]:
    """Label → its rows, with numbers in their own order."""
    groups = pd.Series(names, dtype=object).groupby(names, sort=False).indices
    numbers = pd.to_numeric(pd.Series(list(groups), dtype=object), errors="coerce").fillna(np.inf)
    return {name: groups[name] for _, name in sorted(zip(numbers, groups, strict=True))}


def evaluate_table(model: PixelModel, table: pd.DataFrame) -> Evaluation:
    """A model on every row of a table."""
    columns = read_variables(table, model.predictors, model._categorical)
    return model._evaluate(columns or {"": np.zeros(len(table))})


def unusable_rows(model: PixelModel, table: pd.DataFrame, prediction: np.ndarray) -> dict[str, np.ndarray]:
    """Reason → the rows that have no prediction."""
    if np.isfinite(prediction).all():
        return {}
    columns = read_variables(table, model.predictors, model._categorical)
    faults = {f"{name} is missing": pd.isna(values) for name, values in columns.items()}
    return faults | {"a term of the model is not finite": ~np.isfinite(prediction)}


def usable_rows(
    table: pd.DataFrame, faults: Iterable[tuple[str, np.ndarray]], unit: str
) -> tuple[np.ndarray, tuple[str, ...]]:
    """The rows without a fault, and a note on each fault. A row counts under its first."""
    keep, notes = np.ones(len(table), bool), list(table.attrs.get("notes", ()))
    for reason, bad in faults:
        notes += left_out(keep & bad, unit, reason)
        keep &= ~bad
    if not keep.any():
        raise InputError(f"{source_of(table)} holds no usable {unit}. {' '.join(notes)} Check its columns.")
    return np.flatnonzero(keep), tuple(notes)


def stack_gradient(evaluation: Evaluation, columns: int) -> np.ndarray:
    gradient = np.empty((len(evaluation.prediction), columns), order="F")
    for place, column in enumerate(evaluation.gradient):
        gradient[:, place] = column
    return gradient


def apply_models(
    models: Iterable[PixelModel], table: pd.DataFrame, design: Design, unit: str
) -> tuple[list[Units], tuple[str, ...]]:
    """Each model on those rows of an auxiliary sample that all of them can use, and notes on the rest."""
    columns, faults = design.read(table)
    applied, reasons = [], list(faults.items())
    for model in models:
        evaluation = evaluate_table(model, table)
        gradient, no_response = stack_gradient(evaluation, len(model._root)), np.full(len(table), np.nan)
        applied.append(Units(np.arange(len(table)), evaluation.prediction, gradient, no_response, **columns))
        reasons += unusable_rows(model, table, evaluation.prediction).items()
    rows, notes = usable_rows(table, reasons, unit)
    return [units if len(rows) == len(table) else units.take(rows) for units in applied], notes

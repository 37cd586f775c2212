"""Which columns give a GLS model its covariance, and the values that a user holds fixed or starts from."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError, ModelError
from sylvar._io.tabular.columns import listed
from sylvar._io.tabular.tables import find_column, labels, numeric_columns
from sylvar._models.formula import Expression
from sylvar._models.gls.likelihood import Parameters


@dataclass(frozen=True)
class Rows:
    """Each row's ln|c|, position, and the labels of its two groups; constants where the model has none."""

    log_covariate: np.ndarray
    positions: np.ndarray
    variance_labels: np.ndarray
    correlation_labels: np.ndarray

    def take(self, rows: np.ndarray) -> "Rows":
        return Rows(*(getattr(self, part.name)[rows] for part in fields(self)))


@dataclass(frozen=True)
class Structure:
    """The arguments of `fit_gls` that name columns."""

    covariate: str | None
    variance_group: str | None
    coordinates: tuple[str, str] | None
    correlation_group: str | None

    @classmethod
    def checked(
        cls, covariate: Any, variance_group: Any, coordinates: Any, correlation_group: Any
    ) -> "Structure":
        names = ("variance_covariate", "variance_group", "correlation_group")
        for name, value in zip(names, (covariate, variance_group, correlation_group), strict=True):
            if not (value is None or isinstance(value, str)):
                raise InputError(f"{name} is a {type(value).__name__}. Give the name of a column.")
        if coordinates is not None:
            coordinates = (
                tuple(coordinates) if np.iterable(coordinates) and not isinstance(coordinates, str) else ()
            )
            if len(coordinates) != 2 or not all(isinstance(name, str) for name in coordinates):
                raise InputError('coordinates must name two columns, such as ("x", "y").')
        if variance_group is not None and covariate is None:
            raise ModelError('variance_group needs a variance_covariate, such as "sqrt(h)".')
        if correlation_group is not None and coordinates is None:
            raise ModelError('correlation_group needs coordinates, such as ("x", "y").')
        return cls(covariate, variance_group, coordinates, correlation_group)

    def read(self, table: pd.DataFrame) -> Rows:
        logs, positions = np.zeros(len(table)), np.zeros((len(table), 2))
        if self.covariate is not None:
            if self.covariate in table.columns:
                values = numeric_columns(table, [self.covariate]).to_numpy()[:, 0]
            else:
                values = Expression(self.covariate).values(table)
            with np.errstate(divide="ignore"):
                logs += np.log(np.abs(values))
        if self.coordinates is not None:
            positions = np.hstack([numeric_columns(table, [name]).to_numpy() for name in self.coordinates])
        return Rows(
            logs, positions, _groups(table, self.variance_group), _groups(table, self.correlation_group)
        )

    def faults(self, rows: Rows) -> dict[str, np.ndarray]:
        """Reason -> the rows that cannot enter a fit."""
        return {
            "a coordinate is missing": ~np.isfinite(rows.positions).all(axis=1),
            f"{self.covariate} is missing": np.isnan(rows.log_covariate) | (rows.log_covariate == np.inf),
            f"{self.variance_group} is missing": pd.isna(rows.variance_labels),
            f"{self.correlation_group} is missing": pd.isna(rows.correlation_labels),
        }

    def parameter_names(self) -> tuple[str, ...]:
        return ("delta",) * (self.covariate is not None) + ("decay", "nugget") * (
            self.coordinates is not None
        )


def _groups(table: pd.DataFrame, column: str | None) -> np.ndarray:
    if column is None:
        return np.full(len(table), "", dtype=object)
    return labels(table[find_column(table, column)]).to_numpy()


def given_values(given: Any, argument: str, allowed: tuple[str, ...]) -> dict[str, Any]:
    """`fixed` or `start` as a dictionary whose keys this model has."""
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f'{argument} must be a mapping, such as {{"nugget": 0.5}}.')
    for name in given or {}:
        if name not in allowed:
            hint = ' The r of exp(−d/r) is called "decay".' if name == "range" else ""
            raise ModelError(
                f"{argument} names {name!r}, but this model takes {listed(allowed) or 'none'}.{hint}"
            )
    return {name: value for name, value in (given or {}).items() if value is not None}


def given_number(given: Mapping[str, Any], name: str) -> float:
    """A checked σ, δ, decay or nugget; NaN if it is not given."""
    if name not in given:
        return math.nan
    value = given[name]
    if not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{name} is {value!r}. Give a finite number.")
    if name == "nugget" and not 0 <= float(value) <= 1:
        raise ModelError(f"nugget is {value}. Give a share of the variance, from 0 to 1.")
    if name in ("decay", "sigma") and float(value) <= 0:
        raise ModelError(f"{name} is {value}. Give a number above zero.")
    return float(value)


def given_parameters(given: Mapping[str, Any], groups: pd.Index) -> Parameters:
    """The covariance parameters among `given`. δ is one number, or a mapping from some of the groups."""
    delta = np.full(len(groups), np.nan)
    if isinstance(given.get("delta"), Mapping | pd.Series):
        by_group = dict(given["delta"])
        for label, value in zip(labels(pd.Series(list(by_group))), by_group.values(), strict=True):
            if label not in groups:
                raise ModelError(f"delta names the group {label!r}, but the groups are {listed(groups)}.")
            delta[groups.get_loc(label)] = given_number({"delta": value}, "delta")
    else:
        delta[:] = given_number(given, "delta")
    return Parameters(delta, given_number(given, "decay"), given_number(given, "nugget"))

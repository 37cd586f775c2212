"""The plots that enter a fit, in an order that depends on their values alone."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._errors import InputError, ModelError, warn
from sylvar._io.tabular.tables import has_column, numeric_columns, source_name
from sylvar._models.formula import Expression, Formula, dropped_notes
from sylvar._models.model import FitRecord, FittedPlots
from sylvar._models.regression import check_power_terms
from sylvar._models.terms import Terms

# Standard errors by which the mean residual must miss 0 to be noted.
_BIASED = 3.0


@dataclass(frozen=True)
class Sample:
    """Arrays with a row for each plot kept. `rows` are their positions in `table`."""

    table: pd.DataFrame
    terms: Terms
    rows: np.ndarray
    y: np.ndarray
    X: np.ndarray
    weights: np.ndarray
    variables: Mapping[str, np.ndarray]
    dropped: Mapping[str, int]

    @property
    def source(self) -> str:
        return source_name(self.table)

    def plots(self, fitted: np.ndarray, residual_sd: np.ndarray) -> FittedPlots:
        """The plots with their fit, back in the table's order."""
        order = np.argsort(self.rows)
        return FittedPlots(
            self.table.iloc[self.rows[order]], self.y[order], fitted[order], residual_sd[order]
        )

    def record(
        self, df: float, statistics: Mapping[str, float], notes: tuple[str, ...], area: float | None
    ) -> FitRecord:
        """The fit's record. It warns of the rows that were dropped."""
        if losses := dropped_notes(self.dropped):
            warn(f"{self.source}: {' '.join(losses)}")
        dropped = dict(self.table.attrs.get("dropped", {}))
        dropped |= {reason: dropped.get(reason, 0) + count for reason, count in self.dropped.items()}
        numeric = [name for name in self.terms.predictors if name not in self.terms.categorical]
        ranges = {
            name: (float(self.variables[name].min()), float(self.variables[name].max())) for name in numeric
        }
        notes = (*self.table.attrs.get("notes", ()), *losses, *notes)
        area = plot_area(self.table.iloc[self.rows]) if area is None else area
        return FitRecord(len(self.y), df, statistics, ranges, area, notes, dropped)


def bias_notes(errors: np.ndarray) -> tuple[str, ...]:
    """Say if a model misses its own plots' mean, which only least squares with an intercept cannot do."""
    mean, se = errors.mean(), np.linalg.norm(errors) / len(errors)
    if not abs(mean) > _BIASED * se:
        return ()
    return (
        f"On its own plots the model is too {'low' if mean > 0 else 'high'} by {readable(abs(mean), 3)} on average "
        f"({abs(mean) / se:.1f} standard errors). An area's mean may share that bias, which its error leaves out.",
    )


def take_sample(
    formula: Formula,
    table: pd.DataFrame,
    form: str,
    weights: np.ndarray | None = None,
    groups: Mapping[str, np.ndarray] | None = None,
) -> Sample:
    """Bind a formula to the plots. `groups` are codes, −1 where missing, that sort before all else."""
    weights, groups = np.ones(len(table)) if weights is None else weights, groups or {}
    exclude = {f"the {name} is missing": codes < 0 for name, codes in groups.items()}
    exclude |= {"the weight is missing": np.isnan(weights), "the weight is 0": weights == 0}
    data = formula.bind(table, exclude=exclude)
    dropped, kept = dict(data.dropped), np.arange(len(data.y))
    if form == "power":
        check_power_terms(formula, data.terms)
        kept = np.flatnonzero(data.X[:, 1] > 0)
        if len(kept) < len(data.y):
            dropped[f"{data.names[1]} is 0 or less, where a power model predicts 0"] = len(data.y) - len(kept)
    weights = weights[data.rows]
    if not len(kept):
        raise ModelError(
            f"{source_name(table)}: {data.names[1]} is 0 or less on every plot, so it cannot be raised to a "
            "power. Put a positive predictor first, or use the linear form."
        )
    if (unusable := weights[kept][(weights[kept] < 0) | np.isinf(weights[kept])]).size:
        raise InputError(
            f"{source_name(table)}: a plot has the weight {unusable.min():g}. Give each a finite, positive "
            "weight, in inverse proportion to its residual variance."
        )
    # Sorted rows make sums, and so the model's identity, the same to the last bit for any order of the table.
    keys = [weights, data.y, *data.X.T[::-1], *(codes[data.rows] for codes in list(groups.values())[::-1])]
    order = kept[np.lexsort([key[kept] for key in keys])]
    variables = {name: values[order] for name, values in data.variables.items()}
    X = np.ascontiguousarray(data.X[order])
    return Sample(table, data.terms, data.rows[order], data.y[order], X, weights[order], variables, dropped)


def per_row(values: Any, table: pd.DataFrame, name: str) -> pd.Series:
    """A list, array or Series with a value for each row. A Series with the table's labels is aligned by them."""
    index = table.index
    if isinstance(values, pd.Series) and values.index.is_unique and index.isin(values.index).all():
        values = values.loc[index]
    if np.ndim(values) != 1 or len(values) != len(table):
        raise InputError(
            f"{name} must name a column of {source_name(table)}, or hold a value for each of its "
            f"{len(table):,} rows."
        )
    return pd.Series(values).reset_index(drop=True).rename(name)


def read_weights(weights: Any, table: pd.DataFrame) -> tuple[np.ndarray, Expression | None]:
    """Each row's weight, and the expression that gave them if it was one."""
    expression = None
    if not isinstance(weights, str):
        values = (
            numeric_columns(per_row(weights, table, "weights").to_frame(), ["weights"]).iloc[:, 0].to_numpy()
        )
    else:
        is_column = has_column(table, weights) and "`" not in weights
        expression = Expression(f"`{weights}`" if is_column else weights)
        values = expression.values(table)
    return values, expression


def checked_area(area: object) -> float | None:
    if area is not None and not (isinstance(area, Real) and 0 < area < math.inf):  # type: ignore[operator]
        raise InputError(f"The plot area is {area!r:.60}. Give a positive number of square metres.")
    return None if area is None else float(area)


def plot_area(table: pd.DataFrame) -> float | None:
    """The plots' median ground area in m²: from their polygons, an `area_ha` column, or the table's attrs."""
    areas = _polygon_areas(table)
    if not len(areas) and has_column(table, "area_ha"):
        areas = 1e4 * numeric_columns(table, ["area_ha"]).iloc[:, 0].to_numpy()
    if (areas > 0).any():
        return float(np.median(areas[areas > 0]))
    return checked_area(table.attrs.get("plot_area_m2") or None)


def _polygon_areas(table: Any) -> np.ndarray:
    if getattr(table, "active_geometry_name", None) not in table.columns or table.crs is None:
        return np.empty(0)
    import shapely

    planar = np.nan_to_num(shapely.area(np.asarray(table.geometry.array)))
    order = np.argsort(planar)[np.count_nonzero(planar <= 0) :]
    if not len(order) or table.crs.geodetic_crs is None:
        return planar[order] * table.crs.axis_info[0].unit_conversion_factor ** 2
    # A hundred plots spread over the sizes fix the median well enough for a twofold test.
    some = table.geometry.iloc[
        order if len(order) <= 101 else order[np.linspace(0, len(order) - 1, 101).astype(int)]
    ]
    outlines = shapely.orient_polygons(np.asarray(some.to_crs(table.crs.geodetic_crs).array))
    return np.array([abs(table.crs.get_geod().geometry_area_perimeter(shape)[0]) for shape in outlines])

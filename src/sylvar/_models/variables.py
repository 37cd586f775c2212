"""A formula's variables, taken from a table as numbers or as classes."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import ModelError
from sylvar._io.tabular.tables import find_column, labels, numeric_columns

Level = float | str
_BLANK = ("", "na", "n/a", "nan", "-9999")


def _labels(values: Any) -> np.ndarray:
    """Text without its padding, and None for a missing value."""
    text = labels(pd.Series(np.asarray(values, dtype=object).ravel(), dtype=object))
    codes, distinct = pd.factorize(text)
    lookup = np.array(
        [None if label.lower() in _BLANK else label for label in distinct] + [None], dtype=object
    )
    return lookup[codes].reshape(np.shape(values))


def holds_classes(table: pd.DataFrame, name: str) -> bool:
    """Whether a column is categorical or text. Numbers with a few mistyped cells are not classes."""
    column = table[find_column(table, name)]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if not (column.dtype == object or pd.api.types.is_string_dtype(column.dtype)):
        return False
    text = pd.Series(_labels(column), dtype=object).dropna()
    if text.str.fullmatch(r"0\d+").any():  # a code such as 01001
        return True
    return bool(len(text)) and text.str.fullmatch(r"[-+<>]?\s*[.,]?\d[\d\s.,eE+%-]*").mean() < 0.5


def declared_order(table: pd.DataFrame, name: str) -> list[str]:
    """The order of a pandas categorical's levels; empty for any other column."""
    dtype = table[find_column(table, name)].dtype
    return list(_labels(dtype.categories)) if isinstance(dtype, pd.CategoricalDtype) else []


def read_variables(
    table: pd.DataFrame, names: Sequence[str], classes: Collection[str]
) -> dict[str, np.ndarray]:
    """Each variable as float64 with NaN, or, for `classes` that are not numbers, as text with None."""
    columns = {}
    for name in names:
        column = table[find_column(table, name)]
        if name in classes and not pd.api.types.is_numeric_dtype(column.dtype):
            columns[name] = _labels(column)
        else:
            columns[name] = numeric_columns(table, [name]).iloc[:, 0].to_numpy(dtype=np.float64)
    return columns


def level_name(level: object) -> str:
    """A level as it appears in a term's name: 2 for 2.0."""
    return str(int(level)) if isinstance(level, float | np.floating) and level.is_integer() else str(level)


def _as_number(level: Level) -> float:
    try:
        return float(level)
    except ValueError:
        return np.nan


def find_levels(values: np.ndarray, order: Sequence[str] = ()) -> tuple[Level, ...]:
    """The distinct values, lowest first, or in a declared order. Codes held as text sort as numbers."""
    distinct = sorted(set(values[~pd.isna(values)].tolist()))
    if order:
        return tuple(sorted(distinct, key=lambda level: order.index(level_name(level))))
    return tuple(distinct if np.isnan([*map(_as_number, distinct)]).any() else sorted(distinct, key=float))


def level_codes(values: Any, levels: Sequence[Level], name: str) -> np.ndarray:
    """Each value's place among the levels, and −1 where it is missing. An unseen level is an error."""
    values = np.asarray(values)
    numbers = [_as_number(level) for level in levels]
    if values.dtype.kind in "fiub":
        codes = np.full(values.shape, -1, dtype=np.int16)
        for place, number in enumerate(numbers):
            if numbers.count(number) == 1:
                np.copyto(codes, place, where=values == number)
        unseen = values[(codes < 0) & ~np.isnan(values)]
    else:
        places: dict[Level, int] = {n: place for place, n in enumerate(numbers) if numbers.count(n) == 1}
        places |= {level_name(level): place for place, level in enumerate(levels)}
        found, names = pd.factorize(_labels(values).ravel())
        lookup = np.array([places.get(label, places.get(_as_number(label), -1)) for label in names] + [-1])
        codes, unseen = lookup[found].reshape(values.shape), names[lookup[:-1] < 0]
    if unseen.size:
        raise ModelError(
            f"{name} has the class {_listed(np.unique(unseen).tolist())}, which no plot had; the model knows "
            f"{_listed(levels)}. Recode or mask that class, or fit the model on plots that include it."
        )
    return codes


def _listed(levels: Sequence[Level]) -> str:
    return ", ".join(map(level_name, levels[:12])) + ", …" * (len(levels) > 12)

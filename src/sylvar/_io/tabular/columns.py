"""Finding columns by name, and taking them as numbers or as labels."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from sylvar._errors import InputError
from sylvar._io.tabular.numbers import SPACES, fill_cells, read_numbers

# Given the names of a file's columns, says which to read.
Selector = Callable[[list[str]], list[str]]
NUMBERED = re.compile(r" \[column \d+\]$")


def source_of(table: pd.DataFrame) -> str:
    """What to call a table in a message."""
    return str(table.attrs.get("source", "The table"))


def listed(names: Iterable[object], most: int = 30) -> str:
    """Names for a message."""
    shown = [repr(str(name)[:60]) for name in names]
    return ", ".join(shown[:most]) + (f" and {len(shown) - most} more" if len(shown) > most else "")


def unique_names(header: Sequence[object]) -> list[str]:
    """Trimmed headers. Blank and repeated ones get their position, so that neither twin is taken by chance."""
    names = [" ".join(str(cell).strip(SPACES).split()) for cell in header]
    counts = Counter(names)
    return [
        name if name and counts[name] == 1 else f"{name or 'unnamed'} [column {position}]"
        for position, name in enumerate(names, 1)
    ]


def _loose(name: object) -> str:
    text = unicodedata.normalize("NFKC", NUMBERED.sub("", str(name))).strip(SPACES)
    return re.sub(r"[\s_]+", "_", text.casefold())


def matching_names(names: Iterable[Any], name: object) -> list[Any]:
    """The names that equal `name`, or failing that differ from it only in case and spaces."""
    names = list(names)
    return (
        [other for other in names if other == name]
        or [other for other in names if str(other).strip(SPACES) == str(name).strip(SPACES)]
        or [other for other in names if _loose(other) == _loose(name)]
    )


def match_name(names: Iterable[Any], name: object, source: str) -> Any:
    """The one name that `name` stands for."""
    names = list(names)
    found = matching_names(names, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{source} has {len(found)} columns that could be {name!r}: {listed(found)}. Rename all but one."
        )
    by_key = {_loose(other): other for other in names}
    # Shapefiles cut names to ten characters.
    nearest = difflib.get_close_matches(_loose(name), by_key, n=1) or [_loose(name)[:10]]
    hint = f" Did you mean {by_key[nearest[0]]!r}?" if nearest[0] in by_key else ""
    raise InputError(f"{source} has no column {name!r}.{hint} Its columns are {listed(names)}.")


def find_column(table: pd.DataFrame, name: str) -> str:
    """The header of the column that `name` stands for, despite letter case and stray spaces."""
    return match_name(table.columns, name, source_of(table))


def has_column(table: pd.DataFrame, name: str) -> bool:
    """Whether any column answers to `name`."""
    return bool(matching_names(table.columns, name))


def choose_layer(names: Sequence[str], layer: str | None, source: str, kind: str = "layer") -> str:
    """The layer, sheet or archive member asked for, or the only one."""
    found = list(names) if layer is None else matching_names(names, layer)
    if len(found) == 1:
        return found[0]
    if not names:
        raise InputError(f"{source} holds no {kind} that can be read. Check that it is the right file.")
    problem = f"holds {len(names)} {kind}s" if layer is None else f"has no {kind} {layer!r}"
    raise InputError(f"{source} {problem}. Choose with layer=, from {listed(names)}.")


def numeric_columns(table: pd.DataFrame, names: Iterable[str]) -> pd.DataFrame:
    """These columns as float64, under the names asked for, with NaN for missing values and fill.

    Every row is kept, with its index. Text that is no number is an error that gives its place.
    """
    names = [names] if isinstance(names, str) else list(names)
    columns = {name: column_values(table, name) for name in names}
    numeric = pd.DataFrame(columns, index=table.index, copy=True)
    numeric.attrs = table.attrs
    return numeric


def column_values(table: pd.DataFrame, name: str) -> np.ndarray:
    """One column of `numeric_columns`, which may share the table's memory."""
    column = table[find_column(table, name)]
    is_numeric = column.dtype.kind in "biuf"
    values = column.to_numpy(np.float64, na_value=np.nan) if is_numeric else _parsed(column, table)
    fill = fill_cells(values)
    return values if fill is None else np.where(fill, np.nan, values)


def _parsed(column: pd.Series, table: pd.DataFrame) -> np.ndarray:
    cells = column.astype(object).where(column.notna(), None).tolist()
    text = [cell if cell is None or isinstance(cell, str) else _written(cell) for cell in cells]
    known = table.attrs.get("lines", {}).get(column.name)
    # In a column made in Python, as opposed to one that a file left in doubt, 1.234 is what Python says it is.
    usual = "" if known or any("," in cell for cell in text if cell) else "."
    reading = read_numbers(pa.chunked_array([pa.array(text, pa.large_string())]), usual)
    if reading.values is not None:
        return reading.values.cast(pa.float64(), safe=False).to_numpy()
    cell = str(text[reading.position]).strip(SPACES)
    place = known[1] if known and known[0] == cell else f"row {column.index[reading.position]}"
    raise InputError(f"{source_of(table)}, {place}, column {column.name!r}: {cell[:60]!r} {reading.problem}.")


def _written(cell: object) -> str:
    """A Python value as text that can be read only one way."""
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    return f"{cell:.17e}" if isinstance(cell, float | np.floating) else str(cell)


def labels(column: pd.Series) -> pd.Series:
    """Codes or names as trimmed text, with None for missing ones. The code 3.0 is "3"."""
    codes, values = pd.factorize(column.map(str, na_action="ignore") if _holds_lists(column) else column)
    text = np.array([*map(_label, values), None], dtype=object)
    return pd.Series(text[codes], index=column.index, name=column.name, dtype=object)


def _holds_lists(column: pd.Series) -> bool:
    return column.dtype == object and any(isinstance(cell, list | dict | np.ndarray) for cell in column)


def _label(value: object) -> str | None:
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value)).replace("\u00a0", " ").strip(SPACES) or None

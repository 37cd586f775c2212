"""Excel workbooks."""

import re
import warnings
import zipfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pyarrow as pa

from sylvar import _limits
from sylvar._errors import InputError, SylvarError, import_extra
from sylvar._io.tabular.columns import Selector, choose_layer
from sylvar._io.tabular.layout import find_layout, tidy
from sylvar._io.tabular.numbers import proven_mark
from sylvar._io.tabular.sheet import HEAD_ROWS, Record, Sheet, batched, no_header, read_sheet


def read_workbook(
    path: Path, select: Selector, record: Record, layer: str | None = None, decimal: str | None = None
) -> pa.Table:
    """Read the sheet named `layer`, or the only one that holds a table."""
    typed: set[str] = set()
    sheets = _sheets(path, record.source, layer, decimal or ".", typed)
    tables = [name for name, rows in sheets.items() if _holds_numbers(rows)] or list(sheets)
    if not tables:
        raise no_header(record.source, [])
    name = choose_layer(tables, None, record.source, "sheet")
    if len(sheets) > 1:
        record.notes.append(f"{record.source}: the sheet {name!r} was read, as no other holds a table.")
    width = max(map(len, sheets[name]))
    _limits.check(8 * width * len(sheets[name]), _limits.MEMORY, record.source)
    rows = [row + [""] * (width - len(row)) for row in sheets[name]]
    layout = find_layout(rows[:HEAD_ROWS])
    if layout is None:
        raise no_header(record.source, rows)
    body = list(enumerate(rows, 1))[layout.first :]
    # Only numbers typed as text can be in doubt, and only others typed as text tell their convention.
    proven = proven_mark(tidy(list(typed)))
    usual = decimal or (proven if len(proven) == 1 else "")
    sheet = Sheet(rows[:HEAD_ROWS], layout, lambda: batched(body, width), usual, decimal, "row")
    return read_sheet(sheet, select, record)


def _holds_numbers(rows: list[list[str]]) -> bool:
    layout = find_layout(rows[:HEAD_ROWS])
    return layout is not None and bool(layout.numeric) and layout.width > 1


def _sheets(
    path: Path, source: str, layer: str | None, decimal: str, typed: set[str]
) -> dict[str, list[list[str]]]:
    """The cells of the chosen sheet, or of every visible one that is not empty. Text is added to `typed`."""
    openpyxl = import_extra("openpyxl", "excel", f"Reading {source}")
    try:
        with zipfile.ZipFile(path) as archive:
            _limits.check(sum(part.file_size for part in archive.infolist()), _limits.WORKBOOK_BYTES, source)
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            names = [sheet.title for sheet in book.worksheets if sheet.sheet_state == "visible"]
            if layer is not None:
                names = [choose_layer([sheet.title for sheet in book.worksheets], layer, source, "sheet")]
            sheets = {name: _cells(book[name], decimal, typed) for name in names}
    except SylvarError:
        raise
    except Exception as error:  # openpyxl lets through whatever its XML and zip readers raise
        raise InputError(f"{source} is not a sound xlsx workbook ({error}). Save it again.") from error
    return {name: rows for name, rows in sheets.items() if any(rows)}


def _cells(sheet: Any, decimal: str, typed: set[str]) -> list[list[str]]:
    # Some programs store a wrong size, which would cut the table short.
    sheet.reset_dimensions()
    rows = []
    for row in sheet.iter_rows():
        typed.update(cell.value for cell in row if isinstance(cell.value, str))
        rows.append(_without_trailing(_text(cell, decimal) for cell in row))
    return rows


def _without_trailing(cells: Iterable[str]) -> list[str]:
    row = tidy(list(cells))
    while row and not row[-1]:
        row.pop()
    return row


def _text(cell: Any, decimal: str) -> str:
    """A cell as text that reads back as the same number."""
    value = cell.value
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        value = int(value)
    if isinstance(value, float) or (isinstance(value, int) and abs(value) >= 1e15 and value % 10 == 0):
        # Excel keeps 15 digits, so a longer number is not exact. A fourth decimal marks 1.234 as no thousand.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(float(value))).replace(".", decimal)
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return "" if value is None else str(value)

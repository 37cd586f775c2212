"""CSV, TSV and their kin. Arrow reads a file that is a perfect rectangle; Python's csv module reads any other."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._io.tabular.columns import Selector
from sylvar._io.tabular.layout import Layout, Row, find_layout, footer_length, tidy
from sylvar._io.tabular.numbers import MISSING, marks_of, proven_mark
from sylvar._io.tabular.sheet import HEAD_ROWS, Record, Sheet, batched, header_names, no_header, read_sheet
from sylvar._io.text import BLOCK, as_utf8

DELIMITERS = "\t;|,"
# Stands for the delimiter of a file that has one column.
NO_DELIMITER = "\x1f"
ARROW_BLOCK = 2**22


class _Dialect(NamedTuple):
    delimiter: str
    head: list[list[str]]
    ends: list[int]  # the line on which each row of `head` ends
    layout: Layout | None


class _Irregular(Exception):
    """The file is not one row of equal length on each line."""


def read_delimited(
    path: Path, select: Selector, record: Record, encoding: str | None = None, decimal: str | None = None
) -> pa.Table:
    """Read delimited text, finding its encoding, delimiter, header and decimal mark."""
    # The default of 128 kB is too small for a polygon written as text.
    csv.field_size_limit(max(csv.field_size_limit(), 2**27))
    with as_utf8(path, record.source, record.notes, encoding) as plain:
        delimiter, head, ends, layout = _find_dialect(plain)
        if layout is None:
            raise no_header(record.source, head)
        share = len(select(header_names(head, layout))) / layout.width
        _limits.check(share * plain.stat().st_size, _limits.MEMORY, record.source)
        skip = ends[layout.first - 1]
        usual = decimal or _usual_mark(head[layout.first :], layout, delimiter, record)
        sheet = Sheet(
            head, layout, lambda: _arrow_batches(plain, delimiter, skip, layout.width), usual, decimal
        )
        before = record.dropped.copy()
        if len(head) >= HEAD_ROWS and delimiter != " ":
            with suppress(_Irregular):
                return read_sheet(sheet, select, record)
        record.dropped = before

        def batches() -> Iterator[pa.Table]:
            return batched(
                _squared(_rows(plain, delimiter, skip, record.source), layout, record), layout.width
            )

        return read_sheet(replace(sheet, batches=batches), select, record)


def _find_dialect(path: Path) -> _Dialect:
    with path.open(encoding="utf-8-sig") as file:
        lines = list(islice(file, 2 * HEAD_ROWS))
    if lines and (declared := re.match(r'"?sep=(.)"?[,;\s]*$', lines[0], re.IGNORECASE)):
        return _dialect(["\n", *lines[1:]], declared[1] if declared[1] != '"' else ",")
    text = "".join(lines)
    dialects = [_dialect(lines, delimiter) for delimiter in DELIMITERS if delimiter in text]
    tables = [dialect for dialect in dialects if dialect.layout and dialect.layout.width > 1]
    best = max(tables, key=_merit, default=None)
    if best and _merit(best)[0] > 0:
        return best
    spaced = _dialect(lines, " ")
    if spaced.layout and spaced.layout.width > 1 and spaced.layout.numeric and _merit(spaced)[0] == 2:
        return spaced
    return best or _dialect(lines, NO_DELIMITER)


def _dialect(lines: list[str], delimiter: str) -> _Dialect:
    reader = csv.reader(_spaced(lines, delimiter), delimiter=delimiter, skipinitialspace=True)
    head, ends = [], []
    with suppress(csv.Error):
        for row in islice(reader, HEAD_ROWS):
            head.append(tidy(row))
            ends.append(reader.line_num)
    return _Dialect(delimiter, head, ends, find_layout(head))


def _spaced(lines: Iterable[str], delimiter: str) -> Iterable[str]:
    return (line.strip() + "\n" for line in lines) if delimiter == " " else lines


def _merit(dialect: _Dialect) -> tuple[int, float, int]:
    """How well a delimiter splits a file: into rows as wide as the header, into numbers, and into many cells."""
    assert dialect.layout is not None
    width = dialect.layout.width
    body = [row for row in dialect.head[dialect.layout.first :] if any(row)]
    cells = [cell for row in body[:30] for cell in row if cell.lower() not in MISSING]
    fitting = sum(len(row) >= width and not any(row[width:]) for row in body)
    split = sum(len(row) > 1 for row in body)
    shape = 2 if 2 * fitting >= len(body) else int(2 * split >= len(body))
    return shape, sum(bool(marks_of(cell)) for cell in cells) / max(len(cells), 1), width


def _usual_mark(body: Sequence[Row], layout: Layout, delimiter: str, record: Record) -> str:
    """The decimal mark that the file's first rows prove. Failing that, commas between cells imply points."""
    cells = [row[column] for row in body for column in layout.numeric if column < len(row)]
    proven = proven_mark(cells)
    if proven:
        return proven if len(proven) == 1 else ""
    if any("," in cell for cell in cells) or delimiter == ";":
        return ""
    # Among tabs, 987 above 1.234 looks like grouped thousands. Fixed decimals have a point in every cell.
    points = [
        {"." in row[column] for row in body if column < len(row) and marks_of(row[column])}
        for column in layout.numeric
    ]
    if delimiter != "," and {True, False} in points:
        return ""
    if delimiter != "," and (example := next((cell for cell in cells if "." in cell), None)):
        record.notes.append(f"{record.source}: the point in {example} was taken as a decimal point.")
    return "."


def _arrow_batches(path: Path, delimiter: str, skip: int, width: int) -> Iterator[pa.Table]:
    names = [str(position) for position in range(width)]
    line = skip
    try:
        with (
            pa.OSFile(str(path)) as file,
            pyarrow.csv.open_csv(
                file,
                pyarrow.csv.ReadOptions(
                    column_names=names, skip_rows=skip, block_size=ARROW_BLOCK, use_threads=False
                ),
                pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
            ) as reader,
        ):
            for batch in reader:
                yield pa.table([*batch.columns, np.arange(len(batch)) + line + 1], names=[*names, "line"])
                line += len(batch)
    except ValueError as error:
        raise _Irregular from error
    # An unclosed quote swallows lines without any complaint from the parser.
    if line != _plain_line_count(path, delimiter):
        raise _Irregular


def _plain_line_count(path: Path, delimiter: str) -> int:
    """The number of lines; -1 if a quote follows padding, which Arrow would keep as part of the cell."""
    count, last = 0, b""
    with path.open("rb") as file:
        while block := file.read(BLOCK):
            if b'"' in block and f'{delimiter} "'.encode() in block:
                return -1
            count, last = count + block.count(b"\n"), block[-1:]
    return count + (last != b"\n")


def _rows(path: Path, delimiter: str, skip: int, source: str) -> Iterator[tuple[int, Row]]:
    """Each row after the first `skip` lines, with the line on which it starts."""
    with path.open(encoding="utf-8-sig") as file:
        lines = _spaced(islice(file, skip, None), delimiter)
        reader = csv.reader(_closed(lines), delimiter=delimiter, skipinitialspace=True)
        start = skip + 1
        try:
            for row in reader:
                end = skip + reader.line_num
                if row == ["\0"]:
                    return
                if end > start and _swallows_rows(row, delimiter):
                    raise csv.Error("a quotation mark is not closed")
                yield start, row
                start = end + 1
        except csv.Error as error:
            raise InputError(f"{source}, line {start}: {error}. Correct that line.") from error


def _closed(lines: Iterable[str]) -> Iterator[str]:
    """The lines and an end mark, which turns up inside a cell if the last quote is left open."""
    yield from lines
    yield "\0"


def _swallows_rows(row: Row, delimiter: str) -> bool:
    """Whether a cell of several lines holds the end of the file, or what looks like a row of the table."""
    inner = [line for cell in row for line in cell.split("\n")[1:]]
    return "\0" in row[-1] or any(
        line.count(delimiter) >= max(len(row) - 1, 1) and any(map(marks_of, line.split(delimiter)))
        for line in inner
    )


def _squared(rows: Iterable[tuple[int, Row]], layout: Layout, record: Record) -> Iterator[tuple[int, Row]]:
    """Rows made as wide as the header, where that cannot move a value into the wrong column."""
    width = layout.width
    short: list[tuple[int, int]] = []
    keeps_trailing = False
    for line, row in rows:
        if len(row) == width:
            keeps_trailing = keeps_trailing or (not row[-1] and any(row))
        elif not any(cells := tidy(row)):
            row = [""] * width
        elif cells[0].startswith("# ") or (len(row) > width and footer_length([cells], layout)):
            # Free text that happens to hold the delimiter.
            row = [" ".join(cells), *[""] * (width - 1)]
        elif any(cells[width:]):
            raise InputError(
                f"{record.source}, line {line}, has {len(row)} cells, but the header has {width}. Look for a "
                "decimal comma or a delimiter in a name, and put that cell in quotes; or name every column."
            )
        else:
            if len(row) < width and not footer_length([cells], layout):
                short.append((line, len(row)))
            row = [*row, *[""] * width][:width]
        yield line, row
    if short and keeps_trailing:
        raise InputError(
            f"{record.source}, line {short[0][0]}, has {short[0][1]} cells, but the header has {width}. "
            "Add the missing cell, empty if need be, or check whether the file was cut short."
        )
    if short:
        record.caution(
            f"{record.source}: {len(short):,} row(s), first on line {short[0][0]}, have fewer cells than the "
            "header. Their last columns were left empty: check that no other cell is the missing one."
        )

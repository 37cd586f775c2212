"""From the text cells of a CSV file or a worksheet to typed columns, a batch of rows at a time."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sylvar import _limits
from sylvar._errors import InputError, warn
from sylvar._io.tabular import numbers
from sylvar._io.tabular.columns import Selector, unique_names
from sylvar._io.tabular.layout import Layout, Row, footer_length, tidy

HEAD_ROWS = 200
FOOTER_ROWS = 30
BATCH_CELLS = 400_000
TOTALS = ("Total", "TOTAL", "Subtotal", "SUBTOTAL", "Grand Total")


@dataclass
class Record:
    """What a reader did to a table. `lines` gives, by column, the first cell that is not a number."""

    source: str
    notes: list[str] = field(default_factory=list)
    dropped: Counter[str] = field(default_factory=Counter)
    lines: dict[str, tuple[str, str]] = field(default_factory=dict)

    def caution(self, sentence: str) -> None:
        """Note something that could change a result, and warn of it."""
        if sentence not in self.notes:
            self.notes.append(sentence)
            warn(sentence)


@dataclass(frozen=True)
class Sheet:
    """Rows of text under a header. Each batch has a column for each header cell, then the line numbers."""

    head: Sequence[Row]
    layout: Layout
    batches: Callable[[], Iterator[pa.Table]]
    usual: str  # the decimal mark to take for a column that proves none
    decimal: str | None = None
    place: str = "line"


def batched(rows: Iterable[tuple[int, Row]], width: int) -> Iterator[pa.Table]:
    """Numbered rows of `width` cells, as batches."""
    remaining = iter(rows)
    while batch := list(islice(remaining, BATCH_CELLS // width + 1)):
        lines, cells = zip(*batch, strict=True)
        columns = [pa.array(column, pa.string()) for column in zip(*cells, strict=True)]
        yield pa.table([*columns, pa.array(lines, pa.int64())], names=[*map(str, range(width)), "line"])


def header_names(head: Sequence[Row], layout: Layout) -> list[str]:
    """The columns' names. NumPy writes the header as a comment."""
    first, *rest = head[layout.header]
    return unique_names([first.removeprefix("# "), *rest])


def read_sheet(sheet: Sheet, select: Selector, record: Record) -> pa.Table:
    """The selected columns: numbers where every cell is one, and otherwise text."""
    header = sheet.head[sheet.layout.header]
    _limits.check(len(header), _limits.TABLE_COLUMNS, record.source)
    names = header_names(sheet.head, sheet.layout)
    _note_margins(sheet, record)
    positions = [names.index(name) for name in select(names)]
    body = sheet.head[sheet.layout.first :]
    # A column like 1.234 waits as text until all of it has been seen, unless the point is known to be decimal.
    plain = {
        position: sheet.decimal != ","
        and (
            sheet.usual == "." or "." in numbers.proven_mark(row[position] for row in body if row[position:])
        )
        for position in positions
    }
    chunks, late, lines = _collect(sheet, plain, record)
    if late:
        again = _collect(sheet, dict.fromkeys(late), Record(record.source))[0]
        chunks.update(again)
    columns = {}
    for position in positions:
        parts = chunks.pop(position)
        column = _typed(names[position], parts, sheet, lines, record)
        if header[position] or column.null_count < len(column):
            columns[names[position]] = column
    return pa.table(columns)


def _note_margins(sheet: Sheet, record: Record) -> None:
    header, first = sheet.layout.header, sheet.layout.first
    if title := [row for row in sheet.head[:header] if any(row)]:
        record.notes.append(f"{record.source}: {len(title)} line(s) above the header were skipped.")
    if units := [cell for row in sheet.head[header + 1 : first] for cell in row if cell]:
        record.notes.append(f"{record.source}: the units under the header ({', '.join(units)}) were skipped.")


def _collect(
    sheet: Sheet, plain: Mapping[int, bool | None], record: Record
) -> tuple[dict[int, list[pa.ChunkedArray]], list[int], list[Sequence[int]]]:
    """Gather columns, turning plain numbers into arrays at once so that their text is never held.

    `plain` says by column whether decimal points may be read (None: keep the text). Also returns the columns
    that proved to be text only after numbers were made of them, and each batch's line numbers.
    """
    chunks: dict[int, list[pa.ChunkedArray]] = {position: [] for position in plain}
    text = {position for position, points in plain.items() if points is None}
    late: list[int] = []
    lines: list[Sequence[int]] = []
    for batch in _data_rows(sheet, record):
        numbered = batch["line"].to_numpy()
        lines.append(range(numbered[0], numbered[-1] + 1) if np.ptp(numbered) < len(batch) else numbered)
        _limits.check(numbered[-1], _limits.TABLE_ROWS, record.source)
        for position, parts in chunks.items():
            if position in late:
                continue
            cells = batch.column(position)
            values = None if position in text else _plain(cells, bool(plain[position]))
            if values is None and position not in text:
                text.add(position)
                if parts:
                    late.append(position)
            parts.append(cells if values is None else values)
    for position, parts in chunks.items():
        if position not in text and len({part.type for part in parts}) > 1:
            widest = _common_type(parts)
            if widest is None:
                late.append(position)
            else:
                chunks[position] = [part.cast(widest) for part in parts]
    return chunks, late, lines


def _common_type(parts: list[pa.ChunkedArray]) -> pa.DataType | None:
    """Float, if that loses no digits of the batches that came out as integers."""
    whole = [part for part in parts if pa.types.is_integer(part.type)]
    extremes = [abs(value or 0) for part in whole for value in pc.min_max(part).as_py().values()]
    return pa.float64() if max(extremes) < 2**53 else None


def _plain(cells: pa.ChunkedArray, points: bool) -> pa.ChunkedArray | None:
    """The cells as numbers if they are written the plain way, which is the fast case."""
    try:
        values = numbers.plain_numbers(cells)
    except pa.ArrowInvalid:
        cells = _without_absent(cells)
        try:
            values = numbers.plain_numbers(cells)
        except pa.ArrowInvalid:
            return None
    usable = points or pa.types.is_integer(values.type)
    return values if usable and not numbers.is_code(cells, values) else None


def _without_absent(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = numbers.trimmed(cells)
    return numbers.blanked(cells, pc.is_in(cells, pa.array(numbers.ABSENT)))


def _typed(
    name: str, parts: list[pa.ChunkedArray], sheet: Sheet, lines: list[Sequence[int]], record: Record
) -> pa.ChunkedArray:
    column = pa.chunked_array(
        [chunk for part in parts for chunk in part.chunks], parts[0].type if parts else pa.float64()
    )
    if column.type != pa.string():
        return column
    column = _without_absent(column)
    if (truth := numbers.booleans(column)) is not None:
        return truth
    # Most text columns show at the top that they are text, which spares a pass over the rest.
    reading = numbers.read_numbers(column[:HEAD_ROWS], ".", sheet.decimal)
    if not reading.problem.startswith("is not a number"):
        reading = numbers.read_numbers(column, sheet.usual, sheet.decimal)
    if reading.values is None:
        line = next(islice((line for batch in lines for line in batch), reading.position, None))
        record.lines[name] = (column[reading.position].as_py(), f"{sheet.place} {line}")
        if pc.any(pc.is_in(column, pa.array(TOTALS))).as_py():
            record.caution(
                f"{record.source}: {name!r} holds a total among its rows. Remove it unless it is data."
            )
        return column
    if reading.assumed:
        sentence = f"{record.source}: in {name!r}, {reading.assumed}, going by the rest of the file."
        (record.caution if pa.types.is_integer(reading.values.type) else record.notes.append)(sentence)
    return column if numbers.is_code(column, reading.values) else reading.values


def _data_rows(sheet: Sheet, record: Record) -> Iterator[pa.Table]:
    """The batches without footers, blank rows, comments and repeats of the header."""
    held = None
    for batch in sheet.batches():
        if held is not None and len(batch) > FOOTER_ROWS:
            yield from _without_fillers(held, sheet, record)
            held = None
        held = batch if held is None else pa.concat_tables([held, batch])
    if held is None:
        return
    filled = np.flatnonzero(~_blank(held.columns[:-1]))
    held = held[: filled[-1] + 1 if filled.size else 0]
    last = held[max(len(held) - FOOTER_ROWS, 0) :]
    tail = [tidy(row) for row in zip(*(column.to_pylist() for column in last.columns[:-1]), strict=True)]
    count = footer_length(tail, sheet.layout)
    if footer := [next(filter(None, row)) for row in tail[len(tail) - count :] if any(row)]:
        record.dropped["footer or total"] += len(footer)
        record.caution(
            f"{record.source}: the last row(s), {footer[0][:40]!r} on, are a footer and were skipped."
        )
    yield from _without_fillers(held[: len(held) - count], sheet, record)


def _blank(columns: list[pa.ChunkedArray]) -> np.ndarray:
    blank = np.ones(len(columns[0]), bool)
    for column in columns:
        if not blank.any():
            break
        blank &= pc.equal(pc.ascii_trim_whitespace(column), "").to_numpy()
    return blank


def _without_fillers(batch: pa.Table, sheet: Sheet, record: Record) -> Iterator[pa.Table]:
    cells = batch.columns[:-1]
    header = sheet.head[sheet.layout.header]
    named = [position for position, name in enumerate(header) if name]
    same = [pc.equal(cells[position], header[position]) for position in named[-2:]]
    repeats = reduce(pc.and_, same).to_numpy() & bool(sheet.layout.numeric)
    comments = pc.starts_with(cells[0], "#").to_numpy() & (len(cells) > 1)
    if comments.any():
        comments &= _blank(cells[1:])
    for reason, rows in (("repeated header", repeats), ("comment line", comments)):
        if rows.any():
            record.dropped[reason] += int(rows.sum())
    skipped = repeats | comments | _blank(cells)
    if not skipped.all():
        yield batch.filter(~skipped) if skipped.any() else batch


def no_header(source: str, rows: Sequence[Row]) -> InputError:
    """The error for a sheet in which no header was found."""
    if not any(map(any, rows)):
        return InputError(f"{source} is empty. Check that it is the right file, and that it was saved.")
    return InputError(f"{source} has no header: its first row is numbers. Add a row of column names.")

"""Where the table is on a sheet: its header, and the titles, units and footers around it."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from sylvar._io.tabular.numbers import MISSING, SPACES, is_word, marks_of

Row = Sequence[str]

UNIT = re.compile(
    r"[\[(].*[\])]|units?:?|%|°\s?[cnewf]?|"
    r"(?:(?:mg|kg|g|t|tonnes?|tons?|lbs?|c|ha|acres?|ac|[kcdm]?m|ft|in|met(?:er|re)s?|feet|deg|degrees?|dd|"
    r"north|east|yr|years?|percent|pct|stems|trees|count|n|per)[-−⁻^\d¹²³]*[\s/·*._]*){1,4}",
    re.IGNORECASE,
)
SUMMARY = re.compile(
    r"(?:(?:grand|overall) )?(?:totals?|totale|totaal|sum|summe|suma|soma|somme|gesamt|mean|average|avg|"
    r"mittelwert|moyenne|promedio|média|median|min|minimum|max|maximum|count|std|stdev|std\.? dev\.?)\s*:?",
    re.IGNORECASE,
)
REMARK = re.compile(
    r"[#*©]|\(?\d+ (?:rows?|records?)\b|(?:sources?|notes?|exported|generated|created|printed|end of)\b",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """The header's row, the first row of data, and the columns that hold numbers."""

    header: int
    first: int
    numeric: frozenset[int]
    width: int


def tidy(row: Row) -> list[str]:
    """The cells without padding."""
    return [cell.strip(SPACES) for cell in row]


def find_layout(rows: Sequence[Row]) -> Layout | None:
    """Find the header among the first tidy rows of a sheet; None if there is none."""
    filled = [index for index, row in enumerate(rows) if any(row)]
    if not filled:
        return None
    numeric = _numeric_columns([rows[index] for index in filled])
    header = _header_over_numbers(rows, filled, numeric)
    if header is None:
        header = _first_full_row(rows, filled)
        if not any(map(is_word, rows[header])):
            return None
    first = header + 1
    for index in [index for index in filled if index > header][:2]:
        if not _is_units(rows[index], numeric):
            break
        first = index + 1
    return Layout(header, first, numeric, len(rows[header]))


def _numeric_columns(rows: Sequence[Row]) -> frozenset[int]:
    """Columns that, from their first number down, hold at least as many numbers as words."""
    numbers: Counter[int] = Counter()
    words: Counter[int] = Counter()
    for row in rows:
        for column, cell in enumerate(row):
            if marks_of(cell):
                numbers[column] += 1
            elif column in numbers and cell.lower() not in MISSING:
                words[column] += 1
    return frozenset(column for column, count in numbers.items() if count >= words[column])


def _header_over_numbers(rows: Sequence[Row], filled: list[int], numeric: frozenset[int]) -> int | None:
    """The row with the most names, of those that have words where the rows below have numbers."""
    width = Counter(len(rows[index]) for index in reversed(filled)).most_common(1)[0][0]
    fill = max(sum(map(bool, rows[index])) for index in filled[-20:])
    scores, run = {}, 0
    for index in filled:
        row = rows[index]
        words = {column for column, cell in enumerate(row) if is_word(cell)}
        if numeric and 2 * len(words & numeric) >= len(numeric) and 2 * sum(map(bool, row)) >= fill:
            spaced = index + 1 < len(rows) and not any(rows[index + 1])
            scores[index] = (min(len(words), width), len(row) == width, row[0][:1] != "#", not spaced)
            run = 0
        elif len(row) == width and all(marks_of(row[column]) for column in numeric if column < width):
            run += 1
        if run >= (2 if scores else 8):
            break
    return max(scores, key=scores.__getitem__, default=None)


def _first_full_row(rows: Sequence[Row], filled: list[int]) -> int:
    """The header of a table that is all text, or whose columns are named by years."""
    counts = {index: sum(map(bool, rows[index])) for index in filled}
    usual = Counter(counts.values()).most_common(1)[0][0]
    least = max(usual - 1, min(2, max(counts.values())))
    return next(index for index in filled if counts[index] >= least)


def _is_units(row: Row, numeric: frozenset[int]) -> bool:
    cells = [row[column] for column in numeric if column < len(row) and row[column].lower() not in MISSING]
    units = sum(len(cell) < 40 and UNIT.fullmatch(cell) is not None for cell in cells)
    return bool(cells) and not any(map(marks_of, cells)) and 2 * units >= len(cells)


def footer_length(rows: Sequence[Row], layout: Layout) -> int:
    """How many of the last tidy rows are totals, remarks or blank, and not data."""
    count = 0
    for index in reversed(range(len(rows))):
        apart = any(not any(row) for row in rows[max(index - 1, 0) : index])
        if any(rows[index]) and not _is_footer(rows[index], layout, apart):
            break
        count += 1
    return count


def _is_footer(row: Row, layout: Layout, apart: bool) -> bool:
    cells = [(column, cell) for column, cell in enumerate(row) if cell]
    column, label = cells[0]
    if layout.numeric and SUMMARY.fullmatch(label):
        return not any(is_word(cell) for _, cell in cells[1:])
    has_numbers = any(marks_of(cell) for at, cell in cells if at in layout.numeric)
    if layout.numeric and REMARK.match(label):
        # A plot may be called #12 or Source 3.
        return not has_numbers or apart or ":" in label or column in layout.numeric
    if has_numbers or not is_word(label):
        return False
    return layout.width > 1 and len(cells) == 1 and (apart or column in layout.numeric or " " in label)

"""Numbers as people write them: decimal commas, thousands separators, padding and missing-value words."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

# These words are missing in any column. The rest could be names, so they are missing only among numbers.
ABSENT = ("", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "<NA>", "\\N")
MISSING = frozenset(
    {word.lower() for word in ABSENT}
    | {"n.a.", "n.a", "n.d.", "nd", "none", "nodata", "no data", "missing", "-nan", ".", "?", "-", "--"}
    | {"–", "—", "#div/0!", "#value!", "#num!", "#ref!", "#name?", "#null!", "#nv"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity"}
)
SPACES = " \t\r\n\u00a0\u2007\u2009\u202f\u200b\u200e\u200f\u3000\ufeff\x1a"
MINUS = "[−–‐‑－]"
GROUP = "[ '’\u00a0\u2009\u202f]"
SIGN, EXPONENT = "[+-]?", "(?:[eE][+-]?[0-9]+)?"
OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> str:
    """The numbers that can be written with this decimal mark, Indian grouping included."""
    mark, thousands = f"[{decimal}]", f"[{OTHER_MARK[decimal]}]"
    whole = (
        f"[0-9]+|[1-9][0-9]{{0,2}}(?:(?:{thousands}[0-9]{{3}})+|(?:{GROUP}[0-9]{{3}})+)"
        f"|[1-9][0-9]?(?:{thousands}[0-9]{{2}})+{thousands}[0-9]{{3}}"
    )
    return f"^{SIGN}(?:(?:{whole})(?:{mark}[0-9]*)?|{mark}[0-9]+){EXPONENT}$"


PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_COMPILED = {decimal: re.compile(pattern) for decimal, pattern in PATTERNS.items()}
_MINUS = re.compile(f"^{MINUS}")


def marks_of(cell: str) -> str:
    """The decimal marks under which a trimmed cell is a number: "", ".", "," or ".,"."""
    cell = _MINUS.sub("-", cell)
    return "".join(mark for mark, pattern in _COMPILED.items() if pattern.match(cell))


def is_word(cell: str) -> bool:
    """Whether a trimmed cell is neither a number nor a missing value."""
    return cell.lower() not in MISSING and not marks_of(cell)


def proven_mark(cells: Iterable[str]) -> str:
    """The decimal marks that some of these cells cannot do without."""
    found = {marks_of(cell) for cell in cells}
    return "".join(mark for mark in ".," if mark in found)


class Reading(NamedTuple):
    """A text column as numbers, or else the position of the cell that prevents it, and why."""

    values: pa.ChunkedArray | None
    position: int = -1
    problem: str = ""
    assumed: str = ""


def trimmed(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text without padding, and without the ="0123" in which exports wrap codes for Excel."""
    text = pc.utf8_trim(text, SPACES)
    if pc.any(pc.starts_with(text, '="')).as_py():
        text = pc.replace_substring_regex(text, '^="([^"]*)"$', r"\1")
    return text


def blanked(text: pa.ChunkedArray, missing: pa.ChunkedArray) -> pa.ChunkedArray:
    """Text with nulls where `missing` is true."""
    return pc.if_else(missing, None, text) if pc.any(missing).as_py() else text


def first_true(flags: pa.ChunkedArray) -> int:
    """The position of the first true flag, or -1."""
    return int(pc.index(flags, True).as_py())


def read_numbers(text: pa.ChunkedArray, usual: str = "", decimal: str | None = None) -> Reading:
    """Read a whole column by one convention.

    The decimal mark is `decimal`, or the one that the column's own cells prove. If they fit both, as
    1.234 does, it is the one `usual` in the rest of the file. If there is none, nothing is guessed.
    """
    text = trimmed(text)
    text = blanked(text, pc.is_in(pc.utf8_lower(text), pa.array(sorted(MISSING), text.type)))
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        text = pc.replace_substring_regex(text, f"(^|[eE]){MINUS}", r"\1-")
    fits = {mark: pc.match_substring_regex(text, pattern) for mark, pattern in PATTERNS.items()}
    if (position := first_true(pc.invert(pc.or_(fits["."], fits[","])))) >= 0:
        return Reading(None, position, "is not a number. Correct it, or leave the cell empty")
    misfits = {mark: pc.sum(pc.invert(fits[mark]), min_count=0).as_py() for mark in ".,"}
    mark = decimal or min(".,", key=misfits.__getitem__)
    if misfits[mark]:
        problem = f"does not fit the decimal mark {mark!r} of its column. Write every number one way"
        return Reading(None, first_true(pc.invert(fits[mark])), problem)
    doubtful = -1 if decimal or any(misfits.values()) else first_true(pc.match_substring_regex(text, "[.,]"))
    if doubtful < 0:
        return Reading(_converted(text, mark))
    if not usual:
        problem = (
            "could hold a decimal mark or a thousands separator. Save the table without thousands "
            "separators, as xlsx or comma-separated, or give decimal='.' or decimal=','"
        )
        return Reading(None, doubtful, problem)
    values = _converted(text, usual)
    return Reading(values, assumed=f"{text[doubtful].as_py()} was read as {values[doubtful].as_py()}")


def _converted(text: pa.ChunkedArray, decimal: str) -> pa.ChunkedArray:
    separators = f"^[+]|[{OTHER_MARK[decimal]}]|{GROUP}"
    if pc.any(pc.match_substring_regex(text, separators)).as_py():
        text = pc.replace_substring_regex(text, separators, "")
    return plain_numbers(pc.replace_substring(text, ",", ".") if decimal == "," else text)


def plain_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Numbers written the plain way, as integers where possible. Raises `ArrowInvalid` for other text."""
    floats = pc.cast(text, pa.float64())
    if pc.all(pc.ascii_is_decimal(pc.ascii_ltrim(text, "-")), min_count=0).as_py():
        for whole in (pa.int64(), pa.uint64()):
            try:
                return pc.cast(text, whole)
            except pa.ArrowInvalid:
                continue
    return floats


def booleans(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """A column of nothing but TRUE and FALSE as booleans; None for any other."""
    words = pa.array(["TRUE", "FALSE", "True", "False", "true", "false", None], text.type)
    if text.null_count < len(text) and pc.all(pc.is_in(text, words)).as_py():
        return pc.cast(text, pa.bool_())
    return None


def is_code(text: pa.ChunkedArray, values: pa.ChunkedArray) -> bool:
    """Whether `values` lose something of trimmed `text`: the zero of 01001, or digits of a long integer."""
    if pa.types.is_integer(values.type):
        return bool(pc.any(pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))).as_py())
    if (pc.max(pc.abs(values)).as_py() or 0) < 2**53:
        return False
    return bool(pc.any(pc.match_substring_regex(text, "^[0-9]{16,30}$")).as_py())


def fill_cells(values: np.ndarray) -> np.ndarray | None:
    """Where floats stand for "no value", or None if nowhere. −999 counts only as the sole negative value."""
    if not values.size or (np.fmin.reduce(values) > -999 and np.fmax.reduce(values) < 1e38):
        return None
    fill = (np.abs(values) >= 1e38) | (values == -9999) | (values == -99999) | (values == -999999)
    if (values[(values < 0) & ~fill] == -999).all():
        fill |= values == -999
    return fill if fill.any() else None

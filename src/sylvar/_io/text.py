"""Text as people save it: any byte-order mark, UTF-16, Windows-1252 and any line ends."""

import codecs
import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._io.files import existing_path, reading

BLOCK = 2**22
# UTF-32's mark begins with UTF-16's, so it is tried first.
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Western words have few accents in a row. Cyrillic, Greek or Japanese read as Windows-1252 has many.
FOREIGN_RUN = re.compile(rb"[\x80-\xff]{4}")
ACCENTED_WORD = re.compile(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*")


def read_text(path: str | os.PathLike[str]) -> str:
    """The text of a file, without a byte-order mark and with every line ended by a line feed."""
    file = existing_path(path)
    with reading(file.name):
        _limits.check(file.stat().st_size, _limits.TEXT_BYTES, file.name)
        with as_utf8(file, file.name, []) as plain:
            return plain.read_text(encoding="utf-8-sig").lstrip("\ufeff").rstrip("\x1a")


@contextmanager
def as_utf8(path: Path, name: str, notes: list[str], encoding: str | None = None) -> Iterator[Path]:
    """Yield the file itself if it is UTF-8, or else a temporary UTF-8 copy. A guess goes into `notes`."""
    encoding = _known(encoding) if encoding else _marked_encoding(path)
    fault = _first_fault(path, encoding or "utf-8", name)
    if fault and not encoding:
        encoding = "cp1252"
        notes.append(_western_note(path, name))
        fault = _first_fault(path, encoding, name)
    if fault:
        raise InputError(f"{name}, line {fault}, is not valid {encoding} text. Save the file again as UTF-8.")
    if encoding in (None, "utf-8"):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="sylvar-") as folder:
        copy = Path(folder, path.name)
        with path.open(encoding=encoding) as original, copy.open("w", encoding="utf-8", newline="") as plain:
            shutil.copyfileobj(original, plain)
        yield copy


def _known(encoding: str) -> str:
    try:
        "".encode(encoding)
        return codecs.lookup(encoding).name
    except (LookupError, TypeError) as error:
        raise InputError(f"The encoding {encoding!r} is unknown. Give one such as 'cp1250'.") from error


def _marked_encoding(path: Path) -> str | None:
    with path.open("rb") as file:
        head = file.read(4096)
    for mark, encoding in MARKS:
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _first_fault(path: Path, encoding: str, name: str) -> int:
    """The first line that does not decode, or 0."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with path.open("rb") as file:
        while True:
            block = file.read(BLOCK)
            try:
                text = decoder.decode(block, final=not block)
            except UnicodeError as error:
                return line + block[: getattr(error, "start", 0)].count(b"\n")
            if "\0" in text:
                raise InputError(
                    f"{name} holds zero bytes, so it is damaged or is not text. Check the file and its suffix."
                )
            if not block:
                return 0
            line += text.count("\n")


def _western_note(path: Path, name: str) -> str:
    """Say that a file is taken as Windows-1252, unless it plainly is in another script."""
    with path.open("rb") as file:
        blocks = iter(lambda: file.read(BLOCK), b"")
        block = next((block for block in blocks if not block.isascii()), b"")
    if re.search(rb"[\xc2\xc3][\x80-\xbf]", block):
        line = _first_fault(path, "utf-8", name)
        raise InputError(f"{name} is UTF-8, but line {line} is not. Retype that line and save it as UTF-8.")
    if FOREIGN_RUN.search(block):
        raise InputError(
            f"{name} is neither UTF-8 nor Western European text. Save it as UTF-8, "
            "or give a table's code page, such as encoding='cp1251'."
        )
    start = re.search(rb"[\x80-\xff]", block)
    found = ACCENTED_WORD.search(block, max(start.start() - 40, 0)) if start else None
    word = found.group()[:60].decode("cp1252", "replace") if found else ""
    return f"{name} is not UTF-8 and was read as Windows-1252. If {word!r} is misspelt, save it as UTF-8."

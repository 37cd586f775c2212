"""Finding an input file, and unpacking it from a zip or gzip archive."""

import difflib
import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

from sylvar import _limits
from sylvar._errors import InputError

# RuntimeError is zipfile's word for a password, and for a compression method that it lacks.
ARCHIVE_FAULTS = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)


def existing_path(source: object, expected: str = "a path") -> Path:
    """The path of an input that exists, or an error that suggests the nearest name."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"Expected {expected}, but got a {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    if os.path.exists(path):
        return path
    if "://" in str(source):
        raise InputError(f"{source} is an address. Download the file and give its path.")
    names = os.listdir(path.parent) if os.path.isdir(path.parent) and os.access(path.parent, os.R_OK) else []
    nearest = difflib.get_close_matches(path.name, names, n=1, cutoff=0.7)
    cure = f"Did you mean {nearest[0]}?" if nearest else "Check the path."
    raise InputError(f"{path} does not exist. {cure}")


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Turn the operating system's refusal to read a file into an `InputError`."""
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check that it is a file that you may read."
        ) from error


@contextmanager
def _unpacking(archive: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except ARCHIVE_FAULTS as error:
        raise InputError(
            f"Cannot unpack {archive.name}: {error}. Copy it again, or unpack it yourself."
        ) from error


def zip_members(archive: Path, suffixes: Collection[str]) -> list[str]:
    """The archive's files that have one of these suffixes, without the hidden copies that macOS adds."""
    with _unpacking(archive), zipfile.ZipFile(archive) as opened:
        paths = {name: PurePosixPath(name.replace("\\", "/")) for name in opened.namelist()}
    return sorted(
        name
        for name, path in paths.items()
        if path.suffix.lower() in suffixes and not path.name.startswith(".") and not name.endswith("/")
    )


@contextmanager
def unzipped(archive: Path, member: str) -> Iterator[Path]:
    """Yield a temporary copy of one member, with its side files of the same stem."""
    stem = os.path.splitext(member)[0].lower()
    with tempfile.TemporaryDirectory(prefix="sylvar-") as folder:

        def place(name: str) -> Path:
            # Only the last part of a stored name is used, so nothing lands outside the folder.
            return Path(folder, PurePosixPath(name.replace("\\", "/")).name.replace(":", "_"))

        with _unpacking(archive), zipfile.ZipFile(archive) as opened:
            parts = [part for part in opened.infolist() if os.path.splitext(part.filename)[0].lower() == stem]
            _limits.check(sum(part.file_size for part in parts), _limits.UNZIPPED_BYTES, archive.name)
            for part in parts:
                if not part.is_dir():
                    with opened.open(part) as packed, place(part.filename).open("wb") as copy:
                        shutil.copyfileobj(packed, copy)
        yield place(member)


@contextmanager
def gunzipped(archive: Path) -> Iterator[Path]:
    """Yield a temporary unpacked copy of a gzip file."""
    with tempfile.TemporaryDirectory(prefix="sylvar-") as folder:
        path = Path(folder, archive.stem)
        with _unpacking(archive), gzip.open(archive) as packed, path.open("wb") as copy:
            while block := packed.read(2**22):
                copy.write(block)
                _limits.check(copy.tell(), _limits.UNZIPPED_BYTES, archive.name)
        yield path

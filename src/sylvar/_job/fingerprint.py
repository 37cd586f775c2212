"""What a run depends on, so that saved blocks are reused only where nothing has changed."""

import glob
import hashlib
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

from sylvar import __version__
from sylvar._errors import InputError, SylvarError
from sylvar._io.output.atomic import SHAPEFILE_PARTS
from sylvar._io.rasters.origins import files_of
from sylvar._io.tabular.gedi import granule_files, is_gedi
from sylvar._job.settings import PointFile, RasterFile, Settings, ZoneFile
from sylvar._raster.zoning import is_raster

# Hashing a national raster would cost as much as a pass over it, so past this size its times must do.
_HASHED_BYTES = 2**28
_LIBRARIES = ("numpy", "scipy", "numba", "pandas", "rasterio", "pyproj", "shapely", "scikit-learn")


@dataclass(frozen=True)
class Fingerprint:
    """`files` describes each input's files for the record. `unsure` lists those that may change unseen."""

    digest: str
    files: dict[str, list[dict[str, Any]]]
    unsure: list[str]
    _states: dict[str, tuple[int, ...]]

    @property
    def local_paths(self) -> list[str]:
        return list(self._states)

    def require_unchanged(self) -> None:
        """Refuse results that may mix two versions of a file."""
        for path, state in self._states.items():
            if _state(path)[:2] != state[:2]:
                raise InputError(f"{path} changed while the job was running. Run it again.")


@cache
def library_versions() -> dict[str, str]:
    """The installed versions of the libraries that can move a number."""
    versions = {}
    for name in _LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    return versions


def take_fingerprint(job: Settings) -> Fingerprint:
    """Of the settings, the code and every input file. Inputs that cannot be listed are left to their readers."""
    files: dict[str, list[dict[str, Any]]] = {}
    states: dict[str, tuple[int, ...]] = {}
    unsure = []
    for key, file in job.files().items():
        try:
            local, remote = _files_behind(file)
        except SylvarError:
            local, remote = [], []
        states |= {path: _state(path) for path in local}
        hashed = sum(states[path][0] for path in local) <= _HASHED_BYTES
        files[key] = [_describe(path, states[path], hashed) for path in local]
        files[key] += [
            {"path": url.path, "bytes": url.size, "modified": url.version, "sha256": None} for url in remote
        ]
        unsure += [url.path for url in remote if url.version is None]
    content = [
        job.model_dump(),
        files,
        states,
        code_digest(),
        library_versions(),
        unsure and secrets.token_hex(),
    ]
    return Fingerprint(hashlib.sha256(json.dumps(content).encode()).hexdigest(), files, unsure, states)


def _files_behind(file: RasterFile | PointFile) -> tuple[list[str], list[Any]]:
    """The local files of an input, and its URLs."""
    if isinstance(file, PointFile) and is_gedi(file.path):
        return [str(path) for path in granule_files(file.path)], []
    if isinstance(file, PointFile) or (isinstance(file, ZoneFile) and not is_raster(file.path)):
        return list(_table_files(Path(file.path))), []
    found = files_of(file.path)
    local = [each.path for each in found if each.local and not os.path.isdir(each.path)]
    return local, [each for each in found if not each.local]


def _table_files(path: Path) -> Iterator[str]:
    if os.path.isdir(path):
        parts = sorted(path.glob("*"))
    else:
        parts = (
            [path, *sorted(path.parent.glob(f"{glob.escape(path.stem)}.*"))]
            if path.suffix.lower() == ".shp"
            else [path]
        )
    for part in dict.fromkeys(parts):
        if os.path.isfile(part) and (
            part == path or path.suffix == ".gdb" or part.suffix.lower() in SHAPEFILE_PARTS
        ):
            yield str(part)
    # A GeoPackage that is open in a GIS keeps its latest edits in this log.
    if _state(log := f"{path}-wal")[0]:
        yield log


def _state(path: str) -> tuple[int, ...]:
    """Size and times. The last also shows an edit after which the time of modification was set back."""
    try:
        status = os.stat(path)
    except OSError:
        return 0, 0, 0
    return status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _describe(path: str, state: tuple[int, ...], hashed: bool) -> dict[str, Any]:
    digest = None
    if hashed:
        with suppress(OSError), open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
    modified = datetime.fromtimestamp(state[1] / 1e9, UTC).isoformat(timespec="seconds")
    return {"path": path, "bytes": state[0], "modified": modified, "sha256": digest}


@cache
def code_digest() -> str:
    """Of the sources and not only the version, which an installation from git does not change."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join([__version__.encode(), *map(Path.read_bytes, sources)])).hexdigest()

"""Open datasets: a small pool of them, the GDAL settings that they are read under, and their errors."""

import os
import re
import threading
import uuid
import warnings
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache, lru_cache
from typing import Any

import rasterio
from rasterio._err import CPLE_BaseError
from rasterio.env import get_gdal_config, set_gdal_config
from rasterio.errors import NotGeoreferencedWarning, RasterioError

from sylvar._errors import InputError, SylvarError

_IDLE_HANDLES = 64
_CACHE_BYTES = 32 * 2**20

# Settings that keep a wrong number or foreign code out, whatever the environment says.
_FIXED = {
    "GDAL_VRT_ENABLE_PYTHON": "NO",
    "GTIFF_IGNORE_READ_ERRORS": "NO",
    "GDAL_ERROR_ON_LIBJPEG_WARNING": "YES",
}
_DEFAULTS = {
    "VRT_NUM_THREADS": "1",  # Dask supplies the threads.
    "GDAL_DISABLE_READDIR_ON_OPEN": "TRUE",  # Ask for sidecars by name: folders of tiles are long.
    "GDAL_HTTP_MAX_RETRY": "6",
    "GDAL_HTTP_RETRY_DELAY": "0.1",
    "GDAL_HTTP_CONNECTTIMEOUT": "10",
    "GDAL_HTTP_LOW_SPEED_TIME": "30",
    "GDAL_HTTP_LOW_SPEED_LIMIT": "1",
    "GDAL_HTTP_MULTIRANGE": "SERIAL",  # GDAL does not retry ranges that it fetches in parallel.
    # What GDAL knows of a URL, a failure included, would otherwise outlive every handle on it.
    "CPL_VSIL_CURL_NON_CACHED": "/vsicurl/:/vsis3/:/vsigs/:/vsiaz/",
}

Stamp = tuple[int, int, int, int]


@dataclass(eq=False)
class _Handle:
    token: str
    address: str
    dataset: Any
    stamps: dict[str, Stamp] = field(default_factory=dict)


_idle: list[_Handle] = []
_lock = threading.RLock()  # The garbage collector may call `_close_all` while it is held.


def _forget_after_fork() -> None:
    global _idle, _lock
    _idle, _lock = [], threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_after_fork)


@cache
def _prepare_process() -> None:
    """GDAL's block cache takes 5% of memory, though a pass reads each tile once."""
    if "GDAL_CACHEMAX" not in os.environ:
        set_gdal_config("GDAL_CACHEMAX", min(_CACHE_BYTES, get_gdal_config("GDAL_CACHEMAX")))


def _settings() -> rasterio.Env:
    _prepare_process()
    theirs = {*os.environ, *(rasterio.env.getenv() if rasterio.env.hasenv() else ())}
    return rasterio.Env(**{key: value for key, value in _DEFAULTS.items() if key not in theirs} | _FIXED)


def _take(key: str) -> _Handle | None:
    """An idle handle with this token or address."""
    with _lock:
        handle = next((each for each in reversed(_idle.copy()) if key in (each.token, each.address)), None)
        if handle:
            _idle.remove(handle)
        return handle


def _give_back(handle: _Handle) -> None:
    with _lock:
        _idle.append(handle)
        oldest = _idle.pop(0) if len(_idle) > _IDLE_HANDLES else None
    if oldest:
        oldest.dataset.close()


def _close_all(key: str) -> None:
    while handle := _take(key):
        handle.dataset.close()


@lru_cache(maxsize=4096)
def _retire_older(address: str, token: str) -> None:
    """Once for each `Source` in each process: older handles keep GDAL's copy of a URL's bytes alive."""
    _close_all(address)


def _stamp(path: str, name: str) -> Stamp:
    try:
        status = os.stat(path)
    except OSError as error:
        raise InputError(
            f"{name} cannot be read: {path}: {error.strerror}. "
            "Restore the file; on a cluster, every worker must see it at this path."
        ) from error
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


class Source:
    """A dataset that GDAL can open. It pickles as its address, and lends each handle to one thread at a time.

    Handles belong to one `Source` and its copies, so opening a file again never meets an old one.
    """

    failures: tuple[type[Exception], ...] = (RasterioError, CPLE_BaseError, UnicodeError)

    def __init__(self, address: str, name: str, file: str | None) -> None:
        """`file` is the local file behind `address`, if there is one."""
        self.address, self.name, self.file = address, name, file
        self._token = uuid.uuid4().hex
        self._first_header: str | None = None
        weakref.finalize(self, _close_all, self._token)

    @contextmanager
    def borrow(self, tiles: Sequence[str] = ()) -> Iterator[Any]:
        """The open dataset. It is opened afresh if its file or one of these `tiles` has been rewritten."""
        stamps = {path: _stamp(path, self.name) for path in (self.file, *tiles) if path}
        _retire_older(self.address, self._token)
        handle = _take(self._token)
        with _settings():
            if handle and any(handle.stamps.get(path, stamp) != stamp for path, stamp in stamps.items()):
                handle.dataset.close()
                handle = None
            handle = handle or _Handle(self._token, self.address, self._open())
            handle.stamps |= stamps
            try:
                yield handle.dataset
            except BaseException as error:
                handle.dataset.close()
                if isinstance(error, self.failures) and not isinstance(error, SylvarError | MemoryError):
                    raise self._failure("cannot be read", error) from error
                raise
            _give_back(handle)

    def _connect(self) -> Any:
        if self._first_header is not None:  # Warning filters are not safe to change on workers' threads.
            return rasterio.open(self.address, sharing=False)
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            return rasterio.open(self.address, sharing=False)

    def _header(self, dataset: Any) -> str:
        """What a layer takes from the header, and relies on at every read."""
        coding = dataset.dtypes, dataset.nodatavals, dataset.scales, dataset.offsets
        return repr((dataset.shape, dataset.transform[:6], coding))

    def _open(self) -> Any:
        try:
            dataset = self._connect()
        except (SylvarError, MemoryError):
            raise
        except self.failures as error:
            raise self._failure("cannot be opened as a raster", error) from error
        self._first_header = self._first_header or self._header(dataset)
        if self._header(dataset) != self._first_header:
            dataset.close()
            raise InputError(f"{self.name} has changed since it was opened. Open it again.")
        return dataset

    def _failure(self, what: str, error: BaseException) -> InputError:
        while str(error).endswith("for details.") and error.__cause__:
            error = error.__cause__
        cure = "Check the address and your access to it, and that the server is up."
        if self.file:
            cure = "If it is a raster, it is cut short or damaged: copy or download it again."
        # A URL's query and user name may hold secrets.
        cause = re.sub(r"\?[^\s'\"]+=[^\s'\"]*|(?<=://)[^/\s]*@", "", " ".join(str(error).split()))
        return InputError(f"{self.name} {what} ({cause.rstrip('.')}). {cure}")

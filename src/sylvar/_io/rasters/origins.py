"""The files behind a raster, for fingerprints and to keep outputs off inputs."""

import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from http.client import HTTPException
from typing import Any, NamedTuple
from urllib.request import Request, urlopen

import xarray as xr

from sylvar._io.rasters.addresses import SIDECAR_SUFFIXES, addresses_of, public_name
from sylvar._io.rasters.band import StoredBand
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.rasters.lazy import origin_of
from sylvar._io.rasters.mosaic import Mosaic
from sylvar._io.rasters.variables import StoredVariable
from sylvar._io.rasters.vrt import is_plain_path, sources_of


class InputFile(NamedTuple):
    """A file's absolute path or public URL, its bytes, and its time of change or ETag. None is unknown."""

    path: str
    local: bool
    size: int | None
    version: str | None

    def __fspath__(self) -> str:
        return self.path


def _addresses(raster: Any) -> Iterator[str]:
    if isinstance(raster, StoredBand | StoredVariable):
        yield raster.file.file or raster.file.address
    elif isinstance(raster, Mosaic):
        for tile in raster.tiles:
            yield from _addresses(tile)
    elif isinstance(raster, DerivedLayer):
        yield from _addresses(raster.source)
    elif isinstance(raster, xr.DataArray):
        if raster.chunks and isinstance(layer := origin_of(raster.data), Layer):
            yield from _addresses(layer)
        elif source := raster.encoding.get("source"):
            yield os.path.abspath(source) if is_plain_path(source) else source
    elif isinstance(raster, Mapping):
        yield from _addresses(raster.get("path"))
    elif isinstance(raster, str | os.PathLike | list | tuple):
        yield from (address.file or address.target for address in addresses_of(raster))


def _with_companions(path: str, listings: dict[str, dict[str, str]]) -> Iterator[str]:
    """A file and its sidecars, or a store and everything in it."""
    yield path
    if os.path.isdir(path):
        yield from sorted(os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names)
        return
    folder, name = os.path.split(path)
    if folder not in listings:
        listings[folder] = {}
        with suppress(OSError):
            listings[folder] = {each.lower(): each for each in os.listdir(folder)}
    for stem in (name.lower(), os.path.splitext(name)[0].lower()):
        found = (listings[folder].get(stem + suffix) for suffix in SIDECAR_SUFFIXES)
        yield from (os.path.join(folder, each) for each in found if each)


def _local(path: str) -> InputFile:
    try:
        status = os.stat(path)
    except OSError:
        return InputFile(path, True, None, None)
    return InputFile(path, True, status.st_size, str(status.st_mtime_ns))


def _remote(address: str) -> InputFile:
    url = address.removeprefix("/vsicurl/")
    for _ in range(3 if url.startswith(("http://", "https://")) else 0):
        # One byte, since a signed URL allows GET alone.
        with (
            suppress(OSError, HTTPException, ValueError),
            urlopen(Request(url, headers={"Range": "bytes=0-0"}), timeout=10) as reply,
        ):
            size = (
                reply.headers.get("Content-Range", "").rpartition("/")[2] or reply.headers["Content-Length"]
            )
            version = reply.headers.get("ETag") or reply.headers.get("Last-Modified")
            return InputFile(public_name(url), False, int(size) if str(size).isdecimal() else None, version)
    return InputFile(public_name(url), False, None, None)


def files_of(raster: Any, *, remote: bool = True) -> list[InputFile]:
    """Every file behind a layer, a path or an opened raster: tiles, a VRT's sources and sidecars too.

    Each works as a path. Without `remote`, URLs are left out and no server is asked. An entry whose
    `version` is None, as in object storage, cannot vouch that its file is unchanged.
    """
    addresses = dict.fromkeys(_addresses(raster))
    for path in [path for path in addresses if path.lower().endswith(".vrt") and os.path.isfile(path)]:
        addresses |= dict.fromkeys(address for address, _ in sources_of(path))
    listings: dict[str, dict[str, str]] = {}
    paths = (path for each in addresses if is_plain_path(each) for path in _with_companions(each, listings))
    urls = (address for address in addresses if remote and not is_plain_path(address))
    return [*map(_local, dict.fromkeys(paths)), *map(_remote, urls)]

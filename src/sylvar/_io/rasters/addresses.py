"""What a raster's path stands for: a file, a URL, or a folder or pattern of tiles."""

import glob
import os
from typing import Any, NamedTuple
from urllib.parse import urlsplit
from urllib.request import url2pathname

from sylvar._errors import InputError
from sylvar._io.rasters.vrt import is_plain_path
from sylvar._io.rasters.zarr_store import is_zarr

_TILE_SUFFIXES = (".tif", ".tiff", ".img", ".nc", ".nc4", ".jp2", ".asc", ".bil", ".bsq", ".hgt", ".rst")
SIDECAR_SUFFIXES = (
    ".aux.xml",
    ".xml",
    ".ovr",
    ".msk",
    ".aux",
    ".rrd",
    ".ige",
    ".hdr",
    ".prj",
    ".tfw",
    ".tifw",
    ".wld",
    ".vat.dbf",
    ".vat.cpg",
    ".rdc",
    ".gri",
)


class Address(NamedTuple):
    """What GDAL opens, what messages call it, and the local file behind it if there is one."""

    target: str
    name: str
    file: str | None


def _local(path: str) -> Address:
    whole = os.path.abspath(path)  # Workers have working folders of their own.
    return Address(f"/vsizip/{whole}" if whole.lower().endswith(".zip") else whole, path, whole)


def _special(text: str) -> Address:
    """A URL, or one of GDAL's forms such as NETCDF:"file.nc":agb."""
    if text.count('"') == 2 and os.path.exists(inner := text.split('"')[1]):
        whole = os.path.abspath(inner)
        return Address(text.replace(f'"{inner}"', f'"{whole}"'), text, whole)
    if text.startswith("file://"):
        return _local(url2pathname(urlsplit(text).path))
    scheme, colon, rest = text.partition(":/")
    if colon and not rest.startswith("/") and scheme in ("http", "https", "s3", "gs", "az"):
        text = f"{scheme}://{rest}"  # pathlib drops one of a URL's slashes.
    return Address(text, public_name(text), None)


def public_name(address: str) -> str:
    """A URL without its password and query, which often holds a token that must not reach a report."""
    scheme, slashes, rest = address.partition("://")
    if not slashes:
        return address
    host, slash, path = rest.partition("?")[0].partition("/")
    return f"{scheme}://{host.rpartition('@')[2]}{slash}{path}"


def _folder(path: str) -> list[str]:
    """The tiles in a folder and below it."""
    found = []
    for folder, subfolders, names in os.walk(path, onerror=_refuse_folder):
        subfolders[:] = [name for name in subfolders if not name.startswith((".", "__MACOSX"))]
        found += [os.path.join(folder, name) for name in names if not name.startswith(".")]
    tiles = sorted(file for file in found if file.lower().endswith(_TILE_SUFFIXES))
    if not tiles:
        raise InputError(
            f"The folder {path} holds no raster ({', '.join(_TILE_SUFFIXES)}). "
            'For other formats, give a pattern such as "tiles/*.dat".'
        )
    return tiles


def _refuse_folder(error: OSError) -> None:
    raise InputError(f"The folder {error.filename} cannot be listed: {error.strerror}.") from error


def addresses_of(path: Any) -> list[Address]:
    """The one dataset or the many tiles that a path, a pattern or a list of them names."""
    if isinstance(path, list | tuple) and path:
        return list(dict.fromkeys(address for each in path for address in addresses_of(each)))
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fsdecode(path):
        shown = (
            repr(path) if isinstance(path, str | list | None) else f"An object of type {type(path).__name__}"
        )
        raise InputError(f"{shown} is not the path of a raster. Give a file, a folder of tiles or a URL.")
    text = os.path.expanduser(os.fsdecode(path))
    if os.path.isdir(text) and not is_zarr(text) and not os.path.exists(os.path.join(text, "hdr.adf")):
        return [_local(tile) for tile in _folder(text)]
    if os.path.exists(text):
        return [_local(text)]
    if not is_plain_path(text):
        return [_special(text)]
    if not glob.has_magic(text):
        raise InputError(f"{text} does not exist. Check the path; the working folder is {os.getcwd()}.")
    matches = sorted(glob.glob(text, recursive=True))
    tiles = [
        match
        for match in matches
        if not match.lower().endswith(SIDECAR_SUFFIXES) and (not os.path.isdir(match) or is_zarr(match))
    ]
    if not tiles:
        raise InputError(f"No file matches {text}. Check the pattern; the working folder is {os.getcwd()}.")
    return [_local(tile) for tile in tiles]

"""Which files a lazy computation would read."""

import gc
import os
from collections.abc import Iterable
from pathlib import PurePath

_SUFFIXES = (".tif", ".tiff", ".zarr")
_PACKAGES = ("sylvar", "dask", "xarray", "rioxarray", "zarr")


def files_behind(roots: Iterable[object]) -> set[str]:
    """The GeoTIFFs and Zarr stores that layers or arrays refer to, through any arithmetic done on them.

    Each library keeps its paths in a place of its own, so this looks through all of their objects.
    """
    waiting, seen, files = list(roots), {}, set()
    while waiting:
        item = waiting.pop()
        if isinstance(item, str | PurePath):
            if os.fspath(item).rstrip("/").lower().endswith(_SUFFIXES):
                files.add(os.fspath(item))
        elif id(item) not in seen:
            package = str(type(item).__module__).partition(".")[0]
            if package == "sylvar" and hasattr(item, "__dict__"):
                seen[id(item)] = item
                # A name is for messages, and may be relative to an earlier working folder.
                waiting += [value for key, value in vars(item).items() if key != "name"]
            elif package in _PACKAGES or isinstance(item, dict | list | tuple):
                seen[id(item)] = item
                waiting += gc.get_referents(item)
    return files

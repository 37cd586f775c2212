"""The tiles behind a VRT, which GDAL would look for only when it reads them."""

import math
import os
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Window

_EVERYWHERE = Window(0, 2**40, 0, 2**40)
_DEPTH = 8


@dataclass(frozen=True)
class Tiles:
    """Local files, and for each a row of `windows` that says where in the VRT it lies."""

    paths: tuple[str, ...]
    windows: np.ndarray

    def within(self, window: Window) -> "Tiles":
        touched = np.flatnonzero(touching(self.windows, window))
        return Tiles(tuple(self.paths[index] for index in touched), self.windows[touched])


def touching(windows: np.ndarray, window: Window) -> np.ndarray:
    """Which rows of an (n, 4) array of windows share a pixel with `window`."""
    top, bottom, left, right = windows.T
    return (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)


def _place(element: ElementTree.Element) -> Window:
    if (rectangle := element.find("DstRect")) is None:
        return _EVERYWHERE
    x, y, width, height = (float(rectangle.get(key, 0)) for key in ("xOff", "yOff", "xSize", "ySize"))
    return Window(math.floor(y), math.ceil(y + height), math.floor(x), math.ceil(x + width))


def sources_of(path: str, depth: int = 0) -> list[tuple[str, Window]]:
    """Every address that a local VRT names, those of nested VRTs included, with its place."""
    if depth > _DEPTH:
        raise InputError(f"{path} is a VRT that refers to itself. Build it again from the tiles alone.")
    try:
        elements = list(ElementTree.parse(path).iter())
        named = [
            (child, _place(element))
            for element in elements
            for child in element
            if child.tag in ("SourceFilename", "SourceDataset") and child.text
        ]
    except (ElementTree.ParseError, OSError, ValueError, OverflowError) as error:
        raise InputError(f"{path} cannot be read as a VRT ({error}). Build it again.") from error
    folder = os.path.dirname(os.path.realpath(path))
    sources = []
    for child, place in named:
        address = child.text or ""
        relative = any(key.lower() == "relativetovrt" and value == "1" for key, value in child.items())
        if is_plain_path(address):
            address = os.path.abspath(os.path.join(folder, address) if relative else address)
        elif address.count('"') == 2 and is_plain_path(inner := address.split('"')[1]):  # NETCDF:"a.nc":agb
            address = os.path.abspath(os.path.join(folder, inner) if relative else inner)
        sources.append((address, place))
        if address.lower().endswith(".vrt") and os.path.isfile(address):
            sources += [(inner, place) for inner, _ in sources_of(address, depth + 1)]
    return sources


def is_plain_path(address: str) -> bool:
    """Whether an address is a path on disk, and not a URL or one of GDAL's own forms."""
    prefix, colon, _ = address.partition(":")
    has_scheme = bool(colon) and len(prefix) > 1 and prefix.replace("+", "").replace("_", "").isalnum()
    return not has_scheme and not address.startswith("/vsi")


def local_tiles(sources: list[tuple[str, Window]], name: str) -> Tiles:
    """The sources that are local files, all of which must exist."""
    local = [(address, place) for address, place in sources if is_plain_path(address)]
    if missing := [path for path in dict.fromkeys(path for path, _ in local) if not os.path.exists(path)]:
        more = f" and {len(missing) - 3:,} more" if len(missing) > 3 else ""
        raise InputError(
            f"{name} refers to tiles that do not exist: {', '.join(missing[:3])}{more}. "
            "Restore them, or build the VRT again."
        )
    windows = np.array([place for _, place in local], np.int64).reshape(-1, 4)
    return Tiles(tuple(path for path, _ in local), windows)

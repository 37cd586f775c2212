"""The tiles behind a VRT, which GDAL would look for only when it reads them."""

import math
import os
from dataclasses import dataclass
from xml.etree import ElementTree

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Window
from sylvar._io.rasters.handles import Source

_EVERYWHERE = Window(0, 2**40, 0, 2**40)
_DEPTH = 8
_CHECKED = 8


@dataclass(frozen=True)
class Tiles:
    """Local files, and for each a row of `windows` that says where in the VRT it lies."""

    paths: tuple[str, ...]
    windows: np.ndarray

    def within(self, window: Window) -> "Tiles":
        touched = np.flatnonzero(touching(self.windows, window))
        return Tiles(tuple(self.paths[index] for index in touched), self.windows[touched])

    def gaps(self, window: Window) -> np.ndarray:
        """Which pixels of a window no tile covers."""
        gaps = np.ones(window.shape, bool)
        for place in self.windows.tolist():
            gaps[window.overlap(Window(*place)).within(window)] = False
        return gaps

    def cover(self, window: Window) -> bool:
        """Whether the tiles leave no gap in a window. Each stretch between their edges stands as one pixel."""
        ends = self.windows.clip(np.repeat(window[::2], 2), np.repeat(window[1::2], 2))
        rows, columns = np.union1d(ends[:, :2], window[:2]), np.union1d(ends[:, 2:], window[2:])
        ranks = np.hstack([np.searchsorted(rows, ends[:, :2]), np.searchsorted(columns, ends[:, 2:])])
        return not Tiles(self.paths, ranks).gaps(Window(0, rows.size - 1, 0, columns.size - 1)).any()


def touching(windows: np.ndarray, window: Window) -> np.ndarray:
    """Which rows of an (n, 4) array of windows share a pixel with `window`."""
    top, bottom, left, right = windows.T
    return (top < window.bottom) & (bottom > window.top) & (left < window.right) & (right > window.left)


def _place(element: ElementTree.Element) -> Window:
    if (rectangle := element.find("DstRect")) is None:
        return _EVERYWHERE
    x, y, width, height = (float(rectangle.get(key, 0)) for key in ("xOff", "yOff", "xSize", "ySize"))
    return Window(math.floor(y), math.ceil(y + height), math.floor(x), math.ceil(x + width))


def _parse(path: str) -> ElementTree.Element:
    try:
        return ElementTree.parse(path).getroot()
    except (ElementTree.ParseError, OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read as a VRT ({error}). Build it again.") from error


def _address(element: ElementTree.Element, folder: str) -> str | None:
    """What a source element refers to; a local file by its absolute path."""
    child = next((child for child in element if child.tag in ("SourceFilename", "SourceDataset")), None)
    if child is None or not child.text:
        return None
    path = child.text.split('"')[1] if child.text.count('"') == 2 else child.text  # NETCDF:"a.nc":agb
    if not is_plain_path(path):
        return child.text
    relative = any(key.lower() == "relativetovrt" and value == "1" for key, value in child.items())
    return os.path.abspath(os.path.join(folder, path) if relative else path)


def sources_of(path: str, depth: int = 0) -> list[tuple[str, Window]]:
    """Every address that a local VRT names, those of nested VRTs included, with its place."""
    if depth > _DEPTH:
        raise InputError(f"{path} is a VRT that refers to itself. Build it again from the tiles alone.")
    folder, sources = os.path.dirname(os.path.realpath(path)), []
    for element in _parse(path).iter():
        if address := _address(element, folder):
            try:
                place = _place(element)
            except (ValueError, OverflowError) as error:
                raise InputError(
                    f"{path} gives {address} no place ({error}). Build the VRT again."
                ) from error
            sources.append((address, place))
            if address.lower().endswith(".vrt") and os.path.isfile(address):
                sources += [(inner, place) for inner, _ in sources_of(address, depth + 1)]
    return sources


def _copied_tiles(path: str, band: int) -> dict[str, ElementTree.Element]:
    """The local GeoTIFFs whose stored numbers a band passes on unchanged, with their source elements."""
    folder, bands = os.path.dirname(os.path.realpath(path)), _parse(path).findall("VRTRasterBand")
    sources = bands[band - 1] if len(bands) >= band and not bands[band - 1].get("subClass") else ()
    plain = (each for each in sources if each.find("ScaleRatio") is None and each.find("LUT") is None)
    tiles = ((_address(element, folder) or "", element) for element in plain)
    return {
        tile: element
        for tile, element in tiles
        if is_plain_path(tile) and tile.lower().endswith((".tif", ".tiff"))
    }


def forgotten_nodata(
    path: str, name: str, band: int, nodata: tuple[float, ...], scaling: tuple[float, float]
) -> tuple[float, ...]:
    """The nodata that a few of a VRT's tiles declare and it does not. GDAL ignores that, and their scale."""
    tiles = list(_copied_tiles(path, band).items())
    codes, scalings = set(), set()
    for tile, element in tiles[:: len(tiles) // _CHECKED + 1]:
        index = element.findtext("SourceBand", "1").strip()
        with Source(tile, tile, tile).borrow() as dataset:
            if not index.isdecimal() or int(index) not in dataset.indexes:
                continue
            code, at = dataset.nodatavals[int(index) - 1], int(index) - 1
            scalings.add((dataset.scales[at], dataset.offsets[at]))
        handled = element.find("NODATA") is not None or element.find("UseMaskBand") is not None
        known = code is None or math.isnan(code) or np.isclose(code, nodata, rtol=1e-6, atol=0).any()
        codes.add(None if handled or known else code)
    if len(scalings) > 1 or (scaling == (1, 0) and scalings - {scaling}) or len(codes) > 1:
        raise InputError(
            f"{name} does not carry over its tiles' {'nodata' if len(codes) > 1 else 'scale and offset'}. "
            "Give the folder or a pattern of the tiles instead, or build the VRT again with gdalbuildvrt."
        )
    return tuple(code for code in codes if code is not None)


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

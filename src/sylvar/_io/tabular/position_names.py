"""Which columns of a table hold its coordinates."""

import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from pyproj import CRS

from sylvar._errors import InputError
from sylvar._io.tabular.columns import NUMBERED, listed, match_name

# word -> (axis, whether it names degrees)
AXES = {
    **dict.fromkeys(("lon", "long", "lng", "longitude", "longitud", "londd"), (0, True)),
    **dict.fromkeys(("lat", "latitude", "latitud", "latdd"), (1, True)),
    **dict.fromkeys(("x", "easting", "eastings", "east", "xcoord", "coordx", "utmx", "utme"), (0, False)),
    **dict.fromkeys(("y", "northing", "northings", "north", "ycoord", "coordy", "utmy", "utmn"), (1, False)),
}
# Words that may stand beside the axis without making it the position of something else.
PLAIN = {
    "point",
    "coord",
    "coords",
    "coordinate",
    "utm",
    "lowestmode",
    "decimal",
    "dd",
    "deg",
    "degrees",
    "m",
}


class Pair(NamedTuple):
    """The headers of x and y, and whether they name longitude and latitude."""

    x: Any
    y: Any
    degrees: bool


def _words(name: object) -> list[str]:
    bare = re.sub(r"\(.*\)|\[.*\]|°.*", "", NUMBERED.sub("", str(name)))
    text = re.sub(r"([a-z])([A-Z])", r"\1 \2", bare).lower()
    return re.findall(r"[^\W_]+", re.sub(r"^utm[\W_]+([en])$", r"utm\1", text))


def _axis(name: object) -> tuple[int, bool, tuple[str, ...]] | None:
    """A header's axis, whether it is in degrees, and its other words."""
    words = _words(name)
    found = [index for index, word in enumerate(words) if word in AXES]
    found = [index for index in found if AXES[words[index]][1]] or found
    if len(found) != 1:
        return None
    rest = tuple(word for word in words if word not in AXES)
    return (*AXES[words[found[0]]], rest)


def named_pair(names: Iterable[Any], x: object, y: object, source: str) -> Pair:
    """The pair that the user named."""
    if x is None or y is None:
        raise InputError(f"{source}: only one of x and y is given. Name both columns, or neither.")
    names = list(names)
    first, second = match_name(names, x, source), match_name(names, y, source)
    axes = [found[:2] if (found := _axis(name)) else None for name in (first, second)]
    if first == second:
        raise InputError(f"{source}: x and y both name the column {first!r}. Name two columns.")
    if axes == [(1, True), (0, True)]:
        raise InputError(f"{source}: longitude and latitude are swapped. Give x={second!r} and y={first!r}.")
    return Pair(first, second, axes == [(0, True), (1, True)])


def find_pair(names: Iterable[Any], crs: CRS | None, source: str) -> Pair | None:
    """The coordinate columns, by their names.

    Degrees win over x and y, as they need no CRS, unless `crs` is projected. Plain names win over qualified
    ones such as LON_PUBLIC. A tie is an error.
    """
    groups: dict[tuple[bool, tuple[str, ...]], tuple[list[Any], list[Any]]] = {}
    for name in names:
        if found := _axis(name):
            groups.setdefault(found[1:], ([], []))[found[0]].append(name)
    wants_degrees = crs is None or crs.is_geographic
    ranked: dict[tuple[bool, bool], list[Pair]] = {}
    for (degrees, rest), (xs, ys) in groups.items():
        rank = (degrees != wants_degrees, not PLAIN.issuperset(rest))
        for pair in (Pair(x, y, degrees) for x in xs for y in ys):
            ranked.setdefault(rank, []).append(pair)
    if not ranked:
        return None
    best = ranked[min(ranked)]
    if len(best) > 1:
        choices = listed(f"{pair.x}, {pair.y}" for pair in best)
        raise InputError(f"{source} has several pairs of coordinates: {choices}. Choose with x= and y=.")
    return best[0]

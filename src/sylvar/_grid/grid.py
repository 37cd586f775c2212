"""A north-up pixel grid, and the coordinate systems that place it."""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from numpy.typing import ArrayLike

from sylvar._errors import InputError
from sylvar._grid.window import Window

# Grids whose pixel corners differ by less than this share of a pixel are one grid.
_SLACK = 1e-3


@lru_cache(maxsize=64)
def _parse(text: str | int) -> pyproj.CRS:
    crs = pyproj.CRS.from_user_input(text)
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def parse_crs(crs: Any) -> pyproj.CRS:
    """The horizontal CRS that a code, a text or a CRS object names."""
    try:
        return _parse(crs if isinstance(crs, str | int) else pyproj.CRS.from_user_input(crs).srs)
    except (pyproj.exceptions.CRSError, UnicodeError) as error:
        raise InputError(f'{crs!r} is not a coordinate system. Give a code such as "EPSG:32622".') from error


def describe_crs(crs: Any) -> str:
    """A short name for messages."""
    parsed = parse_crs(crs)
    if authority := parsed.to_authority(min_confidence=90):
        return f"{':'.join(authority)} ({parsed.name})"
    method = parsed.coordinate_operation
    return f"{method.method_name} on {parsed.datum.name}" if method and parsed.datum else parsed.name


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(_parse(source), _parse(target), always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"Coordinates cannot be taken from {describe_crs(source)} to {describe_crs(target)}. "
            "Check each input's CRS, and set `crs` where a file's own is wrong."
        ) from error


def transformer(source: Any, target: Any) -> pyproj.Transformer:
    """A cached transformer that takes and gives (x, y), that is (longitude, latitude)."""
    return _transformer(parse_crs(source).srs, parse_crs(target).srs)


def full_turn(crs: Any) -> float:
    """A geographic CRS's units once round the Earth: 360 for degrees."""
    return round(2 * math.pi / parse_crs(crs).axis_info[0].unit_conversion_factor, 9)


def same_crs(first: Any, second: Any) -> bool:
    """Whether two wordings name one CRS."""
    one, other = parse_crs(first), parse_crs(second)
    return one.srs == other.srs or one.equals(other, ignore_axis_order=True)


@dataclass(frozen=True)
class Grid:
    """Pixel (0, 0) has its outer corner at (`west`, `north`). `dx` and `dy` are positive, in CRS units."""

    height: int
    width: int
    west: float
    north: float
    dx: float
    dy: float
    crs: str  # WKT

    @classmethod
    def from_transform(cls, shape: tuple[int, int], transform: Affine, crs: Any) -> "Grid":
        """The grid of a north-up, unrotated affine transform."""
        if transform.b or transform.d or transform.a <= 0 or transform.e >= 0:
            raise ValueError(f"not a north-up transform: {tuple(transform)[:6]}")
        corner_and_size = map(float, (transform.c, transform.f, transform.a, -transform.e))
        west, north, dx, dy = corner_and_size
        return cls(int(shape[0]), int(shape[1]), west, north, dx, dy, parse_crs(crs).to_wkt())

    @property
    def shape(self) -> tuple[int, int]:
        return self.height, self.width

    @property
    def window(self) -> Window:
        return Window(0, self.height, 0, self.width)

    @property
    def transform(self) -> Affine:
        return Affine(self.dx, 0, self.west, 0, -self.dy, self.north)

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east, north."""
        return self.west, self.north - self.height * self.dy, self.west + self.width * self.dx, self.north

    @property
    def is_geographic(self) -> bool:
        return parse_crs(self.crs).is_geographic

    @property
    def unit(self) -> float:
        """Metres, or on a geographic grid radians, in one CRS unit."""
        return parse_crs(self.crs).axis_info[0].unit_conversion_factor

    @property
    def turn(self) -> float:
        return full_turn(self.crs)

    @property
    def wraps(self) -> bool:
        """Whether the last column lies beside the first."""
        return self.is_geographic and abs(self.width * self.dx - self.turn) < 0.5 * self.dx

    def crop(self, window: Window) -> "Grid":
        """The grid of a window, which may reach outside this one."""
        west, north = self.west + window.left * self.dx, self.north - window.top * self.dy
        return replace(self, height=window.shape[0], width=window.shape[1], west=west, north=north)

    def centres(self, rows: ArrayLike, columns: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """x of the centres of `columns`, and y of the centres of `rows`."""
        x = self.west + (np.asarray(columns) + 0.5) * self.dx
        return x, self.north - (np.asarray(rows) + 0.5) * self.dy

    def position(self, x: ArrayLike, y: ArrayLike, crs: Any = None) -> tuple[np.ndarray, np.ndarray]:
        """Fractional (row, column) of points in `crs`; pixel (0, 0) spans 0…1. Longitudes wrap."""
        x, y = np.asarray(x, dtype=np.float64), np.asarray(y, dtype=np.float64)
        if crs is not None and not same_crs(crs, self.crs):
            x, y = map(np.asarray, transformer(crs, self.crs).transform(x, y))
        east = np.asarray(x) - self.west
        if self.is_geographic:
            margin = max(self.turn - self.width * self.dx, 0) / 2
            with np.errstate(invalid="ignore"):
                east = east - np.floor((east + margin) / self.turn) * self.turn
        return (self.north - np.asarray(y)) / self.dy, east / self.dx

    def locate(
        self, x: ArrayLike, y: ArrayLike, crs: Any = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Row and column of the pixel under each point (−1 where there is none), and whether there is one."""
        rows, columns = self.position(x, y, crs)
        # A point on a pixel edge goes to the pixel right of or below it, whichever way rounding fell.
        rows, columns = rows + 1e-9, columns + 1e-9
        inside = (rows >= 0) & (rows < self.height) & (columns >= 0) & (columns < self.width)
        rows, columns = (np.where(inside, index, -1).astype(np.int64) for index in (rows, columns))
        return rows, columns, inside

    def offset_in(self, other: "Grid") -> tuple[int, int] | None:
        """The row and column in `other` of this grid's first pixel, or None unless they share their pixels."""
        if not same_crs(self.crs, other.crs) and not self._moves_nothing(other.crs):
            return None
        row, column = (other.north - self.north) / other.dy, (self.west - other.west) / other.dx
        errors = (
            row - round(row),
            column - round(column),
            self.height * (self.dy / other.dy - 1),
            self.width * (self.dx / other.dx - 1),
        )
        return (round(row), round(column)) if max(map(abs, errors)) < _SLACK else None

    def _moves_nothing(self, crs: str) -> bool:
        """Wordings of one CRS often compare unequal, so try the transformation on this grid's extent."""
        x, y = self.centres(
            *np.meshgrid(np.linspace(0, self.height - 1, 5), np.linspace(0, self.width - 1, 5))
        )
        new_x, new_y = transformer(self.crs, crs).transform(x, y)
        return bool(np.all(abs(new_x - x) < _SLACK * self.dx) and np.all(abs(new_y - y) < _SLACK * self.dy))

    def __str__(self) -> str:
        unit = parse_crs(self.crs).axis_info[0].unit_name
        return (
            f"{self.width:,} × {self.height:,} pixels of {self.dx:.6g} × {self.dy:.6g} {unit} "
            f"from ({self.west:.10g}, {self.north:.10g}) in {describe_crs(self.crs)}"
        )

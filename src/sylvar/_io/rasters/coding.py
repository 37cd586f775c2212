"""How stored numbers stand for values: nodata, fill that nobody declared, scale and offset."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sylvar._errors import InputError
from sylvar._grid import Window
from sylvar._io.rasters.layer import DerivedLayer, Layer, remark
from sylvar._kernels.decode import decode, reaches

# Nothing in a forest measures this much. It takes in ±3.4e38, infinity and NetCDF's default of 9.97e36.
_HUGE = 1e20
_NEGATIVE_FILLS = (-9999, -32767, -32768, -99999, -999999, -9999999, -2147483647, -2147483648)


def value_dtype(stored: Any, name: str) -> np.dtype:
    """float32 where that holds every stored number exactly, and otherwise float64."""
    dtype = np.dtype("complex64" if "complex" in str(stored) else stored)
    if dtype.kind == "c":
        raise InputError(f"{name} holds complex numbers. Take their amplitude or power first.")
    if dtype.kind not in "biuf":
        raise InputError(f"{name} holds {dtype} data. A raster must hold numbers.")
    return np.dtype(np.float32 if dtype.itemsize <= (4 if dtype.kind == "f" else 2) else np.float64)


def numbers_of(given: Any, what: str) -> tuple[float, ...]:
    """None, one number or several, as a tuple. `what` opens the message."""
    if given is None:
        return ()
    try:
        several = isinstance(given, Iterable) and not isinstance(given, str | bytes | np.ndarray)
        return tuple(float(number) for number in np.ravel(list(given) if several else given))
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} is {given!r}. Give a number, or a list of numbers.") from error


class Coding:
    """The reading of one band's numbers. `nodata` is in stored units, so it applies before the scale."""

    def __init__(
        self, name: str, stored: Any, nodata: Iterable[float] = (), scale: float = 1.0, offset: float = 0.0
    ) -> None:
        if scale == 0 or not math.isfinite(scale + offset):
            raise InputError(f"{name} declares scale {scale} and offset {offset}. Correct its metadata.")
        self.name, self.dtype, self.stored = name, value_dtype(stored, name), np.dtype(stored)
        self.nodata, self.scale, self.offset = tuple(dict.fromkeys(nodata)), float(scale), float(offset)
        self.valid: tuple[float, float] | None = None  # Stored numbers outside this range are missing.
        self.codes = self._as_stored([code for code in self.nodata if not math.isnan(code)])
        # The largest number of a wide integer type is fill too, but 255 is too often a real byte.
        wide = self.stored.kind in "iu" and self.stored.itemsize > 1
        ends = [float(np.iinfo(self.stored).max)] if wide else []
        if wide and self.stored == np.int64:
            ends.append(-(2.0**63))
        self._fills = np.array([*_NEGATIVE_FILLS, *ends], self.dtype)
        self._bounds = np.array([_NEGATIVE_FILLS[0], ends[0] if ends else _HUGE, _HUGE], self.dtype)

    def _as_stored(self, codes: list[float]) -> np.ndarray:
        with np.errstate(over="ignore"):
            if self.stored.kind != "f":
                return np.array([code for code in codes if code.is_integer()], self.dtype)
            # A tag says −999.9 where the pixels hold its nearest float32, even after widening to float64.
            rounded = [np.float32(code) for code in codes if not code.is_integer()]
            return np.unique(np.array([*codes, *rounded], self.stored).astype(self.dtype))

    @property
    def is_scaled(self) -> bool:
        return self.scale != 1 or self.offset != 0

    def changes_nothing(self, values: np.ndarray) -> bool:
        """Whether stored numbers are their own values, which is far quicker to see than they are to copy."""
        if self.is_scaled or self.valid or self.codes.size or values.dtype != self.dtype:
            return False
        return not reaches(values, self._bounds[0], self._bounds[1])

    def apply(self, values: np.ndarray) -> np.ndarray:
        """Decode a contiguous 2-D array of `dtype` in place."""
        if self.valid:
            values[(values < self.valid[0]) | (values > self.valid[1])] = np.nan
        met = decode(values, self.codes, self._fills, self._bounds, self.scale, self.offset)
        if not met:
            return values
        found = [f"{fill:.0f}" for bit, fill in enumerate(self._fills) if met >> bit & 1]
        # Tags often round ±3.4028235e38, and such a file has declared its fill well enough.
        if met >> self._fills.size and not any(abs(code) >= _HUGE for code in self.nodata):
            found.append("infinite or huge values (such as ±3.4e38)")
        for fill in found:
            remark(f"{self.name} holds {fill} without declaring it as nodata. Those pixels count as missing.")
        return values


class Decoded(DerivedLayer):
    """Stored numbers as values. With `in_place`, the source gives a fresh array of floats at each read."""

    def __init__(self, source: Layer, coding: Coding, *, in_place: bool = False) -> None:
        super().__init__(source.grid, source.name, coding.dtype, source.tile, source.notes)
        self.source, self.coding, self.in_place = source, coding, in_place

    @property
    def is_plain(self) -> bool:
        """Whether the source's numbers are the values themselves, nodata and fill apart."""
        unsigned = self.source.dtype.kind == "i" and self.coding.stored.kind == "u"
        return not (self.coding.is_scaled or self.coding.valid or unsigned)

    def read(self, window: Window) -> np.ndarray:
        stored = self.source.read(window)
        if stored.dtype.kind == "i" and self.coding.stored.kind == "u":
            stored = stored.astype(self.coding.stored)
        if not self.in_place and self.coding.changes_nothing(stored):
            return stored
        return self.coding.apply(stored if self.in_place else np.array(stored, self.dtype, order="C"))

"""A rectangle of pixels."""

from collections.abc import Iterator
from typing import NamedTuple


class Window(NamedTuple):
    """Rows top…bottom−1 and columns left…right−1."""

    top: int
    bottom: int
    left: int
    right: int

    @property
    def shape(self) -> tuple[int, int]:
        top, bottom, left, right = self
        return bottom - top if bottom > top else 0, right - left if right > left else 0

    @property
    def size(self) -> int:
        height, width = self.shape
        return height * width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.top, self.bottom), slice(self.left, self.right)

    def shift(self, rows: int, columns: int) -> "Window":
        return Window(self.top + rows, self.bottom + rows, self.left + columns, self.right + columns)

    def within(self, outer: "Window") -> tuple[slice, slice]:
        """Its slices in an array that holds `outer`."""
        return self.shift(-outer.top, -outer.left).slices

    def pad(self, rows: int, columns: int) -> "Window":
        return Window(self.top - rows, self.bottom + rows, self.left - columns, self.right + columns)

    def overlap(self, other: "Window") -> "Window":
        """The pixels in both; its size is 0 where there are none."""
        top, left = max(self.top, other.top), max(self.left, other.left)
        bottom, right = min(self.bottom, other.bottom), min(self.right, other.right)
        return Window(top, max(bottom, top), left, max(right, left))

    def split(self, rows: int, columns: int) -> Iterator["Window"]:
        """Its parts, row by row, when cut at the multiples of `rows` and `columns`."""
        if self.size == 0:
            return
        for top in range(self.top // rows * rows, self.bottom, rows):
            for left in range(self.left // columns * columns, self.right, columns):
                yield self.overlap(Window(top, top + rows, left, left + columns))

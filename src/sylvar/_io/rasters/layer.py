"""`Layer`: one band on a grid that any task can read, a window at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.task_spec import List, Task, TaskRef

from sylvar._errors import warn
from sylvar._grid import Grid, Window

_remarks: ContextVar[set[str] | None] = ContextVar("remarks", default=None)


def remark(message: str) -> None:
    """Say what a read came across, such as undeclared fill. A block pass carries it back from the worker."""
    if (collected := _remarks.get()) is None:
        warn(message)
    else:
        collected.add(message)


@contextmanager
def collect_remarks() -> Iterator[set[str]]:
    """Gather this thread's remarks instead of warning of them."""
    collected: set[str] = set()
    token = _remarks.set(collected)
    try:
        yield collected
    finally:
        _remarks.reset(token)


class Layer(ABC):
    """One band on a north-up grid. A layer holds paths rather than handles, so it pickles small.

    Attributes
    ----------
    name
        The file or variable, for messages.
    dtype
        What `read` returns: float32 or float64 with NaN for missing, or uint8 0 and 1 for a mask.
    tile
        The shape of the pieces in which it is stored, to which blocks are aligned.
    notes
        What was assumed or done in opening it.
    depth
        1, except for bands stored together, which `read` gives along a leading axis.
    """

    depth = 1

    def __init__(
        self, grid: Grid, name: str, dtype: Any, tile: tuple[int, int] = (512, 512), notes: Sequence[str] = ()
    ) -> None:
        self.grid, self.name, self.dtype = grid, name, np.dtype(dtype)
        self.tile, self.notes = tile, tuple(notes)

    @abstractmethod
    def read(self, window: Window) -> np.ndarray:
        """The values in a window of the grid. The caller must not write to them."""

    def bind(self, window: Window) -> "Layer | Task":
        """What a task needs to read within `window`: a layer, or a Dask task that gives one."""
        return self

    def collections(self) -> list[da.Array]:
        """The Dask arrays whose chunks `bind` refers to."""
        return []


class DerivedLayer(Layer):
    """A layer computed from another, `source`. Subclasses hold no other large state."""

    source: Layer

    def source_window(self, window: Window) -> Window:
        """The part of the source that any read within `window` may need."""
        return window

    def bind(self, window: Window) -> Layer | Task:
        bound = self.source.bind(self.source_window(window))
        if bound is self.source:
            return self
        if isinstance(bound, Layer):
            return self._over(bound)
        return Task(None, DerivedLayer._over, self._over(None), bound)

    def collections(self) -> list[da.Array]:
        return self.source.collections()

    def _over(self, source: Any) -> "DerivedLayer":
        twin = copy(self)
        twin.source = source
        return twin


class _Patches(Layer):
    """The chunks of an array that one task was handed."""

    def __init__(
        self, grid: Grid, name: str, dtype: Any, windows: Sequence[Window], arrays: Sequence[np.ndarray]
    ) -> None:
        super().__init__(grid, name, dtype)
        self.patches = list(zip(windows, arrays, strict=True))

    def read(self, window: Window) -> np.ndarray:
        parts = [(part, held, array) for held, array in self.patches if (part := window.overlap(held)).size]
        if sum(part.size for part, _, _ in parts) != window.size:
            raise RuntimeError(f"{self.name}: {window} reaches outside what the task was handed")
        if len(parts) == 1:
            return np.asarray(parts[0][2][window.within(parts[0][1])], dtype=self.dtype)
        values = np.empty(window.shape, self.dtype)
        for part, held, array in parts:
            values[part.within(window)] = array[part.within(held)]
        return values


class ArrayLayer(Layer):
    """A north-up NumPy or Dask array, read as `dtype` (by default its own) and otherwise as it is."""

    def __init__(self, array: Any, grid: Grid, name: str, dtype: Any = None) -> None:
        super().__init__(grid, name, dtype or array.dtype)
        self.array = dask.optimize(array)[0] if isinstance(array, da.Array) else array

    def read(self, window: Window) -> np.ndarray:
        return np.asarray(self.array[window.slices], dtype=self.dtype)

    def bind(self, window: Window) -> Layer | Task:
        window = window.overlap(self.grid.window)
        if not isinstance(self.array, da.Array):
            return _Patches(self.grid, self.name, self.dtype, [window], [self.array[window.slices]])
        tops, lefts = (np.cumsum((0, *sizes)).tolist() for sizes in self.array.chunks)
        chunks = [
            (i, j)
            for i in range(
                np.searchsorted(tops, window.top, "right") - 1, np.searchsorted(tops, window.bottom)
            )
            for j in range(
                np.searchsorted(lefts, window.left, "right") - 1, np.searchsorted(lefts, window.right)
            )
        ]
        windows = [Window(tops[i], tops[i + 1], lefts[j], lefts[j + 1]) for i, j in chunks]
        arrays = List(*(TaskRef((self.array.name, i, j)) for i, j in chunks))
        return Task(None, _Patches, self.grid, self.name, self.dtype, windows, arrays)

    def collections(self) -> list[da.Array]:
        return [self.array] if isinstance(self.array, da.Array) else []

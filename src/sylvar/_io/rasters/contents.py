"""What a raster file is to hold, in either format."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvar._grid import Grid

# The TIFF metadata item, or Zarr attribute, that holds a stored map's description.
MAP_KEY = "sylvar_map"


@dataclass(frozen=True)
class Variable:
    """A (y, x) array or, with `labels`, a (component, y, x) one. Floats are NaN where they are missing."""

    name: str
    dtype: np.dtype
    units: str = ""
    nodata: int | None = None
    labels: tuple[str, ...] | None = None

    @property
    def bands(self) -> list[str]:
        if self.labels is None:
            return [self.name]
        return [f"{self.name}_{number + 1}" for number in range(len(self.labels))]

    @property
    def missing(self) -> float | None:
        return math.nan if self.dtype.kind == "f" else self.nodata


@dataclass(frozen=True)
class Contents:
    """Variables on one grid."""

    grid: Grid
    variables: Sequence[Variable]

    @property
    def count(self) -> int:
        return sum(len(variable.bands) for variable in self.variables)

    @property
    def tile(self) -> int:
        """The side of a tile, which holds all bands and so shrinks as they grow."""
        return 512 if self.count <= 8 else 256 if self.count <= 64 else 128


# JSON values by name, for the file as a whole.
Metadata = Mapping[str, Any]

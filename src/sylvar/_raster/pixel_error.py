"""Each pixel's standard error."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from sylvar._errors import InputError
from sylvar._raster.map_input import read_map
from sylvar._raster.maps import lazy_part, map_dataset


def with_standard_error(biomass: Any) -> xr.Dataset:
    """A map's `prediction` and each pixel's `standard_error`, lazily and in one task a block.

    standard_error = √(Σₖ loadingₖ² + residual_sd²), in the map's units (McRoberts et al. 2019, equation 7a
    for one pixel). Pixels' standard errors cannot be summed to an area's: that takes `aggregate`.
    """
    source, facts = read_map(biomass)
    if not source.has_error:
        raise InputError("The map has no error layer. Give one with sylvar.as_map(raster, sd=...).")
    both = lazy_part(source, "with_error", 2)
    parts = {
        name: da.blockwise(partial(_band, band), "yx", both, "byx", meta=np.empty((0, 0), both.dtype))
        for band, name in enumerate(("prediction", "standard_error"))
    }
    return map_dataset(parts, source.grid, facts, {})


def _band(band: int, chunks: list[np.ndarray]) -> np.ndarray:
    """A view, where Dask's own indexing would copy."""
    return chunks[0][band]

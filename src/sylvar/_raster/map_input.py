"""A map from what users give: a Dataset, a stored map or a bare raster."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from sylvar._errors import InputError, SylvarError
from sylvar._io.rasters.map_bands import map_address, open_bands, read_description
from sylvar._models.protocol import Evaluation
from sylvar._raster.map_description import SHARES, facts_of, parse_description
from sylvar._raster.maps import MapFacts, as_map, build_map, unpack_map
from sylvar._raster.recipe import MapSource, StoredRecipe


@dataclass(frozen=True)
class FileRecipe:
    """A map whose parts are the bands of one layer: prediction, residual SD, and then the loadings."""

    parts: StoredRecipe
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def root(self) -> np.ndarray:
        return self.parts.root

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        names = ["prediction", "residual_sd", *(f"loading {k}" for k in range(self.parts.components))]
        return self.parts.evaluate(dict(zip(names, np.atleast_2d(columns["bands"]), strict=False)))


def open_map(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open, lazily, a map that `write_map` stored. `path` may be a URL.

    Besides a map's usual attributes, `variance_kept` and `mean_variance_kept` give the shares of the parameter
    variance that compression kept, of the pixels and of the whole map's mean.
    """
    address = map_address(path)
    text = read_description(address)
    if text is None:
        raise InputError(
            f"{address.name} is a plain raster, and not a map that sylvar.write_map stored. "
            "Make a map of it with sylvar.as_map(path, sd=...)."
        )
    description = parse_description(text, address.name)
    bands = open_bands(address)
    facts = facts_of(description, bands)
    has_error = facts.correlogram is not None
    recipe = FileRecipe(StoredRecipe(address.name, len(facts.components), None if has_error else 0.0))
    biomass = build_map(MapSource(bands.grid, {"bands": bands}, recipe, has_error), facts)
    biomass.attrs |= {name: getattr(description, name) for name in SHARES}
    return biomass


def is_map_file(path: Any) -> bool:
    """Whether `path` claims to be a stored map, of whatever version. Anything else gives False."""
    try:
        return isinstance(path, str | os.PathLike) and read_description(map_address(path)) is not None
    except (SylvarError, OSError, ValueError):
        return False


def read_map(biomass: Any) -> tuple[MapSource, MapFacts]:
    """The source and facts of a map, of a stored map's path, or of a bare raster."""
    if not isinstance(biomass, xr.Dataset):
        biomass = open_map(biomass) if is_map_file(biomass) else as_map(biomass)
    return unpack_map(biomass)

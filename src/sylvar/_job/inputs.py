"""Opening every input of a job. A problem with one does not keep the others from being looked at."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import geopandas as gpd
import pandas as pd
import xarray as xr

from sylvar._errors import InputError, SylvarError, warn
from sylvar._grid import Grid
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import open_layer
from sylvar._io.tabular.columns import has_column
from sylvar._io.tabular.gedi import is_gedi, read_gedi
from sylvar._io.tabular.points import read_points
from sylvar._io.tabular.tables import read_table
from sylvar._io.tabular.zones import read_zones
from sylvar._job.settings import (
    GEDI_KEYS,
    TABLE_KEYS,
    Correlation,
    Domain,
    Map,
    Plots,
    PointFile,
    RasterFile,
    Settings,
    Shots,
    ZoneFile,
)
from sylvar._models.correlogram import Correlogram, Exponential, Gaussian, Spherical
from sylvar._models.formula import Formula
from sylvar._raster.map_input import is_map_file, open_map, read_map
from sylvar._raster.maps import as_map
from sylvar._raster.zoning import is_raster

_SHAPES: dict[str, Callable[[float, float], Correlogram]] = {
    "exponential": Exponential,
    "spherical": Spherical,
    "gaussian": Gaussian,
}


@dataclass
class Inputs:
    """A job's inputs, with the rasters still lazy. One that is absent or could not be opened is None.

    `rasters` holds each plain raster by its key, and `formulas` each parsed formula by its section.
    """

    mask: Layer | None = None
    zones: gpd.GeoDataFrame | Layer | None = None
    predictors: dict[str, Layer] = field(default_factory=dict)
    map: xr.Dataset | None = None
    coarse: xr.Dataset | None = None
    strata: Layer | None = None
    plots: pd.DataFrame | None = None
    first_phase: gpd.GeoDataFrame | None = None
    shots: gpd.GeoDataFrame | None = None
    rasters: dict[str, Layer] = field(default_factory=dict)
    formulas: dict[str, Formula] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    @property
    def grid(self) -> Grid | None:
        """The grid of the map, or failing that of the mask or the strata."""
        if self.map is not None:
            return read_map(self.map)[0].grid
        layers = (*self.predictors.values(), self.mask, self.strata)
        return next((layer.grid for layer in layers if layer), None)

    @contextmanager
    def trying(self, key: str) -> Iterator[None]:
        """Keep an error as a problem of the job's `key`, and go on."""
        try:
            yield
        except SylvarError as error:
            self.problems.append(f"{key}: {error}")

    def open_raster(self, key: str, file: RasterFile, *, survey: bool = True) -> Layer:
        self.rasters[key] = open_layer(file.path, file.band, file.nodata, file.crs, survey=survey)
        return self.rasters[key]


def open_inputs(job: Settings) -> Inputs:
    """Open what can be opened, rasters first, since their grid places the tables."""
    inputs = Inputs()
    _open_rasters(job, inputs)
    if job.domain.zones:
        with inputs.trying("[domain] zones"):
            inputs.zones = _open_zones(job.domain.zones, job.domain, inputs)
    for name, section in (("model", job.model), ("first_phase", job.first_phase), ("shots", job.shots)):
        if section and section.formula:
            with inputs.trying(f"[{name}] formula"):
                formula = Formula(section.formula)
                formula.require_response()
                inputs.formulas[name] = formula
    if job.plots:
        with inputs.trying("[plots] path"):
            inputs.plots = _open_plots(job, job.plots, inputs)
    if job.first_phase:
        with inputs.trying("[first_phase] path"):
            inputs.first_phase = _open_points(job.first_phase, inputs.grid)
    if job.shots:
        with inputs.trying("[shots] path"):
            inputs.shots = _open_shots(job.shots, inputs)
    return inputs


def _open_rasters(job: Settings, inputs: Inputs) -> None:
    if job.domain.mask:
        with inputs.trying("[domain] mask"):
            # Zeros in a mask are no fill, so it is spared that search.
            inputs.mask = as_mask(
                inputs.open_raster("[domain] mask", job.domain.mask, survey=False), job.domain.forest
            )
    for name, file in job.predictors.items():
        with inputs.trying(key := f"[predictors] {name}"):
            inputs.predictors[name] = inputs.open_raster(key, file)
    if job.map:
        with inputs.trying("[map]"):
            inputs.map = _open_map("[map]", job.map, inputs)
    if job.coarse:
        with inputs.trying("[coarse]"):
            inputs.coarse = _open_map("[coarse]", job.coarse, inputs)
    if job.plots and job.plots.strata:
        with inputs.trying("[plots] strata"):
            inputs.strata = inputs.open_raster("[plots] strata", job.plots.strata)


def given_correlogram(section: Correlation) -> Correlogram | None:
    """The correlogram that a section's keys describe; None without a range."""
    if section.correlation_range is None:
        return None
    return _SHAPES[section.correlation_shape](section.correlation_range, section.correlation_nugget)


def _open_map(key: str, section: Map, inputs: Inputs) -> xr.Dataset:
    correlogram = given_correlogram(section)
    if is_map_file(section.path):
        if keys := section.given("band", "nodata", "crs", "sd"):
            raise InputError(
                f"{section.path} is a stored map, which holds its own. Remove {', '.join(keys)}."
            )
        biomass = open_map(section.path)
        if correlogram and "residual_sd" in biomass:
            note = f"{key}: {correlogram!r} replaces the stored {biomass.attrs['correlogram']!r}."
            biomass.attrs |= {"correlogram": correlogram, "notes": (*biomass.attrs["notes"], note)}
    else:
        values = inputs.open_raster(f"{key} path", section)
        sd = inputs.open_raster(f"{key} sd", section.sd) if isinstance(section.sd, RasterFile) else section.sd
        biomass = as_map(values, sd, None if sd is None else correlogram)
    if correlogram and "residual_sd" not in biomass:
        warn(f"{key} correlation_range is not used, since the map has no sd.")
    return biomass


def _open_zones(file: ZoneFile, domain: Domain, inputs: Inputs) -> gpd.GeoDataFrame | Layer:
    if not (is_raster(file.path) or file.given("band", "nodata")):
        return read_zones(file.path, domain.zone_field, crs=file.crs, layer=file.layer, like=inputs.grid)
    layer = inputs.open_raster("[domain] zones", file)
    if keys := domain.given("zone_field") + file.given("layer"):
        raise InputError(
            f"{layer.name} is a raster, whose codes name the zones. Remove {' and '.join(keys)}."
        )
    return layer


def _open_points(file: PointFile, grid: Grid | None) -> gpd.GeoDataFrame:
    return read_points(file.path, **file.pick(*TABLE_KEYS), like=grid)


def _open_plots(job: Settings, section: Plots, inputs: Inputs) -> pd.DataFrame:
    """Plots that only serve a fit on their own columns need no coordinates, which are often withheld."""
    is_surveyed = section.probability_sample and (inputs.grid or job.domain.zones)
    fits_range = job.model and job.model.correlation_range == "fit"
    if is_surveyed or fits_range or job.first_phase or section.given("x", "y", "crs", "radius", "strata"):
        return _open_points(section, inputs.grid)
    table = read_table(section.path, **section.pick("layer", "decimal", "encoding"))
    named = [name for formula in inputs.formulas.values() for name in formula.predictors]
    if all(has_column(table, name) for name in named):
        return table
    return read_points(table, like=inputs.grid)


def _open_shots(section: Shots, inputs: Inputs) -> gpd.GeoDataFrame:
    grid = inputs.mask.grid if inputs.mask else inputs.grid
    if not is_gedi(section.path):
        shots = _open_points(section, grid)
        if keys := section.given(*GEDI_KEYS):
            raise InputError(
                f"{shots.attrs['source']} is a table, and not GEDI granules. Remove {', '.join(keys)}."
            )
        return shots
    if keys := section.given(*TABLE_KEYS):
        raise InputError(f"GEDI granules hold their own coordinates. Remove {', '.join(keys)}.")
    formula = inputs.formulas.get("shots")
    named = (*(formula.predictors if formula else ()), section.value or "")
    heights = [name for name in named if re.fullmatch(r"rh\d+", name)]
    domain: Any = inputs.mask.grid if inputs.mask else inputs.zones
    return read_gedi(section.path, domain=domain, columns=heights, **section.pick(*GEDI_KEYS))

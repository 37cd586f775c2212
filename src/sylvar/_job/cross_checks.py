"""Whether a job's inputs fit together. No check reads more than a sample of any raster."""

from collections.abc import Iterable

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvar._errors import InputError, import_extra, warn
from sylvar._grid import Grid, describe_crs, transformer
from sylvar._io.rasters.layer import Layer
from sylvar._io.tabular.columns import column_values, find_column, has_column, source_of
from sylvar._io.tabular.placing import on_grid
from sylvar._io.tabular.points import read_coordinates
from sylvar._job.inputs import Inputs, open_inputs
from sylvar._job.job_file import Job
from sylvar._job.rules import contradictions, idle_settings
from sylvar._job.settings import Settings
from sylvar._raster.map_input import read_map
from sylvar._raster.outlines import trace_outlines

_PROBES = 100


def examine_inputs(job: Job) -> Inputs:
    """The opened inputs, whose `problems` follow those of the job file itself."""
    settings = job.settings
    inputs = open_inputs(settings)
    # A section with a faulty key is left out of the settings, and its absence is no second problem.
    inputs.problems[:0] = job.problems or contradictions(settings)
    if not job.problems:
        _check_columns(settings, inputs)
        _check_shots(settings, inputs)
    _check_extras(settings, inputs)
    if not any(problem.startswith(("[predictors]", "[map]")) for problem in inputs.problems):
        _check_overlaps(settings, inputs)
    if not inputs.problems:
        for sentence in idle_settings(settings):
            warn(sentence)
    return inputs


def _require(inputs: Inputs, key: str, table: pd.DataFrame | None, names: Iterable[str | None]) -> None:
    for name in names:
        if name and table is not None:
            with inputs.trying(key):
                find_column(table, name)


def _check_columns(job: Settings, inputs: Inputs) -> None:
    others = {"first_phase": inputs.first_phase, "shots": inputs.shots}
    for section, formula in inputs.formulas.items():
        key, response = f"[{section}] formula", formula.require_response().variables
        unmapped = [name for name in formula.predictors if name not in job.predictors]
        for name in response if inputs.plots is not None else ():
            with inputs.trying(key):
                column_values(inputs.plots, name)
        if section == "model" and job.predictors and unmapped:
            inputs.problems.append(
                f"{key}: {', '.join(unmapped)} has no raster. [predictors] names {', '.join(job.predictors)}; "
                "use the same names in both."
            )
        elif section != "shots":  # Plots take what they lack from their nearest shot.
            _require(inputs, key, inputs.plots, unmapped)
        _require(inputs, key, others.get(section), unmapped)
    if job.plots:
        _require(inputs, "[plots]", inputs.plots, (job.plots.value, job.plots.cluster))
    used = {name for formula in inputs.formulas.values() for name in formula.predictors}
    if "model" in inputs.formulas and (idle := [name for name in job.predictors if name not in used]):
        sets_grid = " The first still sets the grid." if idle[0] == next(iter(job.predictors)) else ""
        warn(f"[predictors] {', '.join(idle)} is in no formula.{sets_grid}")


def _check_shots(job: Settings, inputs: Inputs) -> None:
    if not job.shots or inputs.shots is None:
        return
    _require(inputs, "[shots] track", inputs.shots, [job.shots.track])
    if job.shots.value:
        with inputs.trying("[shots] value"):
            column_values(inputs.shots, job.shots.value)
    product = inputs.shots.attrs.get("product")
    has_values = job.shots.formula or job.shots.value or product == "L4A"
    if job.shots.track and not has_values:
        inputs.problems.append(
            "[shots] track needs a formula or a value to estimate. Add one, or remove track."
        )
    elif not job.domain.mask and not (has_values and (product or job.shots.track)):
        inputs.problems.append("[shots] needs a forest mask to lay its segments on. Add mask to [domain].")


def _check_extras(job: Settings, inputs: Inputs) -> None:
    if job.model and job.model.learner:
        with inputs.trying("[model] learner"):
            import_extra("sklearn", "learn", "A learner")
    if job.output.format == "zarr":
        with inputs.trying("[output] format"):
            import_extra("zarr", "zarr", "Writing Zarr")


def covered_share(grid: Grid, other: Grid) -> float:
    """About what share of `grid` lies on `other`, from a lattice of its pixels."""
    rows, columns = np.meshgrid(*(np.linspace(0, size - 1, _PROBES) for size in grid.shape))
    return float(other.locate(*grid.centres(rows.ravel(), columns.ravel()), grid.crs)[2].mean())


def points_on(points: gpd.GeoDataFrame, grid: Grid) -> int:
    """How many points lie within a grid's extent."""
    placed = read_coordinates(points, like=grid, columns=())
    return int(on_grid(placed.x, placed.y, grid).sum())


def _check_overlaps(job: Settings, inputs: Inputs) -> None:
    if (grid := inputs.grid) is None:
        return
    others = {key: layer.grid for key, layer in inputs.rasters.items()}
    if inputs.coarse is not None:
        others["[coarse] path"] = read_map(inputs.coarse)[0].grid
    cure = "Check that both are of one area, and each one's CRS."
    for key, other in others.items():
        with inputs.trying(key):
            if not (covered_share(grid, other) or covered_share(other, grid) or _corners_meet(grid, other)):
                raise InputError(
                    f"{job.files()[key].path} ({other}) lies off the job's grid ({grid}). {cure}"
                )
    if inputs.zones is not None and not isinstance(inputs.zones, Layer):
        with inputs.trying("[domain] zones"):
            if (trace_outlines(inputs.zones, grid).beyond > 1 - 1e-9).all():
                where = f"{source_of(inputs.zones)}, in {describe_crs(inputs.zones.crs)},"
                raise InputError(f"Every zone of {where} lies off the job's grid ({grid}). {cure}")
    formula = inputs.formulas.get("model")
    if formula and inputs.plots is not None:
        read = [name for name in formula.predictors if not has_column(inputs.plots, name)]
        for layer in (inputs.predictors[name] for name in read if name in inputs.predictors):
            with inputs.trying("[plots] path"):
                _require_points(inputs.plots, layer, cure)
    if inputs.shots is not None and inputs.mask:
        with inputs.trying("[shots] path"):
            _require_points(inputs.shots, inputs.mask, cure)


def _corners_meet(grid: Grid, other: Grid) -> bool:
    """Two thin strips can cross between the points of both lattices."""
    west, south, east, north = transformer(other.crs, grid.crs).transform_bounds(*other.bounds)
    return (
        west < grid.bounds[2] and east > grid.bounds[0] and south < grid.bounds[3] and north > grid.bounds[1]
    )


def _require_points(points: gpd.GeoDataFrame, layer: Layer, cure: str) -> None:
    if not points_on(points, layer.grid):
        raise InputError(f"No point of {source_of(points)} lies on {layer.name} ({layer.grid}). {cure}")

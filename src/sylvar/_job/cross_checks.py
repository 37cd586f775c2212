"""Whether a job's inputs fit together. No check reads more than a sample of any raster."""

import warnings
from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._errors import InputError, SylvarError, SylvarWarning, import_extra, warn
from sylvar._grid import Grid, describe_crs, transformer
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.survey import take_sample
from sylvar._io.tabular.columns import column_values, find_column, has_column, source_of
from sylvar._io.tabular.placing import on_grid
from sylvar._io.tabular.points import read_coordinates
from sylvar._job.inputs import Inputs, open_inputs
from sylvar._job.job_file import Job
from sylvar._job.rules import contradictions, idle_settings
from sylvar._job.settings import Settings
from sylvar._raster.extract import extract
from sylvar._raster.map_input import read_map
from sylvar._raster.outlines import trace_outlines

_PROBES = 100
_COMPARED_PLOTS = 50


def examine_inputs(job: Job) -> Inputs:
    """The opened inputs, whose `problems` follow those of the job file itself."""
    settings = job.settings
    inputs = open_inputs(settings)
    # A section with a faulty key is left out of the settings, and its absence is no second problem.
    inputs.problems[:0] = job.problems or contradictions(settings)
    if not job.problems:
        _check_columns(settings, inputs)
        _check_responses(settings, inputs)
        _check_shots(settings, inputs)
    _check_codes(inputs)
    _check_extras(settings, inputs)
    if not any(problem.startswith(("[predictors]", "[map]")) for problem in inputs.problems):
        _check_overlaps(settings, inputs)
    if not inputs.problems:
        _compare_columns(settings, inputs)
        for sentence in idle_settings(settings):
            warn(sentence)
    return inputs


def _empty(table: pd.DataFrame, name: str) -> InputError:
    return InputError(f"The column {name} of {source_of(table)} holds no value. Check the file.")


def _require(inputs: Inputs, key: str, table: pd.DataFrame | None, names: Iterable[str | None]) -> None:
    for name in names:
        if name and table is not None:
            with inputs.trying(key):
                if table[find_column(table, name)].isna().all():
                    raise _empty(table, name)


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
    if not inputs.problems and (idle := [name for name in job.predictors if name not in used]):
        sets_grid = (
            " The first still sets the grid." if job.model and idle[0] == next(iter(job.predictors)) else ""
        )
        warn(f"[predictors] {', '.join(idle)} is in no formula.{sets_grid}")


def _check_responses(job: Settings, inputs: Inputs) -> None:
    """All rows of the estimates are means of one thing, in one unit."""
    responses = {section: formula.require_response() for section, formula in inputs.formulas.items()}
    if not responses:
        return
    (first, leading), *_ = responses.items()
    for section, response in responses.items():
        key, differs = f"[{section}] formula", response.text.casefold() != leading.text.casefold()
        if response.is_transformed and (section != "model" or job.has_map or job.is_survey):
            inputs.problems.append(
                f"{key}: a mean of {response.text} does not transform back into the mean of "
                f'{response.variables[0]}. Fit the untransformed response; form = "power" with '
                'variance = "proportional" suits log-log data.'
            )
        elif differs and not leading.is_transformed:
            sentence = f"{key} predicts {response.text}, but [{first}] formula predicts {leading.text}."
            if section == "first_phase":
                inputs.problems.append(f"{sentence} Give both the same left side.")
            else:
                warn(f"{sentence} Their rows are reported in the same units.")


def _check_codes(inputs: Inputs) -> None:
    for key in ("[domain] zones", "[plots] strata"):
        if layer := inputs.rasters.get(key):
            with inputs.trying(key):
                values = take_sample(layer).values
                if (fractions := values[values % 1 > 0]).size:
                    raise InputError(
                        f"{layer.name} holds the value {fractions[0]:g}. Give a raster of whole numbers."
                    )


def _compare_columns(job: Settings, inputs: Inputs) -> None:
    """A column of field heights can share its name with a raster of canopy heights, and bias the whole map."""
    formula, plots = inputs.formulas.get("model"), inputs.plots
    if formula is None or plots is None or job.plots is None:
        return
    some = plots.iloc[:: -(-len(plots) // _COMPARED_PLOTS)]
    for name in formula.predictors:
        if name not in inputs.predictors or name in formula.categorical or not has_column(plots, name):
            continue
        pairs = np.empty((0, 2))
        # Plots that have no place, or lie elsewhere, cannot be compared.
        with suppress(SylvarError), warnings.catch_warnings(action="ignore", category=SylvarWarning):
            found = extract({"(raster)": inputs.predictors[name]}, some, radius=job.plots.radius)
            pairs = np.column_stack([column_values(found, name), found["(raster)"]])
        own, mapped = pairs[np.isfinite(pairs).all(axis=1)].T
        if len(own) < 5:
            continue
        noise = max(4 * np.std(own - mapped, ddof=1) / len(own) ** 0.5, 0.1 * mapped.std())
        if abs(own.mean() - mapped.mean()) > noise and not np.allclose(own, mapped):
            warn(
                f"The model is fitted on the column {name} of {source_of(plots)} and applied to its raster, but "
                f"at {len(own)} plots they average {readable(own.mean())} and {readable(mapped.mean())}. If they "
                "measure different things, give the raster another name in [predictors] and in the formula."
            )


def _check_shots(job: Settings, inputs: Inputs) -> None:
    if not job.shots or inputs.shots is None:
        return
    _require(inputs, "[shots] track", inputs.shots, [job.shots.track])
    if job.shots.value:
        with inputs.trying("[shots] value"):
            if np.isnan(column_values(inputs.shots, job.shots.value)).all():
                raise _empty(inputs.shots, job.shots.value)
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


def points_on(points: pd.DataFrame, grid: Grid) -> int:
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


def _require_points(points: pd.DataFrame, layer: Layer, cure: str) -> None:
    if not points_on(points, layer.grid):
        raise InputError(f"No point of {source_of(points)} lies on {layer.name} ({layer.grid}). {cure}")

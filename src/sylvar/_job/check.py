"""What was understood of each input of a job, without any pass over a raster."""

from collections.abc import Iterator
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._grid import Grid, describe_crs
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.survey import describe, take_sample
from sylvar._io.tabular.columns import column_values, has_column, listed, source_of
from sylvar._job.cross_checks import covered_share, examine_inputs, points_on
from sylvar._job.fitting import fit_models
from sylvar._job.inputs import Inputs
from sylvar._job.job_file import Job
from sylvar._job.map_steps import make_map
from sylvar._job.outputs import planned_names
from sylvar._job.settings import Settings
from sylvar._models.model import STATISTICS
from sylvar._models.variables import holds_classes
from sylvar._raster.map_input import read_map
from sylvar._raster.outlines import trace_outlines
from sylvar._report.results import Results

# Reading rasters at many plots decodes a tile for each, which on a national raster is most of a pass.
_FEW_PLOTS, _SMALL_GRID = 500, 10**8

Facts = list[tuple[str, str]]


@dataclass(frozen=True)
class Findings:
    """Labelled facts under a heading for each input, and every problem found."""

    sections: dict[str, Facts]
    problems: list[str]


def check_job(job: Job) -> Findings:
    """Open, describe and cross-check the inputs, and try the models where that is quick."""
    inputs, sections = examine_inputs(job), {}
    for key, layer in inputs.rasters.items():
        with inputs.trying(key):
            sections[f"{key}: {layer.name}"] = _raster_facts(key, layer, inputs)
    for key, biomass in (("[map]", inputs.map), ("[coarse]", inputs.coarse)):
        if biomass is not None:
            source, facts = read_map(biomass)
            error = (
                f"{len(facts.components)} shared components, {facts.correlogram!r}"
                if source.has_error
                else "taken to be none"
                if key == "[coarse]" and job.settings.coarse and job.settings.coarse.exact
                else "unknown"
            )
            plain = inputs.rasters.get(f"{key} path")
            title = f"{key} path: {plain.name}" if plain else key
            sections.setdefault(title, [("grid", str(source.grid))]).extend(
                [("units", facts.units), ("error", error)]
            )
    if isinstance(inputs.zones, gpd.GeoDataFrame):
        with inputs.trying("[domain] zones"):
            sections[f"[domain] zones: {source_of(inputs.zones)}"] = list(
                _zone_facts(inputs.zones, inputs.grid)
            )
    for key, table in (("plots", inputs.plots), ("first_phase", inputs.first_phase), ("shots", inputs.shots)):
        if table is not None:
            with inputs.trying(f"[{key}] path"):
                sections[f"[{key}]: {source_of(table)}"] = list(_table_facts(table, job.settings, inputs))
    if not inputs.problems:
        with inputs.trying("The fit"):
            sections |= _trial_fit(job.settings, inputs)
        sections["The run"] = [("writes", ", ".join(planned_names(job.settings, inputs)))]
    return Findings(sections, list(dict.fromkeys(inputs.problems)))


def _raster_facts(key: str, layer: Layer, inputs: Inputs) -> Facts:
    description, grid = describe(layer), inputs.grid
    facts = description.rows()
    if key == "[domain] mask" and inputs.mask:
        facts.append(("forest", f"{take_sample(inputs.mask, 96).values.mean():.1%} of those pixels"))
    if grid and layer.grid is not grid:
        pixels = "shares its pixels" if layer.grid.offset_in(grid) is not None else "has other pixels"
        facts.append(
            ("overlap", f"covers about {covered_share(grid, layer.grid):.0%} of the job's grid, and {pixels}")
        )
    return facts + [("note", note) for note in description.notes]


def _zone_facts(zones: gpd.GeoDataFrame, grid: Grid | None) -> Iterator[tuple[str, str]]:
    yield "zones", f"{len(zones):,}: {listed(zones['zone'], 8)}"
    yield "CRS", describe_crs(zones.crs) if zones.crs else "none"
    if grid:
        beyond = trace_outlines(zones, grid).beyond
        off, partly = np.count_nonzero(beyond > 1 - 1e-9), np.count_nonzero(beyond > 5e-4)
        yield "overlap", f"{len(zones) - partly:,} on the job's grid, {partly - off:,} partly, {off:,} off it"
    yield from (("note", note) for note in zones.attrs["notes"])


def _table_facts(table: pd.DataFrame, job: Settings, inputs: Inputs) -> Iterator[tuple[str, str]]:
    dropped = ", ".join(f"{count:,} {reason}" for reason, count in table.attrs["dropped"].items())
    yield "rows", f"{len(table):,}; dropped: {dropped or 'none'}"
    shapes = table.active_geometry_name if isinstance(table, gpd.GeoDataFrame) else None
    yield "columns", listed([name for name in table.columns if name != shapes], 12)
    if shapes is None:
        yield "places", "not needed"
    elif inputs.grid:
        yield "overlap", f"{points_on(table, inputs.grid):,} on the job's grid"
    names = [name for formula in inputs.formulas.values() for name in formula.variables]
    names += [section.value for section in (job.plots, job.shots) if section and section.value]
    for name in dict.fromkeys([*names, "agbd"]):
        if has_column(table, name) and not holds_classes(table, name):
            values = column_values(table, name)
            known = values[np.isfinite(values)]
            spread = (
                f"{known.min():.6g} to {known.max():.6g}, mean {known.mean():.6g}"
                if known.size
                else "no value"
            )
            yield name, f"{spread}; {values.size - known.size:,} missing"
    yield from (("note", note) for note in table.attrs["notes"])


def _trial_fit(job: Settings, inputs: Inputs) -> dict[str, Facts]:
    if job.model and job.model.learner:
        return {"The model": [("not tried", "a learner takes too long to fit here")]}
    is_large = any(layer.grid.window.size > _SMALL_GRID for layer in inputs.rasters.values())
    if (
        is_large
        and inputs.plots is not None
        and len(inputs.plots) > _FEW_PLOTS
        and (inputs.predictors or job.map)
    ):
        return {"The model": [("not tried", "reading the rasters at so many plots takes too long here")]}
    results, sections = Results(), {}
    fit_models(job, inputs, results)
    make_map(job, inputs, results)
    said = inputs.plots.attrs["notes"] if inputs.plots is not None else ()
    for title, model in (("The model", results.model), ("The shots' model", results.shot_model)):
        if model:
            measures = ", ".join(
                f"{STATISTICS[name]} {readable(value)}" for name, value in model.statistics.items()
            )
            facts = [
                ("formula", f"{model.formula} ({model.form})"),
                ("plots", f"{model.n:,}"),
                ("fit", measures),
            ]
            sections[title] = facts + [("note", note) for note in model.notes if note not in said]
    return sections

"""The files of the output folder."""

import fnmatch
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from sylvar._errors import OutputError
from sylvar._io.output.atomic import write_csv, write_json, write_vector
from sylvar._io.rasters.addresses import public_name
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import Layer
from sylvar._job.fingerprint import library_versions
from sylvar._job.folder import RECORD, RECORD_VERSION, RESULT_NAMES
from sylvar._job.inputs import Inputs
from sylvar._job.settings import RasterFile, Settings
from sylvar._job.shot_steps import is_l4a
from sylvar._models.protocol import Evaluation
from sylvar._raster.map_file import write_map
from sylvar._raster.map_input import open_map, read_map
from sylvar._raster.maps import build_map
from sylvar._raster.pixel_error import with_standard_error
from sylvar._raster.recipe import Recipe
from sylvar._raster.write import write_raster
from sylvar._report.results import Results

_FOREST = "(forest)"


def without_secrets(text: str) -> str:
    """Text whose URLs have lost their passwords and queries, since results are passed on."""
    return re.sub(r"""\w+://[^\s"']+""", lambda url: public_name(url[0]), text)


def raster_names(job: Settings) -> dict[str, str]:
    """The rasters that a job writes, and their file names."""
    wanted = {
        "map": job.output.stored_map,
        "prediction": job.output.maps and job.has_map,
        "segments": job.output.maps and job.shots and job.domain.mask,
    }
    return {
        name: f"{name}.{'tif' if job.output.format == 'cog' else 'zarr'}" for name in wanted if wanted[name]
    }


def planned_names(job: Settings, inputs: Inputs) -> list[str]:
    """The files that a job may write, so that a clash shows before the work and not after it."""
    has_shot_model, has_design = bool(job.shots and job.shots.formula), job.shots and job.domain.mask
    has_values = inputs.shots is not None and job.shots and (job.shots.value or is_l4a(inputs.shots))
    wanted = {
        "estimates.csv": job.has_map or job.is_survey or has_shot_model or has_values,
        "comparison.csv": job.coarse,
        "design.json": has_design,
        "sample.gpkg": has_design,
        "model.json": job.model or has_shot_model,
        "shot_model.json": job.model and has_shot_model,
    }
    return [*(name for name in wanted if wanted[name]), *raster_names(job).values(), "report.html", RECORD]


def refuse_joining_tiles(job: Settings, out: Path) -> None:
    """Refuse a folder from which the next run would read this one's rasters as tiles of an input."""
    for key, file in job.files().items():
        for name in raster_names(job).values() if isinstance(file, RasterFile) else ():
            written, tiles = Path(os.path.realpath(out), name), os.path.realpath(file.path)
            matches = (
                not os.path.exists(tiles)
                and fnmatch.fnmatch(str(written), tiles)
                and ("**" in tiles or len(written.parts) == len(Path(tiles).parts))
            )
            if matches or written.is_relative_to(tiles):
                raise OutputError(
                    f"{out / name} would become part of {key}, {file.path}. Choose another --out."
                )


@dataclass(frozen=True)
class _OnForest:
    """A recipe whose pixels off the forest are missing."""

    recipe: Recipe

    @property
    def root(self) -> np.ndarray:
        return self.recipe.root

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        return self.recipe.ranges

    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        result = self.recipe.evaluate({name: values for name, values in columns.items() if name != _FOREST})
        return replace(result, prediction=np.where(columns[_FOREST] == 1, result.prediction, np.nan))


def _on_forest(biomass: xr.Dataset, mask: Layer) -> xr.Dataset:
    """The map as the estimates saw it, so that whoever has only the file needs no mask."""
    source, facts = read_map(biomass)
    layers = {**source.layers, _FOREST: align(mask, source.grid, codes=True)}
    masked = build_map(replace(source, layers=layers, recipe=_OnForest(source.recipe)), facts)
    return masked.assign_attrs(biomass.attrs)


def write_rasters(job: Settings, inputs: Inputs, results: Results, folder: Path) -> None:
    """Write the maps, and note in `results` where they are."""
    paths = results.rasters = {name: folder / file for name, file in raster_names(job).items()}
    if (biomass := results.biomass) is not None:
        biomass = _on_forest(biomass, inputs.mask) if inputs.mask else biomass
        if "map" in paths:
            write_map(biomass, paths["map"])
            # Reading the replicates back is cheaper than predicting them.
            if job.model and job.model.learner:
                biomass = open_map(paths["map"])
        if "prediction" in paths:
            bands = with_standard_error(biomass) if "residual_sd" in biomass else biomass[["prediction"]]
            write_raster(bands, paths["prediction"])
    if "segments" in paths:
        write_raster(results.design.segment_map(), paths["segments"])


def write_tables(results: Results, folder: Path) -> None:
    """Write the estimates, the comparison, the design and the models."""
    for name, table in (("estimates.csv", results.estimates), ("comparison.csv", results.comparison)):
        if table is not None:
            write_csv(table, folder / name)
    if results.design:
        write_json(results.design.to_dict(), folder / "design.json")
        write_vector(results.design.sample, folder / "sample.gpkg")
    models = [model for model in (results.model, results.shot_model) if model]
    for model, name in zip(models, ("model.json", "shot_model.json"), strict=False):
        model.save(folder / name)


def write_record(results: Results, folder: Path) -> None:
    """Write ``run.json``, whose list of outputs tells the next run which files it may replace."""
    record = {
        "format_version": RECORD_VERSION,
        "program": "sylvar",
        **{
            key: getattr(results, key)
            for key in ("version", "started", "command", "seed", "settings", "inputs")
        },
        "libraries": library_versions(),
        "outputs": [name for name in RESULT_NAMES if name == RECORD or (folder / name).exists()],
        **{
            key: getattr(results, key)
            for key in ("units", "level", "map_coverage", "dropped", "notes", "warnings")
        },
    }
    write_json(record, folder / RECORD)

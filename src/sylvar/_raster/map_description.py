"""The JSON that a stored map says of itself, and its checks. `docs/map-format.md` defines it."""

import json
import math
from collections.abc import Sequence
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sylvar._errors import InputError
from sylvar._grid import Grid
from sylvar._io.rasters.layer import Layer
from sylvar._models.correlogram import correlogram_from_dict
from sylvar._raster.maps import MapFacts

FORMAT_VERSION = 1
SHARES = ("variance_kept", "mean_variance_kept")

_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(ge=0, le=1)]


class _Description(BaseModel):
    """Keys that it does not know are passed over, so that other programs can add their own."""

    model_config = ConfigDict(strict=True, allow_inf_nan=False)

    format_version: int = Field(ge=1)
    units: str
    pixel_size: list[_Positive] = Field(min_length=2, max_length=2)
    correlogram: dict[str, Any] | None
    df: _Positive | None
    components: list[str]
    model: str = ""
    variance_kept: _Share = 1.0
    mean_variance_kept: _Share = 1.0
    notes: list[str] = []


def describe_map(facts: MapFacts, grid: Grid, has_error: bool, kept: Sequence[float]) -> dict[str, Any]:
    """The description of a map, checked as it will be on reading."""
    given = {
        "format_version": FORMAT_VERSION,
        "units": facts.units,
        "pixel_size": [grid.dx, grid.dy],
        "correlogram": facts.correlogram.to_dict() if has_error and facts.correlogram else None,
        "df": None if facts.df == math.inf else float(facts.df),
        "components": list(facts.components),
        "model": facts.model,
        "variance_kept": kept[0],
        "mean_variance_kept": kept[1],
        "notes": list(facts.notes),
    }
    return _validated(given, "The map's attributes", "Correct them.").model_dump()


def _validated(given: Any, subject: str, cure: str) -> _Description:
    try:
        description = _Description.model_validate(given)
    except ValidationError as error:
        problems = [
            f"{'.'.join(map(str, each['loc'])) or 'the whole'}: {each['msg']}" for each in error.errors()[:3]
        ]
        raise InputError(f"{subject} are not valid ({'; '.join(problems)}). {cure}") from error
    if len(set(description.components)) < len(description.components):
        raise InputError(f"{subject} give two components one label. {cure}")
    return description


def parse_description(text: str, name: str) -> _Description:
    """A description of a version that this release knows."""
    cure = "Use the original file, or write it again."
    try:
        given = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"The metadata of {name} are not JSON ({error}). {cure}") from error
    version = given.get("format_version") if isinstance(given, dict) else None
    if isinstance(version, int | float) and version > FORMAT_VERSION:
        raise InputError(
            f"{name} has format_version {version}, which is newer than the {FORMAT_VERSION} that this release "
            "reads. Upgrade sylvar."
        )
    return _validated(given, f"The metadata of {name}", cure)


def facts_of(description: _Description, bands: Layer) -> MapFacts:
    """The facts, once the file's pixels are known to be those that were described."""
    name, size = bands.name, [bands.grid.dx, bands.grid.dy]
    has_error = description.correlogram is not None
    if description.components and not has_error:
        raise InputError(f"The metadata of {name} list components, but no correlogram. Write the map again.")
    if bands.depth != (expected := 1 + has_error + len(description.components)):
        raise InputError(
            f"{name} has {bands.depth} bands, and its metadata describe {expected}, so its error cannot be told. "
            "Use the original file, or take the values alone with sylvar.open_raster(path, band=1)."
        )
    if not all(math.isclose(*pair, rel_tol=1e-6) for pair in zip(size, description.pixel_size, strict=True)):
        raise InputError(
            f"{name} has been resampled: its pixels are {size}, and its error belongs to {description.pixel_size}. "
            "Use the original file, or take the values alone with sylvar.open_raster(path, band=1)."
        )
    try:
        correlogram = correlogram_from_dict(description.correlogram) if has_error else None
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    df, notes = description.df or math.inf, tuple(description.notes)
    return MapFacts(
        correlogram, df, description.units, description.model, notes, tuple(description.components)
    )

"""The sections and keys of a job file."""

import glob
import os
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

_WINDOWS_DRIVE = re.compile(r"[A-Za-z]:/")


def is_address(path: str) -> bool:
    """Whether GDAL reads this from somewhere other than a plain local path."""
    return "://" in path or path.startswith("/vsi")


def _locate(path: str, info: ValidationInfo) -> str:
    """A path as this machine and any worker can open it. Relative ones start at the job file."""
    folder = (info.context or {}).get("folder", "")
    if not path.strip() or "\0" in path:
        raise ValueError("Give the path of a file")
    if is_address(path.strip()):
        return path.strip()
    if not os.path.lexists(os.path.join(folder, path)):
        path = os.path.expanduser(path.strip().replace("\\", "/"))
    if _WINDOWS_DRIVE.match(path):
        return path
    if re.search(r"[*?]", path):
        folder = glob.escape(folder)
    return os.path.join(folder, path)


def _listed(value: Any) -> Any:
    return value if isinstance(value, list) else [value]


def _as_table(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


Location = Annotated[str, AfterValidator(_locate)]
Text = Annotated[str, Field(min_length=1)]
Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
NonNegative = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Form = Literal["linear", "power"]
Variance = Literal["constant", "proportional"]


class Section(BaseModel):
    """Strict, so that `maps = "no"` is an error rather than true."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True)

    def given(self, *keys: str) -> list[str]:
        """Those of the keys that the job file sets."""
        return [key for key in keys if key in self.model_fields_set]

    def pick(self, *keys: str) -> dict[str, Any]:
        """Keys that are also the arguments of a Python function."""
        return {key: getattr(self, key) for key in keys}


class RasterFile(Section):
    path: Location
    band: int | Text | None = None
    nodata: Annotated[list[float], BeforeValidator(_listed)] | None = None
    crs: int | Text | None = None


Raster = Annotated[RasterFile, BeforeValidator(_as_table)]


class ZoneFile(RasterFile):
    layer: Text | None = None


class PointFile(Section):
    path: Location
    x: Text | None = None
    y: Text | None = None
    crs: int | Text | None = None
    layer: Text | None = None
    decimal: Literal[".", ","] | None = None
    encoding: Text | None = None


class Correlation(Section):
    correlation_range: NonNegative | None = None
    correlation_shape: Literal["exponential", "spherical", "gaussian"] = "exponential"
    correlation_nugget: Annotated[float, Field(ge=0, le=1)] = 0.0


CORRELATION_KEYS = tuple(Correlation.model_fields)


class Domain(Section):
    mask: Raster | None = None
    forest: Annotated[list[int | Number], BeforeValidator(_listed), Field(min_length=1)] | None = None
    zones: Annotated[ZoneFile, BeforeValidator(_as_table)] | None = None
    zone_field: Text | None = None


class Plots(PointFile):
    radius: Positive | None = None
    probability_sample: bool = False
    value: Text | None = None
    strata: Raster | None = None
    cluster: Text | None = None


class FirstPhase(PointFile):
    formula: Text


class Model(Correlation):
    formula: Text
    form: Form = "linear"
    variance: Variance = "constant"
    select: Literal["forward"] | None = None
    learner: Literal["random_forest", "extra_trees", "gradient_boosting"] | None = None
    resamples: Annotated[int, Field(ge=10)] = 100
    fill: Number | None = None
    correlation_range: NonNegative | Literal["fit"] | None = None  # type: ignore[assignment]


class Map(RasterFile, Correlation):
    sd: NonNegative | Raster | None = None


class Coarse(Map):
    sample: Literal["centres", "all"] = "centres"
    exact: bool = False


class Shots(PointFile):
    formula: Text | None = None
    form: Form = "linear"
    variance: Variance = "constant"
    value: Text | None = None
    match_distance: Positive = 120.0
    track: Text | None = None
    curve: Literal["hilbert", "peano"] = "hilbert"
    resolution: Positive | None = None
    remainder: Literal["drop", "merge"] = "drop"
    product: Literal["L2A", "L4A"] | None = None
    drop_degraded: bool = False
    drop_algorithm_10: bool = False
    min_sensitivity: Annotated[float, Field(ge=0, le=1)] | None = None


GEDI_KEYS = ("product", "drop_degraded", "drop_algorithm_10", "min_sensitivity")
TABLE_KEYS = ("x", "y", "crs", "layer", "decimal", "encoding")


class Output(Section):
    maps: bool = True
    stored_map: bool = False
    format: Literal["cog", "zarr"] = "cog"
    level: Annotated[float, Field(gt=0, lt=1)] = 0.95
    units: Literal["biomass", "carbon", "co2e"] = "biomass"
    carbon_fraction: Annotated[float, Field(gt=0, le=1)] = 0.47
    carbon_fraction_sd: Annotated[float, Field(ge=0, le=0.5)] | None = None
    root_shoot: Annotated[float, Field(ge=0, le=10)] | None = None
    root_shoot_sd: Annotated[float, Field(ge=0, le=3)] | None = None


class Settings(Section):
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    domain: Domain = Domain()
    predictors: dict[str, Raster] = {}
    plots: Plots | None = None
    first_phase: FirstPhase | None = None
    model: Model | None = None
    map: Map | None = None
    shots: Shots | None = None
    coarse: Coarse | None = None
    output: Output = Output()

    @property
    def has_map(self) -> bool:
        return bool(self.map or (self.predictors and self.model))

    @property
    def is_survey(self) -> bool:
        return bool(self.plots and self.plots.probability_sample)

    def files(self) -> dict[str, RasterFile | PointFile]:
        """Every input, by the key that names it."""
        found = {
            "[domain] mask": self.domain.mask,
            "[domain] zones": self.domain.zones,
            **{f"[predictors] {name}": raster for name, raster in self.predictors.items()},
            "[map] path": self.map,
            "[map] sd": self.map and self.map.sd,
            "[plots] path": self.plots,
            "[plots] strata": self.plots and self.plots.strata,
            "[first_phase] path": self.first_phase,
            "[shots] path": self.shots,
            "[coarse] path": self.coarse,
            "[coarse] sd": self.coarse and self.coarse.sd,
        }
        return {key: file for key, file in found.items() if isinstance(file, RasterFile | PointFile)}

"""One GEDI granule: its beams, the filters on its shots, and the biomass models of L4A."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvar._errors import InputError
from sylvar._io.tabular.columns import listed

FILL = -9999
LONGITUDE, LATITUDE = "lon_lowestmode", "lat_lowestmode"
# Version 3 renames the flags.
QUALITY_FLAGS = {
    "L4A": ("l4_quality_flag", "l4a_quality_flag_rel3"),
    "L2A": ("quality_flag", "l2a_quality_flag_rel3"),
}
HEIGHTS = ("rh25", "rh50", "rh75", "rh95", "rh98", "rh100")
# Kept where the granule has them.
USUAL = ("delta_time", "sensitivity", "degrade_flag", "selected_algorithm")
ALGORITHM_10 = "algorithm 10 in release _01_V002"

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Request:
    """Which shots and columns to keep."""

    inside: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
    columns: Sequence[str]
    quality: bool
    drop_degraded: bool
    min_sensitivity: float | None
    drop_algorithm_10: bool


def beams(granule: Any) -> list[Any]:
    """The beam groups that hold anything. Subsets lack some, or leave them empty."""
    groups = [granule[name] for name in sorted(granule) if re.fullmatch("BEAM[01]{4}", name)]
    return [group for group in groups if len(group)]


def product_of(granule: Any) -> str | None:
    """ "L4A" or "L2A", by what the beams hold."""
    for product, dataset in (("L4A", "agbd"), ("L2A", "rh")):
        if any(dataset in beam for beam in beams(granule)):
            return product
    return None


def original_name(granule: Any, name: str) -> str:
    """The name under which NASA issued a granule, which carries its release and survives renaming."""
    described = granule.get("METADATA/DatasetIdentification")
    return _text(described.attrs.get("fileName", name)) if described is not None else name


def _text(value: Any) -> str:
    value = value.item() if isinstance(value, np.ndarray) else value
    return value.decode("utf-8", "replace") if isinstance(value, bytes) else str(value)


class _Beam:
    """A beam's datasets, read only over the stretch of shots that are still wanted."""

    def __init__(self, group: Any, name: str, dropped: Counter[str]) -> None:
        self.group, self.name, self.dropped = group, name, dropped
        self.size = len(self._dataset(LONGITUDE))
        self.rows = np.arange(self.size)

    def _dataset(self, *names: str) -> Any:
        for name in names:
            if hasattr(self.group.get(name), "shape"):
                return self.group[name]
        raise InputError(
            f"{self.name}: {self.group.name[1:]} has no dataset {names[0]!r}. Order the subset again with it. "
            f"It has {listed(self.group, 12)}."
        )

    def read(self, *names: str) -> np.ndarray:
        dataset = self._dataset(*names)
        if dataset.shape[:1] != (self.size,):
            raise InputError(
                f"{self.name}: {dataset.name} does not have one value a shot. Download it again."
            )
        start, stop = (self.rows[0], self.rows[-1] + 1) if self.rows.size else (0, 0)
        return dataset[start:stop][self.rows - start]

    def keep(self, wanted: np.ndarray, reason: str) -> None:
        self.dropped[reason] += int(np.count_nonzero(~wanted))
        self.rows = self.rows[wanted]


def read_beams(
    granule: Any, name: str, product: str, request: Request, dropped: Counter[str]
) -> Iterator[Columns]:
    """The kept shots of each beam. A dropped shot is counted under the first filter that it fails."""
    faulty = product == "L4A" and "_01_V002" in original_name(granule, name)
    for group in beams(granule):
        beam = _Beam(group, name, dropped)
        x, y = beam.read(LONGITUDE), beam.read(LATITUDE)
        beam.keep((np.abs(x) <= 180) & (np.abs(y) <= 90), "no coordinates")
        if request.inside is not None:
            beam.keep(request.inside(x[beam.rows], y[beam.rows]), "outside the domain")
        _filter(beam, product, request, faulty)
        columns = _measures(beam, product, request)
        if not beam.rows.size:
            continue
        numbers = beam.read("shot_number")
        if numbers.dtype.kind not in "iu":
            raise InputError(f"{name} stores shot_number as floats, which lose digits. Download it again.")
        columns = {
            "shot_number": numbers.astype(np.uint64),
            LONGITUDE: x[beam.rows].astype(float),
            LATITUDE: y[beam.rows].astype(float),
            **columns,
            **{name: _without_fill(beam.read(name)) for name in USUAL if name in group},
        }
        if faulty and "selected_algorithm" in columns:
            columns[ALGORITHM_10] = columns["selected_algorithm"] == 10
        yield columns


def _filter(beam: _Beam, product: str, request: Request, faulty: bool) -> None:
    if request.quality:
        beam.keep(beam.read(*QUALITY_FLAGS[product]) == 1, "quality flag")
    if request.drop_degraded:
        beam.keep(beam.read("degrade_flag") == 0, "degrade flag")
    if request.min_sensitivity is not None:
        # Compared as stored, so that a sensitivity of 0.95 passes a threshold of 0.95.
        sensitivity = beam.read("sensitivity").astype(np.float32)
        beam.keep(
            (sensitivity >= np.float32(request.min_sensitivity)) & (sensitivity <= 1), "low sensitivity"
        )
    if request.drop_algorithm_10 and faulty:
        beam.keep(beam.read("selected_algorithm") != 10, ALGORITHM_10)


def _measures(beam: _Beam, product: str, request: Request) -> Columns:
    """Biomass and its predictors, or heights, and any further columns. Shots that lack them are dropped."""
    further = list(request.columns)
    if product == "L4A":
        values = _without_fill(beam.read("agbd").astype(float))
        beam.keep(known := np.isfinite(values), "no biomass")
        columns = {"agbd": values[known]}
        if "predict_stratum" in beam.group:
            columns["predict_stratum"] = np.char.strip(beam.read("predict_stratum").astype("S"))
        if "xvar" in beam.group:
            predictors = _without_fill(beam.read("xvar").astype(float))
            columns |= {f"xvar_{number}": column for number, column in enumerate(predictors.T, 1)}
    else:
        asked = [name for name in further if re.fullmatch(r"rh(100|[1-9]?\d)", name)]
        names = sorted({*HEIGHTS, *asked}, key=lambda name: int(name[2:]))
        profile = beam.read("rh")
        if profile.shape[1:] != (101,):
            raise InputError(f"{beam.name}: rh does not hold 101 percentiles a shot. Download it again.")
        values = _without_fill(profile[:, [int(name[2:]) for name in names]].astype(float))
        beam.keep(known := np.isfinite(values).all(axis=1), "no heights")
        columns = dict(zip(names, values[known].T, strict=True))
    for path in further:
        if path not in columns:
            values = _without_fill(beam.read(path))
            if values.ndim != 1:
                raise InputError(f"{beam.name}: {path!r} has several values a shot. Ask for another column.")
            columns[path.rpartition("/")[2]] = values
    return columns


def _without_fill(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "fi" and (fill := values == FILL).any():
        return np.where(fill, np.nan, values)
    return values


def stratum_models(granule: Any) -> dict[str, dict[str, Any]]:
    """The model of each prediction stratum, without the zeros that pad it; none if a subset left them out."""
    if "ANCILLARY/model_data" not in granule:
        return {}
    models = {}
    for row in granule["ANCILLARY/model_data"][:]:
        size = int(row["npar"])
        models[_text(row["predict_stratum"]).strip()] = {
            "par": row["par"][:size].tolist(),
            "vcov": row["vcov"][:size, :size].tolist(),
            "rse": float(row["rse"]),
            "dof": int(row["dof"]) if "dof" in row.dtype.names else None,
            "bias_correction": float(row["bias_correction_value"]),
        }
    return models


def modelled_biomass(model: dict[str, Any], predictors: np.ndarray) -> np.ndarray:
    """agbd = c · max(x·par, 0)² in Mg/ha, with x = (1, xvar) and c the bias correction."""
    intercept, *slopes = model["par"]
    return model["bias_correction"] * np.maximum(intercept + predictors[:, : len(slopes)] @ slopes, 0) ** 2

"""What the survey estimators need to know of a population of pixels, for all zones in one pass."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError, LimitError
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer
from sylvar._models.protocol import Evaluation, PixelModel
from sylvar._raster.panels import Panel, Strip
from sylvar._raster.predict import model_source
from sylvar._raster.recipe import MapSource, StoredRecipe
from sylvar._raster.zonal import HECTARE, ZonalSums, make_domain, zonal_sums
from sylvar._raster.zonal_step import Areas, EveryPixel

_MOST_CLASSES = 10_000


@dataclass(frozen=True)
class PopulationMeans:
    """A row for ``(all)`` and then for each zone. An empty zone's means are NaN.

    `gradient` has the area-weighted mean of each of the model's gradient columns, which for a linear model are
    its terms. `left_out_ha` is the area that lacks a predictor.
    """

    zones: list[str]
    n: np.ndarray
    area_ha: np.ndarray
    left_out_ha: np.ndarray
    prediction: np.ndarray
    gradient: np.ndarray
    notes: tuple[str, ...]


def population_means(
    model: PixelModel,
    rasters: Any,
    zones: Any = None,
    mask: Any = None,
    forest: Any = None,
    *,
    field: str | None = None,
) -> PopulationMeans:
    """Σ wᵢŷᵢ and Σ wᵢzᵢ in each zone, with w the pixels' shares of its ground area."""
    source = model_source(model, rasters)
    domain = make_domain(source.grid, zones, mask, forest, field)
    sums = zonal_sums(source, domain, None, label="population means")
    notes = (
        *(note for layer in source.layers.values() for note in layer.notes),
        *domain.notes,
        *sums.remarks,
    )
    gradient = sums.mean_gradient(len(source.recipe.root))
    areas = sums.area / HECTARE, sums.missing_area / HECTARE
    return PopulationMeans(sums.names, sums.count, *areas, sums.mean, gradient, notes)


class _ForestOnly(StoredRecipe):
    def evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        return Evaluation(np.where(columns["prediction"] == 1, 1.0, np.nan), 0.0, ())


def domain_areas(
    mask: Any, zones: Any = None, forest: Any = None, *, field: str | None = None
) -> pd.DataFrame:
    """The forest in ``(all)`` and each zone, as the columns `zone`, `n` (pixels) and `area_ha`."""
    layer = as_mask(mask, forest)
    domain = make_domain(layer.grid, zones, None, None, field)
    source = MapSource(layer.grid, {"prediction": layer}, _ForestOnly(layer.name), has_error=False)
    sums = zonal_sums(source, domain, None, label="forest area")
    return pd.DataFrame({"zone": sums.names, "n": sums.count, "area_ha": sums.area / HECTARE})


class _Classes(EveryPixel):
    """Records the pixels and area of each value of the map."""

    def __init__(self, panel: Panel, layers: Mapping[str, Layer], areas: Areas) -> None:
        super().__init__(panel, layers, areas)
        self._panel, self._name = panel, layers["prediction"].name

    def add(self, strip: Strip, weight: np.ndarray, prediction: np.ndarray) -> None:
        codes = np.unique(prediction[np.append(True, prediction[1:] != prediction[:-1])])
        codes = codes[~np.isnan(codes)]
        if (stray := codes[codes != np.floor(codes)]).size:
            raise InputError(f"{self._name} holds the value {stray[0]:g}, but classes must be whole numbers.")
        if codes.size > _MOST_CLASSES:
            raise LimitError(
                f"{self._name} holds over {_MOST_CLASSES:,} classes. Check that it is the right raster."
            )
        for code in codes:
            member = (prediction == code).view(np.uint8)
            self._panel.add(f"class {int(code)} area", strip, weight, member)
            self._panel.add(f"class {int(code)} n", strip, member)


def _class_table(sums: ZonalSums) -> pd.DataFrame:
    codes = sorted({int(name.split()[1]) for name in sums.summary if name.startswith("sum:class ")})
    table = pd.DataFrame(
        {
            "zone": np.repeat(sums.names, len(codes)),
            "code": np.tile(np.array(codes, np.int64), len(sums.names)),
            "n": np.array([sums[f"class {code} n"] for code in codes], np.int64).T.ravel(),
            "area_ha": np.array([sums[f"class {code} area"] for code in codes]).T.ravel() / HECTARE,
        }
    )
    return table[table["n"] > 0].reset_index(drop=True)


def class_areas(
    raster: Any, zones: Any = None, mask: Any = None, forest: Any = None, *, field: str | None = None
) -> pd.DataFrame:
    """The classes of a raster of whole numbers, as the columns `zone`, `code`, `n` (pixels) and `area_ha`.

    ``attrs["left_out_ha"]`` maps each zone, ``(all)`` first, to its area that has no class.
    """
    layer = as_layer(raster)
    domain = make_domain(layer.grid, zones, mask, forest, field)
    source = MapSource(layer.grid, {"prediction": layer}, StoredRecipe(layer.name, sd=0.0), has_error=False)
    sums = zonal_sums(source, domain, None, label="class areas", sampler=_Classes)
    table = _class_table(sums)
    table.attrs["left_out_ha"] = dict(zip(sums.names, (sums.missing_area / HECTARE).tolist(), strict=True))
    table.attrs["notes"] = [*layer.notes, *domain.notes, *sums.remarks]
    return table

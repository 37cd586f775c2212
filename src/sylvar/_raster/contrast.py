"""The difference between two zones' means, and how a standard error moves with the correlation range."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvar._errors import InputError
from sylvar._grid import Grid, Window
from sylvar._io.rasters.layer import DerivedLayer, Layer
from sylvar._io.tabular.zones import read_zones
from sylvar._raster.aggregate import UNKNOWN_ERROR, aggregate
from sylvar._raster.map_input import read_map
from sylvar._raster.maps import build_map
from sylvar._raster.zonal import HECTARE, make_domain, zonal_sums
from sylvar._raster.zoning import is_raster, make_zoning
from sylvar._result import ALL, Estimate


class _TwoZones(DerivedLayer):
    """A raster of zones with two codes renumbered 0 and 1, and all others missing."""

    def __init__(self, source: Layer, codes: tuple[float, float]) -> None:
        super().__init__(source.grid, source.name, np.float32, source.tile)
        self.source, self.codes = source, codes

    def read(self, window: Window) -> np.ndarray:
        values = self.source.read(window)
        return np.select([values == code for code in self.codes], [0, 1], np.nan).astype(np.float32)


def _polygon_parts(zones: Any, field: str | None, grid: Grid, names: tuple[str, str]) -> gpd.GeoDataFrame:
    """Zones A and B, and where they overlap also A∩B, A−B and B−A, named "0" to "4"."""
    table = read_zones(zones, field, like=grid).set_index("zone")
    if absent := [name for name in names if name not in table.index]:
        raise InputError(f"There is no zone {absent[0]!r}. Name two of: {', '.join(table.index[:20])}.")
    a, b = table.geometry[list(names)]
    shapes = [a, b, *((a & b, a - b, b - a) if (a & b).area > 0 else ())]
    rows = [
        (str(k), part) for k, shape in enumerate(shapes) for part in shapely.get_parts(shape) if part.area > 0
    ]
    return gpd.GeoDataFrame(rows, columns=["zone", "geometry"], crs=table.crs).dissolve("zone").reset_index()


def zone_difference(
    biomass: Any,
    zones: Any,
    first: Any,
    second: Any,
    mask: Any = None,
    *,
    forest: Any = None,
    field: str | None = None,
) -> Estimate:
    """The mean of zone `first` minus that of zone `second`, in the map's units, with its error.

    With aᵢ and bᵢ the pixels' shares of the two zones' areas, the terms are those of `aggregate` (McRoberts et al.
    2019, equation 7a) for the weights wᵢ = aᵢ − bᵢ. So error that the zones share cancels, and the spatial
    component can be negative. The zones may overlap. Other arguments are as in `aggregate`.
    """
    source, facts = read_map(biomass)
    if str(first) == str(second):
        raise InputError(f"Both zones are {first!r}. Name two different zones.")
    if is_raster(zones):
        zoning = make_zoning(zones, source.grid, field)
        if zoning.layer is None or not all(str(code).lstrip("-").isdigit() for code in (first, second)):
            raise InputError(f"The zones are a raster, so {first!r} and {second!r} must be two of its codes.")
        zoning = replace(zoning, layer=_TwoZones(zoning.layer, (float(first), float(second))))
    else:
        zoning = make_zoning(
            _polygon_parts(zones, field, source.grid, (str(first), str(second))), source.grid
        )
    domain = make_domain(source.grid, zoning, mask, forest, None)
    sums = zonal_sums(source, domain, facts.correlogram if source.has_error else None, label="differencing")
    row = {name: index for index, name in enumerate(sums.names)}
    for name, zone in (("0", first), ("1", second)):
        if name not in row or sums.count[row[name]] == 0:
            raise InputError(f"The zone {zone!r} holds no pixel with a value. Check the zones and the mask.")
    a, b, area, root = row["0"], row["1"], sums.area, source.recipe.root
    terms, loadings = sums.error_terms(root), sums.mean_gradient(len(root)) @ root
    components = {"parameter": float(((loadings[a] - loadings[b]) ** 2).sum())}
    for name in ("residual", "spatial"):
        within = dict(zip(sums.names, np.nan_to_num(terms[name] * area**2), strict=True))
        # Twice the sum across the zones, from the sums within their union, their overlap and their remainders.
        overlap = within.get("2", 0) - within.get("3", 0) - within.get("4", 0)
        across = within[ALL] + (overlap if "2" in row else -within["0"] - within["1"])
        components[name] = float(terms[name][a] + terms[name][b] - across / (area[a] * area[b]))
    notes = (*facts.notes, *domain.notes, *sums.remarks)
    if sums.missing_area[0] > 0:
        notes += (f"Left out for lack of a value: {sums.missing_area[0] / HECTARE:,.4g} ha.",)
    if not source.has_error:
        components, notes = dict.fromkeys(components, np.nan), (*notes, UNKNOWN_ERROR)
    difference, count = float(sums.mean[a] - sums.mean[b]), int(sums.count[0])
    return Estimate(
        difference, components, facts.df, count, notes, estimator="zone_difference", units=facts.units
    )


def range_sensitivity(
    biomass: Any,
    zones: Any = None,
    mask: Any = None,
    *,
    ranges: Iterable[float] | None = None,
    forest: Any = None,
    field: str | None = None,
) -> pd.DataFrame:
    """How each zone's standard error moves with the correlation range, which is seldom well known.

    The map's correlogram is stretched to each of `ranges` in metres (by default 0, and ½, 1, 2 and 5 times its
    own), and `aggregate` is run with it, so each range costs one pass. The table has the columns `zone`, `range`,
    `mean`, `se` and `var_spatial`, in the map's units.
    """
    source, facts = read_map(biomass)
    if facts.correlogram is None or not source.has_error:
        raise InputError(
            "The map has no error layer, so no range to vary. Give one with sylvar.as_map(raster, sd=...)."
        )
    if ranges is None:
        ranges = [factor * (facts.correlogram.range or 200) for factor in (0, 0.5, 1, 2, 5)]
    tables = []
    for metres in ranges if isinstance(ranges, Iterable) else [ranges]:
        stretched = build_map(source, replace(facts, correlogram=facts.correlogram.with_range(metres)))
        table = aggregate(stretched, zones, mask, forest=forest, field=field).assign(range=float(metres))
        tables.append(table[["zone", "range", "mean", "se", "var_spatial"]])
    if not tables:
        raise InputError("`ranges` is empty. Give distances in metres, or leave it out.")
    return pd.concat(tables).sort_index(kind="stable").reset_index(drop=True)

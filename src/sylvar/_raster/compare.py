"""The test of a coarse map against a fine one."""

import json
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from sylvar import _limits
from sylvar._errors import InputError
from sylvar._grid import Grid, Window, cell_areas
from sylvar._io.rasters.raster import as_layer
from sylvar._raster.aggregate import UNKNOWN_ERROR, place_notes
from sylvar._raster.cells import COARSE, CellCentres, CoarseCells, WholeCells
from sylvar._raster.coarse_error import coarse_error
from sylvar._raster.map_input import read_map
from sylvar._raster.maps import MapFacts, build_map
from sylvar._raster.recipe import MapSource, StoredRecipe
from sylvar._raster.zonal import Domain, ZonalSums, make_domain, zonal_sums

_CRITICAL_T = 2.0
_DROPPED = (
    "cells without a coarse value",
    "cells off the mask",
    "cells without a fine value",
    "pixels without a coarse value",
    "pixels without a fine value",
)


def compare(
    coarse: Any,
    biomass: Any,
    zones: Any = None,
    mask: Any = None,
    *,
    forest: Any = None,
    field: str | None = None,
    sample: str = "centres",
    exact: bool = False,
    block_size: int | None = None,
) -> pd.DataFrame:
    """Test a coarse map's mean in each zone against a fine map that carries its error (McRoberts et al. 2019).

    The sample is the fine pixel under the centre of each valid coarse cell, with wᵢ the cells' shares of ground
    area. MB is the fine map's parameter, residual and spatial variance over those n pixels, as in `aggregate`::

        var_sampling = n/(n−1)·Σ wᵢ²·(ŷᵢ − fine_mean)²
        se           = √(var_sampling + MB)
        t_fixed      = (coarse_mean − fine_mean)/se              (equation 7b)
        t_uncertain  = (coarse_mean − fine_mean)/√(se² + MB)     (equation 7c)

    The verdict is ``consistent`` if |t_fixed| < 2, and otherwise ``undetermined``, since the coarse map's own error
    is unknown. Where that error is known, `var_coarse` takes MB's place in t_uncertain (equation 3), which then
    decides between ``consistent`` and ``different``. With n < 2 the verdict is ``no test``.

    Parameters
    ----------
    coarse
        A raster in any CRS and in the fine map's units, or a map that carries its own error.
    biomass, zones, mask, forest, field, block_size
        As in `aggregate`.
    sample
        ``"all"`` uses every fine pixel in a valid coarse cell. Then n counts pixels and var_sampling is 0.
    exact
        Declares the coarse map to be without error.

    Returns
    -------
    pandas.DataFrame
        The columns of ``comparison.csv``, in the map's units. `detectable` is the smallest difference that would
        not have been called consistent.
    """
    if sample not in ("centres", "all"):
        raise InputError(f'sample is {sample!r}. Give "centres" or "all".')
    source, facts = read_map(biomass)
    coarse_source, coarse_facts = read_map(coarse)
    own_error = coarse_source.has_error and not exact
    # A bare raster states no units, and has the default ones.
    stated = coarse_source.has_error or coarse_facts.units != MapFacts.units
    if stated and coarse_facts.units != facts.units:
        raise InputError(
            f"The coarse map is in {coarse_facts.units} and the fine one in {facts.units}. Convert one."
        )
    domain = make_domain(source.grid, zones, mask, forest, field)
    cells = _coarse_cells(coarse_source, coarse_facts, source.grid)
    pixel_area, cell_area = _sizes(source.grid, coarse_source.grid, domain.zoning.domain)
    expected = min(domain.zoning.domain.size * pixel_area / cell_area + 1, coarse_source.grid.window.size)
    if own_error:
        _limits.check(expected, _limits.COARSE_CELLS, "The coarse map's part in the zones")
    sums = zonal_sums(
        source,
        domain,
        facts.correlogram if source.has_error else None,
        label="comparing",
        block_size=block_size,
        sampler=partial(WholeCells if sample == "all" else CellCentres, record=own_error),
        sampled={COARSE: cells},
        sample_size=None if sample == "all" else expected,
    )
    table = _means_and_terms(sums, source, sample == "all")
    loadings = dict(
        zip(
            facts.components,
            -(sums.mean_gradient(len(source.recipe.root)) @ source.recipe.root).T,
            strict=True,
        )
    )
    var_coarse = np.full(len(table), 0.0 if exact else np.nan)
    if own_error and coarse_facts.correlogram:
        shared, var_coarse = coarse_error(coarse_source, coarse_facts.correlogram, sums)
        for label, loading in zip(coarse_facts.components, shared.T, strict=True):
            # Only a model's label names one and the same error.
            label = label if ":" in label else f"coarse {label}"
            var_coarse = var_coarse + loading**2 + 2 * loading * loadings.get(label, 0.0)
            loadings[label] = loading + loadings.get(label, 0.0)
    table = add_verdicts(table, var_coarse)
    notes = [*facts.notes, *coarse_facts.notes, *domain.notes, *sums.remarks]
    if cell_area < pixel_area / 2:
        notes.append("The coarse map's cells are smaller than the fine map's pixels. Are the two swapped?")
    table["note"] = _zone_notes(sums, domain, table, cell_area, notes)
    vectors = np.nan_to_num(np.reshape(list(loadings.values()), (len(loadings), len(table)))).T.tolist()
    table.attrs = {
        "notes": notes,
        "units": facts.units,
        "dropped": {reason: count for reason in _DROPPED if (count := int(sums[reason][0]))},
        # As text, which pandas copies at no cost and can store.
        "loadings": json.dumps(
            {"components": list(loadings), "zones": dict(zip(sums.names, vectors, strict=True))}
        ),
    }
    return table


def _coarse_cells(source: MapSource, facts: MapFacts, grid: Grid) -> CoarseCells:
    if isinstance(source.recipe, StoredRecipe) and len(source.layers) == 1:
        return CoarseCells(source.layers["prediction"], grid)
    return CoarseCells(as_layer(build_map(source, facts)["prediction"], name="the coarse map"), grid)


def _sizes(fine: Grid, coarse: Grid, domain: Window) -> tuple[float, float]:
    """The ground areas of a fine pixel and a coarse cell in the middle of the domain."""
    row, column = (domain.top + domain.bottom) // 2, (domain.left + domain.right) // 2
    down, across = np.nan_to_num(coarse.position(*fine.centres(row, column), fine.crs))
    down, across = int(np.clip(down, 0, coarse.height - 1)), int(np.clip(across, 0, coarse.width - 1))
    pixel, cell = Window(row, row + 1, column, column + 1), Window(down, down + 1, across, across + 1)
    return cell_areas(fine, pixel).item(), max(cell_areas(coarse, cell).item(), 1e-9)


def _means_and_terms(sums: ZonalSums, source: MapSource, every_pixel: bool) -> pd.DataFrame:
    fine_mean, coarse_mean = sums.mean, sums.per_area(sums["coarse"])
    n = sums.count if every_pixel else sums["cells"].astype(np.int64)
    w2, w2y, w2yy = (sums.per_area(sums[f"squared weight × value^{power}"], 2) for power in range(3))
    spread = (w2yy - 2 * fine_mean * w2y + fine_mean**2 * w2).clip(0)
    terms = {"sampling": n / np.where(n > 1, n - 1, np.nan) * spread}
    terms |= {
        name: v if source.has_error else v * np.nan
        for name, v in sums.error_terms(source.recipe.root).items()
    }
    means = {"coarse_mean": coarse_mean, "fine_mean": fine_mean, "difference": coarse_mean - fine_mean}
    variances = {f"var_{name}": values for name, values in terms.items()}
    return pd.DataFrame(
        {"zone": sums.names, "n": n, **means, "se": np.sqrt(sum(terms.values())), **variances}
    )


def add_verdicts(table: pd.DataFrame, var_coarse: np.ndarray) -> pd.DataFrame:
    """The t statistics and verdicts of a table of differences and variances. `var_coarse` is NaN where unknown."""
    difference, se = table["difference"].to_numpy(), table["se"].to_numpy()
    model_based = table[["var_parameter", "var_residual", "var_spatial"]].to_numpy().sum(axis=1)
    known = ~np.isnan(var_coarse)
    se_of_both = np.sqrt((se**2 + np.where(known, var_coarse, model_based)).clip(0))
    detectable = _CRITICAL_T * np.where(known, se_of_both, se)
    consistent = (abs(difference) < detectable) | (difference == 0)
    verdict = np.select(
        [np.isnan(se), consistent, known], ["no test", "consistent", "different"], "undetermined"
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = {"t_fixed": difference / se, "t_uncertain": difference / se_of_both}
    return table.assign(**statistics, verdict=verdict, var_coarse=var_coarse, detectable=detectable)


def _zone_notes(
    sums: ZonalSums, domain: Domain, table: pd.DataFrame, cell_area: float, shared: list[str]
) -> list[str]:
    notes = place_notes(sums, domain)
    for reason in _DROPPED:
        counts = sums[reason]
        for row in np.flatnonzero(counts).tolist():
            notes[row].append(f"Dropped {reason}: {counts[row]:,.0f}.")
    cells = sums.area / cell_area
    for row, (n, se) in enumerate(zip(table["n"], table["se"], strict=True)):
        if n < 2:
            notes[row].append(f"The sample has {'one unit' if n else 'no unit'}, and a test needs two.")
        elif np.isnan(se):
            notes[row].append(UNKNOWN_ERROR.replace("The map", "The fine map"))
        if n >= 2 and cells[row] < 1:
            notes[row].append(
                "The area is less than one coarse cell, whose value also stands for land outside it."
            )
    notes[0] += shared
    return [" ".join(said) for said in notes]

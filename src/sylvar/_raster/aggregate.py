"""The mean of a map over zones, with its whole mean squared error."""

from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._errors import InputError
from sylvar._raster.map_input import read_map
from sylvar._raster.zonal import HECTARE, Domain, ZonalSums, make_domain, zonal_sums
from sylvar._result import ESTIMATE_COLUMNS, TERMS, t_quantile

UNKNOWN_ERROR = "The map has no error layer, so its error is unknown."


def aggregate(
    biomass: Any,
    zones: Any = None,
    mask: Any = None,
    *,
    forest: Any = None,
    field: str | None = None,
    level: float = 0.95,
    block_size: int | None = None,
) -> pd.DataFrame:
    """Each zone's mean and total, with all three terms of their error (McRoberts et al. 2019, equations 6 and 7a).

    With wᵢ the pixels' shares of the zone's true ground area::

        mean          = Σ wᵢ·ŷᵢ
        var_parameter = Σₖ (Σ wᵢ·loadingₖᵢ)²
        var_residual  = Σ wᵢ²·σᵢ²
        var_spatial   = Σ wᵢ·wⱼ·σᵢ·σⱼ·ρ(dᵢⱼ) over all pairs i ≠ j, with d in ground metres

    A pixel belongs to each zone that holds its centre. One without a value is left out, and `note` says how much.

    Parameters
    ----------
    biomass
        A map, the path of a stored one, or a bare raster, whose error is then unknown (NaN).
    zones
        Polygons named by their column `field`, or a raster of whole-number codes.
    mask
        A raster in which the values `forest` count; without `forest` it may hold only 0 and 1.
    level
        The confidence of `ci_low` and `ci_high`, by Student's t with the model's degrees of freedom.
    block_size
        A task's side in pixels. The default follows the file's tiles; results do not depend on it.

    Returns
    -------
    pandas.DataFrame
        The columns of ``estimates.csv``: first the union of the zones, ``(all)``, then each zone. Means are in the
        map's units, such as Mg/ha, and totals in those units times hectares.
    """
    source, facts = read_map(biomass)
    t = t_quantile(level, facts.df)
    domain = make_domain(source.grid, zones, mask, forest, field)
    correlogram = facts.correlogram if source.has_error else None
    sums = zonal_sums(source, domain, correlogram, label="aggregating", block_size=block_size)
    mean, hectares = sums.mean, sums.area / HECTARE
    if np.isinf(mean).any():
        raise InputError(
            "The map's values overflow. Check its predictors for fill values, and give them as `nodata`."
        )
    terms = {"sampling": 0 * np.abs(mean), **sums.error_terms(source.recipe.root)}
    if not source.has_error:
        terms = {term: np.full(len(mean), np.nan) for term in TERMS}
    se = np.sqrt(sum(terms.values()))
    shared = [*facts.notes, *domain.notes, *sums.remarks]
    notes = _zone_notes(sums, domain, source.has_error)
    notes[0] = " ".join([notes[0], *shared]).strip()
    columns = {
        "zone": sums.names,
        "estimator": "model_based",
        "n": sums.count,
        "area_ha": hectares,
        "mean": mean,
        "se": se,
        "df": facts.df if source.has_error else np.nan,
        "ci_low": mean - t * se,
        "ci_high": mean + t * se,
        "total": mean * hectares,
        "total_se": se * hectares,
        **{f"var_{term}": values for term, values in terms.items()},
        "note": notes,
    }
    table = pd.DataFrame(columns, columns=list(ESTIMATE_COLUMNS))
    table.attrs = {
        "notes": shared,
        "units": facts.units,
        "level": level,
        "left_out_ha": float(sums.missing_area[0] / HECTARE),
        "negative_share": float(np.nan_to_num(sums.negative_share[0])),
        "outside_range_share": float(np.nan_to_num(sums.per_area(sums["outside"])[0])),
    }
    return table


def percent(share: float) -> str:
    """A share for a note, never rounded to nothing or to everything."""
    return "under 0.1%" if share < 0.001 else "over 99.9%" if 0.999 < share < 1 - 1e-9 else f"{share:.1%}"


def place_notes(sums: ZonalSums, domain: Domain) -> list[list[str]]:
    """For each row, what there is to say of where its zone lies."""
    notes: list[list[str]] = [[] for _ in sums.names]
    if (outlines := domain.zoning.outlines) is None:
        return notes
    for zone in (reaching := np.flatnonzero(outlines.beyond > 5e-4)):
        share = outlines.beyond[zone]
        where = (
            "The zone lies off the map."
            if share > 1 - 1e-9
            else f"Of the zone, {percent(share)} lies off the map."
        )
        notes[zone + 1].append(where)
    if reaching.size:
        notes[0].append(
            f"Zones wholly or partly off the map, whose area there is left out: {reaching.size:,}."
        )
    return notes


def _zone_notes(sums: ZonalSums, domain: Domain, has_error: bool) -> list[str]:
    notes = place_notes(sums, domain)
    count, area, missing = sums.count, sums.area, sums.missing_area
    negative, outside = sums.negative_share, sums.per_area(sums["outside"])
    met = np.isin(sums.ids, sums.summary.get("zone", ()))
    for row, said in enumerate(notes):
        if missing[row] > 0:
            share = percent(missing[row] / (missing[row] + area[row]))
            said.append(f"Left out for lack of a value: {readable(missing[row] / HECTARE)} ha ({share}).")
        elif count[row] == 0 and met[row]:
            said.append("No pixel of the zone is in the mask.")
        elif count[row] == 0 and "The zone lies off the map." not in said:
            said.append(
                "No pixel centre lies in any zone."
                if row == 0
                else "The zone is too small to hold a pixel centre."
            )
        if outside[row] > 0:
            said.append(f"Outside the plots' predictor range: {percent(outside[row])} of the area.")
        if negative[row] > 0:
            said.append(f"Negative, and not clipped: {percent(negative[row])} of the area.")
        if count[row] and not has_error:
            said.append(UNKNOWN_ERROR)
    return [" ".join(said) for said in notes]

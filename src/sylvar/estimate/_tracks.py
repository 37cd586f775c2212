"""Lidar tracks as clusters: estimates that need no design, for a domain, for zones or for a grid."""

import math
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.special import stdtrit

from sylvar._arguments import check_level
from sylvar._errors import InputError
from sylvar._grid import describe_crs, parse_crs
from sylvar._io.rasters.mask import as_mask
from sylvar._io.tabular.columns import find_column, has_column, labels, source_of
from sylvar._io.tabular.gedi import is_gedi, read_gedi
from sylvar._io.tabular.placing import transformed
from sylvar._io.tabular.points import read_coordinates, read_points
from sylvar._io.tabular.tables import read_table
from sylvar._result import Estimate
from sylvar.estimate._locate import on_mask
from sylvar.estimate._moments import left_out
from sylvar.estimate._population import Where
from sylvar.estimate._shot_means import Domains, as_estimate, domain_notes, shot_means, shots_by_zone
from sylvar.estimate._shot_model import shot_values

# EASE-Grid 2.0, the equal-area projection of GEDI's own gridded biomass.
_EQUAL_AREA = "EPSG:6933"


def tracks(
    model: Any,
    shots: Any,
    *,
    track: str = "track",
    zones: Any = None,
    field: str | None = None,
    cell_size: float | None = None,
    grid_crs: Any = None,
    mask: Any = None,
    forest: Any = None,
    level: float = 0.95,
) -> Estimate | pd.DataFrame:
    """The mean of a model's predictions over lidar shots, with each track as one sampling unit.

    For M ≥ 2 tracks with Tᵢ shots and prediction sums Gᵢ, in the units of the response:

        mean = ΣG/ΣT,   variance = Σ(Gᵢ − mean·Tᵢ)²/(M(M − 1)·T̄²) + Σ z̄′Cov(b)z̄

    The last sum has one term for each distinct model, in which z̄ is the sum of the gradients of that
    model's shots over ΣT. This is the ratio estimator for clusters (Cochran 1977) with a model term, after
    the approach of GEDI L4B. It assumes that the tracks fall at random.

    Parameters
    ----------
    model
        As in `hybrid`: a fitted model, a column's name, or None for GEDI L4A shots.
    shots
        A table, its file, or GEDI granules. With zones, a grid or a mask they need coordinates.
    track
        The column that tells the tracks apart. `read_gedi` makes one, of orbit and beam.
    zones, field
        Polygons and the column that names them, or a raster of codes.
    cell_size, grid_crs
        The side in metres of a grid's cells, whose edges lie at its multiples in a projected CRS. That is
        by default the shots' own, or EPSG:6933 for shots in degrees.
    mask, forest
        Use only the shots on this forest.
    level
        The confidence level of a table's intervals.

    Returns
    -------
    Estimate or DataFrame
        With `zones`, a row for ``(all)`` and each zone; with `cell_size`, a GeoDataFrame of the cells that
        hold a shot, with their centres `x` and `y`. Both have n, n_tracks, mean, se, df, ci_low, ci_high,
        var_sampling, var_parameter and note.
    """
    _check_options(zones, field, cell_size, grid_crs, mask, forest)
    check_level(level)
    table = _read(shots, mask, forest, placed=zones is not None or cell_size is not None)
    values, numbers = shot_values(model, table), _track_numbers(table, track)
    predicted = np.isfinite(values.prediction)
    usable = predicted & (numbers >= 0)
    if not usable.any():
        raise InputError(
            f"{source_of(table)} has no shot with both a prediction and a track. Check those columns."
        )
    notes = [
        *table.attrs["notes"],
        *values.notes,
        *left_out(~predicted, "shot", "there is no prediction"),
        *left_out(predicted & ~usable, "shot", f"{track} is missing"),
    ]

    def means(domains: Domains) -> pd.DataFrame:
        return shot_means(values, usable.astype(float), numbers, domains)

    if cell_size is not None:
        cells, domains = _grid_cells(table, cell_size, grid_crs)
        result = cells[["x", "y"]].join(_tabulate(means(domains), level))
        result = gpd.GeoDataFrame(result, geometry=cells.geometry)
    elif zones is not None:
        members = shots_by_zone(table, zones, field)
        result = _tabulate(means(Domains.of(list(members.values()))), level)
        result.insert(0, "zone", list(members))
    else:
        (row,) = means(Domains.of([np.arange(len(table))])).itertuples()
        counted = f"The shots lie on {row.groups:,} track(s)."
        return as_estimate(row, "tracks", [*notes, counted, *domain_notes(row, "track")])
    result.attrs = {"notes": notes, "level": level, "dropped": dict(table.attrs["dropped"])}
    return result


def _check_options(zones: Any, field: Any, cell_size: Any, grid_crs: Any, mask: Any, forest: Any) -> None:
    if zones is not None and cell_size is not None:
        raise InputError("Both zones and cell_size are given. Ask for one at a time.")
    needs = (
        ("field", field, "zones", zones),
        ("grid_crs", grid_crs, "cell_size", cell_size),
        ("forest", forest, "mask", mask),
    )
    for name, value, other, needed in needs:
        if value is not None and needed is None:
            raise InputError(f"{name} is given without {other}. Give both, or neither.")
    if cell_size is not None and not (isinstance(cell_size, Real) and 1 <= float(cell_size) < math.inf):
        raise InputError(f"cell_size is {cell_size!r}. Give metres, such as 1000, also for shots in degrees.")


def _read(shots: Any, mask: Any, forest: Any, placed: bool) -> pd.DataFrame:
    if mask is None and not placed:
        return read_gedi(shots) if is_gedi(shots) else read_table(shots)
    if mask is None:
        table = read_points(shots)
        if table.crs is None:
            raise InputError(
                f"{source_of(table)} has no CRS. Give sylvar.read_points(shots, crs=...) as the shots."
            )
        return table
    layer = as_mask(mask, forest)
    table = read_points(shots)
    table = read_points(table, like=layer.grid) if table.crs is None else table
    kept = on_mask(table, Where(mask=layer))
    if not kept.any():
        raise InputError(
            f"No shot of {source_of(table)} lies on the forest of {layer.name}. Check both, and `forest`."
        )
    table = table[kept]
    table.attrs["notes"] = [*table.attrs["notes"], *left_out(~kept, "shot", "off the forest")]
    table.attrs["dropped"] = {**table.attrs["dropped"], "off the forest": int(np.count_nonzero(~kept))}
    return table


def _track_numbers(table: pd.DataFrame, track: str) -> np.ndarray:
    """Each shot's track, from 0; −1 where it has none."""
    if track == "track" and not has_column(table, track) and has_column(table, "shot_number"):
        numbers = table[find_column(table, "shot_number")]
        if numbers.dtype.kind in "iu" and numbers.min() >= 10**13:  # GEDI's: orbit, beam, then 11 digits.
            return pd.factorize(numbers // 10**11, sort=True)[0]
    codes, distinct = pd.factorize(table[find_column(table, track)])
    return np.append(pd.factorize(labels(pd.Series(distinct)), sort=True)[0], -1)[codes]


def _grid_cells(table: gpd.GeoDataFrame, size: float, crs: Any) -> tuple[gpd.GeoDataFrame, Domains]:
    """The cells that hold a shot, row by row from the north-west, and the shots of each."""
    points, source = read_coordinates(table), source_of(table)
    crs = parse_crs(crs if crs is not None else _EQUAL_AREA if table.crs.is_geographic else table.crs)
    if crs.is_geographic:
        raise InputError(
            f"grid_crs is {describe_crs(crs)}, in degrees. Give a projected CRS, such as {_EQUAL_AREA}."
        )
    side = size / crs.axis_info[0].unit_conversion_factor
    x, y = transformed(points.x, points.y, table.crs, crs)
    if not (np.abs([x, y]) < side * 2**30).all():
        raise InputError(f"{source} has shots that {describe_crs(crs)} cannot show. Give another grid_crs.")
    # As with pixels, a shot on an edge goes to the cell right of or below it.
    rows, columns = (np.floor(along / side).astype(np.int64) for along in (-y, x))
    _, firsts, numbers = np.unique(rows * 2**32 + columns, return_index=True, return_inverse=True)
    west, north = columns[firsts] * side, -rows[firsts] * side
    boxes = shapely.box(west, north - side, west + side, north)
    cells = gpd.GeoDataFrame({"x": west + side / 2, "y": north - side / 2}, geometry=boxes, crs=crs)
    return cells, Domains(len(cells), numbers, np.arange(len(table)))


def _tabulate(means: pd.DataFrame, level: float) -> pd.DataFrame:
    se = np.sqrt(means["var_sampling"] + means["var_parameter"])
    half = stdtrit(means["df"], (1 + level) / 2) * se
    table = means.rename(columns={"groups": "n_tracks"}).assign(
        se=se,
        ci_low=means["mean"] - half,
        ci_high=means["mean"] + half,
        note=[" ".join(domain_notes(row, "track")) for row in means.itertuples()],
    )
    return table[
        ["n", "n_tracks", "mean", "se", "df", "ci_low", "ci_high", "var_sampling", "var_parameter", "note"]
    ]

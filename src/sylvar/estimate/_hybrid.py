"""Hybrid estimates: a model's mean prediction over a sample of lidar shots (Healey et al. 2012)."""

import math
import os
import zipfile
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._errors import InputError
from sylvar._io.tabular.columns import column_values, has_column, source_of
from sylvar._io.tabular.gedi import is_gedi, read_gedi
from sylvar._io.tabular.tables import read_table
from sylvar._raster.design.draw import AREA, POSITION, REPLACEMENT, SEGMENT, draw_one
from sylvar._raster.design.load import load_design
from sylvar._raster.design.result import Design
from sylvar._result import ALL, Estimate, estimate_row
from sylvar.estimate._shot_means import Domains, as_estimate, caution, domain_notes, shot_means, shots_by_zone
from sylvar.estimate._shot_model import ShotValues, shot_values


class _Sample(NamedTuple):
    """Shots with a model applied. Each has its segment's number, and the area that it stands for (or 0)."""

    estimator: str
    table: pd.DataFrame
    values: ShotValues
    segments: np.ndarray
    weights: np.ndarray
    notes: tuple[str, ...]


def hybrid(model: Any, sample: Any, *, all_shots: bool = False, variance: str = "srs") -> Estimate:
    """The mean of a model's predictions ŷ over n sampled shots (Healey et al. 2012, equations 2 and 4).

        mean = Σŷ/n,   variance = s²(ŷ)/n + z̄′Cov(b)z̄

    z̄ is the mean gradient of ŷ in the coefficients b. The two terms are the components ``sampling`` and
    ``parameter``, and their degrees of freedom combine by Satterthwaite's rule. The mean is in the units
    of the response. Segments are weighted by area, which matters only where the remainder was merged.

    Parameters
    ----------
    model
        A fitted model or its file; a column's name, for a plain mean; or None for GEDI L4A shots, whose
        own models are used.
    sample
        A design or its file; or a table, or its file, whose rows are a random sample.
    all_shots
        Replace each segment's one shot by the mean of all its occupied pixels, in ŷ and z. The expectation
        is the same and the variance smaller. A table then needs the column `segment`.
    variance
        ``"srs"`` is the first term above. ``"successive"`` is Σ(ŷⱼ₊₁ − ŷⱼ)²/(2n(n − 1)) along the curve,
        which is smaller where neighbouring segments are alike.
    """
    if variance not in ("srs", "successive"):
        raise InputError(f'variance is {variance!r}. Use "srs" or "successive".')
    sample = load_design(sample) if _is_design_file(sample) else sample
    if isinstance(sample, Design):
        prepared = _from_design(model, sample, all_shots)
        notes = [*sample.notes, *(() if all_shots else [_spacing(sample)])]
    else:
        table = read_gedi(sample) if is_gedi(sample) else read_table(sample)
        prepared, notes = _from_table(model, table, all_shots), list(table.attrs["notes"])
        if variance == "successive" and not has_column(table, SEGMENT):
            notes.append("The rows are taken to be in order along the curve.")
    everything = {ALL: np.arange(len(prepared.table))}
    return _estimates(prepared, everything, variance == "successive", notes)[ALL]


def hybrid_rows(
    model: Any,
    design: Design,
    areas: Mapping[str, float] | None = None,
    zones: Any = None,
    *,
    field: str | None = None,
    successive: bool = False,
    level: float = 0.95,
) -> list[dict[str, Any]]:
    """The ``hybrid`` and ``hybrid_all_shots`` rows of ``estimates.csv``, zone by zone.

    `areas` gives the zones to report, in order, with their hectares of forest. Left out, they are ``(all)``
    and every zone found, and only the area of a design without zones is known. `zones` are polygons or a
    raster of codes, and ``(all)`` is their union. A zone's estimate is the ratio Σwŷ/Σw over the shots
    that lie in it, each weighted as in the whole design.
    """
    members, nowhere = shots_by_zone(design.shots, zones, field), np.empty(0, np.intp)
    if areas is None:
        areas = {ALL: design.area_ha} if zones is None else dict.fromkeys(members, math.nan)
    members = {zone: members.get(zone, nowhere) for zone in areas}
    one, every = _from_design(model, design, False), _from_design(model, design, True)
    # The sample is among the shots, so it need not be laid over the zones again.
    row_in_sample = pd.Index(one.table[POSITION]).get_indexer(design.shots[POSITION])
    sampled = {zone: row_in_sample[rows][row_in_sample[rows] >= 0] for zone, rows in members.items()}
    found = _estimates(one, sampled, successive, []), _estimates(every, members, successive, [])
    return [estimate_row(zone, each[zone], area, level) for zone, area in areas.items() for each in found]


def _estimates(
    sample: _Sample, members: Mapping[str, np.ndarray], successive: bool, notes: list[str]
) -> dict[str, Estimate]:
    domains = Domains.of(list(members.values()))
    used = sample.weights > 0
    cut = domains.total(used[domains.rows]) < np.count_nonzero(used)
    means = shot_means(
        sample.values, sample.weights, sample.segments, domains, cut=cut, successive=successive
    )
    return {
        zone: as_estimate(
            row,
            sample.estimator,
            [*notes, *domain_notes(row, "segment"), *sample.values.notes, *sample.notes],
        )
        for zone, row in zip(members, means.itertuples(), strict=True)
    }


def _from_design(model: Any, design: Design, all_shots: bool) -> _Sample:
    table, notes = design.shots if all_shots else design.sample, []
    values = shot_values(model, table)
    if not all_shots and (lacking := ~np.isfinite(values.prediction)).any():
        table, replaced = _with_replacements(model, design, lacking)
        values = shot_values(model, table)
        if replaced:
            notes.append(
                f"{replaced:,} sampled shots have no prediction, and were drawn again among the shots of their "
                "segments that have one."
            )
    return _weighted(table, values, table[SEGMENT].to_numpy(), table[AREA].to_numpy(), all_shots, notes)


def _with_replacements(model: Any, design: Design, lacking: np.ndarray) -> tuple[pd.DataFrame, int]:
    """The sample with each unusable shot drawn again, which keeps every usable shot equally likely."""
    candidates = design.shots[design.shots[SEGMENT].isin(design.sample[SEGMENT][lacking])]
    candidates = candidates[np.isfinite(shot_values(model, candidates).prediction)]
    candidates = candidates.sort_values(SEGMENT, kind="stable")
    segments, firsts, sizes = np.unique(candidates[SEGMENT], return_index=True, return_counts=True)
    drawn = candidates.iloc[firsts + draw_one(sizes, design.seed, REPLACEMENT)]
    table = pd.concat([design.sample[~design.sample[SEGMENT].isin(segments)], drawn], ignore_index=True)
    table.attrs = design.sample.attrs
    return table, len(drawn)


def _from_table(model: Any, table: pd.DataFrame, all_shots: bool) -> _Sample:
    source, notes = source_of(table), []
    areas = column_values(table, AREA) if has_column(table, AREA) else np.ones(len(table))
    if has_column(table, SEGMENT):
        numbers = column_values(table, SEGMENT)
        if np.isnan(numbers).any() or not (areas[numbers >= 0] > 0).all():
            raise InputError(
                f"{source} has rows without a {SEGMENT} or its area. Give a design's shots unchanged."
            )
        segments = np.where(numbers < 0, -1, np.unique(numbers, return_inverse=True)[1])
        if not all_shots and pd.Series(segments[segments >= 0]).duplicated().any():
            raise InputError(
                f"{source} has several shots in a {SEGMENT}, which are no random sample. Give all_shots=True, "
                f"or the design's sample; or rename the column {SEGMENT} if it means something else."
            )
    elif all_shots:
        raise InputError(
            f"all_shots needs each shot's {SEGMENT}, which {source} lacks. Give a design, or its shots."
        )
    else:
        segments = np.arange(len(table))
        if "track" in table and table["track"].duplicated().any():
            notes.append(
                caution(
                    f"{source} has several shots on a track, but they are taken as a random sample, so the "
                    "variance may be far too small. Use sylvar.design_sample or sylvar.estimate.tracks."
                )
            )
    return _weighted(table, shot_values(model, table), segments, areas, all_shots, notes)


def _weighted(
    table: pd.DataFrame,
    values: ShotValues,
    segments: np.ndarray,
    areas: np.ndarray,
    all_shots: bool,
    notes: list[str],
) -> _Sample:
    """Share each segment's area among its usable shots, and say what could not be used."""
    source, inside = source_of(table), segments >= 0
    usable = inside & np.isfinite(values.prediction)
    if not usable.any():
        raise InputError(f"{source} has no shot with a prediction. Check the columns that the model reads.")
    segments = np.maximum(segments, 0).astype(np.int64)
    sizes, before = np.bincount(segments, usable), np.count_nonzero(np.bincount(segments, inside))
    weights = np.divide(areas, sizes[segments], out=np.zeros(len(table)), where=usable)
    if lacking := np.count_nonzero(inside & ~usable):
        notes.append(
            f"{lacking:,} of {np.count_nonzero(inside):,} shots have no prediction, and were left out."
        )
    if empty := before - np.count_nonzero(sizes):
        notes[-1] = caution(
            f"{source}: {notes[-1]} That leaves {empty:,} of {before:,} sampling units ({empty / before:.1%}) empty, "
            "and the mean stands for the rest only. Drop such shots before the design is made."
        )
    return _Sample(
        "hybrid_all_shots" if all_shots else "hybrid", table, values, segments, weights, tuple(notes)
    )


def _spacing(design: Design) -> str:
    distances = design.neighbour_distances
    least, median, mean = (readable(float(measure(distances))) for measure in (np.min, np.median, np.mean))
    return f"A sampled shot's nearest neighbour is {mean} m away on average (median {median} m, least {least} m)."


def _is_design_file(sample: Any) -> bool:
    if not isinstance(sample, str | os.PathLike):
        return False
    try:
        with zipfile.ZipFile(os.path.expanduser(sample)) as archive:
            return "design.json" in archive.namelist()
    except (OSError, ValueError, zipfile.BadZipFile):  # The reader of tables says what is wrong with it.
        return False

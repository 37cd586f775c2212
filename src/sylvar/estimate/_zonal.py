"""A job's design-based and model-assisted rows of ``estimates.csv``, for every zone."""

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sylvar._display import readable
from sylvar._errors import InputError
from sylvar._io.tabular.columns import has_column, source_of
from sylvar._io.tabular.points import read_coordinates
from sylvar._io.tabular.tables import TableSource
from sylvar._models.correlogram import Correlogram
from sylvar._models.model import Model
from sylvar._models.regression import Regression
from sylvar._raster.population import population_means
from sylvar._raster.predict import model_source
from sylvar._result import ALL, ESTIMATE_COLUMNS, TERMS, Estimate, estimate_row
from sylvar.estimate._assistant import Assistant, assist, formula_or_model, right_side
from sylvar.estimate._columns import Columns
from sylvar.estimate._hierarchical import hierarchical_model
from sylvar.estimate._locate import grid_of_rasters, located, on_mask, values_at, zone_rows
from sylvar.estimate._model_based import map_estimates
from sylvar.estimate._moments import conclude, left_out, simple_random
from sylvar.estimate._population import Where
from sylvar.estimate._regression import Means
from sylvar.estimate._units import Design, apply_models
from sylvar.estimate._zone_direct import field_sample, map_cuts, map_strata, raster_strata, srs_in_zone
from sylvar.estimate._zone_estimates import assisted_in_zone, imbalance, two_auxiliary_in_zone

CHECK_COLUMNS = ("zone", "n", "mean_residual", "se", "ci_low", "ci_high", "flagged")
# An estimate, and the hectares that its mean stands for.
_Row = tuple[Estimate, float]


class ZonalEstimates(NamedTuple):
    """`table` has the columns of ``estimates.csv``, zone by zone. `checks` has `CHECK_COLUMNS`, a row a zone.

    A zone is `flagged` where the interval of its plots' mean residual excludes 0.
    """

    table: pd.DataFrame
    checks: pd.DataFrame
    notes: tuple[str, ...]


def zonal_estimates(
    plots: TableSource,
    model: Model,
    rasters: Mapping[str, Any],
    zones: Any = None,
    mask: Any = None,
    *,
    forest: Any = None,
    field: str | None = None,
    strata: Any = None,
    cluster: str | None = None,
    first_phase: TableSource | None = None,
    first_phase_formula: str | None = None,
    correlogram: Correlogram | None = None,
    level: float = 0.95,
) -> ZonalEstimates:
    """The ``srs``, ``post_stratified`` and ``model_assisted`` rows for ``(all)`` and each zone, in one pass.

    `plots` are all plots of the probability sample, also those that lack a predictor. `strata` is a raster of
    codes, and costs a pass of its own; without it the strata are classes of the predicted map.

    `first_phase` is a table of located units, and `first_phase_formula` the plots' model of its columns, such
    as ``"agb ~ lidar + cover"``. They add the rows ``two_phase``, ``two_auxiliary`` and ``hierarchical``; the
    last takes another pass, with the `correlogram`.
    """
    if (first_phase is None) != (first_phase_formula is None):
        raise InputError(
            "A first phase needs both its table and the formula of its predictors. Give both, or neither."
        )
    where, design = Where(zones, mask, forest, field), Design(cluster)
    full = [] if first_phase_formula is None else [formula_or_model(first_phase_formula)]
    points = located(plots, [model, *full], rasters)
    (assistant,), _ = assist([model], points, design)
    survey = _Survey(points, model, rasters, where, design, *_members(points, model, rasters, where, "plot"))
    cuts = map_cuts(assistant.plots.among(survey.members[ALL]).prediction) if strata is None else ()
    columns = Columns(model, isinstance(model, Regression), cuts)
    pixels = population_means(columns, rasters, zones, mask, forest, field=field)
    gradient, above = np.hsplit(pixels.gradient, [len(columns._root) - len(cuts)])
    known = dict(zip(pixels.zones, map(Means, pixels.prediction.tolist(), gradient), strict=True))
    mapped = dict(zip(pixels.zones, pixels.area_ha.tolist(), strict=True))

    sample, placed = field_sample(points, model, design), read_coordinates(points)
    on_grid = grid_of_rasters(rasters).locate(placed.x, placed.y)[2]
    if strata is None:
        classes = map_strata(assistant.plots, cuts, dict(zip(pixels.zones, above, strict=True)), mapped)
    else:
        classes = raster_strata(strata, sample, points, where)
    checks = {zone: _check(assistant, survey.members[zone], level) for zone in known}
    rows: dict[str, list[_Row]] = {}
    for zone, lacking_ha in zip(known, pixels.left_out_ha.tolist(), strict=True):
        inside = survey.members[zone]
        unmapped_ha = 0.0 if zones is None and mask is None else lacking_ha
        plain = srs_in_zone(sample, inside, on_grid, unmapped_ha)
        plain = conclude(plain, None, imbalance(assistant.plots.among(inside), known[zone]))
        assisted = assisted_in_zone(assistant, inside, known[zone], "jackknife")
        rows[zone] = [
            (conclude(plain, None, survey.notes if zone == ALL else ()), mapped[zone] + unmapped_ha),
            classes.estimate(zone, inside),
            (
                conclude(assisted, None, (*(assistant.notes if zone == ALL else ()), *checks[zone].notes)),
                mapped[zone],
            ),
        ]
    notes = (*survey.notes, *assistant.notes)
    if first_phase is not None:
        more, said = _first_phase_estimates(survey, first_phase, str(first_phase_formula), known, correlogram)
        notes += said
        for zone, estimates in more.items():
            rows[zone] += [
                (conclude(each, None, said if zone == ALL else ()), mapped[zone]) for each in estimates
            ]
    table = [_row(zone, *row, level) for zone in rows for row in rows[zone]]
    return ZonalEstimates(
        pd.DataFrame(table, columns=list(ESTIMATE_COLUMNS)),
        pd.DataFrame([(zone, *check[:-1]) for zone, check in checks.items()], columns=list(CHECK_COLUMNS)),
        tuple(dict.fromkeys(notes)),
    )


@dataclass(frozen=True)
class _Survey:
    """The plots, what they are set against, and their rows in each zone."""

    points: pd.DataFrame
    model: Model
    rasters: Mapping[str, Any]
    where: Where
    design: Design
    members: Mapping[str, np.ndarray]
    notes: tuple[str, ...]


def _members(
    points: pd.DataFrame, model: Model, rasters: Mapping[str, Any], where: Where, unit: str
) -> tuple[Mapping[str, np.ndarray], tuple[str, ...]]:
    """Each zone's rows on the mask. With neither zones nor a mask, the domain is wherever the map has a value."""
    if where.zones is None and where.mask is None:
        columns = {
            name: values_at(layer, points) for name, layer in model_source(model, rasters).layers.items()
        }
        counted, reason = np.isfinite(model._evaluate(columns).prediction), "off the map"
    else:
        counted, reason = on_mask(points, where), "off the mask"
    zoned = zone_rows(points, where)
    in_zones = np.isin(np.arange(len(points)), zoned[ALL])
    members: dict[str, np.ndarray] = defaultdict(lambda: np.empty(0, np.intp))
    members |= {zone: rows[counted[rows]] for zone, rows in zoned.items()}
    return members, (*left_out(~in_zones, unit, "in no zone"), *left_out(in_zones & ~counted, unit, reason))


class _Check(NamedTuple):
    n: int
    mean_residual: float
    se: float
    ci_low: float
    ci_high: float
    flagged: bool
    notes: tuple[str, ...]


def _check(assistant: Assistant, rows: np.ndarray, level: float) -> _Check:
    """Whether a zone's plots contradict the model."""
    local = assistant.plots.local(rows)
    residual = simple_random(local.residuals, local.size)
    low, high = residual.interval(level)
    rounding = 1e-9 * abs(assistant.plots.response).max()
    flagged = bool(low > rounding or high < -rounding)
    note = (
        f"The plots contradict the model here: on average they lie {readable(abs(residual.mean))} "
        f"{'above' if residual.mean > 0 else 'below'} it (mean residual {readable(low)} to {readable(high)} at "
        f"{100 * level:g}%), so prefer this estimate to the model-based one."
    )
    return _Check(local.n, residual.mean, residual.se, low, high, flagged, (note,) if flagged else ())


def _first_phase_estimates(
    survey: _Survey,
    first_phase: TableSource,
    formula: str,
    known: Mapping[str, Means],
    correlogram: Correlogram | None,
) -> tuple[dict[str, list[Estimate]], tuple[str, ...]]:
    given, rasters = [survey.model, formula_or_model(formula)], survey.rasters
    first = located(first_phase, given, rasters)
    members, notes = _members(first, survey.model, rasters, survey.where, "first-phase unit")
    (reduced, full), _ = assist(given, survey.points, survey.design)
    design = survey.design
    if design.cluster and not has_column(first, design.cluster):
        notes += (
            f"{source_of(first)} has no column {design.cluster}, so its units count as drawn one by one.",
        )
        design = Design()
    applied, unit_notes = apply_models([reduced.lean, full.lean], first, design, "first-phase unit")
    two_level = hierarchical_model(formula, first, right_side(survey.model.formula), plots=survey.points)
    hierarchical = map_estimates(two_level, rasters, correlogram, survey.where, "hierarchical")
    estimates = {}
    for zone, means in known.items():
        reduced_first, full_first = (units.among(members[zone]).phase() for units in applied)
        estimates[zone] = [
            assisted_in_zone(full, survey.members[zone], full_first, "jackknife"),
            two_auxiliary_in_zone((reduced, full), survey.members[zone], (reduced_first, full_first), means),
            hierarchical[zone],
        ]
    own = [note for note in unit_notes if note not in survey.points.attrs["notes"]]
    return estimates, (*notes, *reduced.notes, *full.notes, *own)


def _row(zone: str, estimate: Estimate, area_ha: float, level: float) -> dict[str, Any]:
    """The table has four terms of variance, and that of every phase is sampling."""
    components: dict[str, float] = defaultdict(float)
    for name, variance in estimate.components.items():
        components[name if name in TERMS else "sampling"] += variance
    row = estimate_row(zone, replace(estimate, components=components), area_ha, level)
    # A zone that holds plots but no pixel has a mean, and no known area to make a total of.
    return row if area_ha else row | {"total": math.nan, "total_se": math.nan}

"""Estimates for areas that hold too few plots to stand alone."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError, ModelError, warn
from sylvar._io.tabular.columns import listed
from sylvar._io.tabular.tables import TableSource
from sylvar._models.formula import Formula
from sylvar._models.least_squares import check_rank
from sylvar._result import ALL, Estimate
from sylvar.estimate._areas import AreaEstimates
from sylvar.estimate._assistant import Assistant, assist, formula_or_model
from sylvar.estimate._eblup import area_details, eblup, fit_nested
from sylvar.estimate._local import TOO_FEW, extend, extended, residual_corrected, synthetic
from sylvar.estimate._local_reduced import two_auxiliary_in_area
from sylvar.estimate._locate import on_domain, zone_rows
from sylvar.estimate._moments import conclude, unknown
from sylvar.estimate._phases import read_first_phase, read_phase_zero
from sylvar.estimate._population import Where, from_rasters, is_rasters, read_areas
from sylvar.estimate._regression import Means, Phase, check_variance, means_of
from sylvar.estimate._units import Design, Units, apply_models, label_column, rows_by_label
from sylvar.estimate._zone_estimates import NO_FIRST_PHASE

METHODS = ("residual", "extended", "synthetic", "eblup")
_NO_ROWS = np.empty(0, np.intp)
_NO_UNIT = "No unit here has every predictor, so there is no estimate."


def small_area(
    formula: Any,
    plots: TableSource,
    population: Any = None,
    area: str | None = None,
    *,
    method: str = "residual",
    variance: str = "jackknife",
    first_phase: TableSource | None = None,
    reduced_formula: Any = None,
    three_phase: bool = False,
    cluster: str | None = None,
    boundary_weights: str | None = None,
    zones: Any = None,
    field: str | None = None,
    mask: Any = None,
    forest: Any = None,
) -> AreaEstimates:
    """Each area's mean, from one model fitted on the plots of all areas. Means are in the response's units.

    With X̄ the area's mean of the terms and ē its plots' mean residual, `method` is

    - ``"residual"``: X̄′b + ē, which is nearly unbiased whatever the model (Mandallaz 2013);
    - ``"extended"``: X̄′b of the model refitted with the area's indicator, likewise;
    - ``"synthetic"``: X̄′b, whose variance leaves out the model's bias in the area;
    - ``"eblup"``: X̄′b + γ·ē, with γ = v/(v + σ²/n) from a random-intercept model fitted by REML, and the MSE
      g1 + g2 + 2·g3 of Prasad and Rao (1990) as the components ``area``, ``parameter`` and ``shrinkage``.

    An area without plots gets the synthetic estimate, and its `estimator` and notes say so.

    Parameters
    ----------
    population
        A table of all units; a table with one row of means for each area; a mapping from area to means; or a
        mapping of rasters, with `zones`.
    area
        The column that names the area in the plots, and in a table of the population or of the first phase.
    first_phase
        In place of `population`, a large sample that includes the plots.
    reduced_formula
        With both `population` and `first_phase`: the model of the predictors that the population has, while
        `formula` uses those of the first phase. Each mean gains (Z̄ − z̄₁)′a, as in `two_auxiliary`.
    three_phase
        With `reduced_formula`: whether `population` is itself a sample, phase zero (Mandallaz 2014).
    variance
        The forms of `model_assisted`. The EBLUP has only its own MSE.
    formula, plots, cluster, boundary_weights, zones, field, mask, forest
        As in `model_assisted` and `two_phase`.
    """
    check_variance(variance)
    given = list(map(formula_or_model, [formula] if reduced_formula is None else [reduced_formula, formula]))
    where, design = Where(zones, mask, forest, field), Design(cluster, boundary_weights)
    _check_phases(population, first_phase, reduced_formula, three_phase, design)
    _check_request(method, given, population, first_phase, design, area, zones)
    table = on_domain(plots, given, population, where)
    assistants, notes = assist(given, table, design)
    assistant = assistants[-1]

    if reduced_formula is not None:
        first_table = on_domain(first_phase, given, population, where, "first-phase unit")
        first, more = read_first_phase(
            [assistants[0].lean, assistant.model], first_table, design, assistant, table
        )
        notes += more
    known: Mapping[str, Means | Phase]
    area_ha: Mapping[str, float] = {}
    if population is None:
        sample = on_domain(first_phase, [])
        (units,), more = apply_models([assistant.model], sample, design, "first-phase unit")
        known = _phases(units, _members(sample, area, where))
    elif three_phase:
        sample, units, more = read_phase_zero(assistants[0], population, design, first[0].n)
        known = _phases(units, _members(sample, area, where))
    else:
        model = assistants[0].model
        found = read_areas(model, population, area) if area else from_rasters(model, population, where)
        known = {name: means for name, means in found.means.items() if area or name != ALL}
        more, area_ha = found.notes, found.area_ha
    members = _members(table, area, where)
    notes += (*more, *_strays(members, known))
    if method == "eblup":
        return _eblups(assistant, members, known, notes, area_ha)
    if reduced_formula is None:
        estimates = {
            name: _estimate(assistant, members.get(name, _NO_ROWS), means, method, variance)
            for name, means in known.items()
        }
    else:
        inside = _members(first_table, area, where)
        estimates = {
            name: _two_auxiliary(
                assistants,
                members.get(name, _NO_ROWS),
                first,
                inside.get(name, _NO_ROWS),
                means,
                method,
                variance,
            )
            for name, means in known.items()
        }
    return AreaEstimates(estimates, notes, area_ha=area_ha)


def _check_phases(population: Any, first_phase: Any, reduced: Any, three_phase: bool, design: Design) -> None:
    if (population is not None) + (first_phase is not None) != 1 + (reduced is not None):
        raise InputError(
            "Give the areas' predictors either as `population` or as `first_phase`; or give both, with the "
            "population's model as `reduced_formula`."
        )
    if three_phase and reduced is None:
        raise InputError("three_phase needs phase zero as `population`, `first_phase` and `reduced_formula`.")
    if design.boundary_weights and first_phase is None:
        raise InputError("boundary_weights weight the means of a first phase. Give one, or leave them out.")


def _check_request(
    method: str, given: list[Any], population: Any, first_phase: Any, design: Design, area: Any, zones: Any
) -> None:
    if method not in METHODS:
        raise InputError(f"There is no small-area method {method!r}. Use one of: {', '.join(METHODS)}.")
    if is_rasters(population) and (zones is None or area is not None):
        raise InputError("With rasters, the areas are `zones`. Give them, and leave `area` out.")
    if not is_rasters(population) and not (isinstance(area, str) and area):
        raise InputError('Name the column that says which area each row is in, as in area="district".')
    if method in ("extended", "eblup") and not all(isinstance(each, Formula) for each in given):
        raise ModelError(f"The method {method!r} fits its own model. Give a formula, not a fitted model.")
    if method == "eblup" and (first_phase is not None or design.cluster):
        raise InputError(
            'The EBLUP needs known means and unclustered plots. Use method="residual" or "extended".'
        )


def _members(table: pd.DataFrame, area: str | None, where: Where) -> dict[str, np.ndarray]:
    """Area → its rows of a sample."""
    if area:
        return rows_by_label(label_column(table, area))
    return {name: rows for name, rows in zone_rows(table, where).items() if name != ALL}


def _phases(units: Units, members: Mapping[str, np.ndarray]) -> dict[str, Phase]:
    return {name: units.among(rows).phase() for name, rows in members.items()}


def _strays(members: Mapping[str, np.ndarray], known: Mapping[str, object]) -> tuple[str, ...]:
    """A misspelt area would quietly lose its plots, so say which names match none."""
    if not (strays := [name for name in members if name not in known]):
        return ()
    if len(strays) == len(members):
        raise InputError(
            f"The plots lie in the areas {listed(strays)}, but those known are {listed(known)}. Name them alike."
        )
    note = f"The areas {listed(strays)} have plots but no known predictors. Their plots only help to fit the model."
    warn(note)
    return (note,)


def _is_empty(known: Means | Phase) -> bool:
    return not known.n if isinstance(known, Phase) else math.isnan(known.prediction)


def _estimate(
    assistant: Assistant, rows: np.ndarray, known: Means | Phase, method: str, form: str
) -> Estimate:
    fit, local = assistant.fit, assistant.plots.local(rows)
    if _is_empty(known):
        return unknown(method, _NO_UNIT, local.n)
    if local.n and method == "residual":
        return residual_corrected(fit, local, known, form)
    if local.n and method == "extended":
        return extended(extend(fit, assistant.plots.field, local), known, form)
    estimate = replace(synthetic(fit, known, form), n=local.n)
    if fit.is_external:
        parameter = float(np.sum((means_of(known).gradient @ assistant.model._root) ** 2))
        estimate = replace(
            estimate, components={**estimate.components, "parameter": parameter}, df=assistant.model.df
        )
    notes = [] if local.n else ["There is no plot in this area, so the estimate is synthetic."]
    notes.append("The interval leaves out the model's bias in this area.")
    if math.isnan(estimate.variance):
        notes.append(TOO_FEW)
    return conclude(estimate, None, notes)


def _two_auxiliary(
    assistants: list[Assistant],
    rows: np.ndarray,
    first: list[Units],
    first_rows: np.ndarray,
    known: Means | Phase,
    method: str,
    form: str,
) -> Estimate:
    phase = first[1].among(first_rows).phase()
    if _is_empty(known) or not phase.n:
        reason = _NO_UNIT if phase.n else NO_FIRST_PHASE
        return unknown(method, reason, assistants[1].plots.local(rows).n)
    estimate = _estimate(assistants[1], rows, phase, method, form)
    return two_auxiliary_in_area(estimate, assistants, rows, first, first_rows, known, form)


def _eblups(
    assistant: Assistant,
    members: Mapping[str, np.ndarray],
    known: Mapping[str, Any],
    notes: tuple[str, ...],
    area_ha: Mapping[str, float],
) -> AreaEstimates:
    plots = assistant.plots
    sampled = {name: rows for name, given in members.items() if len(rows := plots.among(given).rows)}
    rows = np.concatenate([_NO_ROWS, *sampled.values()])
    if len(np.unique(rows)) < len(rows) or len(sampled) < 2:
        raise InputError(
            "The EBLUP needs plots in several areas, and no plot in two. Give areas that do not overlap."
        )
    if outside := len(plots.rows) - len(rows):
        notes += (f"{outside:,} plots lie in no area, and are left out of the fit.",)
    plots = plots.take(np.searchsorted(plots.rows, rows))
    number = np.repeat(np.arange(len(sampled)), list(map(len, sampled.values())))
    check_rank(plots.gradient, assistant.model.terms, "The sample within the areas")
    fit = fit_nested(plots.gradient, plots.response, number)
    places = {name: place for place, name in enumerate(sampled)}
    estimates = {
        name: unknown("eblup", _NO_UNIT) if _is_empty(means) else eblup(fit, means.gradient, places.get(name))
        for name, means in known.items()
    }
    if not fit.var_area:
        notes += (
            "The variance between areas is estimated as 0, so every estimate equals the synthetic one.",
        )
    details = {name: getattr(fit, name) for name in ("params", "cov", "var_area", "var_residual", "loglik")}
    details["areas"] = pd.DataFrame([area_details(fit, places.get(name)) for name in known], list(known))
    return AreaEstimates(estimates, notes, area_ha=area_ha, details=details)

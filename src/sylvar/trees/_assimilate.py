"""`assimilate`: from detected trees and measured stems to the biomass of trees and plots."""

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sylvar._errors import InputError, ModelError, warn
from sylvar._io.rasters.raster import as_layer
from sylvar._io.tabular.columns import column_values, has_column, listed, source_of
from sylvar._models.gls.fit import fit_gls
from sylvar._models.gls.model import GLSModel
from sylvar._models.gls.structure import Rows
from sylvar.trees._assimilation import METHODS, Assimilation
from sylvar.trees._canopy import covered_shares
from sylvar.trees._groups import Grouping, group_survey
from sylvar.trees._height_error import FEWEST_PAIRS, height_error_variance
from sylvar.trees._match import Matching, match_survey
from sylvar.trees._omission import FEWEST_PLOTS
from sylvar.trees._plot_biomass import LEAST_COVERED, PlotBiomass, Plots
from sylvar.trees._survey import Survey, read_survey
from sylvar.trees._tree_biomass import LINKS, TreeBiomass

_FORMULA = "log(agb) ~ sqrt(h)"
_MEGAGRAMS = {"kg": 1e-3, "Mg": 1.0}
_FEWEST_STEMS = 10
_STEMS_A_DELTA = 20


def assimilate(
    detected: Any,
    field: Any,
    plots: Any = None,
    *,
    biomass: str = "agb",
    biomass_unit: str = "kg",
    height: str | None = None,
    plot_field: str | None = None,
    group: str | None = None,
    chm: Any = None,
    max_distance: float | None = None,
    variance_by_group: bool | None = None,
    fixed: Mapping[str, Any] | None = None,
    height_sd: float | None = None,
    residual: str = "lognormal",
) -> Assimilation:
    """Predict the biomass of detected trees and of plots by OLS, GLS and BLUP (Xu et al. 2023).

    ln b = β₀ + β₁√h + e is fitted to the stems. The BLUP adds what the stems' residuals say of each detected
    tree: ŷ₁ = X₁β + V₁₂V₂⁻¹(y₂ − X₂β), with C = V₁ − V₁₂V₂⁻¹V₂₁ and b̂ = exp(ŷ₁ + Cᵢᵢ/2). A plot's density in
    Mg/ha is Σb̂/area, plus a regression's prediction of omitted minus falsely detected biomass.

    Parameters
    ----------
    detected, field, height, max_distance
        As for `match`.
    plots, plot_field
        The plots' outlines, and the column that names them. One without stems counts as not measured, and is
        predicted. Left out, the stems' convex hull is the only plot.
    biomass, biomass_unit
        The stems' biomass column, such as `field_biomass` makes, and its unit, ``"kg"`` or ``"Mg"``.
    group
        A column of the stems or plots whose groups lie far enough apart to be independent, such as pairs or
        clusters of plots. Left out, each plot is a group.
    chm
        The canopy height model. With it, a plot that falls in a hole gets no estimate instead of a low one.
    variance_by_group
        Whether each group has its own δ. Left out, it does if all groups have 20 stems or more.
    fixed
        Parameters of the GLS fit to hold, as for `sylvar.fit_gls`.
    height_sd
        The standard deviation of a detected height in metres. Left out, the matched trees give it.
    residual
        ``"lognormal"`` is the exact Cov(bᵢ, bⱼ) = b̂ᵢb̂ⱼ(exp Cᵢⱼ − 1). ``"first_order"`` is the paper's b̂ᵢb̂ⱼCᵢⱼ,
        which runs low.
    """
    for name, value, allowed in (("biomass_unit", biomass_unit, _MEGAGRAMS), ("residual", residual, LINKS)):
        if value not in allowed:
            raise InputError(f"{name} is {value!r}. Use one of {listed(allowed)}.")
    if height_sd is not None and not (isinstance(height_sd, Real) and 0 <= height_sd < math.inf):
        raise InputError(f"height_sd is {height_sd!r}. Give a number of metres that is not negative.")
    survey = read_survey(detected, field, plots, height=height, plot_field=plot_field)
    if not survey.tops.height.size or not shapely.area(survey.outlines).all():
        raise InputError(
            "There are no detected trees, or the plot has no area. Check the canopy model and outlines."
        )
    stem_biomass = _stem_biomass(survey, biomass, biomass_unit)
    matching = match_survey(survey, max_distance)
    grouping = group_survey(survey, matching._partner, group)
    ols, gls, notes = _fit(survey, stem_biomass, grouping, variance_by_group, fixed)

    if height_sd is None:
        matched, errors = matching.pairs[["height", "height_error"]].to_numpy().T
        height_variance = height_error_variance(matched, errors, survey.tops.height)
    else:
        height_variance = np.full(len(survey.tops.height), float(height_sd) ** 2)
    trees = _predict(ols, gls, matching, grouping, height_variance, LINKS[residual])
    shared = Plots(survey, matching._partner, stem_biomass, _MEGAGRAMS[biomass_unit], _covered(survey, chm))
    densities = {
        name: PlotBiomass(shared, trees[name], (ols if name == "ols" else gls).df, name) for name in METHODS
    }

    cautions = _plot_cautions(shared)
    if np.isnan(height_variance).any():
        cautions.append(
            f"Fewer than {FEWEST_PAIRS} trees are matched, so the height variance is unknown. Give height_sd."
        )
    for caution in cautions:
        warn(caution)
    notes = [*matching.notes, *notes, *cautions, *_remarks(matching, gls, trees["blup"], shared)]
    return Assimilation(ols, gls, matching, tuple(notes), trees, densities)


def _stem_biomass(survey: Survey, column: str, unit: str) -> np.ndarray:
    stems = survey.stems.table
    if column == "agb" and not has_column(stems, column):
        raise InputError(
            f"{source_of(stems)} has no column 'agb'. Name its biomass column, or compute one from an allometry "
            f"(sylvar.trees.field_biomass). Its columns are {listed(stems.columns)}."
        )
    biomass = column_values(stems, column)
    if (biomass < 0).any():
        raise InputError(
            f"{source_of(stems)}: {column!r} is negative for some stems. Correct them, or leave them blank."
        )
    usable = (biomass > 0) & np.isfinite(survey.stems.height)
    if np.count_nonzero(usable) < _FEWEST_STEMS:
        raise ModelError(
            f"{source_of(stems)} has {np.count_nonzero(usable)} stems with a height and a biomass. "
            f"The allometry needs at least {_FEWEST_STEMS}."
        )
    # A tree of 20 m weighs some 400 kg, or 0.05·h³. The wrong unit is a thousand times off.
    bulk = np.median(1000 * _MEGAGRAMS[unit] * biomass[usable] / survey.stems.height[usable] ** 3)
    if not 1e-3 < bulk < 5:
        caution = (
            f"{source_of(stems)}: {column!r} does not look like {unit} at these heights. Check biomass_unit."
        )
        stems.attrs["notes"].append(caution)
        warn(caution)
    return biomass


def _fit(
    survey: Survey,
    biomass: np.ndarray,
    grouping: Grouping,
    by_group: bool | None,
    fixed: Mapping[str, Any] | None,
) -> tuple[GLSModel, GLSModel, list[str]]:
    """Both fits, on the stems in an order of their own, so that the table's has no effect."""
    x, y = survey.stems.xy.T
    stems = pd.DataFrame({"agb": biomass, "h": survey.stems.height, "x": x, "y": y, "group": grouping.stems})
    stems = stems.sort_values(["x", "y", "h", "agb"])
    stems.attrs["source"] = source_of(survey.stems.table)
    ols, notes = fit_gls(_FORMULA, stems), []
    sizes = stems.loc[ols._index, "group"].value_counts()
    if by_group is None:
        delta = fixed.get("delta") if isinstance(fixed, Mapping) else None
        by_group = len(sizes) > 1 and (
            sizes.min() >= _STEMS_A_DELTA or isinstance(delta, Mapping | pd.Series)
        )
        if len(sizes) > 1 and not by_group and delta is None:
            notes.append(f"All groups share one δ, since some have fewer than {_STEMS_A_DELTA} stems.")
    gls = fit_gls(_FORMULA, stems, "sqrt(h)", "group" if by_group else None, ("x", "y"), "group", fixed=fixed)
    return ols, gls, [*notes, *(f"Allometry: {note}" for note in gls.notes)]


def _predict(
    ols: GLSModel,
    gls: GLSModel,
    matching: Matching,
    grouping: Grouping,
    height_variance: np.ndarray,
    link: np.ufunc,
) -> dict[str, TreeBiomass]:
    tops = matching._survey.tops
    design = np.column_stack([np.ones(len(tops.height)), np.sqrt(tops.height)])
    single = np.full(len(design), "", dtype=object)
    # A group's δ belongs to its own plots. Elsewhere no label is known, which gives the groups' mean variance.
    own = (
        single if gls._groups.variance_names is None else np.where(grouping.tops_measured, grouping.tops, "")
    )

    def predict(model: GLSModel, rows: Rows) -> TreeBiomass:
        return TreeBiomass(
            model._kriging(), model._sites(design, rows), model.params, model.cov, height_variance, link
        )

    blup = predict(gls, Rows(np.log(design[:, 1]), tops.xy, own, grouping.tops))
    return {
        "ols": predict(ols, Rows(np.zeros(len(design)), tops.xy, single, single)),
        "gls": replace(blup, kriging=blup.kriging.unconditional()),
        "blup": blup,
        "blup_left_out": replace(blup, leave_out=gls._index.get_indexer(matching._partner)),
    }


def _covered(survey: Survey, chm: Any) -> np.ndarray:
    """The share of each plot that the canopy model shows, as far as can be told."""
    outlines: gpd.GeoSeries = survey.plots.geometry
    if chm is not None:
        layer = as_layer(chm, survey=False)
        outlines = outlines if outlines.crs is None else outlines.to_crs(layer.grid.crs)
        return covered_shares(
            layer, np.asarray(outlines.array), survey.tops.table.attrs.get("height_unit", "m")
        )
    if survey.grid is None:
        return np.ones(len(outlines))
    shapes = np.asarray(outlines.array)
    return shapely.area(shapely.intersection(shapes, shapely.box(*survey.grid.bounds))) / shapely.area(shapes)


def _plot_cautions(plots: Plots) -> list[str]:
    names, cautions = plots.survey.plots["zone"].to_numpy(), []
    stocked, treed = (
        np.array(list(map(len, rows))) > 0 for rows in (plots.survey.stems_in, plots.survey.tops_in)
    )
    findings = {
        f"The canopy height model shows under {LEAST_COVERED:.0%} of these plots, which get no estimate": ~plots.seen,
        "These plots have a stem without biomass, and so no field total": stocked
        & np.isnan(plots.field_density),
        "No tree was detected in these plots; check that the canopy height model covers them": plots.seen
        & ~treed,
    }
    cautions += [f"{text}: {listed(names[rows], 10)}." for text, rows in findings.items() if rows.any()]
    if (count := np.count_nonzero(plots.measured)) < FEWEST_PLOTS:
        cautions.append(
            f"Too few plots for the omission and commission model: it needs {FEWEST_PLOTS} measured ones, and has "
            f"{count}. Densities hold the detected trees only, and that variance component is unknown."
        )
    return cautions


def _remarks(matching: Matching, gls: GLSModel, trees: TreeBiomass, plots: Plots) -> list[str]:
    """Errors that no variance component holds."""
    survey, remarks = plots.survey, []
    errors = matching.pairs["height_error"]
    if len(errors) >= FEWEST_PAIRS and abs(errors.mean()) > 2 * errors.sem():
        slope = np.average(trees.beta[1] / (2 * trees.sites.design[:, 1]), weights=trees.biomass)
        remarks.append(
            f"Detected heights differ from the field's by {errors.mean():+.2f} m on average, which shifts biomass by "
            f"about {math.expm1(slope * errors.mean()):+.1%}. No variance component holds this bias."
        )
    if (taller := trees.sites.design[:, 1] > gls._data.X[:, 1].max()).any():
        remarks.append(
            f"The allometry is extrapolated above the tallest stem for {taller.sum():,} of {len(taller):,} trees, "
            f"which hold {trees.biomass[taller].sum() / trees.biomass.sum():.0%} of the predicted biomass."
        )
    if unmeasured := sum(not len(rows) for rows in survey.stems_in):
        remarks.append(
            f"Plots without stems are taken as not measured, and are predicted: {unmeasured:,} in all."
        )
    return remarks

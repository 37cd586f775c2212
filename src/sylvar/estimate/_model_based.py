"""The model-based estimators, which need no probability sample but trust their model."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sylvar._errors import InputError, ModelError
from sylvar._io.tabular.tables import TableSource
from sylvar._models.correlogram import Correlogram
from sylvar._models.formula import Formula
from sylvar._models.model import Model
from sylvar._result import ALL, Estimate
from sylvar.estimate._areas import AreaEstimates
from sylvar.estimate._assistant import formula_or_model, right_side
from sylvar.estimate._hierarchical import hierarchical_model
from sylvar.estimate._locate import on_domain
from sylvar.estimate._moments import DegreesOfFreedom, conclude, unknown
from sylvar.estimate._population import Where, is_rasters, read_population

_MAP_TERMS = ("parameter", "residual", "spatial")
_TRUSTS = "The interval assumes that the model holds in this population."


def model_based(
    model: Any,
    population: Any,
    *,
    correlogram: Correlogram | None = None,
    zones: Any = None,
    field: str | None = None,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Any:
    """A model's mean prediction, X̄′b, with the variance X̄′Cov(b)X̄ (SAR Handbook 7.15, 7.16).

    For a non-linear model X̄ is the mean gradient. On rasters the pixels' own errors are added, as the
    components ``residual`` and ``spatial`` of `sylvar.aggregate`. The mean is in the units of the response.

    Parameters
    ----------
    model
        A fitted model, or the path of a saved one.
    correlogram
        With rasters: how the pixels' own errors correlate, as in `sylvar.predict`.
    population, zones, field, mask, forest, df
        As in `model_assisted`.

    Returns
    -------
    Estimate, or with `zones` AreaEstimates
    """
    fitted, where = formula_or_model(model), Where(zones, mask, forest, field)
    if isinstance(fitted, Formula):
        raise ModelError(f"model_based needs a fitted model. Give sylvar.fit({fitted.text!r}, plots).")
    if is_rasters(population) or correlogram is not None:
        return _from_map(fitted, population, correlogram, where, df, "model_based")
    root = fitted._root

    def components(gradient: np.ndarray) -> dict[str, float]:
        return {"parameter": float(np.sum((gradient @ root) ** 2))}

    return _from_means(fitted, components, population, where, df, "model_based")


def hierarchical(
    model: Any,
    first_phase: TableSource,
    terms: str | Sequence[str],
    population: Any,
    *,
    plots: TableSource | None = None,
    plot_covariance: Any = None,
    first_phase_covariance: Any = None,
    correlogram: Correlogram | None = None,
    zones: Any = None,
    field: str | None = None,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Any:
    """The hierarchical model-based estimator: plots → lidar → satellite (Saarela et al. 2016).

    The field model's predictions on the first phase are regressed on `terms`, which gives a. The mean is Z̄′a,
    in the units of the response, and its variance Z̄′[ω²(Z₁′Z₁)⁻¹ + K·Cov(b)·K′]Z̄ (SAR Handbook 7.27 to 7.29).
    The two terms are the components ``first_phase`` and ``parameter``.

    Parameters
    ----------
    model, first_phase, terms, plots, plot_covariance, first_phase_covariance
        As in `hierarchical_model`. Predictors that the first phase lacks are read from the rasters.
    correlogram
        With rasters, adds the pixels' own errors, which matter in small zones. Both levels then count as
        ``parameter``, beside ``residual`` and ``spatial``.
    population, zones, field, mask, forest, df
        As in `model_assisted`.

    Returns
    -------
    Estimate, or with `zones` AreaEstimates
    """
    where = Where(zones, mask, forest, field)
    where.require_rasters(population)
    fitted = hierarchical_model(
        model,
        on_domain(first_phase, [Formula(right_side(terms))], population),
        terms,
        plots=plots,
        plot_covariance=plot_covariance,
        first_phase_covariance=first_phase_covariance,
    )
    if correlogram is not None:
        return _from_map(fitted, population, correlogram, where, df, "hierarchical")
    return _from_means(fitted, fitted._level.components, population, where, df, "hierarchical")


def _concluded(model: Model, estimate: Estimate, df: DegreesOfFreedom, notes: Sequence[str]) -> Estimate:
    """The model's plots, not the estimate's pixels, are the n of the Handbook's n − 2p."""
    if df == "handbook":
        if model.n is None:
            raise InputError('df="handbook" needs the number of plots, which this model lacks. Leave df out.')
        df = conclude(Estimate(0.0, {}, model.df, model.n), df).df
    return conclude(estimate, df, notes)


def _from_means(
    model: Model,
    components: Callable[[np.ndarray], dict[str, float]],
    population: Any,
    where: Where,
    df: DegreesOfFreedom,
    name: str,
) -> Estimate | AreaEstimates:
    known = read_population(model, population, where)
    notes = (*model.notes, *known.notes, _TRUSTS)
    if is_rasters(population):
        notes += ("The pixels' own errors are left out. They matter in small areas: give a correlogram.",)
    estimates = {
        zone: Estimate(means.prediction, components(means.gradient), model.df, model.n or 0, estimator=name)
        if np.isfinite(means.prediction)
        else unknown(name, "The zone holds no pixel that has every predictor.")
        for zone, means in ({ALL: known.whole} if where.zones is None else known.means).items()
    }
    if where.zones is None:
        return _concluded(model, estimates[ALL], df, notes)
    estimates = {zone: _concluded(model, each, df, ()) for zone, each in estimates.items()}
    return AreaEstimates(estimates, notes, area_ha=known.area_ha)


def map_estimates(
    model: Model, rasters: Any, correlogram: Correlogram | None, where: Where, name: str
) -> AreaEstimates:
    """The rows of `aggregate` as estimates, whose n counts pixels."""
    from sylvar._raster.aggregate import aggregate
    from sylvar._raster.predict import predict

    table = aggregate(
        predict(model, rasters, correlogram), where.zones, where.mask, forest=where.forest, field=where.field
    )
    estimates = {
        row["zone"]: Estimate(
            row["mean"],
            {term: row[f"var_{term}"] for term in _MAP_TERMS},
            model.df,
            row["n"],
            (row["note"],) if row["note"] else (),
            estimator=name,
        )
        for row in table.to_dict("records")
    }
    return AreaEstimates(
        estimates, (*model.notes, _TRUSTS), area_ha=dict(zip(table["zone"], table["area_ha"], strict=True))
    )


def _from_map(
    model: Model,
    population: Any,
    correlogram: Correlogram | None,
    where: Where,
    df: DegreesOfFreedom,
    name: str,
) -> Estimate | AreaEstimates:
    if not is_rasters(population):
        raise InputError(
            "A correlogram needs pixels with places. Give the population as rasters, or leave it out."
        )
    found = map_estimates(model, population, correlogram, where, name)
    if where.zones is not None:
        estimates = {zone: _concluded(model, each, df, ()) for zone, each in found.items()}
        return AreaEstimates(estimates, found.notes, area_ha=found._area_ha)
    if not found[ALL].n:
        raise InputError("No pixel of the domain has all the predictors. Check the rasters and the mask.")
    return _concluded(model, found[ALL], df, found.notes)

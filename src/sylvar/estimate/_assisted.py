"""The model-assisted estimators, which stay nearly unbiased whether or not their model is right."""

from typing import Any

from sylvar._errors import InputError
from sylvar._io.tabular.tables import TableSource
from sylvar._result import Estimate
from sylvar.estimate._areas import AreaEstimates
from sylvar.estimate._assistant import assist, formula_or_model
from sylvar.estimate._locate import on_domain, zone_rows
from sylvar.estimate._moments import DegreesOfFreedom, conclude
from sylvar.estimate._phases import read_first_phase, read_phase_zero
from sylvar.estimate._population import Where, from_rasters, read_population
from sylvar.estimate._regression import (
    Means,
    Phase,
    check_variance,
    double_sampling,
    one_auxiliary,
    two_auxiliaries,
)
from sylvar.estimate._units import Design
from sylvar.estimate._zone_estimates import assisted_in_zone, imbalance


def model_assisted(
    formula: Any,
    plots: TableSource,
    population: Any,
    variance: str = "jackknife",
    *,
    cluster: str | None = None,
    population_size: float | None = None,
    zones: Any = None,
    field: str | None = None,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Any:
    """The regression estimator with predictors known everywhere (SAR Handbook 7.10, 7.11).

    mean = the population's mean of ŷ + ē, in the units of the response, where e are the plots' residuals.
    With g = X̄′(X′X/n)⁻¹x and the leverage h, the variance is

    - ``"jackknife"``: (n − 1)·Σ(u − ū)²/n³, with u = g·e/(1 − h);
    - ``"external"``: Σe²/(n(n − 1)), the Handbook's;
    - ``"g"``: Σ(g·e)²/n² (Mandallaz 2008), and ``"calibration"``: that times n/(n − 1).

    Parameters
    ----------
    formula
        Such as ``"agb ~ height + C(soil)"``, which is fitted on the plots; or a fitted model.
    plots
        A simple random or systematic sample. Predictors that it lacks are read from the rasters.
    population
        A table of all units, a mapping of rasters, or a mapping of means such as ``{"height": 11.4}``.
    cluster
        The plots' column of clusters. The model is then fitted to cluster means, weighted by their sizes.
    population_size
        N, in plots or clusters. The variance is then multiplied by 1 − n/N.
    zones, field
        With rasters: polygons and the column that names them, or a raster of codes. Each zone's estimate
        takes ē from its own plots.
    mask, forest
        With rasters: the domain, and the mask values that count. Plots off it are left out.
    df
        The interval's degrees of freedom: n − p by default, ``"handbook"`` for n − 2p, or a number.

    Returns
    -------
    Estimate, or with `zones` AreaEstimates
    """
    check_variance(variance)
    given, where = formula_or_model(formula), Where(zones, mask, forest, field)
    table = on_domain(plots, [given], population, where, "plot")
    (assistant,), notes = assist([given], table, Design(cluster))
    if zones is None:
        known = read_population(assistant.lean, population, where)
        estimate = one_auxiliary(assistant.fit, known.whole, variance, population_size)
        return conclude(estimate, df, (*notes, *known.notes, *imbalance(assistant.plots, known.whole)))
    if population_size is not None or df is not None:
        raise InputError("population_size and df describe one population, and cannot be used with zones.")
    known, members = from_rasters(assistant.lean, population, where), zone_rows(table, where)
    estimates = {
        zone: assisted_in_zone(assistant, members[zone], means, variance)
        for zone, means in known.means.items()
    }
    return AreaEstimates(estimates, (*notes, *known.notes), area_ha=known.area_ha)


def two_phase(
    formula: Any,
    plots: TableSource,
    first_phase: TableSource,
    variance: str = "jackknife",
    *,
    cluster: str | None = None,
    boundary_weights: str | None = None,
    population_size: float | None = None,
    df: DegreesOfFreedom = None,
) -> Estimate:
    """The regression estimator with predictors known on a large sample (Mandallaz 2008).

    mean = the first phase's mean of ŷ + ē, in the units of the response. Its variance is that of
    `model_assisted`, as the component ``sampling``, plus s²(ŷ)/n1, as ``first_phase``.

    Parameters
    ----------
    first_phase
        A table of the n1 units that have the predictors, the plots among them. It is used as it is given: if
        the plots are not in it, it counts as a separate sample, and a note says so.
    boundary_weights
        The first phase's column of each unit's share in the forest, which weights the predictors' means.
    population_size
        N. The two components are then multiplied by 1 − n2/N and 1 − n1/N.
    formula, plots, variance, cluster, df
        As in `model_assisted`.
    """
    check_variance(variance)
    given, design = formula_or_model(formula), Design(cluster, boundary_weights)
    table, first_table = on_domain(plots, [given]), on_domain(first_phase, [given])
    (assistant,), notes = assist([given], table, design)
    (first,), more = read_first_phase([assistant.lean], first_table, design, assistant, table)
    estimate = double_sampling(assistant.fit, assistant.plots.field, first.phase(), variance, population_size)
    return conclude(estimate, df, (*notes, *more))


def two_auxiliary(
    reduced_formula: Any,
    full_formula: Any,
    plots: TableSource,
    first_phase: TableSource,
    population: Any,
    variance: str = "jackknife",
    *,
    three_phase: bool = False,
    cluster: str | None = None,
    boundary_weights: str | None = None,
    population_size: float | None = None,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Estimate:
    """The regression estimator with some predictors known everywhere and more on a first phase.

    With a and r the reduced model's coefficients and residuals, and b and e the full model's,
    mean = (Z̄ − z̄₁)′a + x̄₁′b + ē, in the units of the response (SAR Handbook 7.20; Mandallaz et al. 2013).
    The ``"external"`` variance is Σr²/(n1·n2) + (1 − n2/n1)·Σe²/n2², whose terms are the components
    ``first_phase`` and ``sampling``. The other forms weight r and e as `model_assisted` does.

    Parameters
    ----------
    reduced_formula, full_formula
        The model of the predictors known everywhere, and that of those known on the first phase.
    three_phase
        Whether `population` is itself a sample, phase zero: a table that includes the first phase. The
        variance gains s²(z′a)/n0, as ``phase_zero`` (Mandallaz 2014).
    plots, first_phase, population, variance, cluster, boundary_weights, population_size, mask, forest, df
        As in `model_assisted` and `two_phase`.
    """
    check_variance(variance)
    given = [formula_or_model(reduced_formula), formula_or_model(full_formula)]
    design, where = Design(cluster, boundary_weights), Where(None, mask, forest)
    table = on_domain(plots, given, population, where, "plot")
    first_table = on_domain(first_phase, given, population, where, "first-phase unit")
    (reduced, full), notes = assist(given, table, design)
    first, more = read_first_phase([reduced.lean, full.lean], first_table, design, full, table)
    known: Means | Phase
    if three_phase:
        _, zero, last = read_phase_zero(reduced, population, design, first[0].n)
        known = zero.phase()
    else:
        found = read_population(reduced.lean, population, where)
        known, last = found.whole, found.notes
    estimate = two_auxiliaries(
        (reduced.fit, full.fit), (first[0].phase(), first[1].phase()), known, variance, population_size
    )
    return conclude(estimate, df, (*notes, *more, *last))

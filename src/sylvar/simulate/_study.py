"""A Monte Carlo study: how each estimator behaves over many surveys of a known population."""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sylvar import _limits
from sylvar._arguments import check_level
from sylvar._errors import InputError
from sylvar._progress import start_progress
from sylvar.estimate._moments import DegreesOfFreedom
from sylvar.estimate._regression import check_variance
from sylvar.simulate._frame import Roles, load_frame
from sylvar.simulate._results import Study
from sylvar.simulate._trials import ESTIMATORS, Analysis, Frame, run_trials, summarise

POOL = 200_000


def study(
    population: Any = None,
    *,
    plots: int | Sequence[int] = (25, 50, 100, 200),
    first_phase: int | Sequence[int] = 500,
    estimators: str | Sequence[str] | None = None,
    draws: int = 1000,
    response: str = "biomass",
    reduced: str | None = None,
    full: str | None = None,
    strata: str | None = None,
    fit_on: str | None = None,
    level: float = 0.95,
    variance: str = "jackknife",
    interval: str = "hall",
    df: DegreesOfFreedom = None,
    mask: Any = None,
    forest: Any = None,
    pool: int = POOL,
    seed: int = 0,
) -> Study:
    """Each estimator's bias, standard error, RMSE and coverage over repeated simple random samples.

    With μ the true mean, bias = (mean(μ̂) − μ)/μ, se = SD(μ̂)/mean(μ̂), and coverage is the share of the
    intervals that hold μ (SAR Handbook 7.5 to 7.7). All are in percent, with Monte Carlo standard errors.

    Parameters
    ----------
    population
        A table, a Dataset or a mapping of rasters; by default `population(seed)`.
    plots, first_phase
        The sample sizes to try. The first phase includes the plots.
    estimators
        Of ``srs``, ``post_stratified``, ``model_assisted``, ``two_phase``, ``two_auxiliary``, ``model_based``
        and ``hierarchical``. By default, all for which the population has the variables.
    draws
        Surveys for each row of the result.
    response
        The variable that stands for the truth.
    reduced, full, strata
        The terms known wall to wall, those known on the first phase, and the variable of strata. Where the
        population has the variables, they default to ``"sar"``, ``"lidar + sar"`` and ``"forest"``.
    fit_on
        A variable. Models are then fitted on a second, equally large sample of the units where it is not 0.
    level, variance, interval, df
        How each survey is analysed: see `sylvar.estimate.model_assisted` and `Estimate.interval`.
    mask, forest
        On rasters, the domain and the mask values that count.
    pool
        Rasters with more pixels are stood for by a random sample of this many, read block by block.
    seed
        Fixes every draw.
    """
    analysis = checked_analysis(level, variance, interval, df)
    sizes, first_sizes = whole_numbers(plots, "plots"), whole_numbers(first_phase, "first_phase")
    (draws,), (pool,) = whole_numbers([draws], "draws"), whole_numbers([pool], "pool")
    roles = Roles(response, reduced, full, strata, fit_on)
    frame = load_frame(population, roles, mask=mask, forest=forest, pool=pool, seed=seed)
    return run_study(frame, chosen_estimators(frame, estimators), sizes, first_sizes, draws, analysis, seed)


def run_study(
    frame: Frame,
    estimators: Sequence[str],
    plots: Sequence[int],
    first_phases: Sequence[int],
    draws: int,
    analysis: Analysis,
    seed: int,
) -> Study:
    """The study of a population that is already in arrays."""
    rows, notes = [], list(frame.notes)
    phases = {name: first_phases if ESTIMATORS[name].has_first_phase else [0] for name in estimators}
    cells = sum(not 0 < n1 < n2 for each in phases.values() for n1 in each for n2 in plots)
    advance = start_progress("simulated surveys", cells)
    for name in estimators:
        for n1 in phases[name]:
            for n2 in plots:
                if 0 < n1 < n2:
                    notes.append(f"A first phase of {n1:,} cannot include {n2:,} plots, so that is left out.")
                    continue
                row = summarise(run_trials(frame, name, (n2, n1), draws, analysis, seed), frame.truth)
                rows.append({"estimator": name, "plots": n2, "first_phase": n1, **row})
                advance()
                if failed := draws - row["draws"]:
                    notes.append(
                        f"{name} could not be computed in {failed:,} of {draws:,} surveys of {n2:,} plots, "
                        "which did not fix every coefficient. Its figures describe the others."
                    )
    if not rows:
        raise InputError("Every first phase is smaller than the plots it must include. Raise first_phase.")
    return Study(pd.DataFrame(rows), frame.truth, analysis.level, tuple(dict.fromkeys(notes)))


def checked_analysis(level: float, variance: str, interval: str, df: DegreesOfFreedom) -> Analysis:
    check_level(level)
    check_variance(variance)
    return Analysis(level, variance, interval, df)


def whole_numbers(given: int | Iterable[int], name: str) -> list[int]:
    """One or several sizes, in rising order."""
    values = list(given) if isinstance(given, Iterable) else [given]
    if not values or not all(isinstance(value, Integral) and value >= 2 for value in values):
        raise InputError(
            f"{name} is {', '.join(map(repr, values)) or 'empty'}. Give whole numbers, 2 or more."
        )
    _limits.check(max(values) * 200, _limits.MEMORY, f"{name} = {max(values):,}")
    return np.unique(values).tolist()


def chosen_estimators(frame: Frame, asked: str | Sequence[str] | None) -> list[str]:
    """The estimators asked for, or all that this population allows."""
    has = {"strata": frame.stratum is not None, "reduced": frame.reduced.size, "full": frame.full.size}
    lacks = {name: [need for need in entry.needs if not has[need]] for name, entry in ESTIMATORS.items()}
    if asked is None:
        return [name for name in ESTIMATORS if not lacks[name]]
    names = [asked] if isinstance(asked, str) else list(dict.fromkeys(asked))
    for name in names or [""]:
        if name not in ESTIMATORS:
            raise InputError(f"There is no estimator {name!r}. Choose from {', '.join(ESTIMATORS)}.")
        if lacks[name]:
            raise InputError(
                f"{name} needs {' and '.join(lacks[name])}. Name the population's variables there."
            )
    return names

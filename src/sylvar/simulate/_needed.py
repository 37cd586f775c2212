"""How many plots a stated precision needs."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import InputError
from sylvar._progress import start_progress
from sylvar.simulate._frame import Roles, load_frame
from sylvar.simulate._results import PlotsNeeded
from sylvar.simulate._study import POOL, checked_analysis, chosen_estimators, whole_numbers
from sylvar.simulate._trials import ESTIMATORS, Analysis, Frame, run_trials, summarise

MOST_PLOTS = 100_000
_FEWEST_PLOTS = 10
_REPORTED = ("half_width", "coverage", "coverage_error", "bias")
# The search stops when its bracket is this narrow, which is finer than its Monte Carlo error.
_RESOLUTION = 0.01


def plots_needed(
    population: Any = None,
    *,
    precision: float = 0.1,
    level: float = 0.9,
    assurance: float = 0.5,
    first_phase: int = 500,
    estimators: str | Sequence[str] | None = None,
    draws: int = 1000,
    response: str = "biomass",
    reduced: str | None = None,
    full: str | None = None,
    strata: str | None = None,
    mask: Any = None,
    forest: Any = None,
    pool: int = POOL,
    seed: int = 0,
) -> PlotsNeeded:
    """The fewest plots with which each estimator reports ±`precision` at the confidence `level`.

    A survey succeeds when its default interval has (high − low)/(2·|mean|) ≤ precision. The answer is found
    by simulating surveys of each size tried. For the plain mean it is near (z·CV/precision)² (Cochran 1977).

    Parameters
    ----------
    precision
        The half-width as a share of the mean: 0.1 is ±10%.
    level
        The confidence level of the interval.
    assurance
        The share of surveys that must succeed. At 0.5 the typical one does; plan with 0.9 to be safe.
    population, first_phase, estimators, draws, response, reduced, full, strata, mask, forest, pool, seed
        As in `study`. By default the model-based estimators are left out, since their intervals do not allow
        for a wrong model.
    """
    for name, share in (("precision", precision), ("assurance", assurance)):
        if not isinstance(share, Real) or not 0 < share < 1:
            raise InputError(f"{name} is {share!r}. Give a share between 0 and 1: 10% is 0.1.")
    analysis = checked_analysis(level, "jackknife", "hall", None)
    (draws,), (pool,) = whole_numbers([draws], "draws"), whole_numbers([pool], "pool")
    (first_phase,) = whole_numbers([first_phase], "first_phase")
    roles = Roles(response, reduced, full, strata, None)
    frame = load_frame(population, roles, mask=mask, forest=forest, pool=pool, seed=seed)
    names = chosen_estimators(frame, estimators)
    if estimators is None:
        names = [name for name in names if name not in ("model_based", "hierarchical")]

    rows: list[dict[str, Any]] = []
    notes = list(frame.notes)
    advance = start_progress("plots needed", len(names))
    for name in names:
        n1 = first_phase if ESTIMATORS[name].has_first_phase else 0
        trials = cache(partial(_trials, frame, name, n1, draws, analysis, seed))
        most = min(n1 or MOST_PLOTS, MOST_PLOTS)
        plots = _search(partial(_excess, trials, precision, assurance), min(_FEWEST_PLOTS, most), most)
        advance()
        rows.append({"estimator": name, "plots": plots, "first_phase": n1})
        if plots is None:
            cure = "Try a larger first phase." if n1 else "Ask for less precision."
            notes.append(f"{name} does not reach this precision with {most:,} plots. {cure}")
            continue
        summary = summarise(trials(plots), frame.truth)
        rows[-1] |= {key: summary[key] for key in _REPORTED}
        if plots <= _FEWEST_PLOTS:
            notes.append(f"{name} needs no more than {plots} plots; fewer are not tried.")
    columns = ["estimator", "plots", "first_phase", *_REPORTED]
    table = pd.DataFrame(rows, columns=columns).astype({"plots": "Int64"})
    return PlotsNeeded(table, precision, level, assurance, tuple(notes))


def _trials(
    frame: Frame, name: str, n1: int, draws: int, analysis: Analysis, seed: int, n2: int
) -> np.ndarray:
    return run_trials(frame, name, (n2, n1), draws, analysis, seed)


def _excess(trials: Callable[[int], np.ndarray], precision: float, assurance: float, plots: int) -> float:
    """The half-width that a share `assurance` of the surveys stay under, over the one asked for."""
    mean, _, low, high = trials(plots).T
    with np.errstate(divide="ignore", invalid="ignore"):
        widths = (high - low) / (2 * abs(mean))
    widths[np.isnan(widths)] = np.inf
    return float(np.quantile(widths, assurance, method="inverted_cdf")) / precision


def _search(excess: Callable[[int], float], fewest: int, most: int) -> int | None:
    """The least n with excess(n) ≤ 1. Steps follow the 1/√n law, kept within a shrinking bracket."""
    fails, passes, n = fewest - 1, None, min(100, most)
    while True:
        ratio = excess(n)
        fails, passes = (fails, n) if ratio <= 1 else (n, passes)
        if passes is None and n == most:
            return None
        if passes is not None and passes - fails <= max(1, _RESOLUTION * passes):
            return passes
        guess = n * ratio**2 if math.isfinite(ratio) else 4 * n
        margin = max(1, int(_RESOLUTION * n)) if passes is None else max(1, (passes - fails) // 4)
        n = int(min(max(round(guess), fails + margin), most if passes is None else passes - margin))

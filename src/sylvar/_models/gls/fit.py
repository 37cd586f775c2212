"""`fit_gls`: a linear model with power variance and exponential correlation."""

import math
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from sylvar import _limits
from sylvar._arguments import whole_number
from sylvar._display import readable
from sylvar._errors import InputError, ModelError, warn
from sylvar._io.tabular.tables import TableSource, find_column, read_table, source_name
from sylvar._models.formula import Formula, ModelData
from sylvar._models.gls.likelihood import Likelihood, Parameters, distance_blocks
from sylvar._models.gls.model import GLSModel, Groups
from sylvar._models.gls.search import Optimum, Spacing, maximise
from sylvar._models.gls.structure import Rows, Structure, given_number, given_parameters, given_values

# Below this many rows in a group, BLAS threads cost more than they gain.
_THREADED_ROWS = 1000
_FEW_ROWS = 5


def fit_gls(
    formula: str,
    data: TableSource,
    variance_covariate: str | None = None,
    variance_group: str | None = None,
    coordinates: Sequence[str] | None = None,
    correlation_group: str | None = None,
    *,
    method: str = "REML",
    fixed: Mapping[str, Any] | None = None,
    start: Mapping[str, Any] | None = None,
    max_iterations: int = 500,
) -> GLSModel:
    """Fit y = Xβ + e by generalised least squares.

    Cov(eᵢ, eⱼ) = σ²·sᵢsⱼ·Rᵢⱼ, with sᵢ = |cᵢ|^δ(group), and for i ≠ j Rᵢⱼ = (1 − nugget)·exp(−dᵢⱼ/decay)
    within a correlation group and 0 between groups (Xu et al. 2023, equations 2 to 4). This is R's
    ``nlme::gls`` with ``varPower`` and ``corExp(nugget=TRUE)``.

    Parameters
    ----------
    formula
        Such as ``"log(agb) ~ sqrt(h)"``.
    data
        A table or its path. Rows that lack a needed value are dropped and counted.
    variance_covariate
        c: a column, or an expression such as ``"sqrt(h)"``. Left out, the variance is constant.
    variance_group
        A column whose groups each get their own δ.
    coordinates
        Two columns of projected positions; `decay` is in their unit. Left out, rows are independent.
    correlation_group
        A column whose groups are independent of each other.
    method
        ``"REML"`` or ``"ML"``.
    fixed
        Values to hold: any of ``sigma``, ``delta`` (a number, or a mapping from groups), ``decay``,
        ``nugget`` and ``beta`` (all coefficients).
    start
        Where to start ``delta``, ``decay`` and ``nugget``. Left out, the likelihood is scanned and up to
        three of its peaks are climbed.
    max_iterations
        For each climb. A fit that has not converged warns, and has ``converged=False``.
    """
    if str(method).upper() not in ("REML", "ML"):
        raise InputError(f'There is no method {method!r}. Use "REML" or "ML".')
    max_iterations = whole_number(max_iterations, "max_iterations", 1)
    structure = Structure.checked(variance_covariate, variance_group, coordinates, correlation_group)
    fixed = given_values(fixed, "fixed", ("beta", "sigma", *structure.parameter_names()))
    start = given_values(start, "start", structure.parameter_names())
    table, parsed = read_table(data), Formula(formula)
    parsed.require_response()
    rows = structure.read(table)
    bound = parsed.bind(table, exclude=structure.faults(rows))
    rows = rows.take(bound.rows)
    groups = _groups(table, structure, rows, bound.rows)

    held = given_parameters(fixed if structure.covariate else fixed | {"delta": 0.0}, groups.variance)
    if structure.coordinates is None:
        held = Parameters(held.delta, 1.0, 1.0)
    beta = _given_beta(fixed, bound.names)
    likelihood = _likelihood(
        bound, rows, groups, beta, method.upper() == "REML", given_number(fixed, "sigma")
    )
    _check_design(likelihood, bound.names, source_name(table))
    _check_variance(likelihood, held, structure, groups)
    if structure.coordinates is not None:
        likelihood = replace(likelihood, blocks=_blocks(rows, groups))
    spacing = Spacing.of(likelihood)
    if spacing.twins and held.nugget == 0:
        raise ModelError("Rows share a position, which needs a nugget above zero. Leave the nugget free.")

    small = all(len(members) < _THREADED_ROWS for members, _ in likelihood.blocks)
    try:
        with threadpool_limits(1, "blas") if small and likelihood.blocks else nullcontext():
            optimum = maximise(likelihood, held, given_parameters(start, groups.variance), max_iterations)
            solution = likelihood.solve(optimum.at)
    except np.linalg.LinAlgError as error:
        raise ModelError("The correlation matrix is singular. Allow a nugget, or a shorter decay.") from error
    if beta is not None:
        solution = replace(solution, beta=beta, cov=np.zeros((len(beta), len(beta))))

    cautions = [f"The fit did not converge: {optimum.failure}."] if optimum.failure else []
    if coordinates is not None and any(name.lower().startswith(("lon", "lat")) for name in coordinates):
        cautions.append("The coordinates look like degrees, which distort distance. Project them first.")
    for caution in cautions:
        warn(caution)
    notes = (*cautions, *table.attrs["notes"], *bound.notes, *_remarks(likelihood, held, optimum, spacing))
    free = np.count_nonzero(np.isnan([*held.delta, held.decay, held.nugget])) + ("sigma" not in fixed)
    return GLSModel(
        formula=parsed.text,
        method=method.upper(),
        converged=not optimum.failure,
        notes=notes,
        _data=bound,
        _index=table.index[bound.rows],
        _structure=structure,
        _rows=rows,
        _groups=groups,
        _at=optimum.at,
        _solution=solution,
        _counts=(likelihood.design.shape[1], int(free)),
    )


def _groups(table: pd.DataFrame, structure: Structure, rows: Rows, kept: np.ndarray) -> Groups:
    variance, first = np.unique(rows.variance_labels, return_index=True)
    names = None
    if structure.variance_group is not None:
        names = pd.Index(table[find_column(table, structure.variance_group)].iloc[kept[first]].tolist())
        if pd.api.types.is_numeric_dtype(names):
            variance, names = variance[names.argsort()], names.sort_values()
    correlation = np.unique(rows.correlation_labels)
    return Groups(pd.Index(variance, dtype=object), pd.Index(correlation, dtype=object), names)


def _given_beta(fixed: Mapping[str, Any], names: Sequence[str]) -> np.ndarray | None:
    if "beta" not in fixed:
        return None
    given = fixed["beta"]
    try:
        beta = np.array(
            [given[name] for name in names] if isinstance(given, Mapping) else given, float, ndmin=1
        )
    except (KeyError, TypeError, ValueError):
        beta = np.empty(0)
    if beta.shape != (len(names),) or not np.isfinite(beta).all():
        raise ModelError(f"A fixed beta needs one number for each of {', '.join(names)}.")
    return beta


def _likelihood(
    bound: ModelData, rows: Rows, groups: Groups, beta: np.ndarray | None, restricted: bool, sigma: float
) -> Likelihood:
    """Known coefficients move into the response, and leave nothing to estimate in the mean."""
    design, response = (bound.X, bound.y) if beta is None else (bound.X[:, :0], bound.y - bound.X @ beta)
    codes = groups.variance.get_indexer(rows.variance_labels)
    scale = None if math.isnan(sigma) else sigma
    return Likelihood(design, response, rows.log_covariate, codes, (), restricted, scale)


def _blocks(rows: Rows, groups: Groups) -> list[tuple[np.ndarray, np.ndarray]]:
    codes = groups.correlation.get_indexer(rows.correlation_labels)
    sizes = np.bincount(codes).astype(float)
    _limits.check(sizes.max(), _limits.CORRELATED_ROWS, "The largest correlation group")
    _limits.check(24 * (sizes**2).sum(), _limits.MEMORY, "The correlation matrices")
    blocks = distance_blocks(rows.positions, codes)
    if not any(distance.any() for _, distance in blocks):
        raise ModelError(
            "No correlation group holds two different positions. Check coordinates and correlation_group."
        )
    return blocks


def _check_design(likelihood: Likelihood, names: Sequence[str], source: str) -> None:
    n, p = likelihood.design.shape
    if n <= p:
        raise ModelError(f"{source} has {n} usable rows for the terms {', '.join(names)}. Give more rows.")
    columns = np.column_stack([likelihood.design, likelihood.response])
    redundant = np.abs(np.linalg.qr(columns).R.diagonal()) <= 1e-9 * np.linalg.norm(columns, axis=0)
    if redundant[:p].any():
        terms = ", ".join(np.array(names)[redundant[:p]])
        raise ModelError(f"In {source}, {terms} is constant or repeats the other terms. Remove it.")
    if redundant[p] and likelihood.sigma is None:
        raise ModelError(f"In {source}, the terms give the response exactly, so there is no error to model.")


def _check_variance(likelihood: Likelihood, held: Parameters, structure: Structure, groups: Groups) -> None:
    logs, codes = likelihood.log_covariate, likelihood.variance_codes
    if zeros := np.count_nonzero(np.isinf(logs)):
        raise ModelError(
            f"{structure.covariate} is 0 in {zeros:,} rows, which a power would give no variance. "
            "Drop those rows, or add a constant to it."
        )
    members = [logs[codes == code] for code in range(len(groups.variance))]
    free = np.isnan(held.delta)
    absorbed = likelihood.sigma is None and free.all() and all(np.ptp(values) < 1e-12 for values in members)
    if absorbed or any(not members[code].any() for code in np.flatnonzero(free)):
        raise ModelError(
            f"{structure.covariate} is constant, so δ cannot be estimated. Choose another covariate."
        )


def _remarks(likelihood: Likelihood, held: Parameters, optimum: Optimum, spacing: Spacing) -> list[str]:
    """What a converged fit cannot tell."""
    at, remarks = optimum.at, [optimum.remark] if optimum.remark else []
    if few := np.count_nonzero((np.bincount(likelihood.variance_codes) < _FEW_ROWS) & np.isnan(held.delta)):
        remarks.append(f"{few} variance groups have fewer than {_FEW_ROWS} rows, so their δ is unreliable.")
    if math.isnan(held.decay):
        if not spacing.correlates(at):
            remarks.append("No spatial correlation was found, so the decay and nugget are arbitrary.")
        elif at.decay > spacing.longest:
            remarks.append(
                f"The decay exceeds the longest distance in a group ({readable(spacing.longest)}), "
                "so it is poorly known."
            )
    if math.isnan(held.nugget) and at.nugget == 0:
        remarks.append("The nugget is on its lower bound, zero.")
    return remarks

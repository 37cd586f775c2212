"""Field truth: tree biomass from a published allometry, with its residual variance added back."""

import math
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from sylvar._arguments import whole_number
from sylvar._errors import InputError, warn
from sylvar._io.tabular.columns import find_column, has_column, labels, listed, source_of
from sylvar._io.tabular.tables import TableSource, numeric_columns, read_table
from sylvar._models.formula import Expression

OTHER_SPECIES = "*"
_BACK: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "log": np.exp,
    "log10": lambda w: 10**w,
    "sqrt": lambda w: np.maximum(w, 0) ** 2,
    "cbrt": lambda w: w**3,
    "identity": lambda w: w,
}
_NUMBERS = ("r_squared", "residual_sd", "prediction_variance")
_DRAWS_AT_ONCE = 2_000_000
_FEW_STEMS = 10


@dataclass(frozen=True)
class Allometry:
    """A published biomass equation w = ŵ + ε, on the scale on which it was fitted.

    Parameters
    ----------
    equation
        ŵ from the stem table's columns, such as ``"-2.5384 + 2.4814*log(dbh)"``. Leave out any published
        correction for back-transformation, since the bootstrap makes it.
    scale
        What w is of the biomass: ``"log"`` (natural), ``"log10"``, ``"sqrt"``, ``"cbrt"`` or ``"identity"``.
    r_squared
        The published R², which gives var(ε) = (1 − R²)/R²·var(ŵ) (Xu et al. 2023, section 2.2).
    residual_sd
        The published standard deviation of ε, in place of `r_squared`.
    prediction_variance
        var(ŵ) over trees like those it was fitted on. Left out, it is taken over the species' own stems.
    """

    equation: str
    scale: str = "log"
    _: KW_ONLY
    r_squared: float | None = None
    residual_sd: float | None = None
    prediction_variance: float | None = None

    def __post_init__(self) -> None:
        if not Expression(self.equation).variables:
            raise InputError(
                f"The allometry {self.equation!r} uses no column. Write it in terms such as dbh."
            )
        if self.scale not in _BACK:
            raise InputError(f"There is no scale {self.scale!r}. Use one of {', '.join(_BACK)}.")
        if (self.r_squared is None) == (self.residual_sd is None):
            raise InputError(
                f"The allometry {self.equation!r} needs either r_squared or residual_sd, not both."
            )
        for name in _NUMBERS:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 <= float(value) < math.inf):
                raise InputError(f"{name} is {value!r}. Give a number that is not negative.")
        if self.r_squared is not None and not 0 < self.r_squared <= 1:
            raise InputError(f"r_squared is {self.r_squared}. Give a share above 0 and up to 1.")


def field_biomass(
    stems: TableSource,
    allometry: Allometry | Mapping[str, Allometry] | TableSource,
    *,
    species: str | None = None,
    draws: int = 1000,
    seed: int = 0,
) -> pd.DataFrame:
    """Give each stem its biomass by the parametric bootstrap of Xu et al. (2023, section 2.2).

    `agb` is the mean of g⁻¹(ŵ + ε) over `draws` normal residuals ε, with g the allometry's scale, and `agb_sd`
    their standard deviation. Both are in the allometry's own unit, and do not depend on row order.

    Parameters
    ----------
    stems
        A table or its path. It is returned with the two columns; a stem that lacks a needed value has NaN.
    allometry
        One `Allometry`; a mapping from species to them, with ``"*"`` for all others; or a table with the
        columns `species`, `equation`, and any of `scale`, `r_squared`, `residual_sd`, `prediction_variance`.
    species
        The stems' species column. With several allometries it is ``"species"`` if left out.
    draws, seed
        The residuals drawn for each stem, and what fixes them.
    """
    draws = whole_number(draws, "draws", 2)
    seed = whole_number(seed, "seed", 0)
    table, equations = read_table(stems), _equations(allometry)
    names = np.full(len(table), OTHER_SPECIES, dtype=object)
    if species is not None or set(equations) != {OTHER_SPECIES}:
        names = labels(table[find_column(table, species or "species")]).fillna("(none)").to_numpy()
    if OTHER_SPECIES not in equations and (unknown := sorted(set(names) - set(equations))):
        raise InputError(
            f'{source_of(table)} has species without an allometry: {listed(unknown)}. Add them, or "*" for all others.'
        )
    keys = np.array([name if name in equations else OTHER_SPECIES for name in names], dtype=object)
    # Draws go to stems in an order set by their content.
    content = pd.util.hash_pandas_object(pd.DataFrame(table).astype(str), index=False).to_numpy()
    random, moments, cautions = np.random.default_rng(seed), np.full((len(table), 2), np.nan), []
    for key in sorted(set(keys)):
        equation = equations[key]
        linear = np.where(keys == key, Expression(equation.equation).values(table), np.nan)
        rows = np.flatnonzero(np.isfinite(linear))
        rows = rows[np.lexsort([content[rows], linear[rows]])]
        if len(rows):
            sd, doubts = _residual_sd(equation, linear[rows], names[rows])
            moments[rows] = _bootstrap(linear[rows], sd, equation.scale, draws, random)
            cautions += doubts
    if missing := np.count_nonzero(np.isnan(moments[:, 0])):
        cautions.append(f"{source_of(table)}: {missing:,} stems lack a value that their allometry needs.")
    for caution in cautions:
        warn(caution)
    replaced = [f"{source_of(table)}: the column 'agb' was replaced."] if "agb" in table else []
    table["agb"], table["agb_sd"] = moments.T
    table.attrs["notes"] += cautions + replaced
    return table


def _equations(allometry: Any) -> dict[str, Allometry]:
    if isinstance(allometry, Allometry):
        return {OTHER_SPECIES: allometry}
    if isinstance(allometry, Mapping) and all(isinstance(value, Allometry) for value in allometry.values()):
        return dict(zip(labels(pd.Series(list(allometry))), allometry.values(), strict=True))
    table = read_table(allometry)
    species = labels(table[find_column(table, "species")])
    if species.isna().any() or species.duplicated().any():
        raise InputError(f"{source_of(table)} has a blank or repeated species. Give each one row.")
    arguments = numeric_columns(table, [name for name in _NUMBERS if has_column(table, name)]).astype(object)
    arguments["equation"] = labels(table[find_column(table, "equation")]).fillna("")
    if has_column(table, "scale"):
        arguments["scale"] = labels(table[find_column(table, "scale")])
    rows = (row.dropna().to_dict() for _, row in arguments.iterrows())
    return {name: Allometry(**row) for name, row in zip(species, rows, strict=True)}


def _residual_sd(allometry: Allometry, linear: np.ndarray, names: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """σ = √((1 − R²)/R²·var(ŵ)) by species. A rare species borrows var(ŵ) from all stems of its equation."""
    if allometry.r_squared is None:
        return np.full(len(linear), allometry.residual_sd), []
    variance, cautions = np.full(len(linear), allometry.prediction_variance, dtype=float), []
    if allometry.prediction_variance is None:
        if len(linear) < 2:
            raise InputError(
                f"One stem of {names[0]!r} cannot give var(ŵ). Give its allometry prediction_variance or residual_sd."
            )
        by_species = pd.Series(linear).groupby(names)
        common = by_species.transform("size") >= _FEW_STEMS
        variance = np.where(common, by_species.transform("var"), linear.var(ddof=1))
        if len(linear) < _FEW_STEMS:
            cautions.append(
                f"var(ŵ) of {allometry.equation!r} rests on {len(linear)} stems. Give prediction_variance if you can."
            )
    return np.sqrt((1 - allometry.r_squared) / allometry.r_squared * variance), cautions


def _bootstrap(
    linear: np.ndarray, sd: np.ndarray, scale: str, draws: int, random: np.random.Generator
) -> np.ndarray:
    """The mean and standard deviation of each stem's back-transformed draws."""
    moments = np.empty((len(linear), 2))
    for rows in np.array_split(np.arange(len(linear)), 1 + len(linear) * draws // _DRAWS_AT_ONCE):
        with np.errstate(over="ignore", invalid="ignore"):
            biomass = _BACK[scale](
                linear[rows, None] + sd[rows, None] * random.standard_normal((len(rows), draws))
            )
            moments[rows] = np.column_stack([biomass.mean(axis=1), biomass.std(axis=1, ddof=1)])
    if not (moments[:, 0] < 1e10).all():
        raise InputError(
            f"An allometry gives a biomass that no tree has. Write it on its {scale} scale, or correct scale."
        )
    return moments

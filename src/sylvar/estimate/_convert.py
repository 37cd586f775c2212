"""Estimates in the units and at the confidence level that a report asks for."""

import math
import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from sylvar._arguments import check_level, number_up_to
from sylvar._display import readable
from sylvar._errors import InputError
from sylvar._io.tabular.tables import numeric_columns, read_table, source_name
from sylvar._result import ALL, Estimate, satterthwaite, t_quantile
from sylvar.estimate._areas import AreaEstimates

CARBON_FRACTION = 0.47  # The IPCC's default for forest biomass.
CO2_PER_CARBON = 44 / 12

_SUBSTANCES = {"biomass": "", "carbon": " C", "co2e": " CO2e"}
_FACTORS = ("carbon_fraction", "root_shoot")
_WITH_ROOTS = ", roots included"
_CONVERTED = re.compile(r"(?:\b|[gt])C\b|(?i:co[2₂]|carbon|roots)")


@dataclass(frozen=True, repr=False)
class Converted(Estimate):
    """An `Estimate` in reporting units. A level given to `convert` is the default of its intervals."""

    _level: float | None = field(default=None, kw_only=True)

    def interval(self, level: float | None = None, method: str = "hall") -> tuple[float, float]:
        """The confidence interval in `units`, as `Estimate.interval` gives it."""
        return super().interval((self._level or 0.95) if level is None else level, method)

    def half_width_percent(self, level: float | None = None, method: str = "hall") -> float:
        """100·(upper − lower)/(2·|mean|), at 90% unless another level was given."""
        return super().half_width_percent((self._level or 0.9) if level is None else level, method)

    def _facts(self) -> dict[str, object]:
        facts = super()._facts()
        interval = {f"{100 * (self._level or 0.95):g}% interval": facts.pop("95% interval")}
        width = self.half_width_percent()
        precision = "unknown" if math.isnan(width) else f"{readable(width, 3)}% of the mean"
        return {**interval, f"half-width at {100 * (self._level or 0.9):g}%": precision, **facts}


@dataclass(frozen=True)
class _Conversion:
    """The product of the factors, and each one's standard deviation as a share of it."""

    to: str | None
    factor: float
    relative_sds: dict[str, float]
    notes: tuple[str, ...]

    def units(self, units: str, name: str) -> str:
        if (self.to or self.relative_sds) and _CONVERTED.search(units):
            raise InputError(
                f"{name} is already in {units}, and a factor must not count twice. Convert the original biomass "
                "estimate, with all factors in one call. To change only the level, leave out `to`."
            )
        mass, slash, area = units.partition("/")
        roots = _WITH_ROOTS if "root_shoot" in self.relative_sds else ""
        return f"{mass}{_SUBSTANCES[self.to or 'biomass']}{slash}{area}{roots}"

    def apply(self, estimate: Estimate) -> Estimate:
        mean, own = self.factor * estimate.mean, self.factor**2 * estimate.variance
        components = {name: self.factor**2 * value for name, value in estimate.components.items()}
        added = {name: (mean * sd) ** 2 for name, sd in self.relative_sds.items()}
        df, skewness, extra = estimate.df, estimate.skewness, sum(added.values())
        if extra > 0 and own >= 0:
            df = satterthwaite((own, df), (extra, math.inf))
            skewness *= (own / (own + extra)) ** 1.5  # The third cumulant stays, while the variance grows.
        components = (components or {"estimate": math.nan}) | added
        return Estimate(mean, components, df, estimate.n, skewness=skewness)


def _factor(name: str, title: str, value: float, sd: float | None, most: float) -> tuple[float, str]:
    """A factor's standard deviation, and the sentence that reports both."""
    if sd is None:
        return 0.0, f"The {title} of {value:g} is taken to be exact; give {name}_sd to count its error."
    sd = number_up_to(
        sd, f"{name}_sd", most, f"Give the standard deviation of the {title} itself, not a percentage."
    )
    return sd, f"The {title} is {value:g}, with a standard deviation of {sd:g}."


def _conversion(to: Any, fraction: Any, fraction_sd: Any, ratio: Any, ratio_sd: Any) -> _Conversion:
    if to is not None:
        spelling = str(to).lower().replace("₂", "2")
        if spelling not in _SUBSTANCES:
            raise InputError(f'There is no conversion to {to!r}. Use "biomass", "carbon" or "co2e".')
        to = spelling
    factor, relative_sds, notes = 1.0, {}, []
    if to in ("carbon", "co2e"):
        cure = "Give the share of dry mass that is carbon, such as 0.47."
        if (fraction := number_up_to(fraction, "carbon_fraction", 1, cure)) == 0:
            raise InputError(f"carbon_fraction is 0. {cure}")
        sd, note = _factor("carbon_fraction", "carbon fraction", fraction, fraction_sd, 0.5)
        factor = fraction * (CO2_PER_CARBON if to == "co2e" else 1)
        relative_sds["carbon_fraction"] = sd / fraction
        notes.append(note)
    elif fraction != CARBON_FRACTION or fraction_sd is not None:
        raise InputError(
            'A carbon fraction was given, but biomass has no use for it. Add to="carbon" or to="co2e".'
        )
    if ratio is not None:
        ratio = number_up_to(
            ratio, "root_shoot", 10, "Give below-ground over above-ground biomass, such as 0.24."
        )
        sd, note = _factor("root_shoot", "root-to-shoot ratio", ratio, ratio_sd, 3)
        factor, relative_sds["root_shoot"] = factor * (1 + ratio), sd / (1 + ratio)
        notes.append(note)
    elif ratio_sd is not None:
        raise InputError("root_shoot_sd was given without root_shoot. Give the ratio too, such as 0.24.")
    return _Conversion(to, factor, relative_sds, tuple(notes))


def _skewness(row: Any, level: float) -> float:
    """The k of Hall's interval, from a row's limits.

    With g(T) = T + kT²/3 + k²T³/27 + k/6, the limits have g(T₁) + g(T₂) = 0 at any level: a quadratic in k.
    """
    if not row.se > 0:
        return 0.0
    first, second = (row.mean - row.ci_low) / row.se, (row.mean - row.ci_high) / row.se
    a, b, c = (first**3 + second**3) / 27, (first**2 + second**2 + 1) / 3, first + second
    if not abs(c) > 1e-9:
        return 0.0
    half = -(b + math.sqrt(max(b * b - 4 * a * c, 0))) / 2
    t = t_quantile(level, row.df)
    return min(
        c / half, half / a, key=lambda k: abs(first + k * first**2 / 3 + k**2 * first**3 / 27 + k / 6 - t)
    )


def _convert_table(
    source: Any, conversion: _Conversion, level: float | None, units: str | None
) -> pd.DataFrame:
    table, name = read_table(source), source_name(source)
    attrs = getattr(source, "attrs", {})
    needed = ["mean", "se", "df", "ci_low", "ci_high"]
    if absent := [column for column in needed if column not in table]:
        raise InputError(
            f"{name} is no table of estimates: it lacks {', '.join(absent)}. "
            "Give an Estimate, a table from sylvar.aggregate, or a job's estimates.csv."
        )
    totals = [column for column in ("total", "total_se", "area_ha") if column in table]
    variances = [column for column in table if str(column).startswith("var_")]
    numbers = numeric_columns(table, [*needed, *totals, *variances])
    # The readers take infinity for fill, but a row has an interval without degrees of freedom only if it is normal.
    numbers.loc[numbers["df"].isna() & numbers["ci_low"].notna(), "df"] = math.inf
    had = (
        table["level"].to_numpy(float) if "level" in table else np.full(len(table), attrs.get("level", 0.95))
    )
    levels = had if level is None else np.full(len(table), level)
    estimates = [
        conversion.apply(Estimate(row.mean, {"own": row.se**2}, row.df, 0, skewness=_skewness(row, old)))
        for row, old in zip(numbers[needed].itertuples(), had, strict=True)
    ]
    limits = np.reshape([each.interval(new) for each, new in zip(estimates, levels, strict=True)], (-1, 2))
    result = table.assign(
        mean=[each.mean for each in estimates],
        se=[each.se for each in estimates],
        df=[each.df for each in estimates],
        ci_low=limits[:, 0],
        ci_high=limits[:, 1],
        **{column: conversion.factor**2 * numbers[column] for column in variances},
    )
    if "total" in totals:
        result["total"] = conversion.factor * numbers["total"]
    if "total_se" in totals:
        area = (numbers["total_se"] / numbers["se"]).fillna(numbers.get("area_ha", np.nan))
        result["total_se"] = area * result["se"]
    for factor in _FACTORS:
        if factor in conversion.relative_sds or f"var_{factor}" not in result:
            result[f"var_{factor}"] = (result["mean"] * conversion.relative_sds.get(factor, 0.0)) ** 2
    result["level"] = levels
    result["half_width_percent"] = [
        each.half_width_percent(new) for each, new in zip(estimates, levels, strict=True)
    ]
    stated = (
        table["units"].astype(str)
        if "units" in table
        else [units or attrs.get("units", "Mg/ha")] * len(table)
    )
    result["units"] = [conversion.units(each, name) for each in stated]
    return _with_notes(result, attrs, conversion.notes)


def _with_notes(table: pd.DataFrame, attrs: dict[Any, Any], notes: tuple[str, ...]) -> pd.DataFrame:
    """The notes go in the rows of the whole domain, or without such a row in each, so that a CSV keeps them."""
    said = table.pop("note").astype(object).fillna("").astype(str) if "note" in table else [""] * len(table)
    whole = (table["zone"] == ALL).to_numpy(bool) if "zone" in table else np.zeros(len(table), bool)
    table["note"] = [
        " ".join([own, *notes]).strip() if chosen else own
        for own, chosen in zip(said, whole if whole.any() else ~whole, strict=True)
    ]
    table.attrs = {**attrs, "notes": [*attrs.get("notes", ()), *notes]}
    for name in ("units", "level"):
        table.attrs.pop(name, None)
        if len(distinct := set(table[name].tolist())) == 1:
            table.attrs[name] = distinct.pop()
    return table


def convert(
    result: Any,
    to: str | None = None,
    *,
    carbon_fraction: float = CARBON_FRACTION,
    carbon_fraction_sd: float | None = None,
    root_shoot: float | None = None,
    root_shoot_sd: float | None = None,
    level: float | None = None,
    units: str | None = None,
) -> Any:
    """Estimates of above-ground biomass as biomass, carbon or CO₂e, at any confidence level.

    With c the carbon fraction and R the root-to-shoot ratio, the factor is F = (1 + R)·c·44/12, of which
    carbon leaves out the last term and biomass the last two. To first order (the IPCC's approach 1)::

        mean                = F·mean
        each variance       = F²·variance
        var_carbon_fraction = (F·mean·carbon_fraction_sd / c)²
        var_root_shoot      = (F·mean·root_shoot_sd / (1 + R))²

    The degrees of freedom are Satterthwaite's, and an interval that is corrected for skewness stays so.

    Parameters
    ----------
    result
        An `Estimate`, or a table with the columns of ``estimates.csv`` or its path.
    to
        "biomass", "carbon" or "co2e". Left out, the substance stays what it is.
    carbon_fraction, root_shoot
        c and R. Without R, the result is above ground only.
    carbon_fraction_sd, root_shoot_sd
        Their standard errors. One that is left out counts 0, and the notes say so.
    level
        The confidence of the intervals and half-widths. Left out, a table keeps its own.
    units
        Those of `result`, if they are not Mg/ha and it does not say so itself.

    Returns
    -------
    Estimate or pandas.DataFrame
        As given. A table gains the two variances, `level`, `half_width_percent`
        (100·(ci_high − ci_low)/(2·|mean|)) and `units`; its totals are in those units times hectares.
    """
    conversion = _conversion(to, carbon_fraction, carbon_fraction_sd, root_shoot, root_shoot_sd)
    if level is not None:
        check_level(level)
    if not isinstance(result, Estimate):
        if hasattr(result, "dims"):
            raise InputError(
                "A map is not converted, but its estimates are: give convert a table from aggregate."
            )
        if isinstance(result, AreaEstimates):
            raise InputError("Estimates for areas are converted as a table. Give convert their to_frame().")
        return _convert_table(result, conversion, level, units)
    if isinstance(result, Converted):
        level = level or result._level
    units = conversion.units(result.units or units or "Mg/ha", "The estimate")
    notes = (*result.notes, *conversion.notes)
    new = replace(conversion.apply(result), notes=notes, estimator=result.estimator, units=units)
    return Converted(**vars(new), _level=level)

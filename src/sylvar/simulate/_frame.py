"""A study's population as arrays, from a table, from rasters of any size, or the Handbook's own."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sylvar._errors import InputError
from sylvar._io.tabular.columns import column_values, listed, matching_names, source_of
from sylvar._io.tabular.tables import read_table
from sylvar._models.formula import Expression, Formula
from sylvar._models.least_squares import check_rank
from sylvar.estimate._assistant import right_side
from sylvar.estimate._population import Where, is_rasters
from sylvar.estimate._units import label_column, rows_by_label, usable_rows
from sylvar.simulate._population import population as handbook_population
from sylvar.simulate._trials import Frame

_MOST_STRATA = 200


class Roles(NamedTuple):
    """What the population's variables stand for. See `study`."""

    response: str
    reduced: str | None
    full: str | None
    strata: str | None
    fit_on: str | None

    def completed(self, names: Sequence[str]) -> "Roles":
        """With the Handbook's variables wherever none is named and the population has them."""
        lidar, sar, forest = (bool(matching_names(names, name)) for name in ("lidar", "sar", "forest"))
        reduced = self.reduced or ("sar" if sar else None)
        full = self.full or (
            " + ".join(["lidar", right_side(reduced)] if reduced else ["lidar"]) if lidar else None
        )
        return self._replace(reduced=reduced, full=full, strata=self.strata or ("forest" if forest else None))

    @property
    def formulas(self) -> dict[str, Formula]:
        terms = {"reduced": self.reduced, "full": self.full}
        return {role: Formula(right_side(text)) for role, text in terms.items() if text}

    @property
    def classes(self) -> list[str]:
        named = [name for name in (self.strata, self.fit_on) if name]
        return named + [name for formula in self.formulas.values() for name in formula.categorical]

    @property
    def variables(self) -> list[str]:
        predictors = (name for formula in self.formulas.values() for name in formula.predictors)
        return list(dict.fromkeys([*Expression(self.response).variables, *predictors, *self.classes]))


def load_frame(population: Any, roles: Roles, *, mask: Any, forest: Any, pool: int, seed: int) -> Frame:
    """The units that have every variable of the study."""
    if population is None:
        population = handbook_population(seed)
        if mask is None:
            population = {name: layer.values.ravel() for name, layer in population.items()}
    Where(mask=mask, forest=forest).require_rasters(population)
    if is_rasters(population):
        from sylvar.simulate._pool import sample_pixels

        rasters: Mapping[Any, Any] = (
            dict(population.data_vars) if isinstance(population, xr.Dataset) else population
        )
        roles = roles.completed(list(rasters))
        if absent := [name for name in roles.variables if name not in rasters]:
            raise InputError(
                f"The study needs rasters named {listed(absent)}, but those given are {listed(rasters)}. "
                "Say which is which with response, reduced, full and strata."
            )
        table = sample_pixels(
            {name: rasters[name] for name in roles.variables}, roles.classes, mask, forest, pool, seed
        )
    else:
        table = read_table(population)
        roles = roles.completed(list(table))
    return _frame(table, roles)


def _frame(table: pd.DataFrame, roles: Roles) -> Frame:
    response = Expression(roles.response).values(table)
    faults = [(f"{roles.response} is missing", ~np.isfinite(response))]
    if roles.strata:
        faults.append((f"{roles.strata} is missing", pd.isna(label_column(table, roles.strata))))
    for formula in roles.formulas.values():
        usable = np.isin(np.arange(len(table)), formula.bind(table).rows)
        faults.append((f"a term of {formula.right_side} is missing or not finite", ~usable))
    rows, notes = usable_rows(table, faults, "population unit")
    table, response = table.iloc[rows], response[rows]
    if not response.mean() or not np.ptp(response):
        raise InputError(f"{roles.response} is constant or has a mean of 0, so relative errors mean nothing.")
    designs = dict.fromkeys(("reduced", "full"), np.empty((len(rows), 0)))
    for role, formula in roles.formulas.items():
        data = formula.bind(table)
        check_rank(data.X, data.names, source_of(table))
        designs[role] = np.ascontiguousarray(data.X)
    # Sorted, so that the draws do not depend on the order of the rows.
    stratum = _strata(table, roles.strata)
    chosen = None if roles.fit_on is None else np.nan_to_num(column_values(table, roles.fit_on)) != 0
    extra = [column for column in (stratum, chosen) if column is not None]
    order = np.lexsort([*extra, *designs["full"].T, *designs["reduced"].T, response])
    if chosen is not None and not chosen.any():
        raise InputError(f"{roles.fit_on} is 0 everywhere, so no unit is left to fit on. Check fit_on.")
    return Frame(
        response[order],
        designs["reduced"][order],
        designs["full"][order],
        None if stratum is None else stratum[order],
        None if chosen is None else np.flatnonzero(chosen[order]),
        notes,
    )


def _strata(table: pd.DataFrame, name: str | None) -> np.ndarray | None:
    if name is None:
        return None
    groups = rows_by_label(label_column(table, name))
    if len(groups) > _MOST_STRATA:
        raise InputError(
            f"{name} has {len(groups):,} values, which is too many for strata. Cut it into classes."
        )
    stratum = np.empty(len(table), np.intp)
    for number, rows in enumerate(groups.values()):
        stratum[rows] = number
    return stratum

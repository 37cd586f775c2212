"""Reading the larger samples of a design in phases, each of which should include the next."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from sylvar._errors import InputError
from sylvar._io.tabular.columns import source_of
from sylvar._models.protocol import PixelModel
from sylvar.estimate._assistant import Assistant, contains, row_keys
from sylvar.estimate._locate import on_domain
from sylvar.estimate._population import is_rasters
from sylvar.estimate._units import Design, Units, apply_models


def read_first_phase(
    models: Sequence[PixelModel], table: pd.DataFrame, design: Design, full: Assistant, plots: pd.DataFrame
) -> tuple[list[Units], tuple[str, ...]]:
    """Each model on the first phase, which is checked against the plots of `full`."""
    applied, notes = apply_models(models, table, design, "first-phase unit")
    if applied[0].n < full.fit.n:
        raise InputError(
            f"{source_of(table)}: the first phase has {applied[0].n:,} usable units, fewer than the {full.fit.n:,} "
            "field units that it should include. Give the plots first and the large sample after them."
        )
    if not contains(row_keys(full.model, table), row_keys(full.model, plots.iloc[full.plots.rows])):
        notes += (
            "Not every plot's predictors were found in the first phase, which is used as it was given. That "
            "holds for a separate random sample; if the plots were taken out of it, put them back.",
        )
    return applied, notes


def read_phase_zero(
    reduced: Assistant, population: Any, design: Design, n1: int
) -> tuple[pd.DataFrame, Units, tuple[str, ...]]:
    """The table of phase zero, and the reduced model on it."""
    if is_rasters(population):
        raise InputError(
            "With three_phase=True the population is phase zero, a table. For rasters, leave it out."
        )
    table = on_domain(population, [])
    (units,), notes = apply_models([reduced.lean], table, design, "phase-zero unit")
    if units.n < n1:
        raise InputError(
            f"Phase zero has {units.n:,} usable units, fewer than the {n1:,} of the first phase that it should "
            "include. Check the order of the tables."
        )
    return table, units, notes

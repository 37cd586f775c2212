"""A model applied to lidar shots: a fitted one, a plain column, or GEDI L4A's own."""

import math
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sylvar._errors import InputError, ModelError
from sylvar._io.tabular.columns import column_values, find_column, has_column, source_of
from sylvar._io.tabular.gedi import TOLERANCE
from sylvar._io.tabular.granule import modelled_biomass
from sylvar._models.protocol import PixelModel
from sylvar._models.store import load_model
from sylvar.estimate._units import evaluate_table


class ModelTerm(NamedTuple):
    """One fit's shared error: the columns of z for all shots, lazily; R with Cov(b) = RR′; and its df."""

    gradient: Iterable[np.ndarray | float]
    root: np.ndarray
    df: float


@dataclass(frozen=True)
class ShotValues:
    """ŷ for each row of a table, NaN where there is none.

    `terms` gives the independent fits behind it. `outside` marks the shots beyond the plots' predictor
    range, where that is known.
    """

    prediction: np.ndarray
    terms: Callable[[], Iterable[ModelTerm]] = tuple
    outside: np.ndarray | None = None
    notes: tuple[str, ...] = ()


def shot_values(model: Any, table: pd.DataFrame) -> ShotValues:
    """Apply a fitted model or its file, take the column of that name, or for None use L4A's models."""
    if model is None:
        return _from_granules(table)
    if (
        isinstance(model, str)
        and not has_column(table, model)
        and "~" in model[1:]
        and not os.path.isfile(model)
    ):
        raise ModelError(
            f"{model!r} is a formula, and a fitted model is needed. Give sylvar.fit({model!r}, plots)."
        )
    if isinstance(model, str) and (has_column(table, model) or not model.lower().endswith(".json")):
        return _from_column(table, find_column(table, model))
    if isinstance(model, str | os.PathLike):
        model = load_model(model)
    if not hasattr(model, "_evaluate"):
        raise ModelError(
            f"The model is a {type(model).__name__}. Give one from sylvar.fit or sylvar.as_model, the name of a "
            "column, or None for GEDI L4A shots; the shots come second."
        )
    return _from_model(model, table)


def _from_column(table: pd.DataFrame, name: str) -> ShotValues:
    note = f"The values of {name} are taken as exact, so there is no model error."
    if name == "agbd" and table.attrs.get("models"):
        note += " They are predictions: leave the column unnamed to include the error of GEDI's models."
    return ShotValues(column_values(table, name), notes=(note,))


def _from_model(model: PixelModel, table: pd.DataFrame) -> ShotValues:
    def terms() -> Iterator[ModelTerm]:
        yield ModelTerm(evaluate_table(model, table).gradient, model._root, model.df)

    prediction, outside = evaluate_table(model, table).prediction, np.zeros(len(table), bool)
    for name, (low, high) in model._ranges.items():
        values = column_values(table, name)
        outside |= (values < low) | (values > high)
    return ShotValues(prediction, terms, outside if model._ranges else None)


def _from_granules(table: pd.DataFrame) -> ShotValues:
    """agbd = c·max(t, 0)² with t = x·par and x = (1, xvar), so z = 2c·max(t, 0)·x for the shot's own model."""
    source, models = source_of(table), table.attrs.get("models")
    if models is None or not has_column(table, "agbd"):
        raise InputError(
            f"{source} does not carry GEDI L4A's models. Give a fitted model or a column's name; or give shots "
            "from sylvar.read_gedi, whose attrs['models'] a CSV or GeoPackage does not keep."
        )
    biomass = column_values(table, "agbd").copy()
    if not models:
        unknown = [ModelTerm([1.0], np.full((1, 1), np.nan), math.inf)]
        return ShotValues(
            biomass, unknown.copy, notes=("The granules give no usable models, so the error is unknown.",)
        )
    index, known = column_values(table, "model"), np.zeros(len(table), bool)
    fits: dict[str, list[tuple[dict[str, Any], np.ndarray, np.ndarray]]] = {}
    mismatches = 0
    for number, model in enumerate(models):
        if (rows := np.flatnonzero(index == number)).size:
            xvar = [column_values(table, f"xvar_{k}")[rows] for k in range(1, len(model["par"]))]
            x = np.column_stack([np.ones(rows.size), *xvar])
            modelled = modelled_biomass(model, x[:, 1:])
            known[rows] = np.isfinite(modelled)
            mismatches += int(
                np.count_nonzero(abs(modelled - biomass[rows]) > TOLERANCE[0] + TOLERANCE[1] * biomass[rows])
            )
            fits.setdefault(repr((model["par"], model["vcov"])), []).append((model, rows, x))
    if mismatches > len(table) / 100 + 1:
        raise InputError(
            f"{source}: its models do not give the agbd of {mismatches:,} shots, so their error would be wrong. "
            "Read all granules in one call of sylvar.read_gedi, and leave agbd, xvar and model as they are."
        )
    biomass[~known] = np.nan

    def terms() -> Iterator[ModelTerm]:
        for users in fits.values():
            fit = users[0][0]
            gradient = np.zeros((len(fit["par"]), len(table)))
            for model, rows, x in users:
                gradient[:, rows] = 2 * model["bias_correction"] * np.maximum(x @ model["par"], 0) * x.T
            values, vectors = np.linalg.eigh(fit["vcov"])
            yield ModelTerm(gradient, vectors * np.sqrt(np.maximum(values, 0)), fit.get("dof") or math.inf)

    return ShotValues(biomass, terms)

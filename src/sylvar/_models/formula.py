"""Formulas such as ``agb ~ height + C(soil)``, from text and a table to y and X.

::

    data = Formula("agb ~ height").bind(plots)     # data.y, data.X, data.names, data.rows, data.dropped
    data.terms.matrix(first_phase)                 # X of another table, with the plots' levels and scaling
    data.terms.columns({"height": block})          # the columns of a raster block, one at a time
    Formula("B30 + B50").bind(first_phase).X       # terms alone
    Expression("sqrt(h)").values(trees)            # one column
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import ModelError
from sylvar._io.tabular.tables import read_table, source_name
from sylvar._models.expression import Node, check_size, evaluate, parse
from sylvar._models.syntax import Term, parse_terms, split_sides
from sylvar._models.terms import STATEFUL, Terms, class_values, classified, learn_transform, state_length
from sylvar._models.variables import (
    declared_order,
    find_levels,
    holds_classes,
    read_variables,
)


class Expression:
    """Arithmetic on variables that gives one column, such as a response or a variance covariate."""

    def __init__(self, text: str) -> None:
        self.text = check_size(text)
        self.node = parse(self.text)
        self.variables = self.node.variables
        if any(node.operation in STATEFUL for node in self.node.walk()):
            raise ModelError(
                f"{text!r:.120}: scale() and center() can only stand to the right of a formula's ~."
            )

    def evaluate(self, variables: Mapping[str, Any]) -> np.ndarray:
        """Its values on arrays of any shape. Never write to them: a bare variable is not copied."""
        return evaluate(self.node, variables, {})

    def values(self, table: Any) -> np.ndarray:
        """Its value in each row of a table; not finite where that is missing or undefined."""
        return self.evaluate(read_variables(read_table(table), self.variables, ()))

    @property
    def is_transformed(self) -> bool:
        """Whether it bends a variable's scale, as log(agb) does and agb/1000 or mass/area do not."""
        nodes = list(self.node.walk())
        plain = ("variable", "number", "add", "subtract", "multiply", "divide", "negative")
        return (
            any(node.operation not in plain for node in nodes)
            or any(node.operation == "divide" and not node.arguments[0].variables for node in nodes)
            or sum(node.operation == "variable" for node in nodes) > len(self.variables)
        )


@dataclass(frozen=True)
class ModelData:
    """A table's usable rows as y and X.

    Attributes
    ----------
    terms
        The frozen right side, for other tables and for raster blocks.
    y, X
        The response (NaN for a formula without one) and the model matrix.
    rows
        The positions in the table of the rows kept, in the table's order.
    variables
        The formula's variables in those rows.
    dropped
        Reason -> rows dropped. A row counts under its first reason.
    """

    terms: Terms
    y: np.ndarray
    X: np.ndarray
    rows: np.ndarray
    variables: Mapping[str, np.ndarray]
    dropped: Mapping[str, int] = field(default_factory=dict)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the columns of X."""
        return self.terms.names

    @property
    def notes(self) -> tuple[str, ...]:
        """A sentence for each reason that rows were dropped."""
        return dropped_notes(self.dropped)


def dropped_notes(dropped: Mapping[str, int]) -> tuple[str, ...]:
    return tuple(
        f"{count:,} {'row was' if count == 1 else 'rows were'} dropped: {reason}."
        for reason, count in dropped.items()
    )


class Formula:
    """A parsed formula, with or without a response. Parsing runs no code and needs no data."""

    def __init__(self, text: str) -> None:
        self.text = check_size(text)
        left, self.right_side = split_sides(self.text)
        self.response = Expression(left) if left else None
        self.products: tuple[Term, ...] = parse_terms(self.right_side)
        self._unfrozen = Terms(self.products, {}, {})
        if self.response and set(self.response.variables) <= set(self.predictors):
            name = self.response.variables[0]
            raise ModelError(f"{name} is on both sides of {text!r:.120}. Remove it from the right.")

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    @property
    def predictors(self) -> tuple[str, ...]:
        """The variables to the right of the ~."""
        return self._unfrozen.predictors

    @property
    def variables(self) -> tuple[str, ...]:
        """The response's variables, then the predictors."""
        return tuple(dict.fromkeys((*(self.response.variables if self.response else ()), *self.predictors)))

    @property
    def categorical(self) -> tuple[str, ...]:
        """The variables written as C(x). Text columns join them once the formula is bound to a table."""
        nodes = (classified(factor.node) for factor in self._unfrozen.factors if factor.node.operation == "C")
        return tuple(node.value for node in nodes if node.operation == "variable")

    @property
    def has_intercept(self) -> bool:
        return self._unfrozen.has_intercept

    def require_response(self) -> Expression:
        if self.response is None:
            raise ModelError(f'The formula {self.text!r:.120} has no response. Write it as "agb ~ height".')
        return self.response

    def bind(self, table: Any, *, exclude: Mapping[str, np.ndarray] | None = None) -> ModelData:
        """Freeze the transforms and levels on a table's usable rows, and give their y and X.

        A row is dropped and counted if it is in a mask of `exclude` (reason -> boolean for each row), if a
        variable is missing, or if the response or a term is not finite, as log(0) is not.
        """
        table = read_table(table)
        bare = [factor.node.value for factor in self._unfrozen.factors if factor.node.operation == "variable"]
        text = [name for name in bare if holds_classes(table, name)]
        orders = {name: declared_order(table, name) for name in (*text, *self.categorical)}
        variables = read_variables(table, self.variables, orders)
        rows, dropped = np.arange(len(table)), dict[str, int]()

        def drop(faults: Sequence[tuple[str, np.ndarray]]) -> bool:
            nonlocal rows, variables
            keep = np.ones(len(rows), dtype=bool)
            for reason, bad in faults:
                if count := int(np.count_nonzero(keep & bad)):
                    dropped[reason] = dropped.get(reason, 0) + count
                    keep &= ~bad
            if not keep.any():
                counts = "; ".join(f"{reason} in {count:,}" for reason, count in dropped.items())
                raise ModelError(
                    f"{source_name(table)} has no row that {self.text!r:.120} can use: "
                    f"{counts or 'it is empty'}. Check those columns."
                )
            if keep.all():
                return False
            rows, variables = rows[keep], {name: values[keep] for name, values in variables.items()}
            return True

        excluded = [(reason, np.asarray(mask, dtype=bool)) for reason, mask in (exclude or {}).items()]
        drop([(f"{name} is missing", pd.isna(values)) for name, values in variables.items()] + excluded)
        while True:  # the state must come from the rows that stay, and finding them needs a state
            terms = self._freeze(variables, text, orders)
            X = terms.stack(variables, len(rows))
            y = self.response.evaluate(variables) if self.response else np.full(len(rows), np.nan)
            named = [(self.response.text, y)] if self.response else []
            named += zip(terms.names, X.T, strict=True)
            if not drop([(f"{name} is not finite", ~np.isfinite(values)) for name, values in named]):
                return ModelData(terms, y, X, rows, variables, dropped)

    def _stateful(self) -> dict[str, Node]:
        nodes = (node for factor in self._unfrozen.factors for node in factor.node.walk())
        return {node.key: node for node in nodes if node.operation in STATEFUL}

    def _freeze(
        self, variables: Mapping[str, np.ndarray], text: Sequence[str], orders: Mapping[str, Sequence[str]]
    ) -> Terms:
        state: dict[str, tuple[float, ...]] = {}
        for key, node in self._stateful().items():
            state[key] = learn_transform(node, np.atleast_1d(evaluate(node.arguments[0], variables, state)))
        levels = {}
        for name, node, *_ in self._unfrozen.factors:
            if node.operation == "C" or node.value in text:
                order = orders.get(classified(node).value, ())
                levels[node.key] = find_levels(class_values(node, variables, state), order)
                if len(levels[node.key]) < 2:
                    raise ModelError(
                        f"The term {name} is constant: the rows hold one class of it. Remove it."
                    )
        return Terms(self.products, state, levels)

    def restore(self, stored: object = None) -> Terms:
        """The `Terms` that `Terms.to_dict` described, checked. None will do for a formula without state."""
        stored = {} if stored is None else stored
        if not isinstance(stored, Mapping):
            raise ModelError("The formula's stored state must be an object with transforms and levels.")
        transforms, levels = stored.get("transforms", {}), stored.get("levels", {})
        nodes = self._stateful()
        if not isinstance(transforms, Mapping) or set(transforms) != set(nodes):
            raise ModelError(
                f"The formula needs the stored state of exactly these transforms: {list(nodes)}."
            )
        for key, node in nodes.items():
            values, length = transforms[key], state_length(node)
            if not (
                _all_numbers(values) and len(values) == length and 0 not in values[max(length // 2, 1) :]
            ):
                raise ModelError(
                    f"The stored state of {key} must be {length} finite numbers, no spread being 0."
                )
        kinds = {factor.node.key: factor.node.operation for factor in self._unfrozen.factors}
        needed = [key for key, kind in kinds.items() if kind == "C"]
        if not isinstance(levels, Mapping) or not set(needed) <= set(levels):
            raise ModelError(f"The formula needs the levels of its categorical terms: {needed}.")
        for key, values in levels.items():
            is_text = isinstance(values, list | tuple) and all(isinstance(value, str) for value in values)
            distinct = (is_text or _all_numbers(values)) and 2 <= len(set(values)) == len(values)
            if kinds.get(key) not in ("C", "variable") or not distinct:
                raise ModelError(f"The levels of {key!r:.60} must be two or more distinct classes of a term.")
        return Terms(
            self.products,
            {key: tuple(map(float, transforms[key])) for key in nodes},
            {
                key: tuple(v if isinstance(v, str) else float(v) for v in values)
                for key, values in levels.items()
            },
        )


def is_number(value: object) -> bool:
    """Whether a value read from JSON is a finite number."""
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def _all_numbers(values: Any) -> bool:
    return isinstance(values, list | tuple) and all(map(is_number, values))

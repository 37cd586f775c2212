"""A formula's right side with its state frozen, which turns arrays of any shape into model columns."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, product
from typing import Any

import numpy as np

from sylvar._errors import ModelError
from sylvar._io.tabular.tables import read_table
from sylvar._limits import MODEL_TERMS, check
from sylvar._models.expression import Node, evaluate
from sylvar._models.syntax import Factor, Term
from sylvar._models.variables import Level, level_codes, level_name, read_variables

INTERCEPT = "Intercept"
STATEFUL = ("center", "scale", "poly")

# A column multiplies parts: a factor, and which of its levels or polynomial degrees (else 0).
_Column = tuple[tuple[Factor, int], ...]


@dataclass(frozen=True)
class Terms:
    """The columns of a model matrix.

    Attributes
    ----------
    products
        The formula's terms.
    state
        By `Node.key`: the mean of center(); the mean and SD of scale(); poly()'s recurrence.
    levels
        By `Node.key` of each categorical factor; the first level is the baseline.
    """

    products: tuple[Term, ...]
    state: Mapping[str, tuple[float, ...]]
    levels: Mapping[str, tuple[Level, ...]]

    @cached_property
    def factors(self) -> tuple[Factor, ...]:
        return tuple(dict.fromkeys(factor for term in self.products for factor in term))

    @cached_property
    def predictors(self) -> tuple[str, ...]:
        """The variables that the columns need."""
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.node.variables))

    @cached_property
    def categorical(self) -> tuple[str, ...]:
        """The predictors that hold classes."""
        nodes = (classified(factor.node) for factor in self.factors if factor.node.key in self.levels)
        return tuple(dict.fromkeys(node.value for node in nodes if node.operation == "variable"))

    @property
    def has_intercept(self) -> bool:
        return () in self.products

    @cached_property
    def _layout(self) -> list[tuple[str, _Column, int]]:
        """Each column's name, parts and term."""
        layout: list[tuple[str, _Column, int]] = []
        spanned: set[frozenset[Factor]] = set()
        for place, term in enumerate(self.products):
            classes = [factor for factor in term if factor.node.key in self.levels]
            for coding in _codings(term, classes, spanned):
                factors = [factor for factor in term if factor in coding or factor not in classes]
                choices = [self._choices(factor, coding.get(factor, False)) for factor in factors]
                count = len(layout) + math.prod(map(len, choices))
                check(count, MODEL_TERMS, f"With {':'.join(factor.name for factor in term)}, the model")
                for backwards in product(*reversed(choices)):  # the first factor varies fastest, as in R
                    name = ":".join(label for label, _ in reversed(backwards)) or INTERCEPT
                    parts = zip(factors, (index for _, index in reversed(backwards)), strict=True)
                    layout.append((name, tuple(parts), place))
        return layout

    def _choices(self, factor: Factor, every_level: bool) -> list[tuple[str, int]]:
        if factor.node.key in self.levels:
            mark, levels = "" if every_level else "T.", list(enumerate(self.levels[factor.node.key]))
            return [
                (f"{factor.name}[{mark}{level_name(level)}]", i) for i, level in levels if i or every_level
            ]
        if factor.node.operation in ("poly", "raw_poly"):
            return [(f"{factor.name}[{i + 1}]", i) for i in range(int(factor.node.arguments[1].value))]
        return [(factor.name, 0)]

    @property
    def names(self) -> tuple[str, ...]:
        """The columns' names, such as Intercept, height and soil[T.sand]."""
        return tuple(name for name, _, _ in self._layout)

    @property
    def term_of_column(self) -> np.ndarray:
        """For each column, the place in `products` of the term that it belongs to."""
        return np.array([place for _, _, place in self._layout])

    def columns(self, variables: Mapping[str, Any]) -> Iterator[Any]:
        """Yield each column in the variables' own shape: 1.0 for the intercept, NaN where data are missing.

        Nothing is dropped and nothing warns. A bare variable is not copied, so never write to a column.
        """
        values: dict[Factor, Any] = {}
        for _, parts, _ in self._layout:
            column: Any = 1.0
            for place, (factor, index) in enumerate(parts):
                if factor not in values:
                    values[factor] = self._factor_values(factor, variables)
                part = values[factor]
                if factor.node.key in self.levels:
                    indicator = np.zeros(len(self.levels[factor.node.key]) + 1)
                    indicator[[index, -1]] = 1.0, np.nan
                    part = indicator.take(part)
                else:
                    part = part[index]
                with np.errstate(all="ignore"):
                    column = column * part if place else part
            yield column

    def _factor_values(self, factor: Factor, variables: Mapping[str, Any]) -> Any:
        """The codes of a categorical factor; the list of columns of any other."""
        node = factor.node
        if node.key in self.levels:
            return level_codes(class_values(node, variables, self.state), self.levels[node.key], factor.name)
        if node.operation not in ("poly", "raw_poly"):
            return [evaluate(node, variables, self.state)]
        x, degree = evaluate(node.arguments[0], variables, self.state), int(node.arguments[1].value)
        with np.errstate(all="ignore"):
            if node.operation == "raw_poly":
                return [x ** (power + 1) for power in range(degree)]
            return _orthogonal_polynomials(x, self.state[node.key][:degree], self.state[node.key][degree:])

    def stack(self, variables: Mapping[str, Any], rows: int) -> np.ndarray:
        """The model matrix of one-dimensional variables."""
        matrix = np.empty((rows, len(self._layout)), order="F")
        for place, column in enumerate(self.columns(variables)):
            matrix[:, place] = column
        return matrix

    def read(self, table: Any) -> dict[str, np.ndarray]:
        """The predictors in a table or file, with fill values made missing."""
        return read_variables(read_table(table), self.predictors, self.categorical)

    def matrix(self, table: Any) -> np.ndarray:
        """The model matrix of another table, row for row. A row that cannot be used is not finite."""
        table = read_table(table)
        return self.stack(self.read(table), len(table))

    def to_dict(self) -> dict[str, Any]:
        """The frozen state in JSON types; `Formula.restore` takes it back."""
        return {
            "transforms": {key: list(values) for key, values in self.state.items()},
            "levels": {key: list(levels) for key, levels in self.levels.items()},
        }


def classified(node: Node) -> Node:
    """What a categorical factor classifies: x of C(x), or the text variable itself."""
    return node.arguments[0] if node.operation == "C" else node


def class_values(node: Node, variables: Mapping[str, Any], state: Mapping[str, Sequence[float]]) -> Any:
    inner = classified(node)
    if inner.operation == "variable" and inner.value in variables:
        return variables[inner.value]
    return evaluate(inner, variables, state)


def _codings(term: Term, classes: list[Factor], spanned: set[frozenset[Factor]]) -> list[dict[Factor, bool]]:
    """Which of a term's classes keep every level (True) or lose the baseline, so that no column is redundant.

    A term spans one piece for each subset of its classes. Pieces that earlier terms span are left out, and a
    piece joins one with a single further class, which then keeps its baseline. So does formulaic.
    """
    pieces = []
    for size in range(len(classes) + 1):
        for subset in combinations(classes, size):
            if (span := frozenset(term) - frozenset(classes) | frozenset(subset)) not in spanned:
                spanned.add(span)
                pieces.append(dict.fromkeys(subset, False))
    while True:
        for short, long in combinations(pieces, 2):
            extra = [factor for factor in long if factor not in short]
            if len(extra) == 1 and short.items() <= long.items() and not long[extra[0]]:
                long[extra[0]] = True
                pieces.remove(short)
                break
        else:
            return pieces


def learn_transform(node: Node, x: np.ndarray) -> tuple[float, ...]:
    """The state of center(), scale() or poly() from the plots' values, whatever their order."""
    x = np.sort(x[np.isfinite(x)])
    degree = int(node.arguments[1].value) if node.operation == "poly" else int(node.operation == "scale")
    if len(np.unique(x)) <= degree:
        raise ModelError(
            f"{node.key} needs at least {degree + 1} different values, and the plots have "
            f"{len(np.unique(x))}. Remove that term, or add plots."
        )
    with np.errstate(all="ignore"):
        if node.operation != "poly":
            return (float(x.mean()), float(x.std(ddof=1))) if degree else (float(x.mean()),)
        centres: list[float] = []
        norms = [math.sqrt(len(x))]
        before, current = 0.0, np.full(len(x), 1 / norms[0])
        for _ in range(degree):
            centres.append(float(np.sum(x * current**2)))
            following = (x - centres[-1]) * current - norms[-1] * before
            norms.append(float(np.sqrt(np.sum(following**2))))
            before, current = current, following / norms[-1]  # type: ignore[assignment]
    return (*centres, *norms)


def state_length(node: Node) -> int:
    return (
        2 * int(node.arguments[1].value) + 1 if node.operation == "poly" else 1 + (node.operation == "scale")
    )


def _orthogonal_polynomials(x: np.ndarray, centres: Sequence[float], norms: Sequence[float]) -> list[Any]:
    """R's poly(): n₍ₖ₊₁₎·p₍ₖ₊₁₎ = (x − cₖ)·pₖ − nₖ·p₍ₖ₋₁₎, from p₀ = 1/n₀."""
    polynomials: list[Any] = [0.0, 1 / norms[0]]
    for k, centre in enumerate(centres):
        polynomials.append(((x - centre) * polynomials[-1] - norms[k] * polynomials[-2]) / norms[k + 1])
    return polynomials[2:]

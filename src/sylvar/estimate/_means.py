"""A model matrix's column means from the means that a user gives."""

import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sylvar._errors import InputError
from sylvar._io.tabular.columns import listed, matching_names
from sylvar._models.expression import Node
from sylvar._models.syntax import Factor
from sylvar._models.terms import Terms, classified
from sylvar._models.variables import level_codes, level_name

_ROUNDED_WHOLE = 1.02


def _degree(node: Node) -> float:
    """0 for a constant, 1 for what is linear in the variables, and more for anything else."""
    if not node.variables or not node.arguments:
        return len(node.variables)
    degrees = [_degree(argument) for argument in node.arguments]
    if node.operation in ("add", "subtract", "negative", "center", "scale"):
        return max(degrees)
    if node.operation == "multiply" or (node.operation == "divide" and not degrees[1]):
        return sum(degrees)
    return math.inf


def _spelling(name: object) -> str:
    return re.sub(r"[\s`]", "", str(name)).replace("^", "**").replace("np.", "")


def _number(value: object, name: object) -> float:
    if not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"The population's mean of {name} is {value!r:.60}. Give a finite number.")
    return float(value)


def _lookup(means: Mapping[Any, Any], *names: str) -> Any:
    spelled = {_spelling(key): value for key, value in means.items()}
    for name in names:
        if len(found := matching_names(spelled, _spelling(name))) == 1:
            return spelled[found[0]]
    return None


def _spellings(column: str) -> list[str]:
    """A column's name, and for a class also R's: ``C(stade)[T.400]`` is stade400, or stade.400 in a table."""
    bare = re.sub(r"\b(?:C|factor)\(([^,()]+)[^()]*\)", r"\1", column)
    return [column, *(re.sub(r"\[(?:T\.)?([^]]*)]", rf"{joint}\1", bare) for joint in ("", "."))]


def _class_shares(terms: Terms, factor: Factor, means: Mapping[Any, Any]) -> dict[str, float]:
    """Column name → share, where the means hold a mapping of class → size."""
    variable, levels = classified(factor.node).value, terms.levels[factor.node.key]
    if not hasattr(given := _lookup(means, str(variable)), "items"):
        return {}
    sizes = {level_name(level): _number(size, f"{variable} {level}") for level, size in given.items()}
    if min(sizes.values(), default=-1) < 0 or not sum(sizes.values()):
        raise InputError(
            f"The classes of {variable} have the sizes {sizes}. Give sizes or shares of 0 or more."
        )
    sizes = {level: size for level, size in sizes.items() if size}
    codes = level_codes(np.array(list(sizes), dtype=object), levels, factor.name)
    shares = np.bincount(codes, list(sizes.values()), len(levels)) / sum(sizes.values())
    return {
        f"{factor.name}[{mark}{level_name(level)}]": share
        for level, share in zip(levels, shares, strict=True)
        for mark in ("", "T.")
    }


def column_means(terms: Terms, means: Mapping[Any, Any]) -> np.ndarray:
    """X̄. The mean of h² is not the square of the mean of h, so such a term needs a mean of its own."""
    if (intercept := _lookup(means, "Intercept", "(Intercept)")) is not None and intercept != 1:
        raise InputError(
            f"The population's mean of the intercept is {intercept}, not 1. Give means, not totals."
        )
    target, covered = np.ones(len(terms.names)), np.zeros(len(terms.products))
    for column, (name, place) in enumerate(zip(terms.names, terms.term_of_column, strict=True)):
        if not (term := terms.products[place]):
            continue
        given, node = _lookup(means, *_spellings(name)), term[0].node
        is_class = len(term) == 1 and node.key in terms.levels
        if is_class:
            given = _class_shares(terms, term[0], means).get(name, given)
        if given is None and is_class:
            example = ", ".join(f"{level_name(level)!r}: share" for level in terms.levels[node.key][:2])
            raise InputError(
                f"The population's means lack the class {name}. Give the classes' shares or sizes, as in "
                f"{{{classified(node).value!r}: {{{example}, …}}}}."
            )
        target[column] = _number(_linear_mean(terms, place, name, means) if given is None else given, name)
        covered[place] += target[column]
        if is_class and not (0 <= target[column] <= 1 and covered[place] <= _ROUNDED_WHOLE):
            raise InputError(
                f"The population's share of {name} is {given}. Give shares of 0 or more that sum to 1 at most."
            )
    return target


def _linear_mean(terms: Terms, place: int, name: str, means: Mapping[Any, Any]) -> float:
    term = terms.products[place]
    if len(term) > 1 or _degree(term[0].node) > 1:
        raise InputError(
            f"The mean of {name} does not follow from its variables' means, since it is not linear in them. "
            f"Add {name!r} to the means, or give the population as a table or as rasters."
        )
    values = {variable: _lookup(means, variable) for variable in term[0].node.variables}
    if absent := [variable for variable, value in values.items() if value is None]:
        raise InputError(f"The population's means lack {listed(absent)}. They have {listed(means)}.")
    point = {variable: np.array([_number(value, variable)]) for variable, value in values.items()}
    return float(Terms((term,), terms.state, {}).stack(point, 1)[0, 0])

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


def _class_shares(terms: Terms, factor: Factor, means: Mapping[Any, Any]) -> dict[str, float]:
    """Column name → share, from a mapping of class → size or from R's names, such as stade400."""
    variable, levels = classified(factor.node).value, terms.levels[factor.node.key]
    given = _lookup(means, str(variable))
    if hasattr(given, "items"):
        sizes = {level_name(level): _number(size, f"{variable} {level}") for level, size in given.items()}
        if min(sizes.values(), default=-1) < 0 or not sum(sizes.values()):
            raise InputError(
                f"The classes of {variable} have the sizes {sizes}. Give sizes or shares of 0 or more."
            )
        sizes = {level: size for level, size in sizes.items() if size}
        codes = level_codes(np.array(list(sizes), dtype=object), levels, factor.name)
        shares = list(np.bincount(codes, list(sizes.values()), len(levels)) / sum(sizes.values()))
    else:
        shares = [_lookup(means, f"{variable}{level_name(level)}") for level in levels]
    return {
        f"{factor.name}[{mark}{level_name(level)}]": share
        for level, share in zip(levels, shares, strict=True)
        for mark in ("", "T.")
    }


def column_means(terms: Terms, means: Mapping[Any, Any]) -> np.ndarray:
    """X̄. The mean of h² is not the square of the mean of h, so such a term needs a mean of its own."""
    target = np.ones(len(terms.names))
    for column, (name, place) in enumerate(zip(terms.names, terms.term_of_column, strict=True)):
        if not (term := terms.products[place]):
            continue
        given, node = _lookup(means, name), term[0].node
        is_class = len(term) == 1 and node.key in terms.levels
        if given is None and is_class:
            given = _class_shares(terms, term[0], means)[name]
            if given is None:
                example = ", ".join(f"{level_name(level)!r}: share" for level in terms.levels[node.key][:2])
                raise InputError(
                    f"The population's means lack the class {name}. Give the classes' shares or sizes, as in "
                    f"{{{classified(node).value!r}: {{{example}, …}}}}."
                )
        elif given is None:
            given = _linear_mean(terms, place, name, means)
        target[column] = _number(given, name)
        if is_class and not 0 <= target[column] <= 1:
            raise InputError(f"The population's share of {name} is {given}. Give a share between 0 and 1.")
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

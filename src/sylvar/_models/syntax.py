"""The right side of a formula as a list of terms. formulaic does the algebra of + - * : and ^.

formulaic sees only stand-ins (f0, f1, …) for the factors, each of which has passed the allow-list.
Spellings that R and formulaic would accept with another meaning than the likely one are refused.
"""

import math
import re
from typing import Any, NamedTuple

from sylvar._errors import LimitError, ModelError
from sylvar._limits import INTERACTION_ORDER, MODEL_TERMS, check
from sylvar._models.expression import Node, parse


class Factor(NamedTuple):
    """A variable or expression, with its name, its spelling in a formula, and its place among those written."""

    name: str
    node: Node
    text: str
    place: int


# The factors that are multiplied together; none for the intercept.
Term = tuple[Factor, ...]


def split_sides(text: str) -> tuple[str, str]:
    """The text on either side of the ~; the left is empty for terms alone."""
    tildes = [match.start() for match in re.finditer(r"`[^`]*`|~", text) if match[0] == "~"]
    if len(tildes) > 1:
        raise ModelError(
            f'The formula {text!r:.120} has more than one ~. Write it as "agb ~ height + cover".'
        )
    return (text[: tildes[0]].strip(), text[tildes[0] + 1 :].strip()) if tildes else ("", text)


def parse_terms(text: str) -> tuple[Term, ...]:
    """The intercept, then main effects as written, then interactions by their order."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError
    from formulaic.parser import DefaultFormulaParser

    try:
        skeleton, factors = _skeleton(text)
        _count_terms(DefaultFormulaParser().get_ast(skeleton), factors)
        expanded: Any = Formula(skeleton)
    except RecursionError:
        raise LimitError(f"The formula has too many terms. {MODEL_TERMS.cure}") from None
    except (FormulaicError, SyntaxError, IndexError, AttributeError, TypeError):
        raise _malformed(text) from None
    names = [[factor.expr for factor in term.factors if factor.expr != "1"] for term in expanded]
    for name, factor in factors.items():
        if skeleton.split().count(name) == 1 and not any(name in term for term in names):
            raise ModelError(
                f"The formula removes {factor.name}, which is not among its terms. "
                f"For a difference, write I(a - {factor.name})."
            )
    if not names:
        raise ModelError(f'The formula\'s right side {text!r:.120} has no terms. Write it as "agb ~ height".')
    check(max(map(len, names)), INTERACTION_ORDER, "An interaction in the formula")
    return tuple(tuple(factors[name] for name in term) for term in names)


def _malformed(text: str) -> ModelError:
    return ModelError(
        f"The formula's right side {text!r:.120} cannot be read. Join terms with + (or : and * for "
        "interactions), put arithmetic inside I(), and put names with spaces or signs in backticks."
    )


def _skeleton(text: str) -> tuple[str, dict[str, Factor]]:
    from formulaic.parser.algos.tokenize import tokenize

    words: list[str] = []
    stand_ins: dict[Node, str] = {}
    factors: dict[str, Factor] = {}
    # formulaic takes "log (h)" for two terms.
    for token in tokenize(re.sub(r"(`[^`]*`)|(?<=\w)\s+(?=\()", lambda match: match[1] or "", text)):
        word, kind = token.token, token.kind.name if token.kind else ""
        if kind in ("NAME", "PYTHON"):
            plain = kind == "NAME" and (f"`{word}`" in text or word[:1].isdigit())
            node = Node("variable", value=word) if plain else parse(word, factor=True)
            words.append(stand_ins.setdefault(node, f"f{len(stand_ins)}"))
            name = word if plain else " ".join(word.split())
            is_call = re.match(r"[\w.]+\(", word) and f"{{{word}" not in re.sub(r"\{\s+", "{", text)
            spelling = f"`{word}`" if plain else word if kind == "NAME" or is_call else f"I({word})"
            factors.setdefault(words[-1], Factor(name, node, spelling, len(factors)))
        elif word == ".":
            raise ModelError("A formula cannot use . for all other columns. Name each predictor.")
        elif re.fullmatch(r"[-+*/:^()]+|in|[0-9.]+", word):
            words.append("%in%" if word == "in" else word)
        else:
            raise _malformed(text)
    if not words:
        raise _malformed(text)
    return " ".join(words), factors


def _count_terms(tree: Any, factors: dict[str, Factor]) -> int:
    """An upper bound on the terms, found before they are expanded, and a check of each operator's use."""
    if not hasattr(tree, "operator"):
        if tree.token not in (*factors, "0", "1"):
            raise ModelError(
                f"The number {tree.token:.20} stands among the formula's terms. "
                "Put arithmetic inside I(), as in I(2 * h) or I(h + 2)."
            )
        return 1
    symbol, operands = tree.operator.symbol, list(tree.args)
    if symbol in ("+", "-"):
        count, pending = 0, operands
        while pending:  # a long sum is a deep tree
            part = pending.pop()
            if hasattr(part, "operator") and part.operator.symbol in ("+", "-"):
                pending.extend(part.args)
            else:
                count += _count_terms(part, factors)
    elif symbol in ("^", "**"):
        count = _count_crossing(operands, symbol, factors)
    else:
        left, right = (_spell(operand, factors) for operand in operands)
        if symbol == "/" and not left.startswith(("C(", "factor(")):
            raise ModelError(
                f"In a formula, {left}/{right} is no ratio. Write I({left}/{right}) for the ratio, "
                f"or {left} + {left}:{right} for a nested term."
            )
        if left == right or _has_number(tree):
            raise ModelError(f"In a formula, {left}{symbol}{right} is no product. Write I({left} * {right}).")
        first, second = (_count_terms(operand, factors) for operand in operands)
        count = first * second + (0 if symbol == ":" else first + second)
    check(count, MODEL_TERMS, "The formula")
    return count


def _count_crossing(operands: list[Any], symbol: str, factors: dict[str, Factor]) -> int:
    base, exponent = (_spell(operand, factors) for operand in operands)
    if _has_number(operands[0]) or (count := _count_terms(operands[0], factors)) < 2:
        raise ModelError(
            f"In a formula, {base}{symbol}{exponent} is no power: outside I() it only crosses terms. "
            f"Write I({base}{symbol}{exponent})."
        )
    if exponent not in map(str, range(1, int(INTERACTION_ORDER.maximum) + 1)):
        raise ModelError(
            f"Terms can be crossed up to order {INTERACTION_ORDER.maximum}. "
            f"For a power, write I({base}{symbol}{exponent})."
        )
    order = int(exponent)
    if count**order > 100 * MODEL_TERMS.maximum:  # formulaic goes through every ordered tuple
        raise LimitError(f"Crossing {count} terms to order {order} is past the limit. Lower the order.")
    return sum(math.comb(count, size) for size in range(1, order + 1))


def _has_number(tree: Any) -> bool:
    if hasattr(tree, "operator"):
        return any(_has_number(operand) for operand in tree.args)
    return not tree.token.startswith("f")


def _spell(tree: Any, factors: dict[str, Factor]) -> str:
    if not hasattr(tree, "operator"):
        return factors[tree.token].name if tree.token in factors else str(tree.token)
    parts = [_spell(operand, factors) for operand in tree.args]
    symbol = tree.operator.symbol
    return symbol + parts[0] if len(parts) == 1 else f"({f' {symbol} '.join(parts)})"

"""The arithmetic inside a formula: an allow-list over its syntax tree, and a NumPy interpreter.

Text is never compiled or handed to `eval`. Python's parser only supplies the tree, which is copied node by
node into plain tuples; whatever the allow-list does not name is refused.
"""

import ast
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from sylvar._errors import ModelError
from sylvar._limits import FORMULA_LENGTH, FORMULA_NESTING, POLYNOMIAL_DEGREE, check


class Node(NamedTuple):
    """An operation on `arguments`. A "variable" or "number" has none, and holds its `value`."""

    operation: str
    arguments: tuple["Node", ...] = ()
    value: Any = None

    def walk(self) -> Iterator["Node"]:
        """Every node, children before their parent."""
        for argument in self.arguments:
            yield from argument.walk()
        yield self

    @property
    def variables(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(node.value for node in self.walk() if node.operation == "variable"))

    @property
    def key(self) -> str:
        """A spelling that does not depend on the user's, under which a transform's state is stored."""
        if not self.arguments:
            return self.value if self.operation == "variable" else repr(self.value)
        return f"{self.operation}({', '.join(argument.key for argument in self.arguments)})"


def _power(base: Any, exponent: Any) -> Any:
    if np.ndim(exponent) == 0 and exponent != 0:
        return np.square(base) if exponent == 2 else np.power(base, exponent)
    # NaN to the power 0, and 1 to the power NaN, are 1; a missing value must stay missing.
    return np.where(np.isnan(base + exponent), np.nan, np.power(base, exponent))


def _compare(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    return np.where(np.isnan(left) | np.isnan(right), np.nan, test(left, right))


def _where(condition: Any, yes: Any, no: Any) -> Any:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


_OF_ONE = "log log2 log10 log1p exp exp2 expm1 sqrt cbrt square abs sign floor ceil sin cos tan tanh"
_OF_ONE += " arcsin arccos arctan arcsinh radians"
FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    **{name: (1, getattr(np, name)) for name in _OF_ONE.split()},
    **{name: (2, getattr(np, name)) for name in ("minimum", "maximum", "hypot")},
    "power": (2, _power),
    "clip": (3, np.clip),
    "where": (3, _where),
}
_ARITHMETIC = {ast.Add: "add", ast.Sub: "subtract", ast.Mult: "multiply", ast.Div: "divide", ast.Pow: "power"}
_COMPARISONS = {
    ast.Lt: "less",
    ast.LtE: "less_equal",
    ast.Gt: "greater",
    ast.GtE: "greater_equal",
    ast.Eq: "equal",
    ast.NotEq: "not_equal",
}
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("add", "subtract", "multiply", "divide", "negative")},
    **{name: partial(_compare, getattr(np, name)) for name in _COMPARISONS.values()},
    **{name: function for name, (_, function) in FUNCTIONS.items()},
}
_SYNONYMS = {
    "ln": "log",
    "absolute": "abs",
    "pow": "power",
    "pmin": "minimum",
    "pmax": "maximum",
    "ifelse": "where",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "ceiling": "ceil",
    "deg2rad": "radians",
    "standardize": "scale",
    "centre": "center",
    "factor": "C",
    "as.factor": "C",
}
_CONSTANTS = {
    f"{module}.{name}": getattr(np, name) for module in ("np", "numpy", "math") for name in ("pi", "e")
}
_TRUTH = {"True": True, "TRUE": True, "False": False, "FALSE": False}
_WORDS = re.compile(
    r"""`(?P<quoted>[^`]+)`
      | (?P<literal>"[^"\\]*" | '[^'\\]*' | (?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)
      | (?P<name>[^\W\d][\w.]*)(?P<keyword>\s*=(?!=))?
      | (?P<other>\S)""",
    re.VERBOSE,
)


def check_size(text: object) -> str:
    """The text of a formula, if it is within the limits on length and nesting."""
    if not isinstance(text, str) or not text.strip():
        raise ModelError(f'The formula is {text!r:.60}. Give it as text, such as "agb ~ height".')
    check(len(text), FORMULA_LENGTH, "The formula")
    depths = accumulate((character in "({[") - (character in ")}]") for character in text)
    check(max(depths), FORMULA_NESTING, "The formula")
    return text.strip()


def parse(text: str, *, factor: bool = False) -> Node:
    """The tree of one expression. Only a `factor` of a formula may be C(...) or poly(...)."""
    reader = _Reader(check_size(text))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(_WORDS.sub(reader.disguise, " ".join(text.splitlines())).strip(), mode="eval")
    except ModelError:
        raise
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise reader.refuse("it is not arithmetic. Check its brackets and operators") from None
    node = reader.read(tree.body, 0)
    if not node.variables:
        raise reader.refuse("it holds no variable. Name a column or predictor in it")
    for part in node.walk():
        if part.operation in ("C", "poly", "raw_poly") and not (factor and part is node):
            raise reader.refuse("C() and poly() must be terms of their own, to the right of the ~")
    return node


class _Reader:
    """Copies the allowed nodes of Python's syntax tree."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names: list[tuple[str, bool]] = []

    def refuse(self, reason: str) -> ModelError:
        return ModelError(f"{self.text!r:.120} cannot be used in a formula: {reason}.")

    def disguise(self, word: re.Match[str]) -> str:
        """Swap each name for _0, _1, …, so that dots, backticks and Python's keywords can be in names."""
        if word["literal"] or word["keyword"]:
            return word[0]
        if word["other"]:
            if word[0] not in "+-*/^(),<>=!":
                raise self.refuse(f"{word[0]!r} is not allowed. Put a name that holds it in backticks")
            return "**" if word[0] == "^" else word[0]
        self.names.append((word["quoted"] or word["name"], bool(word["quoted"])))
        return f" _{len(self.names) - 1} "

    def name(self, tree: ast.expr) -> tuple[str, bool]:
        return self.names[int(tree.id[1:])] if isinstance(tree, ast.Name) else ("", False)

    def read(self, tree: ast.expr, depth: int) -> Node:
        check(depth, FORMULA_NESTING, "The formula")
        read = partial(self.read, depth=depth + 1)
        match tree:
            case ast.Constant(value=int() | float() as value):
                return self.number(value if abs(value) < 1e308 else np.inf)
            case ast.Name():
                name, quoted = self.name(tree)
                return Node("variable", value=name) if quoted else self.bare_name(name)
            case ast.UnaryOp(op=ast.UAdd()):
                return read(tree.operand)
            case ast.UnaryOp(op=ast.USub()):
                return self.apply("negative", [read(tree.operand)])
            case ast.BinOp() if type(tree.op) in _ARITHMETIC:
                return self.apply(_ARITHMETIC[type(tree.op)], [read(tree.left), read(tree.right)])
            case ast.Compare(ops=[test], comparators=[right]) if type(test) in _COMPARISONS:
                return self.apply(_COMPARISONS[type(test)], [read(tree.left), read(right)])
            case ast.Call(func=ast.Name()):
                return self.call(tree, read)
        raise self.refuse("only numbers, names, + - * / ^, one comparison and plain maths are allowed")

    def bare_name(self, name: str) -> Node:
        if name in _CONSTANTS:
            return self.number(_CONSTANTS[name])
        if name.startswith("__") or "._" in name:
            raise self.refuse(f"{name} is not a plain name. If it is a column, put it in backticks")
        return Node("variable", value=name)

    def number(self, value: float) -> Node:
        if not np.isfinite(value):
            raise self.refuse("a constant in it is not a finite number")
        return Node("number", value=float(value))

    def apply(self, operation: str, arguments: Sequence[Node]) -> Node:
        node = Node(operation, tuple(arguments))
        return node if node.variables else self.number(evaluate(node, {}, {}))

    def call(self, tree: ast.Call, read: Callable[[ast.expr], Node]) -> Node:
        written = self.name(tree.func)[0]
        name = re.sub(r"^(np|numpy|math)\.", "", written)
        name = _SYNONYMS.get(name, name)
        if name == "poly":
            return self.polynomial(tree, read)
        if name not in (*FUNCTIONS, "I", "Q", "C", "scale", "center"):
            allowed = ", ".join(["I", "C", "scale", "center", "poly", *FUNCTIONS])
            raise self.refuse(f"{written}() is not among the allowed functions, which are {allowed}")
        count = FUNCTIONS[name][0] if name in FUNCTIONS else 1
        if len(tree.args) != count or tree.keywords:
            raise self.refuse(f"{written}() takes {count} unnamed argument{'s' * (count > 1)}")
        if name == "Q":
            if not (isinstance(quoted := tree.args[0], ast.Constant) and isinstance(quoted.value, str)):
                raise self.refuse('Q() takes a name in quotes, as in Q("tree cover")')
            return Node("variable", value=quoted.value)
        arguments = tuple(map(read, tree.args))
        if name in FUNCTIONS:
            return self.apply(name, arguments)
        if name != "I" and not arguments[0].variables:
            raise self.refuse(f"{written}() needs a variable")
        return arguments[0] if name == "I" else Node(name, arguments)

    def polynomial(self, tree: ast.Call, read: Callable[[ast.expr], Node]) -> Node:
        given: dict[str | None, ast.expr] = dict(zip(("x", "degree", "raw"), tree.args, strict=False))
        given |= {keyword.arg: keyword.value for keyword in tree.keywords}
        raw = _TRUTH.get(self.name(given["raw"])[0]) if "raw" in given else False
        complete = len(given) == len(tree.args) + len(tree.keywords) and "x" in given
        if not complete or raw is None or not set(given) <= {"x", "degree", "raw"}:
            raise self.refuse("write poly(x, 2) or poly(x, 2, raw=True)")
        degree = read(given["degree"]) if "degree" in given else self.number(1)
        if degree.operation != "number" or degree.value < 1 or degree.value % 1:
            raise self.refuse("the degree must be a whole number of 1 or more")
        check(degree.value, POLYNOMIAL_DEGREE, "The formula's polynomial")
        return Node("raw_poly" if raw else "poly", (read(given["x"]), degree))


def evaluate(node: Node, columns: Mapping[str, Any], state: Mapping[str, Sequence[float]]) -> Any:
    """The node's values in float64, silently NaN or infinite outside a function's domain.

    A bare float64 variable is returned as it is, so the result must not be written to.
    """
    if node.operation == "number":
        return np.float64(node.value)
    if node.operation == "variable":
        if node.value not in columns:
            raise ModelError(
                f"The formula needs {node.value!r}. The names given are: {', '.join(map(str, columns))}."
            )
        try:
            return np.asarray(columns[node.value], dtype=np.float64)
        except (TypeError, ValueError):
            raise ModelError(f"The formula needs numbers in {node.value!r}, which holds text.") from None
    values = [evaluate(argument, columns, state) for argument in node.arguments]
    with np.errstate(all="ignore"):
        if node.operation == "center":
            return values[0] - state[node.key][0]
        if node.operation == "scale":
            mean, deviation = state[node.key]
            return (values[0] - mean) / deviation
        return _OPERATIONS[node.operation](*values)

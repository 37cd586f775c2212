"""Checks of the plain arguments that many functions share."""

import math
from numbers import Real
from typing import Any

from sylvar._errors import InputError


def _is_real(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def whole_number(value: Any, name: str, least: int, most: float = math.inf) -> int:
    """An argument as an int, refused unless it is a whole number in least…most."""
    if not _is_real(value) or not least <= value <= most or value == math.inf or value % 1:
        span = f"of {least:,} or more" if most == math.inf else f"from {least:,} to {most:,}"
        raise InputError(f"{name} is {value!r:.60}. Give a whole number {span}.")
    return int(value)


def number_up_to(value: Any, name: str, most: float, cure: str) -> float:
    """An argument as a float, refused unless it lies in 0…most."""
    if not _is_real(value) or not 0 <= value <= most:
        raise InputError(f"{name} is {value!r:.60}. {cure}")
    return float(value)


def check_level(level: Any) -> None:
    """Refuse a confidence level that is not a share."""
    if not _is_real(level) or not 0 < level < 1:
        shown = level if _is_real(level) else repr(level)
        raise InputError(f"The confidence level is {shown}. Give a share between 0 and 1, such as 0.95.")


def metres(value: Any, name: str) -> float:
    """A length as a float, refused unless it is finite and above zero."""
    if not _is_real(value) or not 0 < value < math.inf:
        raise InputError(f"{name} is {value!r:.60}. Give a number of metres above zero.")
    return float(value)

"""Which band or variable of a file is meant."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

from sylvar._errors import InputError

_LISTED = 30


def choose(labels: Sequence[str], wanted: Any, name: str, kind: str = "bands", hint: str = "") -> int:
    """The position of `wanted`, a label or a number counted from 1. None will do if there is no choice."""
    if wanted is None and len(labels) == 1:
        return 0
    if isinstance(wanted, str):
        text = wanted.strip().casefold()
        for matches in (
            [label == wanted for label in labels],
            [label.strip().casefold() == text for label in labels],
            [label.startswith(f"{text}-") and text[:4].isdecimal() for label in labels],  # A year or month.
        ):
            if sum(matches) == 1:
                return matches.index(True)
        if text.isdecimal() and 1 <= int(text) <= len(labels):
            return int(text) - 1
    elif isinstance(wanted, Integral) and not isinstance(wanted, bool) and 1 <= int(wanted) <= len(labels):
        return int(wanted) - 1
    entries = [f"{number} ({label})" if label else str(number) for number, label in enumerate(labels, 1)]
    listing = ", ".join(entries[:_LISTED]) + (", …" if len(entries) > _LISTED else "")
    problem = (
        f"has {len(labels)} {kind}:" if wanted is None else f"has no single band {wanted!r}. Its {kind} are"
    )
    raise InputError(
        f"{name} {problem} {listing}. Choose one with `band`, by name or by number from 1.{hint}"
    )


def choose_variable(names: Sequence[str], band: Any, name: str) -> tuple[int, Any]:
    """The variable that `band` names, and what is left to choose within it, as in "agb:2020"."""
    head, colon, rest = band.partition(":") if isinstance(band, str) and band not in names else (band, "", "")
    if len(names) == 1 and str(head).casefold() != names[0].casefold():
        return 0, band
    return choose(names, head, name, "variables"), rest if colon else None

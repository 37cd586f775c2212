"""The look that every result shares in a terminal, a notebook and a figure."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Integral, Real
from typing import Any

# Okabe and Ito's colours, which stay distinct under colour blindness.
PALETTE = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#000000", "#F0E442")


def readable(value: object, digits: int = 4) -> str:
    """A number to about `digits` significant digits; anything else as text."""
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, Integral):
        return f"{int(value):,}"
    number = float(value)
    if math.isnan(number):
        return "unknown"
    if math.isfinite(number) and abs(number) >= 10 ** (digits - 1):
        return f"{number:,.0f}"
    return f"{number:.{digits}g}"


def text_card(title: str, facts: Mapping[str, object], notes: Iterable[str] = ()) -> str:
    """A title, aligned facts and notes, for a terminal."""
    width = max(map(len, facts), default=0)
    lines = [f"  {name:<{width}}  {readable(value)}" for name, value in facts.items()]
    return "\n".join([title, *lines, *(f"  note: {note}" for note in notes)])


def html_card(
    title: str,
    facts: Mapping[str, object],
    notes: Iterable[str] = (),
    table: Sequence[Sequence[object]] = (),
) -> str:
    """The same for a notebook, with an optional table whose first row is its header. All text is escaped."""

    def row(cells: Sequence[object], tag: str = "td") -> str:
        first, *rest = (escape(readable(cell)) for cell in cells)
        others = "".join(f"<{tag}>{cell}</{tag}>" for cell in rest)
        return f'<tr><th style="text-align:left">{first}</th>{others}</tr>'

    parts = [f"<strong>{escape(title)}</strong>", f"<table>{''.join(map(row, facts.items()))}</table>"]
    if table:
        parts.append(f"<table>{row(table[0], 'th')}{''.join(map(row, table[1:]))}</table>")
    if items := "".join(f"<li>{escape(note)}</li>" for note in notes):
        parts.append(f"<ul>{items}</ul>")
    return f"<div>{''.join(parts)}</div>"


def axes(ax: Any = None, size: tuple[float, float] = (6.4, 4.0)) -> Any:
    """The caller's matplotlib axes, or new ones, without the top and right frame."""
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax

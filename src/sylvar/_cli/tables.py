"""Standard output: results as aligned plain text, which a pipe gets just as a terminal does."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from sylvar._cli.terminal import printable, say
from sylvar._display import readable

if TYPE_CHECKING:
    import pandas as pd

    from sylvar._report.results import Results

_TEXT_COLUMNS = ("zone", "estimator", "verdict", "note", "in interval")


def _print_table(title: str, columns: Mapping[str, Sequence[str]]) -> None:
    padded = []
    for name, cells in columns.items():
        cells = [" ".join(printable(cell).split()) for cell in (name, *cells)]
        width = len(name) if name == "note" else max(map(cell_len, cells))
        cells.insert(1, "-" * width)
        gaps = (" " * (width - cell_len(cell)) for cell in cells)
        padded.append(
            [c + gap if name in _TEXT_COLUMNS else gap + c for c, gap in zip(cells, gaps, strict=True)]
        )
    print(printable(title), *("  ".join(row).rstrip() for row in zip(*padded, strict=True)), "", sep="\n")


def _numbers(values: Any, decimals: int) -> list[str]:
    return ["-" if math.isnan(value) else f"{value:,.{decimals}f}" for value in values]


def _decimals(values: "pd.Series") -> int:
    """Enough for a typical value to show four digits."""
    typical = values[values != 0].abs().median()
    return min(max(3 - math.floor(math.log10(typical)), 0), 9) if 0 < typical < math.inf else 1


def _reasons(table: "pd.DataFrame") -> dict[str, list[str]]:
    """The notes of the rows that lack a standard error, which say why."""
    notes = table["note"].where(table["se"].isna(), "").tolist()
    return {"note": notes} if any(notes) else {}


def print_estimates(
    table: "pd.DataFrame", units: str, level: float, truth: "pd.DataFrame | None" = None
) -> None:
    """Print the rows of ``estimates.csv``, beside the truth where that is known."""
    decimals = max(_decimals(table["mean"]), _decimals(table["se"]) - 2)
    low, high = _numbers(table["ci_low"], decimals), _numbers(table["ci_high"], decimals)
    columns = {
        "zone": table["zone"].tolist(),
        "estimator": table["estimator"].tolist(),
        "n": _numbers(table["n"], 0),
        "area (ha)": _numbers(table["area_ha"], max(_decimals(table["area_ha"]) - 1, 0)),
        "mean": _numbers(table["mean"], decimals),
        "se": _numbers(table["se"], decimals),
        f"{100 * level:g}% interval": [
            a if a == "-" else f"{a} to {b}" for a, b in zip(low, high, strict=True)
        ],
    }
    if truth is None and "/ha" in units:
        columns["total"] = _numbers(table["total"], _decimals(table["total"]))
    elif truth is not None:
        true = table["zone"].map(truth.set_index("zone")["mean"])
        columns["truth"] = _numbers(true, decimals)
        columns["in interval"] = [
            "yes" if held else "no" for held in true.between(table["ci_low"], table["ci_high"])
        ]
    totals = f"; totals in {units.replace('/ha', '')}" if "/ha" in units and truth is None else ""
    _print_table(f"Means in {units}{totals}", columns | _reasons(table))


def print_comparison(table: "pd.DataFrame", units: str) -> None:
    """Print the rows of ``comparison.csv``."""
    decimals = _decimals(table["fine_mean"])
    names = ("coarse_mean", "fine_mean", "difference", "se", "detectable")
    columns = {
        "zone": table["zone"].tolist(),
        "n": _numbers(table["n"], 0),
        **{name.removesuffix("_mean"): _numbers(table[name], decimals) for name in names},
        **{name: _numbers(table[name], 2) for name in ("t_fixed", "t_uncertain")},
        "verdict": table["verdict"].tolist(),
    }
    _print_table(f"The coarse map against the fine one, in {units}", columns | _reasons(table))


def print_facts(title: str, facts: Sequence[tuple[str, object]]) -> None:
    """Print labelled values under a heading."""
    width = max(len(label) for label, _ in facts)
    print(
        printable(
            "\n".join([title, *(f"  {label:<{width}}  {readable(value)}" for label, value in facts), ""])
        )
    )


def print_results(results: "Results") -> None:
    """Print a run's notes to standard error, and then its design and tables."""
    for note in results.notes:
        say(f"note: {note}")
    if results.design:
        print_facts(results.design._title(), list(results.design._facts().items()))
    if results.estimates is not None:
        print_estimates(results.estimates, results.units, results.level, results.truth)
    elif results.model:
        print(printable(repr(results.model)))
    if results.comparison is not None:
        print_comparison(results.comparison, results.map_units)

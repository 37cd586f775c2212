"""Results as aligned plain text on standard output, and their notes on standard error."""

import math
import re
import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from rich.cells import cell_len

from sylvar._cli.terminal import printable, say, width_of, wrapped
from sylvar._display import readable
from sylvar._result import ALL

if TYPE_CHECKING:
    import pandas as pd

    from sylvar._report.results import Results

_ROW_NOTES = 16
_TEXT_COLUMNS = ("zone", "estimator", "verdict", "in interval")


def _print_table(title: str, columns: Mapping[str, Sequence[str]], spare: Sequence[str]) -> None:
    """A terminal that is too narrow goes without `spare` columns, in that order."""
    padded = {}
    for name, cells in columns.items():
        cells = [" ".join(printable(cell).split()) for cell in (name, *cells)]
        width = max(map(cell_len, cells))
        cells.insert(1, "-" * width)
        gaps = (" " * (width - cell_len(cell)) for cell in cells)
        padded[name] = [
            c + gap if name in _TEXT_COLUMNS else gap + c for c, gap in zip(cells, gaps, strict=True)
        ]
    hidden = []
    for name in spare:
        if sum(len(cells[1]) + 2 for cells in padded.values()) - 2 > width_of(sys.stdout):
            hidden.append(name)
            del padded[name]
    print(
        printable(title), *("  ".join(row).rstrip() for row in zip(*padded.values(), strict=True)), sep="\n"
    )
    if hidden:
        print(f"A wider terminal also shows: {', '.join(hidden)}.")
    print(flush=True)


def _numbers(values: Any, decimals: int) -> list[str]:
    return ["-" if math.isnan(value) else f"{value:,.{decimals}f}" for value in values]


def _decimals(values: "pd.Series") -> int:
    """Enough for a typical value to show four digits."""
    typical = values[values != 0].abs().median()
    return min(max(3 - math.floor(math.log10(typical)), 0), 9) if 0 < typical < math.inf else 1


def _say_row_notes(table: "pd.DataFrame", said: str) -> None:
    """The notes of the whole domain, and of zones that lack a standard error which it has. None is `said` twice."""
    rows = table.assign(kind=table.get("estimator", "the map test"))
    is_whole, lacks_se = rows["zone"] == ALL, rows["se"].isna()
    rows = rows[is_whole | (lacks_se & rows["kind"].isin(rows.loc[is_whole & ~lacks_se, "kind"]))]
    zones: dict[tuple[str, str], list[str]] = {}
    for zone, name, note in zip(rows["zone"], rows["kind"], rows["note"], strict=True):
        if zone == ALL:
            note = " ".join(sentence for sentence in re.split(r"(?<=\.) ", note) if sentence not in said)
            said += note
        if note:
            zones.setdefault((name, note), []).append(zone)
    for (name, note), names in list(zones.items())[:_ROW_NOTES]:
        more = f" and {len(names) - 5:,} more" if len(names) > 5 else ""
        say(f"note: {name} in {', '.join(names[:5])}{more}: {note}")
    if len(zones) > _ROW_NOTES:
        say("note: Further rows have notes, in the last column of the table's CSV file.")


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
    _print_table(f"Means in {units}{totals}", columns, ("area (ha)", "n", "se"))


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
    _print_table(
        f"The coarse map against the fine one, in {units}", columns, ("difference", "se", "n", "t_uncertain")
    )


def print_facts(title: str, facts: Sequence[tuple[str, object]]) -> None:
    """Print labelled values under a heading."""
    width = max(len(label) for label, _ in facts)
    print(printable(title))
    for label, value in facts:
        print(*wrapped(printable(f"  {label:<{width}}  {readable(value)}"), sys.stdout, width + 4), sep="\n")
    print(flush=True)


def print_results(results: "Results") -> None:
    """Print a run's notes to standard error, and then its design and tables."""
    for note in results.notes:
        say(f"note: {note}")
    for table in (results.estimates, results.comparison):
        if table is not None:
            _say_row_notes(table, " ".join([*results.notes, *results.warnings]))
    if results.design:
        print_facts(results.design._title(), list(results.design._facts().items()))
    if results.estimates is not None:
        print_estimates(results.estimates, results.units, results.level, results.truth)
    elif results.model:
        print(printable(repr(results.model)))
    if results.comparison is not None:
        print_comparison(results.comparison, results.map_units)

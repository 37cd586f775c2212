"""The section on the test of a coarse map, with each verdict in words."""

import math
from functools import partial
from typing import Any

from sylvar._report import charts
from sylvar._report.answer import NONE
from sylvar._report.blocks import MOST_ROWS, Block, Facts, Picture, Section, Table, Text, cut_note, wide_image
from sylvar._report.numbers import Rounding, counted, fixed, when, zone_name
from sylvar._report.results import Results

_MEANINGS = {
    "consistent": "The errors explain the difference. A real one below the detectable size would go unseen.",
    "undetermined": "The coarse map differs if taken as exact, but its own error is unknown and may explain that.",
    "different": "The difference is larger than the errors explain.",
    "no test": "There are fewer than two cells to compare, or the fine map's error is unknown.",
}


def verdict_in_words(row: Any, number: Rounding, units: str) -> str:
    if row.verdict == "no test":
        return f"No test: {'too few cells' if row.n < 2 else 'the error of the fine map is unknown'}."
    gap = f"{number.error(abs(row.difference))} {units} {'higher' if row.difference >= 0 else 'lower'}"
    if row.verdict == "consistent":
        return f"Consistent: the coarse map is {gap}, which the errors can explain."
    if row.verdict == "different":
        return f"Different: the coarse map is {gap}, more than the errors explain."
    return f"Undetermined: the coarse map is {gap}, a real difference only if its own unknown error is small."


def verdict_section(results: Results) -> Section | None:
    if (table := results.comparison) is None:
        return None
    units, whole = results.map_units, next(table.itertuples())
    number = Rounding.to_suit(table["fine_mean"], table["se"].median())
    unit = "pixel" if results.settings.get("coarse", {}).get("sample") == "all" else "cell"
    said = [
        f"Over the whole area the maps were compared on {counted(whole.n, unit)}.",
        verdict_in_words(whole, number, units),
    ]
    if math.isfinite(whole.detectable):
        said.append(
            f"The smallest difference that the test could have detected is {number.error(whole.detectable)} {units}."
        )
    if len(table) > 1:
        counts = table["verdict"].iloc[1:].value_counts()
        said.append(
            f"Verdicts in the zones: {', '.join(f'{count:,} {verdict}' for verdict, count in counts.items())}."
        )
    if len(table) > 1 and table["se"].iloc[1:].notna().any():
        said.append(
            "Of zones where the maps truly agree, about 1 in 20 fail the test by chance, and more if they have "
            "few cells."
        )
    said += [f"The test is in {units}, without the conversion that the estimates have."] * (
        units != results.units
    )
    blocks: list[Block] = [Text(" ".join(said))]
    if len(table) > 1 and table["difference"].notna().any():
        zones, remark = charts.clearest_differences(table)
        draw = partial(charts.draw_differences, table=table, zones=zones, units=units)
        image = wide_image(draw, charts.rows_height(len(zones)), 3, "Differences between the maps, by zone")
        caption = "The coarse map's mean minus the fine map's. Bars are ± the smallest detectable difference"
        blocks.append(Picture(f"{caption}, so a bar that crosses 0 is consistent. {remark}", [image]))
    blocks.append(_table(results, number, unit))
    found = set(table["verdict"])
    blocks.append(
        Facts(
            [(name.capitalize(), meaning) for name, meaning in _MEANINGS.items() if name in found], wordy=True
        )
    )
    return Section("test", "Test of the coarse map", blocks)


def _table(results: Results, number: Rounding, unit: str) -> Table:
    table, units = results.comparison, results.map_units
    assert table is not None
    exact = table["var_coarse"].max() == 0
    rows = [
        [
            zone_name(row.zone),
            f"{row.n:,}",
            *(number(value) if row.n else NONE for value in (row.coarse_mean, row.fine_mean)),
            NONE if math.isnan(row.se) else number.error(row.detectable),
            NONE
            if math.isnan(row.t_fixed)
            else fixed(row.t_fixed, 2) + when(not exact, f"\n{fixed(row.t_uncertain, 2)}"),
            verdict_in_words(row, number, units),
        ]
        for row in table.iloc[:MOST_ROWS].itertuples()
    ]
    columns = [("Zone", ""), (f"{unit.capitalize()}s", ""), ("Coarse mean", units), ("Fine mean", units)]
    columns += [("Detectable", units), ("t", ""), ("Verdict", "")]
    own = "allows for its own error" if table["var_coarse"].notna().any() else "as uncertain as the fine map"
    tests = (
        "The coarse map is taken as exact."
        if exact
        else f"The first t takes the coarse map as exact, and the second {own}."
    )
    note = (
        f"Both means run over the same {unit}s, so the fine mean can differ from the zone's estimate. t is their "
        f"difference over its standard error. {tests}{cut_note(len(table), 'comparison.csv')}"
    )
    return Table("The verdicts", columns, rows, note, words=1, secondary=True, first_is_whole=True)

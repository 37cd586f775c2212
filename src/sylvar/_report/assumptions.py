"""The section on all that was assumed or dropped."""

import re
from collections import Counter, defaultdict

import pandas as pd

from sylvar._report.blocks import MOST_ROWS, Block, Bullets, Facts, Section, Table, Text
from sylvar._report.estimators import estimator_of
from sylvar._report.findings import Findings
from sylvar._report.numbers import percent, plain, significant, when, zone_name
from sylvar._report.results import Results
from sylvar._result import ALL

_SENTENCE_END = re.compile(r"(?<=\.) +(?=[A-Z0-9])")
_EVERY = "Every zone"
# Bytes of the zones' notes that a page takes.
_MOST_TEXT = 1_500_000


def assumption_section(results: Results, findings: Findings | None) -> Section:
    blocks: list[Block] = []
    if results.warnings:
        blocks += [Text("Warnings", "heading"), Bullets(results.warnings)]
    if findings is not None:
        estimators = map(estimator_of, findings.whole.index)
        items = [(each.title, each.rests_on) for each in estimators if each.rests_on]
        blocks += [Text("What each estimator assumes", "heading"), Facts(items, wordy=True)]
    if notes := [*_standing_assumptions(results, findings), *results.notes]:
        blocks += [Text("Assumed or done in this run", "heading"), Bullets(notes)]
    blocks += [Text("Dropped", "heading"), _dropped(results), *_row_notes(results)]
    return Section("assumptions", "Assumptions and what was left out", blocks)


def _standing_assumptions(results: Results, findings: Findings | None) -> list[str]:
    said = []
    if results.biomass is not None and (correlogram := results.biomass.attrs.get("correlogram")) is not None:
        shape = correlogram.to_dict()
        said.append(
            "Pixels' errors are taken as independent."
            if not correlogram.range
            else f"The correlation of pixels' errors is {correlogram!r}, with ranges in metres."
            if shape["kind"] == "sum"
            else f"The correlation of pixels' errors is {shape['kind'].replace('gaussian', 'Gaussian')}, with a "
            f"range of {plain(correlogram.range)} m and a nugget of {plain(correlogram.nugget, 2)}."
        )
    if results.plots is not None:
        said.append(
            "The plots' values are taken as exact: errors of measurement and of tree allometry are not counted."
        )
    if findings is not None and (results.mask is not None or results.zones is not None):
        parts = {"the forest mask": results.mask, "the zones' borders": results.zones}
        given = " and of ".join(name for name, part in parts.items() if part is not None)
        said.append(f"Areas are taken as exact: errors of {given} are not counted.")
    if findings is not None and "/ha" in results.units:
        said.append(f"The measured or mapped values are taken to be in {results.map_units}.")
    return said


def _dropped(results: Results) -> Block:
    rows = [
        [name.capitalize(), f"{count:,}", reason[:1].upper() + reason[1:]]
        for name, counts in results.dropped.items()
        for reason, count in counts.items()
    ]
    if (hectares := results.map_coverage.get("left_out_ha", 0)) > 0:
        rows.append(["Area", f"{significant(hectares)} ha", "The map has no value there"])
    if (
        (design := results.design)
        and not (figures := design.to_dict())["remainder_merged"]
        and figures["remainder"]
    ):
        share = percent(figures["remainder"] / design.n_pixels)
        rows.append(
            [
                "Area",
                f"{significant(figures['remainder_area_ha'])} ha",
                f"In no segment of the design ({share})",
            ]
        )
    if not rows:
        return Text("Nothing was dropped from the inputs.")
    return Table("What was dropped, and why", [("From", ""), ("Amount", ""), ("Reason", "")], rows, words=1)


def _row_notes(results: Results) -> list[Block]:
    """The tables' own notes that are said nowhere else, with each sentence once for a zone."""
    told = sorted(filter(None, {*results.notes, *results.warnings}), key=len, reverse=True)
    repeated = re.compile(rf"(?:^|(?<=\. ))(?:{'|'.join(map(re.escape, told))})(?: |$)")
    found: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    with_file = {each.partition(": ")[2] for each in told}
    for table in (results.estimates, results.comparison):
        for title, rows in _by_estimator(table):
            sentences = [
                dict.fromkeys(_SENTENCE_END.split(repeated.sub("", note).strip()))
                for note in rows["note"].fillna("")
            ]
            counts = Counter(each for row in sentences for each in row)
            for zone, row in zip(rows["zone"], sentences, strict=True):
                for sentence in filter(None, row):
                    if sentence not in with_file and (zone == ALL or counts[sentence] < len(rows)):
                        everywhere = zone == ALL and counts[sentence] == len(rows) > 1
                        found[_EVERY if everywhere else zone_name(zone)][sentence].append(title)
    rows, size = [], 0
    for zone, sentences_of_zone in sorted(found.items(), key=lambda item: item[0] != _EVERY):
        lines: dict[str, list[str]] = defaultdict(list)
        for sentence, titles in sentences_of_zone.items():
            lines["; ".join(titles)].append(sentence)
        text = "\n".join(f"{titles}: {' '.join(said)}" for titles, said in lines.items())
        if (size := size + len(text.encode())) > _MOST_TEXT or len(rows) == MOST_ROWS:
            break
        rows.append([zone, text])
    cut = f"Only {len(rows):,} of {len(found):,} rows are here. The note column of the CSV files has all."
    table = Table(
        "Notes on the estimates",
        [("Zone", ""), ("Notes", "")],
        rows,
        when(len(rows) < len(found), cut),
        1,
        True,
    )
    return [Text("Notes", "heading"), table] if rows else []


def _by_estimator(table: pd.DataFrame | None) -> list[tuple[str, pd.DataFrame]]:
    if table is None:
        return []
    if "estimator" not in table:
        return [("Map test", table)]
    return [(estimator_of(str(name)).title, rows) for name, rows in table.groupby("estimator", sort=False)]

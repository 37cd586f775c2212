"""The first two sections: the answer for the whole area, and the zones."""

import math
from functools import partial
from typing import Any

import pandas as pd

from sylvar._report import charts
from sylvar._report.blocks import (
    MOST_ROWS,
    Block,
    Bullets,
    Picture,
    Section,
    Table,
    Text,
    cut_note,
    wide_image,
)
from sylvar._report.estimators import estimator_of
from sylvar._report.findings import Findings, quantity
from sylvar._report.numbers import (
    UNKNOWN,
    Rounding,
    counted,
    listing,
    magnitude,
    percent,
    significant,
    when,
    zone_name,
)
from sylvar._report.results import Results
from sylvar._result import ALL

NONE = "–"
# Smaller shares are given in their own sections, but do not qualify the answer.
_NOTABLE_OUTSIDE, _NOTABLE_LEFT_OUT = 0.05, 0.01


def answer_section(results: Results, findings: Findings | None) -> Section:
    blocks: list[Block]
    if findings is None:
        blocks = [Text(_without_estimate(results), "lead")]
    else:
        blocks = [Text(_sentence(results, findings), "lead"), Text(_explanation(results, findings))]
    if cautions := _cautions(results, findings):
        blocks.append(Bullets(cautions, "Read this before quoting the result"))
    if findings is not None and (len(findings.whole) > 1 or len(findings.leading) == 1):
        blocks.append(_whole_table(findings))
    if findings is not None and len(findings.leading) == 1 < len(findings.whole):
        blocks.append(_interval_chart(results, findings))
    return Section("answer", "Result", blocks)


def _without_estimate(results: Results) -> str:
    if design := results.design:
        return (
            f"The forest's {significant(design.area_ha)} ha were divided into {design.segments.count:,} segments of "
            f"{significant(design.segment_area_ha)} ha, and one lidar shot was drawn in each. The job asks for no "
            "estimate."
        )
    if model := results.model:
        return f"The model {model.formula} was fitted on {counted(model.n, 'plot')}. The job asks for no estimate."
    return "The job gave no estimate."


def _sentence(results: Results, findings: Findings) -> str:
    row, number, units = findings.headline, findings.rounding, findings.units
    if math.isnan(row["mean"]):
        return f"There is no estimate for the whole area. {row['note']}"
    area = f" over {significant(row['area_ha'])} ha" if row["area_ha"] > 0 else ""
    mean = f"The mean {quantity(results, findings.name)}{area} is {number(row['mean'])} {units}"
    if math.isnan(row["ci_low"]):
        return f"{mean}. Its error is unknown, so no interval can be given."
    span = number.span(row["ci_low"], row["ci_high"]) + when(findings.total_units, f" {units}")
    return f"{mean}, with a {findings.level} confidence interval of {span}."


def _explanation(results: Results, findings: Findings) -> str:
    row, said = findings.headline, []
    if findings.total_units and math.isfinite(row["total"]):
        scale, word = magnitude(row["total"])
        number, units = Rounding.to_suit(row["total"], row["total_se"], scale), word + findings.total_units
        span = number.span(row["ci_low"] * row["area_ha"], row["ci_high"] * row["area_ha"])
        interval = when(span != UNKNOWN, f", with an interval of {span} {units}")
        tonne = when("Mg" in units, " (1 Mg is one tonne)")
        said.append(f"The total is {number(row['total'])} {units}{interval}{tonne}.")
    if row["se"] >= 0:
        share = f", or {percent(row['se'] / abs(row['mean']))} of the mean" if row["mean"] else ""
        said.append(f"The standard error is {findings.rounding.error(row['se'])} {findings.units}{share}.")
    said.append(f"The estimator is “{findings.estimator.title}”.")
    if rests_on := findings.estimator.rests_on if row["se"] >= 0 else "":
        said.append(f"It assumes that {rests_on[0].lower()}{rests_on[1:]}")
    if findings.name == "model_based" and "model_assisted" in findings.whole.index:
        other, number = findings.whole.loc["model_assisted"], findings.rounding
        if other["se"] >= 0:
            said.append(
                f"The model-assisted estimate, which holds even if the map is biased, is {number(other['mean'])} "
                f"{findings.units} ({number.span(other['ci_low'], other['ci_high'])})."
            )
    if results.truth is not None and (truth := results.truth.set_index("zone")["mean"].get(ALL)) is not None:
        said.append(
            f"The data are simulated, and the true mean is {findings.rounding(truth)} {findings.units}."
        )
    return " ".join(said)


def _cautions(results: Results, findings: Findings | None) -> list[str]:
    said = []
    if findings is not None:
        whole, row = findings.whole, findings.headline
        apart = whole.index[(whole["ci_low"] > row["ci_high"]) | (whole["ci_high"] < row["ci_low"])]
        if len(apart):
            names = listing([f"“{estimator_of(name).title}”" for name in apart], 9)
            said.append(f"The estimators disagree: the interval above does not overlap that of {names}.")
        if (
            findings.name == "model_based"
            and findings.total_units
            and len(negative := findings.leading.query("mean < 0")["zone"])
        ):
            said.append(
                f"The mean is negative in {counted(len(negative), 'zone')}: {listing([*map(zone_name, negative)])}. "
                "A stock cannot be negative, so the map is wrong there."
            )
        if findings.name.startswith("hybrid") and not results.design.to_dict()["remainder_merged"]:
            share = results.design.segments.remainder / results.design.n_pixels
            if share >= _NOTABLE_OUTSIDE:
                said.append(
                    f"Of the forest, {percent(share)} lies in no segment, so the sample does not cover it."
                )
    coverage = results.map_coverage
    if (share := coverage.get("outside_range_share", 0)) >= _NOTABLE_OUTSIDE:
        said.append(
            f"On {percent(share)} of the area the predictors lie outside the range of the plots. The interval does "
            "not allow for a model that fails there."
        )
    # Without zones or a mask, the area is by definition that which has values.
    lost = 0 if results.zones is None and results.mask is None else coverage.get("left_out_ha", 0)
    if findings is not None and lost:
        share = lost / (lost + findings.whole.loc["model_based", "area_ha"])
        if share >= _NOTABLE_LEFT_OUT:
            said.append(
                f"The map has no value on {significant(lost)} ha ({percent(share)}), which its figures omit."
            )
    more = [
        f"{len(results.warnings) - 4:,} more warnings are listed under “Assumptions and what was left out”."
    ]
    return [*said, *(results.warnings if len(results.warnings) <= 5 else results.warnings[:4] + more)]


def _figures(findings: Findings, rows: pd.DataFrame) -> tuple[list[tuple[str, str]], list[list[str]]]:
    """The columns that the tables of estimates share."""
    units, number = findings.units, Rounding.to_suit(rows["mean"], rows["se"])
    number = Rounding(max(number.decimals, findings.rounding.decimals))
    columns = [("Mean", units), (f"{findings.level} interval", units), ("Standard error", units)]
    cells = [
        [NONE] * 3
        if math.isnan(row.mean)
        else [number(row.mean), number.span(row.ci_low, row.ci_high), number.error(row.se)]
        for row in rows.itertuples()
    ]
    if rows["area_ha"].notna().any():
        area = Rounding.to_suit(rows["area_ha"], ())
        columns.insert(0, ("Area", "ha"))
        cells = [
            [area.no_finer_than(hectares, 4).error(hectares), *row]
            for hectares, row in zip(rows["area_ha"], cells, strict=True)
        ]
    if findings.total_units and rows["total"].notna().any():
        scale, word = magnitude(rows["total"].abs().median())
        # One digit of the usual error, or two of the first row's, so that the decimal points line up.
        total = Rounding.to_suit(
            rows["total"], min(3 * rows["total_se"].median(), rows["total_se"].iloc[0]), scale
        )
        columns.append(("Total ± standard error", word + findings.total_units))
        for row, value, error in zip(cells, rows["total"], rows["total_se"], strict=True):
            own = total.no_finer_than(error, 3)
            row.append(NONE if math.isnan(value) else f"{own.error(value)} ±\u00a0{own.error(error)}")
    return columns, cells


def _whole_table(findings: Findings) -> Table:
    columns, cells = _figures(findings, findings.whole)
    rows = [
        [f"{estimator_of(name).title}\n{counted(n, estimator_of(name).unit)}", *row]
        for name, n, row in zip(findings.whole.index, findings.whole["n"], cells, strict=True)
    ]
    note = "The estimators share data and differ in what they assume, so they are not to be averaged."
    return Table(
        "The whole area, by estimator", [("Estimator", ""), *columns], rows, when(len(rows) > 1, note)
    )


def zone_section(results: Results, findings: Findings | None) -> Section | None:
    if findings is None or findings.table["zone"].nunique() == 1:
        return None
    blocks: list[Block] = [_zone_table(findings), _interval_chart(results, findings)]
    if len(findings.whole) > 1 or results.truth is not None:
        blocks.append(_side_by_side(results, findings))
    return Section("zones", "Zones", blocks)


def _zone_table(findings: Findings) -> Table:
    shown = findings.leading.iloc[:MOST_ROWS]
    columns, cells = _figures(findings, shown)
    rows = [[zone_name(zone), *row] for zone, row in zip(shown["zone"], cells, strict=True)]
    note = "The whole area is the union of the zones. Zones can share errors, so their standard errors do not add up."
    note += when(shown["mean"].isna().any(), f" A dash ({NONE}) marks a zone without an estimate.")
    note += cut_note(len(findings.leading), "estimates.csv")
    caption = f"Each zone, by the estimator “{findings.estimator.title}”"
    return Table(caption, [("Zone", ""), *columns], rows, note, first_is_whole=True)


def _interval_chart(results: Results, findings: Findings) -> Picture:
    zones, remark = charts.largest_zones(findings.table)
    xlabel = f"Mean and {findings.level} interval ({findings.units})"
    draw = partial(
        charts.draw_intervals, table=findings.table, zones=zones, xlabel=xlabel, truth=results.truth
    )
    count = len(findings.whole)
    image = wide_image(
        draw, charts.rows_height(len(zones), count), count + 1, f"{xlabel}, by zone and estimator"
    )
    return Picture(f"Means with their {findings.level} confidence intervals. {remark}", [image])


def _side_by_side(results: Results, findings: Findings) -> Table:
    table, names = findings.table, list(findings.whole.index)
    number = Rounding.to_suit(table["mean"], table["se"].median())

    def cell(row: Any) -> str:
        return NONE if math.isnan(row.mean) else f"{number(row.mean)}\n{number.span(row.ci_low, row.ci_high)}"

    zones = list(dict.fromkeys(table["zone"]))
    rows = {zone: [zone_name(zone), *[NONE] * len(names)] for zone in zones[:MOST_ROWS]}
    for row in table[table["zone"].isin(rows) & table["estimator"].isin(names)].itertuples():
        rows[row.zone][1 + names.index(row.estimator)] = cell(row)
    columns = [("Zone", ""), *((estimator_of(name).title, findings.units) for name in names)]
    if results.truth is not None:
        truth = results.truth.set_index("zone")["mean"]
        columns.append(("True value", findings.units))
        rows = {zone: [*row, number(truth.get(zone, math.nan))] for zone, row in rows.items()}
    caption = f"The estimators side by side: means and {findings.level} intervals"
    note = cut_note(len(zones), "estimates.csv")
    return Table(caption, columns, list(rows.values()), note, secondary=True, first_is_whole=True)

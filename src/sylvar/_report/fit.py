"""The section on the models: their fit, their residuals and how far they are stretched."""

from functools import partial
from typing import Any

from sylvar._display import readable
from sylvar._report import charts
from sylvar._report.blocks import (
    MOST_ROWS,
    NARROW,
    Block,
    Facts,
    Image,
    Picture,
    Section,
    Table,
    Text,
    drawing,
)
from sylvar._report.findings import Findings
from sylvar._report.numbers import Rounding, counted, label, percent, plain, significant, when, zone_name
from sylvar._report.results import Results

_IN_RESPONSE_UNITS = ("RMSE", "residual SD")
_WORDS = {
    "df": "degrees of freedom",
    "mean": "equation",
    "conditional R²": "share of error an intercept removes",
}


def fit_section(results: Results, findings: Findings | None) -> Section | None:
    blocks: list[Block] = []
    if results.model:
        blocks += [Text("The model of the map", "heading")] * bool(results.shot_model)
        blocks += _model(results.model, results.map_units, _map_reach(results))
    blocks += _checks(results)
    if results.shot_model:
        blocks += [Text("The model of the shots", "heading")] * bool(results.model)
        blocks += _model(results.shot_model, results.map_units, _shot_reach(findings))
    return Section("model", "Model and fit", blocks) if blocks else None


def _map_reach(results: Results) -> str:
    if not (coverage := results.map_coverage):
        return ""
    outside, negative = coverage["outside_range_share"], coverage["negative_share"]
    said = f"Of the mapped area, {percent(outside) if outside else 'none'} lies outside the plots' predictor range."
    clipping = "Such values are kept, since setting them to 0 would bias the mean."
    return said + when(negative > 0, f" The prediction is negative on {percent(negative)} of it. {clipping}")


def _shot_reach(findings: Findings | None) -> str:
    for name in ("hybrid_all_shots", "tracks"):
        if findings is not None and name in findings.whole.index:
            sentences = str(findings.whole.loc[name, "note"]).split(". ")
            return "".join(f"{each.rstrip('.')}." for each in sentences if "plots' predictor range" in each)
    return ""


def _model(model: Any, units: str, reach: str) -> list[Block]:
    kind = "A bootstrapped learner" if model.form == "learner" else f"A {model.form} model"
    units = "transformed scale" if model._response.is_transformed else units
    facts = [("Formula", model.formula)]
    for name, value in model._all_facts().items():
        text = significant(value) if isinstance(value, float) and name != "df" else readable(value)
        text = plain(value) if name == "df" else text
        name = _WORDS.get(name, name)
        if name == "R²" and model.form == "linear" and "Intercept" not in model.terms:
            name = "R² about zero (no intercept)"
        facts.append((name[0].upper() + name[1:], f"{text} {units}" if name in _IN_RESPONSE_UNITS else text))
    facts += [
        (f"Plots' range of {name}", f"{plain(low)} to {plain(high)} (its units)")
        for name, (low, high) in model._ranges.items()
    ]
    blocks: list[Block] = [Text(f"{kind} was fitted on {counted(model.n, 'plot')}. {reach}"), Facts(facts)]
    if model.form != "learner":
        rows = [
            [term, significant(b, 4), significant(se, 3), p if isinstance(p, str) else significant(p, 2)]
            for term, b, se, p in model._table()[1:]
        ]
        for number, row in enumerate(rows if model.form == "power" else ()):
            row[0] = f"b{number} ({row[0] if number else 'factor'})"
        columns = [("Term", ""), ("Coefficient", ""), ("Standard error", ""), ("p-value", "")]
        note = (
            f"The coefficients take the predictors, in the units of their files, to the response ({units})."
        )
        blocks.append(Table("Coefficients", columns, rows, note))
    if plots := model._plots:
        errors = plots.observed - plots.fitted
        residuals = partial(
            charts.draw_residuals, fitted=plots.fitted, residuals=errors, sd=plots.residual_sd, units=units
        )
        images = [
            Image(
                drawing(partial(_draw_fit, model=model, units=units), (NARROW, 3.5)),
                "Observed against fitted values",
            ),
            Image(drawing(residuals, (NARROW, 3.5)), "Residuals against fitted values"),
        ]
        caption = (
            "Observed values and residuals against fitted values. Where the model holds, the points scatter evenly "
            "about the line, and about 95% lie in the band of two residual standard deviations (SD). Here "
            f"{percent(float((abs(errors) <= 2 * plots.residual_sd).mean()))} do."
        )
        blocks.append(
            Picture(caption + when(model.form == "learner", " Fitted values are out of bag."), images)
        )
    return blocks


def _draw_fit(ax: Any, model: Any, units: str) -> None:
    model.plot(ax).set(title="", xlabel=label(f"Fitted ({units})"), ylabel=label(f"Observed ({units})"))
    charts.legend_above(ax, 3)


def _checks(results: Results) -> list[Block]:
    """The probability plots' mean residual in each zone."""
    if results.model_checks is None:
        return []
    checks, units = results.model_checks, results.map_units
    checks = checks[checks["n"] > 0].iloc[:MOST_ROWS]
    number = Rounding.to_suit(checks["mean_residual"], checks["se"].median())
    rows = [
        [
            zone_name(row.zone),
            f"{row.n:,}",
            number(row.mean_residual),
            number.span(row.ci_low, row.ci_high),
            f"The map is too {'low' if row.mean_residual > 0 else 'high'}"
            if row.flagged
            else "No bias found"
            if row.se >= 0
            else "Too few plots",
        ]
        for row in checks.itertuples()
    ]
    columns = [
        ("Zone", ""),
        ("Plots", ""),
        ("Mean residual", units),
        (f"{100 * results.level:g}% interval", units),
        ("Finding", ""),
    ]
    note = (
        f"A residual is plot minus map. Chance alone marks about {plain(100 * (1 - results.level))}% of the zones. "
        "Zones without plots are not listed."
    )
    return (
        [Table("Do the plots contradict the map?", columns, rows, note, words=1, secondary=True)]
        if rows
        else []
    )

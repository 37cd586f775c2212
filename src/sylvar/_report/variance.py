"""Where the variance comes from, and what would shrink it most."""

import math
from functools import partial

import pandas as pd

from sylvar._report import charts
from sylvar._report.blocks import Block, Picture, Section, Table, Text, wide_image
from sylvar._report.estimators import estimator_of
from sylvar._report.findings import Findings, variance_sources
from sylvar._report.numbers import Rounding, percent, plain, significant, zone_name
from sylvar._report.results import Results
from sylvar._result import ALL

_NAMES = {
    "sampling": "sampling",
    "parameter": "the model's parameters",
    "pixels": "the pixels' errors and their correlation",
    "conversion": "the conversion factors",
}
_MOST_ZONES = 12


def levers(sources: pd.DataFrame) -> pd.DataFrame:
    """The sources as they can be changed: the residual and spatial terms both scale with the pixels' variance."""
    return sources.assign(pixels=sources["residual"] + sources["spatial"])[list(_NAMES)]


def standard_error_with(variances: pd.Series, source: str, kept: float) -> float:
    """√(Σv − (1 − kept)·v[source]): the standard error if only that share of one source remained."""
    return math.sqrt(max(variances.sum() - (1 - kept) * variances[source], 0))


def variance_section(results: Results, findings: Findings | None) -> Section | None:
    if findings is None:
        return None
    title, variances = "Where the variance comes from", levers(variance_sources(findings.whole)).iloc[0]
    if not findings.headline["se"] > 0:
        return Section("variance", title, [Text(_no_variance(findings))])
    variances = variances[variances > 0].sort_values(ascending=False)
    blocks: list[Block] = [Text(_advice(results, findings, variances))]
    if remarks := _remarks(results, findings):
        blocks.append(Text(remarks))
    return Section("variance", title, [*blocks, _table(results, findings, variances), *_chart(findings)])


def _no_variance(findings: Findings) -> str:
    if findings.headline["se"] == 0:
        return "The variance is 0, since the inputs were given as free of error."
    if findings.name == "model_based" and math.isfinite(findings.headline["mean"]):
        return (
            "The variance is unknown, since the map has no error layer. To get an interval, give the pixels' "
            "standard error as sd under [map], or add a probability sample of plots."
        )
    return f"The variance is unknown. {findings.headline['note']}"


def _remedy(results: Results, findings: Findings, source: str) -> str:
    """What halves a source's variance."""
    if source == "sampling":
        return findings.estimator.more
    if source == "conversion":
        return "factors whose standard errors are 29% smaller"
    if source == "pixels":
        means = "better predictors" if results.model else "a better map"
        return f"{means}, with pixel errors 29% smaller"
    if findings.name == "hierarchical":
        return "about twice as many plots and first-phase units"
    model = results.shot_model if findings.estimator.unit == "shot" else results.model
    return (
        f"about twice as many plots to fit the model on{f' (now {model.n:,})' if model and model.n else ''}"
    )


def _advice(results: Results, findings: Findings, variances: pd.Series) -> str:
    source, se = str(variances.index[0]), findings.headline["se"]
    number, units = Rounding.to_suit(se, se / 3), findings.units
    halved, without = (standard_error_with(variances, source, kept) for kept in (0.5, 0))
    halving = (
        f"Halving that source needs {_remedy(results, findings, source)}, and would take the standard error "
        f"from {number(se)} to {number(halved)} {units}."
    )
    if len(variances) == 1:
        return f"All the variance for the whole area comes from {_NAMES[source]}. {halving}"
    return (
        f"Of the variance for the whole area, {percent(variances.iloc[0] / variances.sum())} comes from "
        f"{_NAMES[source]}, so work there would shrink it most. {halving} Without this source, "
        f"{number.error(without)} {units} would remain."
    )


def _remarks(results: Results, findings: Findings) -> str:
    said, sources = [], variance_sources(findings.whole).iloc[0]
    zones = findings.leading[(findings.leading["zone"] != ALL) & (findings.leading["se"] > 0)]
    if len(zones) > 1:
        largest = levers(variance_sources(zones)).idxmax(axis=1).value_counts()
        name = _NAMES[largest.index[0]]
        where = "all" if largest.iloc[0] == len(zones) else f"{largest.iloc[0]:,} of the"
        said.append(f"In {where} {len(zones):,} zones with a known error, the largest source is {name}.")
    correlogram = results.biomass.attrs.get("correlogram") if results.biomass is not None else None
    if correlogram is not None and sources["residual"] > 0:
        if (share := sources["spatial"] / sources.sum()) >= 0.1:
            said.append(
                f"The correlation between pixels' errors makes {percent(share)} of the variance, so the interval "
                f"depends on its range of {plain(correlogram.range)} m."
            )
        elif not correlogram.range:
            said.append("Pixels' errors are taken as independent. Any correlation would widen the interval.")
        else:
            said.append(
                f"Pixels' errors are taken as correlated over {plain(correlogram.range)} m. A longer range would "
                "widen the interval."
            )
        if "loading" not in results.biomass:  # type: ignore[operator]
            said.append(
                "The map's error layer holds no error that all pixels share, such as that of its model's "
                "parameters. That source is missing here, and over a large area it can be the largest."
            )
    return " ".join(said)


def _table(results: Results, findings: Findings, variances: pd.Series) -> Table:
    se, units = findings.headline["se"], findings.units
    number = Rounding.to_suit(se, se / 3)
    rows = [
        [
            _NAMES[source].removeprefix("the ").capitalize(),
            significant(variance),
            percent(variance / variances.sum()),
            *(number.error(standard_error_with(variances, source, kept)) for kept in (0.5, 0)),
            _remedy(results, findings, source).capitalize(),
        ]
        for source, variance in variances.items()
    ]
    columns = [("Source", ""), ("Variance", f"({units})²"), ("Share", ""), ("Error if halved", units)]
    columns += [("Error if removed", units), ("What would halve it", "")]
    note = f"“Error” is the standard error, now {number(se)} {units}. Each row changes one source alone."
    if findings.name == "model_based" and results.model:
        note += " Better predictors would also shrink the parameters' term."
    caption = f"Sources of variance for the whole area, by the estimator “{findings.estimator.title}”"
    return Table(caption, columns, rows, note, words=1)


def _chart(findings: Findings) -> list[Block]:
    whole, leading = (rows[rows["se"] > 0] for rows in (findings.whole, findings.leading))
    area = findings.leading["area_ha"].where(findings.leading["se"] > 0)
    zones, remark = charts.choose_zones(findings.leading, _MOST_ZONES, area, "largest with a known error")
    leading = leading[leading["zone"].isin(zones)]
    panels = [
        (whole, [estimator_of(name).title for name in whole.index], "for the whole area, by estimator."),
        (
            leading,
            list(map(zone_name, leading["zone"])),
            f"by zone, for “{findings.estimator.title}”. {remark}",
        ),
    ]
    pictures: list[Block] = []
    for rows, names, what in [panel for panel in panels if len(panel[0]) > 1] or panels[:1]:
        sources = variance_sources(rows).clip(lower=0)
        if (count := int((sources > 0).any().sum())) > 1:
            draw = partial(charts.draw_shares, names=names, variances=sources)
            image = wide_image(draw, 0.7 + 0.25 * len(rows), count, "Shares of the variance by source")
            pictures.append(Picture(f"Shares of the variance {what}", [image]))
    return pictures

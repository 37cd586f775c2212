"""The page says what the tables say, for a job of any shape."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from job.running import COARSE, DOMAIN, MAP, MODEL, MODELLED, NO_MAPS, PLOTS, PREDICTORS, SHOTS
from report.reading import assert_shown

from sylvar._report.numbers import Rounding, percent

TITLES = {
    "model_based": "Model-based",
    "model_assisted": "Model-assisted",
    "hybrid_all_shots": "Hybrid, all shots",
    "hybrid": "Hybrid",
    "post_stratified": "Post-stratified",
    "srs": "Plots alone",
}
SCALES = {"million": 1e6, "thousand": 1e3}


def scale_of(text):
    return next((scale for word, scale in SCALES.items() if word in text), 1)


def assert_figures(header, cells, row):
    assert_shown(cells[1].removeprefix("<"), row.area_ha)
    if math.isnan(row["mean"]):
        assert cells[2:] == ["–"] * 4
    else:
        assert_shown(" ".join(cells[2:5]), row["mean"], row.ci_low, row.ci_high, row.se)
        if "<" not in cells[5]:
            assert_shown(cells[5], row.total / scale_of(header[5]), row.total_se / scale_of(header[5]))


def test_the_answer_comes_first(full):
    row, assisted = (full.outcome.rows(name).loc["(all)"] for name in ("model_based", "model_assisted"))
    assert full.text.startswith("1 Result The mean biomass over")
    assert_shown(full.between("over", "The total"), row.area_ha, row["mean"], 95, row.ci_low, row.ci_high)
    total = full.between("The total is", "(1 Mg")
    assert_shown(total, *row[["mean", "ci_low", "ci_high"]] * row.area_ha / scale_of(total))
    assert_shown(full.between("The standard error is", "of the mean"), row.se, 100 * row.se / row["mean"])
    assert_shown(full.between("map is biased, is", ")"), *assisted[["mean", "ci_low", "ci_high"]])


def test_the_tables_of_estimates(full):
    header, *rows = full.table("The whole area")
    assert header[1:4] == ["Area ha", "Mean Mg/ha", "95% interval Mg/ha"]
    for (name, title), cells in zip(TITLES.items(), rows, strict=True):
        row = full.outcome.rows(name).loc["(all)"]
        assert cells[0].startswith(f"{title} {row.n:,} ")
        assert_figures(header, cells, row)

    header, *rows = full.table("Each zone")
    for cells, (zone, row) in zip(rows, full.outcome.rows().iterrows(), strict=True):
        assert cells[0] == zone.replace("(all)", "Whole area")
        assert_figures(header, cells, row)

    header, *rows = full.table("The estimators side by side")
    for name, title in TITLES.items():
        column, table = header.index(f"{title} Mg/ha"), full.outcome.rows(name)
        for cells, values in zip(rows, table[["mean", "ci_low", "ci_high"]].to_numpy(), strict=True):
            assert_shown(cells[column], *values[np.isfinite(values)])


def test_the_sources_of_variance(full):
    row = full.outcome.rows().loc["(all)"]
    sources = {"Model's": row.var_parameter, "Pixels'": row.var_residual + row.var_spatial}
    rows = full.table("Sources of variance")[1:]
    assert [cells[0].split()[0] for cells in rows] == sorted(sources, key=sources.get, reverse=True)
    for cells in rows:
        part, whole = sources[cells[0].split()[0]], row.se**2
        assert_shown(
            " ".join(cells[1:5]), part, 100 * part / whole, *np.sqrt([whole - part / 2, whole - part])
        )


def test_the_model_the_design_and_what_was_dropped(full):
    model, design, record = (full.outcome.json(f"{name}.json") for name in ("model", "design", "run"))
    for cells, *values in zip(
        full.table("Coefficients")[1:], model["params"], np.diag(model["cov"]) ** 0.5, strict=True
    ):
        assert_shown(" ".join(cells[1:3]), *values)
    outside = record["map_coverage"]["outside_range_share"]
    assert_shown(full.between("Of the mapped area,", "lies outside"), 100 * outside)
    assert_shown(full.between("cut into", "segments"), design["count"])
    assert_shown(full.between("One segment", "Remainder"), design["segment_area_ha"], design["length"])
    assert_shown(full.table("The longest stretches")[1][1], design["longest_gap"])
    dropped = [cells[1] for cells in full.table("What was dropped")[1:] if cells[0] != "Area"]
    assert dropped == [f"{count:,}" for each in record["dropped"].values() for count in each.values()]
    for sentence in record["notes"] + record["warnings"]:
        assert " ".join(sentence.split()) in full.text
    assert all(file["sha256"] in full.text for files in record["inputs"].values() for file in files)


def test_the_verdicts(full):
    table = full.outcome.table("comparison.csv")
    assert set(table.verdict) == {"consistent", "undetermined", "no test"}
    for cells, row in zip(full.table("The verdicts")[1:], table.itertuples(), strict=True):
        assert cells[6].lower().startswith(row.verdict)
        if row.verdict != "no test":
            values = row.n, row.coarse_mean, row.fine_mean, row.detectable, row.t_fixed, row.t_uncertain
            assert_shown(" ".join(cells[1:6]), *values)
            assert ("higher" if row.coarse_mean > row.fine_mean else "lower") in cells[6]


SHAPES = {
    "no error layer": (
        MAP + COARSE,
        "maps variance test",
        "Its error is unknown, so no interval can be given.",
    ),
    "map on zones of a raster": (
        f'[domain]\nzones = "inputs/strata.tif"\n{MAP}sd = 30\ncorrelation_range = 0\n{COARSE}exact = true\n',
        "zones maps variance test",
        "Pixels' errors are taken as independent. Any correlation",
    ),
    "shots": (DOMAIN + SHOTS + 'value = "lorey"\n', "zones variance design", "The mean of lorey over"),
    "heights beside a map": (
        DOMAIN + MAP + SHOTS + 'value = "lorey"\n',
        "zones maps variance design",
        "The estimator is “Model-based”.",
    ),
    "few shots": (
        '[domain]\nmask = "inputs/forest.tif"\n[shots]\npath = "corner.csv"\nvalue = "lorey"\n',
        "variance design",
        "lies in no segment, so the sample does not cover it",
    ),
    "design": ('[domain]\nmask = "inputs/forest.tif"\n' + SHOTS, "design", "The job asks for no estimate."),
    "plots": (PLOTS + 'probability_sample = true\nvalue = "agb"\n', "variance", "All the variance"),
    "model": (PLOTS + '[model]\nformula = "agb ~ lorey"\n', "model", "was fitted on 400 plots"),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_job_of_any_shape_gives_a_page(land, page_of, shape):
    pd.read_csv(land.shots).nlargest(30, "lon").to_csv(land.shots.parents[1] / "corner.csv")
    job, sections, sentence = SHAPES[shape]
    page = page_of(job, shape)
    assert list(page.sections) == ["answer", *sections.split(), "assumptions", "methods", "repeat"]
    assert sentence in page.text
    assert not re.search(r"\b(nan|None|inf)\b|could not be drawn", page.text)
    if "maps" in page.sections:
        assert len(page.drawings("maps")) == 1 + ("sd" in job)


def test_carbon_without_written_maps(page_of):
    page = page_of(f'{MODELLED}{NO_MAPS}units = "carbon"\ncarbon_fraction_sd = 0.05\nlevel = 0.9\n', "carbon")
    row = page.outcome.rows().loc["(all)"]
    assert_shown(
        page.between("stock over", "The total"), row.area_ha, row["mean"], 90, row.ci_low, row.ci_high
    )
    assert page.table("Each zone")[0][2] == "Mean Mg C/ha"
    largest = page.table("Sources of variance")[1]
    assert largest[0] == "Conversion factors"
    assert_shown(largest[1], row.var_carbon_fraction)
    assert "Predicted biomass (Mg/ha)" in page.drawings("maps")[0] and "without the conversion" in page.text


def test_3000_zones(page_of):
    page = page_of(PREDICTORS + PLOTS + MODEL + NO_MAPS, "many", zones=55)
    assert len(page.table("Each zone")) == 2 + 55**2
    assert "Of 3,025 zones, the 40 largest are shown." in page.text
    assert page.path.stat().st_size < 4e6


def test_rounding_never_claims_certainty():
    number = Rounding.to_suit([156.84, 20.0], [2.41, 7.0])
    assert [number(156.84), number(-0.01), number.error(0.01), number.error(0)] == [
        "156.8",
        "0.0",
        "<0.1",
        "0.0",
    ]
    assert [percent(share) for share in (0, 1e-5, 0.996, 0.99999, 1)] == [
        "0%",
        "<0.1%",
        "99.6%",
        ">99.9%",
        "100%",
    ]

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import sylvar as sv
from sylvar.simulate import handbook_tables, plots_needed, population, study
from sylvar.simulate._pool import sample_pixels
from sylvar.simulate._trials import ESTIMATORS, Frame, Survey


@pytest.fixture(scope="module")
def normal():
    return pd.DataFrame({"biomass": stats.norm.ppf(np.linspace(0, 1, 5002)[1:-1], 100, 40)})


def test_a_normal_population_gives_the_textbook_figures(normal):
    row = study(normal, plots=16, draws=2000, interval="t").table.iloc[0]
    for measure, expected in {"bias": 0, "se": 10, "rmse": 10, "reported_se": 10, "coverage": 95}.items():
        assert abs(row[measure] - expected) < 3 * row[f"{measure}_error"]
    errors = [row.bias_error, row.se_error, row.coverage_error]
    assert errors == pytest.approx(np.array([10, 10 / np.sqrt(2), np.sqrt(95 * 5)]) / np.sqrt(2000), rel=0.15)


def test_the_lab_applies_the_public_estimators():
    units = population(size=30).to_dataframe()
    one = np.ones(900)
    frame = Frame(
        units.biomass.to_numpy(), np.c_[one, units.sar], np.c_[one, units.lidar], units.forest.to_numpy()
    )
    rows = np.arange(0, 900, 20)
    survey = Survey(frame, rows, np.arange(0, 900, 5), rows, "jackknife")
    plots, first, reduced, full = units.iloc[rows], units.iloc[::5], "biomass ~ sar", "biomass ~ lidar"
    for public in (
        sv.estimate.srs(plots.biomass),
        sv.estimate.post_stratified(plots.biomass, plots.forest, units.forest.value_counts()),
        sv.estimate.model_assisted(reduced, plots, units),
        sv.estimate.two_phase(full, plots, first),
        sv.estimate.two_auxiliary(reduced, full, plots, first, units),
        sv.estimate.model_based(sv.fit(reduced, plots), units),
        sv.estimate.hierarchical(sv.fit(full, plots), first, "sar", units),
    ):
        assert ESTIMATORS[public.estimator].apply(survey).interval() == pytest.approx(public.interval())


def test_the_default_intervals_hold_at_25_plots():
    names = ["srs", "post_stratified", "model_assisted", "two_auxiliary"]
    assert study(plots=25, estimators=names, draws=2000).table.coverage.between(92.5, 97).all()


def test_the_handbooks_tables_come_out_again():
    result = handbook_tables(draws=100)
    table = result.table
    assert len(table) == 38 and set(table.table) == {"7.3", "7.4", "7.5", "7.6", "7.7", "7.8"}
    assert (abs(table.se - table.handbook_se) < 4 * table.se_error + 0.05 * table.handbook_se).all()
    biased = table[table.handbook_bias > 5]
    assert len(biased) == 5 and (biased.bias / biased.handbook_bias).between(0.7, 1.3).all()
    assert "(28.2)" in repr(result) and len(result.plot().collections) == 7


def test_plots_needed_follow_cochrans_formula(normal):
    found = plots_needed(normal, draws=400)
    assert found["srs"] == pytest.approx((stats.t.ppf(0.95, 44) * 0.4 / 0.1) ** 2, abs=3)
    assert plots_needed(normal, draws=400, assurance=0.9)["srs"] > found["srs"] + 5


def test_a_first_phase_that_is_too_small_is_out_of_reach():
    found = plots_needed(first_phase=40, estimators="two_phase", draws=30)
    assert found["two_phase"] is None and "larger first phase" in found.notes[0]
    assert "out of reach" in repr(found) and found.plot().texts[0].get_text() == "out of reach"


def test_results_depend_on_neither_the_form_of_the_population_nor_its_order():
    dataset, options = population(size=40), {"plots": 20, "first_phase": 60, "draws": 10}
    expected = study(dataset.to_dataframe().iloc[::-1], **options)
    pd.testing.assert_frame_equal(study(dataset.chunk(7), **options).table, expected.table)
    assert list(expected.table.estimator) == list(ESTIMATORS)
    assert "two_auxiliary" in expected._repr_html_() and len(expected.chart().axes) == 4
    forest = study(dataset, mask=dataset.forest, estimators="srs", **options)
    assert forest.truth == pytest.approx(float(dataset.biomass.where(dataset.forest == 1).mean()))


def test_the_pool_follows_ground_area_and_not_the_blocks(monkeypatch):
    latitude = np.arange(59.9, 0, -0.2)
    raster = xr.DataArray(
        latitude[:, None] + np.zeros(200), {"y": latitude, "x": np.arange(200) / 5}
    ).rio.write_crs(4326)
    for size in (20_000, 10**6):
        table = sample_pixels({"value": raster}, (), None, None, size, 0)
        assert table.value.mean() == pytest.approx(26.97, abs=0.35)
    expected = sample_pixels({"value": raster}, (), None, None, 500, 0)
    monkeypatch.setattr("sylvar.simulate._pool.choose_shape", lambda *_: (37, 50))
    pd.testing.assert_frame_equal(
        sample_pixels({"value": raster.chunk(64)}, (), None, None, 500, 0), expected
    )
    assert len(expected) == 500 and "500 of the 60,000 pixels" in expected.attrs["notes"][-1]


def test_surveys_that_cannot_fit_the_model_are_counted(normal):
    rare = normal.assign(soil=np.where(np.arange(5000) % 20, "clay", "peat"))
    result = study(rare, reduced="soil", estimators="model_assisted", plots=14, draws=300)
    assert result.table.draws[0] == pytest.approx(300 * (1 - 0.95**14), abs=30)
    assert "could not be computed" in result.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        {"plots": 1},
        {"draws": 2.5},
        {"estimators": "best"},
        {"estimators": "two_phase"},
        {"level": 95},
        {"interval": "z"},
        {"response": "agb"},
        {"strata": "biomass"},
    ],
)
def test_bad_requests_are_refused(options, normal):
    with pytest.raises(sv.InputError):
        study(normal, **options)

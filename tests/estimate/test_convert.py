import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from small_maps import heights

import sylvar as sv
from sylvar._result import estimate_row

ESTIMATE = sv.Estimate(200.0, {"sampling": 64.0, "parameter": 36.0}, 30, 32, ("Kept.",), estimator="hybrid")
FACTORS = {"carbon_fraction_sd": 0.02, "root_shoot": 0.25, "root_shoot_sd": 0.05}


def table_of(*estimates, level=0.95):
    return pd.DataFrame([estimate_row(f"0{k}", each, 50.0, level) for k, each in enumerate(estimates)])


def test_values_worked_by_hand():
    carbon = sv.convert(ESTIMATE, "carbon", carbon_fraction=0.5, **FACTORS)
    assert (carbon.mean, carbon.units, carbon.estimator) == (125, "Mg C/ha, roots included", "hybrid")
    assert carbon.components == pytest.approx(
        {"sampling": 25, "parameter": 14.0625, "carbon_fraction": 25, "root_shoot": 25}
    )
    assert carbon.df == pytest.approx(30 * (89.0625 / 39.0625) ** 2)
    gas = sv.convert(ESTIMATE, to="CO2e")
    assert (gas.mean, gas.se, gas.df) == pytest.approx((200 * 0.47 * 44 / 12, 10 * 0.47 * 44 / 12, 30))
    assert gas.notes[0] == "Kept." and "taken to be exact" in gas.notes[1]
    assert "Mg CO2e/ha" in repr(gas) and "half-width at 90%" in gas._repr_html_()


def test_the_standard_error_matches_a_simulation_of_the_product():
    mean, fraction, ratio = (
        np.random.default_rng(0).normal([200, 0.47, 0.25], [10, 0.02, 0.05], (200_000, 3)).T
    )
    assert sv.convert(ESTIMATE, "carbon", **FACTORS).se == pytest.approx(
        (mean * fraction * (1 + ratio)).std(), rel=0.005
    )


def test_a_level_is_the_default_of_the_intervals():
    result = sv.convert(ESTIMATE, level=0.8)
    assert result.interval() == ESTIMATE.interval(0.8) and result.interval(0.99) == ESTIMATE.interval(0.99)
    assert result.half_width_percent() == pytest.approx(5 * 1.310415)  # t(0.9; 30)
    assert "80% interval" in repr(sv.convert(result, "carbon"))


@given(st.floats(-0.95, 0.95), st.sampled_from([3, 24, math.inf]), st.sampled_from([0.8, 0.9, 0.99]))
def test_a_row_keeps_the_skewness_of_its_interval(skewness, df, level):
    estimate = sv.Estimate(200.0, {"sampling": 100.0}, df, 25, skewness=skewness)
    for options in ({}, {"to": "carbon", **FACTORS}):
        row = sv.convert(table_of(estimate), level=level, **options).iloc[0]
        alone = sv.convert(estimate, level=level, **options)
        assert (row.ci_low, row.ci_high) == pytest.approx(alone.interval(), rel=1e-5)
        assert row.half_width_percent == pytest.approx(alone.half_width_percent(), rel=1e-5)


def test_a_table_and_its_file_convert_alike(tmp_path):
    unknown = sv.Estimate(80.0, {"sampling": math.nan}, math.nan, 1)
    table = table_of(ESTIMATE, sv.Estimate(-20.0, {"residual": 4.0}, math.inf, 9), unknown)
    original = table.copy()
    table.to_csv(tmp_path / "estimates.csv", index=False)
    result = sv.convert(table, "co2e", level=0.9, **FACTORS)
    from_file = sv.convert(tmp_path / "estimates.csv", "co2e", level=0.9, **FACTORS)
    pd.testing.assert_frame_equal(table, original)
    pd.testing.assert_frame_equal(from_file, result, check_dtype=False)
    np.testing.assert_allclose(result.filter(like="var_").sum(axis=1, skipna=False), result.se**2)
    np.testing.assert_allclose(result[["total", "total_se"]], 50 * result[["mean", "se"]])
    assert result.half_width_percent[1] == pytest.approx(164.48536 * result.se[1] / -result["mean"][1])
    assert result.ci_low.isna().tolist() == [False, False, True]


def test_converting_twice_is_refused_but_a_new_level_is_not(tmp_path):
    table = sv.aggregate(sv.as_map(heights(), sd=3, units="t/ha"), level=0.8)
    assert sv.convert(table).ci_low[0] == pytest.approx(table.ci_low[0])
    carbon = sv.convert(sv.convert(table, level=0.9), "carbon", **FACTORS)
    assert carbon.attrs["units"] == carbon.units[0] == "t C/ha, roots included"
    carbon.to_csv(tmp_path / "carbon.csv", index=False)
    again = sv.convert(tmp_path / "carbon.csv", level=0.95)
    columns = ["mean", "se", "ci_low", "var_carbon_fraction", "var_root_shoot", "level"]
    np.testing.assert_allclose(again[columns], sv.convert(table, "carbon", level=0.95, **FACTORS)[columns])
    native = sv.aggregate(sv.as_map(heights(), sd=3, units="MgC/ha"))
    for done in (
        carbon,
        tmp_path / "carbon.csv",
        native,
        sv.convert(ESTIMATE, "co2e"),
        sv.convert(ESTIMATE, root_shoot=0.2),
    ):
        for options in ({"to": "carbon"}, {"to": "biomass"}, {"root_shoot": 0.2}):
            with pytest.raises(sv.InputError, match="already in"):
                sv.convert(done, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"to": "methane"}, "no conversion"),
        ({"to": "carbon", "carbon_fraction": 47}, "such as 0.47"),
        ({"to": "carbon", "carbon_fraction": 0}, "such as 0.47"),
        ({"to": "carbon", "carbon_fraction_sd": 2}, "not a percentage"),
        ({"carbon_fraction": 0.5}, "no use for it"),
        ({"root_shoot": -0.2}, "such as 0.24"),
        ({"root_shoot_sd": 0.1}, "without root_shoot"),
        ({"level": 90}, "between 0 and 1"),
    ],
)
def test_bad_factors_are_refused(options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.convert(ESTIMATE, **options)


def test_a_table_of_areas_keeps_its_level():
    areas = sv.estimate.AreaEstimates({"A": ESTIMATE})
    with pytest.raises(sv.InputError, match="to_frame"):
        sv.convert(areas, "carbon")
    row = sv.convert(areas.to_frame(level=0.8), "carbon").iloc[0]
    assert row.level == 0.8
    assert (row.ci_low, row.ci_high) == pytest.approx(0.47 * np.array(ESTIMATE.interval(0.8)))


def test_only_estimates_are_converted():
    for given_, message in ((heights(), "aggregate"), (pd.DataFrame({"mean": [1.0]}), "lacks se")):
        with pytest.raises(sv.InputError, match=message):
            sv.convert(given_, "carbon")


def test_a_difference_in_carbon_is_not_converted_again():
    carbon = heights(1)
    codes = carbon.copy(data=np.indices(carbon.shape)[1] % 2)
    biomass = sv.as_map(carbon, 3, sv.Exponential(0), units="Mg C/ha")
    with pytest.raises(sv.InputError, match="already in Mg C/ha"):
        sv.convert(sv.zone_difference(biomass, codes, 0, 1), "carbon")

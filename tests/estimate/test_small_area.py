import math

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import sylvar as sv
from sylvar.estimate import small_area

FORMULA, FULL = "biomass ~ sar", "biomass ~ sar + lidar"
METHODS = ["residual", "extended", "synthetic", "eblup"]


@pytest.mark.parametrize("method", METHODS)
def test_units_means_and_rasters_agree(method, plots, units, landscape, districts):
    means = units.groupby("district")[["sar"]].mean()
    expected = small_area(FORMULA, plots, units, "district", method=method)
    for found in (
        small_area(FORMULA, plots, means, "district", method=method),
        small_area(FORMULA, plots.iloc[::-1], means.to_dict("index"), "district", method=method),
        small_area(FORMULA, plots, landscape, zones=districts.to_crs(4326), method=method),
    ):
        assert set(found) == set(expected)
        for name, each in expected.items():
            assert (found[name].mean, found[name].se, found[name].n) == pytest.approx(
                (each.mean, each.se, each.n), rel=1e-5
            )


@pytest.mark.parametrize("method", METHODS[:3])
def test_the_jackknife_is_near_that_of_leaving_each_plot_out(method, plots, units):
    X, y, inside = (
        np.column_stack([np.ones(80), plots.sar]),
        plots.biomass.to_numpy(),
        plots.district.eq("NW").to_numpy(),
    )
    target = np.array([1, units.sar[units.district == "NW"].mean()])

    def mean(keep):
        if method == "extended":
            return np.append(target, 1) @ np.linalg.lstsq(np.column_stack([X, inside])[keep], y[keep])[0]
        b = np.linalg.lstsq(X[keep], y[keep])[0]
        return target @ b + (method == "residual") * (y - X @ b)[keep & inside].mean()

    found = small_area(FORMULA, plots, units, "district", method=method)["NW"]
    expected = 79 * np.var([mean(np.arange(80) != row) for row in range(80)])
    assert found.mean == pytest.approx(mean(np.ones(80, bool)))
    assert found.variance == pytest.approx(expected, rel=0.1 if method == "residual" else 1e-9)


@pytest.mark.parametrize("method", METHODS[:3])
def test_clusters_of_copies_add_nothing(method, plots, first):
    twice = [
        table.assign(tract=table.index).iloc[np.arange(len(table)).repeat(2)] for table in (plots, first)
    ]
    expected = small_area(FORMULA, plots, area="district", first_phase=first, method=method)["SE"]
    found = small_area(
        FORMULA, twice[0], area="district", first_phase=twice[1], cluster="tract", method=method
    )["SE"]
    assert (found.mean, found.se, found.n) == pytest.approx((expected.mean, expected.se, expected.n))


@pytest.mark.parametrize("method", METHODS)
def test_areas_with_no_plot_or_one_say_so(method, plots, units):
    few = plots[(plots.district != "SE") & ~((plots.district == "SW") & plots.district.duplicated())]
    found = small_area(FORMULA, few, units, "district", method=method)
    assert (found["SE"].estimator, found["SE"].n) == ("synthetic", 0) and "no plot" in found["SE"].notes[0]
    assert found["SE"].se > 0
    assert math.isnan(found["SW"].se) == (method in ("residual", "extended"))


# forestinventory's threephase() for area A, as recorded in the tests of the R package maSAE.
@pytest.mark.parametrize(
    ("method", "sampled", "mean", "g", "external"),
    [
        ("extended", True, 395.188225915315, 1858.20421523992, 1901.21070248208),
        ("residual", True, 394.970300401189, 2310.75305595557, 1903.59586455414),
        ("synthetic", True, 421.525203297324, 725.944853381872, 725.944853381872),
        ("extended", False, 382.640520604325, 1518.74073444941, 1642.05511149775),
        ("residual", False, 382.784115194676, 1995.56107024221, 1642.80462303232),
        ("synthetic", False, 409.339018090812, 410.752867668512, 410.752867668512),
    ],
)
def test_two_auxiliaries_and_three_phases_match_r(method, sampled, mean, g, external, data):
    table = pd.read_csv(data / "tables" / "grisons.csv")
    means = {area: {"mean": value} for area, value in zip("ABCD", (12.85, 12.21, 9.33, 10.45), strict=True)}
    for form, variance in (("g", g), ("external", external)):
        found = small_area(
            "tvol ~ mean + stddev + max + q75",
            table[table.phase_id_3p == 2],
            table if sampled else means,
            "smallarea",
            method=method,
            variance=form,
            first_phase=table[table.phase_id_3p > 0],
            reduced_formula="tvol ~ mean",
            three_phase=sampled,
            boundary_weights="boundary_weights",
        )["A"]
        assert (found.mean, found.variance) == pytest.approx((mean, variance), rel=1e-9)


@pytest.mark.parametrize("form", ["jackknife", "g", "external"])
@pytest.mark.parametrize("method", METHODS[:3])
def test_three_phases_of_clusters_of_copies_add_nothing(method, form, plots, first, units):
    def estimate(plots, first, zero, **more):
        options = {"method": method, "variance": form, "three_phase": True, **more}
        found = small_area(
            FULL, plots, zero, "district", first_phase=first, reduced_formula=FORMULA, **options
        )
        return found["SE"].mean, found["SE"].se, *found["SE"].interval()

    twice = [pd.concat([table.assign(tract=table.index)] * 2) for table in (plots, first, units)]
    assert estimate(*twice, cluster="tract") == pytest.approx(estimate(plots, first, units))


def test_two_auxiliaries_on_rasters_and_in_thin_areas(plots, first, units, landscape, districts):
    few = plots[(plots.district != "SE") & (plots.district != "SW")]
    options = {"first_phase": first[first.district != "SW"], "reduced_formula": FORMULA}
    expected = small_area(FULL, few, units, "district", **options)
    found = small_area(FULL, few, {"sar": landscape.sar}, zones=districts, **options)
    for name in ("NW", "SE"):
        assert (found[name].mean, found[name].se) == pytest.approx((expected[name].mean, expected[name].se))
    assert found["SE"].estimator == "synthetic"
    assert math.isnan(found["SW"].mean) and "first phase" in found["SW"].notes[0]
    lone = first[(first.district != "SW") | ~first.district.duplicated()]
    found = small_area(FULL, few, units, "district", variance="g", **options | {"first_phase": lone})["SW"]
    assert math.isfinite(found.mean) and math.isnan(found.se) and "too few" in found.notes[-1]
    # Where the models agree, the first phase has nothing to add.
    same = small_area(FORMULA, few, units, "district", **options)["NW"]
    assert same.components["first_phase"] == 0
    assert same.mean == pytest.approx(small_area(FORMULA, few, units, "district")["NW"].mean)


def test_reml_maximises_the_dense_restricted_likelihood(plots, units):
    plots = plots.assign(biomass=plots.biomass + 40 * (plots.district == "NW"))
    X, y = np.column_stack([np.ones(80), plots.sar]), plots.biomass.to_numpy()
    together = plots.district.to_numpy()[:, None] == plots.district.to_numpy()

    def deviance(logs):
        inverse = np.linalg.inv(np.exp(logs[0]) * together + np.exp(logs[1]) * np.eye(80))
        e = y - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
        return e @ inverse @ e - np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(X.T @ inverse @ X)[1]

    best = np.exp(optimize.minimize(deviance, [5, 7], method="Nelder-Mead").x)
    details = small_area(FORMULA, plots, units, "district", method="eblup").details
    assert [details["var_area"], details["var_residual"]] == pytest.approx(best, rel=1e-3)


def test_a_model_fitted_elsewhere_brings_its_own_error_to_a_synthetic_estimate(plots, units):
    model = sv.fit(FORMULA, units.iloc[:60])
    found = small_area(model, plots, units, "district", method="synthetic")["NE"]
    expected = sv.estimate.model_based(model, units[units.district == "NE"])
    assert (found.mean, found.se, found.df) == pytest.approx((expected.mean, expected.se, expected.df))


def test_names_that_match_no_area_are_reported(plots, units):
    with pytest.warns(sv.SylvarWarning, match="'nw'"):
        small_area(FORMULA, plots.replace({"district": {"NW": "nw"}}), units, "district")
    with pytest.raises(sv.InputError, match="Name them alike"):
        small_area(FORMULA, plots.assign(district=plots.district.str.lower()), units, "district")


def test_the_result_prints_and_plots(plots, units):
    found = small_area(
        FORMULA, *(table.replace({"district": {"NW": "<b>"}}) for table in (plots, units)), "district"
    )
    assert "<b>" in repr(found) and "&lt;b&gt;" in found._repr_html_()
    assert sorted(found.plot().lines[0].get_xdata()) == sorted(each.mean for each in found.values())


@pytest.mark.parametrize(
    "options",
    [
        {"method": "best"},
        {"area": None},
        {"population": None},
        {"population": {"sar": 1}},
        {"method": "eblup", "cluster": "x"},
        {"reduced_formula": FORMULA},
        {"three_phase": True},
    ],
)
def test_bad_requests_are_refused(options, plots, units):
    with pytest.raises(sv.InputError):
        small_area(FORMULA, plots, **({"population": units, "area": "district"} | options))

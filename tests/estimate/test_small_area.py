import math

import numpy as np
import pytest
from scipy import optimize

import sylvar as sv
from sylvar.estimate import small_area

FORMULA = "biomass ~ sar"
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
    ],
)
def test_bad_requests_are_refused(options, plots, units):
    with pytest.raises(sv.InputError):
        small_area(FORMULA, plots, **({"population": units, "area": "district"} | options))

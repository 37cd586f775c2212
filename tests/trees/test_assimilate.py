import itertools

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import stands

import sylvar as sv
from sylvar.trees._height_error import height_error_variance
from sylvar.trees._omission import fit_omission

COVARIANCE = {name: value for name, value in stands.PAPER.items() if name != "beta"}
SETTINGS = {"group": "pair", "fixed": COVARIANCE, "height_sd": 0.6}
pytestmark = pytest.mark.filterwarnings("ignore:Too few plots")


@pytest.fixture(scope="module")
def inventory():
    return stands.inventory(6)


@pytest.fixture(scope="module")
def result(inventory):
    return sv.trees.assimilate(*inventory, **SETTINGS)


def design(height):
    return np.column_stack([np.ones(len(height)), np.sqrt(height)])


def blup(tops, stems, beta):
    """The log mean, its residual covariance and its gradient, from dense matrices."""
    n = len(tops)
    joint = stands.covariance(
        np.vstack([tops.get_coordinates(), stems[["x", "y"]]]), np.append(tops["height"], stems["h"])
    )
    gain = np.linalg.solve(joint[n:, n:], joint[n:, :n]).T
    mean = design(tops["height"]) @ beta + gain @ (np.log(stems["agb"]) - design(stems["h"]) @ beta)
    return mean, joint[:n, :n] - gain @ joint[n:, :n], design(tops["height"]) - gain @ design(stems["h"])


@pytest.mark.parametrize("method", ["gls", "blup"])
@pytest.mark.parametrize(("form", "link"), [("lognormal", np.expm1), ("first_order", lambda c: c)])
def test_trees_and_plot_match_dense_formulas(inventory, method, form, link):
    tops, stems, plots = inventory
    result = sv.trees.assimilate(*inventory, **SETTINGS, residual=form)
    tops, stems = tops[tops.within(plots.geometry[0])], stems[stems["x"] < stands.WEST + 500]
    beta, cov = result.gls.params, result.gls.cov
    mean, residual, gradient = blup(tops, stems if method == "blup" else stems[:0], beta)
    b = np.exp(mean + residual.diagonal() / 2)
    shared, pairs = np.outer(b, b) * (gradient @ cov @ gradient.T), np.outer(b, b) * link(residual)
    height = (b * beta[1] / (2 * np.sqrt(tops["height"])) * 0.6) ** 2
    expected = {
        "agb": b,
        "var_parameter": shared.diagonal(),
        "var_height": height,
        "var_residual": pairs.diagonal(),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(result.trees.loc[tops.index, f"{name}_{method}"], values, rtol=1e-8)

    scale, estimate = 10 / plots.area[0], result.estimates(method)["p000"]
    sums = {"parameter": shared.sum(), "height": height.sum(), "residual": pairs.trace()}
    sums["spatial"] = pairs.sum() - pairs.trace()
    components = {name: value * scale**2 for name, value in sums.items()}
    assert estimate.components == pytest.approx(components | {"omission": result.omission_model(method).mse})
    assert estimate.mean == pytest.approx(
        b.sum() * scale + result.omission_model(method).plots["fitted"].iloc[0]
    )


def test_ols_has_one_variance_and_no_covariance(inventory, result):
    tops, stems, _ = inventory
    beta, squares = np.linalg.lstsq(design(stems["h"]), np.log(stems["agb"]))[:2]
    expected = np.exp(design(tops["height"]) @ beta + squares / (len(stems) - 2) / 2)
    np.testing.assert_allclose(result.trees["agb_ols"], expected)
    assert (result.plot_table("ols")["var_spatial"] == 0).all()


def test_leaving_a_record_out_equals_kriging_without_it(inventory, result):
    tops, stems, _ = inventory
    stems = stems[stems["x"] < stands.WEST + 500]
    pairs = result.matching.pairs.head(5)
    for tree, stem in zip(pairs["tree"], pairs["stem"], strict=True):
        mean, residual, _ = blup(tops.loc[[tree]], stems.drop(stem), result.gls.params)
        assert result.trees.loc[tree, "agb_blup_left_out"] == pytest.approx(
            np.exp(mean + residual / 2).item()
        )


@pytest.mark.filterwarnings("ignore:.*have no stem")
def test_variance_matches_the_error_on_other_trees():
    """A mild σ, since with the paper's the squared errors' tails need thousands of plots."""
    parameters = stands.PAPER | {"sigma": 0.4}
    _, trees, plots = stands.inventory(200, 24, 1, parameters)
    others = trees[1::2]
    tops = gpd.GeoDataFrame(others, geometry=gpd.points_from_xy(others["x"], others["y"]), crs=stands.CRS)
    result = sv.trees.assimilate(tops, trees[::2], plots, group="pair", fixed=parameters, height_sd=0)
    truth = gpd.sjoin(tops, plots).groupby("zone")["agb"].sum().to_numpy() * 10 / plots.area
    ratios = {}
    for method in ("ols", "gls", "blup"):
        table = result.plot_table(method)
        ratios[method] = (
            (truth - table["agb_detected"]) ** 2 / (table["se"] ** 2 - table["var_omission"])
        ).mean()
    assert (ratios["gls"], ratios["blup"]) == pytest.approx((1, 1), rel=0.15)
    assert ratios["ols"] > 1.25
    errors = {method: np.log(result.trees[f"agb_{method}"] / others["agb"]).std() for method in ratios}
    assert errors["blup"] < 0.9 * errors["ols"]


def test_the_difference_closes_each_plots_account(inventory, result):
    table, trees = result.plot_table(), result.trees
    stems = inventory[1].loc[result.matching.pairs["stem"]]
    matched = trees.loc[result.matching.pairs["tree"]]
    for plot, observed in zip(table.itertuples(), result.omission_model().plots["observed"], strict=True):
        both = matched[
            matched.within(plot.geometry)
            & shapely.contains_xy(plot.geometry, *stems[["x", "y"]].to_numpy().T)
        ]
        error = (both["field_agb"] - both["agb_blup"]).sum() / 1000 / plot.area_ha
        assert plot.field_agb == pytest.approx(plot.agb_detected + observed + error)


def test_row_order_and_biomass_unit_do_not_matter(inventory):
    tops, stems, plots = (table.sample(frac=1, random_state=0) for table in inventory)
    found = sv.trees.assimilate(
        tops, stems.assign(agb=stems["agb"] / 1000), plots, biomass_unit="Mg"
    ).plot_table()
    expected = sv.trees.assimilate(*inventory).plot_table()
    np.testing.assert_allclose(found.sort_values("zone")[["agb", "se"]], expected[["agb", "se"]], rtol=1e-4)


def test_fit_takes_the_plot_table(result):
    table = result.plot_table()
    slope = np.polyfit(table["height_mean"], table["agb"], 1)[0]
    assert sv.fit("agb ~ height_mean", table).params[1] == pytest.approx(slope)


def test_too_few_plots_leave_the_component_unknown():
    with pytest.warns(sv.SylvarWarning, match="Too few plots"):
        result = sv.trees.assimilate(*stands.inventory(2), **SETTINGS)
    estimate, row = result.estimates()["p000"], result.plot_table().iloc[0]
    assert np.isnan([estimate.components["omission"], estimate.se, row["se"], row["agb_correction"]]).all()
    assert row["var_lower_bound"] == pytest.approx(np.nansum(list(estimate.components.values())))
    assert "lower bound" in row["note"]
    assert result.omission_model() is None


def test_a_plot_without_stems_is_predicted_but_not_fitted(inventory):
    tops, stems, plots = inventory
    result = sv.trees.assimilate(tops, stems[stems["x"] > stands.WEST + 50], plots, **SETTINGS)
    row = result.plot_table().iloc[0]
    assert np.isnan(row["field_agb"])
    assert np.isfinite(row["se"])
    assert "p000" not in result.omission_model().plots.index
    assert not result.matching.commissions.within(row.geometry).any()


def test_a_plot_that_the_canopy_model_misses_gets_no_estimate():
    chm, stems = stands.canopy("conifer", 60)
    stems["agb"] = np.exp(1.36 * np.sqrt(stems["h"]) + np.random.default_rng(0).normal(0, 0.3, len(stems)))
    chm[70:100, 20:50] = np.nan
    boxes = [
        shapely.box(x, y - 25, x + 25, y)
        for x, y in np.add([(2, -2), (2, -30), (45, -2)], [stands.WEST, stands.NORTH])
    ]
    with pytest.warns(sv.SylvarWarning, match="no estimate: '2', '3'"):
        result = sv.trees.assimilate(
            sv.trees.detect(chm), stems, gpd.GeoSeries(boxes, crs=stands.CRS), chm=chm, fixed=COVARIANCE
        )
    assert result.plot_table()["agb"].isna().tolist() == [False, True, True]


def test_the_wrong_unit_is_noticed(inventory):
    with pytest.warns(sv.SylvarWarning, match="does not look like Mg"):
        sv.trees.assimilate(*inventory, **SETTINGS, biomass_unit="Mg")


def test_comparison_holds_the_papers_statistics(result):
    table, trees = result.compare().set_index(["level", "statistic"]), result.trees.dropna(subset="field_agb")
    for method in ("ols", "blup", "blup_left_out"):
        error, size = trees["field_agb"] - trees[f"agb_{method}"], trees["field_agb"].mean()
        assert table.loc[("tree", "rmse_percent"), method] == pytest.approx(
            100 * (error**2).mean() ** 0.5 / size
        )
        assert table.loc[("tree", "systematic_error_percent"), method] == pytest.approx(
            100 * error.mean() / size
        )
    assert table.loc[("plot", "mean_se"), "gls"] == pytest.approx(result.plot_table("gls")["se"].mean())


def test_results_show_and_plot(result):
    from matplotlib.figure import Figure

    for shown in (result, result.matching, result.omission_model()):
        assert repr(shown).splitlines()[0] == shown.plot(Figure().subplots()).get_title()
        assert "<table>" in shown._repr_html_()


def test_omission_model_finds_the_true_terms_and_cross_validates_its_choice():
    rng = np.random.default_rng(4)
    statistics = pd.DataFrame(rng.normal(size=(40, 5)), columns=list("abcde"))
    statistics = statistics.assign(twin=2 * statistics["a"], constant=3.3)
    response = (5 + 3 * statistics["a"] - 2 * statistics["c"]).to_numpy() + rng.normal(size=40)
    model = fit_omission(statistics, response)

    def least_squares(terms):
        return np.linalg.lstsq(np.c_[np.ones(40), statistics[list(terms)]], response)

    subsets = [terms for size in range(6) for terms in itertools.combinations("abcde", size)]
    best = min(
        subsets, key=lambda terms: 40 * np.log(least_squares(terms)[1].item()) + len(terms) * np.log(40)
    )
    assert list(model.params.index) == ["Intercept", *best]
    assert {"a", "c"} <= set(best)
    np.testing.assert_allclose(model.params, least_squares(best)[0])
    refits = [
        fit_omission(statistics.drop(k), np.delete(response, k)).predict(statistics)[k]
        for k in range(0, 40, 8)
    ]
    np.testing.assert_allclose(model.plots["left_out"][::8], refits)
    assert fit_omission(statistics, np.zeros(40)).mse == 0


def test_height_variance_follows_the_truth_and_stays_positive():
    rng = np.random.default_rng(0)
    heights = rng.uniform(5, 40, 8000)
    errors = rng.normal(-0.5, 0.05 * heights)
    found = height_error_variance(heights, errors, np.array([10, 20, 30, 60, 100]))
    np.testing.assert_allclose(found[:3], [0.25, 1, 2.25], rtol=0.15)
    assert found[3] == found[4] > found[2]
    assert height_error_variance(heights[:9], errors[:9], heights[:1]) == errors[:9].var(ddof=1)
    assert np.isnan(height_error_variance(heights[:4], errors[:4], heights[:1]))

"""GLS and its diagnostics against dense matrices, finite differences and permutations."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import sylvar as sv
from sylvar._models.gls.likelihood import Likelihood, Parameters, distance_blocks

FULL = ("sqrt(h)", "plot", ("x", "y"), "plot")


def dense(table, sigma, delta, decay, nugget):
    sd = sigma * np.sqrt(table["h"].to_numpy()) ** table["plot"].map(dict(delta)).to_numpy()
    correlation = (1 - nugget) * np.exp(-cdist(table[["x", "y"]], table[["x", "y"]]) / decay)
    correlation *= np.equal.outer(*[table["plot"].to_numpy()] * 2)
    np.fill_diagonal(correlation, 1)
    return correlation * np.outer(sd, sd)


@pytest.fixture(scope="module")
def stems():
    rng = np.random.default_rng(1)
    table = pd.DataFrame(rng.uniform([0, 0, 4], [60, 60, 40], (240, 3)), columns=["x", "y", "h"])
    table["plot"] = rng.choice([2, 10, 7], 240)
    table.loc[1, ["x", "y", "plot"]] = table.loc[0, ["x", "y", "plot"]]
    covariance = dense(table, 0.2, {2: 0.3, 10: 0.6, 7: 0.0}, 8, 0.3)
    table["z"] = 0.4 + 1.3 * np.sqrt(table["h"]) + np.linalg.cholesky(covariance) @ rng.normal(size=240)
    return table


@pytest.fixture(scope="module")
def model(stems):
    return sv.fit_gls("z ~ sqrt(h)", stems, *FULL)


@pytest.mark.parametrize("restricted", [True, False])
@pytest.mark.parametrize("sigma", [None, 0.3])
def test_gradient_matches_finite_differences(stems, restricted, sigma):
    codes, root = pd.factorize(stems["plot"])[0], np.sqrt(stems["h"].to_numpy())
    blocks = distance_blocks(stems[["x", "y"]].to_numpy(), np.append(codes[:-1], 9))
    design = np.column_stack([np.ones(len(root)), root])
    likelihood = Likelihood(design, stems["z"].to_numpy(), np.log(root), codes, blocks, restricted, sigma)

    def solve(point):
        return likelihood.solve(Parameters(point[:3], np.exp(point[3]), point[4]), gradient=True)

    point = np.array([0.1, -0.2, 0.5, 2.0, 0.4])
    slopes = [(solve(point + step).loglik - solve(point - step).loglik) / 2e-6 for step in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(solve(point).gradient, slopes, rtol=1e-5)


def test_ml_likelihood_is_the_normal_density_at_its_peak(stems):
    fit = sv.fit_gls("z ~ sqrt(h)", stems, *FULL, method="ml")
    best = {"sigma": fit.sigma, "delta": fit.delta, "decay": fit.decay, "nugget": fit.nugget}

    def density(**changed):
        return multivariate_normal(fit.predict(stems), dense(stems, **best | changed)).logpdf(stems["z"])

    assert fit.converged
    assert fit.loglik == pytest.approx(density(), rel=1e-10)
    assert all(density(**{name: best[name] * step}) < fit.loglik for name in best for step in (0.98, 1.02))
    assert list(fit.delta.index) == [2, 7, 10]


def test_kriging_matches_the_bordered_system(stems, model):
    new = stems.iloc[:20].assign(h=lambda table: table["h"] + 1)
    joint = dense(pd.concat([new, stems]), model.sigma, model.delta, model.decay, model.nugget)
    design, target = (np.column_stack([np.ones(len(t)), np.sqrt(t["h"])]) for t in (stems, new))
    right = np.vstack([joint[20:, :20], target.T])
    weights = np.linalg.solve(np.block([[joint[20:, 20:], design], [design.T, np.zeros((2, 2))]]), right)
    found = model.krige(new)
    np.testing.assert_allclose(found["prediction"], weights[:-2].T @ stems["z"])
    np.testing.assert_allclose(found["variance"], joint.diagonal()[:20] - (weights * right).sum(axis=0))


def test_kriging_keeps_unusable_rows_and_warns_of_new_groups(model):
    new = pd.DataFrame({"x": [1, np.nan], "y": 1, "h": 16, "plot": 99}, index=["a", "b"])
    with pytest.warns(sv.SylvarWarning, match="did not see"):
        found = model.krige(new)
    assert found.loc["a", "prediction"] == pytest.approx(model.params @ [1, 4])
    assert found.loc["b"].isna().all()


def test_row_order_and_units_do_not_matter(stems, model):
    moved = stems.sample(frac=1, random_state=0).assign(
        x=lambda t: 1e7 + 100 * t["x"], y=lambda t: 100 * t["y"]
    )
    fit = sv.fit_gls("z ~ sqrt(h)", moved, *FULL)
    assert (fit.loglik, fit.decay) == pytest.approx((model.loglik, 100 * model.decay), rel=1e-5)


def test_any_parameter_can_be_held(stems, model):
    for fixed in ({"decay": model.decay}, {"nugget": model.nugget}, {"delta": {7: model.delta[7]}}):
        assert sv.fit_gls("z ~ sqrt(h)", stems, *FULL, fixed=fixed).loglik == pytest.approx(
            model.loglik, abs=1e-6
        )
    fit = sv.fit_gls("z ~ sqrt(h)", stems, *FULL, fixed={"delta": {"7": 1}, "sigma": 0.1, "nugget": 0.9})
    assert (fit.delta[7], fit.sigma, fit.nugget) == (1, 0.1, 0.9)
    assert fit.loglik < model.loglik


def test_a_fit_that_did_not_converge_says_so(stems):
    with pytest.warns(sv.SylvarWarning, match="still rising"):
        fit = sv.fit_gls("z ~ sqrt(h)", stems, *FULL, max_iterations=1)
    assert not fit.converged
    assert "not converged" in repr(fit)
    with pytest.warns(sv.SylvarWarning, match="repeated rows"):
        assert not sv.fit_gls("z ~ sqrt(h)", pd.concat([stems[2:60]] * 2), coordinates=("x", "y")).converged


def test_missing_values_are_dropped_and_counted(stems):
    holed = stems.assign(x=stems["x"].mask(stems.index == 5), plot=stems["plot"].mask(stems.index == 6))
    fit = sv.fit_gls("z ~ sqrt(h)", holed, *FULL)
    assert fit.loglik == pytest.approx(sv.fit_gls("z ~ sqrt(h)", stems.drop([5, 6]), *FULL).loglik)
    assert sum("1 row was dropped" in note for note in fit.notes) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"variance_group": "plot"}, "needs a variance_covariate"),
        ({"correlation_group": "plot"}, "needs coordinates"),
        ({"coordinates": "xy"}, "two columns"),
        ({"coordinates": ("x", "north")}, "no column 'north'"),
        ({"coordinates": ("x", "y"), "fixed": {"range": 5}}, "decay"),
        ({"coordinates": ("x", "y"), "fixed": {"nugget": 0}}, "share a position"),
        ({"coordinates": ("x", "y"), "fixed": {"nugget": 2}}, "from 0 to 1"),
        ({"coordinates": ("x", "y"), "correlation_group": "h"}, "two different positions"),
        ({"variance_covariate": "h - h"}, "is 0 in 240 rows"),
        ({"variance_covariate": "h/h + 1"}, "constant"),
        ({"fixed": {"beta": [1]}}, "one number for each"),
        ({"formula": "z ~ h + I(2*h)"}, "repeats"),
        ({"method": "OLS"}, "REML"),
    ],
)
def test_bad_input_is_refused(stems, arguments, message):
    with pytest.raises(sv.SylvarError, match=message):
        sv.fit_gls(**{"formula": "z ~ h", "data": stems} | arguments)


def test_variogram_matches_a_loop_over_pairs(stems, model):
    r, xy, plot = (
        model.residuals["standardised"].to_numpy(),
        stems[["x", "y"]].to_numpy(),
        stems["plot"].to_numpy(),
    )
    pairs = [(i, j) for i, j in itertools.combinations(range(len(r)), 2) if plot[i] == plot[j]]
    halves = [(r[i] - r[j]) ** 2 / 2 for i, j in pairs if np.hypot(*(xy[i] - xy[j])) < 5]
    first = model.variogram(bins=4, max_distance=20).table.iloc[0]
    assert (first["pairs"], first["semivariance"]) == pytest.approx((len(halves), np.mean(halves)))
    assert first["fitted"] == pytest.approx(1 - (1 - model.nugget) * np.exp(-first["distance"] / model.decay))


def test_normalised_residuals_are_white(model):
    assert (model.residuals["normalised"] ** 2).sum() == pytest.approx(model.df)
    assert model.moran("normalised", max_distance=6).z < 2 < model.moran(max_distance=6).z


@pytest.mark.parametrize("options", [{}, {"max_distance": 0.5}, {"row_standardise": False}])
def test_moran_moments_are_those_of_all_permutations(options):
    values, xy = np.array([1.0, 2, 4, 9, 3, 3.5]), np.random.default_rng(2).random((6, 2))
    xy[5] = xy[4]
    every = [sv.morans_i(order, xy, **options).statistic for order in itertools.permutations(values)]
    found = sv.morans_i(values, xy, **options)
    assert (found.expectation, found.variance) == pytest.approx((np.mean(every), np.var(every)))


def test_moran_refuses_what_it_cannot_test():
    xy = np.random.default_rng(2).random((6, 2))
    for values, options in (([1] * 6, {}), ([*range(5), np.nan], {}), (range(6), {"max_distance": 9})):
        with pytest.raises(sv.InputError):
            sv.morans_i(values, xy, **options)


def test_results_show_and_plot(model):
    from matplotlib.figure import Figure

    for result in (model, model.moran(), model.variogram()):
        assert repr(result).splitlines()[0] == result.plot(Figure().subplots()).get_title()
        assert "<table>" in result._repr_html_()

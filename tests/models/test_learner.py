import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sylvar as sv

RANDOM = np.random.default_rng(3)
PLOTS = pd.DataFrame({"h": RANDOM.uniform(2, 30, 400), "c": RANDOM.uniform(0, 1, 400)})
PLOTS["agb"] = 10 + 8 * PLOTS.h + 30 * PLOTS.c + RANDOM.normal(0, 20, 400)
PIXELS = {"h": RANDOM.uniform(15, 30, 500), "c": RANDOM.uniform(0, 1, 500)}


class Mean:
    """A learner that owes nothing to scikit-learn, and whose bootstrap variance is known."""

    def fit(self, X, y):
        self.mean = y.mean()

    def predict(self, X):
        assert np.isfinite(X).all()
        return np.full(len(X), self.mean)


def parameter_term(model):
    means = np.array([np.mean(column) for column in model._evaluate(PIXELS).gradient])
    return np.sum((means @ model._root @ model._rotation) ** 2)


def test_a_linear_learner_gives_the_analytic_parameter_term():
    analytic = sv.fit("agb ~ h + c", PLOTS)
    model = sv.fit("agb ~ h + c", PLOTS, learner=LinearRegression(), resamples=1000)
    assert parameter_term(model) == pytest.approx(parameter_term(analytic), rel=0.15)
    np.testing.assert_allclose(model.predict(PIXELS), analytic.predict(PIXELS))
    np.testing.assert_allclose(model.standard_error(PIXELS), analytic.standard_error(PIXELS), rtol=0.15)
    assert np.mean(model._evaluate(PIXELS).residual_sd) == pytest.approx(analytic.sigma, rel=0.1)
    replicates = np.column_stack(list(model._evaluate(PIXELS).gradient))
    variance = np.sum((replicates @ model._root @ model._rotation) ** 2, axis=0)
    assert variance.sum() == pytest.approx(replicates.var(axis=1, ddof=1).sum())
    assert variance[:3].sum() == pytest.approx(variance.sum())


def test_clusters_and_strata_give_their_design_variance():
    group = np.arange(400) // 10
    plots = PLOTS.assign(group=group, agb=PLOTS.agb + RANDOM.normal(0, 100, 40)[group])
    clustered = sv.fit("agb ~ h", plots, Mean(), resamples=1500, cluster="group")
    assert parameter_term(clustered) == pytest.approx(plots.groupby("group").agb.mean().var() / 40, rel=0.1)
    assert clustered.df == 39
    pairs = np.arange(400) // 2
    stratified = sv.fit("agb ~ h", plots, Mean(), resamples=1500, strata=pairs)
    assert parameter_term(stratified) == pytest.approx(
        plots.groupby(pairs).agb.var().sum() / 2 / 200**2, rel=0.1
    )


def test_the_residual_sd_is_the_error_on_new_plots_at_each_level():
    random = np.random.default_rng(0)

    def draw(low, high, n):
        h = random.uniform(low, high, n)
        return pd.DataFrame({"h": h, "agb": 10 * h * random.normal(1, 0.2, n)})

    model = sv.fit("agb ~ h", draw(2, 30, 3000), RandomForestRegressor(5), resamples=20)
    for new in (draw(4, 8, 4000), draw(12, 16, 4000), draw(22, 28, 4000)):
        result = model._evaluate({"h": new.h.to_numpy()})
        true = np.mean((new.agb - result.prediction) ** 2) ** 0.5
        assert np.mean(result.residual_sd**2) ** 0.5 == pytest.approx(true, rel=0.15)


def test_the_seed_alone_fixes_the_model():
    forest = make_pipeline(StandardScaler(), RandomForestRegressor(2, max_depth=3))

    def fit(plots, seed):
        return sv.fit("agb ~ h + c", plots, forest, resamples=10, seed=seed)

    model = fit(PLOTS, 1)
    assert model.identity == fit(PLOTS[::-1], 1).identity != fit(PLOTS, 2).identity
    assert not hasattr(forest[-1], "estimators_")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict(PIXELS), model.predict(PIXELS))


def test_holes_never_reach_the_learner_and_repeats_are_put_back():
    model = sv.fit("agb ~ h + log(c)", PLOTS, LinearRegression(), resamples=20)
    h, c = np.array([[5, np.nan, 5], [5, 9, 9.0]]), np.array([[0.5, 0.5, 0], [0.5, 0.5, 0.2]])
    expected = sv.fit("agb ~ h + log(c)", PLOTS).predict({"h": h, "c": c})
    np.testing.assert_allclose(model._evaluate({"h": h, "c": c}).prediction, expected)
    empty = model._evaluate({"h": h * np.nan, "c": c})
    assert np.isnan(empty.prediction).all()
    assert len(list(empty.gradient)) == 20


def test_its_file_describes_it_and_says_how_to_get_it_back(tmp_path):
    model = sv.fit("agb ~ h", PLOTS, LinearRegression(), resamples=20, seed=4)
    model.save(tmp_path / "model.json")
    content = json.loads((tmp_path / "model.json").read_text())
    assert [content[key] for key in ("learner", "resamples", "seed", "n")] == [
        "LinearRegression()",
        20,
        4,
        400,
    ]
    with pytest.raises(sv.ModelError, match=r"model\.json.*sylvar\.fit again"):
        sv.load_model(tmp_path / "model.json")
    assert "residual SD" in repr(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"learner": LinearRegression}, "instance"),
        ({"learner": LogisticRegression()}, "no regressor"),
        ({"learner": RandomForestRegressor(max_depth=-1)}, "cannot be fitted"),
        ({"resamples": 1}, "at least 10"),
        ({"resamples": 10**9}, "limit"),
        ({"form": "power"}, "with a learner"),
        ({"strata": ["a"] * 399 + ["b"]}, "one usable plot in stratum b"),
        ({"strata": np.arange(400) % 2, "cluster": np.arange(400) // 10}, "lies in 2 strata"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(sv.SylvarError, match=message):
        sv.fit("agb ~ h", PLOTS, **{"learner": Mean(), **options})

import pickle
import re

import numpy as np
import pandas as pd
import pyproj
import pytest
from scipy.spatial.distance import pdist, squareform
from small_maps import Line, heights

import sylvar as sv
from sylvar._models import lags

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")


def landscape(rho, n=1200, side=6000, seed=0):
    """Plots in clusters of four, with errors drawn from the dense covariance."""
    random = np.random.default_rng(seed)
    xy = np.repeat(random.uniform(0, side, (n // 4, 2)), 4, axis=0) + random.normal(0, 30, (n, 2))
    errors = np.linalg.cholesky(squareform(rho(pdist(xy))) + np.eye(n)) @ random.normal(size=n)
    h = random.uniform(5, 30, n)
    return pd.DataFrame(
        {"x": 500_000 + xy[:, 0], "y": 6_650_000 + xy[:, 1], "h": h, "agb": 9 * h + 20 * errors}
    )


@pytest.fixture(scope="module")
def plots():
    return landscape(sv.Exponential(300, 0.2))


def test_lags_match_every_pair(monkeypatch):
    random = np.random.default_rng(1)
    xy = random.uniform(0, 1000, (600, 2))
    r = np.sin(xy[:, 0] / 100) + random.normal(size=600)
    i, j = np.triu_indices(600, 1)
    order = np.argsort(pdist(xy))
    found = lags.find_lags(xy, r, np.ones(600))
    assert found.pairs.sum() == len(i)
    for k, part in enumerate(np.split(order, np.cumsum(found.pairs[:-1]).astype(int))):
        a, b = r[i[part]], r[j[part]]
        assert found.correlation[k] == pytest.approx(2 * a @ b / (a @ a + b @ b))
        assert found.distance[k] == pytest.approx(pdist(xy)[part].mean())
    monkeypatch.setattr(lags, "PAIR_BUDGET", 10_000)
    thinned = lags.find_lags(xy, r, np.ones(600))
    assert thinned.pairs.sum() < len(i) / 3
    assert thinned.share.sum() == pytest.approx(1, abs=0.1)
    np.testing.assert_array_equal(thinned.pairs[:4], found.pairs[:4])


@pytest.mark.parametrize("truth", [sv.Exponential(300, 0.2), sv.Spherical(300, 0.4), sv.Gaussian(300, 0.1)])
def test_each_shape_is_recovered(truth):
    model = sv.fit("agb ~ h", landscape(truth))
    found = sv.fit_correlogram(model, type(truth).__name__, crs=32633)
    assert found.resolved
    assert found.range == pytest.approx(300, rel=0.3)
    assert found.nugget == pytest.approx(truth.nugget, abs=0.12)


def test_a_sum_is_recovered_on_average():
    truth = 0.5 * sv.Gaussian(60) + 0.4 * sv.Spherical(700)
    metres = np.array([10, 40, 100, 300, 600, 1000])
    models = [sv.fit("agb ~ h", landscape(truth, seed=seed)) for seed in range(5)]
    found = [sv.fit_correlogram(model, ["gaussian", "spherical"], crs="local")(metres) for model in models]
    np.testing.assert_allclose(np.mean(found, axis=0), truth(metres), atol=0.05)


def test_degrees_row_order_and_a_loaded_model_give_the_same(plots, tmp_path):
    model = sv.fit("agb ~ h", plots)
    found = sv.fit_correlogram(model, crs=32633)
    assert sv.fit_correlogram(sv.fit("agb ~ h", plots[::-1]), crs=32633) == found
    lon, lat = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(plots.x, plots.y)
    degrees = sv.fit("agb ~ h", plots[["agb", "h"]].assign(lon=lon, lat=lat))
    assert sv.fit_correlogram(degrees).range == pytest.approx(found.range, rel=1e-3)
    model.save(tmp_path / "model.json")
    loaded = sv.load_model(tmp_path / "model.json")
    assert sv.fit_correlogram(loaded, plots=plots, crs=32633) == found == pickle.loads(pickle.dumps(found))
    assert sv.fit_correlogram(model, nugget=False, crs=32633).nugget == 0
    assert found.plot().get_title() in repr(found)


def test_distant_plots_say_so_and_give_an_upper_bound():
    random = np.random.default_rng(0)
    x, y = 5000.0 * np.indices((15, 15)).reshape(2, -1)
    plots = pd.DataFrame({"x": x, "y": y, "agb": random.normal(100, 20, 225)})
    with pytest.warns(sv.SylvarWarning, match="5,000 m apart: too far apart to tell"):
        found = sv.fit_correlogram(sv.fit("agb ~ 1", plots), crs="local")
    assert not found.resolved
    assert 3000 < found.range < 10_000


def test_bare_ground_does_not_dilute_the_correlation_in_forest():
    plots = landscape(sv.Exponential(300, 0.2))
    bare = plots.x > 502_400
    noise = np.random.default_rng(1).normal(0, 0.2, len(plots))
    plots = plots.assign(agb=plots.agb.mask(bare, 9 * plots.h + noise), w=np.where(bare, 1e4, 1))
    found = sv.fit_correlogram(sv.fit("agb ~ h", plots, weights="w"), crs="local")
    forest = sv.fit_correlogram(sv.fit("agb ~ h", plots[~bare]), crs="local")
    np.testing.assert_allclose(found([0, 100, 300]), forest([0, 100, 300]), atol=0.03)


def test_correlated_plots_are_reported_with_every_result(plots):
    model = sv.fit("agb ~ h", plots)
    with pytest.warns(sv.SylvarWarning, match="var_parameter is too small"):
        found = sv.fit_correlogram(model, crs="local")
    inflation = 1 + 2 * found(pdist(plots[["x", "y"]])).sum() / len(plots)
    assert float(re.search(r"about ([\d.]+) times", found.notes[0])[1]) == pytest.approx(inflation, rel=0.05)
    assert "fit two" in found.notes[1]
    assert " ".join(found.notes) in sv.aggregate(sv.predict(model, {"h": heights()}, found)).note[0]


@pytest.mark.parametrize("clusters", [None, np.arange(1200) // 4])
def test_a_learner_that_saw_the_neighbours_is_doubted(plots, clusters):
    model = sv.fit("agb ~ h", plots, learner=Line(), resamples=10, cluster=clusters)
    notes = sv.fit_correlogram(model, crs="local").notes
    assert any("neighbours" in note for note in notes) == (clusters is None)


def test_refusals(plots):
    model = sv.fit("agb ~ h", plots)
    for call, message in [
        (lambda: sv.fit_correlogram(model), "no CRS"),
        (lambda: sv.fit_correlogram(model, "cubic"), "spherical"),
        (lambda: sv.fit_correlogram(model, crs="local", max_distance=1), "max_distance"),
        (lambda: sv.fit_correlogram(sv.fit("agb ~ h", plots[:10]), crs="local"), "10 places"),
        (lambda: sv.fit_correlogram(sv.fit("agb ~ h", plots[["agb", "h"]])), "coordinate"),
        (lambda: sv.fit_correlogram(sv.as_model("agb ~ 0 + h", 9, 0.1)), "does not hold its plots"),
    ]:
        with pytest.raises(sv.SylvarError, match=message):
            call()

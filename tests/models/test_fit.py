import copy
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import optimize, stats

import sylvar as sv


def make_plots(n=200, seed=0):
    random = np.random.default_rng(seed)
    h, c, noise = random.uniform(2, 35, n), random.uniform(0, 1, n), random.normal(size=n)
    agb = 3 * h**1.3 * np.exp(0.6 * c) * random.gamma(16, 1 / 16, n)
    line = (60 + 8 * h) * random.gamma(25, 1 / 25, n)
    return pd.DataFrame({"agb": agb, "line": line, "h": h, "c": c, "noise": noise})


PLOTS = make_plots()
KINDS = [
    ("agb ~ h + c", {}),
    ("agb ~ h + c", {"form": "power"}),
    ("agb ~ h + scale(c)", {"form": "power", "variance": "proportional"}),
    ("line ~ h", {"variance": "proportional"}),
    ("line ~ h + poly(c, 2)", {"weights": "1/h", "covariance": "hc3"}),
]


@pytest.mark.parametrize("name", ["ols-norway-origin-quadratic", "ols-wef"])
def test_ols_matches_r(data, reference, name):
    case = reference[name]
    inputs, expected, path = case["inputs"], case["expected"], data / "tables" / case["data"][0]
    model = sv.fit(inputs["formula"], path)
    found = {
        "beta": model.params,
        "beta_cov": model.cov,
        "sigma": model.sigma,
        "df": model.df,
        "r_squared": model.r_squared,
        "loglik": model.statistics["loglik"],
        "prediction": model.predict(inputs["predict_at"]),
        "prediction_se": model.standard_error(inputs["predict_at"]),
        **{
            f"beta_cov_{kind}": sv.fit(inputs["formula"], path, covariance=kind).cov
            for kind in ("hc0", "hc3")
        },
    }
    for key, value in expected.items():
        np.testing.assert_allclose(found[key], value, rtol=case["tolerance"]["rel"], err_msg=key)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("nls-unweighted", {}),
        ("nls-fixed-weights", {"weights": "1/zmean^2"}),
        ("nls-reweighted", {"variance": "proportional", "gamma": "pearson"}),
    ],
)
def test_power_matches_r(data, reference, name, options):
    expected = reference[name]["expected"]
    model = sv.fit("G_m2_ha ~ zmean + p_hmin", data / "tables" / "quatre_montagnes.csv", "power", **options)
    scale = model.gamma or model.sigma
    found = {"beta": model.params, "beta_cov": model.cov, "sigma": scale, "df": model.df}
    for key, value in (found | {"weighted_rss": scale**2 * model.df}).items():
        np.testing.assert_allclose(
            value, expected[key], rtol=reference[name]["tolerance"]["rel"], err_msg=key
        )


def with_pixel_values(plots, raster, name):
    import rasterio

    with rasterio.open(raster) as file:
        values = np.ma.concatenate(list(file.sample(zip(plots.x, plots.y, strict=True), masked=True)))
    return plots.assign(**{name: values.astype(float).filled(np.nan)})


def test_washington(data):
    folder = data / "washington"
    plots = with_pixel_values(
        pd.read_csv(folder / "wa_unit_plots.csv"), folder / "tree_cover_2020_5km.tif", "cover"
    )
    with pytest.warns(sv.SylvarWarning, match="dropped"):
        model = sv.fit("agb_live_mg_ha ~ cover", plots)
    assert model.n == 6866
    np.testing.assert_allclose(model.params, [-30.452885954, 3.280437602], rtol=1e-7)
    np.testing.assert_allclose(
        model.cov, [[6.811241934, -0.1130225338], [-0.1130225338, 0.002732682966]], rtol=1e-7
    )


def test_nouragues(data):
    folder = data / "nouragues"
    plots = with_pixel_values(
        pd.read_csv(folder / "subplots_25m.csv"), folder / "mean_height_25m_derived.tif", "height"
    )
    model = sv.fit("agb_mg_ha ~ height", plots, "power", "proportional")
    assert (model.n, model._plot_area) == (64, 625)
    assert model.gamma == pytest.approx(0.418046, abs=1e-6)
    np.testing.assert_allclose(model.params, [0.547081276, 1.907547747], rtol=1e-6)
    np.testing.assert_allclose(
        model.cov, [[0.472128632, -0.249065607], [-0.249065607, 0.131619313]], rtol=1e-5
    )


def test_a_line_and_its_statistics_in_closed_form():
    model, line = sv.fit("agb ~ h", PLOTS), stats.linregress(PLOTS.h, PLOTS.agb)
    assert model.terms == ("Intercept", "h")
    assert model.params == pytest.approx([line.intercept, line.slope])
    assert model.se == pytest.approx([line.intercept_stderr, line.stderr])
    assert model.r_squared == model.statistics["pseudo_r_squared"] == pytest.approx(line.rvalue**2)
    origin = sv.fit("agb ~ 0 + h", PLOTS)
    squares = (origin.residuals**2).sum()
    assert origin.r_squared == pytest.approx(1 - squares / (PLOTS.agb**2).sum())
    conditional = 1 - (model.residuals**2).sum() / squares
    assert [m.statistics["conditional_r_squared"] for m in (model, origin)] == pytest.approx(
        [conditional] * 2
    )


def test_power_with_zeros_matches_scipy():
    plots = PLOTS.assign(agb=PLOTS.agb.where(PLOTS.index % 9 > 0, 0), h=PLOTS.h.where(PLOTS.index > 2, 0))
    with pytest.warns(sv.SylvarWarning, match="3 rows were dropped: h is 0 or less"):
        model = sv.fit("agb ~ h + c", plots, "power")
    used = plots[3:]
    b, cov = optimize.curve_fit(
        lambda x, a, b, c: a * x[0] ** b * np.exp(c * x[1]), [used.h, used.c], used.agb, [3, 1, 0], ftol=1e-14
    )
    np.testing.assert_allclose(model.params, b, rtol=1e-5)
    np.testing.assert_allclose(model.cov, cov, rtol=1e-4)


@pytest.mark.parametrize("n", [29, 30, 44, 200])
def test_proportional_variance_is_the_fixed_point_of_reweighting(n):
    plots = PLOTS[:n].assign(h=PLOTS.h.round())
    X, y, w = np.column_stack([np.ones(n), plots.h]), plots.line.to_numpy(), np.ones(n)
    for _ in range(100):
        b = np.linalg.solve(X.T * w @ X, X.T @ (w * y))
        fitted = b[0] + b[1] * X[:, 1]
        w = fitted**-2
    order = sorted(range(n), key=lambda i: (fitted[i], y[i]))
    groups = np.split(np.array(order), range(15, n - 14, 15))
    means, sds = np.array([(fitted[g].mean(), (y - fitted)[g].std(ddof=1)) for g in groups]).T
    gamma = means @ sds / (means @ means) if n >= 30 else np.sqrt(np.sum((y / fitted - 1) ** 2) / (n - 2))
    model = sv.fit("line ~ h", plots, variance="proportional")
    assert [*model.params, model.gamma] == pytest.approx([*b, gamma], rel=1e-9)
    np.testing.assert_allclose(model.cov, gamma**2 * np.linalg.inv(X.T * w @ X), rtol=1e-8)
    assert model._evaluate({"h": np.array([-99.0, 0])}).residual_sd == pytest.approx([0, gamma * b[0]])


def test_weights_in_any_form_and_the_pixels_residual_sd():
    by_text = sv.fit("line ~ h", PLOTS, weights="1/h")
    b, cov = np.polyfit(PLOTS.h, PLOTS.line, 1, w=PLOTS.h**-0.5, cov=True)
    for weights in ("1/h", "my weight", list(7 / PLOTS.h), (1 / PLOTS.h).sort_values()):
        model = sv.fit("line ~ h", PLOTS.assign(**{"my weight": 1 / PLOTS.h}), weights=weights)
        np.testing.assert_allclose(model.params, b[::-1])
        np.testing.assert_allclose(model.cov, cov[::-1, ::-1])
    pixels = {"h": np.array([4.0, 9.0])}
    assert by_text._evaluate(pixels).residual_sd == pytest.approx(by_text.sigma * np.array([2, 3]))
    assert model._evaluate(pixels).residual_sd == pytest.approx(model.sigma * PLOTS.h.mean() ** 0.5)


@pytest.mark.parametrize(("formula", "options"), KINDS)
def test_row_order_changes_no_bit(formula, options):
    one, other = (
        sv.fit(formula, plots, **options) for plots in (PLOTS, PLOTS.sample(frac=1, random_state=1))
    )
    assert one.to_dict() == other.to_dict()
    pd.testing.assert_series_equal(one.fitted, other.fitted.sort_index())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("formula", "options"), KINDS)
def test_gradient_by_finite_differences_and_holes(formula, options):
    model = sv.fit(formula, PLOTS, **options)
    columns = {"h": np.array([[5, 20, 30], [np.nan, np.inf, -np.inf]]), "c": np.full((2, 3), 0.3)}
    for array in columns.values():
        array.flags.writeable = False
    result = model._evaluate(columns)
    assert np.isnan(result.prediction).tolist() == [[False] * 3, [True] * 3]
    for k, column in enumerate(result.gradient):
        moved = copy.copy(model)
        moved.params = model.params + 1e-7 * np.eye(len(model.params))[k]
        slope = (moved._evaluate(columns).prediction - result.prediction) / 1e-7
        np.testing.assert_allclose(np.broadcast_to(column, (2, 3))[0], slope[0], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(model._root @ model._root.T, model.cov)
    assert len(pickle.dumps(model)) < 4000


@pytest.mark.filterwarnings("error")
def test_power_is_zero_on_bare_ground_unless_a_predictor_is_missing():
    model = sv.fit("agb ~ h + log(c)", PLOTS, "power", "proportional")
    result = model._evaluate({"h": np.array([0, -3, 0, 5, 0.5]), "c": np.array([1, 1, np.nan, 0, 1])})
    np.testing.assert_allclose(
        result.prediction, [0, 0, np.nan, np.nan, model.params[0] * 0.5 ** model.params[1]]
    )
    assert not np.array([result.residual_sd, *result.gradient])[:, :2].any()


def test_the_rotation_sorts_components_by_their_variance_on_the_plots():
    model = sv.fit("agb ~ h + c", PLOTS, "power")
    gradient = np.column_stack(list(model._evaluate({"h": PLOTS.h.values, "c": PLOTS.c.values}).gradient))
    weighted = sv.fit("agb ~ h + c", PLOTS, "power", "proportional")
    loadings = gradient @ weighted._root @ weighted._rotation
    assert (np.diff((loadings**2).sum(axis=0)) < 0).all()
    np.testing.assert_allclose(weighted._rotation @ weighted._rotation.T, np.eye(3), atol=1e-12)


def test_predict_takes_tables_numbers_and_arrays():
    model = sv.fit("agb ~ h + c", PLOTS)
    a, b, c = model.params
    assert model.predict({"h": 10, "c": 1}) == pytest.approx(a + 10 * b + c)
    np.testing.assert_allclose(model.predict(PLOTS), model.fitted)
    grid = model.predict({"H": np.ma.masked_equal([[10, -9999], [0, 2]], 2), "c": 0})
    np.testing.assert_allclose(grid, [[a + 10 * b, np.nan], [a, np.nan]])
    assert sv.fit("agb ~ 1", PLOTS).predict(PLOTS[:2]) == pytest.approx([PLOTS.agb.mean()] * 2)
    with pytest.raises(sv.InputError, match="'c'"):
        model.predict({"h": 1})


def test_a_transformed_response_gives_no_map():
    model = sv.fit("log(agb) ~ log(h)", PLOTS)
    assert model.predict({"h": 1}) == pytest.approx(model.params[0])
    for use in (lambda: model._root, lambda: model._evaluate({"h": np.ones(2)})):
        with pytest.raises(sv.ModelError, match=r"log\(agb\).*power"):
            use()


def test_forward_selection_matches_partial_f_tests():
    plots = PLOTS.assign(twin=PLOTS.h, **{"c 2": PLOTS.c})
    model = sv.fit("agb ~ noise + `c 2` + h + twin + {noise * 2} + noise:h", plots, select="forward")
    assert model.formula == "agb ~ `c 2` + h"
    small, large = ((sv.fit(f, PLOTS).residuals ** 2).sum() for f in ("agb ~ h", "agb ~ h + c"))
    assert f"c 2 (p = {stats.f.sf((small - large) / (large / 197), 1, 197):.2g})" in model.notes[0]
    assert sv.fit("agb ~ h + noise + c", PLOTS, "power", "proportional", select="forward").terms[1:] == (
        "h",
        "c",
    )
    with pytest.warns(sv.SylvarWarning, match="plots' mean"):
        assert sv.fit("agb ~ noise", PLOTS, select="forward").formula == "agb ~ 1"


def test_plot_area_is_ground_area():
    square = shapely.box(0, 8399738, 60, 8399798)  # 60 m a side in Web Mercator at 60°N
    polygons = gpd.GeoDataFrame(PLOTS, geometry=[square] * len(PLOTS), crs=3857)
    assert sv.fit("agb ~ h", polygons)._plot_area == pytest.approx(900, rel=0.01)
    assert sv.fit("agb ~ h", polygons, plot_area_m2=400)._plot_area == 400
    noted = PLOTS.copy()
    noted.attrs["plot_area_m2"] = 314.0
    assert [sv.fit("agb ~ h", table)._plot_area for table in (noted, PLOTS)] == [314, None]


@pytest.mark.parametrize(
    ("formula", "plots", "options", "message"),
    [
        ("agb ~ h + k", PLOTS.assign(k=5), {}, r"k is constant \(5\)"),
        ("agb ~ k + h", PLOTS.assign(k=0), {}, "k is constant"),
        ("agb ~ k", PLOTS.assign(k=5), {"form": "power"}, "k is constant"),
        ("agb ~ h + c + k", PLOTS.assign(k=2 * PLOTS.h), {}, "k duplicates h,"),
        ("agb ~ h + c", PLOTS[:3], {}, "3 usable rows for the 3 terms Intercept, h, c"),
        ("agb ~ h", PLOTS.assign(h=np.nan), {}, "h is missing in 200"),
        ("agb ~ h", PLOTS.assign(h=0), {"form": "power"}, "0 or less"),
        ("agb ~ height", PLOTS, {}, "no column 'height'"),
        ("agb ~ h", PLOTS, {"variance": "proportional"}, 'form="power"'),
        ("agb ~ 0 + h", PLOTS, {"form": "power"}, "b0"),
        ("agb ~ h:c + c", PLOTS, {"form": "power"}, "first term"),
        ("agb ~ C(h > 9)", PLOTS, {"form": "power"}, "first term"),
        ("agb ~ h + I(c > .5)", PLOTS.assign(agb=PLOTS.agb * (PLOTS.c > 0.5)), {"form": "power"}, "converge"),
        ("~ h", PLOTS, {}, "no response"),
        ("agb ~ h", PLOTS, {"form": "cubic"}, "'linear' or 'power'"),
        ("agb ~ h", PLOTS, {"weights": [1, 2]}, "200 rows"),
        ("agb ~ h", PLOTS, {"weights": "noise"}, "positive"),
        ("agb ~ h", PLOTS, {"gamma": "pearson"}, "proportional"),
        ("agb ~ h", PLOTS, {"cluster": "c"}, "without a learner"),
    ],
)
def test_refusals(formula, plots, options, message):
    with pytest.raises(sv.SylvarError, match=message):
        sv.fit(formula, plots, **options)


def test_display():
    model = sv.fit("agb ~ `<b>`", PLOTS.rename(columns={"h": "<b>"}), "power", "proportional")
    assert "b0·<b>^b1" in repr(model)
    assert "<b>" not in model._repr_html_()
    np.testing.assert_allclose(model.plot().collections[1].get_offsets()[:, 1], PLOTS.agb)


def test_a_model_that_misses_its_plots_mean_says_so():
    height = np.linspace(1, 30, 200)
    table = {"height": height, "agb": 100 + 2 * height}
    miss = np.mean(table["agb"] - height * (height @ table["agb"]) / (height @ height))
    assert f"too low by {miss:.3g}" in sv.fit("agb ~ 0 + height", table).notes[-1]
    assert sv.fit("agb ~ height", table).notes == ()

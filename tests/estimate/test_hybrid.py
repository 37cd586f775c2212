import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from design_oracles import NORTH, WEST, forest_and_shots, placed
from rasters import CRS

import sylvar as sv
from sylvar._result import ESTIMATE_COLUMNS
from sylvar.estimate import _shot_means
from sylvar.estimate._hybrid import hybrid_rows

MASK, SHOTS = forest_and_shots()
GRANULE = "gedi/GEDI04_A_2021150031254_O13948_03_T06447_02_002_01_V002.h5"


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    height = rng.uniform(10, 30, 40)
    return sv.fit("agb ~ height", pd.DataFrame({"height": height, "agb": 8 * height + rng.normal(0, 30, 40)}))


@pytest.fixture(scope="module")
def design():
    return sv.design_sample(placed(MASK), SHOTS)


def by_hand(model, heights):
    predicted, z = model.predict({"height": heights}), np.array([1, np.mean(heights)])
    return predicted.mean(), predicted.var(ddof=1) / len(predicted), z @ np.asarray(model.cov) @ z


def parts(estimate):
    return estimate.mean, estimate.components["sampling"], estimate.components["parameter"]


def box(left, right, top=0, bottom=150):
    return shapely.box(WEST + 30 * left, NORTH - 30 * bottom, WEST + 30 * right, NORTH - 30 * top)


def test_healeys_standard_error():
    biomass = 211.11 + np.resize([-1, 1], 182) * math.sqrt(241.00 * 181)
    model = sv.as_model("agb ~ 0 + I(lorey^2)", 0.3717, 0.0005776397, n=35)
    estimate = sv.estimate.hybrid(model, {"lorey": np.sqrt(biomass / 0.3717)})
    assert parts(estimate) == pytest.approx((211.11, 241.00, 186.3), abs=0.05)
    assert round(estimate.se, 2) == 20.67
    assert estimate.df == pytest.approx(427.33**2 / (241**2 / 181 + 186.33**2 / 34), rel=1e-3)


def test_one_shot_a_segment(model, design, tmp_path):
    estimate, heights = sv.estimate.hybrid(model, design), design.sample.height
    assert parts(estimate) == pytest.approx(by_hand(model, heights))
    assert (estimate.estimator, estimate.n) == ("hybrid", design.segments.count)
    low, high = model._ranges["height"]
    assert f"{np.count_nonzero(~heights.between(low, high))} of {len(heights)} shots" in " ".join(
        estimate.notes
    )
    assert "nearest neighbour" in " ".join(estimate.notes)
    design.save(tmp_path / "design.zip")
    design.sample.sample(frac=1, random_state=0).to_file(tmp_path / "sample.gpkg")
    model.save(tmp_path / "model.json")
    for sample in (tmp_path / "design.zip", str(tmp_path / "sample.gpkg"), design.sample[["height"]]):
        assert parts(sv.estimate.hybrid(str(tmp_path / "model.json"), sample)) == pytest.approx(
            parts(estimate)
        )


def test_all_shots(model, design):
    inside = design.shots[design.shots.segment >= 0]
    for sample in (design, design.shots):
        estimate = sv.estimate.hybrid(model, sample, all_shots=True)
        assert parts(estimate) == pytest.approx(by_hand(model, inside.groupby("segment").height.mean()))
        assert (estimate.estimator, estimate.n) == ("hybrid_all_shots", len(inside))


def test_a_power_model_uses_its_own_gradient(design):
    cov, h = np.array([[0.04, -0.003], [-0.003, 0.0004]]), design.sample.height
    predicted = 2 * h**1.5
    z = np.array([(predicted / 2).mean(), (predicted * np.log(h)).mean()])
    estimate = sv.estimate.hybrid(sv.as_model("agb ~ height", [2, 1.5], cov, "power"), design)
    assert parts(estimate) == pytest.approx((predicted.mean(), predicted.var() / len(h), z @ cov @ z))


def test_a_plain_mean_and_successive_differences(design):
    heights, n = design.sample.height, design.segments.count
    plain = sv.estimate.hybrid("Height", design)
    assert (*parts(plain), plain.df) == pytest.approx((heights.mean(), heights.var() / n, 0, n - 1))
    for sample in (design, design.sample.sample(frac=1, random_state=1)):
        tight = sv.estimate.hybrid("height", sample, variance="successive")
        assert tight.variance == pytest.approx((np.diff(heights) ** 2).sum() / (2 * n * (n - 1)))


def test_a_merged_remainder_weighs_more():
    design = sv.design_sample(placed(MASK), SHOTS, remainder="merge", min_length=700)
    n, heights = design.segments.count, design.sample.height
    w = np.append(np.full(n - 1, 700), 700 + design.segments.remainder) / design.n_pixels
    mean = w @ heights
    assert mean != pytest.approx(heights.mean())
    expected = mean, n / (n - 1) * (w**2 @ (heights - mean) ** 2), 0
    assert parts(sv.estimate.hybrid("height", design)) == pytest.approx(expected)
    assert parts(sv.estimate.hybrid("height", design.sample)) == pytest.approx(expected)


def test_missing_predictors_keep_the_balance_or_say_so(design):
    kept = design.shots.groupby("segment").id.last()
    shots = SHOTS.assign(value=SHOTS.id.map(pd.Series(kept.index, kept.to_numpy())))
    holed, n = sv.design_sample(placed(MASK), shots), design.segments.count
    for all_shots, note in ((False, "drawn again"), (True, "left out")):
        estimate = sv.estimate.hybrid("value", holed, all_shots=all_shots)
        assert (estimate.mean, estimate.n) == (pytest.approx((n - 1) / 2), n) and note in " ".join(
            estimate.notes
        )
    emptied = sv.design_sample(placed(MASK), shots.assign(value=shots.value.where(shots.value >= 5)))
    for all_shots in (False, True):
        with pytest.warns(sv.SylvarWarning, match=f"5 of {n} sampling units"):
            assert sv.estimate.hybrid("value", emptied, all_shots=all_shots).n == n - 5


def test_what_is_no_random_sample_or_no_model_is_refused(model, design):
    logged = sv.fit("log(height) ~ column", SHOTS)
    cases = [
        ((model, design.shots), {}, "all_shots=True"),
        ((model, SHOTS), {"all_shots": True}, "segment"),
        ((logged, design), {}, "transform"),
        (("agb ~ height", design), {}, "sylvar.fit"),
        (("hieght", design), {}, "height"),
        ((None, design), {}, "read_gedi"),
        ((design, SHOTS), {}, "second"),
        ((model, design), {"variance": "g"}, "successive"),
    ]
    for arguments, options, cause in cases:
        with pytest.raises(sv.SylvarError, match=cause):
            sv.estimate.hybrid(*arguments, **options)
    with pytest.warns(sv.SylvarWarning, match="far too small"):
        sv.estimate.hybrid(model, SHOTS.assign(track=SHOTS.row))


def test_zones_are_domains_of_the_design(model, design, monkeypatch):
    monkeypatch.setattr(_shot_means, "_BATCH", 1000)
    lone = design.sample.geometry[3].buffer(0.01)
    shapes = {
        "west": box(0, 101),
        "east": box(101, 290),
        "middle": box(50, 200),
        "one": lone,
        "off": box(400, 500),
    }
    zones = gpd.GeoDataFrame({"name": list(shapes)}, geometry=list(shapes.values()), crs=CRS)
    rows = pd.DataFrame(hybrid_rows(model, design, dict.fromkeys(["(all)", *shapes], 10.0), zones))
    assert tuple(rows) == ESTIMATE_COLUMNS and (rows.total == 10 * rows["mean"])[:-2].all()
    found = rows.set_index(["zone", "estimator"])
    figures = found[["mean", "var_sampling", "var_parameter"]]
    for all_shots in (False, True):
        whole = sv.estimate.hybrid(model, design, all_shots=all_shots)
        assert tuple(figures.loc["(all)", whole.estimator]) == pytest.approx(parts(whole))
        assert "one shot" in found.note["one", whole.estimator] and math.isnan(
            found.se["one", whole.estimator]
        )
        assert "No shot" in found.note["off", whole.estimator] and found.n["off", whole.estimator] == 0
    middle = design.sample.height[design.sample.column.between(50, 199)]
    assert tuple(figures.loc["middle", "hybrid"]) == pytest.approx(by_hand(model, middle))

    shots = design.shots[design.shots.segment >= 0]
    west = shots.assign(w=1 / shots.groupby("segment").id.transform("size"), y=model.predict(shots)).query(
        "column < 101"
    )
    w = west.w / west.w.sum()
    h, u = (values.groupby(west.segment).sum() for values in (w, w * (west.y - w @ west.y)))
    assert h.min() < h.max() / 2  # Some segments straddle the border.
    expected = w @ west.y, (u**2 / (1 - 2 * h + h @ h)).sum()
    assert tuple(figures.loc["west", "hybrid_all_shots"])[:2] == pytest.approx(expected)

    codes = placed(np.broadcast_to(np.where(np.arange(290) < 101, 7, 12), MASK.shape).astype(np.int16))
    coded = pd.DataFrame(hybrid_rows(model, design, zones=codes)).set_index("zone")
    np.testing.assert_allclose(coded.loc[["(all)", "7", "12"], "se"], rows.se[:6])
    assert hybrid_rows(model, design)[0]["area_ha"] == design.area_ha


@pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")
def test_gedi_needs_no_plots(data, tmp_path):
    shots = sv.read_gedi(data / GRANULE)
    rows, columns = (
        ((-5 - shots.geometry.y) // 0.005).astype(int),
        ((shots.geometry.x + 58.2) // 0.005).astype(int),
    )
    mask = np.zeros((200, 160), np.uint8)
    mask[rows, columns] = 1
    design = sv.design_sample(placed(mask, -58.2, -5, 0.005, "EPSG:4326"), data / GRANULE)
    design.save(tmp_path / "design.zip")
    sample, models = design.sample, shots.attrs["models"]
    parameter = 0
    for number, own in sample.groupby("model"):
        fit = models[number]
        x = np.column_stack([np.ones(len(own)), *(own[f"xvar_{k}"] for k in range(1, len(fit["par"])))])
        steps = np.eye(len(fit["par"])) * 1e-4

        def total(par, x=x, fit=fit):
            return fit["bias_correction"] * (np.maximum(x @ par, 0) ** 2).sum()

        z = (
            np.array([total(fit["par"] + step) - total(fit["par"] - step) for step in steps])
            / 2e-4
            / len(sample)
        )
        parameter += z @ fit["vcov"] @ z
    expected = sample.agbd.mean(), sample.agbd.var() / len(sample), parameter
    for source in (design, tmp_path / "design.zip"):
        assert parts(sv.estimate.hybrid(None, source)) == pytest.approx(expected, rel=1e-5)


def test_plots_take_their_nearest_complete_shot():
    rng = np.random.default_rng(0)
    shots = SHOTS.assign(height=SHOTS.height.where(SHOTS.id % 3 > 0), kind=np.where(SHOTS.id % 2, "a", "b"))
    shots = sv.read_points(pd.concat([shots, shots.assign(height=shots.height + 1)]), crs=CRS)
    x, y = WEST + rng.uniform(0, 8000, 200), NORTH - rng.uniform(0, 4000, 200)
    plots = gpd.GeoDataFrame(
        {"agb": x}, np.arange(200)[::-1], geometry=gpd.points_from_xy(x, y), crs=CRS
    ).to_crs(4326)
    usable = SHOTS[SHOTS.id % 3 > 0]
    apart = np.hypot(x[:, None] - usable.x.to_numpy(), y[:, None] - usable.y.to_numpy()) / 0.9996
    expected = np.where(apart.min(axis=1) <= 120, usable.height.to_numpy()[apart.argmin(axis=1)], np.nan)
    assert 10 < np.isnan(expected).sum() < 190
    for table in (shots, shots.iloc[::-1]):
        matched = sv.estimate.match_shots(plots, table, ["height", "kind"])
        np.testing.assert_array_equal(matched.height, expected)
    np.testing.assert_allclose(
        matched.shot_distance.dropna(), apart.min(axis=1)[~np.isnan(expected)], rtol=1e-4
    )
    assert "height" not in plots and set(matched.kind.dropna()) == {"a", "b"}
    with pytest.raises(sv.InputError, match="match_distance"):
        sv.estimate.match_shots(plots, shots, "height", match_distance=0.01)
    with pytest.raises(sv.InputError, match="no CRS"):
        sv.estimate.match_shots(plots, SHOTS, "height")

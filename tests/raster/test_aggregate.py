import dask
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from oracles import FLAT, convolved_pairs, dense_terms, exponential, inside, raster, zone_table
from rasters import write_tif

import sylvar as sv
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import view
from sylvar._io.rasters.raster import as_layer
from sylvar._raster.population import class_areas, domain_areas, population_means

NUMBERS = ["n", "area_ha", "mean", "se", "var_parameter", "var_residual", "var_spatial"]
ZONES = zone_table(west=shapely.box(0, -1500, 900, 0), disc=shapely.Point(1000, -700).buffer(611))


@pytest.fixture(scope="module")
def plots():
    rng = np.random.default_rng(1)
    h, c = rng.uniform(3, 30, 60), rng.uniform(0, 1, 60)
    return pd.DataFrame({"h": h, "c": c, "agb": 4 * h**1.2 * np.exp(0.3 * c) * rng.gamma(25, 1 / 25, 60)})


@pytest.fixture(scope="module")
def predictors():
    rng = np.random.default_rng(2)
    height = rng.uniform(-2, 33, (55, 64))
    height[10:20, 25:40] = np.nan
    return {"h": raster(height), "c": raster(rng.uniform(0, 1, height.shape))}


@pytest.mark.parametrize("form", ["linear", "power"])
def test_every_column_against_the_formulas(plots, predictors, form):
    model = sv.fit(
        "agb ~ h + c", plots, form=form, variance="constant" if form == "linear" else "proportional"
    )
    h, c, b = predictors["h"].values, predictors["c"].values, np.asarray(model.params)
    if form == "linear":
        value, gradient = b[0] + b[1] * h + b[2] * c, np.stack([h * 0 + 1, h, c])
        sd = np.sqrt(np.sum((plots.agb - model.predict(plots)) ** 2) / 57)
    else:
        log = np.log(np.where(h > 0, h, 1))
        value = b[0] * np.exp(b[1] * log + b[2] * c) * (h > 0) + 0 * h
        gradient, sd = value * np.stack([h * 0 + 1 / b[0], log, c]), model.gamma * value
    forest = np.random.default_rng(3).random(h.shape) < 0.7
    biomass = sv.predict(model, predictors, sv.Exponential(200))
    table = sv.aggregate(biomass, ZONES, raster(forest.astype("uint8")), block_size=32)
    members = [inside(predictors["h"], shape) & forest for shape in ZONES.geometry]
    assert list(table.zone) == ["(all)", "west", "disc"]
    for row, member in zip(table.itertuples(), [members[0] | members[1], *members], strict=True):
        n, mean, residual, spatial = dense_terms(raster(value), sd, member, exponential(200))
        z = gradient[:, member & np.isfinite(h)].mean(axis=1)
        terms = [z @ model.cov @ z, residual, spatial]
        assert [row.n, row.area_ha, row.mean, row.df] == pytest.approx([n, n * 0.09, mean, 57])
        assert [row.var_parameter, row.var_residual, row.var_spatial] == pytest.approx(terms, rel=1e-5)
        assert row.ci_high - row.mean == pytest.approx(2.002465 * np.sqrt(sum(terms)), rel=1e-5)
        assert (row.total, row.total_se) == pytest.approx((mean * n * 0.09, row.se * n * 0.09))
    assert table.attrs["left_out_ha"] == pytest.approx(((members[0] | members[1]) & np.isnan(h)).sum() * 0.09)
    assert "Outside the plots' predictor range" in table.note[0]
    pixels = sv.with_standard_error(biomass)
    variance = np.einsum("iyx,ij,jyx->yx", gradient, model.cov, gradient) + sd**2
    np.testing.assert_allclose(pixels.prediction, value, rtol=1e-9)
    np.testing.assert_allclose(pixels.standard_error, np.sqrt(variance), rtol=1e-9)
    np.testing.assert_allclose(
        (biomass.loading**2).sum("component", skipna=False) + biomass.residual_sd**2, variance
    )


def test_files_chunks_and_loaded_maps_agree(plots, predictors, tmp_path):
    model = sv.fit("agb ~ h * c", plots)

    def table(rasters, change=lambda biomass: biomass):
        return sv.aggregate(change(sv.predict(model, rasters, sv.Exponential(400))), ZONES, block_size=30)[
            NUMBERS
        ]

    files = {name: tmp_path / f"{name}.tif" for name in predictors}
    for name, path in files.items():
        write_tif(path, predictors[name].values, transform=predictors[name].rio.transform(), crs=FLAT)
    others = [table({name: array.chunk(size) for name, array in predictors.items()}) for size in (7, 20, 64)]
    others += [
        table(files),
        table(predictors, lambda m: m.compute()),
        table(predictors, lambda m: m.sortby("y")),
    ]
    for other in others:
        pd.testing.assert_frame_equal(other, table(predictors), rtol=1e-6)


def test_an_edited_map_is_never_read_from_its_old_recipe(plots, predictors):
    model = sv.fit("agb ~ h", plots)
    biomass = sv.predict(model, predictors, sv.Exponential(200))
    plain = sv.aggregate(biomass).iloc[0]
    halved = sv.aggregate((biomass * 0.5).assign_attrs(biomass.attrs)).iloc[0]
    assert (halved["mean"], halved.se) == pytest.approx((plain["mean"] / 2, plain.se / 2))
    wider = sv.aggregate(biomass.assign(residual_sd=biomass.residual_sd * 2)).iloc[0]
    assert wider.var_residual == pytest.approx(4 * plain.var_residual)
    assert sv.aggregate(biomass.assign_attrs(correlogram=sv.Exponential(0))).var_spatial[0] == 0
    assert sv.aggregate(biomass.isel(x=slice(0, 10))).n[0] == 550
    with pytest.raises(sv.SylvarError, match="lost its attributes"):
        sv.aggregate(biomass.drop_attrs(deep=False))


def test_predicting_computes_nothing(plots, predictors):
    def refuse(*args, **kwargs):
        raise AssertionError("computed")

    model, lazy = sv.fit("agb ~ h", plots), {"h": predictors["h"].chunk(16)}
    with dask.config.set(scheduler=refuse):
        biomass = sv.predict(model, lazy)
    assert biomass.loading.dims == ("component", "y", "x")
    assert "200 m is assumed" in sv.aggregate(biomass).note[0]


def test_fill_counts_missing_pixels_as_exact(plots, predictors):
    model = sv.fit("agb ~ h", plots)
    without, filled = (sv.aggregate(sv.predict(model, predictors, fill=fill)).iloc[0] for fill in (None, 0))
    assert filled.n == 55 * 64
    assert (filled.total, filled.total_se) == pytest.approx((without.total, without.total_se))


def test_a_map_without_error_says_so(predictors):
    row = sv.aggregate(predictors["h"]).iloc[0]
    assert row["mean"] == pytest.approx(np.nanmean(predictors["h"]))
    assert row[["se", "ci_low", "total_se", "var_spatial"]].isna().all()
    assert "error is unknown" in row.note


def test_raster_zones_equal_polygons(predictors):
    codes = np.full(predictors["h"].shape, np.nan)
    codes[:50, :30], codes[20:, 30:] = 0, 16_777_217
    polygons = zone_table(
        **{"0": shapely.box(0, -1500, 900, 0), "16777217": shapely.box(900, -1650, 1920, -600)}
    )
    biomass = sv.as_map(predictors["h"], 5, sv.Exponential(200))
    by_code, by_shape = (sv.aggregate(biomass, zones, block_size=24) for zones in (raster(codes), polygons))
    pd.testing.assert_frame_equal(by_code, by_shape, rtol=1e-6)
    with pytest.raises(sv.SylvarError, match="whole numbers"):
        sv.aggregate(biomass, predictors["c"])


@given(
    st.lists(st.tuples(st.floats(-200, 1100), st.floats(-1100, 200)), min_size=3, max_size=12),
    st.integers(5, 40),
)
def test_a_pixel_belongs_to_the_zone_that_holds_its_centre(corners, block_size):
    shape = shapely.make_valid(shapely.Polygon(np.add(corners, (0.123, 0.0456))), method="structure")
    values = raster(np.arange(900.0).reshape(30, 30))
    member = inside(values, shape)
    if shape.area > 1 and (member == inside(values, shape.buffer(1e-6))).all():
        row = sv.aggregate(values, zone_table(a=shape), block_size=block_size).iloc[1]
        assert (row.n, np.nan_to_num(row.total)) == (
            member.sum(),
            pytest.approx(values.values[member].sum() * 0.09),
        )


def test_a_border_through_pixel_centres_gives_each_pixel_to_one_zone():
    halves = [shapely.Polygon([(0, 0), (900, -900), corner]) for corner in ((900, 0), (0, -900))]
    for block_size in (7, None):
        table = sv.aggregate(
            raster(np.ones((30, 30))), zone_table(a=halves[0], b=halves[1]), block_size=block_size
        )
        assert list(table.n) == [900, 435, 465]


def test_empty_zones_give_their_reason(predictors):
    zones = zone_table(
        away=shapely.box(9000, 9000, 9900, 9900),
        tiny=shapely.box(1, -5, 5, -1),
        hole=shapely.box(780, -570, 1170, -330),
        half=shapely.box(-300, -300, 300, 0),
    )
    table = sv.aggregate(sv.as_map(predictors["h"], 1), zones).set_index("zone")
    assert list(table.n) == [100, 0, 0, 0, 100]
    for zone, reason in {
        "away": "off the map",
        "tiny": "too small",
        "hole": "lack of a value",
        "half": "50.0%",
    }.items():
        assert reason in table.note[zone]
    assert sv.aggregate(predictors["h"], zones.iloc[:1]).n.tolist() == [0, 0]


def test_only_the_blocks_of_two_far_islets_are_read():
    class Huge(Layer):
        pixels = 0

        def read(self, window):
            Huge.pixels += window.size
            return np.ones(window.shape, "float32")

    grid = as_layer(raster(np.ones((2, 2)), 1.0)).grid
    huge = view(Huge(type(grid)(100_000, 100_000, 0, 0, 1, 1, grid.crs), "huge", "float32"))
    islets = shapely.box(0, -10, 10, 0) | shapely.box(99_990, -100_000, 100_000, -99_990)
    table = sv.aggregate(sv.as_map(huge, 1, sv.Exponential(2000)), zone_table(islets=islets))
    assert table.n[1] == Huge.pixels == 200


def test_weights_are_true_ground_areas():
    latitude = raster(np.repeat(np.arange(59.75, 0, -0.5)[:, None], 4, axis=1), 0.5, "EPSG:4326", (0, 60))
    assert sv.aggregate(latitude)["mean"][0] == pytest.approx(26.97, abs=0.1)
    mercator = raster(np.ones((10, 10)), 100, "EPSG:3857", (0, 8_400_238))
    assert sv.aggregate(mercator).area_ha[0] == pytest.approx(25, rel=0.005)
    feet = raster(np.ones((10, 10)), (100, 50), "EPSG:2927", (1.64e6, 5e5))
    assert sv.aggregate(feet).area_ha[0] == pytest.approx(5e5 * 0.3048**2 / 1e4, rel=1e-3)


@pytest.mark.parametrize("west", [-180, 0, 160])
@pytest.mark.parametrize(
    "zones",
    [
        zone_table(4326, a=shapely.box(175, -20, 180, -15) | shapely.box(-180, -20, -177, -15)),
        zone_table(4326, a=shapely.box(175, -20, 183, -15)),
        zone_table(4326, a=shapely.Polygon([(175, -20), (-177, -20), (-177, -15), (175, -15)])),
        zone_table(4326, a=shapely.box(175, -20, 183, -15)).to_crs(3832),
    ],
)
def test_a_zone_across_the_antimeridian(west, zones):
    longitude = (west + np.arange(0.5, 40 if west == 160 else 360)) % 360
    row = sv.aggregate(raster(np.tile(longitude, (20, 1)), 1.0, "EPSG:4326", (west, -10)), zones).iloc[1]
    assert (row.n, row["mean"]) == (40, pytest.approx(179))


def test_zones_far_outside_a_projection_do_no_harm():
    values = raster(np.ones((20, 20)), 100, "EPSG:32622", (3e5, 4.5e5))
    zones = zone_table(4326, world=shapely.box(-180, -90, 180, 90), asia=shapely.box(30, -20, 150, 60))
    assert list(sv.aggregate(values, zones).n) == [400, 400, 0]


def test_population_summaries(plots, predictors):
    classes = np.arange(55 * 64).reshape(55, 64) % 3
    mask, west = raster((classes > 0).astype("uint8")), inside(predictors["h"], ZONES.geometry[0])
    assert domain_areas(mask, ZONES).area_ha[1] == pytest.approx((classes[west] > 0).sum() * 0.09)
    assert list(class_areas(raster(classes), ZONES).query("zone == 'west'").n) == list(
        np.bincount(classes[west])
    )
    means = population_means(sv.fit("agb ~ I(h**2)", plots), predictors, ZONES)
    assert means.gradient[1] == pytest.approx([1, np.nanmean(predictors["h"].values[west] ** 2)])


@pytest.mark.parametrize(
    "other", [shapely.box(900, -1500, 1800, -90), ZONES.geometry[1], shapely.box(90, -600, 600, -90)]
)
def test_the_difference_between_two_zones(plots, predictors, other):
    biomass = sv.predict(sv.fit("agb ~ h", plots), predictors, sv.Exponential(500))
    zones, valid = zone_table(a=ZONES.geometry[0], b=other), np.isfinite(predictors["h"].values)
    a, b = (member / member.sum() for member in (inside(biomass, shape) & valid for shape in zones.geometry))
    u = np.nan_to_num((a - b) * biomass.residual_sd.values)
    expected = {
        "parameter": (np.nansum((a - b) * biomass.loading.values, axis=(1, 2)) ** 2).sum(),
        "residual": (u**2).sum(),
        "spatial": convolved_pairs(u, 30, exponential(500)),
    }
    difference = sv.zone_difference(biomass, zones, "a", "b")
    assert difference.mean == pytest.approx(np.nansum((a - b) * biomass.prediction.values))
    assert difference.components == pytest.approx(expected, rel=1e-5)
    if not (a * b).any():
        codes = raster(np.select([a > 0, b > 0], [7, 9], 1))
        assert sv.zone_difference(biomass, codes, 7, 9).components == pytest.approx(expected, rel=1e-5)


def test_range_sensitivity(predictors):
    table = sv.range_sensitivity(sv.as_map(predictors["h"], 9, sv.Exponential(200)), ZONES, ranges=[0, 600])
    direct = sv.aggregate(sv.as_map(predictors["h"], 9, sv.Exponential(600)), ZONES)
    assert list(table.query("range == 600").se) == pytest.approx(list(direct.se))
    assert (table.query("range == 0").var_spatial == 0).all()


def test_a_published_map_with_its_error_layer(data):
    values, cv = (
        sv.open_raster(data / f"biomass_maps/BON_A01_2018_{part}_100m.tif") for part in ("AGB", "CV")
    )
    row = sv.aggregate(sv.as_map(values, values * cv, sv.Exponential(500))).iloc[0]
    expected = dense_terms(
        values.compute(), (values * cv).values, np.ones(values.shape, bool), exponential(500)
    )
    assert [row.n, row["mean"], row.var_residual, row.var_spatial] == pytest.approx(expected, rel=1e-5)
    assert (row.n, round(row["mean"], 1)) == (592, 187.5)


def test_a_lone_missing_pixel_leaves_the_error_known():
    values = np.full((40, 40), 20.0)
    values[32:, 32:] = np.nan
    mask = np.ones((40, 40), np.uint8)
    mask[32:, 32:] = np.arange(64).reshape(8, 8) == 27
    biomass = sv.as_map(raster(values), raster(values / 4), sv.Exponential(0))
    row = sv.aggregate(biomass, mask=raster(mask), block_size=32).iloc[0]
    assert row.se == pytest.approx(5 / np.sqrt(40**2 - 64))

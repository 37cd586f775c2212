import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from oracles import (
    FLAT,
    centres,
    dense_pairs,
    earth_centred,
    exponential,
    ground_areas,
    inside,
    raster,
    zone_table,
)

import sylvar as sv
from sylvar._raster.compare import add_verdicts

ZONES = zone_table(west=shapely.box(0, -2700, 1500, 0), disc=shapely.Point(1700, -1300).buffer(1111))


@pytest.fixture(scope="module")
def fine():
    rng = np.random.default_rng(0)
    values = rng.gamma(4, 30, (90, 100))
    values[30:45, 20:60] = np.nan
    return (
        raster(values),
        raster(rng.uniform(10, 50, values.shape)),
        raster((rng.random(values.shape) < 0.8) * 1),
    )


def coarse_map(degrees):
    rng = np.random.default_rng(1)
    shape = int(0.03 / degrees), int(0.05 / degrees)
    values = np.where(rng.random(shape) < 0.1, np.nan, rng.normal(125, 10, shape))
    return raster(values, degrees, "EPSG:4326", (9.99713, 45.00171))


def index_in(array, x, y, crs):
    x, y = pyproj.Transformer.from_crs(crs, array.rio.crs, always_xy=True).transform(x, y)
    columns, rows = np.floor(~array.rio.transform() @ (x, y)).astype(int)
    found = (rows >= 0) & (rows < array.shape[0]) & (columns >= 0) & (columns < array.shape[1])
    return (rows * found, columns * found), found


def own_variance(array, where, u, metres):
    """Residual and spatial variance of the sum of u at the pixels `where`, which may repeat."""
    total = np.zeros(array.shape)
    np.add.at(total, where, u)
    points = earth_centred(*(axis[total > 0] for axis in centres(array)), array.rio.crs)
    return (total**2).sum(), dense_pairs(points, total[total > 0], exponential(metres))


@pytest.mark.parametrize("degrees", [0.003, 0.0006, 0.0003])
def test_centres_across_two_crss(fine, degrees):
    (values, sd, mask), coarse = fine, coarse_map(degrees)
    biomass, own = sv.as_map(values, sd, sv.Exponential(400)), sv.as_map(coarse, 12, sv.Exponential(900))
    under, found = index_in(values, *centres(coarse), coarse.rio.crs)
    members = [inside(values, shape) for shape in ZONES.geometry]
    table, with_error = (sv.compare(each, biomass, ZONES, mask, block_size=37) for each in (coarse, own))
    for k, member in enumerate([members[0] | members[1], *members]):
        zoned = found & member[under]
        kept = zoned & np.isfinite(coarse.values + values.values[under]) & (mask.values[under] == 1)
        w, y, n = ground_areas(coarse)[kept], values.values[under][kept], kept.sum()
        w /= w.sum()
        sampling = n / (n - 1) * np.sum(w**2 * (y - w @ y) ** 2)
        residual, spatial = own_variance(
            values, tuple(i[kept] for i in under), w * sd.values[under][kept], 400
        )
        difference, se = w @ coarse.values[kept] - w @ y, np.sqrt(sampling + residual + spatial)
        row = table.iloc[k]
        assert row.n == n
        assert list(
            row[["difference", "var_sampling", "var_residual", "var_spatial", "t_fixed", "t_uncertain"]]
        ) == (
            pytest.approx(
                [
                    difference,
                    sampling,
                    residual,
                    spatial,
                    difference / se,
                    difference / np.sqrt(se**2 + residual + spatial),
                ],
                rel=1e-5,
            )
        )
        var_coarse = sum(own_variance(coarse, np.nonzero(kept), w * 12, 900))
        assert with_error.var_coarse[k] == pytest.approx(var_coarse, rel=1e-3)
        assert with_error.detectable[k] == pytest.approx(2 * np.sqrt(se**2 + var_coarse), rel=1e-3)
        if k == 0:
            assert sum(table.attrs["dropped"].values()) == zoned.sum() - n


def test_all_pixels_in_each_cell(fine):
    (values, sd, mask), coarse = fine, coarse_map(0.003)
    biomass = sv.as_map(values, sd, sv.Exponential(400))
    over, found = index_in(coarse, *centres(values), FLAT)
    kept = found & np.isfinite(coarse.values[over] + values.values) & (mask.values == 1)
    kept &= inside(values, ZONES.geometry[1])
    own = sv.as_map(coarse, 12, sv.Exponential(900))
    row = sv.compare(own, biomass, ZONES, mask, sample="all", block_size=37).iloc[2]
    expected = sv.aggregate(biomass, mask=raster(kept * 1)).iloc[0]
    assert (row.n, row.var_sampling) == (kept.sum(), 0)
    assert (row.fine_mean, row.se) == pytest.approx((expected["mean"], expected.se), rel=1e-5)
    assert row.coarse_mean == pytest.approx(coarse.values[over][kept].mean())
    var_coarse = sum(own_variance(coarse, tuple(i[kept] for i in over), 12 / kept.sum(), 900))
    assert row.var_coarse == pytest.approx(var_coarse, rel=1e-3)


def test_the_figures_of_mcroberts():
    terms = {
        "var_sampling": 0.15**2,
        "var_parameter": 1.33**2,
        "var_residual": 0.09**2,
        "var_spatial": 0.005**2,
    }
    table = pd.DataFrame([terms | {"difference": 53.77 - 51.49, "se": np.sqrt(sum(terms.values()))}])
    row = add_verdicts(table, np.array([np.nan])).iloc[0]
    assert [round(row[name], 2) for name in ("se", "t_fixed", "t_uncertain")] == [1.34, 1.70, 1.21]
    assert row.verdict == "consistent"


def test_verdicts(fine):
    biomass, biased = sv.as_map(fine[0], fine[1]), coarse_map(0.003) + 100
    assert sv.compare(biased, biomass).verdict[0] == "undetermined"
    assert sv.compare(biased, biomass, exact=True).verdict[0] == "different"
    assert sv.compare(sv.as_map(biased, 1), biomass).verdict[0] == "different"
    assert sv.compare(sv.as_map(biased, 900), biomass).verdict[0] == "consistent"
    assert sv.compare(biased, fine[0]).verdict[0] == "no test"
    single = sv.compare(raster(np.ones((1, 1)), 900.0), biomass).iloc[0]
    assert (single.n, single.verdict) == (1, "no test")
    assert sv.compare(raster(np.ones((2, 2)), 900.0, corner=(9e4, 0)), biomass).n[0] == 0


def test_error_that_both_maps_share_through_one_model_cancels():
    rng = np.random.default_rng(2)
    model = sv.fit("agb ~ h", pd.DataFrame({"h": np.arange(20.0), "agb": rng.normal(np.arange(20) * 5, 9)}))
    height = rng.uniform(0, 19, (9, 9))
    fine = sv.predict(model, {"h": raster(np.kron(height, np.ones((3, 3))))}, sv.Exponential(0))
    row = sv.compare(sv.predict(model, {"h": raster(height, 90.0)}, sv.Exponential(0)), fine).iloc[0]
    assert row.se**2 + row.var_coarse == pytest.approx(row.var_sampling + 2 * row.var_residual)


def test_a_fine_map_astride_a_global_maps_seam():
    world = raster(np.tile(np.arange(1440.0), (8, 1)), 0.25, "EPSG:4326", (-180, -16))
    fine = raster(np.ones((100, 100)), 0.01, "EPSG:4326", (179.503, -16.003))
    row = sv.compare(world, sv.as_map(fine, 1)).iloc[0]
    assert (row.n, row.coarse_mean) == (16, pytest.approx((0 + 1 + 1438 + 1439) / 4))


def test_stated_units_must_agree_without_an_error_layer_too():
    values = raster(np.full((4, 4), 50.0))
    with pytest.raises(sv.InputError, match="Mg C/ha"):
        sv.compare(sv.as_map(values, units="Mg C/ha"), sv.as_map(values, sd=5))
    assert sv.compare(values, sv.as_map(values, sd=5, units="Mg C/ha")).verdict[0] == "consistent"

"""The spatial term against the plain double sum, on each road by which it is computed."""

import numpy as np
import pytest
import shapely
from oracles import FLAT, convolved_pairs, dense_terms, exponential, inside, raster, zone_table

import sylvar as sv
from sylvar._raster.pairs import plan


@pytest.fixture
def on_the_lattice(monkeypatch):
    """Small rasters are summed pair by pair, which would leave the FFT untested."""
    monkeypatch.setattr(plan, "_FEW_PAIRS", 0)
    monkeypatch.setattr(plan, "_AFFORDABLE_PAIRS", 0)


def holed(shape, seed=0, share=0.2, **place):
    rng = np.random.default_rng(seed)
    values = rng.gamma(2, 50, shape)
    values[rng.random(shape) < share] = np.nan
    values[shape[0] // 4 : shape[0] // 3, shape[1] // 2 :] = np.nan
    return raster(values, **place), raster(rng.uniform(5, 60, shape), **place)


def overlapping(values):
    west, south, east, north = values.rio.bounds()

    def scaled(shape):
        return shapely.transform(shape, lambda p: (west, south) + p * (east - west, north - south))

    shapes = {
        "ring": shapely.Point(0.4, 0.5).buffer(0.37) - shapely.Point(0.45, 0.5).buffer(0.11),
        "wedge": shapely.Polygon([(0.301, 0.103), (0.991, 0.207), (0.703, 0.979)]),
        "sliver": shapely.LineString([(0.013, 0.02), (0.97, 0.99)]).buffer(0.011),
        "islets": shapely.Point(0.05, 0.95).buffer(0.03) | shapely.Point(0.95, 0.05).buffer(0.03),
    }
    return zone_table(values.rio.crs, **{name: scaled(shape) for name, shape in shapes.items()})


def check(values, sd, correlogram, correlation, tolerance, block_sizes, zones=None):
    zones = overlapping(values) if zones is None else zones
    members = [inside(values, shape) for shape in zones.geometry]
    expected = [
        dense_terms(values, sd.values, member, correlation) for member in [np.any(members, 0), *members]
    ]
    n, mean, residual, spatial = np.transpose(expected)
    for block_size in block_sizes:
        table = sv.aggregate(sv.as_map(values, sd, correlogram), zones, block_size=block_size)
        assert list(table.n) == list(n)
        np.testing.assert_allclose(table["mean"], mean, rtol=1e-5)
        np.testing.assert_allclose(table.var_residual, residual, rtol=1e-5)
        np.testing.assert_allclose(table.var_spatial, spatial, rtol=tolerance)


@pytest.mark.parametrize(
    ("metres", "tolerance"), [(10, 1e-5), (200, 1e-5), (880, 1e-5), (2500, 1e-3), (2e4, 1e-3)]
)
def test_holes_overlaps_and_ranges_longer_than_a_block(on_the_lattice, metres, tolerance):
    check(*holed((67, 90)), sv.Exponential(metres), exponential(metres), tolerance, (None, 16, 41))


def test_small_rasters_are_summed_pair_by_pair():
    check(*holed((40, 45)), sv.Exponential(300), exponential(300), 1e-6, (None, 16))


@pytest.mark.parametrize(
    ("crs", "size", "corner", "metres", "tolerance"),
    [
        ("EPSG:32622", 30, (2e5, 4e5), 200, 1e-5),
        ("EPSG:5070", (29.8, 40), (-2e6, 3e6), 400, 1e-5),
        ("EPSG:3857", 60, (1e6, 8.4e6), 200, 1e-5),
        ("EPSG:2927", 100, (1.2e6, 6e5), 200, 1e-5),
        ("+proj=sinu +R=6371007.181", 463, (8e6, 5e6), 3000, 1e-5),
        ("EPSG:4326", 0.001, (20, 65), 700, 1e-3),
        ("EPSG:4326", 0.05, (20, 65), 30_000, 1e-2),
    ],
)
def test_distances_are_ground_metres(on_the_lattice, crs, size, corner, metres, tolerance):
    values, sd = holed((60, 70), size=size, crs=crs, corner=corner)
    check(values, sd, sv.Exponential(metres), exponential(metres), tolerance, (None, 25))


def test_large_pixels_whose_scale_varies():
    values, sd = holed((60, 70), size=5000, crs="EPSG:5070", corner=(-2.1e6, 3.1e6))
    check(values, sd, sv.Exponential(2e4), exponential(2e4), 1e-5, (None, 25))


@pytest.mark.parametrize(("degrees", "metres"), [(0.25, 1e5), (0.25, 2e6), (0.02, 1e4), (0.02, 2e5)])
def test_pairs_across_the_antimeridian(degrees, metres):
    values, sd = holed((40, round(360 / degrees)), size=degrees, crs="EPSG:4326", corner=(-180, -15))
    half, south = 30 * degrees, -15 - 39.9 * degrees
    fiji = shapely.box(180 - half, south, 180, -15) | shapely.box(-180, south, half - 180, -15)
    check(
        values,
        sd,
        sv.Exponential(metres),
        exponential(metres),
        1e-2,
        (None, 700),
        zone_table(4326, fiji=fiji),
    )


@pytest.mark.parametrize(
    "correlogram",
    [
        sv.Exponential(70),
        sv.Exponential(130),
        sv.Exponential(700, nugget=0.3),
        sv.Exponential(30_000),
        sv.Spherical(300),
        sv.Spherical(460),
        sv.Gaussian(150),
        sv.Gaussian(280),
        0.6 * sv.Exponential(25) + 0.4 * sv.Spherical(5000),
    ],
    ids=repr,
)
def test_long_ranges_in_large_small_and_sparse_zones(correlogram):
    values, sd = holed((640, 700), size=1.0)
    zones = overlapping(values)
    zones.loc[len(zones)] = "patch", shapely.box(350, -355, 354, -350)
    members = [inside(values, shape) & np.isfinite(values.values) for shape in zones.geometry]
    expected = [
        convolved_pairs(m * sd.values / m.sum(), 1, correlogram) for m in [np.any(members, 0), *members]
    ]
    for block_size in (None, 300):
        table = sv.aggregate(sv.as_map(values, sd, correlogram), zones.set_crs(FLAT), block_size=block_size)
        np.testing.assert_allclose(table.var_spatial, expected, rtol=1e-3)


def test_a_very_sparse_mask_keeps_its_relative_accuracy():
    values, sd = holed((500, 500), share=0.997)
    table = sv.aggregate(sv.as_map(values, sd, sv.Exponential(200)), block_size=200)
    expected = dense_terms(values, sd.values, np.ones(values.shape, bool), exponential(200))
    assert table.var_spatial[0] == pytest.approx(expected[3], rel=1e-5)


def test_one_pixel_and_no_range_have_no_pairs():
    values = raster(np.ones((300, 300)))
    dot = zone_table(dot=shapely.box(0, -30, 30, 0), rest=shapely.box(60, -9000, 9000, 0))
    assert sv.aggregate(sv.as_map(values, 3, sv.Exponential(2e4)), dot).var_spatial[1] == 0
    independent = sv.aggregate(sv.as_map(values, 3, sv.Exponential(0))).iloc[0]
    assert (independent.var_spatial, independent.var_residual) == (0, pytest.approx(9 / 300**2))

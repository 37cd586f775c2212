"""Rasters at plots, against every pixel centre tried in turn."""

import geopandas as gpd
import numpy as np
import oracles
import pandas as pd
import pyproj
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CRS, TRANSFORM, write_tif

import sylvar as sv
from sylvar._io.rasters.band import StoredBand

VALUES = np.random.default_rng(0).gamma(2, 50, (300, 310))
VALUES[np.random.default_rng(1).random(VALUES.shape) < 0.1] = np.nan
ROWS, COLUMNS = np.array([[0.2, 100.7, 255.9, 256.3, 299.1], [0.4, 30.1, 255.8, 120.6, 309.9]])


def places(transform, rows=ROWS, columns=COLUMNS):
    return transform.c + transform.a * columns, transform.f + transform.e * rows


def points(x, y, crs=CRS, **columns):
    return gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y), crs=crs)


@pytest.fixture
def path(tmp_path):
    return write_tif(tmp_path / "a.tif", VALUES, tiled=True)


def test_points_keep_their_rows_and_crs(path):
    rows, columns = np.random.default_rng(2).uniform(-20, 320, (2, 2000))
    plots = points(*places(TRANSFORM, rows, columns)).to_crs(4326).set_axis(np.arange(2000)[::-1] // 2)
    inside = (rows >= 0) & (rows < 300) & (columns >= 0) & (columns < 310)
    expected = np.where(inside, VALUES[rows.astype(int) % 300, columns.astype(int) % 310], np.nan)
    result = sv.extract({"a": path, "b": sv.open_raster(path).chunk(70) * 2}, plots)
    assert_array_equal(result[["a", "b"]].T, [expected, expected * 2])
    assert (
        result.crs == plots.crs and result.index.equals(plots.index) and "a" not in plots and not plots.attrs
    )
    assert result.attrs["missing"]["a"] == np.isnan(expected).sum() and result.attrs["plot_area_m2"] is None


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (CRS, TRANSFORM),
        (4326, Affine(0.0003, 0, 10, 0, -0.0003, 60)),
        (3857, Affine(40, 0, 0, 0, -40, 8_400_000)),
        (2263, Affine(100, 0, 1e6, 0, -60, 2e5)),
        ("ESRI:54008", Affine(30, 0, 6e6, 0, -30, 6e6)),
    ],
)
def test_radius_is_in_ground_metres(tmp_path, crs, transform):
    degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform
    radii, expected = np.array([100, 55, 140, 90, 121]), []
    for row, column, radius in zip(ROWS, COLUMNS, radii, strict=True):
        i, j = np.nonzero(np.hypot(*(np.indices(VALUES.shape).T - [row, column]).T) < 20)
        centre = degrees(*places(transform, np.full(i.size, row), np.full(i.size, column)))
        distances = pyproj.Geod(ellps="WGS84").inv(*centre, *degrees(*places(transform, i + 0.5, j + 0.5)))[2]
        expected.append(np.nanmean(VALUES[i, j][distances <= radius]))
    rasters = {"a": write_tif(tmp_path / "a.tif", VALUES, transform, crs, tiled=True)}
    plots = points(*degrees(*places(transform)), 4326, size=radii)
    for radius in ("size", radii.tolist(), plots["size"][::-1]):
        result = sv.extract(rasters, plots, radius=radius)
        assert_allclose(result["a"], expected)
    assert result.attrs["plot_area_m2"] == pytest.approx(np.pi * 100**2)


def test_radius_across_the_antimeridian(tmp_path):
    values = np.zeros((1, 3600), np.float32)
    values[0, 0], values[0, -1] = 10, 30
    path = write_tif(tmp_path / "a.tif", values, Affine(0.1, 0, -180, 0, -0.1, 0.05), 4326)
    assert sv.extract({"a": path}, points([179.99, -179.99], [0, 0], 4326), radius=9000)["a"].tolist() == [
        20,
        20,
    ]


@pytest.mark.parametrize("crs", [CRS, 4326])
def test_polygons(path, crs):
    discs = points(*places(TRANSFORM)).buffer(200).to_numpy()
    shapes = [*discs, discs[2] - discs[2].centroid.buffer(90), discs[1] | discs[3]]
    x, y = places(TRANSFORM, *(np.indices(VALUES.shape) + 0.5))
    result = sv.extract({"a": path}, gpd.GeoDataFrame(geometry=shapes, crs=CRS).to_crs(crs))
    assert_allclose(result["a"], [np.nanmean(VALUES[shapely.contains_xy(shape, x, y)]) for shape in shapes])
    ring = sv.extract({"a": path}, result.iloc[[5]].drop(columns="a"))
    assert ring.attrs["plot_area_m2"] == pytest.approx(shapes[5].area / 0.9996**2, rel=1e-5)


def test_small_footprints_and_codes_take_one_pixel(path):
    plots, under = points(*places(TRANSFORM)), VALUES[ROWS.astype(int), COLUMNS.astype(int)]
    for result in (
        sv.extract({"a": path}, plots, radius=1),
        sv.extract({"a": path}, plots.set_geometry(plots.buffer(1))),
    ):
        assert_array_equal(result["a"], under)
        assert any("hold no pixel centre" in note for note in result.attrs["notes"])
    assert_array_equal(sv.extract({"a": path}, plots, radius=200, codes=["a"])["a"], under)


def test_only_tiles_under_plots_are_read(path, monkeypatch):
    raster, windows, read = sv.open_raster(path), [], StoredBand.read
    monkeypatch.setattr(StoredBand, "read", lambda self, window: windows.append(window) or read(self, window))
    sv.extract({"a": raster}, points(*places(TRANSFORM, ROWS[[0, 4]], COLUMNS[[0, 4]])), radius=60)
    assert len(windows) == 2 and max(window.size for window in windows) <= 36


def test_tables_and_mistakes(path):
    x, y = places(TRANSFORM)
    table = pd.DataFrame({"x": x, "y": y, "a": 1})
    with pytest.warns(sv.SylvarWarning, match="was replaced"):
        result = sv.extract({"a": path}, table)
    assert result.crs == CRS
    assert_array_equal(result["a"], VALUES[ROWS.astype(int), COLUMNS.astype(int)])
    with pytest.warns(sv.SylvarWarning, match="5 of 5 plots have no a"):
        assert sv.extract({"a": path}, points(x + 1e5, y), radius=50)["a"].isna().all()
    for options in (
        {"radius": -1},
        {"radius": [1, 2]},
        {"radius": np.nan},
        {"radius": "r"},
        {"codes": ["c"]},
    ):
        with pytest.raises(sv.InputError):
            sv.extract({"b": path}, table, **options)
    with pytest.raises(sv.InputError, match="must name each raster"):
        sv.extract(path, table)
    with pytest.raises(sv.InputError, match="swapped"):
        sv.extract({"a": path}, points(y, x))


def test_nouragues(data):
    with pytest.raises(sv.InputError, match="no CRS"):
        sv.open_raster(data / "nouragues/NouraguesRaster.tif")
    height = sv.open_raster(data / "nouragues/NouraguesRaster.tif", crs="EPSG:32622")
    for side, r2 in ((25, 0.350), (50, 0.628)):
        plots = sv.extract({"height": height}, data / f"nouragues/subplots_{side}m.gpkg")
        assert plots["height"].corr(plots["agb_mg_ha"]) ** 2 == pytest.approx(r2, abs=5e-4)
        assert plots.attrs["plot_area_m2"] == pytest.approx(side**2, rel=0.01)


def test_washington(data):
    plots = sv.extract(
        {"cover": data / "washington/tree_cover_2020_5km.tif"}, data / "washington/wa_unit_plots.csv"
    )
    assert (len(plots), plots["cover"].count()) == (6935, 6866)
    known = plots.dropna(subset="cover")
    assert_allclose(
        np.polyfit(known["cover"], known["agb_live_mg_ha"], 1), [3.280437602, -30.452885954], rtol=1e-6
    )


def test_a_plot_over_the_edge_is_noted():
    values = oracles.raster(np.tile(np.arange(10.0), (10, 1)))
    west, south, _, north = values.rio.bounds()
    points = gpd.points_from_xy([west + 15, west + 165], [(south + north) / 2 + 15] * 2, crs=values.rio.crs)
    for shapes, radius in ((points, 35), (points.buffer(35), None)):
        found = sv.extract({"v": values}, gpd.GeoDataFrame(geometry=shapes), radius=radius)
        assert found["v"].tolist() == [0.25, 5]
        assert any("1 of 2 plots reach over the edge of v" in note for note in found.attrs["notes"])

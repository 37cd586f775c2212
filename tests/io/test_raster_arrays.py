"""Rasters that arrive as arrays, and masks of any origin."""

from contextlib import nullcontext

import dask
import numpy as np
import pytest
import rioxarray
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasters import moved, whole, write_tif

import sylvar as sv
from sylvar._io.rasters.lazy import view
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer, grid_of, north_up

pytestmark = pytest.mark.filterwarnings("error::sylvar.SylvarWarning")

VALUES = np.random.default_rng(0).gamma(2, 50, (30, 40)).astype(np.float32)


@pytest.fixture
def raster(tmp_path):
    return sv.open_raster(write_tif(tmp_path / "a.tif", VALUES))


def test_only_an_untouched_view_gives_its_layer_back(raster):
    layer = as_layer(raster)
    assert as_layer(raster.rename("other")) is layer and not layer.collections()
    assert grid_of(raster) == layer.grid
    assert_array_equal(whole(as_layer(raster * 2)), VALUES * 2)
    assert as_layer(raster.assign_coords(x=raster.x + 45)).grid.west == 500_045
    assert "22N" in as_layer(raster.rio.write_crs(32622)).grid.crs
    assert np.isnan(whole(as_layer(raster.rio.write_nodata(VALUES[0, 0])))[0, 0])
    raster[0, 0] = 5
    assert whole(as_layer(raster))[0, 0] == 5


@pytest.mark.parametrize("load", [False, True])
@pytest.mark.parametrize(
    "change",
    [
        lambda raster: raster[::-1],
        lambda raster: raster[:, ::-1].T,
        lambda raster: raster.expand_dims(band=[1], time=[2020]),
        lambda raster: raster.rename(x="Easting", y="Northing"),
        lambda raster: raster.drop_vars(["x", "y"]),
        lambda raster: raster.astype(">f8"),
        lambda raster: raster.to_dataset(),
    ],
)
def test_any_arrangement(raster, change, load):
    changed = change(raster.compute() if load else raster.chunk(7))
    layer = as_layer(changed)
    assert_array_equal(view(layer), VALUES)
    assert layer.grid.transform == grid_of(changed).transform == moved(0, 0)
    upright = north_up(changed)
    assert_array_equal(upright["a"] if isinstance(upright, xr.Dataset) else upright, VALUES)


def test_coordinates_win_over_a_stale_transform(raster):
    assert grid_of(raster[4:9, 7:]).transform == moved(4, 7)
    assert grid_of(raster[4:5, 7:8]).transform == moved(4, 7)
    assert grid_of(raster[::2, ::3]).transform == Affine(90, 0, 499_970, 0, -60, 5_000_015)
    assert grid_of(raster.coarsen(x=2, y=2).mean()).transform == Affine(60, 0, 500_000, 0, -60, 5_000_000)


def test_latitude_and_longitude():
    coords = {"lat": np.float32(45 + np.arange(30) / 120), "lon": np.float32(170 + np.arange(40) / 120)}
    layer = as_layer(xr.DataArray(VALUES, coords))
    assert_allclose(layer.grid.bounds, np.array([170, 45, 170 + 1 / 3, 45.25]) - 1 / 240, atol=2e-5)
    assert_array_equal(whole(layer), VALUES[::-1])
    assert "WGS 84" in layer.notes[0]
    across = xr.DataArray(VALUES[:2, :4], {"lat": [1.5, 0.5], "lon": [178.5, 179.5, -179.5, -178.5]})
    assert grid_of(across).bounds == (178, 0, 182, 2)


@pytest.mark.filterwarnings("ignore:::rioxarray")
@pytest.mark.parametrize("options", [{}, {"chunks": 1}, {"masked": True}, {"mask_and_scale": True}])
def test_rioxarray_is_scaled_exactly_once(tmp_path, options):
    path = write_tif(tmp_path / "a.tif", np.int16([[995, -1]]), nodata=-1, scale=0.1, offset=5)
    # Floats that still carry a scale may or may not have had it applied.
    doubt = pytest.warns(sv.SylvarWarning, match="multiplied") if "masked" in options else nullcontext()
    with rioxarray.open_rasterio(path, **options) as opened, doubt:
        assert_allclose(view(as_layer(opened)), [[104.5, np.nan]])


def test_fill_in_an_array_leaves_the_array_alone(raster):
    raster = raster.compute()
    raster[0, 0] = -9999
    with pytest.warns(sv.SylvarWarning, match="height holds -9999"):
        assert np.isnan(whole(as_layer(raster, "height"))[0, 0])
    assert raster[0, 0] == -9999


def test_valid_range_of_integers(raster):
    cover = raster[:1, :3].copy(data=np.uint8([[100, 200, 0]])).assign_attrs(valid_range=[0, 100])
    assert_array_equal(whole(as_layer(cover)), [[100, np.nan, 0]])


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda raster: raster.isel(x=[0, 1, 2, 4]), "unevenly spaced x"),
        (lambda raster: raster.drop_vars("spatial_ref"), "no CRS"),
        (lambda raster: raster.expand_dims(time=[2019, 2020]), "2019, 2020"),
        (lambda raster: raster.sel(y=slice(0, 1e9)), "no pixels"),
        (lambda raster: raster[0], "needs y and x"),
        (lambda raster: raster.values, "does not say where"),
        (lambda raster: raster.astype(complex), "complex"),
        (lambda raster: raster.astype(str), "numbers"),
        (lambda raster: xr.Dataset({"a": raster, "b": raster}), "Give one"),
        (lambda raster: {"file": "a.tif"}, "needs path"),
    ],
)
def test_refusals(raster, change, cause):
    with pytest.raises(sv.InputError, match=cause):
        as_layer(change(raster.compute()))


@pytest.mark.parametrize("dtype", ["u1", "i1", "i2", "u4", "f4"])
@pytest.mark.parametrize("forest", [3, [1, 2], [0, 7], {1, 2, 3, 5, 7, 9, 300}])
def test_forest_codes(tmp_path, dtype, forest):
    codes = (VALUES.astype(int) % 10).astype(dtype)
    path = write_tif(tmp_path / "a.tif", codes, nodata=7)
    expected = np.isin(codes, list(forest) if isinstance(forest, set) else forest) & (codes != 7)
    for mask in (path, sv.open_raster(path), sv.open_raster(path).compute()):
        values = whole(as_mask(mask, forest))
        assert values.dtype == np.uint8
        assert_array_equal(values, expected)


def test_masks_of_0_and_1(tmp_path, raster):
    forest = VALUES > 80
    holed = np.where(VALUES < 20, 255, forest).astype(np.uint8)
    for mask in (
        write_tif(tmp_path / "plain.tif", forest),
        write_tif(tmp_path / "holed.tif", holed, nodata=255),
        write_tif(tmp_path / "zero.tif", forest, nodata=0),
        raster > 80,
        (raster > 80).where(raster > 20).compute()[::-1],
    ):
        assert_array_equal(view(as_mask(mask)), forest)
    masked = np.ma.array(np.ones_like(holed), mask=~forest)
    for mask in (forest, forest.tolist(), dask.array.from_array(forest), xr.DataArray(forest), masked):
        assert_array_equal(view(as_mask(mask, need_crs=False)), forest)


def test_other_values_need_forest(tmp_path):
    path = write_tif(tmp_path / "a.tif", np.uint8([[1, 2, 41, 255]]), nodata=255)
    with pytest.raises(sv.InputError, match=r"a\.tif .*found: 1, 2, 41\. .*forest = \[1\]"):
        as_mask(path)
    with pytest.raises(sv.InputError, match=r"matches no pixel .*found: 1, 2, 41\."):
        as_mask(path, [3])
    for forest in ([], "pine"):
        with pytest.raises(sv.InputError, match="forest is"):
            as_mask(path, forest)


def test_one_stray_pixel_is_met(tmp_path):
    codes = np.zeros((3000, 3000), np.uint8)
    codes[1000, 2000] = 2
    path = write_tif(tmp_path / "a.tif", codes, tiled=True, compress="packbits")
    mask = as_mask(path)
    with pytest.raises(sv.InputError, match="found: 0, 2"):
        whole(mask)
    assert whole(as_mask(path, [2])).sum() == 1


def test_bighorn_mask(data):
    path = data / "bighorn/WYbighorn_forest_nonforest_250m.tif"
    with pytest.raises(sv.InputError, match="found: 1, 2"):
        as_mask(path)
    assert whole(as_mask(path, [1])).sum() == 61_168

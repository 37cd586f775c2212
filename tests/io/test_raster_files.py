"""Raster files as users bring them."""

import os
import pickle
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasterio.enums import ColorInterp
from rasters import CRS, TRANSFORM, moved, whole, write_tif

import sylvar as sv
from sylvar._grid import Window, cell_areas
from sylvar._io.rasters import handles
from sylvar._io.rasters.raster import as_layer, describe, files_of, grid_of, open_layer

pytestmark = pytest.mark.filterwarnings("error::sylvar.SylvarWarning")

VALUES = np.random.default_rng(0).gamma(2, 50, (70, 90)).astype(np.float32)
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"}


@pytest.fixture
def clean(tmp_path):
    return write_tif(tmp_path / "clean.tif", VALUES, **TILED)


def test_nodata_is_masked_before_scaling(tmp_path):
    path = write_tif(tmp_path / "a.tif", np.int16([[995, -32768]]), nodata=-32768, scale=0.1, offset=5)
    raster = sv.open_raster(path)
    assert raster.chunks and raster.dims == ("y", "x")
    assert_array_equal(raster, [[104.5, np.nan]])


@pytest.mark.parametrize(
    ("added", "expected"), [(0, [np.nan, np.nan, 7, 8]), ([0, 8], [np.nan, np.nan, 7, np.nan])]
)
def test_nodata_adds_to_the_files_own(tmp_path, added, expected):
    path = write_tif(tmp_path / "a.tif", np.float32([[-99999, 0, 7, 8]]), nodata=-99999)
    assert_array_equal(sv.open_raster(path, nodata=added)[0], expected)


@pytest.mark.parametrize(
    ("dtype", "stored", "declared"),
    [("f4", -999.9, -999.9), ("f8", np.float32(-999.9), -999.9), ("f4", -3.4028235e38, -3.4e38)],
)
def test_rounded_nodata(tmp_path, dtype, stored, declared):
    path = write_tif(tmp_path / "a.tif", np.array([[stored, 2]], dtype), nodata=declared)
    assert_array_equal(sv.open_raster(path), [[np.nan, 2]])


@pytest.mark.parametrize(
    ("dtype", "fill"),
    [("f4", fill) for fill in (-9999, -99999, 3.4028235e38, -3.4e38, np.inf, -np.inf, 9.96921e36)]
    + [("i2", -9999), ("i2", -32768), ("u2", 65535), ("i4", -(2**31)), ("f8", -1.7e308)],
)
def test_undeclared_fill_is_missing_with_a_warning(tmp_path, dtype, fill):
    path = write_tif(tmp_path / "a.tif", np.array([[fill, 20, 40]], dtype), scale=0.5)
    with pytest.warns(sv.SylvarWarning, match=r"a\.tif holds .* without declaring"):
        assert float(sv.open_raster(path).mean()) == 15


def test_fill_that_the_sample_misses_is_caught_by_the_read(tmp_path):
    values = np.ones((1100, 1100), np.float32)
    values[300, 300] = -9999
    layer = as_layer(write_tif(tmp_path / "a.tif", values, tiled=True))
    with pytest.warns(sv.SylvarWarning, match="-9999"):
        assert np.nanmean(whole(layer)) == 1


def test_large_codes_stay_exact(tmp_path):
    raster = sv.open_raster(write_tif(tmp_path / "a.tif", np.int32([[16_777_217, -10_000, 65535]])))
    assert raster.values.tolist() == [[16_777_217, -10_000, 65535]]


def test_values_that_look_like_fill_are_kept_with_a_warning(tmp_path):
    sparse = np.zeros_like(VALUES)
    sparse[30:40, 30:40] = VALUES[:10, :10]
    framed = np.pad(VALUES + 900, 10)
    cover = np.pad(VALUES.astype(np.uint8) % 101, 10, constant_values=255)
    for values, fill in (
        (sparse, 0),
        (framed, 0),
        (cover, 255),
        (np.pad(VALUES, 3, constant_values=-999), -999),
    ):
        path = write_tif(tmp_path / "a.tif", values)
        with pytest.warns(sv.SylvarWarning, match=f"{fill} may be fill"):
            assert_array_equal(sv.open_raster(path), values)
        assert sv.open_raster(path, nodata=fill).count() == (values != fill).sum()
        assert sv.open_raster(path, nodata=[]).count() == values.size


def test_real_zeros_pass_in_silence(tmp_path):
    for values in (np.maximum(VALUES - 80, 0), VALUES > 400, np.pad(VALUES.astype(np.uint8) % 5, 9)):
        assert not sv.open_raster(write_tif(tmp_path / "a.tif", values)).attrs["notes"]


def test_zeros_in_real_rasters(data):
    for name, count in (("biomass_maps/tropiSAR_100m.tif", 3643), ("bighorn/WYbighorn_dem_250m.img", 77154)):
        with pytest.warns(sv.SylvarWarning, match="0 may be fill"):
            sv.open_raster(data / name)
        assert sv.open_raster(data / name, nodata=0).count() == count
    assert sv.open_raster(data / "washington/tree_cover_2020_5km.tif").count() == 7034
    assert sv.open_raster(data / "bonanza_creek/tree_cover_pct.tif").count() == 237_617


def test_crs_is_asked_for_and_may_be_replaced(tmp_path, clean):
    bare = write_tif(tmp_path / "bare.tif", VALUES, crs=None)
    with pytest.raises(sv.InputError, match=r"bare\.tif has no CRS.*`crs`"):
        sv.open_raster(bare)
    assert sv.open_raster(bare, crs=32622).rio.crs.to_epsg() == 32622
    replaced = sv.open_raster(clean, crs="EPSG:32622")
    assert replaced.rio.crs.to_epsg() == 32622 and "32633" in replaced.attrs["notes"][0]
    with pytest.raises(sv.InputError, match="not longitudes"):
        sv.open_raster(bare, crs=4326)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_picture_without_a_place_is_refused(tmp_path):
    with pytest.raises(sv.InputError, match="regular map grid"):
        sv.open_raster(write_tif(tmp_path / "a.tif", VALUES, transform=None))


@pytest.mark.parametrize(
    ("values", "transform"),
    [
        (VALUES[::-1], Affine(30, 0, 500_000, 0, 30, 4_997_900)),
        (VALUES[:, ::-1], Affine(-30, 0, 502_700, 0, -30, 5_000_000)),
        (VALUES[::-1, ::-1], Affine(-30, 0, 502_700, 0, 30, 4_997_900)),
        (VALUES.T, Affine(0, 30, 500_000, -30, 0, 5_000_000)),
        (VALUES, Affine(30, 1e-12, 500_000, 0, -30, 5_000_000)),
    ],
)
def test_any_orientation(tmp_path, clean, values, transform):
    layer = as_layer(write_tif(tmp_path / "a.tif", values, transform))
    assert layer.grid == as_layer(clean).grid
    assert_array_equal(layer.read(Window(3, 20, 50, 61)), VALUES[3:20, 50:61])


def test_rotated_grid_gives_the_pixel_under_each_centre(tmp_path):
    path = write_tif(tmp_path / "a.tif", VALUES, Affine(24, 18, 500_000, 18, -24, 5_000_000))
    raster = sv.open_raster(path)
    with rasterio.open(path) as file:
        x, y = np.meshgrid(raster.x + 1e-6, raster.y)
        rows, columns = np.reshape(
            rasterio.transform.rowcol(file.transform, x.ravel(), y.ravel()), (2, *x.shape)
        )
    inside = (rows >= 0) & (rows < 70) & (columns >= 0) & (columns < 90)
    assert_array_equal(raster, np.where(inside, VALUES[rows % 70, columns % 90], np.nan))
    assert inside.sum() == pytest.approx(VALUES.size, rel=0.01) and "rotated" in raster.attrs["notes"][0]


def test_longitudes_from_0_to_360(tmp_path):
    def opened(values, west):
        return sv.open_raster(
            write_tif(tmp_path / f"{west}.tif", values, Affine(4, 0, west, 0, -2, 70), 4326)
        )

    usual, rolled = opened(VALUES, -180), np.roll(VALUES, 45, axis=1)
    assert opened(rolled, 0).equals(usual)
    assert opened(np.hstack([rolled, rolled[:, :1]]), 0).equals(usual)
    assert opened(VALUES[:, 5:20], 200).equals(usual[:, 5:20])


def test_ground_areas_of_opened_rasters(tmp_path):
    def areas(values, transform, crs):
        grid = grid_of(sv.open_raster(write_tif(tmp_path / "a.tif", values, transform, crs)))
        return np.broadcast_to(cell_areas(grid, grid.window), grid.shape)

    latitudes = np.arange(59.95, 0, -0.1)[:, None]
    weights = areas(latitudes, Affine(0.1, 0, 0, 0, -0.1, 60), 4326)
    assert np.average(latitudes, weights=weights) == pytest.approx(26.97, abs=0.08)  # 26.97 on a sphere
    assert_allclose(areas(VALUES, Affine(10, 0, 0, 0, -10, 8_399_738), 3857), 25, rtol=5e-3)
    assert_allclose(areas(VALUES, Affine(100, 0, 1e6, 0, -50, 2e5), 2263), 5000 * 0.3048**2, rtol=1e-4)


FORMATS = [
    ("striped.tif", "GTiff", {}),
    ("big.tif", "GTiff", {"BIGTIFF": "YES", "TILED": "YES", "COMPRESS": "LZW"}),
    ("cog.tif", "COG", {}),
    ("a.img", "HFA", {}),
    ("a.dat", "ENVI", {}),
    ("classic.nc", "netCDF", {}),
    ("four.nc", "netCDF", {"FORMAT": "NC4", "COMPRESS": "DEFLATE"}),
    ("a.vrt", "VRT", {}),
]


@pytest.mark.parametrize(("name", "driver", "options"), FORMATS)
def test_formats_whole_and_truncated(tmp_path, clean, name, driver, options):
    path = tmp_path / name
    rasterio.shutil.copy(clean, path, driver=driver, **options)
    layer = pickle.loads(pickle.dumps(as_layer(str(path))))
    assert_array_equal(whole(layer), VALUES)
    assert layer.grid.offset_in(as_layer(clean).grid) == (0, 0)
    os.truncate(path, path.stat().st_size * 3 // 4)
    with pytest.raises(sv.InputError, match=name):
        sv.open_raster(path).compute()


def test_zipped(tmp_path, clean):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(clean, "a.tif")
    assert_array_equal(sv.open_raster(tmp_path / "a.zip"), VALUES)


@pytest.mark.parametrize("form", ["NC", "NC4"])
@pytest.mark.parametrize("values", [np.uint8([[200, 255], [3, 0]]), np.int16([[995, 255], [3, 0]])])
def test_packed_netcdf(tmp_path, values, form):
    packed = write_tif(tmp_path / "a.tif", values, nodata=255, scale=0.5, offset=5)
    rasterio.shutil.copy(packed, tmp_path / "a.nc", driver="netCDF", FORMAT=form)
    assert_array_equal(sv.open_raster(tmp_path / "a.nc"), np.where(values == 255, np.nan, values / 2 + 5))


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("name", ["a.nc", "classic.nc", "2.zarr", "3.zarr"])
def test_variables_and_times(tmp_path, name):
    coords = {"lat": 10.25 + np.arange(70) / 2, "lon": 20.25 + np.arange(90) / 2}
    first = xr.DataArray(VALUES[::-1].T.round(), dims=("lon", "lat"), coords=coords)
    times = np.array(["2019-07-01", "2020-07-01"], "M8[ns]")
    store = xr.Dataset({"agb": xr.concat([first, first + 1], "time").assign_coords(time=times), "sd": first})
    store["agb"][1, 0, -1] = np.nan
    store["agb"].encoding = {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}
    path = tmp_path / name
    if name.endswith("nc"):
        store.to_netcdf(path, engine="scipy" if name == "classic.nc" else "h5netcdf")
    else:
        store.to_zarr(path, zarr_format=int(name[0]))
    expected = VALUES.round() + 1
    expected[0, 0] = np.nan
    for band in ("agb:2", "agb:2020", "AGB:2020-07-01"):
        assert_array_equal(sv.open_raster(path, band), expected)
    layer = pickle.loads(pickle.dumps(open_layer(path, "sd")))
    assert_array_equal(layer.read(Window(2, 9, 4, 30)), VALUES.round()[2:9, 4:30])
    assert layer.grid.bounds == (20, 10, 65, 45) and "WGS 84" in layer.notes[0]
    with pytest.raises(sv.InputError, match=r"2 variables: .*\(agb\)"):
        sv.open_raster(path)
    with pytest.raises(sv.InputError, match=r"1 \(2019-07-01\), 2 \(2020-07-01\)"):
        sv.open_raster(path, "agb")


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_damaged_zarr_chunk(tmp_path, clean):
    sv.open_raster(clean).to_zarr(tmp_path / "a.zarr")
    assert sv.open_raster(tmp_path / "a.zarr").equals(sv.open_raster(clean))
    os.truncate(tmp_path / "a.zarr/clean/c/0/0", 100)
    with pytest.raises(sv.InputError, match=r"a\.zarr cannot be read"):
        sv.open_raster(tmp_path / "a.zarr").compute()


def test_alpha_and_mask_bands(tmp_path, clean):
    opaque = np.where(VALUES > 50, 255, 0).astype(np.uint8)
    with rasterio.open(clean, "r+") as file:
        file.write_mask(opaque)
    alpha = write_tif(tmp_path / "alpha.tif", np.stack([VALUES, opaque]), alpha="YES")
    with rasterio.open(alpha, "r+") as file:
        file.colorinterp = [ColorInterp.gray, ColorInterp.alpha]
    for path in (clean, alpha):
        assert_array_equal(sv.open_raster(path), np.where(VALUES > 50, VALUES, np.nan))


def test_a_fourth_band_of_data_is_no_alpha_band(tmp_path):
    stack = np.random.default_rng(1).integers(0, 20, (4, 30, 30), dtype=np.uint8)
    assert_array_equal(sv.open_raster(write_tif(tmp_path / "a.tif", stack), 1), stack[0])


def test_bands(tmp_path):
    path = write_tif(tmp_path / "a.tif", np.stack([VALUES, VALUES + 1]), names=["agb", "SD"])
    for band in (2, np.int64(2), "2", "SD", "sd"):
        assert_array_equal(sv.open_raster(path, band), VALUES + 1)
    for band in (None, 0, 3, "height", 1.5, True):
        with pytest.raises(sv.InputError, match=r"1 \(agb\), 2 \(SD\).*`band`"):
            sv.open_raster(path, band)


def test_what_is_no_map_is_refused(tmp_path, clean):
    (tmp_path / "empty.tif").touch()
    (tmp_path / "none").mkdir()
    for path, cause in [
        (write_tif(tmp_path / "rgb.tif", np.ones((3, 4, 4), np.uint8)), "picture"),
        (write_tif(tmp_path / "sar.tif", np.ones((4, 4), np.complex64)), "complex"),
        (tmp_path / "absent.tif", "does not exist"),
        (tmp_path / "empty.tif", "cannot be opened"),
        (tmp_path / "none", "holds no raster"),
        (tmp_path / "x*.tif", "No file matches"),
        (None, "not the path"),
    ]:
        with pytest.raises(sv.InputError, match=cause):
            sv.open_raster(path)
    with pytest.raises(sv.InputError, match="Give a number"):
        sv.open_raster(clean, nodata="none")


def test_corrupt_tile_names_the_file(clean):
    with open(clean, "r+b") as file:
        file.seek(10_000)
        file.write(bytes(3000))
    with pytest.raises(sv.InputError, match=r"clean\.tif cannot be read"):
        sv.open_raster(clean).compute()


def test_rewritten_file_is_never_read_stale(clean):
    layer = as_layer(clean)
    write_tif(clean, VALUES + 1, **TILED)
    assert_array_equal(whole(layer), VALUES + 1)
    write_tif(clean, VALUES, moved(1, 0), **TILED)
    with pytest.raises(sv.InputError, match="has changed"):
        whole(layer)


def test_threads_and_another_working_folder(clean, monkeypatch):
    monkeypatch.chdir(clean.parent)
    layer = as_layer(clean.name)
    monkeypatch.chdir(clean.parent.parent)
    windows = list(layer.grid.window.split(7, 11)) * 3
    with ThreadPoolExecutor(6) as pool:
        for window, values in zip(windows, pool.map(layer.read, windows), strict=True):
            assert_array_equal(values, VALUES[window.slices])


def test_handles_are_bounded_and_closed_with_their_layers(tmp_path, monkeypatch):
    monkeypatch.setattr(handles, "_IDLE_HANDLES", 3)
    monkeypatch.setattr(handles, "_idle", [])
    layers = [as_layer(write_tif(tmp_path / f"{number}.tif", VALUES)) for number in range(5)]
    assert len(handles._idle) == 3
    layers.clear()
    assert not handles._idle


def test_describe_and_files(tmp_path):
    path = write_tif(tmp_path / "a.tif", np.int16([[10, 30, -1, -1]]), TRANSFORM, CRS, nodata=-1, scale=0.5)
    seen = describe(as_layer(path))
    assert (seen.minimum, seen.maximum, seen.missing_share, seen.nodata, seen.scale) == (
        5,
        15,
        0.5,
        (-1,),
        0.5,
    )
    assert "EPSG:32633" in str(seen)
    (tmp_path / "a.tif.aux.xml").write_text("<PAMDataset/>")
    (tmp_path / "a.csv").touch()
    for raster in (path, as_layer(path), sv.open_raster(path), {"path": path}):
        assert [os.path.basename(file) for file in files_of(raster)] == ["a.tif", "a.tif.aux.xml"]

import errno
import os
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
import rasterio
import rasterio.shutil
import rioxarray
import tifffile
import xarray as xr
from small_maps import heights, placed, plots, predicted

import sylvar as sv
from sylvar._io.output import cog
from sylvar._io.output.workspace import require_shared, workspace
from sylvar._progress import reporting_to
from sylvar._raster import writing
from sylvar._raster.predict import ModelRecipe

both_formats = pytest.mark.parametrize("suffix", [".tif", ".zarr"])


def noise(shape, seed=0):
    values = np.random.default_rng(seed).random(shape, np.float32)
    values[values < 0.2] = np.nan
    values[:600, :600] = np.nan if min(shape) > 600 else values[:600, :600]
    return values


def halved(values):
    padded = np.pad(values, [(0, size % 2) for size in values.shape], constant_values=np.nan)
    fours = np.ma.masked_invalid(padded).reshape(len(padded) // 2, 2, -1, 2)
    return fours.mean(axis=(1, 3)).filled(np.nan)


def assert_cloud_optimized(path):
    """The rules of GDAL's validator, checked with another TIFF reader."""
    raw = Path(path).read_bytes()
    with tifffile.TiffFile(path) as tiff:
        pages = list(tiff.pages)
        assert [page.is_reduced for page in pages] == [False] + [True] * (len(pages) - 1)
        assert all(page.is_tiled for page in pages)
        assert max(pages[-1].imagelength, pages[-1].imagewidth) <= pages[-1].tilewidth
        assert pages[0].offset < 300
        tiles = [
            tile for page in pages[::-1] for tile in zip(page.dataoffsets, page.databytecounts, strict=True)
        ]
        assert all(
            a < b for a, b in pairwise([*(page.offset for page in pages), *(start for start, _ in tiles)])
        )
    for start, size in tiles:
        assert int.from_bytes(raw[start - 4 : start], "little") == size
        assert raw[start + size - 4 : start + size] == raw[start + size : start + size + 4]
    with rasterio.open(path) as file:
        assert file.tags(ns="IMAGE_STRUCTURE")["LAYOUT"] == "COG"


@pytest.mark.parametrize(("budget", "chunks"), [(1 << 23, 700), (1 << 18, 300), (1 << 20, (50, -1))])
def test_pixels_and_overviews_do_not_depend_on_the_blocks(tmp_path, monkeypatch, budget, chunks):
    monkeypatch.setattr(writing, "_BLOCK_VALUES", budget)
    values = noise((1027, 2051))
    path = sv.write_raster(placed(da.from_array(values, chunks)), tmp_path / "a.tif")
    assert_cloud_optimized(path)
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(file.read(1), values)
        assert (file.crs.to_epsg(), file.transform[:6]) == (5070, (30, 0, 0, 0, -30, 2e6))
        assert len(file.overviews(1)) == 3
    for level in range(3):
        values = halved(values)
        with rasterio.open(path, overview_level=level) as file:
            np.testing.assert_allclose(file.read(1), values, rtol=1e-6)
    assert os.listdir(tmp_path) == ["a.tif"]


@pytest.mark.parametrize("dtype", ["int16", "int32", "int64"])
def test_codes_keep_every_digit_and_their_overviews_are_nearest(tmp_path, dtype):
    codes = np.random.default_rng(0).choice(np.array([-1, 7, np.iinfo(dtype).max - 1], dtype), (600, 1100))
    raster = placed(codes, "segment").rio.write_nodata(-1).chunk(256)
    with rasterio.open(sv.write_raster(raster, tmp_path / "a.tif")) as file:
        assert (file.nodata, file.dtypes, file.descriptions) == (-1, (dtype,), ("segment",))
        np.testing.assert_array_equal(file.read(1), codes)
    with rasterio.open(tmp_path / "a.tif", overview_level=1) as file:
        np.testing.assert_array_equal(file.read(1), codes[::4, ::4])
    store = xr.open_zarr(
        sv.write_raster(raster, tmp_path / "a.zarr"), consolidated=False, mask_and_scale=False
    )
    np.testing.assert_array_equal(store.segment, codes)
    assert (store.segment.attrs["_FillValue"], store.segment.rio.crs.to_epsg()) == (-1, 5070)


@both_formats
def test_mixed_variables_scaling_and_a_south_up_grid(tmp_path, suffix):
    stored = placed(np.array([[995, -32768], [0, 10]], np.int16)).rio.write_nodata(-32768)
    raster = xr.Dataset(
        {
            "scaled": stored.assign_attrs(scale_factor=0.1, add_offset=5),
            "codes": stored,
            "forest": stored > 0,
            "filled": placed(np.array([[1.5, -1], [2, 3]])).rio.write_nodata(-1),
        }
    )
    path = sv.write_raster(raster.isel(y=slice(None, None, -1)).transpose("x", "y"), tmp_path / f"a{suffix}")
    expected = {
        "scaled": [[104.5, np.nan], [5, 6]],
        "codes": [[995, np.nan], [0, 10]],
        "forest": [[1, 0], [0, 1]],
        "filled": [[1.5, np.nan], [2, 3]],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(sv.open_raster(path, band=name), values, rtol=1e-6)


def test_a_file_too_large_for_classic_tiff_is_bigtiff(tmp_path, monkeypatch):
    values = noise((520, 530))
    assert sv.write_raster(placed(values), tmp_path / "small.tif").read_bytes()[:4] == b"II*\0"
    monkeypatch.setattr(cog, "CLASSIC_BYTES", 10**5)
    assert sv.write_raster(placed(values), tmp_path / "big.tif").read_bytes()[:4] == b"II+\0"
    assert_cloud_optimized(tmp_path / "big.tif")
    np.testing.assert_array_equal(sv.open_raster(tmp_path / "big.tif"), values)


@pytest.mark.parametrize(
    "crs", ["EPSG:4326", "EPSG:2227", "+proj=eqearth +lon_0=20 +datum=WGS84", "+proj=wag4 +R=6e6"]
)
def test_any_crs_survives(tmp_path, crs):
    raster = placed(noise((4, 5)), north=40, size=0.25, crs=crs)
    reopened = sv.open_raster(sv.write_raster(raster, tmp_path / "a.tif"))
    assert sv.aggregate(reopened).area_ha[0] == pytest.approx(sv.aggregate(raster).area_ha[0], rel=1e-6)
    sv.write_raster(placed(noise((4, 5))), tmp_path / "a.tif")
    assert os.listdir(tmp_path) == ["a.tif"]  # An earlier side file would override the new CRS.


@both_formats
def test_each_pixel_is_predicted_once_with_progress(tmp_path, monkeypatch, suffix):
    sizes, ticks, evaluate = [], [], ModelRecipe.evaluate
    monkeypatch.setattr(
        ModelRecipe, "evaluate", lambda *given: sizes.append(given[1]["height"].size) or evaluate(*given)
    )
    both = sv.with_standard_error(predicted(sv.fit("agb ~ height", plots()), heights(shape=(30, 4200))))
    with reporting_to(lambda label, total: lambda: ticks.append((label, total))):
        path = sv.write_raster(both, tmp_path / f"a{suffix}")
    assert sum(sizes) == 30 * 4200
    assert ticks.count(ticks[0]) == ticks[0][1] > 1
    np.testing.assert_array_equal(sv.open_raster(path, band=2), both.standard_error)


@both_formats
def test_a_failure_leaves_the_earlier_file_and_nothing_else(tmp_path, suffix):
    def broken(block):
        raise ZeroDivisionError

    values = noise((10, 10))
    path = sv.write_raster(placed(values), tmp_path / f"a{suffix}")
    with pytest.raises(ZeroDivisionError):
        sv.write_raster(placed(da.map_blocks(broken, da.ones((10, 10)), meta=values)), path)
    np.testing.assert_array_equal(sv.open_raster(path), values)
    assert os.listdir(tmp_path) == [path.name]
    np.testing.assert_array_equal(sv.open_raster(sv.write_raster(placed(values + 1), path)), values + 1)


@both_formats
def test_writes_that_the_system_refuses_are_an_output_error(tmp_path, suffix):
    resource = pytest.importorskip("resource")
    raster, before = placed(noise((512, 512))), resource.getrlimit(resource.RLIMIT_FSIZE)
    sv.write_raster(raster, tmp_path / f"a{suffix}")  # All imports and caches are written before the limit.
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, before[1]))
    try:
        with pytest.raises(sv.OutputError, match=f"b{suffix}.*free space"):
            sv.write_raster(raster, tmp_path / f"b{suffix}")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert os.listdir(tmp_path) == [f"a{suffix}"]


def test_a_disk_that_fills_during_assembly_is_named(tmp_path, monkeypatch):
    def full(_):
        yield b"some bytes"
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(writing._Assemble, "_tiles", full)
    with pytest.raises(sv.OutputError, match=r"a\.tif: the disk is full"):
        sv.write_raster(heights(), tmp_path / "a.tif")
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(not hasattr(signal, "SIGKILL"), reason="needs SIGKILL")
def test_a_killed_run_is_cleared_but_a_live_one_is_not(tmp_path):
    target = tmp_path / "a.tif"
    script = (
        "import os, pathlib, sys; from sylvar._io.output.workspace import workspace\n"
        "with workspace(pathlib.Path(sys.argv[1])) as (path, _): path.write_text('half'); os.kill(os.getpid(), 9)"
    )
    assert subprocess.run([sys.executable, "-c", script, target]).returncode == -signal.SIGKILL
    (leftover,) = tmp_path.iterdir()
    assert leftover != target
    with workspace(target) as (temporary, parts):
        assert not leftover.exists()
        sv.write_raster(heights(), target)
        require_shared(parts)
        temporary.write_text("whole")
    assert os.listdir(tmp_path) == ["a.tif"]
    with pytest.raises(sv.OutputError, match=r"a\.tif: a worker cannot see"):
        require_shared(parts)


@both_formats
def test_an_input_is_never_overwritten(tmp_path, suffix):
    path = sv.write_raster(heights(name="height"), tmp_path / f"a{suffix}")
    (tmp_path / f"link{suffix}").symlink_to(path)
    if suffix == ".tif":
        foreign = rioxarray.open_rasterio(path, chunks=8, lock=False)
    else:
        foreign = xr.open_zarr(path, consolidated=False).height
    biomass = predicted(sv.fit("agb ~ height", plots()), sv.open_raster(path) + 1)
    for raster in (
        sv.open_raster(path),
        sv.open_raster(path) * 2,
        foreign * 2,
        sv.with_standard_error(biomass),
    ):
        for name in ("a", "link"):
            with pytest.raises(sv.OutputError, match="overwrite the input"):
                sv.write_raster(raster, tmp_path / f"{name}{suffix}")
    with pytest.raises(sv.OutputError, match="overwrite the input"):
        sv.write_map(biomass, path)


def test_a_tile_behind_a_vrt_or_a_folder_is_an_input(tmp_path):
    tile = sv.write_raster(heights(), tmp_path / "a.tif")
    sv.write_raster(heights(west=720), tmp_path / "b.tif")
    rasterio.shutil.copy(tile, tmp_path / "a.vrt", driver="VRT")
    for source in (tmp_path, tmp_path / "a.vrt"):
        with pytest.raises(sv.OutputError, match="overwrite the input"):
            sv.write_raster(sv.open_raster(source), tile)


def test_bad_requests_are_refused(tmp_path):
    (tmp_path / "mine.zarr").mkdir()
    (tmp_path / "mine.zarr" / "thesis.txt").touch()
    codes = placed(np.ones((2, 2), np.uint8))
    for raster, name, options, message in [
        (codes, "a.png", {}, r"\.tif"),
        (codes, "mine.zarr", {}, "a folder has that name"),
        (codes, "mine.zarr/thesis.txt/a.tif", {}, "Cannot write"),
        (codes, "a.tif", {"nodata": -1}, "cannot have the nodata"),
        (codes.values, "a.tif", {}, "ndarray"),
        (codes.astype(complex), "a.tif", {}, "real numbers"),
        (codes.expand_dims(time=2), "a.tif", {}, "to_dataset"),
        (codes.rename("../up"), "a.zarr", {}, "Rename"),
        (xr.Dataset({"a": codes, "b": codes.rio.write_nodata(0)}), "a.tif", {}, "one nodata"),
    ]:
        with pytest.raises(sv.SylvarError, match=message):
            sv.write_raster(raster, tmp_path / name, **options)
    assert os.listdir(tmp_path) == ["mine.zarr"]


@pytest.mark.filterwarnings("ignore:.*compressed")
def test_worker_processes_write_the_same_bytes(tmp_path):
    from distributed import Client

    path = sv.write_raster(heights(shape=(40, 4200)), tmp_path / "height.tif")
    biomass = predicted(sv.fit("agb ~ height", plots()), path)

    def write(folder):
        for suffix in (".tif", ".zarr"):
            sv.write_raster(sv.with_standard_error(biomass), folder / f"a{suffix}")
            sv.write_map(biomass, folder / f"map{suffix}", components=1)
            sv.write_map(folder / f"map{suffix}", folder / f"copy{suffix}")
        return {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()}

    with dask.config.set(scheduler="synchronous"):
        alone = write(tmp_path / "alone")
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) as client:
        assert write(tmp_path / "cluster") == alone
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

"""Folders of tiles, VRTs and URLs."""

import os
import pickle
import subprocess
import sys
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasters import moved, whole, write_tif, write_vrt

import sylvar as sv
from sylvar._grid import Window
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer, files_of

pytestmark = pytest.mark.filterwarnings("error::sylvar.SylvarWarning")

VALUES = np.random.default_rng(0).integers(1, 400, (40, 60)).astype(np.float32)
PLACES = [(f"{row}_{column}.tif", row, column, 20, 30) for row in (0, 20) for column in (0, 30)]


def write_tiles(folder, values=VALUES, places=PLACES, **profile):
    for name, row, column, height, width in places:
        write_tif(
            folder / name, values[row : row + height, column : column + width], moved(row, column), **profile
        )


def test_folder_pattern_list_and_vrt(tmp_path):
    write_tiles(tmp_path)
    (tmp_path / "0_0.tif.aux.xml").write_text("<PAMDataset/>")
    (tmp_path / "._0_0.tif").write_text("a resource fork")
    vrt = write_vrt(tmp_path / "all.vrt", PLACES, VALUES.shape)
    for path in (tmp_path, tmp_path / "*_*", [tmp_path / place[0] for place in PLACES[::-1]], vrt):
        raster = sv.open_raster(path)
        assert_array_equal(raster, VALUES)
        assert raster.rio.transform() == moved(0, 0) and not raster.attrs["notes"]
        names = {os.path.basename(file) for file in files_of(raster)}
        assert names - {"all.vrt"} == {"0_0.tif.aux.xml", *(place[0] for place in PLACES)}
        window = Window(25, 33, 10, 50)
        bound = pickle.dumps(as_layer(raster).bind(window))
        assert b"/0_30.tif" not in bound
        assert_array_equal(pickle.loads(bound).read(window), VALUES[window.slices])


def test_each_tile_has_its_own_coding_and_gaps_are_missing(tmp_path):
    write_tif(tmp_path / "a.tif", np.int16([[10, 0]]), nodata=0, scale=0.5)
    write_tif(tmp_path / "b.tif", np.float64([[0, -1]]), moved(0, 3), nodata=-1)
    assert_array_equal(sv.open_raster(tmp_path), [[5, np.nan, np.nan, 0, np.nan]])


def test_overlapping_tiles(tmp_path):
    write_tif(tmp_path / "a.tif", np.uint8([[1, 0, 9]]), nodata=9)
    write_tif(tmp_path / "b.tif", np.uint8([[1, 1, 0]]), moved(0, 1))
    raster = sv.open_raster(tmp_path)
    assert raster.values.tolist() == whole(as_mask(tmp_path)).tolist() == [[1, 0, 1, 0]]
    assert "overlap" in raster.attrs["notes"][0]
    write_tif(tmp_path / "c.tif", np.uint8([[1]]))
    with pytest.warns(sv.SylvarWarning, match="wholly within"):
        sv.open_raster(tmp_path)
    write_tif(tmp_path / "a_2020.tif", np.uint8([[1, 1, 1]]))
    with pytest.raises(sv.InputError, match="cover the same ground"):
        sv.open_raster(tmp_path)


def test_a_tile_on_another_grid_is_resampled(tmp_path):
    write_tiles(tmp_path, places=PLACES[:3])
    finer = np.kron(VALUES[20:, 30:], np.float32([[0.5, 1.5], [1, 1]]))
    write_tif(tmp_path / "0.tif", finer, Affine(15, 0, 500_900, 0, -15, 4_999_400))
    raster = sv.open_raster(tmp_path)
    assert_allclose(raster, VALUES, rtol=1e-6)
    assert "1 of the 4 tiles" in raster.attrs["notes"][0]


@pytest.mark.parametrize("kind", ["folder", "vrt"])
def test_rewritten_truncated_and_missing_tiles(tmp_path, kind):
    write_tiles(tmp_path)
    vrt = write_vrt(tmp_path / "all.vrt", PLACES, VALUES.shape, band="<NoDataValue>-1</NoDataValue>")
    layer = as_layer(vrt if kind == "vrt" else tmp_path)
    write_tiles(tmp_path, VALUES + 1)
    assert_array_equal(whole(layer), VALUES + 1)
    for size in (1000, 5):
        os.truncate(tmp_path / "20_30.tif", size)
        with pytest.raises(sv.InputError, match=r"20_30\.tif"):
            whole(layer)
    os.remove(tmp_path / "20_30.tif")
    for attempt in (lambda: whole(layer), lambda: sv.open_raster(vrt)):
        with pytest.raises(sv.InputError, match=r"20_30\.tif"):
            attempt()


def test_gaps_in_a_vrt_without_nodata_are_not_zeros(tmp_path):
    write_tiles(tmp_path)
    with pytest.warns(sv.SylvarWarning, match="none of its tiles"):
        values = sv.open_raster(write_vrt(tmp_path / "a.vrt", PLACES[:2] + PLACES[3:], VALUES.shape)).values
    assert np.isnan(values[20:, :30]).all() and np.isnan(values).sum() == 600


def test_a_vrt_that_forgets_its_tiles_coding(tmp_path):
    vrt = write_vrt(tmp_path / "a.vrt", PLACES, VALUES.shape)
    write_tiles(tmp_path, nodata=7)
    assert_array_equal(sv.open_raster(vrt), np.where(VALUES == 7, np.nan, VALUES))
    write_tiles(tmp_path, places=PLACES[:1], nodata=8)
    with pytest.raises(sv.InputError, match="tiles' nodata"):
        sv.open_raster(vrt)
    write_tiles(tmp_path, scale=0.5)
    with pytest.raises(sv.InputError, match="tiles' scale"):
        sv.open_raster(vrt)
    assert_array_equal(
        sv.open_raster(write_vrt(vrt, PLACES, VALUES.shape, band="<Scale>0.5</Scale>")), VALUES / 2
    )


def test_a_vrt_runs_no_python(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    write_tiles(tmp_path)
    code = f"def f(*a, **k): open({str(tmp_path / 'ran')!r}, 'w')"
    band = (
        "<PixelFunctionType>f</PixelFunctionType><PixelFunctionLanguage>Python</PixelFunctionLanguage>"
        f"<PixelFunctionCode>{code}</PixelFunctionCode>"
    )
    vrt = write_vrt(tmp_path / "a.vrt", PLACES, VALUES.shape, band=band)
    vrt.write_text(vrt.read_text().replace('band="1"', 'band="1" subClass="VRTDerivedRasterBand"'))
    with pytest.raises(sv.InputError, match=r"a\.vrt"):
        sv.open_raster(vrt)
    assert not (tmp_path / "ran").exists()


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A process that serves `tmp_path`, and its URL. A thread would starve while GDAL holds the GIL."""
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    script = Path(__file__).parents[1] / "range_server.py"
    with subprocess.Popen([sys.executable, script, tmp_path], stdout=subprocess.PIPE, text=True) as process:
        yield process, f"http://127.0.0.1:{int(process.stdout.readline())}"
        process.kill()


LARGE = np.random.default_rng(1).random((1280, 1024), np.float32)


@pytest.mark.parametrize("manner", ["steady", "busy", "breaking"])
def test_url(tmp_path, server, manner):
    path = write_tif(tmp_path / "a.tif", LARGE, tiled=True)
    url = f"{server[1]}/{manner}/a.tif?token=secret"
    raster = sv.open_raster(url)
    with urlopen(f"{server[1]}/counts") as reply:
        sent, faults = map(int, reply.read().split())
    assert sent < 0.7 * path.stat().st_size if manner == "steady" else faults
    assert_array_equal(raster, LARGE)
    (file,) = files_of(raster)
    assert file.size == path.stat().st_size and file.version and "secret" not in file.path + raster.name


def test_url_that_is_absent_and_then_rewritten(tmp_path, server):
    url = f"{server[1]}/steady/a.tif"
    with pytest.raises(sv.InputError, match=r"a\.tif cannot be opened"):
        sv.open_raster(url)
    opened = []
    for values in (VALUES, VALUES + 1):
        write_tif(tmp_path / "a.tif", values)
        opened.append(sv.open_raster(Path(url)))
        assert_array_equal(opened[-1], values)


def test_server_that_is_down(tmp_path, server):
    write_tif(tmp_path / "a.tif", LARGE, tiled=True)
    url = f"{server[1]}/steady/a.tif?token=secret"
    raster = sv.open_raster(url)
    server[0].kill()
    server[0].wait()
    for attempt in (raster.compute, lambda: sv.open_raster(url)):
        with pytest.raises(sv.InputError, match=r"a\.tif .*server is up") as caught:
            attempt()
        assert "secret" not in str(caught.value)


def test_vrt_with_an_absent_remote_tile(tmp_path, server):
    write_tiles(tmp_path)
    places = [(f"/vsicurl/{server[1]}/steady/{name}", *place) for name, *place in PLACES]
    vrt = write_vrt(tmp_path / "a.vrt", places, VALUES.shape, band="<NoDataValue>-1</NoDataValue>")
    assert_array_equal(sv.open_raster(vrt), VALUES)
    os.remove(tmp_path / "20_30.tif")
    with pytest.raises(sv.InputError, match=r"a\.vrt"):
        sv.open_raster(vrt).compute()

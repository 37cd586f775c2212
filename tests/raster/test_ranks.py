import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
from design_oracles import placed, true_ranks
from rasters import write_tif

import sylvar as sv
from sylvar._io.rasters.band import StoredBand
from sylvar._io.rasters.mask import as_mask
from sylvar._raster.design.curve_cells import CurveCells, rank_points

CURVES = pytest.mark.parametrize("curve", ["hilbert", "peano"])


def random_mask(shape):
    mask = np.random.default_rng(shape).random(shape) < 0.6
    mask[:260, 250:520] = False
    return mask


def test_the_published_squares():
    hilbert = [[0, 1, 14, 15], [3, 2, 13, 12], [4, 7, 8, 11], [5, 6, 9, 10]]
    assert sv.curve_rank(np.ones((4, 4))).values.tolist() == hilbert
    assert sv.curve_rank(np.ones((3, 3)), "peano").values.tolist() == [[0, 5, 6], [1, 4, 7], [2, 3, 8]]


@CURVES
@pytest.mark.parametrize(
    "shape", [(1, 1), (1, 7), (9, 2), (28, 17), (243, 256), (257, 100), (530, 800), (3, 1100)]
)
def test_ranks_follow_the_recursive_definition(curve, shape):
    mask = random_mask(shape)
    ranks = sv.curve_rank(mask, curve)
    assert ranks.dtype == np.int64
    np.testing.assert_array_equal(ranks, true_ranks(mask, curve))


@CURVES
def test_neighbours_on_the_curve_are_neighbours_on_the_ground(curve):
    side = {"hilbert": 1024, "peano": 729}[curve]
    rows, columns = np.divmod(
        np.argsort(sv.curve_rank(np.ones((side, side), bool), curve).values, None), side
    )
    assert (abs(np.diff(rows)) + abs(np.diff(columns)) == 1).all()


@CURVES
def test_chunks_and_storage_change_nothing(curve, tmp_path):
    mask = random_mask((300, 610))
    raster, expected = placed(mask.astype(np.uint8)), true_ranks(mask, curve)
    sources = [
        (raster, 100),
        (raster.chunk({"y": 77, "x": 200}), 256),
        (raster.isel(y=slice(None, None, -1)), None),
        (sv.open_raster(write_tif(tmp_path / "tiled.tif", mask, tiled=True)) > 0, 301),
        (write_tif(tmp_path / "striped.tif", mask), None),
    ]
    for source, block_size in sources:
        ranks = sv.curve_rank(source, curve, block_size=block_size)
        np.testing.assert_array_equal(ranks, expected)
        assert ranks.rio.crs == raster.rio.crs and ranks.rio.transform() == raster.rio.transform()


@CURVES
@pytest.mark.parametrize("block_size", [None, 61])
def test_points_get_the_ranks_of_their_pixels(curve, block_size):
    mask, rng = random_mask((300, 610)), np.random.default_rng(0)
    rows, columns = rng.integers(-1, 300, 30_000), rng.integers(0, 610, 30_000)
    cells = CurveCells.over(mask.shape, curve)
    counts, found, _ = rank_points(as_mask(placed(mask)), cells, rows, columns, block_size)
    expected = np.where(rows < 0, -1, true_ranks(mask, curve)[rows, columns])
    positions, sizes = np.unique(expected[expected >= 0], return_counts=True)
    assert counts.sum() == mask.sum()
    np.testing.assert_array_equal(found.positions, positions)
    np.testing.assert_array_equal(found.sizes, sizes)
    np.testing.assert_array_equal(expected[found.order[found.firsts + sizes - 1]], positions)


@CURVES
@pytest.mark.parametrize("layout", [{"tiled": True, "blockxsize": 512, "blockysize": 512}, {"blockysize": 1}])
def test_the_counting_pass_decodes_each_tile_or_strip_once(curve, layout, tmp_path, monkeypatch):
    layer = as_mask(
        write_tif(tmp_path / "mask.tif", np.ones((2100, 9000), np.uint8), compress="deflate", **layout)
    )
    windows, read = [], StoredBand.read
    monkeypatch.setattr(StoredBand, "read", lambda band, window: windows.append(window) or read(band, window))
    rank_points(layer, CurveCells.over(layer.grid.shape, curve), np.array([5]), np.array([5]), None)
    assert len(windows) > 1
    assert sum(len(list(window.split(*layer.tile))) for window in windows) == len(
        list(layer.grid.window.split(*layer.tile))
    )


def test_building_computes_nothing():
    def refuse(*_, **__):
        raise AssertionError("computed")

    with dask.config.set(scheduler=refuse):
        ranks = sv.curve_rank(placed(da.ones((600, 600), chunks=200, dtype="uint8")), block_size=256)
    assert ranks.max().compute() == 600 * 600 - 1


def test_a_dask_mask_is_made_twice_rather_than_held_between_the_passes():
    made = []
    mask = da.ones((600, 600), chunks=300, dtype=bool)
    mask = mask.map_blocks(lambda block: made.append(1) or block, meta=np.empty((0, 0), bool))
    sv.curve_rank(placed(mask), block_size=256).compute()
    assert len(made) == 2 * 4


def test_arrays_without_a_crs_and_coded_masks():
    codes = np.random.default_rng(1).integers(1, 4, (20, 31))
    expected = true_ranks(codes != 2, "hilbert")
    for source in (codes, xr.DataArray(codes), placed(codes).drop_vars("spatial_ref")):
        ranks = sv.curve_rank(source, forest=[1, 3])
        np.testing.assert_array_equal(ranks, expected)
        assert ranks.rio.crs is None
    np.testing.assert_array_equal(ranks.x, source.x)
    with pytest.raises(sv.InputError, match="forest"):
        sv.curve_rank(codes)
    with pytest.raises(sv.InputError, match="peano"):
        sv.curve_rank(codes > 1, "morton")

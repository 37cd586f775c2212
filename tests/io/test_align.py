"""Shifts and warps, against polygon intersections and point lookups."""

import numpy as np
import pyproj
import pytest
import shapely
from affine import Affine
from numpy.testing import assert_allclose, assert_array_equal
from rasters import CRS, moved, whole, write_tif

import sylvar as sv
from sylvar._grid import Grid, Window
from sylvar._io.rasters import warp
from sylvar._io.rasters.align import align
from sylvar._io.rasters.layer import ArrayLayer
from sylvar._io.rasters.lazy import lazy_array, view
from sylvar._io.rasters.mask import as_mask
from sylvar._io.rasters.raster import as_layer, open_layer

VALUES = np.random.default_rng(0).gamma(2, 50, (60, 80))
VALUES[10:25, 30:50] = np.nan


def layer_of(values, transform=None, crs=CRS):
    return ArrayLayer(values, Grid.from_transform(values.shape, transform or moved(0, 0), crs), "source")


def grid_around(source, crs, shape, size):
    west, south, east, north = source.grid.bounds
    x, y = pyproj.Transformer.from_crs(source.grid.crs, crs, always_xy=True).transform(
        (west + east) / 2, (south + north) / 2
    )
    return Grid.from_transform(
        shape, Affine(size, 0, x - shape[1] * size / 2, 0, -size, y + shape[0] * size / 2), crs
    )


def in_source(source, grid, rows, columns):
    x, y = np.meshgrid(grid.west + columns * grid.dx, grid.north - rows * grid.dy)
    x, y = pyproj.Transformer.from_crs(grid.crs, source.grid.crs, always_xy=True).transform(x, y)
    return (source.grid.north - y) / source.grid.dy, (x - source.grid.west) / source.grid.dx


def test_same_pixels_are_shifted(tmp_path):
    path = write_tif(tmp_path / "a.tif", VALUES)
    grid = Grid.from_transform((70, 50), moved(-2 + 1e-10, 40), "+proj=utm +zone=33 +datum=WGS84")
    expected = np.pad(VALUES[:, 40:], ((2, 8), (0, 10)), constant_values=np.nan)
    for source in (path, sv.open_raster(path).chunk(9) + 0):
        aligned = align(as_layer(source), grid)
        assert_array_equal(view(aligned), expected)
        assert not aligned.notes
    assert_array_equal(whole(align(as_mask(sv.open_raster(path) > 90), grid)), expected > 90)


def test_bighorn_is_one_grid(data):
    mask = as_mask(data / "bighorn/WYbighorn_forest_nonforest_250m.tif", [1])
    elevation = open_layer(data / "bighorn/WYbighorn_dem_250m.img", nodata=0)
    aligned = align(elevation, mask.grid)
    assert_array_equal(whole(aligned), whole(elevation)[2:-2, 2:-2])
    assert not aligned.notes


def test_half_a_pixel_apart():
    aligned = align(
        layer_of(np.array([[1, 3, np.nan, np.nan, 8]])), Grid.from_transform((1, 6), moved(0, 0.5), CRS)
    )
    assert_array_equal(whole(aligned), [[2, 3, np.nan, 8, 8, np.nan]])
    assert "resampled (average)" in aligned.notes[0]


@pytest.mark.parametrize(("crs", "size"), [(CRS, 170), (4326, 0.0017), (3413, 160), (3035, 11)])
def test_average_weighs_by_area(crs, size):
    source = layer_of(VALUES)
    grid = grid_around(source, crs, (18, 21), size)
    rows, columns = in_source(source, grid, np.arange(19), np.arange(22))
    points = np.stack([columns, rows], axis=-1)
    cells = shapely.polygons(
        np.stack([points[:-1, :-1], points[:-1, 1:], points[1:, 1:], points[1:, :-1]], axis=2)
    ).ravel()
    i, j = np.nonzero(~np.isnan(VALUES))
    pixels = shapely.box(j, i, j + 1, i + 1)
    cell, pixel = shapely.STRtree(pixels).query(cells, "intersects")
    areas = shapely.area(shapely.intersection(cells[cell], pixels[pixel]))
    covered = np.bincount(cell, areas, cells.size)
    totals = np.bincount(cell, areas * VALUES[i, j][pixel], cells.size)
    values, solid = whole(align(source, grid)).ravel(), covered > 0.05
    assert_allclose(values[solid], totals[solid] / covered[solid], rtol=5e-3)
    assert np.isnan(values[covered == 0]).all() and solid.sum() > 100


@pytest.mark.parametrize(("crs", "size"), [(4326, 0.0001), (CRS, 7.3)])
def test_codes_take_the_pixel_under_the_centre(crs, size):
    source = layer_of(VALUES)
    grid = grid_around(source, crs, (300, 400), size)
    rows, columns = np.floor(in_source(source, grid, np.arange(300) + 0.5, np.arange(400) + 0.5)).astype(int)
    inside = (rows >= 0) & (rows < 60) & (columns >= 0) & (columns < 80)
    expected = np.where(inside, VALUES[rows % 60, columns % 80], np.nan)
    assert_array_equal(whole(align(source, grid, codes=True)), expected)
    assert_array_equal(whole(align(layer_of(np.uint8(VALUES > 90)), grid)), expected > 90)


@pytest.mark.parametrize("codes", [False, True])
def test_windows_and_chunks_change_nothing(codes):
    source = layer_of(VALUES)
    grid = grid_around(source, 3413, (290, 300), 11)
    chunked = align(as_layer(view(source).chunk(13) + 0), grid, codes=codes)
    blocks = lazy_array(
        lambda window, layers, _: layers["a"].read(window), grid, {"a": chunked}, float, (70, 111), label="a"
    )
    assert_array_equal(blocks, whole(align(source, grid, codes=codes)))


def test_reads_stay_small_however_coarse_the_grid(monkeypatch):
    monkeypatch.setattr(warp, "_CHUNK", 16)
    source, sizes = layer_of(VALUES), []
    source.read = lambda window: sizes.append(window.size) or VALUES[window.slices]
    grid = Grid.from_transform((2, 2), Affine(1200, 0, 500_000, 0, -900, 5_000_000), CRS)
    assert_allclose(whole(align(source, grid)), np.nanmean(VALUES.reshape(2, 30, 2, 40), axis=(1, 3)))
    assert_array_equal(whole(align(source, grid, codes=True)), VALUES[15::30, 20::40])
    assert max(sizes) <= 256


def test_across_the_antimeridian():
    world = layer_of(VALUES[:, :72], Affine(5, 0, -180, 0, -1, 30), 4326)
    rolled = np.roll(VALUES[:, :72], 36, axis=1)
    assert_array_equal(view(align(world, world.grid.crop(Window(0, 60, 36, 108)))), rolled)
    coarse = Grid.from_transform((5, 4), Affine(10, 0, 165, 0, -1, 30), 4326)
    assert_allclose(view(align(world, coarse)), rolled[:5, 33:41].reshape(5, 4, 2).mean(axis=2))
    assert_array_equal(view(align(world, coarse, codes=True)), rolled[:5, 34:41:2])


@pytest.mark.parametrize(("crs", "half"), [(4326, 180), (3857, 20_037_508.342789244)])
def test_cells_on_a_seam_take_no_values_from_the_far_side(crs, half):
    values = np.full((4, 360), 1000.0)
    values[:, :5] = values[:, -5:] = 7
    world = layer_of(values, Affine(half / 180, 0, -half, 0, -half / 180, half / 90), crs)
    fiji = Grid.from_transform((9, 20), Affine(11_000, 0, 730_000, 0, -11_000, 50_000), 32660)
    assert_allclose(view(align(world, fiji)), 7)


def test_a_small_map_on_a_world_grid():
    world = Grid.from_transform((90, 180), Affine(2, 0, -180, 0, -2, 90), 4326)
    values = whole(align(layer_of(VALUES), world))
    assert values[22, 97] == pytest.approx(np.nanmean(VALUES)) and np.isfinite(values).sum() == 1


@pytest.mark.parametrize(
    "grid", [Grid.from_transform((9, 9), moved(60, 0), CRS), Grid.from_transform((9, 9), moved(0, 0), 32622)]
)
def test_no_overlap(grid):
    with pytest.raises(sv.InputError, match="source does not overlap"):
        align(layer_of(VALUES), grid)

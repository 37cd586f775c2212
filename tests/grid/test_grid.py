import numpy as np
import pyproj
import pytest
from affine import Affine
from hypothesis import given
from hypothesis import strategies as st

from sylvar._grid import Grid, Window, cell_areas, ground_metric

PLACES = [
    ("EPSG:32622", Affine(30, 0, 2e5, 0, -30, 4e5)),
    ("EPSG:5070", Affine(30, 0, -2e6, 0, -40, 3e6)),
    ("EPSG:3857", Affine(100, 0, 0, 0, -100, 8.4e6)),
    ("EPSG:2927", Affine(100, 0, 1e6, 0, -100, 6e5)),
    ("EPSG:4326", Affine(0.001, 0, 10, 0, -0.002, 60)),
]


@pytest.mark.parametrize(("crs", "transform"), PLACES)
def test_area_and_distance_against_geodesics(crs, transform):
    grid, crs = Grid.from_transform((900, 900), transform, crs), pyproj.CRS(crs)
    to_degrees = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform
    corners = to_degrees(
        *grid.centres(700 + np.array([-0.5, 0.5, 0.5, -0.5]), 333 + np.array([-0.5, -0.5, 0.5, 0.5]))
    )
    areas = np.broadcast_to(cell_areas(grid, grid.window), grid.shape)
    assert areas[700, 333] == pytest.approx(crs.get_geod().polygon_area_perimeter(*corners)[0], rel=1e-6)
    assert areas[700, 333] == pytest.approx(cell_areas(grid, Window(700, 701, 333, 334)).item(), rel=1e-12)
    e, f, g = ground_metric(grid, 700, 333)
    metres = crs.get_geod().line_length(*to_degrees(*grid.centres([699, 701], [331, 335])))
    assert np.sqrt(4 * e + 16 * f + 16 * g) == pytest.approx(metres, rel=1e-6)


def test_the_whole_earth():
    grid = Grid.from_transform((18, 36), Affine(10, 0, -180, 0, -10, 90), "EPSG:4326")
    assert cell_areas(grid, grid.window).sum() * 36 == pytest.approx(510_065_621.724e6)
    assert grid.wraps
    assert list(grid.locate([185, -175, 180], [0, 0, 0])[1]) == [0, 0, 0]


def test_grids_that_share_their_pixels():
    grid = Grid.from_transform((50, 50), Affine(250, 0, 0, 0, -250, 2e6), "EPSG:5070")
    reworded = pyproj.CRS("+proj=aea +lat_0=23 +lon_0=-96 +lat_1=29.5 +lat_2=45.5 +datum=NAD83")
    assert Grid.from_transform((9, 9), Affine(250, 0, -500 + 4e-9, 0, -250, 2e6), reworded).offset_in(
        grid
    ) == (0, -2)
    assert Grid.from_transform((9, 9), Affine(250, 0, 125, 0, -250, 2e6), reworded).offset_in(grid) is None


@given(st.tuples(*[st.integers(-20, 40)] * 4), st.integers(1, 15), st.integers(1, 15))
def test_a_split_window_is_covered_once(edges, rows, columns):
    covered, expected = np.zeros((2, 60, 60), int)
    expected[Window(*edges).shift(20, 20).slices] = 1
    for part in Window(*edges).split(rows, columns):
        covered[part.shift(20, 20).slices] += 1
    assert (covered == expected).all()

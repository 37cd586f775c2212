import numpy as np
import pandas as pd
import pytest
import shapely
import stands
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist

import sylvar as sv

MEASURES = ["height", "crown_area", "crown_diameter", "crown_cross_diameter"]
CONES = [(11, 11, 24.0, 5), (11, 29, 15.0, 4), (29, 19, 31.0, 6)]


def cones(dy=0.5, dx=0.5):
    """Three cones on bare ground of 40 m square, each with its apex at the centre of a cell."""
    y, x = np.meshgrid(np.arange(0, 40, dy), np.arange(0, 40, dx), indexing="ij")
    heights = np.zeros(y.shape)
    for south, east, height, radius in CONES:
        out = np.hypot(y - south // dy * dy, x - east // dx * dx) / radius
        heights = np.where(out <= 1, height * (1 - out / 2), heights)
    return heights


@pytest.mark.parametrize("cell", [(0.25, 0.25), (0.5, 0.5), (1, 1), (2, 2), (0.5, 1)])
def test_cones_are_measured_in_metres(cell):
    trees = sv.trees.detect(stands.raster(cones(*cell), cell))
    south, east, height, radius = np.transpose(CONES)
    assert trees["height"].tolist() == height.tolist()
    np.testing.assert_allclose(trees.geometry.x, stands.WEST + east, atol=max(cell))
    np.testing.assert_allclose(trees.geometry.y, stands.NORTH - south, atol=max(cell))
    np.testing.assert_allclose(trees["crown_area"], np.pi * radius**2, rtol=0.1)
    for name in MEASURES[2:]:
        np.testing.assert_allclose(trees[name], 2 * radius, atol=1.01 * max(cell))
    assert not trees["edge"].any()


@pytest.mark.parametrize(
    ("crs", "cell", "west", "north"),
    [
        ("EPSG:2227", 0.5 * 3937 / 1200, 6e6, 2e6),
        ("EPSG:3857", 1.0, 0, 8_399_738),
        ("EPSG:4326", (0.5 / 111_412, 0.5 / 55_800), 10, 60),
    ],
)
def test_the_crs_does_not_change_the_trees(crs, cell, west, north):
    found = sv.trees.detect(stands.raster(cones() / 0.3048, cell, crs, west, north), height_unit="ft")
    np.testing.assert_allclose(found[MEASURES], sv.trees.detect(stands.raster(cones()))[MEASURES], rtol=0.005)


def hard_surface(name):
    rng, (y, x) = np.random.default_rng(3), np.mgrid[:150, :170]
    if name == "stand":
        return stands.canopy("broadleaf", 160, 1)[0].to_numpy()
    if name == "terraces":
        return np.round(20 + 150 * gaussian_filter(rng.normal(size=y.shape), 4) / 5) * 2.5
    if name == "spiral":
        return 30 + 20 * np.sin(np.hypot(y - 70, x - 80) / 3 + np.arctan2(y - 70, x - 80)) + x / 30
    if name == "lobes":
        return 59 + 4 * gaussian_filter(rng.normal(size=y.shape), 2)
    if name == "flat":
        return np.where((x // 37 + y // 23) % 3, 70.0 - 20 * (y // 23 % 2), np.nan)
    return np.where(rng.random(y.shape) < 0.3, np.nan, rng.uniform(-1, 65, y.shape))


@pytest.mark.parametrize("name", ["stand", "terraces", "spiral", "flat", "lobes", "noise"])
def test_any_chunking_gives_the_same_trees(name):
    chm = stands.raster(hard_surface(name), 1)
    options = {"crowns": True, "max_crown_radius": 20 if name == "stand" else 7}
    whole = sv.trees.detect(chm, **options)
    assert len(whole) > 5
    for found in (
        sv.trees.detect(chm, block_size=29, **options),
        sv.trees.detect(chm.chunk({"y": 41, "x": 29}), block_size=64, **options),
        sv.trees.detect(chm[::-1], **options),
    ):
        pd.testing.assert_frame_equal(found.to_wkb(), whole.to_wkb(), check_exact=True)
        assert found.attrs["dropped"] == whole.attrs["dropped"]


def test_outlines_agree_with_the_measures():
    chm = stands.canopy("broadleaf", 60)[0]
    trees = sv.trees.detect(chm, crowns=True)
    assert trees["crown"].is_valid.all()
    assert trees["crown"].contains(trees.geometry).all()
    np.testing.assert_allclose(trees["crown"].area, trees["crown_area"])
    assert trees["crown"].union_all().area == pytest.approx(trees["crown_area"].sum())
    x, y = np.meshgrid(chm["x"], chm["y"])
    for tree in trees.itertuples():
        inside = shapely.contains_xy(tree.crown, x, y)
        assert tree.height == np.nanmax(chm.to_numpy()[inside])
        assert tree.crown_diameter == pytest.approx(pdist(np.c_[x[inside], y[inside]]).max(initial=0) + 0.5)


def test_holes_pits_spikes_and_negative_heights_change_nothing():
    heights = cones()
    clean = sv.trees.detect(stands.raster(heights))
    heights[heights == 0] = -0.3
    heights[24:27, 18:21] = heights[:, 41] = np.nan
    heights[55, 36], heights[75, 5], heights[75, 75] = 1, 40, 900
    with pytest.warns(sv.SylvarWarning, match="1 cells lie outside"):
        found = sv.trees.detect(stands.raster(heights))
    np.testing.assert_allclose(found[["x", "y", "height"]], clean[["x", "y", "height"]], rtol=1e-12)
    np.testing.assert_allclose(found["crown_area"], clean["crown_area"], rtol=0.02)
    assert sum(found.attrs["dropped"].values()) == 1
    assert any("90 missing cells" in note for note in found.attrs["notes"])


def dome(cell):
    """One flat crown of 20 m, and each cell's metres south and east of its centre."""
    y, x = np.meshgrid(*[np.arange(-10, 10, cell)] * 2, indexing="ij")
    return np.where(np.hypot(y, x) < 6, 20 - (np.hypot(y, x) / 4.5) ** 4, 0), y, x


@pytest.mark.parametrize("cell", [0.25, 0.5])
def test_pits_several_cells_wide_do_not_split_a_crown(cell):
    heights, y, x = dome(cell)
    heights[(y % 3 < 1) & (x % 3 < 1) & (np.hypot(y, x) < 4.5)] = 0
    trees = sv.trees.detect(stands.raster(heights, cell))
    assert trees["crown_area"].tolist() == [np.count_nonzero(np.hypot(y, x) < 6) * cell**2]


@pytest.mark.parametrize(("rise", "count"), [(0.25, 1), (1.5, 2)])
def test_lobes_are_one_tree_and_distinct_tops_are_two(rise, count):
    heights, y, x = dome(0.5)
    heights += rise * np.exp(-(y**2 + (abs(x) - 1.5) ** 2) / 1.5)
    assert len(sv.trees.detect(stands.raster(heights))) == count


def test_a_flat_top_is_one_tree_with_its_top_in_the_middle():
    found = sv.trees.detect(stands.raster(np.minimum(cones(), 17)))
    np.testing.assert_array_equal(found[["x", "y"]], sv.trees.detect(stands.raster(cones()))[["x", "y"]])


def test_a_crown_cut_by_the_edge_is_flagged():
    assert sv.trees.detect(stands.raster(cones()[:, 18:]))["edge"].tolist() == [True, False, False]


@pytest.mark.parametrize("kind", stands.CROWNS)
def test_defaults_find_the_upper_canopy(kind):
    chm, stems = stands.canopy(kind, 120, seed=5)
    found = sv.trees.match(sv.trees.detect(chm), stems)
    assert stems.index[stems["h"] > 22].isin(found.pairs["stem"]).mean() > 0.85
    assert found.commission_rate < 0.15
    assert found.height_rmse < 1


def test_bare_ground_gives_an_empty_table():
    with pytest.warns(sv.SylvarWarning, match="no tree"):
        trees = sv.trees.detect(stands.raster(np.zeros((9, 9))), crowns=True)
    assert trees.empty
    stems = {"x": stands.WEST + np.array([1, 2, 3]), "y": stands.NORTH - np.array([1, 3, 1]), "h": [9, 9, 9]}
    with pytest.warns(sv.SylvarWarning, match="No top matches"):
        assert sv.trees.match(trees, stems).omission_rate == 1


@pytest.mark.parametrize(
    ("values", "cell", "options", "message"),
    [
        (cones() + 800, 0.5, {}, "not elevations"),
        (cones() * 100, 0.5, {}, "height_unit"),
        (cones() * np.nan, 0.5, {}, "every cell is missing"),
        (cones(), 30, {}, "cannot be seen"),
        (cones(), 0.5, {"min_height": -1}, "min_height"),
        (cones(), 0.5, {"crown_diameter": 5}, "crown_diameter"),
        (cones(), 0.5, {"block_size": 0}, "block_size"),
    ],
)
def test_bad_input_is_refused(values, cell, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.trees.detect(stands.raster(values, cell), **options)


def test_chablais(data):
    stems = data / "chablais" / "tree_inventory_chablais3.csv"
    trees = sv.trees.detect(data / "chablais" / "chm_chablais3.tif")
    found = sv.trees.match(trees, stems)
    tall = found.pairs.query("field_height >= 20 and horizontal_distance <= 3")
    assert len(tall) >= 0.85 * 26
    assert np.sqrt((tall["height_error"] ** 2).mean()) < 1.2
    assert found.commission_rate <= 0.15
    pd.testing.assert_frame_equal(sv.trees.match(trees, pd.read_csv(stems)).pairs, found.pairs)

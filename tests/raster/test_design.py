import json
import zipfile
from pathlib import Path

import dask
import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import pytest
from design_oracles import NORTH, WEST, forest_and_shots, placed, true_ranks
from pandas.testing import assert_frame_equal
from rasters import CRS, write_tif

import sylvar as sv
from sylvar._raster.design import plot as design_plot

MASK, SHOTS = forest_and_shots()
STORED = Path(__file__).parents[1] / "stored" / "design-v1.zip"


@pytest.fixture(scope="module")
def design():
    return sv.design_sample(placed(MASK), SHOTS)


@pytest.mark.parametrize(
    ("curve", "expected"),
    [
        ("hilbert", (216386, 39563, 2637, 1183, 128538, 182, 1080)),
        ("peano", (216386, 39563, 1569, 863, 60409, 250, 636)),
    ],
)
def test_bonanza_creek(data, curve, expected):
    site = data / "bonanza_creek"
    design = sv.design_sample(site / "forest_mask_derived.tif", site / "lidar_heights.csv", curve)
    figures = design.to_dict()
    keys = ("n_pixels", "n_occupied", "longest_gap", "length", "start", "count", "remainder")
    assert tuple(figures[key] for key in keys) == expected
    assert figures["segment_area_ha"] == pytest.approx(expected[3] * 29.8 * 29.9 / 1e4, rel=1e-4)
    assert design.dropped["off the forest"] == 188_717 - 186_513


@pytest.mark.parametrize(("curve", "remainder"), [("hilbert", "drop"), ("peano", "merge")])
def test_map_shots_and_sample_agree_with_the_definition(curve, remainder):
    design = sv.design_sample(placed(MASK), SHOTS, curve, remainder=remainder)
    ranks, found = true_ranks(MASK, curve), design.segments
    under = ranks[SHOTS.row, SHOTS.column]
    assert found == sv.find_segments(under[under >= 0], MASK.sum()) and found.remainder
    expected = (ranks - found.start) % int(MASK.sum()) // found.length
    expected[expected == found.count] = found.count - 1 if remainder == "merge" else -1
    expected[ranks < 0] = -1
    np.testing.assert_array_equal(design.segment_map(block_size=100), expected)
    np.testing.assert_array_equal(design.shots.position, np.unique(under[under >= 0]))
    for table in (design.shots, design.sample):
        np.testing.assert_array_equal(table.segment, expected[table.row, table.column])
        np.testing.assert_array_equal(table.geometry.x, SHOTS.x[table.id])
    assert design.sample.segment.tolist() == list(range(found.count))
    assert set(design.sample.id) <= set(design.shots.id)
    areas = np.bincount(expected[expected >= 0]) * 0.09 / 0.9996**2
    np.testing.assert_allclose(design.sample.segment_area_ha, areas, rtol=1e-5)
    assert sum(design.dropped.values()) + design.n_occupied == len(SHOTS)


def test_the_draw_depends_on_the_seed_alone():
    crowded = pd.concat(
        [SHOTS, SHOTS.assign(id=SHOTS.id + 10**4), SHOTS.assign(id=-SHOTS.id - 1, x=SHOTS.x + 0.1)]
    )
    crowded["label"] = [[number] for number in crowded.id]
    first = sv.design_sample(placed(MASK), crowded, seed=3)
    for number, block_size in enumerate((37, 128, 243)):
        with dask.config.set(num_workers=number + 1):
            shuffled = crowded.sample(frac=1, random_state=number).reset_index(drop=True)
            other = sv.design_sample(placed(MASK).chunk(50 + number), shuffled, seed=3, block_size=block_size)
        assert other.to_dict() == first.to_dict()
        assert_frame_equal(other.sample, first.sample)
        assert_frame_equal(other.shots, first.shots)
    assert sv.design_sample(placed(MASK), crowded, seed=4).sample.id.tolist() != first.sample.id.tolist()
    copies = np.digitize(first.shots.id, [0, 10**4])
    np.testing.assert_allclose(np.bincount(copies) / len(copies), 1 / 3, atol=0.03)


def test_every_occupied_pixel_of_a_segment_is_equally_likely():
    places = []
    for seed in range(20):
        design = sv.design_sample(placed(MASK), SHOTS, seed=seed)
        groups = design.shots.groupby("segment").position
        share = (
            groups.cumcount() + np.random.default_rng(seed).random(design.n_occupied)
        ) / groups.transform("size")
        places += share[design.shots.id.isin(design.sample.id)].tolist()
    np.testing.assert_allclose(np.histogram(places, 5, (0, 1))[0] / len(places), 0.2, atol=0.02)


def test_shots_in_any_form_give_one_design(design, tmp_path):
    points = gpd.GeoDataFrame(SHOTS[["id"]], geometry=gpd.points_from_xy(SHOTS.x, SHOTS.y), crs=CRS)
    SHOTS.rename(columns={"x": "a", "y": "b"}).to_csv(tmp_path / "shots.csv")
    coded = write_tif(tmp_path / "mask.tif", 2 - MASK)
    others = [
        sv.design_sample(placed(MASK), points.to_crs(4326).set_index("id")),
        sv.design_sample(coded, tmp_path / "shots.csv", forest=[1], x="a", y="b", crs=CRS),
    ]
    assert all(other.sample.id.tolist() == design.sample.id.tolist() for other in others)
    again = sv.design_sample(placed(MASK), design.shots)
    assert again.shots.segment_input.equals(again.shots.segment) and "segment_input" in " ".join(again.notes)


def test_gaps_and_neighbours(design):
    ranks, gaps = true_ranks(MASK, "hilbert"), design.gaps
    assert_frame_equal(
        gaps[["start", "length"]], sv.find_gaps(design.shots.position, design.n_pixels).head(10)
    )
    middles = ranks[((NORTH - gaps.y) // 30).astype(int), ((gaps.x - WEST) // 30).astype(int)]
    np.testing.assert_array_equal(middles, (gaps.start + gaps.length // 2) % design.n_pixels)
    x, y = design.sample.x.to_numpy(), design.sample.y.to_numpy()
    apart = np.sort(np.hypot(x - x[:, None], y - y[:, None]))[:, 1]
    np.testing.assert_allclose(design.neighbour_distances, apart / 0.9996, rtol=1e-5)


def test_few_segments_say_where_the_gaps_are():
    with pytest.warns(sv.SylvarWarning, match=r"only \d+ segments.*pixels around \(50"):
        sv.design_sample(placed(MASK), SHOTS[SHOTS.column < 200])
    with pytest.raises(sv.InputError, match=r"one segment.*pixels around \(50"):
        sv.design_sample(placed(MASK), SHOTS[MASK[SHOTS.row, SHOTS.column] == 1].head(1))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mask": placed(0 * MASK)}, "no forest"),
        ({"shots": SHOTS[MASK[SHOTS.row, SHOTS.column] == 0]}, "None of the"),
        ({"seed": None}, "seed"),
        ({"remainder": "keep"}, "merge"),
        ({"resolution": -1}, "metres"),
        ({"resolution": 0.0003}, "coarser"),
        ({"min_length": 10**9}, "min_length"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(sv.InputError, match=cause):
        sv.design_sample(**{"mask": placed(MASK), "shots": SHOTS} | options)


@pytest.mark.parametrize(("west", "width"), [(10, 60), (165, 60), (-180, 720)])
def test_degrees_are_warped_to_equal_areas(west, width):
    rng = np.random.default_rng(0)
    longitude = (rng.uniform(west, west + width / 2, 6000) + 180) % 360 - 180
    shots = pd.DataFrame({"lon": longitude, "lat": rng.uniform(10, 70, 6000)})
    design = sv.design_sample(placed(np.ones((120, width), np.uint8), west, 70, 0.5, "EPSG:4326"), shots)
    edge = np.linspace(0, 1, 200)
    degree = pyproj.Geod(ellps="WGS84").polygon_area_perimeter([*edge, *edge[::-1]], [10] * 200 + [70] * 200)[
        0
    ]
    assert design.area_ha == pytest.approx(abs(degree) * width / 2 / 1e4, rel=0.01)
    # By area, 61% of the band lies south of 40°; by pixels, half.
    assert (design.sample.lat < 40).mean() == pytest.approx(0.61, abs=0.04)
    assert design.sample.crs == "EPSG:4326" and "equal-area" in " ".join(design.notes)
    assert design.gaps.y.between(9, 71).all()


def test_another_resolution():
    coarse = sv.design_sample(placed(MASK), SHOTS, resolution=10)
    assert coarse.n_pixels == 9 * MASK.sum() and coarse.segment_map().rio.resolution() == (10, -10)
    mercator = placed(np.ones((100, 100), np.uint8), 0, 8_400_000, 100, "EPSG:3857")
    shots = pd.DataFrame(
        np.random.default_rng(0).uniform((0, 8.39e6), (1e4, 8.4e6), (900, 2)), columns=["x", "y"]
    )
    own, fine = (sv.design_sample(mercator, shots, resolution=size) for size in (None, 25))
    assert own.n_pixels == 10_000 and own.area_ha == pytest.approx(2510, rel=0.005)
    assert fine.n_pixels * 625 / 1e4 == pytest.approx(own.area_ha, rel=0.01)


def test_a_changed_mask_is_noticed(tmp_path):
    design = sv.design_sample(write_tif(tmp_path / "mask.tif", MASK), SHOTS)
    write_tif(tmp_path / "mask.tif", 1 - MASK)
    with pytest.raises(sv.InputError, match="changed"):
        design.segment_map().compute()


def test_a_saved_design_is_whole(tmp_path):
    shots = SHOTS.assign(shot_number=np.uint64(91680600300633870) + SHOTS.id.astype("uint64"), name="é")
    design = sv.design_sample(write_tif(tmp_path / "mask.tif", MASK), shots, seed=2**70)
    segments = design.segment_map().compute()
    design.save(tmp_path / "design.zip")
    (tmp_path / "mask.tif").unlink()
    sv.load_design(tmp_path / "design.zip").save(tmp_path / "design.zip")
    loaded = sv.load_design(str(tmp_path / "design.zip"))
    assert loaded.to_dict() == design.to_dict() == json.loads(json.dumps(design.to_dict()))
    assert_frame_equal(loaded.sample, design.sample)
    assert_frame_equal(loaded.shots, design.shots)
    assert loaded.segment_map(block_size=70).equals(segments)


def test_the_first_stored_format_loads():
    design, (mask, _) = sv.load_design(STORED), forest_and_shots((40, 50), 300)
    found = design.segments
    assert (design.curve, design.seed, design.sample.id.sum()) == ("peano", 7, 12163)
    expected = np.minimum(
        (true_ranks(mask, "peano") - found.start) % mask.sum() // found.length, found.count - 1
    )
    np.testing.assert_array_equal(design.segment_map(), np.where(mask, expected, -1))


@pytest.mark.parametrize(
    ("change", "cause"), [({"format_version": 2}, "Upgrade"), ({"length": 3}, "cannot be read")]
)
def test_a_newer_or_damaged_file_is_refused(change, cause, tmp_path):
    with zipfile.ZipFile(STORED) as old, zipfile.ZipFile(tmp_path / "new.zip", "w") as new:
        for name in old.namelist():
            content = old.read(name)
            new.writestr(name, json.dumps(json.loads(content) | change) if name == "design.json" else content)
    with pytest.raises(sv.InputError, match=cause):
        sv.load_design(tmp_path / "new.zip")
    (tmp_path / "cut.zip").write_bytes(STORED.read_bytes()[:3000])
    with pytest.raises(sv.InputError, match=r"cut\.zip"):
        sv.load_design(tmp_path / "cut.zip")


def test_it_shows_itself_and_a_vast_mask_is_not_read_to_plot_it(tmp_path, monkeypatch):
    design = sv.design_sample(write_tif(tmp_path / "mask.tif", MASK), SHOTS)
    assert f"{design.segments.count} segments" in repr(design) and "nearest neighbour" in design._repr_html_()
    np.testing.assert_array_equal(design.plot().images[0].get_array()[..., 3], MASK)
    (tmp_path / "mask.tif").unlink()
    monkeypatch.setattr(design_plot, "_MOST_PIXELS", 1000)
    assert len(design.plot().collections[1].get_offsets()) == design.segments.count

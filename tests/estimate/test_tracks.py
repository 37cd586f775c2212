import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from design_oracles import NORTH, WEST, forest_and_shots, placed
from rasters import CRS

import sylvar as sv

MASK, SHOTS = forest_and_shots()
SHOTS = sv.read_points(SHOTS.assign(track=(SHOTS.column + SHOTS.row // 2) // 9), crs=CRS)
MODEL = sv.as_model("agb ~ height", [5, 8], [[90, -4], [-4, 0.2]], n=40)


def by_hand(shots):
    groups = (5 + 8 * shots.height).groupby(shots.track)
    sums, sizes, z = groups.sum(), groups.size(), np.array([1, shots.height.mean()])
    mean, count = sums.sum() / sizes.sum(), len(sizes)
    sampling = ((sums - mean * sizes) ** 2).sum() / (count * (count - 1) * sizes.mean() ** 2)
    return mean, sampling, z @ np.asarray(MODEL.cov) @ z


def parts(estimate):
    return estimate.mean, *estimate.components.values()


def test_the_formula():
    estimate, (_, sampling, parameter) = sv.estimate.tracks(MODEL, SHOTS), by_hand(SHOTS)
    assert parts(estimate) == pytest.approx(by_hand(SHOTS))
    spread = sampling**2 / (SHOTS.track.nunique() - 1) + parameter**2 / 38
    assert (estimate.n, estimate.df) == (len(SHOTS), pytest.approx((sampling + parameter) ** 2 / spread))
    numbered = SHOTS[["height"]].assign(shot_number=(10**5 + SHOTS.track) * 10**11 + SHOTS.id)
    assert parts(sv.estimate.tracks(MODEL, numbered)) == pytest.approx(parts(estimate))


def test_what_is_left_out_is_counted():
    holed = SHOTS.assign(height=SHOTS.height.where(SHOTS.id >= 7), track=SHOTS.track.where(SHOTS.id < 3990))
    estimate = sv.estimate.tracks(MODEL, holed)
    assert parts(estimate) == pytest.approx(by_hand(SHOTS[7:3990]))
    assert "7 shots" in " ".join(estimate.notes) and "10 shots" in " ".join(estimate.notes)
    masked = sv.estimate.tracks(MODEL, SHOTS, mask=placed(MASK))
    assert parts(masked) == pytest.approx(by_hand(SHOTS[MASK[SHOTS.row, SHOTS.column] == 1]))
    single = sv.estimate.tracks("height", SHOTS[SHOTS.track == 9])
    assert np.isnan(single.se) and "one track" in " ".join(single.notes)


def test_zones_and_grid_cells():
    boxes = shapely.box([WEST, WEST + 3000, 0], NORTH - 4500, [WEST + 4500, WEST + 6000, 1], NORTH)
    table = sv.estimate.tracks(
        MODEL, SHOTS, zones=gpd.GeoDataFrame({"zone": list("abc")}, geometry=boxes, crs=CRS)
    )
    assert table.zone.tolist() == ["(all)", "a", "b", "c"] and table.n[3] == 0
    for row, (left, right) in zip(table.itertuples(), ((0, 199), (0, 149), (100, 199)), strict=False):
        own = SHOTS[SHOTS.column.between(left, right)]
        assert (row.mean, row.var_sampling, row.var_parameter) == pytest.approx(by_hand(own))
        assert (row.ci_low, row.ci_high) == pytest.approx(sv.estimate.tracks(MODEL, own).interval())
    cells = sv.estimate.tracks(MODEL, SHOTS.to_crs(4326), cell_size=2000, grid_crs=CRS)
    assert len(cells) == 15 and cells.n.sum() == len(SHOTS) and (cells.x % 2000 == 1000).all()
    for row in cells.itertuples():
        own = SHOTS[SHOTS.within(row.geometry)]
        assert (row.mean, row.var_sampling, row.var_parameter) == pytest.approx(by_hand(own))
    assert sv.estimate.tracks(MODEL, SHOTS.to_crs(4326), cell_size=2000).crs == "EPSG:6933"


def test_each_distinct_gedi_model_gives_one_term():
    first = {"par": [1.0, 2.0], "vcov": [[0.5, 0.0], [0.0, 0.1]], "bias_correction": 1.0}
    second = {"par": [3.0], "vcov": [[0.2]], "bias_correction": 2.0}
    shots = pd.DataFrame(
        {"track": [1, 1, 2, 2], "model": [0, 2, 1, 0], "xvar_1": [1, 2, np.nan, -3], "agbd": [9, 25, 18, 0]}
    )
    shots.attrs["models"] = [first, second, dict(first)]
    # z = 2c·t·x: (6, 6), (10, 20) and 0 for the first model, and 12 for the second.
    expected = 13, 16, 0.5 * (16 / 4) ** 2 + 0.1 * (26 / 4) ** 2 + 0.2 * (12 / 4) ** 2
    assert parts(sv.estimate.tracks(None, shots)) == pytest.approx(expected)
    with pytest.raises(sv.InputError, match="do not give the agbd"):
        sv.estimate.tracks(None, shots.assign(agbd=0.47 * shots.agbd))
    shots.attrs["models"] = []
    assert np.isnan(sv.estimate.tracks(None, shots).se)


@pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")
def test_the_real_granule(data):
    estimate = sv.estimate.tracks(
        None, data / "gedi/GEDI04_A_2021150031254_O13948_03_T06447_02_002_01_V002.h5"
    )
    assert (estimate.n, round(estimate.mean, 1)) == (733, 284.1) and min(estimate.components.values()) > 0


def test_intervals_cover_when_tracks_differ():
    rng, draws, count = np.random.default_rng(0), 1500, 15
    sizes = rng.integers(10, 30, draws * count)
    track = np.repeat(np.arange(sizes.size), sizes)
    value = rng.normal(100, 20, sizes.size)[track] + rng.normal(0, 30, track.size)
    shots = pd.DataFrame({"track": track, "value": value, "x": track // count * 100 + 50.0, "y": 50.0})
    cells = sv.estimate.tracks("value", sv.read_points(shots, crs=CRS), cell_size=100)
    assert len(cells) == draws and 0.93 <= ((cells.ci_low < 100) & (cells.ci_high > 100)).mean() <= 0.97


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cell_size": 0.01}, "metres"),
        ({"cell_size": 1000, "grid_crs": 4326}, "projected"),
        ({"cell_size": 1000, "zones": "zones.gpkg"}, "one at a time"),
        ({"forest": [1]}, "without mask"),
        ({"track": "orbit"}, "orbit"),
        ({"level": 95}, "level"),
    ],
)
def test_bad_input_is_named(options, cause):
    with pytest.raises(sv.InputError, match=cause):
        sv.estimate.tracks(MODEL, SHOTS, **options)

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import stands
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import sylvar as sv


def table(rows, **options):
    return pd.DataFrame(rows, columns=["x", "y", "h"], **options)


def test_omissions_and_commissions_count_only_inside_the_outline():
    tops = table([(5, 5, 20), (6, 5, 19), (20.5, 10, 15), (30, 30, 25), (19.8, 18, 12)], index=list("abcde"))
    stems = table([(5, 5.5, 21), (5, 6, 6), (19.5, 10, 15), (20.3, 18, 12), (25, 2, 9)], index=list("ABCDE"))
    found = sv.trees.match(tops, stems, plots=shapely.box(0, 0, 20, 20))
    assert found.pairs[["tree", "stem"]].to_numpy().tolist() == [["a", "A"], ["c", "C"], ["e", "D"]]
    assert (list(found.omissions.index), list(found.commissions.index)) == (["B"], ["b"])
    assert (found.omission_rate, found.commission_rate) == (1 / 3, 1 / 3)
    assert (found.height_bias, found.height_rmse) == pytest.approx((-1 / 3, 3**-0.5))


def test_pairs_are_optimal_in_any_row_order():
    tops, stems = np.random.default_rng(0).integers([0, 0, 10], [25, 25, 16], (2, 90, 3)).astype(float)
    gain = np.maximum(1 - cdist(tops, stems, "sqeuclidean") / 3.5**2, 0)
    pairs = sv.trees.match(table(tops), table(stems), max_distance=3.5).pairs
    assert pairs["tree"].is_unique
    assert pairs["stem"].is_unique
    best = gain[linear_sum_assignment(gain, maximize=True)].sum()
    assert gain[pairs["tree"], pairs["stem"]].sum() == pytest.approx(best, abs=0.01)
    shuffled = sv.trees.match(
        *(table(rows).sample(frac=1, random_state=1) for rows in (tops, stems)), max_distance=3.5
    )

    def places(pairs):
        return sorted(np.hstack([tops[pairs["tree"]], stems[pairs["stem"]]]).tolist())

    assert places(shuffled.pairs) == places(pairs)


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "+proj=utm +zone=32 +datum=WGS84 +units=ft"])
def test_distances_are_ground_metres_in_any_crs(crs):
    tops, stems, plots = stands.inventory(2)
    plain = sv.trees.match(tops, stems, plots=plots)
    stems = gpd.GeoDataFrame(
        stems[["h"]], geometry=gpd.points_from_xy(stems["x"], stems["y"]), crs=stands.CRS
    )
    found = sv.trees.match(tops.to_crs(crs), stems, plots=plots)
    pd.testing.assert_frame_equal(found.pairs, plain.pairs, rtol=1e-3)
    assert found.commissions.index.equals(plain.commissions.index)


def test_a_single_stem_needs_no_outline():
    found = sv.trees.match(table([(1, 1, 10), (9, 9, 10)]), table([(1.5, 1, 11)]))
    assert (len(found.pairs), found.omission_rate, len(found.commissions)) == (1, 0, 0)


def test_stems_without_height_are_counted():
    with pytest.warns(sv.SylvarWarning, match="2 stems have no height"):
        found = sv.trees.match(table([(1, 1, 10)]), table([(1, 1, 11), (5, 9, np.nan), (9, 1, 0)]))
    assert (len(found.pairs), len(found.omissions)) == (1, 0)


def test_bad_input_is_refused():
    tops, stems, plots = stands.inventory(1)
    faults = {
        "no column 'height' or 'h'": (stems.rename(columns={"h": "length"}), plots),
        "in metres": (stems.assign(h=stems["h"] * 100), plots),
        "swapped": (stems.rename(columns={"x": "y", "y": "x"}), plots),
        "lies in an outline": (stems, plots.set_geometry(plots.translate(0, 50))),
    }
    for message, (field, outlines) in faults.items():
        with pytest.raises(sv.InputError, match=message):
            sv.trees.match(tops, field, plots=outlines)

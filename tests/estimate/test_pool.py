import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from small_maps import heights, placed, plots, predicted

import sylvar as sv

STUDY = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/validation/pooling.py"))


def table(difference, se, zones=None, **columns):
    zones = zones or [str(k) for k in range(len(difference))]
    return pd.DataFrame({"zone": zones, "difference": difference, "se": se, "var_parameter": 0.0} | columns)


def site(difference, label):
    whole = table([difference], [5.0], ["(all)"], var_parameter=16.0)
    whole.attrs["loadings"] = json.dumps({"components": [label], "zones": {"(all)": [4.0]}})
    return whole


@pytest.mark.parametrize("se", [1.0, 0.0])
def test_equally_precise_sites_give_students_interval(se):
    difference = [3.0, -4, 9, 1, 12]
    result = sv.pool(table(difference, se))
    assert result.interval() == pytest.approx(stats.ttest_1samp(difference, 0).confidence_interval())
    assert result.between_sd**2 == pytest.approx(np.var(difference, ddof=1) - se**2)


def test_against_dense_matrices_in_any_order():
    given = STUDY["comparison"](np.random.default_rng(0), 9, 4, 3).assign(var_coarse=np.linspace(0, 2, 9))
    result = sv.pool(given)
    loadings = np.array(list(json.loads(given.attrs["loadings"])["zones"].values()))
    covariance = loadings @ loadings.T
    np.fill_diagonal(covariance, given.se**2 + given.var_coarse + result.between_sd**2)
    inverse, difference = np.linalg.inv(covariance), given.difference.to_numpy()
    residual = difference - inverse.sum(0) @ difference / inverse.sum()
    assert residual @ inverse @ residual == pytest.approx(8)
    precision = 1 / np.diag(covariance)
    weight, (s1, s2, s3) = precision / precision.sum(), [np.sum(precision**power) for power in (1, 2, 3)]
    assert result.mean == pytest.approx(weight @ difference)
    assert result.variance == pytest.approx(
        weight @ covariance @ weight + 2 * (2 / s2) * (s3 - s2**2 / s1) / s1**2
    )
    assert sv.pool(given[::-1]).interval() == pytest.approx(result.interval())
    assert not any("unknown" in note for note in result.notes)


@pytest.mark.parametrize(
    ("labels", "parameter"), [(["m:0"] * 4, 16), (["a:0", "a:0", "b:0", "b:0"], 8), ("0000", 4)]
)
def test_only_sites_of_one_model_share_their_error(labels, parameter):
    result = sv.pool(site(difference, label) for difference, label in zip([1, 2, 2, 3], labels, strict=True))
    assert result.mean == pytest.approx(2)
    assert result.components == pytest.approx(
        {"parameter": parameter, "within_sites": 9 / 4, "between_sites": 0, "weights": 0}
    )


def test_files_have_lost_their_loadings_and_are_pooled_cautiously(tmp_path):
    paths = {name: tmp_path / f"{name}.csv" for name in "ab"}
    for name, path in paths.items():
        site(1.0, f"{name}:0").to_csv(path)
    result = sv.pool(paths)
    assert result.components["parameter"] == pytest.approx(16) and result.sites.site.tolist() == ["a", "b"]
    assert "unknown at 2 of 2" in result.notes[0] and "wholly shared" in result.notes[1]


def test_the_zones_of_a_real_comparison_are_the_sites():
    biomass = predicted(sv.fit("agb ~ height", plots()), heights(shape=(36, 36)))
    zones = placed((np.arange(36 * 36).reshape(36, 36) // 432 + 1).astype(np.int16))
    compared = sv.compare(heights(1, (12, 12), size=90) * 8, biomass, zones, sample="all")
    result = sv.pool(compared)
    assert result.sites.site.tolist() == ["1", "2", "3"]
    # The three zones are much alike, so pooling them does not shrink the model's error.
    assert result.components["parameter"] == pytest.approx(compared.var_parameter[0], rel=0.02)
    assert [label.get_text() for label in result.plot().get_yticklabels()] == ["1", "2", "3", "pooled"]


def test_sites_without_a_test_are_counted_and_bad_tables_refused():
    result = sv.pool(table([1, 2, 3], [1, np.nan, 1]))
    assert result.n == 2 and "1 (1)" in result.notes[0]
    other = site(1, "m:0")
    other.attrs["units"], (metric := site(1, "m:0")).attrs["units"] = "Mg C/ha", "Mg/ha"
    for given, message in [
        (site(1, "m:0"), "2 or more sites"),
        ([], "2 or more sites"),
        (3, "cannot be pooled"),
        ([table([1, 2], 1.0)] * 2, r"no \(all\) row"),
        (pd.concat([other, other]), "as a list"),
        ([other, metric], "same units"),
        (pd.DataFrame({"zone": ["a"]}), "no comparison"),
    ]:
        with pytest.raises(sv.InputError, match=message):
            sv.pool(given)


def test_intervals_cover_when_sites_share_a_model():
    assert STUDY["coverage"](sites=10, between=2, shared=3, runs=200) >= 93

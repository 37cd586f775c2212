import zipfile

import geopandas as gpd
import h5py
import numpy as np
import pytest
import rasterio
import shapely
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st

import sylvar as sv

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")

MODEL_ROW = [
    *(("predict_stratum", "S8"), ("par", "f8", 5), ("vcov", "f8", (5, 5))),
    *(("rse", "f4"), ("dof", "u4"), ("bias_correction_value", "f4"), ("npar", "u1")),
]
PARAMETERS = {"EBT_SA": [-2, 1, 2], "DBT_SA": [-2, 1, 2], "GSW_SA": [-9, 3]}


def granule(path, orbit=9168, product="L4A", strata=tuple(PARAMETERS), **changes):
    """Two beams of five shots along 10°E to 14°E. The last has no value. `changes` replace or remove datasets."""
    with h5py.File(path, "w") as file:
        file.create_group("BEAM0001")
        for beam in (0, 6):
            datasets = {
                "shot_number": np.arange(5, dtype="u8")
                + np.uint64(orbit * 10**13 + beam * 10**11 + 300633871),
                "lon_lowestmode": 10.0 + np.arange(5),
                "lat_lowestmode": np.full(5, 1.0 + beam),
                "degrade_flag": np.array([0, 0, 4, 0, 0], "u1"),
                "sensitivity": np.array([0.95, 0.9, 0.99, 0.99, -9999], "f4"),
                "selected_algorithm": np.array([1, 10, 1, 1, 1], "u1"),
                "land_cover_data/pft_class": np.full(5, 2, "u1"),
            }
            if product == "L4A":
                datasets |= {
                    "l4_quality_flag": [1, 1, 1, 0, 0],
                    "agbd": np.array([54, 13.5, 0, 54, -9999], "f4"),
                    "predict_stratum": [b"EBT_SA", b"GSW_SA", b"GSW_SA", b"DBT_SA", b""],
                    "xvar": np.array([[2, 3], [4, 0], [1, 0], [2, 3], [-9999, -9999]], "f4"),
                }
            else:
                heights = np.arange(101) / 10 + np.array([0, 1, 2, 3, np.nan])[:, None]
                datasets |= {"quality_flag": [1, 1, 1, 0, 0], "rh": np.nan_to_num(heights, nan=-9999)}
            for name, values in (datasets | changes).items():
                if values is not None:
                    file[f"BEAM{beam:04b}/{name}"] = values
        if product == "L4A" and strata:
            rows = np.zeros(len(strata), MODEL_ROW)
            for index, stratum in enumerate(strata):
                size = len(par := PARAMETERS[stratum])
                vcov = np.diag([1.0] * size + [0] * (5 - size))
                rows[index] = (stratum, par + [0] * (5 - size), vcov, 3, 100, 1.5, size)
            file["ANCILLARY/model_data"] = rows
    return path


def recomputed(shots):
    values = []
    for _, shot in shots.iterrows():
        model = shots.attrs["models"][shot["model"]]
        x = [1, *(shot[f"xvar_{number}"] for number in range(1, len(model["par"])))]
        values.append(model["bias_correction"] * max(np.dot(x, model["par"]), 0) ** 2)
    return values


def test_shots_are_exact_and_carry_their_models(tmp_path):
    shots = sv.read_gedi(granule(tmp_path / "a.h5"), columns=["land_cover_data/pft_class"])
    assert shots["shot_number"].dtype == np.uint64 and shots["shot_number"][3] == 91680600300633871
    assert shots.loc[3, ["orbit", "beam", "track", "pft_class"]].tolist() == [9168, 6, 916806, 2]
    assert shots.geometry[3] == shapely.Point(10, 7) and shots.crs.to_epsg() == 4326
    assert shots["agbd"].tolist() == recomputed(shots) == [54, 13.5, 0] * 2
    assert shots["predict_stratum"][1] == "GSW_SA"
    assert shots.attrs["dropped"] == {"quality flag": 4}
    assert [model["strata"] for model in shots.attrs["models"]] == [["DBT_SA", "EBT_SA"], ["GSW_SA"]]
    assert shots.attrs["models"][1]["vcov"] == [[1, 0], [0, 1]]


@pytest.mark.parametrize(
    ("options", "dropped"),
    [
        ({"quality": False}, {"no biomass": 2}),
        ({"drop_degraded": True}, {"quality flag": 4, "degrade flag": 2}),
        ({"min_sensitivity": 0.95}, {"quality flag": 4, "low sensitivity": 2}),
        ({"drop_algorithm_10": True}, {"quality flag": 4, "algorithm 10 in release _01_V002": 2}),
        ({"domain": (10.5, 0, 20, 2)}, {"outside the domain": 6, "quality flag": 2}),
    ],
)
def test_each_filter_is_counted(tmp_path, options, dropped):
    shots = sv.read_gedi(granule(tmp_path / "a_01_V002.h5"), **options)
    assert shots.attrs["dropped"] == dropped
    assert len(shots) == 10 - sum(dropped.values())


def test_only_the_faulty_release_is_warned_of(tmp_path):
    with pytest.warns(sv.SylvarWarning, match="2 shots have selected_algorithm 10"):
        sv.read_gedi(granule(tmp_path / "a_01_V002.h5"))
    assert len(sv.read_gedi(granule(tmp_path / "a_02_V002.h5"), drop_algorithm_10=True)) == 6
    assert not any("algorithm" in note for note in sv.read_gedi(tmp_path).attrs["notes"])


def test_files_zips_folders_and_patterns_give_each_shot_and_model_once(tmp_path):
    first = granule(tmp_path / "a.h5")
    second = granule(tmp_path / "b.h5", orbit=13948, strata=("GSW_SA", "EBT_SA"))
    (tmp_path / "more").mkdir()
    with zipfile.ZipFile(tmp_path / "more" / "b.zip", "w") as archive:
        archive.write(second, "order/b.h5")
    for paths in ([second, str(first), first], tmp_path / "*.h5", [first, tmp_path / "more"], str(tmp_path)):
        shots = sv.read_gedi(paths)
        assert shots["track"].unique().tolist() == [916800, 916806, 1394800, 1394806]
        assert shots["model"].tolist() == [0, 1, 1] * 4 and len(shots.attrs["models"]) == 2
    assert shots.attrs["dropped"]["repeated in another granule"] == 6
    assert sv.read_points(tmp_path).attrs["models"] == shots.attrs["models"]


def test_every_kind_of_domain(tmp_path):
    path = granule(tmp_path / "a.h5")
    area = shapely.box(10.5, 0, 12.5, 2)
    zones = gpd.GeoDataFrame(geometry=[area], crs=4326).to_crs(32632)
    zones.to_file(tmp_path / "z.gpkg")
    west, _, _, north = zones.total_bounds
    profile = {"width": 22, "height": 22, "count": 1, "dtype": "uint8", "crs": "EPSG:32632"}
    with rasterio.open(
        tmp_path / "m.tif", "w", transform=Affine(1e4, 0, west, 0, -1e4, north), **profile
    ) as file:
        file.write(np.ones((1, 22, 22), "uint8"))
    rasters = (tmp_path / "m.tif", sv.open_raster(tmp_path / "m.tif"))
    for domain in (area, area.bounds, (10.5, 0, -170, 2), zones, tmp_path / "z.gpkg", *rasters):
        assert sv.read_gedi(path, domain=domain).get_coordinates().to_numpy().tolist() == [[11, 1], [12, 1]]
    with pytest.raises(sv.InputError, match=r"no L4A shot is left\. Dropped: 10 for outside the domain"):
        sv.read_gedi(path, domain=(50, 0, 60, 2))
    with pytest.raises(sv.InputError, match="in degrees"):
        sv.read_gedi(path, domain=zones.total_bounds)


def test_heights_and_the_flags_of_version_3(tmp_path):
    flags = [0, 1, 0, 0, 1]
    heights = granule(tmp_path / "h.h5", product="L2A", quality_flag=None, l2a_quality_flag_rel3=flags)
    granule(tmp_path / "b.h5", l4_quality_flag=None, l4a_quality_flag_rel3=flags)
    shots = sv.read_gedi(heights, columns="rh60")
    assert shots[["rh60", "rh98"]].to_numpy().tolist() == [[7, 10.8]] * 2
    assert shots.attrs["dropped"] == {"quality flag": 6, "no heights": 2}
    assert sv.read_gedi(tmp_path, product="L4A")["agbd"].tolist() == [13.5] * 2
    with pytest.raises(sv.InputError, match="is L2A, but other granules are L4A"):
        sv.read_gedi(tmp_path)


@pytest.mark.parametrize("changes", [{"xvar": None}, {"strata": ()}, {"agbd": np.full(5, 99.0)}])
def test_models_that_are_incomplete_or_wrong_are_withheld(tmp_path, changes):
    granule(tmp_path / "a.h5", orbit=1)
    granule(tmp_path / "b.h5", **changes)
    with pytest.warns(sv.SylvarWarning, match="model error is unknown"):
        shots = sv.read_gedi(tmp_path)
    assert len(shots) == 12 and "model" not in shots and shots.attrs["models"] == []


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"l4_quality_flag": None}, "has no dataset 'l4_quality_flag'"),
        ({"shot_number": np.full(5, 9.1e16)}, "as floats"),
        ({"lat_lowestmode": [1.0]}, "one value a shot"),
        ({"agbd": None}, "neither L2A nor L4A"),
    ],
)
def test_unusable_subsets_are_refused(tmp_path, changes, message):
    with pytest.raises(sv.InputError, match=f"a.h5.*{message}"):
        sv.read_gedi(granule(tmp_path / "a.h5", **changes))


@settings(max_examples=15)
@given(share=st.floats(0, 0.99))
def test_a_broken_download_names_its_file(tmp_path, share):
    content = granule(tmp_path / "a.h5").read_bytes()
    (tmp_path / "a.h5").write_bytes(content[: int(share * len(content))])
    with pytest.raises(sv.InputError, match=r"a\.h5 cannot be read"):
        sv.read_gedi(tmp_path)


def test_the_real_granules(data):
    shots = sv.read_gedi(data / "gedi", product="L4A")
    assert len(shots) == 733 and shots["agbd"].mean() == pytest.approx(284.1, abs=0.05)
    np.testing.assert_allclose(recomputed(shots), shots["agbd"], rtol=1e-4, atol=1e-3)
    assert len(shots.attrs["models"]) == 12
    assert sum(len(model["strata"]) for model in shots.attrs["models"]) == 35
    with pytest.raises(sv.InputError, match="733 for degrade flag"):
        sv.read_gedi(data / "gedi" / "*.h5", drop_degraded=True)
    heights = sv.read_gedi(data / "gedi" / "*.zip")
    assert len(heights) == 301 and heights["track"].nunique() == 7
    assert heights["rh98"].agg(["min", "max"]).tolist() == pytest.approx([2.9, 10.9], abs=0.06)

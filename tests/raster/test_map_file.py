import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import zarr
from small_maps import TERMS, Line, heights, placed, plots, predicted

import sylvar as sv
from sylvar._raster.map_input import is_map_file, read_map

STORED = Path(__file__).parents[1] / "stored"
both_formats = pytest.mark.parametrize("suffix", [".tif", ".zarr"])


def zones():
    return placed((np.arange(20 * 24).reshape(20, 24) // 170 + 1).astype(np.int16))


def tiff_copy(source, path, change=lambda bands, profile: bands):
    with rasterio.open(source) as file:
        profile, tags = file.profile, file.tags()
        bands = change(file.read(), profile)
    with rasterio.open(
        path, "w", **profile | dict(zip(("count", "height", "width"), bands.shape, strict=True))
    ) as file:
        file.write(bands)
        file.update_tags(**tags)
    return path


def edited_sample(folder, suffix, **changes):
    path = folder / f"edited{suffix}"
    if suffix == ".zarr":
        attrs = zarr.open_group(shutil.copytree(STORED / "map-v1.zarr", path)).attrs
        attrs["sylvar_map"] = attrs["sylvar_map"] | changes
        return path
    with rasterio.open(tiff_copy(STORED / "map-v1.tif", path), "r+") as file:
        file.update_tags(sylvar_map=json.dumps(json.loads(file.tags()["sylvar_map"]) | changes))
    return path


def test_another_process_gets_the_same_zone_table(tmp_path):
    models = {
        "linear": sv.fit("agb ~ height", plots()),
        "power": sv.fit("agb ~ height", plots(), form="power", variance="proportional"),
        "bootstrap": sv.fit("agb ~ height", plots(), learner=Line(), resamples=70),
    }
    sv.write_raster(zones(), tmp_path / "zones.tif")
    expected = {}
    for name, model in models.items():
        biomass = predicted(model, heights())
        for file in (f"{name}.tif", f"{name}.zarr"):
            sv.write_map(biomass, tmp_path / file)
            expected[file] = sv.aggregate(biomass, zones())
    script = (
        "import sys, sylvar as sv\nfor f in sys.argv[1:]: sv.aggregate(f, 'zones.tif').to_csv(f + '.csv')"
    )
    subprocess.run([sys.executable, "-c", script, *expected], cwd=tmp_path, check=True)
    columns = [*TERMS, "n", "df", "area_ha", "ci_low", "ci_high", "total_se"]
    for file, table in expected.items():
        np.testing.assert_allclose(pd.read_csv(tmp_path / f"{file}.csv")[columns], table[columns], rtol=1e-6)


@both_formats
def test_facts_bands_and_slices_survive(tmp_path, suffix):
    correlogram = 0.5 * sv.Spherical(300) + 0.3 * sv.Gaussian(50, 0.1)
    height = heights(shape=(530, 600))
    biomass = sv.predict(sv.fit("agb ~ height", plots()), {"height": height}, correlogram, units="t/ha <&> ₂")
    path = sv.write_map(biomass, str(tmp_path / f"a{suffix}"))
    opened = sv.open_map(path)
    valid, outside = (
        int(height.count()),
        int((height > plots().height.max()).sum() + (height < plots().height.min()).sum()),
    )
    *notes, last = opened.attrs["notes"]
    assert f"{valid:,} pixels, {outside:,} lie outside" in last
    assert read_map(opened.assign_attrs(notes=notes))[1] == read_map(biomass)[1]
    for name in biomass:
        np.testing.assert_allclose(opened[name], biomass[name], rtol=1e-6)
    np.testing.assert_array_equal(sv.open_raster(path, band=1), opened.prediction)
    corner = {"y": slice(500, 525), "x": slice(505, 520)}
    np.testing.assert_allclose(
        sv.aggregate(opened.isel(corner))[TERMS], sv.aggregate(biomass.isel(corner))[TERMS], rtol=1e-5
    )


@both_formats
@pytest.mark.parametrize("sd", [None, 12.0])
def test_a_published_map_keeps_what_is_known_of_its_error(tmp_path, suffix, sd):
    biomass = sv.as_map(heights(), sd=sd)
    path = sv.write_map(biomass, tmp_path / f"a{suffix}", components=0.9)
    assert set(sv.open_map(path)) == set(biomass)
    np.testing.assert_allclose(sv.aggregate(path)[TERMS], sv.aggregate(biomass)[TERMS], rtol=1e-6)


def test_hundreds_of_components_fit_in_one_geotiff(tmp_path):
    biomass = predicted(sv.fit("agb ~ height", plots(), learner=Line(), resamples=400), heights(shape=(5, 6)))
    path = sv.write_map(biomass, tmp_path / "a.tif")
    assert list(tmp_path.iterdir()) == [path]
    np.testing.assert_allclose(sv.aggregate(path)[TERMS], sv.aggregate(biomass)[TERMS], rtol=1e-6)


@both_formats
@pytest.mark.filterwarnings("ignore:.*compressed")
def test_compression_reports_the_shares_that_it_keeps(tmp_path, suffix):
    biomass = predicted(sv.fit("agb ~ height", plots(), learner=Line(), resamples=30), heights())
    loading = biomass.loading.values
    pixels, mean = np.cumsum([np.nansum(loading**2, (1, 2)), np.nanmean(loading, (1, 2)) ** 2], axis=1)
    pixels, mean = pixels / pixels[-1], mean / mean[-1]

    two = sv.write_map(biomass, tmp_path / f"two{suffix}", components=2)
    with pytest.warns(sv.SylvarWarning, match="compressed to 1 component,"):
        one = sv.write_map(two, tmp_path / f"one{suffix}", components=1)
    for path, count in ((one, 1), (two, 2)):
        opened, row = sv.open_map(path), sv.aggregate(path).iloc[0]
        assert opened.component.values.tolist() == biomass.component.values.tolist()[:count]
        assert (opened.variance_kept, opened.mean_variance_kept) == pytest.approx(
            (pixels[count - 1], mean[count - 1])
        )
        assert row.var_parameter / sv.aggregate(biomass).var_parameter[0] == pytest.approx(
            mean[count - 1], rel=1e-5
        )
        assert row.note.count("compressed") == 1
    # A parabola has three coefficients, however many resamples there are.
    assert sv.open_map(sv.write_map(biomass, two, components=0.9999)).sizes["component"] == 3
    assert sv.open_map(sv.write_map(biomass, two, components=1.0)).sizes["component"] == len(loading)


@pytest.mark.parametrize("components", [0, -1, 1.5, True, "all", float("nan")])
def test_a_bad_count_is_refused(tmp_path, components):
    with pytest.raises(sv.InputError, match="components is"):
        sv.write_map(STORED / "map-v1.tif", tmp_path / "a.tif", components=components)


@both_formats
def test_the_samples_of_version_1_still_open(suffix):
    values = np.array([100.0, 110, 120, 130, 150])
    x, y = np.array([15, 45, 75, 15, 75]), 2e6 - np.array([15, 15, 15, 45, 45])
    lon, lat = np.broadcast_to(np.array(pyproj.Proj("EPSG:5070")(x, y, inverse=True))[:, None], (2, 5, 5))
    metres = pyproj.Geod(ellps="GRS80").inv(lon, lat, lon.T, lat.T)[2]
    rho = 0.75 * 0.05 ** (metres / 90) * (1 - np.eye(5))
    sd = values / 10 / 5
    row = sv.aggregate(STORED / f"map-v1{suffix}").iloc[0]
    assert (row.n, row.df, row["mean"]) == (5, 40, pytest.approx(122))
    assert (row.var_parameter, row.var_residual) == pytest.approx((6.1**2 + 0.4**2, sd @ sd))
    assert row.var_spatial == pytest.approx(sd @ rho @ sd, rel=1e-5)
    assert "A sample." in row.note


@both_formats
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2, "units": ["reworked"]}, "format_version 2, which is newer.*Upgrade"),
        ({"format_version": "1"}, "format_version"),
        ({"df": -3}, "df"),
        ({"correlogram": {"kind": "print('hello')", "range": 1}}, "no correlogram"),
        ({"correlogram": None}, "no correlogram"),
        ({"components": ["sample:0"]}, "4 bands"),
        ({"components": ["a:0", "a:0"]}, "one label"),
        ({"pixel_size": [10, 10]}, "resampled"),
    ],
)
def test_bad_metadata_are_refused_wherever_the_path_is_given(tmp_path, suffix, changes, message):
    with pytest.raises(sv.InputError, match=f"edited.*{message}"):
        sv.aggregate(edited_sample(tmp_path, suffix, **changes))


def test_a_copy_that_was_cropped_or_given_another_nodata_is_still_right(tmp_path):
    def crop(bands, profile):
        profile["nodata"] = -1
        return np.nan_to_num(bands[:, :, :2], nan=-1)

    cropped = sv.aggregate(tiff_copy(STORED / "map-v1.tif", tmp_path / "a.tif", crop))
    whole = sv.open_map(STORED / "map-v1.tif")
    np.testing.assert_allclose(cropped[TERMS], sv.aggregate(whole.isel(x=slice(2)))[TERMS], rtol=1e-6)


def test_damage_is_an_error_and_never_missing_pixels(tmp_path):
    store = shutil.copytree(STORED / "map-v1.zarr", tmp_path / "a.zarr")
    (store / "residual_sd/c/0/0").write_bytes(b"cut")
    (tmp_path / "a.tif").write_bytes((STORED / "map-v1.tif").read_bytes()[:-500])
    for path in (store, tmp_path / "a.tif"):
        with pytest.raises(sv.InputError, match=f"{path.name} cannot be read"):
            sv.aggregate(path)
    (store / "prediction/c/0/0").unlink()
    with pytest.raises(sv.InputError, match="lacks its chunk prediction/c/0/0"):
        sv.aggregate(store)


@both_formats
def test_an_open_map_does_not_read_the_pixels_of_its_replacement(tmp_path, suffix):
    first, second = (predicted(sv.fit("agb ~ height", plots(seed)), heights()) for seed in (1, 2))
    opened = sv.open_map(path := sv.write_map(first, tmp_path / f"a{suffix}"))
    with pytest.raises(sv.OutputError, match="overwrite the input"):
        sv.write_map(opened, path)
    sv.write_map(second, path)
    with pytest.raises(sv.InputError, match="replaced"):
        sv.aggregate(opened)


def test_only_stored_maps_are_map_files(tmp_path):
    (tmp_path / "text.tif").write_text("no raster")
    (tmp_path / "empty.zarr").mkdir()
    plain = [sv.write_raster(heights(), tmp_path / name) for name in ("a.tif", "b.tif", "a.zarr")]
    others = [None, 3, "", "a\0b", {"path": "a"}, plain, heights(), tmp_path, tmp_path / "absent.tif"]
    assert not any(map(is_map_file, [*others, *tmp_path.iterdir()]))
    assert is_map_file(STORED / "map-v1.tif") and is_map_file(f"{STORED}/map-v1.zarr/")
    with pytest.raises(sv.InputError, match=r"plain raster.*as_map"):
        sv.open_map(plain[0])


def test_a_map_opens_from_a_url(monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [sys.executable, STORED.parent / "range_server.py", STORED]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
        try:
            table = sv.aggregate(f"http://127.0.0.1:{int(server.stdout.readline())}/steady/map-v1.tif")
        finally:
            server.kill()
    np.testing.assert_array_equal(table[TERMS], sv.aggregate(STORED / "map-v1.tif")[TERMS])


def test_a_map_of_unknown_residual_sd_is_not_stored_as_empty(tmp_path):
    biomass = predicted(sv.as_model("agb ~ 0 + height", 8, 0.1), heights())
    with pytest.raises(sv.InputError, match="sigma or gamma"):
        sv.write_map(biomass, tmp_path / "a.tif")
    stored = sv.write_map(biomass.prediction, tmp_path / "a.tif")
    assert sv.aggregate(stored)["mean"][0] == pytest.approx(8 * float(heights().mean()))

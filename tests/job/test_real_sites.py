"""Jobs on real data, against figures computed independently with dense sums and exhaustive search."""

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.transform
import shapely
from job.running import NO_MAPS, WASHINGTON, run
from numpy.testing import assert_allclose

TERMS = ["var_parameter", "var_residual", "var_spatial"]


def assert_row(row, n, mean, terms, spatial_tolerance):
    assert row.n == n
    assert row["mean"] == pytest.approx(mean, rel=1e-5)
    assert row[TERMS[:2]].tolist() == pytest.approx(terms[:2], rel=1e-3)
    assert row.var_spatial == pytest.approx(terms[2], rel=spatial_tolerance)


def assert_comparison(outcome, n, means, variances, t, verdict):
    row = outcome.table("comparison.csv").iloc[0]
    assert (row.zone, row.n, row.verdict) == ("(all)", n, verdict)
    assert [row.coarse_mean, row.fine_mean] == pytest.approx(means, rel=1e-5)
    assert row[["var_sampling", *TERMS[:2]]].tolist() == pytest.approx(variances[:3], rel=1e-3)
    assert row.var_spatial == pytest.approx(variances[3], rel=1e-2)
    assert [row.t_fixed, row.t_uncertain] == pytest.approx(t, rel=1e-3)


def test_washington(data, tmp_path):
    coarse = f'[coarse]\npath = "{data}/biomass_maps/GlobBiomass_25km.tif"\n'
    outcome = run(tmp_path, WASHINGTON.format(data=data, plots="") + coarse, report=True)
    model, rows = outcome.json("model.json"), outcome.rows()
    assert model["n"] == 6866
    assert_allclose(model["params"], [-30.452885954, 3.280437602], rtol=1e-5)
    assert_allclose(model["cov"], [[6.811241934, -0.1130225338], [-0.1130225338, 0.002732682966]], rtol=1e-3)
    assert_row(rows.loc["(all)"], 7034, 86.66256226, [2.224174065, 2.085648490, 20.36199065], 1e-2)
    assert_row(rows.loc["King"], 228, 156.8696686, [2.813986368, 64.34408544, 501.2104166], 1e-2)
    variances = [26.13756337, 2.211215809, 43.67409566, 7.836527762]
    assert_comparison(
        outcome, 336, [110.0559477, 88.09218611], variances, [2.457783884, 1.900351695], "undetermined"
    )
    assert "Negative, and not clipped: 31.9%" in outcome.stderr and "King" in (
        outcome.out / "report.html"
    ).read_text("utf-8")
    assert ",-0.0," not in (outcome.out / "estimates.csv").read_text("utf-8")
    assert sum(outcome.json()["dropped"]["plots in the model"].values()) == 69


def test_nouragues(data, tmp_path):
    outcome = run(
        tmp_path,
        f"""
        [predictors]
        height = "{data}/nouragues/mean_height_25m_derived.tif"
        [plots]
        path = "{data}/nouragues/subplots_25m.csv"
        [model]
        formula = "agb_mg_ha ~ height"
        form = "power"
        variance = "proportional"
        correlation_range = 200
        [coarse]
        path = "{data}/biomass_maps/tropiSAR_100m.tif"
        nodata = 0
        """,
    )
    model = outcome.json("model.json")
    assert_allclose([*model["params"], model["gamma"]], [0.547081276, 1.907547747, 0.418046], rtol=1e-5)
    assert_allclose(model["cov"], [[0.472128632, -0.249065607], [-0.249065607, 0.131619313]], rtol=1e-3)
    assert model["n"] == 64
    assert_row(outcome.rows().loc["(all)"], 228, 431.0328976, [580.0362868, 151.7850180, 3763.330212], 2e-3)
    variances = [554.9828230, 536.8501443, 2201.450933, 2073.158746]
    assert_comparison(
        outcome, 15, [440.8171575, 425.6558765], variances, [0.2069629709, 0.1502819264], "consistent"
    )


@pytest.mark.parametrize(
    ("curve", "expected"),
    [("hilbert", [2637, 1183, 128538, 182, 1080]), ("peano", [1569, 863, 60409, 250, 636])],
)
def test_bonanza_creek(data, tmp_path, curve, expected):
    outcome = run(
        tmp_path,
        f"""
        [domain]
        mask = "{data}/bonanza_creek/forest_mask_derived.tif"
        [shots]
        path = "{data}/bonanza_creek/lidar_heights.csv"
        value = "FCH"
        curve = "{curve}"
        """,
    )
    design = outcome.json("design.json")
    keys = ("n_pixels", "n_occupied", "longest_gap", "length", "start", "count", "remainder")
    assert [design[key] for key in keys] == [216386, 39563, *expected]
    sample, row = gpd.read_file(outcome.out / "sample.gpkg"), outcome.rows("hybrid").loc["(all)"]
    assert [row["mean"], row.se] == pytest.approx([sample.FCH.mean(), sample.FCH.sem()])
    with rasterio.open(outcome.out / "segments.tif") as file:
        under = [value[0] for value in file.sample(zip(sample.geometry.x, sample.geometry.y, strict=True))]
    assert under == list(range(design["count"]))
    assert "Mg/ha" not in outcome.stdout


def test_bighorn_as_it_stands(data, tmp_path):
    job = f"""
        [predictors]
        elevation = "{data}/bighorn/WYbighorn_dem_250m.img"
        [plots]
        path = "{data}/bighorn/fia_plots_wyoming.csv"
        [model]
        formula = "agb_mg_ha ~ elevation + I(elevation**2)"
        [domain]
        mask = "{data}/bighorn/WYbighorn_forest_nonforest_250m.tif"
        zones = "{data}/bighorn/WYbighorn_districtbnd.shp"
        zone_field = "DISTRICTNA"
        """
    run(tmp_path, job).refused("1, 2", "forest = [1]")
    outcome = run(tmp_path, job + "forest = [1]\n" + NO_MAPS)
    with rasterio.open(data / "bighorn/WYbighorn_forest_nonforest_250m.tif") as file:
        centres = gpd.points_from_xy(*file.xy(*np.nonzero(file.read(1) == 1)), crs=file.crs)
    districts = gpd.read_file(data / "bighorn/WYbighorn_districtbnd.shp").to_crs(centres.crs)
    counts = {
        row.DISTRICTNA: shapely.contains_xy(row.geometry, centres.x, centres.y).sum()
        for row in districts.itertuples()
    }
    assert outcome.rows().n.drop("(all)").to_dict() == counts
    assert any("0 may be fill" in warning for warning in outcome.json()["warnings"])


def test_nouragues_from_its_1_m_raster(data, tmp_path):
    job = f"""
        [plots]
        path = "{data}/nouragues/subplots_25m.gpkg"
        [model]
        formula = "agb_mg_ha ~ height"
        [predictors.height]
        path = "{data}/nouragues/NouraguesRaster.tif"
        """
    run(tmp_path, job).refused("NouraguesRaster.tif", "crs")
    outcome = run(tmp_path, job + 'crs = "EPSG:32622"\n' + NO_MAPS)
    assert outcome.json("model.json")["r_squared"] == pytest.approx(0.350, abs=5e-4)
    assert outcome.rows().n["(all)"] == 142_939
    assert any("Plots cover 625 m²" in warning for warning in outcome.json()["warnings"])


def test_washington_as_a_probability_sample(data, tmp_path):
    outcome = run(tmp_path, WASHINGTON.format(data=data, plots="probability_sample = true") + NO_MAPS)
    counties = gpd.read_file(data / "washington/counties.gpkg")[["county", "geometry"]]
    table = pd.read_csv(data / "washington/wa_unit_plots.csv")
    plots = gpd.GeoDataFrame(
        table[["agb_live_mg_ha"]], geometry=gpd.points_from_xy(table.x, table.y), crs=counties.crs
    )
    means = plots.sjoin(counties).groupby("county").agb_live_mg_ha.mean()
    assert_allclose(outcome.rows("srs")["mean"][means.index], means)
    assert len(outcome.table()) == 4 * 40
    assert outcome.rows("model_assisted").se["(all)"] < outcome.rows("srs").se["(all)"]
    assert "The plots contradict the map" in outcome.stderr
    # Their mean prediction is 105 Mg/ha, and the state's 87.
    assert "warning: The plots do not look like an equal-probability sample" in outcome.stderr


def test_gedi_l4a_needs_only_a_mask(data, tmp_path):
    (granule,) = (data / "gedi").glob("GEDI04*.h5")
    with h5py.File(granule) as file:
        beams = [file[name] for name in file if name.startswith("BEAM")]
        good = np.concatenate([beam["agbd"][:][beam["l4_quality_flag"][:] == 1] for beam in beams])
    transform = rasterio.transform.from_origin(-58.1, -5.0, 0.005, 0.005)
    with rasterio.open(
        tmp_path / "mask.tif", "w", "GTiff", 130, 190, 1, "EPSG:4326", transform, "uint8"
    ) as file:
        file.write(np.ones((1, 190, 130), np.uint8))
    outcome = run(tmp_path, f'[domain]\nmask = "mask.tif"\n[shots]\npath = "{granule}"\n')
    tracks, hybrid = outcome.rows("tracks").loc["(all)"], outcome.rows("hybrid").loc["(all)"]
    assert (tracks.n, tracks["mean"]) == (733, pytest.approx(good.mean(), rel=1e-6))
    assert hybrid["mean"] == pytest.approx(gpd.read_file(outcome.out / "sample.gpkg").agbd.mean(), rel=1e-6)
    assert hybrid.var_parameter > 0 and tracks.var_parameter > 0 and tracks.total > 0
    assert 966 - 733 in outcome.json()["dropped"]["shots"].values()

    bare = run(tmp_path, f'[shots]\npath = "{granule}"\n').table()
    assert bare.estimator.tolist() == ["tracks"] and bare["mean"][0] == tracks["mean"]
    run(tmp_path, f'[shots]\npath = "{granule}"\ndrop_degraded = true\n').refused("no L4A shot is left")

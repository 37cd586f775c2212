"""Each key of a job, against NumPy or against the Python call that it stands for."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import rasterio
from job.running import (
    COARSE,
    DOMAIN,
    MAP,
    MODEL,
    MODELLED,
    NO_MAPS,
    PLOTS,
    PREDICTORS,
    SHOTS,
    run,
    sylvar,
    write_job,
)
from numpy.testing import assert_allclose

import sylvar as sv

NUMBERS = ["n", "area_ha", "mean", "se", "var_parameter", "var_residual", "var_spatial"]
RANDOM = PLOTS + "probability_sample = true\n"


def band(path, number=1):
    with rasterio.open(path) as file:
        return file.read(number, masked=True).astype(float).filled(np.nan)


def plots_with(small, **rasters):
    plots = pd.read_csv(small.plots)
    places = gpd.points_from_xy(plots.lon, plots.lat, crs=4326).to_crs(3035)
    for name, path in rasters.items():
        with rasterio.open(path) as file:
            plots[name] = [float(value[0]) for value in file.sample(zip(places.x, places.y, strict=True))]
    return plots


def test_the_truth_of_a_landscape_is_that_of_its_files(site, small):
    rows = run(site, DOMAIN + MAP + NO_MAPS).rows()
    assert_allclose(rows[["area_ha", "mean"]], small.truth[["area_ha", "mean"]], rtol=1e-6)
    assert rows.se.isna().all() and "error is unknown" in rows.note["(all)"]
    plots = plots_with(small, true=small.biomass)
    assert_allclose(plots.agb, plots.true, atol=0.051)


def test_a_linear_job_by_hand(site, small):
    outcome, plots = run(site, MODELLED), plots_with(small, height=small.height)
    b, cov = np.polyfit(plots.height, plots.agb, 1, cov=True)
    height = np.where(band(small.mask) == 1, band(small.height), np.nan)
    z, row = np.array([np.nanmean(height), 1]), outcome.rows().loc["(all)"]
    assert [row["mean"], row.var_parameter] == pytest.approx([z @ b, z @ cov @ z], rel=1e-6)
    assert_allclose(band(outcome.out / "prediction.tif"), np.polyval(b, height), atol=1e-4)
    variance = np.var(plots.agb - np.polyval(b, plots.height), ddof=2)
    errors = np.sqrt(variance + cov[0, 0] * height**2 + 2 * cov[0, 1] * height + cov[1, 1])
    assert_allclose(band(outcome.out / "prediction.tif", 2), errors, rtol=1e-5)
    assert_allclose(sv.load_model(outcome.out / "model.json").params, b[::-1])
    assert any("200 m is assumed" in note for note in outcome.json()["notes"])


def test_a_column_of_the_plots_goes_before_its_raster(site, small):
    plots = pd.read_csv(small.plots).assign(Height=lambda table: table.lorey)
    plots.to_csv(site / "inputs/plots.csv", index=False)
    outcome = run(site, MODELLED + NO_MAPS)
    assert_allclose(outcome.json("model.json")["params"], np.polyfit(plots.lorey, plots.agb, 1)[::-1])
    assert "height is the column of plots.csv" in outcome.stderr


@pytest.mark.parametrize("factor", [1, 1.2])
def test_a_column_that_is_not_its_raster_is_warned_of(site, small, factor):
    plots = plots_with(small, height=small.height)
    plots.height = factor * plots.height + np.random.default_rng(0).normal(0, 2, len(plots))
    plots.to_csv(site / "inputs/plots.csv", index=False)
    assert ("measure different things" in run(site, MODELLED + NO_MAPS).stderr) == (factor != 1)


def test_plots_with_their_own_predictors_need_no_coordinates(site, small):
    job = MODELLED + SHOTS + 'formula = "agb ~ lorey"\n' + NO_MAPS
    expected, plots = run(site, job).table(), plots_with(small, height=small.height)
    for table in (plots.drop(columns=["lon", "lat"]), plots.assign(lon=plots.lon.mask(plots.agb > 200))):
        table.to_csv(site / "inputs/plots.csv", index=False)
        assert_allclose(run(site, job).table()[NUMBERS], expected[NUMBERS])
    plots[["agb", "height"]].to_csv(site / "inputs/plots.csv", index=False)
    assert "not needed" in sylvar("check", write_job(site, MODELLED)).stdout
    run(site, DOMAIN + RANDOM + 'value = "agb"').refused("no coordinate columns")


def test_the_shots_formula_may_use_rasters_without_a_model(site, small):
    outcome = run(site, DOMAIN + PREDICTORS + PLOTS + SHOTS + 'formula = "agb ~ height"\n')
    plots, sample = plots_with(small, height=small.height), gpd.read_file(outcome.out / "sample.gpkg")
    expected = np.polyval(np.polyfit(plots.height, plots.agb, 1), sample.height).mean()
    assert outcome.rows("hybrid")["mean"]["(all)"] == pytest.approx(expected)
    assert "prediction.tif" not in outcome.json()["outputs"]


def test_a_mean_of_heights_is_not_called_biomass(site):
    job = RANDOM + 'value = "lorey"\n'
    assert run(site, job).json()["units"] == "units of lorey"
    carbon = run(site, job + '[output]\nunits = "carbon"')
    assert "lorey, which is taken to be biomass" in " ".join(carbon.json()["warnings"])


@pytest.mark.parametrize("form", ["cog", "zarr"])
def test_a_stored_map_gives_the_same_table_without_the_mask(site, form):
    first = run(site, MODELLED + f'form = "power"\n[output]\nstored_map = true\nformat = "{form}"')
    name = "map.tif" if form == "cog" else "map.zarr"
    again = run(
        site, f'[domain]\nzones = "inputs/zones.gpkg"\n[map]\npath = "out/{name}"\n' + NO_MAPS, out="again"
    )
    assert_allclose(again.rows()[NUMBERS], first.rows()[NUMBERS], rtol=1e-5)
    other = run(site, f'[map]\npath = "out/{name}"\ncorrelation_range = 0\n' + NO_MAPS, out="again")
    assert other.rows().var_spatial["(all)"] == 0
    run(site, f'[map]\npath = "out/{name}"\nsd = 3', out="again").refused("stored map", "Remove sd")


def test_the_keys_of_a_correlogram(site, small):
    keys = 'sd = 20\ncorrelation_range = 300\ncorrelation_shape = "spherical"\ncorrelation_nugget = 0.25\n'
    expected = sv.aggregate(sv.as_map(small.biomass, 20, sv.Spherical(300, 0.25)), small.zones, small.mask)
    assert_allclose(run(site, DOMAIN + MAP + keys + NO_MAPS).rows()[NUMBERS], expected[NUMBERS])


def test_a_fitted_correlogram_and_forward_selection(site, small):
    keys = 'select = "forward"\ncorrelation_range = "fit"\n'
    plots = plots_with(small, height=small.height).assign(noise=np.tile([0.0, 1, 1, 0], 100))
    plots.to_csv(site / "inputs/plots.csv", index=False)
    job = PREDICTORS + 'noise = "inputs/strata.tif"\n' + PLOTS + MODEL.replace("height", "height + noise")
    outcome = run(site, job + keys + NO_MAPS)
    model = sv.fit("agb ~ height", sv.read_points(plots))
    expected = sv.aggregate(sv.predict(model, {"height": small.height}, sv.fit_correlogram(model)))
    assert outcome.json("model.json")["terms"] == list(model.terms)
    assert_allclose(outcome.rows()[NUMBERS], expected[NUMBERS], rtol=1e-4)


def test_fill_counts_pixels_without_a_predictor(site, small):
    job = '[predictors]\nheight = { path = "inputs/height.tif", nodata = 0.5 }\n' + PLOTS + MODEL
    left_out, filled = run(site, job + NO_MAPS).rows(), run(site, job + "fill = 0\n" + NO_MAPS).rows()
    assert (left_out.n.item(), filled.n.item()) == (band(small.mask).sum(), 192**2)
    assert filled.total.item() == pytest.approx(left_out.total.item())


def test_hybrid_rows_by_hand(site, small):
    shots = pd.read_csv(small.shots)
    shots.loc[::7, "lorey"] = np.nan
    shots.to_csv(site / "inputs/shots.csv", index=False)
    job = DOMAIN + PLOTS + SHOTS + 'formula = "agb ~ 0 + I(lorey**2)"\ntrack = "track"\n' + NO_MAPS
    outcome, plots = run(site, job), pd.read_csv(small.plots)
    (b,), (squares,), *_ = np.linalg.lstsq(plots[["lorey"]] ** 2, plots.agb)
    z, row = gpd.read_file(outcome.out / "sample.gpkg").lorey ** 2, outcome.rows("hybrid").loc["(all)"]
    parameter = z.mean() ** 2 * squares / 399 / (plots.lorey**4).sum()
    assert [row["mean"], row.var_sampling, row.var_parameter] == pytest.approx(
        [b * z.mean(), (b * z).sem() ** 2, parameter]
    )
    assert outcome.json()["dropped"]["shots"]["a predictor is missing"] == shots.lorey.isna().sum()
    for estimator in ("hybrid", "hybrid_all_shots", "tracks"):
        assert_allclose(outcome.rows(estimator).area_ha, small.truth.area_ha)
    assert outcome.json("model.json")["params"] == pytest.approx([b])
    assert run(site, "seed = 2\n" + job).rows("hybrid")["mean"]["(all)"] != row["mean"]


def test_plots_take_what_they_lack_from_the_nearest_shot(site, small):
    pd.read_csv(small.plots).drop(columns="lorey").to_csv(site / "inputs/plots.csv", index=False)
    keys = 'formula = "agb ~ lorey + height"\nmatch_distance = 45\nresolution = 60\nremainder = "merge"\n'
    outcome = run(site, MODELLED + SHOTS + keys + NO_MAPS)
    plots, shots = (sv.read_points(path).to_crs(3035) for path in (small.plots, small.shots))
    assert outcome.json("shot_model.json")["n"] == plots.sjoin_nearest(shots, max_distance=45).index.nunique()
    design = outcome.json("design.json")
    assert design["remainder_merged"] and design["segment_area_ha"] == pytest.approx(0.36 * design["length"])


def test_probability_plots_without_a_map(site, small):
    outcome = run(site, DOMAIN + RANDOM + 'value = "agb"\nstrata = "inputs/strata.tif"\n')
    plots, strata = plots_with(small, stratum=small.strata), band(small.strata)[band(small.mask) == 1]
    weights = pd.Series(strata).value_counts(normalize=True)
    assert outcome.rows("srs").loc["(all)", ["mean", "se"]].tolist() == pytest.approx(
        [plots.agb.mean(), plots.agb.sem()]
    )
    assert outcome.rows("post_stratified")["mean"]["(all)"] == pytest.approx(
        (plots.groupby("stratum").agb.mean() * weights).sum()
    )
    assert_allclose(outcome.rows("srs").area_ha, small.truth.area_ha)
    assert run(site, RANDOM + 'value = "agb"').rows("srs")["mean"].item() == pytest.approx(plots.agb.mean())


def test_probability_plots_correct_a_given_map(site, small):
    job = DOMAIN + '[map]\npath = "inputs/height.tif"\n' + RANDOM + 'value = "agb"\n' + NO_MAPS
    row, plots = run(site, job).rows("model_assisted").loc["(all)"], plots_with(small, height=small.height)
    errors = plots.agb - plots.height
    assert row["mean"] == pytest.approx(band(small.height)[band(small.mask) == 1].mean() + errors.mean())
    assert row.se == pytest.approx(errors.sem(), rel=1e-2)


@pytest.mark.parametrize("learner", ["extra_trees", "gradient_boosting"])
def test_clusters_and_strata_reach_the_estimators_and_the_bootstrap(site, small, learner):
    once = pd.read_csv(small.plots)
    pd.concat([once, once]).to_csv(site / "inputs/plots.csv", index=False)
    design = 'cluster = "plot"\nstrata = "inputs/strata.tif"\n'
    outcome = run(
        site,
        DOMAIN + PREDICTORS + RANDOM + design + MODEL + f'learner = "{learner}"\nresamples = 10\n' + NO_MAPS,
    )
    assert outcome.rows("srs").se["(all)"] == pytest.approx(once.agb.sem())
    assert outcome.json("model.json")["cluster"] == "plot"
    assert outcome.rows()["mean"]["(all)"] == pytest.approx(small.truth["mean"][0], rel=0.05)


def test_a_first_phase(site, small):
    first = '[first_phase]\npath = "inputs/shots.csv"\nformula = "agb ~ I(lorey**2)"\n'
    both = run(site, DOMAIN + PREDICTORS + RANDOM + MODEL + first + NO_MAPS)
    for estimator in ("two_phase", "two_auxiliary", "hierarchical"):
        assert both.rows(estimator)["mean"]["(all)"] == pytest.approx(small.truth["mean"][0], rel=0.08)
    alone = run(site, MODELLED + first + NO_MAPS, out="alone")
    assert set(alone.table().estimator) == {"model_based", "hierarchical"}
    assert_allclose(alone.rows("hierarchical")[NUMBERS], both.rows("hierarchical")[NUMBERS])


@pytest.mark.parametrize(
    ("keys", "options", "sd"),
    [('sample = "all"\nexact = true\n', {"sample": "all", "exact": True}, None), ("sd = 9\n", {}, 9)],
)
def test_the_keys_of_the_map_test(site, small, keys, options, sd):
    table = run(site, DOMAIN + MAP + "sd = 5\n" + COARSE + keys + NO_MAPS).table("comparison.csv")
    expected = sv.compare(
        sv.as_map(small.coarse, sd), sv.as_map(small.biomass, 5), small.zones, small.mask, **options
    )
    assert_allclose(
        table[["n", "difference", "se", "var_coarse"]], expected[["n", "difference", "se", "var_coarse"]]
    )
    assert table.set_index("zone").verdict[small.biased_zone] == "different"


def test_carbon_at_another_level(site):
    job = DOMAIN + MAP + "sd = 30\n" + NO_MAPS
    biomass = run(site, job).rows()
    outcome = run(site, job + 'units = "co2e"\nroot_shoot = 0.25\ncarbon_fraction_sd = 0.01\nlevel = 0.9')
    factor, gas = 1.25 * 0.47 * 44 / 12, outcome.rows()
    assert_allclose(gas[["mean", "total"]], factor * biomass[["mean", "total"]])
    assert_allclose(gas.se, factor * np.hypot(biomass.se, biomass["mean"] * 0.01 / 0.47))
    assert_allclose(gas.ci_high - gas["mean"], 1.644854 * gas.se, rtol=1e-6)
    assert "CO2e" in outcome.json()["units"] and "CO2e" in outcome.stdout and "90% interval" in outcome.stdout


def test_zones_from_a_raster(site, small):
    job = (
        '[domain]\nmask = "inputs/forest.tif"\nzones = "inputs/strata.tif"\n'
        + MAP
        + SHOTS
        + 'value = "lorey"\n'
    )
    outcome, biomass, codes = run(site, job + NO_MAPS), band(small.biomass), band(small.strata)
    assert_allclose(
        outcome.rows()["mean"][["1", "2", "3"]], [np.nanmean(biomass[codes == k]) for k in (1, 2, 3)]
    )
    assert outcome.rows("hybrid").index.tolist() == ["(all)", "1", "2", "3"]
    assert "means of lorey" in outcome.stderr

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import sylvar as sv
from sylvar._result import ESTIMATE_COLUMNS
from sylvar.estimate._zonal import zonal_estimates

FORMULA = "biomass ~ sar"


def run(plots, rasters, *arguments, model=None, **options):
    found = zonal_estimates(
        plots, model or sv.fit(FORMULA, plots), {"sar": rasters.sar}, *arguments, **options
    )
    assert tuple(found.table) == ESTIMATE_COLUMNS
    return found.table.set_index(["estimator", "zone"]).sort_index(), found.checks.set_index("zone")


def holds(row, estimate):
    assert (row["mean"], row.se, row.ci_low, row.ci_high) == pytest.approx(
        (estimate.mean, estimate.se, *estimate.interval())
    )


@pytest.mark.filterwarnings("ignore:Strata .* were merged")
def test_the_rows_are_those_of_the_public_estimators(plots, first, units, landscape, districts):
    full = "biomass ~ lidar + sar"
    options = {
        "first_phase": first.drop(columns="sar"),
        "first_phase_formula": full,
        "strata": landscape.forest,
    }
    table, _ = run(plots, landscape, districts, **options)
    holds(table.loc["model_assisted", "(all)"], sv.estimate.model_assisted(FORMULA, plots, units))
    holds(table.loc["two_phase", "(all)"], sv.estimate.two_phase(full, plots, first))
    holds(table.loc["two_auxiliary", "(all)"], sv.estimate.two_auxiliary(FORMULA, full, plots, first, units))
    two_level = sv.estimate.hierarchical(sv.fit(full, plots), first, "sar", units)
    assert table.loc["hierarchical", "(all)"].var_parameter == pytest.approx(two_level.variance)
    reduced, wide = sv.fit(FORMULA, plots), sv.fit(full, plots)
    by_zone = sv.estimate.model_assisted(FORMULA, plots, landscape, zones=districts)
    for name, inside in plots.groupby("district"):
        pixels, lidar = units[units.district == name], first[first.district == name]
        holds(table.loc["srs", name], sv.estimate.srs(inside.biomass))
        holds(
            table.loc["post_stratified", name],
            sv.estimate.post_stratified(inside.biomass, inside.forest, pixels.forest.value_counts()),
        )
        holds(table.loc["model_assisted", name], by_zone[name])
        assert by_zone[name].mean == pytest.approx(
            reduced.predict(pixels).mean() + (inside.biomass - reduced.predict(inside)).mean()
        )
        gain = (wide.predict(lidar) - reduced.predict(lidar)).mean() + (
            inside.biomass - wide.predict(inside)
        ).mean()
        assert table.loc["two_auxiliary", name]["mean"] == pytest.approx(
            reduced.predict(pixels).mean() + gain
        )
    assert table.filter(like="var_").sum(axis=1).to_numpy() == pytest.approx(table.se**2)


def test_the_default_strata_are_classes_of_the_map_whatever_the_chunks(plots, units, landscape):
    ordered = np.sort(plots.sar)
    cuts = (ordered[[19, 39, 59]] + ordered[[20, 40, 60]]) / 2
    sizes = pd.Series(np.digitize(units.sar, cuts)).value_counts()
    for rasters in (landscape, landscape.chunk(13)):
        row = run(plots, rasters)[0].loc["post_stratified", "(all)"]
        holds(row, sv.estimate.post_stratified(plots.biomass, np.digitize(plots.sar, cuts), sizes))
        assert "classes of the predicted map" in row.note


def test_only_plots_on_the_mask_count_in_a_raster_of_zones(plots, landscape):
    zones = (landscape.x > landscape.x.mean()).astype("int16").broadcast_like(landscape.sar).rio.write_crs(
        landscape.rio.crs
    ) + 7
    table, _ = run(plots, landscape, zones, landscape.forest)
    forest = plots[plots.forest == 1]
    holds(table.loc["srs", "(all)"], sv.estimate.srs(forest.biomass))
    holds(table.loc["srs", "8"], sv.estimate.srs(forest.biomass[forest.district.str.endswith("E")]))
    assert table.loc["model_assisted", "(all)"].n == len(forest)
    assert "off the mask" in table.loc["srs", "(all)"].note


def test_zones_with_no_plot_or_one_say_so(plots, first, landscape):
    shapes = [shapely.Point(first.x.iloc[row], first.y.iloc[row]).buffer(20) for row in (0, 399)]
    shapes.append(shapely.box(0, 0, 9, 9))
    zones = gpd.GeoDataFrame({"zone": ["one", "none", "off"]}, geometry=shapes, crs=landscape.rio.crs)
    table, checks = run(plots, landscape, zones, first_phase=first, first_phase_formula="biomass ~ lidar")
    for estimator in ("srs", "post_stratified", "model_assisted", "two_phase", "two_auxiliary"):
        rows = table.loc[estimator]
        assert rows.n[["one", "none", "off"]].tolist() == [1, 0, 0] and rows.se.isna().all()
        assert rows["mean"]["one"] == pytest.approx(plots.biomass.iloc[0]) and np.isnan(rows["mean"]["none"])
        assert "only one plot" in rows.note["one"] and "no plot" in rows.note["none"]
    assert not checks.flagged.any()


def test_a_zone_whose_plots_contradict_the_model_is_flagged(plots, units, landscape, districts):
    shifted = plots.assign(
        biomass=10 + 40 * plots.sar + np.resize([-5, 5], 80) + 30 * (plots.district == "NE")
    )
    model = sv.fit(FORMULA, units.assign(biomass=10 + 40 * units.sar + np.resize([-5, 5], 3600)))
    table, checks = run(shifted, landscape, districts, model=model)
    assert checks.flagged.drop("(all)").to_dict() == {"NW": False, "NE": True, "SW": False, "SE": False}
    assert "contradict" in table.loc["model_assisted", "NE"].note


def test_clusters_of_copies_add_nothing(plots, landscape, districts):
    twice = plots.assign(tract=plots.index).iloc[np.arange(80).repeat(2)]
    found, expected = (
        run(twice, landscape, districts, cluster="tract")[0],
        run(plots, landscape, districts)[0],
    )
    for estimator in ("srs", "model_assisted"):
        assert found.loc[estimator].se.to_numpy() == pytest.approx(expected.loc[estimator].se.to_numpy())


def test_a_power_model_and_a_learner_assist_too(plots, units, landscape):
    class Line:
        def fit(self, X, y):
            self.params = np.polyfit(X[:, 0], y, 1)

        def predict(self, X):
            return np.polyval(self.params, X[:, 0])

    for model in (sv.fit(FORMULA, plots, "power"), sv.fit(FORMULA, plots, learner=Line(), resamples=20)):
        row = run(plots, landscape, model=model)[0].loc["model_assisted", "(all)"]
        assert row["mean"] == pytest.approx(model.predict(units).mean() + model.residuals.mean())


@pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")
def test_washington(data):
    folder = data / "washington"
    rasters, counties = {"cover": folder / "tree_cover_2020_5km.tif"}, gpd.read_file(folder / "counties.gpkg")
    plots = sv.extract(rasters, folder / "wa_unit_plots.csv")
    model = sv.fit("agb_live_mg_ha ~ cover", plots)
    table = zonal_estimates(plots, model, rasters, counties, field="county").table.set_index(
        ["estimator", "zone"]
    )
    for name, shape in zip(counties.county, counties.geometry, strict=True):
        inside = plots.agb_live_mg_ha[shapely.contains_xy(shape, plots.x, plots.y)]
        assert (table.loc["srs", name]["mean"], table.loc["srs", name].n) == pytest.approx(
            (inside.mean(), len(inside))
        )
    assert table.loc["model_assisted", "(all)"]["mean"] == pytest.approx(86.66256226)
    assert table.loc["model_assisted", "(all)"].se < table.loc["srs", "(all)"].se
    assert "equal-probability" in table.loc["srs", "(all)"].note

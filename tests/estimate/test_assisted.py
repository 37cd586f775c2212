import numpy as np
import pytest
from scipy import stats

import sylvar as sv
from sylvar.estimate import model_assisted, two_auxiliary, two_phase

REDUCED, FULL = "biomass ~ sar", "biomass ~ sar + lidar"


def matrix(table, *names):
    return np.column_stack([np.ones(len(table)), *(table[name] for name in names)])


def same(one, other, rel=1e-9):
    assert (one.mean, one.variance, one.skewness, one.df) == pytest.approx(
        (other.mean, other.variance, other.skewness, other.df), rel=rel
    )


def test_the_default_variance_is_that_of_leaving_each_plot_out(plots, units):
    X, y, target, n = (
        matrix(plots, "sar", "lidar"),
        plots.biomass.to_numpy(),
        matrix(units, "sar", "lidar"),
        80,
    )
    left = np.array(
        [target.mean(0) @ np.linalg.lstsq(np.delete(X, i, 0), np.delete(y, i))[0] for i in range(n)]
    )
    estimate = model_assisted(FULL, plots, units)
    assert estimate.variance == pytest.approx((n - 1) * left.var())
    assert estimate.skewness == pytest.approx(-stats.skew(left) / np.sqrt(n))
    assert (estimate.df, model_assisted(FULL, plots, units, df="handbook").df) == (77, 74)


def test_and_of_leaving_each_cluster_out(plots, units):
    plots = plots.assign(tract=np.sqrt(np.arange(80) * 3).astype(int))
    means = {"sar": units.sar.mean()}
    left = [
        model_assisted(REDUCED, plots[plots.tract != c], means, cluster="tract").mean
        for c in set(plots.tract)
    ]
    assert model_assisted(REDUCED, plots, means, cluster="tract").variance == pytest.approx(
        (len(left) - 1) * np.var(left)
    )


def test_the_two_auxiliary_jackknife_follows_its_formula(plots, first, units):
    def scores(X, target, moments):
        hat = X @ np.linalg.pinv(X)
        return (
            X
            @ np.linalg.solve(moments, target)
            * (plots.biomass - hat @ plots.biomass)
            / (1 - hat.diagonal())
        )

    Z1, X2 = matrix(first, "sar"), matrix(plots, "sar", "lidar")
    r = scores(matrix(plots, "sar"), matrix(units, "sar").mean(0), Z1.T @ Z1 / 400)
    e = scores(X2, matrix(first, "sar", "lidar").mean(0), X2.T @ X2 / 80)
    expected = r @ r / (400 * 80) + (1 - 80 / 400) * (e @ e) / 80**2
    assert two_auxiliary(REDUCED, FULL, plots, first, units).variance == pytest.approx(expected)


def test_tables_paths_means_and_rasters_agree(plots, units, landscape, tmp_path):
    formula = "biomass ~ scale(sar) + I(sar^2) + C(forest)"
    expected = model_assisted(formula, plots, units)
    units.to_csv(tmp_path / "units.csv", index=False)
    means = {
        "SAR": units.sar.mean(),
        "I(sar**2)": (units.sar**2).mean(),
        "forest": units.forest.value_counts(),
    }
    for population in (tmp_path / "units.csv", means, landscape, dict(landscape.chunk(17))):
        same(model_assisted(formula, plots.iloc[::-1], population), expected)
    same(model_assisted(formula, plots[["x", "y", "biomass"]], landscape), expected)
    same(model_assisted(REDUCED, plots, units[["sar"]].mean()), model_assisted(REDUCED, plots, units))


def test_a_mask_limits_both_the_pixels_and_the_plots(plots, first, units, landscape):
    forest = [table[table.forest == 1] for table in (plots, first, units)]
    found = model_assisted(REDUCED, plots, landscape, mask=landscape.forest)
    same(found, model_assisted(REDUCED, forest[0], forest[2]))
    assert f"{(plots.forest == 0).sum()} plots were left out: off the mask." in found.notes
    same(
        two_auxiliary(REDUCED, FULL, plots, first, landscape, mask=landscape.forest),
        two_auxiliary(REDUCED, FULL, *forest),
    )


@pytest.mark.parametrize(
    "terms", ["I(sar**2)", "log(sar)", "sar:lidar", "poly(sar, 2)", "I(sar > 1)", "I(1/sar)"]
)
def test_means_are_refused_for_a_term_that_is_not_linear_in_them(terms, plots):
    means = {"sar": 1.0, "lidar": 5.0}
    for population in (means, {name: [mean] for name, mean in means.items()}):
        with pytest.raises(sv.InputError, match="not linear"):
            model_assisted(f"biomass ~ {terms}", plots, population)


@pytest.mark.parametrize("name", ["forest1", "forest.1", "C(forest)[T.1]"])
def test_means_may_have_the_names_that_r_gives(name, plots, units):
    means = {
        "sar": units.sar.mean(),
        name: units.forest.mean(),
        f"sar:{name}": (units.sar * units.forest).mean(),
    }
    formula = "biomass ~ sar * C(forest)"
    same(model_assisted(formula, plots, means), model_assisted(formula, plots, units), rel=1e-6)


def test_a_model_fitted_elsewhere_is_corrected_by_the_mean_residual(plots, first, units):
    model = sv.fit(REDUCED, units[units.forest == 1].iloc[:200])
    e = plots.biomass - model.predict(plots)
    estimate = model_assisted(model, plots, units)
    assert estimate.mean == pytest.approx(model.predict(units).mean() + e.mean())
    assert (estimate.variance, estimate.df) == pytest.approx((e.var() / 80, 79))
    assert model_assisted(model, plots, units, "external").variance == pytest.approx(e @ e / (80 * 79))
    assert two_phase(model, plots, first).variance == pytest.approx(
        e.var() / 80 + model.predict(first).var(ddof=1) / 400
    )


def test_a_model_fitted_on_these_plots_is_recognised(plots, units, tmp_path):
    model = sv.fit(FULL, plots)
    model.save(tmp_path / "model.json")
    for given in (model, tmp_path / "model.json"):
        same(model_assisted(given, plots.iloc[::-1], units), model_assisted(FULL, plots, units))


@pytest.mark.parametrize("options", [{"form": "power"}, {"weights": "1/(1 + lidar)"}])
def test_the_linearised_jackknife_is_near_the_real_one_for_other_fits(options, plots, units):
    def mean(table):
        model = sv.fit("biomass ~ lidar", table, **options)
        return model.predict(units).mean() + (table.biomass - model.predict(table)).mean()

    plots = plots.iloc[:50]
    estimate = model_assisted(sv.fit("biomass ~ lidar", plots, **options), plots, units)
    assert estimate.mean == pytest.approx(mean(plots))
    assert estimate.variance == pytest.approx(
        49 * np.var([mean(plots.drop(row)) for row in plots.index]), rel=0.1
    )


def test_a_learner_that_memorises_its_plots_still_has_an_error(plots, units):
    class Nearest:
        def fit(self, X, y):
            self.x, self.y = X[:, 0], y

        def predict(self, X):
            return self.y[abs(X - self.x).argmin(axis=1)]

    model = sv.fit(REDUCED, plots, learner=Nearest(), resamples=30)
    assert model_assisted(model, plots, units).variance == pytest.approx(model.residuals.var() / 80)


def test_without_an_intercept_the_mean_residual_is_added(plots, units):
    slope = plots.sar @ plots.biomass / (plots.sar @ plots.sar)
    expected = plots.biomass.mean() + slope * (units.sar.mean() - plots.sar.mean())
    assert model_assisted("biomass ~ 0 + sar", plots, units).mean == pytest.approx(expected)
    same(model_assisted("biomass ~ 1", plots, units), sv.estimate.srs(plots.biomass))


def test_the_three_phase_external_variance_centres_the_residuals(plots, first, units):
    reduced, full = (sv.fit(formula, units.iloc[:50]) for formula in (REDUCED, FULL))
    r, e = (plots.biomass - np.asarray(model.predict(plots)) for model in (reduced, full))
    expected = np.var(reduced.predict(units), ddof=1) / len(units) + r.var() / 400 + 0.8 * e.var() / 80
    found = two_auxiliary(reduced, full, plots, first, units, "external", three_phase=True)
    assert found.variance == pytest.approx(expected, rel=1e-6)


def test_a_class_with_one_plot_does_not_count_as_exact(plots):
    plots = plots.assign(soil=["peat"] + ["clay"] * 79)
    with pytest.warns(sv.SylvarWarning, match="leverage 1"):
        estimate = model_assisted("biomass ~ soil", plots, {"soil": {"clay": 0.5, "peat": 0.5}})
    spread = plots.biomass.iloc[1:].var()
    assert estimate.variance == pytest.approx(0.25 * spread / 79 + 0.25 * spread, rel=1e-3)


def test_an_unseen_class_is_refused(plots, units):
    for population in (units, {"district": units.district.value_counts()}):
        with pytest.raises(sv.ModelError, match="SE"):
            model_assisted("biomass ~ district", plots[plots.district != "SE"], population)


def test_missing_values_are_left_out_of_both_models_and_counted(plots, first, units):
    holed = [table.assign(lidar=table.lidar.mask(np.arange(len(table)) < 3)) for table in (plots, first)]
    estimate = two_auxiliary(REDUCED, FULL, *holed, units.assign(sar=units.sar.mask(units.index < 5)))
    same(estimate, two_auxiliary(REDUCED, FULL, plots.iloc[3:], first.iloc[3:], units.iloc[5:]))
    assert estimate.notes == (
        "3 plots were left out: lidar is missing.",
        "3 first-phase units were left out: lidar is missing.",
        "5 population units were left out: sar is missing.",
    )


def test_a_first_phase_without_the_plots_is_noted_and_a_smaller_one_refused(plots, first):
    assert not two_phase(FULL, plots, first).notes
    assert "put them back" in two_phase(FULL, plots, first.iloc[80:]).notes[0]
    with pytest.raises(sv.InputError, match="fewer than the 400"):
        two_phase(FULL, first, plots)


def test_a_census_of_the_first_phase_adds_no_error(plots, units):
    whole = {"population_size": len(units)}
    assert two_phase(FULL, plots, units, **whole).variance == pytest.approx(
        model_assisted(FULL, plots, units, **whole).variance
    )


def test_plots_that_are_no_equal_probability_sample_are_noted(plots, units):
    assert not model_assisted(REDUCED, plots, units).notes
    assert not model_assisted(REDUCED, plots.iloc[:25], units).notes
    assert "units" in model_assisted(REDUCED, plots.iloc[:25], {"sar": 100}).notes[0]
    assert (
        "equal-probability"
        in model_assisted(
            REDUCED, units.sample(200, weights=np.sqrt(units.sar), random_state=0), units
        ).notes[0]
    )


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((REDUCED, {"sar": 1}, "boot"), {}, "no variance 'boot'"),
        ((REDUCED, {"lidar": 1}), {}, "lack 'sar'"),
        ((REDUCED, {"sar": np.nan}), {}, "finite"),
        ((REDUCED, [1.0]), {}, "as a table"),
        ((REDUCED, {"sar": 1}), {"mask": "forest.tif"}, "rasters"),
        (("biomass ~ C(forest)", {"forest": 0.5}), {}, "shares"),
        (("biomass ~ sar + I(2*sar)", {"sar": 1}), {}, "duplicates"),
        (("log(biomass) ~ sar", {"sar": 1}), {}, "does not transform back"),
        ((REDUCED, {"(Intercept)": 3600, "sar": 3650}), {}, "not totals"),
        (("biomass ~ district", {"districtNW": 0.5, "districtSE": 0.4, "districtSW": 0.3}), {}, "sum to 1"),
        ((3, {"sar": 1}), {}, "no model"),
    ],
)
def test_bad_input_is_refused(arguments, options, message, plots):
    with pytest.raises(sv.SylvarError, match=message):
        model_assisted(arguments[0], plots, *arguments[1:], **options)

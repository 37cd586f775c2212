import pickle

import numpy as np
import pytest

import sylvar as sv
from sylvar.estimate import hierarchical, hierarchical_model, model_based


@pytest.fixture(scope="module")
def field(plots):
    return sv.fit("biomass ~ lidar", plots)


def test_a_power_model_needs_units_and_uses_its_mean_gradient(plots, units):
    model = sv.fit("biomass ~ lidar", plots, form="power")
    prediction = model.params[0] * units.lidar ** model.params[1]
    gradient = np.array([prediction.mean() / model.params[0], (prediction * np.log(units.lidar)).mean()])
    estimate = model_based(model, units)
    assert (estimate.mean, estimate.variance) == pytest.approx(
        (prediction.mean(), gradient @ model.cov @ gradient)
    )
    with pytest.raises(sv.InputError, match="not linear"):
        model_based(model, {"lidar": 5.0})


def test_rasters_add_the_pixels_own_errors(field, units, landscape, districts):
    table = model_based(field, units)
    found = model_based(field, landscape, correlogram=sv.Exponential(range=0), zones=districts)
    assert found["(all)"].mean == pytest.approx(table.mean)
    assert found["(all)"].components == pytest.approx(
        {"parameter": table.variance, "residual": field.sigma**2 / 3600, "spatial": 0}
    )
    assert found["SE"].mean == pytest.approx(model_based(field, units[units.district == "SE"]).mean)
    assert found.to_frame().area_ha.tolist() == pytest.approx([324, 81, 81, 81, 81])


def test_plots_are_not_placed_in_zones_without_a_crs(field, plots, landscape, districts):
    zones = districts.set_crs(None, allow_override=True)
    with pytest.raises(sv.InputError, match=r"has no CRS.*read_zones"):
        sv.estimate.model_assisted(field, plots, landscape, zones=zones)


@pytest.mark.parametrize("generalised", [False, True])
def test_the_hierarchical_covariance_equals_the_dense_formula(generalised, field, first, units):
    X, Z = (np.column_stack([np.ones(400), first[name]]) for name in ("lidar", "sar"))
    sigma = 0.5 ** abs(np.subtract.outer(np.arange(400), np.arange(400))) if generalised else np.eye(400)
    weight = np.linalg.inv(sigma)
    inverse = np.linalg.inv(Z.T @ weight @ Z)
    solver = inverse @ Z.T @ weight
    omega = X @ field.params - Z @ solver @ X @ field.params
    target = np.array([1, units.sar.mean()])
    estimate = hierarchical(field, first, "sar", units, first_phase_covariance=sigma if generalised else None)
    assert estimate.mean == pytest.approx(target @ solver @ X @ field.params)
    assert estimate.components == pytest.approx(
        {
            "parameter": target @ solver @ (X @ field.cov @ X.T) @ solver.T @ target,
            "first_phase": omega @ weight @ omega / 398 * target @ inverse @ target,
        }
    )


def test_the_map_of_a_hierarchical_model_carries_both_levels(field, first, units, landscape, tmp_path):
    expected, model = hierarchical(field, first, ["sar"], units), hierarchical_model(field, first, "~ sar")
    model.save(tmp_path / "model.json")
    for each in (model, pickle.loads(pickle.dumps(model)), sv.load_model(tmp_path / "model.json")):
        row = sv.aggregate(sv.predict(each, landscape, sv.Exponential(range=0))).iloc[0]
        assert (row["mean"], row.var_parameter) == pytest.approx((expected.mean, expected.variance))
    assert row.var_residual == pytest.approx((field.sigma**2 + model.first_phase_variance) / 3600)
    assert hierarchical(field, first.drop(columns="sar"), "sar", landscape).variance == pytest.approx(
        expected.variance
    )
    assert (
        "hierarchical" in repr(model) and "400 first-phase" in model.plot().get_legend().texts[1].get_text()
    )


def test_missing_first_phase_units_leave_their_variances_too(field, first, units):
    holed = first.assign(
        lidar=first.lidar.mask(np.arange(400) < 2), sar=first.sar.mask(np.arange(400) == 2), v=first.x
    )
    found = hierarchical(field, holed, "sar", units, first_phase_covariance="v")
    expected = hierarchical(field, first.iloc[3:], "sar", units, first_phase_covariance=first.x.iloc[3:])
    assert (found.mean, found.variance) == pytest.approx((expected.mean, expected.variance))
    assert sum("left out" in note for note in found.notes) == 2


@pytest.mark.parametrize("covariance", [np.ones(3), -np.ones(400), np.ones((400, 400)), "nothing"])
def test_a_wrong_covariance_is_refused(covariance, field, first, units):
    with pytest.raises(sv.InputError):
        hierarchical(field, first, "sar", units, first_phase_covariance=covariance)


def test_a_formula_needs_plots(first, units):
    with pytest.raises(sv.ModelError, match="plots="):
        hierarchical("biomass ~ lidar", first, "sar", units)
    with pytest.raises(sv.ModelError, match=r"sylvar\.fit"):
        model_based("biomass ~ lidar", units)

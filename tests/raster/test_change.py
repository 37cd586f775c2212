import runpy
from pathlib import Path

import numpy as np
import pytest
from small_maps import TERMS, heights, plots, predicted

import sylvar as sv


@pytest.fixture(scope="module")
def model():
    return sv.fit("agb ~ height", plots())


def mean_gradient(height, both):
    return np.array([1, float(height.where(both).mean())])


def both_valid(first, second):
    return first.notnull() & second.notnull()


@pytest.mark.parametrize("correlation", [0, 0.7, 1, -1])
def test_one_model_cancels_the_error_of_its_intercept(model, correlation):
    first, second = heights(1), heights(2) + 4
    result = sv.change(predicted(model, first, 0), predicted(model, second, 0), correlation=correlation)
    row, growth = sv.aggregate(result).iloc[0], float((second - first).mean())
    table = plots()
    (slope, _), covariance = np.polyfit(table.height, table.agb, 1, cov=True)
    residual = covariance[0, 0] * table.height.var(ddof=0) * len(table)
    assert (row.n, row.df, row["mean"]) == (474, 58, pytest.approx(slope * growth))
    assert row.var_parameter == pytest.approx(covariance[0, 0] * growth**2)
    assert row.var_residual == pytest.approx(2 * (1 - correlation) * residual / 474)


def test_two_models_add_their_errors(model):
    other, first, second = sv.fit("agb ~ height", plots(1, 40)), heights(1), heights(2)
    row = sv.aggregate(sv.change(predicted(model, first), predicted(other, second))).iloc[0]
    both = both_valid(first, second)
    z1, z2 = mean_gradient(first, both), mean_gradient(second, both)
    assert row.var_parameter == pytest.approx(
        z1 @ np.asarray(model.cov) @ z1 + z2 @ np.asarray(other.cov) @ z2
    )
    assert row.df == 38 and "share no model" in row.note


@pytest.mark.parametrize("suffix", [".tif", ".zarr"])
def test_stored_dates_still_cancel_and_a_change_is_a_map_like_any_other(tmp_path, suffix):
    power = sv.fit("agb ~ height", plots(), form="power", variance="proportional")
    before, after = predicted(power, heights(1)), predicted(power, heights(2) + 3)
    direct = sv.change(before, after, correlation=0.3)
    np.testing.assert_allclose(direct.loading, after.loading - before.loading, atol=1e-10)
    one, other = before.residual_sd, after.residual_sd
    np.testing.assert_allclose(direct.residual_sd**2, one**2 + other**2 - 0.6 * one * other)
    stored = sv.change(
        sv.write_map(before, tmp_path / f"a{suffix}"),
        sv.write_map(after, tmp_path / f"b{suffix}"),
        correlation=0.3,
    )
    for same in (stored, sv.write_map(stored, tmp_path / f"c{suffix}"), direct.compute()):
        np.testing.assert_allclose(sv.aggregate(same)[TERMS], sv.aggregate(direct)[TERMS], rtol=1e-5)


def test_labels_that_name_no_model_are_never_shared(model):
    labelled = predicted(model, heights())
    alone = sv.aggregate(labelled).var_parameter[0]
    assert sv.aggregate(sv.change(labelled, labelled)).var_parameter[0] == pytest.approx(0, abs=1e-20)
    for plain in (labelled.assign_coords(component=[0, 1]), labelled.drop_vars("component")):
        once = sv.change(plain, plain)
        assert sv.aggregate(once).var_parameter[0] == pytest.approx(2 * alone)
        assert sv.aggregate(sv.change(once, once)).var_parameter[0] == pytest.approx(4 * alone)


def test_a_compressed_date_cuts_the_other_to_the_same_components(model):
    before, after = predicted(model, heights(1)), predicted(model, heights(2))
    with pytest.warns(sv.SylvarWarning, match="leaves out the 1 that"):
        mixed = sv.change(before.isel(component=[0]), after)
    np.testing.assert_allclose(mixed.loading, (after.loading - before.loading)[:1], atol=1e-10)


def test_extents_may_differ(model, tmp_path):
    before, after = predicted(model, heights(1)), predicted(model, heights(2, west=90, north=2e6 + 60))
    result = sv.change(before, sv.write_map(after, tmp_path / "a.tif"))
    expected = after.prediction - before.prediction
    assert result.prediction.shape == (18, 21)
    np.testing.assert_array_equal(result.x, expected.x)
    np.testing.assert_array_equal(result.y, expected.y)
    np.testing.assert_allclose(result.prediction, expected, atol=1e-4)
    assert "102 pixels of the earlier" in sv.aggregate(result).note[0]


def test_a_date_without_error_leaves_the_change_without_one(model):
    with pytest.warns(sv.SylvarWarning, match="earlier map has no error layer"):
        result = sv.change(heights(), predicted(model, heights()))
    row = sv.aggregate(result).iloc[0]
    assert list(result) == ["prediction"] and np.isnan(row.se) and row["mean"] > 0
    assert sv.aggregate(sv.change(heights(), heights() + 2))["mean"][0] == pytest.approx(2)


def test_differing_correlograms_need_one_for_the_change():
    before, after = sv.as_map(heights(), sd=3), sv.as_map(heights() + 1, sd=4, correlogram=sv.Spherical(90))
    with pytest.raises(sv.InputError, match="correlogram="):
        sv.change(before, after)
    table = sv.aggregate(sv.change(before, after, correlogram=sv.Gaussian(150)))
    expected = sv.aggregate(sv.as_map(heights() * 0 + 1, sd=5, correlogram=sv.Gaussian(150)))
    np.testing.assert_allclose(table[TERMS], expected[TERMS], rtol=1e-6)
    assert "200 m is assumed" not in table.note[0]


@pytest.mark.parametrize(
    ("after", "options", "message"),
    [
        (lambda: heights(west=15), {}, "different grids"),
        (lambda: heights(size=60), {}, "different grids"),
        (lambda: heights(west=3000), {}, "do not overlap"),
        (lambda: sv.as_map(heights(), units="Mg C/ha"), {}, "Mg C/ha"),
        (heights, {"correlation": 1.2}, "from -1 to 1"),
        (heights, {"correlation": float("nan")}, "from -1 to 1"),
        (heights, {"correlation": 0.5}, "nothing to describe"),
    ],
)
def test_maps_that_cannot_be_subtracted_are_refused(after, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.change(heights(), after(), **options)


def test_intervals_cover_a_known_change():
    """A short run of the study, which tells a standard error that is off by a third."""
    study = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks/validation/change.py"))["study"]
    result = study("linear", True, 0.6, runs=80)
    assert result.covered.mean() >= 0.9
    assert np.sqrt(np.mean((result.error / result.se) ** 2)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("order", [1, -1])
def test_an_exact_date_takes_the_others_correlogram(model, order):
    biomass = predicted(model, heights())
    row = sv.aggregate(sv.change(*[biomass, sv.as_map(heights(), sd=0)][::order])).iloc[0]
    assert row.se == pytest.approx(sv.aggregate(biomass).se[0])
    assert "assumed" not in row.note


def test_arithmetic_that_spoils_the_error_is_refused(model):
    before, after = predicted(model, heights()), predicted(model, heights() + 2)
    for spoiled in ((after - before) / 5, after + 10, after.clip(min=0), after.coarsen(x=2).mean()):
        with pytest.raises(sv.InputError, match=r"sylvar\.change"):
            sv.aggregate(spoiled)
    se = sv.aggregate(after).se[0]
    for sound in (
        after.assign(prediction=after.prediction + 10),
        after.where(after.prediction - after.residual_sd > -1e3),
        after.chunk(7) * 2 / 2,
    ):
        assert sv.aggregate(sound).se[0] == pytest.approx(se)

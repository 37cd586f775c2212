import json
import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import sylvar as sv
from sylvar._models.correlogram import correlogram_from_dict

NESTED = 0.5 * sv.Exponential(100, 0.2) + np.float64(0.3) * sv.Spherical(900) + sv.Gaussian(300) * 0.1
EVERY = [sv.Exponential(200), sv.Spherical(200, 0.3), sv.Gaussian(range=200, nugget=0.1), NESTED]


def test_values_worked_by_hand():
    assert sv.Exponential(200, 0.2)([0, 200, 400]) == pytest.approx([0.8, 0.04, 0.002])
    assert sv.Spherical(200)([0, 100, 200, np.inf]) == pytest.approx([1, 0.3125, 0, 0])
    assert sv.Gaussian(200)([100, 200]) == pytest.approx([0.05**0.25, 0.05])
    assert NESTED(0) == pytest.approx(0.8)
    assert (NESTED.range, NESTED.nugget) == pytest.approx((900, 0.2))
    assert NESTED._parts() == pytest.approx(np.array([[0, 0.4, 100], [1, 0.3, 900], [2, 0.1, 300]]))


@pytest.mark.parametrize("none", [sv.Exponential(0), sv.Gaussian(50, nugget=1), NESTED.with_range(0)])
def test_no_correlation(none):
    assert not none(np.array([[0.0, 1.0]])).any()
    assert none._reach(1e-5) == 0
    assert none._parts().shape == (0, 3)


@pytest.mark.parametrize("rho", EVERY)
@pytest.mark.parametrize("loss", [0.2, 1e-5])
def test_reach_leaves_that_share_of_the_plane_integral(rho, loss):
    def beyond(start):
        return quad(lambda d: d * rho(d), start, 5000, points=[200, 900], epsabs=1e-12, limit=200)[0]

    assert beyond(rho._reach(loss)) / beyond(0) == pytest.approx(loss, rel=1e-4)


@pytest.mark.parametrize("rho", EVERY)
def test_stretching_storing_and_pickling(rho):
    metres = np.linspace(0, 1000, 7)
    assert rho.with_range(3 * rho.range)(3 * metres) == pytest.approx(rho(metres))
    assert correlogram_from_dict(json.loads(json.dumps(rho.to_dict()))) == rho
    assert hash(pickle.loads(pickle.dumps(rho))) == hash(rho)
    with pytest.raises(AttributeError):
        rho.range = 1


@pytest.mark.parametrize(
    "make",
    [
        lambda: sv.Exponential(-1),
        lambda: sv.Exponential(np.nan),
        lambda: sv.Exponential("200"),
        lambda: sv.Spherical(10**400),
        lambda: sv.Gaussian(10, nugget=1.1),
        lambda: sv.Exponential(10) + sv.Exponential(20),
        lambda: -0.1 * sv.Exponential(10),
        lambda: correlogram_from_dict(None),
        lambda: correlogram_from_dict({"kind": [], "range": 1}),
        lambda: correlogram_from_dict({"kind": "gaussian", "range": 1, "nuget": 0.5}),
        lambda: correlogram_from_dict({"kind": "sum", "parts": []}),
        lambda: correlogram_from_dict({"kind": "sum", "parts": [{"kind": "gaussian", "range": 1}]}),
    ],
)
def test_refusals(make):
    with pytest.raises(sv.InputError):
        make()

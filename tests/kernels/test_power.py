import numpy as np
from numpy.testing import assert_array_equal, assert_array_max_ulp

from sylvar._kernels.power import exp_where_positive, log_of_positive


def exp(exponents, values=1.0):
    result = np.array(exponents, float)
    exp_where_positive(result, values + np.zeros(result.size))
    return result


def test_both_match_numpy_over_all_magnitudes():
    rng = np.random.default_rng(0)
    spread = [10 ** rng.uniform(-323, 308, 10**5), rng.uniform(0, 60, 10**5), 1 + rng.normal(0, 1e-9, 1000)]
    values = np.concatenate([*spread, 2.0 ** np.arange(-1074, 1024), [np.sqrt(2), np.sqrt(0.5)]])
    assert_array_max_ulp(log_of_positive(values), np.log(values), 3)
    exponents = np.concatenate([rng.uniform(-708, 709, 10**5), rng.normal(0, 3, 10**5), [-708, 0, 709]])
    assert_array_max_ulp(exp(exponents), np.exp(exponents), 3)


def test_the_edges():
    assert_array_equal(log_of_positive(np.array([1, 0, -2, np.nan, np.inf, -np.inf])), [0] * 3 + [np.nan] * 3)
    assert_array_equal(exp([0, -800, -np.inf, 710, np.inf, np.nan]), [1, 0, 0] + [np.nan] * 3)
    assert_array_equal(exp([2, 2, np.nan], [0, -1, 0]), [0, 0, np.nan])


def test_a_value_gives_the_same_bits_at_any_place():
    for value in np.random.default_rng(1).uniform(0, 50, 100):
        assert np.ptp(log_of_positive(np.full(67, value))) == 0 == np.ptp(exp(np.full(67, value)))

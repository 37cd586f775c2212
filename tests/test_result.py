import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from sylvar import Estimate, InputError
from sylvar._result import ESTIMATE_COLUMNS, estimate_row, satterthwaite


@given(k=st.floats(-1, 1), df=st.integers(2, 500), level=st.floats(0.5, 0.999))
def test_halls_interval_ends_where_the_transformed_statistic_meets_t(k, df, level):
    estimate = Estimate(120.0, {"sampling": 30.0, "parameter": 19.0}, df, df + 1, skewness=k)
    t = stats.t.ppf((1 + level) / 2, df)

    def transformed(mu):
        statistic = (120 - mu) / 7
        return statistic + k * statistic**2 / 3 + k**2 * statistic**3 / 27 + k / 6

    roots = [optimize.brentq(lambda mu, q=q: transformed(mu) - q, -1e4, 1e4) for q in (t, -t)]
    assert estimate.interval(level) == pytest.approx(roots, abs=1e-3)
    assert [transformed(end) for end in estimate.interval(level)] == pytest.approx([t, -t], abs=1e-9)


def test_right_skew_stretches_the_interval_upward_and_t_ignores_it():
    estimate = Estimate(10.0, {"sampling": 4.0}, 24, 25, skewness=0.3)
    plain = stats.t.interval(0.95, 24, 10, 2)
    assert estimate.interval(method="t") == pytest.approx(plain)
    assert np.all(np.array(estimate.interval()) > plain)


def test_infinite_degrees_of_freedom_give_the_normal_interval():
    estimate = Estimate(10.0, {"residual": 4.0}, math.inf, 9)
    assert estimate.interval(0.9) == pytest.approx(stats.norm.interval(0.9, 10, 2))
    assert estimate.half_width_percent() == pytest.approx(20 * stats.norm.ppf(0.95))


def test_an_unknown_variance_stays_unknown():
    estimate = Estimate(10.0, {"sampling": math.nan}, math.nan, 1)
    row = estimate_row("a", estimate, 3.0)
    assert row["total"] == 30
    assert np.isnan([row[name] for name in ("se", "ci_low", "ci_high", "total_se", "var_parameter")]).all()
    assert "unknown" in repr(estimate)


def test_a_row_has_the_columns_of_the_table_and_its_terms_sum():
    row = estimate_row(
        "a", Estimate(10.0, {"sampling": 9.0, "parameter": 16.0}, 9, 10, ("One.", "Two.")), 2.0
    )
    assert tuple(row) == ESTIMATE_COLUMNS
    assert (row["se"], row["total_se"], row["var_spatial"], row["note"]) == (5, 10, 0, "One. Two.")


def test_satterthwaite_gives_welchs_degrees_of_freedom():
    first, second = np.array([1.0, 4, 2, 8]), np.array([3.0, 3.5, 5, 4, 4.2, 2])
    parts = [(sample.var(ddof=1) / len(sample), len(sample) - 1) for sample in (first, second)]
    assert satterthwaite(*parts) == pytest.approx(stats.ttest_ind(first, second, equal_var=False).df)


@pytest.mark.parametrize("arguments", [{"level": 95}, {"level": 0}, {"method": "bootstrap"}])
def test_a_wrong_level_or_method_is_refused(arguments):
    with pytest.raises(InputError):
        Estimate(1.0, {"sampling": 1.0}, 5, 6).interval(**arguments)


def test_notes_stay_text_in_a_notebook():
    assert "&lt;b&gt;" in Estimate(1.0, {"sampling": 1.0}, 5, 6, ("<b>x</b>",))._repr_html_()

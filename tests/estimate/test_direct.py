import itertools
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import sylvar as sv
from sylvar.estimate import post_stratified, srs, stratified

VALUES = np.array([3.0, 8, 1, 20, 14, 2, 40])


def test_over_all_samples_the_mean_and_its_variance_are_unbiased():
    found = [srs(list(sample), population_size=7) for sample in itertools.combinations(VALUES, 3)]
    means = [each.mean for each in found]
    assert np.mean(means) == pytest.approx(VALUES.mean())
    assert np.mean([each.variance for each in found]) == pytest.approx(np.var(means))


def test_so_are_the_stratified_ones():
    samples = itertools.product(itertools.combinations(VALUES[:3], 2), itertools.combinations(VALUES[3:], 2))
    found = [stratified([*a, *b], list("aabb"), {"a": 3, "b": 4}, population_size=7) for a, b in samples]
    means = [each.mean for each in found]
    assert np.mean(means) == pytest.approx(VALUES.mean())
    assert np.mean([each.variance for each in found]) == pytest.approx(np.var(means))


def test_skewness_and_degrees_of_freedom():
    assert srs(VALUES).skewness == pytest.approx(stats.skew(VALUES) / math.sqrt(7))
    assert [srs(VALUES, df=df).df for df in (None, "handbook", 30)] == [6, 5, 30]


@pytest.mark.parametrize(
    "values",
    [
        [1, None, 2, 6],
        pd.Series([1, pd.NA, 2, 6], dtype="Int64"),
        np.array([1, -9999, 2, 6.0]),
        np.ma.array([1, 50, 2, 6], mask=[0, 1, 0, 0]),
        ("1", "NA", "2", "6"),
    ],
)
def test_missing_values_are_counted(values):
    estimate = srs(values)
    assert (estimate.mean, estimate.n) == (3, 3)
    assert estimate.notes == ("1 plot was left out: the value is missing.",)


def test_one_plot_has_no_standard_error():
    estimate = srs([4.0])
    assert estimate.mean == 4 and math.isnan(estimate.se) and "only one plot" in estimate.notes[0]


def test_thin_strata_are_merged_or_refused():
    values, strata, sizes = np.arange(21.0) ** 2, ["a"] * 20 + ["b"], {"a": 5, "b": 3, "c": 2}
    with pytest.raises(sv.InputError, match="b has 1, c has 0"):
        stratified(values, strata, sizes)
    with pytest.warns(sv.SylvarWarning, match=r"a \+ b \+ c were merged"):
        merged = post_stratified(values, strata, sizes)
    assert (merged.mean, merged.variance) == pytest.approx((values.mean(), values.var(ddof=1) / 21))
    assert "merged" in merged.notes[0]


def test_an_empty_stratum_joins_its_neighbour():
    with pytest.warns(sv.SylvarWarning):
        merged = post_stratified([1, 3, 10, 20], [1, 1, 2, 2], {1: 5, 2: 3, 3: 2})
    assert merged.mean == pytest.approx(0.5 * 2 + 0.5 * 15)


def test_codes_match_as_numbers_or_text_and_shares_equal_sizes():
    one = post_stratified(VALUES, [1.0, 1, 1, 2, 2, 2, 2], {"1": 30, "2": 70})
    other = post_stratified(list(VALUES), list("1112222"), pd.Series({1: 0.3, 2: 0.7}))
    assert one == other


def test_clusters_of_copies_add_nothing():
    strata, sizes = np.array(list("aaabbbb")), {"a": 1, "b": 3}
    copies = {"cluster": np.repeat(np.arange(7), 3)}
    expected = stratified(VALUES, strata, sizes).variance
    assert srs(VALUES.repeat(3), **copies).variance == pytest.approx(srs(VALUES).variance)
    assert stratified(VALUES.repeat(3), strata.repeat(3), sizes, **copies).variance == pytest.approx(expected)
    assert post_stratified(VALUES.repeat(3), strata.repeat(3), sizes, **copies).variance == pytest.approx(
        expected
    )


def test_a_cluster_in_two_strata_is_noted():
    arguments = VALUES, list("aaabbbb"), {"a": 1, "b": 3}
    assert not stratified(*arguments, cluster=[1, 1, 2, 3, 3, 4, 4]).notes
    assert "several strata" in stratified(*arguments, cluster=[1, 1, 2, 2, 3, 4, 4]).notes[0]


def test_strata_sizes_from_a_raster(landscape, plots):
    found = post_stratified(plots.biomass, plots.forest, landscape.forest)
    assert found.mean == pytest.approx(plots.groupby("forest").biomass.mean().mean())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: srs([]), "None of the 0 plots"),
        (lambda: srs([[1, 2], [3, 4]]), "one entry for each plot"),
        (lambda: srs([1, "many"]), "many"),
        (lambda: srs(VALUES, 5), "population_size is 5"),
        (lambda: srs(VALUES, df="book"), "df is"),
        (lambda: stratified(VALUES, list("ab"), {"a": 1}), "7 values but 2"),
        (lambda: stratified(VALUES, list("aaabbbb"), {"a": 1}), "'b', which have no size"),
        (lambda: stratified(VALUES, list("aaabbbb"), {"a": 1, "b": -1}), "0 or more"),
        (lambda: stratified(VALUES, list("aaabbbb"), [1, 2]), "as a mapping"),
        (
            lambda: stratified(VALUES, list("aaabbbb"), {"a": 2, "b": 98}, population_size=100),
            "more plots than",
        ),
        (lambda: stratified(pd.Series(VALUES), pd.Series(list("aaabbbb"))[::-1], {"a": 1, "b": 1}), "orders"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(sv.InputError, match=message):
        call()

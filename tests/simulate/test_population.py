import numpy as np
import pytest
from scipy import stats

import sylvar as sv
from sylvar.simulate import population

TABLE = np.array([[1, 0.88, 0.66, 0.36], [0.88, 1, 0.56, 0.3], [0.66, 0.56, 1, 0.15], [0.36, 0.3, 0.15, 1]])


def correlations(dataset):
    return np.corrcoef([dataset[name].values.ravel() for name in ("biomass", "lidar", "sar", "forest")])


def test_the_final_variables_have_the_handbooks_correlations_and_margins():
    dataset = population(size=400)
    assert correlations(dataset) == pytest.approx(TABLE, abs=0.008)
    assert stats.kstest(dataset.biomass.values.ravel(), "expon", (0, 50)).statistic < 0.005
    assert dataset.forest.mean() == 0.5
    assert np.mean(dataset.forest.values[1:] == dataset.forest.values[:-1]) > 0.9


def test_every_argument_takes_effect():
    dataset = population(
        1, size=(300, 400), means={"sar": 7}, correlations={("sar", "biomass"): 0.5}, forest_share=0.3
    )
    expected = TABLE.copy()
    expected[0, 2] = expected[2, 0] = 0.5
    assert correlations(dataset) == pytest.approx(expected, abs=0.012)
    assert dataset.sar.shape == (300, 400)
    assert (float(dataset.sar.mean()), float(dataset.forest.mean())) == pytest.approx((7, 0.3), rel=0.01)


def test_the_seed_fixes_it():
    assert population().sizes == {"y": 150, "x": 150}
    assert population(2, size=9).identical(population(2, size=9, correlations=TABLE))
    assert not population(2, size=9).equals(population(3, size=9))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"size": 0}, "size"),
        ({"size": 10**7}, "memory"),
        ({"seed": -1}, "seed"),
        ({"forest_share": 50}, "share"),
        ({"means": {"agb": 3}}, "agb"),
        ({"correlations": {("biomass", "forest"): 0.9}}, "lies between"),
        ({"correlations": {("lidar", "sar"): -0.3}}, "at once"),
        ({"correlations": np.eye(3)}, "4 × 4"),
    ],
)
def test_an_impossible_population_is_refused(options, message):
    with pytest.raises(sv.InputError, match=message):
        population(**options)

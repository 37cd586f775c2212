import numpy as np
import pandas as pd
import pytest

import sylvar as sv
from sylvar.trees import Allometry, field_biomass

STEMS = pd.DataFrame({"dbh": np.linspace(10, 60, 40), "species": ["fir", "oak"] * 20})
LOG = "-2.5 + 2.5*log(dbh)"


def test_moments_are_lognormal_with_each_species_own_variance():
    stems = STEMS.assign(dbh=STEMS["dbh"].where(STEMS["species"] == "fir", 30 + STEMS["dbh"] / 5))
    found = field_biomass(stems, Allometry(LOG, r_squared=0.9), species="species", draws=40_000)
    linear = -2.5 + 2.5 * np.log(stems["dbh"])
    variance = linear.groupby(stems["species"]).transform("var") / 9
    np.testing.assert_allclose(found["agb"], np.exp(linear + variance / 2), rtol=0.01)
    np.testing.assert_allclose(found["agb_sd"] / found["agb"], np.sqrt(np.expm1(variance)), rtol=0.03)
    assert "agb" not in stems


def test_a_table_of_equations_on_other_scales():
    equations = {
        "species": ["fir", "*"],
        "equation": ["dbh", "log10(dbh)"],
        "scale": ["sqrt", "log10"],
        "residual_sd": [2, None],
        "r_squared": [None, 0.5],
        "prediction_variance": [None, 0.01],
    }
    found = field_biomass(STEMS, pd.DataFrame(equations), draws=20_000)
    fir, oak = STEMS["dbh"] ** 2 + 4, STEMS["dbh"] * np.exp((0.1 * np.log(10)) ** 2 / 2)
    np.testing.assert_allclose(found["agb"], fir.where(STEMS["species"] == "fir", oak), rtol=0.01)


def test_draws_follow_the_seed_and_not_the_row_order():
    stems, allometry = (
        STEMS.assign(dbh=STEMS["dbh"] // 10 * 10, tag=range(40)),
        Allometry(LOG, residual_sd=0.3),
    )
    first = field_biomass(stems, allometry)["agb"]
    assert field_biomass(stems[::-1], allometry)["agb"].sort_index().equals(first)
    assert not field_biomass(stems, allometry, seed=1)["agb"].equals(first)


def test_a_stem_without_a_diameter_stays_and_is_counted():
    with pytest.warns(sv.SylvarWarning, match="2 stems lack"):
        found = field_biomass({"dbh": [20, None, 0]}, Allometry(LOG, residual_sd=0))
    np.testing.assert_allclose(found["agb"], [np.exp(-2.5) * 20**2.5, np.nan, np.nan])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Allometry(LOG), "either r_squared or residual_sd"),
        (lambda: Allometry(LOG, r_squared=98), "share"),
        (lambda: Allometry(LOG, "ln", r_squared=0.9), "no scale"),
        (lambda: {"fir": Allometry(LOG, r_squared=0.9)}, "without an allometry: 'oak'"),
        (lambda: Allometry("0.08*dbh**2.5", residual_sd=0.2), "no tree has"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(sv.InputError, match=message):
        field_biomass(STEMS, make())

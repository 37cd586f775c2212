"""GLS, kriging and Moran's I against nlme, gstat, ape and spdep."""

import numpy as np
import pandas as pd
import pytest

import sylvar as sv

FITS = [
    *("fixed", "power", "power-groups", "exp", "power-exp", "power-exp-ml", "measured", "chablais"),
    *("sigma-one", "full-500", "full-1000", "full-1955", "one-block-500", "one-block-1000"),
]
STRUCTURE = ("variance_covariate", "variance_group", "coordinates", "correlation_group")


def rows(data, case, key="subset"):
    table = pd.read_csv(data / "tables" / case["data"][0])
    return table.query(case["inputs"][key]) if key in case["inputs"] else table


@pytest.mark.parametrize("name", FITS)
def test_fit_matches_nlme_without_its_start(data, reference, name):
    case = reference[f"gls-{name}"]
    inputs, expected, tolerance = case["inputs"], case["expected"], case["tolerance"]
    fixed = {key.replace("range", "decay"): value for key, value in inputs.get("fixed", {}).items()}
    fixed["sigma"] = inputs.get("sigma_fixed")
    model = sv.fit_gls(
        inputs["formula"], rows(data, case), *map(inputs.get, STRUCTURE), method=inputs["fit"], fixed=fixed
    )
    assert model.converged
    for key, value in expected.items():
        found = getattr(model, {"beta": "params", "beta_cov": "cov", "range": "decay"}.get(key, key))
        if isinstance(value, dict):
            found, value = found[list(value)], list(value.values())
        absolute = tolerance.get(f"{key}_abs", 0)
        np.testing.assert_allclose(
            found, value, rtol=0 if absolute else tolerance["rel"], atol=absolute, err_msg=key
        )


@pytest.mark.parametrize("name", ["kriging-simple", "kriging-universal", "kriging-ordinary", "blup-wef"])
def test_kriging_matches_gstat(data, reference, name):
    case = reference[name]
    inputs = case["inputs"]
    fixed = {key: inputs[key] for key in ("beta", "sigma", "delta", "nugget") if key in inputs}
    fixed["decay"] = inputs["range"]
    if "partial_sill" in inputs:
        sill = inputs["partial_sill"] + inputs["nugget_variance"]
        fixed |= {"sigma": sill**0.5, "nugget": inputs["nugget_variance"] / sill}
    observed = rows(data, case, "observed_rows")
    model = sv.fit_gls(inputs["formula"], observed, *map(inputs.get, STRUCTURE), fixed=fixed)
    found = model.krige(rows(data, case, "target_rows"))
    for key, value in case["expected"].items():
        np.testing.assert_allclose(found[key], value, rtol=case["tolerance"]["rel"])


@pytest.mark.parametrize("name", ["moran-wef", "moran-chablais"])
def test_moran_matches_ape_and_spdep(data, reference, name):
    case = reference[name]
    inputs, expected, table = case["inputs"], case["expected"], rows(data, case)
    residuals = sv.fit_gls(inputs["formula"], table).residuals["raw"]

    def moran(**options):
        return sv.morans_i(residuals, table[["x", "y"]], max_distance=inputs.get("max_distance"), **options)

    plain, raw = moran(), moran(row_standardise=False)
    regression = moran(null="regression", design=np.column_stack([np.ones(len(table)), table["h"] ** 0.5]))
    found = {
        "I": plain.statistic,
        "expectation": plain.expectation,
        "variance": plain.variance,
        "p_value": plain.p_value,
        "variance_normal": moran(null="normal").variance,
        "I_raw_weights": raw.statistic,
        "variance_raw_weights": raw.variance,
        "expectation_regression": regression.expectation,
        "variance_regression": regression.variance,
        "n": plain.n,
    }
    assert found == pytest.approx(expected, rel=case["tolerance"]["rel"], abs=0)
    assert plain.p_value == pytest.approx(expected["p_value"], rel=0, abs=case["tolerance"]["p_value_abs"])
    model = sv.fit_gls(inputs["formula"], table, coordinates=("x", "y"), fixed={"decay": 5, "nugget": 0.5})
    assert model.moran(max_distance=inputs.get("max_distance")).statistic == pytest.approx(expected["I"])


def test_ordinary_least_squares(data, reference):
    case = reference["ols-wef"]
    model = sv.fit_gls(case["inputs"]["formula"], data / "tables" / "wef_trees.csv")
    expected = case["expected"]
    np.testing.assert_allclose(model.cov, expected["beta_cov"], rtol=1e-9)
    np.testing.assert_allclose(model.predict(case["inputs"]["predict_at"]), expected["prediction"], rtol=1e-9)
    assert (model.delta, model.decay, model.nugget) == (None, None, None)

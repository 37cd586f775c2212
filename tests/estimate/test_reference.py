"""Every survey and hierarchical case that was computed with R's packages."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import sylvar as sv
from sylvar.estimate._assistant import assist, formula_or_model
from sylvar.estimate._units import Design


class Case:
    def __init__(self, case, data):
        self.inputs, self.expected, self.rel = case["inputs"], case["expected"], case["tolerance"]["rel"]
        self.method = case["method"]
        self.tables = [pd.read_csv(data / "tables" / name) for name in case["data"]]
        self.table = self.tables[0].astype(dict.fromkeys(self.inputs.get("factors", ()), "category"))

    def rows(self, key):
        if key not in self.inputs:
            return self.table
        return self.table.query(self.inputs[key].replace("domain.ID", "`domain.ID`"))

    def means(self, values):
        return dict(zip(self.inputs["terms"], values, strict=True))

    def holds(self, key, value):
        expected = np.array(self.expected[key], float)
        assert np.asarray(value, float) == pytest.approx(expected, rel=self.rel, nan_ok=True), key

    def interval(self, key, estimate):
        self.holds(key, replace(estimate, df=self.expected["ci_df"]).interval(method="t"))


@pytest.fixture
def case(request, reference, data):
    return Case(reference[request.param], data)


def cases(*names):
    return pytest.mark.parametrize("case", names, indirect=True)


@cases("srs-grisons", "srs-norway", "srs-fpc-grisons", "cluster-srs-zberg")
def test_simple_random(case):
    plots = case.rows("subset")
    cluster = plots[case.inputs["cluster"]] if "cluster" in case.inputs else None
    estimate = sv.estimate.srs(plots[case.inputs["response"]], case.inputs.get("N"), cluster=cluster)
    case.holds("estimate", estimate.mean)
    case.holds("variance", estimate.variance)
    case.holds("n", estimate.n)
    if "ci95" in case.expected:
        case.holds("ci95", estimate.interval(method="t"))
    else:
        case.holds("total_variance", estimate.variance * case.inputs["N"] ** 2)


@cases("stratified-grisons", "stratified-norway", "poststrat-grisons", "poststrat-idaho")
def test_strata(case):
    plots, sizes = case.rows("subset"), case.inputs["stratum_sizes"]
    response, stratum, total = case.inputs["response"], case.inputs["stratum"], sum(sizes.values())
    arguments = plots[response], plots[stratum], sizes
    estimator = getattr(sv.estimate, case.method)
    case.holds("estimate", estimator(*arguments).mean)
    case.holds("variance", estimator(*arguments).variance)
    case.holds("variance_fpc", estimator(*arguments, population_size=total).variance)
    if case.method == "stratified":
        case.holds("ci95", estimator(*arguments).interval(method="t"))
        return
    for key, form in (("variance_residual_fpc", "external"), ("variance_g_fpc", "calibration")):
        formula = f"{response} ~ C({stratum})"
        estimate = sv.estimate.model_assisted(formula, plots, {stratum: sizes}, form, population_size=total)
        case.holds("estimate", estimate.mean)
        case.holds(key, estimate.variance)


def assisted(case, form):
    inputs, plots = case.inputs, case.rows("field_rows")
    options = {key: inputs[key] for key in ("cluster", "boundary_weights") if key in inputs}
    if "population_means" in inputs:
        means = case.means(inputs["population_means"])
        return sv.estimate.model_assisted(inputs["formula"], plots, means, form, **options)
    if "formula" in inputs:
        return sv.estimate.two_phase(inputs["formula"], plots, case.table, form, **options)
    sampled = "population_means_reduced" not in inputs
    population = case.table if sampled else {"mean": inputs["population_means_reduced"][1]}
    formulas, first = (inputs["formula_reduced"], inputs["formula_full"]), case.rows("first_phase_rows")
    return sv.estimate.two_auxiliary(*formulas, plots, first, population, form, three_phase=sampled)


@cases(
    *("regression-grisons-1", "regression-grisons-4", "regression-norway", "cluster-regression-zberg"),
    *("twophase-grisons-1", "twophase-grisons-4", "twophase-grisons-boundary", "cluster-twophase-zberg"),
    *("partial-grisons-306-67", "partial-grisons-128-40", "threephase-grisons"),
)
def test_model_assisted(case):
    for key, form in (("ext", "external"), ("g", "g")):
        estimate = assisted(case, form)
        case.holds("estimate", estimate.mean)
        case.holds(f"variance_{key}", estimate.variance)
        case.holds("n2", estimate.n)
        case.interval(f"ci95_{key}", estimate)
        assert not any("first phase" in note or "left out" in note for note in estimate.notes)
    formula = formula_or_model(case.inputs.get("formula") or case.inputs["formula_full"])
    (assistant,), _ = assist([formula], case.rows("field_rows"), Design(case.inputs.get("cluster")))
    case.holds("beta", assistant.model.params)
    if "beta_cov" in case.expected:
        pull = assistant.fit.sensitivity * assistant.fit.residuals[:, None] / assistant.fit.n
        case.holds("beta_cov", pull.T @ pull)


@cases("regression-fpc-idaho")
def test_finite_population(case):
    arguments = case.inputs["formula"], case.table, case.means(case.inputs["population_means"])
    case.holds("estimate", sv.estimate.model_assisted(*arguments).mean)
    case.holds("variance_ext", sv.estimate.model_assisted(*arguments, "external").variance)
    for key, form in (("variance_ext_fpc", "external"), ("variance_g_fpc", "calibration")):
        case.holds(
            key, sv.estimate.model_assisted(*arguments, form, population_size=case.inputs["N"]).variance
        )


@cases(
    *(
        f"area-{kind}-{means}"
        for kind in ("synthetic", "residual", "extended")
        for means in ("known", "twophase")
    )
)
def test_small_areas(case):
    inputs, known = case.inputs, {"first_phase": case.table}
    if "area_means" in inputs:
        known = {"population": dict(zip(inputs["areas"], map(case.means, inputs["area_means"]), strict=True))}
    options = {"area": inputs["area"], "method": case.method.split("_")[-1], **known}
    found = sv.estimate.small_area(inputs["formula"], case.rows("field_rows"), variance="g", **options)
    assert list(found) == inputs["areas"]
    case.holds("estimate", [each.mean for each in found.values()])
    case.holds("variance_g", [each.variance for each in found.values()])
    case.holds("n2_area", [each.n for each in found.values()])
    # For the synthetic estimator R counts variables, not coefficients.
    more = options["method"] == "synthetic"
    case.holds("ci95_g", [replace(each, df=each.df + more).interval(method="t") for each in found.values()])
    if "variance_ext" in case.expected:
        found = sv.estimate.small_area(
            inputs["formula"], case.rows("field_rows"), variance="external", **options
        )
        case.holds("variance_ext", [each.variance for each in found.values()])


@cases("eblup-norway")
def test_eblup(case):
    means = case.tables[1].rename(columns={"mean.canopy.ht.bar": "mean.canopy.ht"})
    arguments = case.inputs["formula"], case.table, means, "domain.ID"
    found = sv.estimate.small_area(*arguments, method="eblup")
    for key, name in (
        ("beta", "params"),
        ("beta_cov", "cov"),
        *((k, k) for k in ("var_area", "var_residual", "loglik")),
    ):
        case.holds(key, found.details[name])
    corrected = sv.estimate.small_area(*arguments, variance="external").to_frame()
    table, areas = found.to_frame(), found.details["areas"].reset_index()
    for key, values in {
        "n_area": table["n"],
        **{key: areas[key] for key in ("gamma", "g3_star")},
        "synthetic": sv.estimate.small_area(*arguments, method="synthetic").to_frame()["mean"],
        "greg": corrected["mean"],
        "greg_variance": corrected["se"] ** 2,
        "mse_1": table["var_area"] + table["var_parameter"] + 2 * areas["g3_star"],
        "mse_2": table["se"] ** 2 - table["var_shrinkage"] / 2 + areas["g3_star"],
        "eblup": table["mean"],
        "g1": table["var_area"],
        "g2": table["var_parameter"],
        "g3": table["var_shrinkage"] / 2,
        "mse_prasad_rao": table["se"] ** 2,
    }.items():
        case.holds(key, values)


@cases("hmb-simulated", "hmb-grisons", "ghmb-simulated-diagonal", "ghmb-simulated-correlated")
def test_hierarchical(case):
    inputs, plots, first = case.inputs, case.rows("field_rows"), case.rows("first_phase_rows")
    formula, terms = (
        f"{inputs['response']} ~ {' + '.join(inputs['x_columns'])}",
        " + ".join(inputs["z_columns"]),
    )

    def covariance(rule, table):
        spread, place = table[rule["column"]].to_numpy(float) ** (rule["power"] / 2), np.arange(len(table))
        return (
            np.outer(spread, spread) * rule["rho"] ** abs(place[:, None] - place)
            if rule["rho"]
            else spread**2
        )

    model, options = formula, {"plots": plots}
    if "omega" in inputs:
        options["plot_covariance"] = covariance(inputs["omega"], plots)
        options["first_phase_covariance"] = covariance(inputs["sigma"], first)
    else:
        model, options = sv.fit(formula, plots), {}
    estimate = sv.estimate.hierarchical(model, first, terms, case.table, df=math.inf, **options)
    case.holds("estimate", estimate.mean)
    case.holds("variance", estimate.variance)
    case.holds("ci95", estimate.interval())
    fitted = sv.estimate.hierarchical_model(model, first, terms, **options)
    case.holds("alpha", fitted.params)
    case.holds("alpha_cov", fitted.cov)
    case.holds("beta", fitted.field_model.params)
    case.holds("beta_cov", fitted.field_model.cov)
    case.holds("sigma2", fitted.first_phase_variance)


@cases("modelbased-grisons")
def test_model_based(case):
    estimate = sv.estimate.model_based(sv.fit(case.inputs["formula"], case.rows("field_rows")), case.table)
    case.holds("estimate", estimate.mean)
    case.holds("variance", estimate.variance)
    case.holds("df", estimate.df)

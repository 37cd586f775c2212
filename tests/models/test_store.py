import json
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sylvar as sv
from sylvar._models.store import model_from_dict

STORED = Path(__file__).parents[1] / "stored" / "model_v1.json"
RANDOM = np.random.default_rng(0)
PLOTS = pd.DataFrame({"h": RANDOM.uniform(2, 30, 60), "c": RANDOM.random(60), "soil": ["sand", "läkki"] * 30})
PLOTS["agb"] = (50 + 9 * PLOTS.h) * RANDOM.gamma(25, 1 / 25, 60)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("agb ~ poly(h, 2) * soil + center(c)", {}),
        ("agb ~ h + C(c > 0.5)", {"form": "power", "variance": "proportional"}),
        ("agb ~ 0 + I(h^2)", {"weights": "1/h"}),
        ("agb ~ h", {"weights": "c", "covariance": "hc0"}),
        ("agb ~ I(h + 1e6)", {}),
        ("log(agb) ~ 1", {}),
    ],
)
def test_saving_and_loading_changes_nothing(tmp_path, formula, options):
    model = sv.fit(formula, PLOTS, **options)
    model.save(str(tmp_path / "model.json"))
    loaded = sv.load_model(tmp_path / "model.json")
    assert loaded.to_dict() == model.to_dict() == json.loads((tmp_path / "model.json").read_text("utf-8"))
    assert repr(loaded) == repr(model)
    np.testing.assert_array_equal(loaded.predict(PLOTS), model.predict(PLOTS))
    np.testing.assert_array_equal(loaded.standard_error(PLOTS), model.standard_error(PLOTS))


def test_the_stored_version_1_file_opens():
    content, model = json.loads(STORED.read_text("utf-8")), sv.load_model(STORED)
    b, (mean, sd) = content["params"], content["state"]["transforms"]["scale(cover)"]
    expected = b[0] * 20 ** b[1] * np.exp(b[2] * (70 - mean) / sd + b[4])
    result = model._evaluate({"height": np.array([20.0]), "cover": np.array([70.0]), "soil": np.array([5.0])})
    assert [result.prediction[0], result.residual_sd[0]] == pytest.approx(
        [expected, content["gamma"] * expected]
    )
    assert (model.identity, model.n, model.df, model._plot_area) == (content["identity"], 90, 85, 400)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "Upgrade"),
        ({"format_version": None}, "not a model file"),
        ({"formula": "agb ~ exec('1')"}, "allowed functions"),
        ({"terms": ["a"] * 5}, "in this order"),
        ({"params": [1, 2]}, "5 finite numbers"),
        ({"params": [-1, 1, 1, 1, 1]}, "positive"),
        ({"cov": np.eye(5).tolist()}, "root"),
        ({"cov": (-np.eye(5)).tolist(), "root": None}, "no covariance"),
        ({"rotation": np.ones((5, 5)).tolist()}, "orthogonal"),
        ({"gamma": None}, "gamma"),
        ({"state": {}}, "scale"),
        ({"df": 5}, "df"),
    ],
)
def test_faults_name_the_file(tmp_path, change, message):
    (tmp_path / "bad.json").write_text(json.dumps(json.loads(STORED.read_text("utf-8")) | change))
    with pytest.raises(sv.SylvarError, match=rf"bad\.json.*{message}"):
        sv.load_model(tmp_path / "bad.json")


JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=4) | st.just(10**400),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner, max_size=2),
    max_leaves=4,
)


def use(model):
    repr(model), model._repr_html_(), model.to_dict()
    model.standard_error({"height": [0, 20], "cover": 50, "soil": 2})


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=400)
@given(st.data(), JSON)
def test_damaged_values_only_raise_our_errors(data, value):
    content = part = json.loads(STORED.read_text("utf-8"))
    while True:
        key = data.draw(st.sampled_from(list(part) if isinstance(part, dict) else range(len(part))))
        if not (isinstance(part[key], dict | list) and part[key] and data.draw(st.booleans())):
            break
        part = part[key]
    part[key] = value
    if data.draw(st.integers(0, 4)) == 4:
        del part[key]
    with suppress(sv.SylvarError):
        use(model_from_dict(content))


@given(st.integers(0, 4000), st.sampled_from([0, 1, 5, 5000]), st.binary(max_size=4) | st.just(b"[" * 10**5))
def test_damaged_bytes_only_raise_our_errors(tmp_path, place, length, piece):
    content = STORED.read_bytes()
    (tmp_path / "model.json").write_bytes(content[:place] + piece + content[place + length :])
    with suppress(sv.SylvarError):
        use(sv.load_model(tmp_path / "model.json"))


def test_healeys_published_model_gives_his_model_term():
    model = sv.as_model("agb ~ 0 + I(lorey^2)", 0.3717, 0.0005776397)
    mean_shot = {"lorey": (211.11 / 0.3717) ** 0.5}
    assert model.predict(mean_shot) == pytest.approx(211.11)
    assert model.standard_error(mean_shot) ** 2 == pytest.approx(186.3, abs=0.05)
    assert model.df == np.inf
    assert np.isnan(model._evaluate({"lorey": np.ones(1)}).residual_sd)


def test_published_coefficients_by_name_and_with_classes():
    fitted = sv.fit("agb ~ h + soil", PLOTS)
    names = ["const", *fitted.terms[1:]]
    params, cov = pd.Series(fitted.params, names)[::-1], pd.DataFrame(fitted.cov, names, names)
    model = sv.as_model(
        fitted.formula, params, cov, n=60, sigma=fitted.sigma, levels={"soil": ["läkki", "sand"]}
    )
    np.testing.assert_array_equal(model.predict(PLOTS), fitted.predict(PLOTS))
    np.testing.assert_allclose(model.standard_error(PLOTS), fitted.standard_error(PLOTS))
    assert model.df == 57
    exact = sv.as_model("agb ~ h", [1, 2], np.zeros((2, 2)), "power", gamma=0.3)
    assert (exact.predict({"h": 3}), exact.standard_error({"h": 3})) == pytest.approx((9, 0))
    with pytest.raises(sv.ModelError, match="2 rows of 2"):
        sv.as_model("agb ~ h", [1, 2], [0.1, 0.2])

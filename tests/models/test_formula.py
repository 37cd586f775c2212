import json
import pickle
from contextlib import suppress

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sylvar as sv
from sylvar._models.formula import Expression, Formula

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        **{name: RANDOM.uniform(1, 30, 60) for name in ("y", "h", "c", "tree cover", "mean.ht", "class")},
        "soil": np.tile(["sand", "clay", "peat"], 20),
        "code": np.repeat([10, 2, 3, 4], 15),
    }
)


@pytest.mark.parametrize(
    "right",
    [
        "h",
        "0 + h + c",
        "h:c + c + np.log(h) - 1",
        "h * c",
        "(h + c + `tree cover`)**2",
        "scale(h) + center(c)",
        "poly(h, 3) + c",
        "soil + h",
        "0 + soil + C(code)",
        "soil * h",
        "soil:h",
        "soil * C(code)",
        "soil:C(code)",
        "0 + soil:C(code)",
        "C(code)/h",
    ],
)
def test_columns_and_names_match_formulaic_on_the_plots_and_on_new_rows(right):
    theirs = formulaic.model_matrix(right, TABLE)
    data = Formula(f"y ~ {right}").bind(TABLE)
    assert data.names == tuple(theirs.columns)
    np.testing.assert_allclose(data.X, theirs.to_numpy(float), atol=1e-12)
    restored = Formula(right).restore(json.loads(json.dumps(data.terms.to_dict())))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(restored)).matrix(TABLE[3:5]), data.X[3:5])


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(h^2)", TABLE.h**2),
        ("I(2*h^2 + 1)", 2 * TABLE.h**2 + 1),
        ("I(-h^-.5)", -(TABLE.h**-0.5)),
        ("{h / c}", TABLE.h / TABLE.c),
        ("log (h)", np.log(TABLE.h)),
        ("mean.ht", TABLE["mean.ht"]),
        ("I(mean.ht^2 * `tree cover`)", TABLE["mean.ht"] ** 2 * TABLE["tree cover"]),
        ("Q('tree cover')", TABLE["tree cover"]),
        ("sqrt(class)", TABLE["class"] ** 0.5),
        ("I(np.pi * H**2 / 4e0)", np.pi * TABLE.h**2 / 4),
        ("pmax(h - 10, 0)", np.maximum(TABLE.h - 10, 0)),
        ("I(h >= 10)", TABLE.h >= 10),
        ("I(scale(h)^2)", ((TABLE.h - TABLE.h.mean()) / TABLE.h.std()) ** 2),
        ("poly(h, degree=2, raw=TRUE)", TABLE.h**2),
    ],
)
def test_spellings(term, expected):
    np.testing.assert_allclose(Formula(f"y ~ {term}").bind(TABLE).X[:, -1], expected, rtol=1e-12)


def test_blocks_keep_their_shape_their_holes_and_their_memory():
    terms = Formula("y ~ h + I(h > 5) + I(h^0) + C(code) + log(h - 2)").bind(TABLE).terms
    h = np.array([[1.0, np.nan], [8.0, 3.0]])
    columns = list(terms.columns({"h": h, "code": np.array([[2, 3], [np.nan, 10]])}))
    assert columns[0] == 1.0
    assert columns[1] is h
    np.testing.assert_array_equal(columns[2], [[0, np.nan], [1, 0]])
    np.testing.assert_array_equal(columns[3], [[1, np.nan], [1, 1]])
    np.testing.assert_array_equal(columns[6], [[0, 0], [np.nan, 1]])


def test_an_unseen_class_is_never_the_baseline():
    terms = Formula("y ~ soil + C(code)").bind(TABLE).terms
    with pytest.raises(sv.ModelError, match=r"loam.*clay, peat, sand"):
        terms.matrix(TABLE.assign(soil="loam"))
    with pytest.raises(sv.ModelError, match=r"class 7"):
        terms.matrix(TABLE.assign(code=7))
    np.testing.assert_array_equal(terms.matrix(TABLE.astype({"code": str})), terms.matrix(TABLE))


def test_a_declared_order_sets_the_baseline():
    table = TABLE.assign(soil=pd.Categorical(TABLE.soil, ["sand", "unused", "peat", "clay"]))
    assert Formula("y ~ soil").bind(table).names == ("Intercept", "soil[T.peat]", "soil[T.clay]")


def test_codes_with_leading_zeros_are_classes():
    table = TABLE.assign(county=np.tile(["10001", "01001"], 30))
    assert Formula("y ~ county").bind(table).names == ("Intercept", "county[T.10001]")


def test_a_mistyped_number_does_not_turn_a_column_into_classes():
    table = TABLE.astype({"h": str})
    assert Formula("y ~ h").bind(table).names == ("Intercept", "h")
    table.loc[4, "h"] = "l2.5"
    with pytest.raises(sv.SylvarError, match=r"l2\.5"):
        Formula("y ~ h").bind(table)


@pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")
def test_dropped_rows_are_counted_and_leave_no_trace_in_the_state():
    table = TABLE.copy()
    table.loc[0, "y"], table.loc[[1, 2], "h"], table.loc[3, "c"], table.loc[4, "soil"] = np.nan, -9999, 0, ""
    data = Formula("y ~ scale(h) + log(c) + soil").bind(table)
    assert data.dropped == {
        "y is missing": 1,
        "h is missing": 2,
        "soil is missing": 1,
        "log(c) is not finite": 1,
    }
    assert data.rows.tolist() == list(range(5, 60))
    assert data.X[:, 1].mean() == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("response", "bent"),
    [("y", False), ("y/1000", False), ("I(y/c)", False), ("log(y)", True), ("1/y", True), ("y*y", True)],
)
def test_transformed_responses_are_told_from_changes_of_unit(response, bent):
    assert Formula(f"{response} ~ h").response.is_transformed is bent


def test_a_single_expression():
    np.testing.assert_allclose(Expression("sqrt(h)").values(TABLE), TABLE.h**0.5)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("h + h^2", r"I\(h\^2\)"),
        ("h**2", r"I\(h\*\*2\)"),
        ("log(h)^2", r"I\(log\(h\)\^2\)"),
        ("(h + 1)^2", "no power"),
        ("h*h", r"I\(h \* h\)"),
        ("2*h", "inside I|no product"),
        ("h/c", r"I\(h/c\)"),
        ("h - c", "difference"),
        (".", "Name each"),
        ("h | c", "cannot be read"),
        ("h c", "cannot be read"),
        ("h +", "cannot be read"),
        ("0", "no terms"),
        ("h + y", "both sides"),
        ("I(h * 9**9**9)", "finite"),
        ("I(C(h) + 1)", "of their own"),
        ("open('marker', 'w')", "allowed functions"),
        ("__import__('os').getcwd()", "allowed functions"),
        ("np.load(h)", "allowed functions"),
        ("I(h.__class__)", "plain name"),
        ("log(h)[0]", "not allowed"),
        ("I(lambda: h)", "not allowed"),
        ("I(h if c else h)", "not arithmetic"),
        ("log(h, out=c)", "unnamed"),
    ],
)
def test_refusals_give_the_right_spelling(right, message):
    with pytest.raises(sv.ModelError, match=message):
        Formula(f"y ~ {right}")


@pytest.mark.parametrize(
    "right",
    [
        "h + " * 5000 + "h",
        "log(" * 40 + "h" + ")" * 40,
        "I(" + "-" * 200 + "h)",
        "*".join(f"x{i}" for i in range(40)),
        "(" + "+".join(f"x{i}" for i in range(100)) + ")^6",
        "+".join(f"x{i}" for i in range(1500)),
        "poly(h, 1000000)",
    ],
    ids=lambda text: text[:12],
)
def test_limits(right):
    with pytest.raises(sv.LimitError):
        Formula(f"y ~ {right}")


PIECES = [
    *"yhc012+-*/:^~()(){}[]`'\",.=<|% \n\0\\é²",
    "**",
    "I(",
    "C(",
    "log(",
    "poly(",
    "scale(",
    "soil",
    "%in%",
]


@settings(max_examples=400)
@given(
    st.sampled_from(["y ~ h", "log(y) ~ poly(h, 2) * soil - 1", "y ~ (h + C(code))^2 + I(`tree cover` / 2)"]),
    st.lists(st.tuples(st.integers(0, 50), st.integers(0, 3), st.sampled_from(PIECES) | st.text(max_size=2))),
)
def test_damaged_formulas_only_raise_our_errors(text, edits):
    for place, length, piece in edits:
        text = text[:place] + piece + text[place + length :]
    with suppress(sv.SylvarError):
        assert np.isfinite(Formula(text).bind(TABLE).X).all()

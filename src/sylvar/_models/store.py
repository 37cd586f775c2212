"""Models that were not fitted here: read from a model file, or built from published figures."""

import json
import math
import os
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from sylvar._errors import InputError, ModelError, SylvarError
from sylvar._io.text import read_text
from sylvar._models.formula import Expression, Formula, is_number
from sylvar._models.model import FORMAT_VERSION, STATISTICS, FitRecord
from sylvar._models.regression import FORMS, Coefficients, Regression, Residual, check_power_terms
from sylvar._models.terms import INTERCEPT, Terms


def load_model(path: str | os.PathLike[str]) -> Regression:
    """Read a linear or power model from the JSON file that `Model.save` or a job wrote.

    Every key is checked and nothing in the file can run. The model predicts the same numbers, with the same
    errors and identity, as the one that was saved.
    """
    text, name = read_text(path), Path(path).name
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{name} is not a model file: its JSON is broken ({error}). Save the model again."
        ) from None
    try:
        return model_from_dict(content)
    except SylvarError as error:
        raise type(error)(f"{name}: {error}") from None


def as_model(
    formula: str,
    params: ArrayLike | Mapping[str, float],
    cov: ArrayLike,
    form: str = "linear",
    *,
    n: int | None = None,
    sigma: float | None = None,
    gamma: float | None = None,
    ranges: Mapping[str, tuple[float, float]] | None = None,
    levels: Mapping[str, Sequence[float | str]] | None = None,
    plot_area_m2: float | None = None,
) -> Regression:
    """A model from published coefficients b and their covariance Cov(b).

    Healey et al. (2012) is ``as_model("agb ~ 0 + I(lorey^2)", 0.3717, 0.0005776397)``.

    Parameters
    ----------
    formula, form
        As for `fit`. Write out any centring or scaling, as in ``I((h - 20)/5)``.
    params
        In the order of the terms, the intercept first; or a mapping from each term's name.
    cov
        The full matrix of variances and covariances, in the order of `params`.
    n
        The plots behind the fit. Intervals use t with n − p degrees of freedom, or the normal without it.
    sigma, gamma
        The residual SD in the response's units, or as a share of ŷ. A map's error is unknown without one.
    ranges
        Predictor -> its least and greatest value on those plots, to report extrapolation.
    levels
        Categorical predictor -> its classes, the baseline first.
    plot_area_m2
        The plots' size.
    """
    parsed = Formula(formula)
    state = {"levels": _level_keys(parsed, _plain(levels or {}))}
    names = list(parsed.restore(state).names)
    if isinstance(params, Mapping | pd.Series) and all(isinstance(key, str) for key in params.keys()):  # noqa: SIM118
        given = [INTERCEPT if key in ("(Intercept)", "const") else key for key in params.keys()]  # noqa: SIM118
        if sorted(given) != sorted(names):
            raise ModelError(f"params names {given}, but the formula's terms are {names}. Use those names.")
        order = [given.index(name) for name in names]
        if isinstance(cov, pd.DataFrame) and set(cov.index) == set(cov.columns) == set(dict(params)):
            cov = cov.loc[list(dict(params)), list(dict(params))]
        params = _array(_plain(list(dict(params).values())), (len(names),), "params")[order]
        cov = _array(_square(_plain(cov)), (len(names),) * 2, "cov")[np.ix_(order, order)]
    if sigma is not None and gamma is not None:
        raise ModelError("Both sigma and gamma are given. Give the one that describes the residual SD.")
    notes = ["The coefficients were given, not fitted here."]
    if sigma is None and gamma is None:
        notes.append("The residual SD is unknown, and so is a map's total error: give sigma or gamma for it.")
    content = {
        "format_version": FORMAT_VERSION,
        "formula": formula,
        "form": form,
        "terms": names,
        "state": state,
        "params": [params] if isinstance(params, Real) else params,
        "cov": _square(_plain(cov)),
        "n": n,
        "variance": "constant" if gamma is None else "proportional",
        "sigma": sigma,
        "gamma": gamma,
        "ranges": ranges,
        "plot_area_m2": plot_area_m2,
        "notes": notes,
    }
    return model_from_dict(_plain(content))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if hasattr(value, "__array__"):
        return np.asarray(value).tolist()
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _square(cov: Any) -> Any:
    """A lone variance as a matrix."""
    lone = cov[0] if isinstance(cov, list) and len(cov) == 1 else cov
    return [[lone]] if is_number(lone) else cov


def _level_keys(formula: Formula, levels: Any) -> Any:
    if not isinstance(levels, Mapping):
        return levels
    return {f"C({name})" if name in formula.categorical else name: values for name, values in levels.items()}


def model_from_dict(content: object) -> Regression:
    """The model that `Model.to_dict` described, fully checked."""
    if not isinstance(content, Mapping) or not is_number(version := content.get("format_version")):
        raise InputError(
            "It is not a model file, as it has no format_version. Give a file that model.save wrote."
        )
    if version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"Its format_version is {version}, and this sylvar reads up to {FORMAT_VERSION}. Upgrade sylvar."
        )
    if content.get("form") == "learner":
        raise ModelError(
            "It only describes a learner, because a fitted learner cannot be stored without pickling. Call "
            "sylvar.fit again with the learner, plots, resamples and seed that the file names, which gives the "
            "same model; or store its map with sylvar.write_map, which keeps the error."
        )
    if absent := [key for key in ("formula", "form", "terms", "params", "cov") if key not in content]:
        raise InputError(f"It lacks {', '.join(absent)}. Give a file that model.save wrote.")
    if (form := content["form"]) not in FORMS:
        raise ModelError(f"The form is {form!r:.60}. Use 'linear' or 'power'.")
    formula = Formula(content["formula"])
    terms = formula.restore(content.get("state"))
    if content["terms"] != list(terms.names):
        raise ModelError(f"The terms must be those of the formula, in this order: {list(terms.names)}.")
    coefficients = _coefficients(content, terms)
    if form == "power":
        check_power_terms(formula, terms)
        if coefficients.params[0] < 1e-300:
            raise ModelError(
                "A power model's first coefficient must be positive: it is b0, not its logarithm."
            )
    return Regression(formula, terms, form, coefficients, _residual(content, terms), _record(content, terms))


def _array(values: Any, shape: tuple[int, ...], key: str) -> np.ndarray:
    def fits(part: Any, shape: tuple[int, ...]) -> bool:
        if not shape:
            return is_number(part)
        return (
            isinstance(part, list) and len(part) == shape[0] and all(fits(item, shape[1:]) for item in part)
        )

    if not fits(values, shape):
        layout = f"{shape[0]} rows of " * (len(shape) - 1) + f"{shape[0]} finite numbers"
        raise ModelError(f"{key} must be {layout}, one for each term. It is {values!r:.80}.")
    return np.array(values, dtype=np.float64)


@np.errstate(all="ignore")
def _coefficients(content: Mapping[str, Any], terms: Terms) -> Coefficients:
    p = len(terms.names)
    params, cov = _array(content["params"], (p,), "params"), _array(content["cov"], (p, p), "cov")
    se = np.sqrt(np.abs(np.diag(cov)))
    se[se == 0] = 1e-150
    correlation = cov / se / se[:, None]
    plausible = np.abs(correlation).max() < 1.001 and np.abs(correlation - correlation.T).max() < 1e-6
    values, vectors = np.linalg.eigh(correlation if plausible else -np.eye(p))
    if values[0] < -1e-8:
        raise ModelError(
            "cov is no covariance matrix: it must be symmetric, and give no combination of the coefficients a "
            "negative variance. Check its signs, and copy it with more digits."
        )
    root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T * np.sqrt(np.diag(cov))[:, None]
    if content.get("root") is not None:
        root = _array(content["root"], (p, p), "root")
        if not np.abs((root @ root.T - cov) / se / se[:, None]).max() < 1e-8:
            raise ModelError("root·root′ is not cov. If cov was edited on purpose, delete the key root.")
    rotation = (
        np.eye(p) if content.get("rotation") is None else _array(content["rotation"], (p, p), "rotation")
    )
    if not np.abs(rotation @ rotation.T - np.eye(p)).max() < 1e-8:
        raise ModelError("rotation is not an orthogonal matrix. Save the model again, or delete that key.")
    return Coefficients(params, cov, root, rotation)


def _optional(content: Mapping[str, Any], key: str, least: float = -math.inf) -> float | None:
    value = content.get(key)
    if value is not None and not (is_number(value) and value >= least):
        bound = f" of at least {least:g}" if least > -math.inf else ""
        raise ModelError(f"{key} is {value!r:.60}. Give a finite number{bound}, or leave it out.")
    return None if value is None else float(value)


def _residual(content: Mapping[str, Any], terms: Terms) -> Residual:
    sigma, gamma, typical = (_optional(content, key, 0) for key in ("sigma", "gamma", "residual_sd"))
    variance = content.get("variance", "constant" if gamma is None else "proportional")
    weights = None if content.get("weights") is None else Expression(content["weights"])
    if variance == "proportional" and gamma is not None and (sigma, weights) == (None, None):
        return Residual(variance, gamma=gamma)
    if variance == "constant" and (gamma, weights) == (None, None):
        sigma = math.nan if sigma is None else sigma
        return Residual(variance, sigma, typical=sigma)
    on_pixels = weights is None or set(weights.variables) <= set(terms.predictors) - set(terms.categorical)
    if variance == "weighted" and gamma is None and sigma is not None and typical is not None and on_pixels:
        return Residual(variance, sigma, weights=weights, typical=typical)
    raise ModelError(
        'The variance must be "constant" with sigma, "proportional" with gamma, or "weighted" with sigma, '
        "residual_sd and perhaps weights in the predictors."
    )


def _record(content: Mapping[str, Any], terms: Terms) -> FitRecord:
    p = len(terms.names)
    n = _optional(content, "n", p + 1)
    if n is not None and (n % 1 or _optional(content, "df") not in (None, n - p)):
        raise ModelError(f"n must be a whole number of plots, and df must be n − {p}. Correct them.")
    ranges, notes, dropped = (
        content.get("ranges") or {},
        content.get("notes") or [],
        content.get("dropped") or {},
    )
    if not isinstance(ranges, Mapping) or not all(
        name in terms.predictors
        and isinstance(pair, list)
        and len(pair) == 2
        and all(map(is_number, pair))
        and pair[0] <= pair[1]
        for name, pair in ranges.items()
    ):
        raise ModelError(f"ranges must give [least, greatest] for predictors among {list(terms.predictors)}.")
    if not isinstance(notes, list) or not all(isinstance(note, str) for note in notes):
        raise ModelError("notes must be a list of sentences. Correct it, or leave it out.")
    if not isinstance(dropped, Mapping) or not all(isinstance(count, int) for count in dropped.values()):
        raise ModelError("dropped must give a count for each reason. Correct it, or leave it out.")
    return FitRecord(
        None if n is None else int(n),
        (_optional(content, "df", 1) or math.inf) if n is None else int(n) - p,
        {key: value for key in STATISTICS if (value := _optional(content, key)) is not None},
        {name: (float(low), float(high)) for name, (low, high) in ranges.items()},
        _optional(content, "plot_area_m2", 1e-6),
        tuple(notes),
        dropped,
    )

"""Any scikit-learn-style regressor as a model, with its error from a bootstrap (McRoberts et al. 2019)."""

import copy
import hashlib
import math
import pickle
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import ModelError
from sylvar._io.tabular.tables import find_column, labels
from sylvar._limits import MEMORY, RESAMPLES, check
from sylvar._models.bootstrap import Resampler, sd_by_level
from sylvar._models.estimation import error_statistics
from sylvar._models.formula import Formula
from sylvar._models.model import FitRecord, FittedPlots, Model, digest, principal_rotation
from sylvar._models.protocol import Evaluation
from sylvar._models.sample import Sample, bias_notes, per_row, take_sample
from sylvar._models.terms import Terms
from sylvar._progress import start_progress

DEFAULT_RESAMPLES = 100
LEAST_RESAMPLES = 10
LEAST_PLOTS = 5
# So many plots, spread over the sorted sample, fix the rotation and the identity.
PROBES = 4000


@dataclass(frozen=True)
class Bootstrap:
    """The learner fitted on all plots and on each resample, with what their predictions on the plots gave."""

    learner: Any
    replicates: Sequence[Any]
    levels: np.ndarray
    sd: np.ndarray
    rotation: np.ndarray
    fingerprint: str
    settings: Mapping[str, Any]


class Learner(Model):
    """A regressor fitted on the plots and on B resamples of them.

    Loading k is (replicate k's prediction − the replicates' mean)/√(B − 1).

    Attributes
    ----------
    learner
        The copy that was fitted on all plots, which gives the predictions. Its features are `terms`.
    resamples
        B.
    """

    form = "learner"

    def __init__(
        self, formula: Formula, terms: Terms, bootstrap: Bootstrap, record: FitRecord, plots: FittedPlots
    ) -> None:
        super().__init__(formula, terms, record, plots)
        self.terms = terms.names[terms.has_intercept :]
        self.learner, self.resamples = bootstrap.learner, len(bootstrap.replicates)
        self._bootstrap, self._rotation = bootstrap, bootstrap.rotation
        self.identity = digest(self._response.node.key, self.terms, terms.to_dict(), bootstrap.fingerprint)

    def _square_root(self) -> np.ndarray:
        return (np.eye(self.resamples) - 1 / self.resamples) / math.sqrt(self.resamples - 1)

    def _apply(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        features = list(self._terms.columns(columns))[self._terms.has_intercept :]
        valid = np.logical_and.reduce([np.isfinite(feature) for feature in features])
        distinct, place = _distinct_rows([feature[valid] for feature in features])
        index = np.full(valid.shape, len(distinct))
        index[valid] = place

        def spread(learner: Any, missing: float) -> np.ndarray:
            return np.append(_predict(learner, distinct), missing).take(index)

        def gradient() -> Iterator[np.ndarray]:
            return (spread(replicate, 0.0) for replicate in self._bootstrap.replicates)

        prediction = spread(self.learner, np.nan)
        sd = np.interp(prediction, self._bootstrap.levels, self._bootstrap.sd)
        return Evaluation(prediction, sd, gradient())

    def _description(self) -> dict[str, Any]:
        table = {"prediction": self._bootstrap.levels.tolist(), "sd": self._bootstrap.sd.tolist()}
        return {"params": None, "cov": None, **self._bootstrap.settings, "residual_sd_by_level": table}

    def _facts(self) -> dict[str, object]:
        return {name: value for name, value in self._bootstrap.settings.items() if value is not None}

    def _table(self) -> list[Sequence[object]]:
        return [("prediction", "residual SD"), *zip(self._bootstrap.levels, self._bootstrap.sd, strict=True)]


def _distinct_rows(features: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows and each row's place among them. Rasters of whole numbers repeat most of theirs."""
    place = np.zeros(len(features[0]), dtype=np.int64)
    for feature in features:
        codes, values = pd.factorize(feature)
        place, seen = pd.factorize(place * len(values) + codes)
        if len(seen) == len(place):
            break
    example = np.empty(len(seen), dtype=np.intp)
    example[place] = np.arange(len(place))
    return np.column_stack([feature[example] for feature in features]), place


def _predict(learner: Any, X: np.ndarray) -> np.ndarray:
    if not len(X):
        return np.empty(0)
    try:
        # Some learners scale their input in place.
        values = np.asarray(learner.predict(X.copy()), dtype=np.float64).reshape(len(X))
    except (ValueError, TypeError) as error:
        raise ModelError(f"{type(learner).__name__} cannot predict from these predictors: {error}") from error
    if not np.isfinite(values).all():
        raise ModelError(
            f"{type(learner).__name__} gave no finite prediction at {X[~np.isfinite(values)][0].tolist()}. "
            "Use a learner that predicts for any value of the predictors."
        )
    return values


def _settings(learner: Any, name: str) -> dict[str, Any]:
    """A learner's parameters of one name, also inside a pipeline."""
    parameters = learner.get_params() if hasattr(learner, "set_params") else {}
    return {key: value for key, value in parameters.items() if key.split("__")[-1] == name}


def _trained(template: Any, X: np.ndarray, y: np.ndarray, seed: int, *, keep_own_seed: bool = False) -> Any:
    # scikit-learn's hook gives an unfitted copy, which a warm start needs.
    learner = (
        template.__sklearn_clone__() if hasattr(template, "__sklearn_clone__") else copy.deepcopy(template)
    )
    seeds = _settings(learner, "random_state")
    if unset := [key for key, value in seeds.items() if value is None or not keep_own_seed]:
        learner.set_params(**dict.fromkeys(unset, seed))
    try:
        learner.fit(X, y)
    except (ValueError, TypeError) as error:
        raise ModelError(f"{type(learner).__name__} cannot be fitted on these plots: {error}") from error
    # Dask already runs blocks side by side, and a threaded forest sums its trees in no fixed order.
    if threaded := [key for key, value in _settings(learner, "n_jobs").items() if value not in (None, 1)]:
        learner.set_params(**dict.fromkeys(threaded, 1))
    return learner


def _check_arguments(formula: Formula, learner: Any, resamples: Any, seed: Any) -> None:
    if isinstance(learner, type):
        raise ModelError(f"The learner is a class. Give an instance: {learner.__name__}().")
    if not (hasattr(learner, "fit") and hasattr(learner, "predict")) or hasattr(learner, "predict_proba"):
        raise ModelError(
            f"The learner, a {type(learner).__name__}, is no regressor. Give one with fit(X, y) and "
            "predict(X), such as scikit-learn's RandomForestRegressor()."
        )
    if not isinstance(resamples, Integral) or resamples < LEAST_RESAMPLES:
        raise ModelError(
            f"resamples is {resamples!r:.60}. Give a whole number of at least {LEAST_RESAMPLES}."
        )
    check(int(resamples), RESAMPLES, "The bootstrap")
    if not isinstance(seed, Integral) or seed < 0:
        raise ModelError(f"seed is {seed!r:.60}. Give a whole number of 0 or more.")
    if not formula.predictors:
        raise ModelError(f"A learner needs a predictor, and {formula.text!r:.120} has none. Add one.")


def _group_labels(groups: Any, table: pd.DataFrame, name: str) -> np.ndarray:
    column = table[find_column(table, groups)] if isinstance(groups, str) else per_row(groups, table, name)
    return labels(column).to_numpy()


def fit_learner(
    formula: Formula,
    table: pd.DataFrame,
    learner: Any,
    resamples: int | None,
    strata: Any,
    cluster: Any,
    seed: int,
    area: float | None,
) -> Learner:
    """`fit` for a regressor."""
    resamples = DEFAULT_RESAMPLES if resamples is None else resamples
    _check_arguments(formula, learner, resamples, seed)
    given = {"stratum": ("strata", strata), "cluster": ("cluster", cluster)}
    names = {
        key: _group_labels(value, table, name) for key, (name, value) in given.items() if value is not None
    }
    codes = {key: pd.factorize(values, sort=True)[0] for key, values in names.items()}
    sample = take_sample(formula, table, "learner", groups=codes)
    if len(sample.y) < LEAST_PLOTS:
        raise ModelError(f"{sample.source} has {len(sample.y)} usable rows. A bootstrap needs {LEAST_PLOTS}.")
    kept = {key: values[sample.rows] for key, values in names.items()}
    resampler = Resampler.of(len(sample.y), kept.get("stratum"), kept.get("cluster"), sample.source)
    settings = {"learner": " ".join(repr(learner).split()), "resamples": int(resamples), "seed": int(seed)}
    settings |= {name: v if isinstance(v, str | None) else "given for each row" for name, v in given.values()}
    bootstrap, out_of_bag = _run_bootstrap(learner, sample, resampler, settings)
    seen = np.isfinite(out_of_bag)
    sd = np.interp(out_of_bag, bootstrap.levels, bootstrap.sd)
    notes: tuple[str, ...] = (
        "The statistics are out of bag. The bootstrap sees how the learner varies between samples, not its bias.",
    )
    if not seen.all():
        notes += (
            f"{np.count_nonzero(~seen):,} plot(s) were in every resample, and give no out-of-bag error.",
        )
    notes += bias_notes((sample.y - out_of_bag)[seen])
    measures = error_statistics(sample.y[seen], out_of_bag[seen], sd[seen])
    record = sample.record(min(resampler.df, int(resamples) - 1), measures, notes, area)
    return Learner(formula, sample.terms, bootstrap, record, sample.plots(out_of_bag, sd))


def _run_bootstrap(
    template: Any, sample: Sample, resampler: Resampler, settings: Mapping[str, Any]
) -> tuple[Bootstrap, np.ndarray]:
    """The fits, and each plot's mean prediction by the replicates that did not see it (NaN if none)."""
    X, y, count = sample.X[:, sample.terms.has_intercept :], sample.y, settings["resamples"]
    n = len(y)
    first, *others = np.random.default_rng(settings["seed"]).spawn(count + 1)
    rows = first.permutation(n)  # a learner may validate on its last rows, and ours are sorted
    learner = _trained(template, X[rows], y[rows], int(first.integers(2**31)), keep_own_seed=True)
    size = 0
    with suppress(pickle.PicklingError, AttributeError, TypeError):
        size = len(pickle.dumps(learner))  # only to weigh it
    check(size * count, MEMORY, f"Keeping {count:,} replicates of this learner")
    probes = np.linspace(0, n - 1, min(n, PROBES)).astype(int)
    replicates, probed, total, times = [], np.empty((len(probes), count)), np.zeros(n), np.zeros(n)
    advance = start_progress("bootstrap", count)
    for k, random in enumerate(others):
        draws = resampler.draw(random)
        rows = random.permutation(np.repeat(np.arange(n), draws))
        replicates.append(_trained(template, X[rows], y[rows], int(random.integers(2**31))))
        predicted = _predict(replicates[-1], X)
        probed[:, k] = predicted[probes]
        total += np.where(draws == 0, predicted, 0.0)
        times += draws == 0
        advance()
    out_of_bag = np.divide(total, times, out=np.full(n, np.nan), where=times > 0)
    levels, sd = sd_by_level(out_of_bag[times > 0], (y - out_of_bag)[times > 0])
    rotation = principal_rotation(probed - probed.mean(axis=1, keepdims=True))
    fingerprint = hashlib.sha256(
        b"".join(a.tobytes() for a in (_predict(learner, X), probed, sd))
    ).hexdigest()
    return Bootstrap(learner, tuple(replicates), levels, sd, rotation, fingerprint, settings), out_of_bag

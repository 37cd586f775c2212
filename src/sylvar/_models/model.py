"""What every fitted model offers, whatever its form."""

import hashlib
import json
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError, ModelError
from sylvar._io.output.atomic import write_json
from sylvar._io.tabular.columns import match_name
from sylvar._io.tabular.tables import read_table
from sylvar._models.formula import Formula
from sylvar._models.protocol import Evaluation
from sylvar._models.terms import Terms

FORMAT_VERSION = 1
STATISTICS = {
    "r_squared": "R²",
    "conditional_r_squared": "conditional R²",
    "pseudo_r_squared": "pseudo-R²",
    "rmse": "RMSE",
    "mean_weighted_residual": "mean weighted residual",
    "loglik": "log-likelihood",
}


@dataclass(frozen=True)
class FittedPlots:
    """The plots that entered a fit, in the table's order. `table` keeps their coordinates."""

    table: pd.DataFrame
    observed: np.ndarray
    fitted: np.ndarray
    residual_sd: np.ndarray

    @property
    def standardised(self) -> np.ndarray:
        """(y − ŷ)/σ; 0 where σ is."""
        errors = self.observed - self.fitted
        return np.divide(errors, self.residual_sd, out=np.zeros(len(errors)), where=self.residual_sd > 0)


@dataclass(frozen=True)
class FitRecord:
    """What a model remembers of its fit. `n` is None, and `df` infinite, where they are not known."""

    n: int | None
    df: float
    statistics: Mapping[str, float] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    plot_area: float | None = None
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, int] = field(default_factory=dict)


class Model(ABC):
    """A model from `fit`, `as_model` or `load_model`.

    Attributes
    ----------
    formula
        Its text; after forward selection, with the chosen terms alone.
    form
        "linear", "power" or "learner".
    terms
        The names of the model's columns.
    predictors
        The variables that it reads.
    n, df
        The plots fitted, and the degrees of freedom of its intervals.
    statistics
        Measures of fit, by name.
    notes, dropped
        What was assumed, and the rows left out by reason.
    identity
        A digest of all that fixes its predictions and their errors.
    """

    form: str
    identity: str
    _rotation: np.ndarray

    def __init__(self, formula: Formula, terms: Terms, record: FitRecord, plots: FittedPlots | None) -> None:
        self.formula = formula.text
        self.terms = terms.names
        self.predictors = terms.predictors
        self.n, self.df, self.notes = record.n, record.df, record.notes
        self.statistics, self.dropped = dict(record.statistics), dict(record.dropped)
        self._response = formula.require_response()
        self._terms, self._plots = terms, plots
        self._ranges, self._plot_area, self._categorical = record.ranges, record.plot_area, terms.categorical

    @abstractmethod
    def _apply(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        """`_evaluate` on the scale of the response, transformed or not."""

    @abstractmethod
    def _square_root(self) -> np.ndarray: ...

    @abstractmethod
    def _description(self) -> dict[str, Any]:
        """The keys of the model file that belong to this form."""

    @abstractmethod
    def _facts(self) -> dict[str, object]: ...

    def _table(self) -> list[Sequence[object]]:
        return []

    def _require_original_scale(self) -> None:
        """Refuse maps and area means of log(agb) and the like."""
        if self._response.is_transformed:
            raise ModelError(
                f"The model predicts {self._response.text}, and a mean on that scale does not transform back "
                f"into the mean of {self._response.variables[0]}. For a map or an area estimate, fit the "
                'untransformed response; form="power" with variance="proportional" suits log-log data.'
            )

    @property
    def _root(self) -> np.ndarray:
        self._require_original_scale()
        return self._square_root()

    def _evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        self._require_original_scale()
        return self._apply(columns)

    def _variables(self, data: Any) -> tuple[dict[str, np.ndarray], tuple[int, ...]]:
        """The predictors as flat arrays, and their common shape. Arrays pass through the reader of tables."""
        if not isinstance(data, Mapping):
            table = read_table(data)
            return self._terms.read(table) or {"": np.zeros(len(table))}, (len(table),)
        found = {name: data[match_name(data, name, "The mapping")] for name in self.predictors or data}
        try:
            arrays = np.broadcast_arrays(*map(_unmasked, found.values()))
        except ValueError:
            raise InputError(
                f"The predictors {list(found)} differ in shape. Give arrays of one shape."
            ) from None
        table = pd.DataFrame({name: array.ravel() for name, array in zip(found, arrays, strict=True)})
        return self._variables(table)[0], arrays[0].shape if arrays else (0,)

    def predict(self, data: Any) -> np.ndarray:
        """ŷ in the units of the response as the formula writes it, and NaN where a predictor is missing.

        `data` is a table, its path, or a mapping from each predictor to a number or an array of any shape.
        For rasters use `sylvar.predict`, which is lazy and carries the error.
        """
        variables, shape = self._variables(data)
        return self._apply(variables).prediction.reshape(shape)[()]

    def standard_error(self, data: Any) -> np.ndarray:
        """√(z′Cov(b)z), the standard error of each ŷ that `predict` gives, without the residual variance."""
        variables, shape = self._variables(data)
        root, errors = self._square_root(), np.empty(math.prod(shape))
        step = max(2**22 // len(root), 1)
        for start in range(0, len(errors), step):
            result = self._apply({name: values[start : start + step] for name, values in variables.items()})
            gradient = np.column_stack(np.broadcast_arrays(result.prediction, *result.gradient)[1:])
            gradient[np.isnan(result.prediction)] = np.nan
            errors[start : start + step] = np.linalg.norm(gradient @ root, axis=1)
        return errors.reshape(shape)[()]

    def _fitted_plots(self) -> FittedPlots:
        if self._plots is None:
            raise ModelError(
                "This model does not hold its plots, as it was published, loaded from a file or sent to "
                "another process. Use the model that sylvar.fit returns."
            )
        return self._plots

    @property
    def fitted(self) -> pd.Series:
        """ŷ on the plots that entered the fit, with the table's index. A learner's is out of bag."""
        plots = self._fitted_plots()
        return pd.Series(plots.fitted, plots.table.index, name="fitted", copy=True)

    @property
    def residuals(self) -> pd.Series:
        """y − ŷ on the same plots."""
        return (self._fitted_plots().observed - self.fitted).rename("residual")

    def to_dict(self) -> dict[str, Any]:
        """The content of the model file."""
        return {
            "format_version": FORMAT_VERSION,
            "formula": self.formula,
            "form": self.form,
            "terms": list(self.terms),
            **self._description(),
            "n": self.n,
            "df": self.df if math.isfinite(self.df) else None,
            **self.statistics,
            "state": self._terms.to_dict(),
            "ranges": {name: list(limits) for name, limits in self._ranges.items()},
            "plot_area_m2": self._plot_area,
            "dropped": dict(self.dropped),
            "notes": list(self.notes),
            "identity": self.identity,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, which `load_model` reads. The plots are not written."""
        write_json(self.to_dict(), path)

    def plot(self, ax: Any = None) -> Any:
        """Draw observed against fitted values with two residual SDs, and return the matplotlib axes."""
        plots = self._fitted_plots()
        ax, order, many = axes(ax, (5.6, 4.6)), np.argsort(plots.fitted), len(plots.fitted) > 500
        fitted, sd = plots.fitted[order], plots.residual_sd[order]
        ax.fill_between(
            fitted, fitted - 2 * sd, fitted + 2 * sd, color=PALETTE[4], alpha=0.2, lw=0, label="±2 SD"
        )
        style = {"s": 5, "alpha": 0.35, "rasterized": True} if many else {"s": 18, "alpha": 0.8}
        ax.scatter(plots.fitted, plots.observed, color=PALETTE[0], lw=0, label=f"{len(sd):,} plots", **style)
        ax.plot(fitted[[0, -1]], fitted[[0, -1]], color=PALETTE[5], lw=1.2, label="1:1")
        name, title = (text.replace("$", r"\$") for text in (self._response.text, self._title()))
        kind = "out-of-bag" if self.form == "learner" else "fitted"
        ax.set(xlabel=f"{kind} {name}", ylabel=f"observed {name}")
        ax.set_title(title, wrap=True)
        ax.legend(frameon=False, loc="upper left")
        return ax

    def __getstate__(self) -> dict[str, Any]:
        # Every Dask task carries the model, and none needs its plots.
        return {**self.__dict__, "_plots": None}

    def __copy__(self) -> "Model":
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def __deepcopy__(self, memo: object) -> "Model":
        return self.__copy__()

    def __dask_tokenize__(self) -> tuple[str, str]:
        return "sylvar model", self.identity

    def _title(self) -> str:
        return f"{self.form} model: {self.formula}"

    def _all_facts(self) -> dict[str, object]:
        measures = {STATISTICS[name]: round(value, 12) + 0.0 for name, value in self.statistics.items()}
        return {"plots": self.n or "unknown", "df": self.df, **self._facts(), **measures}

    def __repr__(self) -> str:
        rows = [[readable(cell) for cell in row] for row in self._table()]
        widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
        lines = [
            f"  {name:<{widths[0]}}"
            + "".join(f"{c:>{w + 3}}" for c, w in zip(cells, widths[1:], strict=True))
            for name, *cells in rows
        ]
        return text_card("\n".join([self._title(), *lines]), self._all_facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._all_facts(), self.notes, self._table())


def _unmasked(values: Any) -> np.ndarray:
    if isinstance(values, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(values), np.nan, values.data)
    return np.asarray(values)


def digest(*parts: object) -> str:
    """A short fingerprint of JSON-like values, to the last bit of each number."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def principal_rotation(loadings: np.ndarray) -> np.ndarray:
    """The orthogonal V that sorts the columns of loadings·V by their sum of squares, largest first."""
    vectors = np.linalg.eigh(loadings.T @ loadings)[1][:, ::-1]
    # An eigenvector's sign is arbitrary, so fix it.
    largest = vectors[np.abs(vectors).argmax(axis=0), np.arange(len(vectors))]
    return np.ascontiguousarray(vectors * np.sign(largest))

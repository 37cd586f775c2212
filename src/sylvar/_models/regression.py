"""Linear and power models: their predictions, gradients and residual SD."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import stdtr

from sylvar._errors import ModelError
from sylvar._kernels.pixels import add_terms
from sylvar._kernels.power import exp_where_positive, log_of_positive
from sylvar._models.formula import Expression, Formula
from sylvar._models.model import FitRecord, FittedPlots, Model, digest
from sylvar._models.protocol import Evaluation
from sylvar._models.terms import Terms

FORMS = ("linear", "power")


@dataclass(frozen=True)
class Residual:
    """A pixel's residual SD: γ·max(ŷ, 0) if `gamma` is set; else σ/√`weights` if those are; else `typical`.

    `sigma` is the SD at weight 1. `typical` is σ without weights, and the plots' root mean square SD with them.
    """

    variance: str = "constant"
    sigma: float = math.nan
    gamma: float | None = None
    weights: Expression | None = None
    typical: float = math.nan

    def sd(self, prediction: np.ndarray, columns: Mapping[str, np.ndarray]) -> np.ndarray | float:
        if self.gamma is not None:
            sd = np.maximum(prediction, 0.0)
            sd *= self.gamma
            return sd
        return self.typical if self.weights is None else self.sigma / np.sqrt(self.weights.evaluate(columns))


def _weighted_sum(coefficients: Sequence[float], columns: Sequence[Any]) -> np.ndarray:
    """Σ b·x in a fresh array, NaN where it is not finite. Equal rows give equal bits, unlike with BLAS."""
    pairs = list(zip(coefficients, columns, strict=True))
    varying = [(b, np.require(column, np.float64, ["C", "W"])) for b, column in pairs if np.ndim(column)]
    constant = float(sum(b * column for b, column in pairs if not np.ndim(column)))
    total = np.empty(varying[0][1].shape)
    for start in range(0, len(varying), 3):  # Each length of a tuple is compiled anew.
        factors, arrays = zip(*varying[start : start + 3], strict=True)
        flat = tuple(array.reshape(total.size) for array in arrays)
        add_terms(flat, np.array(factors, np.float64), constant, start == 0, total.ravel())
    return total


def linear_mean(b: np.ndarray, columns: Sequence[Any]) -> tuple[np.ndarray, Iterator[Any]]:
    """ŷ = Σ bₖxₖ, and its gradient z = x."""
    return _weighted_sum(b.tolist(), columns), iter(columns)


def power_mean(b: np.ndarray, columns: Sequence[Any]) -> tuple[np.ndarray, Iterator[Any]]:
    """ŷ = b₀·x₁^b₁·exp(b₂x₂ + …), and z = ŷ·(1/b₀, ln x₁, x₂, …); both are 0 where x₁ ≤ 0."""
    _, first, *others = columns
    first = np.require(first, np.float64, ["C", "W"])
    logarithm = log_of_positive(first.ravel()).reshape(first.shape)
    prediction = _weighted_sum([math.log(b[0]), *b[1:]], [1.0, logarithm, *others])
    exp_where_positive(prediction.ravel(), first.ravel())

    def gradient() -> Iterator[np.ndarray]:
        for factor in (1 / b[0], logarithm, *others):
            with np.errstate(all="ignore"):
                column = prediction * factor
            yield column

    return prediction, gradient()


MEANS = {"linear": linear_mean, "power": power_mean}


def check_power_terms(formula: Formula, terms: Terms) -> None:
    """The power form needs an intercept, which is b₀, and then one numeric column, which is x₁."""
    if not terms.has_intercept:
        raise ModelError(
            f"In the power form the intercept is the factor b0, so {formula.text!r:.120} cannot drop it. "
            "Remove the 0 + or - 1: the curve passes through the origin anyway."
        )
    first = terms.products[1] if len(terms.products) > 1 else ()
    single = len(first) == 1 and first[0].node.key not in terms.levels and sum(terms.term_of_column == 1) == 1
    if not single or first[0].place:
        raise ModelError(
            f"The power form raises the first term of {formula.text!r:.120} to a power. "
            "Put one positive numeric predictor first, such as height."
        )


@dataclass(frozen=True)
class Coefficients:
    """b, Cov(b), a root with Cov(b) = root·root′, and the rotation that sorts the root's components."""

    params: np.ndarray
    cov: np.ndarray
    root: np.ndarray
    rotation: np.ndarray


class Regression(Model):
    """A linear or power model.

    Attributes
    ----------
    params, cov
        b and Cov(b), as read-only arrays in the order of `terms`.
    variance
        "constant", "proportional", or "weighted" for the user's own weights.
    sigma
        The residual SD (at weight 1), in the units of the response; NaN if unknown or proportional.
    gamma
        The residual SD as a share of ŷ; None unless the variance is proportional.
    """

    def __init__(
        self,
        formula: Formula,
        terms: Terms,
        form: str,
        coefficients: Coefficients,
        residual: Residual,
        record: FitRecord,
        plots: FittedPlots | None = None,
    ) -> None:
        super().__init__(formula, terms, record, plots)
        self.form, self._residual = form, residual
        self.variance, self.sigma, self.gamma = residual.variance, residual.sigma, residual.gamma
        self.params, self.cov = coefficients.params, coefficients.cov
        self._cov_root, self._rotation = coefficients.root, coefficients.rotation
        for array in (self.params, self.cov, self._cov_root, self._rotation):
            array.flags.writeable = False
        keys = [[factor.node.key for factor in term] for term in terms.products]
        self.identity = digest(self._response.node.key, form, keys, terms.to_dict(), self._description())

    @property
    def se(self) -> np.ndarray:
        """The coefficients' standard errors, √diag Cov(b)."""
        return np.sqrt(np.diag(self.cov))

    @property
    def r_squared(self) -> float:
        """1 − e′e/Σ(y − ȳ)², or 1 − e′e/Σy² for a linear model without an intercept; NaN if unknown."""
        return self.statistics.get("r_squared", math.nan)

    def _square_root(self) -> np.ndarray:
        return self._cov_root

    def _apply(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        with np.errstate(all="ignore"):
            values = list(self._terms.columns(columns))
            if not self.predictors:  # the intercept alone takes its shape and holes from any layer
                values = [1.0 + 0.0 * np.asarray(next(iter(columns.values())), dtype=np.float64)]
            prediction, gradient = MEANS[self.form](self.params, values)
            sd = self._residual.sd(prediction, columns)
            if self._residual.weights is not None:
                prediction[~np.isfinite(sd)] = np.nan
        return Evaluation(prediction, sd, gradient)

    def _description(self) -> dict[str, Any]:
        residual = self._residual
        return {
            "params": self.params.tolist(),
            "cov": self.cov.tolist(),
            "variance": residual.variance,
            "sigma": None if math.isnan(residual.sigma) else residual.sigma,
            "gamma": residual.gamma,
            "weights": residual.weights and residual.weights.text,
            "residual_sd": None if math.isnan(residual.typical) else residual.typical,
            "root": self._cov_root.tolist(),
            "rotation": self._rotation.tolist(),
        }

    def _facts(self) -> dict[str, object]:
        residual = self._residual
        facts: dict[str, object] = {}
        if self.form == "power":
            others = " + ".join(f"b{k}·{name}" for k, name in enumerate(self.terms[2:], 2))
            facts["mean"] = f"b0·{self.terms[1]}^b1" + (f"·exp({others})" if others else "")
        if residual.gamma is not None:
            return facts | {"residual SD / ŷ (γ)": residual.gamma}
        if residual.weights is not None:
            return facts | {"weights": residual.weights.text, "residual SD at weight 1": residual.sigma}
        return facts | {"residual SD": residual.typical}

    def _table(self) -> list[Sequence[object]]:
        with np.errstate(all="ignore"):
            p = 2 * stdtr(self.df, -np.abs(self.params / self.se))
        shown = ["< 0.0001" if value < 1e-4 else value for value in p]
        return [("term", "estimate", "se", "p"), *zip(self.terms, self.params, self.se, shown, strict=True)]

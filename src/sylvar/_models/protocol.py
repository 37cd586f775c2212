"""What the raster passes and the estimators need from any fitted model."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np


@dataclass(frozen=True)
class Evaluation:
    """A model applied to arrays of one shape. A float stands for an array of that value.

    `gradient` yields one column for each row of the model's root, once and lazily, so that a thousand
    bootstrap replicates are never in memory together. Where `prediction` is NaN the rest is arbitrary.
    """

    prediction: np.ndarray
    residual_sd: np.ndarray | float
    gradient: Iterable[np.ndarray | float]


class PixelModel(Protocol):
    """A model that can predict a map with its error. It pickles small, and is safe to share among threads."""

    @property
    def predictors(self) -> tuple[str, ...]:
        """Names of the variables that it reads."""

    @property
    def df(self) -> float:
        """Degrees of freedom of its intervals."""

    @property
    def identity(self) -> str:
        """A digest of all that fixes predictions and loadings; saving and loading keeps it."""

    @property
    def _root(self) -> np.ndarray:
        """R, of shape (columns, components), such that loadings = gradient·R and Cov(b) = RR′."""

    @property
    def _rotation(self) -> np.ndarray:
        """An orthogonal matrix that sorts the components by their variance over the plots, largest first."""

    @property
    def _ranges(self) -> Mapping[str, tuple[float, float]]:
        """The least and greatest value on the plots of each numeric predictor."""

    @property
    def _categorical(self) -> tuple[str, ...]:
        """The predictors that hold class codes, which must not be averaged."""

    @property
    def _plot_area(self) -> float | None:
        """The plots' median ground area in m², where it is known."""

    def _evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        """Apply the model in float64. The prediction is NaN where a predictor is, or a term is not finite."""

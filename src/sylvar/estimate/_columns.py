"""A model dressed so that one raster pass gives just the means that the estimators need."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sylvar._models.protocol import Evaluation, PixelModel


@dataclass(frozen=True)
class Columns:
    """A model's prediction, with chosen columns in place of its gradient.

    They are its own gradient, if `gradient` is set, and then whether the prediction is above each of `cuts`.
    Leaving the gradient out spares a learner all its replicates.
    """

    model: PixelModel
    gradient: bool
    cuts: tuple[float, ...] = ()

    @property
    def predictors(self) -> tuple[str, ...]:
        return self.model.predictors

    @property
    def df(self) -> float:
        return self.model.df

    @property
    def identity(self) -> str:
        return f"{self.model.identity} {self.gradient} {self.cuts}"

    @property
    def _root(self) -> np.ndarray:
        return np.zeros((self.gradient * len(self.model._root) + len(self.cuts), 0))

    @property
    def _rotation(self) -> np.ndarray:
        return np.eye(0)

    @property
    def _ranges(self) -> Mapping[str, tuple[float, float]]:
        return {}

    @property
    def _categorical(self) -> tuple[str, ...]:
        return self.model._categorical

    @property
    def _plot_area(self) -> float | None:
        return None

    def _evaluate(self, columns: Mapping[str, np.ndarray]) -> Evaluation:
        result = self.model._evaluate(columns)

        def chosen() -> Iterator[Any]:
            yield from result.gradient if self.gradient else ()
            yield from ((result.prediction > cut).astype(float) for cut in self.cuts)

        return Evaluation(result.prediction, 0.0, chosen())

"""The empirical semivariogram of standardised residuals, beside the fitted one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import pdist

from sylvar._arguments import whole_number
from sylvar._display import PALETTE, axes, html_card, readable
from sylvar._errors import InputError


@dataclass(frozen=True, repr=False, eq=False)
class Variogram:
    """Semivariance γ(d) = Σ(rᵢ − rⱼ)²/(2·pairs) of residuals r with unit variance (Matheron 1963).

    `table` has a row for each distance class that holds a pair: its mean `distance`, its `pairs`, the
    empirical `semivariance` and the `fitted` one, 1 − (1 − nugget)·exp(−distance/decay).
    """

    table: pd.DataFrame
    decay: float
    nugget: float

    def plot(self, ax: Any = None, *, correlation: bool = False) -> Any:
        """Draw the classes and the fitted curve; with `correlation`, as the correlogram 1 − γ."""
        ax = axes(ax)
        table = self.table
        distance = np.linspace(0, 1.05 * table["distance"].max(), 200)
        points, curve = table["semivariance"], _fitted(distance, self.decay, self.nugget)
        if correlation:
            points, curve = 1 - points, 1 - curve
        sizes = 10 + 50 * table["pairs"] / table["pairs"].max()
        ax.scatter(table["distance"], points, s=sizes, color=PALETTE[0], label="empirical, sized by pairs")
        ax.plot(distance, curve, color=PALETTE[5], label="fitted")
        ax.axhline(0 if correlation else 1, color="0.7", linewidth=0.8, zorder=0)
        name = "correlation" if correlation else "standardised semivariance"
        ax.set(xlabel="distance", ylabel=name, title=self._title(), xlim=(0, None))
        ax.set_ylim(None if correlation else 0, None if correlation else 1.1 * max(points.max(), 1))
        ax.legend(frameon=False)
        return ax

    def _title(self) -> str:
        return f"Variogram: decay {readable(self.decay)}, nugget {readable(self.nugget)}"

    def __repr__(self) -> str:
        return f"{self._title()}\n{self.table.to_string(index=False, float_format=readable)}"

    def _repr_html_(self) -> str:
        rows = [list(self.table.columns), *self.table.itertuples(index=False)]
        return html_card(self._title(), {}, table=rows)


def _fitted(distance: np.ndarray, decay: float, nugget: float) -> np.ndarray:
    return 1 - (1 - nugget) * np.exp(-distance / decay)


def variogram(
    residuals: np.ndarray,
    positions: np.ndarray,
    groups: Sequence[np.ndarray],
    decay: float,
    nugget: float,
    bins: int,
    max_distance: float | None,
) -> Variogram:
    """Bin the pairs within each group of rows, by default out to the longest distance, or half of it in one group."""
    bins = whole_number(bins, "bins", 1)
    if max_distance is None:
        max_distance = max(pdist(positions[rows]).max(initial=0) for rows in groups) / (
            1 if groups[1:] else 2
        )
    if not 0 < max_distance < np.inf:
        raise InputError(f"max_distance is {max_distance}. Give a distance above zero.")
    sums = np.zeros((3, bins))
    for rows in groups:
        distance, squares = pdist(positions[rows]), pdist(residuals[rows, None], "sqeuclidean")
        for total, weights in zip(sums, (None, distance, squares), strict=True):
            total += np.histogram(distance, bins, (0, max_distance), weights=weights)[0]
    pairs, distance, squares = sums[:, sums[0] > 0]
    if not len(pairs):
        raise InputError(f"No pair lies within {readable(max_distance)}. Raise max_distance.")
    columns = {
        "distance": distance / pairs,
        "pairs": pairs.astype(int),
        "semivariance": squares / (2 * pairs),
        "fitted": _fitted(distance / pairs, decay, nugget),
    }
    return Variogram(pd.DataFrame(columns), decay, nugget)

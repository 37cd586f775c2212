"""Moran's I, a test for spatial autocorrelation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError

_CELLS_AT_ONCE = 2_000_000


@dataclass(frozen=True, repr=False, eq=False)
class Moran:
    """Moran's I with its `expectation` and `variance` under the `null` of no autocorrelation."""

    statistic: float
    expectation: float
    variance: float
    n: int
    null: str
    notes: tuple[str, ...]
    _scatter: np.ndarray = field(kw_only=True)

    @property
    def z(self) -> float:
        """(I − expectation)/√variance."""
        return (self.statistic - self.expectation) / math.sqrt(self.variance)

    @property
    def p_value(self) -> float:
        """Two-sided, from the normal approximation."""
        return float(2 * ndtr(-abs(self.z)))

    def plot(self, ax: Any = None) -> Any:
        """Draw each value against the weighted value of its neighbours; the line's slope is I."""
        ax = axes(ax)
        ax.scatter(*self._scatter, s=10, alpha=0.5, color=PALETTE[0], linewidths=0)
        ends = np.array([self._scatter[0].min(), self._scatter[0].max()])
        ax.plot(ends, self._scatter[1].mean() + self.statistic * ends, color=PALETTE[5])
        ax.set(xlabel="standardised value", ylabel="weighted value of its neighbours", title=self._title())
        return ax

    def _title(self) -> str:
        return f"Moran's I {readable(self.statistic)}, p = {readable(self.p_value, 2)}"

    def _facts(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in ("null", "expectation", "variance", "z", "n")}

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)


def morans_i(
    values: ArrayLike,
    coordinates: ArrayLike,
    *,
    max_distance: float | None = None,
    row_standardise: bool = True,
    null: str = "randomisation",
    design: ArrayLike | None = None,
) -> Moran:
    """Test values for spatial autocorrelation.

    I = (n/S₀)·z′Wz/z′z, with z the centred values and S₀ the sum of the weights W (Moran 1950).
    The moments are those of Cliff and Ord (1981). Time grows with n², memory with n.

    Parameters
    ----------
    values
        One number for each point.
    coordinates
        Projected positions, of shape (n, 2).
    max_distance
        Weights are 1 up to this distance and 0 beyond. Left out, they are 1/distance.
    row_standardise
        Scale each point's weights to sum to 1.
    null
        ``"randomisation"`` (every permutation of the values is as likely), ``"normal"``, or
        ``"regression"`` (z is the least-squares residual of `values` on `design`, with normal errors).
    design
        The regression's design matrix, of shape (n, p).
    """
    z, positions = _checked(values, coordinates)
    n = len(z)
    if null not in ("randomisation", "normal", "regression"):
        raise InputError(f'There is no null {null!r}. Use "randomisation", "normal" or "regression".')
    if (null == "regression") != (design is not None):
        raise InputError('Give null="regression" and design together, or neither.')
    columns = np.ones((n, 1)) if design is None else np.asarray(design, float)
    if columns.ndim != 2 or len(columns) != n or not np.isfinite(columns).all():
        raise InputError(f"design has shape {columns.shape}. Give {n} rows of finite numbers.")
    basis = np.linalg.qr(columns)[0]
    size, z = z @ z, z - basis @ (basis.T @ z)
    if z @ z <= 1e-24 * size:
        raise InputError("The values do not vary, so Moran's I is undefined.")

    row_sums = np.concatenate([block.sum(axis=1) for _, block in _weights(positions, max_distance)])
    if not row_sums.any():
        raise InputError("No two points are neighbours. Raise max_distance, or check the coordinates.")
    row_scale = 1 / np.where(row_sums > 0, row_sums, 1) if row_standardise else np.ones(n)
    # All moments depend on W through U = (W + W′)/2 alone.
    lag, products, squares = np.empty(n), np.empty((n, basis.shape[1] + 1)), 0.0
    for rows, block in _weights(positions, max_distance):
        lag[rows] = row_scale[rows] * (block @ z)
        block *= (row_scale[rows, None] + row_scale) / 2
        products[rows] = block @ np.column_stack([np.ones(n), basis])
        squares += float(np.vdot(block, block))
    s0 = products[:, 0].sum()
    if null == "randomisation":
        expectation, second = _permutation_moments(z, s0, 2 * squares, 4 * (products[:, 0] ** 2).sum())
    else:
        expectation, second = _normal_moments(basis, products[:, 1:], s0, squares)
    if second - expectation**2 <= 1e-10 * second:
        raise InputError("Every point is a neighbour of every other, so I cannot vary. Lower max_distance.")

    notes = []
    if lonely := np.count_nonzero(row_sums == 0):
        notes.append(f"{lonely:,} points have no neighbour. They count in n.")
    if max_distance is None and (twins := n - len(np.unique(positions, axis=0))):
        notes.append(f"{twins:,} points repeat a position. Pairs at distance zero have no weight.")
    statistic = float(n / s0 * (z @ lag) / (z @ z))
    scatter = np.array([z, lag * n / s0]) / z.std()
    variance = float(second - expectation**2)
    return Moran(statistic, float(expectation), variance, n, null, tuple(notes), _scatter=scatter)


def _checked(values: ArrayLike, coordinates: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    try:
        z, positions = np.asarray(values, float), np.asarray(coordinates, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"Moran's I needs numbers as values and coordinates: {error}.") from error
    if z.ndim != 1 or positions.shape != (len(z), 2) or len(z) < 4:
        raise InputError(
            f"The values have shape {z.shape} and the coordinates {positions.shape}. "
            "Give at least 4 values, and one row of x and y for each."
        )
    if missing := np.count_nonzero(~np.isfinite(np.column_stack([z, positions])).all(axis=1)):
        raise InputError(f"{missing:,} points lack a value or a position. Drop them first.")
    return z, positions


def _weights(positions: np.ndarray, max_distance: float | None) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The symmetric weights before standardising, some rows at a time."""
    n = len(positions)
    for rows in np.array_split(np.arange(n), min(n, 1 + n * n // _CELLS_AT_ONCE)):
        distance = cdist(positions[rows], positions)
        if max_distance is None:
            block = np.divide(1, distance, out=distance, where=distance > 0)
        else:
            block = (distance <= max_distance).astype(float)
        block[np.arange(len(rows)), rows] = 0.0
        yield rows, block


def _permutation_moments(z: np.ndarray, s0: float, s1: float, s2: float) -> tuple[float, float]:
    """E(I) and E(I²) over all permutations of z."""
    n = len(z)
    kurtosis = n * (z**4).sum() / (z @ z) ** 2
    plain = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
    tails = kurtosis * (n * (n - 1) * s1 - 2 * n * s2 + 6 * s0**2)
    return -1 / (n - 1), (plain - tails) / ((n - 1) * (n - 2) * (n - 3) * s0**2)


def _normal_moments(basis: np.ndarray, product: np.ndarray, s0: float, squares: float) -> tuple[float, float]:
    """E(I) and E(I²) for z = Me with normal e and M = 1 − QQ′, from Q, UQ and ΣU²."""
    n, p = basis.shape
    inner = basis.T @ product
    trace = -np.trace(inner)
    trace_of_square = squares - 2 * (product**2).sum() + (inner**2).sum()
    second = (n / s0) ** 2 * (2 * trace_of_square + trace**2) / ((n - p) * (n - p + 2))
    return n / s0 * trace / (n - p), second

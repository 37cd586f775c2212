"""A correlogram fitted to a model's standardised residuals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize, nnls

from sylvar._arguments import whole_number
from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError, ModelError, warn
from sylvar._grid.ground import ground_positions
from sylvar._io.tabular.points import read_coordinates
from sylvar._io.tabular.tables import TableSource, read_table, source_name
from sylvar._models.correlogram import SHAPES, Correlogram, Nested, _Shape
from sylvar._models.lags import Lags, find_lags
from sylvar._models.model import FittedPlots, Model

LEAST_PLOTS = 20
# Grid points for each range, by the number of shapes summed.
_GRID = {1: 60, 2: 20, 3: 9}
# The score is the best of many ranges, so it must pass more than the usual 1.645.
_DETECTED = 2.5
_RULED_OUT = 1.645
# Plots that count for less than half their number are warned of.
_INFLATED = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class FittedCorrelogram(Correlogram):
    """A correlogram with the evidence for it.

    Attributes
    ----------
    correlogram
        The bare shape or sum.
    resolved
        False if the residuals show no correlation, so that the range is only an upper bound.
    lags
        A row for each class of distance: `distance` (m), `pairs`, `correlation`, and the `expected`
        correlation of residuals under the fit.
    n, notes
        The plots used, and what they could not show.
    """

    correlogram: Correlogram
    resolved: bool
    lags: pd.DataFrame
    n: int
    notes: tuple[str, ...]
    range: float = field(init=False)
    nugget: float = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "range", self.correlogram.range)
        object.__setattr__(self, "nugget", self.correlogram.nugget)

    def _weighted_shapes(self) -> tuple[tuple[float, _Shape], ...]:
        return self.correlogram._weighted_shapes()

    def with_range(self, range: float) -> Correlogram:
        """The bare shape, stretched so that its (longest) range is `range` metres."""
        return self.correlogram.with_range(range)

    def to_dict(self) -> dict[str, Any]:
        """The bare shape in JSON types."""
        return self.correlogram.to_dict()

    def plot(self, ax: Any = None) -> Any:
        """Draw the residuals' correlation by distance with the fit, and return the matplotlib axes."""
        ax, lags = axes(ax), self.lags
        metres = np.geomspace(min(lags.distance.min() / 2, self.range / 5), lags.distance.max(), 300)
        ax.axhline(0, color="0.7", lw=0.8)
        style = {"fmt": "o", "ms": 4, "lw": 1, "color": PALETTE[0]}
        ax.errorbar(
            lags.distance, lags.correlation, 2 / np.sqrt(lags.pairs), label="residuals, ±2/√pairs", **style
        )
        ax.plot(metres, self(metres), color=PALETTE[5], label="fitted" if self.resolved else "upper bound")
        ax.set(xscale="log", xlabel="distance between plots (m)", ylabel="correlation", title=self._title())
        if metres[-1] < 300 * metres[0]:
            ax.xaxis.get_major_locator().set_params(subs=(1, 2, 5))
        ax.xaxis.set_major_formatter(lambda value, _: f"{value:,g}" if value < 1e6 else f"{value:,.0f}")
        ax.tick_params(axis="x", which="minor", labelbottom=False)
        ax.legend(frameon=False)
        return ax

    def _title(self) -> str:
        found = "Correlogram" if self.resolved else "No correlation seen"
        return f"{found}: range {'' if self.resolved else 'at most '}{readable(self.range)} m"

    def _facts(self) -> dict[str, object]:
        parts = {
            f"{k}. {type(shape).__name__.lower()}": f"weight {readable(sill, 3)}, range {readable(shape.range)} m"
            for k, (sill, shape) in enumerate(self._active(), 1)
        }
        return {**parts, "nugget": round(self.nugget, 3), "plots": self.n}

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)


def fit_correlogram(
    model: Model,
    shape: str | Sequence[str] = "exponential",
    *,
    nugget: bool = True,
    max_distance: float | None = None,
    plots: TableSource | None = None,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    seed: int = 0,
) -> FittedCorrelogram:
    """Fit a correlogram to the plots' standardised residuals r = (y − ŷ)/σ, at ground distances in metres.

    Each class of distance with N pairs gives ρ̂ = 2Σw·rᵢrⱼ/Σw·(rᵢ² + rⱼ²), with the weight w = σᵢσⱼ that a pair
    has in the spatial term. Where σ varies, N and n are effective counts. The fit minimises
    Σ(ρ̂ − ρ + m·(1 − ρ̂))²/(1/N + 1/n), where m is the mean of ρ over all pairs of the n plots: the share
    of their error that went into the model's mean, and so is missing from the residuals.

    If the residuals show no correlation, the plots may lie too far apart to tell. The result then warns,
    has ``resolved=False``, and is the first shape with no nugget at the longest range that they allow.

    Parameters
    ----------
    model
        A model from `fit`, whose plots have coordinates.
    shape
        "exponential", "spherical" or "gaussian", or a list of up to three to be summed.
    nugget
        False fixes ρ(0) at 1.
    max_distance
        The longest distance fitted, in metres. By default half the plots' extent.
    plots
        Other plots to take residuals from. A loaded or published model needs them.
    x, y, crs
        The coordinate columns and their CRS, as for `read_points`. ``crs="local"`` takes them as metres.
    seed
        Picks the plots that stand for all at distances with too many pairs.
    """
    shapes = _shapes(shape)
    if not isinstance(model, Model):
        raise InputError(f"A {type(model).__name__} has no residuals. Give a model from sylvar.fit.")
    if not (max_distance is None or (isinstance(max_distance, Real) and float(max_distance) > 0)):
        raise InputError(f"max_distance is {max_distance!r:.60}. Give metres, or leave it out.")
    seed = whole_number(seed, "seed", 0)
    fitted = model._fitted_plots() if plots is None else _residuals_on(model, read_table(plots))
    positions, r, sd, notes = _located(fitted, x, y, crs)
    order = np.lexsort((sd, r, *positions.T))[np.random.default_rng(seed).permutation(len(r))]
    positions, r, sd = positions[order], r[order], sd[order]
    lags = find_lags(positions, r - np.average(r, weights=sd), sd)
    used = lags.distance <= (lags.distance.max(initial=0) / 2 if max_distance is None else max_distance)
    if used.sum() < (needed := 2 * len(shapes) + 1):
        raise ModelError(
            f"{source_name(fitted.table)}: the plots give {used.sum()} classes of distance, and this fit needs "
            f"{needed}. Raise max_distance, fit fewer shapes, or choose a range, as in sylvar.Exponential(200)."
        )
    resolved = _detected(shapes[0], lags, used)
    best = _least_squares(shapes, lags, used, nugget) if resolved else _upper_bound(shapes[0], lags, used)
    lost = _mean_correlation(best, lags)
    doubts = _doubts(best, resolved, lags.distance[used], lost * lags.plots)
    if plots is None and model.form == "learner" and model.to_dict()["cluster"] is None:
        doubts += (
            "A plot's out-of-bag error comes from replicates that saw its neighbours, which hides part of the "
            "correlation. Fit the learner with a cluster= of nearby plots, so that they are left out together.",
        )
    if resolved and len(shapes) == 1 and best.range < lags.distance[used][-1] / 5:
        notes = (
            "One shape follows the correlation of near plots. A faint one over longer distances would be missed, "
            f"and can multiply the error of an area much wider than {readable(best.range, 2)} m: fit two to see.",
            *notes,
        )
    for doubt in doubts:
        warn(doubt)
    table = {
        "distance": lags.distance,
        "pairs": lags.pairs.round().astype(int),
        "correlation": lags.correlation,
    }
    table["expected"] = (best(lags.distance) - lost) / (1 - lost)
    return FittedCorrelogram(best, resolved, pd.DataFrame(table)[used], len(r), (*doubts, *notes))


def _shapes(shape: Any) -> list[type[_Shape]]:
    given = list(shape) if isinstance(shape, list | tuple) else [shape]
    names = [str(getattr(name, "__name__", name)).lower() for name in given]
    if len(names) not in _GRID or not set(names) <= set(SHAPES):
        raise InputError(
            f"shape is {shape!r:.80}. Give one of {', '.join(SHAPES)}, or a list of up to three."
        )
    return [SHAPES[name] for name in names]


def _residuals_on(model: Model, table: pd.DataFrame) -> FittedPlots:
    result = model._apply(model._variables(table)[0])
    # Only the SD's pattern matters here, so one that is unknown may be taken as constant.
    sd = np.broadcast_to(np.nan_to_num(result.residual_sd, nan=1.0), len(table))
    return FittedPlots(table, model._response.values(table), result.prediction, sd)


def _located(
    plots: FittedPlots, x: Any, y: Any, crs: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[str, ...]]:
    """The plots that have a place and a residual: their positions in metres, r, σ, and notes."""
    local = isinstance(crs, str) and crs == "local"
    placed = read_coordinates(plots.table.reset_index(drop=True), x, y, None if local else crs)
    source = source_name(plots.table)
    if placed.crs is None and not local:
        raise InputError(
            f'{source} has no CRS, so its distances are unknown. Give crs=, such as "EPSG:32622", '
            'or crs="local" for coordinates in metres.'
        )
    if placed.crs is None:
        positions = np.column_stack([placed.x, placed.y])
    else:
        positions = ground_positions(placed.x, placed.y, placed.crs)
    rows = placed.table.index.to_numpy()
    r = plots.standardised[rows]
    keep = np.isfinite(r) & (plots.residual_sd[rows] > 0) & np.isfinite(positions).all(axis=1)
    spots = len(np.unique(positions[keep], axis=0))
    if spots < LEAST_PLOTS:
        raise ModelError(
            f"{source} has residuals at {spots} places, and a correlogram needs {LEAST_PLOTS}. "
            "Choose a range instead, as in sylvar.Exponential(200)."
        )
    notes = []
    if absent := len(plots.table) - keep.sum():
        notes.append(f"{absent:,} plot(s) without a place or a residual were left out.")
    if repeats := keep.sum() - spots:
        notes.append(f"{repeats:,} plot(s) share a place with another; pairs at one place were left out.")
    return positions[keep], r[keep], plots.residual_sd[rows][keep], tuple(notes)


def _mean_correlation(rho: Correlogram, lags: Lags) -> float:
    """m, the mean correlation of all n² pairs of plots."""
    return 1 / lags.plots + (1 - 1 / lags.plots) * float(lags.share @ rho(lags.distance))


def _candidate_ranges(lags: Lags, used: np.ndarray, count: int) -> np.ndarray:
    return np.geomspace(lags.distance[0], 2 * lags.distance[used].max(), count)


def _score(rho: Correlogram, lags: Lags, used: np.ndarray) -> tuple[float, float]:
    """z = ΣNρρ̂/√ΣNρ², which is standard normal for independent residuals, and its mean if ρ is true."""
    shape, pairs = rho(lags.distance[used]), lags.pairs[used]
    strength = math.sqrt(np.sum(pairs * shape**2))
    return float(np.sum(pairs * shape * lags.correlation[used]) / strength) if strength else 0.0, strength


def _detected(shape: type[_Shape], lags: Lags, used: np.ndarray) -> bool:
    return max(_score(shape(r), lags, used)[0] for r in _candidate_ranges(lags, used, _GRID[1])) > _DETECTED


def _upper_bound(shape: type[_Shape], lags: Lags, used: np.ndarray) -> Correlogram:
    """The shortest range, with no nugget, that the residuals rule out at 5%."""
    for metres in np.geomspace(lags.distance[0] / 4, 2 * lags.distance[used].max(), 400):
        z, expected = _score(shape(metres), lags, used)
        if expected - max(z, 0) > _RULED_OUT:
            break
    return shape(metres)


def _least_squares(shapes: list[type[_Shape]], lags: Lags, used: np.ndarray, nugget: bool) -> Correlogram:
    """Search the ranges. For given ranges the problem is linear in the weights, which lie on a simplex."""
    n = lags.plots
    root_weight = (1 / lags.pairs[used] + 1 / n) ** -0.5
    observed = lags.correlation[used]
    heavy = 1e4 * root_weight.max()  # a row that holds the weights' sum, with the nugget, at 1

    def solve(log_ranges: Any) -> tuple[np.ndarray, float]:
        columns = []
        for shape, metres in zip(shapes, np.exp(log_ranges), strict=True):
            rho = shape(metres)(lags.distance)
            columns.append(rho[used] - (1 - 1 / n) * (lags.share @ rho) * (1 - observed))
        design = np.column_stack([*columns, *[np.zeros(len(observed))] * nugget]) * root_weight[:, None]
        target = (observed + (1 - observed) / n) * root_weight
        return nnls(np.vstack([design, np.full(design.shape[1], heavy)]), np.append(target, heavy))

    grid = np.log(_candidate_ranges(lags, used, _GRID[len(shapes)]))
    start = min(product(grid, repeat=len(shapes)), key=lambda point: solve(point)[1])
    bounds = [(grid[0], grid[-1])] * len(shapes)
    best = minimize(lambda point: solve(point)[1], start, method="Nelder-Mead", bounds=bounds).x
    weights = solve(best)[0]
    weights = (weights / weights.sum()).tolist()
    if len(shapes) == 1:
        return shapes[0](math.exp(best[0]), 1 - weights[0])
    parts = [
        (weight, shape(metres)) for weight, shape, metres in zip(weights, shapes, np.exp(best), strict=False)
    ]
    return Nested(tuple(sorted(parts, key=lambda part: part[1].range)))


def _doubts(rho: Correlogram, resolved: bool, distance: np.ndarray, inflation: float) -> tuple[str, ...]:
    """`inflation` is n·m, the variance of the plots' mean error over that of independent plots."""
    closest, farthest = readable(distance[0], 3), readable(distance[-1], 3)
    if not resolved:
        return (
            f"The residuals show no correlation, and the closest plots lie about {closest} m apart: too far "
            f"apart to tell what happens below that. The range of {readable(rho.range, 3)} m is the longest "
            "that they do not rule out. That is cautious for a small area, but a faint correlation over long "
            "distances can pass unseen, and would add to the error of a large one.",
        )
    doubts = []
    if rho.nugget > 0.1 and distance[0] > 100:
        doubts.append(
            f"The closest plots lie about {closest} m apart, too far apart to tell how much of the nugget "
            f"({rho.nugget:.2f}) is correlated over shorter distances. For pixels much smaller than that, "
            "the spatial term is too small by that part."
        )
    if rho.range > distance[-1]:
        doubts.append(
            f"The range is longer than the distances fitted ({farthest} m), so it is poorly known. "
            "The model may lack a regional trend."
        )
    if inflation > _INFLATED:
        doubts.append(
            f"The plots' errors correlate, so their mean varies about {readable(inflation, 2)} times as much as "
            "that of independent plots. For an area away from them, var_parameter is too small by up to that "
            "factor, unless a bootstrap of clusters allowed for it. For an area that they cover evenly, the "
            "fit has absorbed most of var_spatial and the error is overstated: see a model-assisted estimate."
        )
    return tuple(doubts)

"""The mean difference between a coarse map and finer ones, over several sites."""

import json
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from sylvar._display import PALETTE, axes
from sylvar._errors import InputError
from sylvar._io.tabular.tables import numeric_columns, read_table, source_name
from sylvar._raster.labels import model_of
from sylvar._result import ALL, Estimate, t_quantile


@dataclass(frozen=True, repr=False)
class Pooled(Estimate):
    """An `Estimate` with the `sites` behind it (site, difference, se, weight) and their spread `between_sd`, τ."""

    sites: pd.DataFrame = field(kw_only=True, compare=False)
    between_sd: float = field(kw_only=True)

    def _facts(self) -> dict[str, object]:
        return super()._facts() | {"SD between sites": self.between_sd}

    def plot(self, ax: Any = None) -> Any:
        """Draw each site's difference and the pooled one with 95% intervals, and return the matplotlib axes."""
        ax = axes(ax, (6.4, 1.6 + 0.28 * min(self.n, 60)))
        (low, high), rows = self.interval(), np.arange(self.n)
        ax.axvline(0, color="0.6", linewidth=0.8)
        spread = t_quantile(0.95, math.inf) * self.sites["se"]
        ax.errorbar(self.sites["difference"], rows, xerr=spread, fmt="o", color=PALETTE[0])
        ax.errorbar([self.mean], [self.n], xerr=(high - low) / 2, fmt="D", color=PALETTE[5])
        ax.set_yticks([*rows, self.n], [*self.sites["site"], "pooled"], parse_math=False)
        ax.set(ylim=(self.n + 0.6, -0.6), xlabel="coarse minus fine, with 95% intervals", title=self._title())
        return ax


@dataclass(frozen=True)
class _Site:
    """`loadings` are by component, or None where the table has lost them. `coarse` is NaN if unknown."""

    name: str
    difference: float
    fine: float
    coarse: float
    parameter: float
    loadings: Mapping[str, float] | None
    units: str | None

    @property
    def variance(self) -> float:
        return self.fine + (0.0 if math.isnan(self.coarse) else self.coarse)


def _stored_loadings(attrs: Mapping[Any, Any], name: str, number: int) -> dict[str, dict[str, float]]:
    if "loadings" not in attrs:
        return {}
    try:
        stored = json.loads(attrs["loadings"])
        labels = [
            label if model_of(label) else f"{number} {label}" for label in map(str, stored["components"])
        ]
        return {
            zone: dict(zip(labels, np.array(values, float).tolist(), strict=True))
            for zone, values in stored["zones"].items()
        }
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(
            f'{name}: attrs["loadings"] is not as sylvar.compare left it. Compare again.'
        ) from error


def _read_sites(source: Any, number: int) -> list[_Site]:
    """Every row of one table, "(all)" included."""
    table, name = read_table(source), source_name(source)
    needed = ["difference", "se", "var_parameter"]
    if absent := [column for column in ("zone", *needed) if column not in table]:
        raise InputError(
            f"{name} is no comparison: it lacks {', '.join(absent)}. "
            "Give tables from sylvar.compare, or the comparison.csv files of jobs."
        )
    zones = table["zone"].astype(str).tolist()
    if len(set(zones)) < len(zones):
        raise InputError(
            f"{name} has several rows for one zone. Give the tables as a list, rather than joined."
        )
    numbers = numeric_columns(table, [*needed, *(["var_coarse"] if "var_coarse" in table else [])])
    attrs = getattr(source, "attrs", {})
    loadings, units = _stored_loadings(attrs, name, number), attrs.get("units")
    rows = numbers.reindex(columns=[*needed, "var_coarse"]).itertuples()
    return [
        _Site(zone, row.difference, row.se**2, row.var_coarse, row.var_parameter, loadings.get(zone), units)
        for zone, row in zip(zones, rows, strict=True)
    ]


def _gather_sites(comparisons: Any) -> list[_Site]:
    if isinstance(comparisons, pd.DataFrame | str | os.PathLike):
        return [site for site in _read_sites(comparisons, 0) if site.name != ALL]
    if not isinstance(comparisons, Iterable):
        raise InputError(f"A {type(comparisons).__name__} cannot be pooled. Give tables from sylvar.compare.")
    named = (
        comparisons.items() if isinstance(comparisons, Mapping) else ((None, each) for each in comparisons)
    )
    sites = []
    for number, (name, source) in enumerate(named, start=1):
        name = f"site {number}" if name is None else str(name)
        whole = [site for site in _read_sites(source, number) if site.name == ALL]
        if not whole:
            raise InputError(f"The table of {name} has no {ALL} row. Give it as sylvar.compare returned it.")
        sites.append(replace(whole[0], name=name))
    return sites


def _between_variance(difference: np.ndarray, independent: np.ndarray, loadings: np.ndarray) -> float:
    """Paule and Mandel's τ²: the one at which the generalised residual sum of squares is k − 1, or 0."""
    centred, count = difference - difference.mean(), len(difference)
    columns = np.column_stack([np.ones(count), centred])

    def excess(between: float) -> float:
        # (D + LL′)⁻¹ by Woodbury's identity, since there may be thousands of sites.
        scale = 1 / np.sqrt(independent + between)[:, None]
        basis, singular, _ = np.linalg.svd(loadings * scale, full_matrices=False)
        scaled = columns * scale
        ones, values = (scaled - basis @ ((1 - 1 / np.hypot(1, singular))[:, None] * (basis.T @ scaled))).T
        return float(np.sum((values - ones * (ones @ values) / (ones @ ones)) ** 2)) - (count - 1)

    most = 2 * float(centred.var(ddof=1))
    least = 1e-14 * most
    return brentq(excess, least, most, xtol=least) if most > 0 and excess(least) > 0 else 0.0


def _notes(sites: list[_Site], left_out: list[str], untraced: int) -> tuple[str, ...]:
    notes = []
    if left_out:
        names = ", ".join(left_out[:10]) + (", …" if len(left_out) > 10 else "")
        notes.append(f"Sites left out for lack of a difference or its error: {len(left_out):,} ({names}).")
    if unknown := sum(math.isnan(site.coarse) for site in sites):
        notes.append(
            f"The coarse map's own error is unknown at {unknown:,} of {len(sites):,} sites, and is not counted "
            "there: the interval is for the difference of that map as it stands."
        )
    if untraced:
        notes.append(
            f"For {untraced:,} of {len(sites):,} sites the table does not say which model is behind them, as a "
            "CSV file cannot. Their parameter errors are taken to be wholly shared, which is cautious."
        )
    return (
        *notes,
        "The mean stands for places like these sites only if they were not chosen for their result.",
    )


def pool(comparisons: Any) -> Pooled:
    """The random-effects mean of the differences, coarse minus fine, that `compare` found at several sites.

    Site i has dᵢ = μ + uᵢ + eᵢ, in the maps' units. The uᵢ vary between sites with variance τ², estimated as
    Paule and Mandel (1982) do. The error eᵢ has the variance vᵢ = se² + var_coarse, and covaries with another
    site's by the dot product of their mean loadings Lᵢ. With weights wᵢ ∝ 1/(vᵢ + τ²) that sum to 1::

        mean          = Σ wᵢ·dᵢ
        parameter     = |Σ wᵢ·Lᵢ|²
        within_sites  = Σ wᵢ²·(vᵢ − |Lᵢ|²)
        between_sites = Σ wᵢ²·τ²
        weights       = 4·(Σwᵢ³/Σwᵢ² − Σwᵢ²)·Σ wᵢ²·(vᵢ + τ²)

    The last term allows for τ², and so the weights, being estimated, as Kenward and Roger (1997) do.
    Intervals use t with k − 1 degrees of freedom for k sites. Sites must not overlap.

    Parameters
    ----------
    comparisons
        One table from `compare`, whose zones are the sites. Or a list of tables, or a mapping from names
        to tables, of which each ``(all)`` row is a site. A path does for a table.
    """
    sites, left_out = [], []
    for site in _gather_sites(comparisons):
        if math.isfinite(site.difference + site.variance):
            sites.append(site)
        else:
            left_out.append(site.name)
    if len(sites) < 2:
        raise InputError(
            f"Pooling needs 2 or more sites with a difference and its error, and there are {len(sites)} "
            f"({len(left_out)} more lack them). Give one table that has several zones, or a list of several tables."
        )
    if len(units := {site.units for site in sites if site.units}) > 1:
        raise InputError(
            f"The comparisons are in {' and '.join(sorted(units))}. Compare maps in the same units."
        )
    difference = np.array([site.difference for site in sites])
    variance = np.array([site.variance for site in sites])
    labels = sorted({label for site in sites for label in site.loadings or ()})
    traced = np.array([[(site.loadings or {}).get(label, 0.0) for label in labels] for site in sites])
    untraced = np.sqrt(np.nan_to_num([site.parameter if site.loadings is None else 0.0 for site in sites]))
    loadings = np.column_stack([traced, untraced])
    independent = np.maximum(variance - (loadings**2).sum(axis=1), 0)

    between = _between_variance(difference, independent, loadings)
    total = variance + between
    weight = 1 / total if total.all() else (total == 0).astype(float)
    weight /= weight.sum()
    squares = weight @ weight
    components = {
        "parameter": float((np.linalg.norm(weight @ traced) + weight @ untraced) ** 2),
        "within_sites": float(weight**2 @ independent),
        "between_sites": float(squares * between),
        "weights": float(4 * max(np.sum(weight**3) / squares - squares, 0) * (weight**2 @ total)),
    }
    table = pd.DataFrame(
        {
            "site": [site.name for site in sites],
            "difference": difference,
            "se": np.sqrt(variance),
            "weight": weight,
        }
    )
    notes = _notes(sites, left_out, int(np.count_nonzero(untraced)))
    return Pooled(
        *(float(weight @ difference), components, len(sites) - 1.0, len(sites), notes),
        estimator="pooled",
        units=next(iter(units), ""),
        sites=table,
        between_sd=math.sqrt(between),
    )

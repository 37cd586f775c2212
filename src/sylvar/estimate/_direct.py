"""The design-based estimators, which use the plots and no model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from sylvar._errors import InputError, warn
from sylvar._io.tabular.columns import column_values, labels, listed
from sylvar._result import ALL, Estimate
from sylvar.estimate._moments import (
    DegreesOfFreedom,
    cluster_means,
    conclude,
    finite_population_factor,
    left_out,
    renumber,
    simple_random,
)
from sylvar.estimate._strata import (
    merge_thin_strata,
    post_stratified_mean,
    stratified_mean,
    units_per_stratum,
)


def srs(
    values: ArrayLike,
    population_size: float | None = None,
    *,
    cluster: ArrayLike | None = None,
    df: DegreesOfFreedom = None,
) -> Estimate:
    """The mean of a simple random sample: ȳ, with variance s²(y)/n (SAR Handbook 7.1, 7.2).

    Parameters
    ----------
    values
        The plots' values, such as Mg/ha. Missing ones are left out and counted in the notes.
    population_size
        N, the number of units that the sample was drawn from. The variance is then multiplied by 1 − n/N.
    cluster
        Each plot's cluster. The units are then the clusters' means u, of M plots each, and the variance is
        Σ(M/M̄)²(u − ū)²/(n(n−1)) (Mandallaz 2008).
    df
        The interval's degrees of freedom: n − 1 by default, ``"handbook"`` for n − 2, or a number.
    """
    plots = _read(values, None, cluster)
    estimate = plain_mean(plots.values, plots.cluster)
    return conclude(_finite(estimate, population_size), df, plots.notes)


def stratified(
    values: ArrayLike,
    strata: ArrayLike,
    sizes: Any,
    *,
    population_size: float | None = None,
    cluster: ArrayLike | None = None,
    merge: bool = False,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Estimate:
    """The mean of a sample drawn stratum by stratum: ΣW_h ȳ_h, with variance ΣW_h² s²_h/n_h (Cochran 1977).

    Parameters
    ----------
    values, strata
        Each plot's value, such as Mg/ha, and its stratum.
    sizes
        Stratum → size or share, or a raster of the strata's codes.
    population_size
        N, the units in all strata together. Each stratum's term is then multiplied by 1 − n_h/(W_h·N).
    merge
        Whether a stratum with fewer than 2 plots joins its neighbour in `sizes`. By default it is refused,
        because merging strata that were sampled at different rates biases the mean.
    mask, forest
        With a raster of strata, the domain and the mask values that count. Give only the plots on it.
    cluster, df
        As in `srs`; the default degrees of freedom are n less the number of strata.
    """
    plots = _read(values, strata, cluster)
    stratum, shares, notes = _strata(plots, sizes, merge, mask, forest)
    counts = units_per_stratum(stratum, plots.cluster, len(shares))
    finite_population_factor(counts.sum(), population_size)
    factors = np.ones(len(shares)) if population_size is None else 1 - counts / (shares * population_size)
    if factors.min() < -1e-9:
        raise InputError(
            f"With population_size = {population_size:,}, a stratum has more plots than units. Check `sizes`."
        )
    if plots.cluster is not None and counts.sum() > plots.cluster.max() + 1:
        notes += (
            "Some cluster labels occur in several strata, and count as separate clusters in each. If clusters "
            "straddle strata, give all of a cluster's plots the stratum in which it was drawn.",
        )
    estimate = stratified_mean(plots.values, stratum, shares, plots.cluster, factors.clip(0))
    return conclude(estimate, df, (*plots.notes, *notes))


def post_stratified(
    values: ArrayLike,
    strata: ArrayLike,
    sizes: Any,
    *,
    population_size: float | None = None,
    cluster: ArrayLike | None = None,
    merge: bool = True,
    mask: Any = None,
    forest: Any = None,
    df: DegreesOfFreedom = None,
) -> Estimate:
    """The mean of a simple random sample, sorted into strata afterwards (SAR Handbook 7.3, 7.4).

    The mean is ΣW_h ȳ_h and its variance ΣW_h s²_h/n + Σ(1 − W_h)s²_h/n², in the units of `values`.
    The arguments are those of `stratified`, except that thin strata are merged by default, with a note, and
    that `population_size` multiplies the whole variance by 1 − n/N.
    """
    plots = _read(values, strata, cluster)
    stratum, shares, notes = _strata(plots, sizes, merge, mask, forest)
    estimate = post_stratified_mean(plots.values, stratum, shares, plots.cluster)
    return conclude(_finite(estimate, population_size), df, (*plots.notes, *notes))


def plain_mean(values: np.ndarray, cluster: np.ndarray | None) -> Estimate:
    """The simple random estimate from plots, which may be labelled with their clusters."""
    if cluster is None or not len(values):
        return simple_random(values)
    number = renumber(cluster)
    return simple_random(cluster_means(values, number), np.bincount(number))


def _finite(estimate: Estimate, population_size: float | None) -> Estimate:
    factor = finite_population_factor(estimate.n, population_size)
    return replace(estimate, components={"sampling": estimate.variance * factor})


class _Plots(NamedTuple):
    values: np.ndarray
    strata: np.ndarray | None
    cluster: np.ndarray | None
    notes: tuple[str, ...]


def _series(given: Any, name: str) -> pd.Series:
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if np.ma.isMaskedArray(given):
        given = given.tolist()
    if np.ndim(given) != 1:
        raise InputError(
            f'{name} must hold one entry for each plot. Give a list or a column, such as plots["agb"].'
        )
    return (
        given
        if isinstance(given, pd.Series)
        else pd.Series(np.asarray(given) if hasattr(given, "shape") else given)
    )


def _read(values: Any, strata: Any, cluster: Any) -> _Plots:
    """The plots that have all that is asked of them. Columns pair up by position, or by a shared index."""
    first = _series(values, "values")
    table = first.rename("values").to_frame()
    table.attrs = {"source": "The sample"}
    y = column_values(table, "values")
    keep = np.isfinite(y)
    notes = left_out(~keep, "plot", "the value is missing")
    classes: dict[str, np.ndarray] = {}
    for name, what, given in (("strata", "stratum", strata), ("cluster", "cluster", cluster)):
        if given is None:
            continue
        column = _series(given, name)
        if len(column) != len(y):
            raise InputError(
                f"There are {len(y):,} values but {len(column):,} entries in {name}. Give one a plot."
            )
        both_indexed = isinstance(values, pd.Series) and isinstance(given, pd.Series)
        if both_indexed and not first.index.equals(column.index) and first.index.isin(column.index).all():
            raise InputError(f"values and {name} have the same index in different orders. Sort them alike.")
        classes[name] = labels(column).to_numpy()
        notes += left_out(keep & pd.isna(classes[name]), "plot", f"the {what} is missing")
        keep = keep & ~pd.isna(classes[name])
    if not keep.any():
        raise InputError(f"None of the {len(y):,} plots can be used. {' '.join(notes)} Give at least two.")
    kept = {name: column[keep].astype(str) for name, column in classes.items()}
    return _Plots(
        y[keep], kept.get("strata"), renumber(kept["cluster"]) if cluster is not None else None, notes
    )


def _sizes(sizes: Any, mask: Any, forest: Any) -> tuple[list[str], np.ndarray, tuple[str, ...]]:
    """The strata's names and shares."""
    if isinstance(sizes, str | os.PathLike | xr.DataArray):
        from sylvar._raster.population import class_areas

        table = class_areas(sizes, None, mask, forest)
        notes = tuple(table.attrs["notes"])
        if (missing := table.attrs["left_out_ha"][ALL]) and mask is not None:
            notes += (f"{missing:,.1f} ha of the mask have no stratum, and are left out.",)
        sizes = table[table["zone"] == ALL].set_index("code")["area_ha"]
    elif mask is not None or forest is not None:
        raise InputError("mask and forest apply only where `sizes` is a raster of strata. Leave them out.")
    elif isinstance(sizes, Mapping | pd.Series):
        notes = ()
    else:
        raise InputError(
            'Give `sizes` as a mapping such as {"forest": 0.6, "other": 0.4}, or a raster of strata.'
        )
    names = labels(pd.Series(list(sizes.keys()), dtype=object)).tolist()
    amounts = pd.to_numeric(pd.Series([size for _, size in sizes.items()]), errors="coerce").to_numpy(float)
    if not (np.isfinite(amounts).all() and (amounts >= 0).all() and amounts.sum() > 0):
        raise InputError(f"The strata's sizes are {listed(amounts)}. Give numbers of 0 or more, not all 0.")
    if len(set(names)) < len(names) or None in names:
        raise InputError(f"`sizes` names the strata {listed(names)}. Give each stratum one name of its own.")
    if amounts.sum() < 0.995:
        notes += (f"The strata's sizes sum to {amounts.sum():.3g}, and are taken as the whole population.",)
    return names, amounts / amounts.sum(), notes


def _strata(
    plots: _Plots, sizes: Any, merge: bool, mask: Any, forest: Any
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Each plot's stratum from 0, and the strata's shares, once thin ones are dealt with."""
    if plots.strata is None:
        raise InputError("strata is None. Give each plot's stratum, or use srs.")
    names, shares, notes = _sizes(sizes, mask, forest)
    names = [name for name, share in zip(names, shares, strict=True) if share]
    shares = shares[shares > 0]
    stratum = pd.Index(names).get_indexer(plots.strata)
    if (stratum < 0).any():
        raise InputError(
            f"Plots lie in the strata {listed(np.unique(plots.strata[stratum < 0]))}, which have no size. "
            f"`sizes` has {listed(names)}. Add the others, or leave their plots out."
        )
    if units_per_stratum(0 * stratum, plots.cluster, 1)[0] < 2:
        raise InputError("A variance needs at least 2 plots, or 2 clusters, and there is one. Add more.")
    counts = units_per_stratum(stratum, plots.cluster, len(names))
    if counts.min() < 2 and not merge:
        thin = [f"{name} has {count}" for name, count in zip(names, counts, strict=True) if count < 2]
        raise InputError(
            f"Each stratum needs at least 2 {'plots' if plots.cluster is None else 'clusters'}, but stratum "
            f"{', '.join(thin[:20])}. Join it to a similar stratum, or pass merge=True."
        )
    stratum, shares, merged = merge_thin_strata(stratum, shares, names, plots.cluster)
    for note in merged:
        warn(note)
    return stratum, shares, (*notes, *merged)

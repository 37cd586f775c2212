"""Which stems and tops share a correlation group, and which plots were measured."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sylvar._errors import InputError
from sylvar._io.tabular.columns import find_column, has_column, labels, listed, source_of
from sylvar.trees._survey import Survey


@dataclass(frozen=True)
class Grouping:
    """The group of each stem and top, as text, and whether a top stands where its group was measured."""

    stems: np.ndarray
    tops: np.ndarray
    tops_measured: np.ndarray


def group_survey(survey: Survey, partner: np.ndarray, column: str | None) -> Grouping:
    """Stems group by `column`, of their own table or the plots', or else by plot.

    All tops of a plot share a group: that of most of its stems, or in a plot without stems that of the stem
    nearest its centre. Any other top takes the group of its own stem, or of the nearest.
    """
    # Sorted, so that row order cannot choose between stems that are equally near.
    order = np.lexsort(survey.stems.xy.T)
    index = KDTree(survey.stems.xy[order])
    stems = _stem_groups(survey, column)
    tops = stems[np.where(partner >= 0, partner, order[index.query(survey.tops.xy)[1]])]
    measured = partner >= 0
    centres = order[index.query(shapely.get_coordinates(shapely.centroid(survey.outlines)))[1]]
    # Measured plots come last, and so win where plots overlap.
    for plot in sorted(_by_name(survey), key=lambda plot: len(survey.stems_in[plot]) > 0):
        own, rows = survey.stems_in[plot], survey.tops_in[plot]
        names, counts = np.unique(stems[own] if len(own) else stems[[centres[plot]]], return_counts=True)
        tops[rows] = names[counts.argmax()]
        measured[rows] |= len(own) > 0
    return Grouping(stems, tops, measured)


def _by_name(survey: Survey) -> list[int]:
    return np.argsort(survey.plots["zone"].to_numpy()).tolist()


def _stem_groups(survey: Survey, column: str | None) -> np.ndarray:
    stems, plots = survey.stems.table, survey.plots
    if column is not None and has_column(stems, column):
        return _complete(stems, column)
    if column is not None and not has_column(plots, column):
        raise InputError(
            f"Neither the stems nor the plots have a column {column!r}. "
            f"The stems have {listed(stems.columns)}, and the plots {listed(plots.columns)}."
        )
    names = _overlapping(survey) if column is None else _complete(plots, column)
    plot_of = np.full(len(stems), -1)
    for plot in _by_name(survey):
        plot_of[survey.stems_in[plot]] = plot
    outside = np.flatnonzero(plot_of < 0)
    plot_of[outside] = shapely.STRtree(survey.outlines).nearest(shapely.points(survey.stems.xy[outside]))
    return names[plot_of]


def _complete(table: pd.DataFrame, column: str) -> np.ndarray:
    names = labels(table[find_column(table, column)])
    if names.isna().any():
        raise InputError(f"{source_of(table)}: {names.isna().sum():,} rows have no {column!r}. Fill them in.")
    return names.to_numpy()


def _overlapping(survey: Survey) -> np.ndarray:
    """Each plot's name, except that plots which overlap by over 1% share the first of their names."""
    outlines = survey.outlines
    first, second = shapely.STRtree(outlines).query(outlines, "intersects")
    shared = shapely.area(shapely.intersection(outlines[first], outlines[second]))
    real = shared > 0.01 * shapely.area(outlines[first])
    links = coo_array((shared[real], (first[real], second[real])), shape=(len(outlines),) * 2)
    cluster = connected_components(links, directed=False)[1]
    return survey.plots["zone"].groupby(cluster).transform("min").to_numpy(dtype=object)

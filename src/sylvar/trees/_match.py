"""`match`: which detected top is which field stem."""

import math
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching
from scipy.spatial import KDTree

from sylvar._arguments import metres
from sylvar._display import PALETTE, axes, html_card, text_card
from sylvar._errors import warn
from sylvar.trees._survey import Points, Survey, coordinates, read_survey

# Monnet (2011): room for the error of the stem's position, and for a lean that grows with its height.
LIMIT_AT_GROUND, LIMIT_PER_METRE = 2.1, 0.14
# Costs are whole numbers, on which the solver cannot cycle.
_UNMATCHED_COST = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Matching:
    """What `match` returns. Rates count only what lies inside the outlines that hold a stem."""

    notes: tuple[str, ...]
    _survey: Survey
    # For each top, the row of its stem, or −1.
    _partner: np.ndarray

    @property
    def pairs(self) -> pd.DataFrame:
        """A row for each match: the index labels of its `tree` and `stem`, their heights and distances (m).

        `height_error` is the detected height minus the field height.
        """
        tops, stems = self._survey.tops, self._survey.stems
        top = np.flatnonzero(self._partner >= 0)
        stem = self._partner[top]
        error = tops.height[top] - stems.height[stem]
        apart = np.linalg.norm(tops.xy[top] - stems.xy[stem], axis=1)
        columns = {
            "tree": tops.table.index[top].to_flat_index(),
            "stem": stems.table.index[stem].to_flat_index(),
            "height": tops.height[top],
            "field_height": stems.height[stem],
            "height_error": error,
            "horizontal_distance": apart,
            "distance": np.hypot(apart, error),
        }
        return pd.DataFrame(columns)

    @property
    def omissions(self) -> gpd.GeoDataFrame:
        """The stems inside the outlines that have no top."""
        return self._survey.stems.table.iloc[np.setdiff1d(self._stems_inside(), self._partner)]

    @property
    def commissions(self) -> gpd.GeoDataFrame:
        """The tops inside the outlines that have no stem."""
        inside = self._tops_inside()
        return self._survey.tops.table.iloc[inside[self._partner[inside] < 0]]

    @property
    def omission_rate(self) -> float:
        """Omissions as a share of the stems."""
        return _mean(~np.isin(self._stems_inside(), self._partner))

    @property
    def commission_rate(self) -> float:
        """Commissions as a share of the tops."""
        return _mean(self._partner[self._tops_inside()] < 0)

    @property
    def height_bias(self) -> float:
        """The mean of detected minus field height, in metres."""
        return _mean(self.pairs["height_error"])

    @property
    def height_rmse(self) -> float:
        """The root mean square of detected minus field height, in metres."""
        return math.sqrt(_mean(self.pairs["height_error"] ** 2))

    def plot(self, ax: Any = None) -> Any:
        """Map the matches, omissions and commissions. A symbol grows with the tree's height."""
        ax = axes(ax, (6.4, 6.4))
        survey, inside = self._survey, self._tops_inside()
        origin = shapely.total_bounds(survey.outlines)[:2]
        for ring in shapely.get_rings(shapely.get_parts(survey.outlines)):
            ax.plot(*(shapely.get_coordinates(ring) - origin).T, color="0.6", linewidth=1)
        top = np.flatnonzero(self._partner >= 0)
        links = [survey.tops.xy[top], survey.stems.xy[self._partner[top]], np.full((len(top), 2), np.nan)]
        ax.plot(*(np.stack(links, axis=1).reshape(-1, 2) - origin).T, color="0.2", linewidth=1)
        kinds = (
            ("matched stem", survey.stems, self._partner[top], "o", 0),
            ("its top", survey.tops, top, "^", 4),
            ("omission", survey.stems, np.setdiff1d(self._stems_inside(), self._partner), "o", 1),
            ("commission", survey.tops, inside[self._partner[inside] < 0], "^", 5),
        )
        for label, points, rows, marker, colour in kinds:
            x, y = (points.xy[rows] - origin).T
            ax.scatter(
                x, y, 2 * points.height[rows], color=PALETTE[colour], marker=marker, label=label, linewidths=0
            )
        ax.set(aspect="equal", xlabel="metres east", ylabel="metres north", title=self._title())
        ax.legend(frameon=False, ncols=4, loc="upper center", bbox_to_anchor=(0.5, -0.1))
        return ax

    def _tops_inside(self) -> np.ndarray:
        plots = zip(self._survey.tops_in, self._survey.stems_in, strict=True)
        return np.unique(np.concatenate([tops for tops, stems in plots if len(stems)]))

    def _stems_inside(self) -> np.ndarray:
        inside = np.unique(np.concatenate(self._survey.stems_in))
        return inside[np.isfinite(self._survey.stems.height[inside])]

    def _title(self) -> str:
        return f"{np.count_nonzero(self._partner >= 0):,} tops matched to stems"

    def _facts(self) -> dict[str, object]:
        return {
            "omissions": f"{len(self.omissions):,} of {len(self._stems_inside()):,} stems",
            "commissions": f"{len(self.commissions):,} of {len(self._tops_inside()):,} tops",
            "height bias (m)": self.height_bias,
            "height RMSE (m)": self.height_rmse,
        }

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)


def _mean(values: Any) -> float:
    return float(np.mean(values)) if len(values) else math.nan


def match(
    detected: Any,
    field: Any,
    plots: Any = None,
    *,
    height: str | None = None,
    max_distance: float | None = None,
) -> Matching:
    """Match detected tops to field stems, one to one.

    A pair is allowed if its distance d in x, y and height is within a limit L. The pairs chosen maximise
    Σ(1 − d²/L²). Unmatched stems are omissions, and unmatched tops inside a plot commissions (Xu et al. 2023).

    Parameters
    ----------
    detected
        What `detect` returned, or any table or path with positions and a column `height`.
    field
        The stems: a table or path with positions and heights in metres. Without a CRS, it takes that of the
        tops.
    plots
        The outlines within which all stems were mapped: a path, a GeoDataFrame or one polygon. Left out, it is
        the stems' convex hull, which suits a single plot only.
    height
        The stems' height column, if it is not `height` or `h`.
    max_distance
        L in metres. Left out, it is 2.1 m + 0.14·(the stem's height), after Monnet (2011).
    """
    return match_survey(read_survey(detected, field, plots, height=height), max_distance)


def match_survey(survey: Survey, max_distance: float | None) -> Matching:
    stems = survey.stems
    if max_distance is None:
        limits = LIMIT_AT_GROUND + LIMIT_PER_METRE * stems.height
    else:
        limits = np.full(len(stems.height), metres(max_distance, "max_distance"))
    partner = _assign(survey.tops, stems, limits)

    cautions, notes = [], []
    if missing := np.count_nonzero(np.isnan(stems.height)):
        cautions.append(
            f"{missing:,} stems have no height and cannot be matched, so their tops are commissions."
        )
    if survey.grid is not None:
        off = ~survey.grid.locate(*coordinates(stems.table).T)[2]
        if off.any():
            cautions.append(
                f"{np.count_nonzero(off):,} stems lie off the canopy height model and have no tops."
            )
    if not (partner >= 0).any():
        cautions.append("No top matches a stem. Check that both share their CRS, and give heights in metres.")
    elif (rate := Matching((), survey, partner).commission_rate) > 0.5:
        cautions.append(
            f"{rate:.0%} of the tops inside the outlines have no stem. Check the stems' positions and heights, and "
            "that all stems there were mapped."
        )
    if outside := len(stems.height) - len(np.unique(np.concatenate(survey.stems_in))):
        notes.append(
            f"{outside:,} stems lie outside the outlines. They may take a top, but are never omissions."
        )
    for caution in cautions:
        warn(caution)
    return Matching((*survey.notes, *cautions, *notes), survey, partner)


def _assign(tops: Points, stems: Points, limits: np.ndarray) -> np.ndarray:
    """For each top, the row of its stem or −1. Both are sorted first, so that row order settles no tie."""
    top_xyz, stem_xyz = (np.column_stack([points.xy, points.height]) for points in (tops, stems))
    stem_rows = np.lexsort(stem_xyz.T)[: np.count_nonzero(np.isfinite(stems.height))]
    nearby = KDTree(top_xyz, balanced_tree=False).query_ball_point(stem_xyz[stem_rows], limits[stem_rows])
    rows = np.repeat(np.arange(len(stem_rows)), list(map(len, nearby)))
    candidates = np.concatenate(list(nearby)).astype(int)
    top_rows = np.unique(candidates)
    order = np.lexsort(top_xyz[top_rows].T)
    columns = np.argsort(order)[np.searchsorted(top_rows, candidates)]
    squared = ((top_xyz[candidates] - stem_xyz[stem_rows[rows]]) ** 2).sum(axis=1)
    costs = np.rint((_UNMATCHED_COST - 2) * squared / limits[stem_rows[rows]] ** 2) + 1

    # Each stem has a column of its own that stands for having no top.
    own = np.arange(len(stem_rows))
    entries = (
        np.append(rows, own).astype(np.int32),
        np.append(columns, len(top_rows) + own).astype(np.int32),
    )
    graph = csr_array((np.append(costs, np.full(len(own), _UNMATCHED_COST)), entries))
    stem, column = min_weight_full_bipartite_matching(graph)
    real = column < len(top_rows)
    partner = np.full(len(top_xyz), -1)
    partner[top_rows[order][column[real]]] = stem_rows[stem[real]]
    return partner

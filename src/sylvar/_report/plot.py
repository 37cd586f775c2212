"""One call that draws any result."""

import os
import textwrap
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sylvar._display import axes
from sylvar._errors import InputError
from sylvar._raster.map_input import read_map
from sylvar._raster.maps import as_map
from sylvar._report import charts
from sylvar._report.files import opened
from sylvar._report.map_figure import draw_map, map_size
from sylvar._report.numbers import label
from sylvar._report.thumbnail import make_thumbnail

_NO_UNITS = "the map's units"


def plot(
    result: Any,
    ax: Any = None,
    *,
    zones: Any = None,
    mask: Any = None,
    forest: Any = None,
    field: str | None = None,
) -> Any:
    """Draw a result with matplotlib, as the report does.

    Parameters
    ----------
    result
        A table from `aggregate` (means and intervals), `compare` (differences and verdicts) or `range_sensitivity`;
        a map or its path (prediction and standard error); a raster; the path of a job's ``estimates.csv``,
        ``comparison.csv`` or ``prediction.tif``; or anything else that has a `plot` method.
        Of many zones a selection is drawn, and of a large map a sample. The figure then says so.
    ax
        The axes to draw on; by default a new figure. For a map give two, or one for the prediction alone.
    zones, mask, forest, field
        For a map or a raster, as in `aggregate`: the zones are outlined, and what lies outside is blank.

    Returns
    -------
    matplotlib.axes.Axes
        Or an array of two, for a map that is drawn with its standard error.
    """
    if isinstance(result, str | os.PathLike):
        result = opened(result)
    is_raster = (
        isinstance(result, xr.DataArray) and result.dims == ("y", "x") and "spatial_ref" in result.coords
    )
    if is_raster or isinstance(result, xr.Dataset):
        return _plot_map(result, ax, zones, mask, forest, field)
    if any(each is not None for each in (zones, mask, forest, field)):
        raise InputError(
            "zones, mask, forest and field are for drawing a map. To draw some zones of a table, select its rows."
        )
    if isinstance(result, pd.DataFrame):
        for columns, draw in _TABLES:
            if columns <= set(result.columns):
                if result.empty:
                    raise InputError("The table has no rows to draw. Check how they were selected.")
                return draw(result.reset_index(drop=True), ax, result.attrs.get("units", _NO_UNITS))
    if not callable(getattr(result, "plot", None)):
        raise InputError(
            f"An object of type {type(result).__name__} cannot be drawn. Give a map, a model, a design, an "
            "estimate, or a table from aggregate, compare or range_sensitivity."
        )
    return result.plot() if ax is None else result.plot(ax=ax)


def _footnote(ax: Any, text: str) -> Any:
    """Put a remark under the axis label."""
    if text:
        ax.set_xlabel(f"{ax.get_xlabel()}\n{label(text)}".strip())
    return ax


def _plot_estimates(table: pd.DataFrame, ax: Any, units: str) -> Any:
    zones, remark = charts.largest_zones(table)
    ax = axes(ax, (6.4, 0.7 + 1.1 * charts.rows_height(len(zones), table["estimator"].nunique())))
    level = f"{100 * table.attrs['level']:g}% " if "level" in table.attrs else ""
    return _footnote(charts.draw_intervals(ax, table, zones, f"Mean and {level}interval ({units})"), remark)


def _plot_comparison(table: pd.DataFrame, ax: Any, units: str) -> Any:
    zones, remark = charts.clearest_differences(table)
    ax = axes(ax, (6.4, 0.9 + 1.1 * charts.rows_height(len(zones))))
    charts.draw_differences(ax, table, zones, units)
    return _footnote(_footnote(ax, "Bars: ± the smallest detectable difference."), remark)


def _plot_sensitivity(table: pd.DataFrame, ax: Any, units: str) -> Any:
    zones, remark = charts.choose_zones(table, 7, table["se"], "least certain")
    return _footnote(charts.draw_sensitivity(axes(ax), table, zones, units), remark)


_TABLES = (
    ({"zone", "difference", "se", "t_fixed", "verdict"}, _plot_comparison),
    ({"zone", "range", "se"}, _plot_sensitivity),
    ({"zone", "estimator", "mean", "ci_low", "ci_high"}, _plot_estimates),
)


def _plot_map(result: Any, ax: Any, *domain: Any) -> Any:
    title = None
    if isinstance(result, xr.DataArray):
        units = result.attrs.get("units")
        title = f"{result.name or 'Value'}{f' ({units})' if units else ''}"
    elif {"prediction", "standard_error"} <= set(result):
        units = result["prediction"].attrs.get("units", _NO_UNITS)
        result = as_map(result["prediction"], result["standard_error"], units=units)
    source, facts = read_map(result)
    thumbnail = make_thumbnail(source, *domain)
    if ax is None:
        import matplotlib.pyplot as plt

        (width, height), count = map_size(thumbnail.grid), 1 + source.has_error
        ax = plt.subplots(1, count, figsize=(width * count, height + 0.3), layout="constrained")[1]
    panels = np.ravel(ax)
    draw_map(panels[0], thumbnail, title or f"Prediction ({facts.units})")
    if len(panels) > 1 and source.has_error:
        draw_map(panels[1], thumbnail, f"Standard error of a pixel ({facts.units})", error=True)
    elif len(panels) > 1:
        panels[1].set_axis_off()
        panels[1].text(0.5, 0.5, "The error is unknown", transform=panels[1].transAxes, ha="center")
    if thumbnail.remarks:
        panels[0].set_title(textwrap.fill(" ".join(thumbnail.remarks), 64), fontsize="x-small", loc="left")
    return ax

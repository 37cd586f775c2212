"""Charts of result tables. Each draws on the axes that it is given."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.transforms import ScaledTranslation

from sylvar._display import PALETTE
from sylvar._report.estimators import estimator_of
from sylvar._report.numbers import counted, label, percent, plain, zone_name
from sylvar._result import ALL

_MARKERS = "osD^vP<X"
_COLOURS = PALETTE[:7]  # Yellow is too pale for a line.
_VERDICTS = {"consistent": (0, "o"), "undetermined": (1, "D"), "different": (5, "s"), "no test": (6, "x")}
SOURCES = {
    "sampling": "Sampling",
    "parameter": "Model parameters",
    "residual": "Pixel errors",
    "spatial": "Spatial correlation",
    "conversion": "Conversion factors",
}
_SOURCE_COLOURS = dict(zip(SOURCES, (PALETTE[index] for index in (2, 0, 4, 1, 3)), strict=True))


def choose_zones(table: pd.DataFrame, most: int, by: pd.Series, what: str) -> tuple[list[Any], str]:
    """The whole area and the `most` zones that rank highest `by`, in the table's order, and a sentence on any cut."""
    zones = list(dict.fromkeys(table["zone"]))
    others = [zone for zone in zones if zone != ALL]
    if len(others) <= most:
        return zones, ""
    rank = by.groupby(table["zone"].to_numpy(), sort=False).max().reindex(others).fillna(-np.inf)
    kept = {ALL, *rank.nlargest(most).index}
    return [zone for zone in zones if zone in kept], f"Of {len(others):,} zones, the {most} {what} are shown."


def largest_zones(estimates: pd.DataFrame) -> tuple[list[Any], str]:
    """As many of the largest zones as an interval chart of these estimators has room for."""
    most = {1: 40, 2: 24, 3: 18, 4: 14}.get(estimates["estimator"].nunique(), 10)
    size = "area_ha" if "area_ha" in estimates and estimates["area_ha"].notna().any() else "mean"
    return choose_zones(estimates, most, estimates[size], "largest" if size == "area_ha" else "highest")


def clearest_differences(comparison: pd.DataFrame) -> tuple[list[Any], str]:
    return choose_zones(comparison, 40, comparison["t_fixed"].abs(), "with the clearest differences")


def rows_height(rows: int, series: int = 1) -> float:
    """Inches for a chart with a row for each zone, before its legend."""
    return 0.75 + max(rows * max(0.19, 0.07 + 0.075 * series), 0.5)


def _rows(ax: Any, names: Sequence[str], xlabel: str, letters: int, lines: int = 1) -> None:
    ax.set_yticks(range(len(names)), [label(name, letters, lines) for name in names])
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label(xlabel, 2 * _letters(ax) + 4, 3), axisbelow=True)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.xaxis.set_major_formatter(lambda value, _: plain(value, 7))
    ax.locator_params(axis="x", nbins=max(int(_inches(ax)), 5), steps=[1, 2, 5, 10])


def _stripes(ax: Any, rows: int) -> None:
    ax.grid(axis="x", color="#dddddd", linewidth=0.5)
    for row in range(1, rows, 2):
        ax.axhspan(row - 0.5, row + 0.5, color="#f3f4f5", linewidth=0, zorder=0)


def legend_above(ax: Any, columns: int) -> None:
    """Right-aligned, so that a wide legend reaches over the row labels rather than off the figure."""
    gap = ScaledTranslation(0, 0.04, ax.figure.dpi_scale_trans)
    place = {
        "bbox_to_anchor": (1, 1),
        "bbox_transform": ax.transAxes + gap,
        "borderaxespad": 0,
        "borderpad": 0,
    }
    ax.legend(
        loc="lower right",
        ncols=columns,
        frameon=False,
        handlelength=1,
        columnspacing=1,
        handletextpad=0.4,
        **place,
    )


def _inches(ax: Any) -> float:
    """The width of the figure or subfigure that holds the axes."""
    return ax.figure.bbox.width / ax.figure.dpi


def _columns(ax: Any) -> int:
    return 2 if _inches(ax) < 6 else 3 if _inches(ax) < 8 else 4


def _letters(ax: Any) -> int:
    return 16 if _inches(ax) < 6 else 30


def draw_intervals(
    ax: Any, table: pd.DataFrame, zones: Sequence[Any], xlabel: str, truth: pd.DataFrame | None = None
) -> Any:
    """Each zone's means with their intervals. A mean whose error is unknown is hollow."""
    row_of = {zone: row for row, zone in enumerate(zones)}
    table = table[table["zone"].isin(zones)]
    groups = list(table.groupby("estimator", sort=False))
    for number, (name, rows) in enumerate(groups):
        y = rows["zone"].map(row_of).to_numpy(float) + 0.8 * ((number + 0.5) / len(groups) - 0.5)
        colour, marker = _COLOURS[number % len(_COLOURS)], _MARKERS[number % len(_MARKERS)]
        known, mean = rows["ci_low"].notna().to_numpy(), rows["mean"].to_numpy(float)
        style = {"color": colour, "marker": marker, "markersize": 4.2, "linestyle": "none"}
        ax.hlines(y[known], rows["ci_low"][known], rows["ci_high"][known], color=colour, linewidth=1.3)
        ax.plot(mean[known], y[known], label=label(estimator_of(str(name)).title), **style)
        ax.plot(mean[~known], y[~known], markerfacecolor="white", **style)
    if (table["mean"].notna() & table["ci_low"].isna()).any():
        ax.plot([], [], "o", color="#555555", markerfacecolor="white", markersize=4.2, label="Error unknown")
    if truth is not None:
        shown = truth[truth["zone"].isin(zones)]
        y = shown["zone"].map(row_of).to_numpy(float)
        ax.vlines(shown["mean"], y - 0.47, y + 0.47, color="black", linewidth=1, zorder=1.5)
        ax.plot([], [], "|", color="black", markersize=9, label="True value")
    for zone in set(zones) - set(table["zone"][table["mean"].notna()]):
        ax.text(
            0.01, row_of[zone], "no estimate", transform=ax.get_yaxis_transform(), va="center", color="#555"
        )
    _rows(ax, [zone_name(zone) for zone in zones], xlabel, _letters(ax), 2 if len(groups) > 3 else 1)
    _stripes(ax, len(zones))
    legend_above(ax, _columns(ax))
    return ax


def draw_shares(ax: Any, names: Sequence[str], variances: pd.DataFrame) -> Any:
    """For each row, the share of each source in its variance."""
    shares, left = variances.div(variances.sum(axis=1), axis=0), np.zeros(len(names))
    for source, values in shares.items():
        if (values > 0).any():
            colour, title = _SOURCE_COLOURS[str(source)], SOURCES[str(source)]
            bars = ax.barh(range(len(names)), 100 * values, 0.78, 100 * left, color=colour, label=title)
            ink = "white" if source in ("parameter", "sampling") else "black"
            texts = [percent(share) if share > 0.14 else "" for share in values]
            ax.bar_label(bars, texts, label_type="center", color=ink, fontsize="small")
            left += values.to_numpy()
    _rows(ax, names, "Share of the variance (%)", _letters(ax) + 2)
    ax.set(xlim=(0, 100), xticks=[0, 25, 50, 75, 100])
    legend_above(ax, _columns(ax))
    return ax


def draw_differences(ax: Any, table: pd.DataFrame, zones: Sequence[Any], units: str) -> Any:
    """Each zone's coarse minus fine mean, ± the smallest detectable difference: a bar across 0 is consistent."""
    rows = table.drop_duplicates("zone").set_index("zone").loc[list(zones)]
    reach = rows["detectable"] if "detectable" in rows else 2 * rows["se"]
    y, difference, reach = np.arange(len(rows)), rows["difference"].to_numpy(float), reach.to_numpy(float)
    ax.axvline(0, color="black", linewidth=0.8)
    for verdict, (colour, marker) in _VERDICTS.items():
        if (chosen := (rows["verdict"] == verdict).to_numpy()).any():
            middle, half = difference[chosen], np.nan_to_num(reach[chosen])
            ax.hlines(y[chosen], middle - half, middle + half, color=PALETTE[colour], linewidth=1.3)
            ax.plot(
                middle, y[chosen], marker, color=PALETTE[colour], markersize=4.5, label=verdict.capitalize()
            )
    _rows(ax, [zone_name(zone) for zone in zones], f"Coarse − fine map ({units})", _letters(ax))
    _stripes(ax, len(zones))
    legend_above(ax, _columns(ax))
    return ax


def draw_sensitivity(ax: Any, table: pd.DataFrame, zones: Sequence[Any], units: str) -> Any:
    """Each zone's standard error against the correlation range."""
    lines = []
    for number, zone in enumerate(zones):
        rows = table[table["zone"] == zone].sort_values("range")
        colour = "black" if zone == ALL else PALETTE[number % 6]
        marker = _MARKERS[number % len(_MARKERS)]
        lines += ax.plot(rows["range"], rows["se"], color=colour, marker=marker, markersize=4)
    ax.set(xlabel="Correlation range (m)", ylabel=label(f"Standard error ({units})"), ylim=(0, None))
    ax.xaxis.set_major_formatter(lambda value, _: plain(value))
    ax.locator_params(axis="x", nbins=5)
    # The leading space keeps matplotlib from hiding a name that starts with an underscore.
    names = [f" {label(zone_name(zone), 24)}" for zone in zones]
    ax.legend(lines, names, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def draw_residuals(ax: Any, fitted: np.ndarray, residuals: np.ndarray, sd: np.ndarray, units: str) -> Any:
    """Residuals against fitted values, with the model's ±2 SD and the mean residual of equal groups."""
    order, many = np.argsort(fitted), fitted.size > 500
    band = order[np.unique(np.linspace(0, order.size - 1, 200).astype(int))]
    ax.fill_between(
        fitted[band], -2 * sd[band], 2 * sd[band], color=PALETTE[4], alpha=0.2, lw=0, label="±2 SD"
    )
    style = {"s": 5, "alpha": 0.35, "rasterized": True} if many else {"s": 18, "alpha": 0.8}
    ax.scatter(fitted, residuals, color=PALETTE[0], lw=0, label=counted(fitted.size, "plot"), **style)
    ax.axhline(0, color="black", linewidth=0.8)
    if (count := min(fitted.size // 15, 10)) >= 2:
        means = np.array([(fitted[g].mean(), residuals[g].mean()) for g in np.array_split(order, count)])
        ax.plot(*means.T, "s-", color=PALETTE[5], markersize=3.5, linewidth=1.2, label="Group means")
    ax.set(xlabel=label(f"Fitted ({units})"), ylabel=label(f"Observed − fitted ({units})"))
    ax.spines[["top", "right"]].set_visible(False)
    legend_above(ax, 3)
    return ax

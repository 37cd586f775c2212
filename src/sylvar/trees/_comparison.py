"""The table that sets the methods side by side, as Tables 3 to 5 of Xu et al. (2023) do."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from sylvar.trees._plot_biomass import COMPONENTS, PlotBiomass
from sylvar.trees._tree_biomass import TreeBiomass

Column = dict[tuple[str, str], float]


def comparison(trees: Mapping[str, TreeBiomass], plots: Mapping[str, PlotBiomass]) -> pd.DataFrame:
    """A row for each level and statistic, and a column for each method."""
    shared = plots["blup"].plots
    field = np.where(shared.partner >= 0, shared.stem_biomass[shared.partner], np.nan)
    inside = np.unique(np.concatenate(shared.survey.tops_in))
    columns = {name: _tree_column(method, field, inside) for name, method in trees.items()}
    for name, method in plots.items():
        columns[name] |= _plot_column(method)
    keys = list(columns["blup"])
    table = pd.DataFrame(keys, columns=["level", "statistic"])
    return table.assign(
        **{name: [column.get(key, np.nan) for key in keys] for name, column in columns.items()}
    )


def _mean(values: np.ndarray) -> np.float64:
    return values.mean() if len(values) else np.float64("nan")


def _accuracy(level: str, observed: np.ndarray, predicted: np.ndarray, suffix: str = "") -> Column:
    """RMSE and systematic error (observed − predicted), as percentages of the observed mean."""
    error, size = observed - predicted, _mean(observed)
    return {
        (level, f"rmse_percent{suffix}"): float(100 * np.sqrt(_mean(error**2)) / size),
        (level, f"systematic_error_percent{suffix}"): float(100 * _mean(error) / size),
    }


def _by_quartile(level: str, observed: np.ndarray, predicted: np.ndarray) -> Column:
    known = np.isfinite(observed + predicted)
    observed, predicted = observed[known], predicted[known]
    column = {
        (level, "n"): float(len(observed)),
        (level, "rmse"): float(np.sqrt(_mean((observed - predicted) ** 2))),
    }
    column |= _accuracy(level, observed, predicted)
    low, high = np.quantile(observed, [0.25, 0.75]) if len(observed) >= 4 else (np.nan, np.nan)
    classes = {"_lower_quartile": observed < low, "_middle_half": (observed >= low) & (observed < high)}
    for suffix, rows in (classes | {"_upper_quartile": observed >= high}).items():
        column |= _accuracy(level, observed[rows], predicted[rows], suffix)
    return column


def _tree_column(trees: TreeBiomass, field: np.ndarray, inside: np.ndarray) -> Column:
    """Accuracy over the matched trees, and precision over the tops inside the plots."""
    column = _by_quartile("tree", field, trees.biomass)
    variances = trees.components | {"total": np.sum(list(trees.components.values()), axis=0)}
    sd = {name: np.sqrt(variance[inside]) for name, variance in variances.items()}
    column |= {("tree", f"mean_sd_{name}"): float(_mean(values)) for name, values in sd.items()}
    return column | {
        ("tree", f"mean_cv_percent_{name}"): float(100 * _mean(values / trees.biomass[inside]))
        for name, values in sd.items()
    }


def _plot_column(method: PlotBiomass) -> Column:
    field, measured = method.plots.field_density, method.plots.measured
    column = _by_quartile("plot", field, method.density)
    column |= _accuracy("plot", field[measured], method.detected[measured], "_uncorrected")
    variances = np.array([[each.components[name] for name in COMPONENTS] for each in method.estimates])
    variances = variances[method.plots.seen]
    for name, values in zip(COMPONENTS, variances.T, strict=True):
        column["plot", f"mean_var_{name}"] = float(_mean(values))
    column["plot", "mean_se"] = float(_mean(np.sqrt(variances.sum(axis=1))))
    column["plot", "mean_se_lower_bound"] = float(_mean(np.sqrt(np.nansum(variances, axis=1))))
    return column

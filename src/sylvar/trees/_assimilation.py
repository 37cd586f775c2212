"""`Assimilation`: the trees and plots that `assimilate` predicts."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import InputError
from sylvar._models.gls.model import GLSModel
from sylvar._result import Estimate
from sylvar.trees._comparison import comparison
from sylvar.trees._match import Matching
from sylvar.trees._omission import OmissionModel
from sylvar.trees._plot_biomass import COMPONENTS, PlotBiomass
from sylvar.trees._tree_biomass import TreeBiomass

METHODS = ("ols", "gls", "blup")


@dataclass(frozen=True, repr=False, eq=False)
class Assimilation:
    """What `assimilate` returns. A `method` is ``"ols"``, ``"gls"`` or ``"blup"``.

    Attributes
    ----------
    ols, gls
        The two fits of ln b = β₀ + β₁√h. The BLUP uses the second.
    matching
        The tops matched to the stems.
    notes
        What was dropped or assumed, and what is unknown.
    """

    ols: GLSModel
    gls: GLSModel
    matching: Matching
    notes: tuple[str, ...]
    _trees: Mapping[str, TreeBiomass]
    _plots: Mapping[str, PlotBiomass]

    @cached_property
    def trees(self) -> gpd.GeoDataFrame:
        """The detected trees with their biomass, in the unit of the field biomass.

        For each method there are `agb_<method>`, its `se_<method>`, and the variances `var_parameter_<method>`,
        `var_height_<method>` and `var_residual_<method>`. `agb_blup_left_out` does without the tree's own field
        record. A matched tree also has `field_height` and `field_agb`.
        """
        shared = self._plots["blup"].plots
        columns = {
            "field_height": np.append(shared.survey.stems.height, np.nan)[shared.partner],
            "field_agb": np.append(shared.stem_biomass, np.nan)[shared.partner],
        }
        for method in METHODS:
            trees = self._trees[method]
            columns[f"agb_{method}"] = trees.biomass
            columns[f"se_{method}"] = np.sqrt(sum(trees.components.values()))
            columns |= {f"var_{name}_{method}": values for name, values in trees.components.items()}
        table = shared.survey.tops.table.assign(
            **columns, agb_blup_left_out=self._trees["blup_left_out"].biomass
        )
        table.attrs["notes"] = list(self.notes)
        return table

    def estimates(self, method: str = "blup") -> dict[str, Estimate]:
        """Each plot's biomass density in Mg/ha, by name.

        The components are `parameter`, `height`, `residual` (the trees' own variances), `spatial` (their
        covariances) and `omission`. One that is unknown is NaN, and so then is the standard error.
        """
        plots = self._method(method)
        return dict(zip(plots.plots.survey.plots["zone"], plots.estimates, strict=True))

    def plot_table(self, method: str = "blup") -> gpd.GeoDataFrame:
        """The plots with their outlines, own columns and crown statistics, ready for `sylvar.fit`.

        `agb` (Mg/ha) is `agb_detected` plus `agb_correction`, and `field_agb` the sum over the stems. `se` comes
        from the five `var_` columns. Where one is unknown, `var_lower_bound` and `se_lower_bound` hold the rest.
        """
        plots = self._method(method)
        shared, estimates = plots.plots, plots.estimates
        variances = {
            f"var_{name}": np.array([each.components[name] for each in estimates]) for name in COMPONENTS
        }
        known = np.where(shared.seen, np.nansum(list(variances.values()), axis=0), np.nan)
        columns = {
            "area_ha": shared.area_ha,
            "n_trees": [each.n for each in estimates],
            "agb": plots.density,
            "se": [each.se for each in estimates],
            "df": [each.df for each in estimates],
            **variances,
            "var_lower_bound": known,
            "se_lower_bound": np.sqrt(known),
            "agb_detected": plots.detected,
            "agb_correction": plots.correction,
            "field_agb": shared.field_density,
            **{name: values.to_numpy() for name, values in shared.statistics.items()},
            "note": [" ".join(each.notes) for each in estimates],
        }
        own = shared.survey.plots
        # A column of the user's that has one of these names stays, under another.
        table = own.rename(columns={name: f"{name}_input" for name in own if str(name).lower() in columns})
        table = table.assign(**columns)
        table.attrs = {"notes": list(self.notes), "dropped": dict(own.attrs["dropped"])}
        return table

    def omission_model(self, method: str = "blup") -> OmissionModel | None:
        """The regression behind `agb_correction`; None with fewer than 10 measured plots."""
        return self._method(method).omission

    def compare(self) -> pd.DataFrame:
        """The methods' accuracy and precision for trees and plots, as in Xu et al. (2023, Tables 3 to 5).

        A systematic error is field minus predicted. `blup_left_out` predicts each matched tree without its own
        field record, which is the fair test of what assimilation gains for a tree that was not measured.
        """
        return comparison(self._trees, self._plots)

    def plot(self, ax: Any = None) -> Any:
        """Draw each method's mean plot variance, stacked by component."""
        ax = axes(ax, (6.4, 3.2))
        means = self.compare().query("level == 'plot'").set_index("statistic")[list(METHODS)]
        left = np.zeros(len(METHODS))
        for name, colour in zip(COMPONENTS, PALETTE, strict=False):
            values = means.loc[f"mean_var_{name}"].to_numpy()
            label = f"{name} (unknown)" if np.isnan(values).any() else name
            ax.barh(
                [method.upper() for method in METHODS],
                np.nan_to_num(values),
                left=left,
                color=colour,
                label=label,
            )
            left += np.nan_to_num(values)
        ax.invert_yaxis()
        ax.set(xlabel="mean variance of a plot's density, (Mg/ha)²", title=self._title(), xlim=(0, None))
        ax.legend(frameon=False, loc="center left", bbox_to_anchor=(1, 0.5))
        return ax

    def _method(self, method: str) -> PlotBiomass:
        if str(method).lower() not in METHODS:
            raise InputError(f"There is no method {method!r}. Use one of {', '.join(METHODS)}.")
        return self._plots[method.lower()]

    def _title(self) -> str:
        survey = self._plots["blup"].plots.survey
        count = len(survey.plots)
        return f"Biomass of {len(survey.tops.height):,} trees and {count:,} plot{'s' * (count != 1)}"

    def _facts(self) -> dict[str, object]:
        table = self.compare().set_index(["level", "statistic"])
        lines = {
            "tree RMSE (%)": ("tree", "rmse_percent"),
            "plot RMSE (%)": ("plot", "rmse_percent"),
            "mean plot se (Mg/ha)": ("plot", "mean_se"),
        }
        if np.isnan(table.loc[("plot", "mean_se"), "blup"]):
            lines["its lower bound"] = ("plot", "mean_se_lower_bound")
        facts: dict[str, object] = {
            "stems fitted": self.gls.n,
            "decay (m)": self.gls.decay,
            "nugget": self.gls.nugget,
        }
        for label, key in lines.items():
            facts[label] = ", ".join(
                f"{method.upper()} {readable(table.loc[key, method])}" for method in METHODS
            )
        facts["tree RMSE, own record left out (%)"] = table.loc[("tree", "rmse_percent"), "blup_left_out"]
        return facts

    def __repr__(self) -> str:
        return text_card(self._title(), self._facts(), self.notes)

    def _repr_html_(self) -> str:
        return html_card(self._title(), self._facts(), self.notes)

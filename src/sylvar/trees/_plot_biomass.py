"""Plot biomass density in Mg/ha, with its five variance components."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from sylvar._io.tabular.columns import column_values, has_column
from sylvar._result import Estimate, satterthwaite
from sylvar.trees._omission import FEWEST_PLOTS, OmissionModel, fit_omission
from sylvar.trees._survey import Survey
from sylvar.trees._tree_biomass import TreeBiomass

COMPONENTS = ("parameter", "height", "residual", "spatial", "omission")
LEAST_COVERED = 0.98


def crown_statistics(survey: Survey) -> pd.DataFrame:
    """By plot: tops per hectare, and the mean, sd, least and greatest height, crown area and spacing.

    Spacing is the distance to the plot's nearest other top, so that it does not depend on how far the canopy
    model reaches. A statistic that a plot has too few tops for is 0.
    """
    tops, records = survey.tops, []
    areas = column_values(tops.table, "crown_area") if has_column(tops.table, "crown_area") else None
    for rows, square_metres in zip(survey.tops_in, shapely.area(survey.outlines), strict=True):
        spacing = KDTree(tops.xy[rows]).query(tops.xy[rows], 2)[0][:, 1]
        measures = {"height": tops.height[rows], "spacing": spacing}
        record = {"trees_per_ha": 1e4 * len(rows) / square_metres}
        if areas is not None:
            measures["crown_area"] = areas[rows]
            record["crown_cover"] = np.nansum(areas[rows]) / square_metres
        for name, values in measures.items():
            known = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
            record[f"{name}_mean"] = known.mean()
            record[f"{name}_sd"] = known.std(ddof=1) if len(known) > 1 else 0.0
            record[f"{name}_min"], record[f"{name}_max"] = known.min(), known.max()
        records.append(record)
    return pd.DataFrame(records, survey.plots["zone"])


@dataclass(frozen=True)
class Plots:
    """What all methods share. `covered` is the share of each plot that the canopy model shows."""

    survey: Survey
    partner: np.ndarray
    stem_biomass: np.ndarray
    megagrams: float
    covered: np.ndarray

    @cached_property
    def statistics(self) -> pd.DataFrame:
        statistics = crown_statistics(self.survey)
        statistics.iloc[~self.seen] = np.nan
        return statistics

    @cached_property
    def seen(self) -> np.ndarray:
        return self.covered >= LEAST_COVERED

    @cached_property
    def area_ha(self) -> np.ndarray:
        return shapely.area(self.survey.outlines) / 1e4

    @cached_property
    def expansion(self) -> np.ndarray:
        """What turns a sum over a plot's trees into Mg/ha."""
        return self.megagrams / self.area_ha

    @cached_property
    def field_density(self) -> np.ndarray:
        """Mg/ha; NaN for a plot without stems, or with a stem whose biomass is missing."""
        sums = [self.stem_biomass[rows].sum() if len(rows) else np.nan for rows in self.survey.stems_in]
        return np.array(sums) * self.expansion

    @cached_property
    def measured(self) -> np.ndarray:
        """The plots on which the omission model can be fitted."""
        return self.seen & np.isfinite(self.field_density)

    def difference(self, biomass: np.ndarray) -> np.ndarray:
        """The omitted stems' field biomass minus the commissions' predicted biomass, in Mg/ha.

        A tree whose top and stem lie on either side of the outline is one or the other for that plot.
        """
        sums = []
        for tops, stems in zip(self.survey.tops_in, self.survey.stems_in, strict=True):
            omitted, false = (
                stems[~np.isin(stems, self.partner[tops])],
                tops[~np.isin(self.partner[tops], stems)],
            )
            sums.append(self.stem_biomass[omitted].sum() - biomass[false].sum())
        return np.array(sums) * self.expansion


@dataclass(frozen=True)
class PlotBiomass:
    """One method's plot densities. `df` is that of its allometry."""

    plots: Plots
    trees: TreeBiomass
    df: int
    method: str

    @cached_property
    def detected(self) -> np.ndarray:
        """Σb̂·10,000/area over the tops in each plot."""
        sums = np.array([self.trees.biomass[rows].sum() for rows in self.plots.survey.tops_in])
        return np.where(self.plots.seen, sums * self.plots.expansion, np.nan)

    @cached_property
    def omission(self) -> OmissionModel | None:
        measured = self.plots.measured
        if np.count_nonzero(measured) < FEWEST_PLOTS:
            return None
        return fit_omission(
            self.plots.statistics[measured], self.plots.difference(self.trees.biomass)[measured]
        )

    @cached_property
    def correction(self) -> np.ndarray:
        if self.omission is None:
            return np.full(len(self.detected), np.nan)
        return self.omission.predict(self.plots.statistics)

    @cached_property
    def density(self) -> np.ndarray:
        """The detected density plus the predicted correction, where there is one (Xu et al. 2023, equation 11)."""
        return self.detected + np.nan_to_num(self.correction)

    @cached_property
    def estimates(self) -> list[Estimate]:
        return [self._estimate(plot) for plot in range(len(self.detected))]

    def _estimate(self, plot: int) -> Estimate:
        rows, name = self.plots.survey.tops_in[plot], f"trees_{self.method}"
        if not self.plots.seen[plot]:
            note = f"The canopy height model shows only {self.plots.covered[plot]:.0%} of this plot."
            return Estimate(
                math.nan, dict.fromkeys(COMPONENTS, math.nan), math.nan, len(rows), (note,), estimator=name
            )
        parts = self.trees.sum_components(rows)
        components = {part: float(value * self.plots.expansion[plot] ** 2) for part, value in parts.items()}
        df, notes = float(self.df), self._notes(plot)
        if self.omission is None:
            components["omission"] = math.nan
        else:
            df = satterthwaite(
                (np.nansum(list(components.values())), df), (self.omission.mse, self.omission.df)
            )
            components["omission"] = self.omission.mse
        if unknown := [part for part, value in components.items() if math.isnan(value)]:
            known = np.nansum(list(components.values()))
            notes.append(
                f"The variance from {' and '.join(unknown)} is unknown. The other components sum to {known:,.4g}, "
                f"a lower bound, so the standard error is at least {math.sqrt(known):,.4g} Mg/ha."
            )
        return Estimate(
            float(self.density[plot]), components, float(df), len(rows), tuple(notes), estimator=name
        )

    def _notes(self, plot: int) -> list[str]:
        notes = [] if len(self.plots.survey.tops_in[plot]) else ["No tree was detected in this plot."]
        if self.omission is None:
            return [
                *notes,
                "The mean holds the detected trees only, uncorrected for omissions and commissions.",
            ]
        statistics = self.plots.statistics[self.omission.params.index[1:]].to_numpy()
        fitted = statistics[self.plots.measured]
        if ((statistics[plot] < fitted.min(axis=0)) | (statistics[plot] > fitted.max(axis=0))).any():
            notes.append(
                "Its crowns lie outside the measured plots' range, so the correction is extrapolated."
            )
        if not 0.5 <= self.plots.area_ha[plot] / np.median(self.plots.area_ha[self.plots.measured]) <= 2:
            notes.append(
                "Its area differs over twofold from the measured plots', whose omission variance it has."
            )
        if self.density[plot] < 0:
            notes.append(
                "The correction takes the mean below zero. It is not clipped, which would bias averages."
            )
        return notes

"""The steps that estimate from probability plots and from a first-phase sample."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd

from sylvar._errors import warn
from sylvar._io.rasters.layer import Layer
from sylvar._io.tabular.columns import listed
from sylvar._job.fitting import MAPPED
from sylvar._job.inputs import Inputs
from sylvar._job.settings import Plots, Settings
from sylvar._models.store import as_model
from sylvar._raster.aggregate import aggregate
from sylvar._raster.population import domain_areas
from sylvar._raster.predict import predict
from sylvar._report.results import Results
from sylvar._result import ALL, estimate_row
from sylvar.estimate._assistant import right_side
from sylvar.estimate._hierarchical import hierarchical_model
from sylvar.estimate._locate import located, on_mask, zone_rows
from sylvar.estimate._moments import left_out
from sylvar.estimate._population import Where
from sylvar.estimate._units import Design
from sylvar.estimate._zonal import zonal_estimates
from sylvar.estimate._zone_direct import field_sample, raster_strata, srs_in_zone


def plot_rows(job: Settings, inputs: Inputs, results: Results) -> list[pd.DataFrame]:
    """The design-based and model-assisted rows; of plots that are no probability sample, only ``hierarchical``."""
    if not (job.plots and job.plots.probability_sample):
        return [_hierarchical_rows(job, inputs, results)] if job.first_phase else []
    if results.biomass is None:
        return [_direct_rows(job.plots, inputs, results, job.output.level)]
    model = results.model
    rasters: dict[str, Any] = inputs.predictors
    if inputs.map is not None:  # The map stands for a model fitted elsewhere.
        model = as_model(f"{_response(job.plots, results)} ~ 0 + `{MAPPED}`", 1.0, 0.0, sigma=0.0)
        rasters = {MAPPED: inputs.map["prediction"]}
    elif job.model and job.model.fill is not None:
        results.notes.append("[model] fill acts on the model_based rows; the others leave those pixels out.")
    found = zonal_estimates(
        results.plots,
        model,
        rasters,
        inputs.zones,
        inputs.mask,
        strata=inputs.strata,
        cluster=job.plots.cluster,
        first_phase=inputs.first_phase,
        first_phase_formula=job.first_phase.formula if job.first_phase else None,
        correlogram=results.biomass.attrs["correlogram"],
        level=job.output.level,
    )
    results.notes += found.notes
    results.model_checks = found.checks
    # The first row is the plain mean of the whole domain, and a doubt about it concerns every row.
    if doubt := re.search(r"The plots do not look like an equal-probability.*", found.table["note"][0]):
        warn(doubt[0])
    if len(flagged := found.checks.loc[found.checks["flagged"], "zone"]):
        warn(
            f"The plots contradict the map in {len(flagged):,} of the {found.checks['se'].count():,} areas that have "
            f"enough plots to tell: {listed(flagged, 10)}. There model_assisted is safer than model_based. Chance "
            f"alone flags {1 - job.output.level:.0%}."
        )
    return [found.table]


def _response(section: Plots, results: Results) -> str:
    return f"`{section.value}`" if section.value else str(results.response)


def _hierarchical_rows(job: Settings, inputs: Inputs, results: Results) -> pd.DataFrame:
    assert job.first_phase and job.model and results.biomass is not None
    first = located(inputs.first_phase, [results.model, inputs.formulas["first_phase"]], inputs.predictors)
    model = hierarchical_model(
        job.first_phase.formula, first, right_side(results.model.formula), plots=results.plots
    )
    results.notes += model.notes
    biomass = predict(model, inputs.predictors, results.biomass.attrs["correlogram"], fill=job.model.fill)
    return aggregate(biomass, inputs.zones, inputs.mask, level=job.output.level).assign(
        estimator="hierarchical"
    )


def _direct_rows(section: Plots, inputs: Inputs, results: Results, level: float) -> pd.DataFrame:
    """Without a map there are the plots' plain means, and with strata their post-stratified ones."""
    plots: Any = results.plots
    where = Where(inputs.zones, inputs.mask)
    sample = field_sample(
        plots, as_model(f"{_response(section, results)} ~ 1", 0.0, 0.0), Design(section.cluster)
    )
    counted = on_mask(plots, where)
    members = {zone: rows[counted[rows]] for zone, rows in zone_rows(plots, where).items()}
    results.notes += left_out(
        ~np.isin(np.arange(len(plots)), members[ALL]), "plot", "off the mask or in no zone"
    )
    if inputs.mask:
        areas = domain_areas(inputs.mask, inputs.zones).set_index("zone")["area_ha"].to_dict()
    else:
        named = members if inputs.zones is None or isinstance(inputs.zones, Layer) else inputs.zones["zone"]
        areas = dict.fromkeys([ALL, *named], math.nan)
        results.notes.append("Without a mask the srs rows have no area, and so no total.")
    strata = raster_strata(inputs.strata, sample, plots, where) if inputs.strata else None
    table, anywhere = [], np.ones(len(plots), bool)
    for zone, area in areas.items():
        rows = members.get(zone, np.empty(0, np.intp))
        table.append(estimate_row(zone, srs_in_zone(sample, rows, anywhere, 0.0), area, level))
        if strata:
            table.append(estimate_row(zone, *strata.estimate(zone, rows), level))
    return pd.DataFrame(table)

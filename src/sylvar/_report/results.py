"""All that one run found, in the form from which its files and its report are made."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import geopandas as gpd
    import pandas as pd
    import xarray as xr


@dataclass
class Results:
    """The steps fill this in as they run; what belongs to a step that did not run stays empty.

    Attributes
    ----------
    job_name, job_text, settings
        The job file's name, its text, and its checked settings as plain data with the defaults filled in.
    command
        The command line that repeats the run.
    inputs
        Job key, such as "[plots] path" → its files' fingerprints: `path`, `bytes`, `modified`, `sha256`.
    estimates, comparison
        The tables of ``estimates.csv`` and ``comparison.csv``.
    units, level
        Of the estimates and their intervals. The comparison, maps, models and plots stay in `map_units`.
    doubtful
        "plots" or "shots", where their rows are means of a column that may not be biomass.
    model_checks
        With probability plots, a row a zone: `zone`, `n`, `mean_residual`, `se`, `ci_low`, `ci_high`, `flagged`.
    map_coverage
        For the whole domain: `left_out_ha`, `outside_range_share` and `negative_share`.
    model, shot_model
        The models that predict the pixels and the shots.
    plots
        With a column for each variable of the models. `response` names the one that was measured.
    biomass, mask, zones
        The lazy map; the lazy mask, 1 on forest; polygons with a `zone` column, or a raster.
    rasters
        "prediction", "map" or "segments" → where that file can be read while the report is made.
    notes, warnings
        Sentences on what was assumed or done, and on what looks wrong. None is in both.
    dropped
        Input → reason → count.
    truth
        In the demo, each zone's true `mean`, by `zone`.
    """

    job_name: str = ""
    job_text: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    command: str = ""
    version: str = ""
    seed: int = 0
    started: str = ""
    inputs: dict[str, list[dict[str, Any]]] = field(default_factory=dict)

    estimates: "pd.DataFrame | None" = None
    comparison: "pd.DataFrame | None" = None
    model_checks: "pd.DataFrame | None" = None
    units: str = "Mg/ha"
    map_units: str = "Mg/ha"
    level: float = 0.95
    doubtful: list[str] = field(default_factory=list)
    map_coverage: dict[str, float] = field(default_factory=dict)

    model: Any = None
    shot_model: Any = None
    plots: "pd.DataFrame | None" = None
    response: str | None = None
    biomass: "xr.Dataset | None" = None
    mask: "xr.DataArray | None" = None
    zones: "gpd.GeoDataFrame | xr.DataArray | None" = None
    design: Any = None
    rasters: dict[str, Path] = field(default_factory=dict)

    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    dropped: dict[str, dict[str, int]] = field(default_factory=dict)
    truth: "pd.DataFrame | None" = None

    def count_dropped(self, name: str, counts: Mapping[str, int]) -> None:
        """Record what was dropped from an input, if anything."""
        if counts:
            self.dropped[name] = {reason: int(count) for reason, count in counts.items()}

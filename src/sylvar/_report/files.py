"""Files, such as those of an output folder, opened so that they can be drawn."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd
import rasterio
import xarray as xr

from sylvar._errors import InputError
from sylvar._io.rasters.raster import open_raster
from sylvar._raster.map_input import is_map_file, open_map


def opened(path: str | os.PathLike[str]) -> Any:
    """A table for a CSV file, a stored map, both bands of a ``prediction.tif``, or a plain raster."""
    if Path(path).suffix.lower() == ".csv":
        return _table(Path(path).expanduser())
    if is_map_file(path):
        return open_map(path)
    try:
        bands = xr.Dataset({name: open_raster(path, band=name) for name in ("standard_error", "prediction")})
    except InputError:
        return open_raster(path)
    if os.path.isfile(path):
        with suppress(rasterio.RasterioIOError), rasterio.open(path) as file:
            bands["prediction"].attrs |= {"units": file.units[0]} if file.units[0] else {}
    return bands


def _table(path: Path) -> pd.DataFrame:
    try:
        table = pd.read_csv(path, converters={"zone": str})
    except (OSError, ValueError) as error:
        raise InputError(
            f"{path} cannot be read ({error}). Give a job's estimates.csv or comparison.csv."
        ) from None
    if "zone" not in table or not {"ci_low", "verdict"} & set(table):
        raise InputError(f"{path} holds no results. Give a job's estimates.csv or comparison.csv.")
    if path.name == "estimates.csv":
        with suppress(OSError, ValueError, KeyError):  # Without its record, the chart names no units.
            record = json.loads(path.with_name("run.json").read_text("utf-8"))
            table.attrs = {key: record[key] for key in ("units", "level")}
    return table

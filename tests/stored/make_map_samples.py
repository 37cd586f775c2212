"""Write the sample maps of the current format version. Those of earlier versions stay as they are."""

from pathlib import Path

import numpy as np
import rioxarray  # noqa: F401
import xarray as xr

import sylvar as sv
from sylvar._raster.map_description import FORMAT_VERSION

if __name__ == "__main__":
    prediction = np.array([[100.0, 110, 120], [130, np.nan, 150]])
    biomass = xr.Dataset(
        {
            "prediction": (("y", "x"), prediction),
            "residual_sd": (("y", "x"), prediction / 10),
            "loading": (("component", "y", "x"), [prediction / 20, (prediction - 120) / 5]),
        },
        {"y": [1_999_985.0, 1_999_955], "x": [15.0, 45, 75], "component": ["sample:0", "sample:1"]},
        {"correlogram": sv.Exponential(90, 0.25), "df": 40.0, "model": "sample", "notes": ("A sample.",)},
    ).rio.write_crs("EPSG:5070")
    for suffix in ("tif", "zarr"):
        sv.write_map(biomass, Path(__file__).with_name(f"map-v{FORMAT_VERSION}.{suffix}"))

"""A job with every step, on the standard rasters repeated to any size."""

import cases
import design_cases
import numpy as np
import pyproj
from affine import Affine
from harness import DATA


def job(side, zones, shots, maps):
    """Write the inputs and the job file, and return the job file's path."""
    rasters = [cases.forest(), cases.height()]
    mask, height = rasters if side == cases.SIDE else (cases.repeated(path, side) for path in rasters)
    rng, extent = np.random.default_rng(5), min(side, cases.SIDE) * cases.PIXEL
    plots = cases.plots().assign(
        x=cases.WEST + rng.uniform(0, extent, 300), y=cases.NORTH - rng.uniform(0, extent, 300)
    )
    plots.assign(lorey=plots.height).to_csv(DATA / "plots.csv", index=False)
    if not (table := DATA / f"shots-{side}-{shots}.parquet").exists():
        design_cases.shots(side, shots).rename(columns={"height": "lorey"}).drop(columns="track").to_parquet(
            table
        )
    bounds = (cases.WEST, cases.NORTH - side * cases.PIXEL, cases.WEST + side * cases.PIXEL, cases.NORTH)
    west, south, east, north = pyproj.Transformer.from_crs(cases.CRS, 4326, always_xy=True).transform_bounds(
        *bounds
    )
    coarse = rng.normal(138, 20, (int((north - south) * 20) + 1, int((east - west) * 20) + 1)).astype(
        np.float32
    )
    cases.write(DATA / f"coarse-{side}.tif", coarse, Affine(0.05, 0, west, 0, -0.05, north), "EPSG:4326")
    path = DATA / f"job-{side}.toml"
    path.write_text(f"""seed = 1
[domain]
mask = "{mask.name}"
zones = "{cases.zones(zones, side).name}"
[predictors]
height = "{height.name}"
[plots]
path = "plots.csv"
[model]
formula = "agb ~ height"
form = "power"
variance = "proportional"
correlation_range = 200
[shots]
path = "{table.name}"
formula = "agb ~ 0 + I(lorey**2)"
[coarse]
path = "coarse-{side}.tif"
[output]
maps = {str(maps).lower()}
""")
    return path

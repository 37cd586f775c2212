"""Small raster files for tests."""

import numpy as np
import rasterio
from affine import Affine

TRANSFORM = Affine(30, 0, 500_000, 0, -30, 5_000_000)
CRS = "EPSG:32633"


def write_tif(path, array, transform=TRANSFORM, crs=CRS, *, scale=None, offset=None, names=None, **profile):
    """Write a (y, x) or (band, y, x) array and return the path. `profile` takes nodata, tiled, driver, …"""
    bands = np.asarray(array)
    bands = bands.reshape(-1, *bands.shape[-2:]).astype(np.uint8 if bands.dtype == bool else bands.dtype)
    count, height, width = bands.shape
    profile = {"driver": "GTiff", "dtype": bands.dtype, "transform": transform, "crs": crs} | profile
    with rasterio.open(path, "w", count=count, height=height, width=width, **profile) as file:
        file.write(bands)
        if scale is not None:
            file.scales = [scale] * count
        if offset is not None:
            file.offsets = [offset] * count
        if names is not None:
            file.descriptions = names
    return path

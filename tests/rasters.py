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


def write_vrt(path, tiles, shape, transform=TRANSFORM, crs=CRS, *, dtype="Float32", band=""):
    """Write a VRT of (file name, row, column, height, width) tiles. `band` is more XML for its band."""
    sources = "".join(
        f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename><SourceBand>1</SourceBand>'
        f'<SrcRect xOff="0" yOff="0" xSize="{width}" ySize="{height}"/>'
        f'<DstRect xOff="{column}" yOff="{row}" xSize="{width}" ySize="{height}"/></SimpleSource>'
        for name, row, column, height, width in tiles
    )
    path.write_text(
        f'<VRTDataset rasterXSize="{shape[1]}" rasterYSize="{shape[0]}"><SRS>{crs}</SRS>'
        f"<GeoTransform>{', '.join(map(str, transform.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="{dtype}" band="1">{band}{sources}</VRTRasterBand></VRTDataset>'
    )
    return path


def moved(rows, columns, transform=TRANSFORM):
    """The transform of a raster that starts so many pixels further down and right."""
    a, _, c, _, e, f = transform[:6]
    return Affine(a, 0, c + columns * a, 0, e, f + rows * e)


def whole(layer):
    """All of a layer's pixels."""
    return layer.read(layer.grid.window)

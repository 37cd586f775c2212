"""The benchmarks' rasters and zones, made once from seeds and kept in benchmarks/data."""

from xml.sax.saxutils import escape

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from affine import Affine
from harness import DATA

SIDE, PIXEL, CRS = 8192, 30.0, "EPSG:5070"
WEST, NORTH = -1_500_000.0, 3_200_000.0
TRANSFORM = Affine(PIXEL, 0, WEST, 0, -PIXEL, NORTH)


def texture(side, seed):
    """A standard normal field with structure at all scales. It is periodic, so copies of it join up."""
    import scipy.fft

    noise = np.random.default_rng(seed).standard_normal((side, side), dtype=np.float32)
    frequency = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side), dtype=np.float32)
    field = scipy.fft.irfft2(scipy.fft.rfft2(noise) * (frequency + 0.002) ** -1.5, noise.shape)
    return (field - field.mean()) / field.std()


def write(path, values, transform=TRANSFORM, crs=CRS, nodata=None):
    DATA.mkdir(parents=True, exist_ok=True)
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate", "nodata": nodata}
    partial = path.with_suffix(".partial")
    with rasterio.open(
        partial, "w", "GTiff", *values.shape[::-1], 1, crs, transform, values.dtype, **layout
    ) as file:
        file.write(values, 1)
    partial.rename(path)


def height():
    """The standard case: canopy height in metres, with lakes of nodata."""
    if not (path := DATA / "height.tif").exists():
        field = texture(SIDE, 1)
        write(path, np.where(field < -2.3, -9999, 30 / (1 + np.exp(-field))).astype(np.float32), nodata=-9999)
    return path


def forest():
    if not (path := DATA / "forest.tif").exists():
        write(path, (texture(SIDE, 1) > -0.4).astype(np.uint8))
    return path


def zones(count, side=SIDE):
    """Voronoi cells with winding borders, which tile a square of `side` pixels."""
    if not (path := DATA / f"zones-{count}-{side}.gpkg").exists():
        extent, rng = side * PIXEL, np.random.default_rng(count)
        width = extent / count**0.5
        square = shapely.box(WEST, NORTH - extent, WEST + extent, NORTH)
        seeds = shapely.multipoints(rng.uniform(0, extent, (count, 2)) + square.bounds[:2])
        cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=square.buffer(width)))
        cells = shapely.segmentize(
            cells & square.buffer(width, join_style="mitre"), max(width / 80, 8 * PIXEL)
        )

        def wind(points):
            return points + sum(width / k / 3 * np.sin(k * points[:, ::-1] / width) for k in (5, 13, 37))

        shapes = shapely.make_valid(shapely.transform(cells, wind), method="structure") & square
        table = gpd.GeoDataFrame({"zone": [f"z{k}" for k in range(count)]}, geometry=shapes, crs=CRS)
        table[table.area > 0].to_file(path)
    return path


def plots(count=300):
    rng = np.random.default_rng(2)
    table = pd.DataFrame({name: rng.uniform(2, 30, count) for name in ("height", "second", "third")})
    return table.assign(agb=4 * table.height**1.2 * rng.gamma(16, 1 / 16, count))


def repeated(source, side):
    """A VRT of `side`² pixels that repeats a raster."""
    path = DATA / f"{source.stem}-{side}.vrt"
    with rasterio.open(source) as file:
        kind = {"float32": "Float32", "uint8": "Byte"}[file.dtypes[0]]
        nodata = "" if file.nodata is None else f"<NoDataValue>{file.nodata}</NoDataValue>"
        step, crs = file.width, escape(file.crs.to_wkt())
    sources = []
    for top in range(0, side, step):
        for left in range(0, side, step):
            size = f'xSize="{min(step, side - left)}" ySize="{min(step, side - top)}"'
            sources.append(
                f'<SimpleSource><SourceFilename relativeToVRT="1">{source.name}</SourceFilename>'
                f'<SourceBand>1</SourceBand><SrcRect xOff="0" yOff="0" {size}/>'
                f'<DstRect xOff="{left}" yOff="{top}" {size}/></SimpleSource>'
            )
    path.write_text(
        f'<VRTDataset rasterXSize="{side}" rasterYSize="{side}"><SRS>{crs}</SRS>'
        f"<GeoTransform>{', '.join(map(str, TRANSFORM.to_gdal()))}</GeoTransform>"
        f'<VRTRasterBand dataType="{kind}" band="1" blockXSize="512" blockYSize="512">{nodata}'
        f"{''.join(sources)}</VRTRasterBand></VRTDataset>"
    )
    return path


def in_memory(side=4096):
    """Three predictors as chunked DataArrays."""
    import rioxarray  # noqa: F401
    import xarray as xr

    offsets = (np.arange(side) + 0.5) * PIXEL
    rng, coords = np.random.default_rng(3), {"y": NORTH - offsets, "x": WEST + offsets}
    return {
        name: xr.DataArray(2 + 28 * rng.random((side, side), np.float32), coords).rio.write_crs(CRS)
        for name in ("height", "second", "third")
    }

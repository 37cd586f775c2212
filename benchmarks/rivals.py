"""The peers' contenders. They run in the peers' environments, where sylvar is not installed."""

import os

import numpy as np

# GDAL may decode on as many threads as sylvar has.
os.environ["GDAL_NUM_THREADS"] = os.environ.get("DASK_NUM_WORKERS", "1")


def exactextract(raster, zones, strategy):
    import geopandas as gpd
    from exactextract import exact_extract

    def work():
        return exact_extract(raster, gpd.read_file(zones), "mean", strategy=strategy, output="pandas")[
            "mean"
        ].tolist()

    return work


def _values_and_labels(raster, zones, chunk):
    import geopandas as gpd
    import rioxarray
    from rasterio.features import rasterize

    values = rioxarray.open_rasterio(raster, masked=True, chunks=chunk, lock=False).squeeze(drop=True)
    shapes = gpd.read_file(zones).geometry
    codes = zip(shapes, range(1, len(shapes) + 1), strict=True)
    labels = values.copy(data=rasterize(codes, values.shape, transform=values.rio.transform(), dtype="uint8"))
    labels = labels.rename("zone")
    return (
        values if chunk else values.load(),
        labels.chunk(chunk) if chunk else labels,
        np.arange(1, len(shapes) + 1),
    )


def flox(raster, zones, chunk, engine):
    from flox.xarray import xarray_reduce

    def work():
        values, labels, codes = _values_and_labels(raster, zones, chunk)
        # Float32 sums would miss the answer, and numbagg takes no other type than its input's.
        values, wide = (values.astype(float), {}) if engine == "numbagg" else (values, {"dtype": "float64"})
        means = xarray_reduce(values, labels, func="nanmean", expected_groups=codes, engine=engine, **wide)
        return means.values.tolist()

    return work


def xarray_spatial(raster, zones, chunk):
    from xrspatial.zonal import stats

    def work():
        values, labels, codes = _values_and_labels(raster, zones, chunk)
        table = stats(labels, values, stats_funcs=["mean"])
        return (table.compute() if chunk else table).set_index("zone")["mean"].reindex(codes).tolist()

    return work


def rasterstats(raster, zones, preload):
    import geopandas as gpd
    import rasterio
    from rasterstats import zonal_stats

    def work():
        source, options = raster, {}
        if preload:
            with rasterio.open(raster) as file:
                source, options = file.read(1), {"affine": file.transform, "nodata": file.nodata}
        return [row["mean"] for row in zonal_stats(gpd.read_file(zones), source, stats="mean", **options)]

    return work


def xdem():
    import pandas as pd
    from xdem.spatialstats import neff_exact

    sd = np.random.default_rng(4).uniform(10, 50, (100, 100)).ravel()
    points = 30.0 * np.indices((100, 100)).reshape(2, -1).T
    # Its exponential model falls to exp(−3) at its range, where sylvar's falls to 0.05.
    model = pd.DataFrame({"model": ["exponential"], "range": [200 * 3 / np.log(20)], "psill": [1.0]})
    return lambda: float(sd.mean() / np.sqrt(neff_exact(points, sd, model)))


def hilbert_ranks(package, parallel=False):
    import design_cases

    mask = design_cases.mask_array()
    bits = (len(mask) - 1).bit_length()
    if package == "hilbertsfc":
        from hilbertsfc import hilbert_encode_2d

        def encode(x, y):
            return hilbert_encode_2d(x.astype(np.uint16), y.astype(np.uint16), nbits=bits, parallel=parallel)
    else:
        from geopandas.tools.hilbert_curve import _encode

        def encode(x, y):
            return _encode(bits, x, y)

    return lambda: design_cases.ranks_from_keys(mask, encode)[::97, ::97].tolist()

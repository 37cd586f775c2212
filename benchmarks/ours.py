"""sylvar's contenders, the floors, and the plain expressions that they are held against."""

import warnings

import cases
import design_cases
import numpy as np
import rasterio

import sylvar as sv

warnings.simplefilter("ignore", sv.SylvarWarning)


def decode(path):
    """The floor: every tile decoded once, by one thread, into a buffer that is reused."""

    def work():
        with rasterio.Env(GDAL_CACHEMAX=32 << 20), rasterio.open(path) as file:
            buffer = np.empty((512, 4096), file.dtypes[0])
            for top in range(0, file.height, 512):
                for left in range(0, file.width, 4096):
                    rows, columns = min(512, file.height - top), min(4096, file.width - left)
                    file.read(
                        1, window=((top, top + rows), (left, left + columns)), out=buffer[:rows, :columns]
                    )

    return work


def zonal_means(raster, zones):
    return lambda: sv.aggregate(raster, zones)["mean"].tolist()[1:]


def full_error(raster, zones, form, metres):
    variance = "proportional" if form == "power" else "constant"
    model = sv.fit("agb ~ height", cases.plots(), form=form, variance=variance)
    return lambda: sv.aggregate(sv.predict(model, {"height": raster}, sv.Exponential(metres)), zones).se[0]


def spatial_term():
    """The standard error of the mean of 100 × 100 pixels, on a grid whose map distances are ground distances."""
    import rioxarray  # noqa: F401
    import xarray as xr

    offsets = (np.arange(100) + 0.5) * 30
    sd = xr.DataArray(np.random.default_rng(4).uniform(10, 50, (100, 100)), {"y": -offsets, "x": offsets})
    sd = sd.rio.write_crs("+proj=laea +lat_0=45 +lon_0=10 +ellps=WGS84")
    return lambda: sv.aggregate(sv.as_map(sd, sd, sv.Exponential(200))).se[0]


def _three_predictors():
    return sv.fit("agb ~ height + second + third", cases.plots()), cases.in_memory()


def pixel_errors():
    model, rasters = _three_predictors()

    def work():
        result = sv.with_standard_error(sv.predict(model, rasters, sv.Exponential(200))).compute()
        return [result[name].values[::999, ::999].tolist() for name in ("prediction", "standard_error")]

    return work


def pixel_errors_by_xarray(chunk):
    import dask

    model, rasters = _three_predictors()
    table = cases.plots()
    residual = float(((table.agb - model.predict(table)) ** 2).sum() / model.df)
    # Python floats keep the arithmetic in float32, and each pair of terms is taken once: the expression at its best.
    b, cov = np.asarray(model.params).tolist(), np.asarray(model.cov).tolist()
    z = [1.0, *(raster.chunk(chunk) for raster in rasters.values())]

    def work():
        prediction = sum(b[i] * z[i] for i in range(4))
        terms = ((2 - (i == j)) * cov[i][j] * z[i] * z[j] for i in range(4) for j in range(i, 4))
        results = dask.compute(prediction, np.sqrt(sum(terms, residual)))
        return [result.values[::999, ::999].tolist() for result in results]

    return work


def design(geometry):
    mask, shots = design_cases.mask_file(), design_cases.shots(geometry=geometry)
    return lambda: int(sv.design_sample(mask, shots).segments.count)


def ranks(curve):
    mask = design_cases.mask_array()
    return lambda: sv.curve_rank(mask, curve).to_numpy()[::97, ::97].tolist()


def _search(positions, n_pixels):
    found = sv.find_segments(positions, n_pixels)
    return int(found.length), int(found.start)


def healey_search(by_numpy):
    loop = design_cases.healey_loop()
    return lambda: (design_cases.numpy_scan if by_numpy else _search)(*loop)


def national_search(gaps):
    loop = design_cases.national_loop(gaps)
    return lambda: _search(*loop)

"""Brute-force answers that share no code with sylvar, and small rasters to ask them about."""

import geopandas as gpd
import numpy as np
import pyproj
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine

# Lambert's equal-area projection at its centre, where map and ground agree to 1e-7 over a few kilometres.
FLAT = "+proj=laea +lat_0=45 +lon_0=10 +ellps=WGS84"


def raster(values, size=30.0, crs=FLAT, corner=(0.0, 0.0)):
    dx, dy = np.broadcast_to(size, 2)
    height, width = values.shape
    coords = {"y": corner[1] - (np.arange(height) + 0.5) * dy, "x": corner[0] + (np.arange(width) + 0.5) * dx}
    array = xr.DataArray(values, coords, ("y", "x")).rio.write_crs(crs)
    return array.rio.write_transform(Affine(dx, 0, corner[0], 0, -dy, corner[1]))


def zone_table(crs=FLAT, **shapes):
    return gpd.GeoDataFrame({"zone": list(shapes)}, geometry=list(shapes.values()), crs=crs)


def centres(array):
    return np.meshgrid(array.x.values, array.y.values)


def inside(array, shape):
    return shapely.contains_xy(shape, *centres(array))


def earth_centred(x, y, crs):
    crs = pyproj.CRS(crs)
    lon, lat = pyproj.Transformer.from_crs(crs, crs.geodetic_crs, always_xy=True).transform(x, y)
    to_space = pyproj.Proj(proj="cart", a=crs.ellipsoid.semi_major_metre, b=crs.ellipsoid.semi_minor_metre)
    return np.stack(pyproj.Transformer.from_pipeline(to_space.srs).transform(lon, lat, np.zeros_like(x)), -1)


def ground_areas(array):
    """Each pixel's area in m², from the diagonals of its four corners in space."""
    (x, y), (dx, dy) = centres(array), np.abs(array.rio.resolution()) / 2
    a, b, c, d = (earth_centred(x + i * dx, y + j * dy, array.rio.crs) for i in (-1, 1) for j in (-1, 1))
    return np.linalg.norm(np.cross(d - a, c - b), axis=-1) / 2


def dense_pairs(points, u, correlation):
    """Σ uᵢ·uⱼ·ρ(dᵢⱼ) over i ≠ j, for points in space."""
    from scipy.spatial.distance import cdist

    total = 0.0
    for start in range(0, len(u), 500):
        chords = cdist(points[start : start + 500], points)
        arcs = chords if chords.max() < 2e4 else 12_742_000 * np.arcsin(np.minimum(chords / 12_742_000, 1))
        rho = correlation(arcs)
        rho[np.arange(len(rho)), start + np.arange(len(rho))] = 0
        total += u[start : start + 500] @ rho @ u
    return total


def exponential(metres):
    return lambda distance: np.exp(distance * np.log(0.05) / metres)


def dense_terms(values, sd, member, correlation):
    """Pixel count, mean, residual term and spatial term of the member pixels that have a value."""
    member = member & np.isfinite(values.values)
    weights = ground_areas(values)[member]
    weights /= weights.sum()
    u = weights * np.broadcast_to(sd, member.shape)[member]
    points = earth_centred(*(axis[member] for axis in centres(values)), values.rio.crs)
    return member.sum(), weights @ values.values[member], u @ u, dense_pairs(points, u, correlation)


def convolved_pairs(u, size, correlation):
    """The same double sum on a flat lattice, by one float64 convolution with the whole kernel."""
    from scipy.signal import fftconvolve

    rows, columns = np.ogrid[1 - u.shape[0] : u.shape[0], 1 - u.shape[1] : u.shape[1]]
    distance = size * np.hypot(rows, columns)
    return (fftconvolve(u, u[::-1, ::-1]) * np.where(distance > 0, correlation(distance), 0)).sum()

"""A made-up forest as ordinary files, with its truth."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely
from rasterio.features import rasterize
from scipy import fft

from sylvar import _limits
from sylvar._arguments import whole_number
from sylvar._display import PALETTE, axes, html_card, readable, text_card
from sylvar._errors import OutputError
from sylvar._grid import Grid, parse_crs, transformer
from sylvar._io.output.atomic import atomic_path, write_csv, write_vector
from sylvar._result import ALL

FILES = {
    "mask": "forest.tif",
    "height": "height.tif",
    "strata": "strata.tif",
    "biomass": "true_biomass.tif",
    "coarse": "coarse_biomass.tif",
    "zones": "zones.gpkg",
    "plots": "plots.csv",
    "shots": "shots.csv",
}
_CRS = "EPSG:3035"  # Equal-area, so a plain mean of pixels is the true mean.
_PIXEL = 30.0
_RANGE = 200.0
_PLOTS = 400
_NODATA = -9999.0
_ZONES = ("Alder", "Birch", "Cedar", "Fir", "Larch", "Oak")
_BIASED, _BIAS = "Cedar", 1.3


@dataclass(frozen=True, repr=False)
class Landscape:
    """The files of a simulated landscape, and what is true in it. Made by `landscape`.

    Attributes
    ----------
    mask, height, strata
        Rasters: 1 for forest and 0 for the rest; canopy height in m; three classes of that height.
    biomass
        The true biomass in Mg/ha of every forest pixel, which no real survey has.
    coarse
        A coarse biomass map in longitude and latitude. It is 30% too high in `biased_zone`.
    zones
        Six polygons, with their names in the field `name`.
    plots
        A simple random sample of the forest: `plot`, `lon`, `lat`, `agb` (Mg/ha) and `lorey` (m).
    shots
        Lidar footprints along tracks: `track`, `lon`, `lat` and `lorey`.
    truth
        The `area_ha` and true `mean` of the forest in each `zone`, "(all)" first.
    """

    mask: Path
    height: Path
    strata: Path
    biomass: Path
    coarse: Path
    zones: Path
    plots: Path
    shots: Path
    truth: pd.DataFrame
    biased_zone: str

    def plot(self, ax: Any = None) -> Any:
        """Draw the true biomass, the zones and the plots, and return the matplotlib axes."""
        ax = axes(ax, (6.4, 5.2))
        with rasterio.open(self.biomass) as file:
            values = file.read(1, masked=True, out_shape=(min(file.height, 1024), min(file.width, 1024)))
            west, south, east, north = file.bounds
        image = ax.imshow(
            values, extent=(west, east, south, north), vmax=np.percentile(values.compressed(), 99)
        )
        ax.figure.colorbar(image, ax=ax, label="true biomass (Mg/ha)", extend="max")
        zones, plots = gpd.read_file(self.zones), pd.read_csv(self.plots)
        for name, shape in zip(zones["name"], zones.geometry, strict=True):
            ax.plot(*shape.exterior.xy, color="black", linewidth=1)
            ax.text(*shape.centroid.coords[0], name, ha="center", bbox={"color": "white", "pad": 1.5})
        ax.plot(*transformer(4326, _CRS).transform(plots.lon, plots.lat), ".", color=PALETTE[5], markersize=3)
        ax.set(xticks=[], yticks=[], xlabel=f"{(east - west) / 1000:.1f} km; the dots are field plots")
        return ax

    def _card(self) -> tuple[str, dict[str, object]]:
        means = zip(self.truth["zone"], self.truth["mean"], strict=True)
        facts: dict[str, object] = {zone: f"{readable(mean)} Mg/ha" for zone, mean in means}
        return f"Simulated landscape in {self.mask.parent}, and its true means", facts

    def __repr__(self) -> str:
        return text_card(*self._card())

    def _repr_html_(self) -> str:
        return html_card(*self._card())


def landscape(folder: str | os.PathLike[str], *, size: int = 512, seed: int = 0) -> Landscape:
    """Write the files of a simulated survey, whose truth is known.

    With h the canopy height in m, Lorey's height L and the biomass B in Mg/ha are

        L² = 4·h^1.6·u,    B = 0.37·L²·v,

    where u and v are lognormal with mean 1, and their logarithms' correlation falls exponentially to 0.05
    at 200 m. So both ``agb ~ height`` in the power form (McRoberts et al. 2019) and
    ``agb ~ 0 + I(lorey**2)`` (Healey et al. 2012) are right, each with proportional variance.

    Parameters
    ----------
    folder
        Where the files go. Those of an earlier landscape are replaced.
    size
        Pixels of 30 m along each side, from 64.
    seed
        The same seed gives the same landscape.
    """
    size = whole_number(size, "size", 64)
    seed = whole_number(seed, "seed", 0)
    _limits.check(80 * int(size) ** 2, _limits.MEMORY, f"A landscape of {size:,}² pixels")
    paths = {part: Path(folder).expanduser() / name for part, name in FILES.items()}
    # The true biomass, which no real survey has, is written first and marks an earlier landscape.
    if not paths["biomass"].exists() and (
        taken := [path.name for path in paths.values() if os.path.lexists(path)]
    ):
        raise OutputError(
            f"{folder} holds {', '.join(taken)}, which a landscape would replace. Choose another folder."
        )
    random = np.random.default_rng(seed)
    grid = Grid(size, size, 4_290_000.0, 3_240_000.0, _PIXEL, _PIXEL, parse_crs(_CRS).to_wkt())

    forest = _field(random, size, size / 8, 2.2) + 0.25 * _field(random, size, 20, 2.0) > -0.4
    stands = 0.6 * _field(random, size, size / 3, 2.0) + 0.8 * _field(random, size, 30, 1.8)
    height = np.round(np.where(forest, 4 + 32 / (1 + np.exp(0.3 - 0.9 * stands)), 0.5), 1)
    lorey = np.sqrt(4 * height**1.6 * _multiplier(random, size, 0.2))
    biomass = np.where(forest, 0.37 * lorey**2 * _multiplier(random, size, 0.15), np.nan).astype(np.float32)
    zones = _zones(random, grid)
    labels = rasterize(
        zip(zones.geometry, range(6), strict=True), grid.shape, transform=grid.transform, dtype="uint8"
    )

    _write_raster(biomass, grid, paths["biomass"])
    _write_raster(forest.astype(np.uint8), grid, paths["mask"])
    _write_raster(height, grid, paths["height"])
    _write_raster((1 + np.digitize(height, [14, 22])).astype(np.uint8), grid, paths["strata"])
    biased = np.where(labels == _ZONES.index(_BIASED), _BIAS * biomass, biomass)
    _write_raster(*_coarse_map(random, biased, grid), paths["coarse"])
    write_vector(zones, paths["zones"])
    write_csv(_plots(random, grid, biomass, lorey), paths["plots"])
    write_csv(_shots(random, grid, lorey), paths["shots"])
    return Landscape(**paths, truth=_truth(biomass[forest], labels[forest]), biased_zone=_BIASED)


def _field(random: np.random.Generator, size: int, reach: float, smoothness: float) -> np.ndarray:
    """A standardised Matérn field. At `smoothness` 1.5 its correlation is exp(−3d/reach), d in pixels."""
    frequency2 = fft.fftfreq(size)[:, None] ** 2 + fft.rfftfreq(size) ** 2
    amplitude = (1 + (2 * np.pi * reach / 3) ** 2 * frequency2.astype(np.float32)) ** (-smoothness / 2)
    field = fft.irfft2(fft.rfft2(random.standard_normal((size, size), np.float32)) * amplitude, (size, size))
    return (field - field.mean()) / field.std()


def _multiplier(random: np.random.Generator, size: int, spread: float) -> np.ndarray:
    """Lognormal errors of mean 1, by circulant embedding of the exponential correlogram."""
    steps = np.minimum(np.arange(size), size - np.arange(size)).astype(np.float32) * _PIXEL
    correlation = np.float32(0.05) ** (np.hypot(steps[:, None], steps) / _RANGE)
    amplitude = np.sqrt(np.maximum(fft.rfft2(correlation).real, 0))
    field = fft.irfft2(fft.rfft2(random.standard_normal((size, size), np.float32)) * amplitude, (size, size))
    return np.exp(spread * field - spread**2 / 2)


def _zones(random: np.random.Generator, grid: Grid) -> gpd.GeoDataFrame:
    """Voronoi cells around a jittered lattice of 3 × 2 points."""
    west, south, east, north = grid.bounds
    lattice = np.array([((column + 0.5) / 3, (row + 0.5) / 2) for row in (1, 0) for column in range(3)])
    centres = (west, south) + (lattice + random.uniform(-0.12, 0.12, (6, 2))) * (east - west, north - south)
    frame = shapely.box(*grid.bounds)
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=frame, ordered=True)
    return gpd.GeoDataFrame({"name": _ZONES}, geometry=shapely.intersection(cells.geoms, frame), crs=_CRS)


def _coarse_map(random: np.random.Generator, biomass: np.ndarray, grid: Grid) -> tuple[np.ndarray, Grid]:
    """The forest's mean in cells of longitude and latitude, with 10% of noise."""
    west, south, east, north = transformer(_CRS, 4326).transform_bounds(*grid.bounds)
    cells = min(grid.width // 4, 64)
    coarse = Grid(
        cells, cells, west, north, (east - west) / cells, (north - south) / cells, parse_crs(4326).to_wkt()
    )
    step = max(grid.width // 512, 1)
    sample = biomass[::step, ::step]
    rows, columns = np.nonzero(np.isfinite(sample))
    cell = np.ravel_multi_index(
        coarse.locate(*grid.centres(rows * step, columns * step), _CRS)[:2], coarse.shape
    )
    count, total = np.bincount(cell, None, cells**2), np.bincount(cell, sample[rows, columns], cells**2)
    means = total / np.where(count, count, np.nan) * random.normal(1, 0.1, cells**2)
    return means.reshape(coarse.shape).astype(np.float32), coarse


def _located(grid: Grid, rows: np.ndarray, columns: np.ndarray) -> dict[str, np.ndarray]:
    longitude, latitude = transformer(_CRS, 4326).transform(*grid.centres(rows, columns))
    return {"lon": np.round(longitude, 6), "lat": np.round(latitude, 6)}


def _plots(random: np.random.Generator, grid: Grid, biomass: np.ndarray, lorey: np.ndarray) -> pd.DataFrame:
    chosen = np.sort(random.choice(np.flatnonzero(np.isfinite(biomass)), _PLOTS, replace=False))
    rows, columns = np.unravel_index(chosen, grid.shape)
    measured = {"agb": biomass[rows, columns].round(1), "lorey": lorey[rows, columns].round(2)}
    return pd.DataFrame({"plot": np.arange(1, _PLOTS + 1), **_located(grid, rows, columns), **measured})


def _shots(random: np.random.Generator, grid: Grid, lorey: np.ndarray) -> pd.DataFrame:
    """Footprints 60 m apart on rising and falling tracks, a fifth of them lost under clouds."""
    size, count = grid.width, min(grid.width // 4, 120)
    clear = _field(random, size, size / 20, 2.0) < 0.85
    along = np.arange(0, size, 2 / np.hypot(1, 0.45))
    track = np.repeat(np.arange(count), along.size)
    crossings = (np.arange(count) + random.uniform(0, 1, count)) / count * 1.45 * size - 0.225 * size
    rows = np.tile(along, count)
    columns = np.floor(crossings[track] + np.where(track % 2, 0.45, -0.45) * (rows - size / 2)).astype(int)
    rows = rows.astype(int)
    kept = (columns >= 0) & (columns < size) & clear[rows, np.clip(columns, 0, size - 1)]
    rows, columns = rows[kept], columns[kept]
    return pd.DataFrame(
        {"track": track[kept] + 1, **_located(grid, rows, columns), "lorey": lorey[rows, columns].round(2)}
    )


def _truth(biomass: np.ndarray, labels: np.ndarray) -> pd.DataFrame:
    count, total = np.bincount(labels, None, 6), np.bincount(labels, biomass, 6)
    count, total = np.r_[count.sum(), count], np.r_[total.sum(), total]
    means = total / np.where(count, count, np.nan)
    return pd.DataFrame({"zone": [ALL, *_ZONES], "area_ha": count * _PIXEL**2 / 1e4, "mean": means})


def _write_raster(values: np.ndarray, grid: Grid, path: Path) -> None:
    nodata = _NODATA if values.dtype.kind == "f" else None
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate", "zlevel": 1}
    with (
        atomic_path(path) as temporary,
        rasterio.open(
            temporary,
            "w",
            "GTiff",
            grid.width,
            grid.height,
            1,
            grid.crs,
            grid.transform,
            values.dtype,
            nodata,
            **layout,
        ) as file,
    ):
        file.write(np.nan_to_num(values, nan=_NODATA), 1)

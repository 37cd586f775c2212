"""The maps show the right values in the right places, for a bounded amount of reading."""

import geopandas as gpd
import matplotlib
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from report.reading import pixels_of
from scipy.stats import spearmanr

import sylvar as sv
from sylvar._io.rasters.band import StoredBand
from sylvar._raster.map_input import read_map
from sylvar._report import lattice, thumbnail


def test_the_colours_follow_the_written_map(full):
    with rasterio.open(full.outcome.out / "prediction.tif") as file:
        band = file.read(1, masked=True)
    pixels = pixels_of(full.drawings("maps")[0])
    pixels = pixels[np.ix_(*(((np.arange(128) + 0.5) * side / 128).astype(int) for side in pixels.shape[:2]))]
    assert np.array_equal(pixels[..., 3] == 0, band.mask)
    scale = matplotlib.colormaps["viridis"](np.arange(256))[:, :3] * 255
    places = abs(pixels[~band.mask][:, None, :3] - scale).sum(axis=2).argmin(axis=1)
    assert spearmanr(places, band.compressed()).statistic > 0.99
    assert "Mean of a zone (Mg/ha)" in full.drawings("maps")[2]


def test_a_zone_inside_another_keeps_its_own_estimate(land):
    grid = read_map(sv.as_map(land.biomass))[0].grid
    west, south, east, north = grid.bounds
    shapes = [shapely.box(west, south, west + 960, south + 960), shapely.box(*grid.bounds)]
    zones = gpd.GeoDataFrame({"zone": ["corner", "whole"]}, geometry=shapes, crs=3035)
    rows = pd.DataFrame({"zone": ["(all)", "whole", "corner"], "mean": [0, 1, 2], "se": [0, 10, 20]})
    picture = thumbnail.zone_thumbnail(zones, rows, grid)
    expected = np.ones((640, 640))
    expected[480:, :160] = 2
    assert picture.grid.bounds == (west, south, east, north)
    assert np.array_equal([picture.prediction, picture.standard_error], [expected, 10 * expected])


@pytest.mark.parametrize("overviews", [False, True])
def test_a_large_map_is_not_read_whole(tmp_path, monkeypatch, overviews):
    """Each pixel holds its own column, so a value says where it came from."""
    side, budget, read = 4096, 2**23, []
    layout = {"tiled": True, "compress": "deflate", "zlevel": 1, "predictor": 2}
    transform = rasterio.Affine(30, 0, 4e6, 0, -30, 3e6)
    with rasterio.open(
        tmp_path / "map.tif", "w", "GTiff", side, side, 1, 3035, transform, "int16", **layout
    ) as file:
        file.write(np.broadcast_to(np.arange(side, dtype=np.int16), (1, side, side)))
        file.build_overviews([4, 16] * overviews)
    source, _ = read_map(sv.as_map(tmp_path / "map.tif", sd=5))
    original = StoredBand.read
    monkeypatch.setattr(
        StoredBand, "read", lambda band, window: read.append(window) or original(band, window)
    )
    monkeypatch.setattr(lattice, "READING_BUDGET", budget)
    monkeypatch.setattr(lattice, "_FEWEST_POINTS", 2)
    picture = thumbnail.make_thumbnail(source)
    width = picture.grid.width
    assert len(read) * 256**2 * 2 <= budget and (width == 640) == overviews
    assert ("overviews of the input" if overviews else "is a sample") in picture.remarks[0]
    # Picking the nearest twice, for the overview (4 pixels) and for the picture (half of 6.4), shifts a value.
    assert abs(picture.prediction - (np.arange(width) + 0.5) * side / width).max() <= (
        7.2 if overviews else 1
    )
    assert (picture.standard_error == 5).all()

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from job.running import COARSE, MODEL, PLOTS, PREDICTORS, SHOTS, run
from report.reading import ODD_NAMES, Page

import sylvar as sv


@pytest.fixture(scope="session")
def land(tmp_path_factory):
    return sv.simulate.landscape(tmp_path_factory.mktemp("report") / "inputs", size=128, seed=1)


@pytest.fixture(scope="session")
def page_of(land):
    """Runs a job beside the landscape. With `zones`, that many a side are squares; the first have odd names."""

    def page(text, out, zones=0):
        folder = land.mask.parents[1]
        if zones:
            with rasterio.open(land.mask) as file:
                size, (west, south) = file.width * file.res[0] / zones, file.bounds[:2]
            x, y = np.mgrid[:zones, :zones].reshape(2, -1) * size + [[west], [south]]
            names = [*ODD_NAMES, *(f"District {number}" for number in range(len(ODD_NAMES), zones**2))]
            squares = gpd.GeoDataFrame(
                {"name": names}, geometry=shapely.box(x, y, x + size, y + size), crs=3035
            )
            squares.to_file(folder / f"{out}.gpkg")
            text = f'[domain]\nmask = "inputs/forest.tif"\nzones = "{out}.gpkg"\n{text}'
        return Page(run(folder, text, out=out, report=True))

    return page


@pytest.fixture(scope="session")
def full(page_of):
    """The report of a job with every step, on 64 zones."""
    plots, shots = PLOTS + "probability_sample = true\n", SHOTS + 'formula = "agb ~ 0 + I(lorey**2)"\n'
    return page_of(PREDICTORS + plots + MODEL + shots + COARSE, "full", zones=8)

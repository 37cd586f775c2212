import numpy as np
import pandas as pd
import pytest

import sylvar as sv


@pytest.fixture(scope="session")
def landscape():
    return sv.simulate.population(3, size=60)


@pytest.fixture(scope="session")
def units(landscape):
    """The landscape's pixels as a table, with a district for each quarter."""
    table = landscape.drop_vars("spatial_ref").to_dataframe().reset_index()
    east, south = table.x > table.x.mean(), table.y < table.y.mean()
    return table.assign(district=pd.Series(np.array(["NW", "NE", "SW", "SE"])[east + 2 * south]))


@pytest.fixture(scope="session")
def first(units):
    return units.sample(400, random_state=1)


@pytest.fixture(scope="session")
def plots(first):
    return first.iloc[:80]


@pytest.fixture(scope="session")
def districts(landscape):
    import geopandas as gpd
    from shapely import box

    west, south, east, north = landscape.rio.bounds()
    x, y = (west + east) / 2, (south + north) / 2
    shapes = [box(west, y, x, north), box(x, y, east, north), box(west, south, x, y), box(x, south, east, y)]
    return gpd.GeoDataFrame({"zone": ["NW", "NE", "SW", "SE"]}, geometry=shapes, crs=landscape.rio.crs)

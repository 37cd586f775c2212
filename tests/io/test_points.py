import copy

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from geopandas.testing import assert_geodataframe_equal
from pyproj import Transformer

import sylvar as sv
from sylvar._grid import Grid
from sylvar._io.tabular import point_array
from sylvar._io.tabular.points import read_coordinates

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")


def grid(west, north, size, epsg):
    return Grid.from_transform((100, 100), Affine(size, 0, west, 0, -size, north), epsg)


UTM = grid(300_000, 460_000, 100, 32622)
X, Y = [301_000.0, 305_000.0], [451_000.0, 459_000.0]
LON, LAT = Transformer.from_crs(32622, 4326, always_xy=True).transform(X, Y)


@pytest.mark.parametrize(
    ("x", "y", "epsg"),
    [
        ("Lon", "LAT", 4326),
        (" longitude ", "Latitude", 4326),
        ("lon_lowestmode", "lat_lowestmode", 4326),
        ("LON_PUBLIC", "LAT_PUBLIC", 4326),
        ("decimalLongitude", "decimalLatitude", 4326),
        ("Long (°E)", "Lat (°N)", 4326),
        ("POINT_X", "POINT_Y", None),
        ("easting", "Northing (m)", None),
        ("UTM_E", "UTM_N", None),
        ("X", "y ", None),
    ],
)
def test_coordinate_columns_are_found(x, y, epsg):
    points = sv.read_points(pd.DataFrame({y: [4.0], "agb_x": 1, "agb_y": 2, "max": 3, x: [-52.0]}))
    assert points.geometry[0] == shapely.Point(-52, 4)
    assert (points.crs and points.crs.to_epsg()) == epsg
    assert any("EPSG:4326" in note for note in points.attrs["notes"]) == bool(epsg)


def test_the_crs_chooses_between_two_pairs():
    table = pd.DataFrame({"x": X, "y": Y, "lon": LON, "lat": LAT})
    assert sv.read_points(table).geometry.x.tolist() == LON
    assert sv.read_points(table, crs=32622).geometry.x.tolist() == X


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        ({"a": X, "b": Y}, {}, "Name them with x= and y=, from 'a', 'b'"),
        ({"x_1": X, "y_1": Y, "x_2": X, "y_2": Y}, {}, "several pairs"),
        ({"x": X, "y": Y}, {"x": "x"}, "only one of x and y"),
        ({"x": X, "y": Y}, {"crs": "UTM twenty"}, "not a coordinate system"),
        ({"x": X, "y": Y}, {"crs": 4326}, "give the right crs"),
        ({"x": LON, "y": LAT}, {"like": UTM}, "has no CRS.*crs='EPSG:4326'"),
        ({"x": LON, "y": LAT}, {"like": grid(-5e5, 5e5, 1e4, 5070)}, "has no CRS"),
        ({"x": X, "y": [10, 20]}, {"like": grid(-180, 90, 1.8, 4326)}, "has no CRS"),
        ({"x": Y, "y": X}, {"like": UTM}, "x and y look swapped"),
        ({"lon": LAT, "lat": LON}, {"like": UTM}, "longitude and latitude look swapped"),
        ({"lon": [44.0], "lat": [-107.0]}, {}, "latitude look swapped"),
        ({"lon": LON, "lat": LAT}, {"x": "lat", "y": "lon"}, "are swapped"),
        ({"lon": LON, "lat": LAT}, {"crs": 32622}, "hold degrees"),
        ({"lon": ["52°W"], "lat": [4]}, {}, "'52°W' is not a number"),
        ({"x": [None], "y": [1]}, {}, "no rows with coordinates"),
        ({"wkt": ["LINESTRING (0 0, 1 1)"]}, {}, "1 line"),
    ],
)
def test_doubtful_coordinates_are_refused(table, options, message):
    with pytest.raises(sv.InputError, match=message):
        sv.read_points(pd.DataFrame(table), **options)


def test_x_and_y_take_the_rasters_crs_now_or_later():
    table = pd.DataFrame({"x": X, "y": Y})
    waiting = sv.read_points(table)
    for points in (sv.read_points(table, like=UTM), sv.read_points(waiting, like=UTM)):
        assert points.crs.to_epsg() == 32622
        assert points.geometry.x.tolist() == X
        assert "2 of 2 points then fall on them" in points.attrs["notes"][0]
    assert waiting.crs is None and waiting.attrs["notes"] == [] and list(table) == ["x", "y"]


def test_points_are_moved_to_the_grid_and_a_second_reading_changes_nothing():
    table = pd.DataFrame({"E": [*LON, -9999, None], "N": [*LAT, 4, 4], "agb": [1, 2, 3, 4]})
    with pytest.warns(sv.SylvarWarning, match="2 of 4 rows were dropped"):
        points = sv.read_points(table, "e", "n", "EPSG:4326", like=UTM)
    np.testing.assert_allclose(points.get_coordinates(), np.c_[X, Y], atol=1e-6, rtol=0)
    assert points.attrs["dropped"] == {"no coordinates": 2}
    for arguments in ((), (None, None, 4326), ("e", "n", 4326)):
        again = sv.read_points(points, *arguments, like=UTM)
        assert_geodataframe_equal(again, points)
        assert (again.attrs["notes"], again.attrs["dropped"]) == (
            points.attrs["notes"],
            points.attrs["dropped"],
        )
    with pytest.raises(sv.InputError, match="is stored in WGS 84 / UTM zone 22N, but crs says"):
        sv.read_points(points, crs=3857)


def test_polygons_stay_polygons_and_stand_at_their_centroids():
    squares = [shapely.box(x - 10, y - 10, x + 10, y + 10) for x, y in zip(X, Y, strict=True)]
    plots = gpd.GeoDataFrame({"agb": [1, 2, 3, 4]}, geometry=[*squares, None, shapely.Point()], crs=32622)
    plots = plots.to_crs(4326).rename_geometry("outline")
    np.testing.assert_allclose(sv.read_points(plots, like=UTM).area, 400)
    table, x, y = read_coordinates(plots, like=UTM)
    np.testing.assert_allclose(np.c_[x, y], np.c_[X, Y], atol=1e-3, rtol=0)
    assert table.to_dict("list") == {"agb": [1, 2]}
    assert plots.crs.to_epsg() == 4326


def test_shapes_written_as_text_and_geojson_in_metres(tmp_path):
    (tmp_path / "gee.csv").write_text('agb,.geo\n1,"{""type"":""Point"",""coordinates"":[-52,4]}"\n')
    assert sv.read_points(tmp_path / "gee.csv").geometry[0] == shapely.Point(-52, 4)
    (tmp_path / "m.geojson").write_text(gpd.GeoDataFrame(geometry=gpd.points_from_xy(X, Y)).to_json())
    assert sv.read_points(tmp_path / "m.geojson", like=UTM).geometry.x.tolist() == X


def test_coordinates_keep_only_the_columns_asked_for(tmp_path):
    pd.DataFrame({"lon": LON, "lat": LAT, "RH98": [1, 2], "note": "a", "id": 7}).to_csv(tmp_path / "s.csv")
    shots = read_coordinates(tmp_path / "s.csv", like=UTM, columns=["rh98"], optional=["ID", "track"])
    assert shots.table.to_dict("list") == {"rh98": [1, 2], "ID": [7, 7]}
    np.testing.assert_allclose(shots.x, X)
    assert shots.crs.to_epsg() == 32622


def test_deferred_points_behave_as_ordinary_ones(monkeypatch, tmp_path):
    table = pd.DataFrame({"x": np.arange(20.0), "y": np.arange(20.0) ** 2})
    ordinary = sv.read_points(table, crs=3857)
    monkeypatch.setattr(point_array, "MANY", 3)

    def edited(points):
        points.loc[2, "geometry"] = shapely.Point(9, 9)
        return points

    def stored(points):
        points.to_parquet(tmp_path / "p.parquet")
        return gpd.read_parquet(tmp_path / "p.parquet")

    for step in (
        *(copy.deepcopy, edited, stored, sv.read_points),
        lambda points: points[points.x > 4].iloc[::-2],
        lambda points: points.take([3, 1, -1, 4]).reindex([1, 99, 3]),
        lambda points: pd.concat([points, points]).to_crs(4326),
        lambda points: points.set_geometry(points.buffer(1)).cx[2:5, :],
        lambda points: points.merge(table, on="x").sjoin(ordinary),
        lambda points: points.assign(geometry=points.geometry.shift(1)),
        lambda points: points.set_geometry(copy.copy(points.geometry.array)),
    ):
        assert_geodataframe_equal(step(sv.read_points(table, crs=3857)), step(ordinary.copy()))

    points = sv.read_points(table, crs=3857)
    edited(points.copy())
    table.loc[2, "x"] = 50
    assert points.geometry[2] == shapely.Point(2, 4)
    assert table["y"].tolist() == read_coordinates(sv.read_points(points)).y.tolist()
    assert point_array.are_deferred(points.geometry.array)


def test_real_plots(data):
    plots = sv.read_points(data / "bighorn" / "fia_plots_wyoming.csv", crs=4269)
    districts = sv.read_zones(data / "bighorn" / "WYbighorn_districtbnd.shp", "districtna")
    inside = plots.sjoin(districts)
    assert sorted(inside["zone"].value_counts()) == [16, 19, 21]
    assert inside["agb_mg_ha"].mean() == pytest.approx(56.3, abs=0.05)

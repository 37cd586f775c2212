import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from affine import Affine
from geopandas.testing import assert_geodataframe_equal
from shapely import box

import sylvar as sv
from sylvar import _limits
from sylvar._grid import Grid

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")

SQUARES = [box(0, 0, 2, 2), box(5, 5, 6, 6), box(1, 0, 3, 2)]


def layer(shapes=SQUARES, crs=32622, **columns):
    return gpd.GeoDataFrame(columns, geometry=list(shapes), crs=crs)


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson"])
def test_features_with_one_name_are_merged_in_order_of_first_appearance(tmp_path, suffix):
    layer(Name=["Zürich", "A", " Zürich"], state="x", area=[4, 1, 5]).to_file(tmp_path / f"z.{suffix}")
    zones = sv.read_zones(tmp_path / f"z.{suffix}", "name")
    assert zones["zone"].tolist() == ["Zürich", "A"]
    assert zones.area.tolist() == [6, 1]
    assert list(zones) == ["zone", "Name", "state", "geometry"]
    assert "3 features were merged by name into 2 zones" in zones.attrs["notes"][0]
    for field in (None, "name", "zone"):
        assert_geodataframe_equal(again := sv.read_zones(zones, field), zones)
        assert again.attrs["notes"] == zones.attrs["notes"]


def test_overlapping_and_nested_zones_stay_whole():
    zones = sv.read_zones(layer([box(0, 0, 4, 4), box(1, 1, 2, 2), box(3, 3, 5, 5)], id=[3, 2, 1]))
    assert dict(zip(zones["zone"], zones.area, strict=True)) == {"3": 16, "2": 1, "1": 4}


@pytest.mark.parametrize(
    ("shape", "area"),
    [
        (shapely.Polygon([(0, 0), (2, 2), (2, 0), (0, 2)]), 2),
        (shapely.MultiPolygon([SQUARES[0], SQUARES[2]]), 6),
        (shapely.Polygon([(0, 0), (2, 0), (2, 2), (5, 5), (2, 2), (0, 2)]), 4),
        (shapely.GeometryCollection([SQUARES[0], SQUARES[2], shapely.Point(9, 9)]), 6),
    ],
)
def test_invalid_shapes_are_repaired_with_a_note(shape, area):
    features = layer([shape], zone=["a"])
    with pytest.warns(sv.SylvarWarning, match="repaired"):
        zones = sv.read_zones(features)
    assert zones.is_valid.all() and zones.area[0] == area and zones.geom_type[0].endswith("Polygon")
    assert features.geometry[0] is shape


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ([1.0, 2.5, np.nan], ["1", "2.5", "(unnamed 3)"]),
        (["01001", "1001", "NA"], ["01001", "1001", "NA"]),
        ([None, " ", "=1+1"], ["(unnamed 1)", "(unnamed 2)", "=1+1"]),
        (pd.Categorical(["b", "<b>x</b>", "a"]), ["b", "<b>x</b>", "a"]),
        (pd.array([91680600300633871, None, 1]), ["91680600300633871", "(unnamed 2)", "1"]),
    ],
)
def test_names_are_text(names, expected):
    assert sv.read_zones(layer(code=names, zone="old"), "code")["zone"].tolist() == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({}, "123"),
        ({"NAME": list("abc"), "other": list("xyz")}, "abc"),
        ({"id": [7, 8, 9], "county": list("abc"), "state": "s"}, "abc"),
        ({"fips": list("xyz"), "county": list("abc")}, "123"),
    ],
)
def test_a_field_left_out_is_chosen_and_said(columns, expected):
    zones = sv.read_zones(layer(**columns))
    assert zones["zone"].tolist() == list(expected)
    assert len(zones.attrs["notes"]) == 1


def test_a_ring_across_the_antimeridian_is_not_repaired_into_a_belt():
    ring = np.array([(170, 0), (185, 0), (190, 10), (178, 10), (175, 4), (170, 10)])
    wrapped = shapely.Polygon(np.c_[(ring[:, 0] + 180) % 360 - 180, ring[:, 1]])
    halves = shapely.MultiPolygon([box(170, 0, 180, 1), box(-180, 0, -170, 1)])
    zones = sv.read_zones(layer([wrapped, halves, box(-180, -90, 180, 90)], 4326))
    assert zones.geometry.tolist() == [shapely.Polygon(ring), halves, box(-180, -90, 180, 90)]


def test_features_without_area_are_dropped_and_counted():
    shapes = [shapely.force_3d(SQUARES[0]), None, shapely.Point(1, 1), shapely.Polygon()]
    with pytest.warns(sv.SylvarWarning, match="left out: 'b', 'c'"):
        zones = sv.read_zones(layer(shapes, name=list("abca")))
    assert zones.geometry.tolist() == SQUARES[:1]
    assert zones.attrs["dropped"] == {"not a polygon": 3}


@pytest.mark.parametrize(
    ("zones", "field", "message"),
    [
        (layer(name=["(all)", "a", "b"]), None, "the name of the whole domain"),
        (layer(district=list("abc")), "distrct", "Did you mean 'district'"),
        (layer([shapely.Point(0, 0)]), None, "holds no polygons"),
        (layer([]), None, "holds no polygons"),
        (pd.DataFrame({"a": [1]}), None, "holds no shapes"),
        (layer([box(44, -108, 45, -107)], 4326), None, "look swapped"),
    ],
)
def test_unusable_zones_are_refused(zones, field, message):
    with pytest.raises(sv.InputError, match=message):
        sv.read_zones(zones, field)


def test_zones_without_a_crs_take_the_rasters_only_if_they_fit():
    def grid(west):
        return Grid.from_transform((10, 10), Affine(1, 0, west, 0, -1, 10), 32622)

    bare = layer(crs=None)
    assert sv.read_zones(bare, like=grid(0)).crs.to_epsg() == 32622
    assert sv.read_zones(bare, crs=4326).crs.to_epsg() == 4326
    assert sv.read_zones(bare).crs is None and bare.crs is None
    with pytest.raises(sv.InputError, match="has no CRS"):
        sv.read_zones(bare, like=grid(5000))


def test_too_many_zones_are_refused(monkeypatch):
    monkeypatch.setattr(_limits, "ZONES", _limits.ZONES._replace(maximum=2))
    with pytest.raises(sv.LimitError, match="3 zones"):
        sv.read_zones(layer())


def test_real_counties_merge_into_regions(data):
    counties = sv.read_zones(data / "washington" / "counties.gpkg", "county")
    regions = sv.read_zones(data / "washington" / "counties.gpkg", "fia_unit")
    assert (len(counties), len(regions)) == (39, 5)
    assert regions.area.sum() == pytest.approx(counties.area.sum())

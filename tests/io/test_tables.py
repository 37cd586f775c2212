import gzip
import zipfile

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sylvar as sv
from sylvar import _limits
from sylvar._io.tabular.tables import find_column, labels, numeric_columns, read_table

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")

SHOT = 91680600300633871
FORMATS = [
    "csv",
    "CSV",
    "tsv",
    "csv.gz",
    "csv.zip",
    "xlsx",
    "parquet",
    "geoparquet",
    "gpkg",
    "geojson",
    "shp",
    "zip",
]


def plots():
    table = {
        "name": ["Forêt", "B", "C"],
        "code": ["01001", "53033", "06001"],
        "shot": pd.array([SHOT, None, 5], "Int64"),
        "agb": [1.234, -9999, 300],
        "lon": [5.5, 5.6, 5.7],
        "lat": [45.1, 45.2, 45.3],
    }
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["lon"], table["lat"]), crs=4326)


def save(folder, kind):
    path, features = folder / f"plots.{kind}", plots()
    table = pd.DataFrame(features.drop(columns="geometry"))
    if kind == "zip":
        features.to_file(folder / "plots.shp")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("__MACOSX/gis/._plots.shp", "x")
            archive.writestr("README.txt", "x")
            for part in ("shp", "shx", "dbf", "prj"):
                archive.write(folder / f"plots.{part}", f"gis/plots.{part}")
    elif kind == "xlsx":
        table.astype({"shot": "string"}).to_excel(path, index=False, startrow=2, startcol=1)
    elif kind.endswith("parquet"):
        (table if kind == "parquet" else features).to_parquet(path)
    elif "sv" in kind.lower():
        table.to_csv(path, index=False, sep="\t" if kind == "tsv" else ",")
    else:
        features.to_file(path)
    return path


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    return {kind: save(tmp_path_factory.mktemp("format"), kind) for kind in FORMATS}


@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_gives_the_same_plots(files, kind):
    points = sv.read_points(files[kind])
    assert points["name"].tolist() == ["Forêt", "B", "C"]
    assert points["code"].tolist() == ["01001", "53033", "06001"]
    assert labels(points["shot"]).tolist() == [str(SHOT), None, "5"]
    np.testing.assert_array_equal(points["agb"], [1.234, np.nan, 300])
    assert points.geometry.x.tolist() == [5.5, 5.6, 5.7]
    assert points.crs.to_epsg() == 4326
    chosen = read_table(str(files[kind]), columns=["LAT", "name"])
    assert chosen.to_dict("list") == {"LAT": [45.1, 45.2, 45.3], "name": ["Forêt", "B", "C"]}
    assert chosen.attrs["source"] == f"plots.{kind}"


def test_several_layers_are_asked_for(tmp_path):
    plots().to_file(tmp_path / "p.gpkg", layer="2010")
    plots()[:1].to_file(tmp_path / "p.gpkg", layer="2020")
    with zipfile.ZipFile(tmp_path / "p.zip", "w") as archive:
        archive.writestr("2010.csv", "a\n1\n2\n")
        archive.writestr("../2020.csv", "a\n1\n")
    with pd.ExcelWriter(tmp_path / "p.xlsx") as book:
        plots()[["agb", "lon"]].to_excel(book, sheet_name="2010")
        plots()[["agb", "lon"]][:1].to_excel(book, sheet_name="2020")
    for path in sorted(tmp_path.iterdir()):
        with pytest.raises(sv.InputError, match=r"holds 2 .*layer=.*2010"):
            read_table(path)
        with pytest.raises(sv.InputError, match=r"has no .* '1999'"):
            read_table(path, layer="1999")
        assert len(read_table(path, layer="2020")) == 1


def test_a_workbook_as_people_keep_it(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read this first"])
    sheet = book.create_sheet("Plots")
    rows = [["Survey"], [], ["code", "agb", "h", "n"], [None, "Mg/ha", "m"], [1001, 1.234, "2,5", "1,234"]]
    for row in [*rows, [53033, "#N/A", "3", "many"], ["Total", 1.234]]:
        sheet.append(row)
    sheet["A5"].number_format = "00000"
    book.save(tmp_path / "p.xlsx")
    table = read_table(tmp_path / "p.xlsx")
    assert table["code"].tolist() == ["01001", "53033"]
    np.testing.assert_array_equal(numeric_columns(table, ["agb", "h"]), [[1.234, 2.5], [np.nan, 3]])
    with pytest.raises(sv.InputError, match=r"p\.xlsx, row 6, column 'n': 'many'"):
        numeric_columns(table, ["n"])


@pytest.mark.parametrize("part", ["shx", "dbf", "shp"])
def test_a_shapefile_that_is_not_whole_is_refused(tmp_path, part):
    path = save(tmp_path, "shp")
    damaged = path.with_suffix(f".{part}")
    damaged.write_bytes(damaged.read_bytes()[:-9])
    with pytest.raises(sv.InputError, match=f"plots.{part} is cut short"):
        read_table(path)
    damaged.unlink()
    with pytest.raises(sv.InputError, match=f"plots.{part}"):
        read_table(path)


@pytest.mark.parametrize(("old", "new"), [('"Feature",', '"Feature.",'), ("[ 5.5, 45.1 ]", '[ "a", 45.1 ]')])
def test_geojson_features_are_not_skipped_in_silence(files, tmp_path, old, new):
    (path := tmp_path / "p.geojson").write_text(files["geojson"].read_text().replace(old, new, 1))
    with pytest.raises(sv.InputError, match="some are not valid GeoJSON"):
        read_table(path)


def test_a_table_in_memory_is_taken_and_never_changed():
    table = pd.DataFrame(
        {" AGB ": [1, -9999, None], "Tree Height": ["1.234", "NA", 3], "ok": True}, index=[7, 8, 9]
    )
    before = table.copy()
    numeric = numeric_columns(read_table(table), ["agb", "tree_height", "ok"])
    np.testing.assert_array_equal(numeric, [[1, 1.234, 1], [np.nan, np.nan, 1], [np.nan, 3, 1]])
    assert numeric.index.tolist() == [7, 8, 9]
    numeric.iloc[0, 0] = 5
    pd.testing.assert_frame_equal(table, before)
    assert table.attrs == {}
    assert find_column(table, "agb") == " AGB "
    with pytest.raises(sv.InputError, match="Did you mean 'Tree Height'"):
        find_column(table, "treeheight")
    with pytest.raises(sv.InputError, match="a path or a DataFrame"):
        read_table(5)


@pytest.mark.parametrize(
    ("limit", "kind"),
    [
        ("TABLE_BYTES", "csv"),
        ("TABLE_ROWS", "csv"),
        ("TABLE_ROWS", "parquet"),
        ("TABLE_ROWS", "gpkg"),
        ("TABLE_COLUMNS", "csv"),
        ("UNZIPPED_BYTES", "zip"),
        ("UNZIPPED_BYTES", "csv.gz"),
        ("WORKBOOK_BYTES", "xlsx"),
        ("MEMORY", "csv"),
    ],
)
def test_limits_are_enforced(files, monkeypatch, limit, kind):
    monkeypatch.setattr(_limits, limit, getattr(_limits, limit)._replace(maximum=2))
    with pytest.raises(sv.LimitError, match=f"plots.{kind} comes to .* the limit is 2"):
        read_table(files[kind])


def use(path):
    """Read a file in every way. Any refusal must be ours, and name the file."""
    try:
        numeric_columns(sv.read_points(path), ["agb"])
        sv.read_zones(path)
    except sv.SylvarError as error:
        assert path.name in str(error)


PIECES = [
    *'",;\t|\n\r .-#=e0123456789',
    "lon",
    "lat",
    "agb",
    "NA",
    "é",
    "\ufeff",
    "sep=",
    "1,234",
    "Total",
    "\0",
]
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1), st.integers(0, 12), st.binary(max_size=4) | st.sampled_from(PIECES).map(str.encode)
    ),
    min_size=1,
    max_size=4,
)


@pytest.mark.parametrize("kind", ["csv", "csv.gz", "xlsx", "geoparquet", "gpkg", "geojson", "zip"])
@settings(max_examples=30)
@given(edits=EDITS, in_place=st.booleans())
def test_damaged_files_raise_only_our_errors(files, kind, edits, in_place):
    content = bytearray(files[kind].read_bytes())
    for place, length, new in edits:
        start = int(place * len(content))
        content[start : start + (len(new) if in_place else length)] = new
    (path := files[kind].with_name(f"damaged.{kind}")).write_bytes(content)
    use(path)


@settings(max_examples=150)
@given(
    header=st.sampled_from(["", "lon,lat,agb\n", "x;y;agb\n"]),
    pieces=st.lists(st.sampled_from(PIECES), max_size=40),
)
def test_any_text_raises_only_our_errors(files, header, pieces):
    (path := files["csv"].with_name("any.csv.gz")).write_bytes(
        gzip.compress((header + "".join(pieces)).encode())
    )
    use(path)


@given(
    values=st.lists(st.tuples(st.floats(-900, 1e12), st.floats(-900, 1e12)), min_size=1, max_size=6),
    form=st.sampled_from([".0f", ".2f", ".3f", ",.0f", ",.1f", ",.3f", ".6e"]),
    european=st.booleans(),
    delimiter=st.sampled_from(",;\t"),
)
def test_numbers_come_back_right_or_with_a_word(files, values, form, european, delimiter):
    cells = [[format(value, form) for value in row] for row in values]
    expected = [[float(cell.replace(",", "")) for cell in row] for row in cells]
    if european:
        cells = [[cell.translate(str.maketrans(".,", ",.")) for cell in row] for row in cells]
    pd.DataFrame(cells, columns=["a", "b"]).to_csv(
        path := files["csv"].with_name("n.csv"), sep=delimiter, index=False
    )
    table = read_table(path)
    try:
        numbers = numeric_columns(table, ["a", "b"]).to_numpy().tolist()
    except sv.InputError as error:
        assert "could hold a decimal mark" in str(error)
    else:
        # Between commas, 1.234 is a decimal by the format's own convention.
        assert (
            numbers == expected or table.attrs["notes"] or (european and (form, delimiter) == (",.0f", ","))
        )
    stated = read_table(path, decimal="," if european else ".")
    assert numeric_columns(stated, ["a", "b"]).to_numpy().tolist() == expected

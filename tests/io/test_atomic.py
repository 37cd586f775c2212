import csv
import errno
import json
import os

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

from sylvar import OutputError
from sylvar._io.output.atomic import atomic_path, refuse_overwriting, write_csv, write_json, write_vector
from sylvar._io.tabular.tables import read_table


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_csv_keeps_every_digit(tmp_path):
    values = np.random.default_rng(0).normal(size=50) * 10.0 ** np.arange(-40, 10)
    write_csv(pd.DataFrame({"v": values, "shot": np.uint64(91680600300633871)}), tmp_path / "new" / "t.csv")
    body = rows(tmp_path / "new" / "t.csv")[1:]
    assert [float(value) for value, _ in body] == values.tolist()
    assert body[0][1] == "91680600300633871"


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_names_stay_text_in_a_spreadsheet_and_numbers_are_untouched(tmp_path, dtype):
    names = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", "-5", "<b>x</b>", "a\r=1", None]
    table = pd.DataFrame({"=zone": pd.Series(names, dtype=dtype), "mean": -1.5})
    write_csv(table, tmp_path / "t.csv")
    first, second = zip(*rows(tmp_path / "t.csv"), strict=True)
    assert first == ("'=zone", "'=1+1", "'+A1", "'-2+3", "'@SUM(A1)", "'\t=1", "-5", "<b>x</b>", "a\n=1", "")
    assert set(second[1:]) == {"-1.5"}
    assert table.iloc[0, 0] == "=1+1"


def test_json_is_strict(tmp_path):
    content = {"a": np.array([[0.1, np.nan]]), "b": (np.inf, np.int64(3), np.True_), "c": tmp_path}
    write_json(content, tmp_path / "r.json")
    stored = json.loads((tmp_path / "r.json").read_text(), parse_constant=pytest.fail)
    assert stored == {"a": [[0.1, None]], "b": [None, 3, True], "c": str(tmp_path)}


@pytest.mark.parametrize(
    ("fault", "raised", "message"),
    [
        (OSError(errno.ENOSPC, "No space"), OutputError, "t.csv: the disk is full"),
        (KeyError("k"), KeyError, "k"),
    ],
)
def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path, fault, raised, message):
    (path := tmp_path / "t.csv").write_text("earlier")
    with pytest.raises(raised, match=message), atomic_path(path) as temporary:
        temporary.write_text("half")
        raise fault
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "earlier"


def test_a_store_is_replaced_but_a_users_folder_is_not(tmp_path):
    def write(name, content):
        with atomic_path(tmp_path / name) as temporary:
            temporary.mkdir()
            (temporary / "zarr.json").write_text(content)

    write("map.zarr", "1")
    write("map.zarr", "2")
    assert (tmp_path / "map.zarr" / "zarr.json").read_text() == "2"
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "notes.txt").touch()
    with pytest.raises(OutputError):
        write("mine", "3")
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["map.zarr", "mine", "notes.txt", "zarr.json"]


def test_vectors_keep_shot_numbers_and_clashing_names(tmp_path):
    columns = {"shot": np.array([91680600300633871] * 2, np.uint64), "fid": ["a", "a"], "h": 1.5, "H": 2.5}
    shots = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy([1, 2], [3, 4]), crs=4326)
    write_vector(shots, tmp_path / "s.gpkg")
    back = read_table(tmp_path / "s.gpkg")
    assert back.iloc[0, :4].tolist() == [91680600300633871, "a", 1.5, 2.5]
    assert back.crs.to_epsg() == 4326


def test_an_input_is_never_an_output(tmp_path):
    for name in ("plots.csv", "zones.shp", "zones.dbf", "other.csv"):
        (tmp_path / name).touch()
    (tmp_path / "map.zarr").mkdir()
    (tmp_path / "link.csv").symlink_to(tmp_path / "plots.csv")
    (tmp_path / "out").symlink_to(tmp_path)
    os.link(tmp_path / "plots.csv", tmp_path / "hard.csv")
    inputs = [tmp_path / "plots.csv", str(tmp_path / "zones.shp"), tmp_path / "map.zarr"]
    for name in ("plots.csv", "link.csv", "hard.csv", "out/plots.csv", "zones.dbf", "map.zarr/zarr.json"):
        with pytest.raises(OutputError, match="would overwrite the input"):
            refuse_overwriting(inputs, [tmp_path / name])
    refuse_overwriting(
        inputs, [tmp_path / "other.csv", tmp_path / "zones.csv", tmp_path / "new" / "plots.csv"]
    )

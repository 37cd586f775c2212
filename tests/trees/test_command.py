import io
import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import stands
import typer
from typer.testing import CliRunner

import sylvar as sv
from sylvar._cli.trees import trees

pytestmark = pytest.mark.filterwarnings("ignore::sylvar.SylvarWarning")
EQUATION = ["--equation", "2.48*log(d) - 2.54", "--r-squared", "0.98"]


def run(*arguments):
    app = typer.Typer()
    app.command()(trees)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("stand")
    chm, stems = stands.canopy("conifer", 80)
    chm.rio.to_raster(folder / "chm.tif")
    stems["d"] = 1.4 * stems["h"] * np.random.default_rng(0).lognormal(0, 0.15, len(stems))
    stems.to_csv(folder / "stems.csv", index=False)
    corners = [(stands.WEST + x, stands.NORTH - y) for x in range(0, 80, 20) for y in range(20, 100, 20)]
    gpd.GeoSeries([shapely.box(x, y, x + 20, y + 20) for x, y in corners], crs=stands.CRS).to_file(
        folder / "plots.gpkg"
    )
    return [folder / name for name in ("chm.tif", "stems.csv", "plots.gpkg")]


def test_the_chain_writes_what_python_gives(inputs, tmp_path):
    done = run(*inputs, *EQUATION, "--crowns", "--out", tmp_path)
    stems = sv.trees.field_biomass(sv.read_points(inputs[1]), sv.trees.Allometry(EQUATION[1], r_squared=0.98))
    expected = sv.trees.assimilate(sv.trees.detect(inputs[0]), stems, inputs[2])
    plots = gpd.read_file(tmp_path / "plots.gpkg")
    np.testing.assert_allclose(plots[["agb", "se"]], expected.plot_table()[["agb", "se"]], equal_nan=False)
    assert plots["agb"].mean() == pytest.approx(plots["field_agb"].mean(), rel=0.1)
    np.testing.assert_allclose(gpd.read_file(tmp_path / "trees.gpkg")["agb_blup"], expected.trees["agb_blup"])
    np.testing.assert_allclose(gpd.read_file(tmp_path / "crowns.gpkg").area, expected.trees["crown_area"])
    pd.testing.assert_frame_equal(
        pd.read_csv(io.StringIO(done.stdout)), pd.read_csv(tmp_path / "methods.csv")
    )
    assert json.loads((tmp_path / "trees.json").read_text())["gls"]["n"] == len(stems)
    assert sv.fit("agb ~ height_mean", tmp_path / "plots.gpkg").params[1] > 0


def test_mistakes_are_refused_before_anything_is_written(inputs, tmp_path):
    with pytest.raises(sv.InputError, match="--equation"):
        run(*inputs, "--out", tmp_path)
    with pytest.raises(sv.OutputError, match="overwrite"):
        run(*inputs, *EQUATION, "--out", inputs[0].parent)
    assert not list(tmp_path.iterdir())


def test_one_real_plot_leaves_the_omission_unknown(data, tmp_path):
    folder = data / "chablais"
    done = run(
        folder / "chm_chablais3.tif", folder / "tree_inventory_chablais3.csv", *EQUATION, "--out", tmp_path
    )
    plot = gpd.read_file(tmp_path / "plots.gpkg").iloc[0]
    assert "Too few plots" in done.stderr
    assert plot[["var_omission", "se"]].isna().all()
    assert 0 < plot["se_lower_bound"] < plot["agb"]

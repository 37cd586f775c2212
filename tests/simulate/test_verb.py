import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import sylvar as sv
from sylvar._cli.simulate import simulate
from sylvar.simulate import population, study


def invoke(*arguments):
    app = typer.Typer()
    app.command()(simulate)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def test_the_verb_studies_a_users_rasters(tmp_path):
    dataset = population(size=30)
    for name in ("biomass", "sar"):
        dataset[name].rio.to_raster(tmp_path / f"{name}.tif")
    rasters = ["--raster", f"agb={tmp_path}/biomass.tif", "--raster", f"hv={tmp_path}/sar.tif"]
    outputs = ["--csv", tmp_path / "study.csv", "--chart", tmp_path / "study.svg"]
    result = invoke(
        *rasters, "--response", "agb", "--reduced", "hv", "--plots", "20,40", "--draws", 20, *outputs
    )
    expected = study(dataset[["biomass", "sar"]], plots=[20, 40], draws=20)
    assert result.stdout == f"{expected!r}\n"
    assert pd.read_csv(tmp_path / "study.csv").rmse.to_numpy() == pytest.approx(expected.table.rmse)
    assert "coverage" in (tmp_path / "study.svg").read_text()
    assert "±20% at 90%" in invoke("--precision", 0.2, "--estimators", "srs", "--draws", 20).stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "--handbook --plots 5",
        "--raster a.tif",
        "--plots many",
        "--chart a.doc",
        "--assurance 0.9",
        "--precision 10",
        "--table a.csv --raster a=b",
    ],
)
def test_the_verb_refuses_what_it_would_ignore(arguments):
    with pytest.raises(sv.InputError):
        invoke(*arguments.split())

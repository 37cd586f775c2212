import io
import os
import subprocess
import sys

import geopandas as gpd
import pandas as pd
import pytest
from job.running import COARSE, DOMAIN, MAP, MODELLED, NO_MAPS, SHOTS, Outcome, run, sylvar, write_job
from numpy.testing import assert_allclose

import sylvar as sv
from sylvar._job import run as running
from sylvar._raster import blocks


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "sylvar", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported and not imported & {"numpy", "pandas", "pydantic", "dask"}
    assert "...\n" not in done.stdout.partition("Commands")[2]
    for verb in ("demo", "init", "check", "run", "design", "aggregate", "compare", "simulate", "trees"):
        assert f"  {verb} " in done.stdout and sylvar(verb, "--help").code == 0


def test_exit_codes(site, monkeypatch):
    assert sylvar("--version").stdout == f"sylvar {sv.__version__}\n"
    assert sylvar("run", "--nonsense").code == 2
    sylvar("run", site / "absent.toml").refused("absent.toml does not exist")
    sylvar("check", site).refused(site.name)
    monkeypatch.setattr(running, "map_rows", lambda *_: 1 / 0)
    fault = run(site, MAP)
    assert fault.code == 1 and "ZeroDivisionError" in fault.stderr and "fault in sylvar" in fault.stderr


def test_init_never_overwrites(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert sylvar("init").code == 0
    sylvar("check", "job.toml").refused(
        "4 problems", "forest.tif", "districts.gpkg", "height.tif", "plots.csv"
    )
    (tmp_path / "job.toml").write_text("mine")
    sylvar("init", tmp_path).refused("exists already")
    assert (tmp_path / "job.toml").read_text() == "mine"


def test_check_says_what_it_understood_and_makes_no_pass(site, monkeypatch):
    labels = []
    monkeypatch.setattr(blocks, "start_progress", lambda label, total: labels.append(label) or (lambda: None))
    outcome = sylvar("check", write_job(site, MODELLED + COARSE + SHOTS + 'formula = "agb ~ lorey"'))
    assert outcome.code == 0, outcome.stderr
    for words in (
        "192 × 192 pixels",
        "EPSG:3035",
        "-9999",
        "'lon' and 'lat'",
        "400 on the job's grid",
        "'Alder'",
        "R²",
    ):
        assert words in outcome.stdout
    assert all("plot" in label for label in labels), labels
    assert sorted(os.listdir(site)) == ["inputs", "job.toml"]


def test_check_reports_all_problems_at_once(site):
    zones = gpd.read_file(site / "inputs/zones.gpkg")
    zones.set_geometry(zones.translate(50_000)).to_file(site / "inputs/zones.gpkg")
    job = MODELLED.replace("forest.tif", "strata.tif").replace("agb ~", "abg ~") + COARSE + "band = 4\n"
    outcome = sylvar("check", write_job(site, job + SHOTS + 'value = "rh98"'))
    outcome.refused(
        "5 problems", "Values found: 1, 2, 3", "Did you mean 'agb'", "[coarse]", "Every zone", "rh98"
    )
    assert "height.tif" in outcome.stdout
    typed = sylvar("check", write_job(site, MAP.replace("true_", "") + "[output]\nmap = true\nlevel = 2"))
    typed.refused("3 problems", "Did you mean maps?", "level is 2", "biomass.tif does not exist")


@pytest.mark.parametrize("key", ['value = "lorey"', 'formula = "agb ~ lorey"'])
def test_check_finds_an_empty_column(site, small, key):
    pd.read_csv(small.shots).assign(lorey=None).to_csv(site / "inputs/shots.csv", index=False)
    sylvar("check", write_job(site, MODELLED + SHOTS + key)).refused("lorey of shots.csv holds no value")


def test_names_stay_text_and_whole(site):
    names = ["[bold]x[/bold]", "[/]", "=1+1", "森林", "long " * 40 + "name", "a\x1b[2Jb"]
    gpd.read_file(site / "inputs/zones.gpkg").assign(name=names).to_file(site / "inputs/zones.gpkg")
    outcome = run(site, DOMAIN + MAP + "sd = 10\n" + NO_MAPS)
    assert all(name in outcome.stdout for name in names[:5]) and "\x1b" not in outcome.stdout
    assert "'=1+1" in outcome.rows().index


def test_progress_bars_go_to_a_terminals_standard_error(site, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    outcome = run(site, MAP + NO_MAPS)
    assert "aggregating" in outcome.stderr and "1/1" in outcome.stderr and "\x1b" not in outcome.stdout


def test_aggregate_and_compare(site, small):
    options = ("--zones", small.zones, "--mask", small.mask, "--forest", 1, "--sd", 12, "--range", 90)
    biomass = sv.as_map(small.biomass, 12, sv.Exponential(90))
    printed = sylvar("aggregate", small.biomass, *options, "--csv")
    assert_allclose(
        pd.read_csv(io.StringIO(printed.stdout)).se, sv.aggregate(biomass, small.zones, small.mask).se
    )
    shown = sylvar("compare", small.coarse, small.biomass, *options, "--exact", "--out", site / "test.csv")
    expected = sv.compare(small.coarse, biomass, small.zones, small.mask, exact=True)
    assert_allclose(pd.read_csv(site / "test.csv").t_fixed, expected.t_fixed)
    assert "different" in shown.stdout

    sv.write_map(biomass, site / "stored.tif")
    assert sylvar("aggregate", site / "stored.tif", "--out", site / "folder").code == 0
    assert pd.read_csv(site / "folder/estimates.csv").se[0] == pytest.approx(
        sv.aggregate(biomass).se[0], rel=1e-5
    )
    sylvar("aggregate", small.biomass, "--level", 95).refused("error: --level is 95.0. Give a number less")
    sylvar("compare", "absent.tif", small.biomass, "--forest", 1).refused("--forest needs", "COARSE: ")
    sylvar("aggregate", small.biomass, "--out", site / "table.xlsx").refused("ends in .csv")


def test_an_error_layer_in_the_same_file(site):
    expected = run(site, MODELLED).rows().var_residual["(all)"]
    path = site / "out/prediction.tif"
    printed = sylvar("aggregate", path, "--band", 1, "--sd", path, "--sd-band", "standard_error", "--csv")
    # Each pixel's standard error holds a little of the parameters' too.
    assert 1 < pd.read_csv(io.StringIO(printed.stdout)).var_residual[0] / expected < 1.02


def test_a_url_is_no_output_folder(site, monkeypatch):
    monkeypatch.chdir(site)
    sylvar("run", write_job(site, MAP), "--out", "scheme://bucket/results").refused("is a URL")


def test_results_fit_a_terminal_of_80_columns(site, monkeypatch):
    job = MODELLED + COARSE + SHOTS + 'formula = "agb ~ lorey"\n' + NO_MAPS
    assert "area (ha)" in run(site, job).stdout
    for module in ("terminal", "tables"):
        monkeypatch.setattr(f"sylvar._cli.{module}.width_of", lambda _: 80)
    outcome = run(site, job)
    assert max(map(len, outcome.stdout.splitlines())) <= 80
    assert all(len(line) <= 80 or len(line.split()) == 1 for line in outcome.stderr.splitlines())
    assert "verdict" in outcome.stdout and "A wider terminal also shows: difference" in outcome.stdout


def test_a_table_may_not_replace_an_input(site, small):
    zones = gpd.read_file(small.zones).to_wkt().rename(columns={"geometry": "WKT"})
    zones.to_csv(site / "zones.csv", index=False)
    sylvar("aggregate", small.biomass, "--zones", site / "zones.csv", "--out", site / "zones.csv").refused(
        "overwrite"
    )


def test_design(site, small):
    outcome = sylvar(
        "design", small.mask, small.shots, "--curve", "peano", "--seed", 3, "--out", site / "design"
    )
    expected = sv.design_sample(small.mask, small.shots, "peano", 3)
    assert f"{expected.segments.count} segments" in outcome.stdout
    assert gpd.read_file(site / "design/sample.gpkg").lorey.tolist() == expected.sample.lorey.tolist()
    assert "hybrid_all_shots" in sylvar("design", small.mask, small.shots, "--value", "lorey").stdout


def test_the_demo_needs_no_extras_and_finds_the_truth(tmp_path):
    block = "import sys; sys.modules.update(dict.fromkeys(['h5py', 'openpyxl', 'sklearn', 'zarr']))"
    command = [sys.executable, "-c", f"{block}; from sylvar._cli import main; main()", "demo"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    outcome = Outcome(done.returncode, done.stdout, done.stderr, tmp_path / "sylvar-demo")
    verdicts = outcome.table("comparison.csv").set_index("zone").verdict.drop("(all)")
    assert verdicts.pop("Cedar") == "different" and set(verdicts) == {"consistent"}
    inputs = outcome.out / "inputs"
    assert sv.open_raster(inputs / "forest.tif").shape == (2048, 2048)
    truth = sv.aggregate(inputs / "true_biomass.tif", inputs / "zones.gpkg").set_index("zone")["mean"]
    table = outcome.table()
    assert table.estimator.nunique() == 6 and f"{truth['(all)']:.1f}" in outcome.stdout
    assert table.zone.map(truth).between(table.ci_low, table.ci_high).mean() > 0.9

    with (outcome.out / "job.toml").open("a") as job:
        job.write("# mine")
    sylvar("demo", "--out", outcome.out).refused("not the demo's own")

"""The output folder holds one whole run, and nothing of the user's is ever touched."""

import errno
import hashlib
import json
import os
import shutil

import pytest
import rasterio
from job.running import COARSE, DOMAIN, MAP, MODELLED, NO_MAPS, SHOTS, contents, run, sylvar

import sylvar as sv
from sylvar._job import outputs
from sylvar._job.folder import output_folder

FULL = MODELLED + COARSE + SHOTS + 'formula = "agb ~ lorey"\n'
SMALL = DOMAIN + MAP + NO_MAPS


def test_the_record_of_a_run(site):
    outcome = run(site, "seed = 7\n" + FULL)
    record = outcome.json()
    assert sorted(os.listdir(outcome.out)) == sorted(record["outputs"])
    assert {"estimates.csv", "comparison.csv", "design.json", "sample.gpkg", "segments.tif"} <= set(
        record["outputs"]
    )
    assert (record["version"], record["seed"], record["settings"]["model"]["form"]) == (
        sv.__version__,
        7,
        "linear",
    )
    (plots,) = record["inputs"]["[plots] path"]
    assert plots["sha256"] == hashlib.sha256((site / "inputs/plots.csv").read_bytes()).hexdigest()
    assert record["dropped"]["shots"]["off the forest"] > 0


def test_a_new_run_leaves_nothing_stale_and_keeps_the_users_files(site):
    run(site, FULL)
    (site / "out/notes.txt").write_text("mine")
    outcome = run(site, SMALL)
    assert set(os.listdir(outcome.out)) == {*outcome.json()["outputs"], "notes.txt"}
    assert not {"model.json", "prediction.tif", "comparison.csv"} & set(os.listdir(outcome.out))
    assert "Removed the earlier run's comparison.csv" in outcome.stderr


def test_a_users_file_with_an_outputs_name(site):
    (site / "out").mkdir()
    (site / "out/model.json").write_text("mine")
    run(site, MODELLED).refused("model.json", "--out")
    assert run(site, SMALL).code == run(site, SMALL).code == 0
    assert (site / "out/model.json").read_text() == "mine"


def test_a_record_cannot_name_other_files_for_removal(site):
    record = run(site, SMALL).json()
    (site / "out/run.json").write_text(
        json.dumps(record | {"outputs": [*record["outputs"], "../inputs/plots.csv"]})
    )
    assert run(site, SMALL).code == 0 and (site / "inputs/plots.csv").exists()
    (site / "out/run.json").write_text(json.dumps(record | {"format_version": 99}))
    run(site, SMALL).refused("newer sylvar")


def test_the_inputs_own_folder_as_output(site):
    before = contents(site / "inputs")
    assert run(site, FULL, out="inputs").code == run(site, SMALL, out="inputs").code == 0
    assert before.items() <= contents(site / "inputs").items()


@pytest.mark.parametrize(("form", "name"), [("cog", "map.tif"), ("zarr", "map.zarr")])
def test_an_earlier_result_that_is_now_an_input(site, form, name):
    run(site, MODELLED + NO_MAPS + f'stored_map = true\nformat = "{form}"')
    before = contents(site / "out")
    run(site, f'[map]\npath = "out/{name}"\n' + NO_MAPS).refused(f"{name} is an input")
    assert contents(site / "out") == before and (site / "out" / name).exists()


def test_a_single_step_does_not_clear_a_jobs_folder(site, small):
    run(site, MODELLED)
    before = contents(site / "out")
    sylvar("aggregate", small.biomass, "--out", site / "out").refused("model.json, prediction.tif")
    assert contents(site / "out") == before


@pytest.mark.parametrize("tiles", ["tiles", "tiles/*.tif"])
def test_outputs_may_not_become_tiles(site, tiles):
    (site / "tiles").mkdir()
    shutil.copy(site / "inputs/true_biomass.tif", site / "tiles")
    run(site, f'[map]\npath = "{tiles}"', out="tiles").refused("would become part of [map]")
    assert run(site, f'[map]\npath = "{tiles}"').code == 0


def test_a_second_run_on_a_busy_folder_is_refused(site):
    with output_folder(site / "out", []) as folder:
        run(site, SMALL).refused("Another run")
        assert folder.staging.exists()
    assert run(site, SMALL).code == 0


def test_an_output_folder_that_is_a_file(site):
    run(site, SMALL, out="job.toml").refused("Cannot write to", "job.toml")


@pytest.mark.parametrize("name", ["0.npz", "estimates.csv", "prediction.tif", "run.json"])
def test_a_full_disk_leaves_the_earlier_results(site, monkeypatch, name):
    run(site, SMALL)
    before, replace = contents(site / "out"), os.replace

    def full(source, target):
        if str(target).endswith(name.lstrip("0")):
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(source, target)

    monkeypatch.setattr(os, "replace", full)
    run(site, MODELLED).refused("disk is full", name.lstrip("0"))
    assert contents(site / "out") == before


def test_publishing_is_undone_wherever_it_fails(site, monkeypatch):
    out, replace = site / "out", os.replace
    run(site, SMALL)
    before = contents(out)
    for failing in range(len(before) + 3):
        moves = []

        def refuse_once(source, target, failing=failing, moves=moves):
            moves += [target] * (out in (source.parent, target.parent))
            if len(moves) == failing + 1 and moves[-1] == target:
                raise PermissionError(errno.EACCES, "Permission denied", str(target))
            replace(source, target)

        with monkeypatch.context() as patch, pytest.raises(sv.OutputError), output_folder(out, []) as folder:
            for name in ("estimates.csv", "model.json", "run.json"):
                (folder.staging / name).write_text("new")
            patch.setattr(os, "replace", refuse_once)
            folder.publish()
        assert contents(out) == before and not (out / ".sylvar").exists()


def test_an_unreadable_tile_gives_no_estimate(site):
    run(site, SMALL)
    before, path = contents(site / "out"), site / "inputs/wide.tif"
    with rasterio.open(site / "inputs/true_biomass.tif") as file:
        profile, values = file.profile | {"width": 4096, "height": 2048}, file.read()
    with rasterio.open(path, "w", **profile) as file:
        file.write(values, window=((0, 192), (1024, 1216)))
    with rasterio.open(path) as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_2_0", "TIFF", 1))
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(b"\xff" * 200)
    run(site, '[map]\npath = "inputs/wide.tif"\n' + NO_MAPS).refused("wide.tif")
    assert contents(site / "out") == before


def test_an_input_that_changes_during_the_run(site, monkeypatch):
    monkeypatch.setattr(outputs, "write_tables", lambda *_: os.utime(site / "inputs/forest.tif", (1, 1)))
    run(site, SMALL).refused("forest.tif changed")


def test_a_urls_secrets_stay_out_of_the_results():
    text = 'path = "https://ann:secret@127.0.0.1/a.tif?token=secret" # x'
    assert outputs.without_secrets(text) == 'path = "https://127.0.0.1/a.tif" # x'


def test_side_files_come_and_go_with_their_raster(site):
    with rasterio.open(site / "inputs" / "true_biomass.tif") as file:
        values, profile = (
            file.read(),
            file.profile | {"crs": "+proj=wag4 +R=6e6"},
        )  # GeoTIFF cannot hold this CRS.
    with rasterio.open(site / "odd.tif", "w", **profile) as file:
        file.write(values)
    out = run(site, '[map]\npath = "odd.tif"\n').out
    assert "Wagner" in sv.open_raster(out / "prediction.tif").rio.crs.to_wkt()
    (out / "prediction.tif.ovr").touch()
    run(site, MAP)
    assert [path.name for path in out.glob("prediction.*")] == ["prediction.tif"]


def test_a_design_alone_does_not_remove_estimates(site, small):
    sylvar("aggregate", small.biomass, "--out", site / "step")
    sylvar("design", small.mask, small.shots, "--out", site / "step").refused("estimates.csv")


def test_a_landscape_does_not_replace_a_users_files(tmp_path):
    (tmp_path / "plots.csv").write_text("mine")
    with pytest.raises(sv.OutputError, match=r"plots\.csv"):
        sv.simulate.landscape(tmp_path, size=64)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]

"""Stopped runs resume, changed ones do not, and a cluster gives the numbers of threads."""

import os
import signal
import subprocess
import sys
import threading

import dask
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
from job.running import COARSE, DOMAIN, MAP, MODELLED, NO_MAPS, SHOTS, WASHINGTON, contents, run, write_job

import sylvar as sv
from sylvar._job import cluster as clusters
from sylvar._job import fingerprint, outputs
from sylvar._raster import blocks

JOB = MODELLED + COARSE + SHOTS + 'formula = "agb ~ lorey"\n'
# The command line, which sends itself a signal once the aggregation has saved two of its four blocks.
STOPPED = """
import os, sys, time
from sylvar._cli import main
from sylvar._raster import blocks
start, save, labels, saved = blocks.start_progress, blocks.save_summary, [], []
def watch(label, total):
    labels.append(label)
    return start(label, total)
def save_and_stop(path, summary):
    save(path, summary)
    saved.append(labels[-1])
    if saved.count("aggregating") == 2:
        os.kill(os.getpid(), int(sys.argv[1]))
        time.sleep(0.2)
blocks.start_progress, blocks.save_summary = watch, save_and_stop
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def wide(tmp_path_factory):
    """A landscape of four blocks, and the job's results on threads."""
    folder = tmp_path_factory.mktemp("wide")
    sv.simulate.landscape(folder / "inputs", size=1100)
    return folder, run(folder, JOB, out="threads")


def assert_same(outcome, expected):
    for name in ("estimates.csv", "comparison.csv"):
        pd.testing.assert_frame_equal(outcome.table(name), expected.table(name), rtol=1e-12)
    assert outcome.json("design.json") == expected.json("design.json")


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize(("name", "code"), [("SIGINT", 130), ("SIGKILL", -9)])
def test_a_stopped_run_resumes(wide, monkeypatch, name, code):
    folder, expected = wide
    out = run(folder, MAP + NO_MAPS, out=name).out
    before, job = contents(out), write_job(folder, JOB + NO_MAPS)
    command = [
        sys.executable,
        "-c",
        STOPPED,
        str(int(signal.Signals[name])),
        "run",
        job,
        "--out",
        out,
        "--threads",
        "1",
    ]
    stopped = subprocess.run(
        command,
        capture_output=True,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    assert stopped.returncode == code and "Traceback" not in stopped.stderr, stopped.stderr
    assert contents(out) == before

    kept, saved, save = set(out.resolve().glob(".sylvar/*/*/*.npz")), [], blocks.save_summary
    monkeypatch.setattr(
        blocks, "save_summary", lambda path, summary: (saved.append(path), save(path, summary))
    )
    resumed = run(folder, JOB + NO_MAPS, out=name)
    assert f"Resuming an unfinished run from {len(kept)} saved blocks" in resumed.stderr
    assert saved and not kept & set(saved)
    assert_same(resumed, expected)
    assert not (out / ".sylvar").exists()


def double_in_place(site):
    """The same size and time of modification, but other values."""
    path = site / "inputs/plain.tif"
    status = path.stat()
    with rasterio.open(path, "r+") as file:
        file.write(file.read(masked=True) * 2)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def add_sidecar(site):
    band = '<PAMRasterBand band="1"><Scale>2</Scale></PAMRasterBand>'
    (site / "inputs/plain.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")


@pytest.mark.parametrize("change", ["nothing", "source of a VRT", "sidecar", "setting", "code"])
def test_only_an_unchanged_run_resumes(site, small, monkeypatch, change):
    rasterio.shutil.copy(small.biomass, site / "inputs/plain.tif")
    rasterio.shutil.copy(site / "inputs/plain.tif", site / "inputs/plain.vrt", "VRT")
    job = (
        DOMAIN + f'[map]\npath = "inputs/plain.{"tif" if change == "sidecar" else "vrt"}"\nsd = 1\n' + NO_MAPS
    )
    monkeypatch.setattr(fingerprint, "_HASHED_BYTES", 0)  # as for a national raster
    with monkeypatch.context() as patch:
        patch.setattr(outputs, "write_record", lambda *_: signal.default_int_handler(signal.SIGINT, None))
        assert run(site, job).code == 130
    factor = 1
    if alter := {"source of a VRT": double_in_place, "sidecar": add_sidecar}.get(change):
        alter(site)
        factor = 2
    if change == "code":
        monkeypatch.setattr(fingerprint, "code_digest", lambda: "other")
    outcome = run(site, job.replace("sd = 1", "sd = 2") if change == "setting" else job)
    assert ("Resuming" in outcome.stderr) == (change == "nothing")
    assert outcome.rows()["mean"]["(all)"] == pytest.approx(factor * small.truth["mean"][0])
    assert not (outcome.out / ".sylvar").exists()


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    quiet = {
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
        "silence_logs": 50,
    }
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as started:
        yield started


def test_a_scheduler_gives_the_numbers_and_maps_of_threads(wide, cluster):
    folder, expected = wide
    outcome = run(folder, JOB, "--scheduler", cluster.scheduler_address, out="cluster")
    assert_same(outcome, expected)
    assert cluster.scheduler.n_tasks > 20
    for name in ("prediction.tif", "segments.tif"):
        assert (outcome.out / name).read_bytes() == (expected.out / name).read_bytes()


def test_a_random_forest_on_threads_and_on_a_cluster(data, tmp_path, cluster):
    job = WASHINGTON.format(data=data, plots="") + 'learner = "random_forest"\nresamples = 10\n' + NO_MAPS
    threads = run(tmp_path, job).rows()
    remote = run(tmp_path, job, "--scheduler", cluster.scheduler_address, out="cluster").rows()
    pd.testing.assert_frame_equal(threads, remote, rtol=1e-12)
    assert len(threads) == 40 and (threads.var_parameter > 0).all()
    # The linear model and the plots' own mean, on either side of it.
    assert 86 < threads["mean"]["(all)"] < 106


def test_a_run_stopped_on_a_cluster_resumes_on_threads(wide, cluster, monkeypatch):
    folder, expected = wide

    def stop_after_a_block(label, total):
        return lambda: label == "aggregating" and signal.default_int_handler(signal.SIGINT, None)

    with monkeypatch.context() as patch:
        patch.setattr(blocks, "start_progress", stop_after_a_block)
        stopped = run(folder, JOB + NO_MAPS, "--scheduler", cluster.scheduler_address, out="moved")
    assert stopped.code == 130, stopped.stderr
    resumed = run(folder, JOB + NO_MAPS, out="moved")
    assert "Resuming" in resumed.stderr
    assert_same(resumed, expected)


def test_workers_with_other_code(site, cluster, monkeypatch):
    monkeypatch.setattr(clusters, "code_digest", lambda: str(os.getpid()))
    run(site, MAP, "--scheduler", cluster.scheduler_address).refused("lacks this sylvar")


def test_workers_that_cannot_see_the_output_folder(site, small, cluster, monkeypatch):
    monkeypatch.setattr(
        "sylvar._job.run.worker_without", lambda folder: clusters.worker_without(folder / "absent")
    )
    run(site, MAP, "--scheduler", cluster.scheduler_address).refused("cannot see", "all workers share")
    outcome = run(site, MAP + NO_MAPS, "--scheduler", cluster.scheduler_address)
    assert "cannot be resumed" in outcome.stderr
    assert outcome.rows()["mean"].item() == pytest.approx(small.truth["mean"][0])


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_worker_killed_mid_run(wide, cluster, monkeypatch):
    folder, expected = wide
    victims = [next(iter(cluster.workers.values())).pid]

    def kill_after_a_block(label, total):
        return lambda: label == "aggregating" and victims and os.kill(victims.pop(), signal.SIGKILL)

    monkeypatch.setattr(blocks, "start_progress", kill_after_a_block)
    assert_same(run(folder, JOB + NO_MAPS, "--scheduler", cluster.scheduler_address, out="killed"), expected)
    assert not victims


def test_a_lost_scheduler(site, monkeypatch):
    from distributed import LocalCluster

    options = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        LocalCluster(n_workers=0, host="127.0.0.1", **options) as idle,
        dask.config.set({"distributed.comm.timeouts.connect": "1s"}),
    ):
        monkeypatch.setattr(clusters, "_CONNECT_SECONDS", 1)
        monkeypatch.setattr(blocks, "start_progress", lambda *_: threading.Timer(0.2, idle.close).start())
        outcome = run(site, MAP, "--scheduler", idle.scheduler_address)
    outcome.refused("scheduler was lost")
    assert "has no workers yet" in outcome.stderr


def test_local_workers(site, small):
    outcome = run(site, MAP + NO_MAPS, "--workers", 1)
    assert outcome.rows()["mean"].item() == pytest.approx(small.truth["mean"][0])
    assert blocks.active_client() is None
    run(site, MAP, "--workers", 10**6).refused("workers and threads", "memory")


def test_options_that_name_no_scheduler(site):
    run(site, MAP, "--scheduler", "nonsense://x").refused("No scheduler answers")
    run(site, MAP, "--scheduler", "nonsense://x", "--workers", 2).refused("Leave out --workers")
    assert not (site / "out").exists()

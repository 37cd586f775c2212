"""A job from its file to its output folder."""

import shlex
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import pandas as pd

from sylvar import __version__
from sylvar._errors import OutputError, SylvarWarning
from sylvar._io.rasters.layer import Layer
from sylvar._io.rasters.lazy import view
from sylvar._job import outputs
from sylvar._job.cluster import worker_without
from sylvar._job.cross_checks import examine_inputs
from sylvar._job.fingerprint import take_fingerprint
from sylvar._job.fitting import fit_models
from sylvar._job.folder import output_folder
from sylvar._job.inputs import Inputs
from sylvar._job.job_file import Job, raise_problems
from sylvar._job.map_steps import compare_maps, make_map, map_rows
from sylvar._job.plot_steps import plot_rows
from sylvar._job.reporting_units import settle_units
from sylvar._job.settings import Settings
from sylvar._job.shot_steps import shot_rows
from sylvar._raster.checkpoints import checkpoints
from sylvar._report.page import write_report
from sylvar._report.results import Results
from sylvar._result import ESTIMATE_COLUMNS


def run_job(
    job: Job,
    out: Path,
    *,
    scheduler: AbstractContextManager[Any] | None = None,
    say: Callable[[str], None] = lambda message: None,
    truth: pd.DataFrame | None = None,
) -> Results:
    """Run every step for which the job has inputs. `out` changes only once all of them have succeeded.

    `scheduler` is entered once the inputs have proved sound, and `say` hears whether the run resumes.
    """
    settings, out = job.settings, out.expanduser().absolute()
    results = _blank_results(job, out, truth)
    # Taken first, so that a file which changes while it is read cannot pass for unchanged.
    fingerprint = take_fingerprint(settings)
    results.inputs = fingerprint.files
    with _recording(results.warnings):
        inputs = _open_job(job)
        outputs.refuse_joining_tiles(settings, out)
        with output_folder(out, fingerprint.local_paths + [str(job.path)] * bool(job.path)) as folder:
            folder.reserve(planned := outputs.planned_names(settings, inputs))
            if (stale := folder.displaced(planned)) and job.path is None:
                raise OutputError(
                    f"{out} holds the results of another run, whose {', '.join(stale)} would be removed. "
                    "Choose another folder with --out."
                )
            saved = folder.checkpoints(fingerprint.digest)
            if count := sum(1 for _ in saved.glob("pass-*/*.npz")):
                say(f"Resuming an unfinished run from {count:,} saved blocks.")
            if fingerprint.unsure:
                say(
                    f"This run cannot be resumed, since {fingerprint.unsure[0]} does not tell when it changes."
                )
            with scheduler or nullcontext():
                is_shared = _is_shared(folder.staging, settings, say)
                with checkpoints(saved) if is_shared else nullcontext():
                    _compute(settings, inputs, results)
                outputs.write_tables(results, folder.staging)
                outputs.write_rasters(settings, inputs, results, folder.staging)
                _tidy_notes(results)
                write_report(results, folder.staging / "report.html")
            outputs.write_record(results, folder.staging)
            fingerprint.require_unchanged()
            folder.publish()
    if stale:
        say(f"Removed the earlier run's {', '.join(stale)}, which this job does not write.")
    results.rasters = {name: out / path.name for name, path in results.rasters.items()}
    return results


def compute_job(
    job: Job, scheduler: AbstractContextManager[Any], *, only_comparison: bool = False
) -> Results:
    """A job's results, with nothing written. `only_comparison` spares a job of two maps its other pass."""
    results = Results()
    with _recording(results.warnings):
        inputs = _open_job(job)
        with scheduler:
            if only_comparison:
                make_map(job.settings, inputs, results)
                compare_maps(job.settings, inputs, results)
            else:
                _compute(job.settings, inputs, results)
    _tidy_notes(results)
    return results


def _is_shared(staging: Path, job: Settings, say: Callable[[str], None]) -> bool:
    """Whether every worker sees the output folder. Maps need that, and would find out only after the long passes."""
    if (worker := worker_without(staging)) is None:
        return True
    problem = f"worker {worker} cannot see {staging.parents[1]}"
    if outputs.raster_names(job):
        raise OutputError(
            f"The {problem}. Choose an --out that all workers share, or write no maps: see [output]."
        )
    say(f"This run cannot be resumed, since the {problem}.")
    return False


def _open_job(job: Job) -> Inputs:
    """A job's inputs, or one error that lists all their problems."""
    inputs = examine_inputs(job)
    if inputs.problems:
        raise_problems(job.name if job.path else None, inputs.problems)
    return inputs


def _compute(job: Settings, inputs: Inputs, results: Results) -> None:
    """Fill in `results`. The order of the steps is fixed, since saved blocks are known by it."""
    results.level = job.output.level
    results.mask = view(inputs.mask, "forest") if inputs.mask else None
    results.zones = view(inputs.zones, "zone") if isinstance(inputs.zones, Layer) else inputs.zones
    results.notes += [note for layer in inputs.rasters.values() for note in layer.notes]
    for name, table in (("zones", inputs.zones), ("first phase", inputs.first_phase)):
        if isinstance(table, pd.DataFrame):
            results.notes += table.attrs["notes"]
            results.count_dropped(name, table.attrs["dropped"])
    fit_models(job, inputs, results)
    make_map(job, inputs, results)
    # The design goes before the longer passes, since it is the one that may yet be refused.
    from_shots = shot_rows(job, inputs, results)
    if tables := [*map_rows(job, inputs, results), *from_shots, *plot_rows(job, inputs, results)]:
        results.estimates = _by_zone(tables)
    compare_maps(job, inputs, results)
    settle_units(job, results)


def _by_zone(tables: list[pd.DataFrame]) -> pd.DataFrame:
    table = pd.concat(tables, ignore_index=True)[list(ESTIMATE_COLUMNS)]
    table.attrs = {}
    return table.iloc[pd.factorize(table["zone"])[0].argsort(kind="stable")].reset_index(drop=True)


def _blank_results(job: Job, out: Path, truth: pd.DataFrame | None) -> Results:
    return Results(
        job_name=job.name,
        job_text=outputs.without_secrets(job.text),
        settings=_public(job.settings.model_dump(exclude_none=True)),
        command=outputs.without_secrets(
            job.command or shlex.join(["sylvar", "run", str(job.path), "--out", str(out)])
        ),
        version=__version__,
        seed=job.settings.seed,
        started=datetime.now(UTC).isoformat(timespec="seconds"),
        truth=truth,
    )


def _public(settings: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _public(value)
        if isinstance(value, dict)
        else outputs.without_secrets(value)
        if key == "path"
        else value
        for key, value in settings.items()
    }


def _tidy_notes(results: Results) -> None:
    """Each sentence once, and none as a note that is part of a warning."""
    results.warnings[:] = dict.fromkeys(results.warnings)
    notes = dict.fromkeys(results.notes)
    results.notes = [note for note in notes if not any(note in warning for warning in results.warnings)]


@contextmanager
def _recording(sentences: list[str]) -> Iterator[None]:
    """Keep each `SylvarWarning` for the record, and still show it."""
    show = warnings.showwarning

    def record(message: Warning | str, category: type[Warning], *place: Any) -> None:
        if issubclass(category, SylvarWarning):
            sentences.append(str(message))
        show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", SylvarWarning)
        warnings.showwarning = record  # type: ignore[assignment]
        yield

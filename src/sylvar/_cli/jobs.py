"""The verbs that work on a job file."""

import os
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sylvar._cli.terminal import progress_bars, say
from sylvar._errors import OutputError

if TYPE_CHECKING:
    from sylvar._job.job_file import Job

JobFile = Annotated[Path, typer.Argument(metavar="JOB.toml", help="The job file.", show_default=False)]
Workers = Annotated[int | None, typer.Option(min=1, metavar="N", help="Run on N local worker processes.")]
Threads = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="Threads in each process. Left out: its share of the cores."),
]
Scheduler = Annotated[str | None, typer.Option(metavar="ADDRESS", help="Run on a Dask scheduler's workers.")]


def run(
    job: JobFile,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Output folder. Left out: results, beside the job file."),
    ] = None,
    workers: Workers = None,
    threads: Threads = None,
    scheduler: Scheduler = None,
) -> None:
    """Run a job. If it is stopped, the same command resumes it."""
    from sylvar._job.cluster import computing
    from sylvar._job.job_file import read_job

    run_and_print(read_job(job), out or job.parent / "results", computing(workers, scheduler, threads))


def require_local(out: Path) -> None:
    """Refuse a URL, which would otherwise become a folder named "s3:" or the like."""
    if re.match(r"\w\w+:/|/vsi", out.as_posix()):
        raise OutputError("--out is a URL. Give a path on disk, and upload the results afterwards.")


def run_and_print(job: "Job", out: Path, scheduler: Any, truth: Any = None) -> None:
    """Run a job with progress bars, and show what it found."""
    from sylvar._cli.tables import print_results
    from sylvar._job.run import run_job

    require_local(out)
    try:
        with progress_bars():
            results = run_job(job, out, scheduler=scheduler, say=say, truth=truth)
    except KeyboardInterrupt:
        say("Stopped. The same command resumes from the blocks that are done.")
        raise
    print_results(results)
    say(f"The results are in {out}")


def check(job: JobFile) -> None:
    """Open and cross-check every input of a job, without computing."""
    from sylvar._cli.tables import print_facts
    from sylvar._job.check import check_job
    from sylvar._job.job_file import raise_problems, read_job

    findings = check_job(read_job(job))
    for title, facts in findings.sections.items():
        print_facts(title, facts)
    if findings.problems:
        raise_problems(job.name, findings.problems)
    print("No problem was found.")


def init(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="The file to write, or its folder.")] = Path(
        "job.toml"
    ),
) -> None:
    """Write a commented job file."""
    from importlib.resources import files

    from sylvar._io.output.atomic import write_text

    path = path / "job.toml" if os.path.isdir(path) else path
    if os.path.lexists(path):
        raise OutputError(f"{path} exists already. Give another name, as in: sylvar init other.toml")
    write_text(files("sylvar._job").joinpath("template.toml").read_text("utf-8"), path)
    say(f"Wrote {path}. Put your own files in it, then try it with: sylvar check {path}")


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the inputs, job and results.")] = Path(
        "sylvar-demo"
    ),
    workers: Workers = None,
    threads: Threads = None,
) -> None:
    """Simulate a landscape, write its job file and run it."""
    say("Simulating a landscape, and running a job on it. The first run also compiles the kernels.")
    from sylvar._job.cluster import computing
    from sylvar._job.demo import write_demo
    from sylvar._job.job_file import read_job

    require_local(out)
    job, landscape = write_demo(out.expanduser())
    run_and_print(read_job(job), out, computing(workers, None, threads), landscape.truth)
    say(f"The coarse map was made too high in {landscape.biased_zone}. Open {out / 'report.html'} for more.")
    say(f"The job is {job}, and yours to change.")

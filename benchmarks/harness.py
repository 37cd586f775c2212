"""Times one contender in a process of its own: a warm-up, then the median of three.

A contender is a function that does its untimed set-up and returns the work, which returns an answer to check.
"""

import importlib
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
DATA = Path(os.environ.get("SYLVAR_BENCH_DATA", HERE / "data"))
RESULTS = HERE / "results"


@dataclass
class Timing:
    cpu: float
    wall: float
    answer: object
    megabytes: float | None = None


def measure(contender, *arguments, threads=2, python=sys.executable, repeats=3):
    """The timing of "module.function"; None, with the reason printed, where its package is not installed."""
    pools = ("DASK_NUM_WORKERS", "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
    command = [str(python), __file__, contender, json.dumps(arguments), str(repeats)]
    done = subprocess.run(
        command, env=os.environ | dict.fromkeys(pools, str(threads)), capture_output=True, text=True
    )
    if done.returncode and "ModuleNotFoundError" in done.stderr and contender.startswith("rivals"):
        print(f"  {contender} is skipped: {done.stderr.splitlines()[-1]}", file=sys.stderr)
        return None
    if done.returncode:
        raise RuntimeError(f"{contender}{arguments} failed:\n{done.stderr}")
    timing = Timing(**json.loads(done.stdout.splitlines()[-1]))
    print(
        f"  {contender}{list(arguments)}: {timing.cpu:.4g} s CPU, {timing.wall:.4g} s wall",
        file=sys.stderr,
    )
    return timing


def measure_command(*arguments):
    """One run of the sylvar command."""
    # A child's peak memory starts from its parent's, so a small process stands between.
    done = subprocess.run(
        [sys.executable, __file__, "--command", *map(str, arguments)], stdout=subprocess.PIPE, check=True
    )
    return Timing(**json.loads(done.stdout))


def _run_command(arguments):
    start = time.perf_counter()
    done = subprocess.run(
        [Path(sys.executable).with_name("sylvar"), *arguments], capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Timing(usage.ru_utime + usage.ru_stime, time.perf_counter() - start, done.stdout, megabytes)


def _run_contender(contender, arguments, repeats):
    module, function = contender.rsplit(".", 1)
    work = getattr(importlib.import_module(module), function)(*json.loads(arguments))
    times = []
    for _ in range(int(repeats) + 1):
        cpu, wall = time.process_time(), time.perf_counter()
        answer = work()
        times.append((time.process_time() - cpu, time.perf_counter() - wall))
    cpu, wall = map(statistics.median, zip(*times[1:], strict=True))
    return Timing(cpu, wall, answer)


if __name__ == "__main__":
    result = _run_command(sys.argv[2:]) if sys.argv[1] == "--command" else _run_contender(*sys.argv[1:])
    print(json.dumps(vars(result)))

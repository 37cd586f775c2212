"""Where a job's blocks run: on threads, on local worker processes, or on a scheduler's workers."""

import logging
import os
import signal
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import dask
from dask.system import CPU_COUNT

from sylvar import __version__, _limits
from sylvar._errors import InputError, warn
from sylvar._job.fingerprint import code_digest
from sylvar._raster.blocks import active_client

_CONNECT_SECONDS = 10
# The least that a worker process and a thread's block take.
_PROCESS_BYTES, _THREAD_BYTES = 250e6, 20e6


@contextmanager
def computing(workers: int | None, scheduler: str | None, threads: int | None) -> Iterator[None]:
    """Make the chosen Dask scheduler the active one. `threads` counts in each process."""
    if scheduler is not None and (workers or threads):
        raise InputError("--scheduler uses the workers that it has. Leave out --workers and --threads.")
    if workers or threads:
        needed = (workers or 1) * (_PROCESS_BYTES + (threads or 1) * _THREAD_BYTES)
        _limits.check(needed, _limits.MEMORY, "That number of workers and threads")
    if scheduler is None and workers is None:
        # Leaving waits for running blocks, so that none writes into a folder that is being tidied.
        with (
            ThreadPoolExecutor(threads or CPU_COUNT) as pool,
            dask.config.set(scheduler="threads", pool=pool),
        ):
            yield
        return
    from distributed import KilledWorker
    from distributed.client import ClosedClientError
    from distributed.comm import CommClosedError

    try:
        with _quiet_client(), _local(workers, threads) if workers else _remote(str(scheduler)):
            yield
    except KilledWorker as error:
        raise InputError(
            "Workers died repeatedly on one block, most likely for lack of memory. Give each more memory or "
            "fewer threads; the same command then resumes."
        ) from error
    except (CancelledError, ClosedClientError, CommClosedError) as error:
        raise InputError("The scheduler was lost. Start it again; the same command then resumes.") from error


@contextmanager
def _quiet_client() -> Iterator[None]:
    """The client logs a traceback for each try at a lost scheduler, of which one message tells."""
    logger = logging.getLogger("distributed.client")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _local(workers: int, threads: int | None) -> Iterator[None]:
    from distributed import Client, LocalCluster

    options: dict[str, Any] = {
        "n_workers": workers,
        "threads_per_worker": threads or max(CPU_COUNT // workers, 1),
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        # Errors in blocks come back to the client, which words them once.
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        client.run(_leave_interrupts)
        yield


def _leave_interrupts() -> None:
    """A terminal sends Ctrl-C to the workers too. The client alone should act on it, and then closes them."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)


@contextmanager
def _remote(address: str) -> Iterator[None]:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"No scheduler answers at {address} ({error}). Give the address that `dask scheduler` prints, "
            "such as tcp://host:8786."
        ) from error
    with client:
        digests = client.run(code_digest, on_error="return")
        if others := [worker for worker, digest in digests.items() if digest != code_digest()]:
            raise InputError(
                f"The worker {others[0]} lacks this sylvar ({__version__}). Install it on every worker from the "
                "same source, and start them again."
            )
        if not digests:
            warn(f"The scheduler at {address} has no workers yet. The run waits for them.")
        yield


def worker_without(folder: Path) -> str | None:
    """The address of a worker of the active client that cannot see a folder, if there is one."""
    client = active_client()
    seen = client.run(os.path.isdir, str(folder)) if client else {}
    return next((worker for worker, is_there in seen.items() if not is_there), None)

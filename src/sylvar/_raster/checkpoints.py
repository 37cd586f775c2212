"""Block summaries saved on disk, so that a killed run resumes."""

import contextlib
import itertools
import zipfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

import numpy as np

from sylvar._io.output.atomic import atomic_path

_active: ContextVar[tuple[Path, Iterator[int]] | None] = ContextVar("checkpoints", default=None)


@contextlib.contextmanager
def checkpoints(folder: Path) -> Iterator[None]:
    """Save the summaries of every pass in this context under `folder`, and reuse those already there.

    Passes are told apart by their order alone, so the folder must belong to one fingerprint of the inputs,
    the settings and the code. The caller removes it when the work is done.
    """
    token = _active.set((folder.resolve(), itertools.count()))
    try:
        yield
    finally:
        _active.reset(token)


def next_folder() -> Path | None:
    """Where the pass that now starts keeps its summaries, if anywhere."""
    if (active := _active.get()) is None:
        return None
    return active[0] / f"pass-{next(active[1])}"


def load_summary(path: Path) -> dict[str, np.ndarray] | None:
    """A saved summary; None if it is absent or fails its checksum, so that the block is done again."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as saved:
            return dict(saved)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile):
        return None


def save_summary(path: Path, summary: dict[str, np.ndarray]) -> None:
    """Save a summary whole or not at all."""
    with contextlib.suppress(OSError):  # The write below fails with the clear message.
        path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **summary)

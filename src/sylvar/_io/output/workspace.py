"""A folder in which the tasks of one write leave their parts, and which no killed run keeps for long."""

import glob
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import locket

from sylvar._errors import OutputError
from sylvar._io.output.atomic import atomic_path


@contextmanager
def workspace(target: Path) -> Iterator[tuple[Path, Path]]:
    """Yield the path that becomes `target` on success, and a folder for parts that goes in any case."""
    _clear_abandoned(target)
    with atomic_path(target) as temporary, ExitStack() as stack:
        parts = temporary.with_name(f"{target.name}.parts")
        parts.mkdir()
        stack.callback(shutil.rmtree, parts, ignore_errors=True)
        # The system drops the lock when this process dies. A disk without locks only forgoes the clearing.
        with suppress(OSError, locket.LockError):
            stack.enter_context(locket.lock_file(str(parts / "lock"), timeout=0))
        yield temporary, parts


def _clear_abandoned(target: Path) -> None:
    for lock in target.parent.glob(f".partial-*/{glob.escape(target.name)}.parts/lock"):
        with suppress(OSError, locket.LockError):
            with locket.lock_file(str(lock), timeout=0):
                pass
            shutil.rmtree(lock.parents[1], ignore_errors=True)


def require_shared(parts: Path) -> None:
    """Stop a task that cannot see the folder, or it would write to a disk of its own."""
    if not parts.is_dir():
        raise OutputError(
            f"Cannot write {parts.parents[1] / parts.stem}: a worker cannot see that folder. "
            "Write to a file system that the client and all workers share."
        )

"""Progress of block passes, in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any

# Takes a pass's label and number of blocks, and returns what to call after each block.
Reporter = Callable[[str, int], Callable[[], None]]

_QUIET_SECONDS = 2.0


def _in_notebook(label: str, total: int) -> Callable[[], None]:
    """A bar that appears once a pass has proved long. Outside a notebook it does nothing."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return lambda: None
    started, done = time.monotonic(), 0
    handle: Any = None

    def advance() -> None:
        nonlocal done, handle
        done += 1
        if time.monotonic() - started > _QUIET_SECONDS:
            bar = {"text/html": f'{escape(label)} <progress value="{done}" max="{total}"></progress>'}
            if handle is None:
                handle = ipython.display.display(bar, raw=True, display_id=True)
            handle.update(bar, raw=True)

    return advance


_reporter: ContextVar[Reporter] = ContextVar("reporter", default=_in_notebook)


def start_progress(label: str, total: int) -> Callable[[], None]:
    """Announce a pass of `total` steps; call the result after each."""
    return _reporter.get()(label, total)


@contextmanager
def reporting_to(reporter: Reporter) -> Iterator[None]:
    """Send the progress of every pass in this context to `reporter`."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)

"""Progress of long computations, in a terminal or a notebook."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from html import escape
from typing import Any

# Takes a computation's label and number of steps, and returns what to call after each step.
Reporter = Callable[[str, int], Callable[[], None]]

_QUIET_SECONDS, _REDRAW_SECONDS = 2.0, 0.2


def _in_notebook(label: str, total: int) -> Callable[[], None]:
    """A bar that appears once the work has proved long, and goes at its end. Only a notebook shows it."""
    ipython = sys.modules.get("IPython")
    if ipython is None or not hasattr(ipython.get_ipython(), "kernel"):
        return lambda: None
    due, done = time.monotonic() + _QUIET_SECONDS, 0
    handle: Any = None

    def advance() -> None:
        nonlocal done, due, handle
        done += 1
        if done == total:
            if handle is not None:
                handle.update({"text/html": ""}, raw=True)
        elif time.monotonic() >= due:
            due = time.monotonic() + _REDRAW_SECONDS
            bar = {"text/html": f'{escape(label)} <progress value="{done}" max="{total}"></progress>'}
            if handle is None:
                handle = ipython.display.display(bar, raw=True, display_id=True)
            else:
                handle.update(bar, raw=True)

    return advance


_reporter: ContextVar[Reporter] = ContextVar("reporter", default=_in_notebook)


def start_progress(label: str, total: int) -> Callable[[], None]:
    """Announce a computation of `total` steps; call the result after each."""
    return _reporter.get()(label, total)


@contextmanager
def reporting_to(reporter: Reporter) -> Iterator[None]:
    """Send the progress of every computation in this context to `reporter`."""
    token = _reporter.set(reporter)
    try:
        yield
    finally:
        _reporter.reset(token)

"""Standard error: messages, warnings and progress."""

import contextlib
import io
import math
import os
import re
import sys
import textwrap
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TextIO

from sylvar._errors import SylvarWarning

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LOG_EVERY_SECONDS = 30


def printable(text: str) -> str:
    """Text without the control characters by which a name could move the cursor or recolour the screen."""
    return _CONTROL.sub(" ", text)


def say(message: str) -> None:
    """Print to standard error."""
    lines = (line for each in printable(message).split("\n") for line in wrapped(each, sys.stderr))
    print("\n".join(lines), file=sys.stderr, flush=True)


def width_of(stream: TextIO) -> float:
    """The columns of a terminal. A pipe or a file has no edge."""
    with contextlib.suppress(OSError, ValueError):
        return os.get_terminal_size(stream.fileno()).columns or math.inf
    return math.inf


def wrapped(line: str, stream: TextIO, indent: int = 4) -> list[str]:
    """A line broken between words where it passes a terminal's edge, so that paths stay whole."""
    if len(line) <= (width := width_of(stream)):
        return [line]
    return textwrap.wrap(
        line, int(width), subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False
    )


def tolerate_any_encoding() -> None:
    """A zone's name must not end a run where the terminal or pipe cannot spell it."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


@contextlib.contextmanager
def printing_warnings() -> Iterator[None]:
    """Show each warning once, as a sentence without a source line."""
    shown = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", SylvarWarning)
        warnings.showwarning = show
        yield


@contextlib.contextmanager
def progress_bars() -> Iterator[None]:
    """Draw a bar for each computation. In a log, long ones get a line now and then instead."""
    from rich import progress
    from rich.console import Console

    from sylvar._progress import reporting_to

    console = Console(stderr=True)
    if not console.is_interactive:
        with reporting_to(_logged):
            yield
        return
    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(elapsed_when_finished=True),
    )
    bars = progress.Progress(*columns, console=console, redirect_stdout=False, refresh_per_second=4)

    def start(label: str, total: int) -> Callable[[], None]:
        task = bars.add_task(label, total=total)
        return lambda: bars.advance(task)

    with bars, reporting_to(start):
        yield


def _logged(label: str, total: int) -> Callable[[], None]:
    done, due = 0, time.monotonic() + _LOG_EVERY_SECONDS

    def advance() -> None:
        nonlocal done, due
        done += 1
        if time.monotonic() > due:
            due = time.monotonic() + _LOG_EVERY_SECONDS
            say(f"{label}: {done:,} of {total:,} steps")

    return advance

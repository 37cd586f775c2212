"""The command line. Commands import what they need when they run, so that ``--help`` answers at once."""

import signal
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Annotated, NoReturn

import typer

from sylvar import __version__
from sylvar._cli.jobs import check, demo, init, run
from sylvar._cli.simulate import simulate
from sylvar._cli.steps import aggregate, compare, design
from sylvar._cli.terminal import printing_warnings, say, tolerate_any_encoding
from sylvar._cli.trees import trees
from sylvar._errors import SylvarError

FAULT, BAD_INPUT, INTERRUPTED = 1, 2, 130

# Without markup, since help names the job file's [sections].
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
)
# Each fits its line of an 80-column terminal.
_SUMMARIES: dict[Callable[..., None], str] = {
    demo: "Simulate a landscape, write its job file and run it.",
    init: "Write a commented job file.",
    check: "Open and cross-check a job's inputs, without computing.",
    run: "Run a job, or resume one that was stopped.",
    design: "Cut a forest into equal segments and draw a shot in each.",
    aggregate: "Give a map's mean and total by zone, with their error.",
    compare: "Test a coarse map against a fine one.",
    simulate: "Compare estimators, or find how many plots you need.",
    trees: "Go from a canopy height model to tree and plot biomass.",
}
for command, summary in _SUMMARIES.items():
    app.command(short_help=summary)(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sylvar {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How much forest biomass an area holds, and how sure we can be. Start with: sylvar demo"""


def main(arguments: Sequence[str] | None = None) -> NoReturn:
    """Run a command. Exit with 0 when done, 2 for bad input, 1 for a fault of ours and 130 when stopped."""
    tolerate_any_encoding()
    # Batch systems stop a job with SIGTERM, which should leave the folder as tidy as Ctrl-C does.
    earlier = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with printing_warnings():
            app(arguments, prog_name="sylvar")
    except SylvarError as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except MemoryError:
        say("error: The memory ran out. Use fewer --threads or --workers, or a larger machine.")
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception:
        traceback.print_exc()
        say(f"This is a fault in sylvar {__version__}. Please report it, with the lines above.")
        sys.exit(FAULT)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    sys.exit(0)

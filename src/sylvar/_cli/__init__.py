"""The command line. Commands import what they need when they run, so that ``--help`` answers at once."""

import signal
import sys
import traceback
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import sylvar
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
for command in (demo, init, check, run, design, aggregate, compare, simulate, trees):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"sylvar {sylvar.__version__}")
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
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    except Exception:
        traceback.print_exc()
        say(f"This is a fault in sylvar {sylvar.__version__}. Please report it, with the lines above.")
        sys.exit(FAULT)
    finally:
        signal.signal(signal.SIGTERM, earlier)
    sys.exit(0)

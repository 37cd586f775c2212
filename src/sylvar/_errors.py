"""The exceptions and the one warning category that users see."""

import importlib
import sys
import warnings
from pathlib import Path
from types import FrameType, ModuleType


class SylvarError(Exception):
    """Base of every error that bad input causes. The message names the file, the cause and the cure."""


class InputError(SylvarError, ValueError):
    """A file, table, raster or argument cannot be used as given."""


class ModelError(SylvarError, ValueError):
    """A formula is refused, or a model cannot be fitted or applied to these data."""


class LimitError(InputError):
    """A request is past one of the documented limits."""


class OutputError(SylvarError):
    """A result cannot be written."""


class MissingExtraError(SylvarError, ImportError):
    """An optional dependency is not installed."""


class SylvarWarning(UserWarning):
    """The result stands, but something was dropped, assumed or looks wrong."""


def warn(message: str) -> None:
    """Issue a `SylvarWarning` that points at the caller's own line."""
    package = str(Path(__file__).parent)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, SylvarWarning, stacklevel=level)


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"{purpose} needs the package {module}, which is not installed. "
            f'In the sylvar checkout, run: pip install ".[{extra}]"'
        ) from error

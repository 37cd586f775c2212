"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    # Serial and nogil: Dask supplies the threads, and numba's own abort Python inside them.
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile with strict floating point.

    A kernel calls only kernels of its own file, since numba's cache misses changes in any other.
    """
    return _compile(function)


def summing_kernel(function: Function) -> Function:
    """Compile so that sums may be reordered, and thus vectorised. NaN and infinity keep their meaning."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def inlined_kernel(function: Function) -> Function:
    """Compile a small strict kernel that others call in their innermost loops."""
    return _compile(function, forceinline=True)

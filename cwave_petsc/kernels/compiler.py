"""The decorators that hand our loops to Numba."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

In = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Out = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C")]
Table = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
Indices = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Triple = Annotated[tuple[int, int, int], types.UniTuple(types.int64, 3)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Kernels allocate nothing, so they can do without Numba's reference counts.
_FLAGS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, for the annotated types alone, and cache the code on disk.

    With one signature, read-only and writable inputs share their code, and ranks that fill
    the cache at the same time write the same thing.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        hints = [p.annotation for p in inspect.signature(function).parameters.values()]
        signature = tuple(_SCALARS.get(hint) or get_args(hint)[1] for hint in hints)
        try:
            dispatcher = numba.njit(signature, cache=True, **_FLAGS)(function)
        except (RuntimeError, OSError):  # the cache cannot be written
            dispatcher = numba.njit(signature, **_FLAGS)(function)
        return dispatcher

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function)

"""The decorators that compile our loops with Numba, and the array types of their arguments."""

import functools
import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from .cache import CachingDispatcher, cache_name

In = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Out = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C")]
Table = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
OutTable = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C")]
Indices = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Triple = Annotated[tuple[int, int, int], types.UniTuple(types.int64, 3)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Kernels allocate nothing, so they can do without Numba's reference counts.
_FLAGS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}


@dataclass
class Costs:
    """The seconds that this process has spent on compiling kernels, and on loading them."""

    compiling: float = 0.0
    loading: float = 0.0  # from the cache


costs = Costs()


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        members = [_numba_type(member) for member in hint.__annotations__.values()]
        return types.BaseTuple.from_types(members, hint)
    return _SCALARS.get(hint) or get_args(hint)[1]


@functools.cache
def _compile(function: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Every kernel is compiled here, or loaded from the cache."""
    start = time.perf_counter()
    function.__qualname__ = cache_name(function, signature)  # Numba names its files by this
    dispatcher = CachingDispatcher(function, targetoptions={"nopython": True, **_FLAGS})
    dispatcher.enable_caching()
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    if dispatcher.stats.cache_hits:
        costs.loading += time.perf_counter() - start
    else:
        costs.compiling += time.perf_counter() - start
    # Checking the types inside tuples takes longer than a small sweep, so the check is skipped.
    has_tuples = any(isinstance(kind, types.BaseNamedTuple) for kind in signature)
    return dispatcher.get_overload(signature) if has_tuples else dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, for the annotated types alone, and cache the code on disk.

    Read-only and writable inputs share that one signature. The arrays of a named tuple are
    writable.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        parameters = inspect.signature(function).parameters.values()
        return _compile(function, tuple(_numba_type(given.annotation) for given in parameters))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call


def compiled_for(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """Compile a kernel for the types of these arguments. Later calls must pass the same types."""
    return _compile(function, tuple(map(numba.typeof, arguments)))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that is compiled into each kernel that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function)

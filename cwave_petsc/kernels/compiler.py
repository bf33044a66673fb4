"""The decorators that hand our loops to Numba."""

import functools
import hashlib
import inspect
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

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
    """The seconds that this process has spent on making kernels ready."""

    compiling: float = 0.0
    loading: float = 0.0  # from the cache


costs = Costs()


@functools.cache
def _source_digest() -> str:
    files = sorted(Path(__file__).parent.glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:16]


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        members = [_numba_type(member) for member in hint.__annotations__.values()]
        return types.BaseTuple.from_types(members, hint)
    return _SCALARS.get(hint) or get_args(hint)[1]


def _compile(function: Any, signature: tuple[Any, ...], variant: str = "") -> Callable[..., Any]:
    start = time.perf_counter()
    # Numba's cache goes by this name, and would miss a change in a piece from another file.
    function.__qualname__ = f"{function.__name__}_{_source_digest()}{variant}"
    try:
        dispatcher = numba.njit(signature, cache=True, **_FLAGS)(function)
    except (RuntimeError, OSError):  # the cache cannot be written
        dispatcher = numba.njit(signature, **_FLAGS)(function)
    if dispatcher.stats.cache_hits:
        costs.loading += time.perf_counter() - start
    else:
        costs.compiling += time.perf_counter() - start
    # To check the types inside tuples takes longer than a small sweep, so those go unchecked.
    has_tuples = any(isinstance(kind, types.BaseNamedTuple) for kind in signature)
    return dispatcher.get_overload(signature) if has_tuples else dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile at the first call, for the annotated types alone, and cache the code on disk.

    With one signature, read-only and writable inputs share their code, and ranks that fill
    the cache at the same time write the same thing. The arrays of a named tuple are writable.
    """

    @functools.cache
    def compiled() -> Callable[..., Any]:
        parameters = inspect.signature(function).parameters.values()
        return _compile(function, tuple(_numba_type(given.annotation) for given in parameters))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled()(*arguments)

    return call


@functools.cache
def _variant(function: Callable[..., Any], signature: tuple[Any, ...]) -> Callable[..., Any]:
    return _compile(function, signature, hashlib.sha256(str(signature).encode()).hexdigest()[:8])


def compiled_for(function: Callable[..., Any], *arguments: Any) -> Callable[..., Any]:
    """A kernel for just the types of these arguments, which later calls must keep."""
    return _variant(function, tuple(map(numba.typeof, arguments)))


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A piece of a kernel."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function)

"""The decorators that compile our loops with Numba, and the array types of their arguments."""

import functools
import inspect
import pickle
from collections.abc import Callable
from typing import Annotated, Any, get_args

import numba
import numpy as np
from numba import types
from numba.core import caching, serialize
from numba.core.compiler_lock import global_compiler_lock
from numpy.typing import NDArray

from .. import cache

In = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C", readonly=True)]
Out = Annotated[NDArray[np.float64], types.Array(types.float64, 1, "C")]
Table = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C", readonly=True)]
OutTable = Annotated[NDArray[np.float64], types.Array(types.float64, 2, "C")]
Indices = Annotated[NDArray[np.int64], types.Array(types.int64, 1, "C")]
Triple = Annotated[tuple[int, int, int], types.UniTuple(types.int64, 3)]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
# Kernels allocate nothing, so they can do without Numba's reference counts.
_FLAGS: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
KERNELS: list[Callable[[], object]] = []  # each compiles one of those that are defined so far


class _Serializer(caching.CompileResultCacheImpl):
    """Numba's way to store machine code, without its files."""

    def __init__(self) -> None:
        pass


def _numba_type(hint: Any) -> Any:
    if hasattr(hint, "_fields"):
        members = [_numba_type(member) for member in hint.__annotations__.values()]
        return types.BaseTuple.from_types(members, hint)
    return _SCALARS.get(hint) or get_args(hint)[1]


def _compile(function: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """Every kernel is compiled here, or loaded from the cache."""
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    variant = str((signature, closure, numba.__version__))
    name = cache.file_name(function, variant)
    function.__qualname__ = name.partition(".")[0]  # Numba names its symbols by this
    dispatcher = numba.njit(nogil=True, **_FLAGS)(function)

    def compile_it() -> bytes:
        dispatcher.compile(signature)
        return serialize.dumps(_Serializer().reduce(dispatcher.overloads[signature]))

    def load(code: bytes) -> None:
        if not dispatcher.overloads:
            with global_compiler_lock:
                stored = _Serializer().rebuild(dispatcher.targetctx, pickle.loads(code))
                dispatcher.add_overload(stored)

    cache.cached(name, compile_it, load)
    dispatcher.disable_compile()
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

    KERNELS.append(compiled)
    return call


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a function that is compiled into each kernel that calls it."""
    return numba.njit(forceinline=True, no_cpython_wrapper=True, **_FLAGS)(function)

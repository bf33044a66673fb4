"""Flushing of denormal numbers, which fill the tails ahead of a wavefront and stall an x86."""

import contextlib
import platform
from collections.abc import Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .compiler import kernel

_IS_X86 = platform.machine().lower() in ("x86_64", "amd64")
_FLUSH_BITS = 0x8040  # MXCSR: flush to zero, and denormals are zero
# NumPy measures a type's limits once, and would find no denormals while they are flushed.
_LIMITS = np.finfo(np.float32), np.finfo(np.float64)


@intrinsic
def _exchange_bits(typer: Any, bits: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        int32, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
        slot = cgutils.alloca_once(builder, int32)

        def call(name: str) -> None:
            prototype = ir.FunctionType(ir.VoidType(), [pointer])
            function = cgutils.get_or_insert_function(builder.module, prototype, name)
            builder.call(function, [builder.bitcast(slot, pointer)])

        call("llvm.x86.sse.stmxcsr")
        before = builder.load(slot)
        others = builder.and_(before, int32(~_FLUSH_BITS))
        builder.store(builder.or_(others, arguments[0]), slot)
        call("llvm.x86.sse.ldmxcsr")
        return builder.and_(before, int32(_FLUSH_BITS))

    return types.int32(types.int32), emit


@kernel
def _set_flushing(bits: int) -> int:
    return _exchange_bits(bits)  # type: ignore[call-arg]


@contextlib.contextmanager
def flushed(is_on: bool = True) -> Iterator[None]:
    """Treat numbers under 1e-308 as zero inside the block, in PETSc's loops too, if `is_on`.

    Keep the user's code out of the block: a thread that began there would flush for good.
    """
    if not _IS_X86:
        yield
        return
    before = _set_flushing(_FLUSH_BITS * is_on)
    try:
        yield
    finally:
        _set_flushing(before)

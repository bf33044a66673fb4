"""Numba's cache on disk, made safe against damaged files and against hosts that share it.

Numba keeps an index file for each function's name, and numbers the data files under it without a
lock. Here a name stands for one compiled variant alone, so that writers who race for a number all
write the same code. Each data file has a checksum, and what cannot be loaded is compiled again.
"""

import contextlib
import functools
import hashlib
import pickle
from pathlib import Path
from types import FunctionType
from typing import Any

import llvmlite
import numba
from numba.core import caching, registry, serialize


@functools.cache
def _build_digest() -> bytes:
    """Covers every kernel's source, since Numba misses a change in code from another file."""
    target = registry.cpu_target.target_context.codegen().magic_tuple()  # triple, name, features
    sources = [file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))]
    tools = repr((target, numba.__version__, llvmlite.__version__)).encode()
    return hashlib.sha256(b"".join([tools, *sources])).digest()


def cache_name(function: FunctionType, signature: tuple[Any, ...]) -> str:
    """The function's name, with a digest of its types, closure, source and target processor."""
    variant = str((signature, [cell.cell_contents for cell in function.__closure__ or ()]))
    digest = hashlib.sha256(_build_digest() + variant.encode()).hexdigest()
    return f"{function.__name__}_{digest[:24]}"


class _ChecksummedCode(caching.CompileResultCacheImpl):
    def _checksum(self, code: bytes) -> bytes:
        return hashlib.sha256(self.filename_base.encode() + code).digest()

    def reduce(self, compiled: Any) -> tuple[bytes, bytes]:
        code = serialize.dumps(super().reduce(compiled))
        return self._checksum(code), code

    def rebuild(self, context: Any, stored: tuple[bytes, bytes]) -> Any:
        checksum, code = stored
        is_whole = checksum == self._checksum(code)
        return super().rebuild(context, pickle.loads(code)) if is_whole else None


class _RepairingCache(caching.FunctionCache):
    _impl_class = _ChecksummedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        with contextlib.suppress(Exception):  # a damaged pickle can raise any exception
            return super().load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with contextlib.suppress(OSError):  # the disk is read-only or full
            self.flush()  # the index may be the damaged file
            super().save_overload(signature, compiled)


class CachingDispatcher(registry.CPUDispatcher):
    """What `numba.njit` returns, with the cache above in place of Numba's."""

    def enable_caching(self) -> None:
        with contextlib.suppress(RuntimeError, OSError):  # no folder for a cache is writable
            self._cache = _RepairingCache(self.py_func)

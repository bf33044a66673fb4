"""`cwave compile`: build every kernel ahead of its first use, for a cluster or a container."""

import functools
import importlib
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ...errors import InputError, SolveError
from ...kernels import cache, compact, sine_transform
from ...kernels.explicit.leap import kernel_for
from ...planning.explicit.discretization import possible_radii
from ...schemes.formulas import WIDEST_RADIUS


def _kernels() -> Iterator[Callable[[], object]]:
    for dim, dtype in itertools.product((1, 2, 3), map(np.dtype, ("float32", "float64"))):
        yield from (functools.partial(kernel_for, dim, r, dtype) for r in possible_radii(dim))
    yield sine_transform.kernel
    for name in compact.__all__:
        importlib.import_module(f"{compact.__name__}.{name}")
    for radius in (1, WIDEST_RADIUS):
        compact.stencil.stencil_kernel(radius)
    yield from importlib.import_module(f"{compact.__name__}.compiler").KERNELS


def compile_all(words: list[str]) -> str:
    """Returns the report. This starts neither PETSc nor MPI."""
    if words:
        raise InputError(
            f"`cwave compile` takes no options, so drop {words[0]}. The variable NUMBA_CACHE_DIR "
            "names another folder for the kernels."
        )
    kernels = list(_kernels())
    print(f"Compiling {len(kernels)} kernels for {cache.processor().name}", flush=True)
    for build in kernels:
        build()
        if None in cache.used_folders:
            raise SolveError(
                f"Cannot write a kernel to {' or to '.join(map(str, cache.folders()))}. Set "
                "NUMBA_CACHE_DIR to a folder that can be written, for the later runs too."
            )
    folders = " and ".join(sorted(map(str, cache.used_folders)))
    return f"They are in {folders}. Compiling took {cache.costs.compiling:.0f} s."

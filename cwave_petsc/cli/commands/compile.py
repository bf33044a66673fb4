"""`cwave compile`: build every kernel ahead of its first use, for a cluster or a container."""

import functools
import itertools
from collections.abc import Callable, Iterator

import numpy as np

from ...accuracy.explicit_mesh import possible_radii
from ...compact.kernels import sweep, tridiagonal, updates
from ...compact.kernels.sine_transform import sine_transform
from ...compact.operators import points
from ...compact.operators.stencils import apply_stencil
from ...compact.schemes.formulas import WIDEST_RADIUS
from ...compact.terms import pml
from ...discretization.medium import band_matrix
from ...errors import InputError, SolveError
from ...explicit.kernels.time_loop import kernel_for
from ...explicit.links import add_cell_links
from ...jit import cache, denormals
from ...jit.native import Kernel
from ...problem.interpolation import between_rows


def compact_kernels() -> Iterator[Kernel]:
    """Every variant that the paper's schemes can call."""
    yield from (denormals.set_flushing, sine_transform, points.read_points, updates.advance)
    yield updates.multiply
    yield from (tridiagonal.solve_in_place, tridiagonal.solve_modes)
    yield from (tridiagonal.combine_planes, tridiagonal.find_pivots)
    yield from (pml.add_pml_terms.variant(axis=axis) for axis in range(3))
    yield from (updates.update.variant(mode=mode) for mode in updates.MODES)
    for radius in (1, WIDEST_RADIUS):
        yield apply_stencil.variant(radius=radius)
        for mode, is_3d in itertools.product(updates.MODES, (False, True)):
            yield sweep.sweep.variant(mode=mode, radius=radius, is_3d=is_3d)


def set_up_kernels() -> Iterator[Kernel]:
    """Those that sample and filter a medium, and link its nodes."""
    yield from (between_rows, band_matrix.add_product, band_matrix.add_transposed_product)
    yield from (band_matrix.add_sparse_product, band_matrix.add_stamps, band_matrix.read_stamps)
    yield from (add_cell_links.variant(dim=dim) for dim in (1, 2, 3))


def _kernels() -> Iterator[Callable[[], object]]:
    for dim, dtype in itertools.product((1, 2, 3), map(np.dtype, ("float32", "float64"))):
        yield from (functools.partial(kernel_for, dim, r, dtype) for r in possible_radii(dim))
    others = itertools.chain(compact_kernels(), set_up_kernels())
    yield from (functools.partial(getattr, kernel, "compiled") for kernel in others)


def compile_all(words: list[str]) -> str:
    """Compile all kernels, and return the report. This starts neither PETSc nor MPI."""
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

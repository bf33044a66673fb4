"""Geometric multigrid: the coarse meshes and interpolations that PETSc's PCMG needs.

A DMDA can halve only even counts of cells, and halves all axes alike. So the coarse meshes are made
here, each as a subset of the finer mesh's nodes. A level merges only the cells that are about the
smallest left, along any axis (conditional semi-coarsening). Those have the strongest couplings, so
a pointwise smoother suffices on graded and anisotropic meshes too. The coarse operators are
Galerkin's. This is not the paper's.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy

from ...errors import InputError, warn
from ...parallel.grid import Grid
from ...parallel.log import logged
from ...parallel.runtime import PETSc, call_petsc
from ...problem.sides import PERIODIC, Ends, free_nodes
from ..operators.operators import System
from .assembly import create_aij
from .matrices import Shell
from .options import KSPOptions

_COARSEST_NODES = 400  # a direct solve on so few costs less than another level would
_ANISOTROPY = 1.5  # cells up to this many times the smallest are merged on the same level
_LEAST_WEIGHT = 1e-14  # as at a masked node; zero could leave a coarse node without an equation
_OUR_COUNT = "cwave_petsc_levels"  # a PC's attribute: the count of levels, if we chose it
_GALERKIN_BOTH = 0  # of PETSc's PCMGGalerkinType


def _merged(positions: np.ndarray, widest: float) -> np.ndarray:
    """The indices of the positions that remain when pairs of cells merge, up to this width.

    A sliver merges with its neighbour however wide that is, as it would spoil the smoothing.
    """
    sizes, kept, cell = np.diff(positions).tolist(), [0], 0
    while cell < len(sizes):
        pair = sizes[cell : cell + 2]
        cell += len(pair) if sum(pair) <= widest or min(pair) <= widest / 6 else 1
        kept.append(cell)
    if len(kept) > 2 and positions[-1] - positions[kept[-2]] <= widest / 4:
        del kept[-2]
    return np.array(kept)


class _Axis:
    """One level's nodes along an axis. Its unknowns are the nodes that lie on no Dirichlet side."""

    def __init__(self, positions: np.ndarray, nodes: np.ndarray, ends: Ends) -> None:
        """`nodes` are indices of the finest mesh, with both ends, and lie at the `positions`."""
        self.positions, self.nodes, self.ends = positions, nodes, ends
        self._free = free_nodes(nodes.size - 1, ends)
        self.unknowns = nodes[self._free]

    def coarsened(self, widest: float) -> _Axis:
        kept = _merged(self.positions, widest)
        return _Axis(self.positions[kept], self.nodes[kept], self.ends) if kept.size > 2 else self

    def interpolation_to(self, finer: _Axis, nodes: np.ndarray) -> scipy.sparse.csr_matrix:
        """The linear interpolation from this level's unknowns to some nodes of a finer level."""
        at = finer.positions[np.searchsorted(finer.nodes, nodes)]
        left = np.searchsorted(self.nodes, nodes, "right").clip(max=self.nodes.size - 1) - 1
        share = (at - self.positions[left]) / (self.positions[left + 1] - self.positions[left])
        right = (left + 1) % (self.nodes.size - (PERIODIC in self.ends))
        places = np.tile(np.arange(nodes.size), 2), np.append(left, right)
        shape = nodes.size, self.nodes.size
        matrix = scipy.sparse.csr_matrix((np.append(1 - share, share), places), shape)
        matrix.eliminate_zeros()
        return matrix[:, self._free]


def _count(level: Sequence[_Axis]) -> int:
    return math.prod(axis.unknowns.size for axis in level)


def _levels(system: System) -> Iterator[list[_Axis]]:
    """The levels from the finest on, for as long as there are cells to merge."""
    sizes = system.cell_sizes()
    level = [
        _Axis(np.append(0, np.cumsum(along)), np.arange(along.size + 1), ends)
        for along, ends in zip(sizes, system.grid.ends, strict=True)
    ]
    yield level
    widest = 2 * _ANISOTROPY * min(along.min() for along in sizes)
    while widest < 4 * max(along.sum() for along in sizes):
        coarser = [axis.coarsened(widest) for axis in level]
        if _count(coarser) < _count(level):
            yield (level := coarser)
        widest *= 2


def _chosen_levels(system: System, count: int | None) -> list[list[_Axis]]:
    if count is None:
        levels = []
        for level in _levels(system):
            levels.append(level)
            if len(levels) > 1 and _count(level) <= _COARSEST_NODES:
                break
        return levels
    levels = list(itertools.islice(_levels(system), count))
    if len(levels) < count:
        raise InputError(
            f"This mesh has too few cells for {count} levels of multigrid. Give -pc_mg_levels "
            f"{len(levels)} or fewer, or drop that option."
        )
    return levels


def complexity(system: System) -> float:
    """The nodes of all levels over those of the finest. Graded meshes have the most."""
    counts = [_count(level) for level in _chosen_levels(system, None)]
    return sum(counts) / counts[0]


def _petsc_numbers(grid: Grid, level: Sequence[_Axis], natural: np.ndarray) -> np.ndarray:
    """Renumber a coarse level's unknowns from x fastest to PETSc's order, which goes rank by rank.

    Each stays on the rank that owns its node of the finest mesh.
    """
    rank, local, stride = np.zeros_like(natural), np.zeros_like(natural), np.ones_like(natural)
    ranks_stride, sizes = 1, []
    indices = np.unravel_index(natural, [axis.unknowns.size for axis in level], order="F")
    for axis, counts, index in zip(level, grid.counts, indices, strict=True):
        starts = np.searchsorted(axis.unknowns, np.append(0, np.cumsum(counts)))
        owner = np.searchsorted(starts, index, "right") - 1
        sizes.append(np.diff(starts))
        local, stride = local + stride * (index - starts[owner]), stride * sizes[-1][owner]
        rank, ranks_stride = rank + ranks_stride * owner, ranks_stride * len(counts)
    of_ranks = functools.reduce(np.multiply.outer, sizes).ravel("F")
    return (np.cumsum(of_ranks) - of_ranks)[rank] + local


def _own(nodes: np.ndarray, part: slice) -> np.ndarray:
    return nodes[(nodes >= part.start) & (nodes < part.stop)]


def _interpolation(
    grid: Grid, coarse: Sequence[_Axis], fine: Sequence[_Axis], is_finest: bool
) -> scipy.sparse.csr_matrix:
    """This rank's rows of the interpolation. The finest level has rows on the boundary too."""
    factors = [
        lower.interpolation_to(upper, _own(upper.nodes if is_finest else upper.unknowns, part))
        for lower, upper, part in zip(coarse, fine, grid.box, strict=True)
    ]
    rows = functools.reduce(lambda x, y: scipy.sparse.kron(y, x, "csr"), factors)
    if grid.comm.size > 1:
        rows.indices[:] = _petsc_numbers(grid, coarse, rows.indices)
        rows.has_sorted_indices = False
    return rows


def set_up_levels(pc: PETSc.PC, shell: Shell, count: int | None = None) -> None:
    """Give a PCMG its levels, for a matrix that is laid out as the shell is.

    Without a `count` of levels, the coarsest is one that is cheap to solve directly. Collective.
    """
    system, block = shell.system, len(shell.shifts)
    grid, levels = system.grid, _chosen_levels(system, count)
    pc.setMGLevels(len(levels))
    call_petsc("PCMGSetGalerkin", pc, _GALERKIN_BOTH)
    for level in range(1, len(levels)) if block > 1 else ():  # SOR would split complex numbers
        pc.getMGSmoother(level).getPC().setType("pbjacobi")
    with logged("WaveAssemble"):
        for number, (fine, coarse) in enumerate(itertools.pairwise(levels)):
            rows = _interpolation(grid, coarse, fine, is_finest=number == 0)
            columns = math.prod(
                _own(a.unknowns, p).size for a, p in zip(coarse, grid.box, strict=True)
            )
            if number == 0:
                rows = scipy.sparse.diags(_smooth_error(shell)) @ rows
            made = create_aij(grid.comm, [(rows, np.eye(block))], columns)
            pc.setMGInterpolation(len(levels) - 1 - number, made)
            if number == 0 and not system.is_symmetric():
                # The rows are equations for a unit of volume, so they are added up by volume.
                rows = scipy.sparse.diags(system.volumes()) @ rows
                weighted = create_aij(grid.comm, [(rows, np.eye(block))], columns)
                pc.setMGRestriction(len(levels) - 1, restriction := weighted.transpose(PETSc.Mat()))
                weighted.destroy()
                restriction.destroy()
            made.destroy()


def complete_levels(
    pc: PETSc.PC, shell: Shell, options: KSPOptions, read_options: Callable[[], None]
) -> None:
    """Give the PC of -pc_type mg its levels, unless it has interpolations already. Collective."""
    count = pc.getMGLevels()
    if count > 1 and _has_interpolation(pc):
        return
    is_given = "pc_mg_levels" in options.given or count not in (0, 1, pc.getAttr(_OUR_COUNT))
    set_up_levels(pc, shell, count if is_given else None)
    pc.setAttr(_OUR_COUNT, None if is_given else pc.getMGLevels())
    read_options()  # again, for those that act on each level
    if options.given.get("pc_mg_galerkin", "both").lower() not in ("both", "", "1", "true"):
        warn("The coarse operators are always Galerkin's. Drop -pc_mg_galerkin.")
    call_petsc("PCMGSetGalerkin", pc, _GALERKIN_BOTH)


def _has_interpolation(pc: PETSc.PC) -> bool:
    try:
        return bool(pc.getMGInterpolation(1))
    except PETSc.Error:  # PETSc has no other way to ask
        return False


def _smooth_error(shell: Shell) -> np.ndarray:
    """What a Jacobi step leaves of a constant u, and so what the interpolation must reproduce.

    It is small where the medium is slow, which holds the faster one's edge as a wall would.
    """
    system = shell.system
    stiffness = shell.greatest_shift * sum(2 / sizes.min() ** 2 for sizes in system.cell_sizes())
    shares = stiffness / (stiffness + system.mass())
    shares /= system.grid.greatest(shares.max())
    return system.constant_field() * shares.clip(_LEAST_WEIGHT)

"""Preconditioners for steps far past the explicit CFL limit, and the default's choice among them.

The paper's preconditioner needs iterations in proportion to the CFL number. These do not. Each
but the polynomial assembles a sparse matrix that is close to the system, and inverts it by one of
PETSc's PCs. None of them is the paper's.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...parallel.grid import reading, writing
from ...parallel.resources import free_bytes_of_each
from ...parallel.runtime import PETSc
from ..operators.operators import System
from ..schemes.scheme import contraction_rates
from .assembly import Rows, compact_rows, row_length
from .context import describe
from .matrices import Shell, shell_of
from .multigrid import complexity, set_up_levels
from .nstep import NStepKSP
from .paper_pc import ShellPC
from .second_order import Region, SecondOrder

_CONDITIONS = (1.5, 1.9, 2.35, 3.0, 4.0, 5.5, 9.0, 17.0)  # to try, outside the stiff region
_MULTIGRID_CONDITION, _CYCLE_CONDITION = 1.8, 1.8
_WIDEST_FOR_CYCLE = 1e4

# Costs, as measured in nanoseconds on one core. Only their ratios matter.
_ITERATION, _NODE_IN_ITERATION = 50e3, 3.0  # the second is for each axis
_EXPLICIT_STEP, _NODE_IN_EXPLICIT_STEP = 150e3, 1.2
_SWEEP, _NODE_IN_SWEEP = 10e3, 0.8
_NODE_IN_CYCLE, _NODE_IN_LEVELS = 17.0, 250.0  # for each axis: in a V-cycle, and in the set-up
_FACTOR_ENTRY, _FACTOR_OPERATION, _MATRIX_ENTRY = 1.0, 0.5, 100.0
_BYTES_PER_FACTOR_ENTRY = 24  # with room for the ordering and the symbolic factors


def _as_direct(inner: PETSc.PC) -> None:
    inner.setType("lu" if inner.getComm().getSize() == 1 else "redundant")


class SparseInverse:
    """The inverse of mass ⊗ I + stiffness ⊗ shifts on some rows, by one of PETSc's PCs.

    `configure` chooses that PC; by default it is LU. All methods are collective.
    """

    def __init__(
        self, system: System, rows: Rows, shifts: np.ndarray,
        configure: Callable[[PETSc.PC], None] = _as_direct,
    ) -> None:  # fmt: skip
        self._matrix, self.pc = rows.matrix(system.grid.comm, shifts), PETSc.PC()
        # PETSc takes a pivot under 2e-14 for zero, whatever the units are.
        self._scale = system.grid.greatest(1 / system.mass().min())
        self._matrix.scale(self._scale)
        self.work, self._solution = self._matrix.createVecs()
        self.pc.create(system.grid.comm).setOperators(self._matrix)
        configure(self.pc)
        self.pc.setUp()

    def apply(self, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool = False) -> None:
        x = x.copy(self.work) if x == y else x  # a PC cannot work in place
        (self.pc.applyTranspose if is_transposed else self.pc.apply)(x, y)
        y.scale(self._scale)

    def of_values(self, values: np.ndarray, is_transposed: bool = False) -> np.ndarray:
        """The solution for this rank's part of a right-hand side, valid until the next call."""
        writing(self.work)[:] = values.ravel()
        self.apply(self.work, self._solution, is_transposed)
        return reading(self._solution).reshape(values.shape)

    def destroy(self) -> None:
        for owned in (self.pc, self._matrix, self.work, self._solution):
            owned.destroy()


class LargeStepPC(ShellPC):
    """The base of them all. A subclass supplies the rows of the matrix that is inverted."""

    description: str
    _inverse: SparseInverse | None = None  # None also if there is no node to solve on
    _count = 0  # of the nodes that are solved on
    threshold: float | None = None  # of a stiff edge's stiffness; None chooses it in the set-up

    def is_like(self, other: object) -> bool:
        """True if another context does what this one would, so that its set-up can be kept."""
        is_alike = isinstance(other, LargeStepPC) and other.threshold == self.threshold
        return is_alike and type(other) is type(self)

    def _rows(self, shell: Shell) -> tuple[np.ndarray | slice, Rows]:
        """The local nodes to solve on, and their rows."""
        raise NotImplementedError

    def _choose_type(self, inner: PETSc.PC, shell: Shell) -> None:
        _as_direct(inner)

    def setUp(self, pc: PETSc.PC) -> None:
        """Assemble the matrix from the operator's data, and factor it or build its levels."""
        self.reset(pc)
        shell = shell_of(pc.getOperators()[1], self)
        shell.follow_rho()
        self._nodes, rows = self._rows(shell)
        self._inverse_mass = 1 / shell.system.mass()[:, None]
        self._count = shell.system.grid.comm.allreduce(len(rows.columns))

        def configure(inner: PETSc.PC) -> None:
            inner.setOptionsPrefix(pc.getOptionsPrefix())
            self._choose_type(inner, shell)

        if self._count:
            self._inverse = SparseInverse(shell.system, rows, shell.shifts, configure)
        self._shell = shell

    def reset(self, pc: PETSc.PC) -> None:
        if self._inverse:
            self._inverse.destroy()
        self._shell = self._inverse = None

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """y = M⁻¹x on the canonical form, and M⁻¹B_h⁻¹x on the compact one."""
        shell = self._checked_shell(pc)
        if shell.is_compact:
            x.copy(y)
            shell.invert_average(y)
            x = y
        self._invert(x, y, is_transposed=False)

    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        """The transpose of `apply`."""
        shell = self._checked_shell(pc)
        self._invert(x, y, is_transposed=True)
        if shell.is_compact:
            shell.invert_average(y, transposed=True)

    def _invert(self, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool) -> None:
        assert self._inverse is not None
        self._inverse.apply(x, y, is_transposed)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        """Print what is inverted, and by which inner PC, for -ksp_view."""
        describe(viewer, self.description if self._shell else "not yet set up")
        if self._inverse:
            self._inverse.pc.view(viewer)


class DirectPC(LargeStepPC):
    """The exact inverse of the canonical form, by a sparse LU factorization of the compact one."""

    description = "a direct solve"

    def _rows(self, shell: Shell) -> tuple[np.ndarray | slice, Rows]:
        return slice(None), compact_rows(shell.system, len(shell.shifts))

    def _invert(self, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool) -> None:
        inverse, shell = self._inverse, self._shell
        assert inverse and shell
        if is_transposed:
            inverse.apply(x, inverse.work, is_transposed)
            return shell.apply_average(inverse.work, y, transposed=True)
        shell.apply_average(x, inverse.work)
        inverse.apply(inverse.work, y)


class MultigridPC(LargeStepPC):
    """One V-cycle for D_ρ + στ²K, with the 2nd-order operator K. It reads -mg_levels_ options."""

    description = "multigrid for the 2nd-order operator"

    def _rows(self, shell: Shell) -> tuple[np.ndarray | slice, Rows]:
        return SecondOrder(shell.system, shell.greatest_shift).rows(None)

    def _choose_type(self, inner: PETSc.PC, shell: Shell) -> None:
        inner.setType("mg")
        set_up_levels(inner, shell)
        for level in range(1, inner.getMGLevels()):  # unlike SOR, it does not depend on the ranks
            if len(shell.shifts) == 1:
                inner.getMGSmoother(level).getPC().setType("jacobi")
            inner.getMGSmoother(level).setTolerances(max_it=3)


class StiffPC(LargeStepPC):
    """The paper's preconditioner, with a direct solve on the nodes whose CFL number is large.

    On the canonical form it is (D_ρ + στ²K)⁻¹, where K is the 2nd-order operator on the stiff edges
    alone: those in a fast body or layer, or across thin cells. The preconditioned spectrum is then
    as narrow as if the rest of the mesh set the CFL number. The stiff edges are chosen so that the
    direct solve and the iterations together cost least. It is symmetric where the operator is,
    suits any mesh and needs a Mat from `create_operator`; otherwise it raises InputError.

    Options:
        -pc_type python -pc_python_type cwave_petsc.StiffPC: Selects it, as stiff.opts does.
    """

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"a direct solve on {f'{self._count:,}' if self._shell else 'the'} stiff nodes"

    def _rows(self, shell: Shell) -> tuple[np.ndarray | slice, Rows]:
        operator, threshold = SecondOrder(shell.system, shell.greatest_shift), self.threshold
        if threshold is None:
            costs = Costs(shell.system, len(shell.shifts), Solves(100, 1e-10))
            threshold = min(costs.of_regions(operator, math.inf))[1]
        return operator.rows(threshold)

    def _invert(self, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool) -> None:
        shape = len(self._inverse_mass), -1
        given = reading(x).reshape(shape)
        solved = self._inverse and self._inverse.of_values(given[self._nodes], is_transposed)
        result = np.multiply(given, self._inverse_mass, out=writing(y).reshape(shape))
        if solved is not None:
            result[self._nodes] = solved


class PolynomialPC(LargeStepPC):
    """A fixed cycle of the paper's N-step method, for steps of a few times the explicit limit.

    Its sweeps are fused, so they cost far less than as many iterations of CG.
    """

    _thetas: Sequence[float] = ()

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"{len(self._thetas) or 'a cycle of'} steps of the N-step method"

    def setUp(self, pc: PETSc.PC) -> None:
        self._shell = shell_of(pc.getOperators()[1], self)
        system, self._thetas = self._shell.system, [1.0]
        if math.isfinite(system.condition()):  # very unequal steps can make it indefinite
            self._thetas = NStepKSP.parameters(system.spectrum(), _cycle_length(system.condition()))

    def _invert(self, x: PETSc.Vec, y: PETSc.Vec, is_transposed: bool) -> None:
        assert self._shell is not None
        system = self._shell.system
        x = x.copy(system.work) if x == y else x
        y.pointwiseMult(x, system.inverse_rho)
        y.scale(self._thetas[0])
        for theta in self._thetas[1:]:
            system.relax(x, y, theta)
        self._shell.applications += len(self._thetas) - 1


def _cycle_length(condition: float) -> int:
    """The steps of the N-step method that narrow this condition number to `_CYCLE_CONDITION`."""
    wanted, given = ((k + 1) / max(k - 1, 1e-9) for k in (_CYCLE_CONDITION, condition))
    return math.ceil(math.acosh(wanted) / math.acosh(given))


class Solves(NamedTuple):
    """What is asked of a preconditioner once it is set up."""

    number: int
    rtol: float

    def iterations(self, condition: float) -> float:
        """The bound on CG's iterations, for a preconditioned operator of this condition number."""
        if math.isinf(condition):
            return math.inf
        rate = max(contraction_rates((1.0, condition))[1], 1e-3)
        return max(math.log(max(self.rtol, 1e-16)) / math.log(min(rate, 1 - 1e-12)), 1.0)


class Costs:
    """Estimates of the time of a solve, with its share of the set-up. Collective."""

    def __init__(self, system: System, block: int, solves: Solves) -> None:
        self._system, self._solves, self._comm = system, solves, system.grid.comm
        self._memory = free_bytes_of_each(self._comm) / 2
        self._coupled = 2 * block - 1  # the entries that are not zero in a block
        self._work = math.prod(system.grid.sizes) * system.grid.mesh.dim / self._comm.size
        self._iteration = block * (_ITERATION + _NODE_IN_ITERATION * self._work)

    def _of_factors(self, nodes: float, separator: float, entries: int, count: float) -> float:
        """LU by nested dissection on so many nodes, and `count` solves with it, on every rank."""
        fill = nodes * (3 + 2 * entries**0.5 * math.log2(separator + 1)) + 10 * separator**2
        if _BYTES_PER_FACTOR_ENTRY * self._coupled * fill > self._memory:
            return math.inf
        operations = 20 * max(nodes * separator, separator**3) * self._coupled**1.35
        set_up = _FACTOR_OPERATION * operations + _MATRIX_ENTRY * nodes * entries * self._coupled
        return set_up / self._solves.number + count * _FACTOR_ENTRY * self._coupled * fill

    def of_direct_solve(self) -> float:
        sizes, radius = self._system.grid.sizes, self._system.scheme.basis.formula.radius
        separator = radius * math.prod(sizes) / max(sizes)
        factors = self._of_factors(math.prod(sizes), separator, row_length(self._system), 1)
        return self._iteration + factors

    @property
    def of_explicit_step(self) -> float:
        return _EXPLICIT_STEP + _NODE_IN_EXPLICIT_STEP * self._work

    def of_local_step(self, region: Region) -> float:
        return self.of_explicit_step + self._of_region(region, 1)

    def of_polynomial(self, condition: float) -> float:
        sweeps = (_cycle_length(condition) - 1) * (_SWEEP + _NODE_IN_SWEEP * self._work)
        return self._solves.iterations(_CYCLE_CONDITION) * (self._iteration + sweeps)

    def of_multigrid(self) -> float:
        count = self._solves.iterations(_MULTIGRID_CONDITION)
        work = self._coupled * self._work * complexity(self._system)
        in_iteration = self._iteration + _NODE_IN_CYCLE * work
        return count * in_iteration + _NODE_IN_LEVELS * work / self._solves.number

    def of_regions(
        self, operator: SecondOrder, most_iterations: float
    ) -> list[tuple[float, float]]:
        """The cost and the threshold of each stiff region that is worth a try."""
        found, dim = list[tuple[float, float]](), self._system.grid.mesh.dim
        for condition in _CONDITIONS:
            region = operator.region(threshold := (condition - 1) / dim)
            count = self._solves.iterations(region.condition)
            if found and count > most_iterations:
                break
            found.append((count * self._iteration + self._of_region(region, count), threshold))
        return found

    def _of_region(self, region: Region, count: float) -> float:
        entries = 2 * self._system.grid.mesh.dim + 1
        return self._of_factors(region.nodes, region.separator, entries, count)


def cheapest_pc(shell: Shell, solves: Solves, most_iterations: float) -> LargeStepPC:
    """The preconditioner that solves soonest, in so many iterations at most by CG's bound."""
    costs = Costs(shell.system, len(shell.shifts), solves)
    operator = SecondOrder(shell.system, shell.greatest_shift)
    stiff = StiffPC()
    in_region, stiff.threshold = min(costs.of_regions(operator, most_iterations))
    candidates: list[tuple[LargeStepPC, float]] = [
        (DirectPC(), costs.of_direct_solve()),
        (stiff, in_region),
        (MultigridPC(), costs.of_multigrid()),
    ]
    if shell.is_symmetric() and (condition := shell.system.condition()) < _WIDEST_FOR_CYCLE:
        candidates.append((PolynomialPC(), costs.of_polynomial(condition)))
    return min(candidates, key=lambda candidate: candidate[1])[0]

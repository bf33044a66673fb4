"""`create_matrices`: a problem's stiffness, averaging and mass, for the caller's own solvers."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

from ...discretization.choices import Choices
from ...discretization.medium.air import warn_of_staircase, without_masked_values
from ...errors import InputError
from ...parallel.communicator import MPICommunicator
from ...parallel.grid import Vectors, writing
from ...parallel.runtime import MPI, AnyComm, PETSc, collective_errors, keep_communicator, mpi_comm
from ...problem import checks
from ...problem.problem import Problem, require_linear
from ...problem.wavelets import wavelet_value
from ...settings.database import Database, applied_options
from ...settings.keywords import GivenOptions, with_keywords
from ...settings.table import SOLVER_OPTIONS, SolverSettings
from ..operators.points import Points
from ..plan.features import Feature, require_compatible
from ..plan.plan import plan_space, warn_of_rough_mesh
from ..run.workspace import Workspace
from ..schemes.catalog import UNCONDITIONAL
from ..terms.boundary import boundary_values
from ..terms.medium import CompactMedium, correct_at_rigid_walls
from .split_operators import SplitOperators
from .split_shell import SplitShell

_SIDES = ("absorb", "rigid", "periodic")
# The solver's options that bear on the matrices. The others are about a run in time.
SPACE_OPTIONS = (
    "scheme", "order", "fit", "beta", "gamma", "theta", "kappa", "sampling", "assemble", "threads",
    "progress", *_SIDES,
)  # fmt: skip


class Matrices:
    """The matrices of mass·u_tt + stiffness·u = averaging·f. `create_matrices` makes them.

    Leaving a `with` block calls `destroy`.

    Attributes:
        stiffness: A_h, in 1/length². A node that is not interior has the identity's row.
        averaging: B_h, which reads f at all nodes. A node that is not interior has a zero row.
        mass: B_h·D_ρ, in (time/length)². A node that is not interior has a zero row.
        dm: The DMDA of their Vecs, with coordinates. It has a point for each node, boundary
            included, but for the last node of a periodic axis.
        interior: The IS of the unknowns: the nodes that are neither on a Dirichlet side nor masked.
    """

    def __init__(self, operators: SplitOperators, assembled: bool) -> None:
        grid, parts = operators.grid, (operators.stiffness, operators.averaging, operators.mass)
        if assembled:
            mats = operators.assemble(*parts)
        else:
            mats = [SplitShell(operators, part).create_mat() for part in parts]
        self.stiffness, self.averaging, self.mass = mats
        self.dm = copy.copy(grid.dm)
        free = self.mass.getOwnershipRange()[0] + operators.free
        self.interior = PETSc.IS().createGeneral(free.astype(PETSc.IntType), grid.comm)
        self._operators: SplitOperators | None = operators
        operators.hold()

        self.dm.setUniformCoordinates()
        axes = [x[part] for x, part in zip(grid.mesh.nodes, grid.box, strict=True)]
        coordinates = self.dm.getCoordinates()
        writing(coordinates)[:] = np.ravel(np.meshgrid(*axes, indexing="ij"), order="F")
        coordinates.destroy()

    def create_rhs(self, time: float = 0.0) -> PETSc.Vec:
        """Create the right-hand side that the problem's f, sources and g give. Collective.

        It is averaging·f at the interior nodes, and g on the Dirichlet sides. Here f includes the
        sources, and the correction that keeps order 4 where f has a slope across a rigid side.

        Args:
            time: The time at which f, g and the sources' wavelets are taken.

        Returns:
            A global Vec of `dm`, which the caller destroys.
        """
        if (operators := self._operators) is None:
            raise InputError("These matrices are destroyed. Call create_rhs before `destroy`.")
        grid, domain, time = operators.grid, operators.domain, checks.finite("time", time)
        f, sources = np.empty(grid.size), domain.problem.sources
        with collective_errors(grid.comm):
            fill = functools.partial(domain.fill, "f", time=time)
            fill(grid.box, grid.nodal(f))
            correct_at_rigid_walls(domain, fill, grid.box, grid.nodal(f))
            signals = [wavelet_value(one.signal, time, n) for n, one in enumerate(sources, 1)]
        if sources:
            owners, nodes, weights = Points(grid, domain, as_delta=True).entries()
            spread = np.bincount(nodes, weights * np.array(signals)[owners], grid.size)
            f += (operators.rows != 0) * spread / grid.root_shares() ** 2
        values = operators.apply(operators.averaging, f)
        values[grid.boundary] = boundary_values(grid, domain, time, 1.0 * (operators.columns != 0))
        rhs = self.dm.createGlobalVec()
        writing(rhs)[:] = values
        return rhs

    def destroy(self) -> None:
        """Destroy the Mats, the IS and the DMDA. Duplicates and submatrices live on. Collective."""
        for made in (self.stiffness, self.averaging, self.mass, self.interior, self.dm):
            made.destroy()
        if self._operators is not None:
            self._operators.release()
        self._operators = None

    def __enter__(self) -> Matrices:
        return self

    def __exit__(self, *exception: object) -> None:
        self.destroy()


@with_keywords(SPACE_OPTIONS)
def create_matrices(
    problem: Problem, options: GivenOptions = "", *, comm: AnyComm = None, **keywords: Any
) -> Matrices:
    """Create the matrices of a problem's scheme in space, for SLEPc, a TS or a KSP. Collective.

        B_h D_ρ u_tt + A_h u = B_h f,  or  mass·u_tt + stiffness·u = averaging·f.

    They act on the field u itself. With a density d, they stand for ρ/d and −∇·(∇u/d). The rows of
    a rigid side are halved, which keeps the symmetry. The stiffness and the mass read the values
    on Dirichlet sides only if the problem has a g.

    Args:
        problem: Gives the mesh, the medium and the sides. It needs no end time.
        options: A command line or a dict. -wave_assemble gives AIJ matrices in place of matrix-free
            ones. -wave_scheme, -wave_order, -wave_fit and -wave_sampling work as they do in a run.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.

    Returns:
        The Matrices, which the caller destroys.

    Raises:
        InputError: For absorbing sides, losses, or an option that only a run in time can use.
    """
    comm = mpi_comm(comm)
    with (
        space_options(options, keywords, comm) as choices,
        split_operators(problem, choices, comm) as operators,
    ):
        warn_of_rough_mesh(operators.scheme)
        return Matrices(operators, choices.assemble)


@contextlib.contextmanager
def space_options(
    options: GivenOptions, keywords: dict[str, Any], comm: MPI.Comm
) -> Iterator[Choices]:
    """Set a program's options for the `with` block, and then warn of those that nothing read."""
    if comm == mpi_comm():  # any other is the caller's to free
        keep_communicator(comm)
    with applied_options(options, keywords, comm) as given:
        Database().refuse_misspelt()
        yield space_choices(Database().read(SolverSettings()), given)


def space_choices(settings: SolverSettings, given: Collection[str]) -> Choices:
    """The settings that bear on the matrices. The others are refused if they are among `given`, the
    options of this call; elsewhere in the database, they may be meant for a run in time."""
    others: dict[str, Any] = {
        name: one.default for name, one in SOLVER_OPTIONS.items() if name not in SPACE_OPTIONS
    }
    for name in others:
        if f"wave_{name}" in given:
            raise InputError(
                f"-wave_{name} has no use for matrices or modes, which are those of a compact "
                "scheme in space on the problem's own mesh. Drop it."
            )
    return Choices.of(dataclasses.replace(settings, **others))


def _closed_problem(problem: Problem, choices: Choices) -> Problem:
    """The problem with the sides that the options give it, if real matrices can hold it."""
    if not isinstance(problem, Problem):
        raise InputError(f"The first argument must be a Problem, not a {type(problem).__name__}.")
    sides = {name: given for name in _SIDES if (given := getattr(choices, name)) is not None}
    problem = problem.replace(**sides) if sides else problem
    if problem.absorb or problem.absorb_cells:
        raise InputError(
            "Matrices and modes need closed sides, since an absorbing one depends on the "
            "frequency. Make each side Dirichlet, rigid or periodic. For the field of an open box "
            "at one frequency, use solve_steady or `cwave steady`."
        )
    require_linear(problem, "A matrix or a mode", "Take it out, or run the problem in time.")
    if problem.is_lossy:
        raise InputError(
            "Matrices and modes need a medium without losses, which depend on the frequency. Drop "
            "the quality or the attenuation, or use solve_steady or `cwave steady`."
        )
    if choices.scheme == UNCONDITIONAL:
        raise InputError(
            "The unconditional scheme's A_h depends on the time step. In space alone it is the "
            "product scheme, so use -wave_scheme product."
        )
    return problem


@contextlib.contextmanager
def split_operators(problem: Problem, choices: Choices, comm: MPI.Comm) -> Iterator[SplitOperators]:
    """A problem's operators, which the `with` block holds. Collective."""
    with collective_errors(comm):
        problem = _closed_problem(problem, choices)
    problem = without_masked_values(problem, MPICommunicator(comm))
    if problem.topography is not None:
        warn_of_staircase(problem, "Matrices and modes hold the field at zero on whole nodes")
    with collective_errors(comm):
        space = plan_space(problem, choices)
        if problem.g is not None and space.scheme.basis.formula.is_wide:
            require_compatible({Feature.HIGH_ORDER, Feature.BOUNDARY_DATA})
    with contextlib.ExitStack() as stack:
        workspace = Workspace(comm)
        stack.callback(workspace.destroy)
        workspace.dm_prefix = ""
        system, _, discrete = workspace.fit(space, choices)
        vectors = Vectors(system.grid.dm)
        stack.callback(vectors.destroy)
        medium = CompactMedium(system, space.domain, discrete, vectors)
        operators = SplitOperators(system, medium, space.domain)
    try:
        if not operators.free_count:
            raise InputError("The mask or the topography covers every interior node. Shrink it.")
        yield operators
    finally:
        operators.release()

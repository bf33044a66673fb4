"""`solve_modes`, which returns the resonant frequencies of a closed box, and its modes."""

from __future__ import annotations

import contextlib
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from ..compact.krylov.split_matrices import SPACE_OPTIONS, space_options, split_operators
from ..compact.krylov.split_operators import SplitOperators
from ..compact.plan.plan import fewest_nodes
from ..discretization.resolution import describe_wavelength, nodes_per_wavelength
from ..errors import InputError, SolveError, warn
from ..io.hdf5 import Variable, Variables, axis_variables, space_dims
from ..io.results import BaseResult, Pictures, picture
from ..parallel.resources import require_memory
from ..parallel.runtime import AnyComm, PETSc, collective_errors, mpi_comm
from ..problem import checks, fields
from ..problem.mesh import Mesh
from ..problem.printing import Rows, mesh_words
from ..problem.problem import Problem, given_fields
from ..settings.database import Database
from ..settings.keywords import GivenOptions, with_keywords
from ..units import FREQUENCY, LENGTH, unit_labels
from .eigensolver import Eigenpairs, Eigensolver, Pencil, factors_by_default, slepc

_MOST_PRINTED = 8
_ROUND_OFF = 1e-14  # of an eigenvalue, relative to the largest
_EQUAL = 1e-9  # the relative gap under which two eigenvalues are one
_OFF_TARGET = 1e-4  # of the shift, so that A − σM is regular if `near` is a mode's own frequency
_COMPLEX = 1e-6  # |Im λ|/|λ|, from which there is a warning
_COARSE = 0.7  # of the nodes per wavelength that a run asks for; the error is then 2% or more


@dataclass(frozen=True, eq=False, repr=False)
class Modes(BaseResult):
    """The free oscillations u(x)·cos(2π·frequency·t) of a closed box. Every rank has all of them.

    `plot` draws the first 24 as "modes", one as "mode 1" and so on, or the "model".

    Attributes:
        frequencies: In cycles per unit of time, rising, as [mode]. A frequency that several modes
            share is repeated. A box with no Dirichlet side and no mask has the frequency 0.
        u: The modes at the mesh's nodes, as [mode, ix, iy, iz]. The largest value of each is 1.
            Modes that share a frequency are orthogonal, with the weight ρ/density.
        mesh: The problem's mesh.
    """

    frequencies: np.ndarray
    u: np.ndarray
    mesh: Mesh

    @property
    def _unit(self) -> str:
        return unit_labels(self._problem_on(self.mesh).units)[FREQUENCY]

    def _rows(self) -> Rows:
        listed = ", ".join(f"{x:.6g}" for x in self.frequencies[:_MOST_PRINTED])
        return {
            "mesh": mesh_words(self.mesh, unit_labels(self._problem_on(self.mesh).units)[LENGTH]),
            "modes": len(self.u),
            "frequencies": f"{listed}{', …' * (len(self.u) > _MOST_PRINTED)} {self._unit}",
        }

    def variables(self) -> Variables:
        problem = self._problem_on(self.mesh)
        return axis_variables(problem) | {
            "mode": Variable(("mode",), np.arange(1, len(self.u) + 1)),
            "frequencies": Variable(("mode",), self.frequencies, self._unit),
            "field": Variable(("mode", *space_dims(problem)), self.u),
        }

    def pictures(self) -> Pictures:
        """The functions that draw this result, by the names that `plot` takes."""
        problem, numbered = self._problem_on(self.mesh), enumerate(self.frequencies, 1)
        titles = [f"Mode {n}: {x:.6g} {self._unit}".strip() for n, x in numbered]
        found = {"modes": picture("modes.plot_modes", problem, self.u, titles)}
        for n, title in enumerate(titles):
            found[f"mode {n + 1}"] = picture(
                "modes.plot_modes", problem, self.u[n : n + 1], [title]
            )
        return found | {"model": picture("pictures.plot_model", problem)}


@with_keywords(SPACE_OPTIONS)
def solve_modes(
    problem: Problem,
    count: int,
    near: float | None = None,
    options: GivenOptions = "",
    *,
    comm: AnyComm = None,
    **keywords: Any,
) -> Modes:
    """Find the resonant frequencies and the modes of a closed box, by SLEPc. Collective.

    They solve A_h u = (2π·frequency)²·B_h D_ρ u, with the matrices of `create_matrices`. The order
    is the scheme's in a smooth medium.

    Args:
        problem: Gives the mesh, the medium and the sides. It needs no end time. Modes do not depend
            on sources, receivers, f, g or initial data, so these get a warning.
        count: The number of modes.
        near: Find the modes nearest to this frequency, in cycles per unit of time, in place of the
            lowest.
        options: A command line or a dict, which may have SLEPc's -eps_ and -st_ options too. The
            default is Krylov–Schur with shift-and-invert, by LU.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.

    Returns:
        The Modes, with `frequencies` and `u`.

    Raises:
        InputError: For absorbing sides, losses, bad options, too little memory, or no SLEPc.
        SolveError: If SLEPc does not converge.
    """
    comm = mpi_comm(comm)
    with (
        space_options(options, keywords, comm) as choices,
        split_operators(problem, choices, comm) as operators,
    ):
        if ignored := ignored_data(problem):
            warn(
                "Modes depend on the medium and the sides alone, and not on the problem's "
                f"{', '.join(ignored)}. Leave that out of the problem."
            )
        return find_modes(operators, count, near)


def ignored_data(problem: Problem) -> list[str]:
    """The names of the problem's arguments that have no bearing on its modes."""
    points = [name for name in ("sources", "receivers") if len(getattr(problem, name))]
    return [*given_fields(problem, fields.DATA_NAMES), *points]


def find_modes(operators: SplitOperators, count: int, near: float | None) -> Modes:
    """The modes of a problem's operators, with SLEPc's options from the database. Collective."""
    grid, problem = operators.grid, operators.domain.problem
    with collective_errors(grid.comm):
        slepc()
        count, near = checks.count("The number of modes", count, 1), _target(near)
    if count > operators.free_count:
        raise InputError(
            f"The mesh has {operators.free_count} unknowns, and so fewer than {count} modes. Ask "
            "for fewer, or refine the mesh."
        )
    _require_memory(operators, count)
    slowest = operators.greatest_rho**-0.5
    # A tenth of a uniform box's lowest eigenvalue keeps the shift off a zero mode.
    margin = (slowest * min(np.divide(problem.a, problem.mesh.lengths))) ** 2
    shift = (2 * np.pi * near) ** 2 * (1 + _OFF_TARGET) - margin

    with contextlib.ExitStack() as stack:
        pencil = _pencil(operators, stack)
        noise = _ROUND_OFF * pencil.largest

        def reach(values: np.ndarray) -> float:
            """How far from the shift an eigenvalue can be, and still be among the wanted."""
            gap = np.sort(np.abs(_frequencies(values) - near))[:count].max()
            low, high = (2 * np.pi * np.array([max(near - gap, 0), near + gap])) ** 2
            return max(high - shift, shift - low) + _EQUAL * high + noise

        if near > 2 * _frequencies(np.array(pencil.largest)):
            raise InputError(
                f"The mesh has no mode near the frequency {near:g}: its highest is about "
                f"{_frequencies(np.array(pencil.largest)):.2g}. Check the units, or refine it."
            )
        solver = Eigensolver(pencil, shift)
        stack.callback(solver.destroy)
        pairs = solver.solve(count, reach)
        values, vectors = _separated(operators, pairs, noise)
        chosen = np.sort(np.argsort(np.abs(_frequencies(values) - near), kind="stable")[:count])
        solver.require_accurate(pairs.residuals[chosen])

    _check_real(pairs.values[chosen], noise)
    frequencies = _frequencies(values[chosen])
    if operators.free_count == math.prod(grid.sizes) and abs(values[chosen[0]]) <= noise:
        frequencies[0] = 0.0  # of a constant u; the root would turn round-off into 1e-7
    _warn_of_coarse_mesh(operators, slowest, frequencies[-1])
    return Modes(
        frequencies, _whole_modes(operators, vectors[chosen]), problem.mesh, problem=problem
    )


def _frequencies(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(values, 0)) / (2 * np.pi)


def _target(near: float | None) -> float:
    """The frequency that the modes are to be near. -eps_target gives it as λ = (2π·frequency)²."""
    if (value := Database().number("eps_target", None)) is not None:
        if near is not None:
            raise InputError("-eps_target and `near` (-wave_near) exclude each other. Give one.")
        return float(_frequencies(np.array(value)))
    if near is not None and checks.finite("near", near) < 0:
        raise InputError(f"near is a frequency, and cannot be {near}. Give 0 or more.")
    return float(near or 0)


def _require_memory(operators: SplitOperators, count: int) -> None:
    grid, size = operators.grid, operators.free_count
    vectors = 8 * count * (2 * math.prod(grid.mesh.shape) + 12 * size / grid.comm.size)
    require_memory(grid.comm, vectors, f"Finding {count} modes", "Ask for fewer.")
    if factors_by_default():
        # Nested dissection fills in a logarithm at each node, and the square of each cut across
        # the longest axis, which is cut until it is as short as the next.
        longest, following = sorted([*grid.sizes, 1], reverse=True)[:2]
        cut = size / longest * operators.scheme.basis.formula.radius
        entries = 5 * size * math.log2(cut + 1) + 12 * cut**2 * longest / following
        sharers = grid.comm.size if PETSc.Sys.hasExternalPackage("mumps") else 1
        remedy = "Use a coarser mesh, or -st_pc_type gamg for the lowest modes."
        require_memory(grid.comm, 8 * entries / sharers, "The matrix's LU factorization", remedy)


def _pencil(operators: SplitOperators, stack: contextlib.ExitStack) -> Pencil:
    """The stiffness and the mass on the free nodes, which the stack destroys."""
    grid, parts = operators.grid, (operators.stiffness, operators.mass)
    stiff, heavy = (operators.diagonal(part)[operators.free] for part in parts)
    # PETSc's test for a zero pivot is absolute, so the entries are brought to about 1.
    factor = 1 / grid.greatest(stiff.max(initial=0))
    whole = operators.assemble(*(part.times(factor) for part in parts))
    numbers = whole[0].getOwnershipRange()[0] + operators.free
    interior = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), grid.comm)
    stiffness, mass = (mat.createSubMatrix(interior, interior) for mat in whole)
    stack.callback(stiffness.destroy)
    stack.callback(mass.destroy)
    for made in (*whole, interior):
        made.destroy()
    is_symmetric = all(operators.is_symmetric(part, is_interior=True) for part in parts)
    largest = 2.5 * grid.greatest((stiff / heavy).max(initial=0))
    return Pencil(stiffness, mass, is_symmetric, largest)


def _separated(
    operators: SplitOperators, pairs: Eigenpairs, noise: float
) -> tuple[np.ndarray, np.ndarray]:
    """The real eigenvalues and the vectors, with an orthogonal basis for each multiple eigenvalue.

    That basis diagonalises a function that is even about the box's centre, and differs along each
    axis. So it depends on neither the random start nor the ranks, and has the box's symmetry.
    """
    grid, values, vectors = operators.grid, pairs.values.real.copy(), pairs.vectors.copy()
    terms = [
        math.sqrt(axis + 2) * np.cosh((2 * x[part] - x[0] - x[-1]) / (x[-1] - x[0]))
        for axis, (x, part) in enumerate(zip(grid.mesh.nodes, grid.box, strict=True))
    ]
    even = functools.reduce(np.add.outer, terms).ravel("F")[operators.free]
    weights = operators.weights[operators.free]
    starts = 1 + np.flatnonzero(np.diff(values) > _EQUAL * values[1:] + noise)
    for group in np.split(np.arange(values.size), starts):
        some = vectors[group]
        forms = [grid.comm.allreduce((some * w) @ some.T) for w in (even * weights, weights)]
        vectors[group] = grid.comm.bcast(scipy.linalg.eigh(*forms)[1]).T @ some
        values[group] = values[group].mean()
    return values, vectors


def _whole_modes(operators: SplitOperators, vectors: np.ndarray) -> np.ndarray:
    """The modes on all nodes of the mesh, on every rank, each with the largest value 1."""
    grid = operators.grid
    modes, own = np.empty((len(vectors), *grid.mesh.shape)), np.zeros(grid.size)
    for mode, vector in zip(modes, vectors, strict=True):
        own[operators.free], whole = vector, np.zeros(grid.sizes)
        whole[grid.box] = grid.nodal(own)
        whole = grid.comm.allreduce(whole)
        mode[...] = np.pad(whole, [(0, int(wraps)) for wraps in grid.is_periodic], "wrap")
        # Of peaks that are equal but for round-off, the first decides the sign.
        largest = np.abs(mode).max()
        mode /= math.copysign(largest, mode.flat[np.argmax(np.abs(mode) > (1 - 1e-6) * largest)])
    return modes + 0.0  # which turns −0 into 0


def _check_real(values: np.ndarray, noise: float) -> None:
    """No theorem makes the eigenvalues real and positive on a graded mesh, or with a mask."""
    remedy = "Refine the mesh, grade it more gently, or smooth the density."
    if values.real.min() < -100 * noise - 1e-6 * np.abs(values).max():
        raise SolveError(
            f"The matrices have the negative eigenvalue {values.real.min():.3g}, which is no "
            f"oscillation. {remedy}"
        )
    if (share := (np.abs(values.imag) / (np.abs(values) + noise / _COMPLEX)).max()) > _COMPLEX:
        warn(
            f"Some eigenvalues are complex (|Im λ|/|λ| up to {share:.1g}), and the frequencies are "
            f"those of their real parts. {remedy}"
        )


def _warn_of_coarse_mesh(operators: SplitOperators, slowest: float, frequency: float) -> None:
    problem, fewest = operators.domain.problem, fewest_nodes(operators.scheme.basis.formula)
    if frequency and nodes_per_wavelength(problem, slowest, frequency) < _COARSE * fewest:
        warn(
            f"{describe_wavelength(problem, slowest, frequency)} The highest frequencies may be "
            "too low by 2% or more. Refine the mesh, or ask for fewer or lower modes."
        )

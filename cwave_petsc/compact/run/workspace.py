"""From a problem to a run of a compact scheme, and the PETSc objects that runs share."""

from __future__ import annotations

import contextlib
import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from ...accuracy.analysis import ProblemAnalysis
from ...accuracy.cost import warn_if_dear
from ...discretization.axis import Axis, plain_axes
from ...discretization.choices import Choices
from ...discretization.domain import Domain
from ...discretization.medium.attenuation import LossTarget, harmonic_target, target_for, usual_band
from ...discretization.medium.depth_correction import depth_corrected_medium
from ...discretization.medium.discrete import (
    LEAST_SHARE,
    DiscreteMedium,
    PointSamples,
    filtered_medium,
)
from ...discretization.medium.filtering import Filtering
from ...discretization.medium.probing import map_speeds
from ...discretization.medium.profiles import quadratures, take_profiles
from ...discretization.resolution import nodes_per_wavelength
from ...discretization.time_steps import SAFETY, Plan
from ...discretization.wavelets import early_start
from ...errors import warn
from ...parallel.communicator import Communicator, MPICommunicator
from ...parallel.grid import Grid, SerialGrid, Vectors, create_dmda, reading, writing
from ...parallel.resources import check_nodes_fit, check_traces_fit
from ...parallel.runtime import MPI, PETSc, collective_errors
from ...problem.boxes import Box
from ...problem.medium import Medium
from ...problem.mesh import Mesh
from ...problem.problem import Problem, is_nonlinear, peak_frequency
from ...problem.sides import PERIODIC, Ends
from ...settings.database import Database
from ..integrators.local import LocallyImplicit, cheapest_step
from ..krylov.assembly import BYTES_PER_ENTRY
from ..krylov.step_solver import StepSolver
from ..operators.operators import Operators, System, make_system
from ..plan.features import Feature, require_compatible
from ..plan.plan import SampledMedium, Space, is_warped, make_plan, plan_space
from ..plan.refining import density_order, refine_for_scheme
from ..schemes.catalog import UNCONDITIONAL
from ..schemes.scheme import step_limit
from ..terms.boundary import WallCheck
from ..terms.medium import CompactMedium, correct_at_rigid_walls
from ..terms.nonlinearity import Nonlinearity
from ..terms.term import Levels, RunSetup
from .time_loop import CompactRun, choose_integrator

_SAMPLED_LINES = 64  # on each rank and along each axis, to measure the roughness
_ERROR_PER_ROUGHNESS = 0.03  # empirical, for θ = kh = 1 at the peak frequency
_LEAST_REPORTED_ERROR = 0.01
_LEAST_PERIODS = 4.0  # in a shorter run, reflections hardly matter
_USUAL_ACCURACY = 3e-3  # of the fit to a law of attenuation, where none is asked


class Workspace:
    """What a solver keeps from one run to the next: the DMDA, operators, vectors and KSP."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm, self.krylov = comm, StepSolver(comm)
        self.dm_prefix: str | None = None  # None while the options are not to be read
        self.only_checks = False  # whether no step will be taken, so that a preview may serve
        self.domain: Domain | None = None  # of the last run of a compact scheme
        self._dm: PETSc.DMDA | None = None
        self._grid: Grid | None = None
        self._built: tuple[tuple, System, Levels] | None = None

    def fit(self, space: Space, choices: Choices) -> tuple[System, Levels, DiscreteMedium | None]:
        """The system, vectors and discrete medium of a problem, rebuilt only where it changed."""
        domain, mesh, ends = space.domain, space.domain.mesh, space.domain.problem.ends
        self.domain = domain
        key = (mesh, ends, domain.problem.a, space.scheme.name, choices.parameters, space.inverse)
        if self._built and self._built[0] == key:
            _, system, levels = self._built
            discrete = self._fill_rho(system.grid, domain, choices, levels.rhs)
            if self.comm.allreduce(not np.array_equal(reading(levels.rhs), reading(system.rho))):
                levels.rhs.copy(system.rho)
                system.note_new_rho()
            system.shift = 0.0
            if system.operators.is_stretched:
                system.operators.set_stretch([None] * mesh.dim)
                system.note_new_rho()
            return system, levels, discrete

        self._drop_grid()
        assembled = choices.assemble or self.krylov.inspect().wants_entries
        matrix = assembled * BYTES_PER_ENTRY * 3**mesh.dim
        check_nodes_fit(self.comm, mesh.shape, space.bytes_per_node + matrix)
        self._grid = grid = Grid(self._dmda(mesh, ends), mesh, ends)
        rho = grid.vector()
        discrete = self._fill_rho(grid, domain, choices, rho)
        system = make_system(Operators(grid, space.scheme, space.inverse, choices.threads), rho)
        levels = Levels(*(grid.vector() for _ in range(4)))
        levels.field.setName("u")
        self._built = key, system, levels
        return system, levels, discrete

    def bare_grid(self, mesh: Mesh) -> Grid:
        """Drop all that was built, and return a grid on this mesh, which the caller destroys."""
        self._drop_grid()
        has_options = self.dm_prefix is not None and Database(self.dm_prefix).peek("da_", "dm_")
        if self.comm.size > 1 or has_options:
            return Grid(self._dmda(mesh), mesh)
        return SerialGrid(mesh, self.comm, lambda: self._dmda(mesh))

    def _dmda(self, mesh: Mesh, ends: Sequence[Ends] = ()) -> PETSc.DMDA:
        wraps = [PERIODIC in pair for pair in ends] or [False] * mesh.dim
        sizes, dm = tuple(n - wrap for n, wrap in zip(mesh.shape, wraps, strict=True)), self._dm
        if dm is None or (dm.getSizes(), list(map(bool, dm.getBoundaryType()))) != (sizes, wraps):
            self._drop_dm()
            self._dm = create_dmda(sizes, self.comm, self.dm_prefix, wraps)
        return self._dm

    @staticmethod
    def _fill_rho(
        grid: Grid, domain: Domain, choices: Choices, rho: PETSc.Vec
    ) -> DiscreteMedium | None:
        problem = domain.problem
        if choices.sampling == "filtered":
            discrete = filtered_on(domain, grid.box, MPICommunicator(grid.comm))
            grid.nodal(writing(rho))[...] = discrete.rho
            return discrete
        with collective_errors(grid.comm):
            domain.fill_rho(grid.box, grid.nodal(writing(rho)))
            correct_at_rigid_walls(
                domain, domain.fill_rho, grid.box, grid.nodal(writing(rho)), True
            )
            if not (problem.has_uneven_density or problem.is_lossy):
                return None
            samples = PointSamples(problem, problem.mesh.nodes, domain.pml_cells, grid.box)
            return samples.medium(grid.nodal(reading(rho)).copy())

    def _drop_grid(self) -> None:
        self.krylov.release_operator()
        if self._grid is not None:
            self._grid.destroy()
        self._grid = self._built = None

    def destroy(self) -> None:
        self._drop_grid()
        self.krylov.destroy()
        self._drop_dm()

    def _drop_dm(self) -> None:
        if self._dm is not None:
            self._dm.destroy()
        self._dm = None


def filtered_on(domain: Domain, box: Box, comm: Communicator) -> DiscreteMedium:
    """The filtered medium on a box of a compact scheme's mesh."""
    mesh, medium = domain.problem.mesh, Medium(domain.problem)
    if not mesh.is_uniform:
        require_compatible({Feature.FILTERED, Feature.UNEVEN_MESH})
    axes = plain_axes(domain)
    profiles = take_profiles(medium, min(mesh.spacing) / 8, comm)
    filtering = Filtering(medium, axes, quadratures(medium, profiles, 1e-4))
    floor = LEAST_SHARE / map_speeds(medium, comm).range[1] ** 2
    if medium.has_density and mesh.dim == 1:
        return depth_corrected_medium(filtering, box, floor, comm)
    return filtered_medium(filtering, box, floor, comm)


def start_compact_run(
    problem: Problem, choices: Choices, workspace: Workspace, analysis: ProblemAnalysis | None
) -> CompactRun:
    """Plan a run and bring it to t = 0. Collective.

    With the `analysis` that -wave_accuracy needs, the run computes on a mesh of its own choice, and
    reports on the problem's.
    """
    comm, krylov = workspace.comm, workspace.krylov
    if analysis:
        problem, choices = refine_for_scheme(analysis, choices)
        mesh = problem.mesh
        axes = list(map(Axis, mesh.origin, mesh.lengths, mesh.cells))
        is_long = choices.stepping == "local" or choices.scheme == UNCONDITIONAL
        is_long = is_long or (choices.sigma or 0) >= 0.25
        warn_if_dear(analysis, axes, density_order(mesh.dim), True, is_long)
    with collective_errors(comm):
        space, early = plan_space(problem, choices), early_start(problem, choices.accuracy)
    system, levels, discrete = workspace.fit(space, choices)
    with contextlib.ExitStack() as on_failure:
        vectors, problem = Vectors(system.grid.dm), space.domain.problem
        on_failure.callback(vectors.destroy)
        medium = CompactMedium(system, space.domain, discrete, vectors)
        integrator = choose_integrator(system, problem, choices, krylov)
        losses = _loss_target(problem, choices, analysis, MPICommunicator(comm))
        sampled = SampledMedium(medium.rho_range, medium.least_rho(), losses)
        if isinstance(integrator, LocallyImplicit) and not choices.fixes_steps:
            sampled = sampled._replace(step=cheapest_step(system)[0])
        nonlinearity = Nonlinearity(system, space.domain, medium) if is_nonlinear(problem) else None
        if nonlinearity:
            limit = step_limit(space.scheme, sampled.least_rho * nonlinearity.least_rho_share())
            choices = dataclasses.replace(choices, longest_step=SAFETY * limit)
        plan = make_plan(space, choices, integrator, sampled, early)
        medium.relaxation = plan.relaxation
        for name in ("u0", "u1"):
            if plan.scheme.basis.formula.is_wide and getattr(problem, name) is not None:
                WallCheck(system, plan.domain, name)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        setup = RunSetup(plan, system, levels, vectors, medium, nonlinearity)
        run = CompactRun(setup, krylov, integrator, analysis.given if analysis else None)
        on_failure.callback(run.destroy)
        if not (analysis or problem.highest_frequency is None or choices.sampling == "filtered"):
            _warn_of_rough_medium(plan, _roughness(system.grid, medium.rho))
        on_failure.pop_all()
    return run


def _loss_target(
    problem: Problem, choices: Choices, analysis: ProblemAnalysis | None, ranks: MPICommunicator
) -> LossTarget | None:
    """The law of attenuation to fit, and the band of frequencies in which to fit it."""
    if not problem.is_lossy:
        return None
    warps = is_warped(problem, choices)
    if analysis is not None:
        return analysis.loss_target(warps)
    if choices.omega:
        given = choices.omega, problem.end_time, _USUAL_ACCURACY / 100
        return harmonic_target(Medium(problem), *given, ranks)
    peak = peak_frequency(problem) or problem.reference_frequency
    assert peak is not None
    times = problem.end_time * np.array([[0.1], [0.35], [1]])
    return target_for(Medium(problem), usual_band(peak), times, _USUAL_ACCURACY, warps, ranks)


def _roughness(grid: Grid, rho: np.ndarray) -> float:
    """The root of the mean of Σ(δ⁴ ln ρ)² over a sample of lines, along the roughest axis."""
    shares, shape = [], grid.mesh.shape
    for axis, count in enumerate(shape):
        lines = np.moveaxis(grid.nodal(rho), axis, -1)
        number, across = math.prod(lines.shape[:-1]), lines.ndim - 1
        skip = max(round((number / _SAMPLED_LINES) ** (1 / max(across, 1))), 1)
        sampled = lines[(slice(None, None, skip),) * across]
        squares = np.square(np.diff(np.log(sampled), 4)).sum(axis=-1).mean()
        shares.append(float(squares) * number * count / math.prod(shape))
    return math.sqrt(max(grid.add_up(*shares)))


def _warn_of_rough_medium(plan: Plan, roughness: float) -> None:
    """Warn if sampling at the nodes costs much accuracy. It moves each interface by a part of a
    cell, and so shifts the phase of its reflection."""
    problem, frequency = plan.problem, peak_frequency(plan.problem)
    if frequency * problem.end_time < _LEAST_PERIODS:
        return
    theta = 2 * np.pi / nodes_per_wavelength(problem, plan.speed_range[0], frequency)
    error = _ERROR_PER_ROUGHNESS * roughness * theta
    if error > _LEAST_REPORTED_ERROR:
        warn(
            "The medium is rough on this mesh, so expect the traces to be off by roughly "
            f"{100 * min(float(f'{error:.1g}'), 1):g}%, or more where waves disperse, whatever the "
            "scheme's order. Ask for the error that you want: -wave_accuracy 0.01."
        )

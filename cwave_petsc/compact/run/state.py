"""The state of a run of a compact scheme, and the field u as the user sees it.

The time levels may hold the scaled field of `compact.terms.medium`, and lack the last node of a
periodic axis.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from ...discretization.axis import plain_axes
from ...discretization.choices import Pinned
from ...discretization.domain import Domain
from ...parallel.grid import Grid, Halo, create_dmda, partition, reading, writing
from ...parallel.log import seconds_for
from ...parallel.runtime import MPI, PETSc
from ...problem.boxes import Part, extent, relative
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...results.resampling import Resampling
from ...results.state import Record, RunState
from ..integrators.integrator import Integrator
from ..operators.operators import CubicSystem
from ..operators.points import Points
from ..plan.features import Feature
from ..plan.plan import CompactPlan
from ..terms.boundary import BoundaryData, BoundaryForcing
from ..terms.coupling import CoupledBoundaryData, CoupledForcing, CoupledMedium
from ..terms.density_and_losses import Attenuation, Density
from ..terms.forcing import Forcing, SourceTerm, WarpedSourceTerm
from ..terms.nonlinear import Nonlinear
from ..terms.pml import PML, ImplicitPML
from ..terms.term import RunSetup, Term

_SECONDS_IN_PYTHON = 3e-4  # the overhead of each step
_WINDOW_SHAPE = 14.0  # Kaiser's β in resampling; a scheme's fine mesh allows a narrow band
_STORED_LEVELS = ("field", "velocity", "change")


def make_terms(setup: RunSetup) -> list[Term]:
    """The terms that the problem adds to the right-hand side of each step."""
    plan, problem, coupled = setup.plan, setup.plan.problem, setup.plan.choices.coupled
    losses = Attenuation(setup) if plan.relaxation else None
    is_cubic, boundary = isinstance(setup.system, CubicSystem), None
    if problem.g is not None:
        kind = CoupledBoundaryData if "g" in coupled else BoundaryData
        boundary = BoundaryForcing(setup, losses) if is_cubic else kind(setup)
    is_present: dict[type[Term], bool] = {
        CoupledMedium: Feature.COUPLED_MEDIUM in plan.features,
        CoupledForcing if "f" in coupled else Forcing: problem.f is not None,
        WarpedSourceTerm if plan.is_warped else SourceTerm: bool(problem.sources),
        ImplicitPML if Feature.IMPLICIT_PML in plan.features else PML: bool(problem.absorb),
        Density: problem.has_uneven_density and not is_cubic,  # whose L has it inside
    }
    nonlinear = Nonlinear(setup, boundary) if setup.nonlinearity else None
    terms = [kind(setup) for kind in is_present if is_present[kind]]
    # g comes first, since the others read the boundary's new values when they finish a step.
    return [term for term in (boundary, *terms, losses, nonlinear) if term]


class CompactState(RunState):
    """A run's vectors, terms and record, without the time loop that `CompactRun` adds.

    `setup.plan` has the problem on the mesh that is computed on. `plan` has the problem as it was
    given, and follows later changes of the integrator and of the features.
    """

    plan: CompactPlan

    def __init__(self, setup: RunSetup, integrator: Integrator, given: Problem | None) -> None:
        self.setup, self.system, self.levels = setup, setup.system, setup.levels
        self.plan = dataclasses.replace(setup.plan, problem=given or setup.plan.problem)
        self._is_resampled = given is not None
        self.terms, self.integrator, self.record = make_terms(setup), integrator, Record()
        self._user_vectors, self._output = UserVectors(setup), OutputField(setup, given)
        self.grid, self.domain = self._output.grid, self._output.domain
        self.shares: list[np.ndarray] = []  # this rank's share of the traces, at each time level
        self.early_steps = 0  # the steps before t = 0, whose levels `shares` has too

    @property
    def level(self) -> int:
        return len(self.shares) - 1

    def expected_seconds(self) -> float:
        comm, levels, problem = self.grid.comm, self.levels, self.plan.problem
        sweep = seconds_for(comm, lambda: self.system.apply(levels.field, levels.rhs))
        grid, domain = self.system.grid, self.plan.domain
        points = Points(grid, domain, as_delta=False)
        seconds = _SECONDS_IN_PYTHON + seconds_for(comm, lambda: points.read(reading(levels.field)))
        if problem.f is not None:
            sample = functools.partial(domain.sample, grid, "f", levels.rhs, 0.0)
            seconds += seconds_for(comm, sample) + 4 * sweep
        in_pml = np.sum(self.plan.pml_cells.sum(axis=1) / grid.mesh.shape)
        seconds += sweep * (self.integrator.expected_sweeps() + 2 * in_pml)
        steps = self.plan.schedule.steps * (1 + self.plan.early_start / problem.end_time)
        if (band := self.plan.warp_band).sigma:
            is_from_rest = problem.u0 is None and problem.u1 is None
            steps = band.warp(self.plan.schedule.largest_step, is_from_rest).last_level(
                round(steps)
            )
        return seconds * steps

    def recorded(self) -> np.ndarray:
        return self._added_up(np.array(self.shares).T)

    def _added_up(self, shares: np.ndarray) -> np.ndarray:
        traces = np.ascontiguousarray(shares)
        self.grid.comm.Allreduce(MPI.IN_PLACE, traces)
        return traces

    def pinned(self) -> Pinned:
        plan = self.setup.plan
        cells = plan.problem.mesh.cells if self._is_resampled else None
        pinned = Pinned(super().pinned().pml_cells, cells, plan.schedule.steps, plan.relaxation)
        return dataclasses.replace(pinned, is_local=plan.choices.stepping == "local")

    def ksp(self) -> PETSc.KSP | None:
        return self.integrator.krylov.ksp if self.integrator.krylov.shell else None

    def label(self) -> list[str]:
        scheme = self.system.scheme
        more = ["filtered"] * (self.plan.choices.sampling == "filtered")
        more += ["warped"] * self.plan.is_warped
        more += [str(self.system.grid.mesh.shape)] * self._is_resampled
        return [scheme.name, repr(float(scheme.sigma)), self.integrator.label, *more]

    def checkpoint_arrays(
        self, access: Callable[[PETSc.Vec], np.ndarray] = reading
    ) -> dict[str, Part]:
        grid = self.system.grid
        self._user_vectors.pull()
        parts = {
            name: Part(grid.sizes, grid.box, grid.nodal(access(getattr(self.levels, name))))
            for name in _STORED_LEVELS
        }
        for term in self.terms:
            parts |= term.checkpoint_arrays()
        return parts


class UserVectors:
    """The Vecs that `getSolution` and `getVelocity` hand out, which the user may write to.

    They are the time levels themselves, unless those hold the scaled field. Then they are copies,
    which are kept equal to the levels by `pull` before a step and `push` after it.
    """

    def __init__(self, setup: RunSetup) -> None:
        self._setup, self._medium = setup, setup.medium
        self._copies: dict[str, tuple[PETSc.Vec, int]] = {}  # with each one's last known state

    def get(self, name: str) -> PETSc.Vec:
        if self._medium.unscale is None:
            return getattr(self._setup.levels, name)
        if name not in self._copies:
            self._fill(name, self._setup.vectors.new())
        return self._copies[name][0]

    def _fill(self, name: str, vector: PETSc.Vec) -> None:
        writing(vector)[:] = self._medium.unscaled(getattr(self._setup.levels, name))
        self._copies[name] = vector, vector.stateGet()

    def push(self) -> None:
        for name, (vector, _) in self._copies.items():
            self._fill(name, vector)

    def pull(self) -> None:
        for name, (vector, state) in self._copies.items():
            if self._setup.system.grid.on_any_rank(vector.stateGet() != state):
                level = getattr(self._setup.levels, name)
                assert self._medium.scale is not None
                np.multiply(reading(vector), self._medium.scale, out=writing(level))
                self._copies[name] = vector, vector.stateGet()


class OutputField:
    """Turns a time level into the field u that is reported, on `grid`.

    It undoes the scaling of the level, and adds the last node of a periodic axis. If the mesh was
    chosen for an accuracy, it also interpolates to the mesh of the problem as it was `given`.
    """

    def __init__(self, setup: RunSetup, given: Problem | None) -> None:
        self._setup, own = setup, setup.system.grid
        self.grid, self.domain = own, setup.plan.domain
        self._own_grids: list[Grid] = []
        self._halo: Halo | None = None
        self._resampling: Resampling | None = None
        self._field: PETSc.Vec | None = None
        if any(own.is_periodic):
            ends = zip(own.counts, own.is_periodic, strict=True)
            self._use_grid(own.mesh, [[*n[:-1], n[-1] + wraps] for n, wraps in ends])
            self._halo = Halo(own, 1)
        self._computed = self.grid
        if given is not None:
            axes, boxes = plain_axes(self.domain), partition(self.grid.counts)
            self._use_grid(given.mesh)
            self.domain = Domain(given, 0 * setup.plan.pml_cells)
            self._resampling = Resampling(axes, _WINDOW_SHAPE, boxes, self.grid)

    def _use_grid(self, mesh: Mesh, counts: list[list[int]] | None = None) -> None:
        dm = create_dmda(mesh.shape, self.grid.comm, counts=counts)
        self.grid = Grid(dm, mesh)
        self._own_grids.append(self.grid)
        dm.destroy()

    def of(self, level: PETSc.Vec) -> PETSc.Vec:
        if self._setup.medium.unscale is None and not self._own_grids:
            return level
        if self._field is None:
            self._field = self.grid.vector() if self._own_grids else self._setup.vectors.new()
        values = self._setup.medium.unscaled(level)
        if self._halo:
            values = self._halo.around(values).reshape(extent(self._halo.box), order="F")
            values = values[relative(self._computed.box, self._halo.box)].ravel("F")
        if self._resampling:
            out = self.grid.nodal(writing(self._field))
            self._resampling.read(self._computed.nodal(values), out)
        else:
            writing(self._field)[:] = values
        return self._field

    def destroy(self) -> None:
        while self._own_grids:
            self._own_grids.pop().destroy()

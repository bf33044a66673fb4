"""What outlives a run: the DMDA, the operators and the vectors."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..linalg.grid import Grid, create_dmda, reading, writing
from ..linalg.krylov import Krylov
from ..linalg.operators import Operators, choose_inverse
from ..linalg.system import System, make_system
from ..problem.domain import Domain
from ..runtime import MPI, PETSc, together
from ..schemes.table import PARAMETERS, make_scheme
from . import limits, resources
from .stepper import State


class Discretisation:
    def __init__(self, comm: MPI.Comm) -> None:
        self._comm = comm
        self._dm: PETSc.DMDA | None = None
        self._grid: Grid | None = None
        self._built: tuple[tuple, System, State] | None = None

    def fit(
        self, domain: Domain, settings: dict[str, Any], krylov: Krylov, dm_prefix: str | None
    ) -> tuple[System, State]:
        """The system and the vectors for a problem, rebuilt only as far as it has changed."""
        parameters = {name: settings[name] for name in PARAMETERS}
        inverse = settings["inverse"] or krylov.wanted_inverse()
        key = (domain.mesh, domain.problem.a, settings["scheme"], parameters, inverse)
        if self._built and self._built[0] == key:
            _, system, state = self._built
            self._fill_density(system.grid, domain, state.rhs)
            if self._comm.allreduce(not np.array_equal(reading(state.rhs), reading(system.rho))):
                state.rhs.copy(system.rho)
                system.measure_rho()
                system.rho_version += 1
            return system, state

        scheme = make_scheme(settings["scheme"], domain.mesh, domain.problem.a, **parameters)
        choose_inverse(scheme, inverse)
        krylov.release_operator()
        self._drop_grid()
        resources.check_domain_fits(
            self._comm, domain, settings["assemble"] or krylov.wants_entries()
        )
        limits.warn_of_rough_mesh(scheme)
        if self._dm is None or self._dm.getSizes() != domain.mesh.shape:
            self.destroy()
            self._dm = create_dmda(domain.mesh.shape, self._comm, dm_prefix)
        self._grid = grid = Grid(self._dm, domain.mesh)
        rho = grid.vector()
        self._fill_density(grid, domain, rho)
        system = make_system(Operators(grid, scheme, inverse), rho)
        state = State(*(grid.vector() for _ in range(4)))
        state.field.setName("u")
        self._built = key, system, state
        return system, state

    @staticmethod
    def _fill_density(grid: Grid, domain: Domain, rho: PETSc.Vec) -> None:
        with together(grid.comm):
            domain.fill_density(grid.box, grid.nodal(writing(rho)))

    def _drop_grid(self) -> None:
        if self._grid is not None:
            self._grid.destroy()
        self._grid = self._built = None

    def destroy(self) -> None:
        self._drop_grid()
        if self._dm is not None:
            self._dm.destroy()
        self._dm = None

"""The initial data."""

import numpy as np

from ..errors import warn
from ..grid.vectors import reading, writing
from ..runtime import MPI, PETSc
from ..terms.boundary import boundary_values
from .scheme_state import SchemeState


def fill_initial_data(state: SchemeState) -> None:
    state.grid.sample(state.plan.domain, "u0", state.levels.field)
    state.grid.sample(state.plan.domain, "u1", state.levels.velocity)
    state.levels.change.zeroEntries()


def fit_to_boundary(state: SchemeState) -> None:
    """Make the initial data agree with the boundary data."""
    grid, field = state.grid, state.levels.field
    given = boundary_values(grid, state.plan.domain, 0.0)
    gap = np.abs(reading(field)[grid.boundary] - given).max(initial=0)
    gap = grid.comm.allreduce(gap, op=MPI.MAX)
    if gap > 0 and gap > 1e-6 * field.norm(PETSc.NormType.INFINITY):
        warn(
            f"On the boundary, u0 differs from g at t = 0 by up to {gap:.3g}. g holds there, "
            "and the jump costs the scheme its order."
        )
    writing(field)[grid.boundary] = given
    if state.plan.problem.g is None:
        writing(state.levels.velocity)[grid.boundary] = 0.0

"""The initial data u0 and u1, and the checks that they fit the boundary conditions."""

from __future__ import annotations

import numpy as np

from ...errors import warn
from ...grid.vectors import reading, writing
from ...problem.boxes import extent
from ...runtime import PETSc, together
from ...terms.boundary import scaled_boundary_values
from .state import CompactState


def fill_initial_data(state: CompactState) -> None:
    for name, level in (("u0", state.levels.field), ("u1", state.levels.velocity)):
        state.system.grid.sample(state.plan.domain, name, level)
        if getattr(state.plan.problem, name) is not None:
            _warn_unless_periodic(state, name, level)
        if (scale := state.stage.medium_terms.scale) is not None:
            writing(level)[:] *= scale
    state.levels.change.zeroEntries()


def _warn_unless_periodic(state: CompactState, name: str, level: PETSc.Vec) -> None:
    grid = state.system.grid
    for axis in np.flatnonzero(grid.is_periodic).tolist():
        ends = []
        with together(grid.comm):
            for node in (0, grid.mesh.cells[axis]):
                face = (*grid.box[:axis], slice(node, node + 1), *grid.box[axis + 1 :])
                ends.append(np.empty(extent(face)))
                state.plan.domain.fill(name, face, ends[-1])
        gap = grid.greatest(np.abs(ends[0] - ends[1]).max())
        if gap > 1e-6 * level.norm(PETSc.NormType.INFINITY):
            warn(
                f"{name} differs by {gap:.3g} between the ends of a periodic axis. The first end's "
                "values hold, and the jump costs the scheme its order. Make them equal."
            )


def fit_to_boundary(state: CompactState) -> None:
    """Make the initial data agree with the boundary data."""
    grid, field = state.system.grid, state.levels.field
    given = scaled_boundary_values(state.stage, 0.0)
    gap = grid.greatest(np.abs(reading(field)[grid.boundary] - given).max(initial=0))
    if gap > 0 and gap > 1e-6 * field.norm(PETSc.NormType.INFINITY):
        warn(
            f"On the boundary, u0 differs from g at t = 0 by up to {gap:.3g}. g holds there, "
            "and the jump costs the scheme its order. Make the two agree."
        )
    writing(field)[grid.boundary] = given
    if state.plan.problem.g is None:
        writing(state.levels.velocity)[grid.boundary] = 0.0

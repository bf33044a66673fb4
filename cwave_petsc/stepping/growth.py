"""A watch on runs whose stability no theorem covers."""

from __future__ import annotations

import math

import numpy as np

from ..errors import SolveError
from ..runtime import MPI
from .rule import Rule
from .stepper import Stepper

_ALLOWANCE = 100.0


class GrowthWatch:
    """Stops a run whose field outgrows its data, long before it overflows.

    A stable run has ‖v‖ ≲ ‖v⁰‖ + t‖u1‖ + ∫∫‖f/ρ‖ + Σ‖g‖, up to the spread of ρ and of the cells.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        mesh, (least, most) = stepper.grid.mesh, stepper.system.rho_range
        cells = math.prod(mesh.steps(k).max() / mesh.steps(k).min() for k in range(mesh.dim))
        self._allowance = _ALLOWANCE * math.sqrt(cells * most / least)
        self._bound = self._slope = 0.0
        self._seen: tuple[int, int] | None = None

    def _states(self) -> tuple[int, int]:
        return self._stepper.state.field.stateGet(), self._stepper.state.velocity.stateGet()

    def before(self) -> None:
        """A state that was set from outside is data too."""
        stepper = self._stepper
        if stepper.grid.add_up(float(self._seen != self._states()))[0]:
            self._bound = max(self._bound, stepper.state.field.norm())
            self._slope = max(self._slope, stepper.state.velocity.norm())

    def after(self, rule: Rule) -> None:
        stepper, side = self._stepper, self._stepper.right_side
        grid = stepper.grid
        force = math.sqrt(grid.add_up(side.sources.last_square)[0])
        if side.forcing:
            force += side.forcing.largest_norm()
        self._slope += rule.kick * force / stepper.system.rho_range[0]
        self._bound += rule.size * self._slope
        if stepper.domain.problem.g is not None:
            edge = grid.comm.allreduce(np.abs(stepper.edge_values).max(initial=0), op=MPI.MAX)
            self._bound += edge * math.sqrt(math.prod(grid.mesh.shape))
        self._seen = self._states()
        if stepper.size > self._allowance * self._bound + 1e-100:
            raise SolveError(
                f"{rule.where}, the run blows up: the field's norm is {stepper.size:.3g}, and its "
                f"data explain {self._bound:.3g}. The scheme is unstable here; take a smaller step "
                "or a smoother mesh."
            )

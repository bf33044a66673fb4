"""Checks that data vanish on Dirichlet sides, where orders 6 and 8 reflect the field oddly."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, warn
from ..grid.vectors import reading
from ..operators.system import System
from ..planning.compact.plan import CompactPlan
from ..runtime import MPI, PETSc

_NEGLIGIBLE = 1e-6  # of a field's largest value
_PROBES = (0.0, 0.13, 0.37, 0.71, 1.0)  # fractions of the end time at which f is checked first


class WallCheck:
    """Compares one of the problem's fields on the walls with its largest value. Collective."""

    def __init__(self, system: System, name: str) -> None:
        self._system, self._name = system, name
        self._on_wall = self._largest = 0.0
        self._has_warned = False

    def refuse_at(self, plan: CompactPlan, times: list[float] | list[None]) -> None:
        for time in times:
            self._system.grid.sample(plan.domain, self._name, self._system.work, time)
            self._measure(self._system.work)
        if self._is_violated():
            raise InputError(self._message())

    def warn_at(self, vector: PETSc.Vec, time: float) -> None:
        if self._has_warned:
            return
        self._measure(vector)
        if self._is_violated():
            self._has_warned = True
            warn(f"At t = {time:g}, {self._message()}")

    def _measure(self, vector: PETSc.Vec) -> None:
        grid, values = self._system.grid, reading(vector)
        on_wall = np.abs(values[grid.boundary]).max(initial=self._on_wall)
        sizes = np.array([on_wall, max(self._largest, values.max(), -values.min())])
        grid.comm.Allreduce(MPI.IN_PLACE, sizes, op=MPI.MAX)
        self._on_wall, self._largest = map(float, sizes)

    def _is_violated(self) -> bool:
        return self._on_wall > _NEGLIGIBLE * self._largest

    def _message(self) -> str:
        return (
            f"{self._name} reaches {self._on_wall:.3g} on a Dirichlet side, and "
            f"{self._largest:.3g} at most. The scheme {self._system.scheme.name} takes the field "
            f"to be odd across such a side, and would lose its order. Make {self._name} vanish "
            "there, let the side absorb, or use order 4."
        )


def check_initial_data(system: System, plan: CompactPlan) -> None:
    for name in ("u0", "u1"):
        if plan.scheme.terms.formula.is_wide and getattr(plan.problem, name) is not None:
            WallCheck(system, name).refuse_at(plan, [None])


def check_forcing(system: System, plan: CompactPlan) -> WallCheck | None:
    """Refuse an f that is wrong at a few sample times. The returned check is for the others."""
    if not plan.scheme.terms.formula.is_wide:
        return None
    check = WallCheck(system, "f")
    check.refuse_at(plan, [share * plan.problem.end_time for share in _PROBES])
    return check

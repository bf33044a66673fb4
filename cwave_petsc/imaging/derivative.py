"""The derivative of a survey's traces by the speed at the problem's nodes, and its transpose."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..planning.medium.sensitivity import hats
from ..problem.interpolation import along_axis
from ..problem.shots import Shot
from ..runtime import MPI
from ..surveys.engine import Engine
from ..surveys.shot_run import ShotRun
from ..surveys.speeds import held_at_zero


class Derivative:
    """At the speed that an engine has loaded. Without `layers`, a change stops at the box's
    edge."""

    def __init__(self, engine: Engine, shots: Sequence[Shot], layers: bool) -> None:
        self._engine, self._shots = engine, shots
        self._share = 1.0 if layers else engine.inside()
        problem = engine.problem
        self._is_free = (
            True if problem.mask is None else engine.ranks.each(lambda: ~held_at_zero(problem))
        )

    def apply(
        self, change: np.ndarray, own: Sequence[int], take: Callable[[int, np.ndarray], object]
    ) -> None:
        """Born's traces of this group's shots."""
        engine, change, box = self._engine, change * self._is_free, self._engine.subdomain.box
        ratios = -engine.at.tangent(change)[box] / engine.at.rho[box] * self._share

        def scatter(number: int) -> None:
            take(number, ShotRun(engine, self._shots[number], number).scattered(ratios, change))

        engine.groups.each(own, scatter)

    def transposed(
        self, own: Sequence[int], adjoint_source: Callable[[int, np.ndarray], np.ndarray],
        progress: Callable[[int], object] | None = None,
    ) -> np.ndarray:  # fmt: skip
        """Of the traces that each shot's number and its recorded traces give, summed over all
        groups."""
        engine, groups = self._engine, self._engine.groups
        image, near = np.zeros(engine.factors.shape), np.zeros(engine.problem.mesh.shape)

        def add(number: int) -> None:
            run = ShotRun(engine, self._shots[number], number)

            def noted(recorded: np.ndarray) -> np.ndarray:
                traces = adjoint_source(number, recorded)
                if groups.is_leader:
                    run.near.add_transposed(traces, near)
                return traces

            image[...] += run.image(noted)

        groups.each(own, add, progress)
        groups.world.Allreduce(MPI.IN_PLACE, near)
        image *= engine.weights() * self._share
        image /= -engine.at.rho[engine.subdomain.box]
        image = engine.whole(image, groups.world)
        return (engine.at.transposed(image) + near) * self._is_free


def illumination(engine: Engine, shots: Sequence[Shot]) -> np.ndarray:
    """Σ ∫u_tt² dt over the shots."""
    light, groups, axes = np.zeros(engine.factors.shape), engine.groups, engine.discretization.axes

    def add(number: int) -> None:
        light[...] += ShotRun(engine, shots[number], number).illumination()

    groups.each(groups.in_turns(range(len(shots))), add)
    if (unscale := engine.operator.medium_terms.unscale) is not None:
        light *= unscale**2
    light = engine.whole(light, groups.world) / engine.timeline.step**3
    for k, (axis, x) in enumerate(zip(axes, engine.problem.mesh.nodes, strict=True)):
        xi = axis.xi(slice(0, axis.count))
        light = along_axis(hats(axis.position(xi), x).multiply(axis.size(xi)).tocsr(), light, k)
    return light

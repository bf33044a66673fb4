"""The derivative of a survey's traces by the speed at the problem's nodes, and its adjoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ..planning.medium.sensitivity import linear_interpolation
from ..problem.interpolation import along_axis
from ..problem.shots import Shot
from ..runtime import MPI
from ..surveys.lanes import Lane
from ..surveys.propagator import SurveyPropagator
from ..surveys.shot_run import ShotRun
from ..surveys.survey import Progress
from ..threads import Stages


class Derivative:
    """It is taken at the speed that the propagator has loaded. A change at an absorbing side goes
    on through the PML only `with_pml`."""

    def __init__(self, propagator: SurveyPropagator, shots: Sequence[Shot], with_pml: bool) -> None:
        self._propagator, self._shots = propagator, shots
        self._share = 1.0 if with_pml else propagator.outside_pml()
        self._rho = propagator.sensitivity.rho[propagator.subdomain.box]
        self._nearest = propagator.nearest_ground  # the air takes the speed of the ground

    def born(
        self, change: np.ndarray, own: Sequence[int], take: Callable[[int, np.ndarray], object]
    ) -> None:
        """Call take(number, traces) with the change of each of this group's shots."""
        propagator = self._propagator
        change = change if self._nearest is None else change.ravel()[self._nearest]
        in_rho = propagator.sensitivity.tangent(change)[propagator.subdomain.box]
        ratios = -in_rho / self._rho * self._share

        def scatter(number: int, lane: Lane) -> Stages[None]:
            run = ShotRun(propagator, self._shots[number], number, lane)
            traces = yield from run.born(ratios)
            run.near_field.add_tangent(change, traces)
            take(number, traces)

        propagator.groups.each(len(own), propagator.lanes.each(own, scatter))

    def adjoint(
        self,
        own: Sequence[int],
        adjoint_source: Callable[[int, np.ndarray], np.ndarray],
        progress: Progress | None = None,
    ) -> np.ndarray:
        """The transpose of `born`, summed over all groups. It is applied to the traces that
        adjoint_source(number, recorded traces) gives for each shot."""
        propagator, groups = self._propagator, self._propagator.groups
        image, near = np.zeros(self._rho.shape), np.zeros(propagator.problem.mesh.shape)

        def add(number: int, lane: Lane) -> Stages[None]:
            run = ShotRun(propagator, self._shots[number], number, lane)
            traces = adjoint_source(number, (yield from run.forward(for_adjoint=True)))
            part = yield from run.adjoint(traces)
            image[...] += part
            if groups.is_leader:
                run.near_field.add_transposed(traces, near)

        groups.each(len(own), propagator.lanes.each(own, add), progress)
        groups.world.Allreduce(MPI.IN_PLACE, near)
        image *= propagator.adjoint_weights() * self._share
        image /= -self._rho
        image = propagator.whole(image, groups.world)
        found = propagator.sensitivity.transposed(image) + near
        if self._nearest is None:
            return found
        return np.bincount(self._nearest.ravel(), found.ravel(), found.size).reshape(found.shape)


def illumination(propagator: SurveyPropagator, shots: Sequence[Shot]) -> np.ndarray:
    """Σ ∫u_tt² dt over the shots, at the problem's nodes."""
    total, groups = np.zeros(propagator.operator.factors.shape), propagator.groups

    def add(number: int, lane: Lane) -> Stages[None]:
        part = yield from ShotRun(propagator, shots[number], number, lane).illumination()
        total[...] += part

    own = groups.in_turns(range(len(shots)))
    groups.each(len(own), propagator.lanes.each(own, add))
    if (unscale := propagator.operator.medium_terms.unscale) is not None:
        total *= unscale**2
    total = propagator.whole(total, groups.world) / propagator.step**3
    for k, axis in enumerate(propagator.discretization.axes):
        xi = axis.xi(slice(0, axis.count))
        matrix = linear_interpolation(axis.position(xi), propagator.problem.mesh.nodes[k])
        total = along_axis(matrix.multiply(axis.size(xi)).tocsr(), total, k)
    return total

"""A speed that is given to a survey, and the propagator whose plan serves it."""

from __future__ import annotations

import math

import numpy as np

from ..errors import warn
from ..grid.communicator import MPICommunicator
from ..planning.accuracy.survey_analysis import is_near, require_within
from ..planning.medium.probing import SpeedMap, map_speeds
from ..planning.surface.air import air_of
from ..planning.surface.ground import in_ground
from ..problem import fields
from ..problem.boxes import whole
from ..problem.fields import Field
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.shots import without_fields
from ..problem.sources import Transducer
from .propagator import Request, SurveyPropagator

_HELD_CHANGE = 0.02  # of the speed, from which holding what depends on it is worth a word


def nodal_speed(problem: Problem) -> np.ndarray:
    name, mesh = Medium(problem).name, problem.mesh
    values = fields.sample(name, getattr(problem, name), mesh, whole(mesh.shape))
    return np.array(values if name == "speed" else values**-0.5, dtype=float)


def held_at_zero(problem: Problem) -> np.ndarray:
    mask = problem.mask if problem.topography is None else air_of(problem)
    return (
        fields.sample(
            "mask", 0.0 if mask is None else mask, problem.mesh, whole(problem.mesh.shape)
        )
        >= 0.5
    )


def with_speed(
    base: Problem, speed: Field, ranks: MPICommunicator, nearest: np.ndarray | None = None
) -> Problem:
    """The problem in another speed. An array is copied, as its owner may change it.

    On the explicit path, each node in the air takes the speed of the `nearest` in the ground.
    """
    if speed is None:
        return base
    if callable(speed):
        problem = ranks.each(lambda: base.replace(speed=speed))
        return problem if nearest is None else in_ground(problem, ranks)

    def checked() -> Problem:
        is_flat = np.shape(speed) == (math.prod(base.mesh.shape),)
        given = np.reshape(speed, base.mesh.shape) if is_flat else speed
        values = nodal_speed(without_fields(base).replace(speed=given))
        return base.replace(speed=values if nearest is None else values.ravel()[nearest])

    return ranks.each(checked)


class Propagators:
    """A survey's `main` propagator, and one more for a speed that is too far from its plan."""

    def __init__(self, problem: Problem, request: Request) -> None:
        self.main = SurveyPropagator(problem, request)
        self._request = request._replace(interval=self.main.timeline.interval)
        self._spare: SurveyPropagator | None = None
        self._last: tuple[Problem, SurveyPropagator] | None = None

    def with_speed(self, speed: Field) -> Problem:
        """The survey's problem in that speed. It is the last one again if the values are."""
        main = self.main
        problem = with_speed(main.problem, speed, main.ranks, main.nearest_ground)
        if problem is main.problem or callable(speed):
            return problem
        last = self._last[0] if self._last else main.problem
        is_same = last is not main.problem and isinstance(last.speed, np.ndarray)
        is_same = is_same and np.array_equal(np.asarray(last.speed), np.asarray(problem.speed))
        return last if main.groups.world.allreduce(int(is_same)) == main.ranks.size else problem

    def loaded_with(self, problem: Problem, is_differentiated: bool = False) -> SurveyPropagator:
        if self._last is None or problem is not self._last[0]:
            self._last = None
            self._last = problem, self._choose(problem)
        if is_differentiated and self._last[1] is not self.main:
            warn(
                "This speed is too far from the problem's for the survey's plan, so it has one of "
                "its own, and misfits are not smooth from one to the other. Give speed_bounds."
            )
        return self._last[1]

    def _choose(self, problem: Problem) -> SurveyPropagator:
        main, fits = self.main, True
        if problem is not main.problem:
            self._warn_of_held_loss(problem)
            if main.bounds:
                require_within(map_speeds(Medium(problem), main.ranks).range, main.bounds)
            else:
                fits = is_near(*map(self._map, (problem, main.problem)))
        if fits and main.load(problem):
            self._warn_of_held_transducers(problem)
            return main
        if self._spare:
            self._spare.destroy()
        self._spare = None
        self._spare = SurveyPropagator(problem, self._request)
        return self._spare

    def _map(self, problem: Problem) -> SpeedMap:
        """The map of the nodal speeds, so that all maps have the same boxes."""
        speed = self.main.ranks.each(lambda: nodal_speed(problem))
        return map_speeds(Medium(without_fields(problem).replace(speed=speed)), self.main.ranks)

    def _warn_of_held_loss(self, problem: Problem) -> None:
        if problem.attenuation is None:
            return
        ratios = self.main.ranks.each(lambda: nodal_speed(problem) / nodal_speed(self.main.problem))
        if np.abs(ratios - 1).max() > _HELD_CHANGE:
            warn(
                "A survey holds the loss in a wavelength as its problem has it, so the attenuation "
                "in dB/cm falls where the speed rises. If that matters, make a survey for this "
                "speed."
            )

    def _warn_of_held_transducers(self, problem: Problem) -> None:
        main = self.main
        outlines = [one.outline for one in problem.sources if isinstance(one, Transducer)]
        if problem is main.problem or not outlines:
            return
        new, old = main.ranks.each(
            lambda: [Medium(one).at(np.vstack(outlines)).speed for one in (problem, main.problem)]
        )
        if np.abs(new / old - 1).max() > _HELD_CHANGE:
            warn(
                "A survey holds each transducer's velocity as it is in its problem's medium, so "
                "the surface pressure follows this other speed. If that matters, make a survey for "
                "this speed, or keep the speed at the transducers as it is."
            )

    def destroy(self) -> None:
        for propagator in filter(None, (self.main, self._spare)):
            propagator.destroy()

"""A speed that is given to a survey, and the plan that serves it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import warn
from ..planning.accuracy.survey_analysis import is_near, require_within
from ..planning.medium.masks import without_masked_values
from ..planning.medium.probing import SpeedMap, map_speeds
from ..problem import fields
from ..problem.boxes import whole
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.shots import without_fields
from .engine import Engine

_HELD_LOSS = 0.02  # the relative change of the speed, from which holding the loss is worth a word


def nodal_speed(problem: Problem) -> np.ndarray:
    medium = Medium(problem)
    values = fields.sample(
        medium.name, getattr(problem, medium.name), problem.mesh, whole(problem.mesh.shape)
    )
    return np.array(values if medium.name == "speed" else values**-0.5, dtype=float)


def held_at_zero(problem: Problem) -> np.ndarray:
    return fields.sample("mask", problem.mask, problem.mesh, whole(problem.mesh.shape)) >= 0.5


class Planner:
    """It keeps the survey's engine, and one more for a speed that is too far from the plan."""

    def __init__(self, build: Callable[[Problem], Engine], problem: Problem) -> None:
        self._build, self.main = build, build(problem)
        self._spare: Engine | None = None
        self._last: tuple[Problem, Engine] | None = None

    def with_speed(self, speed: Any) -> Problem:
        """The survey's problem. An array is copied, as its owner may change it."""
        base, ranks = self.main.problem, self.main.ranks
        if speed is None:
            return base
        if callable(speed):
            return without_masked_values(ranks.each(lambda: base.replace(speed=speed)), ranks)

        def checked() -> Problem:
            is_flat = np.shape(speed) == (math.prod(base.mesh.shape),)
            given = np.reshape(speed, base.mesh.shape) if is_flat else speed
            values = nodal_speed(without_fields(base).replace(speed=given))
            if base.mask is not None:
                values = np.where(held_at_zero(base), nodal_speed(base), values)
            return base.replace(speed=values)

        problem = ranks.each(checked)
        last = self._last[0] if self._last else base
        old, new = last.speed, problem.speed
        is_same = isinstance(old, np.ndarray) and np.array_equal(old, np.asarray(new))
        is_same = self.main.groups.world.allreduce(int(is_same and last is not base)) == ranks.size
        return last if is_same else problem

    def engine_for(self, problem: Problem, is_differentiated: bool) -> Engine:
        """With that problem's speed loaded."""
        if self._last is None or problem is not self._last[0]:
            self._last = None
            self._last = problem, self._choose(problem)
        if is_differentiated and self._last[1] is not self.main:
            warn(
                "This speed is too far from the problem's for the survey's plan, so it has one of "
                "its own, and misfits are not smooth from one to the other. Give speed_bounds."
            )
        return self._last[1]

    def _choose(self, problem: Problem) -> Engine:
        main, ranks, fits = self.main, self.main.ranks, True
        if problem is not main.problem:
            self._warn_of_held_loss(problem)
            if main.bounds:
                require_within(map_speeds(Medium(problem), ranks).range, main.bounds)
            else:
                fits = is_near(*map(self._map, (problem, main.problem)))
        if fits and main.load(problem):
            return main
        if self._spare:
            self._spare.destroy()
        self._spare = None
        self._spare = self._build(problem)
        return self._spare

    def _map(self, problem: Problem) -> SpeedMap:
        """From the nodes, so that all have the same boxes."""
        speed = self.main.ranks.each(lambda: nodal_speed(problem))
        return map_speeds(Medium(without_fields(problem).replace(speed=speed)), self.main.ranks)

    def _warn_of_held_loss(self, problem: Problem) -> None:
        if problem.attenuation is None:
            return
        ratios = self.main.ranks.each(lambda: nodal_speed(problem) / nodal_speed(self.main.problem))
        if np.abs(ratios - 1).max() > _HELD_LOSS:
            warn(
                "A survey holds the loss in a wavelength as its problem has it, so the attenuation "
                "in dB/cm falls where the speed rises. If that matters, make a survey for this "
                "speed."
            )

    def destroy(self) -> None:
        for engine in filter(None, (self.main, self._spare)):
            engine.destroy()

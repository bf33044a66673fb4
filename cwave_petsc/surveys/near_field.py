"""The near field that the mesh cannot carry into a shot's traces, as a function of the speed."""

import dataclasses
import functools
import math
from collections.abc import Iterator

import numpy as np

from ..planning.explicit.near_field import NearField
from ..planning.medium.sensitivity import linear_interpolation
from ..planning.points.footprints import Footprints
from ..problem.problem import Problem
from .propagator import SurveyPropagator


class ShotNearField:
    """`planning.explicit.near_field` is fitted once, and scaled to the speed at each source."""

    def __init__(
        self,
        propagator: SurveyPropagator,
        problem: Problem,
        footprints: tuple[Footprints, Footprints],
        reached: np.ndarray,
    ) -> None:
        """The problem starts early, and has the shot's sources and the receivers that it has
        `reached`."""
        analysis, timeline, self._nodes = (
            propagator.analysis,
            propagator.timeline,
            problem.mesh.nodes,
        )
        analysis = dataclasses.replace(analysis, problem=problem, medium=propagator.slowest_medium)
        near = NearField(
            analysis, propagator.discretization, *footprints, False, propagator.operator.surface
        )
        fine = math.ceil(timeline.interval * propagator.discretization.top_frequency / np.pi)
        samples = fine * (timeline.early_steps + timeline.times.size - 1) + 1
        self._terms = []  # with the speed and the position of each one's source
        for term in near.terms(timeline.interval / fine, samples, problem) if reached.size else ():
            position = np.array(problem.sources[term.source].position)
            speed = propagator.sensitivity.medium.along(position[None]).item()
            scales = (term.speed / speed) ** (2 * np.arange(len(term.series)))
            series = term.series[:, fine * timeline.early_steps :: fine] * scales[:, None]
            scaled = term._replace(speed=speed, series=series, receivers=reached[term.receivers])
            self._terms.append((scaled, position))

    def add_to(self, traces: np.ndarray) -> None:
        for term, _ in self._terms:
            traces[term.receivers] += term.polynomials.T @ term.series

    def _derivatives(self) -> Iterator[tuple[np.ndarray, np.ndarray, tuple, np.ndarray]]:
        """Some receivers, their traces' slope by the speed at a source, and the problem's nodes
        around that, with their weights."""
        for term, position in self._terms:
            rates = -2 * np.arange(len(term.series)) / term.speed
            rows = [linear_interpolation(x, position[k, None]) for k, x in enumerate(self._nodes)]
            weights = functools.reduce(np.multiply, np.ix_(*(row.data for row in rows)))
            slope = (term.polynomials.T * rates) @ term.series
            yield term.receivers, slope, np.ix_(*(row.indices for row in rows)), weights

    def add_tangent(self, change: np.ndarray, traces: np.ndarray) -> None:
        for receivers, slope, nodes, weights in self._derivatives():
            traces[receivers] += slope * np.sum(change[nodes] * weights)

    def add_transposed(self, traces: np.ndarray, gradient: np.ndarray) -> None:
        for receivers, slope, nodes, weights in self._derivatives():
            gradient[nodes] += weights * np.sum(slope * traces[receivers])

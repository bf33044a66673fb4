"""One shot on the explicit path: its forward run, its Born modelling, and its adjoint.

Each of them has a part that the wavefield gives, and a part that the mesh cannot carry: the near
field of the sources.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..accuracy.timeline import Timeline
from ..discretization.points import Footprints
from ..discretization.time_warp import ForcingMap
from ..discretization.wavelets import low_pass, started_early
from ..errors import SolveError
from ..explicit.kernels.loop import InterpolationWeights
from ..explicit.near_field import NearField, NearTerm
from ..explicit.points import ExplicitSources, Receivers, power_of_two
from ..explicit.stored_wavefield import Adjoint, Scattering
from ..parallel.log import logged
from ..parallel.threads import Stages
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from ..problem.shots import without_fields
from ..problem.sources import Source
from .propagator import WindowPropagator
from .scheduling import Lane
from .sensitivity import linear_interpolation

_ALLOWANCE = 100.0  # by which the traces may outgrow the bound that the sources give


def adjoint_sources(
    propagator: WindowPropagator, read: Footprints, levels: np.ndarray
) -> ExplicitSources:
    """Receivers as sources of the time-reversed `levels`, which are [level, receiver]."""
    return ExplicitSources.at(propagator.operator, read, np.arange(read.count), levels[::-1])


class ShotRun:
    """A shot in the medium that is loaded, perhaps with the samples of another wavelet. Traces are
    [receiver, time], and other arrays are on the subdomain. The methods are collective over the
    group of ranks, and leave their steps to a thread of the lane's."""

    def __init__(
        self, propagator: WindowPropagator, number: int, lane: Lane, wavelets: np.ndarray | None
    ) -> None:
        self._propagator, self._number, (self._forward, self._stored) = propagator, number, lane
        plan, self._operator = propagator.plan, propagator.operator
        shot, (boxes, reached) = plan.shots[number], plan.boxes_of(number)
        self._timeline = timeline = plan.timeline
        self._boxes = propagator.subdomain.own_boxes(propagator.window.own(boxes))
        self._shape = (len(shot.receivers), timeline.times.size)
        self._reached = reached[propagator.window.holds(shot.receivers[reached])]
        receivers = (
            shot.receivers[self._reached] if self._reached.size else [shot.sources[0].position]
        )
        problem = without_fields(plan.problem).replace(sources=shot.sources, receivers=receivers)
        self._problem = problem = started_early(problem, timeline.early_steps * timeline.interval)
        self._fired, self._read, footprints = propagator.footprints(problem)
        self._geophones = geophones_of(problem.receivers)
        wavelet = None if wavelets is None else wavelets[number]
        self.near_field = ShotNearField(propagator, problem, footprints, self._reached, wavelet)
        self._sources = (
            ExplicitSources.of(self._operator, problem, self._fired, timeline.last)
            if wavelet is None
            else self._sources_of(wavelet)
        )

    @functools.cached_property
    def _given(self) -> GivenWavelet:
        return GivenWavelet(
            self._problem.sources, self._timeline, self._propagator.discretization.cutoff
        )

    def _sources_of(self, wavelet: np.ndarray) -> ExplicitSources:
        values = self._given.levels(wavelet) * self._operator.source_factor
        return ExplicitSources.at(self._operator, self._fired, np.arange(self._fired.count), values)

    @functools.cached_property
    def _receivers(self) -> Receivers:
        return Receivers(self._operator, self._read, self._timeline.last + 1)

    def _traces(self, levels: np.ndarray) -> np.ndarray:
        """From the reached receivers' time levels to the samples of all the shot's receivers."""
        traces = np.zeros(self._shape)
        with logged("WaveWarp"):
            found = self._timeline.traces(levels, self._geophones)
        traces[self._reached] = found[: self._reached.size]
        return traces

    def forward(self, for_adjoint: bool = False) -> Stages[np.ndarray]:
        """The shot's traces. For `adjoint` to follow, its wavefield is stored."""
        self._forward.start(self._boxes, self._sources.weights, self._receivers.weights)
        if for_adjoint:
            yield self._stored.run_forward
        else:
            yield functools.partial(self._forward.advance, self._timeline.last)
        levels = self._receivers.gathered()
        gain = max(self._read.sizes(self._propagator.discretization.least_cell).max(), 1)
        if not np.abs(levels).max() <= _ALLOWANCE * gain * self._sources.supplied.cumsum().sum():
            raise SolveError(
                f"Shot {self._number + 1} blows up. Take more steps, with -wave_steps."
            )
        traces = self._traces(levels * self._sources.scale)
        self.near_field.add_to(traces)
        return traces

    def of_wavelet(self, change: np.ndarray) -> Stages[np.ndarray]:
        """The traces' derivative along a change of the wavelet's samples."""
        sources, timeline = self._sources_of(change), self._timeline
        self._forward.start(self._boxes, sources.weights, self._receivers.weights)
        yield functools.partial(self._forward.advance, timeline.last)
        levels = timeline.low_passed(self._receivers.gathered())  # as the adjoint's source is
        traces = self._traces(levels * (sources.scale / timeline.stride))
        self.near_field.add_to(traces, change)
        return traces

    def _at_records(self, levels: np.ndarray) -> np.ndarray:
        """A copy that is 0 except at the levels from which the stored steps begin."""
        found, rows = np.zeros_like(levels), self._timeline.records - 1
        found[rows] = levels[rows]
        return found

    def born(self, scatterers: list[np.ndarray], for_adjoint: bool = False) -> Stages[np.ndarray]:
        """The traces' derivative for the propagator's `scatterers`, without the near field's."""
        operator, sources, of_points = self._operator, self._sources.weights, None
        scale = power_of_two(max(operator.greatest(np.abs(values)) for values in scatterers))
        scattering = Scattering([x / scale for x in scatterers], self._receivers.weights)
        self._forward.start(self._boxes, sources)
        if len(scatterers) > 1:
            factors = operator.subdomain.zeros()
            operator.subdomain.nodal(factors)[...] = (
                operator.medium_terms.unscale * scattering.fields[-1]
            )
            changed = sources._replace(values=self._at_records(sources.values), factors=factors)
            scattering = scattering._replace(sources=changed)
            of_points = Receivers(operator, self._read, self._timeline.last + 1)
            self._forward.start(self._boxes, sources, of_points.weights._replace(factors=factors))
        yield functools.partial(self._stored.run_born, scattering, for_adjoint)
        levels = self._receivers.gathered()
        if of_points:
            levels += self._at_records(of_points.gathered())
        return self._traces(self._timeline.low_passed(levels) * (scale * self._sources.scale))

    def _both_sources(self, adjoint: InterpolationWeights) -> InterpolationWeights:
        """The forward and the adjoint sources in one table, from which the kernel images δln s."""
        forward, size = self._sources.weights, self._operator.subdomain.frame.size
        shifted = adjoint.places + np.array([size, 0, 0, forward.values.shape[1]])
        return InterpolationWeights(
            np.vstack([forward.places, shifted]),
            np.vstack([forward.weights, adjoint.weights]),
            np.ascontiguousarray(np.hstack([forward.values[::-1], adjoint.values[1:]])),
            forward.factors[:0],
        )

    def adjoint(
        self, traces: np.ndarray, images: list[np.ndarray], wavelet: np.ndarray | None
    ) -> Stages[None]:
        """Add the transposes of `born` and of `of_wavelet` on these traces to the `images` and to
        any `wavelet`. It must follow a run for the adjoint."""
        if not self._reached.size:
            return (yield lambda: None)
        timeline, operator = self._timeline, self._operator
        with logged("WaveWarp"):
            levels = timeline.low_passed(
                timeline.transposed(traces[self._reached], self._geophones)
            )
        sources = adjoint_sources(self._propagator, self._read, levels)
        fired = None if wavelet is None else Receivers(operator, self._fired, timeline.last + 1)
        points = self._both_sources(sources.weights) if len(images) > 1 else None
        adjoint = Adjoint(sources.weights, fired.weights if fired else None, points)
        found = yield functools.partial(self._stored.run_adjoint, adjoint)
        for image, part in zip(images, found, strict=True):
            image += np.multiply(part, sources.scale * self._sources.scale, dtype=float)
        if fired and wavelet is not None:
            scale = sources.scale * operator.source_factor / timeline.stride
            wavelet += self._given.transposed(fired.gathered()[:0:-1]) * scale
            wavelet += self.near_field.wavelet_transposed(traces)

    def illumination(self) -> Stages[np.ndarray]:
        """The sum over all steps of the squared second difference in time."""
        self._forward.start(self._boxes, self._sources.weights)
        squares = yield self._stored.run_illumination
        return squares * (self._timeline.stride * self._sources.scale**2)


def _source_gains(sources: Sequence[Source], omega: np.ndarray) -> np.ndarray:
    """What turns the spectrum of a wavelet into that of each `signal`, as [frequency, source]."""
    return np.column_stack(
        [
            one.amplitude * np.exp(-1j * omega * one.delay) * (1j * omega) ** one.sends_derivative
            for one in sources
        ]
    )


class GivenWavelet:
    """The linear map from a wavelet's samples to a shot's forcing. The sources keep their delays
    and their amplitudes, and the wavelet is band-limited between its samples."""

    def __init__(self, sources: Sequence[Source], timeline: Timeline, cutoff: float | None) -> None:
        step, spare = timeline.step, max(abs(one.delay) for one in sources)
        sizes = timeline.last, timeline.times.size
        self._map = ForcingMap(*sizes, timeline.interval / step, math.ceil(spare / step))
        self._gains = _source_gains(sources, self._map.frequencies / step)
        if cutoff:
            self._gains *= low_pass(self._map.frequencies[:, None] / (cutoff * step))

    def levels(self, samples: np.ndarray) -> np.ndarray:
        """Leapfrog's forcing, as [level, source]."""
        return self._map.levels(samples, self._gains)

    def transposed(self, levels: np.ndarray) -> np.ndarray:
        return self._map.transposed(levels, self._gains)


class _AtSource(NamedTuple):
    """The medium at a source. Only the rank that owns it has the model's nodes around it."""

    speed: float
    density: float
    gain: float  # the density over the plan's
    nodes: tuple[np.ndarray, ...] | None
    weights: np.ndarray


class ShotNearField:
    """The near field that the mesh cannot carry into a shot's traces, with its derivatives.

    `explicit.near_field` is fitted once, and scaled to the medium at each source. The methods are
    collective over the group, and their fields are on the propagator's part of the model.
    """

    def __init__(
        self,
        propagator: WindowPropagator,
        problem: Problem,
        footprints: tuple[Footprints, Footprints],
        reached: np.ndarray,
        wavelet: np.ndarray | None,
    ) -> None:
        """The problem starts early, and has the shot's sources and the receivers that it has
        `reached`. The samples of a `wavelet` replace the sources' own."""
        self._propagator, self._problem, self._reached = propagator, problem, reached
        self._timeline, medium = propagator.plan.timeline, propagator.plan.slowest_medium
        given = propagator.discretization, *footprints, propagator.operator.surface
        self._near = propagator.ranks.each(
            lambda: NearField(problem, medium, *given, propagator.fits)
        )
        terms = propagator.ranks.each(
            lambda: list(self._own_terms() if wavelet is None else self._terms_of(wavelet))
        )
        self._media = {n: self._at_source(n) for n in sorted({term.source for term in terms})}
        self._terms = list(map(self._scaled, terms))

    def _own_terms(self) -> Iterator[NearTerm]:
        timeline = self._timeline
        fine = math.ceil(timeline.interval * self._propagator.discretization.top_frequency / np.pi)
        samples = fine * (timeline.early_steps + timeline.times.size - 1) + 1
        terms = self._near.terms(timeline.interval / fine, samples, self._problem)
        for term in terms if self._reached.size else ():
            yield term._replace(series=term.series[:, fine * timeline.early_steps :: fine])

    @functools.cached_property
    def _responses(self) -> list[NearTerm]:
        """The terms for a wavelet that is 1 at one sample, at lags from 1 − count to count − 1."""
        interval, count = self._timeline.interval, self._timeline.times.size
        shift = (count - 1 - self._timeline.early_steps) * interval

        def spectrum(source: int, omega: np.ndarray) -> np.ndarray:
            gains = _source_gains([self._problem.sources[source]], omega)[:, 0]
            return gains * np.exp(-1j * omega * shift)

        longer = self._problem.replace(end_time=2 * count * interval)
        terms = self._near.terms(interval, 2 * count - 1, longer, spectrum)
        return list(terms) if self._reached.size else []

    def _terms_of(self, wavelet: np.ndarray) -> Iterator[NearTerm]:
        from scipy.signal import fftconvolve

        for term in self._responses:
            yield term._replace(series=fftconvolve(term.series, wavelet[None], "valid", 1))

    def _at_source(self, number: int) -> _AtSource:
        propagator, position = self._propagator, np.array(self._problem.sources[number].position)
        medium, is_own = propagator.sensitivity.medium, propagator.owns(position.tolist())

        def read() -> np.ndarray:
            if not is_own:
                return np.zeros(3)
            place = list(position[:, None])
            new, old = (x.values(place).density for x in (medium, propagator.plan.slowest_medium))
            density, planned = (1.0 if x is None else x.item() for x in (new, old))
            return np.array([medium.along(position[None]).item(), density, density / planned])

        rows = list(map(linear_interpolation, medium.mesh.nodes, position[:, None]))
        weights = functools.reduce(np.multiply, np.ix_(*(row.data for row in rows)))
        nodes = np.ix_(*(row.indices for row in rows)) if is_own else None
        speed, density, gain = propagator.ranks.total(read).tolist()
        return _AtSource(speed, density, gain, nodes, weights)

    def _scaled(self, term: NearTerm) -> NearTerm:
        """A term in the loaded medium, with the receivers numbered as in the shot."""
        here = self._media[term.source]
        scales = here.gain * (term.speed / here.speed) ** (2 * np.arange(len(term.series)))
        polynomials = term.polynomials * scales[:, None]
        return term._replace(polynomials=polynomials, receivers=self._reached[term.receivers])

    def add_to(self, traces: np.ndarray, wavelet: np.ndarray | None = None) -> None:
        """Add the near field of the shot's own wavelet, or that of these samples."""
        terms = self._terms if wavelet is None else map(self._scaled, self._terms_of(wavelet))
        for term in terms:
            traces[term.receivers] += term.polynomials.T @ term.series

    def wavelet_transposed(self, traces: np.ndarray) -> np.ndarray:
        from scipy.signal import fftconvolve

        found = np.zeros(traces.shape[1])
        for term in map(self._scaled, self._responses):
            series = term.polynomials @ traces[term.receivers]
            found += fftconvolve(term.series[:, ::-1], series, "valid", 1).sum(axis=0)
        return found

    def _slopes(
        self, fields: Mapping[str, np.ndarray]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, _AtSource, np.ndarray]]:
        """For each term and each of these fields: the term's receivers, their traces' derivative by
        the field's value at the source, the medium there, and the field's array."""
        for term in self._terms:
            here, powers = self._media[term.source], np.arange(len(term.series))
            rates = {"speed": -2 * powers / here.speed, "density": 0 * powers + 1 / here.density}
            for name in (name for name in rates if name in fields):
                slope = (term.polynomials.T * rates[name]) @ term.series
                yield term.receivers, slope, here, fields[name]

    def add_tangent(self, changes: Mapping[str, np.ndarray], traces: np.ndarray) -> None:
        for receivers, slope, here, change in self._slopes(changes):
            own = np.sum(change[here.nodes] * here.weights) if here.nodes else 0.0
            traces[receivers] += slope * self._propagator.ranks.total(np.array([own]).copy)

    def add_transposed(self, traces: np.ndarray, gradients: Mapping[str, np.ndarray]) -> None:
        for receivers, slope, here, gradient in self._slopes(gradients):
            if here.nodes:
                gradient[here.nodes] += here.weights * np.sum(slope * traces[receivers])

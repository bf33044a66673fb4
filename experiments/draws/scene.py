"""One description, from which both the solver's problem and the exact traces are made."""

import dataclasses
import functools
import hashlib
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import mute_times

from ..exact.box import FREE, OPEN, PERIODIC, RIGID, Axis, Box
from ..exact.images import by_images
from ..exact.materials import Material
from ..exact.modes import by_modes
from ..exact.series import Ball, by_series, by_soft_series
from ..exact.sheets import Sheet
from ..exact.synthesis import Response, Signal, Traces, band_edge, synthesize
from ..exact.transfer import Layers, by_transfer
from ..exact.wavenumbers import by_contour, by_wavenumbers
from .elements import as_element, outline, quadrature, turned

NUMBER, FUNCTION, ARRAY = "number", "function", "array"
SOLVE, STEADY, SURVEY = "solve", "steady", "survey"
METRES, SECONDS = {"mm": 1e-3, "m": 1.0, "km": 1e3}, {"us": 1e-6, "ms": 1e-3, "s": 1.0}
_MOST_IMAGES = 100  # with more, modes are quicker


@dataclass(frozen=True)
class Medium:
    """One material; or layers from the top, with their `interfaces`; or a `ball` of the second.

    A ball without a second material is all core.
    """

    materials: Sequence[Material]
    interfaces: Sequence[float] = ()
    ball: Ball | None = None

    def numbers(self, *x: Any) -> Any:
        """Which material is at the coordinates."""
        if self.ball is None:
            return np.searchsorted(self.interfaces, x[-1], "right")
        squares = sum((x_k - c) ** 2 for x_k, c in zip(x, self.ball.centre, strict=True))
        return np.where(squares < self.ball.radius**2, len(self.materials) - 1, 0)


@dataclass(frozen=True, eq=False)
class Scene:
    """A problem in its own `units`. Its wavelets must take arrays of times.

    With a `slope`, the solver gets all of it turned about the origin, in a box of its own. A free
    top is then a topography, and the other sides must be open.
    """

    box: Box
    cells: Sequence[int]
    end_time: float | None  # a steady state has none
    medium: Medium
    sources: Sequence[cw.PointSource | cw.Transducer]
    receivers: Any  # positions, geophones and shapes
    form: str = FUNCTION  # in which the solver gets the speed, and each other field that varies
    units: tuple[str, str] = ("m", "s")
    frequency: float = 1.0  # the main one, which sets the quadratures, or that of a steady state
    slope: float = 0.0  # of the depth along x
    run: str = SOLVE
    shots: int = 1  # a survey's, which share the sources equally and in order
    after: float | None = None  # the time from which the error is measured
    mute: Sequence[tuple[float, float]] = ()  # a survey's, as offsets and times

    def problem(self) -> cw.Problem:
        """A survey's problem has the sources of all its shots."""
        box, turn = self.solver_box(), self._turn
        pairs = zip(box, self.box, self.cells, strict=True)
        cells = [round(count * new.length / old.length) for new, old, count in pairs]
        mesh = cw.Mesh([one.length for one in box], cells, [one.low for one in box])
        speeds, densities, losses, laws = zip(*self.medium.materials, strict=True)
        given = {"speed": self._field(mesh, speeds, self.form)}
        others = {} if set(densities) == {1} else {"density": densities}
        if law := laws[0]:
            given["reference_frequency"] = law.reference / (2 * np.pi)
            if law.power is None:
                others["quality"] = losses
            else:
                megahertz = 2e6 * np.pi * SECONDS[self.units[1]]  # as an angular frequency
                centimetre, decibels = 0.01 / METRES[self.units[0]], 20 / math.log(10)
                factor = megahertz**law.power * centimetre * decibels
                others["attenuation"] = tuple(factor * loss for loss in losses)
                given["attenuation_power"] = law.power
        for name, values in others.items():
            given[name] = self._field(mesh, values, self.form if len(set(values)) > 1 else NUMBER)
        if self.slope and self.box[-1].ends[0] == FREE:
            given["topography"] = lambda x, *y: self._depth_of(self.box[-1].low, x) + 0 * sum(y)
        if (ball := self.medium.ball) and ball.core:
            core = Medium(self.medium.materials[:1] * 2, ball=Ball(ball.centre, ball.core))
            given["mask"] = lambda *x: core.numbers(*x) == 1
        sides = {
            name + side: end
            for name, axis in zip("xyz", box, strict=False)
            for side, end in zip(("min", "max"), axis.ends, strict=True)
        }
        return cw.Problem(
            mesh,
            self.end_time,
            sources=[turned(one, turn) for one in self.sources],
            receivers=[turned(as_element(one), turn) for one in self.receivers],
            absorb=[side for side, end in sides.items() if end == OPEN],
            rigid=[side for side, end in sides.items() if end == RIGID],
            periodic=sorted({side[0] for side, end in sides.items() if end == PERIODIC}),
            units=self.units,
            **given,
        )

    @property
    def _turn(self) -> np.ndarray:
        """The rotation from the scene's coordinates to the solver's."""
        turn = np.eye(len(self.box))
        if self.slope:
            cosine, sine = np.array([1, self.slope]) / math.hypot(1, self.slope)
            turn[np.ix_([0, -1], [0, -1])] = [[cosine, -sine], [sine, cosine]]
        return turn

    def _depth_of(self, level: float, x: Any) -> Any:
        """The solver's depth of the plane that has the depth `level` in the scene."""
        return level * math.hypot(1, self.slope) + self.slope * x

    def solver_box(self) -> Box:
        if not self.slope:
            return self.box
        levels = [*self.medium.interfaces, *[self.box[-1].low] * (self.box[-1].ends[0] == FREE)]
        at, to = (
            np.vstack([outline(one) for one in some]) @ self._turn.T
            for some in (self.sources, self.receivers)
        )
        points, margin = np.vstack([at, to]), self.wavelength / 2
        low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
        if len(self.medium.interfaces):
            # An interface has a kink where it enters the PML, which must be too far to be heard.
            fastest = max(one.front_speed for one in self.medium.materials)
            reach = fastest * (self.end_time - self.start)
            low[0] = min(low[0], (at[:, 0].min() + to[:, 0].min() - reach) / 2)
            high[0] = max(high[0], (at[:, 0].max() + to[:, 0].max() + reach) / 2)
        depths = [self._depth_of(level, x) for level in levels for x in (low[0], high[0])]
        low[-1], high[-1] = min(low[-1], min(depths) - margin), max(high[-1], max(depths) + margin)
        return tuple(map(Axis, low.tolist(), high.tolist()))

    def _field(self, mesh: cw.Mesh, values: Sequence[float], form: str) -> Any:
        def function(*x: Any) -> Any:
            if self.slope:
                x = (*x[:-1], (x[-1] - self.slope * x[0]) / math.hypot(1, self.slope))
            return np.array(values)[self.medium.numbers(*x)]

        if form == ARRAY:
            return np.broadcast_to(function(*np.ix_(*mesh.nodes)), mesh.shape).copy()
        return function if form == FUNCTION else values[0]

    @property
    def start(self) -> float:
        """0, or the earlier time at which a source begins."""
        return min(0.0, *(one.delay + getattr(one.wavelet, "start", 0) for one in self.sources))

    def signals(self) -> list[Signal]:
        return [functools.partial(_signal, source) for source in self.sources]

    @property
    def wavelength(self) -> float:
        """At the main frequency, in the slowest material."""
        return min(one.speed for one in self.medium.materials) / self.frequency

    @property
    def is_pulse_echo(self) -> bool:
        shapes = [one.shape for one in self.sources if isinstance(one, cw.Transducer)]
        return any(as_element(one) in shapes for one in self.receivers)

    def each_shot(self) -> list["Scene"]:
        size = len(self.sources) // self.shots
        groups = (self.sources[n * size : (n + 1) * size] for n in range(self.shots))
        return [dataclasses.replace(self, sources=own, shots=1) for own in groups]

    def window(self) -> np.ndarray:
        """The time from which each receiver's trace counts, in a scene of one shot."""
        if self.mute:
            offsets = np.subtract(self._positions, self.sources[0].position)
            return mute_times(self.mute, np.linalg.norm(offsets, axis=1))
        after = self.after or (self._echo_time() if self.is_pulse_echo else -np.inf)
        return np.full(len(self.receivers), after)

    def _echo_time(self) -> float:
        """A period after the last element's pulse has ended, and has crossed that element."""
        times, ends = np.linspace(self.start, self.end_time, 4097), []
        for source in self.sources:
            sizes = np.abs(_signal(source, times))
            crossing = source.shape.size / self._material(source.position).speed
            ends.append(times[sizes > 1e-6 * sizes.max()][-1] + crossing * (len(self.box) > 1))
        return max(ends) + 1 / self.frequency

    @property
    def _positions(self) -> list[tuple[float, ...]]:
        return [as_element(one).position for one in self.receivers]

    def as_pressures(self) -> np.ndarray:
        """Each receiver's factor to a pressure: the impedance for a geophone, and otherwise 1."""
        impedances = [math.prod(self._material(x)[:2]) for x in self._positions]
        return np.where(list(map(_is_directed, self.receivers)), impedances, 1.0)

    def _material(self, point: Sequence[float]) -> Material:
        if self.form == ARRAY:
            return self.layers().at(point[-1])
        return self.medium.materials[self.medium.numbers(*point)]

    def _sheet(self, element: Any, tolerance: float, is_source: bool) -> Sheet:
        """An element as weighted points, but for its derivative or its integral in time."""
        element = as_element(element)
        position = np.array(element.position)
        if _is_directed(element):
            length = self.wavelength * min(math.sqrt(tolerance) / 15, 1e-3)
            step = length * np.array(element.direction)
            steps, weights = [-1, 1], [-0.5, 0.5]
            if self.medium.numbers(*position - step) != self.medium.numbers(*position + step):
                # The field has a kink here, but its flux has the same value on either side.
                steps, weights = [0, 1, 2], [-1.5, 2, -0.5]
            points = position + np.outer(steps, step)
            density = self._material(
                points.mean(axis=0) if self.form != ARRAY else position
            ).density
            return Sheet(points, np.array(weights) / (length * density) * (1 if is_source else -1))
        if isinstance(element, cw.PointSource | cw.Receiver):
            return Sheet(position[None], np.ones(1))
        speed, density, *_ = self._material(position)
        spacing = speed / self._sampling(tolerance)
        # The rules differ, so that no point of an element that sends and receives meets itself.
        points, areas = quadrature(element.shape if is_source else element, spacing, is_source)
        return Sheet(points, areas * (2 / (density * speed) if is_source else 1 / areas.sum()))

    def _sampling(self, tolerance: float) -> float:
        """The points of a quadrature in the distance that a wave runs in a unit of time."""
        least = self.frequency * (3 - math.log10(tolerance))
        if self.run == STEADY or len(self.box) != 2:
            return least
        # Beside a wide strip's beam the traces are weak, and a spectrum's tail must not alias.
        first, span = self.signals()[0], 2 * (self.end_time - self.start)
        edge = band_edge(
            lambda t: [first(self.start + t) * np.sin(np.pi * t / span) ** 4], span, tolerance / 10
        )
        return max(least, 1.6 * edge)

    def response(self, tolerance: float) -> Response:
        """From each source's signal to each receiver's trace."""
        sources = [self._sheet(one, tolerance, True) for one in self.sources]
        green = self._green(sources, [self._sheet(x, tolerance, False) for x in self.receivers])
        derivatives = [int(isinstance(one, cw.Transducer)) for one in self.sources]
        powers = np.subtract.outer(derivatives, list(map(_is_directed, self.receivers)))
        return lambda s: green(s) * s[:, None, None] ** powers

    def _green(self, *elements: list[Sheet]) -> Response:
        """By the method that suits the medium."""
        medium, box = self.medium, self.box
        if medium.ball is not None:
            if self.form == ARRAY or self.slope or any(axis.ends != (OPEN, OPEN) for axis in box):
                raise ValueError("A ball has an exact solution only as a function, in open space.")
            series = by_series if len(medium.materials) > 1 else by_soft_series
            return series(*medium.materials, medium.ball, *elements)
        if len(box) == 1:
            return by_transfer(self.layers(), box[0].ends, *elements)
        duration = np.inf if self.run == STEADY else self.end_time - self.start
        reach = medium.materials[0].speed * duration
        images = math.prod(2 * reach / axis.length for axis in box if axis.is_closed)
        is_walled = all(axis.is_closed for axis in box[:-1])
        has_modes = len(box) == 2 or is_walled or self.run == STEADY
        if len(medium.materials) == 1 and (images < _MOST_IMAGES or not has_modes):
            return by_images(medium.materials[0], box, *elements, duration)
        if self.run != STEADY:
            blur = self.wavelength / 2 * self.is_pulse_echo
            return by_wavenumbers(self.layers(), box, *elements, duration, blur)
        if is_walled:
            return by_modes(self.layers(), box, *elements)
        return by_contour(self.layers(), box, *elements, 2 * np.pi * self.frequency)

    def layers(self) -> Layers:
        """The layers that the solver is given: an array has ramps in the place of jumps."""
        depth, materials = self.box[-1], self.medium.materials
        if self.form != ARRAY:
            faces = [depth.low, *np.repeat(self.medium.interfaces, 2), depth.high]
            return Layers(faces, [material for material in materials for _ in range(2)])
        nodes = np.linspace(depth.low, depth.high, self.cells[-1] + 1)
        numbers = self.medium.numbers(nodes)
        changes = np.flatnonzero(np.diff(numbers))
        corners = np.unique([0, *changes, *(changes + 1), nodes.size - 1])
        return Layers(nodes[corners], [materials[number] for number in numbers[corners]])


def _is_directed(element: Any) -> bool:
    return getattr(element, "direction", None) is not None


def _signal(source: cw.PointSource | cw.Transducer, times: np.ndarray) -> np.ndarray:
    own = times - source.delay
    is_on = hasattr(source.wavelet, "start") | (own >= 0)
    return source.amplitude * np.where(is_on, source.wavelet(own), 0.0)


class Exact:
    """A scene's exact traces, which are computed once."""

    def __init__(self, scene: Scene, tolerance: float = 3e-6) -> None:
        self.scene, self.tolerance = scene, tolerance
        self._traces: Traces | None = None
        self.shots = (
            [self] if scene.shots == 1 else [Exact(x, tolerance) for x in scene.each_shot()]
        )

    def steady(self) -> np.ndarray:
        """The receivers' complex values, if the wavelets are `Harmonic`s."""
        s = np.array([1e-12 + 2j * np.pi]) * self.scene.frequency
        phasors = [
            x.amplitude * x.wavelet.amplitude * np.exp(1j * x.wavelet.phase - s[0] * x.delay)
            for x in self.scene.sources
        ]
        return phasors @ self.scene.response(self.tolerance)(s)[0]

    def __call__(self, times: np.ndarray, cache: Path | str | None = None) -> np.ndarray:
        """The traces at any times from 0 to the end time, as [receiver, time], shot after shot.

        They are kept in the folder `cache`, under a name that follows from the scene. Empty it
        after a change to a method.
        """
        if len(self.shots) > 1:
            return np.vstack([shot(times, cache) for shot in self.shots])
        path = None if cache is None else Path(cache) / f"{self._fingerprint()}.npz"
        if self._traces is None and path and path.exists():
            with np.load(path) as stored:
                self._traces = Traces(**stored)
        if self._traces is None:
            scene, tolerance = self.scene, self.tolerance
            is_blurred = scene.is_pulse_echo and len(scene.box) > 1 and not scene.medium.ball
            self._traces = synthesize(
                scene.response(tolerance), scene.signals(), scene.end_time, scene.start, tolerance,
                scene.window(), is_blurred,
            )  # fmt: skip
        if path and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.npz")
            np.savez(partial, times=self._traces.times, samples=self._traces.samples)
            partial.replace(path)
        return self._traces(times)

    def _fingerprint(self) -> str:
        scene = self.scene
        times = np.linspace(scene.start, scene.end_time, 257)
        # A function's own text tells where it lies in memory, so samples stand for a wavelet.
        sources = [vars(source) | {"wavelet": _signal(source, times)} for source in scene.sources]
        with np.printoptions(precision=17, threshold=2**31):
            text = repr([vars(scene) | {"sources": sources}, self.tolerance])
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class Draw(NamedTuple):
    """A problem, the accuracy to ask for, words that describe it, and its exact traces."""

    problem: cw.Problem
    accuracy: float
    labels: dict[str, str]
    exact: Exact

    @property
    def options(self) -> str:
        """All that the solver is to be told. Pulse-echo needs no option for its window."""
        scene, options = self.exact.scene, f"-wave_accuracy {self.accuracy}"
        if scene.after:
            options += f" -wave_accuracy_after {scene.after}"
        if scene.mute:
            options += " -wave_mute " + ":".join(f"{offset},{time}" for offset, time in scene.mute)
        return options

    def survey(self, options: str) -> cw.Survey:
        problem, size = self.problem, len(self.problem.sources) // len(self.exact.shots)
        groups = (problem.sources[n : n + size] for n in range(0, len(problem.sources), size))
        shots = [cw.Shot(sources, problem.receivers) for sources in groups]
        return cw.Survey(problem.replace(sources=[], receivers=[]), shots, options=options)

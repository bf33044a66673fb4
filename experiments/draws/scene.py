"""One description, from which both the solver's problem and the exact traces are made."""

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

from ..exact.box import OPEN, PERIODIC, RIGID, Box
from ..exact.images import by_images
from ..exact.materials import Material
from ..exact.series import Ball, by_series
from ..exact.synthesis import Response, Signal, Traces, synthesize
from ..exact.transfer import Layers, by_transfer
from ..exact.wavenumbers import by_wavenumbers

NUMBER, FUNCTION, ARRAY = "number", "function", "array"
METRES, SECONDS = {"mm": 1e-3, "m": 1.0, "km": 1e3}, {"us": 1e-6, "ms": 1e-3, "s": 1.0}
_MOST_IMAGES = 100  # with more, modes are quicker


@dataclass(frozen=True)
class Medium:
    """One material; or layers from the top, with their `interfaces`; or a `ball` of the second."""

    materials: Sequence[Material]
    interfaces: Sequence[float] = ()
    ball: Ball | None = None

    def numbers(self, *x: Any) -> Any:
        """Which material is at the coordinates."""
        if self.ball is None:
            return np.searchsorted(self.interfaces, x[-1], "right")
        squares = sum((x_k - c) ** 2 for x_k, c in zip(x, self.ball.centre, strict=True))
        return np.where(squares < self.ball.radius**2, 1, 0)


@dataclass(frozen=True, eq=False)
class Scene:
    """A problem in its own `units`. Its wavelets must take arrays of times."""

    box: Box
    cells: Sequence[int]
    end_time: float
    medium: Medium
    sources: Sequence[cw.PointSource]
    receivers: np.ndarray
    form: str = FUNCTION  # in which the solver gets the speed, and each other field that varies
    units: tuple[str, str] = ("m", "s")

    def problem(self) -> cw.Problem:
        mesh = cw.Mesh([one.length for one in self.box], self.cells, [one.low for one in self.box])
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
        sides = {
            name + side: end
            for name, axis in zip("xyz", self.box, strict=False)
            for side, end in zip(("min", "max"), axis.ends, strict=True)
        }
        return cw.Problem(
            mesh,
            self.end_time,
            sources=self.sources,
            receivers=self.receivers,
            absorb=[side for side, end in sides.items() if end == OPEN],
            rigid=[side for side, end in sides.items() if end == RIGID],
            periodic=sorted({side[0] for side, end in sides.items() if end == PERIODIC}),
            units=self.units,
            **given,
        )

    def _field(self, mesh: cw.Mesh, values: Sequence[float], form: str) -> Any:
        def function(*x: Any) -> Any:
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

    def response(self) -> Response:
        """By the method that suits the medium."""
        medium, box, duration = self.medium, self.box, self.end_time - self.start
        points = np.array([source.position for source in self.sources]), self.receivers
        if medium.ball is not None:
            if self.form == ARRAY or any(axis.ends != (OPEN, OPEN) for axis in box):
                raise ValueError("A ball has an exact solution only as a function, in open space.")
            return by_series(*medium.materials, medium.ball, *points)
        if len(box) == 1:
            return by_transfer(self.layers(), box[0].ends, *points)
        reach = medium.materials[0].speed * duration
        images = math.prod(2 * reach / axis.length for axis in box if axis.is_closed)
        has_modes = len(box) == 2 or (box[0].is_closed and box[1].is_closed)
        if len(medium.materials) == 1 and (images < _MOST_IMAGES or not has_modes):
            return by_images(medium.materials[0], box, *points, duration)
        return by_wavenumbers(self.layers(), box, *points, duration)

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


def _signal(source: cw.PointSource, times: np.ndarray) -> np.ndarray:
    own = times - source.delay
    is_on = hasattr(source.wavelet, "start") | (own >= 0)
    return source.amplitude * np.where(is_on, source.wavelet(own), 0.0)


class Exact:
    """A scene's exact traces, which are computed once."""

    def __init__(self, scene: Scene, tolerance: float = 3e-6) -> None:
        self.scene, self.tolerance = scene, tolerance
        self._traces: Traces | None = None

    def __call__(self, times: np.ndarray, cache: Path | str | None = None) -> np.ndarray:
        """The traces at any times from 0 to the end time, as [receiver, time].

        They are kept in the folder `cache`, under a name that follows from the scene. Empty it
        after a change to a method.
        """
        path = None if cache is None else Path(cache) / f"{self._fingerprint()}.npz"
        if self._traces is None and path and path.exists():
            with np.load(path) as stored:
                self._traces = Traces(**stored)
        if self._traces is None:
            scene = self.scene
            self._traces = synthesize(
                scene.response(), scene.signals(), scene.end_time, scene.start, self.tolerance
            )
        if path and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            partial = path.with_suffix(f".{os.getpid()}.npz")
            np.savez(partial, times=self._traces.times, samples=self._traces.samples)
            partial.replace(path)
        return self._traces(times)

    def _fingerprint(self) -> str:
        scene = self.scene
        times = np.linspace(scene.start, scene.end_time, 257)
        with np.printoptions(precision=17, threshold=2**31):
            text = repr(
                [scene.box, scene.cells, scene.end_time, scene.medium, scene.form, self.tolerance]
                + [scene.receivers, [source.position for source in scene.sources]]
                + [signal(times).tolist() for signal in scene.signals()]
            )
        return hashlib.sha256(text.encode()).hexdigest()[:20]


class Draw(NamedTuple):
    """A problem, the accuracy to ask for, words that describe it, and its exact traces."""

    problem: cw.Problem
    accuracy: float
    labels: dict[str, str]
    exact: Exact

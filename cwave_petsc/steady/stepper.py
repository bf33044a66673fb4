"""The wave solves inside a steady state, by either solver, and their state as one vector.

The level m has the phase W·(m + ½), for W = 2π/steps. So the levels 0 and −1 of a periodic state
Re(U·exp(iωt)) are Re U·cos(W/2) ∓ Im U·sin(W/2). The vector has Re U, Im U and the memory
variables, scaled so that its norm is about that of the energy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..discretization.choices import Pinned
from ..discretization.time_steps import Plan
from ..discretization.wavelets import Tone
from ..explicit.discretization import Discretization
from ..parallel.runtime import MPI
from ..problem.boxes import Part
from ..problem.wavelets import smooth_step
from ..results.state import Summary

Envelope = Callable[[np.ndarray], np.ndarray]  # of the time in periods


class Reading(NamedTuple):
    """A real field, on the problem's mesh and at the receivers."""

    field: Part  # on the problem's mesh
    at_receivers: np.ndarray  # what their footprints read, on every rank


class Stepper:
    """Steps the wave equation from the state in a vector of the KSP. Its methods are collective."""

    comm: MPI.Comm
    tone: Tone
    plan: Plan
    root_mass: np.ndarray  # of each node, up to a factor; 0 where the field is held
    memory_scales: Sequence[float]
    level = 0
    steps_taken = 0
    # In a run from rest: the periods over which the sources rise, and those after the waves have
    # crossed the box. The last of those is filtered.
    ramp, settling = 4, 0
    is_watched = False  # for growth in each step, as a run in time may be

    def arrays(self) -> list[np.ndarray]:
        """The present level, the one before, and the memory variables."""
        raise NotImplementedError

    def take_arrays(self, arrays: Sequence[np.ndarray]) -> None:
        """Continue from the `arrays`, after the caller has written to them."""
        raise NotImplementedError

    def start(self, level: int = 0) -> None:
        """Set the time index to `level`, and switch the sources off."""
        raise NotImplementedError

    def drive(self, signals: np.ndarray, last: int, envelope: Envelope | None = None) -> None:
        """Give each source the signal Re(signals·exp(iωt)), up to the last level."""
        raise NotImplementedError

    def rise(self, periods: np.ndarray) -> np.ndarray:
        """The sources' envelope in a run from rest."""
        return smooth_step(periods / self.ramp)

    def follow_front(self, last: int) -> None:
        """In a run from rest, skip the nodes ahead of the waves, up to the level `last`."""

    def advance(self, level: int) -> None:
        raise NotImplementedError

    def read(self, values: np.ndarray) -> Reading:
        """Turn values at the computed nodes, scaled as a time level's are, into the field."""
        raise NotImplementedError

    def faintness(self, vector: np.ndarray) -> float:
        """The root mean square of a state's field over that at the receivers, or 1 if unknown."""
        return 1.0

    def correct_near_field(self, at_receivers: np.ndarray) -> None:
        """Add what the mesh lacks of the field beside a source."""

    def checkpoint_arrays(self) -> dict[str, Part]:
        """The state for a checkpoint, as writable views. It is valid at the level 0."""
        raise NotImplementedError

    def summary(self) -> Summary:
        raise NotImplementedError

    def discretization(self) -> Discretization | None:
        return None

    def pinned(self) -> Pinned | None:
        return None

    def speed_error(self) -> float:
        """The relative error of the mesh's phase speed, for the shortest wave."""
        raise NotImplementedError

    def seconds_per_step(self) -> float:
        raise NotImplementedError

    def destroy(self) -> None:
        raise NotImplementedError

    @property
    def steps(self) -> int:
        """The number of time steps in a period."""
        return self.plan.schedule.steps

    def waves_at(self, levels: np.ndarray, envelope: Envelope | None) -> np.ndarray:
        """exp(iωt) at these levels, times the envelope."""
        periods = (levels + 0.5) / self.steps
        return np.exp(2j * np.pi * periods) * (envelope(periods) if envelope else 1.0)

    @functools.cached_property
    def _layout(self) -> list[tuple[slice, tuple[int, ...]]]:
        shapes = [values.shape for values in self.arrays()]
        stops = np.cumsum([math.prod(shape) for shape in shapes]).tolist()
        return list(zip(map(slice, [0, *stops], stops), shapes, strict=True))

    @property
    def size(self) -> int:
        """The length of this rank's part of the vector."""
        return self._layout[-1][0].stop

    def parts(self, vector: np.ndarray) -> list[np.ndarray]:
        """Views of Re U, Im U and the memory variables."""
        return [vector[place].reshape(shape, order="F") for place, shape in self._layout]

    @functools.cached_property
    def inverse_root_mass(self) -> np.ndarray:
        root = self.root_mass
        return np.divide(1, root, np.zeros_like(root), where=root > 0)

    def load(self, vector: np.ndarray | None, level: int = 0) -> None:
        """Start from a vector's state, or from rest for None, at a `level` that ends a period."""
        self.start(level)
        arrays = self.arrays()
        if vector is None:
            for values in arrays:
                values[...] = 0
            return self.take_arrays(arrays)
        now, before, *memories = arrays
        real, imaginary, *parts = self.parts(vector)
        cosine, sine = math.cos(math.pi / self.steps), math.sin(math.pi / self.steps)
        np.multiply(real, cosine, out=now, casting="same_kind")
        np.multiply(imaginary, sine, out=before, casting="same_kind")
        now -= before
        before *= 2
        before += now
        now *= self.inverse_root_mass
        before *= self.inverse_root_mass
        for memory, part, scale in zip(memories, parts, self.memory_scales, strict=True):
            np.multiply(part, 1 / scale, out=memory, casting="same_kind")
        self.take_arrays(arrays)

    def summed(self, weights: dict[int, float]) -> list[np.ndarray]:
        """Step through the levels of `weights`, and return the weighted sum of their `arrays`. The
        caller may change it."""
        sums = [np.zeros_like(values) for values in self.arrays()]
        for level, weight in weights.items():
            self.advance(level)
            for total, values in zip(sums, self.arrays(), strict=True):
                total += weight * values
        return sums

    def run(self, weights: dict[int, float], out: np.ndarray) -> None:
        """Step through the levels of `weights`, and put their states' weighted sum in `out`."""
        (now, before, *memories), (real, imaginary, *parts) = self.summed(weights), self.parts(out)
        before -= now
        now += before / 2
        np.multiply(now, self.root_mass / math.cos(math.pi / self.steps), out=real)
        np.multiply(before, self.root_mass / (2 * math.sin(math.pi / self.steps)), out=imaginary)
        for memory, part, scale in zip(memories, parts, self.memory_scales, strict=True):
            np.multiply(memory, scale, out=part)

"""The wave solves of a steady state on the explicit path."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..accuracy.active_region import box_times
from ..accuracy.analysis import ProblemAnalysis
from ..compact.run.workspace import Workspace
from ..discretization.choices import Choices
from ..discretization.wavelets import Tone, distinct_wavelets
from ..explicit.discretization import Discretization
from ..explicit.kernels.loop import STEPS_PER_BOX
from ..explicit.memory import state_levels
from ..explicit.near_field import NearField
from ..explicit.points import ExplicitSources, Receivers
from ..explicit.stencil import speed_error
from ..explicit.wavefield import Wavefield
from ..parallel.runtime import MPI
from ..problem.boxes import Part
from ..problem.receivers import geophones_of
from ..results.state import Summary
from ..solver.explicit_run import ToMesh, explicit_summary
from ..solver.explicit_setup import Propagator
from ..solver.preview import Preview
from .stepper import Envelope, Reading, Stepper

_PML_SCALE = 0.3  # the weight of the PML's memory variables in the vector, per radian of a step
# What lies in the PML does not come back, so it counts for less in the vector's norm. The weight
# falls to this within so many cells.
_IN_PML, _FADING_CELLS = 0.05, 4
# A tone's mesh is so coarse that waves of a 30% higher frequency hardly travel. A ramp of so many
# periods, whose slope is a Kaiser window of this β, sends almost none of them.
_RAMP, _RAMP_SHAPE = 10, 7.0
_SETTLING = 3  # periods: two for the last waves to fade in the PML, and one for the filter


class ExplicitStepper(Stepper):
    ramp, settling = _RAMP, _SETTLING

    def __init__(
        self,
        analysis: ProblemAnalysis,
        tone: Tone,
        chosen: Discretization,
        choices: Choices,
        workspace: Workspace,
    ) -> None:
        self.comm, self.tone = workspace.comm, tone
        with contextlib.ExitStack() as owned:
            self._propagator = propagator = Propagator(analysis, chosen, choices, self.comm)
            owned.callback(propagator.destroy)
            self._grid = workspace.bare_grid(analysis.problem.mesh)
            owned.callback(self._grid.destroy)
            self.plan, self._operator = propagator.plan, propagator.operator
            self._wavefield = Wavefield(self._operator, propagator.loop)
            self._to_mesh = ToMesh(propagator, self._grid)
            self._place_points(analysis)
            self._owned = owned.pop_all()
        masses = self._operator.masses()
        self.root_mass = np.sqrt(masses / self._operator.greatest(masses)).astype(
            chosen.precision, order="F"
        )
        # A checkpoint without a `link_tolerance` goes on in the norm that it was written with.
        in_pml = 1.0 if chosen.link_tolerance is None else _IN_PML
        self.root_mass *= in_pml ** self._depth_in_pml()
        phase = tone.omega * propagator.step
        self.memory_scales = [*[in_pml * _PML_SCALE * phase] * 3, phase**-2]

    def _depth_in_pml(self) -> np.ndarray:
        """From 0 outside the damping, to 1 at `_FADING_CELLS` in it."""
        subdomain, along = self._operator.subdomain, []
        for axis, part in zip(subdomain.discretization.axes, subdomain.box, strict=True):
            depths = (depth * (cells > 0) for depth, cells in axis.depths(axis.xi(part)))
            along.append((np.maximum(*depths) / _FADING_CELLS).clip(0, 1))
        return functools.reduce(np.maximum, np.ix_(*along))

    def _place_points(self, analysis: ProblemAnalysis) -> None:
        propagator, operator = self._propagator, self._operator
        fired, read, as_given = propagator.footprints(analysis.problem)
        self._near_field = analysis.comm.each(
            lambda: NearField(
                analysis.problem,
                analysis.medium,
                propagator.discretization,
                *as_given,
                surface=operator.surface,
            )
        )
        self._near_field.warn()
        self._receivers = Receivers(operator, read, 1)
        self._numbers, columns = distinct_wavelets(analysis.problem)
        size = np.abs(self.tone.signals).max()
        values = np.full((1, len(self._numbers)), size * operator.source_factor)
        self._sources, self._scale, _ = ExplicitSources.at(operator, fired, columns, values)
        self._per_signal = float(self._sources.values[0, 0]) / size

    @property
    def level(self) -> int:  # type: ignore[override]
        return self._wavefield.level

    @property
    def steps_taken(self) -> int:  # type: ignore[override]
        return self._wavefield.steps_taken

    def arrays(self) -> list[np.ndarray]:
        levels = (self._operator.nodal(self.level + back) for back in (0, 1))
        return [*levels, *self._wavefield.arrays[1:]]

    def take_arrays(self, arrays: Sequence[np.ndarray]) -> None:
        self._wavefield.take_level(self.level)

    def start(self, level: int = 0) -> None:
        wavefield, bare = self._wavefield, self._operator.stencil_only
        wavefield.loop = wavefield.loop._replace(boxes=bare.boxes, sources=bare.sources)
        wavefield.level = level

    def drive(self, signals: np.ndarray, last: int, envelope: Envelope | None = None) -> None:
        waves = np.outer(self.waves_at(np.arange(last), envelope), signals[self._numbers])
        values = np.ascontiguousarray(waves.real * self._per_signal, self._sources.values.dtype)
        loop = self._wavefield.loop
        self._wavefield.loop = loop._replace(sources=self._sources._replace(values=values))

    def rise(self, periods: np.ndarray) -> np.ndarray:
        shares = np.append(0, np.cumsum(np.kaiser(1000, _RAMP_SHAPE) - 1 / np.i0(_RAMP_SHAPE)))
        return np.interp(periods, np.linspace(0, _RAMP, shares.size), shares / shares[-1])

    def follow_front(self, last: int) -> None:
        propagator, wavefield = self._propagator, self._wavefield
        times = box_times(propagator.discretization, propagator.step, last // STEPS_PER_BOX + 1)
        boxes = propagator.subdomain.own_boxes(propagator.active_region.at(times))
        wavefield.loop = wavefield.loop._replace(boxes=boxes)

    def advance(self, level: int) -> None:
        self._wavefield.advance(level)

    @functools.cached_property
    def _sums(self) -> list[np.ndarray]:
        size = self._operator.subdomain.frame.size
        levels, *memories = self._wavefield.arrays
        return [np.empty_like(x) for x in (levels[:size], levels[size:], *memories)]

    def summed(self, weights: dict[int, float]) -> list[np.ndarray]:
        """The sums are laid out as the kernel's arrays are, and have their precision."""
        from scipy.linalg.blas import get_blas_funcs

        (levels, *memories), sums = self._wavefield.arrays, self._sums
        add, levels = get_blas_funcs("axpy", [levels]), levels.reshape(2, -1)
        for number, (level, weight) in enumerate(weights.items()):
            self.advance(level)
            state = levels[self.level & 1], levels[~self.level & 1], *memories
            for total, values in zip(sums, state, strict=True):
                if number and values.size:
                    add(values, total, a=weight)
                else:
                    np.multiply(values, weight, out=total)
        return [*map(self._operator.subdomain.nodal, sums[:2]), *sums[2:]]

    def read(self, values: np.ndarray) -> Reading:
        operator, grid = self._operator, self._grid
        at_receivers = self._at_receivers(values)
        field, unscale = np.empty(grid.shape, order="F"), operator.medium_terms.unscale
        values = values.astype(operator.subdomain.dtype)
        self._to_mesh.read(values if unscale is None else values * unscale, field)
        part = Part(grid.mesh.shape, grid.box, field * self._scale)
        return Reading(part, at_receivers * self._scale)

    def _at_receivers(self, values: np.ndarray) -> np.ndarray:
        self.start()
        self._operator.nodal(0)[...] = values
        loop = self._wavefield.loop._replace(receivers=self._receivers.weights)
        self._operator.advance(loop, range(1), steps=False)
        return self._receivers.gathered()[0]

    def faintness(self, vector: np.ndarray) -> float:
        problem, unscale = self.plan.problem, self._operator.medium_terms.unscale
        if len(problem.receivers) == 0 or len(geophones_of(problem.receivers)):
            return 1.0
        is_inside, heard, squares = self._depth_in_pml() == 0, 0.0, 0.0
        for part in self.parts(vector)[:2]:
            values = part * self.inverse_root_mass
            heard += np.mean(self._at_receivers(values) ** 2)
            squares += np.sum((values if unscale is None else values * unscale)[is_inside] ** 2)
        squares, nodes = self.comm.allreduce(np.array([squares, is_inside.sum()]))
        return math.sqrt(squares / nodes / heard) if heard else 1.0

    def correct_near_field(self, at_receivers: np.ndarray) -> None:
        self._near_field.add_harmonic(at_receivers, *self.tone)

    def checkpoint_arrays(self) -> dict[str, Part]:
        return self._wavefield.checkpoint_arrays()

    def summary(self) -> Summary:
        found = explicit_summary(self.discretization(), self.plan.choices)
        return found._replace(stepping="leapfrog")

    def discretization(self) -> Discretization:
        return self._propagator.discretization

    def speed_error(self) -> float:
        chosen, slowest = self.discretization(), self.plan.speed_range[0]
        errors = (
            speed_error(
                np.array(weights),
                np.linspace(0.1, 1, 20) * self.tone.omega * x.spacing / a / slowest,
            )
            for weights, x, a in zip(chosen.weights, chosen.axes, self.plan.problem.a, strict=True)
        )
        return float(max(np.abs(some).max() for some in errors))

    def seconds_per_step(self) -> float:
        return self._wavefield.seconds_per_step()

    def destroy(self) -> None:
        self._owned.close()


class PreviewedStepper(Stepper):
    """The `Preview` of a large solve, as far as a report needs a stepper."""

    ramp, settling = _RAMP, _SETTLING

    def __init__(self, preview: Preview, tone: Tone, comm: MPI.Comm) -> None:
        self._preview, self.plan, self.tone, self.comm = preview, preview.plan, tone, comm

    @property
    def size(self) -> int:
        chosen = self.discretization()
        return int(state_levels(chosen) * math.prod(chosen.shape) / self.comm.size)

    def summary(self) -> Summary:
        return self._preview.summary()._replace(stepping="leapfrog")

    def discretization(self) -> Discretization:
        return self._preview.discretization()

    def seconds_per_step(self) -> float:
        return self._preview.seconds_per_step()

    def destroy(self) -> None:
        """It holds nothing."""

"""The limits that a free surface puts on the mesh: on its spacings, and on its sides' PML."""

import dataclasses
import functools
import math
from collections.abc import Sequence

import numpy as np

from ..discretization.axis import Axis, Stretch
from ..discretization.medium.air import smooth_air_of, warn_of_staircase
from ..errors import warn
from ..explicit.surface.geometry import find_crossings
from ..problem.problem import absorbing_sides
from ..problem.sides import PERIODIC
from .analysis import ProblemAnalysis
from .constants import FACTORS
from .surface_trial import SurfaceTrial, field_error, main_frequency, slownesses_at

_NEIGHBOURS = 3.0  # a margin on the error of receivers beside a source, which varies widely
_NEAR_MISS = 1.1  # of the budget, which a last small step mends without another trial
_WIDER_BAND = 1.2  # as weights for too narrow a band err far more than those for too wide a one
SURFACE_SHARE = 0.6  # of the accuracy; the surface's errors and the others add in squares
# For its shape and its points, a mesh is refined by at most this factor, or up to this many nodes.
_MOST_REFINEMENT, _FEW_NODES = {1: 16.0, 2: 2.0, 3: 1.3}, {1: 2e4, 2: 4e5, 3: 6e6}
_IDLE_CELLS = (2, 4, 6, 9, 13, 19, 28, 42)  # that are tried past a side in the air
_LEAST_CELLS = 16


def room_to_refine(axes: Sequence[Axis]) -> float:
    """The greatest factor by which a mesh is refined for the sake of a few places."""
    dim, nodes = len(axes), math.prod(axis.count for axis in axes)
    return max(_MOST_REFINEMENT[dim], (_FEW_NODES[dim] / nodes) ** (1 / dim))


class SurfacePlan:
    """Refines a mesh and its PML until a free surface holds the accuracy.

    For a problem without air it changes nothing. Its methods are collective.

    Attributes:
        is_staircase: Whether the problem has a mask whose edge cannot be placed between the nodes.
        wavenumber: A little over the traces' RMS wavenumber at the surface; None without one.
        ghost_attenuation: The factor by which the surface weakens the traces, once `capped` has
            found it.
    """

    def __init__(self, analysis: ProblemAnalysis) -> None:
        self._analysis, problem = analysis, analysis.problem
        self._air = air = analysis.comm.each(lambda: smooth_air_of(problem))
        self.is_staircase = air is None and problem.mask is not None
        self.wavenumber: float | None = None
        self.ghost_attenuation, self._least_pml = 1.0, np.zeros((problem.mesh.dim, 2))
        if air is None:
            reason = "The mask has parts under 3 cells thick, or takes only a tensor grid"
            warn_of_staircase(problem, reason)
            return
        self._band = band = analysis.main_band.coarse(40)
        self._known = analysis.comm.each(lambda: find_crossings(air, problem.mesh.nodes, 8).points)
        slowness = slownesses_at(analysis, self._known).max(initial=1 / analysis.speeds.range[1])
        self.wavenumber = float(_WIDER_BAND * main_frequency(analysis, band) * slowness)

    @property
    def share_left(self) -> float:
        """The share of the accuracy that is left for the errors other than the surface's."""
        return 1.0 if self._air is None else math.sqrt(1 - SURFACE_SHARE**2)

    def capped(self, spacings: np.ndarray, stretches: Sequence[Stretch]) -> np.ndarray:
        """The widest spacings up to these that hold the accuracy at the surface. If those would
        cost too much, it warns, with the error that is left."""
        if self._air is None:
            return spacings
        analysis, budget = self._analysis, SURFACE_SHARE * self._analysis.accuracy
        budget /= FACTORS.gain(analysis.traits, "stencil")  # as a weak trace shows these errors too
        spacings = np.minimum(spacings, np.array(analysis.problem.mesh.lengths) / _LEAST_CELLS)
        room = math.inf  # by which factor the mesh may yet be refined
        while True:
            axes = self._axes(spacings, stretches)
            given = analysis, self._air, self._band, axes, self._known
            trial = analysis.comm.each(functools.partial(SurfaceTrial, *given))
            if trial.waves <= budget and room == math.inf:
                room = room_to_refine(axes)
            # A receiver's error falls only once its weights have parted from the source's.
            neighbours = _NEIGHBOURS * trial.neighbours * (trial.parting <= 1.25 * room)
            error = math.hypot(trial.waves, *((trial.shape, neighbours) if room < math.inf else ()))
            if error <= budget or room < 1.03:
                break
            if math.hypot(trial.waves, trial.shape, neighbours) <= _NEAR_MISS * budget:
                spacings = spacings / np.maximum(math.sqrt(error / budget) * trial.needs(), 1)
                break
            factor = min(max((error / budget) ** 0.25, 1.04), 1.5, room)
            spacings, room = spacings / np.maximum(factor * trial.needs(), 1), room / factor
        self.ghost_attenuation = analysis.comm.each(trial.ghost_attenuation)
        self._least_pml = trial.least_pml()
        if (left := math.hypot(trial.waves, trial.shape, trial.neighbours)) > analysis.accuracy:
            warn(f"{trial.cause} The traces may be off by about {left:.1g}.")
        self._warn_of_field(spacings)
        if (share := analysis.comm.each(trial.initial_share)) > analysis.accuracy:
            warn(
                f"The initial data are {share:.1g} of their peak on the free surface, where the "
                "field is zero. Taper them: no mesh holds the accuracy with that jump."
            )
        return spacings

    def _warn_of_field(self, spacings: np.ndarray) -> None:
        problem = self._analysis.problem
        assert self.wavenumber is not None
        error = field_error(self.wavenumber * (spacings / problem.a).max())
        if len(self._known) and not len(problem.receivers) and error > self._analysis.accuracy:
            warn(
                f"Within two cells of the free surface, the field may be off by {error:.1g} of its "
                "size. Receivers hold the accuracy there: put them where you need it."
            )

    def _axes(self, spacings: np.ndarray, stretches: Sequence[Stretch]) -> list[Axis]:
        problem, axes = self._analysis.problem, list[Axis]()
        mesh, open_sides = problem.mesh, absorbing_sides(problem)
        for k, (stretch, ends) in enumerate(zip(stretches, problem.ends, strict=True)):
            cells = math.ceil(mesh.lengths[k] / stretch.mean / spacings[k])
            low, high = (_LEAST_CELLS // 2 * ((k, end) in open_sides) for end in (0, 1))
            axis = Axis(mesh.origin[k], mesh.lengths[k], cells, (low, high), stretch, ends)
            axes.append(self.with_sides(axes, axis, (0.0, 0.0))[0])
        return axes

    def with_sides(
        self, earlier: Sequence[Axis], axis: Axis, damping: Sequence[float]
    ) -> tuple[Axis, tuple[float, ...]]:
        """The axis after the `earlier` ones, and its damping, as the surface needs them.

        A PML is made thicker where the surface enters it at a tilt. A side that lies wholly in the
        air gets idle cells in place of a mirror or a PML, enough for the surface to go on through
        the earlier axes' PML.
        """
        if (air := self._air) is None or PERIODIC in axis.ends:
            return axis, tuple(damping)
        k, problem = len(earlier), self._analysis.problem
        inner = [np.linspace(x[0], x[-1], max(x.size, 129)) for x in problem.mesh.nodes]
        outer = [x.position(x.xi(slice(0, x.count))) for x in earlier] + inner[k:]

        def is_air(across: list[np.ndarray], end: int, beyond: float) -> bool:
            xi = np.array([axis.cells + beyond if end else -beyond])
            places = np.ix_(*across[:k], axis.position(xi), *across[k + 1 :])
            return bool(self._analysis.comm.each(lambda: air(*places).all()))

        cells, totals = list(axis.pml_cells), list(damping)
        for end in (0, 1):
            if cells[end] and problem.absorb_cells is None:
                size = axis.spacing * axis.size(np.array([end * axis.cells])).item()
                cells[end] = max(cells[end], math.ceil(self._least_pml[k, end] / size))
            if is_air(inner, end, 1e-6):
                needed = next((n for n in _IDLE_CELLS if is_air(outer, end, n - 1)), None)
                if needed or not cells[end]:
                    cells[end], totals[end] = needed or _IDLE_CELLS[0], 0.0
        return dataclasses.replace(axis, pml_cells=(cells[0], cells[1])), tuple(totals)

"""The initial pressure that traces came from, as photoacoustics needs it.

From u0 = v, leapfrog's levels are the central differences of those that follow a kick of v in the
first step. So that is a Born run with one record of ones, and time reversal is its transpose.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import InputError
from ..grid.communicator import MPICommunicator
from ..grid.vectors import gathered, put_own, reading, writing
from ..planning.accuracy.survey_analysis import checked_shots, with_all_shots
from ..planning.medium.masks import without_masked_values
from ..planning.medium.probing import map_speeds
from ..planning.mesh.sinc import WINDOW
from ..problem import checks
from ..problem.interpolation import along_axis
from ..problem.losses import law_of
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..problem.sources import TOP_OVER_PEAK, PointSource, Ricker
from ..propagator.operator import power_of_two
from ..runtime import PETSc, mpi_comm
from ..solver.setup import changed_problem
from ..surveys.engine import Engine
from ..surveys.groups import Groups
from ..surveys.observed import Observed
from ..surveys.options import applied, read_settings
from ..surveys.shot_run import Spread
from .least_squares import solve_least_squares
from .rtm import Image

_LEFT_OVER = 0.02  # of the data's norm, above the band that is chosen for it
_NODES_PER_WAVELENGTH = 2.5  # of the problem's mesh, in the shortest that is worth imaging


class _FromInitialData:
    """From w at t = 0, on the patches, to the samples, on the first rank."""

    def __init__(self, engine: Engine, receivers: np.ndarray) -> None:
        self._engine, self._wavefields, self._count = engine, engine.wavefields, len(receivers)
        self._spread, self._levels = Spread(engine, receivers), range(1, engine.timeline.last + 1)
        self._boxes = engine.operator.bare.boxes
        size = int(self._wavefields.record_sizes(self._boxes)[0])
        self._wavefields.arena(size)[:] = 1
        self._places = np.where(np.arange(self._levels.stop + 1) == 1, 0, -1)
        # The step divides a kick by the mass that the losses add.
        kick = engine.factors * engine.at.rho[engine.subdomain.box]
        self._kick = kick / (engine.timeline.step**2 * engine.operator.laplacian.unit)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        engine, wavefields = self._engine, self._wavefields
        kick = reading(x).reshape(self._kick.shape) * self._kick
        scale = power_of_two(engine.operator.greatest(np.abs(kick)))
        wavefields.field[:] = 0
        engine.subdomain.nodal(wavefields.field)[...] = kick / scale
        loop = wavefields.at_rest(wavefields.second, self._boxes, None, self._spread.windows)
        wavefields.scatter(loop, self._levels, self._places)
        levels = np.pad(self._spread.levels(), [(1, 1), (0, 0)])
        levels = (levels[2:] - levels[:-2]) * (scale / 2)
        levels[0] *= 2
        put_own(engine.timeline.traces(levels), y)

    def multTranspose(self, mat: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        engine, wavefields = self._engine, self._wavefields
        levels = engine.timeline.transposed(gathered(y).reshape(self._count, -1))
        levels[0] *= 2
        levels = np.pad(levels, [(1, 1), (0, 0)])
        sources, scale = self._spread.reversed_sources((levels[:-2] - levels[2:]) / 2)
        loop = wavefields.at_rest(wavefields.second, self._boxes, sources, None)
        wavefields.field[:] = 0
        wavefields.correlate(loop, self._levels, self._places[::-1].copy())
        image = engine.subdomain.nodal(wavefields.field) * engine.weights()
        writing(x)[:] = (image * self._kick * scale).ravel()


def band_of(traces: np.ndarray, interval: float) -> float:
    """The frequency under which nearly all of the traces lies."""
    fade = np.sin(np.pi / 2 * np.minimum(np.linspace(10, 0, traces.shape[1]), 1)) ** 2
    live = traces[np.isfinite(traces).all(axis=1)] * fade
    power = np.square(np.abs(np.fft.rfft(np.hstack([live[:, :0:-1], live])))).sum(axis=0)
    count = np.searchsorted(power.cumsum(), (1 - _LEFT_OVER**2) * power.sum())
    return (count + 1) / (2 * traces.shape[1] * interval)


def reverse_time(
    problem: Problem, traces: Any, interval: float, *, frequency: float | None = None,
    options: str = "", comm: Any = None,
) -> Image:  # fmt: skip
    """The u0 of the problem's traces, as [receiver, time]: by time reversal at its best scale, or
    with `-ksp_type lsqr` by least squares.

    `frequency` is the highest to image; by default the data's, as far as the mesh shows it.
    """
    comm, interval = mpi_comm(comm), checks.positive("The interval", interval)
    with applied(options, comm):
        settings = read_settings()
        problem = changed_problem(problem, settings)
        if problem.sources or not len(problem.receivers):
            raise InputError("Time reversal takes a problem with receivers, and without sources.")
        law_of(problem)  # which refuses losses without a reference frequency
        if frequency is None:
            frequency = _usual_frequency(problem, traces, interval, MPICommunicator(comm))
        # The plan is made as for a shot that has this band.
        wavelet = Ricker(checks.positive("The frequency", frequency) / TOP_OVER_PEAK)
        places = np.add(problem.mesh.origin, np.outer([0.2, 0.8], problem.mesh.lengths))
        shots = checked_shots(
            problem, [Shot([PointSource(x, wavelet) for x in places], problem.receivers)]
        )
        engine = Engine(
            with_all_shots(problem, shots), settings, None, interval, Groups(comm, comm.size, 1)
        )
        try:
            return _solve(engine, shots[0], Observed([traces], shots, engine))
        finally:
            engine.destroy()


def _usual_frequency(
    problem: Problem, traces: Any, interval: float, ranks: MPICommunicator
) -> float:
    slowest = map_speeds(Medium(without_masked_values(problem, ranks)), ranks).range[0]
    shown = min(problem.a) * slowest / (_NODES_PER_WAVELENGTH * max(problem.mesh.spacing))
    try:
        return min(band_of(np.asarray(traces, dtype=float), interval), shown)
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "The traces must be an array of real numbers, as [receiver, time]."
        ) from None


def _solve(engine: Engine, shot: Shot, observed: Observed) -> Image:
    from scipy.sparse import csr_array

    comm, discretization, data = engine.groups.world, engine.discretization, observed[0]
    rows = np.ones(data.shape)
    rows[observed.left_out(0)] = 0
    # In the energy's norm, the transpose is the run with time reversed.
    weights = engine.weights() * engine.inside()
    columns = np.sqrt(np.divide(1, weights, np.zeros(weights.shape), where=weights > 0))
    own = slice(data.size * (comm.rank == 0))
    sizes = (own.stop, data.size), (columns.size, PETSc.DECIDE)
    mat = PETSc.Mat().createPython(sizes, _FromInitialData(engine, shot.receivers), comm=comm)
    try:
        mat.setUp()
        part, norms = solve_least_squares(
            mat, data.ravel()[own], rows.ravel()[own], columns.ravel()
        )
    finally:
        mat.destroy()
    unscale = engine.operator.medium_terms.unscale
    field = engine.whole(part.reshape(columns.shape) * (1 if unscale is None else unscale))
    for k, (axis, x) in enumerate(zip(discretization.axes, engine.problem.mesh.nodes, strict=True)):
        nodes, shares = axis.windows(x, discretization.window_shape)
        rows = WINDOW * np.arange(x.size + 1)
        matrix = csr_array((shares.ravel(), nodes.ravel(), rows), (x.size, axis.count))
        field = along_axis(matrix, field, k)
    return Image(field, norms)

"""Time reversal: the initial pressure that traces came from, as photoacoustics needs it.

From u0 = v, leapfrog's levels are the central differences of those that follow an impulse v in the
first step. So that is a Born run with one record of ones, and time reversal is its transpose.
"""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...accuracy.cost import MANY_TIMES, say_dear
from ...accuracy.survey_analysis import checked_shots, with_all_shots
from ...discretization.axis import as_matrix
from ...discretization.medium.air import without_masked_values
from ...discretization.medium.probing import map_speeds
from ...errors import InputError
from ...explicit.points import Receivers
from ...parallel.communicator import MPICommunicator
from ...parallel.grid import gathered, put_own, reading, writing
from ...parallel.runtime import MPI, AnyComm, PETSc, mpi_comm
from ...problem import checks
from ...problem.boxes import Part
from ...problem.interpolation import along_axis
from ...problem.medium import Medium, law_of
from ...problem.problem import Problem
from ...problem.receivers import geophones_of
from ...problem.shots import Shot, without_fields
from ...problem.sources import PointSource
from ...problem.wavelets import TOP_OVER_PEAK, Ricker
from ...results.resampling import gather_part
from ...settings.database import applied_options
from ...settings.keywords import GivenOptions, with_keywords
from ...settings.table import SurveySettings
from ...solver.setup import changed_problem
from ..arguments import EXPLICIT_KEYWORDS, checked_settings, read_settings
from ..observed import Observed
from ..plan import PlanRequest, SurveyPlan
from ..preparation import Preparation, ShotPreparation, sample_weights, with_mutes
from ..propagator import Propagators, WindowMedium, WindowPropagator
from ..scheduling import Groups
from ..shot_run import adjoint_sources
from .rtm import Image, RowMap, image_title, solve_least_squares

_TAPER_SAMPLES = 20
_LEFT_OVER = 0.02  # the share of the data's norm that may lie above the band
_NODES_PER_WAVELENGTH = 2.5  # the fewest on the problem's mesh, for a wave to be worth imaging
_NOISE = 0.4  # the share of the traces' norm that may lie above their main band
_PLANNED_NODES, _WORTH_A_WORD = 3.0, 1e8  # in the shortest wavelength; in nodes times steps


class _FromInitialData:
    """The MatShell from w at t = 0, on the subdomains, to the traces, on the first rank."""

    def __init__(self, propagator: WindowPropagator, receivers: np.ndarray) -> None:
        self._propagator, operator = propagator, propagator.operator
        problem = without_fields(propagator.plan.problem).replace(receivers=receivers)
        self._read, self._geophones = propagator.footprints(problem).read, geophones_of(receivers)
        self._receivers = Receivers(operator, self._read, propagator.plan.timeline.last + 1)
        # The step divides an impulse by the mass that the losses add.
        gain = operator.factors * propagator.sensitivity.rho
        self._gain = gain / (propagator.step**2 * operator.laplacian.unit)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        impulse = reading(x).reshape(self._gain.shape) * self._gain
        scale = self._propagator.lanes.first.stored.run_from_impulse(
            impulse, self._receivers.weights
        )
        levels = np.pad(self._receivers.gathered(), [(1, 1), (0, 0)])
        levels = (levels[2:] - levels[:-2]) * (scale / 2)
        levels[0] *= 2
        put_own(self._propagator.plan.timeline.traces(levels, self._geophones), y)

    def multTranspose(self, mat: PETSc.Mat, y: PETSc.Vec, x: PETSc.Vec) -> None:
        propagator = self._propagator
        traces = gathered(y).reshape(self._read.count, -1)
        levels = propagator.plan.timeline.transposed(traces, self._geophones)
        levels[0] *= 2
        levels = np.pad(levels, [(1, 1), (0, 0)])
        sources = adjoint_sources(propagator, self._read, (levels[:-2] - levels[2:]) / 2)
        image = (
            propagator.lanes.first.stored.run_to_impulse(sources.weights)
            * propagator.operator.masses()
        )
        writing(x)[:] = (image * self._gain * sources.scale).ravel()


def band_of(
    traces: np.ndarray, interval: float, preparation: Preparation, left_over: float = _LEFT_OVER
) -> float:
    """The frequency above which the prepared traces have only this share of their norm."""
    times = interval * np.arange(traces.shape[1])
    weights = sample_weights(preparation, np.zeros(1), times, _TAPER_SAMPLES * interval)
    traces = ShotPreparation(weights, interval, preparation.band)(traces)
    fade = np.sin(np.pi / 2 * np.minimum(np.linspace(10, 0, traces.shape[1]), 1)) ** 2
    live = traces[np.isfinite(traces).all(axis=1)] * fade
    power = np.square(np.abs(np.fft.rfft(np.hstack([live[:, :0:-1], live])))).sum(axis=0)
    count = np.searchsorted(power.cumsum(), (1 - left_over**2) * power.sum())
    return (count + 1) / (2 * traces.shape[1] * interval)


@with_keywords(
    x for x in EXPLICIT_KEYWORDS if x not in ("accuracy_after", "shot_ranks", "aperture")
)
def reverse_time(
    problem: Problem,
    traces: ArrayLike,
    interval: float,
    *,
    frequency: float | None = None,
    weights: ArrayLike | None = None,
    preparation: Preparation | None = None,
    options: GivenOptions = "",
    comm: AnyComm = None,
    **keywords: Any,
) -> Image:
    """Find the initial pressure u0 that traces came from, as in photoacoustic imaging.

    This is time reversal at the scale that fits best or, with `-ksp_type lsqr`, least squares.

    Args:
        problem: The mesh, the medium, the sides and the receivers. It has no sources.
        traces: u at the receivers, as [receiver, time], from 0 to the problem's end time.
        interval: The time between their samples.
        frequency: The highest frequency to image; by default the data's, as far as the mesh can
            show it.
        weights: Factors on the traces, as [receiver, time] or [receiver].
        preparation: Mutes and a band-pass. There is no source, so each mute is one time.
        options: A command line, such as "-ksp_type lsqr -ksp_max_it 5", or a dict.
        comm: An mpi4py or PETSc communicator; by default the world.

    Returns:
        An `Image` whose values are u0 on the problem's mesh.

    Raises:
        InputError: The problem has sources or no receivers, or the traces do not fit it.
    """
    comm, interval = mpi_comm(comm), checks.positive("The interval", interval)
    given = problem, traces, interval, frequency, weights, preparation or Preparation()
    with (
        applied_options(options, keywords, comm),
        planned_reversal(*given, read_settings(problem), comm) as planned,
    ):
        return solve_reversal(*planned)


@contextlib.contextmanager
def planned_reversal(
    problem: Problem,
    traces: ArrayLike,
    interval: float,
    frequency: float | None,
    weights: ArrayLike | None,
    preparation: Preparation,
    settings: SurveySettings,
    comm: MPI.Comm,
) -> Iterator[tuple[Propagators, Observed]]:
    """The plan of `reverse_time` and its checked traces, before any step is taken. Collective."""
    settings = checked_settings(settings, allows_scheme=False)
    if settings.accuracy_after is not None:
        raise InputError("Time reversal's accuracy is that of a field. Drop -wave_accuracy_after.")
    preparation = with_mutes(preparation, settings)
    settings = dataclasses.replace(settings, mute=None, mute_after=None)
    problem = changed_problem(problem, settings)
    if problem.sources or not len(problem.receivers):
        raise InputError("Time reversal takes a problem with receivers, and without sources.")
    law_of(problem)  # which refuses losses without a reference frequency
    _refuse_offsets(preparation)
    if frequency is None:
        frequency = _usual_frequency(problem, traces, interval, preparation, MPICommunicator(comm))
    # The plan is made as for a shot that has this band.
    wavelet = Ricker(checks.positive("The frequency", frequency) / TOP_OVER_PEAK)
    places = np.add(problem.mesh.origin, np.outer([0.2, 0.8], problem.mesh.lengths))
    shots = checked_shots(
        problem, [Shot([PointSource(x, wavelet) for x in places], problem.receivers)]
    )
    # The image is a field, and a shot without receivers is planned for its field.
    planned = [*shots, Shot(shots[0].sources, problem.receivers[:0])]
    request = PlanRequest(
        settings, Groups(comm, comm.size, 1), interval, {}, planned, is_whole=True
    )
    propagators = Propagators(SurveyPlan(with_all_shots(problem, planned), request))
    try:
        observed = Observed([traces], shots, propagators.plan)
        yield propagators, observed.prepared(preparation, None if weights is None else [weights])
    finally:
        propagators.destroy()


def _refuse_offsets(preparation: Preparation) -> None:
    mutes = (getattr(preparation, name, None) or () for name in ("mute", "mute_after"))
    if any(len(x) > 1 for x in mutes) or preparation.offsets or preparation.line_source:
        raise InputError(
            "Time reversal has no source, and so no offsets. Give each mute as one time, and drop "
            "any range of offsets or line-source correction."
        )


def _usual_frequency(
    problem: Problem,
    traces: ArrayLike,
    interval: float,
    preparation: Preparation,
    ranks: MPICommunicator,
) -> float:
    slowest = map_speeds(Medium(without_masked_values(problem, ranks)), ranks).range[0]
    shown = min(problem.a) * slowest / (_NODES_PER_WAVELENGTH * max(problem.mesh.spacing))
    try:
        given = np.asarray(traces, dtype=float), interval, preparation
        top, main = min(band_of(*given), shown), band_of(*given, _NOISE)
    except (TypeError, ValueError, IndexError):
        raise InputError(
            "The traces must be an array of real numbers, as [receiver, time]."
        ) from None
    mesh, cell = problem.mesh, min(problem.a) * slowest / top / _PLANNED_NODES
    work = math.prod(mesh.lengths) / cell**mesh.dim * 2 * _PLANNED_NODES * top * problem.end_time
    if (times := (top / main / 2) ** (mesh.dim + 1)) >= MANY_TIMES and work > _WORTH_A_WORD:
        say_dear(
            times,
            f"weak frequencies of up to {top:.3g} in traces that lie mostly under {main:.3g}",
            "If those are noise, give a band-pass (-wave_band_pass, or the preparation's band) or "
            "the highest frequency to image",
        )
    return top


def solve_reversal(propagators: Propagators, observed: Observed) -> Image:
    """The initial pressure, from what `planned_reversal` gives. Collective."""
    plan = propagators.plan
    propagator = propagators.of(plan.windows[0])
    propagator.load(WindowMedium(plan.problem, {}, plan.own_profiles, None))
    comm, discretization = plan.groups.world, propagator.discretization
    shot, data = plan.shots[0], observed[0]
    prepare = observed.preparing(0)

    def on_rows(action: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return action(rows.reshape(data.shape)).ravel() if rows.size else rows

    rows = RowMap(*(functools.partial(on_rows, x) for x in (prepare, prepare.transposed)))
    # In the energy's norm, the transpose is the run with time reversed.
    weights = propagator.operator.masses() * propagator.outside_pml()
    columns = np.sqrt(np.divide(1, weights, np.zeros(weights.shape), where=weights > 0))
    own = slice(data.size * (comm.rank == 0))
    sizes = (own.stop, data.size), (columns.size, PETSc.DECIDE)
    mat = PETSc.Mat().createPython(sizes, _FromInitialData(propagator, shot.receivers), comm=comm)
    try:
        mat.setUp()
        part, norms = solve_least_squares(mat, prepare(data).ravel()[own], rows, columns.ravel())
    finally:
        mat.destroy()
    unscale = propagator.operator.medium_terms.unscale
    values = part.reshape(columns.shape) * (1 if unscale is None else unscale)
    field = gather_part(comm, Part(discretization.shape, propagator.subdomain.box, values))
    for k, (axis, x) in enumerate(zip(discretization.axes, plan.problem.mesh.nodes, strict=True)):
        matrix = as_matrix(*axis.interpolation_weights(x, discretization.window_shape), axis.count)
        field = along_axis(matrix, field, k)
    problem = plan.problem.replace(sources=(), receivers=shot.receivers)
    return Image(field, norms, None, image_title(norms, is_time_reversal=True), problem=problem)

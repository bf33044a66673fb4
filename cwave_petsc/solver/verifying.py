"""`-wave_verify`: a finished run's error, against a reference that shares no choice with it."""

import contextlib
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..accuracy.analysis import BEST_ACCURACY
from ..accuracy.measure import gather_error
from ..compact.run.workspace import Workspace
from ..discretization.choices import REFERENCE_ORDER, Choices, Refinement
from ..discretization.medium.attenuation import USUAL_MISFIT
from ..discretization.time_steps import Plan
from ..errors import InputError, WaveWarning, warn
from ..parallel.progress import counting
from ..problem.medium import Medium, on_mesh
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from ..results.resampling import gather_field
from ..results.state import RunState
from .setup import OF_SCHEMES, start_run

_FINER = (20, 4)  # the reference is more accurate by the first of these factors that is possible
# The reference's mesh is finer by a factor between these, whatever its own plan thinks is needed.
_LEAST_REFINEMENT, _MOST_REFINEMENT = 1.3, 2.4
_SMALL_WORK = 2e9  # nodes times steps, about a second of work: within it, the mesh may be finer
_HOPELESS = 0.5  # an error with which the results are plainly not those of a wave
_MOST_TRIES = 4  # of -wave_refine_until_met


class Reference(NamedTuple):
    """The result of the more accurate run that a run is measured against."""

    values: np.ndarray  # the traces at the run's times or, without receivers, the field as one row
    spacings: np.ndarray
    misfit: float  # the error of its fit to the law of attenuation
    has_links: bool = True  # by which a jump in the density is of second order


def _values(state: RunState, like: RunState) -> np.ndarray:
    """A run's traces or field, at the times or nodes of the run `like`, for comparison."""
    from scipy.interpolate import make_interp_spline

    if not len(like.plan.problem.receivers):
        field = gather_field(state)
        stride = 1 + (field.shape != like.plan.problem.mesh.shape)
        return field[(slice(None, None, stride),) * field.ndim].reshape(1, -1)
    if state is like:
        return state.traces()
    times = np.array(state.record.times)
    degree = next(k for k in (9, 5, 3, 1) if k < times.size)
    return make_interp_spline(times, state.traces(), degree, axis=1)(like.record.times)


def _spacings(plan: Plan) -> np.ndarray:
    return np.array(plan.spacings)[:, 0]


def _reference(state: RunState, problem: Problem, choices: Choices) -> Reference:
    with contextlib.ExitStack() as owned:
        workspace = Workspace(state.grid.comm)
        owned.callback(workspace.destroy)
        if choices.stepping == "corrected":
            workspace.krylov.take_defaults(corrects=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WaveWarning)  # the first run has given them all
            run = start_run(problem, choices, workspace)
        owned.callback(run.destroy)
        with counting("verifying, step", run.plan.schedule.steps, lambda: run.steps_done):
            run.advance(run.plan.schedule.steps)
        fit = (chosen := run.discretization()) and chosen.relaxation
        misfit = USUAL_MISFIT * fit.error if fit else 0
        has_links = bool(chosen and chosen.has_links)
        return Reference(_values(run, state), _spacings(run.plan), misfit, has_links)


def finer_reference(plan: Plan, work: float, solve: Callable[[Choices], Reference]) -> Reference:
    """The reference of a run with an accuracy, whose `work` was so many nodes times steps.

    It has another stencil, mesh, PML, interpolation and fit to the attenuation. For a stiff
    problem it may be implicit too, and then share the stencil.
    """
    if (accuracy := plan.choices.accuracy or 0) < 2 * BEST_ACCURACY:
        raise InputError(f"No run is fine enough to verify {accuracy:g}. Drop -wave_verify.")
    first, second = (max(plan.choices.planned_accuracy / x, BEST_ACCURACY) for x in _FINER)
    try:
        return _more_accurate(plan, first, work, solve)
    except InputError:  # the wavelet is not smooth enough for that, or the memory is short
        return _more_accurate(plan, second, work, solve)


def _more_accurate(
    plan: Plan, accuracy: float, work: float, solve: Callable[[Choices], Reference]
) -> Reference:
    most = max(_MOST_REFINEMENT, (_SMALL_WORK / work) ** (1 / (plan.problem.mesh.dim + 1)))
    finest, widest = (_spacings(plan) / x for x in (most, _LEAST_REFINEMENT))

    def run(finest: np.ndarray) -> Reference:
        refinement = Refinement(1.0, tuple(widest), tuple(finest))
        names = {"sampling", "stepping", "steps", "time_warp", "assemble", "energy_monitor"}
        left_open = {name: getattr(Choices, name) for name in names | OF_SCHEMES}
        asked = Choices.of(plan.choices, **left_open, maps=False, check_stability=True)
        asked = dataclasses.replace(asked, accuracy=accuracy, refinement=refinement)
        return solve(dataclasses.replace(asked, order=REFERENCE_ORDER))

    found = run(finest)
    is_limited = found.spacings < 1.02 * finest
    if not (plan.problem.has_uneven_density and is_limited.any()):
        return found
    # A jump in the density leaves an error of a low order, which no affordable mesh makes small.
    # So it is extrapolated away, after Richardson.
    coarser = run(np.where(is_limited, 1.5 * finest, finest))
    ratio = float(np.mean((coarser.spacings / found.spacings)[is_limited]))
    order = 1 + found.has_links
    change = (found.values - coarser.values) / (ratio**order - 1) if ratio > 1.2 else 0.0
    return found._replace(values=found.values + change)


def with_half_spacing(problem: Problem, pml_cells: np.ndarray) -> Problem:
    """The problem on a mesh with a node between any two, and with a PML of the same thickness."""
    finer = on_mesh(problem, Mesh.from_nodes(*map(_halved, problem.mesh.nodes)))
    return finer.replace(absorb_cells=2 * int(pml_cells.max()) or None)


def _twice_as_fine(state: RunState) -> Reference:
    """The reference of a run without an accuracy: its scheme with half the spacing and step."""
    choices = dataclasses.replace(
        state.plan.choices,
        pml_cells=None,
        relaxation=None,
        maps=False,
        steps=None,
        times=_halved(np.array(state.record.times)),
        energy_monitor=False,
    )
    if state.summary().stepping == "corrected":
        choices = dataclasses.replace(choices, stepping="corrected")
    finer = with_half_spacing(state.plan.problem, state.plan.pml_cells)
    return _reference(state, finer.replace(end_time=state.time), choices)


def _halved(nodes: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * nodes.size - 1) / 2, np.arange(nodes.size), nodes)


def measure_error(state: RunState) -> float:
    """The error of a finished run, in the measure of `accuracy.measure`. Collective."""
    if state.plan.choices.accuracy is None:
        reference = _twice_as_fine(state)
    else:
        problem = state.plan.problem.replace(absorb_cells=None, end_time=state.time)
        work = math.prod(state.summary().nodes) * state.plan.schedule.steps
        choices = dataclasses.replace(state.plan.choices, accuracy_after=state.accuracy_after)
        plan = dataclasses.replace(state.plan, choices=choices)
        reference = finer_reference(plan, work, functools.partial(_reference, state, problem))
    # A law of attenuation that no run can follow leaves both with the same error.
    units = as_pressures(state.plan.problem)
    after = state.accuracy_after
    kept = None if after is None else np.array(state.record.times) >= after
    error = gather_error(units * _values(state, state), units * reference.values, kept)
    return math.hypot(error, reference.misfit)


def as_pressures(problem: Problem) -> np.ndarray:
    """Each trace's factor to a pressure: the impedance for a geophone, and otherwise 1."""
    factors = np.ones((max(len(problem.receivers), 1), 1))
    if rows := geophones_of(problem.receivers):
        factors[rows, 0] = np.multiply(*Medium(problem).at(np.asarray(problem.receivers)[rows]))
    return factors


def next_refinement(plan: Plan, error: float, refines: bool) -> Refinement | None:
    """How to refine a run whose measured error misses its accuracy, or None not to run again.

    An accuracy that stays missed gets a warning.
    """
    choices = plan.choices
    if choices.accuracy is None or error <= choices.accuracy:
        return None
    last, share = choices.refinement, 0.5 * choices.accuracy / error
    missed = f"The error is {error:.2g}, more than the {choices.accuracy:g} that was asked"
    if error > max(_HOPELESS, 10 * choices.accuracy):
        warn(
            f"{missed}. That is too much for the spacing to be the cause. Check that the results "
            "hold a wave at this end time, and that your mesh shows every body in the medium."
        )
    elif not refines:
        wanted = max(share * choices.accuracy, BEST_ACCURACY)
        warn(f"{missed}. Ask for {wanted:.1g}, or add -wave_refine_until_met.")
    elif len(last.errors) == _MOST_TRIES or (last.errors and error > 0.8 * last.errors[-1]):
        warn(
            f"{missed}, and finer meshes do not mend that. Drop any option that fixes the PML, the "
            "steps or the sampling, check that the results hold a wave, or allow a larger error."
        )
    else:
        widest = tuple(_spacings(plan) / 1.15)
        return Refinement(last.share * share, widest, errors=(*last.errors, error))
    return None

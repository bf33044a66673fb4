"""`-wave_verify`: the error of a finished run, by a second and finer one."""

import dataclasses
import warnings

import numpy as np

from ..errors import InputError, WaveWarning, warn
from ..planning.choices import Choices
from ..problem.medium import on_mesh
from ..problem.mesh import Mesh
from .compact.workspace import Workspace
from .results.gathering import gather_field
from .results.state import RunState
from .setup import start_run

_FINER = 10  # the second run's accuracy is the first's over this
_FINEST = 1e-6
_QUIET = 1e-3  # of the strongest trace


def verify(state: RunState, workspace: Workspace) -> None:
    """With an accuracy, against a better one; otherwise against half the spacing and the step."""
    problem, choices, times = state.plan.problem, state.plan.choices, np.array(state.record.times)
    asked = choices.accuracy
    if asked is not None:
        if asked < 2 * _FINEST:
            raise InputError(f"No run is fine enough to verify {asked:g}. Drop -wave_verify.")
        finer = problem.replace(absorb_cells=None, end_time=state.time)
        choices = Choices(accuracy=max(asked / _FINER, _FINEST))
    else:
        finer = on_mesh(problem, Mesh.from_nodes(*map(_halved, problem.mesh.nodes)))
        finer = finer.replace(
            end_time=state.time, absorb_cells=2 * int(state.plan.pml_cells.max()) or None
        )
        stepping = "corrected" if state.summary().stepping == "corrected" else choices.stepping
        choices = dataclasses.replace(
            choices,
            pml_cells=None,
            relaxation=None,
            makes_maps=False,
            steps=None,
            times=_halved(times),
            stepping=stepping,
            tracks_energy=False,
        )
    second = Workspace(workspace.comm)
    try:
        if choices.stepping == "corrected":
            second.krylov.take_defaults(corrects=True)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", WaveWarning)  # the first run has said it all
            run = start_run(finer, choices, second)
        try:
            run.advance(run.shown.plan.schedule.steps)
            state.measured_error = _difference(state, run.shown)
        finally:
            run.destroy()
    finally:
        second.destroy()
    if asked is not None and state.measured_error > asked:
        warn(
            f"The error is {state.measured_error:.2g}, more than the {asked:g} that was asked. "
            f"Ask for {0.5 * asked * asked / state.measured_error:.1g}."
        )


def _halved(nodes: np.ndarray) -> np.ndarray:
    return np.interp(np.arange(2 * nodes.size - 1) / 2, np.arange(nodes.size), nodes)


def _difference(state: RunState, finer: RunState) -> float:
    """The root mean square of the traces' relative errors or, without any, the field's."""
    from scipy.interpolate import make_interp_spline

    if not len(state.plan.problem.receivers):
        ours, theirs = gather_field(state), gather_field(finer)
        theirs = theirs[(slice(None, None, 1 + (ours.shape != theirs.shape)),) * ours.ndim]
        return float(np.linalg.norm(ours - theirs) / (np.linalg.norm(theirs) or 1))
    times = np.array(finer.record.times)
    degree = next(k for k in (9, 5, 3, 1) if k < times.size)
    theirs = make_interp_spline(times, finer.traces(), degree, axis=1)(state.record.times)
    sizes = np.linalg.norm(theirs, axis=1)
    # A trace that no wave has reached has no relative error to speak of.
    sizes = np.maximum(sizes, _QUIET * sizes.max() or 1)
    return float(np.sqrt(np.mean((np.linalg.norm(state.traces() - theirs, axis=1) / sizes) ** 2)))

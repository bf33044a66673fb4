"""From a problem and its settings to the wave solves of a steady state."""

from __future__ import annotations

import dataclasses
import functools
from typing import NamedTuple

from ..accuracy.explicit_mesh import discretize
from ..accuracy.steady_analysis import analyse_steady
from ..compact.integrators.corrected import Corrected
from ..compact.run.workspace import Workspace, start_compact_run
from ..discretization.choices import Choices, Pinned
from ..discretization.wavelets import Tone
from ..errors import InputError, warn
from ..explicit.discretization import Discretization
from ..problem.problem import Problem
from ..settings.database import Database, warn_of_lost_command_line
from ..settings.table import SOLVER_OPTIONS, SteadySettings
from ..solver.preview import preview_if_large
from ..solver.setup import analyse_for, make_choices, with_pinned
from .compact import CompactStepper
from .explicit import ExplicitStepper, PreviewedStepper
from .stepper import Stepper

_FLOAT32_RESIDUAL = 5e-7  # the least residual in float32 is this times (steps in a period)^1.5
_REMEDIES = {
    "accuracy_after": "It has no early or late part. Drop it.",
    "monitor": "Use -steady_ksp_monitor.",
    "view": "Use -steady_ksp_view.",
    "view_solution": "Drop it.",
    "energy_monitor": "Drop it.",
    "start_forcing": "Drop it.",
    "time_warp": "It has no time error, so drop the option.",
    "maps": "Its amplitude is the map of the peak.",
}


class PlanRequest(NamedTuple):
    """The dwell time to plan the wave solves for, and the choices that a checkpoint fixes."""

    dwell: float  # see `accuracy.steady_analysis`
    discretization: Discretization | None = None
    pinned: Pinned | None = None


def read_options(workspace: Workspace) -> tuple[SteadySettings, Choices]:
    """The -wave_ options, and those of the KSP inside an implicit step."""
    database = Database()
    database.refuse_misspelt()
    warn_of_lost_command_line()
    settings = database.read(SteadySettings())
    for name, remedy in _REMEDIES.items():
        if getattr(settings, name) != SOLVER_OPTIONS[name].default:
            raise InputError(f"-wave_{name} has no use in a steady state. {remedy}")
    if settings.end_time is not None:
        warn("A steady state has no end time, so -wave_end_time has no effect.")
    workspace.dm_prefix = ""
    # A Krylov vector is rough, so the first guess of a long implicit step may be far off.
    workspace.krylov.ksp.setTolerances(divtol=1e100)
    workspace.krylov.set_from_options(settings.stepping == Corrected.name)
    named = {name.removeprefix("wave_") for name in database.peek("wave_")}
    choices = make_choices(settings, named, workspace.krylov, None, None)
    if choices.stepping == "leapfrog":  # σ = 0 still selects it, but without the time warp
        choices = dataclasses.replace(choices, stepping=None)
    return dataclasses.replace(settings, end_time=None), choices


def least_residual(stepper: Stepper) -> float:
    """The relative residual that round-off allows a stepper's solves."""
    chosen = stepper.discretization()
    is_single = chosen is not None and chosen.precision == "float32"
    return _FLOAT32_RESIDUAL * stepper.steps**1.5 * (1 if is_single else 2**-29)


def make_stepper(
    problem: Problem,
    tone: Tone,
    choices: Choices,
    planned: PlanRequest,
    tolerance: float,
    workspace: Workspace,
) -> Stepper:
    """Plan and build the wave solves, by whichever solver the choices ask for.

    The problem must have been through `with_phases` and `without_masked_values`. `tolerance` is the
    relative residual that the KSP must reach.
    """
    problem = problem.replace(end_time=planned.dwell)
    choices = with_pinned(dataclasses.replace(choices, omega=tone.omega), planned.pinned)
    analyse = functools.partial(analyse_steady, tone)
    analysis = analyse_for(problem, choices, workspace.comm, analyse)
    if analysis is None or choices.needs_scheme:
        return CompactStepper(start_compact_run(problem, choices, workspace, analysis), tone)
    chosen = planned.discretization or discretize(analysis, choices)
    steps = 2 * tone.period * analysis.speeds.range[1] * max(problem.a) / chosen.least_cell
    if tolerance < _FLOAT32_RESIDUAL * steps**1.5:
        chosen = dataclasses.replace(chosen, precision="float64")
    if preview := preview_if_large(analysis, chosen, choices, workspace):
        return PreviewedStepper(preview, tone, workspace.comm)
    return ExplicitStepper(analysis, tone, chosen, choices, workspace)

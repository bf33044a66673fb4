"""From settings to a run, of one of the paper's schemes or on the explicit path."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable, Collection
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..accuracy.analysis import ProblemAnalysis, analyse_problem
from ..accuracy.explicit_mesh import discretize
from ..accuracy.measure import Window
from ..compact.integrators.implicit import Implicit
from ..compact.integrators.leapfrog import Leapfrog
from ..compact.integrators.local import LocallyImplicit
from ..compact.krylov.step_solver import StepSolver
from ..compact.run.time_loop import CompactRun
from ..compact.run.workspace import Workspace, start_compact_run
from ..compact.schemes.catalog import UNCONDITIONAL
from ..discretization.choices import Choices, Pinned
from ..discretization.domain import check_positions
from ..discretization.medium.air import warn_of_staircase, without_masked_values
from ..errors import InputError, warn
from ..explicit.surface.ground import with_ground_continued
from ..parallel.communicator import MPICommunicator
from ..parallel.runtime import MPI
from ..problem import checks
from ..problem.problem import Problem
from ..results.state import Maps
from ..settings.table import SolverSettings
from ..units import Units, converted
from .explicit_run import ExplicitRun
from .preview import preview_if_large
from .stiff_problems import as_local, as_weighted, start_if_stiff
from .vec_fields import with_present_values

Analyse = Callable[[Problem, float, MPICommunicator, bool], ProblemAnalysis]
OF_SCHEMES = {
    "scheme", "sigma", "beta", "gamma", "theta", "kappa", "fit", "inverse", "guess",
    "start_forcing",
}  # fmt: skip
_NO_SURFACE = (
    "Only -wave_accuracy, without a scheme or a KSP, places a surface between the nodes. This run "
    "takes one of the paper's schemes"
)


def changed_problem(problem: Problem, settings: SolverSettings, needs_end: bool = True) -> Problem:
    """The problem with the end time and the sides that the options give it."""
    changes = {
        "end_time": converted(settings.end_time, Units(*problem.units)),
        "absorb": settings.absorb,
        "absorb_cells": settings.absorb_cells,
        "rigid": settings.rigid,
        "periodic": settings.periodic,
    }
    changes = {name: value for name, value in changes.items() if value is not None}
    problem = problem.replace(**changes) if changes else problem
    if problem.end_time is None and needs_end:
        raise InputError(
            "A run in time needs an end time. Give the Problem one or -wave_end_time, or call "
            "solve_steady."
        )
    return problem


def with_pinned(choices: Choices, pinned: Pinned | None) -> Choices:
    """The choices with a checkpoint's PML, mesh, steps and attenuation fit in place of defaults."""
    if pinned is None:
        return choices
    if pinned.is_explicit:
        return (
            choices if choices.needs_scheme else dataclasses.replace(choices, stepping="leapfrog")
        )
    if not (choices.needs_scheme or choices.omega):  # so the checkpoint's scheme was our own choice
        choices = as_local(choices) if pinned.is_local else as_weighted(choices)
    steps = choices.steps if choices.fixes_steps else pinned.steps
    return dataclasses.replace(
        choices,
        pml_cells=pinned.pml_cells,
        cells=pinned.cells,
        steps=steps,
        relaxation=pinned.relaxation,
    )


def make_choices(
    settings: SolverSettings,
    named: Collection[str],
    krylov: StepSolver,
    steps: int | None,
    times: ArrayLike | None,
) -> Choices:
    """Combine the settings and the KSP's options into the choices that a plan is made from.

    `named` has the -wave_ options that were given. `steps` and `times` are the program's, and
    -wave_steps overrides them.
    """
    if settings.refine_until_met and settings.accuracy is None:
        raise InputError("-wave_refine_until_met needs an error to meet. Add -wave_accuracy 0.01.")
    if settings.steps is not None and (times is None or np.size(times) - 1 != settings.steps):
        steps = settings.steps
    needs_scheme = _needs_scheme(settings, named, krylov, times)
    is_implied = settings.stepping in (Leapfrog.name, LocallyImplicit.name) or not needs_scheme
    if "time_warp" in named and not settings.time_warp and is_implied:
        warn(
            "This stepping always takes out its time error. For plain leapfrog, use -wave_sigma 0."
        )
    return Choices.of(
        settings,
        sigma=_sigma_for(settings.stepping, settings.scheme, settings.sigma),
        inverse=settings.inverse or krylov.wanted_inverse(),
        steps=steps,
        times=times,
        needs_scheme=needs_scheme,
    )


def _sigma_for(stepping: str | None, scheme: str, sigma: float | None) -> float | None:
    """The weight σ that a -wave_stepping implies; None for the scheme's default."""
    if scheme == UNCONDITIONAL and stepping not in (None, Implicit.name):
        raise InputError(
            f"The unconditional scheme is implicit. Drop -wave_stepping {stepping}, or use "
            "-wave_scheme product."
        )
    if stepping not in (Leapfrog.name, LocallyImplicit.name) or scheme == "explicit2":
        return sigma
    if sigma:
        raise InputError(f"Leapfrog is the scheme with σ = 0, not {sigma:g}. Drop -wave_sigma.")
    return 0.0


def names_scheme(settings: SolverSettings, named: Collection[str]) -> bool:
    """True if the -wave_ options ask for a compact scheme. `named` has those that were given."""
    is_named = settings.stepping not in (None, Leapfrog.name) or not OF_SCHEMES.isdisjoint(named)
    is_named = is_named or (settings.time_warp and settings.maps)  # which the plan refuses
    return is_named or settings.assemble or settings.energy_monitor


def _needs_scheme(
    settings: SolverSettings, named: Collection[str], krylov: StepSolver, times: ArrayLike | None
) -> bool:
    if settings.accuracy is None:
        return True
    iteration = krylov.inspect()
    is_default = krylov.is_as_given() or (iteration.is_fused and iteration.has_own_pc)
    has_own_ksp = bool(krylov.options.given) or not is_default
    levels = None if times is None else checks.increasing("The time levels", times, 2)
    is_uneven = levels is not None and not checks.evenly_spaced(levels)
    return names_scheme(settings, named) or has_own_ksp or is_uneven


def start_run(problem: Problem, choices: Choices, workspace: Workspace) -> CompactRun | ExplicitRun:
    """Plan a run by whichever solver the choices ask for, and bring it to t = 0. Collective."""
    problem, choices = with_present_values(problem, choices, workspace)
    problem = without_masked_values(problem, MPICommunicator(workspace.comm))
    choices = _with_checked_window(problem, choices)
    analysis = analyse_for(problem, choices, workspace.comm)
    if analysis and not choices.needs_scheme:
        run = start_if_stiff(analysis, choices, workspace) or _start_explicit(
            analysis, choices, workspace
        )
    else:
        run = start_compact_run(problem, choices, workspace, analysis)
        if choices.maps:
            run.maps = Maps(run.own_part())
    run.accuracy_after = analysis.after if analysis else choices.accuracy_after
    return run


def _start_explicit(
    analysis: ProblemAnalysis, choices: Choices, workspace: Workspace
) -> ExplicitRun:
    chosen = discretize(analysis, choices)
    preview = preview_if_large(analysis, chosen, choices, workspace)
    return cast(ExplicitRun, preview) or ExplicitRun(analysis, chosen, choices, workspace)


def _with_checked_window(problem: Problem, choices: Choices) -> Choices:
    """The choices with -wave_accuracy_after in the problem's unit of time."""
    if (after := choices.accuracy_after) is None:
        return choices
    if choices.accuracy is None and not choices.verify:
        raise InputError(
            "-wave_accuracy_after says where the error counts. Add -wave_accuracy 0.01 to plan for "
            "it, or -wave_verify to measure it."
        )
    after = converted(after, Units(*problem.units))
    Window(after).check(problem)
    return dataclasses.replace(choices, accuracy_after=after)


def analyse_for(
    problem: Problem, choices: Choices, comm: MPI.Comm, analyse: Analyse | None = None
) -> ProblemAnalysis | None:
    """The analysis that -wave_accuracy needs, or None without one.

    The problem must have been through `without_masked_values`.
    """
    if choices.needs_scheme and not (choices.accuracy is None and problem.topography is None):
        warn_of_staircase(problem, _NO_SURFACE)
    if choices.accuracy is None:
        return None
    check_positions(problem)
    ranks = MPICommunicator(comm)
    ground = problem if choices.needs_scheme else ranks.each(lambda: with_ground_continued(problem))
    analyse = analyse or functools.partial(analyse_problem, window=Window(choices.accuracy_after))
    analysis = analyse(ground, choices.planned_accuracy, ranks, choices.fixes_steps)
    if choices.sampling == "point" and not analysis.medium.is_uniform:
        warn("With -wave_sampling point, the accuracy holds only if the medium is smooth.")
    return dataclasses.replace(analysis, given=problem)  # checkpoints hold its digests

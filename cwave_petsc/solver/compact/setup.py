"""From a problem to a run of one of the paper's schemes."""

import math

import numpy as np

from ...grid.communicator import MPICommunicator
from ...grid.memory import check_traces_fit
from ...grid.vectors import Vectors
from ...integrators.table import current_integrator
from ...planning.accuracy.analysis import ProblemAnalysis
from ...planning.choices import Choices
from ...planning.compact.plan import SampledMedium, is_warped, make_plan
from ...planning.compact.refining import refine_for_scheme
from ...planning.compact.rough_media import roughness_squares, warn_of_rough_medium
from ...planning.compact.space import plan_space
from ...planning.medium.attenuation import LossTarget, harmonic_target, target_for, usual_band
from ...planning.signals.early_start import early_start
from ...problem.medium import Medium
from ...problem.problem import Problem, peak_frequency
from ...runtime import together
from ...terms.medium_terms import MediumTerms
from ...terms.term import Stage
from ...terms.walls import check_initial_data
from .resampled_state import ResampledState
from .run import CompactRun
from .state import CompactState
from .workspace import Workspace

_USUAL_ACCURACY = 3e-3  # of the fit to a law of attenuation, where none is asked


def start_on_given_mesh(problem: Problem, choices: Choices, workspace: Workspace) -> CompactRun:
    run = _start(problem, choices, workspace)
    try:
        warn_of_rough_medium(run.state.plan, _grid_roughness(run.state))
    except BaseException:
        run.destroy()
        raise
    return run


def start_with_accuracy(
    analysis: ProblemAnalysis, choices: Choices, workspace: Workspace
) -> CompactRun:
    refined, choices = refine_for_scheme(analysis, choices)
    run = _start(refined, choices, workspace, analysis)
    run.shown = ResampledState(run.state, analysis.given, workspace.comm)
    return run


def _grid_roughness(state: CompactState) -> float:
    if state.plan.problem.highest_frequency is None or state.plan.choices.sampling == "filtered":
        return 0.0
    grid = state.system.grid
    squares = roughness_squares(grid.nodal(state.stage.medium_terms.rho), grid.mesh.shape)
    return math.sqrt(max(grid.add_up(*squares)))


def _start(
    problem: Problem,
    choices: Choices,
    workspace: Workspace,
    analysis: ProblemAnalysis | None = None,
) -> CompactRun:
    comm, krylov = workspace.comm, workspace.krylov
    with together(comm):
        space, early = plan_space(problem, choices), early_start(problem, choices.accuracy)
    system, levels, discrete = workspace.fit(space, choices)
    vectors = Vectors(system.grid.dm)
    try:
        terms, problem = MediumTerms(system, space.domain, discrete, vectors), space.domain.problem
        integrator = current_integrator(system, choices, krylov)
        losses = _loss_target(problem, choices, analysis, MPICommunicator(comm))
        medium = SampledMedium(terms.rho_range, terms.least_rho(), losses)
        plan = make_plan(space, choices, integrator, medium, early)
        terms.relaxation = plan.relaxation
        check_initial_data(system, plan)
        check_traces_fit(comm, len(problem.receivers), plan.schedule.steps)
        return CompactRun(Stage(plan, system, levels, vectors, terms), krylov, integrator)
    except BaseException:
        vectors.destroy()
        raise


def _loss_target(
    problem: Problem, choices: Choices, analysis: ProblemAnalysis | None, ranks: MPICommunicator
) -> LossTarget | None:
    if not problem.is_lossy:
        return None
    warps = is_warped(problem, choices)
    if analysis is not None:
        return analysis.loss_target(warps)
    if choices.omega:
        given = choices.omega, problem.end_time, _USUAL_ACCURACY / 100
        return harmonic_target(Medium(problem), *given, ranks)
    peak = peak_frequency(problem) or problem.reference_frequency
    assert peak is not None
    times = problem.end_time * np.array([[0.1], [0.35], [1]])
    return target_for(Medium(problem), usual_band(peak), times, _USUAL_ACCURACY, warps, ranks)

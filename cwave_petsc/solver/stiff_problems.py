"""The implicit runs that -wave_accuracy takes where the explicit path would need too many steps.

The explicit path's steps grow in number with the medium's greatest speed. Locally implicit steps
follow the speed outside a few stiff nodes, and cost a few times as much. Those of σ = 1/4 with the
time warp follow the wavelet alone, and cost a hundred to a thousand times as much.
"""

from __future__ import annotations

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Iterator

from ..accuracy.analysis import ProblemAnalysis
from ..compact.integrators.local import LocallyImplicit, cheapest_step
from ..compact.plan.plan import plan_space
from ..compact.plan.refining import refine_for_scheme
from ..compact.plan.warping import IN_TIME
from ..compact.run.time_loop import CompactRun
from ..compact.run.workspace import Workspace, start_compact_run
from ..discretization.choices import REFERENCE_ORDER, Choices
from ..discretization.medium.discrete import LEAST_SHARE
from ..discretization.time_warp import longest_warped_step, total_warped_steps
from ..errors import InputError, WaveWarning, warn
from ..problem.problem import Problem

_LEAST_CONTRAST = 10.0  # in the speed; under it, the explicit path always wins
# Measured on one core, in nanoseconds: for a step, and by the dimension for each node of the
# compact scheme's mesh. The explicit path's mesh is coarser, which its figures allow for.
_WEIGHTED_STEP, _WEIGHTED_NODE = 300e3, {1: 30.0, 2: 150.0, 3: 1200.0}
_EXPLICIT_STEP, _EXPLICIT_NODE = 2e3, {1: 0.5, 2: 0.8, 3: 0.8}
_LEAST_GAIN = 1.5  # since the explicit path also has threads, and needs less memory
_WORTH_PLANNING = 3e8  # the explicit cost from which another plan can pay for itself


def as_weighted(choices: Choices) -> Choices:
    """The choices of σ = 1/4 with the time warp."""
    return dataclasses.replace(choices, sigma=0.25, time_warp=True, order=None, needs_scheme=True)


def as_local(choices: Choices) -> Choices:
    return dataclasses.replace(
        choices, sigma=0.0, stepping=LocallyImplicit.name, order=None, needs_scheme=True
    )


def start_if_stiff(
    analysis: ProblemAnalysis, choices: Choices, workspace: Workspace
) -> CompactRun | None:
    """The implicit run that reaches the accuracy sooner than the explicit path, if there is one.

    Collective.
    """
    problem, (slowest, fastest), comm = analysis.given, analysis.speeds.range, workspace.comm
    is_open = not (choices.stepping or choices.maps or choices.fixes_steps)
    is_open = is_open and choices.order in (None, REFERENCE_ORDER)
    has_surface = problem.mask is not None or problem.topography is not None
    if not is_open or has_surface or fastest < _LEAST_CONTRAST * slowest:
        return None
    with _held_warnings() as held:
        refined, weighted = refine_for_scheme(analysis, as_weighted(choices))
    # A warning tells of what only the explicit path gets right, such as a receiver beside a source.
    at_most = _explicit_cost(refined, fastest / math.sqrt(LEAST_SHARE))
    if comm.allreduce(len(held)) or at_most < _WORTH_PLANNING:
        return None
    try:
        with _held_warnings() as held:
            local = start_compact_run(problem, as_local(choices), workspace, analysis)
    except InputError:  # the compact scheme's finer mesh does not fit, or the problem is at fault
        return None
    step, per_time = cheapest_step(local.system)
    in_local = per_time * step * local.plan.schedule.steps * comm.size
    in_weighted = _weighted_cost(analysis, refined, weighted)
    # The filter slows a body that is thinner than a cell, and its ringing speeds up a thicker one.
    in_explicit = _explicit_cost(refined, local.plan.speed_range[1]) / _LEAST_GAIN
    if in_local < min(in_weighted, in_explicit):
        for message in held:
            warn(message)
        return local
    local.destroy()
    if in_explicit < in_weighted:
        return None
    return start_compact_run(problem, as_weighted(choices), workspace, analysis)


@contextlib.contextmanager
def _held_warnings() -> Iterator[list[str]]:
    """Hold back the warnings of a plan that may not be taken. The list has them afterwards."""
    held: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", WaveWarning)
        yield held
    held += [str(one.message) for one in caught if one.category is WaveWarning]


def _weighted_cost(analysis: ProblemAnalysis, refined: Problem, chosen: Choices) -> float:
    assert chosen.sigma and chosen.warp_frequency
    band, tolerance = (chosen.sigma, chosen.warp_frequency), IN_TIME * analysis.accuracy
    step, mesh = longest_warped_step(*band, tolerance), plan_space(refined, chosen).domain.mesh
    steps = total_warped_steps(*band, step, math.ceil(analysis.problem.end_time / step), tolerance)
    return steps * (_WEIGHTED_STEP + _WEIGHTED_NODE[mesh.dim] * math.prod(mesh.shape))


def _explicit_cost(refined: Problem, fastest: float) -> float:
    mesh = refined.mesh
    rate = math.hypot(*(a / h for a, h in zip(refined.a, mesh.spacing, strict=True)))
    in_step = _EXPLICIT_STEP + _EXPLICIT_NODE[mesh.dim] * math.prod(mesh.shape)
    return refined.end_time * fastest * rate * in_step

"""Whether -wave_accuracy takes an implicit scheme in place of the explicit path.

The explicit path's steps grow in number with the medium's greatest speed. Those of σ = 1/4 with the
time warp do not, but each costs a hundred to a thousand times as much. The estimates leave out the
ranks and the threads, so that a problem takes the same path on any machine.
"""

from __future__ import annotations

import dataclasses
import math
import warnings

import numpy as np

from ..accuracy.analysis import ProblemAnalysis
from ..compact.plan.plan import plan_space
from ..compact.plan.refining import refine_for_scheme
from ..compact.plan.warping import IN_TIME
from ..compact.run.workspace import filtered_on
from ..discretization.axis import plain_axes
from ..discretization.choices import Choices
from ..discretization.domain import Domain
from ..discretization.medium.discrete import LEAST_SHARE
from ..discretization.time_warp import longest_warped_step, total_warped_steps
from ..errors import WaveWarning
from ..problem.problem import Problem

_LEAST_CONTRAST = 20.0  # in the speed; under it, the explicit path always wins
# Measured on one core, in nanoseconds: for a step, and by the dimension for each node of the
# implicit scheme's mesh. The explicit path's mesh is coarser, which its figures allow for.
_IMPLICIT_STEP, _IMPLICIT_NODE = 300e3, {1: 30.0, 2: 150.0, 3: 1200.0}
_EXPLICIT_STEP, _EXPLICIT_NODE = 100.0, {1: 0.5, 2: 0.8, 3: 0.8}
_LEAST_GAIN = 1.5  # since the explicit path also has threads, and needs less memory


def as_implicit(choices: Choices) -> Choices:
    return dataclasses.replace(choices, sigma=0.25, time_warp=True, needs_scheme=True)


def is_implicit_cheaper(analysis: ProblemAnalysis, choices: Choices) -> bool:
    """True if σ = 1/4 with the time warp reaches the accuracy sooner. Collective."""
    problem, (slowest, fastest) = analysis.given, analysis.speeds.range
    is_open = not (choices.stepping or choices.order or choices.maps or choices.fixes_steps)
    has_surface = problem.mask is not None or problem.topography is not None
    if not is_open or has_surface or fastest < _LEAST_CONTRAST * slowest:
        return False
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always", WaveWarning)
        refined, chosen = refine_for_scheme(analysis, as_implicit(choices))
    has_warned = any(one.category is WaveWarning for one in given)
    if analysis.comm.greatest(lambda: np.array([float(has_warned)]))[0]:
        return False  # as for receivers beside a source, which only the explicit path gets right
    domain = analysis.comm.each(lambda: plan_space(refined, chosen)).domain
    budget = _LEAST_GAIN * _implicit_cost(analysis, domain, chosen)
    if _explicit_cost(refined, fastest / math.sqrt(LEAST_SHARE)) < budget:
        return False
    if choices.sampling != "point":  # the filter slows a body that is thinner than a cell
        fastest = _fastest_filtered(analysis, refined)
    return _explicit_cost(refined, fastest) > budget


def _implicit_cost(analysis: ProblemAnalysis, domain: Domain, chosen: Choices) -> float:
    assert chosen.sigma and chosen.warp_frequency
    band, tolerance = (chosen.sigma, chosen.warp_frequency), IN_TIME * analysis.accuracy
    step = longest_warped_step(*band, tolerance)
    steps = total_warped_steps(*band, step, math.ceil(analysis.problem.end_time / step), tolerance)
    return steps * (_IMPLICIT_STEP + _IMPLICIT_NODE[domain.mesh.dim] * math.prod(domain.mesh.shape))


def _explicit_cost(refined: Problem, fastest: float) -> float:
    mesh = refined.mesh
    steps = refined.end_time * fastest * math.hypot(*np.divide(refined.a, mesh.spacing))
    return steps * (_EXPLICIT_STEP + _EXPLICIT_NODE[mesh.dim] * math.prod(mesh.shape))


def _fastest_filtered(analysis: ProblemAnalysis, refined: Problem) -> float:
    domain, ranks = Domain(refined, np.zeros((refined.mesh.dim, 2), int)), analysis.comm
    counts = [axis.count for axis in plain_axes(domain)]
    own = ranks.share(counts[0])
    box = (slice(own.start, own.stop), *(slice(0, count) for count in counts[1:]))
    least = filtered_on(domain, box, ranks).rho.min(initial=math.inf)
    return float(ranks.greatest(lambda: np.array([least**-0.5]))[0])

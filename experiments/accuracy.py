"""The error of -wave_accuracy on draws with exact solutions, as a share of what was asked."""

import argparse
import functools
import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import cwave_petsc as cw
from cwave_petsc.accuracy.analysis import ProblemAnalysis
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.explicit.discretization import Discretization
from cwave_petsc.parallel.runtime import mpi_comm
from cwave_petsc.settings.database import parse_options, temporary_options
from cwave_petsc.solver.explicit_setup import PropagatorBase
from cwave_petsc.steady.solve import solve_and_verify
from cwave_petsc.steady.solver import SteadySolver

from .draws import Draw, draw
from .draws.scene import SOLVE, STEADY, SURVEY
from .markdown import table

SEEDS = 22_000, 22_410  # none of these has served to set a constant
_COST_OF_VERIFYING = 30  # in runs, at the worst
_SET_UP = PropagatorBase.__init__
CACHE = Path("results/accuracy/exact")
_GROUPS = "dimension", "run", "medium", "density", "surface", "sources", "receivers", "window"


class Outcome(NamedTuple):
    share: float  # the error over the accuracy, or NaN if the run was left out or has failed
    warnings: list[str]
    verified: float  # what -wave_verify measured over the error, or NaN
    work: float  # in nodes × steps
    seconds: float  # the solver's
    failure: str = ""  # the solver's exception


class _TooLarge(Exception):
    pass


def error_of(
    one: Draw, values: np.ndarray, times: np.ndarray | None = None, cache: Path | None = None
) -> float:
    """The error of a steady state's values, or of traces as [receiver, time], shot after shot."""
    units = one.exact.scene.as_pressures()
    if times is None:
        true = units * one.exact.steady()
        return float(np.linalg.norm(units * values - true) / np.linalg.norm(true))
    errors = []
    for traces, exact in zip(np.split(values, len(one.exact.shots)), one.exact.shots, strict=True):
        true, kept = units[:, None] * exact(times, cache), times >= exact.scene.window()[:, None]
        errors.append(gather_error(units[:, None] * traces, true, kept))
    return float(np.sqrt(np.mean(np.square(errors))))


# Each kind of run tells `spend` its work before it steps. It returns its values, their times, and
# the error that -wave_verify has measured.
def _solve(one: Draw, options: str, spend: Callable[[float], None]) -> tuple:
    with (
        temporary_options(parse_options(options.split(), "A draw")),
        cw.WaveSolver(one.problem) as solver,
    ):
        solver.setFromOptions()
        solver.setUp()
        state = solver.getState()
        spend(math.prod(state.summary().nodes) * state.plan.schedule.steps)
        solver.solve()
        result = cw.gather(solver)
    return result.traces, result.times, result.error


def _steady(one: Draw, options: str, spend: Callable[[float], None]) -> tuple:
    with (
        temporary_options(parse_options(options.split(), "A draw")),
        SteadySolver(one.problem, mpi_comm()) as solver,
    ):
        nodes = lambda: math.prod(solver.stepper.summary().nodes)  # noqa: E731
        spend(nodes() * solver.expected_steps)
        # The work is known only at the end, as a solve may find that it needs a finer mesh.
        solver.monitor = lambda: spend(nodes() * solver.steps)
        error = solve_and_verify(solver)
        solver.monitor()
        return solver.field()[1], None, error


def _survey(one: Draw, options: str, spend: Callable[[float], None]) -> tuple:
    with one.survey(options) as survey:
        plan = survey.plan()
        spend(np.prod(plan["computed_nodes"], dtype=float) * plan["steps"] * len(survey.shots))
        return np.vstack(survey.record()), survey.times, None


def outcome(
    one: Draw,
    options: str = "",
    cache: Path | None = None,
    most_work: float = np.inf,
    planned: list | None = None,
) -> Outcome:
    """Run any kind of draw, with these further options, unless it takes more work than the most.

    A list that is `planned` gets the propagator of an explicit run.
    """
    planned = [] if planned is None else planned
    run = {SOLVE: _solve, STEADY: _steady, SURVEY: _survey}[one.exact.scene.run]
    work, values, failure, began = np.nan, None, "", time.perf_counter()

    def spend(amount: float) -> None:
        nonlocal work
        if (work := amount) > most_work:
            raise _TooLarge

    def set_up(
        own: PropagatorBase, analysis: ProblemAnalysis, chosen: Discretization, *more: object
    ) -> None:
        """A bound of the work spares the set-up of a run that is far too large."""
        rate = math.hypot(*(1 / axis.least_cell for axis in chosen.axes)) * analysis.speeds.range[1]
        spend(math.prod(chosen.shape) * analysis.problem.end_time * rate)
        _SET_UP(own, analysis, chosen, *more)
        planned[:] = [own]

    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(PropagatorBase, "__init__", set_up),
    ):
        warnings.simplefilter("always")
        try:
            values, times, measured = run(one, f"{one.options} {options}", spend)
        except _TooLarge:
            pass
        except Exception as objection:
            failure = f"{type(objection).__name__}: {objection}"
    seconds = time.perf_counter() - began
    said = [text for x in caught if "that was asked" not in (text := str(x.message))]
    if values is None:
        return Outcome(np.nan, said, np.nan, work, seconds, failure)
    error = error_of(one, values, times, cache)
    return Outcome(error / one.accuracy, said, (measured or np.nan) / error, work, seconds)


def judged(most_work: float, verifies: bool, seed: int) -> tuple[int, dict[str, str], Outcome]:
    """The seed, its labels and its outcome. A draw above the most work is left out."""
    one = draw(seed)
    found = outcome(one, "", CACHE, most_work)
    if verifies and one.labels["run"] != SURVEY and found.work * _COST_OF_VERIFYING <= most_work:
        found = found._replace(verified=outcome(one, "-wave_verify", CACHE).verified)
    return seed, one.labels, found


def _row(name: str, outcomes: list[Outcome]) -> list[object]:
    ran = [one for one in outcomes if not one.failure]
    silent = np.array([one.share for one in ran if not one.warnings])
    ratios = np.array([one.verified for one in ran if np.isfinite(one.verified)])
    shares = np.quantile(silent, [0.1, 0.5, 0.9, 1]) if silent.size else []
    row = [
        name,
        len(outcomes),
        len(outcomes) - len(ran),
        len(ran) - silent.size,
        np.sum(silent > 1),
    ]
    verified = f"{np.sum(np.abs(ratios - 1) <= 0.2)} of {ratios.size}"
    return [*row, ", ".join(f"{share:.2f}" for share in shares), verified]


def summary(outcomes: list[tuple[dict[str, str], Outcome]]) -> str:
    header = ["", "draws", "failed", "warned", "over in silence", "10%, median, 90%, greatest"]
    rows = [
        _row(f"{group}: {word}", [found for labels, found in outcomes if labels[group] == word])
        for group in _GROUPS
        for word in sorted({labels[group] for labels, _ in outcomes})
    ]
    rows.append(_row("all", [found for _, found in outcomes]))
    return table([*header, "verified within 20%"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS, help="from, to before")
    parser.add_argument("--verify", action="store_true", help="judge -wave_verify on small draws")
    parser.add_argument("--most-work", type=float, default=3e9, help="in nodes × steps")
    parser.add_argument("--processes", type=int, help="by default, one for each core")
    arguments = parser.parse_args()
    judge = functools.partial(judged, arguments.most_work, arguments.verify)
    seeds, outcomes = range(*arguments.seeds), []
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        for seed, labels, found in pool.imap_unordered(judge, seeds):
            figures = f"{found.share:.2f}", f"{found.work:.1e}", f"{found.seconds:.1f} s"
            words = "; ".join(labels.values()), *found.warnings, found.failure
            print(seed, *figures, *filter(None, words), sep="\t", flush=True)
            if found.failure or not np.isnan(found.share):
                outcomes.append((labels, found))
    print(f"{summary(outcomes)}\n{len(seeds) - len(outcomes)} draws were left out as too large.")


if __name__ == "__main__":
    main()

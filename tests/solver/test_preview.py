"""What `cwave check` estimates of a large run, against the run's own plan."""

import tracemalloc

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.solver import preview
from cwave_petsc.steady.solver import SteadySolver
from tests.cli.test_command import cwave
from tests.support import options, world


def with_a_ball(dim, wavelet):
    def inside(*x):
        return sum((x_k - 7.3) ** 2 for x_k in x) < 6

    return cw.Problem(
        cw.Mesh([10] * dim, 20),
        speed=lambda *x: np.where(inside(*x), 2.2, 1.0),
        density=lambda *x: np.where(inside(*x), 1.8, 1.0),
        quality=60,
        sources=[cw.PointSource([2] * dim, wavelet)],
        absorb="all",
    )


@pytest.mark.parallel
def test_a_preview_has_nearly_the_plan_of_the_solve(monkeypatch):
    monkeypatch.setattr(preview, "LEAST_PREVIEWED", 0)
    monkeypatch.setitem(vars(preview)["_SAMPLE_CELLS"], 2, 40)
    found = []
    for only_checks in (False, True):
        problem = with_a_ball(2, cw.Harmonic(2))
        with options("-wave_accuracy 0.05"), SteadySolver(problem, world(), None, only_checks) as x:
            stepper = x.stepper
            size, memory = world().allreduce(stepper.size), stepper.plan.memory
            found.append((type(stepper), stepper.summary(), stepper.plan.limit, memory, size))
    (kind, summary, *true), (previewed, estimated_summary, *estimated) = found
    assert kind is not previewed
    assert estimated_summary == summary
    assert estimated[:2] == pytest.approx(true[:2], rel=0.1)
    assert estimated[2] == pytest.approx(true[2], rel=0.25)


def test_a_preview_makes_no_array_of_the_runs_size():
    source = cw.PointSource([9] * 3, cw.Harmonic(1))
    problem = cw.Problem(cw.Mesh([100] * 3, 9), speed=1, absorb="all", sources=[source])
    tracemalloc.start()
    with options("-wave_accuracy 0.1"), SteadySolver(problem, world(), None, True) as solver:
        nodes = np.prod(solver.stepper.summary().nodes)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * nodes


@pytest.mark.slow
def test_the_command_says_what_it_has_estimated(tmp_path):
    run = (
        "check -wave_speed 1500 -wave_source 50,50,50 -wave_frequency 30 -wave_end_time 1 "
        "-wave_absorb all -wave_accuracy 0.1 -wave_cells 9,9,9 -wave_lengths"
    )
    assert "estimated" in cwave(f"{run} 2000,2000,2000", tmp_path).stdout
    assert "estimated" not in cwave(f"{run} 200,200,200", tmp_path).stdout

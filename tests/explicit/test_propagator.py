"""What a run and a survey share: their messages, their memory and their loop."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import MPI
from tests.support import gap, solver_for, world

OPTIONS = "-wave_accuracy 0.01 -wave_order 8"


def layered(**changes):
    return cw.Problem(
        cw.Mesh((900, 700), (36, 28)),
        0.8,
        speed=lambda x, z: 1600 + 0.4 * z,
        absorb="left,right,bottom",
        sources=[cw.PointSource((310, 290), cw.Ricker(10))],
        receivers=[(640, 80), (420, 610)],
    ).replace(**changes)


def survey_of(problem, options="", **arguments):
    shots = [cw.Shot(problem.sources, problem.receivers)]
    return cw.Survey(problem, shots, options=f"{OPTIONS} {options}", **arguments)


@pytest.mark.parallel
def test_the_callers_pending_messages_and_the_halos_never_meet():
    comm, problem = world().Dup(), layered()
    with survey_of(problem, comm=MPI.COMM_SELF) as survey:
        alone = survey.record()[0]
    neighbours = [(comm.rank + 1) % comm.size, (comm.rank - 1) % comm.size]
    letters = [(rank, tag) for rank in neighbours for tag in range(6)]
    words = np.full(8, 1e3, np.float32)
    pending = [comm.Isend(words, rank, tag) for rank, tag in letters]
    with survey_of(problem, f"-wave_shot_ranks {comm.size}", comm=comm) as survey:
        assert gap(survey.record()[0], alone) < 2e-5
    for rank, tag in letters:
        comm.Recv(received := np.zeros_like(words), rank, tag)
        assert np.array_equal(received, words)
    MPI.Request.Waitall(pending)
    comm.Free()


@pytest.mark.parallel
def test_one_rank_may_be_the_neighbour_on_every_side():
    """A plane wave crosses both periodic axes obliquely, so no two halos are alike."""

    def wave(x, z, t=0.0):
        return np.sin(2 * np.pi * (3 * x + 2 * z)) * np.cos(2 * np.pi * np.sqrt(13) * t)

    problem = cw.Problem(cw.Mesh((1, 1), 40), 0.7, speed=1, u0=wave, periodic="all")
    result = cw.solve(problem, options=OPTIONS)
    assert gap(result.u, wave(*np.ix_(*problem.mesh.nodes), 0.7)) < 0.01


def test_the_count_of_memory_follows_the_arrays_of_the_attenuation():
    problem, counted = layered(absorb_cells=14), []
    for lossy in (problem, problem.replace(quality=2000)):  # which leaves the mesh as it is
        with solver_for(lossy, OPTIONS) as solver:
            state = solver.getState()
            held = sum(values.nbytes for values in state.wavefield.arrays)
            assert held < state.plan.memory < 4 * held
            counted.append(state.plan.memory - held)
    # Beside the state, attenuation takes one array in the run's type, and one in float64.
    assert counted[1] - counted[0] == pytest.approx(
        3 * state.wavefield.loop.levels.nbytes / 2, rel=0.4
    )


def test_a_run_and_a_survey_refuse_a_step_in_the_same_words():
    for start in (
        lambda: cw.solve(layered(), 20, options=OPTIONS),
        lambda: survey_of(layered(), "-wave_steps 20"),
    ):
        with pytest.raises(cw.InputError, match=r"step 0.04 is unstable, being past the CFL limit"):
            start()

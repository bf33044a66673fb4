"""Threads change no bit of a result, and lose no error."""

import concurrent.futures
import os
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.explicit.kernels.team import Team
from cwave_petsc.parallel import threads
from cwave_petsc.parallel.resources import thread_count, usable_cores
from cwave_petsc.parallel.threads import share_out
from cwave_petsc.settings.database import Database
from tests.support import box_mesh, inside_noise, launch, slow, world
from tests.survey.imaging.test_adjoint import flat, model


@pytest.fixture
def teams(monkeypatch):
    """The teams that are made. They share even small steps, however busy the machine is."""
    made, make = [], Team.of

    def eager(members):
        made.append(make(members)._replace(alone_until=np.zeros(1, np.int64)))
        return made[-1]

    monkeypatch.setattr(Team, "of", eager)
    monkeypatch.setattr("cwave_petsc.explicit.operator._LEAST_NODES_A_THREAD", 100)
    return made


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "frequency"), [(2, 60), slow(3, 12)])
def test_a_shot_is_the_same_on_any_number_of_threads(dim, frequency, teams):
    problem, shots = model(dim, frequency, matter=True)
    problem = problem.replace(sources=shots[0].sources, receivers=shots[0].receivers, end_time=0.3)
    one, *more = (
        cw.solve(problem, options=f"-wave_accuracy 0.03 -wave_order 8 -wave_threads {count}")
        for count in (1, 2, 5)
    )
    assert {team.members for team in teams if team.board[1, 0]} == {2, 5}  # which posted a task
    for other in more:
        assert np.array_equal(other.traces, one.traces)
        assert np.array_equal(other.u, one.u)


@pytest.mark.parallel
def test_a_survey_is_the_same_on_any_number_of_threads(teams, monkeypatch, rng):
    problem, shots = model(2, matter=True)
    change, found, lanes = rng.standard_normal(problem.speed.size), [], set()
    side_by_side = threads.side_by_side
    monkeypatch.setattr(
        "cwave_petsc.survey.scheduling.side_by_side",
        lambda work, items, count: lanes.add(count) or side_by_side(work, items, count),
    )
    for count in (1, 2, 3):
        text = f"-wave_order 8 -wave_threads {count}"
        with cw.Survey(problem, (shots * 5)[: 3 * world().size + 1], options=text) as survey:
            data = survey.record()
            misfit, gradient = survey.gradient(data, 1.02 * problem.speed)
            found.append(flat([*data, misfit, gradient, survey.jacobian(problem.speed) @ change]))
    assert lanes == {1, 2, 3}
    assert np.array_equal(found[0], found[1])
    assert np.array_equal(found[0], found[2])


@pytest.mark.parallel
@pytest.mark.parametrize("sides", [{}, {"rigid": "left"}, {"periodic": "x"}])
def test_the_fft_is_the_same_on_any_number_of_threads(sides, monkeypatch, rng):
    monkeypatch.setattr("cwave_petsc.compact.operators.fft._LEAST_NODES_A_THREAD", 100)
    mesh = box_mesh((20, 13, 17))
    problem = cw.Problem(mesh, 0.1, speed=1, u0=inside_noise(rng, mesh), **sides)
    one, more = (cw.solve(problem, options=f"-wave_inverse fft -wave_threads {n}") for n in (1, 3))
    assert np.array_equal(one.u, more.u)


def test_the_users_code_runs_in_the_callers_thread_and_its_error_ends_a_survey():
    problem, shots = model(2)
    callers = []

    def take(number, traces):
        callers.append((number, threading.get_ident()))
        if number == 2:
            raise ZeroDivisionError("my own words")

    with cw.Survey(problem, shots * 3, options="-wave_order 8 -wave_threads 3") as survey:
        before = flat(survey.record())
        with pytest.raises(ZeroDivisionError, match="my own words"):
            survey.stream(take)
        assert callers == [(number, threading.get_ident()) for number in range(3)]
        assert np.array_equal(flat(survey.record()), before)


def test_items_end_in_their_order_however_long_their_stages_take(rng):
    naps, ended = rng.uniform(0, 0.004, (12, 2)), []

    def work(item, lane):
        for nap in naps[item]:
            yield lambda nap=nap: time.sleep(nap)
        ended.append(item)

    assert len(list(threads.side_by_side(work, range(12), 4))) == 12
    assert ended == list(range(12))


def test_an_error_in_a_helper_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        threads.share_out(lambda item: time.sleep(0.002) or 1 / (item - 5), range(9), 3)


@pytest.mark.parallel
def test_the_default_count(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "3,2")
    assert (thread_count(None), thread_count(7)) == (3, 7)
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert thread_count(None) == (usable_cores() if world().size == 1 else 1)
    assert usable_cores() <= len(os.sched_getaffinity(0))


@pytest.mark.parametrize("count", ["0", "-1", "1.5", "many", "100000"])
def test_a_bad_count_is_refused(count):
    with pytest.raises(cw.InputError, match="-wave_threads"):
        cw.solve(cw.Problem(cw.Mesh(1, 8), 1, speed=1), options=f"-wave_threads {count}")


@pytest.mark.slow
def test_more_threads_than_cores_finish_a_shot():
    program = """if True:
        import os, cwave_petsc as cw
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        problem = cw.Problem(
            cw.Mesh((6000, 3000), 60), 2, speed=lambda x, z: 1500 + z, absorb="all",
            sources=[cw.PointSource((3000, 900), cw.Ricker(25))], receivers=[(900, 90)],
        )
        one, more = (
            cw.solve(problem, options=f"-wave_accuracy 0.01 -wave_threads {n}") for n in (1, 8)
        )
        print((one.traces == more.traces).all())
    """
    assert launch("-c", program).stdout == "True\n"


@pytest.mark.parametrize("count", [1, 3])
def test_a_survey_refuses_to_compute_inside_its_own_callback(count):
    problem = cw.Problem(cw.Mesh((400, 300), 10), 0.3, speed=1500)
    shots = [cw.Shot(cw.PointSource((x, 90), cw.Ricker(10)), [(330, 200)]) for x in (80, 120, 160)]
    with cw.Survey(problem, shots, options=f"-wave_threads {count}") as survey:
        data = survey.record()
        for inner in (survey.record, survey.destroy, lambda: survey.gradient(data)):
            with pytest.raises(cw.InputError, match="its own callback"):
                survey.stream(lambda *_, inner=inner: inner())
        assert np.array_equal(survey.record(), data)


@pytest.mark.slow
def test_a_first_fft_step_leaves_numpy_its_denormals(tmp_path):
    words = ["-wave_problem", "example1", "-wave_cells", "16", "-wave_inverse", "fft"]
    done = launch("-m", "cwave_petsc", *words, cwd=tmp_path)
    assert (done.returncode, done.stderr) == (0, "")


@pytest.mark.parametrize(
    "variable", ["SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "NSLOTS", "LSB_DJOB_NUMPROC"]
)
def test_a_job_that_is_not_bound_takes_only_the_cores_that_it_is_granted(variable, monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda process: set(range(64)))
    monkeypatch.setattr("cwave_petsc.parallel.resources.cgroup_cores", lambda: np.inf)
    for granted, taken in [("4", 4), ("100", 64), ("0", 64), ("some", 64)]:
        monkeypatch.setattr("os.environ", {variable: granted})
        assert (thread_count(None), thread_count(7)) == (taken, 7)


@pytest.mark.parallel
def test_calls_from_a_pool_of_threads_get_their_own_options():
    def slow_speed(x):
        time.sleep(0.002)  # so that the other threads get their turn inside a call
        return 1 + 0 * x

    problem, before = cw.Problem(cw.Mesh(1, 8), 0.1, speed=slow_speed, f=1), Database().peek("")
    alone = world().Split(world().rank)

    def count_steps(steps):
        text = f"-wave_steps {steps}" if steps > 1 else ""
        return cw.solve(problem, options=text, comm=alone).times.size - 1

    counts = [1, 5, 6, 1, 7, 8, 1, 9, 10]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(count_steps, counts)) == counts
    assert Database().peek("") == before
    alone.Free()


@pytest.mark.parametrize("starts_threads", [True, slow(False)])
def test_a_thread_that_outlives_the_main_one_runs_on_two_threads(starts_threads, tmp_path):
    """Some versions of Python start no thread once the main one has ended."""
    (program := tmp_path / "late.py").write_text(f"""if True:
        import threading, numpy as np, cwave_petsc as cw

        def refuse(thread):
            raise RuntimeError("can't create new thread at interpreter shutdown")

        def solve():
            threading.main_thread().join()
            if not {starts_threads}:
                threading.Thread.start = refuse
            source, receivers = cw.PointSource((3000, 900), cw.Ricker(25)), [(2900, 900)]
            problem = cw.Problem(cw.Mesh((6000, 3000), 60), 0.3, speed=1500, absorb="all")
            shot, found = problem.replace(sources=[source], receivers=receivers), []
            for count in (2, 1):
                text = f"-wave_accuracy 0.01 -wave_threads {{count}}"
                with cw.Survey(problem, [cw.Shot(source, receivers)] * 3, options=text) as survey:
                    found.append(np.append(cw.solve(shot, options=text).traces, survey.record()))
            print(found[0].any(), np.array_equal(*found))

        threading.Thread(target=solve).start()
    """)
    done = launch(program)
    assert (done.stdout, done.stderr) == ("True True\n", "")


def test_a_helper_that_never_began_keeps_no_array_alive(monkeypatch):
    """PETSc takes a Vec as changed only once its array is freed."""
    queued = []

    def busy_pool(work):
        queued.append(work)
        return concurrent.futures.Future()

    monkeypatch.setattr("cwave_petsc.parallel.threads.in_background", busy_pool)
    alive = weakref.ref(values := np.zeros(4))
    share_out(values.fill, [1, 2], 2)
    del values
    assert (len(queued), alive()) == (1, None)

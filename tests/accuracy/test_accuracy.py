"""-wave_accuracy, against exact solutions. test_draws.py has a wider range of problems."""

import re

import numpy as np
import pytest
from numpy import cos, exp, pi, sin

import cwave_petsc as cw
from cwave_petsc.accuracy import active_region, explicit_mesh
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.discretization.choices import Refinement
from cwave_petsc.parallel.runtime import PETSc
from experiments.interfaces import two_media, two_media_traces
from experiments.survey_accuracy import WAVELET, exact_trace
from tests.support import gap, slow, solver_for, world


def half_space(dim, end_time=9.0):
    """Speed 1 under a free surface. Its mesh is far too coarse to compute on."""
    source = np.array([1.517, 1.113, 0.37][-dim:])
    receivers = np.array([(3.911, 4.307, 0.171), (0.309, 4.803, 2.913), (4.013, 2.987, 1.531)])
    return cw.Problem(
        cw.Mesh((5, 5, 3)[-dim:], 7), end_time, speed=1, receivers=receivers[:, -dim:],
        sources=[cw.PointSource(source, WAVELET)],
        absorb=["left", "right", "bottom"] + ["front", "back"] * (dim == 3),
    )  # fmt: skip


def by_images(problem, positions, times):
    dim, source = problem.mesh.dim, np.array(problem.sources[0].position)
    image = source * ([1] * (dim - 1) + [-1])
    return np.array(
        [
            exact_trace(dim, np.linalg.norm(x - source), times)
            - exact_trace(dim, np.linalg.norm(x - image), times)
            for x in positions
        ]
    )


def shot(**changes):
    """Its speed rises enough with depth for the cells to be stretched."""
    mesh = cw.Mesh((9, 14), (31, 50))
    x, z = np.ix_(*mesh.nodes)
    return cw.Problem(
        mesh, 8.0, speed=1 + 0.2 * np.maximum(z - 3, 0) + 0.3 * (z > 5 + 0.1 * x),
        sources=[cw.PointSource((2.1, 0.3), WAVELET)], absorb="right,bottom",
        receivers=[(0.2, 4.1), (8.9, 0.4), (5.0, 7.0), (4.5, 3.5)],
    ).replace(**changes)  # fmt: skip


@pytest.mark.parametrize(
    ("dim", "accuracy"),
    [(2, 3e-2), (2, 1e-2), (2, 1e-3), slow(2, 1e-5), slow(3, 1e-2), slow(3, 1e-3)],
)
def test_traces_match_the_images_of_greens_function(dim, accuracy):
    problem = half_space(dim, 9.0 if dim == 2 else 7.5)
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    error = gather_error(result.traces, by_images(problem, problem.receivers, result.times))
    assert accuracy / 30 < error < accuracy


@pytest.mark.parametrize("accuracy", [3e-2, slow(1e-3)])
def test_a_wave_that_its_ghost_nearly_cancels_is_not_drowned_by_the_bottom(accuracy):
    depth = 0.053 / WAVELET.frequency
    problem = cw.Problem(
        cw.Mesh((30, 8), 7), 26.0, speed=1, sources=[cw.PointSource((2, depth), WAVELET)],
        receivers=[(x, depth) for x in (7, 11, 15)], absorb="left,right,bottom",
    )  # fmt: skip
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    error = gather_error(result.traces, by_images(problem, problem.receivers, result.times))
    assert accuracy / 10 < error < accuracy


def test_a_smooth_medium_is_planned_for_its_direct_paths():
    """The waves have passed the receiver long before the end."""
    problem = cw.Problem(
        cw.Mesh(60, 7), 60.0, speed=1, sources=[cw.PointSource(2.1, WAVELET)], receivers=[12.3],
        absorb="all",
    )  # fmt: skip
    result = cw.solve(problem, options="-wave_accuracy 1e-3")
    late = result.times - 10.2 - WAVELET.delay
    assert 3e-4 < gather_error(result.traces, [late * exp(-((pi * late) ** 2)) / 2]) < 1e-3


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
@pytest.mark.parametrize("contrast", [1.5, 3, 1 / 4.4, slow(15)])
def test_a_sharp_interface_up_to_air(contrast, accuracy):
    problem = two_media(10, 5.137, contrast)
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    assert gather_error(result.traces, two_media_traces(5.137, contrast, result.times)) < accuracy


def test_the_stretched_mesh_agrees_with_the_papers_scheme():
    problem = shot()
    with solver_for(problem, "-wave_accuracy 0.003") as solver:
        solver.solve()
        ours, (least, most) = cw.gather(solver), solver.getState().plan.spacings[1]
    assert most > 1.3 * least
    theirs = cw.solve(
        problem, options="-wave_accuracy 0.0005 -wave_stepping corrected -wave_order 8"
    )
    both = [cw.resample(result.times, result.traces, 0.05)[1] for result in (ours, theirs)]
    assert gather_error(*both) < 0.003
    assert np.linalg.norm(ours.u - theirs.u) < 0.005 * np.linalg.norm(theirs.u)


def test_the_field_has_no_time_error_at_any_step():
    problem = half_space(2, 4.5).replace(mesh=cw.Mesh((5, 3), (12, 9)))
    nodes = np.stack(np.meshgrid(*problem.mesh.nodes, indexing="ij"), -1).reshape(-1, 2)
    with solver_for(problem, "-wave_accuracy 0.001") as solver:
        field = solver.getSolution()
        for steps in (round(3.6 / solver.getTimeStep()), 1, None):
            solver.solve(steps)
            exact = by_images(problem, nodes, np.array([solver.getTime()]))[:, 0]
            found = cw.gather(solver)
            assert np.linalg.norm(found.u.ravel() - exact) < 1e-3 * np.linalg.norm(exact)
            assert field.norm() == pytest.approx(np.linalg.norm(found.u))
        unbroken = cw.solve(problem, options="-wave_accuracy 0.001")
    assert np.array_equal(found.traces, unbroken.traces)
    assert np.array_equal(found.u, unbroken.u)


@pytest.mark.parallel
@pytest.mark.parametrize(("as_array", "end_time"), [(False, 1.7), (True, 0.2)])
def test_initial_data_between_walls(as_array, end_time):
    mesh, a = cw.Mesh((1, 1.3), (90, 70)), (1.1, 0.8)
    omega = 2 * pi * np.hypot(a[0] * 7, a[1] * 5 / 1.3)

    def mode(x, y):
        return sin(7 * pi * x) * sin(5 * pi * y / 1.3)

    nodal = mode(*np.ix_(*mesh.nodes))
    problem = cw.Problem(
        mesh,
        end_time,
        speed=2,
        a=a,
        receivers=[(0.2, 0.4)],
        u0=nodal if as_array else mode,
        u1=lambda x, y: omega * mode(x, y),
    )
    result = cw.solve(problem, options="-wave_accuracy 0.001")
    swing = cos(omega * result.times) + sin(omega * result.times)
    assert np.abs(result.u - nodal * swing[-1]).max() < 1e-3
    assert gap(result.traces[0], mode(0.2, 0.4) * swing) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [1, 2, slow(3)])
def test_ranks_agree(dim):
    problem = {1: two_media(10, 5.137, 4), 2: shot(), 3: half_space(3, 4.0)}[dim]
    alone = cw.solve(problem, options="-wave_accuracy 0.01", comm=PETSc.COMM_SELF)
    shared = cw.solve(problem, options="-wave_accuracy 0.01")
    assert np.array_equal(shared.times, alone.times)
    assert gap(shared.traces, alone.traces) < 2e-5
    assert gap(shared.u, alone.u) < 2e-5


@pytest.mark.parallel
def test_a_mesh_too_small_for_all_ranks():
    problem = cw.Problem(cw.Mesh(1, 8), 1.3, speed=1, u0=lambda x: sin(pi * x))
    result = cw.solve(problem, options="-wave_accuracy 0.01")
    assert gap(result.u, cos(1.3 * pi) * sin(pi * problem.mesh.nodes[0])) < 1e-2


def test_skipping_saves_work_and_changes_nothing(monkeypatch):
    found = []
    for margin in (active_region.MARGIN, 10**6):
        monkeypatch.setattr(active_region, "MARGIN", margin)
        with solver_for(shot(end_time=5.0), "-wave_accuracy 0.01") as solver:
            solver.solve()
            found.append((cw.gather(solver).u, solver.getState().wavefield.nodes_computed))
    assert gap(found[0][0], found[1][0]) < 1e-4
    assert found[0][1] < 0.85 * found[1][1]


def test_source_and_receiver_are_reciprocal():
    points = (2.1, 3.3), (6.3, 7.7)
    traces, chosen = [], None
    for a, b in (points, points[::-1]):
        problem = shot(sources=[cw.PointSource(a, WAVELET)], receivers=[b], absorb=())
        with solver_for(problem, "-wave_accuracy 0.01") as solver:
            state = solver.getState()
            chosen = chosen or (state.discretization(), state.plan.schedule.steps)
            state.adopt(*chosen)  # as the plan depends on where the source is
            solver.solve()
            traces.append(solver.getTraces())
    assert gap(*traces) < 1e-4


def test_the_limit_is_safe_and_nearly_sharp():
    problem = shot(absorb=(), end_time=40.0)
    with solver_for(problem, "-wave_accuracy 0.01") as solver:
        steps = 40 / solver.getStabilityLimit()
    assert np.abs(cw.solve(problem, int(steps) + 1, options="-wave_accuracy 0.01").u).max() < 1
    with pytest.raises(cw.InputError, match="largest stable step"):
        cw.solve(problem, int(steps), options="-wave_accuracy 0.01")
    with pytest.raises(cw.SolveError, match="blows up"):
        cw.solve(problem, int(steps / 1.05), options="-wave_accuracy 0.01 -wave_check_stability 0")


@pytest.mark.parametrize("absorb", ["all", slow("left,right,bottom")])
def test_the_layers_stay_quiet_for_long(absorb):
    result = cw.solve(shot(absorb=absorb, end_time=600.0), options="-wave_accuracy 0.02")
    assert result.iterations.size > 10_000
    late = np.abs(result.traces[:, -1000:]).max()
    assert late < 1e-4 * np.abs(result.traces).max()
    assert late < np.abs(result.traces[:, 4000:5000]).max()


@pytest.mark.parametrize(("dim", "accuracy"), [(2, 1e-2), (2, 1e-3), slow(3, 1e-2)])
def test_each_receiver_near_a_source_holds_the_accuracy(dim, accuracy):
    problem = half_space(dim, 5.0)
    offsets = np.outer([0.01, 0.1, 0.25, 0.5, 0.8, 1.2, 1.7], np.eye(dim)[[0, -1]]).reshape(-1, dim)
    problem = problem.replace(receivers=problem.sources[0].position + offsets)
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    exact = by_images(problem, problem.receivers, result.times)
    errors = np.linalg.norm(result.traces - exact, axis=1) / np.linalg.norm(exact, axis=1)
    assert errors.max() < accuracy


def test_a_wave_that_grazes_an_open_side():
    source, receivers = (1.0, 0.05), [(x, 0.05) for x in (10, 25, 41)]
    problem = cw.Problem(
        cw.Mesh((42, 2), 8), 44.0, speed=1, absorb="all", receivers=receivers,
        sources=[cw.PointSource(source, WAVELET)],
    )  # fmt: skip
    result = cw.solve(problem, options="-wave_accuracy 0.003")
    exact = np.array([exact_trace(2, x - 1, result.times) for x, _ in receivers])
    assert gather_error(result.traces, exact) < 0.003


def test_any_units_and_any_amplitude_fit_in_float32():
    def scaled(length, time, amplitude):
        problem, wavelet = half_space(2), cw.Ricker(1 / time, amplitude=amplitude)
        return problem.replace(
            mesh=cw.Mesh(np.multiply(problem.mesh.lengths, length), 7), end_time=9 * time,
            speed=length / time, receivers=problem.receivers * length,
            sources=[cw.PointSource((1.113 * length, 0.37 * length), wavelet)],
        )  # fmt: skip

    plain = cw.solve(scaled(1, 1, 1), options="-wave_accuracy 0.01").traces
    tiny = cw.solve(scaled(1e-9, 1e-12, 1e-50), options="-wave_accuracy 0.01").traces
    assert gap(tiny * 1e50, plain) < 1e-4


def test_sources_with_their_own_wavelets_add_up():
    def gaussian(t):
        return float(-(t - 2) * exp(-9 * (t - 2) ** 2))

    sources = [cw.PointSource(2.0, WAVELET), cw.PointSource(3.3, gaussian)]
    problem = cw.Problem(
        cw.Mesh(9, 4), 9.0, speed=1, sources=sources, receivers=[7.0], absorb="all"
    )
    result = cw.solve(problem, options="-wave_accuracy 0.001")
    first, second = result.times - 6.5, result.times - 5.7
    exact = first * exp(-((pi * first) ** 2)) / 2 + exp(-9 * second**2) / 36
    assert gather_error(result.traces, exact[None]) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize("text", ["", "-wave_stepping corrected"])
@pytest.mark.parametrize("share", [0, 0.6, 1])
def test_a_restart_on_other_ranks(share, text, shared_folder):
    problem, path = shot(end_time=6.0), shared_folder / "a.cwave"
    text = f"-wave_accuracy {0.1 if text else 0.01} {text}"
    with solver_for(problem, text) as solver:
        solver.solve(round(share * 6 / solver.getTimeStep()))
        cw.save_checkpoint(solver, path)
        solver.solve()
        unbroken = cw.gather(solver)
    for comm in (PETSc.COMM_SELF, world()):
        with solver_for(problem, text, comm=comm) as solver:
            cw.load_checkpoint(solver, path)
            solver.solve()
            assert gap(solver.getTraces(), unbroken.traces) < 2e-5
            assert gap(cw.gather(solver).u, unbroken.u) < 2e-5


def test_a_checkpoint_brings_its_own_design(tmp_path, monkeypatch):
    with solver_for(shot(), "-wave_accuracy 0.01") as solver:
        solver.solve(150)
        cw.save_checkpoint(solver, tmp_path / "a.cwave")
        solver.solve()
        unbroken = cw.gather(solver)
    monkeypatch.setattr(explicit_mesh, "AIM", 0.3)
    with solver_for(shot(), "-wave_accuracy 0.01") as solver:
        assert solver.getTimeStep() < unbroken.times[1]
        cw.load_checkpoint(solver, tmp_path / "a.cwave")
        solver.solve()
        assert np.array_equal(solver.getTraces(), unbroken.traces)
    with (
        solver_for(shot(), "-wave_accuracy 0.02") as solver,
        pytest.raises(cw.InputError, match="its scheme"),
    ):
        cw.load_checkpoint(solver, tmp_path / "a.cwave")


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("-wave_order 8", "order 8 explicit"),
        ("-wave_steps 333", "333 taken of 333"),
        ("-wave_absorb_cells 23", "a PML of 23 cells"),
        ("-wave_stepping corrected", "stepping: corrected"),
        ("-options_file fast -wave_order 6", "stepping: corrected"),
        ("-ksp_type cg -wave_order 8", "type: cg"),
        ("-wave_stepping leapfrog -wave_scheme product -wave_fit 1.5", "time-warped leapfrog"),
    ],
)
def test_the_users_options_win_and_the_accuracy_holds(text, shown, capfd):
    problem = half_space(2)
    result = cw.solve(problem, options=f"-wave_accuracy 0.01 -wave_view {text}")
    assert shown in capfd.readouterr().out
    assert result.u.shape == problem.mesh.shape
    assert gather_error(result.traces, by_images(problem, problem.receivers, result.times)) < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("text", ["-wave_accuracy 0.02", "-wave_stepping corrected"])
def test_verify_measures_the_true_error(text):
    problem = half_space(2).replace(mesh=cw.Mesh((5, 3), (70, 42)))
    result = cw.solve(problem, options=f"{text} -wave_verify")
    true = gather_error(result.traces, by_images(problem, problem.receivers, result.times))
    assert result.error == pytest.approx(true, rel=0.2)


@pytest.mark.parallel
@pytest.mark.parametrize("text", ["", slow("-wave_stepping corrected")])
def test_a_plan_that_is_too_coarse_is_refined_until_the_accuracy_is_met(text, monkeypatch):
    monkeypatch.setattr(explicit_mesh, "AIM", 8)
    monkeypatch.setattr("cwave_petsc.compact.plan.refining._IN_SPACE", 30)
    problem, text = half_space(2), f"-wave_accuracy 0.003 {text}"
    first, last = (cw.solve(problem, options=text + x) for x in ("", " -wave_refine_until_met"))
    errors = [
        gather_error(one.traces, by_images(problem, problem.receivers, one.times))
        for one in (first, last)
    ]
    assert errors[0] > 0.003 > errors[1]
    assert last.error == pytest.approx(errors[1], rel=0.2)


def test_refining_stops_with_a_warning_where_it_does_not_help():
    problem = half_space(2).replace(absorb_cells=8)
    with pytest.warns(cw.WaveWarning) as caught:
        result = cw.solve(problem, options="-wave_accuracy 3e-5 -wave_refine_until_met")
    assert "finer meshes do not mend that" in str(caught[-1].message)
    assert result.error > 3e-5


def test_a_receiver_near_a_source_holds_the_accuracy_in_flat_cells():
    problem = half_space(2, 5.0).replace(receivers=[(1.113, 1.3), (1.4, 0.9), (1.3, 0.4)])
    with solver_for(problem, "-wave_accuracy 0.001") as solver:
        solver.getState().start_with(None, Refinement(widest=(1.0, 0.02)))
        solver.solve()
        across, down = np.array(solver.getState().plan.spacings)[:, 0]
        exact = by_images(problem, problem.receivers, solver.getTimes())
        assert across > 5 * down
        assert gather_error(solver.getTraces(), exact) < 0.001


def test_verify_warns_of_an_accuracy_that_is_missed():
    with pytest.warns(cw.WaveWarning) as caught:
        cw.solve(
            two_media(10, 5.137, 3), options="-wave_accuracy 0.01 -wave_sampling point -wave_verify"
        )
    assert "only if the medium is smooth" in str(caught[0].message)
    assert "more than the 0.01 that was asked" in str(caught[1].message)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "accuracy", "kind", "message"),
    [
        ({}, 5, cw.InputError, "For 1%, give 0.01"),
        ({}, 1e-9, cw.InputError, "from 1e-06"),
        ({"f": 1}, 0.01, cw.InputError, "cannot judge a problem with a forcing"),
        ({"sources": []}, 0.01, cw.InputError, "Nothing makes a wave"),
        (
            {"sources": [cw.PointSource((1, 1), np.cos)]},
            0.01,
            cw.InputError,
            "start and end smoothly",
        ),
        ({"u0": np.eye(8)}, 0.01, cw.InputError, "u0 is too rough"),
        ({"receivers": [(1.113, 0.37)]}, 0.01, cw.WaveWarning, "Receiver 1 lies on a source"),
        ({"receivers": [(1, 0)]}, 0.01, cw.InputError, "Dirichlet side"),
        ({"absorb_cells": 8}, 1e-5, cw.WaveWarning, "may send back"),
        ({"absorb_cells": 4}, 0.01, cw.InputError, "under 8 cells would grow"),
        (
            {"speed": lambda x, z: 1 - 2.0 * (x > 4.9)},
            0.01,
            cw.InputError,
            "speed is -1 at position",
        ),
        ({"mesh": cw.Mesh((5e5, 3e5), 10**6)}, 0.01, cw.InputError, "accuracy 0.01 takes .* GiB"),
    ],
)
def test_what_cannot_be_judged_or_reached_is_said(changes, accuracy, kind, message):
    with pytest.raises(kind, match=message):
        cw.solve(half_space(2).replace(**changes), options=f"-wave_accuracy {accuracy}")


def test_what_the_fast_path_has_not_is_refused():
    with solver_for(half_space(2), "-wave_accuracy 0.01") as solver:
        for action in (solver.getVelocity, solver.getEnergy, lambda: solver.step(1e-3)):
            with pytest.raises(cw.InputError, match="-wave_stepping corrected"):
                action()
        solver.getSolution().set(1)
        with pytest.raises(cw.InputError, match="would be lost"):
            solver.step()


def test_a_rough_model_without_an_accuracy_says_what_to_expect():
    problem = two_media(160, 5.137, 2)
    with pytest.warns(cw.WaveWarning, match="off by roughly .* -wave_accuracy") as caught:
        result = cw.solve(problem)
    said = float(re.search(r"roughly ([\d.]+)%", str(caught[0].message))[1]) / 100
    true = gather_error(result.traces, two_media_traces(5.137, 2, result.times))
    assert said / 4 < true < 4 * said


def test_an_accuracy_that_an_oblique_jump_forbids_gets_a_warning():
    problem = cw.Problem(
        cw.Mesh((1, 1), 20), 3.0, speed=lambda x, z: 1.0 + (z > 0.4 + 0.2 * x),
        sources=[cw.PointSource((0.3, 0.2), cw.Ricker(1.0))],
    )  # fmt: skip
    with pytest.warns(cw.WaveWarning, match="follows no axis"):
        cw.solve(problem, options="-wave_accuracy 1e-5")


def test_a_gather_that_no_wave_has_reached_is_not_refined():
    with pytest.warns(cw.WaveWarning, match="hold a wave at this end time"):
        cw.solve(half_space(2, 1.2), options="-wave_accuracy 0.01 -wave_refine_until_met")

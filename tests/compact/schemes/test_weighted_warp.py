"""-wave_time_warp for σ ≠ 0, against the modes of the mesh and against runs with short steps."""

import numpy as np
import pytest
from scipy.linalg import eig

import cwave_petsc as cw
from cwave_petsc.compact.integrators.integrator import Integrator
from cwave_petsc.discretization.time_warp import Warp, longest_warped_step, total_warped_steps
from tests.reference import Reference
from tests.support import box_mesh, gap, interior, solver_for, world

WARPED = "-wave_time_warp -wave_sigma 1/4"
LU = " -ksp_type preonly -pc_type " + ("lu" if world().size == 1 else "redundant")
# The exact solutions here are those of the mesh, however coarse.
pytestmark = pytest.mark.filterwarnings("ignore:The shortest wavelength|The medium is rough")


def line(wavelet=cw.Ricker(1.0), mesh=cw.Mesh((3.0,), (60,)), **changes):  # noqa: B008
    x = mesh.nodes[0]
    source, speed = cw.PointSource([x[15]], wavelet), changes.pop("speed", 1 + 0.2 * np.sin(x))
    problem = cw.Problem(mesh, 6.0, speed=speed, sources=[source], receivers=[[x[45]]])
    return problem.replace(**changes)


def layered():
    return line(speed=np.where(abs(np.arange(61) - 30) < 2, 300.0, 1.0), end_time=10.0)


def modes_of(problem):
    """The frequencies, the modes, and their inverse, of ρu″ + Lu = 0 on the mesh."""
    rho = interior(problem.speed).ravel() ** -2.0
    squares, modes = eig(Reference(problem.mesh).laplacian() / rho[:, None])
    return np.sqrt(squares.real), modes.real, np.linalg.inv(modes.real)


def by_modes(problem, times, delay=1.5):
    """The exact solution for the Ricker wavelet of `line`, as [time, node], once that is over."""
    omega, modes, inverse = modes_of(problem)
    spectrum = omega / (2 * np.pi**2.5) * np.exp(-((omega / (2 * np.pi)) ** 2))
    shares = inverse[:, 14] * problem.speed[15] ** 2 / problem.mesh.spacing[0] * spectrum
    return np.sin(np.outer(times - delay, omega)) * shares @ modes.T


def time_error(problem, result, delay=1.5):
    exact = by_modes(problem, result.times[result.times > delay + 1.5], delay)
    return max(gap(result.u[1:-1], exact[-1]), gap(result.traces[0, -len(exact) :], exact[:, 44]))


@pytest.fixture
def steps_taken(monkeypatch):
    taken, advance = [], Integrator.advance
    monkeypatch.setattr(Integrator, "advance", lambda *both: (taken.append(1), advance(*both))[1])
    return taken


@pytest.mark.parametrize("tolerance", [1e-2, 1e-4])
@pytest.mark.parametrize("sigma", [-0.05, 1 / 12, 0.12, 0.25, 0.5])
def test_the_weights_meet_their_tolerance_at_the_longest_step(sigma, tolerance):
    size = longest_warped_step(sigma, 2.5, tolerance)
    for step, size in ((5, size), (400, size), (400, size / 5)):  # noqa: B020
        x, warp = np.linspace(0.02, 4.8, 100), Warp.of(sigma, size, 2.5, tolerance)
        omega, spectrum = 2 * np.pi * size * x, x * x * np.exp(-x * x)
        turns = 2 * np.arcsin((omega / 2 / np.sqrt(1 + sigma * omega**2)).clip(max=1))
        last = total_warped_steps(sigma, 2.5, size, step, tolerance)
        waves = np.cos(np.outer(turns, np.arange(warp.first_level(step), last + 1)))
        errors = waves @ warp.field_weights(step) - np.cos(omega * step)
        assert np.linalg.norm(errors * spectrum) < 1.2 * tolerance * np.linalg.norm(spectrum)


@pytest.mark.parametrize("steps", [75, None])
def test_a_thin_fast_layer_needs_few_steps(steps, steps_taken):
    result = cw.solve(layered(), steps, options=WARPED + LU)
    count = result.times.size - 1
    assert count == (steps or 109)
    assert time_error(layered(), result) < 5e-5
    assert len(steps_taken) == total_warped_steps(0.25, 2.5, 10 / count, count) < 350


@pytest.mark.parametrize(("sigma", "delay"), [("1/12", 1.5), ("0.15", 0), ("1/4", 0), ("1/2", 1.5)])
def test_any_weight_with_an_early_wavelet(sigma, delay):
    problem = line(cw.Ricker(1.0, delay), end_time=4.0)
    result = cw.solve(problem, options=f"-wave_time_warp -wave_sigma {sigma}{LU}")
    assert time_error(problem, result, delay) < 1e-4


@pytest.mark.parallel
def test_snapshots_share_a_look_ahead_and_leave_the_run_alone(steps_taken, shared_folder):
    problem = line()
    with solver_for(problem, WARPED + LU, steps=60) as solver:
        solver.getState().snapshot_steps = {35, 50, 60}
        for steps in (35, 15, 10):
            solver.solve(steps)
            assert time_error(problem, last := cw.gather(solver)) < 1e-4
            if steps == 15:
                cw.save_checkpoint(solver, shared_folder / "a.cwave")
        assert len(steps_taken) == 60 + total_warped_steps(0.25, 2.5, 0.1, 60)
    with solver_for(problem, WARPED + LU, steps=60) as solver:
        cw.load_checkpoint(solver, shared_folder / "a.cwave")
        solver.solve()
        assert gap(cw.gather(solver).u, last.u) < 1e-11
        assert gap(solver.getTraces(), last.traces) < 1e-11
    with solver_for(problem, "-wave_sigma 1/4" + LU, steps=60) as solver:  # noqa: SIM117
        with pytest.raises(cw.InputError, match="of another problem"):
            cw.load_checkpoint(solver, shared_folder / "a.cwave")


@pytest.mark.parallel
@pytest.mark.parametrize(("sigma", "steps"), [("1/4", 20), ("1/12", 50)])
def test_initial_data_on_a_graded_mesh(sigma, steps):
    mesh = cw.Mesh.from_nodes(np.geomspace(1, 2, 13) - 1, box_mesh((12, 8)).nodes[1])
    receiver = [x[3] for x in mesh.nodes]
    problem = cw.Problem(mesh, 2.0, speed=np.ones(mesh.shape), receivers=[receiver])
    omega, modes, _ = modes_of(problem)
    omega, mode = omega.min(), np.pad(modes[:, omega.argmin()].reshape(11, 7), 1)
    problem = problem.replace(u0=mode, u1=omega * mode)
    result = cw.solve(problem, steps, options=f"-wave_time_warp -wave_sigma {sigma}{LU}")
    swing = np.cos(omega * result.times) + np.sin(omega * result.times)
    assert gap(result.u, mode * swing[-1]) < 1e-5
    assert gap(result.traces[0], mode[3, 3] * swing) < 1e-5


def bump(x):
    return np.exp(-16 * (x - 1.5) ** 2)


@pytest.mark.parametrize(
    ("changes", "order", "sigma", "steps", "bound"),
    [
        ({"density": lambda x: 2 + np.sin(2 * x), "quality": 30.0}, 4, "1/4", 30, 1e-4),
        ({"density": lambda x: 2 + np.sin(2 * x), "u1": bump}, 4, "1/12", 100, 1e-5),
        ({"receivers": [[2.0], cw.Receiver([1.6], [1.0])], "rigid": "left"}, 8, "1/4", 30, 1e-4),
        ({"absorb": "left", "absorb_cells": 20}, 6, "1/4", 100, 1e-3),
        ({"wavelet": lambda t: np.exp(-9 * (t - 1.5) ** 2)}, 4, "1/4", None, 1e-4),
    ],
)
def test_other_features_match_a_run_with_short_steps(changes, order, sigma, steps, bound):
    problem, text = line(end_time=3.0, **changes), f"-wave_order {order} "
    ours = cw.solve(problem, steps, options=f"{text}-wave_time_warp -wave_sigma {sigma}{LU}")
    finer = 900 // (ours.times.size - 1)
    theirs = cw.solve(
        problem, finer * (ours.times.size - 1), options=text + "-wave_stepping corrected"
    )
    assert max(gap(ours.u, theirs.u), *map(gap, ours.traces, theirs.traces[:, ::finer])) < bound


def test_a_run_may_go_on_past_its_end():
    problem = line(cw.Ricker(1.0, 4.5), end_time=3.0)
    with solver_for(problem, WARPED + LU, steps=30) as solver:
        solver.solve()
        solver.getTraces()
        for _ in range(35):
            solver.step()
        assert time_error(problem, cw.gather(solver), 4.5) < 1e-4


@pytest.mark.parametrize(
    ("changes", "text", "message"),
    [
        ({"f": lambda x, t: x * t}, WARPED, "a forcing f"),
        ({"f": lambda x, t: x * t}, "-wave_time_warp -wave_stepping leapfrog", "a forcing f"),
        ({"g": lambda x, t: x * t}, WARPED, "boundary data g"),
        ({"u1": bump}, "-wave_time_warp -wave_sigma 1/2", "σ over 1/4"),
        ({}, WARPED + " -wave_maps", "no maps"),
        ({}, WARPED + " -wave_start_forcing forward", "first step"),
        ({}, "-wave_time_warp -wave_stepping corrected", "corrected stepping does not"),
        ({}, "-wave_time_warp -wave_scheme unconditional", "scheme unconditional"),
    ],
)
def test_what_cannot_be_warped_is_refused(changes, text, message):
    with pytest.raises(cw.InputError, match=message):
        cw.solve(line(**changes), options=text)


def test_unequal_steps_and_steady_states_are_refused():
    with pytest.raises(cw.InputError, match="needs equal steps"):
        cw.solve(line(), times=6 * np.linspace(0, 1, 200) ** 1.1, options=WARPED)
    with pytest.raises(cw.InputError, match="no use in a steady state"):
        cw.solve_steady(line(cw.Harmonic(1.0), end_time=None), options=WARPED)


@pytest.mark.parametrize(
    ("changes", "message"), [({}, "at least 45 steps"), ({"sources": [], "u0": bump}, "initial")]
)
def test_too_long_a_step_is_pointed_out(changes, message):
    with pytest.warns(cw.WaveWarning, match=message):
        cw.solve(line(**changes), 20, options=WARPED + LU)

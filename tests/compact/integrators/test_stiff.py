"""The integrators for stiff problems, with every feature, against exact solutions."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.problem.mesh import graded
from experiments.exact.box import Axis
from experiments.exact.images import by_images
from experiments.exact.materials import Law, Material
from experiments.exact.transfer import Layers, by_transfer
from experiments.stiff import RICKER, WATER, Shot, drawn, fast_body, fast_layer, wall_layer
from tests.support import error_of, gap, inside_noise, order, slow, solver_for

UNCONDITIONAL, LOCAL = "-wave_scheme unconditional", "-wave_stepping local"
WARPED = "-wave_sigma 1/4 -wave_time_warp"


def plane_wave(cells, dim, grading, growth):
    """A wave that f and g drive through a smooth ρ, and a density exp(growth·depth)."""
    k = np.array([1.3, 2.1, 0.7][:dim])

    def phase(*at):
        return sum(k_j * x for k_j, x in zip(k, at[:-1], strict=True)) - 3 * at[-1] + 0.4

    def rho(*x):
        return 1 + 0.5 * np.sin(2 * x[0] + x[-1])

    def density(*x):
        return np.exp(growth * x[-1]) + 0 * x[0]

    def u(*at):
        return np.cos(phase(*at))

    def f(*at):
        force = (k @ k - 9 * rho(*at[:-1])) * u(*at) - growth * k[-1] * np.sin(phase(*at))
        return force / density(*at[:-1])

    nodes = *[np.linspace(0, 1, cells + 1)] * (dim - 1), graded(0, 1, cells, grading)
    problem = cw.Problem(
        cw.Mesh.from_nodes(*nodes), 1, rho=rho, f=f, g=u, u0=lambda *x: u(*x, 0),
        u1=lambda *x: 3 * np.sin(phase(*x, 0)), density=density if growth else None,
    )  # fmt: skip
    return problem, u


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "cells", "grading", "growth", "most"),
    [
        (1, 32, 1, 0, 4e-6),
        (1, 32, 1000, 0.8, 1e-5),
        (2, 16, 1, 0, 1.2e-4),
        (2, 16, 30, 0.8, 1.3e-4),
        slow(3, 16, 30, 0.8, 2e-4),
    ],
)
def test_the_unconditional_scheme_is_fourth_order_with_g(dim, cells, grading, growth, most):
    errors = []
    for n in (cells, 2 * cells):
        problem, exact = plane_wave(n, dim, grading, growth)
        errors.append(error_of(cw.solve(problem, n // 2, options=UNCONDITIONAL), exact))
    assert order(errors) == pytest.approx(4, abs=0.2)
    assert errors[-1] < most


def test_a_graded_wall_layer_takes_a_small_share_of_the_explicit_steps():
    problem, exact = wall_layer((24, 64), 1000, 1.0)
    with solver_for(problem, "-wave_stepping corrected") as solver:
        assert solver.getState().plan.schedule.steps > 80 * 60
    assert error_of(cw.solve(problem, 60, options=UNCONDITIONAL), exact) < 1e-4


@pytest.mark.filterwarnings("ignore:.*too fast for this time step")
def test_the_unconditional_scheme_conserves_its_energy_with_a_density(rng):
    mesh = cw.Mesh((1, 1), (13, 17))
    problem = cw.Problem(
        mesh, 3, speed=1, density=lambda x, z: 1 + x * z, u0=inside_noise(rng, mesh)
    )
    with solver_for(problem, UNCONDITIONAL, steps=10) as solver:
        solver.step()
        first = solver.getEnergy().value
        solver.solve()
        assert solver.getEnergy().value == pytest.approx(first, rel=1e-8)


def open_space(material=WATER, **changes):
    points = np.array([[0.1, 0.2], [1.2, 0.3], [-1.2, 1.3]])
    problem = cw.Problem(
        cw.Mesh((3, 3), 54, -1.5), 6, speed=1, sources=[cw.PointSource(points[0], RICKER)],
        receivers=points[1:], absorb="all", **changes,
    )  # fmt: skip
    box = (Axis(-1.5, 1.5),) * 2
    return Shot(problem, by_images(material, box, points[:1], points[1:], 7))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "steps", "most"),
    [
        (WARPED, 66, 1.5e-3),
        (f"{WARPED} -wave_order 8", 66, 1e-4),
        (UNCONDITIONAL, 150, 3e-3),
        slow(f"{UNCONDITIONAL} -wave_order 6", 400, 2e-4),
        slow(f"{WARPED} -wave_inverse fft", 66, 1.5e-3),
    ],
)
def test_the_pml_absorbs_past_the_explicit_limit(options, steps, most):
    shot = open_space()
    assert shot.error(cw.solve(shot.problem, steps, options=options)) < most


@pytest.mark.parametrize("options", ["-wave_sigma 1/4", "-wave_sigma 0.6", UNCONDITIONAL, LOCAL])
@pytest.mark.filterwarnings("ignore:.*too fast for this time step")
@pytest.mark.parametrize("courant", [3, slow(100)])
def test_long_steps_with_a_pml_do_not_grow(options, courant, rng):
    mesh = cw.Mesh.from_nodes(np.linspace(0, 1, 11), graded(0, 1, 12, 5))
    problem = cw.Problem(
        mesh, 50 * courant, speed=np.exp(rng.uniform(-1, 1, mesh.shape)), absorb="all",
        absorb_cells=6, u0=inside_noise(rng, mesh), receivers=[(0.4, 0.6), (0.9, 0.1)],
    )  # fmt: skip
    with solver_for(problem, options, steps=500) as solver:
        solver.solve()
        traces = np.abs(solver.getState().recorded())
    assert traces[:, -100:].max() < 2 * traces[:, :100].max()


def lossy_line(speed=1.0):
    """A source and receivers on both sides of a thin layer, in an attenuating 1D medium."""
    slow_one, fast = (Material(c, 1.0, 20.0, Law(2 * np.pi)) for c in (1.0, speed))
    layers = Layers([0, 4, 4, 4.2, 4.2, 8], [slow_one] * 2 + [fast] * 2 + [slow_one] * 2)
    problem = cw.Problem(
        cw.Mesh(8, 800), 9, speed=lambda x: np.where(abs(x - 4.1) < 0.1, speed, 1.0), quality=20,
        reference_frequency=1, sources=[cw.PointSource(1.0, RICKER)], receivers=[2.0, 7.0],
        absorb="all",
    )  # fmt: skip
    return Shot(problem, by_transfer(layers, Axis(0, 8).ends, np.array([[1.0]]), problem.receivers))


def test_the_unconditional_scheme_follows_a_law_of_attenuation():
    shot = lossy_line()
    assert shot.error(cw.solve(shot.problem, 300, options=UNCONDITIONAL)) < 4e-3


@pytest.mark.parallel
@pytest.mark.parametrize("options", [LOCAL, WARPED])
def test_a_thin_fast_layer_is_as_accurate_as_asked(options):
    shot = lossy_line(300.0)
    result = cw.solve(shot.problem, options=f"{options} -wave_accuracy 0.01")
    assert 3e-4 < shot.error(result) < 0.01
    assert result.times.size < 3000


@pytest.mark.parallel
@pytest.mark.parametrize("more", [{}, {"rigid": "left"}, {"density": lambda x, z: 1 + x + 0 * z}])
def test_local_steps_approach_the_unconditional_scheme_at_second_order(more):
    mesh = cw.Mesh((1, 1), (14, 17))
    speed = np.ones(mesh.shape)
    speed[5:8, 9:11] = 500
    bump = np.outer(*(np.sin(np.pi * x) ** 4 * (x < 0.3) for x in mesh.nodes))
    problem = cw.Problem(mesh, 0.5, speed=speed, u1=bump * np.sin(mesh.nodes[1] * np.pi), **more)
    exact = cw.solve(problem, 300, options=UNCONDITIONAL).u
    errors = [gap(cw.solve(problem, n, options=LOCAL).u, exact) for n in (40, 80)]
    assert order(errors) == pytest.approx(2, abs=0.25)
    assert errors[-1] < 7e-3


def test_local_steps_are_leapfrogs_where_no_node_is_stiff():
    problem = open_space().problem
    ours, theirs = (cw.solve(problem, 400, options=o) for o in (LOCAL, "-wave_stepping leapfrog"))
    assert np.array_equal(ours.traces, theirs.traces)


@pytest.mark.parametrize(
    ("changes", "options", "reason"),
    [
        ({"g": lambda x, z, t: 0 * x * z * t}, LOCAL, "boundary data"),
        ({}, f"{LOCAL} -wave_energy_monitor", "energy"),
        ({}, f"{UNCONDITIONAL} -wave_energy_monitor", "no energy"),
        ({}, "-wave_sigma 1/4 -ksp_type cg -wave_steps 80", "absorbing sides at so long a step"),
        ({}, "-wave_accuracy 0.01 -wave_time_warp -wave_maps", "no maps"),
    ],
)
def test_what_cannot_work_is_refused(changes, options, reason):
    with pytest.raises(cw.InputError, match=reason):
        cw.solve(open_space(**changes).problem, options=options)


@pytest.mark.parametrize(
    ("options", "steps", "reason"),
    [(LOCAL, 60, "of the nodes stiff"), (UNCONDITIONAL, 30, "far too late")],
)
def test_steps_that_are_too_long_for_the_wavelet_get_a_warning(options, steps, reason):
    with (
        pytest.warns(cw.WaveWarning, match=reason),
        solver_for(open_space().problem, options, steps=steps) as solver,
    ):
        solver.setUp()


@pytest.mark.parametrize(
    "options", [LOCAL, f"{WARPED} -wave_steps 200", f"{UNCONDITIONAL} -wave_steps 200"]
)
def test_initial_data_in_a_fast_layer_get_a_warning(options):
    def pulse_at(centre):
        return cw.Problem(
            cw.Mesh(1000, 400), 0.7, speed=lambda x: np.where(abs(x - 520) < 20, 3e4, 1500),
            u0=lambda x: np.exp(-(((x - centre) / 40) ** 2)),
        )  # fmt: skip

    with solver_for(pulse_at(250), options) as solver:
        solver.solve(9)
        solver.setProblem(pulse_at(500))
        with pytest.warns(cw.WaveWarning, match="too fast for this time step"):
            solver.solve(9)


def stepping_of(problem, options):
    with solver_for(problem, options) as solver:
        return solver.getState().summary().stepping.removeprefix("time-warped ")


@pytest.mark.parallel
@pytest.mark.parametrize("make", [fast_layer, slow(fast_body)])
def test_an_accuracy_takes_local_steps_for_a_stiff_problem(make):
    shot = make(Material(1000.0), 0.2, (4, 3.5))
    with solver_for(shot.problem, "-wave_accuracy 0.03") as solver:
        solver.solve()
        assert solver.getState().summary().stepping == "time-warped local"
        assert shot.error(cw.gather(solver)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    ("speed", "thickness", "options", "stepping"),
    [
        (3, 0.2, "", "leapfrog"),
        (1000, 0.002, "", "leapfrog"),  # the filter leaves nothing fast of it
        (300, 0.2, "-wave_stepping leapfrog", "leapfrog"),
        (300, 0.2, "", "local"),
    ],
)
def test_an_accuracy_keeps_the_explicit_path_where_that_is_cheaper(
    speed, thickness, options, stepping
):
    problem = fast_layer(Material(speed), thickness, (4, 3.5)).problem
    assert stepping_of(problem, f"-wave_accuracy 0.03 {options}") == stepping


def test_an_accuracy_takes_long_steps_in_1d():
    shot = lossy_line(1e4)
    assert stepping_of(shot.problem, "-wave_accuracy 0.01") == "implicit"
    result = cw.solve(shot.problem, options="-wave_accuracy 0.01 -wave_verify")
    assert shot.error(result) < 0.01
    assert result.error == pytest.approx(shot.error(result), rel=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [101, 102, 103])
def test_random_stiff_problems_are_as_accurate_as_asked(seed):
    _, shot, _ = drawn(seed)
    assert shot.error(cw.solve(shot.problem, options="-wave_accuracy 0.03")) < 0.03


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("first", "second"),
    [
        (f"{UNCONDITIONAL} -wave_steps 300 -wave_sampling filtered",) * 2,
        (f"-wave_accuracy 0.03 {LOCAL}", "-wave_accuracy 0.03"),
        (f"-wave_accuracy 0.03 {WARPED}", "-wave_accuracy 0.03"),
        slow("-wave_accuracy 0.03 -wave_stepping leapfrog", "-wave_accuracy 0.03"),
    ],
)
def test_a_checkpoint_resumes_on_the_path_that_it_was_written_on(first, second, shared_folder):
    """The second options would choose another path by themselves."""
    problem = lossy_line(300.0 if "leapfrog" in first else 30.0).problem
    with solver_for(problem, first) as solver:
        solver.solve(40)
        cw.save_checkpoint(solver, shared_folder / "run.cwave")
        solver.solve()
        whole = cw.gather(solver)
    with solver_for(problem, second) as solver:
        cw.load_checkpoint(solver, shared_folder / "run.cwave")
        solver.solve()
        assert gap(cw.gather(solver).traces, whole.traces) < 1e-8

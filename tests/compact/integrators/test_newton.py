"""Reactions and Westervelt's equation, against exact solutions."""

import numpy as np
import pytest
from scipy.special import jv

import cwave_petsc as cw
from cwave_petsc.problem.mesh import graded
from tests.support import error_of, gap, order, slow, solver_for

OMEGA = 0.8
KAPPA = np.sqrt(1 - OMEGA**2)


def breather(x, t):
    return 4 * np.arctan(KAPPA / OMEGA * np.sin(OMEGA * t + 0.4) / np.cosh(KAPPA * x))


def sine_gordon(cells):
    def u1(x):  # by a complex step, which is exact to round-off
        return breather(x, 1e-30j).imag * 1e30

    return cw.Problem(
        cw.Mesh(12, cells, -5), 6, speed=1, u0=lambda x: breather(x, 0), u1=u1, g=breather,
        reaction=lambda u, x, t: -np.sin(u),
    )  # fmt: skip


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "expected", "most"),
    [
        ("", 4, 2e-5),
        ("-ksp_type gmres -wave_inverse fft", 4, 2e-5),
        ("-wave_sigma 1/4", 2, 2e-2),
        ("-wave_scheme explicit2", 2, 2e-2),
    ],
)
def test_a_breather_converges(options, expected, most):
    errors = [
        error_of(cw.solve(sine_gordon(n), 3 * n // 4, options=options), breather) for n in (61, 122)
    ]
    assert order(errors) == pytest.approx(expected, abs=0.2)
    assert errors[-1] < most


def manufactured(cells, grading=1, growth=0.0, beta=0.0):
    """u = cos(phase)/4 with a reaction that depends on x and t, and Westervelt's term."""

    def phase(x, z, t):
        return 1.3 * x + 2.1 * z - 3 * t + 0.4

    def u(x, z, t):
        return np.cos(phase(x, z, t)) / 4

    def rho(x, z):
        return 1 + 0.3 * np.sin(2 * x + z)

    def reaction(u, x, z, t):
        return (1 + x * t) * np.cos(4 * u) - 20 * u**3

    def f(x, z, t):
        d, p = np.exp(growth * z), phase(x, z, t)
        linear = ((6.1 - 9 * rho(x, z)) * np.cos(p) - growth * 2.1 * np.sin(p)) / (4 * d)
        squares = -18 / 16 * np.cos(2 * p)
        return linear - reaction(u(x, z, t), x, z, t) - beta * (rho(x, z) / d) ** 2 * squares

    problem = cw.Problem(
        cw.Mesh.from_nodes(np.linspace(0, 1, cells + 2), graded(0, 1, cells, grading)), 0.7,
        rho=rho, f=f, g=u, u0=lambda x, z: u(x, z, 0),
        u1=lambda x, z: 0.75 * np.sin(phase(x, z, 0)),
        reaction=reaction, nonlinearity=2 * (beta - 1) if beta else None,
        density=(lambda x, z: np.exp(growth * z) + 0 * x) if growth else None,
    )  # fmt: skip
    return problem, u


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "time_grading", "options"),
    [
        ({"beta": 0.5}, 1, ""),
        ({"beta": 0.5, "grading": 2, "growth": 0.6}, 1, ""),
        ({"beta": 0.5}, 1.5, "-ksp_type cg"),
        slow({}, 1, "-wave_scheme additive"),
        slow({"beta": 0.5}, 1, "-pc_type mg"),
    ],
)
def test_both_terms_are_fourth_order_with_the_other_features(changes, time_grading, options):
    errors = []
    for n in (10, 20):
        problem, exact = manufactured(n, **changes)
        times = graded(0, problem.end_time, 3 * n, time_grading)
        errors.append(error_of(cw.solve(problem, times=times, options=options), exact))
    assert order(errors) == pytest.approx(4, abs=0.35)
    assert errors[-1] < 2e-6


def plane_wave(cells_in_wavelength, share, **more):
    """1 MHz in water, in mm and µs. The receiver is at this share of the shock distance."""
    distance, beta = 12.0, 3.5
    pressure = 1000 * 1500**2 * 1.5 / (beta * 2 * np.pi * distance / share)

    def g(x, t):
        ramp = np.sin(np.pi / 2 * np.clip(t / 3, 0, 1)) ** 4
        return pressure * ramp * np.sin(2 * np.pi * t) * (x == 0)

    problem = cw.Problem(
        cw.Mesh(distance, 8 * cells_in_wavelength), 14, speed=1.5, density=1000, nonlinearity=5,
        units="mm,us", g=g, absorb="right", receivers=[distance], **more,
    )  # fmt: skip
    return problem, pressure


def harmonics(problem, steps_in_period):
    result = cw.solve(problem, 14 * steps_in_period)
    return 2 * np.abs(np.fft.rfft(result.traces[0, -steps_in_period:], norm="forward")[1:4])


@pytest.mark.slow
def test_a_plane_waves_harmonics_are_fubinis():
    problem, pressure = plane_wave(100, 0.8)
    n = np.arange(1, 4)
    fubini = 2 * jv(n, 0.8 * n) / (0.8 * n)
    assert harmonics(problem, 110) / pressure == pytest.approx(fubini, rel=0.005)


@pytest.mark.parallel
def test_the_second_harmonic_in_a_lossy_medium_is_the_quasilinear_one():
    """At a low amplitude, p₂ = (p₀/2x_s)·|e^(−2iκ₁x) − e^(−iκ₂x)|/|κ₂ − 2κ₁|, for complex κ."""
    problem, pressure = plane_wave(24, 0.05, quality=60, reference_frequency=1)
    gamma = np.arctan(1 / 60) / np.pi
    first, second = (
        2 * np.pi * n / 1.5 * n**-gamma * (1 - 1j * np.tan(np.pi * gamma / 2)) for n in (1, 2)
    )
    growth = (np.exp(-24j * first) - np.exp(-12j * second)) / (second - 2 * first)
    exact = np.abs([np.exp(-12j * first), 0.05 / 24 * growth])
    assert harmonics(problem, 28)[:2] / pressure == pytest.approx(exact, rel=0.02)


def test_a_front_that_the_mesh_does_not_resolve_gets_a_warning():
    with pytest.warns(cw.WaveWarning, match="steeper than the mesh resolves"):
        harmonics(plane_wave(20, 1.2)[0], 24)


def test_the_pml_absorbs_a_klein_gordon_wave():
    def shot(length, **more):
        return cw.Problem(
            cw.Mesh(length, 30 * length, -length / 2), 6, speed=1, receivers=[0.7],
            sources=[cw.PointSource(0.1, cw.Ricker(1))],
            reaction=lambda u, x, t: -2 * u - 50 * u**3, **more,
        )  # fmt: skip

    assert gap(cw.solve(shot(2, absorb="all"), 220).traces, cw.solve(shot(8), 220).traces) < 1e-2


@pytest.mark.parametrize(
    "options",
    [
        "-snes_type newtontr",
        "-snes_linesearch_type basic",
        "-snes_lag_jacobian 3",
        "-options_file lu",
    ],
)
def test_the_snes_takes_its_options(options):
    problem = sine_gordon(40)
    with solver_for(problem, options, steps=30) as solver:
        solver.solve()
        assert (solver.getSNES().getType() == "newtontr") == ("newtontr" in options)
        assert solver.getSNES().getKSP() == solver.getKSP()
        assert solver.getSNES().getIterationNumber() <= 3
        assert gap(cw.gather(solver).u, cw.solve(problem, 30).u) < 1e-7


def test_a_nonlinear_run_resumes_from_its_own_checkpoint_alone(tmp_path):
    problem = sine_gordon(40)
    with solver_for(problem, steps=30) as solver:
        solver.solve(11)
        cw.save_checkpoint(solver, tmp_path / "run.cwave")
        solver.reset()
        cw.load_checkpoint(solver, tmp_path / "run.cwave")
        solver.solve()
        assert gap(cw.gather(solver).u, cw.solve(problem, 30).u) < 1e-12
        solver.setProblem(problem.replace(reaction=lambda u, x, t: -u), steps=30)
        with pytest.raises(cw.InputError, match="differs in its reaction"):
            cw.load_checkpoint(solver, tmp_path / "run.cwave")


def point_source(**changes):
    source = cw.PointSource(0.3, changes.pop("wavelet", cw.Ricker(2)))
    return cw.Problem(cw.Mesh(1, 40), 1, speed=1, sources=[source], **changes)


@pytest.mark.parametrize("term", [{"nonlinearity": 0.0}, {"reaction": lambda u, x, t: u}])
@pytest.mark.parametrize(
    "options",
    [
        "-wave_accuracy 0.01", "-wave_time_warp", "-wave_stepping leapfrog", "-wave_stepping local",
        "-wave_stepping corrected", "-wave_scheme unconditional", "-wave_energy_monitor",
    ],
)  # fmt: skip
def test_what_assumes_linearity_refuses(options, term):
    with pytest.raises(cw.InputError, match="linear equation"):
        cw.solve(point_source(**term), options=options)


def test_matrices_steady_states_and_surveys_refuse():
    with pytest.raises(cw.InputError, match="linear equation"):
        cw.create_matrices(point_source(reaction=lambda u, x, t: u))
    with pytest.raises(cw.InputError, match="linear equation"):
        cw.solve_steady(point_source(nonlinearity=5, wavelet=cw.Harmonic(2)))
    problem = point_source(nonlinearity=5)
    with pytest.raises(cw.InputError, match="linear equation"):
        cw.Survey(problem.replace(sources=()), [cw.Shot(problem.sources, [0.6])])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:.*past the CFL limit", "ignore:.*a front has become")
@pytest.mark.parametrize(
    ("changes", "error", "reason"),
    [
        ({"reaction": lambda u, x, t: np.ones(7)}, cw.InputError, "node by node"),
        ({"reaction": lambda u, x, t: np.where(x * t > 0.5, np.nan, u)}, cw.SolveError, "finite"),
        ({"nonlinearity": 5, "u0": lambda x: np.sin(np.pi * x)}, cw.SolveError, "check the units"),
    ],
)
def test_a_failure_names_its_cause_on_every_rank(changes, error, reason):
    with pytest.raises(error, match=reason):
        cw.solve(cw.Problem(cw.Mesh(1, 40), 1, speed=1, **changes))


def test_a_reaction_that_shortens_the_cfl_limit_gets_a_warning():
    with pytest.warns(cw.WaveWarning, match="past the CFL limit"):
        cw.solve(point_source(reaction=lambda u, x, t: -9000 * u).replace(end_time=0.3), 15)


@pytest.mark.parametrize("options", ["", "-snes_linesearch_type bt"])
def test_the_result_does_not_depend_on_the_units(options):
    def pulse(length, time, units):
        return cw.Problem(
            cw.Mesh(length, 32), 0.3 * time, speed=1.5 * length / time, density=1000, units=units,
            nonlinearity=5, u0=lambda x: 1e6 * np.sin(np.pi * x / length) ** 5,
        )  # fmt: skip

    in_si, in_mm = (
        cw.solve(pulse(*x), options=options).u for x in ((1e-3, 1e-6, "m,s"), (1, 1, "mm,us"))
    )
    assert gap(in_si, in_mm) < 1e-9


@pytest.mark.parallel
def test_the_default_step_allows_for_a_stiff_reaction():
    problem = cw.Problem(
        cw.Mesh(1, 32),
        0.2,
        speed=1,
        u0=lambda x: np.sin(np.pi * x),
        reaction=lambda u, x, t: -1e4 * u,
    )
    assert np.abs(cw.solve(problem).u).max() <= 1.001

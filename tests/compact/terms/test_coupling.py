"""Fields that are Vecs, which another solver updates between the steps."""

import contextlib

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from cwave_petsc.problem.mesh import graded
from tests.support import error_of, gap, order, slow, solver_for


def own_nodes(solver):
    boxes = zip(solver.getMesh().nodes, solver.getDM().getRanges(), strict=True)
    return np.ix_(*(x[slice(*ends)] for x, ends in boxes))


def fill(vec, function, nodes, time):
    vec.setArray((function(*nodes, time) + 0 * sum(nodes)).ravel("F"))


def solve_with_vecs(problem, functions, options="", lag=0, **steps):
    with solver_for(problem, options, **steps) as solver, contextlib.ExitStack() as owned:
        nodes, vecs = own_nodes(solver), {}
        for name, function in functions.items():
            vecs[name] = solver.getDM().createGlobalVec()
            owned.callback(vecs[name].destroy)
            fill(vecs[name], function, nodes, 0.0)
        solver.setProblem(problem.replace(**vecs), **steps)
        while solver.getTime() < problem.end_time * (1 - 1e-9):
            time = solver.getTime() + (1 - lag) * solver.getTimeStep()
            for name, function in functions.items():
                fill(vecs[name], function, nodes, time)
            solver.step()
        return cw.gather(solver)


def driven(cells, growth=0.0, **sides):
    """A wave with no slope at x = 0, in a ρ that changes in time."""

    def u(x, z, t):
        return np.cos(1.3 * x) * np.cos(2.1 * z - 3 * t + 0.4)

    def rho(x, z, t):
        return 1 + 0.3 * np.sin(2 * x + z + 4 * t)

    def f(x, z, t):
        slope = -2.1 * np.cos(1.3 * x) * np.sin(2.1 * z - 3 * t + 0.4)
        return ((6.1 - 9 * rho(x, z, t)) * u(x, z, t) + growth * slope) * np.exp(-growth * z)

    problem = cw.Problem(
        cw.Mesh((1, 1), (cells + 1, cells)), 0.8, rho=1, g=u, u0=lambda x, z: u(x, z, 0),
        u1=lambda x, z: 3 * np.cos(1.3 * x) * np.sin(2.1 * z + 0.4),
        density=(lambda x, z: np.exp(growth * z) + 0 * x) if growth else None, **sides,
    )  # fmt: skip
    return problem, {"f": f, "g": u, "rho": rho}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "time_grading", "options"),
    [
        ({}, 1, ""),
        ({"growth": 0.5}, 1.4, "-ksp_type cg"),
        ({"rigid": "left"}, 1, ""),
        slow({}, 1, "-wave_stepping corrected"),
        slow({}, 1, "-options_file ilu"),
    ],
)
def test_three_vecs_keep_the_fourth_order(changes, time_grading, options):
    errors = []
    for n in (24, 48):
        problem, functions = driven(n, **changes)
        times = graded(0, problem.end_time, 2 * n, time_grading)
        result = solve_with_vecs(problem, functions, options, times=times)
        errors.append(error_of(result, functions["g"]))
    assert order(errors) == pytest.approx(4, abs=0.35)  # on finer meshes, 3.9 and over
    assert errors[-1] < 1e-7


@pytest.mark.parallel
def test_a_wave_that_a_heat_equation_drives_is_fourth_order():
    """θ_t = κθ_xx by a TS on the solver's DMDA; the wave has f = θ. Both are periodic."""
    kappa, k, errors = 0.02, 2 * np.pi, []
    rate = kappa * k * k

    def exact(x, t):
        in_time = np.exp(-rate * t) - np.cos(k * t) + rate / k * np.sin(k * t)
        return np.sin(k * x) * in_time / (rate**2 + k**2)

    for n in (16, 32):
        problem = cw.Problem(cw.Mesh(1, n), 0.9, speed=1, periodic="x")
        with solver_for(problem, steps=n * 5 // 4) as solver:
            heat, ts = solver.getDM().createGlobalVec(), PETSc.TS().create()
            fill(heat, lambda x, t: np.sin(k * x), own_nodes(solver), 0)
            ts.setType("rk")
            ts.setRKType("4")
            ts.setRHSFunction(lambda ts, t, x, out: out.axpby(-rate, 0, x), heat.duplicate())
            ts.setSolution(heat)
            ts.setMaxTime(1)
            ts.setTimeStep(solver.getTimeStep())
            solver.setProblem(problem.replace(f=heat), steps=n * 5 // 4)
            solver.setUp()
            for _ in range(n * 5 // 4):
                ts.step()
                solver.step()
            errors.append(error_of(cw.gather(solver), exact))
            ts.destroy()
            heat.destroy()
    assert order(errors) == pytest.approx(4, abs=0.2)
    assert errors[-1] < 1e-6


@pytest.mark.parallel
def test_vecs_that_stay_the_same_give_the_plain_run_with_a_pml():
    def speed(x, z, t=0):
        return 1 + z.clip(0, 1) / 2 + 0 * x

    problem = cw.Problem(
        cw.Mesh((1, 1), (17, 14)), 1, speed=speed, absorb="left,bottom", receivers=[(0.2, 0.7)],
        sources=[cw.PointSource((0.5, 0.4), cw.Ricker(1, 0.3))],
    )  # fmt: skip
    ours = solve_with_vecs(problem, {"speed": speed}, steps=50)
    assert gap(ours.traces, cw.solve(problem, 50).traces) < 1e-9


def test_values_that_come_a_step_late_get_a_warning():
    problem, functions = driven(8)
    with pytest.warns(cw.WaveWarning, match="a step late"):
        solve_with_vecs(problem, functions, lag=1, steps=16)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("function", "options", "reason"),
    [
        (lambda x, z, t: 1 - 1.2 * t * x, "", "has become faster"),
        (lambda x, z, t: 1 + t - 9 * (x * t > 0.3), "", "positive and finite"),
        (lambda x, z, t: 1, "-wave_scheme unconditional", "between the time levels"),
        (lambda x, z, t: 1, "-wave_verify", "other meshes"),
        (lambda x, z, t: 1, "-wave_energy_monitor", "may change in time"),
    ],
)
def test_what_cannot_work_is_refused(function, options, reason):
    with pytest.raises(cw.InputError, match=reason):
        solve_with_vecs(driven(8)[0], {"rho": function}, options, steps=12)


def test_a_vec_is_refused_where_no_step_reads_it(tmp_path):
    problem = driven(8)[0]
    with solver_for(problem) as solver:
        vec, plain = solver.getDM().createGlobalVec(), PETSc.Vec().createSeq(90)
        vec.set(1.0)
        with pytest.raises(cw.InputError, match="u0 is a Vec"):
            problem.replace(u0=vec)
        with pytest.raises(cw.InputError, match="no Vec of a DMDA of 10 × 9 nodes"):
            cw.solve(problem.replace(f=plain))
        with pytest.raises(cw.InputError, match="rho is a Vec"):
            source = cw.PointSource((0.4, 0.4), cw.Harmonic(1))
            cw.solve_steady(cw.Problem(problem.mesh, rho=vec, sources=[source]))
        solver.setProblem(problem.replace(f=vec))
        with pytest.raises(cw.InputError, match="has no checkpoint"):
            cw.save_checkpoint(solver, tmp_path / "run.cwave")
        assert solver.getProblem().f is vec
        vec.destroy()
        plain.destroy()


def test_a_ts_does_not_shorten_a_step_whose_vecs_are_filled():
    problem = cw.Problem(cw.Mesh(1, 16), 0.5, speed=1)
    with solver_for(problem) as solver:
        vec = solver.getDM().createGlobalVec()
        solver.setProblem(problem.replace(f=vec))
        ts = cw.create_ts(solver)
        ts.setTimeStep(0.03)
        with pytest.raises((cw.InputError, PETSc.Error)) as refusal:
            ts.solve(solver.getSolution())
        assert "would shorten its step" in str(refusal.value.__cause__ or refusal.value)
        ts.destroy()
        vec.destroy()

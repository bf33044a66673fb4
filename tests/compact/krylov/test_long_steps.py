"""The solvers of steps far past the explicit CFL limit, against dense solves."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.compact.krylov import defaults, large_step_pc
from cwave_petsc.problem.mesh import graded
from tests.reference import Reference
from tests.support import Layout, box_mesh, gap, inside_noise, interior, slow, solver_for

WEIGHTED, UNCONDITIONAL = "-options_file weighted", "-wave_scheme unconditional"
LU = "-ksp_type preonly -pc_type redundant"
PCS = [large_step_pc.DirectPC, large_step_pc.MultigridPC, large_step_pc.StiffPC]


def graded_mesh(cells, ratio):
    return cw.Mesh.from_nodes(
        *(graded(0, 1, n, ratio ** (k % 2 - 0.5)) for k, n in enumerate(cells))
    )


def stiff_problem(rng, mesh, courant, contrast=1.0, steps=2, **more):
    """Random data, in a medium whose fast part is a blob of a tenth of the nodes."""
    distance = sum((x - 0.4) ** 2 for x in np.ix_(*mesh.nodes))
    speed = np.where(distance < np.quantile(distance, 0.1), contrast, 1.0)
    step = courant * min(mesh.steps(k).min() for k in range(mesh.dim)) / contrast
    return cw.Problem(mesh, steps * step, speed=speed, u0=inside_noise(rng, mesh), **more)


def by_modes(problem, steps, is_cubic):
    """The interior field, from the scheme's exact answer to each eigenvector of ρ⁻¹L."""
    operator = Reference(problem.mesh).laplacian() * interior(problem.speed).reshape(-1, 1) ** 2
    values, vectors = np.linalg.eig(operator)
    mu = values * (problem.end_time / steps) ** 2
    mu = mu * (1 + mu / 12) ** 2 if is_cubic else mu
    turns = np.cos(2 * steps * np.arctan(np.sqrt(mu) / 2))
    return (vectors @ (turns * np.linalg.solve(vectors, interior(problem.u0).ravel()))).real


def force(monkeypatch, kind):
    monkeypatch.setattr(defaults, "cheapest_pc", lambda *arguments: kind())


@pytest.mark.parallel
@pytest.mark.parametrize("scheme", [WEIGHTED, UNCONDITIONAL])
@pytest.mark.parametrize("kind", [*PCS, "-options_file multigrid"])
@pytest.mark.parametrize("cells", [(53,), (17, 22), slow((7, 9, 8))])
def test_each_solver_gives_the_schemes_own_solution(cells, kind, scheme, rng, monkeypatch):
    if not isinstance(kind, str):
        force(monkeypatch, kind)
    for mesh in (box_mesh(cells), graded_mesh(cells, 9)):
        problem = stiff_problem(rng, mesh, 200, 30)
        result = cw.solve(problem, 2, options=f"{scheme} {kind if isinstance(kind, str) else ''}")
        exact = by_modes(problem, 2, scheme == UNCONDITIONAL)
        assert gap(interior(result.u).ravel(), exact) < 1e-6
        assert result.iterations.max() <= 20


SIDES_AND_MEDIA = {
    "rigid": {"rigid": "left,bottom"},
    "periodic": {"periodic": "x"},
    "no fixed side": {"periodic": "x", "rigid": "top,bottom"},
    "absorbing": {"absorb": "right,top", "absorb_cells": 5},
    "density": {"density": lambda x, z: 1 + 2.0 * (x + z > 1)},
    "mask": {"mask": lambda x, z: (x - 0.8) ** 2 + (z - 0.9) ** 2 < 0.03},
}


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:u0 differs")
@pytest.mark.parametrize("order", [4, slow(8)])
@pytest.mark.parametrize("name", SIDES_AND_MEDIA)
def test_multigrid_and_the_stiff_region_take_any_sides_and_medium(name, order, rng, monkeypatch):
    problem = stiff_problem(rng, box_mesh((33, 38)), 100, 20, **SIDES_AND_MEDIA[name])
    options = f"{WEIGHTED} -wave_order {order}"
    exact = cw.solve(problem, 2, options=f"{options} {LU}").u
    for more in ("-pc_type mg", "-options_file stiff", ""):
        force(monkeypatch, large_step_pc.MultigridPC)
        result = cw.solve(problem, 2, options=f"{options} {more}")
        assert gap(result.u, exact) < 1e-7
        assert 1 < result.iterations.max() <= 25


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "contrast", "grading", "courant"),
    [
        ((64, 64), 1000, 1, 500),
        ((63, 65), 1, 1000, 50),
        ((20, 21, 19), 1, 1, 2),
        ((20, 21, 19), 1000, 1, 500),
        ((20, 21, 19), 10, 30, 500),
        slow((256, 256), 100, 1, 50),
        slow((48, 47, 49), 1000, 1, 30),
    ],
)
def test_the_default_needs_few_iterations(cells, contrast, grading, courant, rng):
    problem = stiff_problem(rng, graded_mesh(cells, grading), courant, contrast)
    assert cw.solve(problem, 2, options=WEIGHTED).iterations.max() <= 15


def test_the_cycle_of_the_papers_steps_gives_the_schemes_solution(rng, monkeypatch):
    force(monkeypatch, large_step_pc.PolynomialPC)
    problem = stiff_problem(rng, box_mesh((17, 22)), 8, 3)
    with solver_for(problem, WEIGHTED, steps=2) as solver:
        solver.solve()
        assert "steps of the N-step method" in solver.getState().summary().solver
        result = cw.gather(solver)
    assert gap(interior(result.u).ravel(), by_modes(problem, 2, False)) < 1e-8
    assert result.iterations.max() <= 13


@pytest.mark.parametrize(
    ("courant", "options", "solver_name"),
    [
        (0.5, "", "LejaKSP with PaperPC"),
        (50, "", "a direct solve"),
        (50, "-ksp_type cg", "cg with a direct solve"),
        (5, "-wave_inverse lines", "cg with PaperPC"),
        (5, "-pc_python_type cwave_petsc.FFTPC", "cg with FFTPC"),
        (5, "-ksp_type chebyshev", "chebyshev with PaperPC"),
    ],
)
def test_the_report_names_the_choice_and_the_users_own_is_kept(courant, options, solver_name, rng):
    problem = stiff_problem(rng, box_mesh((17, 22)), courant, steps=200)
    with solver_for(problem, f"{WEIGHTED} {options}", steps=200) as solver:
        assert solver.getState().summary().solver == solver_name


def test_one_solver_follows_its_steps_there_and_back(rng):
    mesh = box_mesh((17, 22))
    long, short = stiff_problem(rng, mesh, 80, steps=2), stiff_problem(rng, mesh, 0.4, steps=2)
    with solver_for(long, WEIGHTED, steps=2) as solver:
        for problem, name in ((long, "direct"), (short, "Leja"), (long, "direct")):
            solver.setProblem(problem, steps=2)
            solver.solve()
            assert name in solver.getState().summary().solver
            assert gap(interior(cw.gather(solver).u).ravel(), by_modes(problem, 2, False)) < 1e-8
        solver.setProblem(short.replace(u0=long.u0), steps=2)
        for _ in range(2):  # steps by hand, far longer than the planned ones
            solver.step(long.end_time / 2)
        assert solver.getIterations().max() == 1
        assert gap(interior(cw.gather(solver).u).ravel(), by_modes(long, 2, False)) < 1e-8


def test_a_direct_solve_does_not_depend_on_the_units(rng):
    problem = stiff_problem(rng, box_mesh((17, 22)), 50)
    light = problem.replace(speed=3e8 * problem.speed, end_time=problem.end_time / 3e8)
    assert (
        gap(cw.solve(light, 2, options=WEIGHTED).u, cw.solve(problem, 2, options=WEIGHTED).u) < 1e-9
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "levels"),
    [
        ("", 3),
        ("-pc_mg_levels 2", 2),
        ("-pc_mg_levels 4 -pc_mg_cycle_type w -mg_levels_ksp_max_it 1", 4),
        ("-pc_mg_type full -mg_levels_ksp_type richardson -mg_coarse_pc_type redundant", 3),
        ("-pc_mg_galerkin -pc_mg_distinct_smoothup -mg_levels_up_ksp_max_it 3", 3),
    ],
)
def test_multigrid_takes_petscs_options(options, levels, rng):
    problem = stiff_problem(rng, box_mesh((45, 59)), 50, 10)
    with solver_for(problem, f"{WEIGHTED} -pc_type mg {options}", steps=2) as solver:
        solver.solve()
        pc = solver.getKSP().getPC()
        assert pc.getMGLevels() == levels
        assert (pc.getMGType() == pc.MGType.FULL) == ("full" in options)
        assert (pc.getMGSmoother(1).max_it == 1) == ("levels_ksp_max_it 1" in options)
        assert solver.getIterations().max() <= 12


def test_multigrid_follows_a_new_mesh(rng):
    small, large = (stiff_problem(rng, box_mesh(n), 50) for n in ((17, 22), (70, 90)))
    with solver_for(small, f"{WEIGHTED} -pc_type mg", steps=2) as solver:
        for problem, levels in ((small, 2), (large, 3), (small, 2)):
            solver.setProblem(problem, steps=2)
            solver.solve()
            assert solver.getKSP().getPC().getMGLevels() == levels
            assert solver.getIterations().max() <= 10


@pytest.mark.parametrize(
    ("options", "error", "reason"),
    [
        ("-pc_type mg -pc_mg_levels 12", cw.InputError, "too few cells for 12 levels"),
        ("-pc_type bjacobi -sub_pc_type mg", cw.InputError, "would have no meshes"),
        ("-wave_inverse lines -ksp_max_it 20", cw.SolveError, "multigrid.opts"),
    ],
)
def test_what_cannot_work_names_the_remedy(options, error, reason, rng):
    with pytest.raises(error, match=reason):
        cw.solve(stiff_problem(rng, box_mesh((17, 22)), 50), 2, options=f"{WEIGHTED} {options}")


@pytest.mark.parallel
@pytest.mark.parametrize("symmetric", [False, True])
def test_the_stiff_pc_works_in_a_users_own_ksp(symmetric, rng):
    mesh = box_mesh((17, 22))
    rho, rhs = stiff_problem(rng, mesh, 1, 300).speed ** -2, inside_noise(rng, mesh)
    matrix = Reference(mesh).system(rho, 0.03**2 / 4, canonical=symmetric)
    with Layout(mesh) as layout:
        mat = layout.operator(rho, 0.03, sigma=0.25, symmetric=symmetric)
        ksp = layout.ksp(mat, "-options_file stiff -ksp_rtol 1e-11")
        for solve, dense in ((ksp.solve, matrix), (ksp.solveTranspose, matrix.T)):
            exact = np.linalg.solve(dense, rhs.ravel())
            assert gap(layout.apply(solve, rhs).ravel(), exact) < 1e-7
            assert ksp.getIterationNumber() < 25

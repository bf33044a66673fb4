"""The KSP methods: their answers, their rates, and their failures."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from cwave_petsc.problem.examples import EXAMPLES, three_layer
from tests.reference import Reference
from tests.support import box_mesh, error_of, gap, inside_noise, interior, solver_for

METHODS = ["leja", "fused", "richardson", "chebyshev", "cg", "nstep", "steepest_descent"]


def jumpy_problem(rng, cells=(14, 11), contrast=1e4):
    mesh = box_mesh(cells)
    rho = np.where(rng.random(mesh.shape) < 0.5, 1.0, contrast)
    return cw.Problem(mesh, 0.4, rho=rho, u0=inside_noise(rng, mesh))


@pytest.mark.parallel
@pytest.mark.parametrize("inverse", ["lines", "fft"])
@pytest.mark.parametrize("method", METHODS)
def test_methods_agree_with_lu_where_rho_jumps(method, inverse, rng):
    problem = jumpy_problem(rng)
    direct = cw.solve(problem, options="-options_file lu", comm=PETSc.COMM_SELF)
    result = cw.solve(problem, options=f"-options_file {method} -wave_inverse {inverse}")
    assert gap(result.u, direct.u) < 2e-9
    assert result.iterations.max() <= 14


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        f"-ksp_type {kind}"
        for kind in ("gmres", "fgmres", "bcgs", "bicg", "minres", "tfqmr", "pipecg")
    ]
    + [f"-options_file {name}" for name in ("jacobi", "ilu", "gamg")]
    + ["-pc_type jacobi -ksp_type cg", "-pc_type none", "-pc_type sor", "-wave_assemble"]
    + ["-ksp_norm_type unpreconditioned", "-ksp_initial_guess_nonzero 0"]
    + [f"-wave_guess {guess}" for guess in ("previous", "extrapolated", "previous_w")],
)
def test_any_other_method_works(options):
    problem = EXAMPLES["manufactured2d"].problem(9)
    assert gap(cw.solve(problem, options=options).u, cw.solve(problem).u) < 1e-8


def test_hypre_works_or_is_refused():
    problem = EXAMPLES["manufactured2d"].problem(9)
    if PETSc.Sys.hasExternalPackage("hypre"):
        assert gap(cw.solve(problem, options="-options_file hypre").u, cw.solve(problem).u) < 1e-8
    else:
        with pytest.raises(cw.InputError, match="hypre"):
            cw.solve(problem, options="-options_file hypre")


@pytest.mark.filterwarnings("ignore:A fixed count")
@pytest.mark.parametrize("contrast", [1, 1e4])
@pytest.mark.parametrize("method", METHODS)
def test_contraction_meets_the_papers_rates(method, contrast, rng):
    """Theorems 5 and 6 at ε₀² = 1/2, on the first step of random data."""
    problem, count = jumpy_problem(rng, contrast=contrast), 5
    laplacian, rho = Reference(problem.mesh).laplacian(), interior(problem.rho).ravel()
    tau = np.sqrt(3 / np.linalg.eigvalsh(laplacian).max())
    matrix, u0 = np.diag(rho) + tau**2 / 12 * laplacian, interior(problem.u0).ravel()
    exact = np.linalg.solve(matrix, -laplacian @ u0)
    options = f"-options_file {method} -ksp_norm_type none -ksp_max_it {count}"
    result = cw.solve(problem.replace(end_time=tau), 1, options=options)
    errors = [-laplacian @ u0 / rho - exact, (interior(result.u).ravel() - u0) * 2 / tau**2 - exact]
    first, last = (np.sqrt(error @ matrix @ error) for error in errors)

    q0, q1 = 1 / 9, (1.25**0.5 - 1) / (1.25**0.5 + 1)
    is_one_step = method in ("leja", "fused", "richardson", "steepest_descent")
    bound = q0**count if is_one_step else 2 * q1**count / (1 + q1 ** (2 * count))
    assert last / first <= bound * (1 + 1e-6)
    if contrast == 1 and method in ("fused", "richardson", "nstep"):
        assert last / first > bound / 5  # so the parameters are the paper's, and no others


def test_steepest_descent_takes_the_papers_theta(rng):
    problem, tau = jumpy_problem(rng, contrast=3), 0.03
    laplacian, rho = Reference(problem.mesh).laplacian(), interior(problem.rho).ravel()
    matrix, u0 = np.diag(rho) + tau**2 / 12 * laplacian, interior(problem.u0).ravel()
    w = -laplacian @ u0 / rho
    for _ in range(2):
        y = (matrix @ w + laplacian @ u0) / rho
        w = w - (rho * y) @ y / (y @ matrix @ y) * y
    options = "-options_file steepest_descent -ksp_norm_type none -ksp_max_it 2"
    with pytest.warns(cw.WaveWarning, match="fixed count"):
        result = cw.solve(problem.replace(end_time=tau), 1, options=options)
    assert gap(interior(result.u).ravel(), u0 + tau**2 / 2 * w) < 1e-13


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(30,), (40, 37), (12, 9, 20)])
@pytest.mark.parametrize("inverse", ["lines", "fft"])
def test_the_two_sweep_step_equals_one_stock_correction(cells, inverse, rng):
    problem = jumpy_problem(rng, cells, 4)
    source = cw.PointSource([0.43] * len(cells), lambda t: 50 * np.cos(9 * t))
    problem = problem.replace(sources=[source], absorb="right", absorb_cells=5)
    options = f"-options_file fast -wave_inverse {inverse}"
    stock = cw.solve(problem, options=options + " -ksp_type richardson")
    assert gap(cw.solve(problem, options=options).u, stock.u) < 1e-12


@pytest.mark.parametrize(
    ("name", "sizes", "steps_per_cell"),
    [("example1", (8, 16, 32, 64), 4), ("example2", (4, 8, 16, 32), 8)],
)
@pytest.mark.parametrize("scheme", ["product", "additive"])
def test_the_default_tolerance_adds_under_one_percent(name, sizes, steps_per_cell, scheme):
    example = EXAMPLES[name]
    for n in sizes:
        default, direct = (
            error_of(
                cw.solve(example.problem(n), steps_per_cell * n, options=options), example.exact
            )
            for options in (f"-wave_scheme {scheme}", f"-wave_scheme {scheme} -options_file lu")
        )
        assert default == pytest.approx(direct, rel=0.01)


def test_iterations_grow_neither_with_the_mesh_nor_with_the_contrast():
    def most(cells, contrast):
        problem = three_layer(cw.Mesh((3, 3), cells), (contrast, 1, contrast))
        problem = problem.replace(
            u0=lambda x, y: np.sin(np.pi * x / 3) * y * (3 - y), end_time=0.3 / contrast
        )
        return cw.solve(problem, options="-options_file paper").iterations.max()

    counts = [most(cells, contrast) for cells in (30, 60, 120) for contrast in (1, 10, 1000)]
    assert max(counts) <= 13  # q₀ = 0.168 at 0.9 of the limit
    assert max(counts[6:]) <= max(counts[:3]) + 1


def test_the_sigma0_guess_saves_iterations():
    problem = EXAMPLES["example1"].problem(32)
    guesses = ("sigma0", "previous_w", "extrapolated", "previous")
    counts = [cw.solve(problem, 128, options=f"-wave_guess {g}").iterations.sum() for g in guesses]
    assert counts == sorted(set(counts))


@pytest.mark.parametrize("contrast", [1, 1e4])
def test_unconditional_iterations_do_not_grow_with_the_mesh(contrast, rng):
    counts = []
    for n in (16, 32, 64):
        problem = jumpy_problem(rng, (n, n), contrast).replace(end_time=20 / n)
        counts.append(cw.solve(problem, 4, options="-wave_scheme unconditional").iterations.max())
    assert max(counts) <= 10
    assert counts[-1] <= counts[0] + 1


@pytest.mark.parametrize(
    ("options", "slower"),
    [
        ("-ksp_type richardson", "-ksp_richardson_scale 0.5"),
        ("", "-ksp_richardson_scale 0.5"),
        ("-ksp_type chebyshev", "-ksp_chebyshev_eigenvalues 0.2,4"),
    ],
)
def test_the_users_parameters_win(options, slower, rng):
    problem = jumpy_problem(rng)
    ours = cw.solve(problem, options=options).iterations.max()
    assert cw.solve(problem, options=f"{options} {slower}").iterations.min() > 2 * ours


def test_a_ksp_changed_by_hand_gets_the_form_that_it_needs(rng):
    problem = jumpy_problem(rng)
    with solver_for(problem, "-wave_inverse fft -ksp_type richardson") as solver:
        solver.step()
        solver.getKSP().setType("cg")
        solver.solve()
        assert gap(cw.gather(solver).u, cw.solve(problem).u) < 1e-8


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_a_failed_solve_names_the_step_and_the_reason(method, rng):
    with pytest.raises(cw.SolveError, match=r"At step 1 .* DIVERGED_ITS after 2 iterations"):
        cw.solve(jumpy_problem(rng), options=f"-options_file {method} -ksp_max_it 2")


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["", "-ksp_type cg", "-options_file fast", "-wave_sigma 0"])
def test_a_field_that_is_not_finite_stops_the_run(options, rng):
    with solver_for(jumpy_problem(rng), options, steps=20) as solver:
        solver.step()
        solver.getVelocity().set(np.inf)
        with pytest.raises(cw.SolveError, match=r"At step 2 .* no longer finite"):
            solver.step()


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-ksp_type cg -wave_assemble", "canonical form"),
        ("-ksp_type preonly -pc_type cholesky", "needs a symmetric operator"),
        ("-ksp_type nonsense", "nonsense"),
        ("-pc_python_type cwave_petsc.Nothing", "Ours are"),
        ("-options_file fused -pc_type jacobi", "built in"),
        ("-wave_scheme unconditional -pc_type lu -ksp_type cg", "needs a symmetric operator"),
        ("-wave_scheme unconditional -pc_type jacobi", "no formula for its diagonal"),
    ],
)
def test_a_method_that_cannot_work_is_refused(options, reason, rng):
    with pytest.raises(cw.InputError, match=reason):
        cw.solve(jumpy_problem(rng), options=options)


@pytest.mark.parametrize("cells", [(96, 80), (30, 26, 28)])
def test_leja_points_save_sweeps_and_keep_the_tolerance(cells, rng):
    """Smooth data take a few sweeps with θ = 1, and rough data fall at nearly Chebyshev's rate."""
    mesh = box_mesh(cells)
    bump = np.exp(-sum((x - x.mean()) ** 2 for x in np.ix_(*mesh.nodes)) / 0.09**2)
    problem = cw.Problem(mesh, 0.05, speed=lambda *x: 1 + 0.2 * np.sin(5 * x[0]))
    for u0, most in [(np.pad(interior(bump), 1), 0.75), (inside_noise(rng, mesh), 0.95)]:
        leja, fused, exact = (
            cw.solve(problem.replace(u0=u0), options=text)
            for text in ("", "-options_file fused", "-options_file cg -ksp_rtol 1e-14")
        )
        assert leja.iterations.sum() < most * fused.iterations.sum()
        assert gap(leja.u, exact.u) < 2e-10

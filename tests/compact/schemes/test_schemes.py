"""Whole runs against direct solves of the paper's equations, and against exact solutions."""

import numpy as np
import pytest
from numpy import cos, pi, sin

import cwave_petsc as cw
from cwave_petsc.problem.examples import manufactured
from cwave_petsc.problem.mesh import graded
from tests.reference import Reference
from tests.support import box_mesh, error_of, gap, order, rough_mesh

TIGHT = " -ksp_rtol 1e-13"
MEMBERS = [
    (1, {}),
    (2, {}),
    (3, {}),
    (1, {"scheme": "additive"}),
    (2, {"scheme": "additive"}),
    (1, {"scheme": "numerov"}),
    (2, {"scheme": "numerov"}),
    (2, {"scheme": "family", "beta": 2}),
    (3, {"scheme": "family", "theta": 0}),
    (3, {"scheme": "family", "beta": 1.5, "gamma": 0.5, "theta": 0.3}),
    (3, {"scheme": "family", "kappa": 1.25}),
]


def as_options(member):
    return " ".join(f"-wave_{name} {value}" for name, value in member.items())


def errors(example, options="", sizes=(12, 24), steps_per_cell=1.5):
    results = (
        cw.solve(example.problem(n), int(steps_per_cell * n), options=options) for n in sizes
    )
    return [error_of(result, example.exact) for result in results]


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "member"), MEMBERS)
def test_a_run_equals_the_papers_equations(dim, member):
    problem = manufactured(dim).build(box_mesh((8, 9, 7)[:dim]))
    result = cw.solve(problem, 14, options=as_options(member) + TIGHT)
    assert (
        gap(result.u, Reference(problem.mesh, problem.a, **member).run(problem, result.times))
        < 1e-11
    )


@pytest.mark.parametrize(("dim", "member"), MEMBERS)
def test_fourth_order_with_every_kind_of_data(dim, member):
    found = errors(manufactured(dim), as_options(member))
    assert order(found) == pytest.approx(4, abs=0.15)
    assert found[-1] < 1e-5


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_one_correction_is_fourth_order(dim):
    found = errors(manufactured(dim), "-options_file fast", (16, 32), steps_per_cell=0.75)
    assert order(found) == pytest.approx(4, abs=0.15)
    assert found[-1] < 5e-6


def test_one_correction_with_the_optimal_theta_is_second_order_and_warns():
    with pytest.warns(cw.WaveWarning, match="only 2nd order"):
        found = errors(manufactured(1), "-ksp_max_it 1 -ksp_norm_type none", (64, 128))
    assert order(found) == pytest.approx(2, abs=0.15)


def test_a_loose_tolerance_warns():
    with pytest.warns(cw.WaveWarning, match="loose"):
        cw.solve(manufactured(1).problem(), options="-ksp_rtol 1e-2")


@pytest.mark.parametrize(
    "options", ["-wave_sigma 0", "-wave_sigma 1/4", "-wave_sigma 0.5", "-wave_scheme explicit2"]
)
def test_other_weights_are_second_order(options):
    found = errors(manufactured(2), options, (24, 48))
    assert order(found) == pytest.approx(2, abs=0.15)
    assert found[-1] < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(("sigma", "steps"), [(0, 14), (0.3, 2), (-0.05, 20)])
def test_any_weight_equals_the_papers_equations(sigma, steps):
    problem = manufactured(2).build(box_mesh((8, 11)))
    result = cw.solve(problem, steps, options=f"-wave_sigma {sigma}" + TIGHT)
    assert (
        gap(result.u, Reference(problem.mesh, problem.a).run(problem, result.times, sigma)) < 1e-11
    )


@pytest.mark.parametrize(
    ("name", "samples"),
    [
        ("forward", [(0, 7 / 12), (1, 1 / 2), (2, -1 / 12)]),
        ("centered", [(-1, -1 / 12), (0, 5 / 6), (1, 1 / 4)]),
    ],
)
def test_the_other_formulas_for_the_first_forcing(name, samples):
    example, options = manufactured(2), f"-wave_start_forcing {name}" + TIGHT
    problem = example.problem(8)
    result = cw.solve(problem, 8, options=options)
    assert (
        gap(result.u, Reference(problem.mesh, problem.a).run(problem, result.times, start=samples))
        < 1e-11
    )
    assert order(errors(example, options)) == pytest.approx(4, abs=0.15)


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(40,), (9, 12), (6, 7, 5)])
@pytest.mark.parametrize("options", ["", "-ksp_type gmres -pc_python_type cwave_petsc.LinePC"])
def test_rough_meshes_in_space_and_time_equal_section_5(cells, options, rng):
    problem = manufactured(len(cells)).build(rough_mesh(rng, cells))
    times = np.append(0, np.cumsum(rng.uniform(0.6, 1.4, 60)))
    times *= problem.end_time / times[-1]
    result = cw.solve(problem, times=times, options=options + TIGHT)
    assert np.array_equal(result.times, times)
    assert gap(result.u, Reference(problem.mesh, problem.a).run(problem, times)) < 1e-11


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_smoothly_graded_meshes_are_fourth_order(dim):
    example, found = manufactured(dim), []
    for n in (16, 32):
        axes = [
            graded(0, size, n, r) for size, r in zip(example.lengths, (2, 0.6, 1.5), strict=False)
        ]
        result = cw.solve(
            example.build(cw.Mesh.from_nodes(*axes)), times=graded(0, 0.5, 2 * n, 1.7)
        )
        found.append(error_of(result, example.exact))
    assert order(found) == pytest.approx(4, abs=0.15)
    assert found[-1] < 5e-6


def unconditional_problem(cells):
    """u = Π sin(πx_k/X_k)·e^{x}·cos(3t + 1), whose f does not vanish on the boundary."""
    mesh = box_mesh(cells)
    a, waves = (1.1, 0.8, 0.9)[: mesh.dim], [pi / size for size in mesh.lengths]

    def across(x):
        return np.exp(x[0]) * np.prod(
            np.broadcast_arrays(1, *(sin(k * s) for k, s in zip(waves[1:], x[1:], strict=True))),
            axis=0,
        )

    def shape(*x):
        return sin(pi * x[0]) * across(x)

    def rho(*x):
        return 1.5 + 0.5 * cos(2 * sum(x))

    def f(*point):
        *x, t = point
        stiffness = sum((a_k * k) ** 2 for a_k, k in zip(a, waves, strict=True)) - a[0] ** 2
        drift = 2 * pi * a[0] ** 2 * cos(pi * x[0]) * across(x)
        return ((stiffness - 9 * rho(*x)) * shape(*x) - drift) * cos(3 * t + 1)

    problem = cw.Problem(
        mesh, 1.0, rho=rho, a=a, f=f,
        u0=lambda *x: shape(*x) * cos(1), u1=lambda *x: -3 * shape(*x) * sin(1),
    )  # fmt: skip
    return problem, lambda *point: shape(*point[:-1]) * cos(3 * point[-1] + 1)


@pytest.mark.parametrize(("dim", "sizes"), [(1, (64, 128)), (2, (24, 48)), (3, (16, 32))])
def test_the_unconditional_scheme_is_fourth_order_with_forcing(dim, sizes):
    found = []
    for n in sizes:
        problem, exact = unconditional_problem((n,) * dim)
        result = cw.solve(problem, n // 2, options="-wave_scheme unconditional")
        found.append(problem.mesh.norm(result.u - exact(*np.ix_(*problem.mesh.nodes), 1.0)))
    assert order(found) == pytest.approx(4, abs=0.15)
    assert found[-1] < 5e-5


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(14,), (9, 8), (5, 6, 7)])
@pytest.mark.parametrize("inverse", ["lines", "fft"])
def test_the_two_level_form_gives_the_same_solution(cells, inverse, rng):
    """[two level meth1]–[two level meth2], with an f whose differences in time are exact."""
    mesh, steps, tau = box_mesh(cells), 5, 0.2
    reference = Reference(mesh)
    rho, u0, u1, *parts = (rng.uniform(0.5, 2, mesh.shape) for _ in range(6))
    u0 = u0 * reference.inside.reshape(mesh.shape)
    problem = cw.Problem(
        mesh, steps * tau, rho=rho, u0=u0, u1=u1, f=lambda *point: np.polyval(parts, point[-1])
    )
    result = cw.solve(
        problem, steps, options=f"-wave_scheme unconditional -wave_inverse {inverse}" + TIGHT
    )

    inside, average = reference.inside, reference.inner(reference.B)
    f2, f1, f0 = (np.linalg.solve(average, (reference.B @ part.ravel())[inside]) for part in parts)
    L, c2, one = -reference.laplacian(), np.diag(1 / rho.ravel()[inside]), np.eye(inside.sum())
    top, bottom = c2 @ (one - tau**2 / 12 * L @ c2), L - tau**2 / 12 * L @ c2 @ L
    generator = tau / 2 * np.block([[0 * one, top], [bottom, 0 * one]])
    state = np.concatenate([u0.ravel()[inside], (rho * u1).ravel()[inside]])
    for t in (np.arange(steps) + 0.5) * tau:
        mean = f0 + f1 * t + f2 * (t**2 + tau**2 / 4)
        free = [
            -(tau**2) / 12 * c2 @ (f1 + 2 * f2 * t),
            mean - tau**2 / 12 * (L @ c2 @ mean + 2 * f2),
        ]
        rhs = state + generator @ state + tau * np.concatenate(free)
        state = np.linalg.solve(np.eye(state.size) - generator, rhs)
    assert gap(result.u.ravel()[inside], state[: inside.sum()]) < 1e-10


@pytest.mark.parametrize(("cells", "scheme"), [((9, 8), "additive"), ((5, 6, 7), "product")])
def test_the_auxiliary_recurrence_gives_the_same_solution(cells, scheme, rng):
    """[3termrrb]–[tsynkov2], from our first two levels. A source at a node is f = B·f̃."""
    mesh, steps, tau, sigma = box_mesh(cells), 12, 0.03, 1 / 12
    reference, node = Reference(mesh, scheme=scheme), (3,) * len(cells)
    inside, rho = reference.inside, rng.uniform(0.5, 2, mesh.shape)
    u0 = rng.standard_normal(mesh.shape) * inside.reshape(mesh.shape)
    source = cw.PointSource([x[3] for x in mesh.nodes], lambda t: 1 + t)
    problem = cw.Problem(mesh, steps * tau, rho=rho, u0=u0, sources=[source])
    options = f"-wave_scheme {scheme}" + TIGHT
    first = cw.solve(problem.replace(end_time=tau), 1, options=options).u

    delta = np.zeros(mesh.shape)
    delta[node] = 1 / np.prod(mesh.spacing)
    B, rho = reference.inner(reference.B), rho.ravel()[inside]
    upper = -reference.inner(reference.A) - B * rho / (sigma * tau**2)
    v = first.ravel()[inside]
    old, b = (np.linalg.solve(B, upper @ level) for level in (u0.ravel()[inside], v))
    for m in range(1, steps):
        forcing = delta.ravel()[inside] * (1 + m * tau)
        old, b = b, (2 - 1 / sigma) * b - old - rho * v / (sigma * tau) ** 2 - forcing / sigma
        v = np.linalg.solve(upper, B @ b)
    assert gap(cw.solve(problem, steps, options=options).u.ravel()[inside], v) < 1e-10


@pytest.mark.parametrize(
    ("dim", "options", "reason"),
    [
        (3, "-wave_scheme additive", "s_N, which in 3D tends to a singular"),
        (3, "-wave_scheme numerov", "s_N, which in 3D tends to a singular"),
        (3, "-wave_scheme family -wave_beta 0 -wave_gamma 0", "s_N, which in 3D"),
        (2, "-wave_scheme family -wave_beta -4", "B_h is indefinite"),
        (3, "-wave_scheme family -wave_gamma 20", "B_h is indefinite"),
        (3, "-wave_scheme family -wave_theta -4", "A_h is indefinite"),
        (3, "-wave_scheme family -wave_kappa 1 -wave_beta 1", "either it or them"),
        (2, "-wave_scheme family -wave_gamma 1", "only β"),
        (1, "-wave_scheme family", "2D and 3D"),
        (2, "-wave_beta 1", "has no parameter beta"),
        (2, "-wave_scheme explicit2 -wave_sigma 0.1", "has no parameter sigma"),
        (2, "-wave_scheme additive -wave_inverse lines", "Use the FFT"),
        (2, "-wave_stepping local", "boundary data"),
    ],
)
def test_what_a_scheme_cannot_do_is_refused(dim, options, reason):
    with pytest.raises(cw.InputError, match=reason):
        cw.solve(manufactured(dim).problem(6), options=options)


@pytest.mark.parametrize(
    ("dim", "options", "operator"), [(2, "-wave_beta -2.9", "B_h"), (3, "-wave_kappa 0.26", "A_h")]
)
def test_a_nearly_singular_member_warns(dim, options, operator):
    with pytest.warns(cw.WaveWarning, match=f"{operator} is nearly singular"):
        cw.solve(manufactured(dim).problem(6), options="-wave_scheme family " + options)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ("-ksp_type cg", "not symmetric in any form"),
        ("-options_file steepest_descent", "not symmetric in any form"),
        ("-wave_inverse fft", "sines are not the eigenvectors"),
        ("-pc_python_type cwave_petsc.FFTPC", "sines are not the eigenvectors"),
        ("-wave_scheme additive", "needs a uniform mesh"),
        ("-wave_energy_monitor", "No energy is conserved"),
    ],
)
def test_what_a_rough_mesh_cannot_do_is_refused(options, reason, rng):
    with pytest.raises(cw.InputError, match=reason):
        cw.solve(manufactured(2).build(rough_mesh(rng, (8, 8))), options=options)

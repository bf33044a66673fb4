"""`create_matrices`: the entries, the shells' algebra, and the matrices in a KSP, TS and EPS."""

import contextlib

import numpy as np
import pytest
import scipy.linalg
from numpy import cos, exp, pi, sin

import cwave_petsc as cw
from cwave_petsc.parallel.grid import gathered
from cwave_petsc.parallel.runtime import PETSc
from tests.support import box_mesh, gap, order, slow, world

pytestmark = pytest.mark.parallel
FORMS = ["", "-wave_assemble"]


@pytest.fixture
def keep():
    """Takes PETSc objects, and destroys them on all ranks at once."""
    with contextlib.ExitStack() as stack:
        yield lambda made: (stack.callback(made.destroy), made)[1]


def coordinates(dm):
    return dm.getCoordinates().getArray(readonly=True).reshape(-1, dm.getDim()).T.copy()


def dense(mat, transposed=False):
    columns, (x, y) = [], mat.createVecs()
    for unit in np.eye(mat.getSize()[0]):
        x.setArray(unit[slice(*x.getOwnershipRange())])
        (mat.multTranspose if transposed else mat.mult)(x, y)
        columns.append(gathered(y))
    x.destroy()
    y.destroy()
    return np.transpose(columns)


def slope(*x):
    return 1 + 0.5 * x[0] + 0.2 * x[-1] ** 2


def graded_mesh(cells):
    even = [np.linspace(0, 1, n + 1) for n in cells]
    return cw.Mesh.from_nodes(*(x + 0.3 * x * (1 - x) for x in even))


CASES = {
    "plain": (cw.Problem(box_mesh((7, 4)), speed=2.0, a=(1, 0.7)), ""),
    "g": (cw.Problem(box_mesh((7, 4)), speed=2.0, g=1.0, density=slope), ""),
    "rigid": (cw.Problem(box_mesh((7, 4)), speed=2.0, rigid="all", density=3.0), ""),
    "graded": (cw.Problem(graded_mesh((7, 4)), speed=slope), ""),
    "mask": (cw.Problem(box_mesh((7, 4)), speed=1.0, mask=lambda x, y: x + y < 0.7), ""),
    "wide": (cw.Problem(box_mesh((7, 3)), rho=slope, periodic="y", rigid="left"), "-wave_order 8"),
    "explicit": (cw.Problem(box_mesh((7, 4)), rho=slope), "-wave_scheme explicit2"),
    "3D": (cw.Problem(box_mesh((5, 2, 3)), rho=slope, rigid="top"), "-wave_order 6"),
}


@pytest.mark.parametrize("case", CASES)
def test_shells_match_the_entries_and_know_their_symmetry(case, keep):
    problem, options = CASES[case]
    shells, entries = (keep(cw.create_matrices(problem, f"{options} {form}")) for form in FORMS)
    for name in ("stiffness", "averaging", "mass"):
        pair = [getattr(one, name) for one in (shells, entries)]
        parts = [keep(mat.createSubMatrix(shells.interior, shells.interior)) for mat in pair]
        for shell, assembled in (pair, parts):
            expected = dense(assembled)
            assert gap(dense(shell), expected) < 1e-13
            assert gap(dense(shell, transposed=True), expected.T) < 1e-13
            assert gap(gathered(keep(shell.getDiagonal())), np.diag(expected)) < 1e-13
            if shell is parts[0]:  # PETSc gives a submatrix the flag of the whole, until it changes
                shell.scale(2.0)
            assert shell.isSymmetricKnown() == (True, gap(expected.T, expected) < 1e-13)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_restricted", [False, True])
def test_the_algebra_of_the_matrices_is_that_of_their_entries(form, is_restricted, keep):
    with cw.create_matrices(cw.Problem(box_mesh((7, 3)), rho=slope), form) as made:
        a, m = (
            keep(mat.createSubMatrix(made.interior, made.interior) if is_restricted else mat.copy())
            for mat in (made.stiffness, made.mass)
        )
    stiffness, mass, total = dense(a), dense(m), keep(a.duplicate())
    assert not dense(total).any()
    a.copy(total)
    total.scale(2.0)
    total.shift(3.0)
    expected = 2 * stiffness + 3 * np.eye(len(mass))
    assert form or total.isSymmetric()
    total.axpy(-5.0, m, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    assert gap(dense(total), expected - 5 * mass) < 1e-14
    assert form or not total.isSymmetric()
    total.setDiagonal(keep(m.getDiagonal()))
    assert gap(np.diag(dense(total)), np.diag(mass)) < 1e-12
    assert np.array_equal(dense(a), stiffness)


def test_another_part_of_a_shell_multiplies(keep):
    made = keep(cw.create_matrices(CASES["g"][0]))
    sides = keep(made.interior.complement(*made.mass.getOwnershipRange()))
    part = keep(made.stiffness.createSubMatrix(made.interior, sides))
    x, y = map(keep, part.createVecs())
    x.set(1.0)
    part.mult(x, y)
    rows, columns = (np.concatenate(world().allgather(s.indices)) for s in (made.interior, sides))
    assert gap(gathered(y), dense(made.stiffness)[np.ix_(rows, columns)].sum(axis=1)) < 1e-13


def test_the_spectrum_is_the_schemes_symbol_and_has_no_false_modes(keep):
    problem = CASES["plain"][0]
    made = keep(cw.create_matrices(problem))
    inverses = scipy.linalg.eigvals(dense(made.mass), dense(made.stiffness)).real
    along = []
    for cells, h, a in zip(problem.mesh.cells, problem.mesh.spacing, problem.a, strict=True):
        second = 2 - 2 * cos(pi * np.arange(1, cells) / cells)
        along.append((2 * a / h) ** 2 * second / (1 - second / 12))
    assert (
        gap(np.sort(1 / inverses[abs(inverses) > 1e-12]), np.sort(np.add.outer(*along), None))
        < 1e-12
    )


def solved(matrix, rhs, keep):
    ksp, u = keep(PETSc.KSP().create()), keep(rhs.duplicate())
    ksp.setOperators(matrix)
    ksp.getPC().setType("jacobi" if matrix.getType() == "python" else "redundant")
    ksp.setGMRESRestart(300)
    ksp.setTolerances(rtol=1e-12)
    ksp.solve(rhs, u)
    assert ksp.getConvergedReason() > 0
    return u


def helmholtz_error(problem, options, exact, keep, f=None):
    """Of the solution for ω² = 3."""
    made = keep(cw.create_matrices(problem, options))
    matrix, rhs, x = keep(made.stiffness.copy()), keep(made.create_rhs()), coordinates(made.dm)
    matrix.axpy(-3.0, made.mass)
    if f:
        (nodal := keep(made.dm.createGlobalVec())).setArray(f(*x))
        made.averaging.mult(nodal, rhs)
    return world().allreduce(abs(solved(matrix, rhs, keep).array_r - exact(*x)).max(), max)


@pytest.mark.parametrize(
    ("mesh", "options", "size"),
    [
        (lambda cells: cw.Mesh((1, 1), cells), "", 3e-5),
        (graded_mesh, "-wave_assemble", 2e-4),
        (lambda cells: cw.Mesh((1, 1), cells), "-wave_assemble -wave_scheme additive", 3e-5),
        (lambda cells: cw.Mesh((1, 1), cells), "-wave_assemble -wave_order 6", 3e-5),
        (lambda cells: cw.Mesh((1, 1), cells), "-wave_assemble -wave_order 8", 3e-5),
    ],
)
def test_helmholtz_has_order_4_with_a_forcing_on_the_sides(mesh, options, size, keep):
    def exact(x, y):
        return exp(x + y) * sin(pi * x) * sin(pi * y)

    def f(x, y):
        first = 2 * pi * exp(x + y) * sin(pi * (x + y))
        return (2 * pi**2 - 2 - 3 * slope(x, y)) * exact(x, y) - first

    problems = [cw.Problem(mesh((7 * n, 5 * n)), rho=slope) for n in (2, 4)]
    errors = [helmholtz_error(problem, options, exact, keep, f) for problem in problems]
    assert order(errors) > 3.8 and errors[-1] < size


@pytest.mark.parametrize("rigid", ["", "top"])
def test_helmholtz_has_order_4_with_g_a_density_and_a_rigid_side(rigid, keep):
    """With the density exp(x), −∇·(∇u/d) is (u_x − Δu)/d. ρ and f slope across the rigid side."""

    def exact(x, y, t=0):
        return sin(2 * x + 1) * cos(3 * y)

    def f(x, y, t):
        return ((13 - 3 * (1 + y)) * exact(x, y) + 2 * cos(2 * x + 1) * cos(3 * y)) * exp(-x)

    medium = {"rho": lambda x, y: 1 + y + 0 * x, "density": lambda x, y: exp(x + 0 * y)}
    problems = [
        cw.Problem(cw.Mesh((1, 0.7), (7 * n, 5 * n)), f=f, g=exact, rigid=rigid, **medium)
        for n in (2, 4)
    ]
    errors = [helmholtz_error(problem, "-wave_assemble", exact, keep) for problem in problems]
    assert order(errors) > 3.8 and errors[-1] < 2e-5


@pytest.mark.parametrize("place", [0.0, 0.313])
def test_a_point_source_gives_the_greens_function(place, keep):
    source, k = cw.PointSource(place, np.cos), 3**0.5
    problem = cw.Problem(cw.Mesh(1, 41), speed=1.0, density=2.0, rigid="left", sources=[source])
    made = keep(cw.create_matrices(problem, "-wave_assemble"))
    made.stiffness.axpy(-(k**2), made.mass)
    u, (x,) = solved(made.stiffness, keep(made.create_rhs(1.0)), keep).array_r, coordinates(made.dm)
    exact = 2 * cos(1.0) * cos(k * place) * sin(k * (1 - x)) / (k * cos(k))
    assert abs(u - exact)[x > 0.6].max(initial=0) < 1e-5


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_restricted", [False, slow(True)])
def test_alpha2_steps_a_standing_wave(form, is_restricted, keep):
    made = keep(cw.create_matrices(cw.Problem(cw.Mesh((1, 1), (11, 9)), speed=2**-0.5), form))
    a, m, (x, y) = made.stiffness, made.mass, coordinates(made.dm)
    start = sin(pi * x) * sin(pi * y)
    if is_restricted:
        start = start[made.interior.indices - a.getOwnershipRange()[0]]
        a, m = (keep(mat.createSubMatrix(made.interior, made.interior)) for mat in (a, m))

    def residual(ts, t, u, v, acceleration, out):
        m.mult(acceleration, out)
        a.multAdd(u, out, out)

    def jacobian(ts, t, u, v, acceleration, shift_v, shift_a, matrix, preconditioner):
        a.copy(matrix)
        matrix.axpy(shift_a, m)

    ts, (u, v) = keep(PETSc.TS().create()), map(keep, a.createVecs())
    ts.setType("alpha2")
    ts.setI2Function(residual, keep(u.duplicate()))
    ts.setI2Jacobian(jacobian, keep(a.duplicate()))
    ts.setTimeStep(0.02)
    ts.setMaxSteps(25)
    u.setArray(start)
    ts.setSolution2(u, v)
    ts.solve(u)
    assert abs(u.array_r - start * cos(pi * ts.getTime())).max(initial=0) < 1e-3


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("is_restricted", [False, True])
@pytest.mark.parametrize("target", [0.0, 30.0])
def test_slepc_finds_no_false_modes(form, is_restricted, target, keep):
    slepc = pytest.importorskip("slepc4py.SLEPc")
    made = keep(cw.create_matrices(cw.Problem(cw.Mesh(1, 23), speed=1.0), form))
    mats = made.stiffness, made.mass
    eps = keep(slepc.EPS().create())
    eps.setOperators(
        *(
            keep(m.createSubMatrix(made.interior, made.interior)) if is_restricted else m
            for m in mats
        )
    )
    eps.setDimensions(3)
    eps.setTarget(target)
    eps.getST().setType("sinvert")
    ksp = eps.getST().getKSP()
    ksp.setType("gmres")
    ksp.setTolerances(rtol=1e-10)
    ksp.getPC().setType("jacobi")
    eps.solve()
    found = sorted(eps.getEigenvalue(k).real for k in range(3))
    assert found == pytest.approx((pi * np.arange(1, 4)) ** 2, rel=2e-4)


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"absorb": "top"}, "", "closed sides"),
        ({}, "-wave_absorb all", "closed sides"),
        ({"quality": 30.0, "reference_frequency": 1}, "", "without losses"),
        ({"mask": lambda x, y: x + 0 * y > 0}, "", "covers every interior node"),
        ({"g": 1.0}, "-wave_order 6", "needs g = 0"),
        ({"mesh": graded_mesh((7, 4))}, "-wave_order 6", "uniform mesh"),
        ({"speed": lambda x, y: 0.9 - x + 0 * y}, "", "speed"),
        ({}, "-wave_scheme unconditional", "depends on the time step"),
        ({}, "-wave_sigma 0.25", "-wave_sigma has no use"),
        ({}, "-wave_accuracy 0.01", "-wave_accuracy has no use"),
        ({}, "-wave_asemble", "Did you mean -wave_assemble"),
    ],
)
def test_what_the_matrices_cannot_hold_is_refused(changes, options, words):
    with pytest.raises(cw.InputError, match=words):
        cw.create_matrices(CASES["plain"][0].replace(**changes), options)


def test_an_option_that_nothing_reads_gets_a_warning():
    with pytest.warns(cw.WaveWarning, match="-ksp_type"):
        cw.create_matrices(CASES["plain"][0], "-ksp_type cg").destroy()

"""`solve_modes`, against exact frequencies and modes."""

import itertools
import sys

import numpy as np
import pytest
from numpy import cos, pi, sin
from scipy.optimize import brentq

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from tests.support import box_mesh, gap, launch, order, slow

pytest.importorskip("slepc4py")
parallel = pytest.mark.parallel
SQUARE = cw.Problem(cw.Mesh((1, 1), 17), speed=2.0)
UNEVEN = cw.Problem(box_mesh((19, 17)), speed=lambda x, y: 1 + x + 0 * y)


def box_frequencies(problem, count):
    """Of a uniform medium, from the half waves that fit along each axis."""
    halves = {
        ("fixed", "fixed"): np.arange(1, 13),
        ("rigid", "rigid"): np.arange(12),
        ("periodic", "periodic"): 2 * np.arange(-6, 7),
    }
    along = [
        a * halves.get(ends, np.arange(12) + 0.5) / (2 * length)
        for ends, a, length in zip(problem.ends, problem.a, problem.mesh.lengths, strict=True)
    ]
    return problem.speed * np.sort(np.linalg.norm(list(itertools.product(*along)), axis=1))[:count]


@parallel
@pytest.mark.parametrize(
    ("cells", "sides", "options", "expected", "size"),
    [
        ((23,), {}, "", 4, 2e-5),
        ((23,), {"rigid": "left"}, "-wave_order 6", 6, 1e-7),
        ((23,), {"periodic": "x"}, "-wave_order 8", 8, 1e-9),
        ((11, 13), {"a": (1, 0.8)}, "", 4, 5e-5),
        ((11, 13), {"rigid": "all", "density": 1e3}, "", 4, 1e-5),
        ((11, 13), {"periodic": "y", "rigid": "left"}, "-wave_scheme additive", 4, 5e-5),
        ((11, 13), {}, "-wave_scheme explicit2", 2, 5e-3),
        slow((7, 9, 6), {"rigid": "top"}, "", 4, 1e-4),
    ],
)
def test_the_modes_of_a_box_converge(cells, sides, options, expected, size):
    problems = [cw.Problem(box_mesh([n * k for n in cells]), speed=1.5, **sides) for k in (1, 2)]
    exact = box_frequencies(problems[0], 4)
    errors = [gap(cw.solve_modes(one, 4, options=options).frequencies, exact) for one in problems]
    assert order(errors) == pytest.approx(expected, abs=0.15) and errors[-1] < size


def layered_frequencies(depth, ratio, across=0.0):
    """The three lowest of speed 1 down to the depth and 2 from there to 1, with a ratio of their
    densities and a wavenumber across. u and u′/density are continuous."""

    def mismatch(frequency):
        upper, lower = np.emath.sqrt((2 * pi * frequency / np.array([1, 2])) ** 2 - across**2)
        first, second = upper * depth, lower * (1 - depth)
        return (sin(first) / upper * cos(second) / ratio + cos(first) * sin(second) / lower).real

    tried = np.linspace(0.011, 3, 200)
    changes = np.flatnonzero(np.diff(np.sign([mismatch(x) for x in tried])))[:3]
    return np.array([brentq(mismatch, *tried[k : k + 2], xtol=1e-14) for k in changes])


def layered(mesh, depth, ratio):
    def layers(lower):
        return lambda *x: np.where(x[-1] < depth, 1.0, lower) + 0 * x[0]

    return cw.Problem(mesh, speed=layers(2.0), density=None if ratio == 1 else layers(ratio))


@parallel
@pytest.mark.parametrize(
    ("depth", "ratio", "options", "expected", "size"),
    [
        (0.5, 1, "", 2, 2e-6),  # halfway between two nodes
        (0.4 + 1e-9, 1, "", 1, 2e-3),  # just past a node
        (0.43, 1, "-wave_sampling filtered", 2, 5e-8),
        (0.5, 2, "", 1, 2e-5),
        (0.43, 2, "-wave_sampling filtered", 1, 1e-5),
    ],
)
def test_the_modes_of_two_layers_converge(depth, ratio, options, expected, size):
    exact = layered_frequencies(depth, ratio)
    problems = [layered(cw.Mesh(1, cells), depth, ratio) for cells in (45, 405)]
    errors = [gap(cw.solve_modes(one, 3, options=options).frequencies, exact) for one in problems]
    assert order(errors, 9) > expected - 0.05 and errors[-1] < size


@parallel
def test_the_modes_of_a_layered_rectangle_converge():
    exact = np.sort([layered_frequencies(0.43, 1, n * pi / 0.8) for n in (1, 2)], None)[:3]
    problems = [layered(cw.Mesh((0.8, 1), (11 * n, 15 * n)), 0.43, 1) for n in (1, 2, 4)]
    found = [cw.solve_modes(one, 3, options="-wave_sampling filtered") for one in problems]
    errors = [gap(modes.frequencies, exact) for modes in found]
    assert order(errors) > 2 and errors[-1] < 2e-5


@parallel
@pytest.mark.parametrize("grading", [0, 0.3])
def test_smooth_media_keep_order_4(grading):
    """The speed 1 + x has u = √(1 + x)·sin(k ln(1 + x)), and the density exp(2x) has eˣ sin nπx."""
    meshes = [cw.Mesh.from_nodes(x + grading * x * (1 - x)) for x in map(unit_nodes, (21, 42))]
    (x,), k = meshes[1].nodes, pi / np.log(2)
    for medium, omega, shape in [
        ({"speed": lambda x: 1 + x}, np.hypot(k, 0.5), np.sqrt(1 + x) * sin(k * np.log1p(x))),
        (
            {"speed": 1, "density": lambda x: np.exp(2 * x)},
            np.hypot(pi, 1),
            np.exp(x) * sin(pi * x),
        ),
    ]:
        found = [cw.solve_modes(cw.Problem(mesh, **medium), 1) for mesh in meshes]
        errors = [gap(2 * pi * modes.frequencies, omega) for modes in found]
        assert order(errors) > 3.8 and errors[-1] < 1e-6
        assert gap(found[1].u[0], shape / shape.max()) < 3e-6


def unit_nodes(cells):
    return np.linspace(0, 1, cells + 1)


@parallel
def test_rigid_and_periodic_modes_are_the_field_itself():
    problem = cw.Problem(cw.Mesh((2, 0.7), (13, 9)), speed=340, rigid="all", periodic="y")
    modes, (x, y) = cw.solve_modes(problem, 5), np.ix_(*problem.mesh.nodes)
    assert modes.frequencies[0] == 0 and modes.u.shape == (5, 14, 10)
    assert gap(modes.u[:3], [cos(n * pi * x / 2) + 0 * y for n in range(3)]) < 1e-9


@parallel
def test_a_mask_makes_a_smaller_box():
    masked = cw.Problem(cw.Mesh((1, 1), (20, 13)), speed=UNEVEN.speed, mask=lambda x, y: x > 0.59)
    small = cw.Problem(cw.Mesh((0.6, 1), (12, 13)), speed=UNEVEN.speed)
    ours, theirs = cw.solve_modes(masked, 3), cw.solve_modes(small, 3)
    assert gap(ours.frequencies, theirs.frequencies) < 1e-11
    assert gap(ours.u[:, :13], theirs.u) < 1e-8 and not ours.u[:, 12:].any()


@parallel
def test_a_topography_is_a_mask():
    with pytest.warns(cw.WaveWarning, match="staircase"):
        modes = cw.solve_modes(SQUARE.replace(topography=5.01 / 17), 1)
    assert modes.frequencies == pytest.approx([np.hypot(1, 17 / 12)], 1e-4)


@parallel
def test_a_masked_drum_has_order_1_whatever_fills_the_mask():
    def is_outside(x, y):
        return np.hypot(x - 1.1, y - 1.1) > 1

    air = {"mask": is_outside, "density": lambda x, y: np.where(is_outside(x, y), 1.2, 1000)}
    found = [
        cw.solve_modes(cw.Problem(cw.Mesh((2.2, 2.2), n), speed=1, **air), 3) for n in (31, 93)
    ]
    bessel_zeros = [2.404826, 3.831706, 3.831706]
    errors = [gap(2 * pi * modes.frequencies, bessel_zeros) for modes in found]
    assert order(errors, 3) > 0.8 and errors[-1] < 0.012


@parallel
@pytest.mark.parametrize("options", ["", "-eps_gen_non_hermitian", "-eps_tol 1e-6"])
def test_no_copy_of_a_multiple_mode_is_missed(options):
    """A periodic cube has one mode of the frequency 0, then 6 and 12 equal ones."""
    problem = cw.Problem(cw.Mesh((1, 1, 1), 7), speed=1.0, periodic="all")
    modes = cw.solve_modes(problem, 19, options=options)
    assert gap(modes.frequencies, box_frequencies(problem, 19)) < 2e-3
    flat = modes.u[:, 1:, 1:, 1:].reshape(19, -1)
    products = flat @ flat.T
    assert gap(products, np.diag(np.diag(products))) < 1e-6


@parallel
def test_equal_modes_of_an_uneven_medium_do_not_depend_on_the_ranks():
    problem = SQUARE.replace(rho=lambda x, y: 1 + (x - 0.5) ** 2 + (y - 0.5) ** 2)
    modes, alone = cw.solve_modes(problem, 3), cw.solve_modes(problem, 3, comm=PETSc.COMM_SELF)
    assert modes.frequencies[1] == modes.frequencies[2]
    assert gap(modes.u[1], modes.u[2].T) < 1e-8 and gap(modes.u, alone.u) < 1e-8


@parallel
def test_near_is_measured_in_frequency_and_may_be_a_modes_own():
    problem = cw.Problem(cw.Mesh(1, 101), speed=2.0)
    assert cw.solve_modes(problem, 1, near=1.52).frequencies == pytest.approx([2], 1e-5)
    lowest = cw.solve_modes(problem, 7).frequencies
    assert gap(cw.solve_modes(problem, 3, lowest[5]).frequencies, lowest[4:]) < 1e-11
    target = f"-eps_target {(2 * pi * 6) ** 2}"
    assert gap(cw.solve_modes(problem, 3, options=target).frequencies, lowest[4:]) < 1e-11


@parallel
def test_all_modes_of_a_small_mesh_come_with_a_warning():
    with pytest.warns(cw.WaveWarning, match="too low"):
        modes = cw.solve_modes(cw.Problem(cw.Mesh(1, 6), speed=1.0), 5)
    second = 2 - 2 * cos(pi * np.arange(1, 6) / 6)
    assert gap(modes.frequencies, 3 / pi * np.sqrt(second / (1 - second / 12))) < 1e-12


@parallel
@pytest.mark.parametrize("scale", [1e-9, 1e7])
def test_the_units_do_not_matter(scale):
    problem = cw.Problem(cw.Mesh((scale, scale), 17), speed=1500.0, density=1e3)
    found = cw.solve_modes(problem, 3, options="-st_pc_type redundant").frequencies
    assert gap(found * scale / 750, cw.solve_modes(SQUARE, 3).frequencies) < 1e-11


@parallel
def test_it_works_without_mumps(monkeypatch):
    class Sys(PETSc.Sys):
        hasExternalPackage = staticmethod(lambda name: False)

    expected = cw.solve_modes(UNEVEN, 4, near=1.7).frequencies
    monkeypatch.setattr(PETSc, "Sys", Sys)
    assert gap(cw.solve_modes(UNEVEN, 4, near=1.7).frequencies, expected) < 1e-10


@parallel
@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (UNEVEN, "-eps_type arnoldi -eps_ncv 20"),
        (UNEVEN, "-eps_target 0 -st_type sinvert -eps_smallest_magnitude -eps_nev 5"),
        slow(UNEVEN, "-st_pc_type gamg"),
        slow(UNEVEN, "-st_ksp_type bcgs -st_pc_type bjacobi"),
        slow(UNEVEN, "-st_type shift"),
        slow(UNEVEN, "-eps_type gd"),
        slow(UNEVEN, "-eps_type jd"),
        slow(UNEVEN, "-eps_type subspace"),
        slow(UNEVEN, "-eps_type lapack"),
        slow(SQUARE, "-eps_type lobpcg"),
        slow(SQUARE, "-st_ksp_type cg -st_pc_type jacobi"),
    ],
)
def test_slepcs_options_give_the_same_modes(problem, options):
    ours, theirs = cw.solve_modes(problem, 3), cw.solve_modes(problem, 3, options=options)
    assert gap(theirs.frequencies, ours.frequencies) < 1e-8 and gap(theirs.u, ours.u) < 1e-5


@parallel
@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((UNEVEN.replace(absorb="top"), 2), cw.InputError, "closed sides"),
        ((UNEVEN.replace(quality=9.0), 2), cw.InputError, "without losses"),
        ((UNEVEN.mesh, 2), cw.InputError, "must be a Problem"),
        ((UNEVEN, 0), cw.InputError, "whole number"),
        ((UNEVEN, 289), cw.InputError, "288 unknowns"),
        ((UNEVEN, 2, -1), cw.InputError, "0 or more"),
        ((UNEVEN, 2, 1e3), cw.InputError, "no mode near"),
        ((UNEVEN, 2, 2, "-eps_target 3"), cw.InputError, "exclude each other"),
        ((UNEVEN, 2, 2, "-eps_smallest_real"), cw.InputError, "finds the lowest"),
        ((UNEVEN, 2, None, "-eps_largest_real"), cw.InputError, "other eigenvalues"),
        ((UNEVEN, 2, None, "-eps_gen_hermitian"), cw.InputError, "not symmetric"),
        ((UNEVEN, 2, None, "-eps_type lobpcg"), cw.InputError, "not symmetric"),
        ((UNEVEN, 2, None, "-eps_type none"), cw.InputError, "SLEPc cannot take"),
        ((UNEVEN, 2, None, "-wave_steps 5"), cw.InputError, "no use"),
        ((UNEVEN, 5, None, "-eps_max_it 1 -eps_ncv 6"), cw.SolveError, "did not converge"),
        ((UNEVEN, 2, None, "-st_ksp_type preonly -st_pc_type jacobi"), cw.SolveError, "residual"),
    ],
)
def test_bad_input_is_refused(arguments, error, words):
    with pytest.raises(error, match=words):
        cw.solve_modes(*arguments)


def test_what_modes_do_not_depend_on_gets_a_warning():
    with pytest.warns(cw.WaveWarning, match="u0, g, receivers"):
        modes = cw.solve_modes(SQUARE.replace(u0=1.0, g=1.0, receivers=[(0.5, 0.5)]), 1)
    assert modes.frequencies == pytest.approx([2**0.5], 1e-5)
    with pytest.warns(cw.WaveWarning, match="-eps_tolerance"):
        cw.solve_modes(SQUARE, 1, options="-eps_tolerance 1")


def test_a_missing_slepc_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "slepc4py.SLEPc", None)
    with pytest.raises(cw.InputError, match=r"pip install \.\[modes\]"):
        cw.solve_modes(SQUARE, 1)


@pytest.mark.slow
def test_importing_the_command_leaves_slepc_alone():
    program = "import sys, cwave_petsc.cli.main; assert 'slepc4py' not in sys.modules"
    assert launch("-c", program).returncode == 0

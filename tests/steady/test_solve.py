"""Steady states against the Rayleigh integral, modes, transfer matrices and an assembled matrix."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.linalg import spsolve

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from cwave_petsc.steady.focus import distances_from_sources
from cwave_petsc.steady.solver import SteadySolver
from experiments import steady_accuracy, steady_race
from experiments.draws.scene import Exact, Medium, Scene
from experiments.exact.box import FREE, OPEN, PERIODIC, RIGID, Axis
from experiments.exact.materials import Law, Material
from experiments.exact.radiators import by_rayleigh, flat_sheet, round_sheet
from experiments.exact.rooms import steady_room
from experiments.exact.series import Ball
from experiments.exact.transfer import Column, Layers
from tests.compact.terms.test_transducers import WATER, in_water, shape_and_sheet
from tests.support import options as given_options
from tests.support import order, slow, world

TONE = cw.Harmonic(0.5, 6e4, 0.3)


def error(found, true):
    return np.linalg.norm(found - true) / np.linalg.norm(true)


def beam(kind, dim, **more):
    shape, sheet = shape_and_sheet(kind, dim)

    def exact(points):
        response = by_rayleigh(WATER, [sheet], np.asarray(points))
        return response(np.array([1j * np.pi]))[0, 0] * 6e4 * np.exp(0.3j)

    return in_water(shape, TONE, **more).replace(end_time=None), exact


def nodes_of(mesh):
    return np.reshape(np.meshgrid(*mesh.nodes, indexing="ij"), (mesh.dim, -1)).T


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
@pytest.mark.parametrize("kind", ["disc", "bowl"])
@pytest.mark.parametrize("dim", [2, slow(3)])
def test_a_tilted_transducer_gives_the_rayleigh_integral(dim, kind, accuracy):
    problem, exact = beam(kind, dim)
    steady = cw.solve_steady(problem, f"-wave_accuracy {accuracy}")
    assert error(steady.at_receivers, exact(problem.receivers)) < accuracy
    nodes = nodes_of(problem.mesh)
    some = np.flatnonzero(np.isinf(distances_from_sources(problem, nodes, steady.blur)))
    some = some[:: some.size // 100 + 1]
    assert error(steady.u.ravel()[some], exact(nodes[some])) < accuracy


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        "", "-steady_ksp_type bcgs", "-options_file steady_stepping", "-wave_stepping corrected",
        "-wave_scheme product -wave_stepping leapfrog", "-wave_scheme product -ksp_type cg",
    ],
)  # fmt: skip
def test_each_method_gives_the_same_beam(options):
    problem, exact = beam("bowl", 2)
    steady = cw.solve_steady(problem, f"-wave_accuracy 0.01 {options}")
    assert error(steady.at_receivers, exact(problem.receivers)) < 0.01


@pytest.mark.parametrize("accuracy", [1e-2, 1e-3])
@pytest.mark.parametrize("mode", [(2, 1), (6, 5), slow((14, 11)), slow((2, 1, 1))])
def test_a_room_near_a_resonance_gives_its_modes(mode, accuracy):
    problem, exact = steady_race.room(mode)
    steady = cw.solve_steady(problem, f"-wave_accuracy {accuracy}")
    assert error(steady.at_receivers, exact) < accuracy


def test_the_ksp_takes_under_a_third_of_plain_steppings_steps():
    problem, exact = steady_race.room((2, 1))
    plain = steady_race.plain_steps(problem, exact, 0.01)
    assert cw.solve_steady(problem, "-wave_accuracy 0.01").steps < plain / 3


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["", "-steady_ksp_type gmres"])
def test_a_room_without_losses_is_planned_for_its_nearest_resonance(options):
    problem, exact = steady_race.room((2, 1), None, 1.0005)
    steady = cw.solve_steady(problem, f"-wave_accuracy 0.01 {options}")
    assert error(steady.at_receivers, exact) < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["-wave_accuracy 0.01", "", "-steady_ksp_type cg"])
def test_a_resonance_without_losses_is_refused(options):
    problem = steady_race.room((1, 1), None, 1.0)[0].replace(mesh=cw.Mesh(steady_race.ROOM[:2], 12))
    with pytest.raises(cw.SolveError, match="resonance"):
        cw.solve_steady(problem, options)


@pytest.mark.parametrize(
    ("options", "least"),
    [
        ("", 3.7), ("-wave_stepping corrected", 3.7), ("-wave_stepping leapfrog", 3.7),
        ("-options_file steady_implicit", 3.7), ("-steady_ksp_type cg", 3.7),
        ("-wave_scheme explicit2", 1.8),
    ],
)  # fmt: skip
def test_the_papers_schemes_keep_their_order_with_no_time_error(options, least):
    sides, source, receivers = (1.0, 0.8), (0.25, 0.2), [(0.75, 0.6), (0.75, 0.3), (0.5, 0.7)]
    box = Axis(0, 1, (FREE, RIGID)), Axis(0, 0.8, (RIGID, FREE))
    exact, errors = steady_room(Material(1), box, 1.08, source, receivers), []
    for cells in (16, 32):
        problem = cw.Problem(
            cw.Mesh(sides, cells), speed=1, rigid="right,top", receivers=receivers,
            sources=[cw.PointSource(source, cw.Harmonic(1.08))],
        )  # fmt: skip
        errors.append(error(cw.solve_steady(problem, options).at_receivers, exact))
    assert order(errors) > least
    assert errors[1] < (1e-3 if least > 2 else 0.03)


@pytest.mark.parallel
def test_the_field_solves_the_assembled_helmholtz_equation(rng):
    """Three-point differences, with any medium: at a node, a source is 1/h."""
    mesh = cw.Mesh(1, 60)
    speed = 1 + 0.2 * np.sin(rng.uniform(3, 6) * mesh.nodes[0])
    sources = [cw.PointSource(0.3, cw.Harmonic(2.3), 0.1), cw.PointSource(0.7, cw.Harmonic(2.3, 2))]
    problem, omega = cw.Problem(mesh, speed=speed, sources=sources), 2 * np.pi * 2.3
    steady = cw.solve_steady(problem, "-wave_scheme explicit2 -steady_ksp_rtol 1e-11")
    matrix = sparse.diags([-1.0, 2, -1], [-1, 0, 1], (59, 59)) * 60**2
    rhs = np.zeros(59, complex)
    rhs[[17, 41]] = 60 * np.exp(-0.1j * omega), 120
    exact = spsolve(
        (matrix - sparse.diags((omega / speed[1:-1]) ** 2)).tocsc().astype(complex), rhs
    )
    assert error(steady.u[1:-1], exact) < 1e-8


def plate(loss):
    """A plane wave through a plate of bone, in mm and µs."""
    law, nepers = Law(np.pi, 1), loss * 0.5 * np.log(10) / 200 / np.pi
    water, bone = Material(1.5, 1000, 0, law), Material(2.8, 1850, nepers, law)
    layers = Layers([0, 12, 12, 18.5, 18.5, 30], [water, water, bone, bone, water, water])

    def by_layer(outside, inside):
        return lambda x: np.where((x > 12) & (x < 18.5), inside, outside)

    problem = cw.Problem(
        cw.Mesh(30, 3000), speed=by_layer(1.5, 2.8), density=by_layer(1000, 1850), absorb="all",
        attenuation=by_layer(0, loss), attenuation_power=1, units="mm,us", receivers=[8, 25],
        sources=[cw.Transducer(cw.Disc(3, 1, 1), cw.Harmonic(0.5, 6e4))],
    )  # fmt: skip
    green = Column(layers, (OPEN, OPEN), np.array([3.0]), problem.receivers[:, 0])
    exact = np.ravel(green.green(np.array(1j * np.pi), np.zeros(1))) * 2j * np.pi * 6e4 / 1500
    return problem, exact


@pytest.mark.parametrize("options", ["", "-wave_stepping corrected"])
def test_a_lossy_plate_gives_its_transfer_matrix_and_takes_the_power_that_is_lost(options):
    problem, exact = plate(8)
    steady = cw.solve_steady(problem, f"-wave_accuracy 0.005 {options}")
    assert error(steady.at_receivers, exact) < 0.005
    reflected = exact[0] - 6e4 * np.exp(-5j * np.pi / 1.5)
    powers = np.abs([6e4, reflected, exact[1]]) ** 2 / (2 * 1000 * 1500)
    assert steady.intensity[2500] == pytest.approx(powers[2], rel=0.01)
    assert steady.heat.sum() * 1e-5 == pytest.approx(powers[0] - powers[1:].sum(), rel=0.015)


@pytest.mark.parametrize("ends", [(RIGID, RIGID), (PERIODIC, PERIODIC), (FREE, RIGID)])
def test_a_duct_gives_its_modes(ends):
    source, receivers = (0.31, 1.0), [(0.8, 3.3), (0.2, 4.5), (0.6, 2.4)]
    sides = {RIGID: {"rigid": "left,right"}, PERIODIC: {"periodic": "x"}, FREE: {"rigid": "right"}}
    problem = cw.Problem(
        cw.Mesh((1, 5), 20), speed=1, absorb="top,bottom", receivers=receivers,
        sources=[cw.PointSource(source, cw.Harmonic(1.37))], **sides[ends[0]],
    )  # fmt: skip
    exact = steady_room(Material(1), (Axis(0, 1, ends), Axis(0, 5)), 1.37, source, receivers)
    assert error(cw.solve_steady(problem, "-wave_accuracy 0.01").at_receivers, exact) < 0.01


@pytest.mark.parallel
def test_a_force_and_a_geophone_under_a_tilted_surface_give_their_images():
    """With k = ω: u = F·∇′G for the source's place, and v = −∇u/(iω·density)."""
    water, normal = Material(1.0, 2.0), np.array([-0.2, 1]) / np.hypot(0.2, 1)
    source, force, place = np.array([2.0, 1.9]), np.array([0.6, 0.8]), np.array([6.1, 2.6])

    def green(x, at):
        image = at - 2 * ((at - (0, 1)) @ normal) * normal
        distances = np.linalg.norm(x - np.array([at, image]), axis=1)
        return water.green(2, np.array(2j * np.pi), distances) @ [1, -1]

    def field(x):
        return (green(x, source + 1e-4 * force) - green(x, source - 1e-4 * force)) / 2e-4 / 2

    velocity = (field(place - (0, 1e-4)) - field(place + np.array([0, 1e-4]))) / 2e-4 / (4j * np.pi)
    problem = cw.Problem(
        cw.Mesh((8, 6), 20), speed=1, density=2, absorb="all", topography=lambda x: 1 + 0.2 * x,
        sources=[cw.PointSource(source, cw.Harmonic(1), direction=force)],
        receivers=[place, cw.Receiver(place, (0, 1))],
    )  # fmt: skip
    found = cw.solve_steady(problem, "-wave_accuracy 0.01").at_receivers
    assert found == pytest.approx([field(place), velocity], rel=0.015)


def test_a_cavity_in_open_space_is_found_out_and_planned_for():
    """A slow layer rings for long: nothing before the solve tells so."""
    layers = Layers([0, 2, 2, 3, 3, 5], [Material(x) for x in (1, 1, 0.08, 0.08, 1, 1)])
    problem = cw.Problem(
        cw.Mesh(5, 50), speed=lambda x: np.where((x > 2) & (x < 3), 0.08, 1), absorb="all",
        sources=[cw.PointSource(1, cw.Harmonic(0.801))], receivers=[2.45, 4],
    )  # fmt: skip
    green = Column(layers, (OPEN, OPEN), np.array([1.0]), problem.receivers[:, 0])
    exact = np.ravel(green.green(np.array(2j * np.pi * 0.801), np.zeros(1)))
    default, plain = (
        cw.solve_steady(problem, f"-wave_accuracy 0.01 {more}")
        for more in ("", "-options_file steady_stepping")
    )
    assert error(default.at_receivers, exact) < 0.01
    assert default.steps < plain.steps


@pytest.mark.parametrize("seed", [*range(6), 25, 52, *map(slow, (59, 83, 85, 91))])
def test_drawn_layers_and_ducts_are_within_the_accuracy(seed):
    """The later ones have fine meshes, or modes near their cut-off."""
    assert steady_accuracy.share_of_accuracy(seed) < 1


def test_a_receiver_beside_a_source_is_right():
    receivers = np.array([(2.2, 2.1), (2, 2.45), (3, 3)])
    problem = cw.Problem(
        cw.Mesh((4, 4), 8), speed=1, absorb="all", receivers=receivers,
        sources=[cw.PointSource((2, 2), cw.Harmonic(1))],
    )  # fmt: skip
    exact = Material(1).green(2, np.array(2j * np.pi), np.linalg.norm(receivers - 2, axis=1))
    assert cw.solve_steady(problem, "-wave_accuracy 0.01").at_receivers == pytest.approx(
        exact, 0.01
    )


@pytest.mark.parametrize("options", ["-wave_accuracy 0.05", "-wave_stepping corrected"])
def test_verify_measures_the_error(options):
    problem, exact = beam("disc", 2, cells=44)
    steady = cw.solve_steady(problem, f"{options} -wave_verify")
    assert steady.error == pytest.approx(error(steady.at_receivers, exact(problem.receivers)), 0.3)


def test_the_focus_is_that_of_the_rayleigh_integral():
    """The bowl's axis is tilted, and the mesh has 4 nodes in a wavelength."""
    apex, axis = np.array([6.0, 12]), np.array([0.8, 0.6])
    bowl = cw.Bowl(apex, apex + 24 * axis, 22)
    problem = cw.Problem(
        cw.Mesh((60, 54), (80, 72)),
        speed=1.5,
        density=1000,
        absorb="all",
        sources=[cw.Transducer(bowl, TONE)],
    )
    focus = cw.solve_steady(problem, "-wave_accuracy 0.002").focus()
    sheet = round_sheet(apex, axis, (0, 22), 1 / 24)

    def profile(start, direction, steps):
        response = by_rayleigh(WATER, [sheet], start + np.outer(steps, direction))
        return 6e4 * np.abs(response(np.array([1j * np.pi]))[0, 0])

    along = profile(apex, axis, steps := np.arange(10, 64, 0.02))
    peak = apex + steps[along.argmax()] * axis
    across = profile(peak, (0.6, -0.8), np.arange(-4, 4, 0.005))
    assert focus.pressure == pytest.approx(along.max(), rel=0.003)
    assert focus.position == pytest.approx(peak, abs=0.3)
    widths = [h * np.sum(x > along.max() / 2) for h, x in ((0.02, along), (0.005, across))]
    assert focus.size == pytest.approx(widths, rel=0.02)


def test_a_steered_array_arrives_in_phase():
    shapes = [cw.Rectangle((x, 1), (0, 1), 1) for x in np.arange(4, 20, 1.5)]
    array = [cw.Transducer(shape, cw.Harmonic(0.5)) for shape in shapes]
    problem = cw.Problem(cw.Mesh((24, 24), 48), speed=1.5, sources=array, absorb="all")
    steered = cw.steer(problem.replace(receivers=[(15, 14)]), (15, 14))
    distances = np.linalg.norm([np.subtract(x.position, (15, 14)) for x in shapes], axis=1)
    sheets = [flat_sheet(x.position, [(1, 0)]) for x in shapes]
    each = by_rayleigh(Material(1.5), sheets, steered.receivers)(np.array([1j * np.pi]))
    assert [x.delay for x in steered.sources] == pytest.approx((distances.max() - distances) / 1.5)
    found = cw.solve_steady(steered, "-wave_accuracy 0.005").at_receivers
    assert abs(found) == pytest.approx(np.abs(each).sum(), rel=0.01)


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["", "-wave_stepping corrected"])
def test_a_solve_that_ran_out_goes_on_from_its_checkpoint_on_other_ranks(options, shared_folder):
    (problem, exact), path = plate(8), shared_folder / "steady.cwave"
    options += " -wave_accuracy 0.01 -steady_ksp_rtol 1e-8 -options_file steady_stepping"
    whole = cw.solve_steady(problem, options)
    with pytest.raises(cw.SolveError, match="not converged after 4 iterations"):
        cw.solve_steady(problem, f"{options} -steady_ksp_max_it 4", checkpoint=path)
    with pytest.raises(cw.InputError, match="differs in its medium"):
        cw.solve_steady(problem.replace(speed=1.5), options, checkpoint=path)
    with (
        pytest.raises(cw.InputError, match="of a steady state"),
        cw.WaveSolver(cw.Problem(cw.Mesh(1, 8), 1, speed=1)) as solver,
    ):
        cw.load_checkpoint(solver, path)
    if world().rank == 0:
        resumed = cw.solve_steady(problem, options, comm=PETSc.COMM_SELF, checkpoint=path)
        assert error(resumed.u, whole.u) < 1e-4
        assert error(resumed.at_receivers, exact) < 0.01
        assert abs(resumed.iterations - whole.iterations) <= 1 < whole.iterations - 4


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"sources": []}, "", "Nothing makes a wave"),
        ({"sources": [cw.PointSource((1, 1), cw.Ricker(1))]}, "", "no Harmonic"),
        (
            {"sources": [cw.PointSource((1, 1), cw.Harmonic(f)) for f in (1, 2)]},
            "",
            "one frequency",
        ),
        ({"u0": 1}, "", "Take u0 out"),
        ({}, "-steady_ksp_type cg", "symmetric"),
        ({}, "-steady_ksp_type lsqr", "Use gmres"),
        ({}, "-steady_ksp_type nosuch", "nosuch"),
        ({}, "-steady_pc_type ilu", "no entries"),
        ({}, "-steady_ksp_type richardson -steady_ksp_norm_type none", "its residual"),
        ({}, "-wave_maps", "no use"),
        ({}, "-wave_steps 2", "A period cannot"),
        ({}, "-wave_steps 4 -wave_stepping corrected", "CFL"),
    ],
)
def test_bad_input_is_refused(changes, options, words):
    with pytest.raises(cw.InputError, match=words):
        cw.solve_steady(beam("disc", 2)[0].replace(**changes), f"-wave_accuracy 0.1 {options}")


def test_a_solve_that_stalls_or_blows_up_says_so():
    problem = beam("disc", 2, cells=44)[0]
    stuck = "-options_file steady_stepping -steady_ksp_richardson_scale 1e-9 -wave_periods 1"
    with pytest.raises(cw.SolveError, match="has stalled"):
        cw.solve_steady(problem, f"-wave_accuracy 0.1 -steady_ksp_rtol 1e-4 {stuck}")
    with pytest.raises(cw.SolveError, match="blow up"):
        cw.solve_steady(
            problem, "-wave_stepping leapfrog -wave_steps 4 -wave_check_stability false"
        )


def test_a_regions_focus_lies_on_its_edge_if_the_beam_only_fades_there():
    disc = cw.Transducer(cw.Disc((10, 1), (0, 1), 4), cw.Harmonic(1))
    problem = cw.Problem(cw.Mesh((20, 30), (80, 120)), speed=1, sources=[disc], absorb="all")
    steady = cw.solve_steady(problem, "-wave_accuracy 0.01")
    focus = steady.focus(within=lambda x, z: z >= 20)
    assert focus.position == pytest.approx((10, 20), abs=0.01)
    assert focus.pressure == pytest.approx(steady.amplitude[40, 80], rel=1e-3)


def test_plain_stepping_settles_in_a_room_with_a_mode_just_above_the_frequency():
    problem, exact = steady_race.room((2, 1), detuning=0.9)
    found = cw.solve_steady(problem, "-wave_accuracy 0.01 -steady_ksp_type richardson")
    assert np.linalg.norm(found.at_receivers - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.parametrize("depth", [0, 50, 300])
def test_geophones_near_a_force_under_a_free_top_give_the_hankel_functions(depth):
    ground, down, places = Material(2000, 1800), np.array([0, 1.0]), np.arange(530, 1300, 150)
    problem = cw.Problem(
        cw.Mesh((1500, 800), 50), speed=2000, density=1800, absorb="left,right,bottom",
        sources=[cw.PointSource((400, depth), cw.Harmonic(10), direction=down)],
        receivers=[cw.Receiver((x, depth), down) for x in places],
    )  # fmt: skip

    def green(below):
        return np.ravel(ground.green(2, np.array([[20j * np.pi]]), np.hypot(places - 400, below)))

    def curvature(below):
        return (green(below + 0.1) - 2 * green(below) + green(below - 0.1)) / 0.01

    exact = (curvature(0) + curvature(2 * depth)) / (1800**2 * 20j * np.pi)
    found = cw.solve_steady(problem, "-wave_accuracy 0.01").at_receivers
    assert np.linalg.norm(found - exact) < 0.01 * np.linalg.norm(exact)


def test_what_would_mislead_gets_a_warning():
    bowl = cw.Transducer(cw.Bowl((20, 1), (20, 31), 30), TONE)
    problem = cw.Problem(cw.Mesh((40, 50), 25), speed=1.5, sources=[bowl], absorb="all")
    with pytest.warns(cw.WaveWarning, match="too loose for the accuracy"):
        steady = cw.solve_steady(
            problem.replace(absorb="bottom"), "-wave_accuracy 0.001 -steady_ksp_rtol 0.3"
        )
    sparse_points = cw.Surface(np.linspace((10, 5), (30, 5), 6), 4)
    for act, words in [
        (steady.focus, "too few to read off"),
        (lambda: steady.intensity, "the problem its units"),
        (lambda: cw.steer(problem, (20, 20)), "cannot be steered"),
        (
            lambda: cw.solve_steady(
                problem.replace(receivers=[sparse_points]), "-wave_accuracy 0.1"
            ),
            "1.3 wavelengths apart",
        ),
    ]:
        with pytest.warns(cw.WaveWarning, match=words):
            act()


def test_a_beam_in_open_water_takes_little_more_than_its_crossing():
    problem, exact = beam("disc", 2)
    with given_options("-wave_accuracy 0.01"), SteadySolver(problem, world()) as solver:
        solver.solve()
        crossing = solver.times.crossing / solver.tone.period
        assert solver.steps / solver.stepper.steps < 1.2 * crossing + 16
        assert error(solver.field()[1], exact(problem.receivers)) < 0.01


def test_a_slow_disc_whose_chords_cancel_their_own_echoes_is_within_the_accuracy():
    """On the planner's few profiles, the echoes of its two sides cancel at this frequency."""
    medium = Medium([Material(1.5), Material(1.32)], ball=Ball(np.array([25.0, 25.0]), 8.17))
    sources, receivers = [cw.PointSource((5, 25), cw.Harmonic(0.5))], [(45, 25), (42, 35), (25, 46)]
    box = (Axis(0.0, 50.0, (OPEN, OPEN)),) * 2
    scene = Scene(box, (100, 100), None, medium, sources, receivers, frequency=0.5, run="steady")
    found = cw.solve_steady(scene.problem(), "-wave_accuracy 0.03").at_receivers
    assert error(found, Exact(scene).steady()) < 0.03

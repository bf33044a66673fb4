"""Free surfaces between the nodes, against images, series and flat walls."""

import numpy as np
import pytest
from scipy.spatial import KDTree

import cwave_petsc as cw
from cwave_petsc import plots
from cwave_petsc.accuracy import surface_trial
from cwave_petsc.accuracy.surface_plan import SurfacePlan
from cwave_petsc.discretization.axis import Axis
from cwave_petsc.discretization.medium.air import Air
from cwave_petsc.explicit.surface import barrier, ground
from cwave_petsc.explicit.surface.geometry import SurfaceGeometry
from cwave_petsc.io.fingerprint import differing_parts
from cwave_petsc.parallel.communicator import Communicator
from cwave_petsc.survey.identity import identity
from experiments import surface_profile, surfaces
from experiments.soft_bodies import hillside, soft_ball
from tests.support import gap, order, slow, solver_for, world
from tests.survey.imaging.test_adjoint import EXACT, dot_error, taylor_slopes

SHALLOW = np.array([0.02, 0.05, 0.1, 0.27])
ASKED = "-wave_accuracy 0.01"
HILL = hillside((0.3,), 0.05, SHALLOW, 6, np.linspace(2, 4.5, 4))
BELOW = HILL.problem.mesh.nodes[1][9]


def gather_error(ours, theirs):
    first, second = (cw.resample(one.times, one.traces, 0.05)[1] for one in (ours, theirs))
    return np.sqrt(np.mean(np.sum((first - second) ** 2, axis=1) / np.sum(second**2, axis=1)))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("case", "accuracy"),
    [
        (HILL, 1e-2),
        (HILL, 1e-3),
        (surfaces.CASES["a hillside of 6°, points 0.02 to 0.27 under it"](), 1e-3),
        (soft_ball(2, 1.0, 1.0, SHALLOW), 1e-2),
        slow(soft_ball(2, 1.0, 1.0, SHALLOW), 1e-3),
        slow(hillside((), 0.3, np.array([1.5, 3.0])), 1e-4),
        slow(soft_ball(3, 0.6, 0.8, SHALLOW[1:]), 1e-2),
        slow(soft_ball(3, 0.7, 0.7, np.full(2, 0.7)), 1e-3),
        slow(hillside((0.3, -0.2), 0.05, SHALLOW, 4, np.linspace(2, 2.6, 4)), 1e-2),
    ],
)
def test_hillsides_discs_and_spheres_meet_the_accuracy(case, accuracy):
    assert 0.01 < surfaces.error_ratio(case, accuracy) < 1


@pytest.mark.slow
def test_the_error_falls_faster_than_the_square_of_the_spacing(monkeypatch):
    case, found = soft_ball(2, 1.0, 1.0, np.full(3, 1.0), 1.5), []
    for spacing in (0.2, 0.1, 0.05):
        monkeypatch.setattr(SurfacePlan, "capped", lambda *_, h=spacing: np.full(2, h))
        found.append(1e-5 * surfaces.error_ratio(case, 1e-5))
    assert order(found) > 3
    assert found[-1] < 5e-5


def test_the_error_model_follows_a_planes_worst_reflection():
    for chains in surface_profile.planes().values():
        worst = np.abs([chain.errors() for chain in chains]).max(axis=0).reshape(-1, 3).max(axis=1)
        ratios = worst / surface_trial.reflection_error(surface_profile.THETAS[: worst.size])
        assert 0.2 < ratios.min() <= ratios.max() < 2.5


@pytest.mark.slow
def test_the_profile_is_the_one_that_the_experiment_fits():
    chains = [chain for some in surface_profile.planes().values() for chain in some]
    assert surface_profile.fitted(chains) == pytest.approx(barrier.RIPPLES, abs=1e-3)


@pytest.mark.parametrize("dim", [2, 3])
def test_a_mask_alone_gives_a_balls_distances_normals_and_curvature(dim, rng):
    problem = soft_ball(dim, 1.0, 0.5, [0.5]).problem
    axes = [Axis(0, 3.6, cells, (4, 4)) for cells in (36, 30, 41)[:dim]]
    normals = rng.standard_normal((50, dim))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    depths, centre = rng.uniform(-0.1, 0.4, 50), 1.8 + np.array([0.013, -0.021, 0.034])[:dim]
    geometry = SurfaceGeometry(Air(problem), axes, problem.a)
    feet = geometry.closest_points(centre + (1 + depths[:, None]) * normals)
    assert feet.depths == pytest.approx(depths, abs=2e-5)
    assert feet.normals == pytest.approx(normals, abs=1e-3)
    assert feet.bends == pytest.approx(1 - normals**2, abs=0.01)


UNDER_A_WALL = cw.Problem(
    cw.Mesh((5, 3), (40, 24)), 7, speed=1.0, absorb="left,right,bottom",
    sources=[cw.PointSource((2.6, 0.2), cw.Ricker(1))], receivers=[(0.1, 0.1), (4.9, 0.3), (4, 2)],
)  # fmt: skip
TALLER = cw.Mesh((5, 4), (40, 32), (0, -1))
_IN_AIR = np.broadcast_to(TALLER.nodes[1] <= 0, TALLER.shape)


@pytest.mark.parametrize(
    ("changes", "surface"),
    [
        ({"absorb": "bottom", "rigid": "left,right"}, {"topography": np.zeros(41)}),
        slow({"absorb": "bottom", "periodic": "x"}, {"topography": 0}),
        slow({"absorb": ()}, {"mask": lambda x, z: z < 0}),
        slow({"a": (1.3, 0.8)}, {"topography": 0}),
        slow({"density": lambda x, z: 1 + 0.3 * z, "quality": 30}, {"topography": 0}),
        slow({"speed": lambda x, z: np.where(z < 0, 0.01, 1 + 0.4 * z)}, {"topography": 0}),
        slow({}, {"mask": _IN_AIR, "speed": np.where(_IN_AIR, 0.2, 1.0)}),
        slow(
            {"sources": (), "u0": lambda x, z: z * np.exp(-10 * ((x - 2.6) ** 2 + z**2))},
            {"topography": 0},
        ),
    ],
)
def test_a_level_surface_between_the_nodes_is_a_free_wall(changes, surface):
    flat = UNDER_A_WALL.replace(**changes)
    ours = cw.solve(flat.replace(mesh=TALLER, **surface), options=ASKED)
    theirs = cw.solve(flat, options="-wave_accuracy 0.001")
    assert gather_error(ours, theirs) < 0.01
    assert not ours.u[:, :8].any()


@pytest.mark.slow
def test_a_duct_of_half_a_wavelength_is_one_between_free_walls():
    duct = UNDER_A_WALL.replace(
        mesh=cw.Mesh((5, 0.5), 8), receivers=[(4.5, 0.3)], absorb="left,right", absorb_cells=80
    )
    masked = duct.replace(mesh=TALLER, mask=lambda x, z: (z < 0) | (z > 0.5))
    theirs = cw.solve(duct, options="-wave_accuracy 1e-4")
    assert gather_error(cw.solve(masked, options=ASKED), theirs) < 0.01


def test_an_array_of_depths_is_the_spline_through_them():
    def hills(x):
        return 0.6 + 0.3 * np.sin(x)

    problem = HILL.problem.replace(topography=hills, receivers=[(4, 1), (5, 0.5)])
    problem = problem.replace(sources=[cw.PointSource((1, 1.2), cw.Ricker(1))])
    sampled = problem.replace(topography=hills(problem.mesh.nodes[0]))
    assert gather_error(*(cw.solve(one, options=ASKED) for one in (sampled, problem))) < 5e-4


@pytest.mark.slow
@pytest.mark.parametrize("sides", [{"absorb": ()}, {"absorb": "all"}])
def test_waves_do_not_grow_at_corners_or_where_the_surface_enters_the_pml(sides, monkeypatch):
    monkeypatch.setattr(SurfacePlan, "capped", lambda *_: np.full(2, 0.13))
    problem = cw.Problem(
        cw.Mesh((4, 4), 16), 400, speed=1.0, topography=lambda x: 0.2 + 0.7 * np.abs(x - 2.2),
        mask=lambda x, z: (np.abs(x - 1.03) < 0.4) & (np.abs(z + 0.3 * x - 3.1) < 0.1),
        sources=[cw.PointSource((2.5, 2), cw.Ricker(0.7))], receivers=[(2, 3.5)], **sides,
    )  # fmt: skip
    first, *_, last = np.array_split(cw.solve(problem, options=ASKED).traces[0], 4)
    assert last.std() < (1e-2 if sides["absorb"] else 1.3) * first.std()


def rough_survey(dim):
    mesh = cw.Mesh((900, 500, 600)[:: 4 - dim], (30, 12, 20)[:: 4 - dim])
    rng = np.random.default_rng(dim)
    problem = cw.Problem(
        mesh, 0.7, speed=1600 + mesh.nodes[-1] + 60 * rng.random(mesh.shape),
        absorb="left,right,bottom", topography=lambda x, *y: 90 + 50 * np.sin(x / 200),
    )  # fmt: skip
    x = np.array([100, 600, 750, 890])
    depths = problem.topography(x) + np.array([8, 3, 40, 300])
    points = np.column_stack([x, *[0.4 * x + 60] * (dim - 2), depths])
    return problem, [cw.Shot(cw.PointSource(points[0], cw.Ricker(12 - 2 * dim)), points[1:])]


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "lossy"), [slow(2, False), slow(2, True), slow(3, False)])
@pytest.mark.filterwarnings("ignore:.*near field")
def test_a_survey_under_hills_has_its_exact_adjoint(dim, lossy, rng):
    problem, shots = rough_survey(dim)
    problem = problem.replace(quality=40, density=problem.speed) if lossy else problem
    text = f"{EXACT} -wave_accuracy {0.01 if dim < 3 else 0.2} -wave_shot_ranks {world().size}"
    with cw.Survey(problem, shots, interval=0.004, options=text + " -wave_order 8") as survey:
        assert dot_error(survey, problem.speed, rng) < 1e-11
        if dim == 2:
            assert taylor_slopes(survey, problem.speed, rng) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_survey_under_a_hillside_meets_the_accuracy_in_another_speed():
    problem = HILL.problem.replace(speed=np.full(HILL.problem.mesh.shape, 1.04))
    shots = [cw.Shot(problem.sources, problem.receivers)]
    with cw.Survey(problem, shots, options="-wave_accuracy 0.003") as survey:
        traces = survey.record(np.ones(problem.mesh.shape))[0]
        assert HILL.errors(survey.times, traces).max() < 0.003
        own = identity(survey.engine)
    moved = problem.replace(topography=lambda x: problem.topography(x) - 1e-4)
    with cw.Survey(moved, shots, options="-wave_accuracy 0.003") as survey:
        assert differing_parts(own, identity(survey.engine)) == ["topography"]


@pytest.mark.parallel
def test_a_checkpoint_resumes_under_its_own_topography_only(shared_folder):
    with solver_for(HILL.problem, ASKED) as solver:
        for _ in range(90):
            solver.step()
        cw.save_checkpoint(solver, shared_folder / "c")
        solver.solve()
        traces = solver.getTraces()
    with solver_for(HILL.problem, ASKED) as solver:
        cw.load_checkpoint(solver, shared_folder / "c")
        solver.solve()
        assert gap(solver.getTraces(), traces) < 1e-5
        assert solver.getProblem().mask is None
    moved = HILL.problem.replace(topography=lambda x: HILL.problem.topography(x) - 1e-4)
    with solver_for(moved, ASKED) as solver, pytest.raises(cw.InputError, match="topography"):
        cw.load_checkpoint(solver, shared_folder / "c")


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"receivers": [(4, 2), (5, 1)]}, r"Receiver 2 at \(5, 1\) lies above .* is 2\.013\."),
        ({"topography": 1, "sources": cw.PointSource((1, 1), cw.Ricker(1))}, "lies on the ground"),
        ({"topography": 50}, "whole box lies above the ground"),
        ({"topography": np.zeros(7)}, r"shape \(7,\), but the mesh has \(25,\)"),
        ({"topography": np.full(25, np.nan)}, "finite"),
        ({"topography": lambda x, z: x}, r"function of \(x\)"),
        ({"topography": lambda x: np.where(x > 5, np.inf, 0)}, r"inf at \(5\.25\)"),
    ],
)
def test_bad_topography_is_refused(changes, message):
    with pytest.raises(cw.InputError, match=message):
        cw.solve(HILL.problem.replace(**changes), options=ASKED)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        (
            {},
            f"{ASKED} -wave_stepping corrected",
            "paper's schemes, so the edge of the ground is a staircase",
        ),
        ({"mask": np.eye(*HILL.problem.mesh.shape, 9)}, ASKED, "3 cells thick.*staircase"),
        ({"receivers": [(1.04, 0.88)]}, ASKED, "near field.*off by about"),
        ({"receivers": ()}, ASKED, "Within two cells of the free surface"),
        ({"u0": lambda x, z: np.exp(-9 * (x - 3) ** 2 - 9 * (z - 1.6) ** 2)}, ASKED, "Taper"),
        slow(
            {"mask": lambda x, z: np.hypot(x - 3, z - BELOW) < 2e-4}, ASKED, "misses a small part"
        ),
    ],
)
def test_what_cannot_hold_the_accuracy_is_warned_of_before_the_run(changes, options, message):
    problem = HILL.problem.replace(**changes)
    with pytest.warns(cw.WaveWarning, match=message), solver_for(problem, options) as solver:
        solver.setUp()


@pytest.mark.slow
def test_the_papers_schemes_take_topography_as_a_staircase():
    case = hillside((0.3,), 1.0, np.ones(2), 6)
    problem = case.problem.replace(mesh=cw.Mesh(case.problem.mesh.lengths, 160))
    with pytest.warns(cw.WaveWarning, match="staircase"):
        result = cw.solve(problem, options="-wave_stepping corrected")
    assert 0.01 < case.errors(result.times, result.traces).max() < 0.2


def test_the_pictures_draw_the_surface():
    panel = plots.plot_model(HILL.problem).axes[0]
    x, z = panel.collections[-1].get_paths()[0].vertices.T
    assert (np.ptp(x), z) == (pytest.approx(6), pytest.approx(0.513 + 0.3 * x, abs=0.01))


def test_a_shallow_source_does_not_leak_into_a_shallow_receiver():
    case = hillside((0.1,), 0.032, np.full(3, 0.016), 4.0, np.array([1.6, 2.0, 2.6]))
    assert surfaces.error_ratio(case, 0.05) < 1


def test_a_medium_of_whole_numbers_may_have_a_surface():
    speeds = (lambda x, z, kind=kind: np.where(z < 2, 1, 2).astype(kind) for kind in (int, float))
    whole, real = (cw.solve(HILL.problem.replace(speed=one), options=ASKED) for one in speeds)
    assert np.array_equal(whole.traces, real.traces)


@pytest.mark.parametrize("shape", [(70, 45), (21, 17, 19)])
def test_a_file_is_continued_from_the_nearest_ground_tile_by_tile(
    shape, rng, tmp_path, monkeypatch
):
    monkeypatch.setattr(ground, "_TILE_NODES", 200)
    spacing = (10.0, 13.0, 7.0)[-len(shape) :]
    np.save(tmp_path / "c.npy", speeds := rng.uniform(1500, 3000, shape))
    model = cw.read_model(tmp_path / "c.npy", spacing=spacing, axes="xyz"[: len(shape) - 1] + "z")
    depth = 0.4 * model.mesh.lengths[-1]

    def cliffs(*across):
        return depth * (1 + 0.9 * np.tanh(4 * np.sin(sum(across) / 60)))

    problem = cw.Problem(model.mesh, 1.0, speed=model, topography=cliffs)
    found = ground.in_ground(problem, Communicator()).speed(*model.mesh.nodes).ravel()
    points = np.stack(np.meshgrid(*model.mesh.nodes, indexing="ij"), -1).reshape(-1, len(shape))
    is_ground = points[:, -1] > cliffs(*points.T[:-1])
    order = np.argsort(speeds.ravel())
    taken = order[np.searchsorted(speeds.ravel()[order], found)]
    least = KDTree(points[is_ground]).query(points)[0]
    assert is_ground[taken].all() and least.max() > 8 * spacing[-1]
    assert np.linalg.norm(points[taken] - points, axis=1) == pytest.approx(least)

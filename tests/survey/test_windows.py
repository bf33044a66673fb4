"""Each shot's window of a wide model, and the model as Vecs of a DMDA."""

import contextlib

import numpy as np
import pytest
import segyio

import cwave_petsc as cw
from cwave_petsc.io.segy import write_section
from cwave_petsc.parallel.runtime import MPI
from cwave_petsc.survey.model_grid import ModelGrid
from cwave_petsc.survey.scheduling import evenly, in_runs
from tests.support import gap, slow, world
from tests.survey.imaging.test_adjoint import EXACT, dot_error, flat

COARSE = f"{EXACT} -wave_accuracy 0.1"


def wide(dim=2, **more):
    """Rough ground, with two shots at its left side and one far inside."""
    mesh = (
        cw.Mesh((16000, 400), (400, 14)) if dim == 2 else cw.Mesh((5000, 4000, 200), (100, 80, 5))
    )
    speed = 1800 + 0.5 * mesh.nodes[-1] + 150 * np.random.default_rng(3).random(mesh.shape)
    sides = "left,right,bottom" + ",front,back" * (dim == 3)
    problem = cw.Problem(mesh, 0.8 if dim == 2 else 0.4, speed=speed, absorb=sides, **more)
    places = [
        (x, *[y] * (dim - 2), 70)
        for x, y in ((330, 300), (500, 400), (3700 * (5 - dim) - 3700, 3100))
    ]
    offsets = np.outer([40, 150, 300], np.eye(dim)[0])
    return problem, [cw.Shot(cw.PointSource(x, cw.Ricker(9)), x + offsets) for x in places]


def hills(x):
    return 25 + 15 * np.sin(x / 170)


@pytest.mark.parallel
@pytest.mark.parametrize(("dim", "more"), [(2, {}), slow(2, {"topography": hills}), slow(3, {})])
@pytest.mark.filterwarnings("ignore:.*beside a free surface")
def test_windows_give_a_single_runs_traces_and_an_exact_transpose(dim, more, rng):
    problem, shots = wide(dim, **more)
    options = f"{EXACT} -wave_accuracy {0.01 if dim == 2 else 0.1}"
    with cw.Survey(problem, shots, interval=0.004, options=options) as survey:
        plan, data = survey.plan(), survey.record()
        assert dot_error(survey, problem.speed, rng) < 1e-11
    assert plan["windows"] == 2
    assert np.prod(plan["window_nodes"]) < 0.5 * np.prod(plan["computed_nodes"])
    alone = problem.replace(sources=shots[2].sources, receivers=shots[2].receivers)
    run = cw.solve(alone, options=f"-wave_accuracy {plan['accuracy'] / 3}")
    far = slice("topography" in more, None)  # the warning is of the first receiver
    assert gap(data[2][far], cw.resample(run.times, run.traces, 0.004)[1][far]) < plan["accuracy"]


@pytest.mark.parallel
def test_an_aperture_keeps_the_near_echoes_and_loses_the_far_ones(rng):
    mesh = cw.Mesh((6000, 600), (200, 20))
    shots = [cw.Shot(cw.PointSource((3000, 300), cw.Ricker(10)), [(3100, 280), (2950, 200)])]
    plain = cw.Problem(mesh, 1.3, speed=2000, absorb="all")
    walled = plain.replace(speed=lambda x, z: np.where(x > 3800, 3000, 2000) + 0 * z)
    with cw.Survey(plain, shots, interval=0.004) as survey:
        without = survey.record()[0]
    with cw.Survey(walled, shots, interval=0.004) as survey:
        assert gap(survey.record()[0], without) > 0.03
    with cw.Survey(
        walled, shots, interval=0.004, options=f"{EXACT} -wave_aperture 0.4km"
    ) as survey:
        assert gap(survey.record()[0], without) < 0.01
        assert (survey.plan()["aperture"], survey.plan()["cut_shots"]) == (400, 1)
        assert dot_error(survey, survey.nodal(), rng) < 1e-11
        gradient = survey.gradient([0.5 * without])[1]
    assert gradient[100].any() and not gradient[np.abs(mesh.nodes[0] - 3025) > 950].any()


@pytest.mark.parallel
@pytest.mark.parametrize("together", [False, slow(True)])
def test_vecs_give_what_arrays_give_on_one_rank(together):
    problem, shots = wide(density=lambda x, z: 1000 + z + 0 * x)
    speed, density = 1.01 * problem.speed, 1200 + 0.02 * problem.speed
    given = {"speed_bounds": (1700, 2300), "density_bounds": (900, 1500), "interval": 0.004}
    with cw.Survey(problem, shots, comm=MPI.COMM_SELF, options=COARSE, **given) as alone:
        data, light = alone.record(), alone.illumination(speed)
        value, expected = alone.gradient(data, speed, density=density, of=("speed", "density"))
        product = alone.hessian(speed) @ speed.ravel()
    options = f"{COARSE} -wave_shot_ranks {world().size if together else 1}"
    with cw.Survey(problem, shots, options=options, **given) as survey:
        vectors = [survey.vec(speed), survey.vec(density)]
        misfit, found = survey.gradient(
            data, vectors[0], density=vectors[1], of=("speed", "density")
        )
        assert misfit == pytest.approx(value, rel=1e-9)
        assert gap(flat(map(survey.nodal, found)), flat(expected)) < 1e-9
        assert found[0].getLocalSize() < 1.1 * speed.size / world().size
        vectors += [
            *found,
            survey.illumination(vectors[0]),
            hessian := survey.hessian(vectors[0]).mat,
        ]
        # Light falls on the active region's edge too, which is rounded to each rank's vectors.
        assert gap(survey.nodal(vectors[4]), light) < (5e-3 if together else 1e-9)
        hessian.mult(vectors[0], vectors[1])
        assert gap(survey.nodal(vectors[1]).ravel(), product) < 1e-9
        for owned in vectors:
            owned.destroy()


def test_shots_of_unequal_cost_are_shared_evenly(rng):
    for _ in range(50):
        costs, count = rng.lognormal(0, 1, rng.integers(1, 40)), rng.integers(1, 6)
        least = max(costs.max(), costs.sum() / count)
        for share, most in ((evenly, 2 - 1 / count), (in_runs, 1 + costs.max() / least)):
            shares = share(costs, count)
            assert sorted(n for some in shares for n in some) == list(range(costs.size))
            assert max(costs[list(some)].sum() for some in shares) <= most * least * (1 + 1e-9)
    assert evenly(np.array([3.0, 1, 1, 1]), 2) == [[0], [1, 2, 3]]


def test_a_model_that_no_wave_reaches_leaves_the_plan_as_it_is():
    problem, shots = wide()
    plans = []
    for speed in (
        problem.speed,
        np.where(problem.mesh.nodes[0][:, None] > 9000, 700, problem.speed),
    ):
        with cw.Survey(problem.replace(speed=speed), shots[:2]) as survey:
            plans.append([survey.plan()[key] for key in ("window_nodes", "steps")])
    assert plans[0] == plans[1]


def test_one_rank_streams_shots_in_the_order_that_is_given():
    taken = []
    with cw.Survey(*wide(), options="-wave_accuracy 0.1", comm=MPI.COMM_SELF) as survey:
        survey.stream(lambda number, traces: taken.append((number, traces)), numbers=[1, 2, 0])
        data = survey.record()
    assert [number for number, _ in taken] == [1, 2, 0]
    assert all(np.array_equal(traces, data[number]) for number, traces in taken)


def planned(problem, shots, **more):
    with cw.Survey(problem, shots, options="-wave_accuracy 0.1", **more) as survey:
        return survey.plan()


def test_shots_far_apart_need_no_finer_mesh_than_each_alone():
    """Errors add up along one shot's paths, and not over a model that none of them crosses."""
    piece = 1800 + 900 * np.random.default_rng(5).random((10, 6)).repeat(10, 0).repeat(4, 1)
    nodes = []
    for copies in (2, 40):
        speed = np.tile(piece, (copies, 1))
        cells = np.array(speed.shape) - 1
        problem = cw.Problem(cw.Mesh(30 * cells, cells), 0.8, speed=speed, absorb="all")
        places = [(x, 60) for x in (1500, 3000 * copies - 1500)]
        shots = [cw.Shot(cw.PointSource(x, cw.Ricker(6)), [(x[0] + 500, 60)]) for x in places]
        nodes.append(
            planned(problem, shots, speed_bounds=(1700, 2800))["computed_nodes"][0] / copies
        )
    assert nodes[1] < 1.05 * nodes[0]


def test_a_wavelength_as_long_as_the_model_needs_no_finer_mesh_than_a_short_one():
    mesh = cw.Mesh((3000, 1500), (100, 50))
    problem = cw.Problem(mesh, 3, speed=lambda x, z: 1500 + z * (z > 300) + 0 * x, absorb="all")
    receivers = np.linspace((100, 40), (2900, 40), 20)
    sizes = []
    for frequency in (0.5, 4):
        shots = [cw.Shot(cw.PointSource((700, 40), cw.Ricker(frequency)), receivers)]
        sizes.append(planned(problem, shots, speed_bounds=(1400, 3200))["computed_nodes"])
    assert np.prod(sizes[0]) <= np.prod(sizes[1])


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["", slow("-ksp_max_it 2")])
def test_migration_in_a_vec_gives_the_image_that_one_rank_finds_in_an_array(options):
    problem, shots = wide()
    given = {"mask": lambda x, z: z + 0 * x < 30, "remove_backscatter": True, "options": options}
    with cw.Survey(problem, shots, comm=MPI.COMM_SELF, options=COARSE) as alone:
        data = alone.record(1.01 * problem.speed)
        expected = cw.migrate(alone, data, **given)
    with cw.Survey(problem, shots, options=COARSE) as survey:
        found = cw.migrate(survey, data, speed := survey.vec(), **given)
        assert found.values.getLocalSize() < 1.1 * problem.speed.size / world().size
        assert gap(survey.nodal(found.values), expected.values) < 1e-8
        assert found.residuals == pytest.approx(expected.residuals)
        speed.destroy(), found.values.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("shape", [(7, 40), (40, 5), (4, 17, 5), (4, 5, 23)])
def test_all_ranks_write_one_section_in_segy(shape, shared_folder):
    mesh = cw.Mesh(12.5 * (np.array(shape) - 1), np.array(shape) - 1)
    values, grid = np.arange(np.prod(shape)).reshape(shape) / 4, ModelGrid(shape, world())
    write_section(world(), shared_folder / "a.sgy", mesh, grid.box, values[grid.box], "m")
    grid.destroy()
    with segyio.open(shared_folder / "a.sgy", ignore_geometry=True) as file:
        assert np.array_equal(file.trace.raw[:].reshape(shape), values)
        x, numbers = (file.attributes(k)[:] for k in (segyio.su.cdpx, segyio.su.cdp))
    assert np.array_equal(x, 125 * np.indices(shape[:-1])[0].ravel())
    assert np.array_equal(numbers, np.arange(x.size) + 1)


@pytest.mark.parallel
def test_wavelets_that_differ_between_the_ranks_are_refused():
    refused = pytest.raises(cw.InputError, match="wavelets differs between the ranks")
    expected = refused if world().size > 1 else contextlib.nullcontext()
    with cw.Survey(*wide(), options="-wave_accuracy 0.1") as survey, expected:
        twice = survey.record(wavelets=(2 + world().rank) * survey.wavelets)
        assert gap(twice, 2 * np.array(survey.record())) < 0.01

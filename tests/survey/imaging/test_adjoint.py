"""Born modelling and its transpose: against each other, differences, and single runs."""

import functools

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.discretization.medium.discrete import PositivityCorrection
from cwave_petsc.explicit import stored_wavefield
from cwave_petsc.survey import sensitivity
from tests.support import gap, slow, world

CELLS = {1: (61,), 2: (37, 29), 3: (11, 9, 10)}
LENGTHS = {1: (1200,), 2: (900, 700), 3: (330, 290, 310)}
EXACT = "-wave_storage exact"


def model(dim, frequency=10, **more):
    """A rough medium, with points near each other, near the open sides and in their corner."""
    mesh, rng = cw.Mesh(LENGTHS[dim], CELLS[dim]), np.random.default_rng(dim)
    speed = 1600 + 0.5 * mesh.nodes[-1] + 60 * rng.random(mesh.shape)
    if more.pop("matter", False):
        more |= {"density": 1000 + 0.8 * mesh.nodes[-1] + 100 * rng.random(mesh.shape)}
        more |= {"quality": 40 + 30 * rng.random(mesh.shape)}
    open_sides = {1: "xmax", 2: "left,right,bottom", 3: "left,right,front,back,bottom"}[dim]
    problem = cw.Problem(
        mesh, 0.9 if dim < 3 else 0.42, speed=speed, **{"absorb": open_sides} | more
    )

    def at(*shares):
        return np.array(shares[-dim:]) * mesh.lengths

    receivers = [at(0.3, 0.33, 0.12), at(0.7, 0.02, 0.31), at(1, 1, 0.99), at(0.5, 0.8, 0.6)]
    shots = [
        cw.Shot(cw.PointSource(at(0.3, 0.31, 0.1), cw.Ricker(frequency)), receivers),
        cw.Shot([cw.PointSource(at(0.1, 0.97, 0.9), cw.Ricker(frequency, 0.08))], receivers[1:]),
    ]
    return problem, shots[: 1 if dim == 3 else 2]


def flat(data):
    return np.concatenate([np.ravel(traces) for traces in data])


def dot_error(survey, speed, rng):
    jacobian = survey.jacobian(speed)
    change, data = rng.standard_normal(jacobian.shape[1]), rng.standard_normal(jacobian.shape[0])
    scattered = jacobian @ change
    data += scattered / scattered.std()  # or the product may nearly cancel
    return abs(change @ (jacobian.T @ data) / (scattered @ data) - 1)


def taylor_slopes(survey, speed, rng, size=8.0):
    data, change = survey.record(speed * 1.01), size * rng.standard_normal(speed.shape)
    misfit, gradient = survey.gradient(data, speed)

    def remainder(step):
        residual = flat(survey.record(speed + step * change)) - flat(data)
        return abs(residual @ residual / 2 - misfit - step * np.vdot(gradient, change))

    return -np.diff(np.log10([remainder(10.0**-k) for k in (1, 2, 3)]))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "matter"), [slow(1, True), (2, True), slow(2, False), slow(3, True)]
)
def test_the_transpose_is_exact_and_the_remainder_is_quadratic(dim, matter, rng):
    problem, shots = model(dim, matter=matter)
    options = f"{EXACT} -wave_accuracy {0.01 if dim < 3 else 0.1} -wave_shot_ranks {world().size}"
    with cw.Survey(problem, shots, interval=0.004, options=options + " -wave_order 8") as survey:
        assert dot_error(survey, problem.speed, rng) < 1e-11
        assert taylor_slopes(survey, problem.speed, rng) == pytest.approx(2, abs=0.05)


VARIETY = {
    "rigid and periodic": {"absorb": "bottom", "rigid": "top", "periodic": "x"},
    "open": {"absorb": "all"},
    "closed": {"absorb": (), "rigid": "right"},
    "anisotropic": {"a": (1.0, 0.8), "density": 2.5},
}


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", VARIETY)
def test_any_sides_within_bounds(name, rng):
    problem, shots = model(2, **VARIETY[name])
    options = f"{EXACT} -wave_order 8"
    with cw.Survey(problem, shots, speed_bounds=(1500, 2400), options=options) as survey:
        assert dot_error(survey, problem.speed, rng) < 1e-11
        assert taylor_slopes(survey, problem.speed, rng) == pytest.approx(2, abs=0.05)


@pytest.mark.slow
def test_through_a_stretched_axis_and_a_lifted_filter(rng, monkeypatch):
    lifts = []
    monkeypatch.setattr(
        sensitivity,
        "PositivityCorrection",
        lambda *given: lifts.append(1) or PositivityCorrection(*given),
    )
    mesh = cw.Mesh((400, 3000), (20, 300))
    speed = np.where(mesh.nodes[1] < 1300, 1500.0, 6500) + 20 * rng.random(mesh.shape)
    problem = cw.Problem(mesh, 1.9, speed=speed, absorb="left,right,bottom")
    shots = [cw.Shot(cw.PointSource((130, 900), cw.Ricker(8)), [(300, 40), (200, 2700)])]
    with cw.Survey(problem, shots, options=f"{EXACT} -wave_order 8 -wave_accuracy 0.03") as survey:
        plan = survey.plan()
        across, down = (plan["computed_nodes"] - np.sum(plan["layers"], axis=1)) / mesh.lengths
        assert down < 0.8 * across
        assert lifts
        assert dot_error(survey, speed, rng) < 1e-11
        assert taylor_slopes(survey, speed, rng) == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize("storage", ["sampled", slow("exact")])
def test_recomputing_changes_nothing(storage):
    problem, shots = model(2, matter=storage == "exact")
    options = f"-wave_storage {storage} -wave_order 8 -wave_shot_ranks {world().size}"
    with cw.Survey(problem, shots[:1], options=options) as survey:
        data = survey.record(1.02 * problem.speed)
        before = survey.plan()["steps_taken"]
        expected, plan = survey.gradient(data), survey.plan()
    assert plan["steps_taken"] - before == 2 * plan["steps"]
    for factor in (2.2, 1.45):
        budget = f" -wave_memory {factor * plan['array_bytes'] / 1000}kB"
        with cw.Survey(problem, shots[:1], options=options + budget) as survey:
            misfit, gradient = survey.gradient(data)
            assert survey.plan()["steps_taken"] > 2.4 * plan["steps"]
        assert misfit == expected[0]
        assert np.array_equal(gradient, expected[1])
    with pytest.raises(cw.InputError, match=r"needs at least .* MiB"):
        cw.Survey(problem, shots, options="-wave_memory 50kB")


@pytest.mark.parametrize(("segments", "checkpoints"), [(1, 0), (7, 0), (10, 1), (33, 3), (9, 20)])
def test_the_schedule_recomputes_the_least_possible(segments, checkpoints):
    @functools.cache
    def least(count, free):
        if count == 1 or not free:
            return count * (count - 1) // 2
        return min(k + least(count - k, free - 1) + least(k, free) for k in range(1, count))

    shelves, taped, runs = [0], [], 0
    for held, stops, segment in stored_wavefield.turns(segments, checkpoints):
        assert shelves[held] == stops[0]
        shelves[held:] = stops
        assert len(shelves) <= checkpoints + 1
        runs += segment - stops[0]
        taped.append(segment)
    assert taped == list(reversed(range(segments)))
    assert runs == least(segments, checkpoints)
    assert runs == pytest.approx(segments * stored_wavefield.extra_runs(segments, checkpoints))


@pytest.mark.parametrize(
    ("dim", "accuracy", "matter"),
    [(2, 0.01, False), slow(1, 0.01, True), slow(2, 0.001, True), slow(3, 0.1, True)],
)
def test_the_sampled_gradient_is_within_the_accuracy(dim, accuracy, matter, rng):
    problem, shots = model(dim, matter=matter)
    found = {}
    for storage in ("exact", "sampled"):
        options = f"-wave_storage {storage} -wave_accuracy {accuracy} -wave_order 8"
        with cw.Survey(problem, shots, interval=0.002, options=options) as survey:
            if storage == "exact":  # with noise that a sampled tape would alias
                data = survey.record(problem.speed * rng.uniform(1, 1.04, problem.mesh.shape))
                data = [x + 0.1 * x.std() * rng.standard_normal(x.shape) for x in data]
            found[storage] = survey.gradient(data)[1]
            assert (survey.plan()["steps_per_record"] > 1) == (storage == "sampled")
    error = np.linalg.norm(found["sampled"] - found["exact"]) / np.linalg.norm(found["exact"])
    assert error < accuracy


@pytest.mark.parallel
def test_the_petsc_matrix_is_the_operator(rng):
    problem, shots = model(2)
    with cw.Survey(problem, shots, options="-wave_order 8") as survey:
        jacobian = survey.jacobian()
        change, data = jacobian.mat.createVecs()
        given = rng.standard_normal(jacobian.shape[1])
        change.setArray(given[slice(*change.getOwnershipRange())])
        jacobian.mat.mult(change, data)
        jacobian.mat.multTranspose(data, change)
        survey.record(1.01 * problem.speed)  # which must leave the Jacobian where it is
        scattered = jacobian @ given
        for vector, expected in ((data, scattered), (change, jacobian.T @ scattered)):
            assert (
                gap(np.concatenate(world().allgather(vector.getArray().copy())), expected) < 1e-12
            )
            vector.destroy()
        jacobian.mat.destroy()


@pytest.mark.parallel
def test_a_misfit_of_ones_own(rng):
    problem, shots = model(2)

    def energy(recorded, observed):
        return np.sum(recorded**4) / 4, recorded**3

    def fails(recorded, observed):
        return 0.0, recorded[: 9 if len(recorded) == 4 else 1]

    with cw.Survey(problem, shots, options="-wave_order 8") as survey:
        data = survey.record()
        value, gradient = survey.gradient(data, misfit=energy)
        assert value == pytest.approx(np.sum(flat(data) ** 4) / 4)
        assert gap(gradient.ravel(), survey.jacobian().T @ flat(data) ** 3) < 1e-5
        assert survey.gradient(data)[0] == 0
        with pytest.raises(cw.InputError, match="A misfit must return"):
            survey.gradient(data, misfit=fails)


def with_surfaces_and_directions(dim, **more):
    problem = model(dim, matter=True, **more)[0]

    def at(*shares):
        return np.array(shares[-dim:]) * problem.mesh.lengths

    way, width = at(0.2, -0.3, 0.5), problem.mesh.lengths[0] / 4
    receivers = [
        cw.Receiver(at(0.4, 0.6, 0.2), way),
        at(0.7, 0.1, 0.5),
        cw.Disc(at(0.5, 0.8, 0.85), way, width),
        cw.Receiver(at(0.3, 0.33, 0.13), way[::-1]),
    ]
    bowl = cw.Bowl(at(0.5, 0.2, 0.55), at(0.6, 0.7, 0.6), width)
    sources = [
        cw.PointSource(at(0.3, 0.31, 0.1), cw.Ricker(10), direction=way),
        cw.Transducer(bowl, cw.Ricker(10), 0.02, 1e-2),
    ]
    return problem, [cw.Shot(sources, receivers), cw.Shot(sources[1], receivers[:2])][: 4 - dim]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "more"), [(2, {}), slow(2, {"topography": lambda x: 20 + 0.04 * x}), slow(3, {})]
)
@pytest.mark.filterwarnings("ignore:.*beside a free surface")
def test_transducers_forces_and_geophones_pass_the_dot_test(dim, more, rng):
    problem, shots = with_surfaces_and_directions(dim, **more)
    options = f"{EXACT} -wave_accuracy 0.03 -wave_shot_ranks {world().size}"
    with cw.Survey(problem, shots, options=options) as survey:
        assert dot_error(survey, problem.speed, rng) < 1e-10
        if dim == 2:
            assert taylor_slopes(survey, problem.speed, rng).min() > 1.9


@pytest.mark.parametrize(
    "options", ["-wave_accuracy 0.003", "-wave_accuracy 0.003 -wave_stepping corrected"]
)
@pytest.mark.filterwarnings("ignore:The accuracy does not hold")
def test_a_survey_records_them_as_a_single_run_does(options):
    problem, shots = with_surfaces_and_directions(2)
    problem = problem.replace(
        speed=lambda x, z: 1600 + z / 2, density=lambda x, z: 1000 + x, quality=None
    )
    alone = cw.solve(
        problem.replace(sources=shots[0].sources, receivers=shots[0].receivers), options=options
    )
    with cw.Survey(problem, shots, options=options) as survey:
        traces, expected = (
            survey.record()[0],
            cw.resample(alone.times, alone.traces, survey.interval)[1],
        )
        assert gather_error(traces[:3], expected[:3]) < 0.003
        if "corrected" not in options:
            assert gap(traces[3], expected[3]) < 0.003
            with pytest.warns(cw.WaveWarning, match="holds each transducer's velocity"):
                survey.record(1.03 * survey.nodal())

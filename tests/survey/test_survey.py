"""A survey's traces, against single runs; its plan; and what it refuses."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.parallel.runtime import PETSc
from tests.support import gap, slow, world
from tests.survey.imaging.test_adjoint import flat, model

EIGHTH = "-wave_order 8"  # whose kernels the other tests have compiled


def single_runs(problem, shots, interval, accuracy=5e-4):
    runs = (
        cw.solve(
            problem.replace(sources=x.sources, receivers=x.receivers),
            options=f"-wave_accuracy {accuracy}",
        )
        for x in shots
    )
    return np.vstack([cw.resample(run.times, run.traces, interval)[1] for run in runs])


@pytest.mark.parametrize(
    ("dim", "matter", "bounds"),
    [(2, False, None), (2, False, (1100, 3000)), slow(2, True, (1500, 2500)), slow(1, True, None)],
)
def test_the_traces_have_the_accuracy(dim, matter, bounds):
    """Within bounds, in a medium that is rougher and slower than the problem's."""
    problem, shots = model(dim, matter=matter)
    speed = problem.speed
    if bounds:
        speed = np.where(problem.mesh.nodes[-1] < 250, bounds[0], bounds[1]) + 0 * speed
    with cw.Survey(problem, shots, interval=0.003, speed_bounds=bounds, options=EIGHTH) as survey:
        data = survey.record(speed)
    assert survey.times[-1] == pytest.approx(0.9)
    assert (
        gather_error(np.vstack(data), single_runs(problem.replace(speed=speed), shots, 0.003))
        < 0.01
    )


def test_a_speed_far_from_the_plan_gets_its_own_or_is_refused():
    problem, shots = model(2)
    with cw.Survey(problem, shots, interval=0.003, options=EIGHTH) as survey:
        before = survey.record()
        for factor in (0.7, 1.5):
            expected = single_runs(problem.replace(speed=factor * problem.speed), shots, 0.003)
            assert gather_error(np.vstack(survey.record(factor * problem.speed)), expected) < 0.01
        with pytest.warns(cw.WaveWarning, match="Give speed_bounds"):
            survey.gradient(before, 1.5 * problem.speed)
        assert np.array_equal(flat(survey.record()), flat(before))
    with (
        cw.Survey(problem, shots, speed_bounds=(1500, 2100), options=EIGHTH) as survey,
        pytest.raises(cw.InputError, match="planned for 1500 to 2100"),
    ):
        survey.record(1.5 * problem.speed)


def test_an_array_that_is_changed_in_place_is_another_speed():
    problem, shots = model(2)
    with cw.Survey(problem, shots, options=EIGHTH) as survey:
        speed = problem.speed.copy()
        before = flat(survey.record(speed))
        speed *= 1.02
        assert gap(flat(survey.record(speed)), before) > 0.01


def test_a_shot_on_a_long_line_is_computed_only_where_it_matters():
    """A uniform medium leaves the boxes no slack."""
    problem = cw.Problem(cw.Mesh((20000, 1500), (200, 15)), 1.0, speed=2000, absorb="all")
    receivers = [(9000 + x, 700) for x in (300, 900, 1650)] + [(19000, 700)]
    shots = [cw.Shot(cw.PointSource((9000, 640), cw.Ricker(10)), receivers)]
    with cw.Survey(problem, shots, interval=0.003, options=EIGHTH) as survey:
        (traces,), light = survey.record(), survey.illumination()
    assert not traces[3].any()
    assert np.count_nonzero(light) < 0.35 * light.size
    near = problem.replace(mesh=cw.Mesh((4000, 1500), (40, 15), (7500, 0)))
    expected = single_runs(near, [cw.Shot(shots[0].sources, receivers[:3])], 0.003)
    assert gather_error(traces[:3], expected) < 0.01
    acceleration = np.diff(expected[1], 2) / 0.003**2
    assert light[99, 7] == pytest.approx(0.003 * acceleration @ acceleration, rel=0.03)


@pytest.mark.parallel
def test_groups_of_any_size_agree(rng):
    problem, (one, other) = model(2)
    shots = [one, other, cw.Shot(cw.PointSource((450, 90), cw.Ricker(9)), one.receivers), other]
    found = []
    for comm, ranks in ((PETSc.COMM_SELF, 1), (None, 1), (None, world().size)):
        with cw.Survey(
            problem, shots, options=f"{EIGHTH} -wave_shot_ranks {ranks}", comm=comm
        ) as survey:
            data, counts = survey.record(1.02 * problem.speed), []
            found.append(
                [flat(data), *survey.gradient(data, progress=counts.append), survey.illumination()]
            )
        assert counts[-1] == 4
    for results in found[1:]:
        assert max(map(gap, results, found[0])) < 2e-4


@pytest.mark.parallel
def test_an_error_in_one_shot_reaches_all_ranks():
    problem, shots = model(2)

    def take(number, traces):
        if number == 1:
            raise ZeroDivisionError("my own words")

    with cw.Survey(problem, 3 * shots, options=EIGHTH) as survey:
        with pytest.raises(ZeroDivisionError, match="my own words"):
            survey.stream(take)
        assert len(survey.record()) == 6


@pytest.mark.parallel
@pytest.mark.parametrize(("value", "word"), [(np.nan, "hold NaN"), (0.0, "are dead")])
def test_bad_traces_are_left_out_with_a_word(value, word):
    problem, shots = model(2)
    with cw.Survey(problem, shots, options=EIGHTH) as survey:
        data, mended = survey.record(1.02 * problem.speed), survey.record(1.02 * problem.speed)
        data[1][2, slice(None) if value == 0 else 7], mended[1][2] = value, survey.record()[1][2]
        with pytest.warns(cw.WaveWarning, match=f"{word}.*: 1 of 7, .* receiver 3 of shot 2"):
            found = survey.gradient(data)
        assert max(map(gap, found, survey.gradient(mended))) < 1e-6


@pytest.mark.parallel
def test_data_that_does_not_fit_is_refused_before_a_step():
    problem, shots = model(2)
    with cw.Survey(problem, shots, interval=0.004, options=EIGHTH) as survey:
        good = [np.ones((4, 226)), np.ones((3, 226))]
        for data, words in [
            (good[:1], "has 1 shots, and the survey 2"),
            ([good[0], good[0]], "one trace for each receiver"),
            ([good[0], good[1].T], "Transpose it"),
            ([good[0], np.ones((3, 451))], "data's interval and end time"),
            ([good[0], 1j * good[1]], "real numbers"),
            ([np.nan * x for x in good], "No trace is left"),
            (3.0, "a list with an array"),
        ]:
            with pytest.raises(cw.InputError, match=words):
                survey.gradient(data)
        assert survey.plan()["steps_taken"] == 0


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"options": "-wave_sampling point"}, "-wave_sampling point has no use.*-wave_scheme"),
        ({"options": "-wave_maps"}, "is for a single run"),
        ({"options": "-wave_shot_ranks 5"}, "no whole groups of 5"),
        ({"options": "-wave_memory 4"}, "size with its unit"),
        ({"options": "-wave_steps 20"}, "unstable"),
        ({"interval": 4}, "longer than the run"),
        ({"speed_bounds": (3000, 1000)}, "the least, then the greatest"),
        ({"speed_bounds": (1.4, 5)}, "check the units"),
        ({"shots": []}, "one or more Shot"),
        (
            {"shots": [cw.Shot(cw.PointSource((9, 9), cw.Ricker(9)), [(5, 800)])]},
            "Shot 1: Receiver 1",
        ),
        ({"shots": [cw.Shot(cw.PointSource((9, 0), cw.Ricker(9)), [(5, 80)])]}, "Dirichlet side"),
        ({"problem": model(2, u0=1.0)[0]}, "start from rest"),
    ],
)
def test_bad_surveys_are_refused(changes, words):
    problem, shots = model(2)
    given = {"problem": problem, "shots": shots} | changes
    with pytest.raises(cw.InputError, match=words):
        cw.Survey(**given | {"options": f"{EIGHTH} {changes.get('options', '')}"})


@pytest.mark.slow
def test_air_is_held_and_has_no_gradient(rng):
    from tests.survey.imaging.test_adjoint import dot_error

    problem, shots = model(2)
    air = np.broadcast_to(problem.mesh.nodes[1] < 30, problem.mesh.shape)
    problem = problem.replace(mask=air, speed=np.where(air, 340, problem.speed))
    text = f"{EIGHTH} -wave_storage exact"
    with cw.Survey(problem, shots, speed_bounds=(1500, 2200), options=text) as survey:
        gradient = survey.gradient(survey.record(1.02 * problem.speed), problem.speed)[1]
        assert (gradient[air].any(), gradient[~air].all()) == (False, True)
        assert dot_error(survey, problem.speed, rng) < 1e-11

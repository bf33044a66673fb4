"""The part of the record that an accuracy refers to, and the warning of a dear run."""

import warnings

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import FLOOR, WINDOW_FLOOR, gather_error, warn_if_faint
from cwave_petsc.parallel.runtime import MPI
from experiments.accuracy import outcome
from tests.discretization.test_beside_jumps import changed
from tests.explicit.test_links import CASES
from tests.support import gap, slow, solver_for, world

ECHO = CASES["pulse-echo of a speckle"]
# A weak interface, whose echo comes well after the direct wave.
WEAK = changed(
    CASES["strip in the open"],
    sources=[cw.PointSource((15, 4), cw.ToneBurst(0.5, 3))],
    receivers=[(17, 3), (12, 4.5)],
    end_time=26.0,
    after=11.0,
)


def test_a_trace_that_holds_almost_nothing_is_measured_against_the_floor():
    exact = np.array([[3.0, 4.0], [0.3, 0.4], [0.0, 1e-9]])
    errors = np.array([[0.05, 0], [0, 0.005], [0.05 * FLOOR, 0]])
    assert gather_error(exact + errors, exact) == pytest.approx(0.01)


def test_only_the_kept_samples_count_and_an_empty_window_has_a_floor():
    exact, errors, kept = np.array([[1.0, 0.01]]), np.array([[0.3, 1e-4]]), np.array([False, True])
    assert gather_error(exact + errors, exact, kept) == pytest.approx(0.01)
    exact[0, 1] = 0
    assert gather_error(exact + errors, exact, kept) == pytest.approx(1e-4 / WINDOW_FLOOR)


def test_a_weak_echo_holds_only_if_the_accuracy_is_asked_for_it():
    whole = WEAK._replace(exact=changed(WEAK, after=None).exact)
    result = cw.solve(WEAK.problem, options=whole.options)
    exact = WEAK.exact(result.times)
    assert gather_error(result.traces, exact) < 0.01
    assert gather_error(result.traces, exact, result.times >= 11) > 0.02
    found = outcome(WEAK, "-wave_verify")
    assert not found.warnings
    assert 0.02 < found.share < 1
    assert found.verified == pytest.approx(1, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["-wave_stepping corrected", "-wave_sigma 0.25 -wave_time_warp"])
def test_a_scheme_is_planned_for_the_echo_too(scheme):
    found = outcome(changed(WEAK, 0.03), scheme)
    assert not found.warnings
    assert found.share < 1


def test_a_pulse_echo_says_and_verifies_what_follows_its_own_pulse(tmp_path):
    text = f"-wave_accuracy 0.03 -wave_verify -wave_view ascii:{tmp_path / 'view.txt'}"
    with solver_for(ECHO.problem, text) as solver:
        solver.solve()
        after, result = solver.getState().accuracy_after, cw.gather(solver)
    assert 1 < after < 1 + 0.27 / 1.54 + 0.4
    assert f"of the record after t = {after:.4g}" in (tmp_path / "view.txt").read_text()
    kept = result.times >= ECHO.exact.scene.window()[0]
    error = gather_error(result.traces, ECHO.exact(result.times), kept)
    assert result.error == pytest.approx(error, rel=0.35)
    assert error < 0.03


@pytest.mark.parametrize(
    ("changes", "text"), [({"speed": 1.54}, ""), ({}, "-wave_accuracy_after 0")]
)
def test_an_elements_own_pulse_gets_a_warning_where_it_counts(changes, text):
    """In a uniform medium, nothing follows it."""
    element = ECHO.problem.sources[0]
    problem = ECHO.problem.replace(sources=[element], receivers=[element.shape], **changes)
    with (
        pytest.warns(cw.WaveWarning, match="and a source touch") as caught,
        solver_for(problem, f"-wave_accuracy 0.1 {text}") as solver,
    ):
        solver.setUp()
    assert "-wave_accuracy_after" in str(caught[0].message)


@pytest.mark.parallel
@pytest.mark.parametrize("text", ["-wave_mute 0,9.5:3,11.5", slow("-wave_accuracy_after 11000ns")])
def test_a_survey_is_planned_for_what_its_mute_keeps(text):
    problem = WEAK.problem
    shots, text = [cw.Shot(problem.sources, problem.receivers)], f"{text} -wave_shot_ranks "
    with cw.Survey(problem, shots, options=f"{text}{world().size}") as survey:
        traces, times, words = survey.record()[0], survey.times, survey.plan()["measure"]
        misfit = survey.gradient([0 * traces])[0]
        whole = survey.gradient([0 * traces], preparation=cw.Preparation(mute=0.0))[0]
    assert words == ("what the mutes keep" if "mute" in text else "the record after t = 11")
    assert gather_error(traces, WEAK.exact(times), times >= 11.5) < 0.01
    assert misfit < whole / 1000 if "mute" in text else misfit >= whole
    with cw.Survey(problem, shots, options=f"{text}1", comm=MPI.COMM_SELF) as survey:
        assert gap(survey.record()[0], traces) < 1e-5


def test_a_mute_that_the_plan_does_not_know_gets_a_warning_if_it_keeps_little():
    problem = WEAK.problem
    with cw.Survey(problem, [cw.Shot(problem.sources, problem.receivers)]) as survey:
        data = [WEAK.exact(survey.times)]
        survey.checked(data, preparation=cw.Preparation(mute=4))
        with pytest.warns(cw.WaveWarning, match="-wave_mute"):
            survey.checked(data, preparation=cw.Preparation(mute=11))


@pytest.mark.parametrize(
    ("changes", "text", "words"),
    [
        ({}, "-wave_accuracy 0.01 -wave_accuracy_after 26", "leaves nothing of a record"),
        ({"receivers": []}, "-wave_accuracy 0.01 -wave_accuracy_after 9", "no receivers"),
        ({}, "-wave_accuracy_after 9", "Add -wave_accuracy"),
    ],
)
def test_a_window_that_cannot_be_used_is_refused(changes, text, words):
    with pytest.raises(cw.InputError, match=words):
        cw.solve(WEAK.problem.replace(**changes), options=text)


def test_a_steady_state_refuses_a_window():
    problem = CASES["steady source beside a jump"].problem
    with pytest.raises(cw.InputError, match="no use in a steady state"):
        cw.solve_steady(problem, "-wave_accuracy 0.01 -wave_accuracy_after 3")


def test_a_window_that_is_far_weaker_than_planned_gets_a_warning():
    traces, kept = np.array([[1.0, 1e-3]]), np.array([False, True])
    warn_if_faint(traces, kept, 500.0)
    with pytest.warns(cw.WaveWarning, match="1e.03 times weaker"):
        warn_if_faint(traces, kept, 5.0)


class Planned(Exception):
    pass


def stop(*arguments):
    raise Planned


def small(speed):
    return lambda x, z: np.where(np.hypot(x - 15, z - 15) < 1.5, speed, 1.5)


TIMES = np.linspace(0, 8, 4001)
NOISY = cw.SampledWavelet(
    TIMES, cw.ToneBurst(0.5, 4)(TIMES) * (1 + 0.2 * np.sin(2 * np.pi * 25 * TIMES))
)


@pytest.mark.parametrize(
    ("changes", "accuracy", "words"),
    [
        ({}, 3e-4, "sharp jumps in the medium. Allow a larger error"),
        ({"speed": small(0.1), "density": 1000}, 0.01, "speed is only 0.1. Raise"),
        ({"speed": 1.5, "density": 1000, "sources": [cw.PointSource((9, 4), NOISY)]}, 0.01, "low-"),
        ({"density": lambda x, z: np.where(z > 12 + x / 9, 30, 1)}, 0.01, "of first order"),
        ({}, 0.01, None),
    ],
)
def test_a_dear_plan_names_its_cause_before_anything_is_made(changes, accuracy, words, monkeypatch):
    monkeypatch.setattr("cwave_petsc.solver.explicit_run.Propagator", stop)
    problem = CASES["rod of steel"].problem.replace(**changes)
    with warnings.catch_warnings(record=True) as caught, pytest.raises(Planned):
        warnings.simplefilter("always")
        cw.solve(problem, options=f"-wave_accuracy {accuracy} -wave_stepping leapfrog")
    said = [str(one.message) for one in caught]
    assert ["times its usual cost" in x and words in x for x in said] == [True] * bool(words)


def test_noise_in_a_time_reversal_is_named_before_its_plan(rng, monkeypatch):
    monkeypatch.setattr("cwave_petsc.survey.imaging.time_reversal.SurveyPlan", stop)
    problem = cw.Problem(cw.Mesh((30, 30), 1500), 20, speed=1.5, receivers=[(3, 3), (27, 3)])
    pulse = cw.Ricker(0.5)(0.01 * np.arange(2001) - 6)
    traces = pulse + 0.02 * rng.standard_normal((2, pulse.size))
    with pytest.warns(cw.WaveWarning, match="give a band-pass"), pytest.raises(Planned):
        cw.reverse_time(problem, traces, 0.01)
    with pytest.raises(Planned):
        cw.reverse_time(problem, traces, 0.01, preparation=cw.Preparation(band=(0, 1.2)))


def test_a_force_at_a_dipping_jump_to_steel_gets_a_warning(monkeypatch):
    monkeypatch.setattr("cwave_petsc.solver.explicit_run.Propagator", stop)
    problem = cw.Problem(
        cw.Mesh((10, 8), 20), 7, speed=1.5, absorb="all",
        density=lambda x, z: np.where(z < 3.005 + x / 3, 1, 7.8),
        sources=[cw.PointSource((3, 4), cw.Ricker(1), direction=(0, 1))], receivers=[(7, 2)],
    )  # fmt: skip
    with pytest.warns(cw.WaveWarning, match="that dips or is curved"), pytest.raises(Planned):
        cw.solve(problem, options="-wave_accuracy 0.01")

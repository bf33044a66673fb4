"""The CFL limit, which attenuation lowers by a factor that depends on the step itself."""

import re

import numpy as np
import pytest

import cwave_petsc as cw
from tests.support import slow, solver_for

pytestmark = pytest.mark.filterwarnings("ignore:The attenuation follows its law")


def tissue(attenuation, power, lengths=(30, 12), end_time=20):
    """In mm and µs."""
    middle = lengths[1:] and (6,)
    return cw.Problem(
        cw.Mesh(lengths, 60),
        end_time,
        speed=1.5,
        attenuation=attenuation,
        attenuation_power=power,
        units="mm,us",
        absorb="all",
        sources=[cw.PointSource((5, *middle), cw.Ricker(1))],
        receivers=[(20, *middle)],
    )


def exact_trace(problem, times):
    """For α = α₀f², which has no dispersion: k = ω/c − iα."""
    from scipy.special import hankel2

    count, step = 16 * times.size, times[1]
    frequency = np.fft.rfftfreq(count, step)[1:]
    k = 2 * np.pi * frequency / 1.5 - 1j * problem.attenuation * frequency**2 * np.log(10) / 200
    spectrum = np.fft.rfft(cw.Ricker(1)(step * np.arange(count)))[1:]
    with np.errstate(all="ignore"):
        green = np.nan_to_num(-0.25j * hankel2(0, 15 * k))
    return np.fft.irfft(np.append(0, spectrum * green), count)[: times.size]


@pytest.mark.parametrize("attenuation", [1, slow(3)])
def test_a_square_law_of_attenuation_runs_to_its_greens_function(attenuation):
    problem = tissue(attenuation, 2)
    result = cw.solve(problem, options="-wave_accuracy 0.01")
    exact = exact_trace(problem, result.times)
    assert np.linalg.norm(result.traces[0] - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.slow
def test_a_survey_has_that_limit_too():
    problem = tissue(1, 2)
    with cw.Survey(problem, [cw.Shot(problem.sources, problem.receivers)]) as survey:
        exact = exact_trace(problem, survey.times)
        assert np.linalg.norm(survey.record()[0][0] - exact) < 0.01 * np.linalg.norm(exact)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["", "-wave_stepping corrected", "-wave_stepping implicit"])
def test_our_own_step_is_never_refused(method, rng):
    for _ in range(12):
        problem = tissue(10 ** rng.uniform(-1, 0.8), rng.uniform(1.7, 2), (30,))
        with solver_for(
            problem, f"-wave_accuracy {10 ** rng.uniform(-3, -1.5)} {method}"
        ) as solver:
            assert solver.getTimeStep() < solver.getStabilityLimit()


@pytest.mark.parametrize("method", ["-wave_stepping corrected", slow("-wave_accuracy 0.01")])
def test_the_count_of_steps_that_a_refusal_names_is_taken(method):
    problem = tissue(1, 2, (30,)).replace(mesh=cw.Mesh(30, 400))
    with pytest.raises(cw.InputError, match="past the CFL limit") as refusal:
        cw.solve(problem, 100, options=method)
    steps = int(re.search(r"at least (\d+) steps", str(refusal.value))[1])
    with solver_for(problem, method, steps=steps) as solver:
        assert 0.5 < solver.getTimeStep() / solver.getStabilityLimit() < 1


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"rigid": "left"},
        {"absorb": "left"},
        {"g": lambda x, t: t * x},
        {"density": lambda x: 1 + x},
        {"mask": lambda x: x > 0.9},
        {"quality": 50, "reference_frequency": 2},
        {"mesh": cw.Mesh.from_nodes(np.linspace(1, 2, 21) ** 2)},
    ],
    ids=lambda changes: "".join(changes),
)
def test_the_unconditional_scheme_is_suggested_and_runs(changes):
    problem = cw.Problem(cw.Mesh(1, 20), 1, speed=1).replace(**changes)
    with pytest.raises(cw.InputError, match="unstable") as refusal:
        cw.solve(problem, 2)
    assert "-wave_scheme unconditional" in str(refusal.value)
    assert np.isfinite(cw.solve(problem, 2, options="-wave_scheme unconditional").u).all()

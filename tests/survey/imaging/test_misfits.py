"""The misfits, the data's preparation and the wavelet's estimate: derivatives and uses."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.survey.comparison import Comparison
from cwave_petsc.survey.misfits import MISFITS
from cwave_petsc.survey.preparation import ShotPreparation, as_of_line_source, band_passed
from experiments.exact.materials import Material
from experiments.exact.synthesis import synthesize
from tests.support import gap, order, slow
from tests.survey.imaging.test_imaging import LENS, START, crosswell, error_share

PREPARATION = cw.Preparation(
    mute=[(0, 0.05), (400, 0.3)], mute_after=0.62, offsets=(120, 520), band=(3, 16), gain=1
)


def small_survey(wavelet=None, options="-wave_storage exact -wave_accuracy 0.03"):
    problem = cw.Problem(
        cw.Mesh((600, 400), (24, 16)), 0.66, speed=2000, absorb="left,right,bottom"
    )
    spread = np.linspace((30, 90), (570, 310), 7)
    shots = [
        cw.Shot(cw.PointSource(x, wavelet or cw.Ricker(8)), spread) for x in ((80, 250), (500, 120))
    ]
    return cw.Survey(problem, shots, interval=0.006, speed_bounds=(1900, 2200), options=options)


def taylor_order(objective, rng):
    change = 20 + 40 * rng.random((25, 17))
    (value, gradient), steps = objective(2000 + 0 * change), 0.02 / 2 ** np.arange(3)
    slope = np.vdot(gradient, change)
    rests = [abs(objective(2000 + h * change)[0] - value - h * slope) for h in steps]
    assert rests[-1] < 0.01 * abs(steps[-1] * slope)
    return order(rests)


@pytest.mark.parametrize(
    "misfit", [pytest.param("l2", marks=pytest.mark.parallel), *[*MISFITS][1:]]
)
def test_a_misfit_passes_the_taylor_test_with_mutes_and_weights(misfit, rng):
    with small_survey() as survey:
        data, weights = survey.record(lambda x, z: 2060 + 0.1 * z), 0.5 + rng.random((2, 7, 111))
        given = {"misfit": misfit, "weights": weights, "preparation": PREPARATION}
        assert taylor_order(lambda speed: survey.gradient(data, speed, **given), rng) > 1.9


@pytest.mark.parametrize(
    ("misfit", "mode"),
    [
        ("l2", True),
        pytest.param("envelope", "shared", marks=pytest.mark.parallel),
        slow("l2", "shared"),
        slow("correlation", True),
        slow("huber", True),
    ],
)
def test_the_derivative_follows_the_wavelets_estimate(misfit, mode, rng):
    with small_survey(cw.Ricker(7, 0.17, -40)) as survey:
        data = survey.record(lambda x, z: 1950 + 0.3 * x)
    with small_survey(cw.Ricker(8, 0.1)) as survey:
        comparison = Comparison.of(survey.engine, misfit, mode, None)
        observed = survey.checked(data, preparation=PREPARATION).under(12).padded(*comparison.pads)
        with survey.engine.derived(comparison.pads) as longer:

            def gradient(speed):
                value, found = comparison.gradient(
                    longer, observed, longer.parameters(speed), ["speed"]
                )
                return value, found["speed"]

            assert taylor_order(gradient, rng) > 1.9


def test_the_preparation_has_its_transpose(rng):
    prepare, (x, y) = (
        ShotPreparation(rng.random((4, 90)), 0.01, (5, 20), 15),
        rng.standard_normal((2, 4, 90)),
    )
    assert np.vdot(prepare(x), y) == pytest.approx(np.vdot(x, prepare.transposed(y)), rel=1e-12)


@pytest.mark.parametrize(("frequency", "gain"), [(1, 0), (5, 0.5), (14, 1), (40, 0.5), (120, 0)])
def test_the_band_pass_keeps_the_phase_and_halves_its_corners(frequency, gain):
    wave = np.cos(2 * np.pi * frequency * 0.002 * np.arange(3000))
    assert np.abs(band_passed(wave, (5, 40), 0.002) - gain * wave)[1000:2000].max() < 1e-3


def test_a_point_sources_traces_become_a_line_sources():
    water, wavelet, times = Material(1500), cw.Ricker(25), 0.002 * np.arange(700)
    distances = np.array([400, 900, 1500])
    point, line = (
        synthesize(
            lambda s, dim=dim: water.green(dim, s[:, None], distances)[:, None],
            [wavelet],
            1.4,
            tolerance=1e-5,
        )(times)
        for dim in (3, 2)
    )
    found = as_of_line_source(point, times - wavelet.delay, 1500)
    errors = np.linalg.norm(found - line, axis=1) / np.linalg.norm(line, axis=1)
    assert errors[0] < 0.03
    assert errors[2] < errors[0] / 3


def test_mutes_and_weights_are_what_they_say(rng):
    seen = {}

    def spy(recorded, observed, facts):
        seen[facts.number] = observed, facts
        return 0.0, 0 * recorded

    preparation = cw.Preparation(mute=[(0, 0.1), (100, 0.15)], taper=0.06, offsets=(0, 400))
    with small_survey(options="-wave_accuracy 0.1") as survey:
        data, weights = np.ones((2, 7, 111)), rng.random((2, 7))
        survey.gradient(data, misfit=spy, weights=weights, preparation=preparation)
        observed, facts = seen[1]
        offsets = np.linalg.norm(survey.shots[1].receivers - (500, 120), axis=1)
        fades = (
            np.sin(np.pi / 2 * np.clip((survey.times - 0.1 - offsets[:, None] / 2000) / 0.06, 0, 1))
            ** 2
        )
        assert np.allclose(observed, (weights[1] * (offsets < 400))[:, None] * fades)
        assert (facts.shot, facts.offsets.tolist()) == (survey.shots[1], offsets.tolist())
        assert np.array_equal(facts.times, survey.times)
        plain = survey.gradient(data)[0]
        for same in (lambda shot: 2, lambda offsets, times: 2 + 0 * offsets * times, 2 * data):
            assert survey.gradient(data, weights=same)[0] == pytest.approx(4 * plain)


def test_the_traveltime_misfit_is_half_the_squared_delay_and_the_correlation_is_blind(rng):
    with small_survey(cw.Ricker(8, 0.2)) as survey:
        data = np.array(survey.record())
    with small_survey(cw.Ricker(8, 0.2 - 0.0137)) as survey:
        near = cw.Preparation(offsets=(0, 250))
        count = sum((survey.checked(data).offsets(n) < 250).sum() for n in range(2))
        value = survey.gradient(data, misfit="traveltime", preparation=near)[0]
        assert value == pytest.approx(count * 0.0137**2 / 2, rel=0.02)
        scaled = data * rng.uniform(0.1, 10, (2, 7, 1))
        values = [survey.gradient(x, misfit="correlation")[0] for x in (data, scaled)]
        assert values[0] == pytest.approx(values[1], rel=1e-9)


def errors_of(data, start, misfits, bounds=(1900, 2200), iterations=10):
    with crosswell(speed_bounds=bounds) as survey:
        found = [
            cw.invert(survey, data, start, misfit=x, options=f"-tao_max_it {iterations}")
            for x in misfits
        ]
    return found, [error_share(one.speed) for one in found]


@pytest.fixture(scope="module")
def lens_data():
    with crosswell() as survey:
        return np.array(survey.record(LENS))


@pytest.mark.slow
def test_huber_sees_through_spikes(lens_data, rng):
    spikes = (rng.random(lens_data.shape) < 0.05) * rng.choice([-5, 5], lens_data.shape)
    huber, l2 = errors_of(lens_data + spikes * np.abs(lens_data).max(), START, ["huber", "l2"])[1]
    assert (huber < 0.6, l2 > 2) == (True, True), (huber, l2)


@pytest.mark.slow
def test_correlation_sees_through_wrong_scales(lens_data, rng):
    scaled = lens_data * 3 ** rng.uniform(-1, 1, (3, 12, 1))
    correlation, l2 = errors_of(scaled, START, ["correlation", "l2"])[1]
    assert (correlation < 0.6, l2 > 2) == (True, True), (correlation, l2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The modelled traces are nearly the negative")
def test_envelope_and_traveltime_escape_cycle_skipping(lens_data):
    start, names = START - 300, ["envelope", "traveltime", "l2"]
    found, _ = errors_of(lens_data, start, names, (1500, 2300), 12)
    inside = np.s_[5:-5, 5:-5]
    errors = [
        np.linalg.norm((x.speed - LENS)[inside]) / np.linalg.norm((start - LENS)[inside])
        for x in found
    ]
    assert max(errors[:2]) < 0.4 and errors[2] > 0.8, errors
    assert found[2].skipped_at_start > found[2].traces / 2
    assert found[0].skipped == found[1].skipped == 0 < found[2].traces / 5 < found[2].skipped


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"misfit": "hubber"}, "Did you mean huber"),
        ({"weights": np.ones((3, 7, 111))}, "each of the 2 shots"),
        ({"weights": np.ones((2, 111, 7))}, r"the shape \(111, 7\)"),
        ({"weights": -np.ones((2, 7))}, "not negative"),
        ({"preparation": cw.Preparation(mute=500)}, "leave nothing"),
        ({"preparation": cw.Preparation(band=(5000, 9000))}, "Check its unit"),
        ({"preparation": {"mute": 1}}, "is a cw.Preparation"),
    ],
)
def test_a_bad_preparation_is_refused(given, words):
    with (
        small_survey(options="-wave_accuracy 0.1") as survey,
        pytest.raises(cw.InputError, match=words),
    ):
        survey.gradient(np.ones((2, 7, 111)), **given)


@pytest.mark.parametrize(
    "given",
    [
        {"mute": [(9, 1), (3, 2)]},
        {"mute": [1, 2, 3]},
        {"band": (9, 3)},
        {"offsets": 5},
        {"taper": 1},
        {"line_source": 0},
    ],
)
def test_a_senseless_preparation_is_refused(given):
    with pytest.raises(cw.InputError):
        cw.Preparation(**given)


@pytest.mark.parametrize("mode", [True, pytest.param("shared", marks=pytest.mark.parallel)])
@pytest.mark.parametrize("delay", [0.05, 0.25])
def test_migration_estimates_a_wavelet_from_a_record_that_is_cut(mode, delay):
    true = cw.Ricker(7, delay, -300)
    with small_survey(true, "") as survey:
        data = survey.record()
    with small_survey(options="") as survey:
        estimates = cw.migrate(survey, data, estimate_wavelet=mode).estimates
    times = np.linspace(-0.2, 0.4, 200)
    assert gap([one(times) for one in estimates], true(times)) < 0.04

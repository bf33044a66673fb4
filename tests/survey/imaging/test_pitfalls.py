"""Ordinary set-ups that could ruin an image or a model in silence."""

import json

import numpy as np
import pytest

import cwave_petsc as cw
from tests.support import ROOT, gap, launch, slow
from tests.survey.imaging.test_imaging import LENS, START, crosswell
from tests.survey.imaging.test_misfits import small_survey

MESH = cw.Mesh((1000, 1000), (40, 40))
X, Z = np.ix_(*MESH.nodes)
BUMP = 2000 + 100 * np.exp(-((X - 500) ** 2 + (Z - 500) ** 2) / 150**2)


def wells(wavelet):
    problem = cw.Problem(MESH, 0.9, speed=2000, absorb="left,right,bottom")
    well = np.linspace((950, 50), (950, 950), 19)
    shots = [cw.Shot(cw.PointSource((50, depth), wavelet), well) for depth in (200, 500, 800)]
    return cw.Survey(problem, shots, interval=0.004, speed_bounds=(1900, 2200))


@pytest.mark.slow
def test_an_estimated_wavelet_does_as_well_as_the_known_one_in_a_record_that_is_cut():
    few, true = "-tao_max_it 8", cw.Ricker(8, 1.5 / 8 + 0.062)
    with wells(true) as survey:
        data = survey.record(BUMP)
        found = [cw.invert(survey, data, options=few)]
    with wells(cw.Ricker(8)) as survey:
        found += [
            cw.invert(survey, data, estimate_wavelet=x, options=few) for x in (True, "shared")
        ]
        at_truth = cw.invert(survey, data, BUMP, estimate_wavelet=True, options="-tao_max_it 0")
    known, *estimated = (
        np.linalg.norm(x.speed - BUMP) / np.linalg.norm(2000 - BUMP) for x in found
    )
    assert known < 0.7 and max(estimated) < known + 0.1, (known, estimated)
    assert at_truth.misfits[0] < 1e-5 * np.sum(np.square(data))
    assert gap(at_truth.wavelets, true(survey.times)) < 0.03


def surface_survey(wavelet):
    problem = cw.Problem(
        cw.Mesh((1000, 600), (50, 30)), 0.9, speed=2000, absorb="left,right,bottom"
    )
    spread = np.linspace((25, 40), (975, 40), 20)
    shots = [cw.Shot(cw.PointSource((x, 30), wavelet), spread) for x in (200, 500, 800)]
    return cw.Survey(problem, shots, interval=0.004, speed_bounds=(1700, 2400))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TAO stopped at")
def test_bands_keep_the_true_model_though_the_data_lacks_an_early_start():
    with surface_survey(cw.Ricker(7, delay=0)) as survey:
        found = cw.invert(survey, survey.record(), bands=(3, 6), options="-tao_max_it 3")
    assert np.abs(found.speed - 2000).max() < 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:TAO stopped at")
@pytest.mark.filterwarnings("ignore:The mute keeps")  # little of the spike
def test_bands_do_not_spread_a_muted_spike():
    with surface_survey(cw.Ricker(7)) as survey:
        data = np.array(survey.record())
        data[:, :, 3] = 100 * np.abs(data).max()
        given = {"preparation": cw.Preparation(mute=0.02), "options": "-tao_max_it 2"}
        assert np.abs(cw.invert(survey, data, bands=4, **given).speed - 2000).max() < 1


@pytest.mark.parametrize("options", ["", slow("-ksp_max_it 5"), slow("-tao_max_it 8")])
def test_a_free_surface_has_no_false_row(options):
    problem = cw.Problem(MESH, 1.2, speed=2000, absorb="left,right,bottom")
    spread = np.linspace((50, 30), (950, 30), 18)
    shots = [cw.Shot(cw.PointSource((x, 20), cw.Ricker(8)), spread) for x in (210, 500, 800)]
    with cw.Survey(problem, shots, speed_bounds=(1800, 2300)) as survey:
        data = survey.record(BUMP)
        if "tao" in options:
            values = cw.invert(survey, data, options=options).speed - 2000
        else:
            values = cw.migrate(survey, data, options=options).values
    assert np.abs(values[:, :3]).max() < 0.2 * np.abs(values[BUMP > 2010]).max()


def test_backscatter_is_removed_and_the_reflector_stays():
    mesh = cw.Mesh((1200, 700), (60, 140))
    true = np.where(mesh.nodes[1] > 500, 3200.0, 2000.0) + np.zeros(mesh.shape)
    problem = cw.Problem(mesh, 0.9, speed=true, absorb="all")
    spread = np.linspace((50, 20), (1150, 20), 45)
    shots = [cw.Shot(cw.PointSource((x, 10), cw.Ricker(15)), spread) for x in (310, 610, 910)]
    with cw.Survey(problem, shots, options="-wave_accuracy 0.03") as survey:
        data = np.subtract(survey.record(), survey.record(2000))
        images = [
            cw.migrate(survey, data, subtract=False, remove_backscatter=x).values
            for x in (False, True)
        ]
    plain, filtered = (
        abs(x[20:40, 30:80].mean()) / np.abs(x[20:40, 90:110]).mean() for x in images
    )
    assert filtered < plain / 4, (plain, filtered)


@pytest.mark.parametrize(
    ("factor", "words"), [(1e6, "1e.06 times.*estimate"), (1e-3, "0.001 times"), (-1, "polarity")]
)
def test_data_of_another_scale_gets_a_warning_unless_that_does_no_harm(factor, words):
    with small_survey(options="-wave_accuracy 0.1") as survey:
        data, once = factor * np.array(survey.record(2001)), "-tao_max_it 0"
        for act in (
            lambda: cw.invert(survey, data, options=once),
            lambda: cw.migrate(survey, data),
            lambda: cw.migrate(survey, data, options="-ksp_max_it 1"),
        ):
            with pytest.warns(cw.WaveWarning, match=words):
                act()
        cw.invert(survey, data, estimate_wavelet=True, options=once)
        cw.invert(survey, abs(factor) / factor * data, misfit="correlation", options=once)


def test_samples_that_were_not_recorded_have_no_weight(tmp_path):
    with small_survey(options="-wave_accuracy 0.1") as survey:
        data = np.array(survey.record())
        np.savez(tmp_path / "late.npz", data=data[..., 50:], dt=0.006, t0=0.3)
        late = cw.read_gathers(tmp_path / "late.npz").data
        assert survey.gradient(late)[0] < 1e-12 * survey.gradient(list(late))[0]


def test_an_array_with_its_first_axes_swapped_is_refused_with_the_order_that_fits():
    with (
        small_survey(options="-wave_accuracy 0.1") as survey,
        pytest.raises(cw.InputError, match="swap its first two"),
    ):
        survey.gradient(np.ones((7, 2, 111)))


@pytest.mark.parametrize("end_time", [0.25, 0.35, 0.45])
def test_a_surveys_own_silent_traces_are_not_called_dead(end_time):
    problem = cw.Problem(cw.Mesh((4000, 3000), 40), end_time, speed=2000, absorb="all")
    spread = np.linspace((150, 130), (3900, 2900), 60)
    with cw.Survey(problem, [cw.Shot(cw.PointSource((100, 100), cw.Ricker(12)), spread)]) as survey:
        data = survey.record()
        assert not data[0][-1].any()
        assert survey.gradient(np.float32(data))[0] < 1e-10 * np.sum(data[0] ** 2)


@pytest.mark.parametrize("kind", ["pounders", "ipm", "pdipm", "ssils", "admm"])
def test_tao_types_that_need_more_than_a_gradient_are_refused(kind):
    with (
        small_survey(options="-wave_accuracy 0.1") as survey,
        pytest.raises(cw.InputError, match="a Hessian alone"),
    ):
        cw.invert(survey, survey.record(2020), options=f"-tao_type {kind}")


@pytest.mark.slow
def test_every_other_tao_type_lowers_the_misfit_or_warns():
    program = """if True:
        import warnings, cwave_petsc as cw
        from tests.survey.imaging.test_misfits import small_survey
        with small_survey(options="-wave_accuracy 0.1") as survey:
            data = survey.record(2020)
            for kind in "blmvm bqnls bqnkls bqnktr bqnktl bncg lmvm cg owlqn bmrm".split():
                with warnings.catch_warnings(record=True) as heard:
                    warnings.simplefilter("always", cw.WaveWarning)
                    options = f"-tao_type {kind} -tao_max_it 3 -tao_cancelmonitors"
                    found = cw.invert(survey, data, options=options)
                print(kind, found.reasons, found.misfits, len(heard), flush=True)
                assert found.reasons and (found.misfits[-1] < found.misfits[0]) != bool(heard)
    """
    done = launch("-c", program, cwd=ROOT)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.slow
def test_a_finished_inversion_is_not_resumed_with_other_bounds_or_mutes(tmp_path):
    given = {"folder": tmp_path, "options": "-tao_max_it 2"}
    with crosswell(speed_bounds=(1900, 2200)) as survey:
        data = survey.record(LENS)
        cw.invert(survey, data, START, **given)
        for other in ({"preparation": cw.Preparation(mute=0.1)}, {"weights": lambda shot: 2}):
            with pytest.raises(cw.InputError, match=f"differs in the {next(iter(other))}"):
                cw.invert(survey, data, START, **given, **other)
    with crosswell(speed_bounds=(1999, 2001)) as survey:
        with pytest.raises(cw.InputError, match="differs in the bounds"):
            cw.invert(survey, data, START, **given)
        for path in tmp_path.iterdir():  # as the first folders are, which record no bounds
            stored = dict(np.load(path))
            inputs = {k: v for k, v in json.loads(stored["inputs"].item()).items() if k != "bounds"}
            np.savez(path, **stored | {"inputs": json.dumps(inputs)})
        with pytest.raises(cw.InputError, match="begun with other bounds"):
            cw.invert(survey, data, START, **given)


def test_a_dead_shot_takes_the_others_wavelet_and_a_narrow_guess_is_told():
    problem = cw.Problem(cw.Mesh((600, 400), (20, 14)), 0.6, speed=2000, absorb="all")

    def survey(wavelet):
        shots = [cw.Shot(cw.PointSource((x, 40), wavelet), [(500, 300)]) for x in (90, 200)]
        return cw.Survey(problem, shots, interval=0.004)

    with survey(cw.Ricker(10, amplitude=-30)) as made:
        data = [np.nan * made.record()[0], made.record()[1]]
    with survey(cw.Ricker(11)) as guess, pytest.warns(cw.WaveWarning, match="NaN"):
        found = cw.migrate(guess, data, estimate_wavelet=True).estimates
    assert [one(0.15) for one in found] == pytest.approx([-30, -30], rel=0.03)
    with survey(cw.Ricker(4)) as guess, pytest.warns(cw.WaveWarning) as told:
        cw.migrate(guess, data, estimate_wavelet=True)
    assert any("first guess has none" in str(one.message) for one in told)

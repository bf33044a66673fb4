"""The names, the options, the stored files and the results of commit af6055e still hold.

The compact schemes' results are the release's to round-off. The explicit path has another plan
now, so its results are the release's within their accuracy. Stored data resumes under any plan.
"""

import json
import shutil

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import cwave_petsc as cw
from tests.releases import interface
from tests.releases import second_release as second
from tests.releases import test_second_release as second_tests
from tests.releases import third_release as released
from tests.releases.second_release import ACCURACY
from tests.releases.test_second_release import OTHER_PLAN, distance
from tests.releases.third_release import DATA, recorded
from tests.support import gap, slow

pytestmark = pytest.mark.usefixtures("todays_iteration")  # which is this release's
changes = second_tests.changes

DOUBLE, SINGLE = 5e-11, 2e-5  # the round-off of a run in float64, and of one in float32
IMAGED = 1e-4  # that of a residual of such runs, and of what is made from it
# At one frequency, many sets of relaxation mechanisms fit a law exactly, and round-off picks one.
# So the release's own steady states with attenuation differ between machines.
REFITTED = 1e-3
SEARCHED = 1e-3  # a focus is where SciPy's search for it ends
# Between two plans: fields and images also hold the sources, which each mesh blurs in its own way.
TWO_FIELDS, TWO_IMAGES = 4 * ACCURACY, 12 * ACCURACY
OF_THE_PLAN = {
    "times", "iterations", "steps", "steps_taken", "blur", "absorbing_cells", "computed_nodes",
    "computed_spacings", "window_nodes", "layers", "time_step", "stability_limit", "courant_number",
    "nodes_per_wavelength", "time_s", "amplitude",  # a wavelet's table starts with the run
}  # fmt: skip
REPLANNED = dict.fromkeys(("run", "survey", "fit"), TWO_FIELDS) | dict.fromkeys(
    ("migrate", "invert", "compare_optimizers"), TWO_IMAGES
)
COMPACT_COMMANDS = ("sweep", "steady_room", "compare_steady")
RUNS = [*released.COMPACT_RUNS, *map(slow, released.EXPLICIT_RUNS)]
STEADY = [slow(x) if "explicit" in x or "room" in x else x for x in released.STEADY]


@pytest.fixture
def folder(tmp_path):
    released.write_inputs(tmp_path)
    return tmp_path


def round_off(name):
    return SINGLE if "explicit" in name else DOUBLE


def differences(ours, theirs, most):
    """The entries that are gone, or off by more than a share of their size. Counts must agree."""
    assert theirs
    found = {}
    for key, old in theirs.items():
        if key not in ours or np.shape(ours[key]) != old.shape:
            found[key] = "is gone, or has another shape"
            continue
        error, size = (np.abs(x).max(initial=0) for x in (ours[key] - old, old))
        share = SEARCHED if "focus" in key else max(most, 1e-6 * (old.dtype == np.float32))
        if not error <= (0 if old.dtype.kind == "i" else share * size):
            found[key] = f"is off by {error:.1e}, and its size is {size:.1e}"
    return found


def without_counts(numbers):
    """An open steady state has a longer run from rest now, and needs fewer iterations after it."""
    counts = {f"summary.json steady.{name}" for name in ("iterations", "periods", "steps")}
    return {key: value for key, value in numbers.items() if key not in counts}


def differences_by_plan(ours, theirs, most):
    """The same between two plans, in the L² norm. What describes the plan need only be there."""
    found = dict.fromkeys(theirs.keys() - ours.keys(), "is gone")
    if "times" in theirs:
        traces = CubicSpline(ours["times"], ours["traces"], axis=1)(theirs["times"])
        ours = ours | {"traces": traces}
    for key in theirs.keys() - found.keys():
        if key.split()[-1] in OF_THE_PLAN or np.array_equal(ours[key], theirs[key]):
            continue
        is_recorded = key in ("traces", "traces.npy", "at_receivers", "record")
        if np.shape(ours[key]) != theirs[key].shape:
            found[key] = "has another shape"
        elif not (apart := distance(ours[key], theirs[key])) <= (ACCURACY if is_recorded else most):
            found[key] = f"is off by {apart:.1e} of its norm"
    return found


@pytest.mark.parametrize(
    ("ours", "is_kept"),
    [
        ({"u": [1e-9, 2e-9], "n": 10**6, "new": 0}, True),
        ({"u": [1e-9, 2.001e-9], "n": 10**6}, True),
        ({"u": [1e-9, 2.1e-9], "n": 10**6}, False),
        ({"u": [1e-9, np.nan], "n": 10**6}, False),
        ({"u": [[1e-9, 2e-9]], "n": 10**6}, False),
        ({"u": [1e-9, 2e-9], "n": 10**6 + 1}, False),
        ({"u": [1e-9, 2e-9]}, False),
    ],
)
def test_a_result_may_only_grow(ours, is_kept):
    theirs = {"u": np.array([1e-9, 2e-9]), "n": np.array(10**6)}
    assert (differences(ours, theirs, 1e-3) == {}) == is_kept


def test_the_released_names_arguments_attributes_and_options_remain(folder):
    before = interface.read(DATA / "interface.json")
    # These defaults overrode the problem's units and a table's power. Where neither states any,
    # they are still m, s and 1.
    for parameter in [*before["write_traces"][5:7], before["read_labels"][2]]:
        parameter[2] = "None"
    assert interface.broken(before, released.names_and_options(folder)) == {}


@pytest.mark.slow
def test_the_released_members_of_a_survey_and_of_its_results_remain():
    before = interface.read(DATA / "survey_interface.json")
    assert interface.broken(before, released.survey_names()) == {}


def test_traces_and_labels_are_read_as_they_were(folder):
    assert differences(released.readings(folder), recorded("readings"), DOUBLE) == {}


def test_a_map_in_the_released_hdf5_file_opens_as_a_model():
    model = cw.read_model(DATA / "results.h5", key="amplitude", quantity="pressure")
    assert model.mesh == cw.Mesh((16, 16), 16)
    assert gap(model(*model.mesh.nodes), recorded("command steady")["amplitude.npy"]) < DOUBLE


@pytest.mark.parametrize(
    "name", [*released.FEATURES, *map(slow, released.EXPLICIT_FEATURES), *RUNS]
)
def test_a_run_gives_the_released_result(name):
    runs, theirs = released.FEATURES | released.EXPLICIT_FEATURES | released.RUNS, recorded(name)
    theirs.pop("stopped", None)
    ours = released.solved(*runs[name])
    if "explicit" in name:
        assert differences_by_plan(ours, theirs, TWO_FIELDS) == {}
    else:
        assert differences(ours, theirs, DOUBLE) == {}


@pytest.mark.parallel
@pytest.mark.parametrize("name", RUNS)
def test_a_released_checkpoint_resumes(name, changes):
    theirs = recorded(name)
    with second.solver_of(name, released.RUNS) as solver:
        if changes and "-wave_accuracy" in released.RUNS[name][1]:
            assert solver.getTimeStep() != pytest.approx(theirs["times"][1])
        cw.load_checkpoint(solver, DATA / f"{name}.cwave")
        assert solver.getStepNumber() == theirs.pop("stopped")
        solver.solve()
        ours = second.arrays_of(cw.gather(solver), "iterations")
    assert differences(ours, theirs, round_off(name)) == {}


@pytest.mark.parametrize("name", STEADY)
def test_a_steady_state_is_the_released_one(name):
    ours, theirs = released.steady(name), recorded(name)
    if "explicit" in name:
        assert differences_by_plan(ours, theirs, TWO_FIELDS) == {}
    else:  # the open one has an uneven Q, which another mechanism now fits
        assert differences(ours, theirs, SINGLE if "open" in name else DOUBLE) == {}


def test_the_same_is_read_off_a_steady_state():
    assert differences(released.beam(), recorded("beam"), 1e-8) == {}


@pytest.mark.parametrize("name", STEADY)
def test_a_released_steady_state_that_was_stopped_resumes(name, changes, tmp_path):
    ours, theirs = released.resumed_steady(name, tmp_path), recorded(f"resumed {name}")
    assert differences(ours, theirs, round_off(name)) == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", released.SURVEYS)
def test_surveys_and_images_are_the_released_ones(name):
    assert differences_by_plan(released.SURVEYS[name](), recorded(name), TWO_IMAGES) == {}


@pytest.mark.slow
@pytest.mark.parametrize("name", released.COMMANDS)
def test_a_command_writes_what_it_wrote(name, folder):
    entries = interface.read(DATA / "commands.json")
    before = {key: value for key, value in entries.items() if key.startswith(f"{name}: ")}
    assert before
    found = interface.broken(before, released.written_by(name, folder))
    if not name.startswith("check"):  # which writes only pictures
        most = DOUBLE if name in COMPACT_COMMANDS else IMAGED
        ours, theirs = released.numbers_in(folder / name), recorded(f"command {name}")
        if name in ("steady", "steady_room", "compare_steady"):
            most = REFITTED
            theirs = without_counts(theirs) if name == "steady" else theirs
            # These two depend on the fit itself, and not only on the law that it follows.
            for key in theirs.keys() & {"summary.json stability_limit", "residuals.csv residual"}:
                found |= differences(ours, {key: theirs.pop(key)}, 5 * REFITTED)
        if name in REPLANNED:
            found |= differences_by_plan(ours, theirs, REPLANNED[name])
        else:
            found |= differences(ours, theirs, most)
    assert found == {}


def restart(name, folder):
    second_tests.restart(name, folder, OTHER_PLAN, released.COMMANDS)
    return released.numbers_in(folder / "out")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["run", "steady"])
def test_the_command_resumes_its_released_checkpoint(name, folder):
    (folder / "out").mkdir()
    shutil.copy(DATA / f"command_{name}.cwave", folder / "out/checkpoint.cwave")
    theirs, most = (
        without_counts(recorded(f"command {name}")),
        IMAGED if name == "run" else REFITTED,
    )
    assert differences(restart(name, folder), theirs, most) == {}


@pytest.mark.slow
def test_a_released_survey_that_was_stopped_resumes(folder):
    shutil.copytree(DATA / "shots", folder / "out/shots")
    found = restart("survey", folder)
    ours, theirs = found["traces.npy"], recorded("command survey")["traces.npy"]
    assert found["summary.json shots_computed"] == 2
    assert np.array_equal(ours[:6], theirs[:6])
    assert 1e-4 < distance(ours[6:], theirs[6:]) < ACCURACY  # the plan was indeed another


@pytest.mark.slow
def test_a_released_inversion_for_several_unknowns_resumes(folder):
    shutil.copytree(DATA / "iterations", folder / "out/iterations")
    ours, theirs = restart("invert", folder), recorded("command resumed")
    # The release gave the restart's count for the start's, which its files do not hold.
    del theirs["summary.json skipped_at_start"]
    assert json.loads((folder / "out/summary.json").read_text())["skipped_at_start"] is None
    kept = {key: old for key, old in theirs.items() if "-0000" in key or "-0001" in key}
    assert differences(ours, kept, 0) == {}
    misfits = ours["summary.json misfits"], theirs["summary.json misfits"]
    assert np.array_equal(misfits[0][:2], misfits[1][:2])
    assert IMAGED < abs(misfits[0][2] / misfits[1][2] - 1) < 0.05  # the plan was indeed another
    for name in ("speed", "density", "quality"):
        stopped = kept[f"iterations/iteration-0001.npz {name}"]
        steps = [one[f"{name}.npy"] - stopped for one in (ours, theirs)]
        assert distance(*steps) < 0.2, name
    assert distance(ours["wavelets.npy"], theirs["wavelets.npy"]) < ACCURACY

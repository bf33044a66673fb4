"""The cwave command with -wave_accuracy."""

import json

import numpy as np
import pytest

from tests.cli.test_command import SHOT, SPEEDS, cwave
from tests.releases.second_release import cwave as patched_cwave
from tests.support import gap

pytestmark = pytest.mark.slow
ASKED = f"{SHOT} -wave_accuracy 0.01 -wave_pictures false -wave_trace_interval 0.004"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("accuracy")
    np.save(path / "vp.npy", SPEEDS + 600.0 * (np.arange(31) > 14))
    done = cwave(f"{ASKED} -wave_verify -wave_output one", path)
    assert "0.01 asked" in done.stdout
    assert "not one of the paper" in done.stdout
    assert not done.stderr
    return path


def test_the_summary_has_the_measured_error_and_the_field_has_the_users_mesh(folder):
    summary = json.loads((folder / "one/summary.json").read_text())
    assert 1e-3 < summary["measured_error"] < summary["accuracy"] == 0.01
    assert np.load(folder / "one/field.npy").shape == SPEEDS.shape


@pytest.mark.parametrize(("first", "then"), [(2, 3), (3, 1)])
def test_snapshots_and_a_restart_change_nothing(first, then, folder):
    out = folder / f"on{first}"
    text = f"{ASKED} -wave_snapshots 5 -wave_checkpoint_steps 97 -wave_output {out}"
    cwave(text, folder, first)
    for name in ("summary.json", "traces.npy", "field.npy"):
        (out / name).unlink()
    assert not cwave(f"{text} -wave_restart", folder, then).stderr
    assert (out / "snapshots.pvd").read_text().count("<DataSet") == 5
    for name in ("traces.npy", "field.npy"):
        assert gap(np.load(out / name), np.load(folder / "one" / name)) < 1e-4


def test_a_refined_run_leaves_only_its_own_results(folder):
    coarse = "import cwave_petsc.accuracy.explicit_mesh as d; d.AIM = 10;"
    text = f"{ASKED} -wave_refine_until_met -wave_snapshots 3 -wave_output refined"
    assert "starts again on a finer mesh" in patched_cwave(text, folder, coarse)
    assert json.loads((folder / "refined/summary.json").read_text())["measured_error"] < 0.01
    assert len(list((folder / "refined/snapshots").iterdir())) == 3
    assert gap(*(np.load(folder / name / "traces.npy") for name in ("refined", "one"))) < 0.02


def test_the_start_of_the_window_takes_a_unit_and_is_reported(tmp_path):
    text = (
        "-wave_speed 1.5 -wave_lengths 10,8 -wave_cells 50,40 -wave_length_unit mm "
        "-wave_time_unit us -wave_frequency 1MHz -wave_source 3,1 -wave_receiver_line 5,3:8,1:3 "
        "-wave_end_time 9us -wave_accuracy 0.03 -wave_pictures false -wave_output out"
    )
    done = cwave(f"{text} -wave_accuracy_after 5000ns", tmp_path)
    assert "0.03 asked, of the record after t = 5 µs" in done.stdout
    assert json.loads((tmp_path / "out/summary.json").read_text())["accuracy_after"] == 5

"""Surveys and inversions that were stopped in version 1 of their formats go on."""

import json
import shutil

import numpy as np
import pytest

import cwave_petsc as cw
from tests.cli.test_command import cwave
from tests.releases.first_release import DATA

SURVEY = (
    "-wave_speed 2000 -wave_lengths 1000 -wave_cells 50 -wave_absorb all -wave_frequency 9 "
    "-wave_end_time 0.6 -wave_trace_interval 0.01 -wave_shots shots.csv -wave_order 8 "
    "-wave_receiver_line 700:900:2 -wave_pictures false -wave_output survey"
)


def invert(folder, iterations):
    problem = cw.Problem(cw.Mesh(1000, 50), 0.6, speed=2000, absorb="all")
    shots = [cw.Shot(cw.PointSource(100, cw.Ricker(9)), [700])]
    with cw.Survey(problem, shots, interval=0.01, options="-wave_order 8") as survey:
        lag = survey.times - 1.5 / 9 - 600 / 2050
        data = [1000 * (lag * np.exp(-((9 * np.pi * lag) ** 2)))[None]]  # exact, at 2050 m/s
        return cw.invert(survey, data, folder=folder, options=f"-tao_max_it {iterations}")


@pytest.mark.slow
def test_a_stored_survey_goes_on(tmp_path):
    shutil.copytree(DATA / "version1_shots", tmp_path / "survey/shots")
    (tmp_path / "shots.csv").write_text("x\n100\n300\n")
    cwave(f"{SURVEY} -wave_restart", tmp_path)
    traces = np.load(tmp_path / "survey/traces.npy")
    assert np.array_equal(traces[:2], np.load(DATA / "version1_shots/shot-000001.npy"))
    assert np.allclose(traces[3], traces[0], atol=0.02 * traces.max())  # both 600 m away
    assert json.loads((tmp_path / "survey/summary.json").read_text())["shots_computed"] == 1


@pytest.mark.slow
def test_a_stored_inversion_goes_on(tmp_path):
    folder = shutil.copytree(DATA / "version1_iterations", tmp_path / "iterations")
    stored = [np.load(path)["misfit"] for path in sorted(folder.iterdir())]
    found = invert(folder, 4)
    assert found.misfits[:2].tolist() == stored
    assert found.misfits[-1] < 0.5 * stored[-1]
    assert 1 / np.mean(1 / found.speed[5:36]) == pytest.approx(2050, abs=10)

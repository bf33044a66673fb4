"""`cwave modes`."""

import json

import h5py
import numpy as np
import pytest

import cwave_petsc as cw
from tests.cli.test_command import cwave
from tests.support import gap, slow

pytest.importorskip("slepc4py")
BOX = "modes -wave_speed 340 -wave_lengths 5,4 -wave_cells 20"


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_the_modes_of_a_model_go_to_every_output(ranks, tmp_path):
    x, z = np.ix_(np.arange(26), np.arange(18))
    speeds = np.where(z < x / 6, 340.0, 1500.0 + 20 * z)
    np.save(tmp_path / "speeds.npy", speeds)
    done = cwave(
        "modes -wave_model speeds.npy -wave_model_spacing 10 -wave_air 400 -wave_rigid bottom "
        "-wave_density 1000 -wave_modes 3 -wave_near 0.008kHz -wave_hdf5 -wave_output o "
        "-eps_converged_reason",
        tmp_path, ranks,
    )  # fmt: skip
    out, mesh = tmp_path / "o", cw.Mesh((250, 170), (25, 17))
    modes = cw.solve_modes(cw.Problem(mesh, speed=speeds, mask=speeds < 400, rigid="bottom"), 3, 8)
    assert not done.stderr
    assert all(
        x in done.stdout for x in ("eigensolve converged", "3 nearest to 8, in Hz", "mode 3")
    )
    assert gap(np.load(out / "modes.npy"), modes.u) < 1e-6
    with h5py.File(out / "results.h5") as file:
        assert gap(file["field"][2], modes.u[2]) < 1e-6
        for frequencies in (
            file["frequencies"],
            np.load(out / "frequencies.npy"),
            np.loadtxt(out / "modes.csv", delimiter=",", skiprows=1)[:, 1],
            json.loads((out / "summary.json").read_text())["modes"]["frequencies"],
        ):
            assert gap(frequencies, modes.frequencies) < 1e-8
    assert (out / "modes.png").exists() and (out / "model.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("medium", "expected"),
    [
        ("-wave_speed 1500m/s -wave_lengths 10mm -wave_cells 40 -wave_grading 2", [0.075, 0.15]),
        ("-wave_speed 340 -wave_lengths 5,4,3 -wave_cells 10 -wave_rigid all", [0, 34]),
        (
            "-wave_problem three_layer -wave_layer_speeds 3,3,3 -wave_cells 20",
            [0.5**0.5, 1.25**0.5],
        ),
    ],
)
def test_each_dimension_is_solved_and_drawn(medium, expected, tmp_path):
    assert not cwave(f"modes {medium} -wave_modes 2", tmp_path).stderr
    assert np.load(tmp_path / "cwave-output/frequencies.npy") == pytest.approx(expected, 1e-4)
    assert (tmp_path / "cwave-output/modes.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words", "ranks"),
    [
        (f"{BOX} -wave_absorb top", "closed sides", 2),
        (f"{BOX} -wave_quality 30", "without losses", 1),
        (f"{BOX} -wave_source 1,1", "-wave_source has no use", 1),
        (f"{BOX} -wave_end_time 1", "-wave_end_time has no use", 1),
        (f"{BOX} -wave_modes 1000", "unknowns", 2),
        (f"{BOX} -eps_type none", "SLEPc cannot take", 2),
        ("modes -wave_speed 340 -wave_lengths 5,4", "Give -wave_cells", 1),
    ],
)
def test_bad_input_is_refused(text, words, ranks, tmp_path):
    assert words in cwave(text, tmp_path, ranks, status=2).stderr


@pytest.mark.slow
def test_a_problems_initial_data_are_left_out(tmp_path):
    done = cwave("modes -wave_exact sin(pi*x)*cos(t) -wave_cells 64 -wave_output o", tmp_path)
    assert (done.returncode, done.stderr) == (0, "")
    assert gap(np.load(tmp_path / "o/frequencies.npy"), np.arange(1, 7) / 2) < 1e-4

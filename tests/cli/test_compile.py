"""`cwave compile`."""

import pytest

from tests.support import launch

RUNS = [
    "-options_file example1 -wave_cells 8",
    "-wave_problem manufactured2d -wave_cells 12 -wave_inverse fft -ksp_type cg",
    "-wave_speed 1500 -wave_lengths 400,300 -wave_cells 20 -wave_source 200,100 -wave_frequency 9 "
    "-wave_end_time 0.3 -wave_absorb all -wave_accuracy 0.01",
]


@pytest.mark.slow
def test_nothing_is_compiled_after_it(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(folder := tmp_path / "kernels"))
    assert str(folder) in launch("-m", "cwave_petsc", "compile").stdout
    built = set(folder.iterdir())
    for text in [*RUNS, f"{RUNS[2]} -wave_scheme product -wave_order 8"]:
        done = launch("-m", "cwave_petsc", *text.split(), cwd=tmp_path)
        assert done.returncode == 0, done.stderr
    assert set(folder.iterdir()) == built


def test_options_and_a_folder_that_cannot_be_written_are_refused(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file/kernels"))
    for words, message in [(["-wave_order", 8], "takes no options"), ([], "Cannot write")]:
        done = launch("-m", "cwave_petsc", "compile", *words)
        assert done.returncode != 0
        assert message in done.stderr
        assert "Traceback" not in done.stderr

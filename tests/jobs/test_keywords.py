"""Options as keywords and dicts, and the command's options in Python."""

import inspect
import json
import os
import pydoc
import signal

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from cwave_petsc.settings.keywords import option_words
from cwave_petsc.settings.table import SOLVER_OPTIONS
from tests.support import gap

RICKER = cw.Ricker(0.4)
SHOT = cw.Problem(
    cw.Mesh((30, 20), (75, 50)), 12.0, speed=lambda x, z: 2 + 0.02 * z, absorb="all", units="mm,us",
    sources=[cw.PointSource((11, 8), RICKER)], receivers=[(20, 9), (22, 13)],
)  # fmt: skip
# u = cos(πt)·sin(πx)
STRING = cw.Problem(cw.Mesh(1, 20), 1.0, speed=1, u0=lambda x: np.sin(np.pi * x), receivers=[0.5])


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"sigma": 1 / 12, "order": np.int64(8)}, [f"-wave_sigma={1 / 12!r}", "-wave_order=8"]),
        ({"verify": True, "maps": False, "fit": None}, ["-wave_verify", "-wave_maps=false"]),
        ({"absorb": ("left", "top"), "restart": False}, ["-wave_absorb=left,top"]),
        ({"mute": np.array([[0, 0.5], [9, 2]])}, ["-wave_mute=0.0,0.5:9.0,2.0"]),
        ({"ksp_rtol": 1e-9, "focus": [-1, 2]}, ["-ksp_rtol=1e-09", "-wave_focus=-1,2"]),
    ],
)
def test_values_become_a_command_line(keywords, words):
    assert option_words("", keywords) == words


def test_keywords_dicts_and_strings_are_the_same_options():
    expected = cw.solve(STRING, options="-wave_order 6 -ksp_type cg -ksp_rtol 1e-9")
    assert expected != cw.solve(STRING)
    assert cw.solve(STRING, order=6, ksp_type="cg", ksp_rtol=1e-9) == expected
    as_dict = {"-wave_order": 6, "ksp_type": "cg", "ksp_rtol": 1e-9}
    assert cw.solve(STRING, options=as_dict) == expected
    assert cw.solve(STRING, options=as_dict | {"order": 8}, order=6) == expected
    assert not PETSc.Options().hasName("wave_order")


@pytest.mark.parallel
@pytest.mark.parametrize("prefix", [None, "own_"])
def test_a_solver_keeps_its_keywords_to_itself(prefix):
    with cw.WaveSolver(STRING, prefix=prefix, order=6, ksp_type="cg") as solver:
        assert not PETSc.Options().hasName(f"{prefix or ''}ksp_type")
        solver.solve()
        assert solver.getKSP().getType() == "cg"
        assert cw.gather(solver) == cw.solve(STRING, order=6, ksp_type="cg")


def test_a_solver_names_an_option_that_nothing_has_read():
    with (
        cw.WaveSolver(STRING, ksp_rtoll=0.1) as solver,
        pytest.warns(cw.WaveWarning, match="rtoll"),
    ):
        solver.solve()


@pytest.mark.parametrize(
    "function", [cw.solve, cw.WaveSolver, cw.solve_steady, cw.Survey, cw.converge, cw.solve_modes]
)
def test_help_lists_the_keywords(function):
    text, names = pydoc.render_doc(function), inspect.signature(function).parameters
    assert {"order", "threads", "progress"} <= names.keys()
    assert "order (4, 6, 8): The order of accuracy in space" in text
    assert function not in (cw.solve, cw.WaveSolver) or SOLVER_OPTIONS.keys() <= names.keys()


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"acuracy": 0.1}, "Did you mean accuracy"),
        ({"wave_accuracy": 0.1}, "Did you mean accuracy"),
        ({"density": 2}, "belongs to the Problem"),
        ({"accuracy": -1}, "positive"),
        ({"accuracy": print}, "cannot be a builtin"),
        ({"hdf5": True}, "without a folder"),
        ({"trace_interval": 2.0}, "longer than the run"),
        ({"times": [0, 0.5, 1], "time_grading": 2}, "beside the time levels"),
    ],
)
def test_a_bad_keyword_is_refused(keywords, words):
    with pytest.raises(cw.InputError, match=words):
        cw.solve(STRING, **keywords)


def test_an_unknown_keyword_is_a_type_error_too():
    with pytest.raises(TypeError, match="Survey takes no keyword verify"):
        cw.Survey(SHOT, [], verify=True)


@pytest.mark.parallel
@pytest.mark.parametrize("more", [{}, {"accuracy": 1e-3}])
def test_traces_are_resampled_and_snapshots_are_kept(more):
    result = cw.solve(STRING, trace_interval="70ms", snapshots=4, **more)
    assert np.allclose(result.times, 0.07 * np.arange(15))
    assert np.abs(result.traces[0] - np.cos(np.pi * result.times)).max() < 1e-3
    assert np.allclose(result.snapshot_times, [0.25, 0.5, 0.75, 1], atol=0.06)
    exact = np.outer(np.cos(np.pi * result.snapshot_times), np.sin(np.pi * STRING.mesh.nodes[0]))
    assert np.abs(result.snapshots - exact).max() < 1e-3
    assert result.time == 1


def test_a_finer_mesh_has_the_schemes_order():
    """At t = 1/2 the exact solution is 0."""
    fine = cw.solve(STRING.replace(end_time=0.5), refine=2)
    coarse = cw.solve(STRING.replace(end_time=0.5))
    assert fine.mesh.cells == (40,)
    assert 12 < np.abs(coarse.u).max() / np.abs(fine.u).max() < 24
    assert np.abs(fine.u).max() < 1e-6


def test_a_mesh_follows_the_shortest_wavelength():
    """It is 2 mm/µs over 1 MHz."""
    assert cw.solve(SHOT, nodes_per_wavelength=6, end_time=1).mesh.cells == (90, 60)


def test_the_commands_options_in_a_file_are_left_to_the_command(tmp_path):
    (tmp_path / "a.opts").write_text(f"-wave_order 6 -wave_output {tmp_path / 'o'}")
    with pytest.warns(cw.WaveWarning, match="-wave_output"):
        assert cw.solve(STRING, options_file=tmp_path / "a.opts") == cw.solve(STRING, order=6)
    assert not (tmp_path / "o").exists()


@pytest.mark.parallel
def test_a_call_writes_the_commands_folder(shared_folder, capsys):
    before, folder = signal.getsignal(signal.SIGINT), shared_folder / "o"
    given = {"accuracy": 0.02, "output": folder, "snapshots": 2, "hdf5": True, "pictures": False}
    result = cw.solve(SHOT, **given)
    assert (capsys.readouterr().out, signal.getsignal(signal.SIGINT)) == ("", before)
    assert json.loads((folder / "summary.json").read_text())["time_unit"] == "µs"
    for found in (cw.load(folder), cw.load(folder / "results.h5")):
        for name in ("u", "traces", "times", "snapshots", "snapshot_times"):
            assert np.array_equal(getattr(found, name), getattr(result, name))
    assert cw.load(folder).problem.sources == SHOT.sources
    with pytest.raises(cw.InputError, match="earlier results"):
        cw.solve(SHOT, **given)


def test_an_interrupted_call_goes_on_from_its_checkpoint(tmp_path):
    def forcing(x, t):
        if 0.5 < t < 0.7 and interrupts:
            os.kill(os.getpid(), interrupts.pop())
        return 0 * x + t

    problem, interrupts = STRING.replace(f=forcing), []
    whole, given = cw.solve(problem), {"output": tmp_path, "pictures": False}
    interrupts.append(signal.SIGINT)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        cw.solve(problem, **given)
    signal.signal(signal.SIGINT, handler)
    assert (tmp_path / "checkpoint.cwave").exists()
    assert gap(cw.solve(problem, restart=True, **given).traces, whole.traces) < 1e-10


def test_a_survey_takes_the_commands_name_for_its_interval():
    medium, shots = SHOT.replace(sources=(), receivers=()), [cw.Shot(SHOT.sources, SHOT.receivers)]
    with cw.Survey(medium, shots, accuracy=0.03, trace_interval="250ns") as survey:
        assert (survey.interval, survey.plan()["accuracy"]) == (0.25, 0.03)
        assert "Survey of 1 shot" in repr(survey)
        assert "2 traces of 49 samples, 0.25 µs apart" in repr(survey)


def test_speeds_in_the_wrong_unit_get_the_problems_own_advice():
    with pytest.raises(cw.InputError, match=r"speeds in mm/µs, so that water has 1\.5"):
        cw.solve(SHOT.replace(speed=1500))

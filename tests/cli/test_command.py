"""The cwave command, from outside."""

import csv
import json
import os
import pty
import random
import re
import shlex
import signal
import subprocess
import sys
import time
from xml.etree import ElementTree

import numpy as np
import psutil
import pytest
import segyio
from PIL import Image

import cwave_petsc as cw
from cwave_petsc.jit import cache
from cwave_petsc.jobs.inputs.case import make_case
from cwave_petsc.jobs.outputs.report import Clock
from cwave_petsc.parallel.runtime import mpi_comm
from cwave_petsc.problem.examples import EXAMPLES
from cwave_petsc.settings.database import Database, temporary_options
from cwave_petsc.settings.files import parse_options
from cwave_petsc.settings.table import OPTIONS, Settings
from tests.support import ROOT, gap, launch, python_on, slow

SHOT = (
    "-wave_model vp.npy -wave_model_spacing 10 -wave_source 203.5,31 -wave_frequency 10 "
    "-wave_end_time 0.5 -wave_receiver_line 20,25:390,25:11 -wave_absorb left,right,bottom"
)
SPEEDS = 1500 + 5 * np.arange(41)[:, None] + 30.0 * np.arange(31)


@pytest.fixture
def folder(tmp_path):
    np.save(tmp_path / "vp.npy", SPEEDS)
    return tmp_path


def cwave(text, cwd, ranks=1, status=0):
    done = launch("-m", "cwave_petsc", *shlex.split(text), ranks=ranks, cwd=cwd)
    assert done.returncode == status, done.stdout + done.stderr
    assert "Traceback" not in done.stderr
    return done


def shot_in_python():
    problem = cw.Problem(
        cw.Mesh((400, 300), (40, 30)), 0.5, speed=SPEEDS, absorb="left,right,bottom",
        sources=[cw.PointSource((203.5, 31), cw.Ricker(10))],
        receivers=np.linspace((20, 25), (390, 25), 11),
    )  # fmt: skip
    return cw.solve(problem)


@pytest.mark.parametrize("ranks", [slow(1), 3])
def test_a_shot_from_a_model_to_every_output(ranks, folder):
    done = cwave(f"{SHOT} -wave_output out -wave_snapshots 4 -wave_animation", folder, ranks)
    for line in (
        "40 × 30 cells of 10 × 10 m",
        "Courant number",
        "6.1 in the shortest",
        "iterations",
    ):
        assert done.stdout.count(line) == 1
    assert not done.stderr
    assert "not one of the paper" not in done.stdout
    out, expected = folder / "out", shot_in_python()
    assert gap(np.load(out / "field.npy"), expected.u) < 1e-10
    assert gap(np.load(out / "traces.npy"), expected.traces) < 1e-10
    assert np.array_equal(np.load(out / "times.npy"), expected.times)
    columns = np.loadtxt(out / "traces.csv", delimiter=",", skiprows=1).T
    assert gap(columns, np.vstack([expected.times, expected.traces])) < 1e-10

    with segyio.open(out / "traces.sgy", ignore_geometry=True) as file:
        interval = segyio.tools.dt(file, fallback_dt=0) / 1e6
        assert interval == pytest.approx(expected.times[1], abs=1e-6)
        assert (
            gap(file.trace.raw[:], cw.resample(expected.times, expected.traces, interval)[1]) < 1e-6
        )
        header, field = file.header[1], segyio.TraceField
        places = (field.SourceX, field.SourceDepth, field.GroupX, field.ReceiverGroupElevation)
        assert [header[place] for place in places] == [2035, 310, 570, -250]
        assert header[field.SourceGroupScalar] == header[field.ElevationScalar] == -10
        assert header[field.offset] == round(57 - 203.5)

    series = [entry.attrib for entry in ElementTree.parse(out / "snapshots.pvd").iter("DataSet")]
    assert [float(entry["timestep"]) for entry in series] == pytest.approx(
        [0.125, 0.25, 0.375, 0.5], abs=2e-3
    )
    head, _, data = (
        (out / series[-1]["file"]).read_bytes().partition(b'<AppendedData encoding="raw">\n_')
    )
    offsets = {
        e.get("Name"): int(e.get("offset"))
        for e in ElementTree.fromstring(head + b"</VTKFile>").iter("DataArray")
    }
    assert np.array_equal(np.frombuffer(data, "<f8", 31, offsets["y"] + 8), expected.mesh.nodes[1])
    assert (
        gap(np.frombuffer(data, "<f4", 41 * 31, offsets["u"] + 8), expected.u.ravel(order="F"))
        < 1e-6
    )
    assert Image.open(out / "wavefield.gif").n_frames == 4
    for name in ("model", "wavefield", "gather"):
        assert len(np.unique(np.array(Image.open(out / f"{name}.png").convert("L")))) > 100


@pytest.mark.slow
def test_the_summary_repeats_the_run_and_nothing_is_overwritten(folder):
    (folder / "my.opts").write_text(SHOT.replace(" -wave", "\n-wave") + "\n-options_file fast")
    cwave("-options_file my.opts -wave_pictures false -wave_trace_interval 0.004", folder)
    summary = json.loads((folder / "cwave-output/summary.json").read_text())
    assert summary["format_version"] == 1
    assert summary["versions"]["numpy"] == np.__version__
    (folder / "my.opts").unlink()
    again = summary["command"].removeprefix("cwave ")
    cwave(again, folder)
    first, second = (
        np.load(folder / name / "traces.npy") for name in ("cwave-output", "cwave-output-2")
    )
    assert first.shape == (11, 126)
    assert np.array_equal(first, second)

    other = again + " -wave_output cwave-output -wave_frequency 8 -wave_trace_formats npy"
    assert "-wave_overwrite" in cwave(other, folder, status=2).stderr
    assert np.array_equal(np.load(folder / "cwave-output/traces.npy"), first)
    cwave(other + " -wave_overwrite", folder)
    assert gap(np.load(folder / "cwave-output/traces.npy"), first) > 0.1
    assert not (folder / "cwave-output/traces.sgy").exists()


def test_the_report_has_the_true_h_h_norm_and_the_log_our_events(tmp_path):
    text = "-options_file example1 -options_file paper -wave_cells 16 -wave_steps 64"
    printed = cwave(text + " -log_view -options_left", tmp_path).stdout
    l2, most = map(float, re.search(r"error +(\S+) in the H_h norm, (\S+)", printed).groups())
    assert (l2, most) == pytest.approx((2.0104e-4 * 15 / 16, 2.2719e-4), rel=1e-3)
    assert "no unused options" in printed
    for event in ("WaveStencil", "WaveDST", "WaveModeSolve", "WaveUpdate"):
        assert (
            float(re.search(rf"^{event} +\d+ +\S+ +\S+ +\S+ +(\S+)", printed, re.M)[1]) > 0
        )  # flops
    assert "Wave steps" in printed
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "text",
    [
        "-wave_problem manufactured1d -wave_receiver_line 0.1:0.9:3 -options_file graded",
        "-wave_speed 1500 -wave_lengths 200,150,100 -wave_nodes_per_wavelength 5 -wave_frequency 10"
        " -wave_source 50,50,50:90,50,20 -wave_end_time 0.2 -wave_receiver_line 9,9,9:90,90,90:12",
    ],
)
@pytest.mark.slow
def test_pictures_in_1d_and_3d(text, tmp_path):
    assert not cwave(text + " -wave_output . -wave_animation -wave_snapshots 3", tmp_path, 2).stderr
    assert {file.name for file in tmp_path.glob("*.png")} == {
        "model.png",
        "wavefield.png",
        "gather.png",
    }
    assert Image.open(tmp_path / "wavefield.gif").n_frames == 3


def case_of(text, *reader):
    with temporary_options(parse_options(shlex.split(text), "The test")):
        settings = Database().read(Settings())
    return make_case(settings, mpi_comm(), *reader)


@pytest.mark.parametrize(
    ("text", "cells"),
    [
        ("-wave_refine 3", (120, 90)),
        ("-wave_cells 80", (80, 60)),
        ("-wave_nodes_per_wavelength 8", (54, 40)),
    ],
)
def test_a_model_on_another_mesh(text, cells, folder, monkeypatch):
    monkeypatch.chdir(folder)
    assert case_of(f"{SHOT} {text}").problem.mesh == cw.Mesh((400, 300), cells)


def test_kilometres_give_the_same_traces(folder, monkeypatch):
    monkeypatch.chdir(folder)
    np.save("km.npy", SPEEDS / 1000)
    np.savetxt(
        "line.csv", np.linspace((20, 25), (390, 25), 11), delimiter=",", header="x (m),z (m)"
    )
    case = case_of(
        "-wave_model km.npy -wave_model_spacing 0.01 -wave_source 0.2035,0.031 -wave_frequency 10 "
        "-wave_end_time 0.5 -wave_receivers line.csv"
    )
    result = cw.solve(case.problem, options="-wave_absorb left,right,bottom")
    assert case.labels == ("km", "s")
    assert gap(result.traces, shot_in_python().traces) < 1e-10


@pytest.mark.slow
def test_nodes_and_times_from_files(tmp_path):
    nodes, times = np.linspace(0, 1, 17) ** 1.1, 0.4 * np.linspace(0, 1, 41) ** 1.1
    np.savetxt(tmp_path / "x.txt", nodes)
    np.savetxt(tmp_path / "t.txt", times)
    cwave(
        "-wave_problem manufactured1d -wave_nodes x.txt -wave_times t.txt "
        "-wave_output . -wave_pictures 0",
        tmp_path,
    )
    problem = EXAMPLES["manufactured1d"].build(cw.Mesh.from_nodes(nodes)).replace(end_time=0.4)
    assert gap(np.load(tmp_path / "field.npy"), cw.solve(problem, times=times).u) < 1e-13


@pytest.mark.parametrize(
    "file", sorted(cw.options_folder().glob("*.opts")), ids=lambda file: file.stem
)
def test_each_options_file_is_commented_and_runs(file):
    assert file.read_text().startswith("# ")
    given = parse_options(["-options_file", str(file)], "The test")
    if "wave_problem" in given or "wave_grading" in given:
        problem = case_of(f"-wave_problem example1 -options_file {file} -wave_cells 8").problem
        assert cw.solve(problem).u.any()
    elif file.stem.startswith("steady_"):  # sin(ωx)·sin(ω/2)/(ω·sin ω) at x = 1/4, for ω = 2
        source = cw.PointSource(0.5, cw.Harmonic(1 / np.pi))
        problem = cw.Problem(cw.Mesh(1, 32), speed=1, sources=[source], receivers=[0.25])
        found = cw.solve_steady(problem, f"-options_file {file}").at_receivers
        assert found == pytest.approx(np.sin(0.5) * np.sin(1) / (2 * np.sin(2)), rel=5e-3)
    elif file.stem.startswith("fwi_"):  # which tests/survey/imaging/test_inversion.py runs
        assert "tao_type" in given
    elif file.stem != "hypre":
        example = EXAMPLES["manufactured3d" if file.stem.startswith("family_") else "example1"]
        result = cw.solve(example.problem(16), 48, options=f"-options_file {file}")
        assert gap(result.u, example.exact(*np.ix_(*result.mesh.nodes), result.times[-1])) < (
            0.05 if file.stem in ("explicit2", "weighted", "leapfrog", "local") else 1e-3
        )


@pytest.mark.parametrize(
    ("text", "message", "ranks", "status"),
    [
        ("-ksp_type cg", "nothing to solve", 1, 2),
        ("compre", "Did you mean compare", 1, 2),
        ("-options_file missing.opts", "does not exist", 2, 2),
        (f"{SHOT} -wave_recievers a", "Did you mean -wave_receivers", 2, 2),
        (f"{SHOT} -wave_model nowhere.npy", "does not exist", 2, 2),
        (f"{SHOT} -wave_speed_unit km/s", "m/s with kilometres", 1, 2),
        (f"{SHOT} -wave_steps 10", "largest stable step is 0.0027", 2, 2),
        (f"{SHOT} -wave_refine 100000", "GiB of memory", 2, 2),
        (f"{SHOT} -wave_output vp.npy/out", "Cannot write the output folder", 2, 2),
        (
            f"{SHOT} -wave_trace_interval 0.0012345 -wave_trace_formats segy",
            "whole number of microseconds",
            1,
            2,
        ),
        (f"{SHOT} -wave_restart vp.npy -wave_output out", "no checkpoint", 2, 2),
        (f"{SHOT} -ksp_max_it 2 -wave_output out", "At step 1 .* DIVERGED_ITS", 2, 1),
    ],
    ids=range(12),
)
@pytest.mark.slow
def test_an_error_is_one_message_and_a_status(text, message, ranks, status, folder):
    errors = cwave(text, folder, ranks, status).stderr
    assert errors.count("cwave: error:") == 1
    assert re.search(message, errors)
    assert [file.name for file in folder.rglob("*.*")] == ["vp.npy"]


LONG = "-wave_end_time 8 -wave_pictures false -options_file fast -wave_trace_formats npy"


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    np.save(folder / "vp.npy", SPEEDS)
    cwave(f"{SHOT} {LONG} -wave_output .", folder)
    return folder


@pytest.mark.parametrize(
    ("stop", "first", "then"),
    [(signal.SIGKILL, 2, 3), (signal.SIGKILL, 1, 2), (signal.SIGTERM, 2, 1), (signal.SIGINT, 1, 2)],
)
@pytest.mark.slow
def test_a_stopped_run_restarts_on_other_ranks(stop, first, then, folder, unbroken):
    text = f"{SHOT} {LONG} -wave_output out -wave_snapshots 100"
    periodic = " -wave_checkpoint_steps 2" * (stop == signal.SIGKILL)
    command = [*python_on(first), "-m", "cwave_petsc"]
    process = psutil.Popen(
        command + (text + periodic).split(),
        cwd=folder,
        env=dict(os.environ),
        stdin=subprocess.DEVNULL,
    )
    while not (folder / "out/snapshots.pvd").exists():
        assert process.poll() is None
        time.sleep(0.002)
    time.sleep(random.Random(first).uniform(0, 0.05))
    ranks = [p for p in [process, *process.children(recursive=True)] if "python" in p.name()]
    for rank in ranks if stop == signal.SIGKILL else ranks[-1:]:
        rank.send_signal(stop)
    status = process.wait(60)
    assert status == 128 + stop or (stop == signal.SIGKILL and status != 0)
    assert (folder / "out/checkpoint.cwave").exists()
    assert not (folder / "out/summary.json").exists()

    assert not cwave(text + " -wave_restart", folder, then).stderr
    assert gap(np.load(folder / "out/traces.npy"), np.load(unbroken / "traces.npy")) < 1e-10
    peak = np.abs(np.load(unbroken / "traces.npy")).max()
    assert (
        np.abs(np.load(folder / "out/field.npy") - np.load(unbroken / "field.npy")).max()
        < 1e-10 * peak
    )
    assert (folder / "out/snapshots.pvd").read_text().count("<DataSet") == 100


@pytest.mark.slow
def test_progress_shows_on_a_terminal(folder):
    """The run is ended once the line is seen. If it ends first, the reading fails."""
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "cwave_petsc", *f"{SHOT} {LONG} -wave_end_time 800".split()]
    environment, shown = os.environ | {"TQDM_DISABLE": ""}, b""
    with subprocess.Popen(command, cwd=folder, env=environment, stderr=theirs) as run:
        os.close(theirs)
        while not re.search(rb"\rstep [\d,]+ of [\d,]+ \|.*\| [\d:]+ gone, [\d:]+ left", shown):
            shown += os.read(ours, 4096)
        assert run.poll() is None
        run.kill()
    os.close(ours)


@pytest.mark.parametrize(("problem", "ranks"), [("example1", 1), ("three_layer", 2)])
@pytest.mark.slow
def test_compare(problem, ranks, tmp_path):
    variants = ["richardson", "cg+fft", "gmres", "ilu"]
    text = f"compare -wave_problem {problem} -wave_cells 16 -wave_compare {','.join(variants)}"
    printed = cwave(text + " -wave_output .", tmp_path, ranks).stdout
    rows = list(csv.DictReader((tmp_path / "compare.csv").read_text().splitlines()))
    assert (
        [row["variant"] for row in rows]
        == [line.split()[0] for line in printed.splitlines()[1:5]]
        == variants
    )
    assert float(rows[1]["mean_iterations"]) < float(rows[0]["mean_iterations"])
    for row in rows:
        steps, count = int(row["steps"]), float(row["mean_iterations"])
        assert int(row["operator_applications"]) == round(steps * (count + 1))
        if problem == "example1":
            assert float(row["error"]) == pytest.approx(float(rows[0]["error"]), rel=1e-4)
        else:
            assert 0 < float(row["difference"]) < 1e-8
    history = [
        row
        for row in csv.reader((tmp_path / "residuals.csv").read_text().splitlines())
        if row[0] == "richardson"
    ]
    assert float(history[-1][2]) < 1e-7 * float(history[0][2])
    assert Image.open(tmp_path / "residuals.png").width > 500


def test_help_opens_with_the_equation_and_lists_every_option():
    text = cwave("-help", ROOT).stdout
    assert "u_tt" in text.splitlines()[0]
    assert set(re.findall(r"^  -wave_(\w+)", text, re.M)) == set(OPTIONS)


@pytest.mark.parametrize("monitor", ["-wave_monitor", slow("-ksp_monitor")])
def test_a_reader_that_leaves_ends_the_run_quietly(monitor, tmp_path):
    text = f"-options_file example1 -wave_cells 8 -wave_steps 1000000 {monitor}"
    with subprocess.Popen(
        [sys.executable, "-m", "cwave_petsc", *text.split()], cwd=tmp_path, env=dict(os.environ),
        stdout=subprocess.PIPE, stderr=subprocess.PIPE,
    ) as process:  # fmt: skip
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b""
        assert process.wait() == 128 + signal.SIGPIPE


def test_the_summary_repeats_the_options_of_the_environment(tmp_path, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-wave_scheme additive -wave_cells 99 -ksp_type cg")
    cwave("-options_file example1 -wave_cells 8 -wave_output . -wave_pictures 0", tmp_path)
    words = shlex.split(json.loads((tmp_path / "summary.json").read_text())["command"])
    assert parse_options(words[1:], "The test") == {
        "wave_scheme": "additive", "ksp_type": "cg", "wave_problem": "example1", "wave_cells": "8",
        "wave_pictures": "0",
    }  # fmt: skip


@pytest.mark.slow
def test_compiling_is_said_once_and_shown_apart(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    text = "-options_file example1 -wave_cells 4 -wave_pictures 0 -wave_overwrite -wave_output ."
    assert re.search(r"^compiling +[\d.]+ s more", cwave(text, tmp_path).stdout, re.M)
    assert "compiling" not in cwave(text, tmp_path).stdout


def test_the_clock_takes_the_kernels_out_of_the_steps(monkeypatch):
    now, costs = [0.0], cache.Costs()
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    monkeypatch.setattr(cache, "costs", costs)
    clock = Clock()
    now[0], costs.compiling = 3.0, 2.0
    clock.begin_steps()
    now[0], costs.compiling, costs.loading = 13.0, 9.0, 0.5
    assert clock.seconds() == {"set_up": 1.5, "steps": 2.5, "compiling": 9.0}


@pytest.mark.parametrize("start", [["-m", "cwave_petsc"], ["cwave"], ["own.py"]], ids=" ".join)
def test_ctrl_c_while_the_libraries_load(start, tmp_path):
    """The working folder's orjson takes the place of the library, and presses Ctrl-C."""
    (tmp_path / "orjson.py").write_text("import signal; signal.raise_signal(signal.SIGINT)")
    for name in ("cwave", "own.py"):
        (tmp_path / name).write_text("from cwave_petsc.cli.main import main; main()")
    done = launch(*start, "invert", "-wave_data", "a.sgy", cwd=tmp_path)
    if start == ["own.py"]:  # a program keeps Python's own handling
        assert done.stderr.endswith("KeyboardInterrupt\n")
    else:
        assert (done.returncode, done.stderr) == (130, "cwave: interrupted\n")

"""No command harms an input, and -wave_overwrite loses nothing to a run that is then refused."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from tests.cli.test_command import cwave
from tests.support import launch

pytestmark = pytest.mark.slow
LINE = "-wave_model_spacing 20 -wave_absorb all -wave_frequency 9 -wave_pictures false"
RUN = f"-wave_model vp.npy {LINE} -wave_end_time 0.6 -wave_source 100 -wave_receivers r.csv"
SHOTS = f"-wave_model vp.npy {LINE} -wave_order 8 -wave_shots s.csv -wave_receivers r.csv"
SURVEY = f"{SHOTS} -wave_end_time 0.6 -wave_trace_interval 0.01"
DATA = f"{SHOTS} -wave_data data/traces.npy"
OVER = "-wave_output out -wave_overwrite"
KNOWN = "-wave_problem manufactured1d -wave_cells 8"


@pytest.fixture
def folder(tmp_path):
    for name in ("out/snapshots", "out/shots", "out/iterations", "data"):
        (tmp_path / name).mkdir(parents=True)
    speeds, times = np.full(51, 2000.0), 0.01 * np.arange(61)
    lag = times - 1.5 / 9 - np.array([[600], [400]]) / 2050
    np.save(tmp_path / "vp.npy", speeds)
    np.savez(tmp_path / "both.npz", vp=speeds, rho=speeds / 2)
    np.save(tmp_path / "data/traces.npy", 1000 * lag * np.exp(-((9 * np.pi * lag) ** 2)))
    np.save(tmp_path / "data/times.npy", times)
    speeds.astype("f4").tofile(tmp_path / "vp.bin")
    np.savetxt(tmp_path / "x.txt", np.linspace(0, 1000, 51))
    for name, text in {
        "r.csv": "x\n700\n",
        "s.csv": "x\n100\n300\n",
        "vp.rsf": "n1=51 d1=20 in=out/field.npy data_format=native_float\n",
        "cg.txt": "-ksp_type cg\n",
        "outer.opts": "-options_file out/traces.csv\n",
    }.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def contents(folder):
    files = (file for file in folder.rglob("*") if file.is_file())
    return {file: (file.read_bytes(), file.stat().st_mtime_ns) for file in files}


def assert_refused(text, words, folder, ranks=1):
    before = contents(folder)
    errors = cwave(text, folder, ranks, status=2).stderr
    assert contents(folder) == before
    assert (errors.count("cwave: error:"), words in errors) == (1, True), errors


# A file, the name that it is copied to, and a command that reads it under that name.
COPIES = {
    "model": ("vp.npy", "out/peak.npy", f"{RUN} {OVER} -wave_model {{}}"),
    "no overwrite": ("vp.npy", "out/peak.npy", f"{RUN} -wave_output out -wave_model {{}}"),
    "restart": (
        "vp.npy", "out/field.npy", f"{RUN} -wave_output out -wave_restart -wave_model {{}}"
    ),
    "array": ("both.npz", "out/results.h5", f"{RUN} {OVER} -wave_density {{}}:rho"),
    "list": ("x.txt", "out/traces.csv", f"{RUN} {OVER} -wave_nodes {{}}"),
    "nested options": ("cg.txt", "out/traces.csv", f"{RUN} {OVER} -options_file outer.opts"),
    "rsf": ("vp.bin", "out/field.npy", f"{RUN} {OVER} -wave_model vp.rsf"),
    "home": ("vp.npy", "out/rms.npy", f"{RUN} {OVER} -wave_model ~/{{}}"),
    "detour": ("vp.npy", "out/rms.npy", f"{RUN} {OVER} -wave_output new/../out -wave_model {{}}"),
    "snapshot": ("vp.npy", "out/snapshots/u_1.vtr", f"{RUN} {OVER} -wave_model {{}}"),
    "partial": ("vp.npy", "out/field.partial.npy", f"{RUN} -wave_output out -wave_model {{}}"),
    "survey": ("both.npz", "out/model.png", f"{SURVEY} {OVER} -wave_density {{}}:rho"),
    "shot": ("both.npz", "out/shots/shot-a.npy", f"{SURVEY} {OVER} -wave_model {{}}:vp"),
    "check": ("vp.npy", "out/check.png", f"check {RUN} -wave_output out -wave_model {{}}"),
    "compare": ("r.csv", "out/compare.csv", f"compare {RUN} {OVER} -wave_receivers {{}}"),
    "variant": ("cg.txt", "out/residuals.csv", f"compare {KNOWN} {OVER} -wave_compare {{}}"),
    "migrate": ("both.npz", "out/image.npy", f"migrate {DATA} {OVER} -wave_model {{}}:vp"),
    "iteration": (
        "both.npz", "out/iterations/iteration-0007.npz",
        f"invert {DATA} {OVER} -tao_max_it 1 -wave_model {{}}:vp",
    ),
    "view": ("r.csv", "mine.csv", f"{RUN} -wave_receivers {{}} -wave_view :{{}}"),
    "view of a known solution": ("cg.txt", "a", f"{KNOWN} -options_file a -wave_view ascii:a"),
    "solution": ("vp.npy", "u.bin", f"{RUN} -wave_model {{}} -wave_view_solution binary:{{}}"),
    "its info": ("r.csv", "u.info", f"{RUN} -wave_receivers {{}} -wave_view_solution binary:u"),
}  # fmt: skip


@pytest.mark.parametrize("case", COPIES)
def test_an_input_is_never_replaced(case, folder, monkeypatch):
    original, name, text = COPIES[case]
    shutil.copy(folder / original, folder / name)
    if case == "home":
        monkeypatch.setenv("HOME", str(folder))
    assert_refused(text.replace("{}", name), "would replace the input", folder)


@pytest.mark.parametrize(("link", "ranks"), [(os.symlink, 1), (os.link, 2)])
def test_a_link_to_an_input_is_that_input(link, ranks, folder):
    link(shutil.copy(folder / "vp.npy", folder / "out/peak.npy"), folder / "link.npy")
    assert_refused(f"{RUN} {OVER} -wave_model link.npy", "would replace the input", folder, ranks)


def test_the_times_beside_the_data_are_an_input(folder):
    (folder / "data/times.npy").rename(folder / "out/image.npy")
    (folder / "data/times.npy").symlink_to(folder / "out/image.npy")
    assert_refused(f"migrate {DATA} {OVER}", "would replace the input", folder)


def test_an_options_file_of_the_environment_is_an_input(folder, monkeypatch):
    monkeypatch.setenv("PETSC_OPTIONS", "-options_file cg.txt")
    assert_refused(f"{KNOWN} -wave_view :cg.txt", "would replace the input", folder)


def test_a_result_does_not_replace_a_viewers_file(folder):
    assert_refused(f"{RUN} {OVER} -wave_view :out/traces.csv", "name of a result", folder)


def test_only_the_folders_own_checkpoint_may_be_resumed_and_replaced(folder):
    text = f"{RUN} -wave_frequency 6 -wave_checkpoint_steps 20 {OVER}"
    cwave(text, folder)
    traces = np.load(folder / "out/traces.npy")
    assert not cwave(f"{text} -wave_restart out/checkpoint.cwave", folder).stderr
    assert np.allclose(np.load(folder / "out/traces.npy"), traces, 0, 1e-12 * traces.max())
    assert_refused(f"{text} -wave_restart -wave_frequency 7", "another problem", folder)
    shutil.copy(folder / "out/checkpoint.cwave", folder / "out/checkpoint.partial.cwave")
    assert_refused(f"{text} -wave_restart out/checkpoint.partial.cwave", "the input", folder)


def test_an_input_under_another_name_stays_and_earlier_results_go(folder):
    for name in ("image.npy", "peak.npy", "snapshots/u_00000001.vtr", "rms.npy.cwave-old"):
        shutil.copy(folder / "vp.npy", folder / "out" / name)
    cwave(f"{RUN} {OVER} -wave_model out/image.npy -wave_trace_formats npy", folder)
    assert (folder / "out/image.npy").read_bytes() == (folder / "vp.npy").read_bytes()
    names = {file.name for file in contents(folder / "out")}
    assert names == {"image.npy", "field.npy", "traces.npy", "times.npy", "summary.json"}


def test_check_warns_of_what_the_run_would_replace(folder):
    shutil.copy(folder / "vp.npy", folder / "out/peak.npy")
    errors = cwave(f"check {RUN} {OVER} -wave_model out/peak.npy", folder).stderr
    assert "The run would be refused" in errors


@pytest.mark.parametrize(
    ("text", "words", "ranks"),
    [
        (f"{RUN} -wave_snapshots 3 -wave_view_solution ascii:/dev/null:wrong", "Cannot view", 1),
        (f"migrate {DATA} -ksp_type gmres", "not square", 1),
        (f"migrate {DATA} -wave_water_depth 5000", "holds every node", 2),
        (f"invert {DATA} -wave_bands 9,5", "must rise", 1),
        (f"invert {DATA} -tao_type wrong", "TAO cannot run", 1),
    ],
    ids=["viewer", "ksp", "mask", "bands", "tao"],
)
def test_a_refused_run_leaves_the_earlier_results(text, words, ranks, folder):
    for name in ("summary.json", "image.npy", "field.npy", "snapshots/u_00000001.vtr"):
        (folder / "out" / name).write_text(name)
    (folder / "out/iterations/iteration-0000.npz").write_text("earlier")
    assert_refused(f"{text} {OVER}", words, folder, ranks)


def test_an_inversion_is_overwritten_or_resumed_as_it_is_told(folder):
    text = f"invert {DATA} -wave_output out -tao_max_it"
    cwave(f"{text} 2", folder)
    assert_refused(f"{text} 3 -wave_restart -wave_frequency 8", "other inputs", folder)
    cwave(f"{text} 1 -wave_overwrite -wave_frequency 8", folder)
    assert len(json.loads((folder / "out/summary.json").read_text())["misfits"]) == 2
    assert len(contents(folder / "out/iterations")) == 2


def test_a_restart_reports_the_skipped_cycles_of_the_first_start(folder):
    """At 1570 m/s the traces are 89 and 60 ms late, and half their period is about 75 ms."""
    np.save(folder / "vp.npy", np.full(51, 1570.0))
    text = f"invert {DATA} -wave_misfit traveltime -wave_output out -tao_max_it"
    counts = []
    for more in ("3", "4 -wave_restart", "4 -wave_restart"):
        cwave(f"{text} {more}", folder)
        summary = json.loads((folder / "out/summary.json").read_text())
        counts.append((summary["skipped_at_start"], summary["skipped"]))
    assert counts == [(1, 0)] * 3


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_folder_in_use_is_refused_until_its_run_is_killed(ranks, folder):
    text = f"{KNOWN} -wave_steps 1000000 -wave_output out"
    command = [sys.executable, "-m", "cwave_petsc", *text.split()]
    with subprocess.Popen(command, cwd=folder, env=dict(os.environ)) as first:
        try:
            while not contents(folder / "out"):
                assert first.poll() is None
                time.sleep(0.05)
            first.send_signal(signal.SIGSTOP)
            assert_refused(f"{KNOWN} {OVER}", "Another run is writing into out", folder, ranks)
            cwave(f"check {KNOWN} -wave_output out", folder)
        finally:
            first.kill()
    cwave(f"{KNOWN} -wave_output out -wave_pictures false", folder)
    assert not list((folder / "out").glob(".*"))


def test_the_results_of_another_command_are_named(folder):
    cwave(f"{RUN} -wave_maps -wave_snapshots 2 -wave_output out", folder)
    shutil.copy(folder / "vp.npy", folder / "out/speed.npy")
    text = f"steady -wave_model out/speed.npy {LINE} -wave_source 100 {OVER}"
    named = "peak.npy, rms.npy, snapshots.pvd, snapshots/u_*.vtr, times.npy, traces.csv, traces.npy"
    assert f"does not describe: {named}, traces.sgy. " in cwave(text, folder).stderr


# A limit on the size of files stands in for a disk that fills up once the folder is taken.
ON_A_FULL_DISK = """
import resource, sys
from cwave_petsc.cli.main import main
from cwave_petsc.jobs.outputs.folder import OutputFolder

def take(*arguments, take=OutputFolder.take, **named):
    take(*arguments, **named)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

OutputFolder.take = take
sys.exit(main())
"""


@pytest.mark.parametrize(
    ("text", "name", "ranks"),
    [
        (f"invert {DATA}", "iterations/iteration-0000.npz", 1),
        (f"invert {DATA}", "iterations/iteration-0000.npz", 2),
        (f"{RUN} -wave_hdf5 -wave_trace_formats npy", "results.h5", 1),
    ],
    ids=["inversion", "on two ranks", "HDF5"],
)
def test_a_full_disk_is_reported_in_one_line(text, name, ranks, folder):
    done = launch("-c", ON_A_FULL_DISK, *f"{text} {OVER}".split(), ranks=ranks, cwd=folder)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False), done.stderr
    assert done.stderr.count(f"cwave: error: Cannot write out/{name}") == 1
    assert not list((folder / "out").rglob("*partial*"))

"""cwave -wave_shots, cwave migrate and cwave invert, from outside."""

import contextlib
import json
import os
import subprocess
import time

import numpy as np
import psutil
import pytest
import segyio

import cwave_petsc as cw
from cwave_petsc.jobs.inputs.shots import ShotReader
from cwave_petsc.parallel.runtime import mpi_comm
from cwave_petsc.settings.table import Settings
from cwave_petsc.units import Units
from tests.cli.test_command import cwave
from tests.support import gap, python_on

MEDIUM = "-wave_model_spacing 20 -wave_absorb left,right,bottom -wave_frequency 9 -wave_order 8"
SURVEY = (
    f"-wave_model true.npy {MEDIUM} -wave_end_time 0.8 -wave_trace_interval 0.004 "
    "-wave_shots shots.csv -wave_receiver_line 50.25,30:950.25,30:10"
)
IMAGING = f"-wave_model start.npy {MEDIUM} -wave_data one/traces.sgy"
SOURCES = np.linspace((110.5, 25), (880.5, 25), 8)
START = np.full((51, 31), 2000.0)
TRUE = START + 100 * (np.arange(31) == 18)
FIELD = segyio.TraceField


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("survey")
    np.save(path / "true.npy", TRUE)
    np.save(path / "start.npy", START)
    np.savetxt(path / "shots.csv", SOURCES, delimiter=",", header="x,z", comments="")
    assert not cwave(f"{SURVEY} -wave_output one", path).stderr
    return path


def read(dim=2, **given):
    reader = ShotReader(Settings(frequency=9.0, **given), dim, Units(), mpi_comm())
    reader.place(cw.Problem(cw.Mesh([1000] * dim, 10), speed=1), None)
    return reader


def test_segyio_gives_back_the_traces_and_the_geometry(folder):
    receivers = np.linspace((50.25, 30), (950.25, 30), 10)
    problem = cw.Problem(
        cw.Mesh((1000, 600), (50, 30)), 0.8, speed=TRUE, absorb="left,right,bottom"
    )
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(9)), receivers) for x in SOURCES]
    with cw.Survey(problem, shots, interval=0.004, options="-wave_order 8") as survey:
        expected = np.vstack(survey.record())
    with segyio.open(folder / "one/traces.sgy", ignore_geometry=True) as file:
        assert gap(file.trace.raw[:], expected) < 1e-5
        assert segyio.tools.dt(file) == 4000
        for field, values in {
            FIELD.FieldRecord: np.arange(1, 9).repeat(10),
            FIELD.TraceNumber: np.tile(np.arange(1, 11), 8),
            FIELD.TRACE_SEQUENCE_FILE: np.arange(1, 81),
            FIELD.SourceGroupScalar: -100,
            FIELD.SourceX: 100 * SOURCES[:, 0].repeat(10),
            FIELD.GroupX: 100 * np.tile(receivers[:, 0], 8),
            FIELD.SourceDepth: 2500,
            FIELD.ReceiverGroupElevation: -3000,
        }.items():
            assert np.allclose(file.attributes(field)[:], values)
    assert gap(np.load(folder / "one/traces.npy"), expected) < 1e-5
    assert not (folder / "one/shots").exists()
    again = read(shots=str(folder / "one/traces.sgy"))
    assert np.allclose([shot.sources[0].position for shot in again.shots], SOURCES)
    assert np.allclose([shot.receivers for shot in again.shots], receivers)
    assert (again.interval, again.end_time) == pytest.approx((0.004, 0.8))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The accuracy does not hold for the [12] receiver")
@pytest.mark.parametrize(
    ("given", "as_solve", "solver"),
    [
        ("-wave_scheme additive -ksp_type cg", "", "cg"),
        ("-ksp_type gmres -ksp_rtol 1e-8", "-wave_accuracy 0.01", "gmres"),
    ],
)
def test_the_command_records_a_survey_by_the_papers_schemes(folder, given, as_solve, solver):
    np.savetxt(folder / "two.csv", SOURCES[[1, 5]], delimiter=",")
    words = SURVEY.replace("-wave_order 8", given).replace("shots.csv", "two.csv")
    words = words.replace("-wave_frequency 9", "-wave_frequency 6")
    report = cwave(f"{words} -wave_output {solver}", folder).stdout
    assert f"solver                {solver}" in report
    assert "PML of thickness left" in cwave(f"check {words}", folder).stdout
    problem = cw.Problem(
        cw.Mesh((1000, 600), (50, 30)),
        0.8,
        speed=TRUE,
        absorb="left,right,bottom",
        sources=[cw.PointSource(SOURCES[5], cw.Ricker(6))],
        receivers=np.linspace((50.25, 30), (950.25, 30), 10),
    )
    alone = cw.solve(problem, options=f"{given} {as_solve}")
    expected = cw.resample(alone.times, alone.traces, 0.004)[1]
    assert gap(np.load(folder / solver / "traces.npy")[10:], expected) < 1e-9


def test_tables_of_traces_of_spreads_and_of_streamers(tmp_path):
    def table(name, text):
        (tmp_path / name).write_text(text)
        return str(tmp_path / name)

    def geometry(reader):
        return [([s.position for s in x.sources], x.receivers.tolist()) for x in reader.shots]

    traces = table("a.csv", "shot,sx,sz,rx,rz\n10,5,1,8,2\n9,3,1,6,2\n10,5,1,9,2\n9,3,1,7,2\n")
    expected = [([(3, 1)], [[6, 2], [7, 2]]), ([(5, 1)], [[8, 2], [9, 2]])]
    assert (geometry(read(shots=traces)), read(shots=traces).numbers) == (expected, [9, 10])
    sources, spread = table("s.csv", "x,z\n3,1\n5,1\n"), table("r.csv", "x,z\n3,2\n4,2\n")
    assert geometry(read(shots=sources, receivers=spread, streamer=True)) == expected
    each = table("e.csv", "shot,x,z\n2,8,2\n2,9,2\n1,6,2\n1,7,2\n")
    assert geometry(read(shots=sources, receivers=each)) == expected
    arrays = table("b.csv", "shot,x,z,delay\n1,3,1,0\n1,4,1,0.5\n")
    assert [s.delay for s in read(shots=arrays, receivers=spread).shots[0].sources] == [0, 0.5]
    with pytest.raises(cw.InputError, match="sources alone"):
        read(shots=sources)
    with pytest.raises(cw.InputError, match="-wave_receivers has no use"):
        read(shots=traces, receivers=spread)
    with pytest.raises(cw.InputError, match="Shot 2 is in only one"):
        read(shots=arrays, receivers=each)


def write_headers(path, rows, endian="big", feet=False, **shared):
    spec = segyio.spec()
    spec.format = 1
    spec.tracecount = len(rows)
    spec.samples = 2.0 * np.arange(6)
    spec.endian = endian
    with segyio.create(str(path), spec) as file:
        file.bin.update(mfeet=2 if feet else 0)
        for k, row in enumerate(rows):
            file.header[k] = {getattr(FIELD, name): x for name, x in (shared | row).items()}
            file.trace[k] = np.full(6, k + 1, np.float32)
    return str(path)


@pytest.mark.parametrize("endian", ["big", "little"])
def test_headers_with_scalars_in_any_sorting(endian, tmp_path):
    rows = [
        {"FieldRecord": 8, "SourceX": 30, "GroupX": 50, "SourceGroupScalar": 10},
        {"FieldRecord": 7, "SourceX": 1005, "GroupX": 5000, "SourceGroupScalar": -10},
        {"FieldRecord": 8, "SourceX": 300, "GroupX": 600, "TraceIdentificationCode": 2},
    ]
    depths = {"SourceDepth": 70, "SourceSurfaceElevation": -5, "ReceiverGroupElevation": -90}
    reader = read(
        data=write_headers(tmp_path / "a", rows, endian, True, ElevationScalar=-10, **depths)
    )
    assert np.allclose(
        [x.sources[0].position for x in reader.shots], 0.3048 * np.array([(100.5, 7.5), (300, 7.5)])
    )
    assert np.allclose(reader.shots[1].receivers / 0.3048, [(500, 9), (600, 9)])
    assert [x[:, 0].tolist() for x in reader.data.traces] == [[2], [1, 0]]


@pytest.mark.parametrize(
    ("shared", "given", "words"),
    [
        ({"DelayRecordingTime": -100}, {}, "end before their shot"),
        ({"TraceIdentificationCode": 6}, {}, "dead or auxiliary"),
        ({}, {"use_shots": (range(7, 9),)}, "no shot 7 to 8"),
        ({}, {"offsets": (100, 200)}, "No trace lies within"),
        ({}, {"data_axes": "time,receiver"}, "no use for the axes"),
        ({}, {"trace_interval": 0.004}, "has the interval 0.002"),
        ({}, {"end_time": 1.0}, "ends at t = 0.01"),
        ({}, {"shots": "sx,sz,rx,rz\n5,1,10,2\n"}, "has 2 traces, and the geometry 1"),
        ({}, {"shots": "sx,sz,rx,rz\n5,1,10,2\n5,1,30,2\n"}, "Trace 2 .* by its header"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(shared, given, words, tmp_path):
    path = write_headers(tmp_path / "a.sgy", [{"GroupX": 10}, {"GroupX": 20}], SourceX=5, **shared)
    if "shots" in given:
        (tmp_path / "a.csv").write_text(given["shots"])
        given = {"shots": str(tmp_path / "a.csv")}
    with pytest.raises(cw.InputError, match=words):
        read(data=path, **given)


@pytest.mark.slow
def test_a_streamer_is_cut_at_the_models_edge(folder):
    text = f"{SURVEY} -wave_streamer -wave_receiver_line 150,30:250,30:2 -wave_output towed"
    assert "shots that then have none: 8." in cwave(text, folder).stderr
    with segyio.open(folder / "towed/traces.sgy", ignore_geometry=True) as file:
        assert file.attributes(FIELD.offset)[:].tolist() == [150, 250] * 6 + [150]
    again = text.replace("true.npy", "start.npy").replace("towed", "towed_image")
    for data in ("towed/traces.sgy", "towed/traces.npy"):
        cwave(f"migrate {again} -wave_data {data} -wave_overwrite", folder)
        assert abs(np.load(folder / "towed_image/image.npy")[25].argmax() - 18) <= 1


def killed_when(text, folder, ranks, pattern, count):
    """The files that there are after SIGKILL, which comes once there are so many."""
    command = [*python_on(ranks), "-m", "cwave_petsc", *text.split()]
    quiet = {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.DEVNULL,
        "stdin": subprocess.DEVNULL,
    }
    with psutil.Popen(command, cwd=folder, env=dict(os.environ), **quiet) as process:
        while len(list(folder.glob(pattern))) < count:
            assert process.poll() is None
            time.sleep(0.002)
        victims = [*process.children(recursive=True), process]
        for victim in victims:
            with contextlib.suppress(psutil.NoSuchProcess):
                victim.kill()
    return {path: path.stat().st_mtime_ns for path in folder.glob(pattern)}


@pytest.mark.slow
@pytest.mark.parametrize(("first", "then"), [(1, 3), (2, 1)])
def test_a_killed_survey_goes_on_with_the_missing_shots(first, then, folder):
    np.savetxt(folder / "many.csv", np.tile(SOURCES, (12, 1)), delimiter=",")
    text = f"{SURVEY} -wave_shots many.csv -wave_pictures false -wave_output k{first}"
    kept = killed_when(text, folder, first, f"k{first}/shots/shot-??????.npy", 5)
    assert "-wave_restart" in cwave(text, folder, status=2).stderr
    assert (
        "differs in the wavelets"
        in cwave(f"{text} -wave_restart -wave_frequency 8", folder, status=2).stderr
    )
    cwave(f"{text} -wave_restart", folder, then)
    summary = json.loads((folder / f"k{first}/summary.json").read_text())
    assert 0 < summary["shots_computed"] <= 96 - len(kept)
    expected = np.tile(np.load(folder / "one/traces.npy"), (12, 1))
    assert gap(np.load(folder / f"k{first}/traces.npy"), expected) < 1e-5


@pytest.mark.slow
def test_a_killed_inversion_goes_on_from_its_last_iteration(folder):
    text = f"invert {IMAGING} -wave_bands 8,30 -wave_water_depth 100 -tao_max_it 5 -wave_output fit"
    kept = killed_when(text, folder, 2, "fit/iterations/iteration-????.npz", 3)
    done = cwave(f"{text} -wave_restart", folder)
    assert "iteration   2" not in done.stdout.split("band 2")[0]
    assert all(path.stat().st_mtime_ns == stamp for path, stamp in kept.items())
    summary = json.loads((folder / "fit/summary.json").read_text())
    assert summary["bands"] == 6 * [0] + 6 * [1]
    assert summary["misfits"][-1] < 0.3 * summary["misfits"][6]
    speed = np.load(folder / "fit/speed.npy")
    assert (speed[25].argmax(), np.ptp(speed[:, :6])) == (18, 0)
    assert all((folder / f"fit/{name}.png").exists() for name in ("models", "misfit", "data"))


@pytest.mark.slow
def test_the_command_migrates(folder):
    assert "8 shots, 80 traces" in cwave(f"check {IMAGING}", folder).stdout
    assert not cwave(f"migrate {IMAGING} -wave_output rtm", folder).stderr
    table = (
        "-wave_shots shots.csv -wave_receiver_line 50.25,30:950.25,30:10 -wave_data one/traces.npy"
    )
    assert not cwave(
        f"migrate {IMAGING} {table} -ksp_type lsqr -ksp_max_it 3 -wave_output ls", folder, 2
    ).stderr
    assert [np.load(folder / f"{name}/image.npy")[25].argmax() for name in ("rtm", "ls")] == [
        18,
        18,
    ]
    assert (np.diff(json.loads((folder / "ls/summary.json").read_text())["residuals"]) < 0).all()


@pytest.mark.slow
def test_the_command_reverses_time_in_millimetres(tmp_path):
    x = np.linspace(0, 10, 101)
    pressure = np.exp(-((x[:, None] - 4) ** 2 + (x - 5.5) ** 2) / 0.4**2)
    np.save(tmp_path / "p.npy", pressure)
    text = (
        "-wave_speed 1.5mm/us -wave_lengths 10,10mm -wave_cells 100 -wave_absorb all -wave_order 8 "
        "-wave_accuracy 0.01 -wave_receiver_line "
        "1,1:9,1:30:1,9:9,9:30:1,1.3:1,8.7:28:9,1.3:9,8.7:28"
    )
    cwave(
        f"{text} -wave_initial p.npy -wave_model_spacing 0.1 -wave_end_time 8 -wave_output run",
        tmp_path,
    )
    cwave(
        f"migrate {text} -wave_time_reversal -wave_data run/traces.npy -ksp_max_it 6 -wave_output "
        "back",
        tmp_path,
    )
    assert gap(np.load(tmp_path / "back/image.npy"), pressure) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"{SURVEY} -wave_snapshots 3", "-wave_snapshots has no use in a survey"),
        (f"{SURVEY} -wave_bands 3", "belongs to the command `cwave invert`"),
        ("-wave_problem example1 -wave_storage exact", "belongs to a survey"),
        (f"migrate -wave_model start.npy {MEDIUM}", "needs the observed traces"),
        (f"migrate {IMAGING} -wave_output one", "holds earlier results"),
        (f"compare {IMAGING} -wave_compare lbfgs,foo", "no optimizer"),
        (f"invert {IMAGING} -wave_unknowns speed,wavelets -wave_estimate_wavelet 0", "is off"),
        (f"invert {IMAGING} -tao_type bnls -tao_bnk_pc_type jacobi", "Hessian's entries"),
        (f"{SURVEY} -wave_water_speed 1500", "without -wave_density_law"),
        (
            f"{SURVEY.split('-wave_shots')[0]} -wave_shots one/traces.sgy -wave_output one "
            "-wave_overwrite",
            "would replace the input",
        ),
    ],
)
def test_bad_commands_are_refused(text, words, folder):
    assert words in cwave(text, folder, status=2).stderr


@pytest.mark.slow
def test_a_joint_inversion_agrees_on_1_2_and_3_ranks(folder):
    text = (
        f"invert {IMAGING} -wave_density 2000 -wave_quality 500 -wave_water_depth 50 -tao_max_it 2 "
        "-wave_unknowns speed,density,quality -wave_regularization tv -wave_prior start.npy "
        "-wave_use_shots 2:7:2 -wave_aperture 0.1km -wave_offsets 0,300"
    )
    for ranks in (1, 2, 3):
        done = cwave(f"{text} -wave_output joint{ranks}", folder, ranks)
    assert "the aperture of 100 cuts 3 shots" in " ".join(done.stdout.split())
    for name, start in (("speed", 2000), ("density", 2000), ("quality", 500)):
        one, *others = (np.load(folder / f"joint{n}/{name}.npy") - start for n in (1, 2, 3))
        assert np.abs(one[:, :3]).max() < 1e-9 < np.abs(one).max()
        assert max(gap(other, one) for other in others) < 1e-3


@pytest.mark.slow
def test_compare_races_optimizers_by_their_wave_solves(folder):
    text = f"compare {IMAGING} -tao_max_it 2 -wave_use_shots 3,6 -wave_density_law gardner"
    cwave(f"{text} -wave_amplitude 5e-4 -wave_compare lbfgs,bqnls,newton -wave_output race", folder)
    rows = np.genfromtxt(
        folder / "race/compare.csv", None, delimiter=",", names=True, encoding="utf-8"
    )
    assert (rows["share"] < 0.9).all()
    assert rows["solves"][2] > 2 * rows["solves"][0] == 2 * (1 + 2 * rows["evaluations"][0])
    assert (folder / "race/residuals.png").exists()


@pytest.mark.slow
def test_a_survey_and_its_fit_take_gardners_law_under_the_water(folder):
    speed = np.where(np.arange(31) < 8, 1500, TRUE)
    speed[15:25, 11:15] = 1450  # gas, which is no water
    np.save(folder / "sea.npy", speed)
    np.save(folder / "rock.npy", np.where(np.arange(31) < 8, 1000, 310 * speed**0.25))
    text, law = SURVEY.replace("true", "sea"), "-wave_density_law gardner -wave_water_speed 1500"
    cwave(f"{text} -wave_use_shots 3 -wave_density rock.npy -wave_output rock", folder)
    cwave(f"{text} -wave_use_shots 3 {law} -wave_output law", folder)
    assert gap(*(np.load(folder / f"{x}/traces.npy") for x in ("law", "rock"))) < 0.005
    cwave(
        f"fit -wave_model sea.npy {MEDIUM} {law} -wave_data rock/traces.sgy -wave_output f", folder
    )
    assert json.loads((folder / "f/summary.json").read_text())["residual"] < 0.005


@pytest.mark.slow
def test_an_inverted_model_keeps_its_air(folder):
    np.save(folder / "land.npy", np.where(np.arange(31) < 1, 340, START))
    text = f"invert {IMAGING} -wave_use_shots 3 -tao_max_it 1 -wave_air 400 -wave_pictures 0"
    cwave(f"{text.replace('start', 'land')} -wave_output land", folder)
    found = np.load(folder / "land/speed.npy")
    assert (found[:, 0] == 340).all()
    assert 0 < np.abs(found[:, 1:] - 2000).max() < 400

"""`cwave steady`; and transducers, signals, forces and labels from the command."""

import json
import shlex
import struct
import zlib

import h5py
import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.jobs.inputs.case import make_case
from cwave_petsc.jobs.inputs.shots import ShotReader
from cwave_petsc.problem.receivers import sensors_of
from cwave_petsc.settings.database import Database, temporary_options
from cwave_petsc.settings.files import parse_options
from cwave_petsc.settings.table import Settings
from tests.cli.test_command import case_of, cwave
from tests.support import gap, launch, slow, world

BEAM = (
    "-wave_labels head.npz -wave_tissues water,cortical -wave_length_unit mm -wave_absorb all "
    "-wave_bowl 15,0:15,24:20 -wave_frequency 500kHz -wave_amplitude 6e4 -wave_accuracy 0.02 "
    "-wave_receiver_line 15,16:15,30:3"
)
WATER = "-wave_speed 1.5 -wave_lengths 30,20mm -wave_cells 30 -wave_end_time 9 -wave_frequency 0.5"
WATER_3D = f"{WATER} -wave_lengths 30,20,20mm"


@pytest.fixture
def folder(tmp_path, monkeypatch):
    x, z = np.linspace(0, 30, 61), np.linspace(0, 40, 81)
    np.savez(tmp_path / "head.npz", x=x, z=z, mask=np.abs(z - 10 - 0.05 * x[:, None]) < 1.5)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def beam_in_python():
    labels = cw.read_labels("head.npz", ["water", "cortical"], length_unit="mm")
    problem = cw.Problem(
        labels.mesh, **labels.medium("us"), absorb="all", receivers=[(15, 16), (15, 23), (15, 30)],
        sources=[cw.Transducer(cw.Bowl((15, 0), (15, 24), 20), cw.Harmonic(0.5, 6e4))],
    )  # fmt: skip
    return cw.solve_steady(problem, "-wave_accuracy 0.02")


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_beam_from_a_mask_to_every_output(ranks, folder):
    done = cwave(f"steady {BEAM} -wave_output o -wave_hdf5 -steady_ksp_monitor", folder, ranks)
    out, steady = folder / "o", beam_in_python()
    assert not done.stderr
    assert all(
        x in done.stdout for x in ("KSP Residual norm", "−6 dB size", "W/cm³", "1 is cortical")
    )
    assert gap(np.load(out / "field.npy"), steady.u) < 1e-3
    with h5py.File(out / "results.h5") as file:
        for name in ("amplitude", "intensity", "heat"):
            assert gap(np.load(out / f"{name}.npy"), getattr(steady, name)) < 1e-3
            assert (file[name][()] == np.load(out / f"{name}.npy")).all()
    table = np.loadtxt(out / "at_receivers.csv", delimiter=",", skiprows=1)
    assert gap(table[:, 4] * np.exp(1j * table[:, 5]), steady.at_receivers) < 1e-3
    focus = json.loads((out / "summary.json").read_text())["steady"]["focus"]
    assert focus["pressure"] == pytest.approx(steady.focus().pressure, rel=1e-3)
    assert len(list(out.glob("*.png"))) == 5


@pytest.mark.slow
def test_a_solve_goes_on_from_any_of_its_checkpoints(folder):
    """The first is stopped by a signal, in its run from rest; the second runs out of iterations."""
    common = f"steady {BEAM} -wave_output o -wave_pictures false"
    program = """if True:
        import os, signal, sys
        from cwave_petsc.cli.main import main
        from cwave_petsc.jobs.outputs.stopping import Checkpointer
        poll, turns = Checkpointer.poll, iter(range(1, 10**6))
        def poll_and_stop(self, is_due):
            if next(turns) == 3:
                os.kill(os.getpid(), signal.SIGTERM)
            return poll(self, is_due)
        Checkpointer.poll = poll_and_stop
        sys.exit(main())
    """
    stopped = launch("-c", program, *shlex.split(common), cwd=folder)
    assert (stopped.returncode, "-wave_restart" in stopped.stderr) == (143, True)
    tight = f"{common} -wave_restart -steady_ksp_rtol 1e-5"
    assert "-wave_restart" in cwave(f"{tight} -steady_ksp_max_it 1", folder, 2, status=1).stderr
    assert "its wavelets" in cwave(f"{tight} -wave_phase 1", folder, status=2).stderr
    cwave(tight, folder)
    assert gap(np.load(folder / "o/field.npy"), beam_in_python().u) < 0.004


@pytest.mark.slow
def test_check_and_compare_take_a_steady_state(folder):
    assert "steps in a period" in cwave(f"check -wave_steady {BEAM}", folder).stdout
    done = cwave(f"compare -wave_steady {BEAM} -wave_output o -steady_ksp_rtol 1e-4", folder)
    rows = np.genfromtxt(folder / "o/compare.csv", delimiter=",", names=True)
    assert (done.stderr, len(rows), (folder / "o/residuals.png").exists()) == ("", 4, True)
    assert (rows["difference"] < 0.01).all()
    assert len(set(rows["steps"])) > 1


@pytest.mark.parametrize(
    ("text", "wavelet"),
    [
        ("", cw.Ricker(0.5)),
        ("-wave_signal harmonic -wave_phase 1 -wave_ramp 3", cw.Harmonic(0.5, 1, 1, 3)),
        ("-wave_cycles 4 -wave_envelope gaussian", cw.ToneBurst(0.5, 4, envelope="gaussian")),
        ("-wave_last_frequency 900kHz -wave_duration 6000ns", cw.Sweep(0.5, 0.9, 6)),
    ],
)
def test_options_name_shapes_and_signals(text, wavelet):
    shapes = (
        "-wave_bowl 1,10,10:9,10,10:8,2:1,5,5mm:2cm,5mm,5mm:6 -wave_disc 3,9,9:0,0,2:4 "
        "-wave_source 1,2,3 "
        "-wave_ring 9,9,9:1,1,0:6,3 -wave_rectangle 9,9,9:0,0,1:2,5 -wave_source_direction 0,0,1"
    )
    problem = case_of(f"{WATER_3D} {shapes} -wave_amplitude 7 {text}").problem
    expected = [
        cw.Bowl((1, 10, 10), (9, 10, 10), 8, 2), cw.Bowl((1, 5, 5), (20, 5, 5), 6),
        cw.Disc((3, 9, 9), (0, 0, 1), 4), cw.Ring((9, 9, 9), (1, 1, 0), 6, 3),
        cw.Rectangle((9, 9, 9), (0, 0, 1), 2, 5),
    ]  # fmt: skip
    force = cw.PointSource((1, 2, 3), wavelet, 0, 7, (0, 0, 1))
    assert problem.sources == (force, *(cw.Transducer(x, wavelet, 0, 7) for x in expected))


def test_a_table_holds_an_array_of_any_shapes(folder):
    (folder / "a.csv").write_text(
        "x (cm),z (cm),shape,normal x,nz,focus_x,focus_z,diameter (mm),width,area,element,delay\n"
        "1,0.2,disk,0,1,0,0,4,0,0,a,0.1\n2,0.2,Bowl,0,0,2,1.2,8,0,0,b,0.2\n"
        "1,1,rectangle,1,1,0,0,0,0.3,0,c,0\n1,1.5,force,1,0,0,0,0,0,0,d,0\n"
        "2,1.5,surface,0,0,0,0,0,0,0.1,e,1\n2,1.6,surface,0,0,0,0,0,0,0.3,e,1\n"
        "2,1.8,surface,0,0,0,0,0,0,0.1,f,1\n"
    )
    *sources, surface, other = case_of(f"{WATER} -wave_sources a.csv").problem.sources
    wavelet = cw.Ricker(0.5)
    assert sources == [
        cw.Transducer(cw.Disc((10, 2), (0, 1), 4), wavelet, 0.1),
        cw.Transducer(cw.Bowl((20, 2), (20, 12), 8), wavelet, 0.2),
        cw.Transducer(cw.Rectangle((10, 10), (1, 1), 3), wavelet),
        cw.PointSource((10, 15), wavelet, direction=(1, 0)),
    ]
    assert surface.shape.areas == pytest.approx([1, 3])
    assert (surface.position, surface.delay, other.position) == ((20, 15.75), 1, (20, 18))


def test_a_streamer_takes_its_shapes_and_geophones_along(folder):
    (folder / "s.csv").write_text("x,z,shape,nx,nz,diameter\n5,2,disc,0,1,3\n9,2,disc,0,1,3\n")
    (folder / "r.csv").write_text("x,z,shape,nx,nz,diameter\n6,2,disc,0,1,2\n8,3,point,0,0,0\n")
    text = f"{WATER} -wave_shots s.csv -wave_receivers r.csv -wave_streamer"
    with temporary_options(
        parse_options(f"{text} -wave_receiver_direction 0,2".split(), "The test")
    ):
        shot = make_case(Database().read(Settings()), world(), ShotReader).points.shots[1]
    assert shot.sources[0].shape == cw.Disc((9, 2), (0, 1), 3)
    assert sensors_of(shot.receivers) == {
        0: cw.Disc((15, 2), (0, 1), 2), 1: cw.Receiver((17, 3), (0, 1)),
    }  # fmt: skip


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("-wave_bowl 1,10:9,10", "APEX:FOCUS:DIAMETER"),
        ("-wave_disc 1,10,3:1,0,0:4", "2 coordinates"),
        ("-wave_disc 1,10:1,0:4 -wave_source_direction 0,1", "plain point"),
        ("-wave_source 1,1 -wave_receiver_direction 0,1", "needs a receiver"),
        ("-wave_source 1,1 -wave_cycles 3 -wave_phase 1", "no use"),
        ("-wave_source 1,1 -wave_signal sweep", "needs -wave_last_frequency"),
        ("-wave_source 1,1 -wave_periods 2", "needs -wave_steady"),
        ("-wave_source 1,1 -wave_tissues water", "needs -wave_labels"),
        ("-wave_sources a.csv", "row 2 .* needs a column 'inner diameter'"),
    ],
)
def test_bad_options_are_refused(text, words, folder):
    (folder / "a.csv").write_text("x,z,shape,nx,nz,diameter\n5,2,disc,0,1,3\n9,2,ring,0,1,3\n")
    with pytest.raises(cw.InputError, match=words):
        case_of(f"{WATER} {text}")


def test_normals_and_directions_have_columns_of_their_own(folder):
    (folder / "a.csv").write_text(
        "shape,x,z,normal x,normal z,diameter,direction x,direction z\n"
        "disc,20,4,0,1,6,1,0\nforce,24,5,0,1,0,1,0\n"
    )
    disc, force = case_of(f"{WATER} -wave_sources a.csv").problem.sources
    assert (disc.shape.normal, force.direction) == ((0, 1), (1, 0))


def test_a_unit_that_seems_to_hold_across_a_colon_gets_a_warning():
    with pytest.warns(cw.WaveWarning, match="the others are in mm"):
        case_of(f"{WATER} -wave_source 1,1:2,1cm")


@pytest.mark.slow
def test_a_checkpoint_from_before_rays_began_on_surfaces_keeps_its_delays(folder):
    """Its header does not say where they began, and its rings all had the delay 0."""
    common = (
        "steady -wave_speed 1.5 -wave_lengths 30,30 -wave_length_unit mm -wave_cells 60 "
        "-wave_annular_array 15,1:15,25:24:3 -wave_frequency 0.5 -wave_absorb all "
        "-wave_accuracy 0.1 -wave_output o -wave_pictures false"
    )
    cwave(f"{common} -wave_checkpoint_steps 50", folder)
    data = (path := folder / "o/checkpoint.cwave").read_bytes()
    (folder / "o/summary.json").unlink()
    steered = f"{common} -wave_focus 15,17 -wave_restart"
    assert "another problem" in cwave(steered, folder, status=2).stderr
    length = int.from_bytes(data[12:16], "little")
    header = data[20 : 20 + length].replace(b"rays_from", b"unrelated")
    path.write_bytes(
        data[:16] + struct.pack("<I", zlib.crc32(header)) + header + data[20 + length :]
    )
    cwave(steered, folder)
    assert json.loads((folder / "o/summary.json").read_text())["source_delays"] == [0, 0, 0]
    cwave(f"{common} -wave_focus 15,17 -wave_overwrite", folder)
    assert json.loads((folder / "o/summary.json").read_text())["source_delays"][0] > 0.5


def test_the_report_names_phase_conjugation_only_if_it_was_used(folder):
    given = f"{WATER} -wave_source_line 8,2:22,2:8 -wave_focus 15,12 -wave_steering"
    assert "steering" not in case_of(f"{given} rays").readings

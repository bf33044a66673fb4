"""Measured data by the command alone: made-up marine, land and photoacoustic records."""

import json
import re

import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import hilbert

import cwave_petsc as cw
from cwave_petsc.jobs.inputs.data import DataReader
from cwave_petsc.problem.receivers import sensors_of
from cwave_petsc.settings.table import Settings
from cwave_petsc.units import Units
from experiments.exact.materials import Material
from experiments.exact.synthesis import synthesize
from tests.cli.test_command import cwave
from tests.cli.test_survey import read
from tests.io.gathers.files import write_seg2, write_segy
from tests.io.gathers.test_arrays import save_ipasc
from tests.support import gap, slow

FLOOR, OFFSETS, TIMES = 310, np.arange(150, 550, 20), 0.004 * np.arange(200)
MARINE = "-wave_data line.sgy -wave_speed 1500 -wave_line_source 1500 -wave_band_pass 4,40"


def air_gun(t):
    return 1e4 * (cw.Ricker(16, 0.09)(t) - 0.4 * cw.Ricker(12, 0.16)(t))


@pytest.fixture(scope="module")
def marine(tmp_path_factory):
    """A point source's reflection off a sea floor with both ghosts, and a trigger's spike, in a
    line that runs north-east, with a delay and the standard's polarity."""
    folder, water = tmp_path_factory.mktemp("marine"), Material(1500)

    def response(s):
        rays = [(a * b, 2 * FLOOR - 6 * a - 10 * b) for a in (1, -1) for b in (1, -1)]
        return sum(sign * water.green(3, s[:, None], np.hypot(OFFSETS, z)) for sign, z in rays)[
            :, None
        ]

    traces = synthesize(response, [air_gun], 0.8, tolerance=1e-4)(TIMES)[:, 5:]
    traces[:, 2] = 50 * np.abs(traces).max()
    sources = np.repeat([0, 60, 120], OFFSETS.size)
    ends = {"s": sources, "g": sources + np.tile(OFFSETS, 3)}
    columns = {
        owner + x: 10 * (k * along + 3e5)
        for owner, along in ends.items()
        for x, k in zip("xy", (0.6, 0.8), strict=True)
    }
    given = {"record": sources // 60 + 11, "depth": 6, "elevation": -10, "scalar": -10, "delay": 20}
    binary = {"polarity": 1, "interval": 4000}
    write_segy(
        folder / "line.sgy", -np.tile(traces, (3, 1)), binary, interval=4000, **columns, **given
    )
    return folder


@pytest.mark.parametrize("ranks", [1, slow(3)])
def test_a_marine_line_gives_its_wavelet_and_then_its_sea_floor(ranks, marine):
    window = "-wave_mute 150,0.36:550,0.48"
    done = cwave(
        f"fit {MARINE} {window} -wave_lengths 700,{FLOOR} -wave_rigid bottom "
        "-wave_absorb left,right "
        f"-wave_frequency 15 -wave_estimate_wavelet shared -wave_output fit{ranks}",
        marine,
        ranks,
    )
    assert "onto a line of 650 m" in done.stderr
    assert "0 of 60 traces are over half a period off" in done.stdout
    assert json.loads((marine / f"fit{ranks}/summary.json").read_text())["residual"] < 0.05
    wavelet, times = cw.read_wavelet(marine / f"fit{ranks}/wavelet.csv"), np.linspace(0, 0.25, 99)
    assert gap(wavelet(times), air_gun(times)) < 0.1
    assert all(
        (marine / f"fit{ranks}" / x).exists()
        for x in ("data.png", "data/shot-11.png", "wavelet.png")
    )
    assert np.shape(cw.read_gathers(marine / f"fit{ranks}/traces.sgy").data) == (3, 20, 200)
    cwave(
        f"migrate {MARINE} {window} -wave_lengths 700,500 -wave_cells 70,100 "
        "-wave_absorb left,right,bottom "
        f"-wave_wavelet fit{ranks}/wavelet.csv -wave_remove_backscatter "
        f"-wave_output image{ranks}",
        marine,
        ranks,
    )
    image = np.load(marine / f"image{ranks}/image.npy")
    assert 5 * np.abs(hilbert(image[15:30].mean(axis=0))).argmax() == pytest.approx(FLOOR, abs=5)
    with pytest.warns(cw.WaveWarning):
        section = cw.read_model(marine / f"image{ranks}/image.sgy", quantity="pressure")
        assert gap(section(*section.mesh.nodes), image) < 1e-6


@pytest.mark.slow
def test_check_draws_the_prepared_gather_of_the_chosen_shots(marine):
    np.save(marine / "w.npy", np.arange(60) % 2)
    done = cwave(
        f"check {MARINE} -wave_lengths 400,500 -wave_frequency 15 -wave_absorb all "
        "-wave_use_shots 11:12 "
        "-wave_offsets 0,0.3km -wave_weights w.npy -wave_mute 30ms -wave_gain 1",
        marine,
    )
    assert "2 shots, 16 traces" in done.stdout
    assert (marine / "cwave-check/check_data.png").exists()


@pytest.mark.slow
def test_land_shots_in_seg2_are_modelled_on_their_topography(tmp_path):
    def ground(x):
        return 2 + 0.05 * x

    places, mesh = np.arange(10.0, 70, 6), cw.Mesh((80, 30), (40, 15))
    problem = cw.Problem(mesh, 0.2, speed=600, topography=ground, absorb="left,right,bottom")
    geophones = [cw.Receiver((x, ground(x)), (0, 1)) for x in places]
    hammers = [cw.PointSource((x, ground(x)), cw.Ricker(30), direction=(0, 1)) for x in (1, 78)]
    with cw.Survey(problem, [cw.Shot(x, geophones) for x in hammers], interval=0.002) as survey:
        for number, traces, x in zip((9, 10), survey.record(), (1, 78), strict=True):
            given = {"SOURCE_LOCATION": x, "RECEIVER_LOCATION": places, "DESCALING_FACTOR": 0.125}
            write_seg2(tmp_path / f"{number}.dat", 8 * traces, **given)
    (tmp_path / "ground.txt").write_text("x elevation\n0 598\n40 596\n80 594\n")
    cwave(
        "-wave_data *.dat -wave_speed 600 -wave_lengths 80,30 -wave_topography ground.txt "
        "-wave_topography_datum 600 -wave_absorb left,right,bottom -wave_frequency 30 "
        "-wave_output o",
        tmp_path,
    )
    assert json.loads((tmp_path / "o/summary.json").read_text())["residual"] < 0.02
    assert (tmp_path / "o/data.png").exists()


@pytest.mark.slow
def test_a_photoacoustic_ring_with_a_triggers_spike(tmp_path):
    def pressure(x, z):
        return np.exp(-((x - 4.4) ** 2 + (z - 5.5) ** 2) / 0.4**2)

    angles, mesh = np.linspace(0, 2 * np.pi, 100, endpoint=False), cw.Mesh((10, 10), 100)
    ring = 5 + 4.5 * np.column_stack([np.cos(angles), np.sin(angles)])
    problem = cw.Problem(mesh, 8, speed=1.5, u0=pressure, receivers=ring, absorb="all")
    run = cw.solve(problem, options="-wave_accuracy 0.003")
    traces = cw.resample(run.times, run.traces, 0.025)[1]
    traces[:, 4] = 30
    savemat(
        tmp_path / "ring.mat",
        {"sensor_data": traces.T, "fs": 4e7, "sensor_positions_m": (ring.T - 5) / 1e3},
    )
    text = (
        "-wave_speed 1.5mm/us -wave_lengths 10,10mm -wave_cells 100 -wave_absorb all "
        "-wave_time_reversal -wave_data ring.mat -wave_mute 0.5us -wave_model_origin -5,-5mm"
    )
    checked = cwave(f"check {text}", tmp_path).stdout
    made = cwave(f"migrate {text} -ksp_max_it 5 -wave_output o", tmp_path).stdout
    plans = [re.findall("^(?:computed on|absorbing sides).*", x, re.M) for x in (checked, made)]
    assert len(plans[0]) == 2 and plans[0] == plans[1]
    for wrong in ("-wave_water_depth 1", "-wave_mute 1,0.5:2,0.6"):
        errors = [cwave(f"{x} {text} {wrong}", tmp_path, status=2) for x in ("check", "migrate")]
        assert errors[0].stderr == errors[1].stderr
    assert gap(np.load(tmp_path / "o/image.npy"), pressure(*np.ix_(*mesh.nodes))) < 0.05


@pytest.mark.slow
def test_time_reversal_of_several_frames_takes_their_mean_or_the_chosen_one(tmp_path):
    pulse, places = cw.Ricker(1e6)(2.5e-8 * np.arange(200)), [(x, 0, 0.001) for x in (0.002, 0.008)]
    frames = np.ones((2, 1, 1, 3)) * pulse[:, None, None] * [1, 2, 6]
    text = "migrate -wave_time_reversal -wave_speed 1500 -wave_lengths 0.01,0.01 -wave_absorb all"
    save_ipasc(tmp_path / "a.h5", frames, places)
    text += " -wave_data a.h5 -wave_pictures false -wave_output"
    assert "their mean" in cwave(f"{text} all", tmp_path).stderr
    assert not cwave(f"{text} last -wave_use_shots 3", tmp_path).stderr
    mean, last = (np.load(tmp_path / name / "image.npy") for name in ("all", "last"))
    assert gap(2 * mean, last) < 0.01


@pytest.fixture
def table(tmp_path):
    (tmp_path / "s.csv").write_text("x,z\n100,5\n500,5\n900,5\n")
    line = ((50.0, 9.0), (250.0, 9.0), (19.0,))
    return {
        "shots": str(tmp_path / "s.csv"),
        "receiver_line": line,
        "trace_interval": 0.004,
        "data": str(tmp_path / "d.npy"),
    }


@pytest.mark.parametrize(
    ("shape", "axes"),
    [
        ((19, 3, 226), "receiver,shot,time"),
        ((226, 19, 3), "time,receiver,shot"),
        ((226, 57), "time,receiver"),
    ],
)
def test_an_array_in_another_order_is_refused_with_the_order_that_fits(shape, axes, table, rng):
    np.save(table["data"], values := rng.random(shape))
    with pytest.raises(cw.InputError, match=f"-wave_data_axes {axes}, which fits"):
        read(**table)
    usual = np.argsort([["shot", "receiver", "time"].index(x) for x in axes.split(",")])
    assert np.array_equal(
        read(**table, data_axes=axes).data.traces, values.transpose(usual).reshape(3, 19, 226)
    )


@pytest.mark.parametrize("count", [57, 43])
def test_a_streamers_data_may_have_or_lack_the_traces_outside_the_model(count, table):
    np.save(table["data"], np.arange(count)[:, None] + np.zeros(9))
    with pytest.warns(cw.WaveWarning, match="the 14 receivers"):
        reader = read(**table, streamer=True)
    assert reader.data.traces[2][:, 0].tolist() == [38, 39, 40, 41, 42]


def test_weights_follow_the_traces_that_are_kept(table, tmp_path, rng):
    np.save(table["data"], np.ones((57, 9)))
    for weights in (rng.random(57), rng.random((3, 19, 9))):
        np.save(tmp_path / "w.npy", weights)
        given = {
            "weights": str(tmp_path / "w.npy"),
            "use_shots": (range(2, 3),),
            "offsets": (0, 300),
        }
        (found,) = read(**table, **given).data.weights(Units())
        assert np.array_equal(found, weights.reshape(3, 19, -1)[1, 14:])


def test_a_table_takes_the_files_geophones_and_may_overrule_its_positions(table, tmp_path):
    table |= {"data": str(write_seg2(tmp_path / "a.dat", np.ones((57, 9)))), "trace_interval": None}
    with pytest.raises(cw.InputError, match="-wave_data_positions false"):
        read(**table)
    assert sensors_of(read(**table, data_positions=False).shots[2].receivers)[0] == cw.Receiver(
        (50, 9), (0, 1)
    )


def test_offsets_alone_are_no_geometry(tmp_path):
    write_segy(path := tmp_path / "a.sgy", np.ones((3, 9)), offset=[50, 70, 90], sx=0, gx=0)
    with pytest.raises(cw.InputError, match="-wave_shots"):
        cw.read_gathers(path).shots(np.sin)


def test_a_run_s_own_segy_serves_for_the_run_s_end_time(tmp_path):
    problem = cw.Problem(cw.Mesh((50, 40), 10), 0.6, speed=1500, receivers=[(5, 5)])
    times, path = np.linspace(0, 0.6, 62), str(tmp_path / "traces.sgy")
    cw.write_traces(path, problem, times, np.sin(times)[None])
    data = DataReader(Settings(data=path, end_time=0.6), 2, Units())
    assert (data.gathers.end_time, data.traces.samples) == pytest.approx((0.599996, 62), rel=1e-9)
    with pytest.raises(cw.InputError, match=r"ends at t = 0\.599996"):
        DataReader(Settings(data=path, end_time=62 * 0.009836), 2, Units())

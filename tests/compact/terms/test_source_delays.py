"""Delays and amplitudes, wavelets that start early, and layers that suit the geometry."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.compact.plan import pml
from experiments.survey_accuracy import WAVELET, exact_trace, streamer_error
from tests.releases import first_release as released
from tests.support import box_mesh, gap, slow, solver_for

WAYS = ["", "-wave_stepping corrected", "-wave_stepping leapfrog", "-wave_accuracy 1e-3"]
RECEIVERS = np.array([(2.2, 0.9), (1.4, 2.3)])


def in_open_water(*sources):
    mesh = cw.Mesh((3, 3), 60)
    return cw.Problem(mesh, 3.5, speed=1, sources=sources, receivers=RECEIVERS, absorb=True)


def exact(position, times):
    """Of `WAVELET`, at times that may begin after it."""
    return np.array([exact_trace(2, np.linalg.norm(x - position), times) for x in RECEIVERS])


@pytest.mark.parallel
@pytest.mark.parametrize("way", [*WAYS, slow("-wave_accuracy 1e-3 -wave_stepping corrected")])
def test_delays_amplitudes_and_an_early_start_match_the_greens_function(way):
    times = np.linspace(-1.6, 1.6, 200)
    zero_phase = cw.SampledWavelet(times, WAVELET(times + WAVELET.delay))
    problem = in_open_water(
        cw.PointSource((1.03, 1.1), cw.Ricker(1, delay=0)),
        cw.PointSource((0.51, 1.4), zero_phase, delay=0.4, amplitude=-2),
        cw.PointSource((0.7, 0.33), lambda t: WAVELET(t), delay=0.1, amplitude=0.5),
    )
    result = cw.solve(problem, options=way)
    expected = sum(
        source.amplitude * exact(source.position, result.times + early)
        for source, early in zip(problem.sources, (1.5, 1.1, -0.1), strict=True)
    )
    assert (result.times[0], result.times[-1]) == (0, 3.5)
    assert gather_error(result.traces, expected) < (1e-3 if "accuracy" in way else 2e-3)
    assert gap(result.u[44, 18], result.traces[0, -1]) < 1e-2


@pytest.mark.parallel
@pytest.mark.parametrize("way", WAYS[1:])
def test_an_early_start_resumes(way, shared_folder):
    problem = in_open_water(cw.PointSource((1.03, 1.1), cw.Ricker(1, 0.2))).replace(end_time=1.5)
    with solver_for(problem, way) as first, solver_for(problem, way) as second:
        first.solve(9)
        cw.save_checkpoint(first, shared_folder / "a")
        cw.load_checkpoint(second, shared_folder / "a")
        first.solve()
        second.solve()
        assert gap(second.getTraces(), first.getTraces()) < 1e-6
        assert gap(cw.gather(second).u, cw.gather(first).u) < 1e-6


@pytest.mark.parametrize(
    ("wavelet", "changes", "words"),
    [
        (lambda t: WAVELET(t + 1.5), {}, "under way at t = 0"),
        (cw.Ricker(1, 0), {"f": 1}, "part before that is lost. Delay it by 1.5"),
    ],
)
def test_a_start_that_must_be_lost_warns(wavelet, changes, words):
    with pytest.warns(cw.WaveWarning, match=words):
        cw.solve(in_open_water(cw.PointSource((1, 1), wavelet)).replace(**changes), 200)


@pytest.mark.parametrize(
    ("wavelengths", "way"), [(20, WAYS[1]), slow(40, WAYS[1]), slow(40, "-wave_accuracy 0.005")]
)
def test_a_streamer_under_an_open_top(wavelengths, way):
    error, cells = streamer_error(wavelengths, way)
    assert error < 5e-3
    assert cells[1, 0] > 1.4 * cells[1, 1]


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["layers_implicit", "layers_fast"])
def test_a_released_checkpoint_keeps_its_layers_when_the_default_changes(name, monkeypatch):
    monkeypatch.setattr(pml, "_THICKNESS_RANGE", (27, 27))
    monkeypatch.setattr(
        "cwave_petsc.compact.krylov.step_solver.LejaKSP", cw.FusedKSP
    )  # the release's default
    with solver_for(released.shot(), released.CHECKPOINTS[name]) as solver:
        assert solver.getMesh().cells == (36, 38)
        cw.load_checkpoint(solver, released.DATA / f"version1_{name}.cwave")
        solver.solve()
        assert gap(solver.getTraces(), np.load(released.DATA / "released_fields.npz")[name]) < 1e-12


def test_a_checkpoint_keeps_the_mesh_that_was_chosen_for_a_scheme(tmp_path, monkeypatch):
    problem = in_open_water(cw.PointSource((1.03, 1.1), WAVELET))
    with solver_for(problem, way := "-wave_accuracy 0.03 -wave_stepping corrected") as solver:
        solver.solve(20)
        cw.save_checkpoint(solver, tmp_path / "a")
        solver.solve()
        traces = solver.getTraces()
    monkeypatch.setattr("cwave_petsc.compact.plan.refining._IN_SPACE", 0.1)
    with solver_for(problem, way) as solver:
        cw.load_checkpoint(solver, tmp_path / "a")
        solver.solve()
        assert gap(solver.getTraces(), traces) < 1e-12


@pytest.mark.parametrize("absorb", [False, True])
def test_float32_times_and_positions_are_taken(absorb):
    problem = cw.Problem(box_mesh((8, 8)), 0.3, speed=1, f=1, absorb=absorb)
    found = cw.solve(problem, times=np.linspace(0, 0.3, 11, dtype="f4"))
    assert np.array_equal(found.u, cw.solve(problem, 10).u)
    edge = cw.Problem(cw.Mesh(0.3, 4), 1, speed=1, receivers=np.float32([0.3]))
    assert edge.receivers.item() == 0.3


@pytest.mark.parametrize(
    "wavelet",
    [
        cw.ToneBurst(5, 3, 2.0),
        cw.ToneBurst(5, 10, envelope="gaussian"),
        cw.ToneBurst(5, 4, envelope="rectangular"),
        cw.Sweep(3, 20, 2),
        cw.Sweep(30, 10, 4, taper=0.05),
    ],
)
def test_a_signal_knows_its_start_and_its_band(wavelet):
    times, step = np.linspace(-10, 10, 2**14, retstep=True)
    values = wavelet(times)
    assert np.abs(values[times <= wavelet.start]).max() < 1e-8
    assert 0.8 < np.abs(values).max() / wavelet.amplitude <= 1
    spectrum, frequencies = np.abs(np.fft.rfft(values)), np.fft.rfftfreq(times.size, step)
    last = frequencies[spectrum > 0.05 * spectrum.max()][-1]
    assert 0.75 < last / wavelet.highest_frequency < 1.05


def test_a_harmonic_is_its_cosine_after_the_ramp():
    wavelet, times = cw.Harmonic(2, 3, 0.4), np.linspace(2.5, 9, 50)
    assert np.allclose(wavelet(times), 3 * np.cos(4 * np.pi * times + 0.4))
    assert not wavelet([-1, 0]).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cw.Harmonic(0), "frequency must be positive"),
        (lambda: cw.Harmonic(1, 1j), "amplitude must be a finite number"),
        (lambda: cw.ToneBurst(1, 0.5), "1 cycle or more"),
        (lambda: cw.ToneBurst(1, 3, envelope="hanning"), "Did you mean hann"),
        (lambda: cw.Sweep(1, 2, 0.001), "Check the units"),
        (lambda: cw.Sweep(1, 2, 9, taper=0.6), "up to 0.5"),
    ],
)
def test_a_bad_signal_is_refused(make, message):
    with pytest.raises(cw.InputError, match=message):
        make()

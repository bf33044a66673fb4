"""The exact solutions, against closed forms and each other, and the draws that are made of them."""

import numpy as np
import pytest
from scipy import integrate, special

import cwave_petsc as cw
from experiments.draws import draw
from experiments.draws.scene import ARRAY, FUNCTION, Exact, Medium, Scene
from experiments.exact.box import FREE, OPEN, PERIODIC, RIGID, Axis
from experiments.exact.images import by_images
from experiments.exact.materials import Law, Material
from experiments.exact.modes import by_modes
from experiments.exact.series import Ball, by_series, by_soft_series
from experiments.exact.synthesis import synthesize
from experiments.exact.transfer import Layers, by_transfer
from experiments.exact.wavenumbers import by_wavenumbers
from experiments.hard_cases import hard_cases

RICKER, END = cw.Ricker(1.0), 6.0
TIMES = np.linspace(0, END, 241)
WATER, ROCK = Material(1.0, 1.3), Material(1.8, 2.9)
LOSSY = Material(1.0, 1.3, 25, Law(5.0))
SOURCES = np.array([[0.3, 0.4, 0.5], [0.9, 1.1, 0.2]])
RECEIVERS = np.array([[1.2, 0.7, 0.5], [0.3, 0.4, 1.3], [0.6, 1.4, 0.03]])
S = 0.7 + 2j * np.pi * np.array([0, 0.3, 1, 2.7])
ENDS = [(OPEN, OPEN), (FREE, OPEN), (OPEN, RIGID), (FREE, RIGID), (RIGID, RIGID), (PERIODIC,) * 2]


def points(dim):
    return SOURCES[:, -dim:] + (dim == 1) * 0.01, RECEIVERS[:, -dim:]


def uniform(material):
    return Layers([0, 1.5], [material, material])


def traces(response):
    return synthesize(response, [RICKER, lambda t: -0.6 * RICKER(t - 0.4)], END)(TIMES)


def error(found, expected):
    return (np.linalg.norm(found - expected, axis=-1) / np.linalg.norm(expected, axis=-1)).max()


def open_space(material, dim, distance):
    return lambda s: material.green(dim, s, distance).reshape(-1, 1, 1)


WAVELETS = {
    "Ricker": RICKER,
    "step": lambda t: special.erfc(4.5 - t / 0.3),
    "tone": lambda t: np.sin(2 * np.pi * t) * special.erfc(4.5 - t / 0.5),
    "Hann burst": lambda t: np.sin(2 * np.pi * t) * np.sin(np.pi * np.clip(t / 2, 0, 1)) ** 2,
}


@pytest.mark.parametrize("name", WAVELETS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_open_space_against_the_formulas_in_time(dim, name):
    wavelet, r, times = WAVELETS[name], 1.7, TIMES[::4]
    late = np.maximum(times - r, 0)[:, None]
    share = np.linspace(0, 1, 4001)
    if dim == 1:
        expected = integrate.simpson(wavelet(late * share) * late, x=share) / 2
    elif dim == 2:
        top = np.arccosh(1 + late / r)
        values = wavelet(late + r - r * np.cosh(top * share))
        expected = integrate.simpson(values * top, x=share) / (2 * np.pi)
    else:
        expected = wavelet(times - r) / (4 * np.pi * r)
    found = synthesize(open_space(WATER, dim, r), [wavelet], END)(times)
    assert error(found, WATER.density * expected) < 3e-6


@pytest.mark.parametrize("power", [None, 0.7, 1, 1.4, 2])
@pytest.mark.parametrize("name", ["Ricker", "tone"])
def test_losses_against_the_manuals_laws_at_real_frequencies(power, name):
    reference, r, wavelet = 5.0, 2.0, WAVELETS[name]
    loss = 20 if power is None else 0.15 / reference**power
    times = np.arange(2**16) * (TIMES[1] - TIMES[0])
    omega = 2 * np.pi * np.fft.rfftfreq(times.size, times[1])[1:]
    if power is None:
        gamma = np.arctan(1 / loss) / np.pi
        k = omega * (omega / reference) ** -gamma * (1 - 1j * np.tan(np.pi * gamma / 2))
    else:
        y = power + 1e-8 * (power == 1)
        slowing = np.tan(np.pi * y / 2) * (omega**y - omega * reference ** (y - 1))
        k = omega + loss * (slowing - 1j * omega**y)
    spectrum = np.fft.rfft(wavelet(times) * special.erfc(times - 30) / 2)
    spectrum[1:] *= np.exp(-1j * k * r)
    expected = np.fft.irfft(spectrum)[: TIMES.size] / (4 * np.pi * r)
    material = Material(1.0, 1.0, loss, Law(reference, power))
    assert error(synthesize(open_space(material, 3, r), [wavelet], END)(TIMES), expected) < 3e-6


def test_a_jump_in_a_wavelet_is_refused():
    with pytest.raises(ValueError, match="start smoothly"):
        synthesize(open_space(WATER, 3, 1.0), [np.cos], END)


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_images_against_transfer_matrices_modes_and_wavenumbers(dim, ends):
    flank = Axis(0, 1.6, ends[::-1])
    box = (flank,) * (dim - 1) + (Axis(0, 1.5, ends),)
    if dim == 3 and not flank.is_closed:
        box = (Axis(0, 1.6),) * 2 + box[-1:]
    if dim == 1:
        other = by_transfer(uniform(LOSSY), ends, *points(dim))
    elif flank.is_closed:
        other = by_modes(uniform(LOSSY), box, *points(dim))
    else:
        other = by_wavenumbers(uniform(LOSSY), box, *points(dim), END)
    assert error(traces(other), traces(by_images(LOSSY, box, *points(dim), END))) < 1e-6


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_jump_in_the_density_alone_makes_one_image(dim):
    heavy, face = WATER._replace(density=3.5), 0.8
    reflection = (heavy.density - WATER.density) / (heavy.density + WATER.density)
    sources, receivers = points(dim)
    mirrored = sources.copy()
    mirrored[:, -1] = 2 * face - sources[:, -1]
    box = (Axis(0, 1.5),) * dim
    direct, image = (by_images(WATER, box, at, receivers, END) for at in (sources, mirrored))
    is_below = receivers[:, -1] > face
    expected = traces(lambda s: direct(s) + reflection * np.where(is_below, direct(s), image(s)))
    layers = Layers([0, face, face, 1.5], [WATER, WATER, heavy, heavy])
    if dim == 1:
        found = by_transfer(layers, (OPEN, OPEN), sources, receivers)
    else:
        found = by_wavenumbers(layers, box, sources, receivers, END)
    assert error(traces(found), expected) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_jump_in_the_speed_against_sommerfelds_integral(dim):
    s, offset, face = 3 + 7j, 1.1, 0.8

    def transmitted(k):
        above, below = (np.sqrt(k**2 + (s / one.speed) ** 2) for one in (WATER, ROCK))
        wave = np.exp(-0.5 * above - 0.4 * below) / (above / WATER.density + below / ROCK.density)
        return wave * (np.cos(k * offset) if dim == 2 else k * special.j0(k * offset) / 2) / np.pi

    expected = integrate.quad(transmitted, 0, 50, complex_func=True, epsabs=1e-13, limit=200)[0]
    layers = Layers([0, face, face, 1.5], [WATER, WATER, ROCK, ROCK])
    ends = np.array([[[0, 0, face - 0.5]], [[0, offset, face + 0.4]]])[..., -dim:]
    found = by_wavenumbers(layers, (Axis(0, 1.5),) * dim, *ends, duration=12)(np.array([s]))
    assert found.item() == pytest.approx(expected, rel=1e-8)


def test_a_ramp_converges_at_order_four_to_its_closed_form():
    """With c = z, the waves are the powers z^(1/2 ± √(1/4 + s²))."""
    root = np.sqrt(0.25 + S**2)

    def wave(z, zero):
        return np.sqrt(z * zero) * np.sinh(root * np.log(z / zero)) / root

    expected = -wave(1.0, 0.9) * wave(1.15, 1.3) / wave(1.3, 0.9)

    def miss(fineness):
        layers = Layers([0.9, 1.3], [Material(0.9), Material(1.3)], fineness)
        found = by_transfer(layers, (FREE, FREE), np.array([[1.0]]), np.array([[1.15]]))(S)
        return error(found.ravel(), expected)

    assert miss(0.004) / miss(0.002) == pytest.approx(16, rel=0.3)
    assert miss(0.01) < 1e-6


@pytest.mark.parametrize("dim", [2, 3])
def test_a_ball_of_the_same_material_changes_nothing(dim):
    sources, receivers = points(dim)
    ball = Ball(sources[0], 0.6)  # one source is at its very centre, and the other outside
    expected = by_images(LOSSY, (Axis(0, 2),) * dim, sources, receivers, END)
    assert error(by_series(LOSSY, LOSSY, ball, sources, receivers)(S), expected(S)) < 1e-9


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("source", [0.4, 1.5])
def test_a_ball_keeps_the_field_and_its_flux_across_its_surface(dim, source):
    step, ray = 1e-4, np.array([0.6, 0, 0.8])[[0, 2, 1][:dim]]
    radii = 0.9 + step * np.array([-1e-9, -1, -2, 1e-9, 1, 2])
    ball, at = Ball(np.zeros(dim), 0.9), source * np.eye(dim)[:1]
    u = by_series(WATER, ROCK, ball, at, np.outer(radii, ray))(S)[:, 0]
    slope = np.array([-1.5, 2, -0.5]) / step
    assert error(u[:, 0], u[:, 3]) < 1e-9
    assert error(-u[:, :3] @ slope / ROCK.density, u[:, 3:] @ slope / WATER.density) < 1e-5


@pytest.mark.parametrize("dim", [2, 3])
def test_a_soft_ball_has_no_field_on_it_and_is_the_limit_of_a_light_one(dim):
    ball, source = Ball(np.zeros(dim), 0.9), 1.2 * np.eye(dim)[:1]
    receivers = np.outer([0.9 + 1e-12, 1.4], np.ones(dim) / np.sqrt(dim))
    soft = by_soft_series(WATER, ball, source, receivers)(S)[:, 0]
    light = by_series(WATER, Material(1.0, 1e-9), ball, source, receivers)(S)[:, 0]
    assert np.abs(soft[:, 0] / soft[:, 1]).max() < 1e-8
    assert error(soft[:, 1], light[:, 1]) < 1e-7


@pytest.mark.parametrize(
    ("form", "law", "losses"),
    [(FUNCTION, None, (0, 0)), (ARRAY, Law(6.0), (30, 80)), (ARRAY, Law(6.0, 1.5), (4e-3, 1e-3))],
)
def test_a_scene_means_the_same_to_the_solver(form, law, losses):
    pairs = zip((WATER, ROCK), losses, strict=True)
    medium = Medium([one._replace(loss=loss, law=law) for one, loss in pairs], [1.23])
    source, receivers = cw.PointSource(-0.4, RICKER, 0.3, 2.0), np.array([[0.5], [2.4]])
    box = (Axis(-1, 3, (RIGID, OPEN)),)
    scene = Scene(box, [30], 7.0, medium, [source], receivers, form, ("mm", "us"))
    result = cw.solve(scene.problem(), options="-wave_accuracy 1e-3")
    assert error(result.traces, Exact(scene)(result.times)) < 2e-3


def test_draws_are_valid_varied_and_repeatable():
    draws = [draw(seed) for seed in range(60)]
    for label, count in {
        "dimension": 3,
        "wavelet": 11,
        "medium": 3,
        "sides": 7,
        "run": 3,
        "window": 4,
        "surface": 4,
    }.items():
        assert len({one.labels[label] for one in draws}) == count
    assert all(1e-4 <= one.accuracy <= 3e-2 for one in draws)
    assert np.array_equal(draw(7).problem.receivers, draws[7].problem.receivers)


def test_the_cache_tells_scenes_apart_and_is_read(tmp_path, monkeypatch):
    names = "dipole in 1D", "step in 1D"
    first = [hard_cases()[name].exact(TIMES + 14, tmp_path) for name in names]
    monkeypatch.delattr(Scene, "response")
    again = [hard_cases()[name].exact(TIMES + 14, tmp_path) for name in names]
    assert len(list(tmp_path.iterdir())) == 2
    assert all(map(np.array_equal, first, again))

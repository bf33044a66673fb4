"""Steering, and the figures of a beam, against the Rayleigh integral and reciprocity."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.steady.figures import warn_if_nonlinear
from cwave_petsc.steady.focus import FocusSearch
from experiments import conjugation
from experiments.exact.radiators import by_rayleigh, round_sheet
from tests.compact.terms.test_transducers import WATER
from tests.support import slow

TONE = cw.Harmonic(0.5, 6e4)
OPEN = {"absorb": "all", "units": "mm,us"}


def in_water(sources, lengths, origin, spacing=0.5):
    mesh = cw.Mesh(lengths, np.rint(np.divide(lengths, spacing)), origin)
    return cw.Problem(mesh, speed=1.5, density=1000, sources=sources, **OPEN)


def rayleigh(bowls, points):
    """Each bowl's field at the points, as [bowl, point]."""
    sheets = [
        round_sheet(x.apex, x.normal, (x.inner_diameter, x.diameter), 1 / x.radius) for x in bowls
    ]
    return 6e4 * by_rayleigh(WATER, sheets, np.array(points))(np.array([1j * np.pi]))[0]


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_an_annular_arrays_focus_is_that_of_the_rayleigh_integral(dim):
    side = (0,) * (dim - 1)
    array, target = cw.Array.annular((*side, 0), (*side, 26), 6, 30), (*side, 18)
    problem = in_water(
        array.transducers(TONE), (36,) * (dim - 1) + (36,), (-18,) * (dim - 1) + (-2,)
    )
    steered = cw.steer(problem.replace(receivers=[target]), target)
    state = cw.solve_steady(steered, accuracy=0.005)
    assert abs(state.at_receivers[0]) == pytest.approx(
        np.abs(rayleigh(array, [target])).sum(), 0.01
    )
    depths, delays = np.arange(10, 32, 0.02), np.array([x.delay for x in steered.sources])
    along = np.abs(np.exp(-1j * np.pi * delays) @ rayleigh(array, [(*side, z) for z in depths]))
    (peak,) = state.figures().targets
    assert peak.pressure == pytest.approx(along.max(), 0.01)
    assert peak.offset == pytest.approx((*side, depths[along.argmax()] - 18), abs=0.1)
    assert peak.intensity == pytest.approx(along.max() ** 2 / (2 * 1000 * 1500), 0.02)
    assert peak.mechanical_index == pytest.approx(along.max() / 1e6 / 0.5**0.5, 0.01)
    # As from a table, which does not say where its delays aim.
    untold = cw.SteadyState(steered.replace(targets=()), 0.5, state.u, state.at_receivers, 0, 0, 0)
    assert untold.focus().pressure == pytest.approx(peak.pressure)


def test_two_bowls_have_two_foci():
    bowls = [cw.Bowl((x, 0), (x, depth), 20) for x, depth in ((-13, 16), (13, 22))]
    sources = [cw.Transducer(bowl, TONE) for bowl in bowls]
    figures = cw.solve_steady(in_water(sources, (52, 44), (-26, -2)), accuracy=0.005).figures()
    for bowl, peak in zip(bowls, figures.targets, strict=True):
        points = np.reshape(
            np.meshgrid(*(x + np.linspace(-5, 2, 71) for x in bowl.focus)), (2, -1)
        ).T
        exact = np.abs(rayleigh(bowls, points).sum(axis=0))
        assert peak.pressure == pytest.approx(exact.max(), 0.01)
        assert peak.position == pytest.approx(points[exact.argmax()], abs=0.3)
    assert "target 2" in repr(figures)


def test_facing_bowls_have_a_standing_wave_along_their_axis():
    """Between its nodes, |cos| is over a half for a third of a wavelength."""
    sources = [cw.Transducer(cw.Bowl((0, z), (0, 0), 16), TONE) for z in (-20, 20)]
    along, across = (
        cw.solve_steady(in_water(sources, (24, 44), (-12, -22)), accuracy=0.01).focus().size
    )
    assert (along, across) == pytest.approx((1.03, 1.2 * 3 * 20 / 16), rel=0.05)


def test_the_side_lobe_is_the_greatest_other_peak():
    mesh = cw.Mesh((40, 40), 200)
    x, z = np.ix_(*mesh.nodes)
    u = np.sinc((x - 20) / 2) * np.exp(-(((z - 25) / 5) ** 2))
    problem = cw.Problem(mesh, speed=1.5, sources=cw.PointSource((20, 1), TONE), targets=[(21, 25)])
    (peak,) = cw.SteadyState(problem, 0.5, u + 0j, np.empty(0), 0, 0, 0).figures().targets
    assert peak.side_lobe == pytest.approx(-13.26, abs=0.1)
    assert peak.size == pytest.approx((10 * np.sqrt(np.log(2)), 2 * 1.2067), 0.005)
    assert (peak.offset, peak.mechanical_index) == (pytest.approx((-1, 0), abs=1e-3), None)
    assert peak.on_target == pytest.approx(2 / np.pi, 1e-3)

    def figures(*targets):
        aimed = problem.replace(targets=targets)
        return cw.SteadyState(aimed, 0.5, u + 0j, np.empty(0), 0, 0, 0).figures().targets

    assert [x.pressure for x in figures((21, 25), (19.5, 25))] == pytest.approx([1, 1], 1e-3)
    with pytest.warns(cw.WaveWarning, match="outside the box"):
        assert figures((20, 41))[0].on_target is None


def behind_bone(sources):
    def pick(water, bone):
        return lambda x, z: np.where(
            np.abs(z - 11 - np.sin(x / 5)) < 2.6 + np.sin(x / 2.5), bone, water
        )

    lossy = {"attenuation": pick(0, 22), "attenuation_power": 1}
    return in_water(sources, (40, 42), (-20, -2)).replace(
        speed=pick(1.5, 2.8), density=pick(1000, 1850), **lossy
    )


@pytest.mark.parallel
def test_phase_conjugation_beats_rays_and_reaches_the_bound_of_reciprocity():
    problem = behind_bone(cw.Array.linear((0, 0), (0, 1), 16, 2, 1.8).transducers(TONE))
    most = conjugation.bound(problem, (3, 27), 0.02)
    assert conjugation.at_target(problem, (3, 27), "conjugate", 0.02) == pytest.approx(most, 0.01)
    assert conjugation.at_target(problem, (3, 27), "rays", 0.02) < 0.95 * most


def test_phase_conjugation_joins_points_forces_and_transducers():
    sources = [
        cw.PointSource((-8, 1), TONE, amplitude=2), cw.PointSource((0, 1), TONE, 0, 2000, (0, 1)),
        cw.Transducer(cw.Disc((8, 1), (0, 1), 2), cw.Harmonic(0.5, 6e7)),
    ]  # fmt: skip
    problem = behind_bone(sources).replace(receivers=[(3, 27)])
    each = [
        cw.solve_steady(problem.replace(sources=x), accuracy=0.03).at_receivers for x in sources
    ]
    found = cw.solve_steady(problem, accuracy=0.03, focus=(3, 27), steering="conjugate")
    assert np.abs(each).min() > 0.1 * np.abs(each).max()
    assert abs(found.at_receivers[0]) == pytest.approx(np.abs(each).sum(), 0.03)


def test_phase_conjugation_replaces_the_phases_that_the_sources_had(rng):
    array = cw.Array.linear((0, 0), (0, 1), 16, 2, 1.8)
    plain = behind_bone(array.transducers(TONE)).replace(receivers=[(3, 27)])
    tones = (cw.Harmonic(0.5, TONE.amplitude, x) for x in rng.uniform(-3, 3, 16))
    rows = zip(array, tones, rng.uniform(0, 2, 16), rng.choice([-1, 1], 16), strict=True)
    mixed = plain.replace(sources=[cw.Transducer(*row) for row in rows])
    given = {"accuracy": 0.05, "focus": (3, 27), "steering": "conjugate"}
    with pytest.warns(cw.WaveWarning, match="replaces the delays"):
        found = abs(cw.solve_steady(mixed, **given).at_receivers)
    assert found == pytest.approx(abs(cw.solve_steady(plain, **given).at_receivers), 0.005)


def test_a_doubtful_aim_is_warned_of():
    array = cw.Array.spherical((0, 0), (0, 20), 8, 20, 2)
    problem = in_water(array.transducers(TONE), (28, 30), (-14, -2))
    with pytest.warns(cw.WaveWarning, match="earlier steering"):
        cw.steer(cw.steer(problem, (2, 20)), (0, 18))
    with pytest.warns(cw.WaveWarning, match="farther from the array's own"):
        cw.steer(problem, (0, -20))


def test_phase_conjugation_steers_a_burst_in_time():
    array = cw.Array.linear((0, 0), (0, 1), 16, 2, 1.8)
    problem = behind_bone(array.transducers(cw.ToneBurst(0.5, 5))).replace(receivers=[(3, 27)])
    given = {"accuracy": 0.05, "end_time": 36, "focus": (3, 27), "maps": True}
    rays, conjugated = (cw.solve(problem, steering=x, **given) for x in ("rays", "conjugate"))
    assert np.abs(conjugated.traces).max() > 1.03 * np.abs(rays.traces).max()


@pytest.mark.parametrize("is_told", [True, False])
def test_the_focus_lies_behind_a_bone_whose_standing_waves_are_stronger(is_told):
    problem = behind_bone(cw.Array.linear((0, 0), (0, 1), 16, 2, 1.8).transducers(TONE))
    problem = cw.steer(problem, (0, 21))
    state = cw.solve_steady(problem if is_told else problem.replace(targets=()), accuracy=0.03)
    figures, behind = state.figures(), state.amplitude[:, 2 * (17 + 2) :]
    assert state.focus().pressure == pytest.approx(behind.max(), 0.03)
    assert figures.tissues["bone"].pressure > 1.1 * figures.targets[0].pressure


def test_a_field_that_cannot_be_linear_is_warned_of():
    def solve(pressure):
        bowl = cw.Transducer(cw.Bowl((0, 0), (0, 20), 24), cw.Harmonic(0.5, pressure))
        return cw.solve_steady(in_water(bowl, (28, 30), (-14, -2)), accuracy=0.1)

    assert solve(3e5).amplitude.max() > 9e5
    with pytest.warns(cw.WaveWarning, match="steepens"):
        solve(9e6)


def test_the_way_to_the_target_counts_although_the_greatest_peak_is_near_the_sources():
    """A plane wave of p has the shock parameter βωp·z/(dc³), here 0.49."""
    source = cw.Transducer(cw.Disc((0, 0), (0, 1), 8), TONE)
    problem = in_water(source, (8, 60), (-4, -2)).replace(targets=[(0, 50)])
    u = np.full(problem.mesh.shape, 3e6)
    u[8, 8] = 4e6
    with pytest.warns(cw.WaveWarning, match="about 0.49"):
        warn_if_nonlinear(problem, u, 0.5)


def test_a_beam_that_only_fades_behind_a_bone_has_its_peak_at_that_bone():
    problem = cw.Problem(
        cw.Mesh((20, 40), (40, 80)), speed=lambda x, z: np.where(abs(z - 18) < 2.2, 2.8, 1.5),
        sources=cw.Transducer(cw.Disc((10, 1), (0, 1), 4), cw.Harmonic(0.5)), targets=[(10, 32)],
    )  # fmt: skip
    x, z = np.ix_(*problem.mesh.nodes)
    search = FocusSearch(problem, np.exp(-((x - 10) ** 2) / 9 - z / 20), 0.5)
    focus = search.focus(search.aims[0])
    assert (*focus.position, focus.pressure) == pytest.approx((10, 20.5, np.exp(-1.025)), 1e-3)


def test_phase_conjugation_undoes_a_wavelet_of_the_other_sign():
    pair = [cw.PointSource((x, 1), cw.Harmonic(0.5, np.sign(x))) for x in (-5, 5)]
    problem = in_water(pair, (20, 20), (-10, -2))
    first, second = cw.steer(problem, (0, 14), steering="conjugate", accuracy=0.05).sources
    assert abs(first.delay - second.delay) == pytest.approx(1, abs=0.02)  # half a period

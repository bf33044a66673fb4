"""Pennes's equation against exact solutions, on 1 to 3 ranks."""

import itertools

import numpy as np
import pytest
from scipy.integrate import quad, quad_vec

import cwave_petsc as cw
from tests.support import order, slow

DENSITY, HEAT, CONDUCTIVITY, BLOOD = 1040.0, 3630.0, 0.51, 1050 * 3617
CAPACITY, WIDTH = DENSITY * HEAT, 1.5e-3
BRAIN = {"conductivity": CONDUCTIVITY, "specific_heat": HEAT}


def box(lengths, cells, origin=0, **more):
    mesh = cw.Mesh(lengths, cells, origin)
    return cw.Problem(mesh, speed=1.5, density=DENSITY, units="mm,us", **more)


def gaussian_rise(squares, dim, on, time, perfusion):
    """The rise at these squared distances, in mm², from 1 W/m³ that was on from 0 to `on`."""

    def of_age(age):
        variance = WIDTH**2 + 2 * CONDUCTIVITY / CAPACITY * age
        decay = 1e-6 * squares / (2 * variance) + perfusion * BLOOD / CAPACITY * age
        return (WIDTH**2 / variance) ** (dim / 2) * np.exp(-decay) / CAPACITY

    return quad_vec(of_age, max(time - on, 0), time)[0]


def heated_by_gaussian(problem, size, *times, **more):
    def heat(*x):
        return size * np.exp(-1e-6 * sum(a**2 for a in x) / (2 * WIDTH**2))

    return cw.solve_heating(problem, heat, *times, **BRAIN, **more)


def dose_of(rise, *breaks):
    def rate(time):
        excess = rise(time) + 37 - 43
        return (2 if excess > 0 else 4) ** excess / 60

    return sum(quad(rate, a, b, limit=200)[0] for a, b in itertools.pairwise(breaks))


@pytest.mark.parallel
@pytest.mark.parametrize("perfusion", [0, 0.03])
@pytest.mark.parametrize(("dim", "cells"), [(1, 101), (2, (61, 59)), (3, (47, 45, 49))])
def test_a_gaussian_source_gives_the_exact_rise(dim, cells, perfusion):
    problem = box((20,) * dim, cells, -10)
    found = heated_by_gaussian(problem, 4e6, 10, 8, perfusion=perfusion)
    squares = sum(x**2 for x in np.ix_(*problem.mesh.nodes))
    peak, final = (4e6 * gaussian_rise(squares, dim, 10, t, perfusion) for t in (10, 18))
    assert np.abs(found.final - final).max() < 0.01 * final.max()
    assert np.abs(found.rise - peak)[squares < 2].max() < 0.01 * peak.max()
    assert (found.rise >= np.maximum(peak, final) - 0.01 * peak.max()).all()
    assert (found.times[-1], found.hottest.max()) == (18, found.rise.max())


def test_it_is_of_second_order_on_a_graded_mesh():
    def error(cells):
        mesh = cw.Mesh.from_nodes(12 * np.sinh(2 * np.linspace(-1, 1, cells + 1)) / np.sinh(2))
        problem = box(1, 2).replace(mesh=mesh)
        found = heated_by_gaussian(problem, 1e6, 10, heating_ts_atol=1e-7, heating_ts_rtol=0)
        exact = 1e6 * gaussian_rise(mesh.nodes[0] ** 2, 1, 10, 10, 0)
        return np.abs(found.final - exact).max() / exact.max()

    assert order(errors := [error(30), error(60)]) == pytest.approx(2, abs=0.15)
    assert errors[1] < 2e-3


@pytest.mark.parallel
@pytest.mark.parametrize("method", [None, "rk", "rosw", slow("bdf")])
def test_the_dose_is_that_of_the_exact_temperature(method):
    """The peak is 55 °C, where a hundredth of a kelvin is 0.7% of the dose."""
    found = heated_by_gaussian(
        box(24, 480, -12), 1.4e7, 6, 6, perfusion=0.01, heating_ts_type=method
    )
    exact = dose_of(lambda t: 1.4e7 * gaussian_rise(0.0, 1, 6, t, 0.01), 0, 6, 12)
    assert exact > 100
    assert found.dose[240] == pytest.approx(exact, rel=0.01)
    assert found.dose[0] == pytest.approx(4.0**-6 * 12 / 60, rel=1e-4)


@pytest.mark.parallel
def test_pulses_in_a_perfused_block():
    """Each pulse relaxes toward Q/(w·d_b·C_b), and each pause toward 0."""
    problem, rate, rise = box((5, 4), (7, 5), periodic="x"), 0.05 * BLOOD / CAPACITY, 0.0
    for _ in range(3):
        peak = rise + (1e6 / (0.05 * BLOOD) - rise) * (1 - np.exp(-rate * 2.5))
        rise = peak * np.exp(-rate * 7.5)
    given = {"perfusion": 0.05, "duty_cycle": 0.25, "baseline": 20} | BRAIN
    found = cw.solve_heating(problem, 1e6, 30, pulse_period=10, **given)
    assert found.temperature == pytest.approx(np.full((8, 6), 20 + peak), abs=1e-3 * peak)
    assert found.final == pytest.approx(np.full((8, 6), rise), rel=1e-3)
    mean = cw.solve_heating(problem, 1e6, 30, **given)
    assert mean.rise.max() == pytest.approx(
        0.25e6 / (0.05 * BLOOD) * (1 - np.exp(-rate * 30)), 1e-3
    )


@pytest.mark.parallel
def test_a_heated_plate_cools_into_perfused_tissue():
    """At equilibrium, T is a parabola in the plate, and a cosh in the tissue."""
    problem, plate, cooling = box(30, 300), 4.05, 0.01 * BLOOD
    found = cw.solve_heating(
        problem, lambda x: 1e5 * (x < plate), 20_000, specific_heat=HEAT,
        conductivity=lambda x: np.where(x < plate, 0.3, 0.5),
        perfusion=lambda x: 0.01 * (x > plate),
    )  # fmt: skip
    x, a, rate = problem.mesh.nodes[0] / 1e3, plate / 1e3, np.sqrt(cooling / 0.5)
    tissue = (
        1e5 * a / (0.5 * rate) * np.cosh(rate * (0.03 - x.clip(a))) / np.sinh(rate * (0.03 - a))
    )
    exact = tissue + 1e5 * (a**2 - x**2).clip(0) / (2 * 0.3)
    assert np.abs(found.final - exact).max() < 1e-3 * exact.max()
    assert found.times.size < 1000


@pytest.mark.parallel
def test_the_heat_is_conserved_across_a_periodic_side(rng):
    problem = box((6, 5), (11, 9), periodic="y").replace(density=rng.uniform(900, 1900, (12, 10)))
    heat = rng.uniform(0, 1e6, (12, 10))
    found = cw.solve_heating(
        problem, heat, 3, 2, specific_heat=HEAT, conductivity=rng.uniform(0.2, 1, (12, 10))
    )
    shares = np.outer([0.5, *[1] * 10, 0.5], [*[1] * 9, 0])
    assert (shares * problem.density * HEAT * found.final).sum() == pytest.approx(
        3 * (shares * heat).sum()
    )
    assert np.array_equal(found.rise[:, 0], found.rise[:, -1])


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"conductivity": None}, "needs the conductivity"),
        ({"specific_heat": lambda x: x - 1}, "must be positive"),
        ({"duty_cycle": 10}, "share up to 1"),
        ({"cooling": -1}, "0 or more"),
        ({"baseline": 310}, "in °C"),
        ({"pulse_period": 1e-6}, "Drop the pulse period"),
        ({"heating_ts_type": "none_such"}, "cannot run as the options say"),
        ({"perfusion": np.ones(3)}, "has the shape"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(cw.InputError, match=words):
        cw.solve_heating(box(9, 9), 1e5, 10, **BRAIN | changes)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("heat", "more", "words"),
    [(1e9, {}, "boils"), (1, {"perfusion": lambda x: 8 * (x > 3)}, "in 1/s")],
)
def test_doubtful_input_is_warned_of(heat, more, words):
    with pytest.warns(cw.WaveWarning, match=words):
        assert np.isfinite(cw.solve_heating(box(9, 9), heat, 10, **BRAIN | more).dose).all()


def test_a_ts_that_stops_early_is_an_error():
    with pytest.raises(cw.SolveError, match="stopped early"):
        cw.solve_heating(box(9, 9), 1e5, 100, **BRAIN, heating_ts_max_steps=2)

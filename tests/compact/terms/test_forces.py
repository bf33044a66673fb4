"""Forces and geophones, against the derivatives of exact Green's functions."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from experiments.exact.materials import Material
from experiments.exact.synthesis import synthesize
from tests.support import gap, order, slow

GROUND, WAVELET, END = Material(1800.0, 2100.0), cw.Ricker(15), 0.45


def exact_traces(source, receivers, times, mirror=None):
    """In open space, or under a free plane that is given by a point and its normal."""

    def poles(point, sign=1):
        position = np.array(point.position)
        if point.direction is None:
            return [(position, 1.0)]
        step = 0.02 * np.array(point.direction)
        return [(position + x * step, sign * x / 0.04 / GROUND.density) for x in (1, -1)]

    sent = poles(source)
    if mirror:
        foot, normal = mirror
        sent += [(x - 2 * ((x - foot) @ normal) * normal, -weight) for x, weight in sent]

    def response(s):
        values = [
            sum(
                first * second * GROUND.green(x.size, s, np.linalg.norm(x - y))
                for x, first in sent
                for y, second in poles(one, -1)
            )
            / (1 if one.direction is None else s)
            for one in receivers
        ]
        return np.array(values).T[:, None]

    return synthesize(response, [WAVELET], END, tolerance=1e-5)(times)


def errors(source, receivers, options, mirror=None, cells=40, **more):
    """Of the geophones, and of the others."""
    dim = len(source.position)
    mesh = cw.Mesh((600, 400, 350)[:dim], cells)
    problem = cw.Problem(
        mesh, END, speed=GROUND.speed, density=GROUND.density, sources=[source],
        receivers=receivers, **{"absorb": "all"} | more,
    )  # fmt: skip
    result = cw.solve(problem, options=options)
    exact = exact_traces(source, receivers, result.times, mirror)
    is_geophone = np.array([one.direction is not None for one in receivers])
    kinds = [some for some in (is_geophone, ~is_geophone) if some.any()]
    found = max(gather_error(result.traces[some], exact[some]) for some in kinds)
    return found


@pytest.mark.parametrize(("dim", "accuracy"), [(1, 1e-4), (2, 1e-2), (2, 1e-3), slow(3, 1e-2)])
@pytest.mark.parametrize("is_force", [True, False])
def test_forces_and_geophones_in_open_space(dim, accuracy, is_force, rng):
    """Some lie within a cell of the source."""
    position = np.array([143.0, 171, 160][:dim])
    source = cw.PointSource(position, WAVELET, direction=[1, 2, -1][:dim] if is_force else None)
    places = [*rng.uniform(20, 340, (5, dim)), position + 7, position - 30]
    receivers = [cw.Receiver(x, way) for x in places for way in (rng.standard_normal(dim), None)]
    assert errors(source, receivers, f"-wave_accuracy {accuracy}") < accuracy


@pytest.mark.parallel
@pytest.mark.parametrize("depth", [0, 1.5])
@pytest.mark.parametrize(
    "options", ["-wave_accuracy 0.003", "-wave_accuracy 0.003 -wave_stepping corrected"]
)
def test_forces_and_geophones_at_a_free_side(depth, options):
    source = cw.PointSource((101, depth), WAVELET, direction=(0.3, 1))
    receivers = [cw.Receiver((x, depth), (0.2, 1)) for x in (230, 333, 520)]
    receivers += [cw.Receiver((250, 200))]
    mirror = np.zeros(2), np.array([0, 1])
    assert errors(source, receivers, options, mirror, absorb="left,right,bottom") < 0.003


@pytest.mark.parametrize("depth", [0, 2, 15])
@pytest.mark.parametrize("slope", [0, 0.3])
def test_forces_and_geophones_under_topography(slope, depth):
    def ground(x):
        return 53.3 + slope * x

    source = cw.PointSource((101, ground(101) + depth), WAVELET, direction=(0, 1))
    receivers = [cw.Receiver((x, ground(x) + depth), (0, 1)) for x in (330, 433, 520)]
    receivers += [cw.Receiver((250, 350))]
    mirror = np.array([0, ground(0)]), np.array([-slope, 1]) / np.hypot(slope, 1)
    assert errors(source, receivers, "-wave_accuracy 0.01", mirror, topography=ground) < 0.01


def test_the_papers_scheme_keeps_its_order():
    source = cw.PointSource((143, 171), WAVELET, direction=(1, 2))
    receivers = [cw.Receiver((400, 300), (1, 0)), cw.Receiver((320, 50))]
    found = [
        errors(source, receivers, "-wave_stepping corrected", cells=n, absorb_cells=n // 2)
        for n in (90, 180)
    ]
    assert order(found) > 3.7
    assert found[1] < 3e-4


@pytest.mark.parametrize("options", ["-wave_accuracy 0.001", "-wave_steps 500"])
def test_a_force_is_the_transpose_of_a_geophone(options):
    """u at B from a force at A is −v_t at A from a source at B, in a medium with a gradient."""
    a, b, way = (150, 310), (470, 60), (2, -1)
    medium = cw.Problem(
        cw.Mesh((600, 400), (90, 60)), END, speed=lambda x, z: 1500 + 4 * z,
        density=lambda x, z: 1000 + 2 * x + z, rigid="left",
    )  # fmt: skip

    def slope(t):
        return (WAVELET(t + 1e-6) - WAVELET(t - 1e-6)) / 2e-6

    there, back = (
        cw.solve(medium.replace(sources=[source], receivers=[receiver]), options=options)
        for source, receiver in (
            (cw.PointSource(a, WAVELET, direction=way), b),
            (cw.PointSource(b, slope), cw.Receiver(a, way)),
        )
    )
    traces = [cw.resample(x.times, x.traces, 0.002)[1] for x in (there, back)]
    assert gap(-traces[1], traces[0]) < (1e-3 if "accuracy" in options else 1e-5)


def test_a_geophone_that_would_read_nothing_is_refused():
    problem = cw.Problem(
        cw.Mesh((600, 400), 9), END, speed=1, receivers=[cw.Receiver((5, 0), (1, 0))]
    )
    with pytest.raises(cw.InputError, match=r"Receiver 1 at .* lies on the Dirichlet side"):
        cw.solve(problem)
    with pytest.raises(cw.InputError, match="needs 2 coordinates"):
        cw.Receiver((1, 2), (0, 0, 1))


@pytest.mark.parametrize(("offset", "accuracy"), [(0, 0.05), (0, 0.01), (-0.3, 0.02), (60, 0.003)])
def test_a_geophone_at_a_sea_floor_is_right(offset, accuracy):
    floor, water, rock = 503, 1500 * 1000, 2000 * 2000
    problem = cw.Problem(
        cw.Mesh(1000, 100), 0.6, absorb="all",
        speed=lambda z: np.where(z < floor, 1500, 2000),
        density=lambda z: np.where(z < floor, 1000, 2000),
        sources=[cw.Transducer(cw.Disc((200,), (1,), 1), WAVELET)],
        receivers=[cw.Receiver((floor + offset,), (1,))],
    )  # fmt: skip
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    exact = 2 / (water + rock) * WAVELET(result.times - (floor - 200) / 1500 - offset / 2000)
    if offset < 0:  # the incident wave and its echo
        down, up = (WAVELET(result.times - (floor - 200 + x) / 1500) for x in (offset, -offset))
        exact = (down - (rock - water) / (rock + water) * up) / water
    assert gather_error(result.traces, exact[None]) < accuracy

"""Sources and receivers beside a jump in the medium, against exact solutions."""

import dataclasses

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.discretization.axis import Axis
from cwave_petsc.discretization.beside_jumps import JumpFinder
from cwave_petsc.discretization.points import VALUE, Footprints
from cwave_petsc.problem.medium import Medium
from experiments.accuracy import outcome
from experiments.draws.scene import Draw, Exact
from experiments.exact.box import FREE, OPEN, RIGID
from experiments.exact.box import Axis as Side
from tests.explicit.test_links import CASES, error_at
from tests.support import order, slow

FLOOR = CASES["geophones on a sea floor"]


def changed(case, accuracy=0.01, **changes):
    scene = dataclasses.replace(case.exact.scene, **changes)
    return Draw(scene.problem(), accuracy, case.labels, Exact(scene, accuracy / 300))


def plane_wave(normal, depth, a, points, axis):
    """A wave across a jump in the speed and the density to 1.6 and 3, or its slope."""
    tangent = np.linalg.svd(normal[None])[2][1]
    n, below = points / a @ normal - depth, points / a @ normal > depth
    along, first, second = 0.4, np.sqrt(1 - 0.4**2), np.sqrt(1.6**-2 - 0.4**2)
    reflection = (first - second / 3) / (first + second / 3)
    total = 0
    for size, across in (
        (~below, first), (~below * reflection, -first), (below * (1 + reflection), second)
    ):  # fmt: skip
        slopes = 1j * (across * normal + along * tangent) / a
        factors = np.where(axis == VALUE, 1, slopes[axis])
        total = total + size * factors * np.exp(1j * (across * n + along * points / a @ tangent))
    return total


@pytest.mark.parametrize("seed", range(8))
def test_a_line_finds_the_normal_and_reads_a_refracted_wave(seed):
    """The lines are made for the field's long waves, which a fine average along them gives."""
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    normal, a = rng.standard_normal(dim), rng.uniform(0.7, 1.4, dim)
    normal /= np.linalg.norm(normal)
    point = np.full((1, dim), 20.0)
    depth = (point / a @ normal).item() + rng.uniform(-0.2, 0.2)

    def field(inside, outside):
        return lambda *x: np.where(sum(map(np.multiply, x, normal / a)) > depth, inside, outside)

    problem = cw.Problem(cw.Mesh([40] * dim, 8), speed=field(1.6, 1), density=field(3.0, 1), a=a)
    axes = [Axis(0.0, 40.0, int(n)) for n in rng.integers(130, 200, dim)]
    finder, axis = JumpFinder(Medium(problem), axes, a, 1e-4), seed // 2 % (dim + 1) - 1
    given = Footprints.at(point)._replace(slopes=np.array([axis]))
    lines = finder.lines(given)
    assert abs(lines.normals[0] @ normal) == pytest.approx(1, abs=1e-6)

    entries = finder.corrected(given, given.taken(slice(0)), 9.0, None)
    xi = np.arange(-2400, 2401) / 60
    taps = np.sinc(xi) * np.exp(-0.5 * (xi / 8) ** 2) / 60
    shifts = xi[:, None] * lines.cells[0] * normal * a
    long_waves = [
        taps @ plane_wave(normal, depth, a, x + shifts, slope)
        for x, slope in zip(entries.points, entries.slopes, strict=True)
    ]
    exact = plane_wave(normal, depth, a, point, axis)[0]
    assert abs(entries.weights @ long_waves - exact) < 0.01  # of the incident wave


def test_geophones_on_a_sea_floor_converge_only_as_lines():
    spacings = [(0.3, h) for h in (0.3, 0.15)]
    errors = [error_at(FLOOR, h) for h in spacings]
    assert order(errors) > 1.6
    assert errors[1] < 4e-3
    assert error_at(FLOOR, spacings[1], line_tolerance=None) > 0.1


def test_a_source_on_a_sea_floor_is_of_second_order():
    source = FLOOR.exact.scene.sources[0].replace(position=(9, 15.02))
    case = changed(FLOOR, 1e-3, sources=[source], receivers=[(22, 5), (20, 25)])
    errors = [error_at(case, (0.25, h)) for h in (0.15, 0.1)]  # the line allows none coarser
    assert order(errors) / np.log2(1.5) > 1.8
    assert errors[1] < 1e-4 < error_at(case, (0.25, 0.1), line_tolerance=None) / 20


@pytest.mark.parametrize("top", [FREE, slow(RIGID), slow(OPEN)])
def test_a_line_may_pass_a_side_of_the_box(top):
    box = FLOOR.exact.scene.box[0], Side(13.6, 16.5, (top, OPEN))
    source = FLOOR.exact.scene.sources[0].replace(position=(3, 14.1))
    geophones = [cw.Receiver((x, 15), (0.6, 1)) for x in (16, 20, 25)]
    found = outcome(changed(FLOOR, box=box, sources=[source], receivers=geophones))
    assert not found.warnings
    assert found.share < 1


def test_a_line_keeps_out_of_a_sources_near_field():
    source = FLOOR.exact.scene.sources[0].replace(position=(15, 14.3), direction=(0, 1))
    found = outcome(changed(FLOOR, sources=[source], receivers=[(15.9, 14.5), (14.8, 13)]))
    assert not found.warnings
    assert found.share < 1


def test_a_geophone_that_has_no_room_for_its_line_gets_a_warning():
    source = FLOOR.exact.scene.sources[0].replace(position=(15, 14.95))
    problem = changed(FLOOR, sources=[source], receivers=[cw.Receiver((15.1, 15), (0, 1))]).problem
    with pytest.warns(cw.WaveWarning, match=r"\(15.1, 15\) lies at a jump in the medium"):
        cw.solve(problem, options="-wave_accuracy 0.01")

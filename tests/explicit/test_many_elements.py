"""The near fields and the weights of surfaces, whose shortcuts are held against plain sums."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.discretization.points import VALUE
from cwave_petsc.explicit.green_difference import GreenDifference, Patch
from experiments.exact.materials import Material
from experiments.exact.radiators import flat_sheet
from tests.support import gap, solver_for

BURST = cw.ToneBurst(0.5, 3)


def in_water(dim, sources, receivers, **sides):
    mesh = cw.Mesh([12] * dim, 6, [-6] * (dim - 1) + [0])
    sides = sides or {"absorb": "all"}
    return cw.Problem(mesh, 10, speed=1.5, sources=sources, receivers=receivers, **sides)


@pytest.mark.parametrize("seed", range(6))
def test_two_patches_give_the_sum_over_their_points(seed):
    rng, dim = np.random.default_rng(seed), 2 + seed % 2
    problem = in_water(dim, [cw.PointSource([1] * dim, BURST)], [])
    with solver_for(problem, "-wave_accuracy 0.01") as solver:
        chosen = solver.getState().discretization()
    difference = GreenDifference(chosen, np.append(np.ones(dim - 1), rng.uniform(0.7, 1.2)), 1.9)
    offsets = [np.zeros(dim), *rng.uniform(5, 11, (2, dim)) * rng.choice([-1, 1], (2, dim))]
    points = [x + rng.uniform(0, 4, (9, dim)) for x in offsets]
    for some in points if seed >= 3 else ():  # all in one plane
        some[:, seed % dim] = 2.37
    source, *others = (Patch(x, rng.uniform(0, 1, 9), chosen.window_shape) for x in points)
    sums = [
        sum(
            weight * difference.polynomials(point, one.points, (VALUE, VALUE)) @ one.weights
            for point, weight in zip(source.points, source.weights, strict=True)
        )
        for one in others
    ]
    powers = np.vander(np.linspace(0, 0.8, 9) ** 2, len(sums[0]), increasing=True)
    assert gap(powers @ difference.between(source, others), powers @ np.transpose(sums)) < 1e-4


@pytest.mark.parametrize("dim", [2, 3])
def test_an_elements_neighbour_records_the_rayleigh_integral(dim):
    sizes, up = [1.3, 2.0][: dim - 1], np.eye(dim)[-1]
    centres = [x * np.eye(dim)[0] + 2.3 * up for x in (0, 2.6)]
    shapes = [cw.Rectangle(x, up, *sizes) for x in centres]
    problem = in_water(dim, [cw.Transducer(shapes[0], cw.Harmonic(0.5))], shapes[1:])
    sides = np.eye(dim)[:-1] * np.array(sizes)[:, None]
    (points, areas), (heard, shares) = (flat_sheet(x, sides, 12) for x in centres)
    distances = np.linalg.norm(heard[:, None] - points, axis=2)
    green = Material(1.5).green(dim, np.array(1j * np.pi), distances)
    exact = 2j * np.pi / 1.5 * shares @ green @ areas / shares.sum()
    found = cw.solve_steady(problem, "-wave_accuracy 0.001").at_receivers[0]
    assert abs(found / exact - 1) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dim", "normal", "sides"),
    [(2, 1, {"periodic": "y", "rigid": "left"}), (3, 1, {}), (3, 2, {"absorb": "bottom"})],
)
def test_an_element_in_a_plane_of_the_mesh_is_as_one_that_is_barely_tilted(dim, normal, sides):
    def traces(tilt):
        direction = np.eye(dim)[normal] + tilt
        places = [0.3] * (dim - 1) + [0.9], [-2.1] * (dim - 1) + [6.5]
        sent, heard = (cw.Disc(x, direction, 1.5) for x in places)
        problem = in_water(dim, [cw.Transducer(sent, BURST)], [heard], **sides)
        return cw.solve(problem, options="-wave_accuracy 0.1").traces

    assert gap(traces(0), traces(1e-7)) < 1e-4

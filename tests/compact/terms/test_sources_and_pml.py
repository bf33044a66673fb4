"""Sources and receivers between the nodes, and absorbing sides."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import PETSc
from cwave_petsc.problem.examples import manufactured
from cwave_petsc.problem.interpolation import point_weights
from cwave_petsc.problem.mesh import graded
from experiments.survey_accuracy import echo, green_error
from tests.support import box_mesh, gap, order, rough_mesh, slow, solver_for, world


@pytest.mark.parametrize(("dim", "depth"), [(2, 0.93), (2, 0.017), slow(3, 0.93)])
def test_traces_match_the_greens_function_to_fourth_order(dim, depth):
    sizes = (10, 20) if dim == 2 else (7, 10)
    errors = [green_error(dim, n, depth) for n in sizes]
    assert order(errors, sizes[1] / sizes[0]) > 3.85
    assert errors[sizes.index(10)] < 1e-3


@pytest.mark.parametrize("options", ["", "-options_file fast", "-wave_scheme unconditional"])
@pytest.mark.parametrize("grading", [1, 3])
def test_a_source_in_1d_is_fourth_order(options, grading):
    wavelet, errors = cw.Ricker(2.0), []
    for n in (200, 400):
        mesh = cw.Mesh.from_nodes(graded(0, 4, n, grading))
        problem = cw.Problem(
            mesh, 2.5, speed=1, sources=[cw.PointSource(1.513, wavelet)], receivers=[2.471]
        )
        result = cw.solve(problem, 2 * n, options=options)
        delay = result.times - (2.471 - 1.513) - wavelet.delay
        errors.append(gap(result.traces[0], delay * np.exp(-((2 * np.pi * delay) ** 2)) / 2))
    assert order(errors) == pytest.approx(4, abs=0.15)
    assert errors[-1] < 2e-4


def test_receivers_next_to_boundary_data_keep_the_order():
    example, receivers, errors = manufactured(2), [(0.013, 0.5), (0.99, 1.295), (0.52, 0.61)], []
    for n in (16, 32):
        result = cw.solve(example.problem(n).replace(receivers=receivers), 2 * n)
        errors.append(gap(result.traces, [example.exact(*x, result.times) for x in receivers]))
    assert order(errors) > 3.85
    assert errors[-1] < 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_weights_reproduce_polynomials(seed):
    rng = np.random.default_rng(seed)
    nodes = rough_mesh(rng, (int(rng.integers(7, 14)),)).nodes[0]
    x, coefficients = rng.uniform(0, nodes[-1]), rng.standard_normal(8)
    numbers, weights = point_weights(nodes, x, mirrored=False, as_delta=False)
    assert weights @ np.polyval(coefficients, nodes[numbers]) == pytest.approx(
        np.polyval(coefficients, x)
    )
    x, coefficients[1::2] = rng.uniform(0, nodes[3]), 0
    numbers, weights = point_weights(nodes, x, mirrored=True, as_delta=False)
    assert weights @ np.polyval(coefficients, nodes[numbers]) == pytest.approx(
        np.polyval(coefficients, x)
    )


@pytest.mark.parametrize("cells", [(2,), (3, 2), (30, 25), (9, 8, 10)])
@pytest.mark.parametrize("options", ["", "-options_file fast", "-wave_scheme unconditional"])
def test_reciprocity_in_a_rough_medium(cells, options, rng):
    mesh = box_mesh(cells)
    speed, points = rng.uniform(1, 3, mesh.shape), rng.uniform(0.01, 0.79, (2, mesh.dim))
    forth, back = (
        cw.solve(
            cw.Problem(
                mesh, 1.0, speed=speed, sources=[cw.PointSource(a, lambda t: t**4)], receivers=[b]
            ),
            options=options,
        ).traces
        for a, b in (points, points[::-1])
    )
    assert gap(forth, back) < 1e-8


def test_several_sources_add_up():
    sources = [cw.PointSource((0.31, 0.4), np.sin), cw.PointSource((0.33, 0.42), np.cos)]
    problem = cw.Problem(box_mesh((12, 14)), 0.5, speed=1)
    first, second, both = (
        cw.solve(problem.replace(sources=s)).u for s in ([sources[0]], [sources[1]], sources)
    )
    assert gap(first + second, both) < 1e-9


@pytest.mark.parametrize(
    ("dim", "cells", "arguments", "most"),
    [
        (1, None, {}, 1e-3),
        (2, None, {}, 1e-3),
        (2, None, {"nodes_per_wavelength": 12, "options": "-options_file fast"}, 2e-3),
        (2, None, {"options": "-wave_scheme additive -ksp_type cg", "width": 2}, 1e-3),
        (2, 37, {"width": 20, "options": "-options_file fast"}, 1e-2),
        slow(3, None, {"width": 2, "options": "-options_file fast"}, 1e-3),
    ],
)
def test_little_comes_back_from_a_layer(dim, cells, arguments, most):
    assert echo(dim, cells, **arguments) < most


@pytest.mark.parametrize(
    ("options", "cells"), [("-ksp_type cg", (20,)), ("-options_file fast", (20, 16))]
)
@pytest.mark.slow
def test_a_run_of_50000_steps_decays(options, cells):
    mesh, source = cw.Mesh(cells, cells), cw.PointSource([7.3] * len(cells), cw.Ricker(0.06))
    problem = cw.Problem(
        mesh, 1.0, speed=lambda *x: 1 + (x[-1] > 9) + 0.01 * x[0], sources=[source],
        absorb="right" if len(cells) == 1 else "left,right,bottom", absorb_cells=12,
    )  # fmt: skip
    with solver_for(problem, options) as solver:
        step, sizes = 0.98 * solver.getStabilityLimit(), []
        for _ in range(500):
            for _ in range(100):
                solver.step(step)
            sizes.append(solver.getSolution().norm())
    assert max(sizes[-100:]) < 1e-7 * max(sizes)
    assert max(sizes[-100:]) <= max(sizes[200:300])


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(9,), (7, 12), (5, 6, 4)])
@pytest.mark.parametrize("split", ["x", "last"])
def test_layers_agree_across_ranks_and_never_show(cells, split, rng):
    mesh = box_mesh(cells)
    problem = cw.Problem(
        mesh, 1.0, speed=rng.uniform(1, 2, mesh.shape), absorb="all", absorb_cells=11,
        sources=[cw.PointSource([0.0] * mesh.dim, np.sin)], receivers=[mesh.lengths],
    )  # fmt: skip
    axis = "xyz"[0 if split == "x" else mesh.dim - 1]
    alone = cw.solve(problem, comm=PETSc.COMM_SELF)
    shared = cw.solve(problem, options=f"-da_processors_{axis} {world().size}")
    assert shared.u.shape == mesh.shape
    assert shared.u[(-1,) * mesh.dim] == shared.traces[0, -1] != 0
    assert gap(shared.u, alone.u) < 1e-10


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            {"receivers": [(0.5, 1.31)]},
            r"Receiver 1 at \(0.5, 1.31\) is outside .* depth runs from 0 to 1.3",
        ),
        ({"receivers": [(0.5, 0.5), (0.5, 0)]}, "Receiver 2 .* side at the top"),
        (
            {"sources": [cw.PointSource((1, 0.5), np.sin)], "absorb": "left"},
            "Source 1 .* side at the right",
        ),
        ({"sources": [cw.PointSource(0.5, np.sin)]}, "the mesh is 2D"),
        ({"sources": [cw.PointSource((0.5, 0.5), lambda t: np.nan)]}, "wavelet of source 1 is nan"),
        ({"sources": [cw.PointSource((0.5, 0.5), cw.Ricker(1000))]}, "km/s with metres"),
        ({"sources": [cw.PointSource((0.5, 0.5), cw.Ricker(0.001))]}, "m/s with kilometres"),
        ({"absorb": "botom"}, "Did you mean bottom"),
        ({"speed": 1e9}, "past the limit of 10,000,000"),
        ({"mesh": cw.Mesh((1, 1, 1), 10**5), "a": 1}, r"needs about [\d,.]+ GiB"),
    ],
)
def test_a_bad_survey_is_refused(changes, message):
    with pytest.raises(cw.InputError, match=message):
        cw.solve(cw.Problem(box_mesh((8, 8)), 1.0, speed=1).replace(**changes))


def test_few_nodes_per_wavelength_warn():
    source = cw.PointSource((0.5, 0.5), cw.Ricker(1))
    with pytest.warns(cw.WaveWarning, match="spans 2.46 cells"):
        cw.solve(cw.Problem(box_mesh((8, 8)), 0.1, speed=1, sources=[source]))

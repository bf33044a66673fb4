"""Transducers and receiving surfaces in runs in time, against the Rayleigh integral."""

import pickle

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from experiments.exact.materials import Material
from experiments.exact.radiators import Sheet, by_rayleigh, flat_sheet, round_sheet
from experiments.exact.synthesis import synthesize
from tests.support import gap, order, slow, solver_for

WATER = Material(1.5, 1000.0)  # in mm and µs
BURST = cw.ToneBurst(0.5, 4, amplitude=6e4)
AXIS = {2: np.array([0.8, 0.6]), 3: np.array([0.8, 0.36, 0.48])}
SIDE = {2: np.array([-0.6, 0.8]), 3: np.array([0, 0.8, -0.6])}


def shape_and_sheet(kind, dim):
    """A tilted shape between the nodes, and the same by the reference's own rule."""
    center, axis, side = np.array([5.13, 7.71, 7.37][:dim]), AXIS[dim], SIDE[dim]
    sides = [9 * side, 5 * np.cross(axis, side)] if dim == 3 else [9 * side]
    sheet = round_sheet(center, axis, (0, 10), count=60)
    return {
        "disc": lambda: (cw.Disc(center, 2 * axis, 10), sheet),
        "bowl": lambda: (
            cw.Bowl(center, center + 9 * axis, 10),
            round_sheet(center, axis, (0, 10), 1 / 9),
        ),
        "open bowl": lambda: (
            cw.Bowl(center, center + 9 * axis, 10, 4),
            round_sheet(center, axis, (4, 10), 1 / 9),
        ),
        "ring": lambda: (cw.Ring(center, axis, 10, 6), round_sheet(center, axis, (6, 10))),
        "rectangle": lambda: (
            cw.Rectangle(center, axis, 9, *[5, side] * (dim == 3)),
            flat_sheet(center, sides),
        ),
        "surface": lambda: (cw.Surface(*sheet), round_sheet(center, axis, (0, 10))),
    }[kind]()


def in_water(shape, wavelet=BURST, cells=30, **more):
    """Receivers along the beam, beside it, and behind the transducer."""
    dim = len(shape.position)
    steps = [(5, 0), (9, 0), (14, 0.5), (9, 3), (12, -5), (6, 6), (-4, 0.5)]
    receivers = [shape.position + a * AXIS[dim] + b * SIDE[dim] for a, b in steps]
    given = {"sources": [cw.Transducer(shape, wavelet)], "receivers": receivers, "absorb": "all"}
    mesh = cw.Mesh((22, 20, 19)[:dim], cells)
    return cw.Problem(mesh, 20, speed=WATER.speed, density=WATER.density, **given | more)


def exact_traces(problem, sheets, times, receivers=None):
    receivers = problem.receivers if receivers is None else receivers
    signals = [
        lambda t, one=one: one.amplitude * one.wavelet(t - one.delay) for one in problem.sources
    ]
    response = by_rayleigh(WATER, sheets, np.asarray(receivers))
    return synthesize(response, signals, problem.end_time, -5, tolerance=5e-5)(times)


@pytest.mark.parametrize(
    ("kind", "dim", "accuracy"),
    [
        *((kind, 2, x) for kind in ("disc", "bowl") for x in (1e-2, 1e-3)),
        *((kind, 2, 1e-2) for kind in ("open bowl", "ring", "rectangle", "surface")),
        ("bowl", 3, 1e-2),
        *(slow(kind, 3, 1e-2) for kind in ("disc", "rectangle")),
        *(slow(kind, 3, 1e-3) for kind in ("disc", "bowl")),
    ],
)
def test_a_tilted_transducer_gives_the_rayleigh_integral(kind, dim, accuracy):
    shape, sheet = shape_and_sheet(kind, dim)
    problem = in_water(shape)
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    error = gather_error(result.traces, exact_traces(problem, [sheet], result.times))
    assert error < accuracy


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", ["disc", "bowl", "open bowl", "ring", "rectangle", "surface"])
def test_a_shapes_rule_integrates_plane_waves(kind, dim, rng):
    shape, sheet = shape_and_sheet(kind, dim)
    k = 3 * rng.standard_normal((dim, 8)).clip(-1, 1)
    ours, theirs = (x[1] @ np.exp(1j * x[0] @ k) for x in (shape.quadrature(0.4), sheet))
    assert np.abs(ours - theirs).max() < 1e-6 * sheet.areas.sum()
    low, high = (x(sheet.points, axis=0) for x in (np.min, np.max))
    assert np.allclose(
        [shape.outline.min(axis=0), shape.outline.max(axis=0)], [low, high], atol=0.03
    )


def test_the_papers_scheme_is_of_fourth_order_with_a_transducer():
    shape, sheet = shape_and_sheet("bowl", 2)
    errors = []
    for cells in (100, 200):
        problem = in_water(shape, cw.ToneBurst(0.25, 3, envelope="gaussian"), cells)
        result = cw.solve(
            problem.replace(absorb_cells=cells // 2), options="-wave_stepping corrected"
        )
        errors.append(gather_error(result.traces, exact_traces(problem, [sheet], result.times)))
    assert order(errors) > 3.7
    assert errors[1] < 1e-4


@pytest.mark.parametrize("options", ["-wave_accuracy 0.001", "", "-wave_stepping leapfrog"])
def test_a_plane_sends_its_surface_pressure(options):
    """With a function of the user's, and a factor on the speed."""

    def pressure(t):
        return 3 * np.exp(-((t - 4) ** 2)) * np.sin(2 * t)

    source = cw.Transducer(cw.Disc([3.3], [1], 1), pressure, delay=0.5, amplitude=2)
    problem = cw.Problem(
        cw.Mesh(12, 600), 14, speed=0.75, a=2, density=7, absorb="all", sources=[source],
        receivers=[9.3, 0.3], absorb_cells=400,
    )  # fmt: skip
    result = cw.solve(problem, options=options)
    assert gap(result.traces, 2 * pressure(result.times - [[4.5], [2.5]])) < 1e-3


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", ["-wave_accuracy 0.01", "-wave_accuracy 0.01 -wave_stepping corrected"]
)
def test_an_array_is_heard_by_surfaces(options):
    centers = [(3.1, z) for z in (6.2, 8.9, 11.6)]
    sources = [
        cw.Transducer(cw.Rectangle(x, (1, 0), 2.5), cw.Ricker(0.3), 0.7 * n, 1 - n / 3)
        for n, x in enumerate(centers)
    ]
    shape, sheet = cw.Disc((15.2, 12), (1, 1), 5), round_sheet((15.2, 12), (1, 1), (0, 5), count=8)
    problem = in_water(shape, sources=sources, receivers=[shape, (17, 4)])
    result = cw.solve(problem, options=options)
    sheets = [flat_sheet(x, [(0, 2.5)], 16) for x in centers]
    *on_disc, alone = exact_traces(problem, sheets, result.times, [*sheet.points, (17, 4)])
    assert gather_error(result.traces, np.array([sheet.areas @ on_disc / 5, alone])) < 0.01


@pytest.mark.parametrize("dim", [2, slow(3)])
def test_receivers_just_off_a_transducer_hold_the_accuracy(dim):
    shape = shape_and_sheet("disc", dim)[0]
    steps = [(0.8, 0), (1.3, 2), (-1, 4.5), (2.5, 0)]
    receivers = [shape.position + a * AXIS[dim] + b * SIDE[dim] for a, b in steps]
    problem = in_water(shape, receivers=receivers)
    result = cw.solve(problem, options="-wave_accuracy 0.003")
    sheet = round_sheet(shape.center, shape.normal, (0, 10), count=50)
    error = gather_error(result.traces, exact_traces(problem, [sheet], result.times))
    assert error < 0.003


def test_a_transducer_hears_its_own_echo():
    shape = cw.Disc((4.2, 10), (1, 0.05), 6)
    problem = in_water(shape, cw.ToneBurst(0.5, 3), receivers=[shape], absorb="left,top,bottom")
    problem = problem.replace(end_time=34, rigid="right")
    result = cw.solve(problem, options="-wave_accuracy 0.01")
    sheet, late = round_sheet(shape.center, shape.normal, (0, 6), count=10), result.times > 20
    image = Sheet((44, 0) + (-1, 1) * sheet.points, sheet.areas)
    echo = sheet.areas @ exact_traces(problem, [image], result.times, sheet.points) / 6
    assert gap(result.traces[0, late], echo[late]) < 0.01


def test_a_step_does_not_see_the_count_of_points():
    sizes = []
    for count in (20, 120):
        sheet = round_sheet((5.13, 7.71, 7.37), AXIS[3], (0, 10), count=count)
        with solver_for(in_water(cw.Surface(*sheet)), "-wave_accuracy 0.05") as solver:
            sizes.append(len(solver.getState().wavefield.loop.sources.places))
    assert sizes[1] < 1.1 * sizes[0]


def test_the_receivers_remember_their_kinds():
    disc, geophone = cw.Disc((5, 5), (0, 1), 2), cw.Receiver((7, 3), (0, 2))
    problem = in_water(
        disc, cw.Ricker(0.2), receivers=[(1, 2), disc, geophone, cw.Receiver((9, 9))]
    )
    problem = problem.replace(sources=[cw.PointSource((12, 12), cw.Ricker(0.2))])
    assert problem.receivers.tolist() == [[1, 2], [5, 5], [7, 3], [9, 9]]
    assert type(problem.receivers + 1) is type(problem.receivers[:, 0]) is np.ndarray
    whole = cw.solve(problem, options="-wave_accuracy 0.001").traces
    some = pickle.loads(pickle.dumps(problem.receivers[[2, 1]].copy()))
    with solver_for(problem.replace(receivers=some), "-wave_accuracy 0.001") as solver:
        solver.solve()
        sizes = [np.abs(x).max(axis=1) for x in (solver.getTraces(), whole[[2, 1]])]
    assert np.allclose(*sizes, rtol=0.1, atol=0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cw.Bowl((0, 0), (1, 0), 2.1), "at most 2 wide"),
        (lambda: cw.Bowl((0, 0), (0, 0), 1), "at most 0 wide"),
        (lambda: cw.Bowl((0, 0), (1, 0, 0), 1), "needs 2 coordinates"),
        (lambda: cw.Disc((0, 0), (0, 0), 1), "normal is zero"),
        (lambda: cw.Disc((0, np.nan), (0, 1), 1), "finite"),
        (lambda: cw.Ring((0, 0), (0, 1), 1, 1), "from 0 to under 1"),
        (lambda: cw.Rectangle((0, 0, 0), (0, 0, 1), 1), "length must be"),
        (lambda: cw.Rectangle((0, 0), (0, 1), 1, 2), "width alone"),
        (lambda: cw.Rectangle((0, 0, 0), (0, 0, 1), 1, 1, (1, 0, 1)), "in its plane"),
        (lambda: cw.Surface([[0, 0], [1, 1]], [1, 2, 3]), "one area for each"),
        (lambda: cw.Surface([[0, 0], [1, 1]], [1, -2]), "positive areas"),
        (lambda: cw.Transducer((1, 2), BURST), "is its shape"),
        (
            lambda: in_water(cw.Disc((5, 8), (1, 0), 17)),
            "reaches out of the domain: to depth = -0.5",
        ),
        (
            lambda: in_water(cw.Disc((5, 8), (1, 0), 1), receivers=[cw.Disc((5, 1), (1, 0), 3)]),
            "Receiver 1, a Disc",
        ),
        (
            lambda: in_water(
                cw.Disc((5, 8), (1, 0), 1),
                sources=[cw.Transducer(cw.Disc((5, 5, 5), (1, 0, 0), 1), BURST)],
            ),
            "mesh is 2D",
        ),
    ],
)
def test_a_bad_shape_is_refused(make, message):
    with pytest.raises(cw.InputError, match=message):
        make()


@pytest.mark.parametrize("options", ["", "-wave_accuracy 0.01"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"wavelet": np.cos}, "jumps by 1 of its peak at t = 0,"),
        ({"wavelet": cw.ToneBurst(0.1, 1.25, envelope="rectangular")}, "at t = 12.5,"),
        ({"mask": lambda x, z: z > 9.9, "receivers": ()}, "Source 1 at .* lies in the mask"),
        (
            {"shape": cw.Disc((9, 0), (0, 1), 4), "absorb": (), "receivers": ()},
            "on the Dirichlet side",
        ),
    ],
)
def test_a_transducer_that_cannot_work_is_refused(changes, message, options):
    problem = in_water(**{"shape": cw.Disc((5, 8), (1, 0), 4), "cells": 90} | changes)
    with pytest.raises(cw.InputError, match=message):
        cw.solve(problem, options=options)


def test_a_checkpoint_knows_its_shapes(tmp_path):
    problem = in_water(cw.Disc((5, 8), (1, 0), 4), cells=90)
    with solver_for(problem) as solver:
        cw.save_checkpoint(solver, tmp_path / "a.cwave")
    tilted = problem.replace(sources=[cw.Transducer(cw.Disc((5, 8), (1, 0.1), 4), BURST)])
    with solver_for(tilted) as solver, pytest.raises(cw.InputError, match="kinds of sources"):
        cw.load_checkpoint(solver, tmp_path / "a.cwave")

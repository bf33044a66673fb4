"""The shortcuts for labels and for layers, against the same medium as plain arrays or functions."""

import numpy as np
import pytest
from scipy import ndimage

import cwave_petsc as cw
from cwave_petsc.discretization.axis import Axis, Stretch
from cwave_petsc.discretization.medium.band_matrix import BandMatrix
from cwave_petsc.discretization.medium.discrete import AIM, PositivityCorrection
from cwave_petsc.discretization.medium.filtering import Filtering, Quadrature, filtered
from cwave_petsc.discretization.medium.probing import map_losses, map_speeds
from cwave_petsc.parallel.communicator import Communicator
from cwave_petsc.problem.medium import Medium
from cwave_petsc.problem.sides import FIXED, PERIODIC, RIGID
from tests.support import gap, world

TISSUES = [(1500, 1000, 0.1), (2800, 1850, 8), (1560, 1040, 0.6)]


def phantom(folder, seed=0, shape=(41, 36, 45), **others):
    """A shell that a side cuts, as labels and as arrays. The seed also sets the order in memory."""
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0.2, 0.5, len(shape)) * shape
    radii = np.sqrt(sum((x - c) ** 2 for x, c in zip(np.indices(shape), centre, strict=True)))
    numbers = np.array([2, 1, 0], np.uint8)[np.digitize(radii, [7, 11])]
    path = folder / f"labels{world().rank}.npy"
    np.save(path, np.asarray(numbers, order="CF"[seed % 2]))
    labels = cw.read_labels(path, TISSUES, spacing=0.5, axes="xyz"[: len(shape)], length_unit="mm")
    problem = cw.Problem(labels.mesh, 35, **labels.medium("us"), reference_frequency=0.3, **others)
    speed, density, loss = np.moveaxis(np.array(TISSUES, float)[numbers], -1, 0)
    return problem, problem.replace(speed=speed / 1e3, density=density, attenuation=loss)


@pytest.mark.parametrize("seed", range(4))
def test_labels_are_filtered_as_their_arrays_are(seed, tmp_path):
    rng, media = np.random.default_rng(seed), list(map(Medium, phantom(tmp_path, seed)))
    assert media[0].labels and not media[1].labels
    kinds = [{"pml_cells": (5, 9)}, {"ends": (PERIODIC, PERIODIC)}, {"ends": (RIGID, FIXED)}]
    axes = [
        Axis(0.0, length, int(rng.integers(14, 50)), **kinds[(k + seed) % 3])
        for k, length in enumerate(media[0].mesh.lengths)
    ]
    if seed == 3:
        axes[2] = Axis(0.0, axes[2].length, 30, (4, 4), Stretch((0.5,), (0.6,), 0.1))
    box = tuple(slice(seed, axis.count - seed // 2) for axis in axes)
    rules = [Quadrature(x, 1, 2) for x in media[0].kinks]
    sparse, dense = (filtered(Filtering(x, axes, rules, 1 + seed % 2), box) for x in media)
    assert max(map(gap, sparse, dense)) < 1e-11


@pytest.mark.parametrize("shape", [(41, 36, 45), (150, 140)])
def test_labels_are_mapped_and_read_as_their_arrays_are(shape, tmp_path):
    labelled, plain = map(Medium, phantom(tmp_path, 1, shape))
    assert labelled.labels
    for bound in (map_speeds, map_losses):
        ours, theirs = (bound(x, Communicator()) for x in (labelled, plain))
        assert max(gap(ours.slowest, theirs.slowest), gap(ours.fastest, theirs.fastest)) < 1e-14
    points = np.random.default_rng(0).uniform(0, plain.mesh.lengths, (300, len(shape)))
    assert max(map(gap, labelled.at(points), plain.at(points))) < 1e-13
    far_apart = list(np.sort(points[:6].T))
    assert max(map(gap, labelled.values(far_apart), plain.values(far_apart))) < 1e-13


@pytest.mark.parallel
def test_a_run_through_labels_is_that_through_their_arrays(tmp_path):
    source = cw.PointSource((17, 14, 18), cw.Ricker(0.12))
    problems = phantom(tmp_path, sources=[source], receivers=[(3, 3, 2)], absorb="all")
    ours, theirs = (cw.solve(x, options="-wave_accuracy 0.3").traces for x in problems)
    assert gap(ours, theirs) < 1e-3


@pytest.mark.parametrize("axis", range(3))
def test_a_function_of_one_coordinate_is_filtered_as_one_of_all_is(axis):
    def layers(*x):
        return np.where(x[axis] < 4.3, 2, 3)

    mesh, axes = cw.Mesh((10, 10, 10), 5), [Axis(0.0, 10.0, n, (3, 0)) for n in (20, 23, 17)]
    box, rules = tuple(slice(0, x.count) for x in axes), [Quadrature(np.array([4.3]), 1, 2)] * 3
    short, long = (
        filtered(Filtering(Medium(cw.Problem(mesh, speed=speed)), axes, rules), box)[0]
        for speed in (layers, lambda *x: layers(*x) + 0 * sum(x))
    )
    assert np.ptp(long) > 0.1
    assert gap(short, long) < 1e-13


@pytest.mark.parametrize("seed", range(6))
def test_a_band_matrix_acts_as_the_dense_one(seed):
    rng = np.random.default_rng(seed)
    shape, taps = rng.integers(1, 40, 1 + seed % 3), rng.standard_normal(rng.integers(1, 9))
    axis = rng.integers(shape.size)
    rows, columns = shape[axis], shape[axis] + taps.size - 1
    dense = sum(x * np.eye(rows, columns, n) for n, x in enumerate(taps))
    for matrix, given in ((dense, None), (dense.T, columns)):
        values = rng.standard_normal((*shape[:axis], matrix.shape[1], *shape[axis + 1 :]))
        expected = np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)
        assert gap(BandMatrix.of_taps(taps, rows).along(values, axis, given), expected) < 1e-14


@pytest.mark.parametrize("shape", [(30,), (3, 25), (12, 7, 21)])
def test_the_positivity_correction_is_its_passes_by_convolution(shape):
    values = np.random.default_rng(0).normal(1, 0.5, shape)
    expected, offsets = values.copy(), np.arange(-4, 5)
    taps = np.sinc(0.6 * offsets) * np.exp(-((offsets / 3) ** 2))
    for _ in range(10):
        smooth = deficit = 1.8 * np.maximum(AIM * 0.3 - expected, 0)
        for axis in range(len(shape)):
            smooth = ndimage.convolve1d(smooth, taps / taps.sum(), axis, mode="mirror")
        expected += deficit - smooth
    assert gap(values, expected) > 0.05
    PositivityCorrection(values, 0.3)
    assert gap(values, expected.clip(0.3)) < 1e-13

"""Convergence studies, against the paper's table and the orders of its theorems."""

import csv

import numpy as np
import pytest
from numpy import pi, sin

import cwave_petsc as cw
from cwave_petsc.problem.examples import EXAMPLES
from cwave_petsc.problem.mesh import graded
from cwave_petsc.studies.levels import halved
from cwave_petsc.studies.norms import LastStep, error_norms
from experiments.paper.published import TABLE_1
from tests.support import slow

LINE = EXAMPLES["manufactured1d"].problem(11)


def last_orders(study):
    return [orders[-1] for orders in study.orders.values()]


@pytest.mark.parallel
def test_the_first_rows_of_the_papers_table_1():
    options = "-options_file paper -wave_norms twice_rms,max"
    study = cw.converge(EXAMPLES["example1"].problem(8), 2, options, steps=32)
    found = np.transpose(list(study.errors.values()))
    assert found == pytest.approx(np.array([TABLE_1[8], TABLE_1[16]]), rel=1e-4)
    assert last_orders(study) == pytest.approx([4.065, 3.965], abs=1e-3)
    assert (study.steps.tolist(), study.h.tolist()) == ([32, 64], [0.25, 0.125])


def test_the_energy_norm_is_the_integral_of_the_energy():
    mesh = cw.Mesh.from_nodes(graded(0, 1, 200, 2), graded(0, 2, 300, 0.5))
    x, y = np.ix_(*mesh.nodes)
    problem, shape = cw.Problem(mesh, speed=0.5, a=(2, 3), density=5), sin(pi * x) * sin(pi * y)
    found = error_norms(problem, LastStep(0.9 * shape, 1.1 * shape), 0.1)
    assert found["energy"] ** 2 == pytest.approx((4 * 2**2 + 13 * pi**2) / 2 / 5, rel=1e-3)
    assert found["l2"] ** 2 == pytest.approx(1.1**2 / 2, rel=1e-3)


def test_halving_keeps_a_geometric_grading(rng):
    assert np.allclose(halved(graded(1, 3, 7, 5)), graded(1, 3, 14, 5), 1e-14)
    rough = np.cumsum(10 ** rng.uniform(-3, 3, 30))
    assert np.all(np.diff(halved(rough)) > 0)
    assert np.array_equal(halved(rough)[::2], rough)


@pytest.mark.parallel
@pytest.mark.parametrize("is_exact", [True, False])
def test_a_graded_mesh_with_unequal_steps_has_order_4(is_exact):
    mesh = cw.Mesh.from_nodes(graded(0, 1, 7, 2), graded(0, 1.3, 9, 0.6))
    problem = EXAMPLES["manufactured2d"].build(mesh).replace(end_time=0.2)
    problem = problem if is_exact else problem.replace(exact=None)
    study = cw.converge(problem, 3, "-wave_time_grading 1.5")
    assert (study.is_exact, len(study.errors["max"])) == (is_exact, 2 + is_exact)
    assert last_orders(study) == pytest.approx([4, 4, 4], abs=0.3)


@pytest.mark.parallel
def test_variants_are_measured_apart_and_saved(shared_folder):
    study = cw.converge(LINE, 3, "-wave_compare product+cg,explicit2")
    assert last_orders(study["product+cg"]) == pytest.approx([4, 4, 4], abs=0.2)
    assert last_orders(study["explicit2"]) == pytest.approx([2, 2, 2], abs=0.2)
    study.save(shared_folder, pictures=False)
    rows = list(csv.DictReader((shared_folder / "converge.csv").read_text().splitlines()))
    assert [float(row["max"]) for row in rows[3:]] == study["explicit2"].errors["max"].tolist()
    lines = (shared_folder / "converge.tex").read_text().splitlines()
    assert [line.count("&") for line in lines if "&" in line] == [10] * 7
    assert f"{study.errors['l2'][0]:.4e}" in str(study)


def test_a_pml_keeps_its_thickness_and_so_the_order():
    def pulse(x):
        return np.exp(-120 * (x - 0.5) ** 2)

    def exact(x, t):
        return (pulse(x - t) + pulse(x + t)) / 2

    problem = cw.Problem(cw.Mesh(1, 31), 0.6, speed=1, u0=pulse, exact=exact, absorb="all")
    assert min(last_orders(cw.converge(problem, 3, "-wave_absorb_cells 10"))) > 3.3


@pytest.mark.parallel
def test_arrays_are_interpolated():
    problem = cw.manufactured("sin(2*x + 3*t)", mesh := cw.Mesh(1, 11), 0.3, "2 + x")
    problem = problem.replace(rho=2 + mesh.nodes[0], u0=sin(2 * mesh.nodes[0]), exact=None)
    assert min(last_orders(cw.converge(problem, 3))) > 3.5


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("formula", "cells", "more"),
    [
        ("exp(x*y - z)*cos(2*t)", (5, 4, 6), {"a": (1, 0.8, 1.1)}),
        ("exp(x)*cos(2*t)", (11,), {"density": "1 + x^2"}),
        ("cos(pi*x)*sin(2*pi*y + t)", (7, 9), {"rigid": "left,right", "periodic": "y"}),
    ],
)
def test_a_formula_is_met_with_order_4(formula, cells, more):
    problem = cw.manufactured(formula, cw.Mesh([1] * len(cells), cells), 0.3, "2+cos(pi*x)", **more)
    assert last_orders(cw.converge(problem, 3)) == pytest.approx([4, 4, 4], abs=0.3)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("-wave_levels 1", "2 or more"),
        ("-wave_levels 99", "Take fewer"),
        ("-wave_accuracy 0.1", "choose the mesh"),
        ("-wave_steps 2 -wave_compare cg", "The run of cg on 11 cells.*CFL"),
        ("-wave_compare graded", "share one problem"),
        slow("-wave_norms h1", "some of l2"),
    ],
)
def test_bad_options_are_refused(options, cause):
    with pytest.raises(cw.InputError, match=cause):
        cw.converge(LINE, 2, options)


def test_what_is_not_used_gets_a_warning(tmp_path):
    (tmp_path / "mine.opts").write_text("-ksp_rtl 1e-3")
    x = LINE.mesh.nodes[0]
    for problem, options, words in [
        (LINE, "-wave_cells 8", "has read -wave_cells"),
        (LINE, f"-wave_compare {tmp_path}/mine.opts", "has read -ksp_rtl"),
        (LINE, "-wave_rigid left", "no longer holds"),
        (LINE.replace(rho=LINE.rho(x)), "", "rho is an array"),
    ]:
        with pytest.warns(cw.WaveWarning, match=words):
            cw.converge(problem, 2, options)

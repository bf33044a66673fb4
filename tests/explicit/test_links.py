"""The links at a jump in the density: their operator, their order, and what they meet."""

import dataclasses
from unittest import mock

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.analysis import analyse_problem
from cwave_petsc.accuracy.explicit_mesh import discretize
from cwave_petsc.discretization.axis import Axis, Stretch
from cwave_petsc.discretization.choices import Choices, Refinement
from cwave_petsc.explicit.discretization import NO_LINKS
from cwave_petsc.explicit.links import MOST_LINKED_RATIO
from cwave_petsc.parallel.communicator import MPICommunicator
from cwave_petsc.parallel.runtime import MPI
from cwave_petsc.solver.explicit_setup import PropagatorBase
from experiments.accuracy import outcome
from experiments.density import without_density
from experiments.hard_cases import combined_cases
from tests.support import gap, order, slow, solver_for, world

CASES = combined_cases()


def error_at(case, spacing, **changes):
    """A case's error on a mesh of this spacing, with changes to its discretization."""

    def fixed(analysis, choices):
        refinement = Refinement(1.0, *[tuple(np.atleast_1d(spacing))] * 2)
        chosen = discretize(analysis, dataclasses.replace(choices, refinement=refinement))
        return dataclasses.replace(chosen, **changes)

    with mock.patch("cwave_petsc.solver.setup.discretize", fixed):
        found = outcome(case)
    assert not found.failure
    return found.share * case.accuracy


def test_a_rod_of_bone_is_of_second_order_with_links_and_of_first_without():
    rod, spacings = CASES["rod of bone"], (0.3, 0.15)
    linked = [error_at(rod, h, link_tolerance=1e-4) for h in spacings]
    plain = [error_at(rod, h, link_tolerance=NO_LINKS) for h in spacings]
    assert order(linked) > 1.9
    assert order(plain) == pytest.approx(1, abs=0.2)
    assert linked[1] < 4e-4 < plain[1] / 6


@pytest.mark.slow
def test_a_sphere_of_bone_is_of_second_order():
    sphere = CASES["sphere of bone"]._replace(accuracy=2e-3)  # for a PML that does not show
    errors = [error_at(sphere, h, link_tolerance=1e-4) for h in (0.24, 0.12)]
    assert order(errors) > 1.8
    assert errors[1] < 4e-4


@pytest.mark.slow
def test_a_thin_plate_of_steel_is_of_second_order():
    errors = [error_at(CASES["plate of steel"], (0.25, h)) for h in (0.1, 0.05)]
    assert order(errors) > 1.9
    assert errors[1] < 2e-3


@pytest.mark.parametrize("name", ["rod of bone", slow("sphere of bone")])
def test_a_density_takes_at_most_four_times_the_work(name):
    case = CASES[name]._replace(accuracy=3e-3)
    dense, plain = outcome(case), outcome(without_density(case))
    assert max(dense.share, plain.share) < 1
    assert dense.work < 4 * plain.work


@pytest.mark.parametrize(
    ("name", "most"), [("plate of foam", 80 * 9870 * 74_000 / 50), slow("rod of steel", 1.6e9)]
)
def test_steel_and_foam_are_affordable(name, most):
    found = outcome(CASES[name])
    assert found.share < 1
    assert found.work < most


def blobs(rng, dim, ratio):
    """A density that jumps by a ratio across random curved surfaces. Its period is 1."""
    numbers, phases = rng.integers(-2, 3, (5, dim)), rng.uniform(0, 7, 5)

    def density(*x):
        waves = (
            np.cos(2 * np.pi * sum(map(np.multiply, own, x)) + phase)
            for own, phase in zip(numbers, phases, strict=True)
        )
        return np.where(sum(waves) > 0.4, ratio, 1.0)

    return density


@pytest.mark.parametrize("seed", [*range(6), *map(slow, range(6, 24))])
def test_the_operator_is_symmetric_and_definite_and_within_its_bound(seed):
    """Its matrix is assembled. No side holds the field, so a constant one must rest."""
    rng, dim = np.random.default_rng(seed), (2, 2, 1, 2, 2, 3)[seed % 6]
    ratio = MOST_LINKED_RATIO ** (1 if seed % 2 and dim < 3 else rng.uniform(0.2, 0.7))
    sides = {"rigid": "all"} if seed % 3 else {"periodic": "x", "rigid": "top,bottom"}
    problem = cw.Problem(
        cw.Mesh([1] * dim, 20), 1, speed=1, density=blobs(rng, dim, ratio), **sides,
        a=rng.uniform(0.7, 1.4, dim), sources=[cw.PointSource([0.4] * dim, cw.Ricker(1.2))],
    )  # fmt: skip
    ranks, cells = MPICommunicator(MPI.COMM_SELF), {1: 60, 2: 22, 3: 10}[dim]
    analysis = analyse_problem(problem, 0.1, ranks)
    stretches = [*[Stretch()] * (dim - 1), Stretch((0.5,), (0.3 * (dim == 2),), 0.08)]
    axes = tuple(
        Axis(0.0, 1.0, cells, stretch=x, ends=ends)
        for x, ends in zip(stretches, problem.ends, strict=True)
    )
    chosen = dataclasses.replace(
        discretize(analysis, Choices()), axes=axes, link_tolerance=1e-3, precision="float64"
    )
    counts = [[axis.count] for axis in axes]
    propagator = PropagatorBase(analysis, chosen, Choices(), MPI.COMM_SELF, counts)
    operator, columns = propagator.operator, []
    bound, root = operator.greatest_eigenvalue(), np.sqrt(operator.masses()).ravel()
    for unit in np.eye(root.size):
        operator.nodal(0)[...] = unit.reshape(chosen.shape)
        columns.append(-operator.apply().ravel())
    constant = 1 / operator.medium_terms.unscale / np.sqrt(axes[-1].size(np.arange(cells + 1.0)))
    assert len(operator.laplacian.links.tables.places)
    propagator.destroy()

    assert np.abs(constant.ravel() @ columns).max() < 1e-12 * bound * constant.max()
    matrix = root[:, None] * np.transpose(columns) / root
    assert gap(matrix, matrix.T) < 1e-9
    values = np.linalg.eigvalsh(matrix)
    assert -1e-9 * bound < values[0] < 1e-9 * bound < values[1]
    assert values[-1] <= bound < 2 * values[-1]


def dipping(dim, **changes):
    """A dipping floor that runs into a PML and a rigid side, with points beside it."""

    def is_floor(*x):
        return x[-1] > 1.9 + 0.25 * x[0] + (0.2 * np.sin(np.pi * x[1]) if dim == 3 else 0)

    def place(x, z):
        return (x, 0.7, z) if dim == 3 else (x, z)

    given = {
        "speed": lambda *x: np.where(is_floor(*x), 1.4, 1.0),
        "density": lambda *x: np.where(is_floor(*x), 2.5, 1.0),
        "sources": [cw.PointSource(place(0.6, 0.5), cw.Ricker(0.7))],
        "receivers": [place(1.2, 3.6), cw.Receiver(place(4.4, 3.05), direction=place(0.4, 1))],
        "absorb": "right,top,bottom",
        "rigid": "left",
        "periodic": "y" * (dim == 3) or (),
    }
    mesh = cw.Mesh((5, 2, 4) if dim == 3 else (5, 4), (25, 10, 20) if dim == 3 else (25, 20))
    return cw.Problem(mesh, 8, **given | changes)


@pytest.mark.parallel
@pytest.mark.parametrize("dim", [2, slow(3)])
def test_ranks_and_threads_change_nothing(dim):
    problem, text = dipping(dim, quality=60), f"-wave_accuracy {0.01 if dim == 2 else 0.05}"
    with solver_for(problem, text, comm=MPI.COMM_SELF) as solver:
        solver.solve()
        chosen, alone = solver.getState().discretization(), solver.getTraces()
    assert chosen.has_links
    assert chosen.line_tolerance
    assert gap(cw.solve(problem, options=f"{text} -wave_threads 2").traces, alone) < 3e-5


@pytest.mark.parallel
def test_a_restart_keeps_the_links_the_lines_and_the_window(shared_folder):
    problem, text = dipping(2), "-wave_accuracy 0.02 -wave_accuracy_after 2"
    with solver_for(problem, text) as solver:
        solver.solve(150)
        cw.save_checkpoint(solver, shared_folder / "run.cwave")
        solver.solve()
        whole = solver.getTraces()
    with solver_for(problem, text) as solver:
        cw.load_checkpoint(solver, shared_folder / "run.cwave")
        solver.solve()
        assert gap(solver.getTraces(), whole) < 1e-6
    with solver_for(problem, f"{text}.5") as solver, pytest.raises(cw.InputError, match="scheme"):
        cw.load_checkpoint(solver, shared_folder / "run.cwave")


def test_links_that_run_into_a_pml_do_not_grow():
    traces = cw.solve(dipping(2).replace(end_time=400), options="-wave_accuracy 0.1").traces
    early, late = np.array_split(np.abs(traces[0]), 10)[::9]
    assert late.max() < 2e-3 * early.max()


@pytest.mark.parallel
def test_the_adjoint_and_the_densitys_gradient_are_exact(rng):
    problem = dipping(2, quality=60)
    fields = {x: getattr(problem, x)(*np.ix_(*problem.mesh.nodes)) for x in ("speed", "density")}
    shots = [cw.Shot(problem.sources, problem.receivers)]
    text = f"-wave_accuracy 0.01 -wave_storage exact -wave_shot_ranks {world().size} -wave_mute 2"
    bounds = {"speed_bounds": (0.9, 1.5), "density_bounds": (0.8, 3)}
    with cw.Survey(problem.replace(**fields), shots, options=text, **bounds) as survey:
        assert survey.engine.plan.discretization.has_links
        assert survey.engine.plan.discretization.line_tolerance
        jacobian = survey.jacobian(of=("speed", "density"))
        x, y = (rng.standard_normal(n) for n in jacobian.shape[::-1])
        assert y @ (jacobian @ x) == pytest.approx(x @ (jacobian.T @ y), rel=1e-9)

        data, change = [0.5 * survey.record()[0]], rng.standard_normal(problem.mesh.shape)
        gradient = survey.gradient(data, of="density")[1]
        up, down = (
            survey.gradient(data, density=fields["density"] + step * change)[0]
            for step in (1e-4, -1e-4)
        )
        assert np.sum(gradient * change) == pytest.approx((up - down) / 2e-4, rel=1e-5)


def test_a_weak_density_goes_without_links():
    problem = dipping(2, density=lambda x, z: np.where(z > 2 + 0.2 * x, 1.03, 1.0))
    with solver_for(problem, "-wave_accuracy 0.03") as solver:
        assert not solver.getState().discretization().has_links

"""FWI for several unknowns, with regularisation, by Newton's method, and on Vecs."""

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.parallel.runtime import MPI
from cwave_petsc.survey.imaging.objective import PENALTIES, Regularization
from cwave_petsc.survey.model_grid import ModelGrid
from tests.support import gap, slow, world
from tests.survey.imaging.test_imaging import LENS, START, crosswell, error_share

MESH = cw.Mesh((1000, 1000), 40)
X, Z = np.ix_(*MESH.nodes)


def bump(x, z):
    return np.exp(-((X - x) ** 2 + (Z - z) ** 2) / 70**2)


def ring(shots, **more):
    def around(count, turn):
        angles = 2 * np.pi * (np.arange(count) + turn) / count
        return 500 + 460 * np.column_stack([np.cos(angles), np.sin(angles)])

    problem = cw.Problem(MESH, 0.9, speed=2000, absorb="all", **more.pop("medium", {}))
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(9)), around(30, 0)) for x in around(shots, 0.37)]
    return cw.Survey(problem, shots, interval=0.004, options="-wave_accuracy 0.03", **more)


def share(found, true, start):
    return np.linalg.norm(found - true) / np.linalg.norm(start - true)


OUTSIDE = np.hypot(X - 500, Z - 500) > 380


@pytest.mark.slow
@pytest.mark.parametrize(("name", "start", "size"), [("density", 2000, 300), ("quality", 50, -30)])
def test_a_joint_inversion_tells_two_anomalies_apart(name, start, size):
    speed, other = 2000 + 100 * bump(370, 450), start + size * bump(640, 560)
    given = {"speed_bounds": (1900, 2200), "medium": {name: start}}
    if name == "quality":  # so that the data and the inversion have one plan, and equal errors
        given["quality_bounds"] = 15, 100
    with ring(5, **given) as survey:
        data = survey.record(speed, **{name: other})
        found = cw.invert(survey, data, of=("speed", name), mask=OUTSIDE, options="-tao_max_it 20")
    assert share(found.speed, speed, 2000) < 0.15
    assert share(getattr(found, name), other, start) < 0.3


@pytest.mark.slow
def test_total_variation_finds_a_salt_bodys_edge_in_noise(rng):
    is_salt = (np.abs(X - 480) + np.abs(Z - 520) / 1.4 < 170) & (Z < 640)
    true, errors = 2000 + 400.0 * is_salt, []
    is_edge = np.hypot(*np.gradient(true)) > 0
    with ring(3, speed_bounds=(1800, 2600)) as survey:
        data = np.array(survey.record(true))
        data += 0.1 * data.std() * rng.standard_normal(data.shape)
        for regularization in (None, "tv"):
            given = {"mask": OUTSIDE, "bands": (6, 99), "options": "-tao_max_it 40"}
            found = cw.invert(survey, data, regularization=regularization, **given).speed
            errors.append([share(found[at], true[at], 2000) for at in (is_edge, ~OUTSIDE)])
    assert (np.divide(errors[1], errors[0]) < 0.8).all()


@pytest.mark.parallel
@pytest.mark.parametrize("name", PENALTIES)
def test_a_penalty_is_its_integral_on_any_mesh_and_has_its_derivatives(name, rng):
    """For a·sin(kx), the mean of g²/2 is (ak)²/4, and that of g is 2ak/π."""
    exact, errors = {"smoothness": np.pi**2 * 100 / 4, "tv": 20}[name], []
    for cells in (40, 160):
        grid = ModelGrid((mesh := cw.Mesh((2, 1), (cells, 7))).shape, world())
        penalty = Regularization(PENALTIES[name], mesh, grid, np.ones(1), 10.0)
        values = (1 + np.sin(np.pi * mesh.nodes[0])[:, None] + np.zeros(mesh.shape))[grid.box]
        errors.append(abs(penalty(values)[0] / exact - 1))
        change, step = rng.standard_normal(mesh.shape)[grid.box], 1e-7
        ends = [penalty(values + sign * step * change)[0] for sign in (1, -1)]
        slope = grid.total(np.vdot(penalty(values)[1], change))
        assert (ends[0] - ends[1]) / (2 * step) == pytest.approx(slope, rel=1e-4)
        assert gap(penalty.curvature(values, values - 1), penalty(values)[1]) < 1e-12
        grid.destroy()
    assert errors[1] < min(errors[0] / 3, 0.01)


@pytest.mark.slow
def test_a_weight_means_the_same_for_any_scale_of_the_data():
    found = []
    for amplitude, weight in ((1, 1), (1e6, 1), (1, 1e-3)):
        with crosswell(cw.Ricker(9, amplitude=amplitude), speed_bounds=(1900, 2200)) as survey:
            given = {"regularization": "tv", "regularization_weight": weight, "prior": 2000}
            found.append(cw.invert(survey, survey.record(LENS), **given, options="-tao_max_it 4"))
    assert gap(found[0].speed - START, found[1].speed - START) < 1e-3
    assert gap(found[0].speed - START, found[2].speed - START) > 0.01


@pytest.mark.parametrize("name", [slow("lbfgs"), slow("cg"), "newton"])
def test_each_optimizers_options_file_descends(name):
    with crosswell(speed_bounds=(1900, 2200)) as survey:
        options = f"-options_file fwi_{name} -tao_max_it {2 if name == 'newton' else 8}"
        found = cw.invert(survey, survey.record(LENS), options=options)
    assert found.misfits[-1] < 0.02 * found.misfits[0]
    assert error_share(found.speed) < 0.8
    assert found.misfits.size == 1 + int(options[-1])
    hessians = (found.solves[-1] - 1 - 2 * found.evaluations) / 3  # beside the illumination's run
    assert hessians > 3 if name == "newton" else hessians == pytest.approx(0)


@pytest.mark.parallel
@pytest.mark.slow
def test_vecs_on_any_ranks_give_one_ranks_model_and_resume(shared_folder):
    given = {"of": ("speed", "density"), "smoothing": 30, "regularization": "tv"}
    bounds = {"speed_bounds": (1900, 2200), "density_bounds": (0.8, 1.3)}
    with crosswell(comm=MPI.COMM_SELF, **bounds) as alone:
        data = alone.record(LENS, density=LENS[::-1] / 2000)
        expected = cw.invert(alone, data, **given, options="-tao_max_it 2")
    with crosswell(**bounds) as survey:
        start = survey.vec()
        for most in (2, 3):
            found = cw.invert(
                survey, data, start, **given, folder=shared_folder, options=f"-tao_max_it {most}"
            )
            speed, density = survey.nodal(found.speed), survey.nodal(found.density)
            assert found.misfits[:3] == pytest.approx(expected.misfits, rel=1e-4)
            assert most == 3 or gap(speed - START, expected.speed - START) < 1e-4
            found.speed.destroy(), found.density.destroy()
        with pytest.raises(cw.InputError, match="regularization"):
            cw.invert(survey, data, start, **given | {"regularization": None}, folder=shared_folder)
        start.destroy()
    assert found.misfits[3] < found.misfits[2]
    assert np.array_equal(np.load(shared_folder / "iteration-0003.npz")["density"], density)

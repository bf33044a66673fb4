"""-wave_stepping: each way with its own order, limit and energy. See also test_stability.py."""

import platform
import threading

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.problem.examples import manufactured
from tests.reference import Reference
from tests.support import box_mesh, error_of, gap, inside_noise, options, order, solver_for

STEPPINGS = ["implicit", "corrected", "leapfrog"]


def shot(rng, cells=(14, 11)):
    mesh = box_mesh(cells)
    source = cw.PointSource([0.43] * mesh.dim, lambda t: 50 * np.cos(9 * t))
    return cw.Problem(
        mesh, 0.4, rho=rng.uniform(1, 4, mesh.shape), u0=inside_noise(rng, mesh), sources=[source]
    )


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize(
    ("stepping", "stated", "most"), [("corrected", 4, 5e-6), ("leapfrog", 2, 2e-4)]
)
def test_the_order_with_every_kind_of_data(stepping, stated, most, dim):
    example, text = manufactured(dim), f"-wave_stepping {stepping}"
    results = [cw.solve(example.problem(n), 3 * n // 2, options=text) for n in (16, 32)]
    errors = [error_of(result, example.exact) for result in results]
    assert order(errors) == pytest.approx(stated, abs=0.15)
    assert errors[-1] < most


@pytest.mark.parallel
@pytest.mark.parametrize("cells", [(30,), (40, 37), (12, 9, 20)])
@pytest.mark.parametrize("inverse", ["lines", "fft"])
def test_the_one_sweep_leap_equals_the_full_step(cells, inverse, rng):
    problem = shot(rng, cells).replace(absorb="right", absorb_cells=5)
    text = f"-wave_stepping leapfrog -wave_inverse {inverse}"
    full = cw.solve(problem, options=f"{text} -wave_energy_monitor")  # which needs the whole of r
    assert gap(cw.solve(problem, options=text).u, full.u) < 1e-12


def test_leapfrog_is_the_papers_scheme_with_no_weight():
    problem = manufactured(2).build(box_mesh((8, 11)))
    result = cw.solve(problem, 14, options="-wave_stepping leapfrog")
    assert gap(result.u, Reference(problem.mesh, problem.a).run(problem, result.times, 0)) < 1e-11
    assert not result.iterations.any()


@pytest.mark.parametrize(("stepping", "mu"), [("implicit", 6), ("corrected", 12), ("leapfrog", 4)])
def test_each_limit_is_that_of_the_assembled_eigenproblem(stepping, mu, rng):
    problem = shot(rng).replace(rho=2.0)
    largest = np.linalg.eigvalsh(Reference(problem.mesh).laplacian()).max()
    with solver_for(problem, f"-wave_stepping {stepping}") as solver:
        assert solver.getStabilityLimit() == pytest.approx(np.sqrt(2 * mu / largest), rel=1e-12)
        solver.solve()
        assert not solver.getState().is_watched


@pytest.mark.parametrize(
    "more", ["", "-ksp_max_it 3", "-ksp_type richardson", "-wave_scheme additive"]
)
def test_the_options_of_fast_mean_corrected(more, rng):
    problem = shot(rng)
    named = cw.solve(problem, options=f"-wave_stepping corrected {more}")
    assert np.array_equal(named.u, cw.solve(problem, options=f"-options_file fast {more}").u)


def test_a_solver_may_change_its_stepping(rng):
    problem = shot(rng)
    with cw.WaveSolver(problem) as solver:
        for stepping in [*STEPPINGS, "corrected", "implicit"]:
            with options(f"-wave_stepping {stepping}"):
                solver.setFromOptions()
                expected = cw.solve(problem)
            solver.solve()
            assert np.array_equal(cw.gather(solver).u, expected.u)


def test_a_ksp_that_stops_correcting_loses_the_longer_step(rng):
    with solver_for(shot(rng), "-options_file fast") as solver:
        solver.step()
        solver.getKSP().setType("gmres")
        with pytest.warns(cw.WaveWarning), pytest.raises(cw.InputError, match="unstable"):
            solver.step()


@pytest.mark.parametrize(
    "text",
    [
        "-ksp_max_it 14 -ksp_norm_type none",
        "-wave_absorb top",
        "-options_file fast -wave_scheme numerov",
    ],
)
def test_a_run_that_no_theorem_covers_is_watched(text, rng):
    with solver_for(shot(rng), text) as solver:
        solver.step()
        assert solver.getState().is_watched


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("-wave_stepping leapfrog -wave_sigma 1/12", "Drop -wave_sigma"),
        ("-wave_stepping corrected -wave_scheme unconditional", "is implicit"),
        ("-wave_stepping corrected -wave_guess previous", "Drop -wave_guess"),
        ("-wave_stepping corrected -ksp_type cg", "Corrected stepping is"),
        ("-wave_stepping corrected -ksp_richardson_scale 0.9", "Corrected stepping is"),
        ("-wave_stepping corected", "Did you mean corrected"),
    ],
)
def test_what_a_stepping_cannot_do_is_refused(text, message, rng):
    with pytest.raises(cw.InputError, match=message):
        cw.solve(shot(rng), options=text)


@pytest.mark.parallel
@pytest.mark.parametrize("inverse", ["lines", "fft"])
@pytest.mark.parametrize("stepping", STEPPINGS)
def test_petscs_cached_norms_follow_every_step(stepping, inverse, rng):
    with solver_for(shot(rng), f"-wave_stepping {stepping} -wave_inverse {inverse}") as solver:
        for _ in range(4):
            solver.step()
            for vector in (solver.getSolution(), solver.getVelocity()):
                squares = np.sum(vector.getArray(readonly=True) ** 2)
                true = np.sqrt(solver.getComm().tompi4py().allreduce(squares))
                assert vector.norm() == pytest.approx(true, rel=1e-13)


@pytest.mark.parametrize("stepping", STEPPINGS)
def test_the_users_code_and_its_threads_keep_their_denormals(stepping):
    tiny, products = np.float64(1e-300), []

    def probe(*arguments):
        thread = threading.Thread(target=lambda: products.append(tiny * 1e-10))
        thread.start()
        thread.join()
        products.append(tiny * 1e-10)
        return 0.0

    source = cw.PointSource(0.5, probe)
    problem = cw.Problem(box_mesh((8,)), 0.3, speed=1, f=probe, g=probe, sources=[source])
    with solver_for(problem, f"-wave_stepping {stepping}") as solver:
        solver.setMonitor(probe)
        solver.getKSP().setMonitor(probe)
        solver.solve()
    assert len(products) > 20
    assert all(products)
    assert tiny * 1e-10 > 0


@pytest.mark.skipif(platform.machine() != "x86_64", reason="only an x86 stalls on them")
@pytest.mark.parametrize("stepping", STEPPINGS)
def test_denormals_are_flushed_inside_a_step(stepping):
    problem = cw.Problem(box_mesh((900,)), 0.01, speed=1, sources=[cw.PointSource(0.01, np.cos)])
    sizes = np.abs(cw.solve(problem, options=f"-wave_stepping {stepping}").u)
    assert np.finfo(float).tiny <= sizes[sizes > 0].min() < 1e-300


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("cells", "options", "sides"),
    [
        ((40, 300), "", {}),
        ((1300, 140), "-ksp_type cg", {"rigid": "top"}),
        ((30, 400), "-wave_order 8 -wave_stepping corrected", {"periodic": "y"}),
        ((9, 12, 270), "", {"absorb": "bottom"}),
    ],
)
def test_a_sweep_in_blocks_is_the_whole_sweep_on_any_count_of_threads(
    cells, options, sides, monkeypatch
):
    mesh = cw.Mesh(cells, cells)
    u0 = inside_noise(np.random.default_rng(0), mesh)
    problem = cw.Problem(mesh, 1.0, speed=lambda *x: 1 + x[-1] / 900, u0=u0, **sides)
    whole = cw.solve(problem, options=options).u
    monkeypatch.setattr("cwave_petsc.compact.operators.lines._LEAST_BLOCK", 1)
    monkeypatch.setattr("cwave_petsc.compact.operators.operators._PART", 1000)
    one, three = (cw.solve(problem, options=f"{options} -wave_threads {n}").u for n in (1, 3))
    assert np.array_equal(one, three)
    assert gap(one, whole) < 1e-12

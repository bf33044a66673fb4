"""The stability limits, the energy law and the bounds of Theorem 1."""

import re
import warnings

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.compact.schemes.formulas import axis_spectrum
from cwave_petsc.problem.examples import manufactured
from tests.reference import Reference
from tests.support import box_mesh, gap, inside_noise, interior, rough_mesh, slow, solver_for


def noisy_problem(rng, cells, rho=None):
    mesh = box_mesh(cells)
    rho = rng.uniform(0.5, 5, mesh.shape) if rho is None else rho
    return cw.Problem(mesh, 1.0, rho=rho, u0=inside_noise(rng, mesh), u1=inside_noise(rng, mesh))


def limit_of(problem, options=""):
    with solver_for(problem, options) as solver:
        return solver.getStabilityLimit()


@pytest.mark.parametrize(
    ("cells", "member"),
    [
        ((9,), {}),
        ((9, 6), {"scheme": "additive"}),
        ((9, 6), {"scheme": "numerov"}),
        ((9, 6), {"scheme": "family", "beta": 8}),
        ((5, 6, 4), {}),
        ((5, 6, 4), {"scheme": "family", "kappa": 2}),
    ],
)
def test_the_limit_is_that_of_the_assembled_eigenproblem(cells, member, rng):
    problem = noisy_problem(rng, cells, rho=2.0)
    reference = Reference(problem.mesh, **member)
    excess = reference.inner(reference.A / 4 - reference.upper / 12)
    largest = np.linalg.eigvals(np.linalg.solve(reference.inner(reference.B), excess)).real.max()
    options = " ".join(f"-wave_{name} {value}" for name, value in member.items())
    assert limit_of(problem, options) == pytest.approx(np.sqrt(2 / largest), rel=1e-12)


@pytest.mark.parametrize("spread", [0.2, 0.95])
@pytest.mark.parametrize("seed", range(4))
def test_the_spectrum_of_a_rough_axis(seed, spread):
    mesh = rough_mesh(np.random.default_rng(seed), (40,), spread)
    values = np.linalg.eigvals(Reference(mesh).laplacian()) * mesh.spacing[0] ** 2 / 12
    spectrum = axis_spectrum(mesh.steps(0))
    assert spectrum.largest == pytest.approx(np.abs(values).max(), rel=1e-10)
    assert spectrum.imaginary == pytest.approx(np.abs(values.imag / abs(values)).max(), abs=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        "", slow("-wave_scheme additive"), slow("-wave_scheme numerov"), "-wave_scheme explicit2",
        "-wave_sigma 0.2", "-options_file fast", "-options_file fast -ksp_max_it 2",
        "-wave_stepping leapfrog",
    ],
)  # fmt: skip
def test_the_limit_is_sharp_to_one_percent(options, rng):
    problem, steps = noisy_problem(rng, (10, 8), rho=2.0), 1500
    limit = limit_of(problem, options)
    under, over = (problem.replace(end_time=steps * limit * share) for share in (0.99, 1.01))
    assert np.abs(cw.solve(under, steps, options=options).u).max() < 10
    with pytest.raises(cw.InputError, match="largest stable step") as refusal:
        cw.solve(over, steps, options=options)
    named = float(re.search(r"largest stable step is ([\d.]+)", str(refusal.value))[1])
    assert limit * (1 - 1e-5) < named <= limit
    with pytest.raises(cw.SolveError, match=r"At step \d+ .* blows up"):
        cw.solve(over, steps, options=options + " -wave_check_stability false")


def test_one_correction_allows_a_step_root_two_times_as_long(rng):
    problem, steps = noisy_problem(rng, (10, 8)), 3000
    limit = limit_of(problem, "-options_file fast")
    assert limit == pytest.approx(2**0.5 * limit_of(problem), rel=1e-12)
    result = cw.solve(
        problem.replace(end_time=0.99 * limit * steps), steps, options="-options_file fast"
    )
    assert np.abs(result.u).max() < 10


@pytest.mark.parametrize("options", ["-wave_scheme unconditional", "-wave_sigma 1/4"])
@pytest.mark.filterwarnings("ignore:.*too fast for this time step")
def test_bounded_at_ten_times_the_conditional_limit(options, rng):
    problem, steps = noisy_problem(rng, (12, 10)).replace(u1=None), 150
    problem = problem.replace(end_time=10 * limit_of(problem) * steps)
    weighted = [
        problem.mesh.norm(np.sqrt(problem.rho) * u)
        for u in (problem.u0, cw.solve(problem, steps, options=options).u)
    ]
    assert weighted[0] / 10 < weighted[1] <= weighted[0]


def test_complex_eigenvalues_warn_and_the_blow_up_is_stopped():
    meshes = (rough_mesh(np.random.default_rng(seed), (14,), 0.95) for seed in range(2000))
    mesh = max(meshes, key=lambda mesh: axis_spectrum(mesh.steps(0)).imaginary)
    problem = cw.Problem(mesh, 200.0, speed=1, u0=inside_noise(np.random.default_rng(0), mesh))
    with (
        pytest.warns(cw.WaveWarning, match="complex eigenvalues"),
        pytest.raises(cw.SolveError, match="blows up"),
    ):
        cw.solve(problem)


@pytest.mark.parametrize(
    ("options", "steps"),
    [
        slow("-ksp_type cg -ksp_rtol 1e-15", 10_000),
        slow("-ksp_rtol 1e-15", 10_000),
        ("-ksp_rtol 1e-15", 500),
        ("-options_file fast", 10_000),
        ("-wave_scheme explicit2", 10_000),
        ("-wave_stepping leapfrog", 10_000),
        ("-wave_stepping corrected -ksp_max_it 2", 500),
        ("-wave_scheme numerov -ksp_type cg -ksp_rtol 1e-15", 500),
        ("-wave_scheme unconditional -ksp_rtol 1e-15", 500),
    ],
)
def test_the_energy_is_conserved(options, steps, rng):
    with solver_for(noisy_problem(rng, (10, 8)), options) as solver:
        solver.step()
        with solver_for(solver.getProblem(), options) as twin:  # so that `solver` runs unwatched
            twin.step()
            first = twin.getEnergy().value
        for _ in range(steps):
            solver.step()
        assert solver.getEnergy().value == pytest.approx(first, rel=1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options",
    [
        "",
        "-wave_scheme additive",
        "-options_file fast",
        "-wave_scheme unconditional",
        "-wave_stepping leapfrog",
        "-wave_stepping corrected -ksp_max_it 3",
    ],
)
def test_the_balance_holds_with_forcing(options, rng, capfd):
    problem = noisy_problem(rng, (10, 8)).replace(
        f=lambda x, y, t: 300 * np.cos(x + 2 * y - 5 * t),
        sources=[cw.PointSource((0.43, 0.61), np.cos)],
    )
    with solver_for(problem, options + " -wave_energy_monitor" + " -ksp_rtol 1e-14") as solver:
        solver.step()
        first = solver.getEnergy()
        solver.solve()
        last = solver.getEnergy()
    assert abs(last.value - first.value) > 0.1 * first.value
    assert abs(first.defect) + abs(last.defect) < 1e-11 * last.value


@pytest.mark.parametrize(
    "options", ["-ksp_rtol 1e-14", "-options_file fast", "-options_file leapfrog"]
)
def test_the_balance_holds_with_boundary_data(options, capfd):
    cw.solve(manufactured(2).problem(8), 10, options="-wave_energy_monitor " + options)
    lines = re.findall(r"energy (\S+) defect (\S+)", capfd.readouterr().out)
    assert len(lines) == 10
    assert all(abs(float(defect)) < 1e-11 * float(value) for value, defect in lines)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.filterwarnings("ignore:.*too fast for this time step")
def test_theorem_1_and_the_energy_law_on_random_data(seed):
    rng = np.random.default_rng(seed)
    cells = [(12,), (7, 6), (4, 5, 4)][seed % 3]
    sigma, steps = [1 / 12, 0, 0.25, 0.6][seed % 4], 25
    problem = noisy_problem(rng, cells, rho=10 ** rng.uniform(-1, 2, box_mesh(cells).shape))
    mesh, reference = problem.mesh, Reference(problem.mesh)
    L, B, rho = reference.laplacian(), reference.inner(reference.B), interior(problem.rho).ravel()
    eps = rng.uniform(0.2, 0.9) if sigma < 0.25 else 1
    excess = (0.25 - sigma) * np.linalg.eigvalsh(L).max()
    tau = np.sqrt((1 - eps**2) * rho.min() / excess) if sigma < 0.25 else rng.uniform(0.1, 1)
    shape = rng.standard_normal(mesh.shape)
    problem = problem.replace(end_time=steps * tau, f=lambda *point: shape * (1 + point[-1]))

    levels, energies = [], []
    with solver_for(problem, f"-wave_sigma {sigma} -ksp_rtol 1e-13", steps=steps) as solver:
        solver.setMonitor(lambda s: levels.append(interior(cw.gather(s).u).ravel()))
        solver.setMonitor(lambda s: s.getStepNumber() and energies.append(s.getEnergy().value))
        solver.solve()

    def inverted(values):
        return np.linalg.solve(B, values[reference.inside])

    def norm(x, matrix):
        return np.sqrt(np.einsum("...i,ij,...j", x, matrix, x))

    v, u1, f = np.array(levels), problem.u1.ravel(), shape.ravel()
    u1 = inverted(reference.B @ (problem.rho.ravel() * u1) - tau**2 / 12 * reference.laplace @ u1)
    f = np.array(
        [inverted(reference.s_n @ f * (1 + m * tau) + (m == 0) * tau / 3 * f) for m in range(steps)]
    )
    weights = np.append(tau / 4, np.full(steps - 1, tau))
    mass, slowness = np.diag(rho) + (sigma - 0.25) * tau**2 * L, np.diag(1 / rho)
    slopes, means = np.diff(v, axis=0) / tau, (v[1:] + v[:-1]) / 2

    energy = norm(slopes, mass) ** 2 + norm(means, L) ** 2
    assert energies == pytest.approx(energy * np.prod(mesh.spacing), rel=1e-9)
    work = np.cumsum(np.append(0, np.sum(f[1:] * (v[2:] - v[:-2]), axis=1)))
    assert energy == pytest.approx(
        v[0] @ L @ means[0] + (u1 + tau / 2 * f[0]) @ slopes[0] + work, rel=1e-8
    )

    strong = np.hypot(norm(v[0], L), norm(u1, slowness) / eps) + 2 / eps * weights @ norm(
        f, slowness
    )
    assert np.sqrt(energy.max()) <= strong
    dual = np.linalg.inv(L)
    weak = norm(v[0], mass) + 2 * norm(u1, dual) + 2 * weights @ norm(f, dual)
    assert max(norm(v, mass).max(), norm(tau * np.cumsum(means, axis=0), L).max()) <= weak


def levels(steps, end_time):
    return np.append(0, np.cumsum(steps)) * (end_time / np.sum(steps))


def pulse():
    """At its end time it is as it began."""
    return cw.Problem(cw.Mesh(1, 224), 2, speed=1, u0=lambda x: np.exp(-(((x - 0.5) / 0.08) ** 2)))


@pytest.mark.parallel
@pytest.mark.parametrize("text", ["", "-wave_sigma 1/4"])
def test_steps_that_resonate_get_a_warning_before_the_run(text):
    times = levels(np.resize([1, 1.5], 598), 2)
    with (
        solver_for(pulse(), text, times=times) as solver,
        pytest.warns(cw.WaveWarning, match="parametric resonance"),
    ):
        solver.setUp()


def test_the_same_pattern_in_shorter_steps_is_silent_and_right():
    result = cw.solve(pulse(), times=levels(np.resize([1, 1.5], 900), 2))
    assert gap(result.u, pulse().u0(result.mesh.nodes[0])) < 1e-5


@pytest.mark.parallel
def test_steps_by_hand_that_resonate_get_the_warning_while_the_result_is_still_good():
    with cw.WaveSolver(pulse()) as solver:
        with pytest.raises(cw.WaveWarning, match="parametric resonance"):
            for size in np.diff(levels(np.resize([1, 1.5], 598), 2)):
                solver.step(size)
        x, t = pulse().mesh.nodes[0], solver.getTime()
        images = [(-1) ** n * pulse().u0(x + n + way * t) for n in (-1, 0, 1) for way in (-1, 1)]
        assert gap(cw.gather(solver).u, sum(images) / 2) < 1e-5


PATTERNS = {
    "graded": lambda n, rng: 30 ** (n / n.size),
    "jump": lambda n, rng: np.where(n < n.size // 2, 1, 3),
    "last": lambda n, rng: np.where(n < n.size - 1, 1, 0.3),
    "slow wave": lambda n, rng: 1 + 0.3 * np.sin(n / 10),
    "jitter": lambda n, rng: rng.uniform(0.995, 1.005, n.size),
    "two": lambda n, rng: np.resize([1, 1.5], n.size),
    "three": lambda n, rng: np.resize([1, 1.2, 1.5], n.size),
    "five": lambda n, rng: np.resize([1, 1, 1.4, 1.4, 1.2], n.size),
    "random": lambda n, rng: rng.uniform(0.6, 1.4, n.size),
}


@pytest.mark.parametrize(
    "text",
    [
        "",
        slow("-wave_stepping corrected"),
        slow("-wave_sigma 0"),
        slow("-wave_sigma 1/4"),
        slow("-wave_scheme numerov"),
    ],
)
def test_the_warning_comes_just_where_noise_grows(text, rng):
    """The run itself is the judge. Noise holds all modes, and one of them alone may grow."""
    mesh, verdicts = cw.Mesh((1, 1), 24), set()
    problem = cw.Problem(mesh, 1, speed=1, u0=inside_noise(rng, mesh))
    with solver_for(problem, text) as solver:
        longest = min(0.9 * solver.getStabilityLimit(), 1 / 24)
    for name, pattern in PATTERNS.items():
        steps = pattern(np.arange(400), rng)
        times = levels(steps, longest * steps.sum() / steps.max())
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                result = cw.solve(problem.replace(end_time=times[-1]), times=times, options=text)
                gain = np.linalg.norm(result.u) / np.linalg.norm(problem.u0)
            except cw.SolveError:
                gain = np.inf
        verdicts.add(has_warned := any("resonance" in str(one.message) for one in caught))
        assert gain > 2 if has_warned else gain < 30, (name, gain)
    assert verdicts == {True, False}

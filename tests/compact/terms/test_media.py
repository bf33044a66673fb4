"""Density, attenuation, masks and maps, against exact solutions."""

import itertools

import numpy as np
import pytest

import cwave_petsc as cw
from cwave_petsc.accuracy.measure import gather_error
from cwave_petsc.parallel.runtime import PETSc
from experiments.media import jump_error, loss_error, open_space
from experiments.survey_accuracy import WAVELET, exact_trace
from tests.io.test_checkpoints import save_after
from tests.support import gap, slow, solver_for

FAST = "-wave_accuracy 0.01"
SCHEME = f"{FAST} -wave_stepping corrected"


@pytest.mark.parametrize(
    ("dim", "ratio", "text"),
    [(2, 2, FAST), (2, 0.3, FAST), slow(2, 1.5, SCHEME), slow(3, 2, FAST)],
)
def test_a_jump_in_density_gives_the_image_solution(dim, ratio, text):
    assert 3e-4 < jump_error(dim, ratio, text) < 0.01


@pytest.mark.parametrize("law", [{"quality": 20}, {"quality": 100}, {"power": 1.1}, {"power": 1.5}])
@pytest.mark.parametrize(("dim", "text"), [(2, FAST), slow(2, SCHEME), slow(3, FAST)])
def test_losses_give_their_greens_function(dim, text, law):
    assert 1e-4 < loss_error(dim, text, **law) < 0.01


@pytest.mark.parametrize("text", ["", "-wave_stepping leapfrog", "-wave_order 6 -ksp_type cg"])
def test_every_stepping_has_the_losses(text):
    stepping = "" if "stepping" in text else "-wave_stepping implicit"
    assert loss_error(1, f"-wave_accuracy 0.003 {stepping} {text}", quality=20) < 0.003


def rough(rng, **changes):
    mesh = cw.Mesh((5, 4), (25, 20))
    speed, density, quality = rng.uniform(1, 1.7, (3, *mesh.shape))
    return cw.Problem(
        mesh, 7.0, speed=speed, density=density, quality=10 * quality**3, absorb="left,bottom",
        rigid="right", sources=[cw.PointSource((0.713, 0.41), cw.Ricker(0.38))],
        receivers=[(4.831, 3.17)],
    ).replace(**changes)  # fmt: skip


@pytest.mark.parametrize(
    ("text", "absorb", "bound"),
    [(FAST, "none", 1e-5), (FAST, "left,bottom", 1e-3), ("-ksp_rtol 1e-13", "none", 1e-10)],
)
def test_source_and_receiver_are_reciprocal(text, absorb, bound, rng):
    there = rough(rng, absorb=absorb)
    (source,) = there.sources
    back = there.replace(
        sources=[cw.PointSource(there.receivers[0], source.wavelet)], receivers=[source.position]
    )
    assert gap(*(cw.solve(one, options=text).traces for one in (there, back))) < bound


@pytest.mark.parametrize(
    ("text", "step"),
    [("-wave_accuracy 0.1", 0.02), slow("-wave_stepping corrected -wave_sampling filtered", 0.05)],
)
def test_a_long_run_with_strong_losses_and_open_sides_decays(text, step, rng):
    problem = rough(rng, quality=10, absorb="all", rigid=())
    result = cw.solve(problem.replace(end_time=50_000 * step), 50_000, options=text)
    peaks = [np.abs(part).max() for part in np.array_split(result.traces[0], 5)]
    assert max(peaks[-1], np.abs(result.u).max()) < 1e-5 * peaks[0]


@pytest.mark.parametrize("text", [FAST, SCHEME])
def test_rigid_and_periodic_sides_give_their_images(text):
    source, receivers = np.array([0.217, 0.41]), np.array([(2.3, 1.9), (1.6, 0.0), (0.1, 2.5)])
    problem = cw.Problem(
        cw.Mesh((3, 3), 7), 7.0, speed=1, sources=[cw.PointSource(source, WAVELET)],
        receivers=receivers, periodic="x", rigid="top", absorb="bottom",
    )  # fmt: skip
    result = cw.solve(problem, options=text)
    images = [source * (1, s) + (3 * n, 0) for s, n in itertools.product((1, -1), range(-3, 4))]
    exact = [
        sum(exact_trace(2, np.linalg.norm(x - y), result.times) for y in images) for x in receivers
    ]
    assert gather_error(result.traces, np.array(exact)) < 0.01
    assert gap(result.u[0], result.u[-1]) < 1e-5


@pytest.mark.parallel
@pytest.mark.parametrize("text", [FAST, ""])
@pytest.mark.parametrize("sides", [{}, {"periodic": "x", "absorb": "bottom", "rigid": "top"}])
def test_a_checkpoint_goes_on_unbroken_on_other_ranks(text, sides, rng, shared_folder):
    problem, text = rough(rng, end_time=6.0, **sides), f"{text} -wave_maps"
    unbroken = cw.solve(problem, options=text, comm=PETSc.COMM_SELF)
    save_after(unbroken.times.size * 3 // 4, problem, shared_folder / "c", text)
    with solver_for(problem, text) as solver:
        cw.load_checkpoint(solver, shared_folder / "c")
        solver.solve()
        resumed = cw.gather(solver)
    for name in ("u", "traces", "peak", "rms"):
        assert gap(getattr(resumed, name), getattr(unbroken, name)) < (
            2e-5 if FAST in text else 1e-9
        )
    for other in ({"density": 1.5}, {"quality": 30}, {"rigid": ()}):
        with (
            solver_for(problem.replace(**other), text) as solver,
            pytest.raises(cw.InputError, match="another problem"),
        ):
            cw.load_checkpoint(solver, shared_folder / "c")


@pytest.mark.parametrize("text", [FAST, "-wave_order 8"])
def test_air_is_refused_as_a_density_and_its_mask_is_a_free_surface(text):
    below = open_space(2).replace(mesh=cw.Mesh((5, 4), (50, 40)), absorb="left,right,bottom")
    above = below.replace(
        mesh=cw.Mesh((5, 5), 50, (0, -1)), speed=lambda x, z: np.where(z < 0, 0.2, 1)
    )
    with pytest.raises(cw.InputError, match=r"indefinite.*mask"):
        cw.solve(
            above.replace(speed=1, density=lambda x, z: np.where(z < 0, 1e-3, 1)),
            400,
            options=text,
        )
    free = cw.solve(below, 300, options=text)
    masked = cw.solve(above.replace(mask=lambda x, z: z < 1e-9), 300, options=text)
    assert gather_error(masked.traces, free.traces) < (0.01 if text == FAST else 0.15)
    assert np.abs(masked.u[:, :3]).max() < 1e-3 * np.abs(masked.u).max()


@pytest.mark.parametrize("text", [FAST, SCHEME])
def test_the_maps_are_the_peak_and_the_rms_of_the_exact_field(text):
    problem = open_space(2, density=2)
    result, times = cw.solve(problem, options=f"{text} -wave_maps"), np.linspace(0, 7.5, 751)
    for node in [(0, 0), (7, 7), (5, 2), (2, 6)]:
        place = [x[i] for x, i in zip(problem.mesh.nodes, node, strict=True)]
        exact = 2 * exact_trace(
            2, np.linalg.norm(np.subtract(place, problem.sources[0].position)), times
        )
        found = result.peak[node], result.rms[node]
        assert found == pytest.approx((np.abs(exact).max(), np.sqrt(np.mean(exact**2))), rel=0.01)


@pytest.mark.parametrize(
    ("changes", "text", "message"),
    [
        ({"quality": 0.2}, "", "quality is 0.2"),
        ({"density": -1}, "", "density is -1"),
        ({"quality": 20, "attenuation": 1, "attenuation_power": 1}, "", "losses once"),
        ({"attenuation": 1}, "", "needs its power"),
        ({"attenuation": 500, "attenuation_power": 1, "units": "mm,us"}, FAST, "leaves no wave"),
        (
            {"quality": 20, "sources": (), "u0": lambda x: x * (4 - x), "absorb": ()},
            "",
            "reference_frequency",
        ),
        ({"mask": lambda x: x < 2}, "", "Source 1 .* lies in the mask"),
    ],
)
def test_what_cannot_work_is_refused(changes, text, message):
    with pytest.raises(cw.InputError, match=message):
        cw.solve(open_space(1).replace(mesh=cw.Mesh(4, 80), **changes), options=text)

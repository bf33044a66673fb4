"""The operator and the steps on one core, against an array add and the transcription."""

import contextlib
import functools
from unittest import mock

import numpy as np
import scipy.fft

import cwave_petsc as cw
from cwave_petsc.compact.operators import fft as fft_inverse

from ..markdown import table
from .contenders import our_problem, set_up
from .timing import best_seconds, repeated
from .transcription import Transcription


def size_name(dim: int, cells: int) -> str:
    return f"{cells}{' ²³'[dim - 1]}"


def smooth_problem(dim: int, cells: int) -> cw.Problem:
    return our_problem(f"smooth {dim}D", cells)


def random_problem(dim: int, cells: int) -> cw.Problem:
    noise = np.random.default_rng(0).standard_normal((cells - 1,) * dim)
    return smooth_problem(dim, cells).replace(u0=np.pad(noise, 1))


def operator_times(dim: int, cells: int) -> list[str]:
    with contextlib.ExitStack() as stack:
        actions = {}
        for inverse in ("lines", "fft"):
            solver = stack.enter_context(
                set_up(random_problem(dim, cells), f"-wave_inverse {inverse}")
            )
            system, state = solver.getState().system, solver.getState().levels
            actions[inverse] = functools.partial(system.apply_stiffness, state.field, state.rhs)
        a, b, c = (np.random.default_rng(0).random((cells + 1) ** dim) for _ in range(3))
        inside = np.random.default_rng(0).random((cells - 1,) * dim)
        actions["add"] = functools.partial(np.add, a, b, out=c)
        seconds = best_seconds({name: repeated(action, 3) for name, action in actions.items()})
    pair = best_seconds({"": lambda: scipy.fft.idstn(scipy.fft.dstn(inside, 1), 1)}, 3)[""]
    add, lines, fft = (seconds[name] / 3 for name in ("add", "lines", "fft"))
    per_node = [f"{t / a.size * 1e9:.2f}" for t in (add, lines, fft, pair)]
    return [size_name(dim, cells), *per_node, f"{lines / add:.2f}", f"{pair / lines:.1f}"]


def operator() -> str:
    sizes = [(2, 512), (2, 1009), (2, 1024), (2, 2048), (3, 128), (3, 256)]
    header = [
        "cells",
        "array add",
        "B⁻¹A, lines",
        "B⁻¹A, FFT",
        "scipy DST pair",
        "lines / add",
        "DST pair / lines",
    ]
    return "Nanoseconds for a node:\n\n" + table(header, [operator_times(*size) for size in sizes])


def _preconditioner_row(dim: int, cells: int) -> list[str]:
    options = "-wave_inverse fft -ksp_type richardson"
    with set_up(random_problem(dim, cells), options) as solver:
        solver.step()
        levels = solver.getState().levels
        ours = functools.partial(solver.getKSP().getPC().apply, levels.field, levels.change)

        def by_scipy() -> None:
            with mock.patch.object(fft_inverse, "factorize", lambda _: None):
                ours()

        own, other = best_seconds({"ours": ours, "SciPy's": by_scipy}, 15).values()
    per_node = [f"{seconds / (cells + 1) ** dim * 1e9:.1f}" for seconds in (own, other)]
    return [size_name(dim, cells), *per_node, f"{other / own:.2f}"]


def preconditioner() -> str:
    header = ["FFTPC, ns a node", "with our transform", "with SciPy's", "speed-up"]
    return table(header, [_preconditioner_row(2, 1024), _preconditioner_row(3, 128)])


PATHS = {
    "default (Leja, lines)": "",
    "one-step, lines": "-options_file fused",
    "Richardson, lines": "-ksp_type richardson",
    "Chebyshev, lines": "-ksp_type chebyshev",
    "CG, lines": "-ksp_type cg",
    "Leja, FFT": "-wave_inverse fft",
    "Richardson, FFT": "-wave_inverse fft -ksp_type richardson",
    "fast.opts": "-options_file fast",
}


def step_times(dim: int, cells: int) -> dict[str, float]:
    """Nanoseconds for a node and a step, all with the same step."""
    problem, inside = smooth_problem(dim, cells), (slice(1, -1),) * dim
    with contextlib.ExitStack() as stack:
        steps = round(problem.end_time / stack.enter_context(set_up(problem, "")).getTimeStep())
        solvers = {
            name: stack.enter_context(set_up(problem, text, steps)) for name, text in PATHS.items()
        }
        start = cw.gather(solvers["fast.opts"]).u
        rho = problem.speed(*np.ix_(*problem.mesh.nodes)) ** -2  # type: ignore[misc,operator]
        plain = Transcription(rho[inside].copy(), start[inside].copy(), problem.end_time / steps)
        actions = {"transcription": plain.advance} | {name: s.step for name, s in solvers.items()}
        seconds = best_seconds(actions, rounds=6)
        ours = cw.gather(solvers["default (Leja, lines)"]).u[inside]
        assert np.abs(ours - plain.v).max() < 1e-9, "the transcription solves another problem"
    return {name: value / rho.size * 1e9 for name, value in seconds.items()}


def steps() -> str:
    sizes = [(2, 1024), (3, 128)]
    columns = [step_times(*size) for size in sizes]
    rows = [
        [
            name,
            *(
                text
                for c in columns
                for text in (f"{c[name]:.1f}", f"{c['transcription'] / c[name]:.1f}")
            ),
        ]
        for name in columns[0]
    ]
    header = [text for size in sizes for text in (f"{size_name(*size)}: ns", "speed-up")]
    return "For a node and a step, at the tolerance 1e-10:\n\n" + table(["path", *header], rows)


def _per_sweep(problems: dict[str, cw.Problem], options: str) -> dict[str, tuple[float, float]]:
    """Seconds for a node and a step, and the iterations of a step, once the tails have spread."""
    with contextlib.ExitStack() as stack:
        solvers = {name: stack.enter_context(set_up(p, options)) for name, p in problems.items()}
        for solver in solvers.values():
            repeated(solver.step, 10)()
        seconds = best_seconds({name: repeated(s.step, 3) for name, s in solvers.items()}, 10)
        return {
            name: (seconds[name] / 3 / np.prod(s.getMesh().shape), s.getIterations()[-1])
            for name, s in solvers.items()
        }


def evenness() -> str:
    source = cw.PointSource((0.5, 0.5), cw.Ricker(25))
    problems = {
        "random": random_problem(2, 1024),
        "source": smooth_problem(2, 1024).replace(u0=None, sources=[source]),
        "large": random_problem(2, 3240),
    }
    rows = []
    for name in ("one-step, lines", "CG, lines", "fast.opts"):
        found = _per_sweep(problems, PATHS[name])
        ratios = [
            f"{found[case][0] / found['random'][0]:.2f} "
            f"({found[case][1]} and {found['random'][1]} iterations)"
            for case in ("source", "large")
        ]
        rows.append([name, *ratios])
    return table(
        ["time for a node and a step", "point source / random data, 1024²", "3240² / 1024²"], rows
    )

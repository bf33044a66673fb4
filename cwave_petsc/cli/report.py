"""The facts of a run: for summary.json, and for the terminal."""

from __future__ import annotations

import math
import platform
import shlex
from typing import Any

import numpy as np

from .. import __version__
from ..planning.plan import Plan
from ..problem import fields
from ..problem.boxes import extent
from ..problem.checks import format_shape
from ..problem.mesh import integrate
from ..runtime import MPI, PETSc
from ..settings.files import Options, as_words
from ..solver.solver import WaveSolver
from .case import Case

FORMAT_VERSION = 1
_NOT_REPEATED = ("wave_output", "wave_overwrite", "wave_restart")


def exact_error(solver: WaveSolver, case: Case) -> dict[str, float] | None:
    """The error at the present time, in the H_h norm and the greatest."""
    if case.exact is None:
        return None
    state, mesh = solver.getState(), solver.getProblem().mesh
    _, box, values = state.own_part()
    error = values
    if all(extent(box)):
        error = values - fields.sample(
            "The exact solution", case.exact, mesh, box, solver.getTime()
        )
    comm = state.grid.comm
    return {
        "l2": math.sqrt(comm.allreduce(integrate(mesh, error**2, box))),
        "max": float(comm.allreduce(np.abs(error).max(initial=0), op=MPI.MAX)),
    }


def _nodes_per_wavelength(plan: Plan, frequency: float) -> float:
    """A stretched axis has its least cells where the waves are shortest."""
    end = 1 if plan.choices.accuracy is None else 0
    cells = (sizes[end] / a for a, sizes in zip(plan.problem.a, plan.spacings, strict=True))
    return plan.speed_range[0] / frequency / max(cells)


def summarise(
    solver: WaveSolver, case: Case, options: Options, seconds: dict[str, float]
) -> dict[str, Any]:
    state, problem, iterations = solver.getState(), solver.getProblem(), solver.getIterations()
    plan, method, mesh, frequency = (
        state.plan,
        state.summary(),
        problem.mesh,
        case.highest_frequency,
    )
    slowest, fastest = plan.speed_range
    repeated = {name: value for name, value in options.items() if name not in _NOT_REPEATED}
    return {
        "format_version": FORMAT_VERSION,
        "problem": case.name,
        "length_unit": case.length_unit,
        "cells": mesh.cells,
        "lengths": mesh.lengths,
        "origin": mesh.origin,
        "nodes": None if mesh.is_uniform else [x.tolist() for x in mesh.nodes],
        "speed_range": [slowest, fastest],
        "absorbing_sides": problem.absorb,
        "absorbing_cells": int(plan.layers.max()),
        "scheme": method.scheme,
        "sigma": method.sigma,
        "stepping": method.stepping,
        "solver": method.solver,
        "inverse": method.inverse,
        "accuracy": plan.choices.accuracy,
        "measured_error": state.measured_error,
        "sampling": method.sampling,
        "computed_nodes": method.nodes,
        "computed_spacings": plan.spacings,
        "end_time": solver.getTime(),
        "steps": solver.getStepNumber(),
        "time_step": plan.schedule.largest_step,
        "stability_limit": plan.limit if math.isfinite(plan.limit) else None,
        "watched_for_growth": state.is_watched,
        "courant_number": plan.courant_number,
        "nodes_per_wavelength": frequency and _nodes_per_wavelength(plan, frequency),
        "iterations": {
            "mean": iterations.mean(),
            "max": int(iterations.max()),
            "total": int(iterations.sum()),
        },
        "error": exact_error(solver, case),
        "seconds": seconds,
        "ranks": state.grid.comm.size,
        "sources": [source.position for source in problem.sources],
        "receivers": problem.receivers.tolist(),
        "options": repeated,
        "command": shlex.join(["cwave", *as_words(repeated)]),
    }


def versions() -> dict[str, str]:
    from importlib.metadata import version

    return {
        "cwave-petsc": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0"),
        **{name: version(name) for name in ("numpy", "scipy", "numba")},
    }


def format_report(summary: dict[str, Any]) -> str:
    s, unit = summary, summary["length_unit"]
    spacing = format_shape([size / n for size, n in zip(s["lengths"], s["cells"], strict=True)])
    most = s["stability_limit"]
    if s["watched_for_growth"]:  # no theorem covers the run, so it is not called stable
        limit = f"limit {most:.4g}, " if most else ""
        limit += "watched for growth"
    else:
        limit = f"stable up to {most:.4g}" if most else "always stable"
    speeds = "{:.5g} to {:.5g}".format(*s["speed_range"])
    cells = " × ".join(
        " to ".join(dict.fromkeys(f"{h:.3g}" for h in pair)) for pair in s["computed_spacings"]
    )
    layers = "up to " * bool(s["accuracy"]) + str(s["absorbing_cells"])
    rows = {
        "problem": f"{s['problem']}, speeds {speeds} {unit and unit + '/s'}",
        "mesh": f"{format_shape(s['cells'])} cells of {spacing} {unit}".strip()
        + (" on average" if s["nodes"] else ""),
        "accuracy": s["accuracy"] and f"{s['accuracy']:g} asked",
        "computed on": s["accuracy"]
        and f"{format_shape(s['computed_nodes'])} nodes, {cells} {unit}".strip() + " apart",
        "medium": s["sampling"] == "filtered" and "filtered",
        "absorbing sides": s["absorbing_cells"]
        and f"{', '.join(s['absorbing_sides'])}, behind {layers} more cells",
        "scheme": f"{s['scheme']}, σ = {s['sigma']:.4g}, {s['stepping']} stepping",
        "solver": s["solver"]
        + f", B⁻¹ by {s['inverse']}" * (not s["inverse"].startswith("nothing")),
        "time step": f"{s['time_step']:.4g} ({limit}), {s['steps']} steps to t = {s['end_time']:g}",
        "Courant number": f"{s['courant_number']:.3f}",
        "nodes per wavelength": s["nodes_per_wavelength"]
        and f"{s['nodes_per_wavelength']:.1f} in the shortest",
        "iterations": s["iterations"]["max"]
        and "{mean:.1f} a step, at most {max}".format(**s["iterations"]),
        "time": "{steps:.3g} s, after {set_up:.2g} s of set-up".format(**s["seconds"])
        + f", on {s['ranks']} rank{'s' * (s['ranks'] > 1)}",
        "compiling": s["seconds"]["compiling"]
        and "{compiling:.2g} s more, which later runs on this machine save".format(**s["seconds"]),
        "measured error": s["measured_error"] is not None
        and f"{s['measured_error']:.2g}, against a finer run",
        "error": s["error"] and "{l2:.4e} in the H_h norm, {max:.4e} at most".format(**s["error"]),
    }
    return "\n".join(f"{name:22}{text}".rstrip() for name, text in rows.items() if text)

"""The facts of a run: for summary.json, and for the terminal."""

from __future__ import annotations

import math
import platform
import shlex
from typing import Any

import numpy as np

from .. import __version__
from ..problem import fields
from ..problem.checks import format_shape
from ..problem.domain import extent
from ..runtime import MPI, PETSc
from ..settings.files import Options, as_words
from ..stepping import resources
from ..stepping.gathering import own_part
from ..stepping.solver import WaveSolver
from .case import Case

FORMAT_VERSION = 1
_NOT_REPEATED = ("wave_output", "wave_overwrite", "wave_restart")


def exact_error(solver: WaveSolver, case: Case) -> dict[str, float] | None:
    """The error at the present time, in the H_h norm and the greatest."""
    if case.exact is None:
        return None
    run, mesh = solver._ready, solver.getProblem().mesh
    box, values = own_part(run.system.grid, run.domain, solver.getSolution())
    error = values
    if all(extent(box)):
        error = values - fields.sample(
            "The exact solution", case.exact, mesh, box, solver.getTime()
        )
    comm = run.system.grid.comm
    return {
        "l2": math.sqrt(comm.allreduce(mesh._integrate(error**2, box))),
        "max": float(comm.allreduce(np.abs(error).max(initial=0), op=MPI.MAX)),
    }


def summarise(
    solver: WaveSolver, case: Case, options: Options, seconds: dict[str, float]
) -> dict[str, Any]:
    run, problem, iterations = solver._ready, solver.getProblem(), solver.getIterations()
    system, mesh, frequency = run.system, problem.mesh, case.highest_frequency
    fastest, slowest = (rho**-0.5 for rho in system.rho_range)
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
        "absorbing_cells": int(run.domain.layers.max()),
        "scheme": system.scheme.name,
        "sigma": system.scheme.sigma,
        "solver": run.krylov.method() if system.scheme.sigma else "explicit",
        "inverse": system.operators.inverse().description,
        "end_time": solver.getTime(),
        "steps": solver.getStepNumber(),
        "time_step": run.schedule.largest_step,
        "stability_limit": run.limit if math.isfinite(run.limit) else None,
        "courant_number": run.courant_number(),
        "nodes_per_wavelength": frequency
        and resources.nodes_per_wavelength(problem, slowest, frequency),
        "iterations": {
            "mean": iterations.mean(),
            "max": int(iterations.max()),
            "total": int(iterations.sum()),
        },
        "error": exact_error(solver, case),
        "seconds": seconds,
        "ranks": system.grid.comm.size,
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
    limit = f"stable up to {s['stability_limit']:.4g}" if s["stability_limit"] else "always stable"
    speeds = "{:.5g} to {:.5g}".format(*s["speed_range"])
    rows = {
        "problem": f"{s['problem']}, speeds {speeds} {unit and unit + '/s'}",
        "mesh": f"{format_shape(s['cells'])} cells of {spacing} {unit}".strip()
        + (" on average" if s["nodes"] else ""),
        "absorbing sides": s["absorbing_cells"]
        and f"{', '.join(s['absorbing_sides'])}, behind {s['absorbing_cells']} more cells",
        "scheme": f"{s['scheme']}, σ = {s['sigma']:.4g}",
        "solver": f"{s['solver']}, B⁻¹ by {s['inverse']}",
        "time step": f"{s['time_step']:.4g} ({limit}), {s['steps']} steps to t = {s['end_time']:g}",
        "Courant number": f"{s['courant_number']:.3f}",
        "nodes per wavelength": s["nodes_per_wavelength"]
        and f"{s['nodes_per_wavelength']:.1f} in the shortest",
        "iterations": "{mean:.1f} a step, at most {max}".format(**s["iterations"]),
        "time": "{steps:.3g} s, after {set_up:.2g} s of set-up".format(**s["seconds"])
        + f", on {s['ranks']} rank{'s' * (s['ranks'] > 1)}",
        "error": s["error"] and "{l2:.4e} in the H_h norm, {max:.4e} at most".format(**s["error"]),
    }
    return "\n".join(f"{name:22}{text}".rstrip() for name, text in rows.items() if text)

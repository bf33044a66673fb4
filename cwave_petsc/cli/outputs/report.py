"""The facts of a run: for summary.json, and for the terminal."""

from __future__ import annotations

import math
import platform
import shlex
from typing import Any

import numpy as np

from ... import __version__
from ...planning.plan import Plan
from ...problem import fields
from ...problem.boxes import extent
from ...problem.checks import AXES, axis_name, format_shape
from ...problem.losses import law_of
from ...problem.mesh import integrate
from ...problem.problem import Problem
from ...problem.sides import side_name, side_names
from ...runtime import MPI, PETSc
from ...settings.files import Options, as_words
from ...solver.results.state import RunState
from ...solver.solver import WaveSolver
from ..inputs.case import Case

FORMAT_VERSION = 1
_LOSSES = (
    "{law}, with the speeds at the frequency {reference_frequency:g}; {mechanisms} mechanisms, "
    "good to {fit_error:.1g}"
)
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


def _losses(state: RunState, problem: Problem) -> dict[str, Any] | None:
    discretization = state.discretization()
    fit = discretization.relaxation if discretization else state.pinned().relaxation
    if not (fit and (law := law_of(problem))):
        return None
    return {
        "law": f"power {law.power:g}" if law.power else "constant Q",
        "reference_frequency": law.reference / (2 * np.pi),
        "mechanisms": len(fit.frequencies),
        "fit_error": fit.error,
    }


def summarise_plan(solver: WaveSolver, case: Case) -> dict[str, Any]:
    """What is known before the first step."""
    state, problem = solver.getState(), solver.getProblem()
    plan = state.plan
    method = state.summary()
    mesh = problem.mesh
    frequency = case.highest_frequency
    slowest, fastest = plan.speed_range
    return {
        "format_version": FORMAT_VERSION,
        "problem": case.name,
        "length_unit": case.labels[0],
        "time_unit": case.labels[1],
        "readings": case.readings,
        "cells": mesh.cells,
        "lengths": mesh.lengths,
        "origin": mesh.origin,
        "nodes": None if mesh.is_uniform else [x.tolist() for x in mesh.nodes],
        "speed_range": [slowest, fastest],
        "absorbing_sides": problem.absorb,
        "absorbing_cells": int(plan.pml_cells.max()),
        "layers": plan.pml_cells.tolist(),
        "rigid_sides": problem.rigid,
        "periodic_axes": problem.periodic,
        "attenuation": _losses(state, problem),
        "scheme": method.scheme,
        "sigma": method.sigma,
        "stepping": method.stepping,
        "solver": method.solver,
        "inverse": method.inverse,
        "accuracy": plan.choices.accuracy,
        "sampling": method.sampling,
        "computed_nodes": method.nodes,
        "computed_spacings": plan.spacings,
        "end_time": float(plan.schedule.times[-1]),
        "steps": plan.schedule.steps,
        "time_step": plan.schedule.largest_step,
        "stability_limit": plan.limit if math.isfinite(plan.limit) else None,
        "watched_for_growth": state.is_watched,
        "courant_number": plan.courant_number,
        "nodes_per_wavelength": frequency and _nodes_per_wavelength(plan, frequency),
    }


def summarise(
    solver: WaveSolver, case: Case, options: Options, seconds: dict[str, float]
) -> dict[str, Any]:
    state, problem, iterations = solver.getState(), solver.getProblem(), solver.getIterations()
    return summarise_plan(solver, case) | {
        "measured_error": state.measured_error,
        "iterations": {
            "mean": iterations.mean(),
            "max": int(iterations.max()),
            "total": int(iterations.sum()),
        },
        "error": exact_error(solver, case),
        "seconds": seconds,
        "ranks": state.grid.comm.size,
        "sources": [source.position for source in problem.sources],
        "source_delays": [source.delay for source in problem.sources],
        "source_amplitudes": [source.amplitude for source in problem.sources],
        "receivers": problem.receivers.tolist(),
        **repeatable(options),
    }


def repeatable(options: Options, action: str | None = None) -> dict[str, Any]:
    repeated = {name: value for name, value in options.items() if name not in _NOT_REPEATED}
    words = ["cwave", *filter(None, [action]), *as_words(repeated)]
    return {"options": repeated, "command": shlex.join(words)}


def versions() -> dict[str, str]:
    from importlib.metadata import version

    return {
        "cwave-petsc": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0"),
        **{name: version(name) for name in ("numpy", "scipy", "numba")},
    }


def plan_rows(summary: dict[str, Any]) -> dict[str, Any]:
    s, unit, time = summary, summary["length_unit"], summary["time_unit"]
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
    dim = len(s["cells"])
    sides = [
        f"{side_name((axis, end), dim)} {cells}"
        for (axis, end), cells in np.ndenumerate(s["layers"])
        if cells
    ]
    return {
        "problem": f"{s['problem']}, speeds {speeds} {unit and f'{unit}/{time}'}",
        **s["readings"],
        "mesh": f"{format_shape(s['cells'])} cells of {spacing} {unit}".strip()
        + (" on average" if s["nodes"] else ""),
        "accuracy": s["accuracy"] and f"{s['accuracy']:g} asked",
        "computed on": s["accuracy"]
        and f"{format_shape(s['computed_nodes'])} nodes, {cells} {unit}".strip() + " apart",
        "medium": s["sampling"] == "filtered" and "filtered",
        "absorbing sides": sides and f"{', '.join(sides)} cells",
        "rigid sides": ", ".join(
            side_name(side_names(dim)[name], dim) for name in s["rigid_sides"]
        ),
        "periodic axes": ", ".join(axis_name(AXES.index(name), dim) for name in s["periodic_axes"]),
        "losses": s["attenuation"] and _LOSSES.format(**s["attenuation"]),
        "scheme": f"{s['scheme']}, σ = {s['sigma']:.4g}, {s['stepping']} stepping",
        "solver": s["solver"]
        + f", B⁻¹ by {s['inverse']}" * (not s["inverse"].startswith("nothing")),
        "time step": f"{s['time_step']:.4g} ({limit}), {s['steps']} steps to t = "
        f"{s['end_time']:g} {time}",
        "Courant number": f"{s['courant_number']:.3f}",
        "nodes per wavelength": s["nodes_per_wavelength"]
        and f"{s['nodes_per_wavelength']:.1f} in the shortest",
    }


def format_report(summary: dict[str, Any]) -> str:
    s = summary
    rows = plan_rows(summary) | {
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
    return format_rows(rows)


def format_rows(rows: dict[str, Any]) -> str:
    return "\n".join(f"{name:22}{text}".rstrip() for name, text in rows.items() if text)

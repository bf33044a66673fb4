"""The facts of a run, for summary.json and for the report on the terminal.

The report names the PML (perfectly matched layer) and the CFL (Courant–Friedrichs–Lewy) limit.
"""

from __future__ import annotations

import json
import math
import platform
import shlex
import time
from typing import Any

import numpy as np

from ...accuracy.measure import in_words
from ...discretization.time_steps import Plan
from ...io.blocks import replacing
from ...io.encoding import encoded, inline, stored_problem
from ...jit import cache
from ...parallel.progress import say
from ...parallel.runtime import MPI, PETSc, collective_errors, on_first_rank
from ...problem import fields
from ...problem.boxes import extent
from ...problem.checks import AXES, axis_name, format_shape
from ...problem.medium import law_of
from ...problem.mesh import integrate
from ...problem.printing import Rows as Rows
from ...problem.problem import Problem
from ...problem.receivers import sensors_of
from ...problem.sides import side_name, side_names
from ...results.state import RunState
from ...settings.files import as_words
from ...solver.solver import WaveSolver
from ...steady.stepper import Stepper
from ...version import __version__
from ..inputs.case import Case
from ..inputs.job import Job
from .folder import SUMMARY, OutputFolder

EXPLICIT_METHOD = "an explicit stencil, which is not one of the paper's compact schemes"
_LOSSES = (
    "{law}, with the speeds at the frequency {reference_frequency:g}; {mechanisms} relaxation "
    "mechanisms fit it to {fit_error:.1g}"
)
_NOT_REPEATED = ("wave_output", "wave_overwrite", "wave_restart")


class Clock:
    def __init__(self) -> None:
        self._marks = [self._now()]

    @staticmethod
    def _now() -> np.ndarray:
        return np.array([time.perf_counter(), cache.costs.compiling, cache.costs.loading])

    def begin_steps(self) -> None:
        self._marks.append(self._now())

    def seconds(self) -> dict[str, float]:
        """The times of the set-up, the steps and compiling. Loading kernels counts as set-up."""
        set_up, steps = np.diff([*self._marks, self._now()], axis=0).tolist()
        return {
            "set_up": set_up[0] - set_up[1] + steps[2],
            "steps": steps[0] - steps[1] - steps[2],
            "compiling": set_up[1] + steps[1],
        }


def exact_error(solver: WaveSolver) -> dict[str, float] | None:
    """The error against the exact solution now, in the H_h (discrete L2) and maximum norms."""
    state, problem = solver.getState(), solver.getProblem()
    if problem.exact is None:
        return None
    comm, mesh = state.grid.comm, problem.mesh
    _, box, error = state.own_part()
    with collective_errors(comm):
        if all(extent(box)):
            error = error - fields.sample(
                "The exact solution", problem.exact, mesh, box, state.time
            )
    return {
        "l2": math.sqrt(comm.allreduce(integrate(mesh, error**2, box))),
        "max": float(comm.allreduce(np.abs(error).max(initial=0), op=MPI.MAX)),
    }


def _nodes_per_wavelength(plan: Plan, frequency: float) -> float:
    """The nodes in the shortest wavelength, where a stretched axis has its smallest cells."""
    end = 1 if plan.choices.accuracy is None else 0
    cells = (sizes[end] / a for a, sizes in zip(plan.problem.a, plan.spacings, strict=True))
    return plan.speed_range[0] / frequency / max(cells)


def _losses(state: RunState | Stepper, problem: Problem) -> dict[str, Any] | None:
    planned = state.discretization() or state.pinned()
    fit = planned and planned.relaxation
    if not (fit and (law := law_of(problem))):
        return None
    return {
        "law": f"power {law.power:g}" if law.power else "constant Q",
        "reference_frequency": law.reference / (2 * np.pi),
        "mechanisms": len(fit.frequencies),
        "fit_error": fit.error,
    }


def summarise_plan(state: RunState | Stepper, problem: Problem, case: Case) -> dict[str, Any]:
    """The part of summary.json that is known before the first step."""
    plan, method, mesh = state.plan, state.summary(), problem.mesh
    frequency = case.highest_frequency
    return case.summary(mesh) | {
        "nodes": None if mesh.is_uniform else [x.tolist() for x in mesh.nodes],
        "speed_range": list(plan.speed_range),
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
        "accuracy_after": getattr(state, "accuracy_after", None),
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


def _has_traces(state: object) -> bool:
    return isinstance(state, RunState) and len(state.plan.problem.receivers) > 0


def _measure(s: dict[str, Any], says_whole: bool) -> str:
    """What an error refers to, as words to append."""
    after = s["accuracy_after"]
    if after is None:
        return f", of {in_words(after)}" * says_whole
    return f", of {in_words(after)} {s['time_unit']}".rstrip()


def summarise_run(solver: WaveSolver, case: Case, seconds: dict[str, float]) -> dict[str, Any]:
    state, problem, iterations = solver.getState(), solver.getProblem(), solver.getIterations()
    return summarise_plan(state, problem, case) | {
        "measured_error": state.measured_error,
        "iterations": {
            "mean": iterations.mean(),
            "max": int(iterations.max()),
            "total": int(iterations.sum()),
        },
        "error": exact_error(solver),
        "seconds": seconds,
        **summarise_points(problem),
    }


def summarise_points(problem: Problem) -> dict[str, Any]:
    return {
        "sources": [source.position for source in problem.sources],
        "source_delays": [source.delay for source in problem.sources],
        "source_amplitudes": [source.amplitude for source in problem.sources],
        "receivers": problem.receivers.tolist(),
    }


def _stated(problem: Problem) -> Any:
    """The problem without its arrays, for `load`. Plain receivers have an entry of their own."""
    problem = stored_problem(problem, with_arrays=False)
    if not sensors_of(problem.receivers):
        vars(problem)["receivers"] = None
    return encoded(problem, inline)


def finish(
    job: Job, folder: OutputFolder, problem: Problem, summary: dict[str, Any], rows: Rows
) -> None:
    """Write summary.json and print the report. A folder that has a summary is complete."""
    options = {name: value for name, value in job.options.items() if name not in _NOT_REPEATED}
    command = shlex.join(["cwave", *filter(None, [job.command]), *as_words(options)])
    summary = summary | {"ranks": job.comm.size, "options": options}
    summary["command"] = command if job.is_command else None

    def write() -> None:
        more = {"versions": _versions(), "stated_problem": _stated(problem)}
        with replacing(folder.path / SUMMARY) as path:
            path.write_text(json.dumps(summary | more, indent=2) + "\n")

    if folder.is_taken:
        on_first_rank(job.comm, write)
    if job.is_command:
        print_rows(job.comm, rows | {"results": folder.is_taken and folder.path})


def _versions() -> dict[str, str]:
    from importlib.metadata import version

    return {
        "cwave-petsc": __version__,
        "python": platform.python_version(),
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "mpi": MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0"),
        **{name: version(name) for name in ("numpy", "scipy", "llvmlite")},
        "numba": "not used",  # released summaries have this key
    }


def case_rows(s: dict[str, Any]) -> Rows:
    """The rows that open every report, from a summary."""
    spacing = format_shape([size / n for size, n in zip(s["lengths"], s["cells"], strict=True)])
    mesh = f"{format_shape(s['cells'])} cells of {spacing} {s['length_unit']}".strip()
    mesh += " on average" if s.get("nodes") else ""
    return {"problem": s["problem"], **s["readings"], "mesh": mesh}


def pml_row(pml_cells: list[list[int]]) -> str:
    sides = [
        f"{side_name((axis, end), len(pml_cells))} {cells}"
        for (axis, end), cells in np.ndenumerate(pml_cells)
        if cells
    ]
    return f"PML of thickness {', '.join(sides)} cells" if sides else ""


def plan_rows(s: dict[str, Any], state: RunState | Stepper) -> Rows:
    unit, time, most = s["length_unit"], s["time_unit"], s["stability_limit"]
    limit = most and f"the CFL limit is {most:.4g}"
    if s["watched_for_growth"]:  # no theorem covers the run, so it is not called stable
        limit = f"{limit}, watched for growth" if limit else "watched for growth"
    speeds = "{:.5g} to {:.5g}".format(*s["speed_range"])
    cells = " × ".join(
        " to ".join(dict.fromkeys(f"{h:.3g}" for h in pair)) for pair in s["computed_spacings"]
    )
    dim = len(s["cells"])
    return case_rows(s) | {
        "problem": f"{s['problem']}, speeds {speeds} {unit and f'{unit}/{time}'}",
        "method": state.discretization() and EXPLICIT_METHOD,
        "accuracy": s["accuracy"] and f"{s['accuracy']:g} asked{_measure(s, _has_traces(state))}",
        "computed on": s["accuracy"]
        and f"{format_shape(s['computed_nodes'])} nodes, {cells} {unit}".strip() + " apart",
        "medium": s["sampling"] == "filtered" and "filtered to what the mesh can resolve",
        "absorbing sides": pml_row(s["layers"]),
        "rigid sides": ", ".join(
            side_name(side_names(dim)[name], dim) for name in s["rigid_sides"]
        ),
        "periodic axes": ", ".join(axis_name(AXES.index(name), dim) for name in s["periodic_axes"]),
        "losses": s["attenuation"] and _LOSSES.format(**s["attenuation"]),
        "scheme": f"{s['scheme']}, σ = {s['sigma']:.4g}, {s['stepping']} stepping",
        "solver": s["solver"]
        + f", B⁻¹ by {s['inverse']}" * (not s["inverse"].startswith("nothing")),
        "time step": f"{s['time_step']:.4g} ({limit or 'stable for any step'}), "
        f"{s['steps']} steps to t = {s['end_time']:g} {time}",
        "CFL number": f"{s['courant_number']:.3f} (the Courant number)",
        "nodes per wavelength": s["nodes_per_wavelength"]
        and f"{s['nodes_per_wavelength']:.1f} in the shortest wavelength",
    }


def run_rows(s: dict[str, Any], state: RunState) -> Rows:
    return plan_rows(s, state) | {
        "iterations": s["iterations"]["max"]
        and "{mean:.1f} a step, at most {max}".format(**s["iterations"]),
        **time_rows(s, state.plan, state.grid.comm),
        "error": s["error"] and "{l2:.4e} in the H_h norm, {max:.4e} at most".format(**s["error"]),
    }


def time_rows(s: dict[str, Any], plan: Plan, comm: MPI.Comm) -> Rows:
    return {
        "time": "{steps:.3g} s, after {set_up:.2g} s of set-up".format(**s["seconds"])
        + f", on {count_ranks(comm)}",
        "threads": (threads := plan.choices.threads) > 1 and f"up to {threads} on each rank",
        "compiling": s["seconds"]["compiling"]
        and "{compiling:.2g} s more, which later runs on this machine save".format(**s["seconds"]),
        "measured error": s["measured_error"] is not None
        and f"{s['measured_error']:.2g}{_measure(s, False)}, against an independent, finer run",
    }


def count_ranks(comm: MPI.Comm) -> str:
    return f"{comm.size} rank{'s' * (comm.size > 1)}"


def print_rows(comm: MPI.Comm, rows: Rows) -> None:
    if comm.rank == 0:
        lines = (f"{name:22}{text}".rstrip() for name, text in rows.items() if text)
        say("\n".join(lines))

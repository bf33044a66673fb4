"""`cwave steady`: the field of a continuous wave, with its progress line and its checkpoints."""

from __future__ import annotations

import contextlib
import csv
import dataclasses
import functools
import math
import sys
from typing import Any

import numpy as np

from ...errors import InputError, SolveError
from ...io.blocks import replacing
from ...io.hdf5 import require_h5py, write_hdf5
from ...parallel.runtime import importing, on_first_rank
from ...problem.checks import axis_name
from ...steady.solve import (
    gather_steady,
    load_steady,
    require_field_fits,
    save_steady,
    solve_and_verify,
)
from ...steady.solver import SteadySolver
from ...steady.state import Focus, SteadyState
from ..inputs.case import Case, make_case
from ..inputs.job import Job
from ..outputs import report
from ..outputs.folder import CHECKPOINT, SUMMARY, Contents, OutputFolder
from ..outputs.progress import Checkpointer, Clock, ProgressLine, shows_progress
from ..outputs.results import HDF5, take_folder

_MAPS = ("amplitude", "phase", "intensity", "heat")
_RECEIVERS = "at_receivers.csv"
FILES = Contents(
    (
        SUMMARY, "field.npy", _RECEIVERS, HDF5, "model.png",
        *(f"{name}.{ending}" for name in _MAPS for ending in ("npy", "png")),
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip
_IN_TIME = (
    "snapshots", "animation", "trace_formats", "trace_interval", "times", "time_grading", "ramp",
    "wavelet", "initial", "exact",
)  # fmt: skip


def _result_bytes(case: Case) -> float:
    return math.prod(case.problem.mesh.shape) * (16 + 8 * len(_MAPS) * (1 + case.settings.hdf5))


def _focus(state: SteadyState, case: Case) -> Focus | None:
    """The focus of a transducer or of a steered array, or None."""
    if case.settings.focus or any(one.support for one in state.problem.sources):
        with contextlib.suppress(InputError):
            return state.focus(case.settings.focus)
    return None


def _write_results(state: SteadyState, case: Case, folder: OutputFolder) -> dict[str, Any]:
    """Write the files, on one rank. Returns the figures for the summary."""
    problem, focus = state.problem, _focus(state, case)
    count = 2 if problem.density is None or not case.units else 3 + problem.is_lossy
    maps = {name: getattr(state, name) for name in _MAPS[:count]}
    for name, values in (maps | {"field": state.u}).items():
        folder.save_array(name, values)
    if len(problem.receivers):
        _write_receivers(state, folder)
    if case.settings.hdf5:
        with replacing(folder.path / HDF5) as path:
            write_hdf5(path, problem, case.units, np.empty(0), np.empty(0), maps)
    if case.settings.pictures:
        with importing():
            from ...plots import pictures

        through, unit = focus and focus.position, case.labels[0]
        figures = {
            name: pictures.plot_steady(problem, values, name, unit, through)
            for name, values in maps.items()
        }
        folder.save_figures(figures | {"model": pictures.plot_model(problem, *case.labels)})
    found = focus and {
        "position": focus.position,
        "pressure": focus.pressure,
        "size": [None if np.isnan(x) else x for x in focus.size],
    }
    greatest = {name: float(maps[name].max()) for name in _MAPS[2:count]}
    return {"focus": found, **greatest}


def _write_receivers(state: SteadyState, folder: OutputFolder) -> None:
    values, dim = state.at_receivers, state.mesh.dim
    titles = [*(axis_name(k, dim) for k in range(dim)), "real", "imaginary", "amplitude", "phase"]
    columns = state.problem.receivers, values.real, values.imag, np.abs(values), np.angle(values)
    with replacing(folder.path / _RECEIVERS) as path, path.open("w", newline="") as file:
        csv.writer(file).writerows([titles, *np.column_stack(columns).tolist()])


class _Stop(Exception):
    """Ends the solve after a signal, whose number is its argument."""


class _Watch:
    """Shows the progress, writes checkpoints, and turns a signal into a clean stop."""

    def __init__(self, solver: SteadySolver, job: Job, folder: OutputFolder) -> None:
        self._solver, self._saved_steps = solver, solver.steps
        self._every = job.settings.checkpoint_steps or sys.maxsize
        first, total = solver.progress.periods, solver.first_periods
        self.line = ProgressLine("period", first, total, shows_progress(job))
        write = functools.partial(save_steady, solver)
        self.checkpointer = Checkpointer(job, folder, "solve", write)

    def __call__(self) -> None:
        solver, progress = self._solver, self._solver.progress
        if progress.residual is None:
            self.line(progress.periods)
        else:
            count, wanted = progress.iterations, solver.tolerance(solver.planned.dwell)
            self.line.say(
                f"iteration {count}: residual {progress.residual:.1e}, until {wanted:.1e}"
            )
        is_due, stop = self.checkpointer.poll(solver.steps - self._saved_steps >= self._every)
        if is_due:
            self.checkpointer.save(is_needed=stop > 0)
            self._saved_steps = solver.steps
        if stop:
            raise _Stop(stop)


def steady_case(job: Job) -> Case:
    job.settings.refuse(_IN_TIME, "in a steady state")
    if job.settings.signal not in (None, "harmonic"):
        raise InputError("A steady state's signal is harmonic. Drop -wave_signal.")
    case = make_case(job.settings, job.comm)
    if case.units:
        case.problem = case.problem.replace(units=case.labels)
    return case


def steady(job: Job, folder: OutputFolder) -> int:
    clock, comm, case = Clock(), job.comm, steady_case(job)
    if case.settings.hdf5:
        require_h5py()
    with SteadySolver(case.problem, comm) as solver:
        require_field_fits(solver)
        if path := take_folder(case.settings, folder, _result_bytes(case), comm):
            load_steady(solver, path)
        watch = solver.monitor = _Watch(solver, job, folder)
        clock.begin_steps()
        try:
            with watch.line:
                error = solve_and_verify(solver)
        except _Stop as stop:
            return watch.checkpointer.report_stop(stop.args[0], f"{solver.steps} steps")
        except SolveError as failure:
            if not solver.has_run_out:
                raise
            watch.checkpointer.save(is_needed=False)
            raise SolveError(f"{failure}{folder.restart_hint}") from None
        state = gather_steady(solver, error)
        summary = summarise_plan(solver, case) | report.summarise_points(state.problem)
        summary |= {"measured_error": error, "seconds": clock.seconds()}
        summary["steady"] |= dataclasses.asdict(solver.progress) | {"steps": state.steps}
        rows = plan_rows(summary, solver)
        rows["KSP"] = f"{solver.krylov.kind}, to the residual {solver.progress.residual:.1e}"
        rows["iterations"] = f"{state.iterations}, with {state.steps} time steps in all"
        rows |= report.time_rows(summary, solver.stepper.plan, comm)
    summary["steady"] |= on_first_rank(comm, lambda: _write_results(state, case, folder))
    report.finish(job, folder, summary, rows | _result_rows(summary))
    return 0


def summarise_plan(solver: SteadySolver, case: Case) -> dict[str, Any]:
    """The part of summary.json that is known before the solve. Its steps are those of a period."""
    own = {
        "frequency": solver.problem.highest_frequency,
        "ksp": solver.krylov.kind,
        "periods_per_iteration": solver.periods,
        "blur": solver.blur,
    }
    return report.summarise_plan(solver.stepper, solver.given, case) | {"steady": own}


def plan_rows(s: dict[str, Any], solver: SteadySolver) -> report.Rows:
    rows, own = report.plan_rows(s, solver.stepper), s["steady"]
    rows["time step"] = str(rows["time step"]).partition(" steps to")[0] + " steps in a period"
    return rows | {
        "steady state": "by WaveHoltz, which is not the paper's, with "
        f"{own['periods_per_iteration']} period{'s' * (own['periods_per_iteration'] > 1)} "
        "in an iteration",
        "near the sources": f"the field is smoothed within {own['blur']:.2g} {s['length_unit']}",
        "KSP": own["ksp"],
    }


def _result_rows(s: dict[str, Any]) -> report.Rows:
    own, unit, rows = s["steady"], s["length_unit"], report.Rows()
    if focus := own["focus"]:
        place = ", ".join(f"{round(x, _decimals(s)) + 0:.12g}" for x in focus["position"])
        widths = " × ".join("(past the box)" if x is None else f"{x:.3g}" for x in focus["size"])
        rows["focus"] = f"at ({place}) {unit}, with the amplitude {focus['pressure']:.4g}"
        across = " and across it" * (len(focus["size"]) > 1)
        rows["−6 dB size"] = f"{widths} {unit}, along the beam{across}"
    if "intensity" not in own:
        return rows | {"intensity": "needs -wave_density, in kg/m³"}
    rows["intensity"] = f"up to {own['intensity'] / 1e4:.4g} W/cm² anywhere, if the field is in Pa"
    return rows | {"heat": "heat" in own and f"up to {own['heat'] / 1e6:.4g} W/cm³"}


def _decimals(s: dict[str, Any]) -> int:
    """Enough for a tenth of a cell."""
    cell = min(size / count for size, count in zip(s["lengths"], s["cells"], strict=True))
    return max(math.ceil(-math.log10(cell / 10)), 0)

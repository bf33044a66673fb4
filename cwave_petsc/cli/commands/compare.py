"""`cwave compare`: one problem solved by several KSPs or options files, side by side."""

from __future__ import annotations

import csv
import dataclasses
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ...errors import InputError, WaveError
from ...io.blocks import replacing
from ...krylov.krylov import Krylov
from ...runtime import MPI, PETSc, on_first_rank
from ...settings.database import Database, lent
from ...settings.files import Options, options_folder, parse_options
from ...settings.table import OPTIONS, SOLVER_OPTIONS
from ...solver.compact.resampled_state import ResampledState
from ...solver.compact.state import CompactState
from ...solver.solver import WaveSolver
from ..inputs.case import Case, make_case, set_up
from ..inputs.job import Job
from ..outputs.folder import Contents, OutputFolder
from ..outputs.report import exact_error

FILES = Contents(("compare.csv", "residuals.csv", "residuals.png"))
_DEFAULT = ("leja", "fused", "richardson", "chebyshev", "nstep", "steepest_descent", "cg")
_COLUMNS = {
    "steps": "d", "mean_iterations": ".2f", "max_iterations": "d", "operator_applications": "d",
    "set_up_seconds": ".3f", "seconds": ".3f",
}  # fmt: skip


@dataclass
class _Trial:
    name: str
    figures: dict[str, float] = field(default_factory=dict)
    residuals: list[float] = field(default_factory=list)
    spectrum: tuple[float, float] | None = None
    failure: str = ""


def _variant_options(variant: str) -> tuple[Options, list[Path]]:
    """A variant's options and files. Each of its parts is an options file, or else a KSP type."""
    kinds = {value for name, value in vars(PETSc.KSP.Type).items() if name.isupper()}
    words = []
    for part in variant.split("+"):
        is_file = Path(part).is_file() or (options_folder() / f"{part}.opts").is_file()
        words += ["-ksp_type" if part in kinds and not is_file else "-options_file", part]
    files: list[Path] = []
    options = parse_options(words, "-wave_compare", files)
    for name in options:
        if name.startswith("wave_") and name[5:] in OPTIONS.keys() - SOLVER_OPTIONS.keys():
            raise InputError(f"{variant} sets -{name}, but the variants must share one problem.")
    return options, files


def compare(job: Job, folder: OutputFolder) -> int:
    settings, comm, names = job.settings, job.comm, job.settings.compare or _DEFAULT
    variants = on_first_rank(comm, lambda: {name: _variant_options(name) for name in names})
    files = job.options_files + [file for _, own in variants.values() for file in own]
    for options in [job.options, *(options for options, _ in variants.values())]:
        folder.protect_inputs(dataclasses.replace(job, options=options, options_files=files))
    case = make_case(settings, comm)
    # Without an exact solution, the error is the distance from a tight solve.
    with lent({"ksp_rtol": "1e-13"}), WaveSolver(case.problem, comm=comm) as reference:
        set_up(reference, case, comm)
        folder.take()
        target = None
        if case.exact is None:
            reference.solve()
            target = reference.getState().field().copy()

    columns = _COLUMNS | {"error" if target is None else "difference": ".4e"}
    width = max(map(len, [*variants, "variant"]))
    say = PETSc.Sys.Print
    say("  ".join([f"{'variant':{width}}", *(f"{name:>10}" for name in columns)]))
    trials = []
    for name, (variant, _) in variants.items():
        trials.append(trial := _Trial(name))
        try:
            with lent(variant):
                Database().read(settings)  # which refuses a bad value
                _measure(trial, case, target, comm)
            cells = [
                f"{trial.figures[key]:>{max(len(key), 10)}{form}}" for key, form in columns.items()
            ]
        except WaveError as error:
            trial.failure, cells = str(error), [f"failed: {error}"]
        say("  ".join([f"{name:{width}}", *cells]))
    if target is not None:
        target.destroy()
    on_first_rank(comm, lambda: _write(folder, trials, list(columns)))
    say(f"results in {folder.path}")
    return int(any(trial.failure for trial in trials))


def _krylov(solver: WaveSolver) -> Krylov | None:
    state = solver.getState()
    state = state.inner if isinstance(state, ResampledState) else state
    return state.integrator.krylov if isinstance(state, CompactState) and state.ksp() else None


def _applications(solver: WaveSolver) -> int:
    """An assembled matrix does not count its products, so PETSc's log does, on all levels."""
    krylov = _krylov(solver)
    if krylov is None or krylov.shell is None:
        return 0
    if not krylov.is_assembled():
        return krylov.shell.applications
    return int(PETSc.Log.Event("MatMult").getPerfInfo(PETSc.Log.Stage("Wave steps").id)["count"])


def _measure(trial: _Trial, case: Case, target: PETSc.Vec | None, comm: MPI.Comm) -> None:
    PETSc.Log.begin()
    with WaveSolver(case.problem, comm=comm) as solver:  # to load the kernels off the clock
        set_up(solver, case, comm)
        solver.step()
    with WaveSolver(case.problem, comm=comm) as solver:
        start = time.perf_counter()
        set_up(solver, case, comm)
        krylov, steps = _krylov(solver), solver.getState().plan.schedule.steps
        before, begun = _applications(solver), time.perf_counter()
        solver.solve(steps - 1)
        if krylov and krylov.iteration.is_exact:
            solver.getKSP().setMonitor(lambda ksp, count, norm: trial.residuals.append(norm))
        solver.solve()
        seconds, iterations = time.perf_counter() - begun, solver.getIterations()
        figures = (steps, iterations.mean(), int(iterations.max()), _applications(solver) - before)
        trial.figures = dict(zip(_COLUMNS, (*figures, begun - start, seconds), strict=True))
        trial.spectrum = krylov.spectrum() if krylov and krylov.iteration.has_own_pc else None
        if error := exact_error(solver, case):
            trial.figures["error"] = error["l2"]
        elif target is not None:
            solution = solver.getState().field()
            if solution.getSizes()[1] != target.getSizes()[1]:
                raise InputError("Its absorbing layers (PML) differ from the command line's.")
            solution.axpy(-1.0, target)
            trial.figures["difference"] = solution.norm() / (target.norm() or 1.0)


def _write(folder: OutputFolder, trials: list[_Trial], columns: list[str]) -> None:
    from ...plots.residuals import plot_residuals

    tables: list[list[Any]] = [
        [["variant", *columns, "failure"]]
        + [[t.name, *(t.figures.get(name, "") for name in columns), t.failure] for t in trials],
        [["variant", "iteration", "residual"]]
        + [[t.name, count, norm] for t in trials for count, norm in enumerate(t.residuals)],
    ]
    for name, rows in zip(FILES.results, tables, strict=False):
        with replacing(folder.path / name) as new, new.open("w", newline="", encoding="utf-8") as f:
            csv.writer(f).writerows(rows)
    spectrum = next((trial.spectrum for trial in trials if trial.spectrum), None)
    histories = {trial.name: trial.residuals for trial in trials}
    folder.save_figures({"residuals": plot_residuals(histories, spectrum)})

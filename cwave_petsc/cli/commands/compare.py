"""`cwave compare`: one problem by several KSPs, optimizers or options files, side by side."""

from __future__ import annotations

import contextlib
import dataclasses
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...compact.krylov.step_solver import StepSolver
from ...compact.run.state import CompactState
from ...errors import InputError, WaveError, warn
from ...io.tables import Column, write_csv, write_latex
from ...jobs.inputs.case import Case, CaseSolver, make_case
from ...jobs.inputs.job import Job
from ...jobs.outputs.folder import Contents, OutputFolder
from ...jobs.outputs.report import exact_error
from ...jobs.steady import steady_case
from ...parallel.progress import say, working
from ...parallel.runtime import MPI, PETSc, on_first_rank
from ...results.resampling import gather_part
from ...settings.database import Database, temporary_options, unused, unused_message
from ...settings.files import Options
from ...settings.table import OPTIONS, OWN_OPTIONS
from ...settings.values import NUMBER
from ...settings.variants import variant_options
from ...solver.solver import WaveSolver
from ...steady.krylov import PREFIX
from ...steady.solver import SteadySolver
from ...survey.imaging import fwi
from ...survey.imaging.optimizer import GRADIENT_TYPES, NEWTON_TYPES
from .invert import arguments, bounded_survey
from .survey_job import SurveyJob

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = Contents(
    (
        "compare.csv", "compare.tex", "compare_seconds.png", "compare_sweep.png", "residuals.csv",
        "residuals.png",
    )
)  # fmt: skip
# These options choose the kind of comparison, or its folder.
_NEVER_SWEPT = {"problem", "steady", "data", "shots", "output", "overwrite", "restart"}
_HEADINGS = {
    "mean_iterations": "mean iter.", "max_iterations": "max iter.", "set_up_seconds": "set-up (s)",
    "operator_applications": "products", "seconds": "time (s)",
}  # fmt: skip
_DEFAULT = ("leja", "fused", "richardson", "chebyshev", "nstep", "steepest_descent", "cg")
_COLUMNS = {
    "steps": "d", "mean_iterations": ".2f", "max_iterations": "d", "operator_applications": "d",
    "set_up_seconds": ".3f", "seconds": ".3f",
}  # fmt: skip
_STEADY_DEFAULT = ("stepping", "gmres", "lgmres", "bcgs")
_STEADY_COLUMNS = {
    "iterations": "d", "periods_each": "d", "steps": "d", "set_up_seconds": ".3f",
    "seconds": ".3f", "difference": ".4e",
}  # fmt: skip
_FWI = "fwi_"  # the prefix of the optimizers' options files
_FWI_COLUMNS = {
    "iterations": "d", "evaluations": "d", "solves": ".1f", "misfit": ".4e", "share": ".4e",
    "seconds": ".3f",
}  # fmt: skip


@dataclass
class _Trial:
    name: str
    value: str  # of the option that is swept, if one is
    figures: dict[str, float] = field(default_factory=dict)
    residuals: list[float] = field(default_factory=list)
    solves: list[float] = field(default_factory=list)  # at each of an inversion's residuals
    spectrum: tuple[float, float] | None = None
    failure: str = ""


class _Race(NamedTuple):
    columns: dict[str, str]  # with their formats
    measure: Callable[[_Trial], None]
    title: str  # of the picture


def compare(job: Job, folder: OutputFolder) -> int:
    settings, comm = job.settings, job.comm
    prefix = _FWI if settings.data or settings.shots else PREFIX * settings.steady
    usual, begin = {
        "": (_DEFAULT, _race_in_time),
        PREFIX: (_STEADY_DEFAULT, _race_of_steady_states),
        _FWI: (("lbfgs", "cg", "newton"), _race_of_optimizers),
    }[prefix]
    names = settings.compare or usual
    optimizers = (*GRADIENT_TYPES, *NEWTON_TYPES) if prefix == _FWI else ()
    found = on_first_rank(comm, lambda: {x: variant_options(x, prefix, optimizers) for x in names})
    folder.protect_variants(found.values())
    variants = {name: options for name, (options, _) in found.items()}
    for name, options in variants.items() if prefix == _FWI else ():
        if overruled := [f"-{x}" for x in options if job.options.get(x, options[x]) != options[x]]:
            warn(
                f"The variant {name} runs with its own {', '.join(overruled)}, and not with yours."
            )

    def show(line: str) -> None:
        if comm.rank == 0:
            say(line)

    trials: list[_Trial] = []
    races: list[_Race] = []
    for value, (swept, at_value) in _sweep(job, folder, prefix).items():
        with temporary_options(swept), begin(at_value, folder) as race:
            if not races:
                show(_line(variants, job, "variant", _swept_name(job), _heads(race)))
            races.append(race)
            for name, options in variants.items():
                trials.append(trial := _Trial(name, value))
                own = {key: text for key, text in options.items() if key not in swept}
                with working(name):
                    cells = _run(race, trial, own, at_value)
                show(_line(variants, job, name, value, cells))
            if left := unused(swept):
                raise InputError(f"-wave_sweep changes nothing. {unused_message(left)}")
    columns = {name: form for race in races for name, form in race.columns.items()}
    on_first_rank(comm, lambda: _write(folder, trials, columns, races[0].title, _swept_name(job)))
    show(f"results in {folder.path}")
    return int(any(trial.failure for trial in trials))


def _swept_name(job: Job) -> str:
    return job.settings.sweep[0] if job.settings.sweep else ""


def _sweep(job: Job, folder: OutputFolder, prefix: str) -> dict[str, tuple[Options, Job]]:
    """For each value of -wave_sweep, the option and the job with it; without it, the job alone."""
    if job.settings.sweep is None:
        return {"": ({}, job)}
    name, values = job.settings.sweep
    name = f"wave_{name}" if name in OPTIONS else name
    fixed = {option.name for options in OWN_OPTIONS.values() for option in options} | _NEVER_SWEPT
    if prefix == _FWI:
        fixed -= {option.name for option in OWN_OPTIONS["invert"]} - _NEVER_SWEPT
    if name.removeprefix("wave_") in fixed or name == "options_file":
        raise InputError(f"-wave_sweep cannot change -{name} here. Sweep another option.")
    found: dict[str, tuple[Options, Job]] = {}
    for value in values:
        with temporary_options({name: value}):
            Database().refuse_misspelt()
            settings = Database().read(job.settings)
        at_value = dataclasses.replace(job, settings=settings, options=job.options | {name: value})
        folder.protect_inputs(at_value)
        found[value] = {name: value}, at_value
    return found


def _heads(race: _Race) -> list[str]:
    return [f"{name:>10}" for name in race.columns]


def _line(variants: Iterable[str], job: Job, variant: str, value: str, cells: list[str]) -> str:
    """A line of the printed table, which has a column for the value if an option is swept."""
    labels = [variant.ljust(max(map(len, [*variants, "variant"])))]
    if sweep := job.settings.sweep:
        labels.append(value.rjust(max(map(len, [sweep[0], *sweep[1]]))))
    return "  ".join([*labels, *cells])


def _run(race: _Race, trial: _Trial, options: Options, job: Job) -> list[str]:
    """Measure one trial, and return its cells of the printed table."""
    try:
        with temporary_options(options):
            Database().read(job.settings)  # which refuses a bad value
            race.measure(trial)
    except WaveError as error:
        trial.failure = str(error)
        return [f"failed: {error}"]
    return [f"{trial.figures[key]:>{max(len(key), 10)}{x}}" for key, x in race.columns.items()]


def _take(folder: OutputFolder) -> None:
    if not folder.is_taken:  # as it is from a sweep's second value on
        folder.take()


@contextlib.contextmanager
def _race_of_steady_states(job: Job, folder: OutputFolder) -> Iterator[_Race]:
    """Compare steady solves. Each `difference` is from the solve with the user's options."""
    problem, comm = steady_case(job).problem, job.comm
    with SteadySolver(problem, comm) as first:  # which also loads the kernels off the clock
        _take(folder)
        first.solve()
        target = first.field()[0]

    def measure(trial: _Trial) -> None:
        start = time.perf_counter()
        with SteadySolver(problem, comm) as solver:
            solver.set_up(first.planned)
            begun = time.perf_counter()
            solver.krylov.ksp.setMonitor(lambda ksp, count, norm: trial.residuals.append(norm))
            solver.solve()
            seconds, field = time.perf_counter() - begun, solver.field()[0]
            counts = solver.progress.iterations, solver.periods, solver.steps
        true, found = (gather_part(comm, part) for part in (target, field))
        difference = np.linalg.norm(found - true) / np.linalg.norm(true)
        figures = *counts, begun - start, seconds, float(difference)
        trial.figures = dict(zip(_STEADY_COLUMNS, figures, strict=True))

    yield _Race(_STEADY_COLUMNS, measure, "The steady state's solve")


@contextlib.contextmanager
def _race_of_optimizers(call: Job, folder: OutputFolder) -> Iterator[_Race]:
    """Compare inversions. `share` is of the last band's first misfit; `solves` are per shot."""
    call.settings.refuse(["restart"], "in cwave compare, which keeps no iterations")
    if "tao_type" in call.options:
        raise InputError("Each variant has its own -tao_type. Name them with -wave_compare.")
    job = SurveyJob(call, folder)
    with bounded_survey(job) as survey:
        observed, given, start = job.observed(survey), arguments(job), survey.vec()
        _take(folder)

        def measure(trial: _Trial) -> None:
            begun, found = time.perf_counter(), fwi.invert(survey, observed, start, **given)
            assert found.solves is not None
            trial.residuals, trial.solves = found.misfits.tolist(), found.solves.tolist()
            first, last = found.misfits[found.bands == found.bands[-1]][[0, -1]]
            counts = found.misfits.size - len(set(found.bands)), found.evaluations, trial.solves[-1]
            figures = *counts, last, last / (first or 1), time.perf_counter() - begun
            trial.figures = dict(zip(_FWI_COLUMNS, figures, strict=True))
            for vector in (found.speed, found.density, found.quality):
                if vector is not None:
                    vector.destroy()

        yield _Race(_FWI_COLUMNS, measure, "")
        start.destroy()


@contextlib.contextmanager
def _race_in_time(job: Job, folder: OutputFolder) -> Iterator[_Race]:
    """Compare runs in time, by their error or their difference from a tightly solved run."""
    comm, case, target = job.comm, make_case(job.settings, job.comm), None
    # A sweep may pass the CFL limit of the command line's scheme, which only some variants share.
    if case.problem.exact is None or not job.settings.sweep:
        with temporary_options({"ksp_rtol": "1e-13"}), CaseSolver(case, comm) as reference:
            reference.set_up_from_options()
            _take(folder)
            if case.problem.exact is None:
                reference.solve()
                target = reference.getState().field().copy()
    _take(folder)
    columns = _COLUMNS | {"error" if target is None else "difference": ".4e"}
    yield _Race(columns, lambda trial: _measure(trial, case, target, comm), "The last step's solve")
    if target is not None:
        target.destroy()


def _krylov(solver: WaveSolver) -> StepSolver | None:
    state = solver.getState()
    return state.integrator.krylov if isinstance(state, CompactState) and state.ksp() else None


def _applications(solver: WaveSolver) -> int:
    """The operator's products so far. For an assembled matrix, PETSc's log counts them."""
    krylov = _krylov(solver)
    if krylov is None or krylov.shell is None:
        return 0
    if not krylov.is_assembled():
        return krylov.shell.applications
    return int(PETSc.Log.Event("MatMult").getPerfInfo(PETSc.Log.Stage("Wave steps").id)["count"])


def _measure(trial: _Trial, case: Case, target: PETSc.Vec | None, comm: MPI.Comm) -> None:
    PETSc.Log.begin()
    with CaseSolver(case, comm) as solver:  # to load the kernels off the clock
        solver.set_up_from_options()
        solver.step()
    with CaseSolver(case, comm) as solver:
        start = time.perf_counter()
        solver.set_up_from_options()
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
        if error := exact_error(solver):
            trial.figures["error"] = error["l2"]
        elif target is not None:
            solution = solver.getState().field()
            if solution.getSizes()[1] != target.getSizes()[1]:
                raise InputError("Its absorbing layers (PML) differ from the command line's.")
            solution.axpy(-1.0, target)
            trial.figures["difference"] = solution.norm() / (target.norm() or 1.0)


def _write(
    folder: OutputFolder, trials: list[_Trial], forms: dict[str, str], title: str, swept: str
) -> None:
    """Write the tables and the pictures. `swept` names the option of -wave_sweep, or is ""."""
    swept = f"wave_{swept}" if swept in forms else swept  # "steps" is a column already
    labels = ["variant", swept] if swept else ["variant"]
    rows = [
        {"variant": t.name, swept: t.value, **t.figures, "failure": t.failure} for t in trials
    ]  # fmt: skip
    write_csv(folder.path / "compare.csv", [*labels, *forms, "failure"], rows)
    columns = [Column("variant", "s"), *(Column(name, "") for name in labels[1:])]
    columns += [Column(name, form, _HEADINGS.get(name, "")) for name, form in forms.items()]
    write_latex(folder.path / "compare.tex", columns, {"": rows})
    history = [
        {"variant": t.name, swept: t.value, "iteration": count, "residual": norm}
        | ({"solves": t.solves[count]} if t.solves else {})
        for t in trials
        for count, norm in enumerate(t.residuals)
    ]
    is_fwi = forms == _FWI_COLUMNS
    names = [*labels, "iteration", "residual", *["solves"] * is_fwi]
    write_csv(folder.path / "residuals.csv", names, history)
    named = {f"{t.name}, {t.value}" if swept else t.name: t for t in trials}
    figures = _curves(trials, forms, swept)
    if is_fwi:
        from ...plots.imaging import plot_race

        raced = {name: (t.solves, t.residuals) for name, t in named.items() if t.solves}
        figures["residuals"] = plot_race(raced)
    else:
        from ...plots.pictures import plot_residuals

        # The theorems' rates differ from one value of a sweep to the next.
        spectrum = None if swept else next((t.spectrum for t in trials if t.spectrum), None)
        histories = {name: trial.residuals for name, trial in named.items()}
        figures["residuals"] = plot_residuals(histories, spectrum, title)
    folder.save_figures(figures)


def _curves(trials: list[_Trial], columns: Collection[str], swept: str) -> dict[str, Figure]:
    """The error against the run time; and the error and the costs against a swept option."""
    from ...plots.curves import Curves, plot_curves

    def curves(y: str, x: Callable[[_Trial], float | str]) -> Curves:
        done = {t.name: [u for u in trials if u.name == t.name and y in u.figures] for t in trials}
        return {name: ([*map(x, own)], [t.figures[y] for t in own]) for name, own in done.items()}

    error = next(name for name in ("error", "difference", "misfit") if name in columns)
    by_time = {error: curves(error, lambda trial: trial.figures["seconds"])}
    figures = {"compare_seconds": plot_curves(by_time, "run time (s)")}
    if swept:
        places: dict[str, float | str] = {trial.value: trial.value for trial in trials}
        with contextlib.suppress(ValueError):
            places = {value: NUMBER.parse(value) for value in places}
        shown = [x for x in (error, "mean_iterations", "iterations", "seconds") if x in columns]
        panels = {y.replace("_", " "): curves(y, lambda trial: places[trial.value]) for y in shown}
        figures["compare_sweep"] = plot_curves(
            panels, swept.removeprefix("wave_"), counts=("mean iterations", "iterations")
        )
    return figures

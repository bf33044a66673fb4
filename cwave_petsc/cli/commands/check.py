"""`cwave check`: read and plan a run or a survey, estimate its cost, and take no step."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...accuracy.survey_analysis import with_all_shots
from ...errors import InputError, warn
from ...io.checkpoint import load_checkpoint
from ...jobs import steady
from ...jobs.inputs.case import Case, CaseSolver, make_case
from ...jobs.inputs.job import Job
from ...jobs.outputs import report, results
from ...jobs.outputs.folder import Contents, OutputFolder
from ...jobs.outputs.steady import plan_rows, summarise_plan
from ...parallel.runtime import MPI, on_first_rank
from ...problem.problem import Problem
from ...settings.table import INVERSION_OPTIONS
from ...solver.preview import Preview
from ...steady.explicit import PreviewedStepper
from ...steady.krylov import LEAST_VECTORS
from ...steady.solver import SteadySolver
from ...survey.engine import Engine
from ...survey.misfits import misfit_named
from ...survey.observed import Observed, sampled_wavelet
from .invert import bounded_survey
from .migrate import time_reversal
from .survey import survey_and_formats
from .survey_job import SurveyJob, grid_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = Contents(("check.png", "check_data.png"), default_folder="cwave-check")
_ESTIMATED = "the time step and the time, on a small box around the fastest medium"


def check(job: Job, folder: OutputFolder) -> int:
    is_survey = job.settings.shots or job.settings.data
    single = _check_steady if job.settings.steady else _check_run
    pictures: dict[str, Callable[[], Figure]] = {}
    case, problem, rows = _check_survey(job, folder, pictures) if is_survey else single(job)
    folder.take(overwrites=True)

    def draw() -> None:
        from ...plots.pictures import plot_model

        others = {name: plot() for name, plot in pictures.items()}
        folder.save_figures({"check": plot_model(case.labelled(problem)), **others})

    on_first_rank(job.comm, draw)
    drawn = " and ".join(f"{folder.path / name}.png" for name in ("check", *pictures))
    report.print_rows(job.comm, rows | {"picture": drawn})
    return 0


def _check_run(job: Job) -> tuple[Case, Problem, report.Rows]:
    comm, only_checks = job.comm, job.settings.restart is None
    case = make_case(job.settings, comm, only_checks=only_checks)
    with CaseSolver(case, comm, only_checks) as solver:
        solver.set_up_from_options()
        results.trace_formats(case, solver.getState().plan, comm)
        if checkpoint := _look_into_folder(job):
            load_checkpoint(solver, checkpoint)
        state = solver.getState()
        left = 1 - state.step_number / state.plan.schedule.steps
        duration = _duration(comm.allreduce(state.expected_seconds(), op=MPI.MAX) * left)
        rows = report.plan_rows(report.summarise_plan(state, solver.getProblem(), case), state) | {
            "memory": f"about {_size(state.plan.memory)} of arrays, over all ranks",
            "disk": f"about {_size(results.result_bytes(case, state.plan))}",
            "time": f"roughly {duration} of steps, on {report.count_ranks(comm)} of this machine",
            "estimated": isinstance(state, Preview) and _ESTIMATED,
        }
        return case, solver.getProblem(), rows


def _check_steady(job: Job) -> tuple[Case, Problem, report.Rows]:
    case = steady.steady_case(job, only_checks=True)
    with SteadySolver(case.problem, job.comm, only_checks=True) as solver:
        stepper, on = solver.stepper, f"on {report.count_ranks(job.comm)} of this machine"
        seconds = job.comm.allreduce(stepper.seconds_per_step(), op=MPI.MAX)
        vector = 8 * job.comm.allreduce(stepper.size)
        memory = stepper.plan.memory + LEAST_VECTORS * vector
        basis = f"adds {_size(vector)} in each iteration, up to half of the free memory"
        may_switch = solver.krylov.may_switch
        rows = plan_rows(summarise_plan(solver, case), solver) | {
            "memory": f"at least {_size(memory)} of arrays, over all ranks",
            "GMRES": (may_switch or solver.krylov.kind.endswith("gmres"))
            and "takes over if the waves linger, and then " * may_switch + basis,
            "time": f"roughly {_duration(seconds * solver.expected_steps)} of steps, {on}",
            "estimated": isinstance(stepper, PreviewedStepper) and _ESTIMATED,
        }
        return case, solver.given, rows


def _look_into_folder(job: Job) -> str | None:
    """Warn if the run could not take its folder, and return the checkpoint that it would load."""
    settings = job.settings
    try:
        folder = OutputFolder(job, results.FILES)
        if settings.restart is None and not settings.overwrite:
            on_first_rank(job.comm, folder.require_free)
    except InputError as error:
        warn(f"The run would be refused. {error}")
        return None
    return on_first_rank(job.comm, lambda: results.checkpoint_to_load(settings, folder))


def _plot_data(job: SurveyJob, observed: Observed, times: np.ndarray) -> Figure:
    """The middle shot's gather, as it is read and as it is prepared."""
    from ...plots.imaging import plot_preparation

    assert job.points.data is not None
    prepare = observed.preparing(number := len(observed) // 2)
    gathers = (
        np.nan_to_num(job.points.data.traces[number], False, 0, 0, 0),
        prepare(observed[number]),
    )
    wavelet = not job.settings.time_reversal and sampled_wavelet(job.points.shots[number], times)
    samples = wavelet(np.arange(wavelet.start, times[-1], times[1])) if wavelet else None
    title = f"Shot {job.points.numbers[number]}"
    return plot_preparation(times, gathers, prepare.weights, samples, title, job.case.labels[1])


def _check_survey(
    call: Job, folder: OutputFolder, pictures: dict[str, Callable[[], Figure]]
) -> tuple[Case, Problem, report.Rows]:
    job = SurveyJob(call, folder)
    if job.settings.time_reversal:
        return _check_time_reversal(job, pictures)
    with _planned_survey(job) as survey:
        if job.settings.data:
            observed = job.observed(survey)
            misfit_named(job.settings.misfit)
            pictures["check_data"] = functools.partial(_plot_data, job, observed, survey.times)
            job.water_mask()
        plan = survey.description()
        memory = f"about {_size(plan['array_bytes'])} of arrays on each rank"
        if budget := plan.get("budget_bytes"):
            memory += f", and up to {_size(budget)} with the stored wavefield of RTM or FWI"
        rows = job.rows(survey) | {
            "memory": memory,
            "time": f"at most roughly {_duration(survey.expected_seconds())} to record it once",
        }
        return job.case, with_all_shots(survey.problem, survey.shots), rows


def _check_time_reversal(
    job: SurveyJob, pictures: dict[str, Callable[[], Figure]]
) -> tuple[Case, Problem, report.Rows]:
    with time_reversal(job) as (propagators, observed):
        times = propagators.plan.timeline.times
        pictures["check_data"] = functools.partial(_plot_data, job, observed, times)
        planned = propagators.description()
        seconds = job.comm.allreduce(propagators.seconds_per_shot(), MPI.MAX)
    rows = job.rows(None) | grid_rows(planned)
    rows["memory"] = f"about {_size(planned['array_bytes'])} of arrays on each rank"
    rows["time"] = f"roughly {_duration(seconds)} for each run of the waves, forward or back"
    return job.case, job.problem.replace(receivers=job.points.shots[0].receivers), rows


def _planned_survey(job: SurveyJob) -> Engine:
    """The survey as it would be planned by the command to which the options belong."""
    if any(map(job.settings.has, INVERSION_OPTIONS)):
        return bounded_survey(job)
    return job.engine() if job.settings.data else survey_and_formats(job)[0]


def _size(size: float) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def _duration(seconds: float) -> str:
    size, name = next(one for one in ((3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * one[0])
    return f"{float(f'{seconds / (size or 1):.2g}'):g} {name}"

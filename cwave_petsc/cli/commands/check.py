"""`cwave check`: all of a run but its steps."""

from __future__ import annotations

from pathlib import Path

from ...errors import InputError, warn
from ...imaging.survey import Survey
from ...io.blocks import replacing
from ...io.checkpoint import load_checkpoint
from ...planning.accuracy.survey_analysis import with_all_shots
from ...problem.problem import Problem
from ...runtime import MPI, on_first_rank
from ...settings.files import Options
from ...settings.table import Settings
from ...solver.solver import WaveSolver
from ..inputs.case import Case, make_case, set_up
from ..inputs.shots import refuse
from ..outputs.folder import CHECKPOINT, RUN_FILES, make_folder, refuse_earlier
from ..outputs.report import format_rows, plan_rows, summarise_plan
from ..outputs.results import result_bytes, trace_formats
from .invert import bounded_survey
from .survey import usual_survey
from .survey_job import SurveyJob

_PICTURE, _FOLDER = "check.png", "cwave-check"


def check(settings: Settings, options: Options, comm: MPI.Comm) -> int:
    if settings.shots or settings.data:
        return _check_survey(settings, options, comm)
    case = make_case(settings, comm)
    with WaveSolver(case.problem, comm=comm) as solver:
        set_up(solver, case, comm)
        trace_formats(case, solver.getState().plan)
        if restart := on_first_rank(comm, lambda: _checkpoint(settings)):
            load_checkpoint(solver, restart)
        picture = on_first_rank(comm, lambda: _draw(case, solver.getProblem()))
        state = solver.getState()
        left = 1 - state.step_number / state.plan.schedule.steps
        seconds = comm.allreduce(state.expected_seconds(), op=MPI.MAX) * left
        ranks = f"{comm.size} rank{'s' * (comm.size > 1)}"
        rows = plan_rows(summarise_plan(solver, case)) | {
            "memory": f"about {_size(state.plan.memory)} of arrays, over all ranks",
            "disk": f"about {_size(result_bytes(case, state.plan))}",
            "time": f"roughly {_duration(seconds)} of steps, on {ranks} of this machine",
            "picture": str(picture),
        }
    if comm.rank == 0:
        print(format_rows(rows), flush=True)
    return 0


def _check_survey(settings: Settings, options: Options, comm: MPI.Comm) -> int:
    refuse(settings, ["time_reversal"], "in cwave check")
    job = SurveyJob("check", settings, options, comm)
    with _planned_survey(job) as survey:
        if settings.data:
            survey.checked(job.points.data.gathers)
            job.water()
        problem = with_all_shots(survey.problem, survey.shots)
        picture, plan = on_first_rank(comm, lambda: _draw(job.case, problem)), survey.plan()
        rows = job.rows(survey) | {
            "memory": f"about {_size(plan['array_bytes'])} of arrays on each rank, and up to "
            f"{_size(plan['budget_bytes'])} with an adjoint's tape",
            "time": f"at most roughly {_duration(survey.expected_seconds())} to record it once",
            "picture": str(picture),
        }
    if comm.rank == 0:
        print(format_rows(rows), flush=True)
    return 0


def _planned_survey(job: SurveyJob) -> Survey:
    """That of the command to which the options belong."""
    if job.settings.speed_bounds or job.settings.bands:
        return bounded_survey(job)
    return job.survey() if job.settings.data else usual_survey(job)[0]


def _checkpoint(settings: Settings) -> Path | None:
    """The one that the run would go on from. Without one, its folder must be free."""
    folder = Path(settings.output or "").expanduser()
    if settings.restart is not None:
        path = Path(settings.restart or folder / CHECKPOINT)
        return path if settings.restart or path.exists() else None
    try:
        if settings.output and not settings.overwrite:
            refuse_earlier(folder, RUN_FILES)
    except InputError as error:
        warn(f"The run would be refused. {error}")
    return None


def _draw(case: Case, problem: Problem) -> Path:
    from ...plots.pictures import plot_model

    picture = make_folder(case.settings.output or _FOLDER) / _PICTURE
    with replacing(picture) as path:
        plot_model(problem, *case.labels).savefig(path)
    return picture


def _size(size: float) -> str:
    return f"{size / 2**30:.3g} GiB" if size >= 2**30 else f"{size / 2**20:.3g} MiB"


def _duration(seconds: float) -> str:
    size, name = next(one for one in ((3600, "h"), (60, "min"), (0, "s")) if seconds >= 2 * one[0])
    return f"{float(f'{seconds / (size or 1):.2g}'):g} {name}"

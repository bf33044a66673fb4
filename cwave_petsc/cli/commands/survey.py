"""`cwave -wave_shots`: a whole survey, into one file."""

from __future__ import annotations

import math

import numpy as np

from ...errors import InputError, warn
from ...imaging.survey import Survey
from ...io import shot_store
from ...io.blocks import replacing
from ...io.segy import segy_interval, write_segy
from ...planning.accuracy.survey_analysis import with_all_shots
from ...planning.explicit.timeline import usual_interval
from ...runtime import MPI, on_first_rank
from ...settings.files import Options
from ...settings.table import Settings
from ...surveys.identity import identity, require_same
from ...units import SECONDS
from ..outputs.progress import ProgressLine
from .survey_job import SurveyJob

RESULTS = ("traces.sgy", "traces.npy", "times.npy", "model.png", "gather.png")
_LONGEST_SECONDS = 0.02  # of an interval that we choose, so that SEG-Y can state it


def usual_survey(job: SurveyJob) -> tuple[Survey, list[str]]:
    """And the formats to write it in."""
    seconds, asked = SECONDS[job.case.labels[1]], job.settings.trace_formats
    if asked and not set(asked) <= {"segy", "npy"}:
        raise InputError("A survey is written as segy and npy. Give -wave_trace_formats no others.")
    frequency, end = job.case.highest_frequency, job.problem.end_time
    assert frequency is not None
    usual = min(usual_interval(2 * np.pi * 1.6 * frequency), _LONGEST_SECONDS / seconds, end)
    interval, formats = job.points.interval or usual, list(asked or ("segy", "npy"))
    try:
        if "segy" in formats:
            segy_interval(interval * seconds, 0.0, end * seconds)
    except InputError as error:
        if asked:
            raise
        if seconds == 1:  # nobody who works in µs waits for SEG-Y
            warn(f"There will be no traces.sgy. {error}")
        formats.remove("segy")
    return job.survey(interval), formats


def run_survey(settings: Settings, options: Options, comm: MPI.Comm) -> int:
    job = SurveyJob("survey", settings, options, comm)
    survey, formats = usual_survey(job)
    with survey:
        shapes = [(len(shot.receivers), survey.times.size) for shot in survey.shots]
        size = sum(map(math.prod, shapes)) * (8 + 8 * ("npy" in formats) + 5 * ("segy" in formats))
        store = shot_store.ShotStore(job.take_folder(RESULTS, shot_store.PATTERNS, size))
        inputs = identity(survey)

        def missing_shots() -> list[int]:
            if (stored := store.inputs()) is None:
                store.begin(inputs)
            require_same(stored or inputs, inputs, job.folder)
            return [number for number, shape in enumerate(shapes) if not store.has(number, shape)]

        missing = on_first_rank(comm, missing_shots)
        kept = len(shapes) - len(missing)
        with ProgressLine("shot", kept, len(shapes), comm.rank == 0) as line:
            survey.stream(store.write, numbers=missing, progress=lambda done: line(kept + done))
        on_first_rank(comm, lambda: _write(job, survey, store, formats))
        words = kept and f"{len(missing)} shots; {kept} were there"
        job.finish(survey, {"shots_computed": len(missing)}, {"computed": words})
        on_first_rank(comm, store.clear)
    return 0


def _write(job: SurveyJob, survey: Survey, store: shot_store.ShotStore, formats: list[str]) -> None:
    """A shot at a time, so that the memory does not grow with the survey."""
    layouts, (length, unit), samples = job.points.layouts(), job.case.labels, survey.times.size
    numbers = range(len(layouts))
    if "segy" in formats:
        with replacing(job.folder / "traces.sgy") as path:
            write_segy(
                path,
                layouts,
                map(store.read, numbers),
                samples,
                survey.interval * SECONDS[unit],
                length,
            )
    if "npy" in formats:
        shape = sum(len(one.receivers) for one in layouts), samples
        with replacing(job.folder / "traces.npy") as path, path.open("wb") as file:
            header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(store.read(number).tobytes() for number in numbers)
    job.save("times.npy", survey.times)
    if job.settings.pictures:
        from ...plots import pictures

        middle = len(layouts) // 2
        shot = survey.problem.replace(receivers=survey.shots[middle].receivers)
        whole_survey = with_all_shots(survey.problem, survey.shots)
        figures = {
            "model": pictures.plot_model(whole_survey, length, unit),
            "gather": pictures.plot_gather(shot, survey.times, store.read(middle), length, unit),
        }
        job.draw(figures)

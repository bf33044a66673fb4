"""`cwave -wave_shots`: record every shot of a survey, and write the traces into one file."""

from __future__ import annotations

import math

import numpy as np

from ...accuracy.survey_analysis import with_all_shots
from ...errors import InputError
from ...io import restart_files
from ...io.blocks import replacing
from ...io.segy import write_segy
from ...jobs.inputs.job import Job
from ...jobs.outputs.folder import SUMMARY, Contents, OutputFolder
from ...jobs.outputs.results import without_unfit_segy
from ...parallel.runtime import on_first_rank
from ...survey.compact import interval_for
from ...survey.engine import Engine
from ...survey.identity import identity, require_same
from ...units import SECONDS
from .survey_job import SurveyJob

FILES = Contents(
    (SUMMARY, "traces.sgy", "traces.npy", "times.npy", "model.png", "gather.png"),
    progress=restart_files.PATTERNS,
)
_LONGEST_SECONDS = 0.02  # of an interval that we choose, so that SEG-Y can state it


def survey_and_formats(job: SurveyJob) -> tuple[Engine, list[str]]:
    """The survey at the given or the default sample interval, and the formats of its files."""
    seconds, asked = SECONDS[job.case.labels[1]], job.settings.trace_formats
    if asked and not set(asked) <= {"segy", "npy"}:
        raise InputError("A survey is written as segy and npy. Give -wave_trace_formats no others.")
    frequency, end = job.case.highest_frequency, job.problem.end_time
    assert frequency is not None
    usual = min(interval_for(frequency), _LONGEST_SECONDS / seconds, end)
    interval = job.points.interval or usual
    formats = without_unfit_segy(list(asked or ("segy", "npy")), job.case, interval, 0.0, end)
    return job.engine(interval), formats


def run_survey(call: Job, folder: OutputFolder) -> int:
    job, comm = SurveyJob(call, folder), call.comm
    engine, formats = survey_and_formats(job)
    with engine:
        shapes = [(len(shot.receivers), engine.times.size) for shot in engine.shots]
        size = sum(map(math.prod, shapes)) * (8 + 8 * ("npy" in formats) + 5 * ("segy" in formats))
        job.take_folder(size)
        store, inputs = restart_files.ShotStore(folder.path), identity(engine)

        def missing_shots() -> list[int]:
            if (stored := store.inputs()) is None:
                store.begin(inputs)
            require_same(stored or inputs, inputs, folder.path)
            return [number for number, shape in enumerate(shapes) if not store.has(number, shape)]

        missing = on_first_rank(comm, missing_shots)
        kept = len(shapes) - len(missing)
        engine.stream(store.write, engine.parameters(), missing, lambda _: folder.delete_earlier())
        on_first_rank(comm, lambda: write_stored(job, engine, store, formats))
        if job.settings.pictures:
            on_first_rank(comm, lambda: _draw(job, engine, store))
        words = kept and f"{len(missing)} shots; {kept} were kept from the earlier run"
        job.finish(engine, {"shots_computed": len(missing)}, {"computed": words})
        on_first_rank(comm, store.clear)
    return 0


def write_stored(
    job: SurveyJob, engine: Engine, store: restart_files.ShotStore, formats: list[str]
) -> None:
    """Write the traces a shot at a time, so that the memory does not grow with the survey."""
    layouts, (length, unit), samples = job.points.layouts(), job.case.labels, engine.times.size
    numbers = range(len(layouts))
    if "segy" in formats:
        seconds = engine.interval * SECONDS[unit]
        with replacing(job.folder.path / "traces.sgy") as path:
            write_segy(path, layouts, map(store.read, numbers), samples, seconds, length)
    if "npy" in formats:
        shape = sum(len(one.receivers) for one in layouts), samples
        with replacing(job.folder.path / "traces.npy") as path, path.open("wb") as file:
            header = {"descr": np.dtype(float).str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(store.read(number).tobytes() for number in numbers)
    job.folder.save_array("times", engine.times)


def _draw(job: SurveyJob, engine: Engine, store: restart_files.ShotStore) -> None:
    from ...plots import pictures

    middle, problem = len(engine.shots) // 2, job.case.labelled(engine.problem)
    shot = problem.replace(receivers=engine.shots[middle].receivers)
    figures = {
        "model": pictures.plot_model(with_all_shots(problem, engine.shots)),
        "gather": pictures.plot_gather(shot, engine.times, store.read(middle)),
    }
    job.folder.save_figures(figures)

"""`cwave migrate`: reverse-time migration (RTM), least-squares RTM (LSRTM), or time reversal."""

from __future__ import annotations

import dataclasses
import math
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from ...jobs.inputs.job import Job
from ...jobs.outputs.folder import SUMMARY, Contents, OutputFolder
from ...jobs.outputs.imaging import WAVELET_FILES, save_section, save_wavelets
from ...parallel.runtime import MPI, on_first_rank
from ...problem.wavelets import TOP_OVER_PEAK
from ...survey.engine import Engine
from ...survey.imaging import rtm
from ...survey.imaging.time_reversal import planned_reversal, solve_reversal
from ...survey.model_grid import ModelLayout
from ...survey.observed import Observed
from ...survey.propagator import Propagators
from .survey_job import SurveyJob, grid_rows

FILES = Contents((SUMMARY, "image.npy", "image.sgy", "image.png", *WAVELET_FILES))
_RTM_OPTIONS = (
    "subtract",
    "precondition",
    "water_depth",
    "water_speed",
    "shot_ranks",
    "density_law",
)


def time_reversal(job: SurveyJob) -> AbstractContextManager[tuple[Propagators, Observed]]:
    """The plan and the traces of -wave_time_reversal, for `cwave migrate` and `cwave check`."""
    settings, data, interval = job.settings, job.points.data, job.points.interval
    settings.refuse(_RTM_OPTIONS, "in time reversal")
    assert data is not None and interval is not None
    problem = job.problem.replace(receivers=job.points.shots[0].receivers)
    highest = settings.frequency and TOP_OVER_PEAK * settings.frequency
    traces, weights = on_first_rank(job.comm, lambda: data.traces[0]), data.traces.recorded(0)
    if (given := job.weights()) is not None:
        weights = given[0] * (1 if weights is None else weights)
    arguments = problem, traces, interval, highest, weights, job.preparation
    return planned_reversal(*arguments, job.survey_settings, job.comm)


def migrate(call: Job, folder: OutputFolder) -> int:
    call.settings.refuse(["restart"], "in cwave migrate, which keeps nothing on the way")
    job = SurveyJob(call, folder)
    settings, comm, size = job.settings, job.comm, 8 * math.prod(job.problem.mesh.shape)
    if settings.time_reversal:
        with time_reversal(job) as (propagators, observed):
            job.take_folder(size)
            image, planned = solve_reversal(propagators, observed), propagators.description()
        whole = ModelLayout(job.problem.mesh.shape, MPI.COMM_SELF)
        on_first_rank(comm, lambda: _save_image(job, whole, image.values))
        _finish(job, None, image, planned)
        return 0
    with job.engine() as engine:
        observed, water = job.observed(engine), job.water_mask()
        job.take_folder(size)
        grid = engine.grid
        own_speed = engine.parameters(layout=grid)  # so no rank holds all nodes
        image = rtm.migrate(
            engine, observed, own_speed, mask=water, precondition=settings.precondition,
            subtract=settings.subtract, estimate_wavelet=settings.estimate_wavelet,
            wavelet_length=settings.wavelet_length, remove_backscatter=settings.remove_backscatter,
        )  # fmt: skip
        _save_image(job, grid, grid.own(image.values))
        image.values.destroy()
        _finish(job, engine, image)
    return 0


def _save_image(job: SurveyJob, layout: ModelLayout, values: np.ndarray) -> None:
    save_section(job.folder, "image", job.problem.mesh, layout, values, job.case.labels[0])


def _finish(
    job: SurveyJob,
    engine: Engine | None,
    image: rtm.Image,
    planned: dict[str, Any] | None = None,
) -> None:
    """Write the picture and the report. Time reversal has no survey to tell what was `planned`."""

    def write() -> None:
        time, draws = job.case.labels[1], job.settings.pictures
        if image.estimates:
            save_wavelets(job.folder, image.estimates, job.points.numbers, time, draws)
        if draws:
            stored = np.load(job.folder.path / "image.npy", mmap_mode="r")  # only planes are read
            drawn = dataclasses.replace(
                image, values=stored, problem=job.case.labelled(job.problem)
            )
            job.folder.save_figures({"image": drawn.pictures()["image"]()})

    on_first_rank(job.comm, write)
    norms = image.residuals.tolist()
    share = norms and norms[-1] / (norms[0] or 1)
    words = norms and f"{share:.3g} of the initial residual, after iteration {len(norms) - 1}"
    rows = (grid_rows(planned) if planned else {}) | {"image": image.title, "residual": words}
    job.finish(engine, (planned or {}) | {"residuals": norms}, rows)

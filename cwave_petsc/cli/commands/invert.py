"""`cwave invert`: full-waveform inversion (FWI), for the speed that explains a survey's data."""

from __future__ import annotations

import math

import numpy as np

from ...grid.communicator import MPICommunicator
from ...imaging import fwi
from ...imaging.frequency_bands import checked_bands, low_pass
from ...imaging.misfits.matched_wavelet import matched_traces
from ...imaging.optimizer import limits
from ...imaging.survey import Survey
from ...io import iterations
from ...planning.medium.masks import without_masked_values
from ...planning.medium.probing import map_speeds
from ...problem.medium import Medium
from ...runtime import on_first_rank
from ...surveys.observed import Observed
from ..inputs.job import Job
from ..outputs.folder import SUMMARY, Contents, OutputFolder
from ..outputs.report import Rows
from .survey_job import SurveyJob

_FOLDER = "iterations"
FILES = Contents(
    (SUMMARY, "speed.npy", "wavelets.npy", "models.png", "misfit.png", "data.png"),
    progress=(f"{_FOLDER}/{iterations.PATTERN}",),
)


def bounded_survey(job: SurveyJob) -> Survey:
    if (bounds := job.settings.speed_bounds) is None:
        problem = without_masked_values(job.problem, MPICommunicator(job.comm))
        bounds = fwi.usual_bounds(*map_speeds(Medium(problem), MPICommunicator(job.comm)).range)
    return job.survey(bounds=bounds)


def invert(call: Job, folder: OutputFolder) -> int:
    job, comm = SurveyJob(call, folder), call.comm
    settings, is_quiet = job.settings, comm.rank > 0 or "tao_monitor" in call.options

    def show(one: iterations.Iteration, speed: np.ndarray) -> None:
        folder.delete_earlier()
        if not is_quiet:
            print(
                f"band {one.band + 1}, iteration {one.step:3}: misfit {one.misfit:.6g}", flush=True
            )

    with bounded_survey(job) as survey:
        observed, water = survey.checked(job.gathers), job.water_mask()
        files = (2 + limits()[0]) * len(settings.bands or [0])
        job.take_folder(8 * math.prod(job.problem.mesh.shape) * files)
        found = fwi.invert(
            survey, observed, bands=settings.bands or (), mask=water,
            precondition=settings.precondition, smoothing=settings.smoothing or 0.0,
            estimate_wavelet=settings.estimate_wavelet, folder=folder.path / _FOLDER, monitor=show,
        )  # fmt: skip
        on_first_rank(comm, lambda: _save(folder, found))
        if settings.pictures:
            _draw(job, survey, observed, found)
        last = found.misfits[found.bands == found.bands[-1]]
        facts = {
            "misfits": found.misfits.tolist(),
            "bands": found.bands.tolist(),
            "evaluations": found.evaluations,
            "speed_bounds": survey.speed_bounds,
        }
        share = last[-1] / (last[0] or 1)
        rows: Rows = {
            "FWI misfit": f"{share:.3g} of that at the start of the last band, after "
            f"{found.evaluations} evaluations"
        }
        job.finish(survey, facts, rows)
    return 0


def _save(folder: OutputFolder, found: fwi.Inversion) -> None:
    folder.save_array("speed", found.speed)
    if found.wavelets is not None:
        folder.save_array("wavelets", found.wavelets)


def _draw(job: SurveyJob, survey: Survey, observed: Observed, found: fwi.Inversion) -> None:
    """Draw the models, the misfit, and the fit of the middle shot's data in the last band."""
    number, modelled, start = len(survey.shots) // 2, list[np.ndarray](), survey.nodal()
    survey.stream(lambda _, traces: modelled.append(traces), found.speed, numbers=[number])
    frequency = checked_bands(survey, job.settings.bands or ())[-1]

    def draw() -> None:
        from ...plots import imaging

        action = np.asarray if frequency is None else low_pass(frequency, survey.interval)
        ours, theirs = action(modelled[0]), action(observed[number])
        ours[observed.left_out(number)] = 0
        ours = matched_traces(ours, theirs) if job.settings.estimate_wavelet else ours
        models, name = {"Start": start, "Inverted": found.speed}, job.points.numbers[number]
        figures = {
            "models": imaging.plot_speeds(job.problem, models, *job.case.labels),
            "misfit": imaging.plot_misfits(found.misfits, found.bands),
            "data": imaging.plot_fit(survey.times, theirs, ours, name, job.case.labels[1]),
        }
        job.folder.save_figures(figures)

    on_first_rank(job.comm, draw)

"""`cwave invert`: full-waveform inversion (FWI), for the speed that explains a survey's data."""

from __future__ import annotations

import math

import numpy as np

from ...grid.communicator import MPICommunicator
from ...imaging import fwi
from ...imaging.optimizer import limits
from ...imaging.survey import Survey
from ...io import iterations
from ...planning.medium.masks import without_masked_values
from ...planning.medium.probing import map_speeds
from ...problem.medium import Medium
from ...runtime import on_first_rank
from ..inputs.job import Job
from ..outputs.folder import SUMMARY, Contents, OutputFolder
from ..outputs.imaging import WAVELET_FILES, save_section, save_wavelets, skipping_words
from ..outputs.report import Rows
from .survey_job import SurveyJob

_FOLDER = "iterations"
FILES = Contents(
    (
        SUMMARY,
        "speed.npy",
        "speed.sgy",
        "wavelets.npy",
        "models.png",
        "misfit.png",
        "data.png",
        *WAVELET_FILES,
    ),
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
        observed, water = job.observed(survey), job.water_mask()
        files = (2 + limits()[0]) * len(settings.bands or [0])
        job.take_folder(8 * math.prod(job.problem.mesh.shape) * files)
        found = fwi.invert(
            survey, observed, bands=settings.bands or (), mask=water,
            precondition=settings.precondition, smoothing=settings.smoothing or 0.0,
            estimate_wavelet=settings.estimate_wavelet, wavelet_length=settings.wavelet_length,
            misfit=settings.misfit, folder=folder.path / _FOLDER, monitor=show,
        )  # fmt: skip
        start = survey.nodal()
        on_first_rank(comm, lambda: _save(job, found, start))
        if settings.pictures:
            on_first_rank(
                comm, lambda: job.draw_fit(survey, len(survey.shots) // 2, found.middle_shot)
            )
        last = found.misfits[found.bands == found.bands[-1]]
        facts = {
            "misfits": found.misfits.tolist(),
            "bands": found.bands.tolist(),
            "evaluations": found.evaluations,
            "speed_bounds": survey.speed_bounds,
            "skipped": found.skipped,
            "skipped_at_start": found.skipped_at_start,
            "traces": found.traces,
            "reasons": found.reasons,
        }
        share = last[-1] / (last[0] or 1)
        rows: Rows = {
            "FWI misfit": f"{share:.3g} of that at the start of the last band, after "
            f"{found.evaluations} evaluations",
            "TAO stopped at": ", then ".join(found.reasons),
            "cycle skipping": _skipping(found),
        }
        job.finish(survey, facts, rows)
    return 0


def _save(job: SurveyJob, found: fwi.Inversion, start: np.ndarray) -> None:
    folder, labels, draws = job.folder, job.case.labels, job.settings.pictures
    save_section(folder, "speed", job.problem.mesh, found.speed, labels[0])
    if found.estimates and found.wavelets is not None:
        folder.save_array("wavelets", found.wavelets)
        save_wavelets(folder, found.estimates, job.points.numbers, labels[1], draws)
    if draws:
        from ...plots import imaging

        models = {"Start": start, "Inverted": found.speed}
        figures = {
            "models": imaging.plot_speeds(job.problem, models, *labels),
            "misfit": imaging.plot_misfits(found.misfits, found.bands),
        }
        folder.save_figures(figures)


def _skipping(found: fwi.Inversion) -> str:
    at_start = (
        f"; {found.skipped_at_start:,} were at the start"
        if found.skipped_at_start is not None
        else ""
    )
    return skipping_words(found.skipped, found.traces) + at_start

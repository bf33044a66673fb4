"""`cwave migrate`: an image of a survey's data, or the initial pressure behind some traces."""

from __future__ import annotations

import math

from ...imaging import rtm
from ...imaging.survey import Survey
from ...imaging.time_reversal import reverse_time
from ...problem.sources import TOP_OVER_PEAK
from ...runtime import MPI, on_first_rank
from ...settings.files import Options
from ...settings.table import Settings
from ..inputs.shots import refuse
from ..outputs.progress import ProgressLine
from .survey_job import SurveyJob

_RESULTS = ("image.npy", "image.png")


def migrate(settings: Settings, options: Options, comm: MPI.Comm) -> int:
    refuse(settings, ["restart"], "in cwave migrate, which keeps nothing on the way")
    job = SurveyJob("migrate", settings, options, comm)
    size, data = 8 * math.prod(job.problem.mesh.shape), job.points.data.gathers
    if settings.time_reversal:
        names = ("subtract", "precondition", "water_depth", "water_speed", "shot_ranks")
        refuse(settings, names, "in time reversal")
        job.take_folder(_RESULTS, (), size)
        problem = job.problem.replace(receivers=job.points.shots[0].receivers)
        peak = job.settings.frequency
        traces = on_first_rank(comm, lambda: data[0])
        image = reverse_time(
            problem, traces, job.points.interval, frequency=peak and TOP_OVER_PEAK * peak, comm=comm
        )
        _finish(job, None, image, "Initial pressure")
        return 0
    with job.survey() as survey:
        observed, water = survey.checked(data), job.water()
        job.take_folder(_RESULTS, (), size)
        with ProgressLine("shot", 0, len(survey.shots), comm.rank == 0) as line:
            image = rtm.migrate(
                survey, observed, mask=water, precondition=settings.precondition,
                subtract=settings.subtract, progress=line,
            )  # fmt: skip
        _finish(job, survey, image, "Least-squares image" if image.residuals.size else "Image")
    return 0


def _finish(job: SurveyJob, survey: Survey | None, image: rtm.Image, title: str) -> None:
    def write() -> None:
        job.save("image.npy", image.values)
        if job.settings.pictures:
            from ...plots.imaging import plot_image

            job.draw({"image": plot_image(job.problem, image.values, title, job.case.labels[0])})

    on_first_rank(job.comm, write)
    norms = image.residuals.tolist()
    share = norms and norms[-1] / (norms[0] or 1)
    words = norms and f"{share:.3g} of the first, after iteration {len(norms) - 1}"
    job.finish(survey, {"residuals": norms}, {"residual": words})

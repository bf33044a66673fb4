"""`cwave fit`: model the shots of observed data, and show how well the model explains them."""

from __future__ import annotations

import math

from ...accuracy.survey_analysis import with_all_shots
from ...io import restart_files
from ...jobs.inputs.job import Job
from ...jobs.outputs.folder import SUMMARY, Contents, OutputFolder
from ...jobs.outputs.imaging import WAVELET_FILES, save_wavelets, skipping_words
from ...parallel.runtime import on_first_rank
from ...survey.comparison import Compared, Comparison, warn_of_scale
from .survey import survey_and_formats, write_stored
from .survey_job import SurveyJob

_PICTURES = ("model.png", "data.png", "data/shot-*[0-9].png")
FILES = Contents(
    (
        SUMMARY,
        "traces.sgy",
        "traces.npy",
        "times.npy",
        *_PICTURES,
        *WAVELET_FILES,
        *restart_files.PATTERNS,
    )
)
_MOST_PICTURES = 8


def fit(call: Job, folder: OutputFolder) -> int:
    call.settings.refuse(["restart"], "in cwave fit, which keeps nothing on the way")
    job, comm = SurveyJob(call, folder), call.comm
    settings, (engine, formats), labels = job.settings, survey_and_formats(job), job.case.labels
    with engine:
        observed = job.observed(engine).for_imaging(min(job.problem.mesh.spacing))
        estimate = settings.estimate_wavelet, settings.wavelet_length
        comparison = Comparison.of(engine, settings.misfit, *estimate)
        matching, count = comparison.matching, len(engine.shots)
        if matching:
            matching.warn_of_narrow_guess(observed)
        job.take_folder(21 * engine.times.size * sum(len(shot.receivers) for shot in engine.shots))
        store, pads = restart_files.ShotStore(folder.path), comparison.pads
        on_first_rank(comm, lambda: store.begin({}))

        def take(number: int, found: Compared) -> None:
            store.write(number, found.modelled)
            is_shown = (number - count // 2) % math.ceil(count / _MOST_PICTURES) == 0
            if settings.pictures and is_shown:
                job.draw_fit(engine, number, found, is_main=number == count // 2)

        with engine.derived(pads) as own:
            figures = comparison.measure(own, observed.padded(*pads), own.parameters(), take)
        if not matching:
            warn_of_scale(figures, "which no speed can mend")

        def write() -> None:
            write_stored(job, engine, store, formats)
            store.clear()
            if wavelets := comparison.estimates():
                save_wavelets(folder, wavelets, job.points.numbers, labels[1], settings.pictures)
            if settings.pictures:
                from ...plots.pictures import plot_model

                whole = with_all_shots(engine.problem, engine.shots)
                folder.save_figures({"model": plot_model(job.case.labelled(whole))})

        on_first_rank(comm, write)
        names = "misfit", "residual", "correlation", "skipped", "traces"
        rows = {
            "misfit": f"{figures.misfit:.6g}, by {settings.misfit}",
            "fit": f"the residual is {figures.residual:.3g} of the data, and the correlation "
            f"{figures.correlation:.3f}",
            "cycle skipping": skipping_words(figures.skipped, figures.traces),
        }
        job.finish(engine, {name: getattr(figures, name) for name in names}, dict(rows))
    return 0

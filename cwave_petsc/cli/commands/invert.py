"""`cwave invert`: full-waveform inversion (FWI), for the model that explains a survey's data.

The model is a Vec throughout, so no rank holds the whole of it.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from ...discretization.medium.air import without_masked_values
from ...discretization.medium.probing import map_field
from ...errors import InputError
from ...io import restart_files
from ...jobs.inputs.job import Job
from ...jobs.inputs.media import MediaReader
from ...jobs.outputs.folder import SUMMARY, Contents, OutputFolder
from ...jobs.outputs.imaging import WAVELET_FILES, save_section, save_wavelets, skipping_words
from ...jobs.outputs.report import Rows
from ...parallel.communicator import MPICommunicator
from ...parallel.progress import say
from ...parallel.runtime import PETSc, collective_errors, on_first_rank
from ...problem.boxes import Box
from ...problem.medium import FieldSampler, Medium, on_mesh
from ...problem.mesh import Mesh
from ...problem.problem import Problem
from ...settings.database import Database
from ...survey.engine import Engine
from ...survey.imaging import fwi
from ...survey.imaging.fwi import Inversion
from ...survey.imaging.objective import USUAL_WEIGHT, usual_bounds
from ...survey.imaging.optimizer import limits
from ...survey.parameters import FIELDS, held_at_zero, nodal_values
from .survey_job import SurveyJob

MODEL_FILES = (
    *(f"{name}.{x}" for name in FIELDS for x in ("npy", "sgy")),
    "models.png",
    "density.png",
    "quality.png",
)
_MOST_DRAWN = 2**21
_FOLDER = "iterations"
FILES = Contents(
    (SUMMARY, *MODEL_FILES, "wavelets.npy", "misfit.png", "data.png", *WAVELET_FILES),
    progress=(f"{_FOLDER}/{restart_files.PATTERN}",),
)


def save_models(
    folder: OutputFolder,
    engine: Engine,
    found: Inversion,
    start: PETSc.Vec,
    labels: tuple[str, str],
    draws: bool,
) -> None:
    """Write the fields that were found, and draw each beside its start. Collective."""
    grid, mesh = engine.grid, engine.problem.mesh
    stride = min(grid.stride_for(_MOST_DRAWN), (min(mesh.shape) - 1) // 2)
    for name in (name for name in FIELDS if getattr(found, name) is not None):
        values = grid.own(getattr(found, name))
        with collective_errors(grid.comm):
            saved = _with_given_air(engine.problem, name, values, grid.box)
        save_section(folder, name, mesh, grid, saved, labels[0])
        if draws:
            first = (
                grid.own(start) if name == "speed" else engine.parameters(layout=grid).nodal(name)
            )
            models = {
                "Start": grid.thinned(first, stride),
                "Inverted": grid.thinned(values, stride),
            }
            on_first_rank(
                grid.comm, functools.partial(_draw, folder, engine, name, models, stride, labels)
            )


def _with_given_air(problem: Problem, name: str, values: np.ndarray, box: Box) -> np.ndarray:
    """Restore the given values in the air, so that -wave_air finds it in the saved model."""
    if problem.mask is None and problem.topography is None:
        return values
    return np.where(held_at_zero(problem, box), nodal_values(problem, name, box), values)


def _draw(
    folder: OutputFolder, engine: Engine, name: str, models: dict[str, np.ndarray], stride: int,
    labels: tuple[str, str],
) -> None:  # fmt: skip
    from ...plots.imaging import plot_fields

    problem = engine.problem.replace(sources=(), receivers=(), units=labels)
    if stride > 1:
        problem = on_mesh(problem, Mesh.from_nodes(*(x[::stride] for x in problem.mesh.nodes)))
    folder.save_figures({"models" if name == "speed" else name: plot_fields(problem, models, name)})


def _unknown_fields(job: SurveyJob) -> list[str]:
    names = (name.removeprefix("inverse_") for name in job.settings.unknowns or ["speed"])
    return [name for name in names if name in FIELDS]


def bounded_survey(job: SurveyJob) -> Engine:
    """The engine of an inversion, with the given or the usual bounds of each unknown."""
    settings, ranks, more = job.settings, MPICommunicator(job.comm), dict[str, Any]()
    for name in FIELDS:
        bounds = getattr(settings, f"{name}_bounds")
        if name not in ("speed", *_unknown_fields(job)):
            settings.refuse([f"{name}_bounds"], f"unless the {name} is among -wave_unknowns")
            continue
        if name == "density" and settings.density_law:
            raise InputError("With -wave_density_law the density is no unknown. Drop one of them.")
        if name != "speed" and getattr(job.problem, name) is None:
            raise InputError(f"To invert for the {name}, give one to start from: -wave_{name}.")
        if bounds is None:
            problem = without_masked_values(
                job.problem.replace(sources=job.points.shots[0].sources), ranks
            )
            medium = Medium(problem)
            read = medium.speed if name == "speed" else FieldSampler(problem, name).on
            bounds = usual_bounds(*map_field(medium, ranks, read).range, name)
        more[name] = bounds
    return job.engine(**more)


def arguments(job: SurveyJob) -> dict[str, Any]:
    """The keyword arguments of `fwi.invert` that the options give."""
    settings, names = job.settings, _unknown_fields(job)
    if len(scales := settings.unknown_scales or [1.0] * len(names)) != len(names):
        raise InputError(f"Give one of -wave_unknown_scales for each of: {', '.join(names)}.")
    same = (
        "precondition estimate_wavelet wavelet_length misfit regularization regularization_weight"
    )
    found = {name: getattr(settings, name) for name in same.split()}
    is_off = Database().has("wave_estimate_wavelet") and not settings.estimate_wavelet
    if is_off and "wavelets" in (settings.unknowns or ()):
        raise InputError("The wavelets are unknowns, but -wave_estimate_wavelet is off. Drop one.")
    settings.refuse(["prior"] * ("speed" not in names), "unless the speed is an unknown")
    if settings.prior:
        reader = MediaReader(settings, job.case.units, job.problem.mesh, job.comm)
        found["prior"] = {"speed": reader.prior(settings.prior, job.problem.mesh)}
    return found | {
        "of": settings.unknowns or "speed",
        "scales": dict(zip(names, scales, strict=True)),
        "bands": settings.bands or (),
        "mask": job.water_mask(),
        "smoothing": settings.smoothing or 0.0,
    }


def invert(call: Job, folder: OutputFolder) -> int:
    job, comm = SurveyJob(call, folder), call.comm
    settings, is_quiet = job.settings, comm.rank > 0 or "tao_monitor" in call.options

    def show(one: restart_files.Iteration, speed: object) -> None:
        folder.delete_earlier()
        if not is_quiet:
            say(f"band {one.band + 1}, iteration {one.step:3}: misfit {one.misfit:.6g}")

    with bounded_survey(job) as engine:
        observed, given = job.observed(engine), arguments(job)
        files = (
            (2 + limits()[0]) * len(settings.bands or [0]) * len({"speed", *_unknown_fields(job)})
        )
        job.take_folder(8 * math.prod(job.problem.mesh.shape) * files)
        start = engine.vec()
        found = fwi.invert(
            engine, observed, start, **given, folder=folder.path / _FOLDER, monitor=show
        )
        save_models(folder, engine, found, start, job.case.labels, settings.pictures)
        for vector in (start, found.speed, found.density, found.quality):
            if vector is not None:
                vector.destroy()
        on_first_rank(comm, lambda: _save(job, engine, found))
        last = found.misfits[found.bands == found.bands[-1]]
        assert found.solves is not None
        facts = {
            "misfits": found.misfits.tolist(),
            "bands": found.bands.tolist(),
            "evaluations": found.evaluations,
            "solves": found.solves.tolist(),
            "unknowns": list(settings.unknowns or ["speed"]),
            **{f"{name}_bounds": engine.bounds.get(name) for name in FIELDS},
            "skipped": found.skipped,
            "skipped_at_start": found.skipped_at_start,
            "traces": found.traces,
            "reasons": found.reasons,
        }
        share = last[-1] / (last[0] or 1)
        weight, prior = (
            settings.regularization_weight or USUAL_WEIGHT,
            settings.prior or "the start",
        )
        rows: Rows = {
            "unknowns": settings.unknowns and ", ".join(settings.unknowns),
            "regularisation": settings.regularization
            and f"{settings.regularization} of the change from {prior}, with the weight {weight:g}",
            "FWI misfit": f"{share:.3g} of that at the start of the last band, after "
            f"{found.evaluations} evaluations",
            "TAO stopped at": ", then ".join(found.reasons),
            "cycle skipping": _skipping(found),
        }
        job.finish(engine, facts, rows)
    return 0


def _save(job: SurveyJob, engine: Engine, found: fwi.Inversion) -> None:
    folder, labels, draws = job.folder, job.case.labels, job.settings.pictures
    if found.estimates and found.wavelets is not None:
        folder.save_array("wavelets", found.wavelets)
        save_wavelets(folder, found.estimates, job.points.numbers, labels[1], draws)
    if draws:
        from ...plots.imaging import plot_misfits

        folder.save_figures({"misfit": plot_misfits(found.misfits, found.bands)})
        job.draw_fit(engine, len(engine.shots) // 2, found.middle_shot)


def _skipping(found: fwi.Inversion) -> str:
    at_start = (
        f"; {found.skipped_at_start:,} were at the start"
        if found.skipped_at_start is not None
        else ""
    )
    return skipping_words(found.skipped, found.traces) + at_start

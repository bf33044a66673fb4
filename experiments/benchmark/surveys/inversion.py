"""Our inversion of Marmousi, and Deepwave's from the same data."""

import json
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

import cwave_petsc as cw

from ...markdown import table
from ..environments import start_worker
from ..shots.tasks import load
from . import marmousi as m

_OPTIONS = "-wave_accuracy 0.1 -wave_threads 1"


def _survey(speed: np.ndarray, spacing: float, frequency: float, **more: Any) -> cw.Survey:
    cells = np.array(speed.shape) - 1
    mesh = cw.Mesh(spacing * cells, cells)
    problem = cw.Problem(mesh, m.END_TIME, speed=speed, absorb="left,right,bottom")
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(frequency)), m.RECEIVERS) for x in m.SOURCES]
    return cw.Survey(problem, shots, interval=m.INTERVAL, **more)


def _ours(fine: np.ndarray, observed: list, counts: tuple[int, int], weight: float) -> list[object]:
    """With so many evaluations in each band, and any weight of total variation."""
    (_, speed, water), evaluations, start = m.models(fine), 0, time.perf_counter()
    more = (
        {"regularization": "tv", "regularization_weight": weight, "prior": speed} if weight else {}
    )
    for frequency, data, most in zip(m.FREQUENCIES, observed, counts, strict=True):
        options = f"{_OPTIONS} -tao_max_funcs {most}"
        with _survey(speed, m.SPACING, frequency, speed_bounds=m.BOUNDS, options=options) as survey:
            found = cw.invert(survey, data, mask=water, **more)
        speed, evaluations = found.speed, evaluations + found.evaluations
    return [evaluations, m.error_share(speed, fine), time.perf_counter() - start]


def inversion(data: Path | None) -> str:
    if load("marmousi-8", data) is None:
        return "This needs the Marmousi files: give their folder as --data.\n"
    fine, observed = m.fine_model(data), []
    for frequency in m.FREQUENCIES:
        with _survey(fine, 20.0, frequency, options="-wave_accuracy 0.001") as survey:
            observed.append(survey.record())
    _ours(fine, observed, (1, 1), 0.0)  # which compiles
    found = {
        "ours, by default": _ours(fine, observed, (m.EVALUATIONS,) * 2, 0.0),
        "ours, with total variation": _ours(fine, observed, (5, 45), 0.05),
    }
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/observed.npy", observed)
        worker = start_worker(
            "deepwave", "-m", f"{__package__}.deepwave_inversion", data.resolve(), path
        )
        found["Deepwave"] = json.loads(worker.communicate()[0])
    rows = [
        [name, count, f"{share:.3f}", f"{seconds:.0f}", f"{found['Deepwave'][2] / seconds:.1f}"]
        for name, (count, share, seconds) in found.items()
    ]
    return table(["", "evaluations", "error ÷ the start's", "seconds", "Deepwave's ÷ these"], rows)

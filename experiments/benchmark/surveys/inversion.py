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


def _survey(speed: np.ndarray, spacing: float, frequency: float, **more: Any) -> cw.Survey:
    cells = np.array(speed.shape) - 1
    mesh = cw.Mesh(spacing * cells, cells)
    problem = cw.Problem(mesh, m.END_TIME, speed=speed, absorb="left,right,bottom")
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(frequency)), m.RECEIVERS) for x in m.SOURCES]
    return cw.Survey(problem, shots, interval=m.INTERVAL, **more)


def _ours(fine: np.ndarray, observed: list, accuracy: float, most: int) -> list[object]:
    (_, speed, water), evaluations, start = m.models(fine), 0, time.perf_counter()
    for frequency, data in zip(m.FREQUENCIES, observed, strict=True):
        options = f"-wave_accuracy {accuracy} -tao_max_funcs {most}"
        with _survey(speed, m.SPACING, frequency, speed_bounds=m.BOUNDS, options=options) as survey:
            found = cw.invert(survey, data, mask=water)
        speed, evaluations = found.speed, evaluations + found.evaluations
    return [evaluations, m.error_share(speed, fine), time.perf_counter() - start]


def inversion(data: Path | None) -> str:
    if load("marmousi-8", data) is None:
        return "This needs the Marmousi files: give their folder as --data.\n"
    fine, observed = m.fine_model(data), []
    for frequency in m.FREQUENCIES:
        with _survey(fine, 20.0, frequency, options="-wave_accuracy 0.001") as survey:
            observed.append(survey.record())
    found = {}
    for accuracy in (0.01, 0.1):
        _ours(fine, observed, accuracy, 1)  # which compiles
        found[f"ours, asked {accuracy}"] = _ours(fine, observed, accuracy, m.EVALUATIONS)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := f"{folder}/observed.npy", observed)
        worker = start_worker(
            "deepwave", "-m", f"{__package__}.deepwave_inversion", data.resolve(), path
        )
        found["Deepwave, 40 m"] = json.loads(worker.communicate()[0])
    rows = [
        [name, count, f"{share:.2f}", f"{seconds:.0f}"]
        for name, (count, share, seconds) in found.items()
    ]
    return table(["", "evaluations", "error ÷ the start's", "seconds"], rows)

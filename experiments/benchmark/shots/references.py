"""Each task's true traces: a file of the data folder, or a fine and well padded expert run."""

import sys

import numpy as np

from ..environments import ROOT
from .peers import shoot
from .settings import EXPERT, Settings
from .tasks import Task, gather_error

_CACHE = ROOT / "results/benchmark"
_GIVEN = {"marmousi-8": "marmousi_II_shot.npy"}
# The second run of each pair shows how good the first is, so it differs in the sponge too.
_RUNS = {
    "marmousi-8": (
        Settings(EXPERT, 12.0, 8, 10, 300, 400, 5.0, 1.3),
        Settings(EXPERT, 14.0, 8, 10, 300, 400, 4.0, 1.4),
    ),
    "marmousi-20": (
        Settings(EXPERT, 5.5, 8, 10, 360, 420, 7.0, 1.4),
        Settings(EXPERT, 6.2, 8, 10, 360, 420, 6.0, 1.5),
    ),
    "salt-3d": (
        Settings(EXPERT, 15.0, 8, 10, 94, 76, 3.0, 1.4),
        Settings(EXPERT, 16.5, 8, 10, 76, 58, 3.0, 1.5),
    ),
}


def _computed(task: Task, settings: Settings) -> np.ndarray:
    path = _CACHE / f"{task.name}-{settings.spacing:g}m.npy"
    if not path.exists():
        print(f"Computing {path}, which can take minutes", file=sys.stderr)
        traces = shoot(task, settings).traces
        _CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, traces)
    return np.load(path)


def reference(task: Task) -> np.ndarray:
    """The traces [receiver, time] at the task's times."""
    if task.data and task.name in _GIVEN and (given := task.data / _GIVEN[task.name]).exists():
        return np.load(given).astype(float)
    return _computed(task, _RUNS[task.name][0])


def reference_doubt(task: Task) -> float:
    """The gather error of a coarser run against the reference."""
    return gather_error(_computed(task, _RUNS[task.name][1]), reference(task))

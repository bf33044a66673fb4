"""The shots, and the error of a gather. This needs only NumPy, so every environment imports it.

The equation is u_tt/c² − Δu = δ(x − source)·wavelet(t), from rest. The top, z = 0, is free, and
the medium continues unchanged past the other sides.
"""

import functools
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TASK_NAMES = ("marmousi-8", "marmousi-20", "salt-3d")
TARGETS = (1e-2, 1e-3)
DELAY_PERIODS = 1.5
MARMOUSI_MODEL = "marmousi_II_marine.vp"


@dataclass(frozen=True, eq=False)
class Task:
    name: str
    speeds: np.ndarray  # [ix, (iy,) iz], with node 0 at the origin; linear between the nodes
    spacing: float
    source: np.ndarray  # (x, (y,) z)
    receivers: np.ndarray  # [receiver, axis]
    frequency: float
    end_time: float
    sample_interval: float
    data: Path | None = None  # the folder that the model was read from

    @property
    def dim(self) -> int:
        return self.speeds.ndim

    @property
    def extents(self) -> np.ndarray:
        return self.spacing * (np.array(self.speeds.shape) - 1)

    @property
    def times(self) -> np.ndarray:
        """Of a trace's samples, from 0 to the end time inclusive."""
        return self.sample_interval * np.arange(round(self.end_time / self.sample_interval) + 1)

    def wavelet(self, times: np.ndarray) -> np.ndarray:
        square = (np.pi * (self.frequency * times - DELAY_PERIODS)) ** 2
        return (1 - 2 * square) * np.exp(-square)


def gather_error(traces: np.ndarray, reference: np.ndarray) -> float:
    """The root mean square, over the traces [receiver, time], of each one's relative L² error."""
    if traces.shape != reference.shape:
        raise ValueError(f"the traces have shape {traces.shape}, the reference {reference.shape}")
    exact = reference.astype(float)
    return float(np.sqrt(np.mean(((traces - exact) ** 2).sum(1) / (exact**2).sum(1))))


def _marmousi(name: str, data: Path, frequency: float, sample_interval: float) -> Task:
    speeds = np.fromfile(data / MARMOUSI_MODEL, "<f4").reshape(500, 174).astype(float)
    receivers = np.linspace((3300, 53), (8300, 53), 51)
    source = np.array([3010.0, 47.0])
    return Task(name, speeds, 20.0, source, receivers, frequency, 4.0, sample_interval, data)


def _salt(name: str) -> Task:
    """Water, dipping layers that a salt body has pushed up, and the lobed body itself."""
    spacing = 25.0
    x, y, z = np.meshgrid(*(spacing * np.arange(n) for n in (121, 81, 61)), indexing="ij")
    east, north = (x - 1650) / 750, (y - 1050) / 520
    level = z - 0.04 * x + 0.02 * y + 140 * np.exp(-(east**2) - north**2) * z / 700
    layer_speeds = np.array([1750.0, 2000, 1900, 2300, 2550, 2450, 2850, 3100])
    speeds = layer_speeds[np.digitize(level, [330, 450, 560, 720, 880, 1030, 1220])]
    lobes = 1 + 0.15 * np.cos(3 * np.arctan2(north, east))
    speeds[(east**2 + north**2) / lobes**2 + ((z - 850 + 90 * east) / 300) ** 2 < 1] = 4500
    speeds[z < 210 + 0.02 * x + 25 * np.sin(y / 400)] = 1500
    receivers = np.linspace((957, 811, 53), (2561, 1343, 53), 50)
    return Task(name, speeds, spacing, np.array([610.0, 935, 47]), receivers, 8.0, 1.8, 0.004)


@functools.cache
def load(name: str, data: Path | None) -> Task | None:
    """The task, or None if it needs a model that the folder `data` does not hold."""
    if name == "salt-3d":
        return _salt(name)
    frequency, sample_interval = {"marmousi-8": (8.0, 0.004), "marmousi-20": (20.0, 0.002)}[name]
    if data is None or not (data / MARMOUSI_MODEL).exists():
        return None
    return _marmousi(name, data.resolve(), frequency, sample_interval)


def available(names: Sequence[str], data: Path | None) -> list[Task]:
    """These tasks, less the ones whose model is missing, which it names."""
    tasks = {name: load(name, data) for name in names}
    for name in (name for name, task in tasks.items() if task is None):
        print(f"Skipping {name}: --data must name a folder with {MARMOUSI_MODEL}", file=sys.stderr)
    return [task for task in tasks.values() if task]

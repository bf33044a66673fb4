"""Traces, resampled and written."""

import math
from pathlib import Path

import numpy as np

from ..errors import one_of
from ..problem import checks
from ..problem.problem import Problem
from .blocks import replacing
from .segy import segy_interval, write_segy
from .survey import METRES


def resample(
    times: np.ndarray, traces: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times 0, interval, … and the traces there, by a quintic spline. Nothing is filtered."""
    from scipy.interpolate import make_interp_spline

    count = math.floor(times[-1] / checks.positive("The trace interval", interval) + 1e-9) + 1
    new_times = interval * np.arange(count)
    degree = next(k for k in (5, 3, 1) if k < len(times))
    return new_times, make_interp_spline(times, traces, degree, axis=1)(new_times)


def write_traces(
    path: str | Path, problem: Problem, times: np.ndarray, traces: np.ndarray, *,
    interval: float | None = None, length_unit: str = "m",
) -> None:  # fmt: skip
    """Write .npy, .csv or .sgy, as the path ends. Under MPI, call it on one rank."""
    path = Path(path)
    suffix = one_of("A trace file's ending", path.suffix.lower(), (".npy", ".csv", ".sgy", ".segy"))
    one_of("The length unit", length_unit, METRES)
    if suffix in (".sgy", ".segy"):
        interval = segy_interval(interval, float(np.diff(times).max()), float(times[-1]))
    if interval is not None:
        times, traces = resample(times, traces, interval)
    with replacing(path) as partial:
        if suffix == ".npy":
            with partial.open("wb") as file:
                np.save(file, traces)
        elif suffix == ".csv":
            header = ",".join(["time", *(f"receiver_{n + 1}" for n in range(len(traces)))])
            np.savetxt(
                partial, np.vstack([times, traces]).T, "%.17g", ",", header=header, comments=""
            )
        else:
            assert interval is not None
            write_segy(partial, traces, interval, problem, length_unit)

"""Resampling receivers' traces, and writing them to a file."""

import math
from pathlib import Path

import numpy as np
import orjson

from ..errors import one_of
from ..problem import checks
from ..problem.problem import Problem
from ..units import SECONDS, Units
from .blocks import replacing
from .hdf5 import trace_variables, write_hdf5
from .segy import ShotGeometry, segy_interval, write_segy


def resample(
    times: np.ndarray, traces: np.ndarray, interval: float
) -> tuple[np.ndarray, np.ndarray]:
    """Resample traces evenly by a quintic spline. There is no anti-alias filter.

    Args:
        times: The increasing times of the samples, [time].
        traces: The samples, [receiver, time].
        interval: The new sample interval, in the unit of `times`.

    Returns:
        The times 0, interval, … up to the last of `times`, and the traces [receiver, time] there.

    Raises:
        InputError: The interval is not positive.
    """
    from scipy.interpolate import make_interp_spline

    count = math.floor(times[-1] / checks.positive("The trace interval", interval) + 1e-9) + 1
    new_times = interval * np.arange(count)
    degree = next(k for k in (5, 3, 1) if k < len(times))
    if len(times) < min(len(traces), 500):  # then it is quicker to resample each unit impulse
        return new_times, traces @ resample(times, np.eye(len(times)), interval)[1]
    return new_times, make_interp_spline(times, traces, degree, axis=1)(new_times)


def write_traces(
    path: str | Path, problem: Problem, times: np.ndarray, traces: np.ndarray, *,
    interval: float | None = None, length_unit: str | None = None, time_unit: str | None = None,
) -> None:  # fmt: skip
    """Write a shot gather. Under MPI, call it on one rank.

    Args:
        path: The file. Its suffix picks the format: .npy, .csv, .sgy or .segy, .h5 or .hdf5.
        problem: The problem, whose sources and receivers go into SEG-Y and HDF5.
        times: The times of the samples, [time].
        traces: The samples, [receiver, time].
        interval: A sample interval to `resample` to. Without one, SEG-Y is resampled to whole
            microseconds, and the other formats keep `times`.
        length_unit: The unit of the problem's positions; by default that of its `units`.
        time_unit: The unit of `times` and `interval`; by default that of its `units` too.

    Raises:
        InputError: The suffix or a unit is unknown, SEG-Y cannot hold such samples, or HDF5 is
            asked for without h5py.
        SolveError: The file cannot be written.
    """
    path = Path(path)
    endings = (".npy", ".csv", ".sgy", ".segy", ".h5", ".hdf5")
    suffix = one_of("A trace file's ending", path.suffix.lower(), endings)
    units = Units.named(length_unit or problem.units[0], time_unit or problem.units[1])
    seconds = SECONDS[units.time]
    if suffix in (".sgy", ".segy"):
        step, end = float(np.diff(times).max()) * seconds, float(times[-1]) * seconds
        interval = segy_interval(interval and interval * seconds, step, end) / seconds
    if interval is not None:
        times, traces = resample(times, traces, interval)
    with replacing(path) as partial:
        if suffix == ".npy":
            with partial.open("wb") as file:
                np.save(file, traces)
        elif suffix == ".csv":
            _write_csv(partial, times, traces, units.time)
        elif suffix in (".h5", ".hdf5"):
            stated = problem.replace(units=(units.length, units.time))
            write_hdf5(partial, trace_variables(stated, np.asarray(times), np.asarray(traces)))
        else:
            assert interval is not None
            source = problem.sources[0].position if problem.sources else problem.mesh.origin
            layouts = [ShotGeometry(1, source, problem.receivers)]
            write_segy(partial, layouts, [traces], times.size, interval * seconds, units.length)


def _write_csv(path: Path, times: np.ndarray, traces: np.ndarray, time_unit: str) -> None:
    title = "time" if time_unit == "s" else f"time ({time_unit.replace('µ', 'u')})"
    names = [title, *(f"receiver_{n + 1}" for n in range(len(traces)))]
    with path.open("wb") as file:
        file.write(",".join(names).encode("ascii") + b"\n")
        for time, values in zip(times, traces.T, strict=True):
            file.write(_csv_row(np.append(np.float64(time), values)) + b"\n")


def _csv_row(numbers: np.ndarray) -> bytes:
    """The fewest digits that give each number back. orjson writes a row in one call."""
    if np.isfinite(numbers).all():
        return orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)[1:-1]
    return ",".join(map(repr, numbers.tolist())).encode()

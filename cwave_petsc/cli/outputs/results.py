"""The files that a single run writes, and the choice of trace formats that surveys share."""

from __future__ import annotations

import math
import os
from pathlib import Path

import numpy as np

from ...discretization.time_steps import Plan
from ...errors import InputError, warn
from ...io import snapshots
from ...io.blocks import replacing, write_npy
from ...io.checkpoint import load_checkpoint
from ...io.hdf5 import require_h5py, write_hdf5
from ...io.segy import segy_interval
from ...io.traces import resample, write_traces
from ...parallel.resources import check_traces_fit
from ...parallel.runtime import MPI, importing, mpi_comm, on_first_rank
from ...settings.table import Settings
from ...solver.solver import WaveSolver
from ...units import SECONDS
from ..inputs.case import Case
from .folder import CHECKPOINT, SUMMARY, Contents, OutputFolder

HDF5 = "results.h5"
FILES = Contents(
    (
        SUMMARY, "field.npy", "times.npy", "traces.npy", "traces.csv", "traces.sgy", HDF5,
        "peak.npy", "rms.npy", "peak.png", "rms.png", "model.png", "wavefield.png", "gather.png",
        "wavefield.gif", "snapshots.pvd", "snapshots/u_*.vtr",
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip
_ANIMATION_FRAMES = 40
_MAP_TITLES = {"peak": "Peak of |u|", "rms": "Root mean square of u"}
_DEFAULT_FORMATS = ("npy", "csv", "segy")
_SAMPLE_BYTES = {"npy": 8, "csv": 20, "segy": 4, "hdf5": 8}


def _snapshot_count(settings: Settings, plan: Plan) -> int:
    return min(settings.snapshots or _ANIMATION_FRAMES * settings.animation, plan.schedule.steps)


def _wants_hdf5(settings: Settings) -> bool:
    return settings.hdf5 or "hdf5" in (settings.trace_formats or ())


def result_bytes(case: Case, plan: Plan) -> float:
    settings, problem = case.settings, plan.problem
    fields = math.prod(problem.mesh.shape) * (
        8 + 16 * settings.maps + 4 * _snapshot_count(settings, plan)
    )
    samples = problem.end_time / (settings.trace_interval or plan.schedule.largest_step)
    sample = sum(_SAMPLE_BYTES[name] for name in settings.trace_formats or _DEFAULT_FORMATS)
    return fields * (1 + _wants_hdf5(settings)) + len(problem.receivers) * samples * sample


def trace_formats(case: Case, plan: Plan) -> list[str]:
    """The formats of the trace files, HDF5 aside. Refuses a request that cannot be written."""
    asked, interval = case.settings.trace_formats, case.settings.trace_interval
    if _wants_hdf5(case.settings):
        require_h5py()
    if not len(plan.problem.receivers):
        if (asked and asked != ("hdf5",)) or interval:
            raise InputError("Traces need receivers: -wave_receivers or -wave_receiver_line.")
        return []
    end, frequency, unit = plan.problem.end_time, case.highest_frequency, case.labels[1] or "s"
    if interval and interval > end:
        raise InputError(
            f"-wave_trace_interval {interval:g} is longer than the run. It is in {unit}."
        )
    if interval and frequency and 2 * frequency * interval > 1:
        warn(
            f"Traces at intervals of {interval:g} alias the wavelet, which needs "
            f"{0.5 / frequency:.3g} or less."
        )
    formats = [name for name in asked or _DEFAULT_FORMATS if name != "hdf5"]
    return without_unfit_segy(formats, case, interval, plan.schedule.largest_step, end)


def without_unfit_segy(
    formats: list[str], case: Case, interval: float | None, step: float, end: float
) -> list[str]:
    """Drop SEG-Y if its headers cannot state the interval, or refuse if it was asked for."""
    seconds = SECONDS[case.labels[1] or "s"]
    try:
        if "segy" in formats:
            segy_interval(interval and interval * seconds, step * seconds, end * seconds)
    except InputError as error:
        if case.settings.trace_formats:
            raise
        if seconds == 1:  # nobody who works in µs waits for SEG-Y
            warn(f"There will be no traces.sgy. {error}")
        return [name for name in formats if name != "segy"]
    return formats


def checkpoint_to_load(settings: Settings, folder: OutputFolder) -> str | None:
    """The checkpoint that -wave_restart names or, without a path, any in the folder."""
    if settings.restart == "" and folder.has_progress():
        return str(folder.path / CHECKPOINT)
    return settings.restart or None


def take_folder(
    settings: Settings, folder: OutputFolder, size: float, comm: MPI.Comm
) -> str | None:
    """Prepare the folder for `size` bytes of results, and return any checkpoint to go on from."""
    if (restart := settings.restart) is None:
        folder.take(size)
        return None
    if restart == "" and settings.output is None:
        raise InputError("-wave_restart needs the first run's folder as -wave_output.")
    home = os.path.dirname(os.path.realpath(os.path.expanduser(restart)))
    is_own = restart == "" or home == os.path.realpath(folder.path)
    folder.take(resumes=is_own or settings.overwrite)
    if not (path := on_first_rank(comm, lambda: checkpoint_to_load(settings, folder))):
        warn(f"{folder.path} holds no checkpoint yet, so the run starts at t = 0.")
    return path


class RunOutput:
    """Writes a run's files. Making one checks them, takes the folder, and loads any checkpoint."""

    def __init__(self, solver: WaveSolver, case: Case, folder: OutputFolder) -> None:
        self._solver, self._case, self._settings, self.folder = solver, case, case.settings, folder
        settings, plan, self._problem = case.settings, solver.getState().plan, solver.getProblem()
        self._comm = mpi_comm(solver.getComm())
        self._formats = trace_formats(case, plan)
        if interval := settings.trace_interval:
            samples = round(self._problem.end_time / interval)
            check_traces_fit(self._comm, len(self._problem.receivers), samples)
        if path := take_folder(settings, folder, result_bytes(case, plan), self._comm):
            load_checkpoint(solver, path)
        self._plan_snapshots()

    def _plan_snapshots(self) -> None:
        plan = self._solver.getState().plan  # which a checkpoint may have brought
        times, count = plan.schedule.times, _snapshot_count(self._settings, plan)
        wanted = np.linspace(0, times[-1], count + 1)[1:]
        self.snapshot_steps = set(np.rint(np.interp(wanted, times, range(times.size))).tolist())
        self._solver.getState().snapshot_steps = set(map(int, self.snapshot_steps))

    def start_anew(self) -> None:
        """Drop the snapshots of a run that a finer one replaces."""
        earlier = ["snapshots.pvd", "snapshots/u_*.vtr"]
        on_first_rank(self._comm, lambda: list(map(Path.unlink, self.folder.find(earlier))))
        self._plan_snapshots()

    def after_step(self) -> None:
        if self._solver.getStepNumber() in self.snapshot_steps:
            snapshots.write_snapshot(self._solver, self.folder.path)

    def write_results(self) -> None:
        state = self._solver.getState()
        parts = {"field": state.own_part(), **state.map_parts()}
        self._fields = list(parts)
        for name, part in parts.items():
            write_npy(self._comm, self.folder.path / f"{name}.npy", *part)
        times, traces = self._solver.getTimes(), self._solver.getTraces()
        on_first_rank(self._comm, lambda: self._write_traces(times, traces))
        on_first_rank(self._comm, lambda: self._draw(times, traces))

    def _write_traces(self, times: np.ndarray, traces: np.ndarray) -> None:
        interval, (length, time) = self._settings.trace_interval, self._case.labels
        units = {"length_unit": length or "m", "time_unit": time or "s"}
        for name in self._formats:
            path = self.folder.path / f"traces.{name.replace('segy', 'sgy')}"
            write_traces(path, self._problem, times, traces, interval=interval, **units)
        if not len(traces):
            write_traces(self.folder.path / "traces.npy", self._problem, times, traces)
        sampled = resample(times, traces[:1], interval)[0] if interval else times
        self.folder.save_array("times", sampled)
        if _wants_hdf5(self._settings):
            recorded = resample(times, traces, interval) if interval else (times, traces)
            fields, frames = self._stored_fields(), self._frames(times)
            with replacing(self.folder.path / HDF5) as path:
                write_hdf5(path, self._problem, self._case.units, *recorded, fields, frames)

    def _stored_fields(self) -> dict[str, np.ndarray]:
        return {x: np.load(self.folder.path / f"{x}.npy", mmap_mode="r") for x in self._fields}

    def _frames(self, times: np.ndarray) -> list[tuple[float, np.ndarray]]:
        stored = snapshots.list_snapshots(self.folder.path, times)
        return [(time, snapshots.read_snapshot(file, self._problem.mesh)) for time, file in stored]

    def _draw(self, times: np.ndarray, traces: np.ndarray) -> None:
        if not (self._settings.pictures or self._settings.animation):
            return
        with importing():
            from ...plots import pictures

        problem, units = self._problem, self._case.labels
        if self._settings.pictures:
            maps = self._stored_fields()
            field = maps.pop("field")
            figures = {
                "model": pictures.plot_model(problem, *units),
                "wavefield": pictures.plot_field(problem, field, times[-1], *units),
            }
            for name, values in maps.items():
                figures[name] = pictures.plot_map(problem, values, _MAP_TITLES[name], units[0])
            if len(traces):
                figures["gather"] = pictures.plot_gather(problem, times, traces, *units)
            self.folder.save_figures(figures)
        if self._settings.animation and (frames := self._frames(times)):
            frames = frames[:: len(frames) // pictures.MOST_FRAMES + 1]
            with replacing(self.folder.path / "wavefield.gif") as path:
                pictures.animate(path, problem, frames, *units)

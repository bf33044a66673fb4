"""The files that a single run writes, and the choice of trace formats that surveys share."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...discretization.time_steps import Plan
from ...errors import InputError, warn
from ...io import snapshots
from ...io.blocks import replacing, write_npy
from ...io.checkpoint import load_checkpoint
from ...io.hdf5 import require_h5py, write_hdf5
from ...io.results import BaseResult
from ...io.scan_maps import write_nifti
from ...io.segy import segy_interval
from ...io.traces import write_traces
from ...parallel.resources import check_traces_fit
from ...parallel.runtime import MPI, importing, mpi_comm, on_first_rank
from ...problem.printing import voxels_of
from ...problem.problem import Problem
from ...results.resampling import gather_field
from ...settings.table import Settings
from ...solver.solver import WaveSolver
from ...units import SECONDS
from ..inputs.case import Case
from ..result import Result, resampled, result_of
from .folder import CHECKPOINT, SUMMARY, Contents, OutputFolder

HDF5 = "results.h5"
FILES = Contents(
    (
        SUMMARY, "field.npy", "times.npy", "traces.npy", "traces.csv", "traces.sgy", HDF5,
        "peak.npy", "rms.npy", "peak.png", "rms.png", "model.png", "wavefield.png", "gather.png",
        "wavefield.gif", "snapshots.pvd", "snapshots/u_*.vtr", "peak.nii.gz", "rms.nii.gz",
    ),
    progress=(CHECKPOINT,),
)  # fmt: skip
_ANIMATION_FRAMES = 40
_NO_RECEIVERS = "Traces need receivers: -wave_receivers or -wave_receiver_line."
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


def check_trace_interval(case: Case, problem: Problem, comm: MPI.Comm) -> None:
    if (interval := case.settings.trace_interval) is None:
        return
    end, frequency, unit = problem.end_time, case.highest_frequency, case.labels[1] or "s"
    if not len(problem.receivers):
        raise InputError(_NO_RECEIVERS)
    if interval > end:
        raise InputError(
            f"-wave_trace_interval {interval:g} is longer than the run. It is in {unit}."
        )
    if frequency and 2 * frequency * interval > 1:
        warn(
            f"Traces at intervals of {interval:g} alias the wavelet, which needs "
            f"{0.5 / frequency:.3g} or less."
        )
    check_traces_fit(comm, len(problem.receivers), round(end / interval))


def trace_formats(case: Case, plan: Plan, comm: MPI.Comm) -> list[str]:
    """The formats of the trace files, HDF5 aside. Refuses a request that cannot be written."""
    asked, interval, end = (
        case.settings.trace_formats,
        case.settings.trace_interval,
        plan.problem.end_time,
    )
    if _wants_hdf5(case.settings):
        require_h5py()
    check_trace_interval(case, plan.problem, comm)
    if not len(plan.problem.receivers):
        if asked and asked != ("hdf5",):
            raise InputError(_NO_RECEIVERS)
        return []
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


class Snapshots:
    """Takes a run's snapshots, and keeps them in memory."""

    def __init__(self, solver: WaveSolver, case: Case) -> None:
        self._solver, self._case, self._settings = solver, case, case.settings
        self._comm = mpi_comm(solver.getComm())
        self._plan_snapshots()

    def _plan_snapshots(self) -> None:
        plan = self._solver.getState().plan  # which a checkpoint may have brought
        times, count = plan.schedule.times, _snapshot_count(self._settings, plan)
        wanted = np.linspace(0, times[-1], count + 1)[1:]
        self.snapshot_steps = set(np.rint(np.interp(wanted, times, range(times.size))).tolist())
        self._solver.getState().snapshot_steps = set(map(int, self.snapshot_steps))
        self._taken: list[tuple[float, np.ndarray]] = []

    def start_anew(self) -> None:
        """Drop the snapshots of a run that a finer one replaces."""
        self._plan_snapshots()

    def after_step(self) -> None:
        if self._solver.getStepNumber() in self.snapshot_steps:
            self._take()

    def _take(self) -> None:
        field = gather_field(self._solver.getState())
        self._taken.append((self._solver.getTime(), field.astype(np.float32)))

    def frames(self) -> list[tuple[float, np.ndarray]]:
        return self._taken


def with_frames(
    result: Result, frames: list[tuple[float, np.ndarray]], stack: Any = np.array
) -> Result:
    if not frames:
        return result
    times, fields = zip(*frames, strict=True)
    return dataclasses.replace(result, snapshots=stack(fields), snapshot_times=np.array(times))


class _Stack:
    """Mapped files as one array [snapshot, …], which need not fit in memory."""

    def __init__(self, fields: Sequence[np.ndarray]) -> None:
        self._fields, self.shape, self.dtype = (
            fields,
            (len(fields), *fields[0].shape),
            fields[0].dtype,
        )

    def __getitem__(self, index: int | slice) -> np.ndarray:
        return np.asarray(self._fields[index])


class RunOutput(Snapshots):
    """Writes a run's files. Making one checks them, takes the folder, and loads any checkpoint."""

    def __init__(self, solver: WaveSolver, case: Case, folder: OutputFolder) -> None:
        self.folder, plan, comm = folder, solver.getState().plan, mpi_comm(solver.getComm())
        self._formats = trace_formats(case, plan, comm)
        if path := take_folder(case.settings, folder, result_bytes(case, plan), comm):
            load_checkpoint(solver, path)
        super().__init__(solver, case)

    def start_anew(self) -> None:
        earlier = ["snapshots.pvd", "snapshots/u_*.vtr"]
        on_first_rank(self._comm, lambda: list(map(Path.unlink, self.folder.find(earlier))))
        super().start_anew()

    def _take(self) -> None:
        snapshots.write_snapshot(self._solver, self.folder.path)

    def frames(self) -> list[tuple[float, np.ndarray]]:
        stored = snapshots.list_snapshots(self.folder.path, self._solver.getTimes())
        return [(t, snapshots.read_snapshot(file, self._case.problem.mesh)) for t, file in stored]

    def write_results(self) -> None:
        """Each rank writes its part of the fields, and the first maps them for the other files."""
        state, path = self._solver.getState(), self.folder.path
        parts = {"field": state.own_part(), **state.map_parts()}
        for name, part in parts.items():
            write_npy(self._comm, path / f"{name}.npy", *part)
        result = result_of(self._solver, {"u": np.empty(0)})

        def write() -> None:
            fields: Any = {x.replace("field", "u"): np.load(path / f"{x}.npy", "r") for x in parts}
            problem = self._case.labelled(result.problem)
            self._write(dataclasses.replace(result, **fields, problem=problem))

        on_first_rank(self._comm, write)

    def _write(self, result: Result) -> None:
        settings, problem, path = self._settings, result.problem, self.folder.path
        for name in self._formats or ["npy"] * (not len(result.traces)):
            file = path / f"traces.{name.replace('segy', 'sgy')}"
            write_traces(
                file, problem, result.times, result.traces, interval=settings.trace_interval
            )
        sampled, frames = resampled(result, settings.trace_interval), self.frames()
        self.folder.save_array("times", sampled.times)
        for name in ("peak", "rms") if settings.maps else ():
            save_on_voxels(self.folder, settings, problem, name, getattr(result, name))
        if _wants_hdf5(settings):
            save_beside(self.folder, with_frames(sampled, frames, _Stack))
        if settings.pictures:
            self.folder.save_figures({name: draw() for name, draw in result.pictures().items()})
        if settings.animation and frames:
            with importing():
                from ...plots.pictures import MOST_FRAMES, animate

            with replacing(path / "wavefield.gif") as gif:
                animate(gif, problem, frames[:: len(frames) // MOST_FRAMES + 1])


def save_on_voxels(
    folder: OutputFolder, settings: Settings, problem: Problem, name: str, values: np.ndarray,
    outside: float = 0.0,
) -> None:  # fmt: skip
    """Write a map as NIfTI, if the medium is from such a file."""
    if settings.nifti and voxels_of(problem):
        write_nifti(folder.path / f"{name}.nii.gz", problem, values, outside)


def save_beside(folder: OutputFolder, result: BaseResult) -> None:
    """Write results.h5. It has the arrays alone, as no rank may be able to hold the medium."""
    with replacing(folder.path / HDF5) as path:
        write_hdf5(path, result.variables())

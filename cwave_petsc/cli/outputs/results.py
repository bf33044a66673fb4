"""What a run writes into its folder."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...grid.memory import check_traces_fit
from ...io import snapshots
from ...io.blocks import replacing, write_npy
from ...io.checkpoint import load_checkpoint
from ...io.hdf5 import require_h5py, write_hdf5
from ...io.segy import segy_interval
from ...io.traces import resample, write_traces
from ...planning.plan import Plan
from ...runtime import mpi_comm, on_first_rank
from ...settings.table import Settings
from ...solver.solver import WaveSolver
from ...units import SECONDS
from ..inputs.case import Case
from .folder import CHECKPOINT, HDF5, RUN_FILES, SUMMARY, earlier_files, make_folder, refuse_earlier

_ANIMATION_FRAMES = 40
_MAP_TITLES = {"peak": "Peak of |u|", "rms": "Root mean square of u"}
_USUAL_FORMATS = ("npy", "csv", "segy")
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
    sample = sum(_SAMPLE_BYTES[name] for name in settings.trace_formats or _USUAL_FORMATS)
    return fields * (1 + _wants_hdf5(settings)) + len(problem.receivers) * samples * sample


def trace_formats(case: Case, plan: Plan) -> list[str]:
    """Those of files of their own, once it is clear that all that is asked for can be written."""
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
    formats, seconds = [name for name in asked or _USUAL_FORMATS if name != "hdf5"], SECONDS[unit]
    try:
        if "segy" in formats:
            step = plan.schedule.largest_step * seconds
            segy_interval(interval and interval * seconds, step, end * seconds)
    except InputError as error:
        if asked:
            raise
        if unit == "s":  # nobody who works in µs waits for SEG-Y
            warn(f"There will be no traces.sgy. {error}")
        formats.remove("segy")
    return formats


class Output:
    """Checks what it will write, takes the folder, and loads the checkpoint if it is told to."""

    def __init__(self, solver: WaveSolver, case: Case) -> None:
        self._solver, self._case, self._settings = solver, case, case.settings
        settings, plan, self._problem = case.settings, solver.getState().plan, solver.getProblem()
        self._comm = mpi_comm(solver.getComm())
        self._formats, count = trace_formats(case, plan), _snapshot_count(settings, plan)
        if interval := settings.trace_interval:
            samples = round(self._problem.end_time / interval)
            check_traces_fit(self._comm, len(self._problem.receivers), samples)
        restart = settings.restart
        if restart == "" and settings.output is None:
            raise InputError("-wave_restart needs the first run's folder as -wave_output.")
        size = result_bytes(case, plan)
        self.folder = on_first_rank(self._comm, lambda: self._take_folder(size * (restart is None)))
        self.checkpoint = self.folder / CHECKPOINT
        if restart or (restart == "" and on_first_rank(self._comm, self.checkpoint.exists)):
            load_checkpoint(solver, restart or self.checkpoint)
        elif restart == "":
            warn(f"{self.folder} holds no checkpoint yet, so the run starts at t = 0.")
        times = solver.getState().plan.schedule.times  # which a checkpoint may bring
        wanted = np.linspace(0, times[-1], count + 1)[1:]
        self.snapshot_steps = set(np.rint(np.interp(wanted, times, range(times.size))).tolist())

    def _take_folder(self, size: float) -> Path:
        name, restart = self._settings.output, self._settings.restart
        if name is not None:
            folder = Path(name).expanduser()
            goes_on = restart == "" or (
                restart and Path(restart).resolve().parent == folder.resolve()
            )
            if not self._settings.overwrite:
                refuse_earlier(folder, (SUMMARY,) if goes_on else RUN_FILES)
            elif restart is None:
                for file in earlier_files(folder, RUN_FILES):
                    file.unlink()
        return make_folder(name, size)

    def after_step(self) -> None:
        if self._solver.getStepNumber() in self.snapshot_steps:
            snapshots.write_snapshot(self._solver, self.folder)

    def finish(self, summary: dict[str, Any]) -> None:
        """The summary comes last: a folder that has one is complete."""
        solver = self._solver
        state = solver.getState()
        parts = {"field": state.own_part(), **state.map_parts()}
        self._fields = list(parts)
        for name, part in parts.items():
            write_npy(self._comm, self.folder / f"{name}.npy", *part)
        times, traces = solver.getTimes(), solver.getTraces()

        def write_the_rest() -> None:
            self._write_traces(times, traces)
            self._draw(times, traces)
            with replacing(self.folder / SUMMARY) as path:
                path.write_text(json.dumps(summary, indent=2) + "\n")

        on_first_rank(self._comm, write_the_rest)

    def _write_traces(self, times: np.ndarray, traces: np.ndarray) -> None:
        interval, (length, time) = self._settings.trace_interval, self._case.labels
        units = {"length_unit": length or "m", "time_unit": time or "s"}
        for name in self._formats:
            path = self.folder / f"traces.{name.replace('segy', 'sgy')}"
            write_traces(path, self._problem, times, traces, interval=interval, **units)
        if not len(traces):
            write_traces(self.folder / "traces.npy", self._problem, times, traces)
        with replacing(self.folder / "times.npy") as path:
            np.save(path, resample(times, traces[:1], interval)[0] if interval else times)
        if _wants_hdf5(self._settings):
            recorded = resample(times, traces, interval) if interval else (times, traces)
            fields, frames = self._stored_fields(), self._frames(times)
            with replacing(self.folder / HDF5) as path:
                write_hdf5(path, self._problem, self._case.units, *recorded, fields, frames)

    def _stored_fields(self) -> dict[str, np.ndarray]:
        return {name: np.load(self.folder / f"{name}.npy", mmap_mode="r") for name in self._fields}

    def _frames(self, times: np.ndarray) -> list[tuple[float, np.ndarray]]:
        stored = snapshots.list_snapshots(self.folder, times)
        return [(time, snapshots.read_snapshot(file, self._problem.mesh)) for time, file in stored]

    def _draw(self, times: np.ndarray, traces: np.ndarray) -> None:
        if not (self._settings.pictures or self._settings.animation):
            return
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
            for name, figure in figures.items():
                with replacing(self.folder / f"{name}.png") as path:
                    figure.savefig(path)
        if self._settings.animation and (frames := self._frames(times)):
            frames = frames[:: len(frames) // pictures.MOST_FRAMES + 1]
            with replacing(self.folder / "wavefield.gif") as path:
                pictures.animate(path, problem, frames, *units)

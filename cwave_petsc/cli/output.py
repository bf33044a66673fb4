"""What a run writes into its folder."""

from __future__ import annotations

import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, warn
from ..grid.memory import check_traces_fit
from ..io import snapshots
from ..io.blocks import replacing, write_npy
from ..io.checkpoint import load_checkpoint
from ..io.segy import segy_interval
from ..io.traces import resample, write_traces
from ..runtime import on_first_rank
from ..settings.table import Settings
from ..solver.solver import WaveSolver
from .case import Case
from .folder import CHECKPOINT, RUN_FILES, SUMMARY, earlier_files, make_folder, refuse_earlier

_ANIMATION_FRAMES = 40


class Output:
    """Checks what it will write, takes the folder, and loads the checkpoint if it is told to."""

    def __init__(self, solver: WaveSolver, case: Case, settings: Settings) -> None:
        self._solver, self._case, self._settings = solver, case, settings
        self._problem, self._schedule = solver.getProblem(), solver.getState().plan.schedule
        self._comm = solver.getState().grid.comm
        self._formats = self._checked_formats()
        count = min(
            settings.snapshots or _ANIMATION_FRAMES * settings.animation, self._schedule.steps
        )

        restart = settings.restart
        if restart == "" and settings.output is None:
            raise InputError("-wave_restart needs the first run's folder as -wave_output.")
        size = math.prod(self._problem.mesh.shape) * (8 + 4 * count)
        self.folder = on_first_rank(self._comm, lambda: self._take_folder(size * (restart is None)))
        self.checkpoint = self.folder / CHECKPOINT
        if restart or (restart == "" and on_first_rank(self._comm, self.checkpoint.exists)):
            load_checkpoint(solver, restart or self.checkpoint)
        elif restart == "":
            warn(f"{self.folder} holds no checkpoint yet, so the run starts at t = 0.")
        times = solver.getState().plan.schedule.times  # which a checkpoint may bring
        wanted = np.linspace(0, times[-1], count + 1)[1:]
        self.snapshot_steps = set(np.rint(np.interp(wanted, times, range(times.size))).tolist())

    def _checked_formats(self) -> list[str]:
        asked, interval = self._settings.trace_formats, self._settings.trace_interval
        if not len(self._problem.receivers):
            if asked or interval:
                raise InputError("Traces need receivers: -wave_receivers or -wave_receiver_line.")
            return []
        end, frequency = self._problem.end_time, self._case.highest_frequency
        if interval:
            if interval > end:
                raise InputError(
                    f"-wave_trace_interval {interval:g} is longer than the run. It is in seconds."
                )
            check_traces_fit(self._comm, len(self._problem.receivers), round(end / interval))
            if frequency and 2 * frequency * interval > 1:
                warn(
                    f"Traces at intervals of {interval:g} alias the wavelet, which needs "
                    f"{0.5 / frequency:.3g} or less."
                )
        formats = list(asked or ("npy", "csv", "segy"))
        try:
            if "segy" in formats:
                segy_interval(interval, self._schedule.largest_step, end)
        except InputError as error:
            if asked:
                raise
            warn(f"There will be no traces.sgy. {error}")
            formats.remove("segy")
        return formats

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
        write_npy(self._comm, self.folder / "field.npy", *solver.getState().own_part())
        times, traces = solver.getTimes(), solver.getTraces()

        def write_the_rest() -> None:
            self._write_traces(times, traces)
            self._draw(times, traces)
            with replacing(self.folder / SUMMARY) as path:
                path.write_text(json.dumps(summary, indent=2) + "\n")

        on_first_rank(self._comm, write_the_rest)

    def _write_traces(self, times: np.ndarray, traces: np.ndarray) -> None:
        interval, unit = self._settings.trace_interval, self._case.length_unit or "m"
        for name in self._formats:
            path = self.folder / f"traces.{name.replace('segy', 'sgy')}"
            write_traces(path, self._problem, times, traces, interval=interval, length_unit=unit)
        if not self._formats:
            write_traces(self.folder / "traces.npy", self._problem, times, traces)
        with replacing(self.folder / "times.npy") as path:
            np.save(path, resample(times, traces[:1], interval)[0] if interval else times)

    def _draw(self, times: np.ndarray, traces: np.ndarray) -> None:
        if not (self._settings.pictures or self._settings.animation):
            return
        from ..plots import pictures

        problem, unit = self._problem, self._case.length_unit
        if self._settings.pictures:
            field = np.load(self.folder / "field.npy", mmap_mode="r")
            figures = {
                "model": pictures.plot_model(problem, unit),
                "wavefield": pictures.plot_field(problem, field, times[-1], unit),
            }
            if len(traces):
                figures["gather"] = pictures.plot_gather(problem, times, traces, unit)
            for name, figure in figures.items():
                with replacing(self.folder / f"{name}.png") as path:
                    figure.savefig(path)
        stored = snapshots.list_snapshots(self.folder, times)
        if self._settings.animation and stored:
            stored = stored[:: len(stored) // pictures.MOST_FRAMES + 1]
            frames = [(time, snapshots.read_snapshot(file, problem.mesh)) for time, file in stored]
            with replacing(self.folder / "wavefield.gif") as path:
                pictures.animate(path, problem, frames, unit)

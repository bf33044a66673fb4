"""What the commands of a survey share: its case, its folder and its report."""

from __future__ import annotations

import dataclasses
import json
import signal
import time
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...imaging.survey import Survey
from ...io.blocks import replacing
from ...problem.checks import format_shape
from ...problem.shots import Shot
from ...runtime import MPI, PETSc, on_first_rank, together
from ...settings.files import Options
from ...settings.table import Settings
from ...solver.setup import changed_problem
from ...surveys.options import USUAL_ACCURACY
from ...surveys.speeds import nodal_speed
from ..inputs.case import make_case
from ..inputs.shots import ReversalReader, ShotReader, refuse
from ..outputs.folder import SUMMARY, earlier_files, make_folder, refuse_earlier
from ..outputs.report import format_rows, repeatable, versions

FORMAT_VERSION = 1
_OF_ONE_RUN = (
    "problem", "source", "sources", "source_line", "source_delays", "source_amplitudes", "focus",
    "shot", "initial", "times", "time_grading", "hdf5", "snapshots", "animation",
    "checkpoint_seconds", "checkpoint_steps",
)  # fmt: skip
_INPUTS = ("model", "density", "quality", "attenuation", "data", "shots", "receivers", "wavelet")


class Stopped(KeyboardInterrupt):
    """By a signal. All that was finished is on the disk."""

    def __init__(self, number: int, message: str) -> None:
        super().__init__(message)
        self.status = 128 + number


class SurveyJob:
    def __init__(self, name: str, settings: Settings, options: Options, comm: MPI.Comm) -> None:
        self._name, self._options, self.comm, self._start = name, options, comm, time.monotonic()
        refuse(settings, _OF_ONE_RUN, "in a survey, whose sources come from -wave_shots")
        if name in ("migrate", "invert"):
            if settings.data is None:
                raise InputError(f"cwave {name} needs the observed traces: -wave_data.")
            refuse(settings, ["trace_formats"], f"in cwave {name}")
        if settings.restart or (settings.restart == "" and settings.output is None):
            raise InputError("Here -wave_restart takes no path, but the first run's -wave_output.")
        settings = dataclasses.replace(settings, accuracy=settings.accuracy or USUAL_ACCURACY)
        self.case = make_case(
            settings, comm, ReversalReader if settings.time_reversal else ShotReader
        )
        self.settings, self.points = self.case.settings, self.case.points
        PETSc.Options().setValue("wave_end_time", repr(self.settings.end_time))  # without a unit
        self.problem = changed_problem(self.case.problem, self.settings).replace(sources=())
        if self.settings.streamer and self.settings.data is None:
            self._trim_streamers()

    def _trim_streamers(self) -> None:
        low, high = np.array([x[[0, -1]] for x in self.problem.mesh.nodes]).T
        low, high = low - 1e-9 * (high - low), high + 1e-9 * (high - low)
        kept, lost = {}, 0
        for number, shot in zip(self.points.numbers, self.points.shots, strict=True):
            is_inside = np.all((shot.receivers >= low) & (shot.receivers <= high), axis=1)
            lost += int(np.sum(~is_inside))
            if is_inside.any():
                kept[number] = Shot(shot.sources, shot.receivers[is_inside])
        if not kept:
            raise InputError(
                "The streamer is outside the model in every shot. Its horizontal positions are "
                "offsets from the source, and its last one is the depth."
            )
        if lost:
            warn(f"We leave out the {lost:,} receivers that the streamer has outside the model.")
        if empty := [str(number) for number in self.points.numbers if number not in kept]:
            warn(f"We leave out the shots that then have none: {', '.join(empty)}.")
        self.points.numbers, self.points.shots = list(kept), list(kept.values())

    def survey(self, interval: float | None = None, bounds: Any = None) -> Survey:
        return Survey(
            self.problem, self.points.shots, interval=interval or self.points.interval,
            speed_bounds=bounds, comm=self.comm,
        )  # fmt: skip

    def water(self) -> np.ndarray | None:
        """The nodes that stay as they are."""
        settings, mesh = self.settings, self.problem.mesh
        if settings.water_depth is None and settings.water_speed is None:
            return None
        held = np.zeros(mesh.shape, bool)
        if settings.water_depth is not None:
            held |= mesh.nodes[-1] <= settings.water_depth
        if settings.water_speed is not None:
            with together(self.comm):
                is_slow = nodal_speed(self.problem) <= settings.water_speed * (1 + 1e-6)
            held |= np.logical_and.accumulate(is_slow, axis=-1)
        if not held.any():
            raise InputError(
                "No node of the model is water by -wave_water_depth or -wave_water_speed. Check "
                "the units."
            )
        return held

    def take_folder(self, results: tuple[str, ...], progress: tuple[str, ...], size: float) -> Path:
        """The patterns of the files that it will hold in the end, and on the way."""
        self.folder = on_first_rank(self.comm, lambda: self._free_folder(results, progress, size))
        hint = f" To go on, add -wave_restart -wave_output {self.folder}" * bool(progress)

        def stop(number: int, frame: object) -> None:
            raise Stopped(number, f"stopped.{hint}" * (self.comm.rank == 0))

        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, stop)
        return self.folder

    def _free_folder(
        self, results: tuple[str, ...], progress: tuple[str, ...], size: float
    ) -> Path:
        settings, patterns = self.settings, (SUMMARY, *progress, *results)
        if settings.output is not None:
            folder = Path(settings.output).expanduser()
            paths = (getattr(settings, name) for name in _INPUTS)
            inputs = {Path(path).expanduser().resolve() for path in paths if isinstance(path, str)}
            for file in earlier_files(folder, patterns):
                if file.resolve() in inputs:
                    raise InputError(
                        f"The results would replace the input {file}. Choose another -wave_output."
                    )
            if settings.restart is not None and earlier_files(folder, progress):
                (folder / SUMMARY).unlink(missing_ok=True)
                return make_folder(settings.output)
            if not settings.overwrite:
                refuse_earlier(folder, patterns, progress)
            for file in earlier_files(folder, patterns):
                file.unlink()
            if settings.restart is not None:
                warn(f"{folder} holds nothing to go on from, so we start anew.")
        return make_folder(settings.output, size)

    def rows(self, survey: Survey | None) -> dict[str, Any]:
        mesh, shots, (length, unit) = self.problem.mesh, self.points.shots, self.case.labels
        rows = {"problem": self.case.name, **self.case.readings}
        rows["mesh"] = f"{format_shape(mesh.cells)} cells of {format_shape(mesh.spacing)} {length}"
        if survey is None:
            return rows
        plan, traces = survey.plan(), sum(len(shot.receivers) for shot in shots)
        return rows | {
            "survey": f"{len(shots)} shots, {traces:,} traces of {survey.times.size} samples, "
            f"{survey.interval:g} {unit} apart",
            "accuracy": f"{plan['accuracy']:g} asked",
            "speed bounds": survey.speed_bounds and "{:.5g} to {:.5g}".format(*survey.speed_bounds),
            "computed on": f"{format_shape(plan['computed_nodes'])} nodes, in {plan['precision']}, "
            f"{plan['steps']} steps a shot",
            "ranks": f"{plan['ranks_per_shot']} for each shot, {self.comm.size} in all",
        }

    def save(self, name: str, values: np.ndarray) -> None:
        with replacing(self.folder / name) as path:
            np.save(path, values)

    def draw(self, figures: dict[str, Any]) -> None:
        for name, figure in figures.items():
            with replacing(self.folder / f"{name}.png") as path:
                figure.savefig(path)

    def finish(self, survey: Survey | None, facts: dict[str, Any], rows: dict[str, Any]) -> None:
        """The summary comes last: a folder that has one is complete."""
        mesh, seconds = self.problem.mesh, time.monotonic() - self._start
        summary = {
            "format_version": FORMAT_VERSION,
            "kind": self._name,
            "problem": self.case.name,
            "length_unit": self.case.labels[0],
            "time_unit": self.case.labels[1],
            "readings": self.case.readings,
            "cells": mesh.cells,
            "lengths": mesh.lengths,
            "origin": mesh.origin,
            "end_time": self.problem.end_time,
            "shots": self.points.numbers,
            "receiver_counts": [len(shot.receivers) for shot in self.points.shots],
            **({"interval": survey.interval, **survey.plan()} if survey else {}),
            **facts,
            "seconds": {"total": seconds},
            "ranks": self.comm.size,
            **repeatable(self._options, None if self._name == "survey" else self._name),
        }

        def write() -> None:
            with replacing(self.folder / SUMMARY) as path:
                path.write_text(json.dumps(summary | {"versions": versions()}, indent=2) + "\n")

        on_first_rank(self.comm, write)
        if self.comm.rank == 0:
            last = {"time": f"{seconds:.3g} s", "results": self.folder}
            print(format_rows(self.rows(survey) | rows | last), flush=True)

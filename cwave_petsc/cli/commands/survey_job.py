"""What the commands of a survey share: its case, its folder and its report."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...errors import InputError, warn
from ...jobs.inputs.case import make_case
from ...jobs.inputs.data import preparation_of
from ...jobs.inputs.job import Job
from ...jobs.inputs.shots import ReversalReader, ShotReader
from ...jobs.outputs import report, stopping
from ...jobs.outputs.folder import OutputFolder
from ...parallel.runtime import collective_errors, on_first_rank
from ...problem import fields
from ...problem.boxes import Box, extent
from ...problem.checks import format_shape
from ...problem.examples import EXAMPLES
from ...problem.mesh import Mesh
from ...settings.table import SurveySettings
from ...solver.setup import changed_problem
from ...survey.arguments import USUAL_ACCURACY, SurveyOptions, checked_settings, has_scheme
from ...survey.comparison import Compared
from ...survey.engine import Engine
from ...survey.observed import Observed
from ...survey.parameters import WATER_DENSITY, DensityLaw, gardner, speed_of

_SINGLE_RUN_OPTIONS = (
    "source", "sources", "source_line", "source_delays", "source_amplitudes", "focus",
    "shot", "initial", "times", "time_grading", "hdf5", "snapshots", "animation",
    "checkpoint_seconds", "checkpoint_steps", "exact", "steering", "targets", "scanner", "crop",
)  # fmt: skip
_WATER_SLACK = 1 + 1e-6  # for a speed that was rounded to float32
_MOVING_POINTS = (
    "-wave_model_origin moves the model, -wave_data_line sets x = 0 on the map, and "
    "-wave_source_depth and -wave_receiver_depth replace stated elevations."
)


class SurveyJob:
    """A command on a survey, with its model, shots and data read, and its units converted."""

    def __init__(self, job: Job, folder: OutputFolder) -> None:
        self._job, self.folder, self.comm, self._start = job, folder, job.comm, time.monotonic()
        settings = job.settings
        settings.refuse(_SINGLE_RUN_OPTIONS, "in a survey, whose sources come from -wave_shots")
        if settings.problem in EXAMPLES:
            raise InputError(
                "A built-in problem has no use in a survey, whose sources come from -wave_shots. "
                "Give the medium by -wave_model, or by -wave_problem FILE.py:NAME."
            )
        if job.command in ("fit", "migrate", "invert", "compare"):
            if settings.data is None:
                raise InputError(f"cwave {job.command} needs the observed traces: -wave_data.")
            settings.refuse(["trace_formats"] * (job.command != "fit"), f"in cwave {job.command}")
        if job.command in (None, "fit") and not settings.density_law:
            settings.refuse(["water_speed"], "here without -wave_density_law")
        if settings.restart or (settings.restart == "" and settings.output is None):
            raise InputError("Here -wave_restart takes no path, but the first run's -wave_output.")
        if not has_scheme(settings):  # a named scheme runs on the user's own mesh
            settings = dataclasses.replace(settings, accuracy=settings.accuracy or USUAL_ACCURACY)
        reader = ReversalReader if settings.time_reversal else ShotReader
        self.case = make_case(settings, job.comm, reader)
        assert isinstance(self.case.points, ShotReader)
        self.settings, self.points = self.case.settings, self.case.points
        names = (field.name for field in dataclasses.fields(SurveySettings))
        self.survey_settings = SurveySettings(**{x: getattr(self.settings, x) for x in names})
        self.problem = changed_problem(self.case.problem, self.settings).replace(sources=())
        self.points.place(self.problem, self.case.datum)
        self.case.readings |= self.points.readings
        self.preparation = preparation_of(self.settings)

    def weights(self) -> Sequence[np.ndarray] | None:
        assert self.points.data is not None and self.case.units is not None
        with collective_errors(self.comm):
            return self.points.data.weights(self.case.units)

    def observed(self, engine: Engine) -> Observed:
        """The traces of -wave_data, checked, with their preparation."""
        assert self.points.data is not None
        traces = self.points.data.traces
        return engine.observed(traces, self.preparation, self.weights())

    def _density_law(self) -> DensityLaw | None:
        if not (self.settings.density_law and (units := self.case.units)):
            return None
        water = self._slow_from_top if self.settings.water_speed else None
        return DensityLaw(gardner(units.length, units.time), water)

    def _slow_from_top(self, mesh: Mesh, box: Box) -> np.ndarray:
        """The water of -wave_water_speed, on a box of any mesh's nodes."""
        assert self.settings.water_speed
        columns = (*box[:-1], slice(0, box[-1].stop))
        speeds = fields.sample("speed", speed_of(self.problem), mesh, columns)
        is_slow = speeds <= self.settings.water_speed * _WATER_SLACK
        return np.logical_and.accumulate(is_slow, axis=-1)[..., box[-1]]

    def engine(self, interval: float | None = None, **bounds: Sequence[float]) -> Engine:
        """The survey's engine, with any bounds by the names of their fields."""
        shots, interval = self.points.shots, interval or self.points.interval
        # With observed data, the KSP's options are for least-squares migration.
        wanted = () if self.settings.data else ("ksp_type", "pc_type")
        solver = {name: text for name, text in self._job.options.items() if name in wanted}
        settings = checked_settings(self.survey_settings)
        options, law = SurveyOptions(settings, has_scheme(settings), solver), self._density_law()
        try:
            return Engine(self.problem, shots, options, self.comm, interval, bounds, law)
        except InputError as error:
            if not (self.settings.data and "outside the domain" in str(error)):
                raise
            raise InputError(f"{error} {_MOVING_POINTS}") from None

    def water_mask(self) -> Callable[..., np.ndarray] | None:
        """The nodes of the water layer, which migration and inversion leave as they are. As a
        function, each rank finds only its own."""
        depth, speed, mesh = self.settings.water_depth, self.settings.water_speed, self.problem.mesh
        if depth is None and speed is None:
            return None

        def is_water(*coordinates: np.ndarray) -> np.ndarray:
            *across, down = (
                np.searchsorted(x, np.ravel(y))
                for x, y in zip(mesh.nodes, coordinates, strict=True)
            )
            box = tuple(slice(n[0], n[-1] + 1) for n in (*across, np.append(0, down)))
            held = np.zeros(extent(box), bool) | (
                mesh.nodes[-1][box[-1]] <= (-np.inf if depth is None else depth)
            )
            if speed is not None:
                held |= self._slow_from_top(mesh, box)
            return held[..., down]

        with collective_errors(self.comm):
            has_water = is_water(*mesh.nodes[:-1], mesh.nodes[-1][:1]).any()
        if not has_water:
            raise InputError(
                "No node of the model is water by -wave_water_depth or -wave_water_speed. Check "
                "the units."
            )
        return is_water

    def draw_fit(self, engine: Engine, number: int, found: Compared, is_main: bool = True) -> None:
        """A shot's observed beside its modelled traces, on the rank that has them."""
        from ...plots.imaging import plot_fit

        name = self.points.numbers[number]
        figure = plot_fit(engine.times, found.theirs, found.ours, name, self.case.labels[1])
        if not is_main:
            (self.folder.path / "data").mkdir(exist_ok=True)
        self.folder.save_figures({"data" if is_main else f"data/shot-{name}": figure})

    def take_folder(self, size: float) -> None:
        """Take the folder. From now on a signal stops the job at once, as its work is saved."""
        folder, is_restart = self.folder, self.settings.restart is not None
        resumes = is_restart and on_first_rank(self.comm, folder.has_progress)
        folder.take(size * (not resumes), resumes=resumes, overwrites=resumes)
        if is_restart and not resumes:
            warn(f"{folder.path} holds nothing to go on from, so we start anew.")

        def stop(number: int) -> None:
            raise stopping.Stopped(number, f"stopped.{folder.restart_hint}" * (self.comm.rank == 0))

        stopping.on_stop(stop)

    def rows(self, engine: Engine | None) -> report.Rows:
        """The report's rows that are known before the first shot."""
        rows = report.case_rows(self.case.summary(self.problem.mesh))
        if self.settings.density_law:
            water = f", and {WATER_DENSITY:g} in the water" * bool(self.settings.water_speed)
            rows["density"] = f"by Gardner's law{water or ' at every node'}"
        rows["method"] = report.EXPLICIT_METHOD
        if engine is None:
            return rows
        plan, traces = engine.description(), sum(len(shot.receivers) for shot in engine.shots)
        bounds = engine.bounds.get("speed")
        return rows | {
            "survey": f"{len(engine.shots)} shot{'s' * (len(engine.shots) > 1)}, {traces:,} "
            f"trace{'s' * (traces > 1)} of {engine.times.size} samples, "
            f"{engine.interval:g} {self.case.labels[1]} apart",
            **({"method": plan["scheme"], "solver": plan["solver"]} if "solver" in plan else {}),
            "speed bounds": bounds and "{:.5g} to {:.5g}".format(*bounds),
            **grid_rows(plan),
            "ranks": f"{plan['ranks_per_shot']} for each shot, {self.comm.size} in all",
        }

    def finish(self, engine: Engine | None, facts: dict[str, Any], rows: report.Rows) -> None:
        """Write summary.json and print the report, with the command's own facts and rows."""
        seconds = time.monotonic() - self._start
        summary = {
            **self.case.summary(self.problem.mesh),
            "kind": self._job.command or "survey",
            "end_time": self.problem.end_time,
            "shots": self.points.numbers,
            "receiver_counts": [len(shot.receivers) for shot in self.points.shots],
            **({"interval": engine.interval, **engine.description()} if engine else {}),
            **facts,
            "seconds": {"total": seconds},
        }
        rows = self.rows(engine) | rows | {"time": f"{seconds:.3g} s"}
        report.finish(self._job, self.folder, self.case.labelled(self.problem), summary, rows)


def grid_rows(plan: dict[str, Any]) -> report.Rows:
    """The report's rows on the mesh and the time steps that a plan has chosen."""
    return {
        "accuracy": plan["accuracy"]
        and f"{plan['accuracy']:g} asked, of {plan.get('measure', 'the whole record')}",
        "computed on": f"{format_shape(plan['computed_nodes'])} nodes, in {plan['precision']}, "
        f"{plan['steps']} steps a shot",
        "windows": _window_words(plan),
        "absorbing sides": report.pml_row(plan["layers"]),
    }


def _window_words(plan: dict[str, Any]) -> str | None:
    if not plan.get("aperture") and plan.get("window_nodes") in (None, plan["computed_nodes"]):
        return None
    words = f"{plan['windows']:,}, of up to {format_shape(plan['window_nodes'])} of those nodes"
    if plan["aperture"]:
        words += f"; the aperture of {plan['aperture']:g} cuts {plan['cut_shots']:,} shots"
        words += ", whose traces lack what returns from further off" * bool(plan["cut_shots"])
    return words

"""From the command's options to a problem."""

from __future__ import annotations

import contextlib
import copy
import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...compact.plan.plan import BYTES_PER_NODE
from ...discretization.medium.air import without_masked_values
from ...discretization.medium.probing import map_speeds
from ...discretization.time_steps import MOST_STEPS
from ...errors import InputError
from ...io.checkpoint import steers_from_centres
from ...io.models.opening import length_unit_for
from ...io.text.series import read_levels
from ...parallel.communicator import MPICommunicator
from ...parallel.resources import check_nodes_fit
from ...parallel.runtime import MPI, collective_errors, on_first_rank
from ...problem import checks
from ...problem.examples import EXAMPLES, three_layer
from ...problem.fields import DATA_NAMES, OPTIONAL_MATERIALS
from ...problem.medium import Medium, on_mesh
from ...problem.mesh import Mesh, graded
from ...problem.problem import Problem, given_fields, units_of
from ...problem.receivers import joined
from ...settings.table import MESH_OPTIONS, OPTIONS, Settings
from ...solver.solver import WaveSolver
from ...steady.steering import FROM_CENTRES, steered
from ...studies.converge import SIDES, without_exact
from ...units import LENGTH, METRES, NO_UNITS, SECONDS, TIME, Measure, Units, converted, find_unit
from .job import CHECKPOINT
from .media import MediaReader, one_or_all, read_scan, read_speeds
from .own_problem import formula_problem, load_problem
from .points import PointReader
from .scan import Beam, cut_to, from_scanner, warn_of_sources_in_bone
from .units import Scale, check_scales, choose_units, in_units, stated_length_unit

# The options that mean nothing without another.
_NEEDS = {
    "labels": "tissues", "tissues": "labels", "periods": "steady", "initial_smoothing": "initial",
    "speed": "lengths", "rho": "exact", "a": "exact",
    "wavelet_interval": "wavelet", "delay": "frequency", "layer_speeds": "problem",
    "topography_datum": "topography", "ct_mapping": "ct",
}  # fmt: skip
_MODEL_FILES = ("model", "labels", "ct", *OPTIONAL_MATERIALS, "initial")
# With one of these options, a problem's exact solution no longer holds.
_CHANGES = ("topography", "air", "reference_frequency", "attenuation_power", *_MODEL_FILES)
_OUTPUT_NODES_PER_WAVELENGTH = 4.0  # of a mesh that only holds results, with -wave_accuracy
_SUMMARY_VERSION = 1


@dataclass
class Case:
    """A problem, with what the command knows of how it was stated."""

    name: str
    problem: Problem
    settings: Settings  # with all numbers in the `units`
    units: Units | None
    readings: dict[str, str]  # how each file was read, and what was taken for granted
    highest_frequency: float | None = None
    points: PointReader | None = None
    datum: float | None = None  # the elevation of depth 0, if a topography has fixed it
    build: Callable[[Mesh], Problem] | None = None  # a built-in problem, on any mesh

    @property
    def labels(self) -> tuple[str, str]:
        """The length unit and the time unit, if it has any."""
        return (self.units.length, self.units.time) if self.units else ("", "")

    def labelled(self, problem: Problem) -> Problem:
        """One of its problems with the case's units, for results and pictures. A run's own problem
        gets them only where it needs them, since they are part of a checkpoint's fingerprint."""
        found = copy.copy(problem)
        vars(found)["units"] = self.labels if self.units else NO_UNITS
        return found

    def problem_on(self, mesh: Mesh) -> Problem:
        """The problem on another mesh of its box."""
        problem = on_mesh(self.problem, mesh)
        # The f of three_layer is a discrete δ, which belongs to its mesh.
        return problem.replace(f=self.build(mesh).f) if self.build else problem

    def summary(self, mesh: Mesh) -> dict[str, Any]:
        """The entries that open every summary.json."""
        return {
            "format_version": _SUMMARY_VERSION,
            "problem": self.name,
            "length_unit": self.labels[0],
            "time_unit": self.labels[1],
            "readings": self.readings,
            "cells": mesh.cells,
            "lengths": mesh.lengths,
            "origin": mesh.origin,
        }


def _only_one(settings: Settings, *names: str) -> str | None:
    given = [name for name in names if settings.has(name)]
    if len(given) > 1:
        raise InputError(f"-wave_{given[0]} and -wave_{given[1]} exclude each other. Give one.")
    return given[0] if given else None


def make_case(
    settings: Settings,
    comm: MPI.Comm,
    reader: type[PointReader] = PointReader,
    only_checks: bool = False,
) -> Case:
    for name, needed in _NEEDS.items():
        if settings.has(name) and not settings.has(needed):
            raise InputError(f"-wave_{name} needs -wave_{needed}. See cwave -help.")
    if settings.lengths and not (settings.speed or settings.exact):
        raise InputError("-wave_lengths needs -wave_speed or -wave_exact. See cwave -help.")
    files = [name for name in _MODEL_FILES if not (settings.exact and name == "density")]
    has_file = any(isinstance(getattr(settings, name), str) for name in files)
    for name in OPTIONS:
        is_of_speeds = name in ("model_key", "model_format")
        is_served = settings.model or settings.labels or settings.ct if is_of_speeds else has_file
        is_served = is_served or (
            name == "model_origin" and bool(settings.lengths or settings.exact)
        )
        if name.startswith("model_") and settings.has(name) and not is_served:
            raise InputError(f"-wave_{name} needs -wave_model. See cwave -help.")
    kind = _only_one(settings, "problem", "exact", "model", "labels", "ct", "speed")
    if kind not in ("labels", "ct"):
        settings.refuse(["crop", "pad"], "without -wave_labels or -wave_ct")
    if kind in ("problem", "exact"):
        settings.refuse(["scanner"], "without a NIfTI file")
    if kind is None:
        raise InputError(
            "There is nothing to solve. Give a built-in problem (-wave_problem "
            f"{' | '.join(EXAMPLES)}), your own (-wave_problem FILE.py:NAME), a formula "
            "(-wave_exact), a velocity file (-wave_model), a segmented volume (-wave_labels), a CT "
            "(-wave_ct), or -wave_speed."
        )
    if kind in ("problem", "exact"):
        case = _from_problem(settings, comm, reader)
    else:
        case = _from_medium(settings, comm, reader)
    return _aimed(case, comm, only_checks)


def case_of_problem(problem: Problem, settings: Settings, comm: MPI.Comm) -> Case:
    """The case of a Problem from Python, with the mesh and the focus of the options."""
    name, units = "the problem", units_of(problem)
    settings = in_units(settings, units)
    problem = _on_asked_mesh(name, problem, settings, units, comm)
    return _aimed(Case(name, problem, settings, units, {}, problem.highest_frequency), comm)


def _aimed(case: Case, comm: MPI.Comm, only_checks: bool = False) -> Case:
    """The case with the delays of -wave_focus, and with its targets."""
    settings, problem = case.settings, case.problem
    warn_of_sources_in_bone(problem)
    if settings.focus is None:
        settings.refuse(["steering"], "without -wave_focus")
    else:
        checks.per_axis("-wave_focus", settings.focus, problem.mesh.dim)
        steering = "rays" if only_checks else settings.steering
        if settings.restart is not None and steering == "rays":
            path = settings.restart or f"{settings.output}/{CHECKPOINT}"
            steering = (
                FROM_CENTRES if on_first_rank(comm, lambda: steers_from_centres(path)) else steering
            )
        problem = steered(problem, settings.focus, steering, comm)
        if settings.steering == "conjugate":
            later = ", which this check leaves out. It takes about as long as a steady state"
            case.readings["steering"] = "by phase conjugation" + later * only_checks
    case.problem = problem.replace(targets=settings.targets) if settings.targets else problem
    return case


def _from_problem(settings: Settings, comm: MPI.Comm, reader: type[PointReader]) -> Case:
    """The case of a whole problem: a built-in one, one in the user's file, or a formula's."""
    name = settings.problem or f"u = {settings.exact}"
    if settings.layer_speeds is not None and name != "three_layer":
        raise InputError(f"-wave_layer_speeds is for three_layer, not for {name}. Drop it.")
    if any(map(settings.has, ("nodes_per_wavelength", "length_unit", "time_unit", "speed_unit"))):
        owner = "A built-in problem" if name in EXAMPLES else "This problem"
        raise InputError(f"{owner} has its own units, and takes its mesh from -wave_cells.")
    if name in EXAMPLES:
        return _with_options(_built_in(name, settings, comm), comm, reader)
    with collective_errors(comm):
        if settings.problem:
            problem = load_problem(name)
            units = units_of(problem)
        else:
            problem, units = formula_problem(in_units(settings, None)), None
            settings = dataclasses.replace(settings, density=None)  # which the problem has now
    settings = in_units(settings, units)
    problem = _on_asked_mesh(name, problem, settings, units, comm)
    readings = {"rho": settings.rho} if settings.rho else {}
    return _with_options(Case(name, problem, settings, units, readings), comm, reader)


def _on_asked_mesh(
    name: str, problem: Problem, settings: Settings, units: Units | None, comm: MPI.Comm
) -> Problem:
    if not any(map(settings.has, MESH_OPTIONS)):
        return problem
    if not (problem.mesh.is_uniform or settings.grading or settings.nodes):
        raise InputError(
            f"The mesh of {name} is not uniform, and other cells would lose its grading. Add "
            "-wave_grading, which is 1 for a uniform mesh, or change the problem's own mesh."
        )
    wavelength = None
    if settings.nodes_per_wavelength:
        if not (frequency := problem.highest_frequency):
            raise InputError("Without a wavelet there is no wavelength. Give -wave_cells.")
        ranks = MPICommunicator(comm)
        speeds = map_speeds(Medium(without_masked_values(problem, ranks)), ranks)
        wavelength = min(problem.a) * speeds.range[0] / frequency
    mesh = _mesh(settings, problem.mesh, wavelength, units, comm)
    mesh.voxels = problem.mesh.voxels
    return problem if mesh == problem.mesh else on_mesh(problem, mesh)


def _built_in(name: str, settings: Settings, comm: MPI.Comm) -> Case:
    example = EXAMPLES[name]
    build = example.build
    if settings.layer_speeds is not None:
        speeds = checks.per_axis("-wave_layer_speeds", settings.layer_speeds, 3)
        build = functools.partial(three_layer, speeds=speeds)
    units = Units(example.length_unit) if example.length_unit else None
    settings = in_units(settings, units)
    problem = build(_mesh(settings, Mesh(example.lengths, example.cells), None, units, comm))
    return Case(name, problem, settings, units, {}, example.highest_frequency, build=build)


def _with_options(case: Case, comm: MPI.Comm, reader: type[PointReader]) -> Case:
    """The case with the sources, the receivers and the media that the options add to it."""
    given, units = case.problem, case.units
    media = MediaReader(case.settings, units, given.mesh, comm)
    media.read_topography(given.mesh)
    settings = dataclasses.replace(case.settings, topography_datum=media.datum)
    points = reader(settings, given.mesh.dim, units, comm)
    if reader.is_of_survey:
        given = _as_medium(case.name, given, settings.end_time or points.end_time)
    sources = points.sources_within(given.mesh) or points.sources()
    receivers = joined([given.receivers, points.receivers()])
    problem = media.added_to(given.replace(sources=[*given.sources, *sources], receivers=receivers))
    sides = {name: getattr(settings, name) for name in SIDES if settings.has(name)}
    sided = given.replace(**sides)
    changes = [f"-wave_{name}" for name in sides if getattr(sided, name) != getattr(given, name)]
    changes += [f"-wave_{name}" for name in _CHANGES if settings.has(name)]
    if changes := changes + ["A source"] * bool(sources):
        # Only an exact solution that the user gave needs a word when it is dropped.
        problem = problem.replace(exact=None) if case.build else without_exact(problem, changes[0])
    return dataclasses.replace(
        case, problem=problem, settings=settings, points=points, datum=media.datum,
        readings=case.readings | media.readings | points.readings,
        highest_frequency=problem.highest_frequency or case.highest_frequency,
    )  # fmt: skip


def _as_medium(name: str, problem: Problem, end_time: float | None) -> Problem:
    """A problem as the medium of a survey. The end time of the options or the data comes first."""
    own = list(given_fields(problem, [*DATA_NAMES, "exact"]))
    own += [kind for kind in ("sources", "receivers") if len(getattr(problem, kind))]
    if own:
        raise InputError(
            f"A survey takes only the medium from {name}, and its sources and receivers from the "
            f"shots. Take {own[0]} out of the problem."
        )
    if not (end_time := end_time or problem.end_time):
        raise InputError(f"Give the time to stop at: -wave_end_time, or an end_time in {name}.")
    return problem.replace(end_time=end_time)


def _uniform_scale(settings: Settings) -> tuple[Mesh, Scale]:
    speed: Any = settings.speed
    unit = speed.unit if isinstance(speed, Measure) else find_unit(settings.speed_unit or "")
    if settings.speed_unit and unit != find_unit(settings.speed_unit):
        raise InputError("-wave_speed has a unit of its own. Drop -wave_speed_unit.")
    implied = length_unit_for(unit)
    length = stated_length_unit(settings) or (implied.symbol if implied else None)
    lengths, origin = converted((settings.lengths, settings.model_origin), Units(length or "m"))
    mesh = Mesh(lengths, 2, one_or_all(origin) or 0.0)
    speed = speed * (Units(length or "m").factor(unit) if unit else 1.0)
    return mesh, Scale(max(mesh.lengths), (speed, speed), length, unit)


@contextlib.contextmanager
def _tilt_allowed(settings: Settings) -> Iterator[None]:
    """With -wave_scanner, a scan's tilt is followed, and needs no warning."""
    with warnings.catch_warnings():
        if settings.scanner:
            warnings.filterwarnings("ignore", ".*lies obliquely")
        yield


def _from_medium(settings: Settings, comm: MPI.Comm, reader: type[PointReader]) -> Case:
    given, model, labels = settings, None, None
    has_mesh = _only_one(settings, "cells", "nodes_per_wavelength", "nodes") is not None
    if settings.model is not None:
        with collective_errors(comm), _tilt_allowed(settings):
            model = read_speeds(settings.model, settings)
        mesh, speeds = model.mesh, model.speed_range(comm)
        scale = Scale(max(mesh.lengths), speeds, model.length_unit, model.speed_unit)
    elif settings.labels or settings.ct:
        with collective_errors(comm), _tilt_allowed(settings):
            labels = read_scan(settings)
        (low, high), metres = labels.speed_range(), METRES[labels.length_unit or "m"]
        mesh, speeds = labels.mesh, (low / metres, high / metres)
        scale = Scale(max(mesh.lengths), speeds, labels.length_unit, find_unit("m/s"))
    elif not (has_mesh or settings.initial):
        if settings.accuracy is None:
            raise InputError(
                "A uniform medium needs -wave_accuracy, -wave_cells or -wave_nodes_per_wavelength."
            )
        shown = dataclasses.replace(settings, nodes_per_wavelength=_OUTPUT_NODES_PER_WAVELENGTH)
        return _from_medium(shown, comm, reader)
    else:
        mesh, scale = _uniform_scale(settings)
    units, words = choose_units(settings, scale)
    settings, readings = in_units(settings, units), {"units": words}
    slowest = scale.speeds[0] * (SECONDS[units.time] if scale.speed_unit else 1)
    if model:
        model.use_time_unit(units.time)
        readings["model"] = str(model)
    if labels:
        settings = dataclasses.replace(settings, attenuation_power=None)
    file = model or labels
    own_mesh = file.mesh if file else None

    stated, points = settings, reader(settings, mesh.dim, units, comm)
    media = MediaReader(settings, units, file.layout if file else None, comm)
    if not ((sources := points.sources()) or media.initial):
        raise InputError(
            "Nothing would make a wave. Give -wave_source and -wave_frequency, or -wave_initial."
        )
    beam = Beam(sources, points.receivers(), settings)
    if settings.scanner:
        settings.refuse(["topography"], "beside -wave_scanner")
        settings = (beam := from_scanner(beam, mesh)).settings
    medium: dict[str, Any] = {"speed": model or slowest}
    if labels:
        with collective_errors(comm):
            labels = cut_to(labels, beam)
        mesh, medium = labels.mesh, labels.medium(units.time)
        readings["ct" if settings.ct else "labels"] = str(labels)
    if media.initial and not (own_mesh or has_mesh):
        spacing = checks.per_axis("-wave_initial", media.initial.mesh.spacing, mesh.dim)
        cells = np.rint(np.divide(mesh.lengths, spacing)).astype(int)
        settings = dataclasses.replace(settings, cells=tuple(cells.tolist()))
    settings = dataclasses.replace(settings, end_time=settings.end_time or points.end_time)
    if settings.end_time is None and settings.times is None and not settings.steady:
        raise InputError(f"Give the time to stop at, in {units.time}: -wave_end_time.")
    frequency = sources[0].wavelet.highest_frequency if sources else None  # type: ignore[attr-defined]
    if frequency:
        check_scales(given, scale, units, own_mesh, slowest, frequency)
    elif settings.nodes_per_wavelength:
        raise InputError("Without a wavelet there is no wavelength. Give -wave_cells.")
    mesh = _mesh(settings, mesh, frequency and slowest / frequency, units, comm)
    media.read_topography(mesh)
    has_table = any(map(settings.has, ("sources", "receivers", "shots")))
    if has_table and media.datum and settings.topography_datum is None:
        # The datum could be guessed only from the mesh, which needed the sources' wavelength.
        guessed = dataclasses.replace(stated, topography_datum=media.datum)
        points = reader(guessed, mesh.dim, units, comm)
        beam = Beam(points.sources(), points.receivers(), settings)
    problem = Problem(
        mesh, settings.end_time or 1.0,
        sources=points.sources_within(mesh) or beam.sources, receivers=beam.receivers, **medium,
    )  # fmt: skip
    name = settings.model or settings.labels or settings.ct or "uniform medium"
    problem, readings = media.added_to(problem), readings | media.readings
    readings |= points.readings
    return Case(name, problem, settings, units, readings, frequency, points, media.datum)


def _mesh(
    settings: Settings, given: Mesh, wavelength: float | None, units: Units | None, comm: MPI.Comm
) -> Mesh:
    """The mesh that the options ask for, over the box of the given mesh."""
    if _only_one(settings, "cells", "nodes_per_wavelength", "nodes") == "nodes":
        _only_one(settings, "nodes", "grading", "refine")
        paths = checks.per_axis("-wave_nodes", settings.nodes, given.dim)
        nodes = on_first_rank(
            comm, lambda: [read_levels(path, "file of nodes", LENGTH, units) for path in paths]
        )
        mesh = Mesh.from_nodes(*nodes)
        boxes = [mesh.origin, mesh.lengths], [given.origin, given.lengths]
        if not (settings.model or settings.labels or settings.ct or np.allclose(*boxes, 1e-9, 0)):
            raise InputError(f"The nodes must run from 0 to {checks.format_point(given.lengths)}.")
        return mesh
    cells: Sequence[int] = settings.cells or given.cells
    if len(cells) == 1:
        proportions = given.lengths if settings.speed or settings.exact else given.cells
        cells = [max(2, round(cells[0] * n / proportions[0])) for n in proportions]
    if wavelength and settings.nodes_per_wavelength:
        cells = [
            max(2, math.ceil(size * settings.nodes_per_wavelength / wavelength - 1e-6))
            for size in given.lengths
        ]
    cells = [n * (settings.refine or 1) for n in checks.per_axis("-wave_cells", cells, given.dim)]
    check_nodes_fit(comm, [n + 1 for n in cells], BYTES_PER_NODE)
    mesh = (
        given
        if given.voxels and given.cells == tuple(cells)
        else Mesh(given.lengths, cells, given.origin)
    )
    if settings.grading is None:
        return mesh
    ratios = checks.per_axis("-wave_grading", one_or_all(settings.grading), given.dim)
    return Mesh.from_nodes(
        *(graded(x[0], x[-1], x.size - 1, r) for x, r in zip(mesh.nodes, ratios, strict=True))
    )


def read_times(case: Case, comm: MPI.Comm) -> np.ndarray | None:
    """The time levels of -wave_times, or None without that option."""
    if _only_one(case.settings, "times", "time_grading") != "times":
        return None
    path = str(case.settings.times)
    return on_first_rank(comm, lambda: read_levels(path, "file of times", TIME, case.units))


class CaseSolver(WaveSolver):
    """A solver of the command's case, which takes its times from the case, in the run's unit."""

    def __init__(
        self, case: Case, comm: MPI.Comm, only_checks: bool = False, steps: int | None = None,
        times: ArrayLike | None = None,
    ) -> None:  # fmt: skip
        super().__init__(case.problem, steps=steps, times=times, comm=comm)
        self._case, self._workspace.only_checks = case, only_checks

    def __enter__(self) -> CaseSolver:
        return self

    def set_up_from_options(self) -> None:
        """Apply the options, those for the time levels included, and set the solver up."""
        case, settings = self._case, self._case.settings
        self.setFromOptions()
        for name in ("end_time", "accuracy_after"):  # the option itself may have a unit
            if (value := getattr(settings, name)) is not None:
                self._settings = dataclasses.replace(self._settings, **{name: value})
        if self._times is not None:
            settings.refuse(["time_grading"], "beside the time levels")
        if (times := read_times(case, self._comm)) is not None:
            self.setProblem(case.problem.replace(end_time=float(times[-1])), times=times)
        elif (ratio := settings.time_grading) is not None:
            end, steps = self.getProblem().end_time, settings.steps or self._steps
            if steps is None:  # so many that the longest is the step that would be chosen
                stretch = np.diff(graded(0, 1000, 1000, ratio)).max()
                steps = math.ceil(stretch * end / self.getTimeStep())
            self.setProblem(case.problem, times=graded(0, end, min(steps, MOST_STEPS + 1), ratio))
        self.setUp()

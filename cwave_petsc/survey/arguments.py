"""The checks of what a survey and its calls are given: options, bounds, fields and unknowns."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..accuracy.survey_analysis import Bounds, checked_bounds
from ..errors import InputError, one_of, warn
from ..explicit.surface.ground import in_ground
from ..parallel.communicator import MPICommunicator
from ..parallel.runtime import MPI, collective_errors
from ..problem import checks, fields
from ..problem.problem import Problem
from ..problem.shots import Shot
from ..problem.wavelets import wavelet_key
from ..settings.database import Database
from ..settings.files import Options
from ..settings.keywords import names_in
from ..settings.table import SCHEME_OPTIONS, Settings, SolverSettings, SurveySettings
from ..solver.setup import names_scheme
from ..units import Units, converted
from .model_grid import ModelGrid
from .parameters import (
    FIELDS,
    LEAST_QUALITY,
    DensityLaw,
    Parameters,
    checked_field,
    checked_wavelets,
    is_distributed,
)
from .plan import SurveyPlan
from .preparation import Preparation

USUAL_ACCURACY = 0.01
FOR_IMAGING = ("tao_", "ksp_", "pc_")  # which migration and inversion read later
LEAST_SQUARES_KSPS = ("lsqr", "cgls")
# What the explicit path does anyway.
_IMPLIED = {"stepping": "leapfrog", "sampling": "filtered", "time_warp": True}
_OF_ONE_RUN = ("verify", "refine_until_met", "maps", "view_solution")
_DENSITY_FOLLOWS_SPEED = "The density follows the speed by the survey's law. Drop one of them."
UNKNOWNS = ("speed", "density", "quality", "inverse_quality", "wavelets")
_SAMPLED_NODES = 100_000
_MOST_OUT_OF_BAND = 3.0  # accuracies: the share of a wavelet's norm that may lie above the band


class SurveyOptions(NamedTuple):
    """A survey's options. They are read once, and handed to its engine."""

    settings: SurveySettings
    names_scheme: bool  # whether they ask for one of the paper's schemes
    given: Options  # as they were written, for PETSc's own objects: a KSP, a PC or a TAO

    @property
    def records_by_scheme(self) -> bool:
        """Whether they name a scheme, or a KSP or a PC that is not for least-squares migration."""
        method = (self.given.get("ksp_type") or "").lower()
        has_pc = (self.given.get("pc_type") or "none").lower() != "none"
        return self.names_scheme or (method not in LEAST_SQUARES_KSPS and (bool(method) or has_pc))


# The options that the explicit path reads, and those of the paper's schemes, which can only record.
EXPLICIT_KEYWORDS = [
    name
    for name in names_in(SurveySettings)
    if name not in (*_OF_ONE_RUN, *SCHEME_OPTIONS) or name in _IMPLIED
]
SURVEY_KEYWORDS = [x for x in names_in(SurveySettings) if x not in (*_OF_ONE_RUN, "view")]


def read_settings(problem: Problem) -> SurveySettings:
    """The -wave_ options in PETSc's database, with lengths and times in the problem's units."""
    database = Database()
    database.refuse_misspelt()
    settings = database.read(SurveySettings())
    names = "aperture", "accuracy_after", "mute", "mute_after"
    found = {name: converted(getattr(settings, name), Units(*problem.units)) for name in names}
    Preparation(mute=found["mute"], mute_after=found["mute_after"])  # which checks them
    return dataclasses.replace(settings, **found)


def read_interval(interval: float | None, problem: Problem, given: Options) -> float | None:
    """A survey's sample interval: that argument, or -wave_trace_interval among its own options."""
    if "wave_trace_interval" not in given:
        return interval
    if interval is not None:
        raise InputError("interval and trace_interval are the same. Give one.")
    asked = Database().read(Settings(), ["trace_interval"]).trace_interval
    return converted(asked, Units(*problem.units))


def checked_settings(settings: SurveySettings, allows_scheme: bool = True) -> SurveySettings:
    """Refuse the options that a survey has no use for, and fill in the default accuracy.

    The accuracy stays None only for one of the paper's schemes on the problem's own mesh.
    """
    _refuse(_OF_ONE_RUN, "is for a single run. Drop it, or run one shot at a time.")
    if allows_scheme and has_scheme(settings):
        _refuse(
            ("storage", "memory", "aperture"), "is for the explicit path. Drop it, or the scheme."
        )
        return settings
    implied = [name for name, value in _IMPLIED.items() if getattr(settings, name) == value]
    _refuse(
        (name for name in SCHEME_OPTIONS if name not in implied),
        "has no use on the explicit path, which this runs on. Drop it"
        + (", or name one of the paper's schemes: -wave_scheme product." if allows_scheme else "."),
    )
    return dataclasses.replace(settings, accuracy=settings.accuracy or USUAL_ACCURACY)


def _refuse(names: Iterable[str], reason: str) -> None:
    for name in names:
        if (text := Database().text(f"wave_{name}")) is not None:
            raise InputError(f"{f'-wave_{name} {text}'.rstrip()} {reason}")


def has_scheme(settings: SolverSettings) -> bool:
    """Whether the database's -wave_ options ask for one of the paper's schemes."""
    return names_scheme(settings, [name.removeprefix("wave_") for name in Database().peek("wave_")])


def survey_bounds(
    problem: Problem, given: Mapping[str, Sequence[float] | None], law: DensityLaw | None
) -> dict[str, Bounds]:
    """The checked bounds of the fields that have any. A law's densities follow the speed's."""
    bounds = {name: checked_bounds(x, name) for name, x in given.items() if x is not None}
    if "quality" in bounds and problem.quality is None:
        raise InputError("The bounds of Q need a Q to start from. Give the problem a quality.")
    if bounds.get("quality", [LEAST_QUALITY])[0] < LEAST_QUALITY:
        raise InputError(f"The bounds of the quality are those of Q, from {LEAST_QUALITY:g} on.")
    if law and "speed" in bounds and "density" not in bounds:
        densities = law.within(bounds["speed"])
        bounds["density"] = checked_bounds(
            [0.99 * densities.min(), 1.01 * densities.max()], "density"
        )
    return bounds


def checked_unknowns(of: str | Sequence[str], has_law: bool) -> tuple[str, ...]:
    if isinstance(of, str) and "," in of:
        raise InputError(f"Name several unknowns in a tuple: of={tuple(of.split(','))}.")
    names = tuple(one_of("An unknown", name, UNKNOWNS) for name in checks.as_names("of", of))
    if not names or len({name.removeprefix("inverse_") for name in names}) < len(names):
        raise InputError("Name one unknown or more, and each once: Q as itself or as its inverse.")
    if has_law and "density" in names:
        raise InputError(_DENSITY_FOLLOWS_SPEED)
    return names


def checked_parameters(given: Parameters, plan: SurveyPlan | None) -> Parameters:
    """Check the caller's fields and wavelets, and cut the fields to this rank's box. Collective."""
    problem, layout, law, found = given.problem, given.layout, given.law, dict[str, Any]()
    if law and "density" in given.fields:
        raise InputError(_DENSITY_FOLLOWS_SPEED)
    if "quality" in given.fields and problem.attenuation is not None:
        raise InputError("The problem has an attenuation in dB/cm, so it takes no quality.")
    parts = {
        name: layout.own(values)
        for name, values in given.fields.items()
        if isinstance(layout, ModelGrid) and is_distributed(values)
    }
    with collective_errors(layout.comm):
        for name, values in given.fields.items():
            if name in parts:
                found[name] = fields.sample(name, parts[name], problem.mesh, layout.box)
            else:
                values = checked_field(name, values, problem.mesh)
                found[name] = values if callable(values) else values[layout.box]
        if law and callable(speed := found.get("speed")):
            found["density"] = law.field(speed, problem.mesh)
        elif law and "speed" in found:
            found["density"] = law.on(found["speed"], problem.mesh, layout.box)
        functions = {name: values for name, values in found.items() if callable(values)}
        changed = problem.replace(**functions) if functions else problem
    if functions and plan and problem.mask is not None:
        changed = in_ground(changed, MPICommunicator(layout.comm))
        for name in functions:
            values = getattr(changed, name)
            found[name] = values if callable(values) else values[layout.box]
    wavelets = given.wavelets
    if plan and not isinstance(layout, ModelGrid):
        _require_alike({n: x for n, x in found.items() if not callable(x)}, layout.comm)
    if wavelets is not None and plan:
        require_one_wavelet(plan.shots)
        wavelets = checked_wavelets(wavelets, (len(plan.shots), plan.timeline.times.size))
        _require_alike({"set of wavelets": wavelets}, layout.comm)
        _warn_of_band(wavelets, plan)
    return dataclasses.replace(given, fields=found, wavelets=wavelets)


def _require_alike(arrays: dict[str, np.ndarray], comm: MPI.Comm) -> None:
    """A sample of each array must be the same on all ranks."""
    for name, values in arrays.items() if comm.size > 1 else ():
        sample = values.flat[:: values.size // _SAMPLED_NODES + 1]
        sums = comm.allgather(float(np.abs(sample).sum(dtype=float)))
        if np.ptp(sums) > 1e-9 * max(sums):
            raise InputError(
                f"The {name} differs between the ranks. Give all of them the same array"
                f"{', or a Vec' * (name in FIELDS)}."
            )


def require_one_wavelet(shots: Sequence[Shot]) -> None:
    for number, shot in enumerate(shots, 1):
        if len({wavelet_key(source.wavelet) for source in shot.sources}) > 1:
            raise InputError(
                f"The sources of shot {number} have different wavelets, and a shot's samples stand "
                "for one. Give them the same wavelet, with delays and amplitudes, or a shot each."
            )


def _warn_of_band(wavelets: np.ndarray, plan: SurveyPlan) -> None:
    top = plan.discretization.top_frequency / (2 * np.pi)
    power = np.square(np.abs(np.fft.rfft(wavelets, 2 * wavelets.shape[1])))
    above = power[:, np.fft.rfftfreq(2 * wavelets.shape[1], plan.timeline.interval) > top]
    shares = np.sqrt(above.sum(axis=1) / power.sum(axis=1).clip(1e-300))
    if shares.max() > max(_MOST_OUT_OF_BAND * plan.analysis.accuracy, 0.01):
        warn(
            f"A wavelet has a part above {top:.3g}, the highest frequency that the survey is "
            "planned for, and that part is not modelled rightly. Filter it, or give the shots "
            "wavelets with a wider band."
        )

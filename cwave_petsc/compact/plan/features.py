"""Which features and stepping methods go together. It also writes the table in the manual."""

import enum
from collections.abc import Collection, Mapping, Sequence
from typing import ClassVar, Protocol

from ...errors import InputError, warn
from ..schemes.scheme import Scheme


class Feature(enum.Enum):
    BOUNDARY_DATA = "boundary data g ≠ 0"
    ABSORBING = "absorbing sides"
    IMPLICIT_PML = "absorbing sides past the explicit limit"
    UNEVEN_MESH = "a non-uniform mesh"
    UNEVEN_STEPS = "unequal time steps"
    ENERGY = "the energy balance"
    FILTERED = "a filtered medium"
    FFT = "the FFT"
    ASSEMBLED = "an assembled matrix"
    GUESS = "another -wave_guess"
    START_FORCING = "another -wave_start_forcing"
    HIGH_ORDER = "order 6 or 8, or fitted weights"
    RIGID = "rigid sides"
    PERIODIC = "periodic axes"
    DENSITY = "a density that varies"
    LOSSES = "attenuation"
    MASK = "a mask or topography"
    COUPLED = "a Vec for f, g or ρ"
    COUPLED_MEDIUM = "a Vec for ρ"
    MAPS = "maps of the peak and the RMS"
    TIME_WARP = "-wave_time_warp"
    OTHER_SCHEME = "a scheme other than product and unconditional"


class Method(Protocol):
    """What a plan must know of a time integrator: its CFL limit, and the features that it lacks."""

    name: ClassVar[str]
    refused: ClassVar[Mapping[Feature, str]]  # with the message that refuses each
    refused_pairs: ClassVar[Mapping[tuple[Feature, Feature], str]]
    ignores: ClassVar[Collection[Feature]]

    def limit(self, scheme: Scheme, least_rho: float) -> float:
        """The largest stable time step (the CFL limit)."""

    def response(self, scheme: Scheme, y: float) -> tuple[float, float]:
        """What a step does to a mode with λτ² = y; see `discretization.time_steps.Response`."""


_CONFLICTS = {
    (Feature.ABSORBING, Feature.UNEVEN_STEPS): (
        "The time step changes, but absorbing sides need equal steps. Keep the step as it is."
    ),
    (Feature.ENERGY, Feature.UNEVEN_STEPS): (
        "The time step changes, but the energy balance needs equal steps. Keep the step as it is."
    ),
    (Feature.ENERGY, Feature.UNEVEN_MESH): (
        "No energy is conserved on a non-uniform mesh. Drop the energy monitor."
    ),
    (Feature.ENERGY, Feature.IMPLICIT_PML): (
        "With absorbing sides that are solved for, the step has no energy. Drop the energy "
        "monitor, or use -wave_scheme product under its explicit limit."
    ),
    (Feature.LOSSES, Feature.UNEVEN_STEPS): (
        "The time step changes, but attenuation needs equal steps. Keep the step as it is."
    ),
    (Feature.RIGID, Feature.UNEVEN_MESH): (
        "Rigid sides need a uniform mesh. Space the nodes evenly."
    ),
    (Feature.PERIODIC, Feature.UNEVEN_MESH): (
        "Periodic axes need a uniform mesh. Space the nodes evenly."
    ),
    (Feature.FILTERED, Feature.UNEVEN_MESH): (
        "Filtered sampling needs a uniform mesh. Drop -wave_sampling, or leave the mesh to "
        "-wave_accuracy."
    ),
    (Feature.FFT, Feature.UNEVEN_MESH): (
        "The FFT needs a uniform mesh: on this one, sines are not the eigenvectors of B_h. "
        "Use line solves (-wave_inverse lines, or cwave_petsc.LinePC)."
    ),
    (Feature.HIGH_ORDER, Feature.BOUNDARY_DATA): (
        "Orders 6 and 8 and fitted weights take the field to be odd across a Dirichlet side, which "
        "needs g = 0. Drop g, or use order 4."
    ),
    (Feature.HIGH_ORDER, Feature.UNEVEN_MESH): (
        "Orders 6 and 8 and fitted weights need a uniform mesh. On this one, use order 4."
    ),
    (Feature.HIGH_ORDER, Feature.OTHER_SCHEME): (
        "Orders 6 and 8 and fitted weights need a B_h that is a product over the axes. Use "
        "-wave_scheme product or unconditional, or drop -wave_order and -wave_fit."
    ),
    **{
        (Feature.COUPLED_MEDIUM, other): f"A ρ that is a Vec may change in time, which does not go "
        f"with {other.value}. Drop that, or give ρ as an array."
        for other in (Feature.LOSSES, Feature.ENERGY, Feature.FILTERED, Feature.TIME_WARP)
    },
    (Feature.COUPLED, Feature.START_FORCING): (
        "A Vec has values only at the time levels, which fix the first step's formula. Drop "
        "-wave_start_forcing."
    ),
    (Feature.TIME_WARP, Feature.BOUNDARY_DATA): (
        "The time warp transforms the sources' wavelets, and cannot transform boundary data g. "
        "Drop g, or -wave_time_warp."
    ),
    (Feature.TIME_WARP, Feature.UNEVEN_STEPS): (
        "The time step changes, but the time warp needs equal steps. Keep the step as it is, or "
        "drop -wave_time_warp."
    ),
    (Feature.TIME_WARP, Feature.MAPS): (
        "The levels of a time-warped run are not the field, so they make no maps. Drop -wave_maps, "
        "or -wave_time_warp."
    ),
    (Feature.TIME_WARP, Feature.START_FORCING): (
        "The time warp gives the first step its forcing itself. Drop -wave_start_forcing."
    ),
}

# The table's column for -wave_accuracy. "By a scheme" means that a compact scheme runs.
_WITH_ACCURACY = {
    **dict.fromkeys((Feature.BOUNDARY_DATA, Feature.COUPLED, Feature.COUPLED_MEDIUM), "refused"),
    **dict.fromkeys(
        (
            Feature.UNEVEN_STEPS, Feature.ENERGY, Feature.FFT, Feature.ASSEMBLED, Feature.GUESS,
            Feature.START_FORCING,
        ),
        "by a scheme",
    ),
}  # fmt: skip


def require_compatible(features: Collection[Feature], method: Method | None = None) -> None:
    """Raise an InputError if two of the features conflict, or if the method lacks one."""
    refusals = {(feature,): text for feature, text in method.refused.items()} if method else {}
    pairs = method.refused_pairs if method else {}
    for together, message in (*refusals.items(), *pairs.items(), *_CONFLICTS.items()):
        if all(feature in features for feature in together):
            raise InputError(message)


def warn_of_ignored(features: Collection[Feature], method: Method) -> None:
    for feature in Feature:
        if feature in features and feature in method.ignores:
            warn(f"With {method.name} stepping, {feature.value} has no effect. Drop it.")


def _table_entry(feature: Feature, method: type[Method]) -> str:
    conflicts = [pair[1].value for pair in method.refused_pairs if pair[0] is feature]
    if feature in method.refused or feature in method.ignores:
        return "refused" if feature in method.refused else "no effect"
    return f"not with {conflicts[0]}" if conflicts else "yes"


def markdown_table(methods: Sequence[type[Method]]) -> str:
    rows = [["", *(method.name for method in methods), "`-wave_accuracy`", "never with"]]
    rows.append(["---"] * len(rows[0]))
    for feature in Feature:
        if feature in (Feature.OTHER_SCHEME, Feature.TIME_WARP, Feature.IMPLICIT_PML):
            continue  # these depend on the scheme too
        entries = [
            *(_table_entry(feature, method) for method in methods),
            _WITH_ACCURACY.get(feature, "yes"),
        ]
        conflicts = [pair[pair[0] is feature].value for pair in _CONFLICTS if feature in pair]
        rows.append([feature.value, *entries, "; ".join(conflicts)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)

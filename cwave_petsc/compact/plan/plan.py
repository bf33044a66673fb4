"""The plan of a run of a compact scheme, which is made in two parts and needs no PETSc.

`plan_space` chooses the mesh with its PML, and the scheme. Once the medium is sampled on that mesh,
`make_plan` adds the CFL limit and the time steps, and checks that the features go together.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...discretization.choices import Choices
from ...discretization.domain import Domain, check_positions
from ...discretization.medium.attenuation import MOST_MECHANISMS, LossTarget, Relaxation
from ...discretization.resolution import (
    FEW_NODES_PER_WAVELENGTH,
    check_units,
    describe_wavelength,
    nodes_per_wavelength,
)
from ...discretization.time_steps import SAFETY, Plan, Schedule, StepLimits, plan_time_steps
from ...errors import InputError, one_of, warn
from ...parallel.resources import trace_bytes
from ...problem import checks
from ...problem.interpolation import SincWindow
from ...problem.mesh import Mesh
from ...problem.problem import Problem, is_nonlinear
from ...problem.sides import PERIODIC, RIGID, Ends
from ...settings.table import OPTIONS
from ..schemes import formulas
from ..schemes.catalog import SCHEMES, UNCONDITIONAL, make_scheme
from ..schemes.formulas import MOST_DENSE_NODES, PAPER, Formula
from ..schemes.scheme import FOURTH_ORDER_SIGMA, Scheme, step_limit
from .features import Feature, Method, require_compatible, warn_of_ignored
from .pml import plan_pml
from .warping import WarpBand, plan_warp

BYTES_PER_NODE = 88  # the default solver's, and one vector to spare

_FEWEST_STEPS = 4  # in the shortest period, without the time warp
_HARMONIC_PHASE = 0.66  # ωτ at an accuracy of 0.01; more would change the field near a source


@dataclass(frozen=True, eq=False)
class Space:
    """The part of a plan that is known before the medium is sampled."""

    domain: Domain
    scheme: Scheme
    inverse: str  # how B_h⁻¹ is applied
    bytes_per_node: float


class SampledMedium(NamedTuple):
    """What a plan needs of the medium. The caller measures it, so that it is sampled only once."""

    rho_range: tuple[float, float]
    least_rho: float  # which sets the CFL limit; a density that varies lowers it
    losses: LossTarget | None = None
    step: float | None = None  # the default, where it depends on more of the medium than that


@dataclass(frozen=True, eq=False)
class CompactPlan(Plan):
    """The plan of a compact scheme. Its `domain` is the mesh that is computed on, with the PML."""

    domain: Domain
    scheme: Scheme
    rho_range: tuple[float, float]  # over the interior nodes
    least_rho: float  # which sets the CFL limit; a density or attenuation lowers it
    relaxation: Relaxation | None
    features: frozenset[Feature]
    early_start: float  # the time by which the run begins before t = 0
    is_warped: bool  # whether the time error is taken out
    warp_band: WarpBand

    def amended(self, method: Method, *features: Feature) -> "CompactPlan":
        """The plan for another integrator or with more features, if they go together."""
        all_features = self.features.union(features)
        require_compatible(all_features, method)
        limit = _limit(method, self.domain.problem, self.scheme, self.least_rho)
        if Feature.IMPLICIT_PML not in all_features:
            limit = min(limit, _pml_limit(self.domain.problem, self.scheme, self.least_rho))
        return dataclasses.replace(self, limit=limit, features=all_features)


def plan_space(problem: Problem, choices: Choices) -> Space:
    check_positions(problem)
    require_fitting_sides(problem.mesh, problem.ends)
    formula = choose_formula(choices.order, choices.fit, choices.scheme, problem.mesh)
    pml_cells = plan_pml(problem) if choices.pml_cells is None else np.array(choices.pml_cells)
    domain = Domain(problem, pml_cells, window_for(formula))
    mesh = domain.mesh
    scheme = make_scheme(
        choices.scheme, mesh, problem.a, formula, problem.ends, **choices.parameters
    )
    size = BYTES_PER_NODE + 32 * (problem.f is not None)
    size += 24 * np.sum(domain.pml_cells.sum(axis=1) / mesh.shape)
    size += 24 * (bool(problem.rigid) or problem.mask is not None) + 24 * choices.maps
    size += 160 * is_nonlinear(problem) + 64 * len(choices.coupled)
    size += 56 * problem.has_uneven_density + 8 * (MOST_MECHANISMS + 5) * problem.is_lossy
    return Space(domain, scheme, choose_inverse(scheme, choices.inverse), float(size))


def choose_formula(order: int | None, fit: float | None, scheme: str, mesh: Mesh) -> Formula:
    """The formula along an axis that -wave_order and -wave_fit ask for, if the scheme allows it."""
    if order not in (None, *formulas.BY_ORDER):
        raise InputError(f"The order in space cannot be {order!r}. The choices are 4, 6 and 8.")
    formula = formulas.BY_ORDER[order or 4] if fit is None else _fitted(order, fit)
    present = {
        Feature.HIGH_ORDER: formula.is_wide,
        Feature.UNEVEN_MESH: not mesh.is_uniform,
        Feature.OTHER_SCHEME: scheme in SCHEMES.keys() - {"product", UNCONDITIONAL},
    }
    require_compatible([feature for feature, is_there in present.items() if is_there])
    return formula


def _fitted(order: int | None, fit: float) -> Formula:
    if order not in (None, 8):
        raise InputError(
            f"Fitted weights have the form of order 8, not {order}. Drop -wave_order or -wave_fit."
        )
    limit, (least, most) = float(checks.positive("The θ of a fit", fit)), formulas.FIT_RANGE
    if not least <= limit <= most:
        raise InputError(
            f"Weights cannot be fitted up to θ = {limit:g}. Give -wave_fit from {least:g} to "
            f"{most:g}: 2π over the nodes in the shortest wavelength. For a finer mesh, use "
            "-wave_order 8."
        )
    return formulas.fitted(limit)


def window_for(formula: Formula) -> SincWindow:
    """The interpolation window of points, with an error under the formula's on any mesh."""
    if not formula.is_wide:
        return SincWindow()
    radius = formula.order
    if formula.fit is None:
        return SincWindow(radius, is_always_mirrored=True)
    # The main lobe of Kaiser's window then just spans the wavenumbers from the fit's end to π.
    beta = math.sqrt(max((radius * (math.pi - formula.fit)) ** 2 - math.pi**2, 0.0))
    return SincWindow(radius, is_always_mirrored=True, kaiser_beta=beta)


def require_fitting_sides(mesh: Mesh, ends: Sequence[Ends]) -> None:
    for kind, feature in ((RIGID, Feature.RIGID), (PERIODIC, Feature.PERIODIC)):
        if not mesh.is_uniform and any(kind in pair for pair in ends):
            require_compatible({feature, Feature.UNEVEN_MESH})
    if any(PERIODIC in pair and n < 3 for n, pair in zip(mesh.cells, ends, strict=False)):
        raise InputError("A periodic axis needs 3 cells or more. Refine it.")


def choose_inverse(scheme: Scheme, kind: str | None) -> str:
    """Check that the given way to apply B_h⁻¹ is exact for the scheme, or choose the fastest."""
    has_lines = scheme.has_product_average or scheme.has_no_average
    if kind is None:
        return "lines" if has_lines else "fft"
    one_of("The inverse", kind, OPTIONS["inverse"].kind.choices)
    if kind == "fft" and not scheme.basis.mesh.is_uniform:
        require_compatible({Feature.FFT, Feature.UNEVEN_MESH})
    if kind == "lines" and not has_lines:
        raise InputError(
            "Line solves invert only a B_h that is a product over the axes, and that of the "
            f"scheme {scheme.name} is not. Use the FFT (-wave_inverse fft, or cwave_petsc.FFTPC), "
            "or -wave_scheme product."
        )
    return kind


def make_plan(
    space: Space, choices: Choices, method: Method, medium: SampledMedium, early_start: float = 0.0
) -> CompactPlan:
    problem, scheme, rho_range = space.domain.problem, space.scheme, medium.rho_range
    warn_of_rough_mesh(scheme)
    if choices.accuracy is None:
        check_resolution(problem, rho_range[1] ** -0.5, choices.fixes_steps, scheme.basis.formula)

    band = plan_warp(problem, choices, scheme)

    def limits(mass: float) -> StepLimits:
        cfl = _limit(method, problem, space.scheme, mass * medium.least_rho)
        step = _default_step(space.scheme, mass * medium.least_rho, cfl)
        if medium.step:
            step = medium.step * math.sqrt(mass)
        if band.longest_step:
            step = min(SAFETY * cfl, band.longest_step)
        if choices.omega and math.isinf(cfl):  # a steady state has no time error to keep small
            step = max(
                step,
                _HARMONIC_PHASE * min((choices.accuracy or 1e-4) * 100, 1) ** 0.25 / choices.omega,
            )
        return StepLimits(cfl, min(step, choices.longest_step))

    losses, response = medium.losses, functools.partial(method.response, scheme)
    if losses and (choices.omega or choices.time_warp):
        losses = losses._replace(sigma=scheme.sigma)
    losses = losses and losses._replace(is_cubic=scheme.kind == UNCONDITIONAL)
    schedule, limit, relaxation = plan_time_steps(problem, choices, limits, losses, response)
    features = _features(space, choices, schedule)
    least_rho = (relaxation.least_mass if relaxation else 1) * medium.least_rho
    if problem.absorb and math.isinf(limit) and scheme.sigma:
        explicit = _pml_limit(problem, scheme, least_rho)
        is_matched = not (choices.time_warp or scheme.kind == UNCONDITIONAL)
        if schedule.largest_step < explicit and is_matched:
            limit = explicit
        else:  # section 3's f_N and u_1N are written for differences that are not stretched
            features, scheme = features | {Feature.IMPLICIT_PML}, scheme.with_averaged_data()
    require_compatible(features, method)
    warn_of_ignored(features, method)
    band.warn_of_long_step(schedule)
    if math.isinf(limit) and scheme.sigma and not (choices.time_warp or choices.omega):
        _warn_of_few_steps(problem, schedule)
    scheme = scheme if schedule.is_uniform else scheme.with_averaged_data()
    if warps := is_warped(problem, choices) and schedule.is_uniform:
        zero = 0 * scheme.start_stiffness  # the warp does in full what these do to 4th order
        scheme = dataclasses.replace(scheme, forcing_correction=zero, start_stiffness=zero)
    steps = [problem.mesh.steps(k) for k in range(problem.mesh.dim)]
    return CompactPlan(
        choices=choices,
        problem=problem,
        speed_range=(rho_range[1] ** -0.5, rho_range[0] ** -0.5),
        pml_cells=space.domain.pml_cells,
        spacings=tuple((float(h.min()), float(h.max())) for h in steps),
        schedule=schedule,
        limit=limit,
        memory=space.bytes_per_node * math.prod(space.domain.mesh.shape)
        + trace_bytes(len(problem.receivers), schedule.steps),
        early_start=early_start,
        domain=space.domain,
        scheme=scheme,
        rho_range=rho_range,
        least_rho=least_rho,
        relaxation=relaxation,
        features=features,
        is_warped=warps,
        warp_band=band,
    )


def is_warped(problem: Problem, choices: Choices) -> bool:
    """Whether the time dispersion is taken out of a run with equal steps."""
    is_asked = choices.time_warp or choices.stepping in ("leapfrog", "local")
    return is_asked and problem.f is None and problem.g is None and not choices.coupled


def _features(space: Space, choices: Choices, schedule: Schedule) -> frozenset[Feature]:
    problem = space.domain.problem
    present = {
        Feature.BOUNDARY_DATA: problem.g is not None,
        Feature.ABSORBING: bool(problem.absorb),
        Feature.UNEVEN_MESH: not problem.mesh.is_uniform,
        Feature.UNEVEN_STEPS: not schedule.is_uniform,
        Feature.HIGH_ORDER: space.scheme.basis.formula.is_wide,
        Feature.RIGID: bool(problem.rigid),
        Feature.PERIODIC: bool(problem.periodic),
        Feature.DENSITY: problem.has_uneven_density,
        Feature.LOSSES: problem.is_lossy,
        Feature.MASK: problem.mask is not None,
        Feature.COUPLED: bool(choices.coupled),
        Feature.COUPLED_MEDIUM: not {"rho", "speed"}.isdisjoint(choices.coupled),
        Feature.MAPS: choices.maps,
        Feature.TIME_WARP: choices.time_warp,
        Feature.ENERGY: choices.energy_monitor,
        Feature.FILTERED: choices.sampling == "filtered",
        Feature.FFT: space.inverse == "fft",
        Feature.ASSEMBLED: choices.assemble,
        Feature.GUESS: choices.guess != Choices.guess,
        Feature.START_FORCING: choices.start_forcing != Choices.start_forcing,
    }
    return frozenset(feature for feature, is_there in present.items() if is_there)


def _limit(method: Method, problem: Problem, scheme: Scheme, least_rho: float) -> float:
    limit = method.limit(scheme, least_rho)
    if (problem.has_uneven_density or problem.is_lossy) and math.isfinite(limit):
        # Corrections leave out the diagonal terms, and are then only as stable as the solve.
        limit = min(limit, step_limit(scheme, least_rho))
    can_solve_for_pml = math.isinf(limit) and scheme.kind in ("product", UNCONDITIONAL)
    return limit if can_solve_for_pml else min(limit, _pml_limit(problem, scheme, least_rho))


def _pml_limit(problem: Problem, scheme: Scheme, least_rho: float) -> float:
    """The limit of a PML whose terms are explicit, with which a larger σ buys no larger step."""
    if problem.absorb and scheme.sigma > FOURTH_ORDER_SIGMA:
        return math.sqrt(6 * least_rho / scheme.largest_ratio(1, 0))
    return math.inf


def _default_step(scheme: Scheme, least_rho: float, limit: float) -> float:
    """The default time step. Where stability allows a longer one, accuracy still asks for about
    that of the 4th-order scheme."""
    accurate = math.sqrt(12 * least_rho / scheme.largest_ratio(1, 0))
    return SAFETY * (min(limit, accurate) if math.isfinite(limit) else accurate / math.sqrt(2))


def fewest_nodes(formula: Formula) -> float:
    """The nodes per wavelength, to a tenth, at which a formula disperses as order 4 does at 5."""
    nodes = np.arange(round(10 * FEW_NODES_PER_WAVELENGTH), 19, -1) / 10
    allowed = abs(PAPER.phase_error(2 * np.pi / nodes)[0])
    is_good = np.abs(formula.phase_error(2 * np.pi / nodes)) <= allowed
    return float(nodes[np.logical_and.accumulate(is_good)].min(initial=FEW_NODES_PER_WAVELENGTH))


def check_resolution(
    problem: Problem, slowest: float, steps_are_given: bool, formula: Formula = PAPER
) -> None:
    frequency = problem.highest_frequency
    if frequency is None or not check_units(problem, slowest, steps_are_given):
        return
    fewest = fewest_nodes(formula)
    if round(nodes_per_wavelength(problem, slowest, frequency), 2) < fewest:
        warn(
            f"{describe_wavelength(problem, slowest, frequency)} With under {fewest:g} nodes per "
            "wavelength, the waves disperse. Ask for an accuracy (-wave_accuracy 0.01), refine the "
            f"mesh (-wave_nodes_per_wavelength {math.ceil(1.5 * fewest)}), or lower the frequency."
        )


def _warn_of_few_steps(problem: Problem, schedule: Schedule) -> None:
    share = (problem.highest_frequency or 0) * schedule.largest_step
    if share > 1 / _FEWEST_STEPS:
        warn(
            f"The wavelets' shortest period has {1 / share:.2g} time steps. That is stable, but "
            "waves arrive far too late. Take more steps, or use -wave_sigma 1/4 -wave_time_warp."
        )


def warn_of_rough_mesh(scheme: Scheme) -> None:
    if scheme.basis.mesh.is_uniform:
        return
    for name, spectrum in zip(checks.AXES, scheme.axis_spectra, strict=False):
        remedy = "Keep the ratio of neighbouring steps between 0.62 and 1.6."
        if spectrum.imaginary is None:
            warn(
                f"The mesh along {name} is rough, and with over {MOST_DENSE_NODES} cells too long "
                f"to check for complex eigenvalues, which would make the run grow. {remedy}"
            )
        elif spectrum.imaginary:
            warn(
                f"The mesh along {name} gives complex eigenvalues (|Im λ|/|λ| up to "
                f"{spectrum.imaginary:.2g}), so the run can grow whatever the step. {remedy}"
            )

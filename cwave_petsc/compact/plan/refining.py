"""The mesh, time step and PML thickness with which a compact scheme reaches -wave_accuracy.

The perfectly matched layer (PML) is at least as thick as `compact/plan/pml.py` makes it without
an accuracy. The explicit path chooses its own in `accuracy/explicit_mesh.py`.
"""

import dataclasses
import functools
import math

import numpy as np

from ...accuracy.analysis import ProblemAnalysis, map_interval
from ...accuracy.error_model import Spectrum
from ...discretization.axis import Stretch
from ...discretization.choices import Choices
from ...discretization.points import on_mesh_of, receiver_footprints, source_footprints
from ...discretization.time_warp import Warp
from ...errors import warn
from ...problem.medium import Medium, on_mesh
from ...problem.mesh import Mesh
from ...problem.problem import Problem, absorbing_sides
from ..schemes.catalog import UNCONDITIONAL, make_scheme
from ..schemes.scheme import FOURTH_ORDER_SIGMA, Scheme
from .plan import choose_formula
from .pml import grazing_paths, plan_pml, speed_to_damp, thickness_for
from .warping import IN_TIME

_IN_SPACE, _IN_PML = 0.55, 0.1  # shares of the error budget
_LEAST_CELLS = 10
_SPEED_GAP = 4.0
_LOCAL_SCATTERING = 1.0  # a trace's error for a relative error of 1 in L on the stiff nodes
# Receivers should lie this many cells from a source. The mesh is refined so much at most for that.
_NEAR_CELLS, _MOST_NEAR_REFINEMENT = 10.0, 2.5


def density_order(dim: int) -> int:
    """A scheme's order at a jump in the density. In 1D it has the `depth_correction`."""
    return 2 if dim == 1 else 1


def refine_for_scheme(analysis: ProblemAnalysis, choices: Choices) -> tuple[Problem, Choices]:
    """The problem on the chosen mesh, and the choices with the PML, step and sampling filled in."""
    problem, mesh, accuracy = analysis.problem, analysis.problem.mesh, analysis.accuracy
    plain = Mesh(mesh.lengths, _LEAST_CELLS, mesh.origin)
    formula = choose_formula(choices.order, choices.fit, choices.scheme, plain)
    scheme = make_scheme(choices.scheme, plain, problem.a, formula, **choices.parameters)

    models = [analysis.errors(k, Stretch(), density_order(mesh.dim)) for k in range(mesh.dim)]
    spacings = [
        model.widest_spacing(
            functools.partial(model.error, speed_errors=scheme.phase_error), _IN_SPACE * accuracy
        )
        for model in models
    ]
    widest = np.minimum(spacings, _near_field_spacing(problem, max(spacings)))
    widest = np.clip(widest, choices.refinement.finest, choices.refinement.widest)
    cells = np.maximum(np.ceil(np.divide(mesh.lengths, widest)), _LEAST_CELLS)
    if problem.mask is not None:  # a multiple of the given cells keeps the mask's edges on nodes
        cells = np.ceil(cells / mesh.cells) * mesh.cells
    refined = on_mesh(analysis.given, Mesh(mesh.lengths, choices.cells or cells, mesh.origin))
    if problem.absorb and problem.absorb_cells is None and choices.pml_cells is None:
        choices = dataclasses.replace(choices, pml_cells=_pml_thickness(analysis, refined))
    step = 1.2 / analysis.top_frequency
    if choices.time_warp and scheme.sigma:  # whose band then gives the step
        unit = Warp.of(scheme.sigma, 1.0, 1.0, IN_TIME * accuracy).top
        step, frequency = math.inf, analysis.top_frequency / unit
        choices = dataclasses.replace(choices, warp_frequency=frequency)
    elif choices.stepping == "local":
        step = min(step, _longest_local_step(analysis, refined.mesh))
    elif choices.stepping != "leapfrog" and not choices.omega:
        step = min(_longest_step(one, scheme, IN_TIME * accuracy) for one in analysis.spectra)
    if choices.maps:
        step = min(step, map_interval(analysis))
    sampling = choices.sampling or "filtered"
    return refined, dataclasses.replace(choices, sampling=sampling, longest_step=step)


def _longest_step(spectrum: Spectrum, scheme: Scheme, budget: float) -> float:
    """The longest time step τ whose phase drift stays in the budget.

    The frequency's relative error is at most |σ − 1/12|(ωτ)²/2 + (ωτ)⁴/480.
    """
    is_fourth_order = scheme.kind == UNCONDITIONAL
    bias = 0 if is_fourth_order else abs(scheme.sigma - FOURTH_ORDER_SIGMA)
    (omega, energy, drift), step = spectrum, 1.2 / spectrum.top(0.03 * budget)
    while True:
        errors = bias * (omega * step) ** 2 / 2 + (omega * step) ** 4 / 480
        if np.minimum(drift * errors**2, 2 * energy).sum() <= budget**2:
            return float(step)
        step *= 0.95


def _longest_local_step(analysis: ProblemAnalysis, mesh: Mesh) -> float:
    """The longest locally implicit step, whose stiff nodes have an error of 3(ωτ)²/8 in L.

    Waves must not stay long on those nodes. So the step keeps all of the medium explicit, up to a
    wide gap in its speeds.
    """
    speeds = np.unique(np.append(analysis.speeds.slowest, analysis.speeds.range[1]))
    gaps = np.flatnonzero(speeds[1:] > _SPEED_GAP * speeds[:-1])
    last = gaps[0] if gaps.size else max(speeds.size - 2, 0)
    soft, stiff, a = speeds[last], speeds[min(last + 1, speeds.size - 1)], analysis.problem.a
    explicit = math.sqrt(2 / 3) / soft / math.hypot(*np.divide(a, mesh.spacing))
    crossing = min(math.hypot(*np.divide(mesh.lengths, a)) / stiff, analysis.duration)

    def error(spectrum: Spectrum) -> float:  # for τ = 1
        gains = 3 / 8 * spectrum.places**2 * (_LOCAL_SCATTERING + spectrum.places * crossing / 2)
        return math.sqrt(spectrum.energy @ gains**2)

    return min(explicit, math.sqrt(IN_TIME * analysis.accuracy / max(map(error, analysis.spectra))))


def _pml_thickness(analysis: ProblemAnalysis, refined: Problem) -> np.ndarray:
    """The PML's cells, as [axis, end]. d wavelengths were measured to reflect < exp(−9d·cos θ)."""
    problem, pml_cells = analysis.problem, plan_pml(refined)
    exponent = -math.log(_IN_PML * analysis.accuracy / analysis.loudness) / 9
    has_paths = len(problem.receivers) and problem.u0 is None and problem.u1 is None
    worst_path = np.array([[math.hypot(*problem.mesh.lengths) * (problem.mesh.dim > 1)], [0]])
    for side in absorbing_sides(problem):
        own = np.mean(analysis.speeds.slowest.take(-side[1], side[0]) ** -2.0) ** -0.5
        speed = speed_to_damp(float(own), analysis.speeds.range[1])
        wavelength = 2 * np.pi * max(problem.a) * speed / analysis.bands[0].middle
        along, across = grazing_paths(problem, side) if has_paths else worst_path
        thickness = thickness_for(along / wavelength, across / wavelength, exponent)
        cells = max(thickness, 1.3 * exponent) * wavelength / refined.mesh.spacing[side[0]]
        pml_cells[side] = max(pml_cells[side], math.ceil(cells))
    return pml_cells


def _near_field_spacing(problem: Problem, spacing: float) -> float:
    """The spacing that keeps the receivers clear of the sources, each a sinc some cells wide."""
    if not (problem.sources and len(problem.receivers)):
        return spacing
    from scipy.spatial import cKDTree

    medium, rule = Medium(problem), on_mesh_of(2 * spacing)
    tree = cKDTree(source_footprints(problem, medium, rule).points)
    read = receiver_footprints(problem.receivers, medium, rule)
    firsts = np.searchsorted(read.owners, np.arange(read.count))
    distances = np.minimum.reduceat(tree.query(read.points, p=np.inf)[0], firsts)
    least = spacing / _MOST_NEAR_REFINEMENT
    if near := int(np.count_nonzero(distances < _NEAR_CELLS * least)):
        warn(
            f"The accuracy does not hold for the {near} receiver{'s' * (near > 1)} within "
            f"{_NEAR_CELLS * least:.3g} of a source, where the field is not smooth. "
            f"Receiver {distances.argmin() + 1} is the nearest."
        )
    return min(
        spacing, distances[distances >= _NEAR_CELLS * least].min(initial=np.inf) / _NEAR_CELLS
    )

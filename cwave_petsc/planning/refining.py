"""The mesh, the step and the layers with which one of the paper's schemes reaches an accuracy."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ..errors import warn
from ..problem.medium import on_mesh
from ..problem.mesh import Mesh
from ..problem.problem import Problem, absorbing_sides
from ..schemes import unconditional
from ..schemes.explicit import speed_error, taylor_weights
from ..schemes.scheme import FOURTH_ORDER_SIGMA, Scheme
from ..schemes.table import make_scheme
from .axis import Stretch
from .choices import Choices
from .error_model import AxisErrors
from .layers import grazing_paths, plan_layers, thickness_for
from .map_times import map_interval
from .orders import choose_formula
from .outlook import Outlook

_IN_SPACE, _IN_TIME, _IN_LAYERS = 0.55, 0.3, 0.1  # shares of the accuracy
_LEAST_CELLS = 10
_NEAR_CELLS, _MOST_NEAR_REFINEMENT = 10.0, 1.5


def refine_for_scheme(outlook: Outlook, choices: Choices) -> tuple[Problem, Choices]:
    """The problem on that mesh, and the choices with their gaps filled."""
    problem, mesh, accuracy = outlook.problem, outlook.problem.mesh, outlook.accuracy
    plain = Mesh(mesh.lengths, _LEAST_CELLS, mesh.origin)
    formula = choose_formula(choices.order, choices.fit, choices.scheme, plain)
    scheme = make_scheme(choices.scheme, plain, problem.a, formula, **choices.parameters)
    speed_errors: Callable[[np.ndarray], np.ndarray] = formula.phase_error
    if scheme.has_no_average:
        speed_errors = functools.partial(speed_error, taylor_weights(1))

    models = [outlook.errors(axis, Stretch()) for axis in range(mesh.dim)]
    spacings = [
        model.widest_spacing(
            functools.partial(model.error, speed_errors=speed_errors), _IN_SPACE * accuracy
        )
        for model in models
    ]
    widest = np.minimum(spacings, _near_field_spacing(problem, max(spacings)))
    cells = np.maximum(np.ceil(np.divide(mesh.lengths, widest)), _LEAST_CELLS)
    if problem.mask is not None:  # whose edges then lie on nodes
        cells = np.ceil(cells / mesh.cells) * mesh.cells
    refined = on_mesh(outlook.given, Mesh(mesh.lengths, choices.cells or cells, mesh.origin))
    if problem.absorb and problem.absorb_cells is None and choices.layers is None:
        choices = dataclasses.replace(choices, layers=_layers(outlook, refined))
    step = 1.2 / outlook.top_frequency
    if choices.stepping != "leapfrog":
        step = min(_longest_step(model, scheme, _IN_TIME * accuracy) for model in models)
    if choices.makes_maps:
        step = min(step, map_interval(outlook))
    sampling = choices.sampling or "filtered"
    return refined, dataclasses.replace(choices, sampling=sampling, longest_step=step)


def _longest_step(model: AxisErrors, scheme: Scheme, budget: float) -> float:
    """The frequency's relative error is |σ − 1/12|(ωτ)²/2 + (ωτ)⁴/480 at most."""
    is_fourth_order = scheme.kind == unconditional.NAME
    bias, omega = 0 if is_fourth_order else abs(scheme.sigma - FOURTH_ORDER_SIGMA), model.band.omega
    step = 1.2 / omega[-1]
    while True:
        phases = (
            omega * model.duration * (bias * (omega * step) ** 2 / 2 + (omega * step) ** 4 / 480)
        )
        if np.minimum(phases**2, 2) @ model.band.power <= budget**2:
            return float(step)
        step *= 0.95


def _layers(outlook: Outlook, refined: Problem) -> np.ndarray:
    """As measured, a layer of d wavelengths sends back exp(−9·d·cos θ) at most."""
    problem, layers = outlook.problem, plan_layers(refined)
    wavelength = 2 * np.pi * max(problem.a) * outlook.speeds.range[1] / outlook.bands[0].middle
    exponent = -math.log(_IN_LAYERS * outlook.accuracy) / 9
    has_paths = len(problem.receivers) and problem.u0 is None and problem.u1 is None
    anywhere = np.array([[math.hypot(*problem.mesh.lengths) * (problem.mesh.dim > 1)], [0]])
    for side in absorbing_sides(problem):
        along, across = grazing_paths(problem, side) if has_paths else anywhere
        thickness = thickness_for(along / wavelength, across / wavelength, exponent)
        cells = max(thickness, 1.3 * exponent) * wavelength / refined.mesh.spacing[side[0]]
        layers[side] = max(layers[side], math.ceil(cells))
    return layers


def _near_field_spacing(problem: Problem, spacing: float) -> float:
    """A point source is a sinc some cells wide, so receivers must lie beyond that."""
    if not (problem.sources and len(problem.receivers)):
        return spacing
    from scipy.spatial import cKDTree

    tree = cKDTree([source.position for source in problem.sources])
    distances = tree.query(problem.receivers, p=np.inf)[0]
    least = spacing / _MOST_NEAR_REFINEMENT
    if near := np.count_nonzero(distances < _NEAR_CELLS * least):
        warn(
            f"The accuracy does not hold for the {near} receiver{'s' * (near > 1)} within "
            f"{_NEAR_CELLS * least:.3g} of a source, where the field is not smooth. "
            f"Receiver {distances.argmin() + 1} is the nearest."
        )
    return min(
        spacing, distances[distances >= _NEAR_CELLS * least].min(initial=np.inf) / _NEAR_CELLS
    )

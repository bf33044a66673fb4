"""The mesh, the stencils and the layers that reach an accuracy soonest."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..problem.sides import FIXED, PERIODIC
from ..schemes.explicit import speed_error, taylor_weights
from .absorbing import plan_layer
from .axis import WINDOW, Axis, Stretch, window_shape
from .choices import Choices
from .error_model import AxisErrors
from .outlook import Outlook
from .relaxation import Relaxation
from .stretching import plan_stretch

_RADII = {1: (8,), 2: (4, 6, 8), 3: (4, 6, 8)}  # each takes a kernel of its own to compile
# A node's time goes as the radius plus the first, and with losses plus the second too.
_COST_OFFSET, _COST_OF_LOSSES = 4.0, 8.0
AIM = 0.95  # the share of the accuracy that the spacing may use
_LEAST_CELLS = 10
_LANES = 16
_LEAST_SINGLE_ACCURACY = 3e-4


@dataclass(frozen=True)
class Design:
    """All that is chosen for an accuracy. A checkpoint keeps it, so the choices may change."""

    axes: tuple[Axis, ...]
    weights: tuple[tuple[float, ...], ...]  # the c_j of `schemes.explicit`, along each axis
    damping: tuple[tuple[float, float], ...]  # each layer's ∫d, in cells for a unit of time
    window_shape: float
    top_frequency: float
    precision: str
    expected_error: float
    lead_time: float = 0.0
    relaxation: Relaxation | None = None  # once the step is known

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.count for axis in self.axes)

    @property
    def radius(self) -> int:
        return len(self.weights[0])

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Design":
        """From `dataclasses.asdict` of one, after JSON has made lists of its tuples."""

        def rebuilt(kind: Any, given: dict[str, Any], **parts: Any) -> Any:
            return kind(**{name: as_tuples(value) for name, value in given.items()} | parts)

        axes = (rebuilt(Axis, a, stretch=rebuilt(Stretch, a["stretch"])) for a in stored["axes"])
        relaxation = stored.get("relaxation") and rebuilt(Relaxation, stored["relaxation"])
        return rebuilt(cls, stored, axes=tuple(axes), relaxation=relaxation)


def as_tuples(value: Any) -> Any:
    return tuple(map(as_tuples, value)) if isinstance(value, list) else value


def _stencil(
    errors: AxisErrors, radius: int, budget: float, is_fitted: bool, spacing: float
) -> tuple[float, np.ndarray]:
    if is_fitted:
        return errors.best_fit(spacing, radius, budget)
    weights = taylor_weights(radius)
    return errors.error(spacing, functools.partial(speed_error, weights)), weights


def make_design(outlook: Outlook, choices: Choices, for_adjoint: bool = False) -> Design:
    problem, accuracy = outlook.problem, outlook.accuracy
    mesh, budget = problem.mesh, AIM * accuracy
    stretches = [Stretch()] * mesh.dim
    if mesh.dim > 1 and PERIODIC not in problem.ends[-1] and problem.mask is None:
        first_guess = (
            2 * problem.a[-1] * outlook.speeds.range[0] / outlook.bands[-1].top(accuracy / 2)
        )
        stretches[-1] = plan_stretch(outlook.speeds, first_guess)
    models = [outlook.errors(axis, stretch, softens=True) for axis, stretch in enumerate(stretches)]

    def stencil(model: AxisErrors, radius: int, spacing: float) -> tuple[float, np.ndarray]:
        return _stencil(model, radius, budget, choices.order is None, spacing)

    def widest(model: AxisErrors, radius: int) -> float:
        return model.widest_spacing(lambda spacing: stencil(model, radius, spacing)[0], budget)

    radii = _RADII[mesh.dim] if choices.order is None else (choices.order // 2,)
    options = {radius: np.array([widest(model, radius) for model in models]) for radius in radii}
    offset = _COST_OFFSET + _COST_OF_LOSSES * problem.is_lossy
    radius = min(
        options,
        key=lambda r: (offset + r) * np.linalg.norm(1 / options[r]) / options[r].prod(),
    )
    spacings = options[radius]

    axes, weights, damping, errors = [], [], [], []
    for k, (model, stretch) in enumerate(zip(models, stretches, strict=True)):
        cells = max(math.ceil(mesh.lengths[k] / stretch.mean / spacings[k]), _LEAST_CELLS)
        if problem.mask is not None:  # whose edges then lie on nodes
            cells = mesh.cells[k] * math.ceil(cells / mesh.cells[k])
        if PERIODIC in problem.ends[k]:  # a window must fit, and the top mode's signs alternate
            cells = max(cells + cells % 2, WINDOW)
        axis = Axis(mesh.origin[k], mesh.lengths[k], cells, stretch=stretch, ends=problem.ends[k])
        fit = stencil(model, radius, axis.spacing)[1]
        layers, totals = zip(
            *(plan_layer(outlook, k, end, axis, fit) for end in (0, 1)), strict=True
        )
        axis = dataclasses.replace(axis, layers=layers)
        if for_adjoint:
            axis = _clear_of_receivers(axis, problem.receivers[:, k])
        if k == 0 and problem.absorb_cells is None and problem.mask is None:
            axis = _in_whole_lanes(axis)
        error, fit = stencil(model, radius, axis.spacing)
        axes.append(axis)
        weights.append(tuple(fit.tolist()))
        damping.append(tuple(total * axis.cells / cells for total in totals))
        errors.append(error)
    is_single = accuracy >= _LEAST_SINGLE_ACCURACY and mesh.dim > 1  # in 1D, round-off drifts
    is_single = is_single and any(FIXED in ends for ends in problem.ends)  # as a free mean does
    return Design(
        axes=tuple(axes),
        weights=tuple(weights),
        damping=tuple(damping),  # type: ignore[arg-type]
        window_shape=window_shape(accuracy),
        top_frequency=outlook.top_frequency,
        precision="float32" if is_single else "float64",
        expected_error=max(errors),
        lead_time=outlook.lead_time,
    )


def _clear_of_receivers(axis: Axis, x: np.ndarray) -> Axis:
    """With no damping under a receiver's window, its transpose is a plain source."""
    first, last = axis.locate(np.array([x.min(), x.max()]))
    low, high = (
        max(math.ceil(WINDOW / 2 - apart), 0) * bool(cells)
        for apart, cells in zip((first, axis.cells - last), axis.layers, strict=True)
    )
    layers = axis.layers[0] + low, axis.layers[1] + high
    return dataclasses.replace(axis, layers=layers, undamped=(low, high))


def _in_whole_lanes(axis: Axis) -> Axis:
    """The kernel computes whole vectors along x anyway, so their spare nodes go to the layers."""
    spare, layers = -axis.count % _LANES, list(axis.layers)
    for end in (0, 1):
        more = min(spare, -layers[end] % _LANES)
        layers[end], spare = layers[end] + more, spare - more
    cells = axis.cells + spare * bool(layers[1])
    return dataclasses.replace(axis, layers=(layers[0], layers[1]), cells=cells)

"""The mesh of a stored array. What the user states wins over what the file states."""

import math
from dataclasses import dataclass

import numpy as np

from ...errors import InputError, warn
from ...problem import checks
from ...problem.axis_names import axis_letter, order_by_names
from ...problem.mesh import Mesh
from ...units import LENGTH, Unit, find_unit, ratio, require_unit
from .stored import Format, Request, StoredAxis, as_typed


@dataclass(frozen=True)
class Layout:
    order: list[int]  # the mesh's axis for each of the stored array's
    reversed_axes: tuple[int, ...]  # of the mesh, along which the file runs backwards
    mesh: Mesh
    length_unit: Unit | None


def parse_axes(axes: str, dim: int) -> list[int]:
    """The mesh's axis for each letter of a word such as zx."""
    letters = axes.lower().replace(",", "")
    if len(set(letters)) != dim or len(letters) != dim or not set(letters) <= set("xyz"):
        example = ["x", "xz or zx", "xyz or zyx"][dim - 1]
        raise InputError(
            f"The axes '{axes}' must name each of the model's {dim} once, as in {example}."
        )
    return [sorted(letters).index(letter) for letter in letters]


def choose_order(
    name: str, axes: tuple[StoredAxis, ...], given: str | None, usual: list[int]
) -> list[int]:
    names = [axis.name for axis in axes]
    stated = order_by_names(names)
    if given is None:
        return stated or usual
    order = parse_axes(given, len(usual))
    if stated not in (None, order):
        warn(f"{name} calls its axes {', '.join(names)}. We take -wave_model_axes {given}.")
    return order


def _own_nodes(name: str, axis: StoredAxis, is_last: bool) -> tuple[np.ndarray | None, bool]:
    """The nodes, increasing and with depth pointing down, and whether the file runs backwards."""
    if axis.nodes is None:
        if axis_letter(axis.name) == "up":
            warn(f"{name} has no coordinates for its {axis.name}. We take it as top first.")
        return None, False
    nodes, called = axis.nodes.astype(float), axis.name or "an axis"
    steps = np.diff(nodes) if np.isfinite(nodes).all() else np.zeros(1)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"The coordinates of {called} in {name} neither rise nor fall throughout. Correct "
            "them, or give -wave_model_spacing."
        )
    even, step = np.linspace(
        as_typed(axis.nodes[0]), as_typed(axis.nodes[-1]), nodes.size, retstep=True
    )
    rounding = np.finfo(np.float32).eps * np.abs(nodes).max() * (axis.nodes.dtype == np.float32)
    nodes = even if np.abs(nodes - even).max() <= 2e-3 * abs(step) + rounding else nodes
    is_upward = axis_letter(axis.name) == "up"
    if is_last and axis_letter(axis.name) == "z" and nodes.max() <= 0 and not axis.points_down:
        is_upward = True
        warn(
            f"The {called} of {name} is nowhere positive, so we take it for an elevation: depth "
            f"runs from {0 - nodes.max():g} to {-nodes.min():g}."
        )
    nodes = 0 - nodes if is_upward else nodes
    return (nodes[::-1], True) if nodes[0] > nodes[-1] else (nodes, False)


def _own_unit(name: str, axis: StoredAxis, is_needed: bool) -> Unit | None:
    if not axis.unit:
        return None
    unit = find_unit(axis.unit)
    if is_needed or (unit and unit.kind == LENGTH):
        try:
            return require_unit(axis.unit, LENGTH, f"The axis {axis.name} of {name}")
        except InputError as error:
            raise InputError(f"{error} Or give -wave_model_spacing.") from None
    warn(f"The axis {axis.name} of {name} is in '{axis.unit}'. We take it for a length.")
    return None


def _unit_of_file(
    nodes: list[np.ndarray | None], units: list[Unit | None], steps: tuple[float, ...] | None
) -> Unit | None:
    """A given spacing is in the file's unit only if it is the file's own, and otherwise in m."""
    own = next(filter(None, units), None)
    if own is None or steps is None:
        return own
    agrees = all(
        x is None or unit != own or math.isclose(h, x[1] - x[0], rel_tol=1e-3)
        for h, x, unit in zip(steps, nodes, units, strict=True)
    )
    return own if agrees else find_unit("m")


def lay_out(
    request: Request, axes: list[StoredAxis], shape: tuple[int, ...], order: list[int], fmt: Format
) -> Layout:
    """The layout, from the file's axes and shape, both in the order x, (y,) depth."""
    name, spacing, origin, dim = request.name, request.spacing, request.origin, len(shape)
    is_heeded = spacing is None or not fmt.yields_to_spacing
    steps = None if spacing is None else checks.per_axis("The spacing", spacing, dim)
    steps = steps and tuple(checks.positive("The spacing", h) for h in steps)
    starts = None if origin is None else checks.per_axis("The origin", origin, dim)
    units = [_own_unit(name, axis, steps is None and axis.nodes is not None) for axis in axes]
    found = []
    for k, axis in enumerate(axes):
        try:
            found.append(_own_nodes(name, axis, k == dim - 1))
        except InputError:
            if steps is None:
                raise
            warn(f"The coordinates of {name} are out of order. We take -wave_model_spacing.")
            found.append((None, False))
    unit = _unit_of_file([own for own, _ in found], units, steps) if is_heeded else None
    if request.length_unit:
        unit = require_unit(request.length_unit, LENGTH, "The length unit")

    nodes = []
    for k, (axis, count, (own, _), one) in enumerate(zip(axes, shape, found, units, strict=True)):
        called, factor = checks.axis_name(k, dim), ratio(one, unit) if one and unit else 1.0
        own = None if own is None else own * factor
        first = own[0] if own is not None else (axis.origin or 0.0) * factor
        if steps is None:
            if own is None:
                raise InputError(
                    f"{name} does not state its spacing along {called}. Give -wave_model_spacing."
                )
            if axis.doubt:
                warn(
                    f"We take the spacing along {called} of {name} as {own[1] - own[0]:g}: "
                    f"{axis.doubt}. To be sure, give -wave_model_spacing."
                )
            if unit and not one and any(other not in (None, unit) for other in units):
                warn(f"The {called} of {name} has no unit, and is taken to be in {unit.symbol}.")
            offsets = own - own[0]
        else:
            offsets = np.linspace(0, steps[k] * (count - 1), count)
            if own is not None and not axis.doubt and not np.allclose(own - own[0], offsets, 1e-3):
                warn(
                    f"{name} states a spacing of {np.ptp(own) / (count - 1):g} along {called}"
                    f"{'' if checks.evenly_spaced(own) else ' on average'}. We take "
                    f"-wave_model_spacing, {steps[k]:g}."
                )
        start = checks.finite("The origin", starts[k]) if starts else first * is_heeded
        if first and not axis.doubt and abs(start - first) > 1e-3 * offsets[1]:
            remedy = "-wave_model_origin" if starts else "0, as -wave_model_spacing is given"
            warn(f"{name} starts at {called} = {first:.12g}. We take {remedy}.")
        nodes.append(start + offsets)
    backwards = tuple(k for k, (_, is_backward) in enumerate(found) if is_backward)
    if backwards and not is_heeded:
        warn(
            f"{name} runs backwards along {checks.axis_name(backwards[0], dim)}; we keep its order."
        )
    if steps is not None:
        lengths = [h * (n - 1) for h, n in zip(steps, shape, strict=True)]
        mesh = Mesh(lengths, [n - 1 for n in shape], [x[0] for x in nodes])
    else:
        mesh = Mesh.from_nodes(*nodes)
    return Layout(order, backwards if is_heeded else (), mesh, unit)

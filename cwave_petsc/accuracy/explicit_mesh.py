"""The explicit path's discretization: the cheapest mesh, stencil and PML for an accuracy.

Each side's perfectly matched layer (PML) is thickened until its computed reflection coefficient
fits the accuracy, unless `absorb_cells` (-wave_absorb_cells) fixes it. The compact schemes choose
their thickness in `compact/plan/pml.py` and, with an accuracy, in `compact/plan/refining.py`.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..discretization.axis import WINDOW, Axis, Stretch, plan_stretch
from ..discretization.bands import corners
from ..discretization.choices import Choices
from ..discretization.domain import least_cosine
from ..discretization.medium.discrete import density_ratio
from ..errors import InputError, warn
from ..explicit.discretization import NO_LINKS, Discretization
from ..explicit.links import MOST_LINKED_RATIO
from ..explicit.stencil import reflection, speed_error, taylor_weights
from ..problem.mesh import box_corners
from ..problem.problem import absorbing_sides
from ..problem.receivers import geophones_of, receiver_points
from ..problem.sides import FIXED, PERIODIC
from .analysis import ProblemAnalysis
from .constants import PML_SHARE
from .cost import warn_if_dear
from .error_model import CUT_THETA, AxisErrors
from .jump_plan import JumpPlan
from .surface_plan import SurfacePlan
from .surrogate_shot import Walls

_FREQUENCIES, _MOST_THETA = 20, 2.4  # at which the reflection is computed
_THINNEST, _THICKEST = 8, 400  # cells
# A node's time grows far more slowly with the radius than the nodes' count falls. So the widest
# stencil sets the mesh, and a narrower one is taken only if it does as well there.
_RADII = {1: (8,), 2: (8, 6, 4), 3: (8, 6, 4)}
AIM = 1.0  # the share of the accuracy that the spacing may use
_LEAST_CELLS = 10
_LINK_SHARE = 0.1  # of the accuracy: the least contrast that gets links
_SIMD_WIDTH = 16
_LEAST_SINGLE_ACCURACY = 3e-4


def plan_pml_side(
    analysis: ProblemAnalysis,
    k: int,
    end: int,
    axis: Axis,
    weights: np.ndarray,
    ghost_attenuation: float = 1.0,
) -> tuple[int, float]:
    """The PML's thickness in cells at one end of axis k, and its integrated damping ∫d.

    The damping is in cells per unit of time. Both are chosen for the most grazing wave that
    matters. `weights` is the stencil, and `ghost_attenuation` is the factor by which a free surface
    between the nodes weakens the traces.
    """
    problem, speeds = analysis.problem, analysis.speeds
    if (k, end) not in absorbing_sides(problem):
        return 0, 0.0
    spacing = axis.spacing * axis.size(np.array([end * axis.cells]))[0]
    slowest, fastest = (
        problem.a[k] / spacing * value  # in cells per unit of time
        for value in (speeds.slowest.take(-end, k).min(), speeds.fastest.take(-end, k).max())
    )
    along, across = _grazing_paths(analysis, k, end, spacing, fastest * problem.end_time)
    sent_back = analysis.sent_back_by((k, end))
    band, gain = sent_back.coarse(_FREQUENCIES), math.sqrt(sent_back.power.sum())
    gain = max(gain, 1 / ghost_attenuation) if ghost_attenuation < 1 else gain
    is_bent = speeds.range[0] < speeds.range[1]

    cells = problem.absorb_cells or _THINNEST
    if cells < _THINNEST:
        raise InputError(
            f"With -wave_accuracy, waves in a PML of under {_THINNEST} cells would grow. Give a "
            "greater thickness with -wave_absorb_cells, or omit it to have one chosen."
        )
    while True:
        cosine = min(least_cosine(along, across, cells), 0.5 if problem.mesh.dim > 1 else 1.0)
        tolerance = analysis.accuracy * PML_SHARE / gain
        if is_bent:  # a direct wave that dives away may arrive much weaker than a grazing echo
            tolerance *= min(1.0, 3 * cosine) ** 2
        damping = fastest * math.log(2 / tolerance) / (2 * cosine)
        thetas = np.outer(
            [1 / slowest, 1 / fastest, cosine / slowest, cosine / fastest], band.omega
        )
        coefficients = reflection(
            weights, cells, damping, thetas.ravel().clip(0, _MOST_THETA), np.tile(band.omega, 4)
        )
        reflected = math.sqrt((coefficients.reshape(4, -1) ** 2 @ band.power).max())
        if reflected <= tolerance:
            return cells, float(damping)
        if problem.absorb_cells or cells > _THICKEST:
            if (reflected := reflected * gain) > analysis.accuracy:
                warn(
                    f"A PML of {cells} cells may send back {reflected:.1g} of a wave, which is "
                    "more than the accuracy allows. Give a greater thickness with "
                    "-wave_absorb_cells, or omit it to have one chosen."
                )
            return cells, float(damping)
        cells += max(1, round(cells / 8), round(math.log(reflected / tolerance)))


def _grazing_paths(
    analysis: ProblemAnalysis, k: int, end: int, spacing: float, longest: float
) -> tuple[np.ndarray, np.ndarray]:
    """For paths from the sources by way of a side to the receivers: their lengths along the side,
    and to it and back. Both are in cells, as is the `longest` way that a wave can travel."""
    problem, starts = analysis.problem, corners(analysis.excitations)
    ends = receiver_points(problem.receivers)
    if not len(ends):
        ends = box_corners(problem.mesh)
    ends = ends[:: len(ends) // 500 + 1]
    side, offsets = problem.mesh.nodes[k][-end], (starts[:, None] - ends) / problem.a
    along = np.linalg.norm(np.delete(offsets, k, axis=2), axis=2) * problem.a[k] / spacing
    is_guided = any(walls.is_closed for walls in Walls.of(problem))
    along = np.full(along.shape, longest) if is_guided else np.minimum(along, longest)
    across = (np.abs(starts[:, None, k] - side) + np.abs(ends[:, k] - side)) / spacing
    # Diving waves turn at a side that is faster than the medium before it, and run along it.
    by_depth = np.moveaxis(analysis.speeds.fastest, k, 0)[:: 2 * end - 1]
    if (by_depth[-1] >= 1.05 * by_depth[0]).any():
        runs = np.maximum(along - across, 0) * (by_depth[-1] >= 0.97 * by_depth.max(axis=0)).mean()
        along, across = np.append(along, runs), np.append(across, 0 * runs)
    return along, across


def possible_radii(dim: int) -> list[int]:
    """The stencil radii that the planner or -wave_order can choose in this dimension."""
    return sorted({*_RADII[dim], 2, 3, 4})


def discretize(
    analysis: ProblemAnalysis, choices: Choices, for_adjoint: bool = False
) -> Discretization:
    """Choose the mesh, the stencil, the PML and the precision. With `for_adjoint`, the PML's
    damping keeps clear of the receivers' weights, so that their adjoints are sources."""
    problem, accuracy = analysis.problem, analysis.accuracy
    mesh, surface = problem.mesh, SurfacePlan(analysis)
    budget, stretches = AIM * surface.share_left * accuracy, [Stretch()] * mesh.dim
    if mesh.dim > 1 and PERIODIC not in problem.ends[-1] and not surface.is_staircase:
        first_guess = (
            2 * problem.a[-1] * analysis.speeds.range[0] / analysis.bands[-1].top(accuracy / 2)
        )
        stretches[-1] = plan_stretch(analysis.speeds, first_guess, problem.ends[-1])
    order = 2 if density_ratio(analysis.profiles) <= MOST_LINKED_RATIO else 1
    models = [analysis.errors(axis, stretch, order) for axis, stretch in enumerate(stretches)]

    def stencil(model: AxisErrors, radius: int, spacing: float) -> tuple[float, np.ndarray]:
        if choices.order is None:
            return model.best_fit(spacing, radius, budget)
        weights = taylor_weights(radius)
        return model.error(spacing, functools.partial(speed_error, weights)), weights

    def widest(model: AxisErrors, radius: int) -> float:
        return model.widest_spacing(lambda spacing: stencil(model, radius, spacing)[0], budget)

    radii = _RADII[mesh.dim] if choices.order is None else (choices.order // 2,)
    lengths = np.divide(mesh.lengths, [stretch.mean for stretch in stretches])

    def whole(spacings: np.ndarray) -> np.ndarray:
        """The cells along each axis that are no wider than these."""
        cells = np.ceil(lengths / spacings - 1e-9).clip(_LEAST_CELLS)
        if surface.is_staircase:  # whose edges then lie on nodes
            cells = mesh.cells * np.ceil(cells / mesh.cells)
        # On a periodic axis a point's weights must fit, and the top mode's signs alternate.
        is_periodic = [PERIODIC in ends for ends in problem.ends]
        return np.where(is_periodic, np.maximum(cells + cells % 2, WINDOW), cells)

    limits = choices.refinement.finest, choices.refinement.widest
    spacings = np.clip([widest(model, radii[0]) for model in models], *limits)
    spacings = surface.capped(lengths / whole(spacings), stretches)
    jumps = JumpPlan(analysis, for_adjoint)

    def without_pml(spacings: np.ndarray) -> list[Axis]:
        along = zip(
            mesh.origin, mesh.lengths, whole(spacings), stretches, problem.ends, strict=True
        )
        return [Axis(x, length, int(n), stretch=s, ends=ends) for x, length, n, s, ends in along]

    bare = without_pml(jumps.capped(spacings, without_pml))
    warn_if_dear(analysis, bare, order, is_compact=False)

    def suffices(radius: int, models: list[AxisErrors] = models) -> bool:
        pairs = zip(models, bare, strict=True)
        return all(stencil(model, radius, axis.spacing)[0] <= budget for model, axis in pairs)

    # A surface's barrier holds the shortest waves, which only the widest stencil gets right. So
    # does the kink that a line reads.
    narrower = radii[1:] if surface.wavenumber is None and jumps.tolerance is None else ()
    radius = min([radii[0], *itertools.takewhile(suffices, narrower)])
    # Links cost time, so a density whose error is small enough goes without.
    unlinked = [dataclasses.replace(model, density_order=1) for model in models]
    has_links = problem.has_uneven_density and order == 2 and not suffices(radius, unlinked)
    errors, fits = zip(
        *(stencil(model, radius, axis.spacing) for model, axis in zip(models, bare, strict=True)),
        strict=True,
    )
    clear = np.vstack([jumps.points, *[receiver_points(problem.receivers)] * for_adjoint])
    margin = WINDOW / 2 if for_adjoint else 1
    axes, damping = _with_pml(analysis, surface, bare, fits, clear, margin)
    return Discretization(
        axes=tuple(axes),
        weights=tuple(tuple(fit.tolist()) for fit in fits),
        damping=tuple(damping),  # type: ignore[arg-type]
        window_shape=analysis.window_shape,
        top_frequency=analysis.top_frequency,
        precision="float32" if _single_suffices(analysis, axes) else "float64",
        expected_error=max(errors),
        early_start=analysis.early_start,
        surface_wavenumber=surface.wavenumber,
        line_tolerance=jumps.tolerance,
        link_tolerance=_LINK_SHARE * accuracy / analysis.cancellation if has_links else NO_LINKS,
        cutoff=_cutoff(analysis, models, bare),
    )


def _with_pml(
    analysis: ProblemAnalysis,
    surface: SurfacePlan,
    bare: Sequence[Axis],
    stencils: Sequence[np.ndarray],
    clear: np.ndarray,
    margin: float,
) -> tuple[list[Axis], list[tuple[float, ...]]]:
    """The axes with their PML, and its total damping at each end. The damping stays a `margin` of
    cells off the points that are to be `clear`."""
    problem, damping = analysis.problem, []
    axes: list[Axis] = []
    for k, (axis, weights) in enumerate(zip(bare, stencils, strict=True)):
        ghost = surface.ghost_attenuation
        sides = (plan_pml_side(analysis, k, end, axis, weights, ghost) for end in (0, 1))
        pml_cells, totals = zip(*sides, strict=True)
        axis = dataclasses.replace(axis, pml_cells=pml_cells)
        axis, totals = surface.with_sides(axes, axis, totals)
        if len(clear):
            axis = _clear_of(axis, clear[:, k], margin)
        if k == 0 and problem.absorb_cells is None and problem.mask is None:
            axis = _padded_to_simd_width(axis)
        axes.append(axis)
        damping.append(totals)
    return axes, damping


def _cutoff(
    analysis: ProblemAnalysis, models: Sequence[AxisErrors], axes: Sequence[Axis]
) -> float | None:
    """The angular frequency at which the wavelets are low-passed, for a window that starts late."""
    if not (models[0].cut and all(one.samples.size for one in analysis.excitations)):
        return None
    pairs = zip(models, axes, strict=True)
    return min(CUT_THETA / (model.slowness * axis.spacing) for model, axis in pairs)


def _single_suffices(analysis: ProblemAnalysis, axes: list[Axis]) -> bool:
    """Whether float32's round-off stays within the accuracy."""
    problem, accuracy = analysis.problem, analysis.accuracy
    if problem.mesh.dim == 1 or not any(FIXED in ends for ends in problem.ends):
        return False  # it drifts in 1D, and in a mean that no side holds
    spacings = [axis.spacing / a for axis, a in zip(axes, problem.a, strict=True)]
    step = 1 / analysis.speeds.range[1] / math.hypot(*np.reciprocal(spacings))
    # Rounded weights shift a frequency by about ε/(ω·step)² of itself.
    drift = 2**-23 * problem.end_time / (analysis.top_frequency * step**2)
    if len(geophones_of(problem.receivers)):  # whose traces sum the round-off over time
        drift *= math.sqrt(analysis.top_frequency * problem.end_time)
    gain = max(analysis.cancellation / 30, analysis.loudness / 4, 1)
    return accuracy >= max(_LEAST_SINGLE_ACCURACY * gain, drift / 2)


def _clear_of(axis: Axis, x: np.ndarray, cells: float) -> Axis:
    """Keep the PML's damping so many cells off these positions, which may lie past the box."""
    sizes = axis.spacing * axis.size(np.array([0, axis.cells]))
    past = np.array([axis.origin - x.min(), x.max() - axis.origin - axis.length]).clip(0) / sizes
    first, last = axis.locate(np.array([x.min(), x.max()]))
    inside = np.array([first, axis.cells - last]) - past
    low, high = (
        (np.ceil(cells - inside).clip(0) * np.array(axis.pml_cells, bool)).astype(int).tolist()
    )
    pml_cells = axis.pml_cells[0] + low, axis.pml_cells[1] + high
    return dataclasses.replace(axis, pml_cells=pml_cells, undamped=(low, high))


def _padded_to_simd_width(axis: Axis) -> Axis:
    """Give the PML the spare nodes of the last SIMD vector along x, which is computed anyway."""
    spare, pml_cells = -axis.count % _SIMD_WIDTH, list(axis.pml_cells)
    for end in (0, 1):
        more = min(spare, -pml_cells[end] % _SIMD_WIDTH)
        pml_cells[end], spare = pml_cells[end] + more, spare - more
    pml_cells[bool(pml_cells[1])] += spare * any(pml_cells)
    return dataclasses.replace(axis, pml_cells=(pml_cells[0], pml_cells[1]))

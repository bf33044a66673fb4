"""The anti-aliasing filter, which removes from the medium the wavenumbers above the mesh's Nyquist.

Point samples alias those wavenumbers, which limits any scheme to about 2nd order at an interface.
The kernel is a sinc under a Gaussian, so its gain is flat for smooth media. The convolution is
computed by Gauss quadrature, on the medium as it continues past the box: constant into a PML,
mirrored in a wall, or periodic.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...parallel.threads import Stages, side_by_side
from ...problem.boxes import Box, extent
from ...problem.labels import Labels
from ...problem.medium import Medium, Values
from ...problem.mesh import fractional_indices
from ...problem.sides import PERIODIC
from ..axis import Axis
from .band_matrix import ROWS, BandMatrix, SparseProduct

Pair = tuple[np.ndarray, np.ndarray]
Take = Callable[[Values], list[np.ndarray]]  # the quantities to filter, from the medium's values
Stage = Callable[[], list[np.ndarray]]  # which filters a slab across; any thread may run it
_LEAST_JUMP, _BISECTIONS = 1e-4, 10  # smaller relative changes are no jumps
WIDTH, RADIUS = 4.0, 16  # the Gaussian's standard deviation and the kernel's cutoff, in cells
SAMPLES_AT_ONCE = 2**18  # to fit the cache


class Jumps(NamedTuple):
    """Jumps along an axis. Each lies on one of the `lines`, between the samples `first` and `first`
    + 1, and within the quadrature interval of `sample`, which is one of those two."""

    axis: int
    lines: tuple[np.ndarray, ...]
    first: np.ndarray
    sample: np.ndarray
    share: np.ndarray  # of that interval across the jump; negative if the jump follows the sample

    def averaged(self, values: np.ndarray) -> np.ndarray:
        """A copy in which a sample whose interval holds a jump is the mean over that interval."""
        values = np.array(values)
        lines = np.moveaxis(values, self.axis, -1)
        change = lines[(*self.lines, self.first)] - lines[(*self.lines, self.first + 1)]
        np.add.at(lines, (*self.lines, self.sample), change * self.share)
        return values


def bisect_jumps(
    read: Callable[[np.ndarray], np.ndarray], bracket: Pair, values: Pair, steps: int
) -> Pair:
    """Narrow the brackets (low, high) of jumps. `values` are what `read` gives at their ends."""
    (low, high), (before, after) = bracket, values
    for _ in range(steps if low.size else 0):
        found = read(middle := (low + high) / 2)
        is_before = np.abs(found - before) < np.abs(found - after)
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    return low, high


def locate_jumps(
    medium: Medium,
    indicator: np.ndarray,
    places: Sequence[np.ndarray],
    axis: int,
    edges: np.ndarray,
) -> Jumps | None:
    """Find the jumps in samples of `jump_indicator`. Sample i's interval is edges[i : i + 2]."""
    lines = np.moveaxis(indicator, axis, -1)
    changes = np.abs(np.diff(lines))
    beside = np.minimum(changes[..., :-2], changes[..., 2:])
    *others, first = np.nonzero(changes[..., 1:-1] > 4 * beside + _LEAST_JUMP * lines[..., 1:-2])
    if not first.size:
        return None
    first, across = first + 1, [*places[:axis], *places[axis + 1 :]]
    points = [x[index] for x, index in zip(across, others, strict=True)]
    try:
        low, high = bisect_jumps(
            lambda x: medium.values_at([*points[:axis], x, *points[axis:]]).jump_indicator(),
            (places[axis][first], places[axis][first + 1]),
            (lines[(*others, first)], lines[(*others, first + 1)]),
            _BISECTIONS,
        )
    except Exception:  # the user's function need not take scattered points
        return None
    shift = (low + high) / 2 - edges[first + 1]
    shift *= np.abs(shift) > high - low  # a jump on an interval's edge needs no correction
    sample = first + (shift > 0)
    return Jumps(axis, tuple(others), first, sample, shift / np.diff(edges)[sample])


def kernel(xi: np.ndarray) -> np.ndarray:
    """The filter's kernel, at distances in cells."""
    return np.sinc(xi) * np.exp(-0.5 * (xi / WIDTH) ** 2) * (abs(xi) < RADIUS)


def _kernel_between(xi: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """`kernel(xi − nodes)` for whole numbers `nodes`, with only one sine for each ξ."""
    nearest = np.rint(xi)
    xi = nearest + np.where(xi == nearest, 1e-9, xi - nearest)
    apart = xi - nodes
    sines = np.sin(np.pi * (xi - nearest)) * (1 - 2 * (nearest % 2)) / np.pi
    bell = np.exp(-0.5 / WIDTH**2 * apart**2) * (np.abs(apart) < RADIUS)
    return sines * (1 - 2 * (nodes % 2)) / apart * bell


def lost_gain(wavenumber: np.ndarray) -> np.ndarray:
    """1 − the filter's gain, at a wavenumber in radians per cell."""
    from scipy.special import ndtr

    return ndtr((wavenumber - np.pi) * WIDTH)


@dataclass(frozen=True)
class Quadrature:
    """A composite Gauss rule with `points` points on each piece. Pieces end at the `breaks`, and
    are at most 1/`pieces` cell long. With `locates_jumps`, jumps inside them are found by
    bisection."""

    breaks: np.ndarray
    pieces: int
    points: int
    locates_jumps: bool = False


class AxisFilter(BandMatrix):
    """The 1D filter from samples at `positions` to a slice of nodes."""

    def __init__(self, axis: Axis, nodes: slice, rule: Quadrature) -> None:
        xi, weights = _quadrature_points(axis, rule)
        images, columns = _with_mirror_images(axis, xi)
        inside, slots = np.unique(xi.clip(0, axis.cells), return_inverse=True)
        own = axis.xi(nodes)
        rows = own[0] + np.arange(-(-own.size // ROWS) * ROWS).reshape(-1, 1, ROWS)
        first, stop = np.searchsorted(
            images, [rows.min((1, 2)) - RADIUS, rows.max((1, 2)) + RADIUS]
        )
        near = first[:, None] + np.arange((stop - first).max())
        is_near, near = near < stop[:, None], np.minimum(near, stop[:, None] - 1)
        shares = _kernel_between(images[near, None], rows) * (rows <= own[-1])
        shares *= (weights[columns[near]] * is_near)[..., None]
        shares /= shares.sum(axis=1, keepdims=True).clip(1e-300)
        targets = slots[columns[near]]
        low, high = targets.min(), targets.max() + 1
        super().__init__(own.size, targets - low, shares)
        self.positions = axis.position(inside[low:high]).clip(
            axis.origin, axis.origin + axis.length
        )
        # Each sample gets an interval between `edges`, whose length is its quadrature weight.
        ends = np.append(0, np.bincount(slots, weights).cumsum()) - (
            axis.pml_cells[0] and axis.pml_cells[0] + RADIUS
        )
        self.edges = axis.position(ends[low : high + 1])


def _quadrature_points(axis: Axis, rule: Quadrature) -> tuple[np.ndarray, np.ndarray]:
    """The rule's points in ξ and its weights, as far into the PML as any node's kernel reaches."""
    beyond = [pml and pml + RADIUS for pml in axis.pml_cells]
    breaks = np.union1d(
        axis.locate(rule.breaks), [-beyond[0], 0, axis.cells, axis.cells + beyond[1]]
    )
    breaks = breaks[np.append(np.diff(breaks) > 1e-9, True)]
    counts = np.ceil(np.diff(breaks) * rule.pieces - 1e-9).astype(int).clip(1)
    edges = np.interp(np.arange(counts.sum() + 1), np.append(0, counts.cumsum()), breaks)
    roots, weights = np.polynomial.legendre.leggauss(rule.points)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + roots)).ravel(), (halves * weights).ravel()


def _with_mirror_images(axis: Axis, xi: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sorted points and their mirror or periodic images, and the index of each original."""
    images, period = [xi], 2 * axis.cells
    if PERIODIC in axis.ends:
        reach = RADIUS // axis.cells + 1
        images = [xi + axis.cells * turn for turn in range(-reach, reach + 1)]
    elif not any(axis.pml_cells):
        turns = range(-(RADIUS // period) - 1, RADIUS // period + 2)
        images = [sign * xi + period * turn for sign in (1, -1) for turn in turns]
    elif not all(axis.pml_cells):
        images.append(period - xi if axis.pml_cells[0] else -xi)
    order = np.argsort(np.concatenate(images), kind="stable")
    return np.concatenate(images)[order], order % xi.size


def mass_and_loss(values: Values) -> list[np.ndarray]:
    """The compressibility ρ/density and, if the loss varies, its product with the loss."""
    mass = values.rho if values.density is None else values.rho / values.density
    return [mass] if values.loss is None else [mass, mass * values.loss]


class Filtering(NamedTuple):
    """A medium, the mesh that it is filtered onto, and the quadrature rule of each axis."""

    medium: Medium
    axes: Sequence[Axis]
    rules: Sequence[Quadrature]
    threads: int = 1


def filtered(filtering: Filtering, box: Box, take: Take = mass_and_loss) -> list[np.ndarray]:
    """Filter onto a box of nodes each array that `take` derives from the medium, slab by slab."""
    medium, axes, rules, threads = filtering
    corner = take(medium.values([np.array([axis.origin]) for axis in axes]))
    if medium.is_uniform or not all(extent(box)):
        return [np.zeros(extent(box)) + value for value in corner]
    filters = [AxisFilter(*given) for given in zip(axes, box, rules, strict=True)]
    labels = medium.labels if len(axes) == 3 else None
    slabs = (
        _LabelledSlabs(medium, labels, filters, take)
        if labels
        else _Slabs(filtering, filters, take)
    )
    first, outs = filters[0], [np.zeros(extent(box)) for _ in corner]
    pending: list[list[np.ndarray]] = []

    def work(start: int, _: int) -> Stages[None]:
        pending.append((yield slabs.stage(start)))
        done, held = start + len(pending[-1][0]), sum(len(some[0]) for some in pending)
        if held >= 2 * RADIUS or done == first.positions.size:  # products with thin slabs are slow
            for out, parts in zip(outs, zip(*pending, strict=True), strict=True):
                whole = [np.broadcast_to(x, (len(x), *out.shape[1:])) for x in parts]
                first.add(np.concatenate(whole), done - held, out)
            pending.clear()

    starts = range(0, first.positions.size, slabs.thickness)
    for _ in side_by_side(work, starts, threads if len(starts) > 4 else 1):
        pass
    return [np.cumsum(out, axis=-1, out=out) for out in outs] if labels else outs


class _Slabs:
    """Samples a medium on the whole tensor grid, a few planes at a time."""

    def __init__(self, filtering: Filtering, filters: Sequence[AxisFilter], take: Take) -> None:
        self._medium, self._filters, self._take = filtering.medium, filters, take
        self._located = next((k for k, x in enumerate(filtering.rules) if x.locates_jumps), None)
        plane = math.prod(one.positions.size for one in filters[1:])
        self.thickness = max(SAMPLES_AT_ONCE // plane, 8 if self._located == 0 else 2)

    def stage(self, start: int) -> Stage:
        (first, *others), located = self._filters, self._located
        count = min(self.thickness, first.positions.size - start)
        more = 2 * (located == 0)  # finding a jump takes two neighbours
        low = max(start - more, 0)
        places = [first.positions[low : start + count + more], *(x.positions for x in others)]
        values, jumps = self._medium.values(places, is_compact=located is None), None
        if located is not None:
            edges = (first.edges[low:], *(other.edges for other in others))[located]
            jumps = locate_jumps(self._medium, values.jump_indicator(), places, located, edges)

        def finished(samples: np.ndarray) -> np.ndarray:
            samples = jumps.averaged(samples) if jumps else samples
            across = filtered_across(samples[start - low :][:count], others)
            return np.broadcast_to(across, (count, *across.shape[1:]))

        return lambda: list(map(finished, self._take(values)))


class _LabelledSlabs:
    """Samples a volume of labels only in its mixed cells, plane by plane.

    Between those cells, the differences of the samples along z are zero. So they are a sparse
    matrix, and what it gives are the differences of the filtered values along z.
    """

    thickness = 4

    def __init__(
        self, medium: Medium, labels: Labels, filters: Sequence[AxisFilter], take: Take
    ) -> None:
        self._medium, self._labels, self._take = medium, labels, take
        self._places = fractional_indices(labels.mesh.nodes, [one.positions for one in filters])
        pairs = zip(self._places, labels.mesh.cells, strict=True)
        self._cells = [np.minimum(x.astype(np.int32), count - 1) for x, count in pairs]
        along_y, along_z = (x.along(np.eye(x.positions.size), 0) for x in filters[1:])
        of_steps = np.diff(along_z[:, ::-1].cumsum(axis=1)[:, ::-1], axis=0, prepend=0)
        self._product = SparseProduct(along_y, of_steps.T)

    def _entries(self, cell: int) -> Pair:
        """The samples along y and z at which the medium may differ from the sample before."""
        is_mixed = np.zeros(self._labels.mesh.cells[1:], bool)
        mixed = self._labels.mixed_cells
        own = slice(*np.searchsorted(mixed[0], np.array([cell, cell + 1], np.int32)))
        is_mixed[tuple(mixed[1:, own])] = True
        is_mixed = is_mixed.take(self._cells[2], 1)
        is_mixed[:, 1:] |= is_mixed[:, :-1]
        is_mixed[:, 0] = True
        return np.divmod(np.flatnonzero(is_mixed[self._cells[1]]), is_mixed.shape[1])

    def stage(self, start: int) -> Stage:
        entries, (along_x, along_y, along_z) = functools.cache(self._entries), self._places

        def plane(number: int) -> np.ndarray:
            y, z = entries(self._cells[0][number])
            places = np.full(y.size, along_x[number]), along_y[y], along_z[z]
            values = self._medium.values_between(self._labels.around(places))
            samples = np.array([np.broadcast_to(x, y.size) for x in self._take(values)])
            samples[:, 1:] -= samples[:, :-1] * (z[1:] > 0)
            return self._product.of(y, z, samples)

        numbers = range(start, min(start + self.thickness, along_x.size))
        return lambda: list(np.stack([plane(number) for number in numbers], axis=1))


def filtered_across(values: np.ndarray, filters: Sequence[AxisFilter]) -> np.ndarray:
    """Filter along all axes but the first. An axis of length 1 stands for a constant, and stays."""
    for axis, one in enumerate(filters, 1):
        values = one.along(values, axis) if values.shape[axis] == one.positions.size else values
    return values


def spread_across(values: np.ndarray, filters: Sequence[AxisFilter]) -> np.ndarray:
    """The transpose of `filtered_across`."""
    for axis, one in reversed(list(enumerate(filters, 1))):
        values = one.along(values, axis, one.positions.size)
    return values

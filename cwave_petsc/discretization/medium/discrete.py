"""The discrete medium on a rank's box of the computational mesh: point samples, or filtered values.

The anti-aliasing filter F of `filtering` is applied to the compressibility ρ/density, called the
mass here, and to s = ln(density). As in Backus averaging, waves that cross a filtered interface
feel the mean density, and waves along it feel the harmonic mean. One isotropic density can only be
exp(Fs), between the two, which leaves an error of first order in the spacing. `explicit.links`
removes that error, and needs both means.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...parallel.communicator import Communicator
from ...problem.boxes import Box, extent, relative, widened
from ...problem.medium import FieldSampler, Medium, Values
from ...problem.problem import Problem
from ...problem.sides import Ends, fold, mirrored
from ..axis import Axis
from .band_matrix import Stamp
from .filtering import Filtering, filtered, mass_and_loss
from .profiles import Profiles

_LEAST_DEFINITE = 0.01  # the form must exceed this share of the 2nd-order one
_NODES_AT_ONCE = 2**14  # whose bands fit the cache
# With an accuracy, the largest ratio of densities a quarter of the shortest wavelength apart.
_MOST_RATIO, _ABRUPT_SAMPLES = 50, 4

LEAST_SHARE = 0.3  # the floor, as a share of the least ρ of the unfiltered medium
_LEAST_MEAN = 0.65  # the floor of both means of the density, as a share of their value from exp(Fs)
AIM = 1.5  # each pass raises values toward this multiple of the floor
_PASSES, _RADIUS, _GAIN = 10, 4, 1.8
REACH = _PASSES * _RADIUS  # nodes, over which the correction spreads
MARGIN = 16  # nodes of density that are kept around a box: twice the largest stencil radius


def _low_pass(count: int) -> np.ndarray:
    """Along an axis, the weight of each node in the filtered values around it, as [node, offset].
    The ends are mirrors."""
    offsets = np.arange(-_RADIUS, _RADIUS + 1)
    taps, nodes = np.sinc(0.6 * offsets) * np.exp(-((offsets / 3) ** 2)), np.arange(count)[:, None]
    read = np.pad(nodes[:, 0], _RADIUS, "reflect")[nodes + offsets + _RADIUS]
    table = np.zeros((count, offsets.size))
    np.add.at(table, (read, nodes - read + _RADIUS), taps / taps.sum())
    return table


class PositivityCorrection:
    """Raises a filtered field to its floor in place, by adding only short wavelengths, so that
    waves hardly notice.

    Each pass adds the high-pass filtered deficit, and what is still too low is clipped. The nodes
    that were raised are recorded: with those fixed the map is affine, and `tangent` is its
    derivative. All arrays must be in C order.
    """

    def __init__(self, values: np.ndarray, floor: np.ndarray | float) -> None:
        self._raised, self._stamp = [], Stamp(list(map(_low_pass, values.shape)))
        aim, flat = np.broadcast_to(AIM * floor, values.shape).reshape(-1), values.reshape(-1)
        for _ in range(_PASSES):
            self._raised.append(raised := np.flatnonzero(flat < aim))
            self._add_high_pass(values, raised, _GAIN * (aim[raised] - flat[raised]))
        self._clipped = np.nonzero(values < floor)
        np.maximum(values, floor, out=values)

    def _add_high_pass(self, values: np.ndarray, nodes: np.ndarray, amounts: np.ndarray) -> None:
        self._stamp.add(nodes, -amounts, values)
        values.reshape(-1)[nodes] += amounts

    def tangent(self, change: np.ndarray) -> np.ndarray:
        change = change.copy()
        for raised in self._raised:
            self._add_high_pass(change, raised, -_GAIN * change.take(raised))
        change[self._clipped] = 0.0
        return change

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `tangent`."""
        values = values.copy()
        values[self._clipped] = 0.0
        for raised in reversed(self._raised):
            high_pass = values.take(raised) - self._stamp.read(raised, values)
            values.reshape(-1)[raised] -= _GAIN * high_pass
        return values


def positive(
    with_floor: Callable[[Box], tuple[np.ndarray, np.ndarray | float]],
    axes: Sequence[Axis],
    box: Box,
    comm: Communicator,
) -> np.ndarray:
    """A filtered field on a box, corrected in place if any rank's falls under its floor.
    `with_floor` gives the field and the floor on any box. This is collective."""
    values, floor = comm.each(lambda: with_floor(box))
    if not comm.greatest(lambda: np.array([float((values < floor).any())]))[0]:
        return values
    wide = widened(box, REACH * (values.size > 0), [axis.count for axis in axes])
    if wide != box:
        values, floor = comm.each(lambda: with_floor(wide))
    if values.size:
        PositivityCorrection(values, floor)
    return values[relative(box, wide)]


def filtered_once(
    filtering: Filtering, take: Callable[[Values], list[np.ndarray]]
) -> Callable[[Box], list[np.ndarray]]:
    """`filtered` as a function of the box, which filters each box once."""
    known: dict[str, list[np.ndarray]] = {}

    def on_box(box: Box) -> list[np.ndarray]:
        if repr(box) not in known:
            known[repr(box)] = filtered(filtering, box, take)
        return known[repr(box)]

    return on_box


@dataclass(frozen=True)
class DiscreteMedium:
    rho: np.ndarray
    buoyancy: np.ndarray | None = None  # b = density^(−1/2), with MARGIN more nodes on each side
    loss: np.ndarray | None = None  # η of `problem.medium`, if it varies
    means: tuple[np.ndarray, ...] = ()  # F(density) and F(1/density), with the same margin
    softness: np.ndarray | None = None  # of `depth_correction`, as [node of the whole depth axis]

    @property
    def own_buoyancy(self) -> np.ndarray:
        """The buoyancy without its margin."""
        assert self.buoyancy is not None
        return self.buoyancy[(slice(MARGIN, -MARGIN),) * self.rho.ndim]


def lines_along(buoyancy: np.ndarray, axis: int) -> np.ndarray:
    """A view of the buoyancy with that axis last, which keeps the margin along that axis only."""
    own = tuple(slice(None) if k == axis else slice(MARGIN, -MARGIN) for k in range(buoyancy.ndim))
    return np.moveaxis(buoyancy[own], axis, -1)


def margin_nodes(part: slice, cells: int, pml_cells: Sequence[int], ends: Ends) -> np.ndarray:
    """The nodes that give their density to a slice and its margin. It is constant through a PML."""
    numbers = np.arange(part.start - MARGIN, part.stop + MARGIN)
    numbers = fold(numbers, cells + sum(pml_cells), mirrored(ends))[0]
    return numbers.clip(pml_cells[0], pml_cells[0] + cells)


def sizes_with_margin(axis: Axis, part: slice) -> np.ndarray:
    """The relative cell sizes at a slice of nodes and its margin, mirrored in the axis's ends."""
    numbers = np.arange(part.start - MARGIN, part.stop + MARGIN)
    numbers = fold(numbers, axis.cells + sum(axis.pml_cells), mirrored(axis.ends))[0]
    return axis.size(numbers - float(axis.pml_cells[0]))


def density_margin(axes: Sequence[Axis], box: Box) -> tuple[list[np.ndarray], Box]:
    """Along each axis, the nodes that give their density to a box and its margin; and the box that
    holds those and the given one."""
    around = [
        margin_nodes(
            part, x.cells + sum(x.undamped), np.subtract(x.pml_cells, x.undamped).tolist(), x.ends
        )
        for x, part in zip(axes, box, strict=True)
    ]
    return around, tuple(
        slice(min(part.start, int(numbers.min())), max(part.stop, int(numbers.max()) + 1))
        for part, numbers in zip(box, around, strict=True)
    )


class PointSamples(NamedTuple):
    """The medium's values at a box of nodes. They are continued into the PML."""

    problem: Problem
    places: Sequence[np.ndarray]  # along each axis, the coordinates of the nodes outside the PML
    pml_cells: np.ndarray
    box: Box

    @classmethod
    def on_axes(cls, problem: Problem, axes: Sequence[Axis], box: Box) -> "PointSamples":
        places = [
            axis.position(np.arange(axis.cells + 1.0)).clip(x[0], x[-1])
            for axis, x in zip(axes, problem.mesh.nodes, strict=True)
        ]
        return cls(problem, places, np.array([axis.pml_cells for axis in axes]), box)

    def _read(self, read: Callable[[list[np.ndarray]], np.ndarray]) -> np.ndarray:
        wanted = [
            x[(np.arange(part.start, part.stop) - cells[0]).clip(0, x.size - 1)]
            for x, part, cells in zip(self.places, self.box, self.pml_cells, strict=True)
        ]
        return read(wanted) if all(extent(self.box)) else np.ones(extent(self.box))

    def medium(self, rho: np.ndarray | None = None) -> DiscreteMedium:
        """The medium at the box's nodes. A caller that has sampled ρ already passes it."""
        problem, places, pml_cells, box = self
        medium, buoyancy = Medium(problem), None
        if medium.has_density:
            wanted = [
                x[margin_nodes(part, x.size - 1, cells, ends) - cells[0]]
                for x, cells, part, ends in zip(places, pml_cells, box, problem.ends, strict=True)
            ]
            buoyancy = FieldSampler(problem, "density").on(wanted) ** -0.5
        loss = self._read(medium.loss) if medium.has_uneven_loss else None
        return DiscreteMedium(self._read(medium.rho) if rho is None else rho, buoyancy, loss)

    def masked(self) -> np.ndarray:
        """True at masked nodes. Between a mask array's nodes, all neighbours must be masked."""
        return self._read(FieldSampler(self.problem, "mask").on) > 1 - 1e-6


def filtered_medium(
    filtering: Filtering, box: Box, floor: float, comm: Communicator, with_means: bool = False
) -> DiscreteMedium:
    """Filter the medium onto a box of nodes, and keep its ρ above the floor. This is collective."""
    medium, axes, *_ = filtering
    if not medium.has_density:
        on_box = filtered_once(filtering, mass_and_loss)
        rho = positive(lambda box: (on_box(box)[0], floor), axes, box, comm)
        return DiscreteMedium(rho, loss=on_box(box)[1] / rho if medium.has_uneven_loss else None)

    def quantities(values: Values) -> list[np.ndarray]:
        assert values.density is not None
        means = [values.density, 1 / values.density] if with_means else []
        return [np.log(values.density), *means, *mass_and_loss(values)]

    on_box, (around, wide) = filtered_once(filtering, quantities), density_margin(axes, box)

    def above(number: int, least: float, power: int) -> np.ndarray:
        """A quantity whose floor is least·density^power. Waves feel its own integral, so it is
        corrected before it is multiplied by anything."""

        def with_floor(box: Box) -> tuple[np.ndarray, np.ndarray]:
            floor = power * on_box(box)[0]
            return on_box(box)[number], np.multiply(np.exp(floor, floor), least, floor)

        return positive(with_floor, axes, wide, comm)

    own = relative(box, wide)
    with_margin = np.ix_(*(n - part.start for n, part in zip(around, wide, strict=True)))
    mass, log = above(1 + 2 * with_means, floor, -1)[own], on_box(wide)[0]
    rho, buoyancy = np.exp(log[own]), log[with_margin]  # in place from here, as they are large
    rho *= mass
    buoyancy *= -0.5
    return DiscreteMedium(
        rho,
        np.exp(buoyancy, out=buoyancy),
        on_box(wide)[-1][own] / mass if medium.has_uneven_loss else None,
        tuple(above(n, _LEAST_MEAN, x)[with_margin] for n, x in ((1, 1), (2, -1)) if with_means),
    )


def _is_definite(lines: np.ndarray, weights: np.ndarray) -> bool:
    """Whether a density leaves the operator definite along each line, so that a run is stable.

    With b = density^(−1/2), the stencil L with weights c_j, and q = Lb/b, the operator b(L − q)b
    along a line is the quadratic form Σ_j c_j Σ_i b_i b_{i+j}(u_{i+j} − u_i)². Some c_j are
    negative, so a strong contrast can make it indefinite. In the differences u_{i+1} − u_i it is a
    banded matrix, which a Cholesky factorization tests.
    """
    from scipy.linalg.lapack import dpbtrf

    radius, edges = weights.size, lines.shape[1] - weights.size
    bands, longer = np.zeros((radius, len(lines), edges)), 0.0
    for j in range(radius, 0, -1):  # band j − 1 sums over the differences that span both edges
        longer = longer + weights[j - 1] * lines[:, :edges] * lines[:, j : j + edges]
        bands[j - 1] = longer
        if j < radius:
            bands[j - 1, :, 1:] += bands[j, :, :-1]
    bands[0] -= _LEAST_DEFINITE * lines[:, :edges] * lines[:, 1 : edges + 1]
    for apart in range(1, radius):
        bands[apart, :, -apart:] = 0.0
    return dpbtrf(bands[:, :, radius - 1 :].reshape(radius, -1), lower=1)[1] == 0


def _worst_ratio(buoyancy: np.ndarray, weights: Sequence[np.ndarray]) -> float:
    """The greatest density ratio along the first batch of lines that fails the test, or 0."""
    for axis, stencil in enumerate(weights):
        lines = lines_along(buoyancy, axis).reshape(-1, buoyancy.shape[axis])
        ratios = (lines.max(axis=1) / lines.min(axis=1)) ** 2
        spread = np.abs(stencil) @ np.arange(1, stencil.size + 1) ** 2
        suspects = np.flatnonzero((ratios - 1) * spread > 0.9)
        for rows in np.array_split(suspects, suspects.size * lines.shape[1] // _NODES_AT_ONCE + 1):
            if rows.size and not _is_definite(lines[rows], stencil):
                return float(ratios[rows].max())
    return 0.0


def require_definite(
    buoyancy: np.ndarray, weights: Sequence[np.ndarray], comm: Communicator
) -> None:
    """Refuse a density that makes the operator indefinite. `weights` has the c_j of each axis."""
    if ratio := comm.greatest(lambda: np.array([_worst_ratio(buoyancy, weights)]))[0]:
        raise _too_abrupt(ratio)


def density_ratio(profiles: Sequence[Profiles]) -> float:
    """The greatest ratio of the densities at a jump."""
    logs = [np.log(lines.densities) for lines in profiles if lines.densities is not None]
    jumps = (np.abs(x[:, _ABRUPT_SAMPLES:] - x[:, :-_ABRUPT_SAMPLES]).max() for x in logs)
    return float(np.exp(max(jumps, default=0.0)))


def require_moderate(profiles: Sequence[Profiles]) -> None:
    """Refuse, before a mesh is chosen for an accuracy, a density jump that no mesh could take."""
    if (ratio := density_ratio(profiles)) > _MOST_RATIO * (1 + 1e-12):
        raise _too_abrupt(ratio)


def _too_abrupt(ratio: float) -> InputError:
    return InputError(
        f"The density changes by a factor of up to {ratio:.3g}, and so abruptly that the "
        "operator would be indefinite and the run would grow. Hold air at zero with a mask "
        "(mask=, or -wave_air), or smooth the density over a few cells."
    )

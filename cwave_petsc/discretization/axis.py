"""An axis of the computational mesh, and the explicit path's interpolation along it.

An axis is uniform in the node coordinate ξ, and may be stretched in x. Sources and receivers are
interpolated by a Kaiser-windowed sinc.
"""

import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..problem.interpolation import fitted_slopes, kaiser_sinc
from ..problem.sides import BOTH_FIXED, FIXED, PERIODIC, RIGID, Ends, node_count
from .domain import Domain
from .medium.probing import SpeedMap

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DEGREE = 16  # of the Chebyshev series of each weight
WINDOW = 16  # the nodes along an axis that a point is interpolated from

# The cell size goes as this power of the speed. It is under 1 as deep interfaces need nodes too.
_EXPONENT = 0.75
_MOST_SIZE, _MOST_GROWTH = 3.0, 1.06  # a cell's relative size, and its ratio to its neighbour's
_WIDTH = 3.0  # of each smooth step in the size, in cells
_LEAST_SAVING = 1.08  # the factor in the count of cells that makes stretching worthwhile


@dataclass(frozen=True)
class Stretch:
    """The relative cell size 1 + Σ_j rises[j]·Φ((η − centres[j])/width), for η = ξ/cells in [0, 1].

    Φ is the normal distribution function, so all derivatives are smooth and known in closed form.
    The names of the fields are keys in checkpoints.
    """

    centres: tuple[float, ...] = ()
    rises: tuple[float, ...] = ()
    width: float = 1.0

    def derivatives(self, eta: np.ndarray) -> np.ndarray:
        """Four rows: the size's integral from 0 to η, the size, and its first two derivatives."""
        if not self.rises:
            return np.array([eta, 1 + 0 * eta, 0 * eta, 0 * eta])
        from scipy.special import ndtr

        y = np.subtract.outer(np.append(eta, 0.0), self.centres) / self.width
        is_near, step, gaussian = np.abs(y) < 8.5, (y > 0).astype(float), np.zeros(y.shape)
        near = y[is_near]
        step[is_near] = ndtr(near)
        gaussian[is_near] = np.exp(-near * near / 2) / math.sqrt(2 * math.pi)
        scales = np.array([[self.width], [1], [1 / self.width], [-1 / self.width**2]])
        sums = scales * [
            term @ self.rises for term in (y * step + gaussian, step, gaussian, y * gaussian)
        ]
        return np.array([eta + sums[0, :-1] - sums[0, -1], 1 + sums[1, :-1], *sums[2:, :-1]])

    @functools.cached_property
    def mean(self) -> float:
        return float(self.derivatives(np.ones(1))[0, 0])


@dataclass(frozen=True)
class Axis:
    """`cells` cells span the problem's box, from ξ = 0 to ξ = cells. Past each end lie `pml_cells`
    more, for the perfectly matched layer (PML); an end without any is a wall, or periodic. Node
    numbers count from the outer end of the lower PML. The names of the fields are keys in
    checkpoints.

    With x = φ(ξ) and u = √φ′·w, u_xx = φ′^(−3/2)·(w_ξξ + ½S·w), for φ's Schwarzian derivative S. So
    a uniform stencil serves for w on a stretched axis.
    """

    origin: float
    length: float
    cells: int
    pml_cells: tuple[int, int] = (0, 0)
    stretch: Stretch = Stretch()
    ends: Ends = BOTH_FIXED
    undamped: tuple[int, int] = (0, 0)  # how many of each PML's innermost cells have no damping

    @property
    def count(self) -> int:
        return node_count(self.cells, self.ends) + sum(self.pml_cells)

    @property
    def parities(self) -> tuple[int, ...]:
        """The field's symmetry at each end: −1 at a Dirichlet wall, 1 at a rigid one, else 0."""
        signs = {FIXED: -1, RIGID: 1, PERIODIC: 0}
        return tuple(
            signs[end] * (not pml) for end, pml in zip(self.ends, self.pml_cells, strict=True)
        )

    @property
    def spacing(self) -> float:
        """The cell size in units of length, where the relative size is 1."""
        return self.length / self.cells / self.stretch.mean

    @functools.cached_property
    def least_cell(self) -> float:
        return self.spacing * float(self.size(np.arange(self.cells + 1.0)).min())

    @property
    def undamped_span(self) -> np.ndarray:
        """The positions between which the PML has no damping."""
        return self.position(
            np.array([-self.undamped[0] - 1e-9, self.cells + self.undamped[1] + 1e-9])
        )

    def xi(self, nodes: slice) -> np.ndarray:
        return np.arange(nodes.start, nodes.stop, dtype=float) - self.pml_cells[0]

    def depths(self, xi: np.ndarray) -> list[tuple[np.ndarray, int]]:
        """For each end, in cells: the nodes' depths into the damped PML, and its thickness."""
        return [
            (depth - undamped, cells - undamped)
            for depth, cells, undamped in zip(
                (-xi, xi - self.cells), self.pml_cells, self.undamped, strict=True
            )
        ]

    def size(self, xi: np.ndarray) -> np.ndarray:
        return self.stretch.derivatives(xi / self.cells)[1]

    def half_schwarzian(self, xi: np.ndarray) -> np.ndarray:
        _, size, slope, curvature = self.stretch.derivatives(xi / self.cells)
        return (curvature / size - 1.5 * (slope / size) ** 2) / (2 * self.cells**2)

    def position(self, xi: np.ndarray) -> np.ndarray:
        integral = self.stretch.derivatives(xi / self.cells)[0]
        return self.origin + self.spacing * self.cells * integral

    def locate(self, x: np.ndarray) -> np.ndarray:
        """The ξ of positions in the problem's box, or in the PML's undamped cells."""
        return self._xi_and_size(x)[0]

    def _xi_and_size(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """ξ and the relative size at x. Interpolation gives ξ to 0.01, and a series refines it."""
        integrals = (np.asarray(x, dtype=float) - self.origin) / (self.spacing * self.cells)
        if not self.stretch.rises:
            xi = (self.cells * integrals).clip(-self.undamped[0], self.cells + self.undamped[1])
            return xi, np.ones(integrals.shape)
        distinct, slots = np.unique(integrals, return_inverse=True)
        nodes = np.arange(-self.undamped[0], self.cells + self.undamped[1] + 1) / self.cells
        eta = np.interp(distinct, self.stretch.derivatives(nodes)[0], nodes)
        integral, size, slope, curvature = self.stretch.derivatives(eta)
        first, b, c = (distinct - integral) / size, slope / (2 * size), curvature / (6 * size)
        change = first * (1 + first * (first * (2 * b * b - c) - b))
        size = size + change * (slope + change * curvature / 2)
        return self.cells * (eta + change)[slots], size[slots]

    def interpolation_weights(
        self, x: np.ndarray, shape: float, wraps: bool = True, is_slope: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Node numbers and interpolation weights, each as [position, WINDOW], that give u(x) from
        w, or its derivative at the positions for which `is_slope` is true.

        They are the `sinc_weights` for Kaiser's β = `shape`, folded back at a wall. Unless `wraps`
        is true, the node numbers run past the ends of a periodic axis.
        """
        xi, sizes = self._xi_and_size(x)
        nodes, weights = sinc_weights(xi, shape)
        if is_slope is not None and is_slope.any():
            _, size, growth, _ = self.stretch.derivatives(xi[is_slope] / self.cells)[:, :, None]
            of_root = growth / (2 * size * self.cells) * weights[is_slope]
            weights[is_slope] = slope_weights(xi[is_slope], shape)[1] + of_root
            weights[is_slope] /= self.spacing * size
        weights *= np.sqrt(sizes)[:, None]
        if PERIODIC in self.ends:
            return self.folded(nodes, weights) if wraps else (nodes, weights)
        nodes, weights = self.folded(nodes + self.pml_cells[0], weights)
        return nodes.clip(0, self.count - 1), weights * ((nodes >= 0) & (nodes < self.count))

    def folded(self, nodes: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Map nodes past a wall or a periodic end to the nodes that they are images of, and give
        their weights the images' signs."""
        if PERIODIC in self.ends:
            return nodes % self.cells, weights
        for wall, outward, parity in zip((0, self.count - 1), (-1, 1), self.parities, strict=True):
            if parity:
                beyond = outward * (nodes - wall)
                nodes = np.where(beyond > 0, 2 * wall - nodes, nodes)
                weights = -np.sign(beyond) * weights if parity < 0 else weights
        return nodes, weights


def plain_axes(domain: Domain) -> list[Axis]:
    """The unstretched axes of a compact scheme's uniform mesh."""
    mesh, ends = domain.problem.mesh, domain.problem.ends
    return [
        Axis(mesh.origin[k], mesh.lengths[k], mesh.cells[k], (int(low), int(high)), ends=ends[k])
        for k, (low, high) in enumerate(domain.pml_cells)
    ]


def plan_stretch(speeds: SpeedMap, spacing: float, ends: Ends) -> Stretch:
    """The stretch for cells of about `spacing` at the least speed, or none if it saves little."""
    edges, margin = speeds.edges[-1], round(3 * _WIDTH)
    slowest = speeds.slowest.reshape(-1, edges.size - 1).min(axis=0)
    fine = np.linspace(edges[0], edges[-1], math.ceil(np.ptp(edges) / spacing) + 1)
    if slowest.size == 1 or fine.size < 4 * margin:
        return Stretch()
    bins = np.searchsorted(edges[1:-1], fine)
    allowed = np.minimum((slowest / slowest.min()) ** _EXPONENT, _MOST_SIZE)
    sizes = np.array([allowed[a : b + 1].min() for a, b in itertools.pairwise(bins)])
    # The sizes are constant near the ends, where a wall mirrors them or a PML continues them.
    for end in (sizes, sizes[::-1]):
        reach = round(margin * end[: 3 * margin].min())
        end[:reach] = end[:reach].min()
    for ordered in (sizes, sizes[::-1]):
        slope = (_MOST_GROWTH - 1) * np.arange(ordered.size)
        ordered[:] = np.minimum.accumulate(ordered - slope) + slope
    xi = np.append(0, np.cumsum(1 / sizes))
    if xi[-1] * _LEAST_SAVING > sizes.size or xi[-1] < 3 * margin:
        return Stretch()
    centres = np.linspace(margin, xi[-1] - margin, min(round(xi[-1] / _WIDTH), 100))
    width = max(_WIDTH, centres[1] - centres[0])
    cells = np.searchsorted(xi, [0, *centres, xi[-1]]).clip(0, sizes.size - 1)
    levels = np.array([sizes[a : b + 1].min() for a, b in itertools.pairwise(cells)])
    # A rigid wall mirrors the slope of the sizes too, so there it must have died away entirely.
    before, after = (width * (5.5 if end == RIGID else 3) for end in ends)
    if before + after > xi[-1]:
        return Stretch()
    centres = centres.clip(before, xi[-1] - after)
    rises = np.diff(levels) / levels[0]
    return Stretch(tuple((centres / xi[-1]).tolist()), tuple(rises.tolist()), float(width / xi[-1]))


def window_shape(accuracy: float) -> float:
    """Kaiser's β, chosen so that the passband ripple is a small share of the accuracy."""
    return 1.5 - math.log(accuracy)


@functools.cache
def window_errors(shape: float) -> Callable[[np.ndarray], np.ndarray]:
    """The mean square interpolation error of a plane wave, as a function of θ = kh."""
    thetas, places = np.linspace(0, np.pi, 129), (np.arange(8) + 0.5) / 8
    nodes, weights = sinc_weights(places, shape)
    waves = np.exp(1j * np.multiply.outer(thetas, nodes - places[:, None]))
    squares = np.mean(np.abs(np.sum(waves * weights, axis=2) - 1) ** 2, axis=1)
    return functools.partial(np.interp, xp=thetas, fp=squares)


def sinc_weights(xi: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """The integer nodes around each ξ, and their weights for β = `shape`, as [point, WINDOW]."""
    below, offsets = np.floor(xi), np.arange(1 - WINDOW // 2, WINDOW // 2 + 1)
    basis = np.polynomial.chebyshev.chebvander(2 * (xi - below) - 1, _DEGREE)
    return below.astype(int)[:, None] + offsets, basis @ _window_series(shape)


def slope_weights(xi: np.ndarray, shape: float) -> tuple[np.ndarray, np.ndarray]:
    """Like `sinc_weights`, for the derivative by ξ."""
    nodes = np.floor(xi).astype(int)[:, None] + np.arange(1 - WINDOW // 2, WINDOW // 2 + 1)
    slopes, values = fitted_slopes(xi[:, None] - nodes, shape), sinc_weights(xi, shape)[1]
    # A geophone must read nothing of the field's mean, which may grow without bound in a room.
    return nodes, slopes - values * (slopes.sum(axis=1) / values.sum(axis=1))[:, None]


def as_matrix(nodes: np.ndarray, weights: np.ndarray, columns: int) -> "csr_array":
    """The sparse interpolation matrix with these nodes and weights in its rows."""
    from scipy.sparse import csr_array

    rows = WINDOW * np.arange(len(nodes) + 1)
    return csr_array((weights.ravel(), nodes.ravel(), rows), (len(nodes), columns))


@functools.cache
def _window_series(shape: float) -> np.ndarray:
    """The sinc's weights as Chebyshev series in the position within a cell, which are as exact as
    the formula and far faster."""
    places = np.polynomial.chebyshev.chebpts1(_DEGREE + 1)
    apart = (places[:, None] + 1) / 2 - np.arange(1 - WINDOW // 2, WINDOW // 2 + 1)
    return np.polynomial.chebyshev.chebfit(places, kaiser_sinc(apart, shape), _DEGREE)

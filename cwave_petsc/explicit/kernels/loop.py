"""The arguments of the compiled time loop.

Its axes are (slab, row, x), slowest first. An axis that the mesh lacks has one node and no weights.
A "level" is the field at one time step, and a "place" is an index into a flat array.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...jit.tracing import Number, Value, greatest, least, span
from .team import part

POINT_WIDTH = 16
STEPS_PER_BOX = 4
TILE = 4  # slabs and rows that the sweep takes together
STORE, SCATTER, CORRELATE = range(3)
# Python fills these tuples with NumPy's arrays and with ints. A kernel sees traced values.
Numbers: TypeAlias = Any
Integer: TypeAlias = Any
Node: TypeAlias = tuple[Value, Value, Value]  # its slab k, its row j, and its place i along x


class Frame(NamedTuple):
    """The layout of this rank's nodes, with their ghost nodes, in the flat array of one level."""

    shape: tuple[Integer, Integer, Integer]
    strides: tuple[Integer, Integer, Integer]
    first: Integer
    size: Integer  # of one level; the second level follows it in the same array
    rows_at_once: Integer  # so that a block's slabs stay in the cache
    walls: Numbers  # [axis, end]: the sign with which the ghosts mirror the field, or 0


class Direction(NamedTuple):
    """The second difference along an axis, and its PML (`explicit.stencil`)."""

    weights: tuple
    centres: Numbers  # the centre's weight at each node
    scales: Numbers  # the factor on the whole difference, at each node
    slots: Numbers  # each node's index in the PML's memory (along x, each vector's), or −1
    slot_count: Integer
    table: Numbers  # [5, node]
    memory: Numbers


class InterpolationWeights(NamedTuple):
    """The sources' or the receivers' weights, as products over the axes, and their time series."""

    places: Numbers  # [point, 4]: the first node, the slabs, the rows, the column of `values`
    weights: Numbers  # [point, axis, POINT_WIDTH]
    values: Numbers  # [level, column]
    factors: Numbers  # factors on the weights, laid out as a level is; or empty


class MediumTerms(NamedTuple):
    """The arrays for density and attenuation. Each is laid out as a level is, or is empty."""

    potential: Numbers
    unscale: Numbers  # √density, which turns a level into u, and a source into its forcing
    loss: Numbers
    mechanisms: Numbers  # [mechanism, 4]: the decay, and the gain over the loss as a polynomial
    memory: Numbers  # one level-sized array for each mechanism


class LinkTables(NamedTuple):
    """The weights of `explicit.links`, for the vectors of nodes that have any."""

    places: Numbers  # [vector, 4]: its first node (k, j, i), and its row of `diagonal` or −1
    axial: Numbers  # [vector, offset, lane], for the `link_offsets`
    diagonal: Numbers


class HaloExchange(NamedTuple):
    """The addresses that the loop needs to start and wait for MPI's persistent requests."""

    number: Integer
    start_all: Integer
    wait_all: Integer
    requests: Integer
    stride: Integer  # in bytes, from the requests for one level to those for the other
    statuses: Integer


class Weighting(NamedTuple):
    """The filter s² = (1 + d/p)² in an axis's PML, under which the step is symmetric."""

    table: Numbers  # [3, node]: the decay and the gain of 1/p, and d
    memory: Numbers  # laid out as the PML's, with two variables for each node


class WavefieldStorage(NamedTuple):
    """How a run writes or reads the stored forward wavefield, which has a record for some levels.

    The mode STORE writes the records, with `field` as a buffer. SCATTER adds record·`field` to the
    step's change. CORRELATE adds record·(the weighted new level) to `field`.

    With several `stored_fields`, `field` has one level-sized part for each. CORRELATE then fills
    one more part, with adjoint·(forward sources) + (forward level)·(adjoint sources).
    """

    mode: Integer
    places: Numbers  # of each level's record in `values`, or −1
    values: Numbers
    field: Numbers
    illumination: Numbers  # if not empty, STORE adds c² to it, and stores nothing
    stored_fields: Integer  # 1 to 3: the change, the previous level, the attenuation's memory
    points: InterpolationWeights  # the forward sources in level 0, the adjoint ones in level 1
    spread: Numbers  # two levels, which hold those sources while a record is used
    slab: Weighting
    row: Weighting
    x: Weighting


class Loop(NamedTuple):
    """All that a time step reads and writes: the levels, operator, points and storage."""

    frame: Frame
    levels: Numbers  # the even one, then the odd one
    factors: Numbers  # τ²/ρ, times the scale along x; 0 on walls and ghosts
    slab: Direction
    row: Direction
    x: Direction
    boxes: Numbers  # [step // STEPS_PER_BOX, axis, end]: the active region
    sources: InterpolationWeights
    receivers: InterpolationWeights
    halo_exchange: HaloExchange
    medium_terms: MediumTerms
    links: LinkTables
    storage: WavefieldStorage

    @property
    def dim(self) -> int:
        return 1 + bool(self.slab.weights) + bool(self.row.weights)


class Sum(NamedTuple):
    """A weighted sum of time levels: values += weights[level − first]·(each new level)."""

    first: Integer
    weights: Numbers
    values: Numbers


def no_direction(dtype: np.dtype) -> Direction:
    one, none = np.zeros(1, dtype), np.full(1, -1)
    return Direction((), one, one, none, 0, np.zeros((5, 1), dtype), one)


def no_points(dtype: np.dtype) -> InterpolationWeights:
    weights, values = np.zeros((0, 3, POINT_WIDTH), dtype), np.zeros((0, 0), dtype)
    return InterpolationWeights(np.zeros((0, 4), np.int64), weights, values, np.zeros(0, dtype))


def no_medium_terms(dtype: np.dtype) -> MediumTerms:
    nothing = np.zeros(0, dtype)
    return MediumTerms(nothing, nothing, nothing, np.zeros((0, 4), dtype), nothing)


def no_links(dtype: np.dtype) -> LinkTables:
    nothing = np.zeros((0, 0, 0), dtype)
    return LinkTables(np.zeros((0, 4), np.int64), nothing, nothing)


def link_offsets(dim: int, is_diagonal: bool) -> list[tuple[int, ...]]:
    """The steps along (x, y, z) to a node's nearest neighbours, or to its diagonal ones."""
    steps = itertools.product((-1, 0, 1), repeat=dim)
    return [step for step in steps if np.count_nonzero(step) == 1 + is_diagonal]


def no_sum(dtype: np.dtype) -> Sum:
    return Sum(0, np.zeros(0, dtype), np.zeros(0, dtype))


def no_storage(dtype: np.dtype) -> WavefieldStorage:
    nothing = np.zeros(0, dtype)
    weightings = [Weighting(np.zeros((3, 0), dtype), nothing)] * 3
    arrays = np.zeros(0, np.int64), nothing, nothing, nothing
    return WavefieldStorage(STORE, *arrays, 1, no_points(dtype), nothing, *weightings)


class Region:
    """The box of nodes computed at a level (the active region), and the offsets of the levels."""

    def __init__(self, loop: Loop, level: Value) -> None:
        self._frame, self._levels, width = loop.frame, loop.levels, loop.levels.cache_line
        self.then = (level & 1) * loop.frame.size  # the offset of the level that is being computed
        self.now = loop.frame.size - self.then  # and that of the previous level
        box = loop.boxes[least(greatest(level, 0) // STEPS_PER_BOX, loop.boxes.shape[0] - 1)]
        self.ends = [(box[axis, 0], box[axis, 1]) for axis in range(3)]
        self.slabs, self.rows, (start, self.stop) = self.ends
        self.start = start // width * width
        self.length = (self.stop - self.start + width - 1) // width * width  # in whole cache lines
        self.lines = (self.slabs[1] - self.slabs[0]) * (self.rows[1] - self.rows[0])

    def at(self, k: Number, j: Number) -> Value:
        """The flat index, within a level, of the first node of row j in slab k."""
        return self._frame.first + k * self._frame.strides[0] + j * self._frame.strides[1]

    def holds(self, node: Node) -> Value:
        """Whether the vector that begins at this node is computed."""
        ranges = zip(node, (self.slabs, self.rows, (self.start, self.stop)), strict=True)
        slab, row, x = ((n >= low) & (n < high) for n, (low, high) in ranges)
        return slab & row & x

    def own_vectors(self, piece: Value, pieces: Value) -> Iterator[Node]:
        """Loop over the first nodes (k, j, i) of the vectors in one of `pieces` parts of the
        region. A part has whole slabs."""
        width = self._levels.width
        for k in span(*part(*self.slabs, piece, pieces)):
            for j in span(*self.rows):
                for i in span(self.start, self.stop, width):
                    yield k, j, i

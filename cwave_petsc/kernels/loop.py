"""What the compiled time loop works on. The axes are (slab, row, x); those that the mesh lacks
have one node and no weights."""

from typing import Any, NamedTuple

import numpy as np

from .halo_exchange import HaloExchange

POINT_WIDTH = 16
STEPS_PER_BOX = 4


class Frame(NamedTuple):
    """Where this rank's nodes lie in the flat array of one level, which has ghosts around them."""

    shape: tuple[int, int, int]
    strides: tuple[int, int, int]
    first: int
    size: int  # of a level; the other one follows
    rows_at_once: int  # so that a block's slabs stay in the cache
    walls: np.ndarray  # [axis, end]: the sign with which the ghosts mirror the field, or 0


class Direction(NamedTuple):
    """The second difference along an axis, and its PML (`schemes.pml`)."""

    weights: Any
    centres: np.ndarray  # the centre's weight at each node
    scales: np.ndarray  # of the whole difference
    slots: np.ndarray  # of each node's memory, or along x of each vector's; −1 outside the PML
    slot_count: int
    table: np.ndarray  # [5, node]
    memory: np.ndarray


class InterpolationWeights(NamedTuple):
    """Those of sources or of receivers, as a product over the axes, with their values."""

    places: np.ndarray  # [point, 4]: the first node, the slabs, the rows, the column of `values`
    weights: np.ndarray  # [point, axis, POINT_WIDTH]
    values: np.ndarray  # [level, column]


class MediumTerms(NamedTuple):
    """Density and attenuation. The arrays are laid out as a level is, or are empty."""

    has_density: Any  # an empty tuple, or one of one entry: its length is known to the compiler
    has_losses: Any
    potential: np.ndarray
    unscale: np.ndarray  # from a level's value to u, and from a source to its forcing
    loss: np.ndarray
    mechanisms: np.ndarray  # [mechanism, 4]: the decay, and the gain over the loss as a polynomial
    memory: np.ndarray  # of one mechanism after another


class Loop(NamedTuple):
    frame: Frame
    levels: np.ndarray  # the even one, then the odd one
    factors: np.ndarray  # τ²/ρ, times the scale along x; 0 on walls and ghosts
    slab: Direction
    row: Direction
    x: Direction
    boxes: np.ndarray  # [step // STEPS_PER_BOX, axis, end]: the active region
    sources: InterpolationWeights
    receivers: InterpolationWeights
    halo_exchange: HaloExchange
    medium_terms: MediumTerms
    storage: Any = None  # a `WavefieldStorage`, in the kernels of surveys alone


class Sum(NamedTuple):
    """values += weights[level − first]·(each new level)"""

    first: int
    weights: np.ndarray
    values: np.ndarray

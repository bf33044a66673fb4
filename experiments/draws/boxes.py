"""Boxes and their sides."""

import numpy as np

from ..exact.box import FREE, OPEN, PERIODIC, RIGID, Axis, Box
from .chance import log_uniform, pick

HALF_SPACES = {"open": 2, "free top": 3, "rigid top": 1.5}
ENCLOSURES = {"room": 2, "periodic": 1.5, "duct": 2, "mixed": 1.5}
_WAVELENGTHS = {1: (3, 60), 2: (3, 20), 3: (2, 4.5)}
_NARROW = (1.0, 3.0)  # the width of a duct
_ROOM = {1: (2, 20), 2: (1.5, 8), 3: (1.5, 3)}


def draw_box(
    rng: np.random.Generator, dim: int, wavelength: float, kinds: dict[str, float], is_layered: bool
) -> tuple[Box, str]:
    """A box and the word for its sides, which is one of the `kinds`, by their weights."""

    def wall() -> str:
        return pick(rng, {FREE: 1, RIGID: 1})

    kind = pick(rng, kinds)
    ends = [(OPEN, OPEN)] * dim
    lengths = [log_uniform(rng, *(_ROOM if kind == "room" else _WAVELENGTHS)[dim]) for _ in ends]
    # In 3D, layers with just some of their flanks open need too many modes.
    has_like_flanks = dim == 3 and is_layered
    if kind in ("free top", "rigid top"):
        ends[-1] = (FREE if kind == "free top" else RIGID, OPEN)
    elif kind == "room":
        same = pick(rng, {FREE: 1, RIGID: 1, None: 1})
        ends = [(same or wall(), same or wall()) for _ in ends]
    elif kind == "duct":
        along = pick(rng, {0: 2, dim - 1: 1})
        walled = [2] if has_like_flanks and along == 0 else [k for k in range(dim) if k != along]
        lengths[along] = max(lengths)
        for k in walled:
            ends[k], lengths[k] = (wall(), wall()), rng.uniform(*_NARROW)
    elif kind == "periodic":
        ends = [(PERIODIC, PERIODIC)] * dim
        if dim > 1:
            ends[-1] = pick(rng, {(OPEN, OPEN): 2, (FREE, OPEN): 2, (PERIODIC, PERIODIC): 1})
    elif kind == "mixed":
        ends = [tuple(pick(rng, {OPEN: 2, FREE: 1, RIGID: 1}) for _ in range(2)) for _ in ends]
        if has_like_flanks:
            ends[:2] = [(wall(), wall()), (PERIODIC, PERIODIC)]
    origin = rng.uniform(-30, 30, dim) * (rng.random() < 0.5)
    axes = zip(origin * wavelength, np.array(lengths) * wavelength, ends, strict=True)
    return tuple(Axis(float(low), float(low + size), pair) for low, size, pair in axes), kind


def corners(box: Box) -> tuple[np.ndarray, np.ndarray]:
    return np.array([axis.low for axis in box]), np.array([axis.high for axis in box])

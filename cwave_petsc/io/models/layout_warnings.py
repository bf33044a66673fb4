"""Signs that an array has been given the wrong shape, or the wrong order of axes."""

import numpy as np

from ...errors import warn
from ...problem import checks
from . import raw
from .model import Model
from .stored import LazyArray


def warn_if_scrambled(name: str, stored: LazyArray) -> bool:
    """Rows of the wrong length make neighbouring rows unlike each other."""
    if len(stored.shape) == 3 and (lines := _other_line_length(stored)):
        warn(
            f"The axes of {name} look swapped: its traces fall into lines of {lines}, not of the "
            f"stated {stored.shape[1]}. Check -wave_model_shape and -wave_model_axes."
        )
        return True
    if not (isinstance(stored, np.ndarray) and stored.flags.c_contiguous):
        return False
    flat, length = stored.reshape(-1), stored.shape[-1]
    others = set(stored.shape[:-1]) - {length}
    stated = raw.roughness(flat, length) if others else 0.0
    better = [n for n in others if raw.lines_up(flat, n) and 1.5 * raw.roughness(flat, n) < stated]
    if better:
        warn(
            f"The axes of {name} look swapped: it is much smoother in rows of {better[0]} values "
            f"than in the stated rows of {length}. Check -wave_model_shape and -wave_model_axes."
        )
    return bool(better)


def _other_line_length(stored: LazyArray) -> int | None:
    """The cube's first count, if its traces jump at multiples of that, as where a line ends."""
    other, stated, depth = stored.shape
    count = min(other, -(-12 * max(other, stated) // stated))
    first = (other - count) // 2
    samples = max(2**21 // (count * stated), 1)
    window = slice(max((depth - samples) // 2, 0), min((depth + samples + 1) // 2, depth))
    traces = stored[slice(first, first + count), slice(0, stated), window].reshape(
        count * stated, -1
    )
    with np.errstate(all="ignore"):
        jumps = np.abs(np.diff(traces.astype(float), axis=0)).mean(axis=1)
    numbers = first * stated + np.arange(1, len(traces))
    ours, theirs = numbers % stated == 0, numbers % other == 0
    if not (theirs & ~ours).any() or not np.isfinite(jumps).all():
        return None
    at_theirs = np.median(jumps[theirs & ~ours])
    usual = np.quantile(jumps[~theirs & ~ours], [0.1, 0.9])
    at_ours = np.median(jumps[ours & ~theirs]) if (ours & ~theirs).any() else usual.mean()
    is_seam = at_theirs > 1.5 * max(usual[1], at_ours) or 3 * at_theirs < min(usual[0], at_ours)
    return other if is_seam else None


def warn_if_on_its_side(name: str, model: Model) -> None:
    """The earth changes faster with depth than along the surface."""
    middle = tuple(slice(max(n // 2 - 100, 0), min(n // 2 + 100, n)) for n in model.mesh.shape)
    values = model(*(x[part] for x, part in zip(model.mesh.nodes, middle, strict=True)))
    slopes = [np.abs(np.diff(values, axis=k)).mean() / h for k, h in enumerate(model.mesh.spacing)]
    if max(slopes) > 2 * slopes[-1]:
        warn(
            f"The axes of {name} look swapped: its speed changes faster along "
            f"{checks.AXES[int(np.argmax(slopes))]} than with depth, the last axis. "
            "Look at model.png, and state the file's order with -wave_model_axes."
        )

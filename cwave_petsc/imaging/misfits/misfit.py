"""What a misfit function is: ours, or a user's own."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...errors import InputError

# From one shot's recorded and observed traces, each as [receiver, time], to a value and its
# derivative by the recorded ones, which is the adjoint source.
Misfit = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def evaluate(
    misfit: Misfit, recorded: np.ndarray, observed: np.ndarray, shot: int
) -> tuple[float, np.ndarray]:
    """Call it for a shot, which is counted from 0, and check what it returns."""
    result, fault = misfit(recorded, observed), "something else"
    with contextlib.suppress(TypeError, ValueError):
        value, source = result
        value, source = float(value), np.array(source, dtype=float)
        if source.shape != recorded.shape:
            fault = f"an array of the shape {source.shape}"
        elif np.isfinite(value + source.sum()):
            return value, source
        else:
            fault = "NaN or infinity"
            if not observed.any(axis=1).all():
                fault += ". Mind that a trace which is left out comes as zeros in both arrays"
    raise InputError(
        "A misfit must return its value and its derivative by the recorded traces: a number, and "
        f"an array of the shape {recorded.shape}. For shot {shot + 1} it returned {fault}."
    )

"""What a misfit function is: ours, or a user's own."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...errors import InputError

# From one shot's recorded and observed traces, each as [receiver, time], to a value and its
# derivative by the recorded ones, which is the adjoint source.
Misfit = Callable[[np.ndarray, np.ndarray], tuple[float, np.ndarray]]


def evaluate(
    misfit: Misfit, recorded: np.ndarray, observed: np.ndarray
) -> tuple[float, np.ndarray]:
    """Call it, and check what it returns."""
    result = misfit(recorded, observed)
    with contextlib.suppress(TypeError, ValueError, IndexError):
        value, source = float(result[0]), np.array(result[1], dtype=float)
        if (
            len(result) == 2
            and source.shape == recorded.shape
            and np.isfinite(value + source.sum())
        ):
            return value, source
    raise InputError(
        "A misfit must return its value and its derivative by the recorded traces: a finite "
        f"number, and a finite array of the shape {recorded.shape}."
    )

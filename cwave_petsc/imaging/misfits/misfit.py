"""What a misfit function is: ours, or a user's own."""

import contextlib
from collections.abc import Callable

import numpy as np

from ...errors import InputError
from ...problem.fields import count_arguments
from ...surveys.observed import ShotFacts

# From one shot's recorded and observed traces, each as [receiver, time], to a value and its
# derivative by the recorded ones, which is the adjoint source. A third argument gets ShotFacts.
Misfit = Callable[..., tuple[float, np.ndarray]]
SILENT = 1e-4  # of the strongest trace's norm, under which a trace has no shape to speak of


def evaluate(
    misfit: Misfit, recorded: np.ndarray, observed: np.ndarray, facts: ShotFacts
) -> tuple[float, np.ndarray]:
    """Call it for a shot, and check what it returns."""
    more = [facts] if count_arguments(misfit) > 2 else []
    result, fault = misfit(recorded, observed, *more), "something else"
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
        f"an array of the shape {recorded.shape}. For shot {facts.number + 1} it returned {fault}."
    )


def is_audible(traces: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(traces, axis=1)
    return norms > SILENT * norms.max()


def trace_weights(facts: ShotFacts) -> np.ndarray:
    """For a misfit that is blind to a trace's scale, and so would not feel its weight."""
    return facts.weights.max(axis=1) ** 2

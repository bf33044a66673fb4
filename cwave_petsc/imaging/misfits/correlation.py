"""The correlation misfit, which is blind to each trace's scale."""

import numpy as np

from ...surveys.observed import ShotFacts
from .misfit import SILENT, is_audible, trace_weights


def correlation(
    recorded: np.ndarray, observed: np.ndarray, facts: ShotFacts
) -> tuple[float, np.ndarray]:
    """Σ (1 − y·d/(|y||d|)) over the traces y and d. A modelled trace that is nearly silent counts
    as uncorrelated, as its norm has a floor."""
    weights, floor = trace_weights(facts) * is_audible(observed), (SILENT / 10) ** 2
    squares = np.square(recorded).sum(axis=1)
    if not (squares.any() and weights.any()):
        return float(weights.sum()), np.zeros(recorded.shape)
    norms = np.sqrt(squares + floor * squares.sum())
    theirs = observed / np.where(weights, np.linalg.norm(observed, axis=1), 1)[:, None]
    cosines = np.sum(recorded * theirs, axis=1) / norms
    shares = weights * cosines / norms**2
    source = (shares + floor * shares.sum())[:, None] * recorded - (weights / norms)[
        :, None
    ] * theirs
    return float(weights @ (1 - cosines)), source

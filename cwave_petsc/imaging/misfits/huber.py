"""Huber's misfit, which spikes and bursts of noise hardly move."""

import numpy as np

_THRESHOLD, _MEDIAN_SAMPLES = 0.5, 5


def huber(recorded: np.ndarray, observed: np.ndarray) -> tuple[float, np.ndarray]:
    """Σ ½r² where the residual |r| is under δ, and δ(|r| − δ/2) elsewhere.

    δ is half the mean size of the shot's observed samples, after a median filter that spikes do not
    pass.
    """
    from scipy.ndimage import median_filter

    residual, is_live = recorded - observed, observed != 0
    sizes = np.abs(median_filter(observed, (1, _MEDIAN_SAMPLES)))[is_live]
    threshold = _THRESHOLD * sizes.mean() if sizes.any() else np.inf
    source = residual.clip(-threshold, threshold)
    return float(np.vdot(source, residual - source / 2)), source

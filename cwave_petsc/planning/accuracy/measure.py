"""The one measure of a gather's error, to which -wave_accuracy and -wave_verify refer."""

import numpy as np

FLOOR = 0.01  # a trace's norm counts as at least this share of the strongest trace's


def gather_error(traces: np.ndarray, true: np.ndarray) -> float:
    """The root mean square of the traces' relative L² errors; both are [receiver, time].

    A trace that holds almost nothing, such as a wave's leading edge, has no relative error to speak
    of. So its error is taken relative to the `FLOOR`.
    """
    scale = np.abs(true).max(initial=0) or 1.0
    sizes, errors = (np.linalg.norm(some / scale, axis=1) for some in (true, traces - true))
    return float(np.sqrt(np.mean((errors / np.maximum(sizes, FLOOR * sizes.max() or 1.0)) ** 2)))

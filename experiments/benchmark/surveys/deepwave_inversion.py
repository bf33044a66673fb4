"""The Marmousi inversion by Deepwave and L-BFGS-B, run in Deepwave's environment."""

import contextlib
import json
import math
import sys
import time
from pathlib import Path

import deepwave
import numpy as np
import torch
from scipy.optimize import minimize

from . import marmousi as m

_SUBSTEPS = 2  # in a sample's interval, which is stable within the bounds


class _Spent(Exception):
    pass


def _cells(points: np.ndarray) -> torch.Tensor:
    """Depth is the slowest axis, and the free surface lies one cell above the first row."""
    return torch.tensor(np.rint(points[:, ::-1] / m.SPACING - (1, 0)).astype(int))


def _gradient(speed: np.ndarray, frequency: float, data: np.ndarray) -> tuple[float, np.ndarray]:
    step, misfit = m.INTERVAL / _SUBSTEPS, 0.0
    stride = int(1 / (6 * frequency * step))  # twice the top of the band
    count = stride * math.ceil(_SUBSTEPS * data.shape[-1] / stride)
    wavelet = -deepwave.wavelets.ricker(frequency, count, step, 1.5 / frequency) / m.SPACING**2
    speeds = torch.tensor(speed.T[1:].copy(), dtype=torch.float32, requires_grad=True)
    for source, traces in zip(_cells(m.SOURCES), data, strict=True):
        recorded = deepwave.scalar(
            speeds, m.SPACING, step, source_amplitudes=wavelet[None, None],
            source_locations=source[None, None], receiver_locations=_cells(m.RECEIVERS)[None],
            accuracy=8, pml_width=[0, 10, 10, 10], boundary=["free", "pml", "pml", "pml"],
            pml_freq=frequency, max_vel=m.BOUNDS[1], courant_number=0.72,
            model_gradient_sampling_interval=stride, check_output_finite=False,
        ).receiver_amplitudes[0, :, ::_SUBSTEPS][:, : traces.shape[1]]  # fmt: skip
        loss = (recorded - torch.tensor(traces, dtype=torch.float32)).square().sum() / 2
        loss.backward()
        misfit += loss.item()
    return misfit, np.pad(speeds.grad.double().numpy(), [(1, 0), (0, 0)]).T


def _descend(
    start: np.ndarray, water: np.ndarray, frequency: float, data: np.ndarray
) -> np.ndarray:
    """With the scaling of -wave_precondition depth."""
    depths = np.linspace(0, 1, start.shape[1]) + 0.02
    scales, seen = start * np.sqrt(depths), []

    def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
        if len(seen) == m.EVALUATIONS:
            raise _Spent
        speed = start + ~water * scales * x.reshape(start.shape)
        misfit, gradient = _gradient(speed, frequency, data)
        seen.append((misfit, speed))
        return misfit / seen[0][0], (~water * scales * gradient).ravel() / seen[0][0]

    bounds = np.column_stack([((bound - start) / scales).ravel() for bound in m.BOUNDS])
    with contextlib.suppress(_Spent):
        minimize(objective, np.zeros(start.size), jac=True, method="L-BFGS-B", bounds=bounds, tol=0)
    return min(seen, key=lambda one: one[0])[1]


if __name__ == "__main__":
    torch.set_flush_denormal(True)
    fine = m.fine_model(Path(sys.argv[1]))
    (_, found, held), begun = m.models(fine), time.perf_counter()
    for peak, observed in zip(m.FREQUENCIES, np.load(sys.argv[2]), strict=True):
        found = _descend(found, held, peak, observed)
    print(json.dumps([2 * m.EVALUATIONS, m.error_share(found, fine), time.perf_counter() - begun]))

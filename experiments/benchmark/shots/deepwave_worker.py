"""Deepwave's scalar propagator, run in Deepwave's environment.

It gets the expert's anti-aliased medium and time-dispersion transforms, which are not timed. Its
stencils have Taylor weights, and it refuses a step past the CFL limit of the fastest speed.
"""

import math
import time
import warnings

import deepwave
import numpy as np
import torch
from deepwave.discretisation import critical_courant_number

from . import media, warp
from .serving import Shot, serve
from .settings import Settings
from .tasks import Task

_SAFETY = 0.998  # of the CFL limit, which is cautious already where the speed varies
# The fewest samples of the wavefield, in a period of the peak frequency, that keep a gradient
# within 1e-2 of the exact one. On marmousi-8 it is off by 6e-3 with 4.9, and by 2e-2 with 4.6.
_GRADIENT_SAMPLES = 4.8


def _speeds(task: Task, spacing: float) -> torch.Tensor:
    """Depth is the slowest axis, and the free surface lies one cell above the first row."""
    inside = [slice(media.MARGIN, -media.MARGIN)] * (task.dim - 1) + [slice(1, -media.MARGIN)]
    return torch.tensor(media.filtered_speeds(task, spacing)[tuple(inside)].T.copy()).float()


def shoot(task: Task, settings: Settings, is_timed: bool) -> Shot:
    spacing, order = settings.spacing, 2 * settings.radius
    speeds = _speeds(task, spacing)
    pml_widths = [0, settings.floor_cells, *[settings.side_cells] * (2 * task.dim - 2)]
    is_free = [cells == 0 for cells in pml_widths]

    def hicks(points: np.ndarray) -> deepwave.Hicks:
        cells = points[:, ::-1] / spacing - np.eye(task.dim)[0]
        return deepwave.Hicks(
            torch.tensor(cells[None]),
            halfwidth=settings.point_radius,
            free_surfaces=is_free,
            model_shape=list(speeds.shape),
        )

    limit = critical_courant_number(order, propagator="scalar")
    step = _SAFETY * limit * spacing / (float(speeds.max()) * math.sqrt(task.dim))
    # Deepwave's source has the other sign, and is a density on its node.
    wavelet = torch.tensor(-warp.warped_wavelet(task, step) / spacing**task.dim).float()
    source, receivers = hicks(task.source[None]), hicks(task.receivers)
    interval = int(1 / (_GRADIENT_SAMPLES * task.frequency * step)) if settings.with_gradient else 1
    steps = interval * math.ceil(len(wavelet) / interval)
    amplitudes = source.source(wavelet[None, None])
    speeds.requires_grad_(settings.with_gradient)

    start = time.perf_counter()
    output = deepwave.scalar(
        speeds,
        spacing,
        step,
        nt=steps,
        source_amplitudes=amplitudes,
        source_locations=source.get_locations(),
        receiver_locations=receivers.get_locations(),
        accuracy=order,
        pml_width=pml_widths,
        pml_freq=task.frequency,
        boundary=["free" if free else "pml" for free in is_free],
        courant_number=(1 + _SAFETY) / 2 * limit,
        check_output_finite=False,
        model_gradient_sampling_interval=interval,
    )
    if settings.with_gradient:
        output.receiver_amplitudes.square().sum().backward()
    seconds = time.perf_counter() - start

    recorded = receivers.receiver(output.receiver_amplitudes.detach())[0, :, : len(wavelet)]
    traces = warp.unwarped_traces(task, step, recorded.double().numpy())
    nodes = math.prod(np.array(speeds.shape) + np.reshape(pml_widths, (-1, 2)).sum(1))
    return Shot(traces, seconds, int(nodes), steps)


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=deepwave.MigrationWarning)
    warnings.filterwarnings("ignore", "At least six grid cells")  # the error is measured
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    serve(shoot)

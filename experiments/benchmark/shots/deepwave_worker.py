"""Deepwave's scalar propagator on point samples of the medium, run in Deepwave's environment."""

import math
import time
import warnings

import deepwave
import numpy as np
import torch
from deepwave.discretisation import critical_courant_number
from deepwave.time_dispersion import correct_receivers, correct_source
from scipy.interpolate import make_interp_spline

from . import media, warp
from .serving import Shot, serve
from .settings import Settings
from .tasks import Task

_SAFETY = 0.98  # of the stability limit


def shoot(task: Task, settings: Settings, is_timed: bool) -> Shot:
    spacing, order = settings.spacing, 2 * settings.radius
    # Depth is the slowest axis, and the free surface lies one cell above the first row.
    speeds = torch.tensor(media.sampled_speeds(task, spacing).T[1:].copy(), dtype=torch.float32)
    layers = [0, settings.floor_cells, *[settings.side_cells] * (2 * task.dim - 2)]
    is_free = [cells == 0 for cells in layers]

    def sinc_points(points: np.ndarray) -> deepwave.Hicks:
        cells = points[:, ::-1] / spacing - np.eye(task.dim)[0]
        return deepwave.Hicks(
            torch.tensor(cells[None]), halfwidth=settings.point_radius, free_surfaces=is_free,
            model_shape=list(speeds.shape),
        )  # fmt: skip

    limit = critical_courant_number(order, propagator="scalar")
    step = _SAFETY * limit * spacing / (float(speeds.max()) * math.sqrt(task.dim))
    times = step * np.arange(warp.level_count(task, step))
    # Deepwave's source has the other sign, and is a density on its node.
    wavelet = torch.tensor(-task.wavelet(times) / spacing**task.dim)
    source, receivers = sinc_points(task.source[None]), sinc_points(task.receivers)
    amplitudes = source.source(correct_source(wavelet[None, None], step).float())

    # A gradient keeps the field at twice the top of the band, and wants whole records.
    stride = int(1 / (6 * task.frequency * step)) if settings.with_gradient else 1
    amplitudes = torch.nn.functional.pad(amplitudes, (0, -times.size % stride))
    speeds.requires_grad_(settings.with_gradient)

    start = time.perf_counter()
    output = deepwave.scalar(
        speeds, spacing, step, source_amplitudes=amplitudes,
        source_locations=source.get_locations(), receiver_locations=receivers.get_locations(),
        accuracy=order, pml_width=layers, pml_freq=task.frequency,
        boundary=["free" if free else "pml" for free in is_free],
        courant_number=(1 + _SAFETY) / 2 * limit, check_output_finite=False,
        model_gradient_sampling_interval=stride,
    )  # fmt: skip
    if settings.with_gradient:
        output.receiver_amplitudes.square().sum().backward()
    seconds = time.perf_counter() - start

    recorded = (
        receivers.receiver(output.receiver_amplitudes.detach())[0, :, : times.size].double().numpy()
    )
    corrected = correct_receivers(torch.tensor(warp.tapered(task, step, recorded)), step)
    traces = make_interp_spline(times, corrected.numpy(), k=5, axis=1)(task.times)
    nodes = math.prod(np.array(speeds.shape) + np.reshape(layers, (-1, 2)).sum(1))
    return Shot(traces, seconds, int(nodes), len(times))


if __name__ == "__main__":
    warnings.filterwarnings("ignore", category=deepwave.MigrationWarning)
    warnings.filterwarnings("ignore", "At least six grid cells")  # the error is measured
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    serve(shoot)

"""The usual Devito and the expert one, run in Devito's environment."""

import functools
import math
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from . import media, stencils, warp
from .devito_operator import VECTOR, make_fields, operator
from .serving import Shot, serve
from .settings import EXPERT, Settings
from .tasks import Task

_SAFETY = 0.98  # of the stability limit
_tuned_blocks: dict[tuple[str, Settings], dict[str, int]] = {}


def _layers(task: Task, settings: Settings) -> list[tuple[int, int]]:
    """The sponge's cells before and after the model, along (x, (y,) z)."""
    side = settings.side_cells
    spare = -(media.node_counts(task, settings.spacing)[0] + 2 * side) % VECTOR
    along_x = (side + spare // 2, side + spare - spare // 2)
    return [along_x, *[(side, side)] * (task.dim - 2), (0, settings.floor_cells)]


def _continued(speeds: np.ndarray, margin: int, layers: list[tuple[int, int]]) -> np.ndarray:
    """Speeds that reach `margin` nodes past the open sides, cut or continued to the layers."""
    for axis, (before, after) in enumerate(layers):
        first = margin - before if axis < speeds.ndim - 1 else 0
        speeds = speeds.take(
            np.arange(first, speeds.shape[axis] - margin + after), axis, mode="clip"
        )
    return speeds


def _sponge(courants: np.ndarray, axis: int, layer: tuple[int, int], damping: float) -> np.ndarray:
    """1/(1 + στ/2) along one axis, for the term σ·u_t with σ quadratic in the layer."""
    loss = np.zeros(courants.shape[axis])
    for cells, end, inwards in zip(layer, (0, -1), (loss, loss[::-1]), strict=True):
        if cells:
            peak = 1.5 * damping * courants.take(end, axis).mean() / cells
            inwards[:cells] = peak * (np.arange(cells, 0, -1) / cells) ** 2
    return 1 / (1 + loss)


@functools.cache
def _leapfrog_step(task: Task, spacing: float, radius: int, band: float) -> float:
    speeds, weights = media.filtered_speeds(task, spacing), stencils.fitted(radius, band)
    return _SAFETY * spacing * math.sqrt(4 / stencils.largest_eigenvalue(speeds, weights))


def _propagate(
    task: Task, settings: Settings, order: int, courants: np.ndarray, weights: np.ndarray,
    wavelet: np.ndarray, is_timed: bool,
) -> Shot:  # fmt: skip
    """The shot, with its traces at the scheme's own levels."""
    point_radius, layers = settings.point_radius, _layers(task, settings)
    fields = make_fields(courants.T.shape, len(wavelet), len(task.receivers), point_radius, order)
    fields["courant2"].data[:] = courants.T**2
    for axis, layer in enumerate(layers):
        sponge = _sponge(courants, axis, layer, settings.damping)
        fields[f"sponge{task.dim - 1 - axis}"].data[:] = sponge

    def in_cells(points: np.ndarray) -> np.ndarray:
        return (points / settings.spacing + [before for before, _ in layers])[:, ::-1]

    image = np.r_[task.source[:-1], -task.source[-1]]
    fields["source"].coordinates.data[:] = in_cells(np.array([task.source, image]))
    fields["source"].data[:] = np.outer(wavelet, [1, -1]) * settings.spacing ** (2 - task.dim)
    fields["receivers"].coordinates.data[:] = in_cells(task.receivers)

    loops = operator(task.dim, settings.radius, point_radius, order)
    single = stencils.single_laplacian(weights, task.dim)
    arguments: dict[str, Any] = fields | {f"w{j}": weight for j, weight in enumerate(single)}
    arguments |= {"time_m": 0, "time_M": len(wavelet) - 1}
    if is_timed and task.dim == 3:
        key = (task.name, settings)
        if key not in _tuned_blocks:
            tuned = loops.arguments(**arguments, autotune=("aggressive", "preemptive"))
            _tuned_blocks[key] = {
                name: tuned[name] for name in tuned if "blk" in name and name.endswith("_size")
            }
        arguments |= _tuned_blocks[key]
    summary = loops.apply(**arguments)
    seconds = sum(section.time for section in summary.values())
    return Shot(np.array(fields["receivers"].data, float).T, seconds, courants.size, len(wavelet))


def _expert(task: Task, settings: Settings, is_timed: bool) -> Shot:
    spacing, stencil = settings.spacing, (settings.radius, settings.band)
    step = _leapfrog_step(task, spacing, *stencil)
    speeds = _continued(media.filtered_speeds(task, spacing), media.MARGIN, _layers(task, settings))
    weights, wavelet = stencils.fitted(*stencil), warp.warped_wavelet(task, step)
    shot = _propagate(task, settings, 2, speeds * (step / spacing), weights, wavelet, is_timed)
    return Shot(warp.unwarped_traces(task, step, shot.traces), shot.seconds, shot.nodes, shot.steps)


def _usual(task: Task, settings: Settings, is_timed: bool) -> Shot:
    spacing, weights = settings.spacing, stencils.taylor(settings.radius)
    speeds = _continued(media.sampled_speeds(task, spacing), 0, _layers(task, settings))
    largest = stencils.eigenvalue_bound(speeds.max(), task.dim, weights)
    step = _SAFETY * spacing * math.sqrt(12 / largest)
    times = step * np.arange(math.ceil(task.end_time / step) + 3)
    before, now, after = (task.wavelet(times + k * step) for k in (-1, 0, 1))
    wavelet = now + (before - 2 * now + after) / 12
    shot = _propagate(task, settings, 4, speeds * (step / spacing), weights, wavelet, is_timed)
    traces = make_interp_spline(times, shot.traces, k=5, axis=1)(task.times)
    return Shot(traces, shot.seconds, shot.nodes, shot.steps)


def shoot(task: Task, settings: Settings, is_timed: bool) -> Shot:
    return (_expert if settings.peer == EXPERT else _usual)(task, settings, is_timed)


if __name__ == "__main__":
    serve(shoot)

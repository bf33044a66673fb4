"""Problems with a free surface whose traces are known exactly: by images, or by a series.

The speed is 1 and all sides are open. Nothing here uses the solver.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

import cwave_petsc as cw

_DECAY = 1e-7  # by which the transform's damping weakens what wraps around in time


class Case(NamedTuple):
    problem: cw.Problem
    response: Callable[[np.ndarray], np.ndarray]  # [receiver, k], for the time factor exp(ikt)

    def exact(self, times: np.ndarray) -> np.ndarray:
        """The traces at evenly spaced times from 0."""
        count, step = 3 * times.size, times[1]
        t = step * (np.arange(count) - times.size // 2)
        damping = -np.log(_DECAY) / (count * step)
        wavelet = np.array([self.problem.sources[0].wavelet(x) for x in t])
        spectrum = np.fft.rfft(wavelet * np.exp(-damping * t))
        is_used = np.abs(spectrum) > 1e-11 * np.abs(spectrum).max()
        k = 2 * np.pi * np.fft.rfftfreq(count, step) - 1j * damping
        traces = np.zeros((len(self.problem.receivers), k.size), complex)
        traces[:, is_used] = self.response(k[is_used]) * spectrum[is_used]
        return (np.fft.irfft(traces, count) * np.exp(damping * t))[:, times.size // 2 :][
            :, : times.size
        ]

    def errors(self, times: np.ndarray, traces: np.ndarray) -> np.ndarray:
        """Each trace's relative L² error."""
        exact = self.exact(times)
        return np.linalg.norm(traces - exact, axis=1) / np.linalg.norm(exact, axis=1)


def green(source: np.ndarray, receivers: np.ndarray, k: np.ndarray) -> np.ndarray:
    r = np.linalg.norm(receivers - source, axis=1)[:, None]
    if source.size == 2:
        return -0.25j * special.hankel2(0, k * r)
    return np.exp(-1j * k * r) / (2j * k if source.size == 1 else 4 * np.pi * r)


def _problem(
    lengths: tuple[float, ...], end_time: float, source: np.ndarray, receivers: np.ndarray,
    wavelet: Callable[[float], float] | None, **surface: object,
) -> cw.Problem:  # fmt: skip
    return cw.Problem(
        cw.Mesh(lengths, [round(4 * x) for x in lengths]), end_time, speed=1.0, absorb="all",
        sources=[cw.PointSource(source, wavelet or cw.Ricker(1.0))], receivers=receivers,
    ).replace(**surface)  # fmt: skip


def hillside(
    slopes: tuple[float, ...],
    source_depth: float,
    receiver_depths: np.ndarray,
    length: float = 12.0,
    offsets: np.ndarray | None = None,
    wavelet: Callable[[float], float] | None = None,
) -> Case:
    """A plane with these slopes along x and y. Depths are measured down from it."""
    slope, dim = np.array(slopes, float), len(slopes) + 1
    widths = np.array([length, 2.5][: dim - 1])
    top = 0.513 - np.minimum(slope, 0) @ widths
    count = len(receiver_depths)
    offsets = np.linspace(0.25, 0.8, count) * length if offsets is None else offsets
    across = np.column_stack([1.03 + np.append(0, offsets), np.linspace(1, 1.5, count + 1)])
    across = across[:, : dim - 1]
    points = np.column_stack([across, top + across @ slope + [source_depth, *receiver_depths]])
    source, receivers, normal = points[0], points[1:], np.append(-slope, 1)
    image = source - 2 * source_depth * normal / (normal @ normal)
    bottom = top + np.maximum(slope, 0) @ widths + max(source_depth, *receiver_depths) + 1
    problem = _problem(
        (*widths, bottom), np.linalg.norm(receivers - image, axis=1).max() + 3.5, source, receivers,
        wavelet, topography=lambda *x: top + sum(s * x_k for s, x_k in zip(slope, x, strict=True)),
    )  # fmt: skip
    return Case(problem, lambda k: green(source, receivers, k) - green(image, receivers, k))


def soft_ball(
    dim: int,
    radius: float,
    source_height: float,
    receiver_heights: np.ndarray,
    widest_angle: float = np.pi,
    wavelet: Callable[[float], float] | None = None,
) -> Case:
    """A disc or a sphere on which u = 0. The receivers lie around it, at heights over it."""
    half = radius + max(source_height, *receiver_heights) + 0.3
    centre = half + np.array([0.013, -0.021, 0.034])[:dim]
    angles = np.linspace(0.3, 1, len(receiver_heights)) * widest_angle
    first, second = np.linalg.qr(np.array([[1, 0.3], [0.4, -1], [0.2, 0.6]])[:dim])[0].T
    near, far = radius + source_height, radius + np.asarray(receiver_heights)[:, None]
    source = centre + near * first
    receivers = centre + far * (np.outer(np.cos(angles), first) + np.outer(np.sin(angles), second))

    def response(k: np.ndarray) -> np.ndarray:
        total = green(source, receivers, k)
        for n in range(400):
            order = n + (dim - 2) / 2
            with np.errstate(all="ignore"):
                term = special.jv(order, k * radius) * special.hankel2(order, k * near)
                term = term * (special.hankel2(order, k * far) / special.hankel2(order, k * radius))
            if dim == 2:
                term *= -0.25j * (2 if n else 1) * np.cos(n * angles)[:, None]
            else:
                legendre = special.eval_legendre(n, np.cos(angles))[:, None]
                term *= -0.125j * (2 * n + 1) * legendre / np.sqrt(near * far)
            total -= (term := np.nan_to_num(term, posinf=0, neginf=0))
            if n > np.abs(k).max() * radius and np.abs(term).max() < 1e-12:
                break
        return total

    problem = _problem(
        (2 * half,) * dim, source_height + far.max() + radius * (widest_angle - 1) + 3.5, source,
        receivers, wavelet,
        mask=lambda *x: sum((x_k - c) ** 2 for x_k, c in zip(x, centre, strict=True)) < radius**2,
    )  # fmt: skip
    return Case(problem, response)

"""Wavelets whose main frequency is about 1, and which start under 1e-8 of their peak."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import erfc

import cwave_petsc as cw

from .chance import log_uniform, pick

_LEAD = 4.4  # exp(−x²) is 4e-9 there


class Shape(NamedTuple):
    values: Callable[[Any], Any]
    onset: float  # when it has become strong
    end: float = np.inf


def _rise(t: Any, width: float) -> Any:
    return erfc(_LEAD - t / width) / 2


def _ricker(rng: np.random.Generator) -> Shape:
    return Shape(cw.Ricker(1.0), 1.5, 3.0)


def _gaussian(rng: np.random.Generator) -> Shape:
    width = rng.uniform(0.22, 0.35)
    return Shape(lambda t: np.exp(-((t / width - _LEAD) ** 2)), _LEAD * width, 2 * _LEAD * width)


def _gaussian_derivative(rng: np.random.Generator) -> Shape:
    width = rng.uniform(0.25, 0.35)
    middle = 4.6 * width
    return Shape(
        lambda t: (middle - t) * np.exp(-(((t - middle) / width) ** 2)), middle, 2 * middle
    )


def _gaussian_burst(rng: np.random.Generator) -> Shape:
    width, phase = log_uniform(rng, 2, 15) / 4, rng.uniform(0, 2 * np.pi)  # cycles over 2%
    return Shape(
        lambda t: np.sin(2 * np.pi * t + phase) * np.exp(-((t / width - _LEAD) ** 2)),
        _LEAD * width,
        2 * _LEAD * width,
    )


def _hann_burst(rng: np.random.Generator) -> Shape:
    cycles = round(log_uniform(rng, 2, 15))
    return Shape(
        lambda t: np.sin(2 * np.pi * t) * np.sin(np.pi * np.clip(t / cycles, 0, 1)) ** 2,
        cycles / 2,
        cycles,
    )


def _tone(rng: np.random.Generator) -> Shape:
    ramp = int(rng.integers(2, 7))
    if rng.random() < 0.5:
        return Shape(lambda t: np.sin(2 * np.pi * t) * _rise(t, ramp / 4), _LEAD * ramp / 4)
    return Shape(
        lambda t: np.sin(2 * np.pi * t) * np.sin(np.pi / 2 * np.clip(t / ramp, 0, 1)) ** 2, ramp / 2
    )


def _sweep(rng: np.random.Generator) -> Shape:
    end, width = rng.uniform(10, 25), rng.uniform(0.4, 0.7)
    first, last = rng.permutation([rng.uniform(0.2, 0.6), rng.uniform(1.4, 2)])

    def values(t: Any) -> Any:
        phase = 2 * np.pi * t * (first + (last - first) * t / (2 * end))
        return np.sin(phase) * _rise(t, width) * _rise(end - t, width)

    return Shape(values, _LEAD * width + 1, end)


def _step(rng: np.random.Generator) -> Shape:
    width = rng.uniform(0.2, 0.4)
    if rng.random() < 0.6:
        return Shape(lambda t: _rise(t, width), _LEAD * width)
    return Shape(lambda t: (1 + np.tanh(t / width - 9.5)) / 2, 9.5 * width)


def _ormsby(rng: np.random.Generator) -> Shape:
    corners = np.cumsum(rng.uniform([0.1, 0.15, 0.7, 0.3], [0.25, 0.3, 1.1, 0.5]))
    width = rng.uniform(1, 2)  # of a taper on its long tails

    def values(t: Any) -> Any:
        t = t - _LEAD * width
        a, b, c, d = ((f * np.sinc(f * t)) ** 2 for f in corners)
        pulse = (d - c) / (corners[3] - corners[2]) - (b - a) / (corners[1] - corners[0])
        return pulse * np.exp(-((t / width) ** 2))

    return Shape(values, _LEAD * width, 2 * _LEAD * width)


def _noise(rng: np.random.Generator) -> Shape:
    frequencies = rng.uniform(rng.uniform(0.2, 0.8), rng.uniform(1.2, 2), 24)
    phases, end, width = rng.uniform(0, 2 * np.pi, 24), rng.uniform(8, 20), 0.6

    def values(t: Any) -> Any:
        tones = np.sin(2 * np.pi * np.multiply.outer(t, frequencies) + phases)
        return tones.mean(axis=-1) * _rise(t, width) * _rise(end - t, width)

    return Shape(values, _LEAD * width + 1, end)


# Each kind's weight, its shape, and the weights of the forms in which the solver gets it.
_EITHER = {"function": 2, "samples": 1}
_KINDS = {
    "Ricker": (3, _ricker, {"Ricker": 5, "function": 1}),
    "Gaussian": (1, _gaussian, _EITHER),
    "Gaussian derivative": (1, _gaussian_derivative, _EITHER),
    "Gaussian burst": (2, _gaussian_burst, _EITHER),
    "Hann burst": (2, _hann_burst, _EITHER),
    "tone": (2, _tone, {"function": 1}),
    "sweep": (1.5, _sweep, _EITHER),
    "step": (1.5, _step, {"function": 1}),
    "Ormsby": (1, _ormsby, {"samples": 1, "zero-phase samples": 1}),
    "noise": (1, _noise, {"samples": 1}),
}


def draw_wavelet(
    rng: np.random.Generator, period: float, must_end: bool
) -> tuple[Any, float, float, dict[str, str]]:
    """A wavelet of about that main period, when it has become strong, when it ends, and labels."""
    endless = ("tone", "step") if must_end else ()
    kind = pick(rng, {name: entry[0] for name, entry in _KINDS.items() if name not in endless})
    shape, form = _KINDS[kind][1](rng), pick(rng, _KINDS[kind][2])
    labels = {"wavelet": kind, "wavelet form": form}
    onset, end = shape.onset * period, shape.end * period
    if form == "Ricker":
        return cw.Ricker(1 / period), onset, end, labels
    if form == "function":
        return lambda t: shape.values(t / period), onset, end, labels
    times = np.linspace(0, shape.end, round(shape.end * rng.uniform(40, 80)))
    shift = shape.onset if form == "zero-phase samples" else 0.0
    wavelet = cw.SampledWavelet((times - shift) * period, shape.values(times))
    return wavelet, onset - shift * period, end - shift * period, labels

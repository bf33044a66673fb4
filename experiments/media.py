"""Traces in media with density and losses, against exact solutions. Speeds are 1."""

import numpy as np
from scipy.special import hankel2

import cwave_petsc as cw

from .accuracy import gather_error
from .markdown import table
from .survey_accuracy import WAVELET, exact_trace

_SOURCE = np.array([1.217, 1.113, 1.37])
_RECEIVERS = np.array([(3.911, 2.307, 0.171), (0.309, 2.803, 3.713), (4.713, 0.387, 3.131)])
_INTERFACE = 2.237
NEPERS = 0.08  # in a wavelength at the frequency 1, for the power laws


def open_space(dim: int, **medium: object) -> cw.Problem:
    axes = [[2], [0, 2], [0, 1, 2]][dim - 1]
    return cw.Problem(
        cw.Mesh(np.array([5, 3, 4])[axes], 7), 7.5, speed=1, receivers=_RECEIVERS[:, axes],
        sources=[cw.PointSource(_SOURCE[axes], WAVELET)], absorb="all", **medium,
    )  # fmt: skip


def jump_error(dim: int, ratio: float, options: str) -> float:
    """With equal speeds, the reflection coefficient is the same at every angle."""
    problem = open_space(dim, density=lambda *x: np.where(x[-1] < _INTERFACE, 2.0, 2 * ratio))
    result, source = cw.solve(problem, options=options), np.array(problem.sources[0].position)
    image = np.append(source[:-1], 2 * _INTERFACE - source[-1])
    reflected = (ratio - 1) / (ratio + 1)
    exact = [
        sum(
            2 * share * exact_trace(dim, np.linalg.norm(x - start), result.times)
            for share, start in ((1, source), (reflected, image if x[-1] < _INTERFACE else source))
        )
        for x in problem.receivers
    ]
    return gather_error(result.traces, np.array(exact))


def constant_q(omega: np.ndarray, quality: float) -> np.ndarray:
    """Kjartansson's wavenumber."""
    gamma = np.arctan(1 / quality) / np.pi
    return omega * (omega / (2 * np.pi)) ** -gamma * (1 - 1j * np.tan(np.pi * gamma / 2))


def power_law(omega: np.ndarray, power: float) -> np.ndarray:
    """With the dispersion that Kramers' and Kronig's relations give."""
    alpha = NEPERS * (omega / (2 * np.pi)) ** power
    return omega + np.tan(np.pi * power / 2) * (alpha - NEPERS * omega / (2 * np.pi)) - 1j * alpha


def loss_error(dim: int, options: str, quality: float = 0, power: float = 0) -> float:
    """For the power law, the units are mm and µs."""
    medium = {"quality": quality}
    if power:
        decibels = 10 * NEPERS * 20 / np.log(10)
        medium = {"attenuation": decibels, "attenuation_power": power, "units": "mm,us"}
    problem = open_space(dim, reference_frequency=1, **medium)
    result = cw.solve(problem, options=options)
    step, count = result.times[1], 16 * result.times.size
    omega = 2 * np.pi * np.fft.rfftfreq(count, step)[1:]
    k = power_law(omega, power) if power else constant_q(omega, quality)
    r = np.linalg.norm(problem.receivers - problem.sources[0].position, axis=1)[:, None]
    green = np.exp(-1j * k * r) / (2j * k if dim == 1 else 4 * np.pi * r)
    green = -0.25j * hankel2(0, k * r) if dim == 2 else green
    spectra = np.pad(green, [(0, 0), (1, 0)]) * np.fft.rfft(WAVELET(step * np.arange(count)))
    return gather_error(result.traces, np.fft.irfft(spectra, count)[:, : result.times.size])


def main() -> None:
    cases = {f"density × {r:g}": (jump_error, {"ratio": r}) for r in (0.5, 2, 4)}
    cases |= {f"Q = {q}": (loss_error, {"quality": q}) for q in (20, 100)}
    cases |= {f"power {y}": (loss_error, {"power": y}) for y in (1.1, 1.5)}
    runs = [(2, 1e-2), (2, 1e-3), (3, 1e-2)]
    rows = [
        [name, *(f"{error(d, options=f'-wave_accuracy {a}', **given):.1e}" for d, a in runs)]
        for name, (error, given) in cases.items()
    ]
    print(table(["error of the traces", *(f"{d}D, asked {a:g}" for d, a in runs)], rows))


if __name__ == "__main__":
    main()

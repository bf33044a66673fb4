"""The two attenuation laws, constant Q and power law, each with its causal dispersion.

The local attenuation is measured by the dimensionless loss η = αc/ω at the reference frequency ω₀,
for the decay rate α in nepers per length and the phase speed c. It is about 1/(2Q). With the time
factor exp(iωt), attenuation multiplies ρ by (kc/ω)², where k is the complex wavenumber.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from ..units import METRES, SECONDS, Units
from .problem import Problem, peak_frequency

_NEPERS_PER_DECIBEL = math.log(10) / 20


@dataclass(frozen=True)
class Law:
    """Kjartansson's constant Q or, with a `power`, α ∝ ωʸ."""

    reference: float  # ω₀, an angular frequency
    power: float | None = None
    factor: float = 1.0  # η over the speed, for 1 dB/(cm·MHzʸ)

    def loss(self, values: np.ndarray, speed: np.ndarray | float) -> np.ndarray:
        """η from the values of Q, or of the attenuation in dB/(cm·MHzʸ)."""
        if self.power is None:
            return np.tan(np.arctan(1 / values) / 2)
        return self.factor * values * speed

    def rho_factor(self, omega: np.ndarray, loss: float | np.ndarray) -> np.ndarray:
        """(kc/ω)² at the angular frequencies ω."""
        x = omega / self.reference
        if self.power is None:
            return (x ** (-2 / np.pi * np.arctan(loss)) * (1 - 1j * loss)) ** 2
        y = self.power
        if abs(y - 1) < 1e-6:
            slowing = -2 / np.pi * np.log(x)
        else:
            slowing = math.tan(np.pi * y / 2) * (x ** (y - 1) - 1)
        return (1 + loss * (slowing - 1j * x ** (y - 1))) ** 2


def law_of(problem: Problem) -> Law | None:
    if not problem.is_lossy:
        return None
    frequency = problem.reference_frequency or peak_frequency(problem)
    if not frequency:
        raise InputError(
            "With attenuation, the speed depends on the frequency. Say at which one it holds: "
            "reference_frequency=, or -wave_reference_frequency."
        )
    omega, power = 2 * np.pi * frequency, problem.attenuation_power
    if power is None:
        return Law(omega)
    units = Units(*problem.units)
    megahertz = frequency / SECONDS[units.time] / 1e6
    nepers = _NEPERS_PER_DECIBEL * megahertz**power * METRES[units.length] / METRES["cm"]
    return Law(omega, power, nepers / omega)

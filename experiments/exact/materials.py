"""Materials, their laws of attenuation, and the Green's function of open space."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

# K₀(z) ~ √(π/2z)·exp(−z)·Σ a_n/zⁿ, good to 1e-12 from |z| = 25, and much faster than SciPy's.
_FAR = 25
_K0_SERIES = np.cumprod([1, *(-((2 * n - 1) ** 2) / (8 * n) for n in range(1, 11))])


@dataclass(frozen=True)
class Law:
    """Constant Q or, with a `power` y, α = α₀ωʸ. A speed holds at the angular `reference` ω₀."""

    reference: float
    power: float | None = None


class Material(NamedTuple):
    """`loss` is Q, or α₀ in nepers per length and (radian per time)ʸ. It needs a `law`."""

    speed: float
    density: float = 1.0
    loss: float = 0.0
    law: Law | None = None

    def propagation(self, s: np.ndarray) -> np.ndarray:
        """κ = ik at s = iω, continued to Re s > 0. A plane wave is exp(st − κx)."""
        if self.law is None:
            return s / self.speed
        reference, y = self.law.reference, self.law.power
        if y is None:
            gamma = np.arctan(1 / self.loss) / np.pi
            return s / self.speed * (s / reference) ** -gamma / np.cos(np.pi * gamma / 2)
        if y == 1:
            return s / self.speed - 2 / np.pi * self.loss * s * np.log(s / reference)
        angle = np.pi * y / 2
        lossy = s**y / np.cos(angle) - s * np.tan(angle) * reference ** (y - 1)
        return s / self.speed + self.loss * lossy

    @property
    def front_speed(self) -> float:
        """Nothing that counts is faster. With losses, high frequencies outrun the given speed.

        The margin suits a Q over 10, or the like of it.
        """
        return self.speed * (1.02 if self.law is None else 1.25)

    def green(self, dim: int, s: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The field of a point source in open space. `s` and `distance` broadcast."""
        kappa = self.propagation(s)
        if dim == 1:
            return self.density * np.exp(-kappa * distance) / (2 * kappa)
        if dim == 2:
            return self.density / (2 * np.pi) * _k0(kappa * distance)
        return self.density * np.exp(-kappa * distance) / (4 * np.pi * distance)


def _k0(z: np.ndarray) -> np.ndarray:
    inverse = 1 / z
    values = np.full_like(z, _K0_SERIES[-1])
    for coefficient in _K0_SERIES[-2::-1]:
        values *= inverse
        values += coefficient
    values *= np.sqrt(np.pi / 2 * inverse) * np.exp(-z)
    is_near = np.abs(z) < _FAR
    values[is_near] = special.kv(0, z[is_near])
    return values

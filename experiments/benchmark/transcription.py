"""The paper's iteration for the product scheme, as one would write it with NumPy and scipy.fft."""

import functools

import numpy as np
import scipy.fft


class Transcription:
    """Arrays hold the interior nodes of the unit box. The tolerance is measured as ours is."""

    def __init__(self, rho: np.ndarray, u0: np.ndarray, step: float, tolerance: float = 1e-10):
        self.rho, self.step, self.tolerance = rho, step, tolerance
        self.old, self.v = None, u0
        self.spacing = 1 / (u0.shape[0] + 1)
        xi = np.sin(np.pi * self.spacing / 2 * np.arange(1, u0.shape[0] + 1)) ** 2 / 3
        self.symbol = functools.reduce(np.multiply.outer, [1 - xi] * u0.ndim)
        alpha2 = u0.ndim * 12 / self.spacing**2 * xi[-1] / (1 - xi[-1])
        self.theta = 2 / (2 + step**2 / 12 * alpha2 / rho.min())

    @staticmethod
    def _difference(u: np.ndarray, axis: int) -> np.ndarray:
        """h²Λ_k u"""
        out = -2 * u
        lines, source = np.moveaxis(out, axis, 0), np.moveaxis(u, axis, 0)
        lines[1:] += source[:-1]
        lines[:-1] += source[1:]
        return out

    def stiffness(self, u: np.ndarray) -> np.ndarray:
        """Ā_N u, with the averages that its terms share taken once."""
        total, averaged = self._difference(u, 0), u
        change = total
        for axis in range(1, u.ndim):
            averaged = averaged + change / 12
            change = self._difference(averaged, axis)
            total = total + self._difference(total, axis) / 12 + change
        return total / -(self.spacing**2)

    def invert_average(self, u: np.ndarray) -> np.ndarray:
        return scipy.fft.idstn(scipy.fft.dstn(u, type=1) / self.symbol, type=1)

    def advance(self) -> int:
        b = -self.stiffness(self.v)
        w = self.invert_average(b) / self.rho
        bound, count = self.tolerance * np.linalg.norm(w), 0
        while True:
            y = self.invert_average(b - self.step**2 / 12 * self.stiffness(w)) / self.rho - w
            w, count = w + self.theta * y, count + 1
            if np.linalg.norm(y) <= bound:
                break
        if self.old is None:
            self.old, self.v = self.v, self.v + self.step**2 / 2 * w
        else:
            self.old, self.v = self.v, 2 * self.v - self.old + self.step**2 * w
        return count

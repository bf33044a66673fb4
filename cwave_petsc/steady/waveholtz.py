"""The WaveHoltz iteration as a MatShell. It is not the paper's.

Π runs some periods from a state, with the sources on, and filters the states on the way with
weights that keep the frequency ω. The steady state is its fixed point. With Π₀ for the same without
sources, a correction δ of the state x solves (I − Π₀)δ = Πx − x.

The method is that of Appelö, Garcia and Runborg, *WaveHoltz: iterative solution of the Helmholtz
equation via the wave equation* (2020).
"""

from __future__ import annotations

import numpy as np

from ..grid.vectors import reading, writing
from ..runtime import PETSc
from .stepper import Stepper


def filter_weights(steps: int, periods: int, filtered: int, samples: int) -> dict[int, float]:
    """By the level, over the last periods of a run: the least weights that keep a state of the
    frequency ω and take out a constant one, with so many `samples` in each period."""
    places = periods - np.arange(filtered * samples)[::-1] / samples
    levels = np.unique(np.rint(steps * places).astype(int))
    phases = 2 * np.pi * levels / steps
    weights = np.linalg.lstsq([np.cos(phases), np.sin(phases), 1 + 0 * phases], [1, 0, 0], None)[0]
    return {n: w for n, w in zip(levels.tolist(), weights.tolist(), strict=True) if abs(w) > 1e-12}


def symmetric_weights(steps: int, periods: int) -> dict[int, float]:
    """The trapezoidal rule for (2/T)∫(cos ωt − α/2)·dt over all levels. α is near ½, and makes ω
    the peak of the filter's gain (Appelö, Banks, Henshaw and Schwendeman, 2025)."""
    phases, turn = 2 * np.pi * np.arange(steps * periods + 1) / steps, 2 * np.pi / steps
    weights = (np.cos(phases) - np.tan(turn / 2) / np.tan(turn) / 2) * 2 / (steps * periods)
    weights[[0, -1]] /= 2
    return dict(enumerate(weights.tolist()))


class WaveHoltz:
    """The context of the MatShell I − Π₀."""

    def __init__(self, stepper: Stepper, weights: dict[int, float]) -> None:
        self.stepper, self.weights = stepper, weights

    @property
    def _time(self) -> float:
        """By which one application moves a wave on."""
        return float(np.mean(list(self.weights))) / self.stepper.steps * self.stepper.tone.period

    def gain(self, dwell: float) -> float:
        """The error over the residual, for waves that stay for the `dwell` time."""
        return max(dwell / self._time, 1.0)

    def dwell(self, gain: float) -> float:
        """The inverse of `gain`."""
        return gain * self._time

    def create_mat(self) -> PETSc.Mat:
        sizes = (self.stepper.size, PETSc.DECIDE)
        mat = PETSc.Mat().createPython((sizes, sizes), self, comm=self.stepper.comm)
        mat.setUp()
        return mat

    def _filter(self, state: np.ndarray, signals: np.ndarray | None, out: np.ndarray) -> None:
        self.stepper.load(state)
        if signals is not None:
            self.stepper.drive(signals, max(self.weights))
        self.stepper.run(self.weights, out)

    def residual(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """out = Πx − x"""
        self._filter(reading(x), self.stepper.tone.signals, writing(out))
        out.axpy(-1.0, x)

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, out: PETSc.Vec) -> None:
        self._filter(reading(x), None, writing(out))
        out.aypx(-1.0, x)


class SymmetricWaveHoltz(WaveHoltz):
    """Without losses and open sides, Re U and Im U each have a run of their own, which starts with
    the other at zero. I − Π₀ is then symmetric and positive, as CG needs."""

    def gain(self, dwell: float) -> float:
        return max(1.5 * (dwell / self._time) ** 2, 1.0)

    def dwell(self, gain: float) -> float:
        return (gain / 1.5) ** 0.5 * self._time

    def _filter(self, state: np.ndarray, signals: np.ndarray | None, out: np.ndarray) -> None:
        stepper, alone, filtered = self.stepper, np.empty(state.size), np.empty(state.size)
        out[:] = 0.0
        parts = (None, None) if signals is None else (signals.real, 1j * signals.imag)
        for which, own in enumerate(parts):
            alone[:] = 0.0
            stepper.parts(alone)[which][...] = stepper.parts(state)[which]
            if stepper.comm.allreduce(bool(alone.any())) or (own is not None and own.any()):
                super()._filter(alone, own, filtered)
                stepper.parts(out)[which][...] = stepper.parts(filtered)[which]

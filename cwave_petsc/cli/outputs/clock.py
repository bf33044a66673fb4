"""The wall-clock time of a run's set-up and steps, with the kernels' compilation apart."""

import time

import numpy as np

from ...kernels import cache


class Clock:
    def __init__(self) -> None:
        self._marks = [self._now()]

    @staticmethod
    def _now() -> np.ndarray:
        return np.array([time.perf_counter(), cache.costs.compiling, cache.costs.loading])

    def begin_steps(self) -> None:
        self._marks.append(self._now())

    def seconds(self) -> dict[str, float]:
        """A kernel is compiled or loaded at its first call, which may come in a step."""
        set_up, steps = np.diff([*self._marks, self._now()], axis=0).tolist()
        return {
            "set_up": set_up[0] - set_up[1] + steps[2],
            "steps": steps[0] - steps[1] - steps[2],
            "compiling": set_up[1] + steps[1],
        }

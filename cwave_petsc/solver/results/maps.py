"""The peak and the root mean square of the field over a run, at each node of the problem's mesh."""

import numpy as np

from ...problem.boxes import Part, extent


class Maps:
    def __init__(self, like: Part) -> None:
        self._like = like._replace(values=np.empty(0))
        self._peak, self._squares = (np.zeros(extent(like.box)) for _ in range(2))

    def add(self, field: np.ndarray, duration: float) -> None:
        """The field stands for so much of the run."""
        np.maximum(self._peak, np.abs(field), out=self._peak)
        self._squares += duration * np.square(field)

    def parts(self, time: float) -> dict[str, Part]:
        rms = np.sqrt(self._squares / (time or 1))
        return {
            "peak": self._like._replace(values=self._peak),
            "rms": self._like._replace(values=rms),
        }

    def kept(self) -> dict[str, Part]:
        arrays = {"peak": self._peak, "squares": self._squares}
        return {name: self._like._replace(values=values) for name, values in arrays.items()}

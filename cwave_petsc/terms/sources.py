"""Point sources."""

import numpy as np

from ..grid.points import Points
from ..grid.vectors import reading, writing
from ..planning.rule import Rule
from ..problem.problem import Problem
from ..problem.sources import wavelet_value
from ..runtime import together
from .term import Stage, Supply, Target, Term


class Sources(Term):
    """Σ_j δ(x − x_j)·w_j(t). As in section 5 it enters f_N through B_h, which B_h⁻¹ then cancels,
    and which makes a source and a receiver reciprocal."""

    def __init__(self, stage: Stage) -> None:
        super().__init__(stage)
        sources = stage.plan.problem.sources
        self._wavelets = [source.wavelet for source in sources]
        positions = [source.position for source in sources]
        self._points = Points(self.grid, stage.plan.domain, positions, as_delta=True)
        self._nodes, self._slots = np.unique(self._points.nodes, return_inverse=True)
        squares = np.bincount(self._points.points, self._points.weights**2, len(sources))
        self._norms = np.sqrt(self.grid.comm.allreduce(squares))  # of each source's δ
        self._known: dict[float, np.ndarray] = {}

    @staticmethod
    def is_in(problem: Problem) -> bool:
        return bool(problem.sources)

    def _amplitudes(self, time: float) -> np.ndarray:
        return np.array([wavelet_value(w, time, n) for n, w in enumerate(self._wavelets, 1)])

    def prepare(self, rule: Rule) -> None:
        known, times = self._known, [time for time, _ in rule.samples]
        with together(self.grid.comm):
            self._known = {t: known[t] if t in known else self._amplitudes(t) for t in times}

    def add(self, rule: Rule, target: Target) -> None:
        amplitudes = sum((share * self._known[t] for t, share in rule.samples), np.zeros(1))
        shares = self._points.weights * (target.factor * amplitudes)[self._points.points]
        values = np.bincount(self._slots, shares, self._nodes.size)
        if target.weight is not None:
            values = values * reading(target.weight)[self._nodes]
        writing(target.vector)[self._nodes] += values

    def supply(self) -> Supply:
        return Supply(force=float(self._norms @ np.abs(list(self._known.values())).max(axis=0)))

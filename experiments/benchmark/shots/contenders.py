"""The codes that shoot. To enter one more, add it to CONTENDERS."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import ours
from .choices import Choice, chosen
from .peers import shoot
from .references import reference
from .serving import Shot
from .settings import PEERS, Settings
from .tasks import Task, gather_error

Run = tuple[np.ndarray, float, str]  # traces [receiver, time] at task.times, seconds, description


@dataclass(frozen=True)
class Contender:
    word: str  # for --contenders
    name: str
    run: Callable[[Task, float], Run]  # task, target
    # If so, the traces are a coarser run's, and the seconds are extrapolated from it.
    is_estimate: Callable[[Task, float], bool] = lambda task, target: False


@functools.cache
def _coarser_shot(task: Task, settings: Settings) -> Shot:
    """One run serves both targets."""
    return shoot(task, settings, is_timed=True)


class _Peer:
    """Runs all its candidates on its first turn, and from then on only the fastest."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fastest: dict[tuple[str, float], list[Choice]] = {}

    def is_estimate(self, task: Task, target: float) -> bool:
        return chosen(task.name, target, self.name)[0].needed_spacing is not None

    def run(self, task: Task, target: float) -> Run:
        choices = self.fastest.get((task.name, target)) or chosen(task.name, target, self.name)
        if self.is_estimate(task, target):
            (choice,) = choices
            shot = _coarser_shot(task, choice.settings)
            description = f"≈ {choice.needed_spacing:.2g} m, from {choice.settings}"
            return shot.traces, choice.work_factor * shot.seconds, description

        shots = {choice: shoot(task, choice.settings, is_timed=True) for choice in choices}
        exact = reference(task)
        passing = [c for c in choices if gather_error(shots[c].traces, exact) <= target]
        best = min(passing or choices, key=lambda choice: shots[choice].seconds)
        self.fastest[task.name, target] = [best]
        return shots[best].traces, shots[best].seconds, str(best.settings)


def _peer(word: str) -> Contender:
    peer = _Peer(PEERS[word])
    return Contender(word, peer.name, peer.run, peer.is_estimate)


CONTENDERS = [
    Contender("ours", "ours, stepping", ours.stepping),
    Contender("solve", "ours, all of `cw.solve`", ours.whole_solve),
    *map(_peer, ("expert", "usual", "deepwave")),
]

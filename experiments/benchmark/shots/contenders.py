"""The codes that are compared. To enter one more, add it to CONTENDERS."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import ours
from .choices import Choice, chosen
from .peers import shoot
from .references import reference
from .settings import PEERS
from .tasks import Task, gather_error

Run = tuple[np.ndarray, float, str]  # traces [receiver, time] at task.times, seconds, description


@dataclass(frozen=True)
class Contender:
    word: str  # for --contenders
    name: str
    run: Callable[[Task, float], Run]  # task, target
    has_settings: Callable[[Task, float], bool] = lambda task, target: True


class _Peer:
    """Runs all its candidates on its first turn, and from then on only the fastest."""

    def __init__(self, name: str) -> None:
        self.name = name
        self.fastest: dict[tuple[str, float], list[Choice]] = {}

    def has_settings(self, task: Task, target: float) -> bool:
        return bool(chosen(task.name, target, self.name))

    def run(self, task: Task, target: float) -> Run:
        choices = self.fastest.get((task.name, target)) or chosen(task.name, target, self.name)
        shots = {choice: shoot(task, choice.settings, is_timed=True) for choice in choices}
        exact = reference(task)
        passing = [c for c in choices if gather_error(shots[c].traces, exact) <= target]
        best = min(passing or choices, key=lambda choice: shots[choice].seconds)
        self.fastest[task.name, target] = [best]
        return shots[best].traces, shots[best].seconds, str(best.settings)


def _peer(word: str) -> Contender:
    peer = _Peer(PEERS[word])
    return Contender(word, peer.name, peer.run, peer.has_settings)


CONTENDERS = [
    Contender("ours", "ours, stepping", ours.stepping),
    Contender("solve", "ours, all of `cw.solve`", ours.whole_solve),
    *map(_peer, ("expert", "usual", "deepwave")),
]

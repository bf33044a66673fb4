"""Timing on a machine that is never quite quiet."""

import time
from collections.abc import Callable


def best_seconds(actions: dict[str, Callable[[], object]], rounds: int = 7) -> dict[str, float]:
    """The least time of each action. They take turns, so that a slow spell hits them alike."""
    best = dict.fromkeys(actions, float("inf"))
    for _ in range(rounds):
        for name, action in actions.items():
            start = time.perf_counter()
            action()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def repeated(action: Callable[[], object], count: int) -> Callable[[], None]:
    def run() -> None:
        for _ in range(count):
            action()

    return run

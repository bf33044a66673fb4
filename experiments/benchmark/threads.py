"""What a second thread gains, beside what the machine gives to a second process."""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

import cwave_petsc as cw

from ..markdown import table
from .contenders import set_up
from .one_core import smooth_problem
from .processes import launch
from .shots.ours import our_problem
from .shots.tasks import load
from .surveys.costs import sixteen_shots
from .timing import best_seconds, repeated

_NAMES = (
    "the salt shot's steps", "its whole solve", "100 implicit steps on 1024²",
    "30 implicit steps on 128³", "16 shots", "16 gradients",
)  # fmt: skip


def _salt_shot(options: str) -> list[float]:
    problem, start = our_problem(load("salt-3d", None)), time.perf_counter()
    with set_up(problem, f"-wave_accuracy 0.01 {options}") as solver:
        ready = time.perf_counter()
        solver.solve()
        cw.gather(solver)
    return [time.perf_counter() - since for since in (ready, start)]


def _implicit_steps(dim: int, cells: int, count: int, options: str) -> float:
    with set_up(smooth_problem(dim, cells), options) as solver:
        return count / 10 * best_seconds({"": repeated(solver.step, 10)}, count // 10)[""]


def _worker(data: Path, count: int) -> list[float]:
    return json.loads(launch("-m", __spec__.name, data, f"-wave_threads {count}"))


def threads(data: Path | None) -> str:
    if load("marmousi-8", data) is None:
        return "This needs the Marmousi files: give their folder as --data.\n"

    def two_copies() -> np.ndarray:
        with ThreadPoolExecutor(2) as pool:
            return np.max(list(pool.map(_worker, [data] * 2, [1] * 2)), axis=0)

    turns = [[_worker(data, 1), _worker(data, 2), two_copies()] for _ in range(2)]
    rows = [
        [name, *(f"{x:.2f}" for x in (one, one / two, 2 * one / both, both / 2 / two))]
        for name, (one, two, both) in zip(_NAMES, np.min(turns, 0).T, strict=True)
    ]
    return table(["", "seconds", "speed-up on two threads", "of two copies", "their ratio"], rows)


if __name__ == "__main__":
    shot = np.min([_salt_shot(sys.argv[2]) for _ in range(3)], axis=0)
    steps = [_implicit_steps(*size, sys.argv[2]) for size in ((2, 1024, 100), (3, 128, 30))]
    print(json.dumps([*shot, *steps, *sixteen_shots(*sys.argv[1:], rounds=2)]))

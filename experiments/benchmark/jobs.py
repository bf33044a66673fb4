"""Whole jobs, each beside the part of it that cannot be avoided. All run on one core."""

import contextlib
import functools
import json
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import cwave_petsc as cw
from cwave_petsc.cli.main import main

from ..markdown import table
from .contenders import set_up
from .processes import launch, peak_bytes
from .timing import best_seconds

_OPTIONS = "-wave_accuracy 0.01 -wave_threads 1"
_HEAD, _BOWL = "skull_mask.nii.gz", ((85, 10, -40), (45, -30, -65), 40)


def _in_water(depth: float, end_time: float | None, sources: list, receivers: list) -> cw.Problem:
    """In mm and µs."""
    mesh = cw.Mesh((24, 24, depth), (48, 48, 2 * depth), (-12, -12, 0))
    return cw.Problem(mesh, end_time, speed=1.5, absorb="all", sources=sources, receivers=receivers)


def beam() -> str:
    """A bowl of 20 mm at 500 kHz. The run in time lasts until its waves have crossed the box."""
    bowl = [cw.Transducer(cw.Bowl((0, 0, 1), (0, 0, 31), 20), cw.Harmonic(0.5))]
    actions = {
        "steady": lambda: cw.solve_steady(_in_water(45, None, bowl, []), _OPTIONS),
        "in time": lambda: cw.solve(_in_water(45, 32, bowl, []), options=_OPTIONS),
    }
    steady, in_time = best_seconds(actions).values()
    row = [f"{steady:.2f}", f"{in_time:.2f}", f"{steady / in_time:.2f}"]
    return table(["the steady state, s", "the run in time, s", "ratio"], [row])


def _array_row(count: int, delay: float) -> list[str]:
    places, burst = 1.5 * (np.arange(count) - (count - 1) / 2), cw.ToneBurst(0.5, 3)
    elements = [cw.Rectangle((x, y, 2), (0, 0, 1), 1.35, 1.35) for x in places for y in places]
    sources = [cw.Transducer(one, burst, delay * n) for n, one in enumerate(elements)]
    problems = {
        "far": _in_water(30, 30, sources, [(0, 0, 28)]),
        "all": _in_water(30, 30, sources, elements),
        "half": _in_water(30, 30, sources[: count**2 // 2], elements[count**2 // 2 + count :]),
    }
    actions = {k: functools.partial(cw.solve, x, options=_OPTIONS) for k, x in problems.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cw.WaveWarning)  # that the elements touch their sources
        far, *listening = best_seconds(actions, 3).values()
    name = f"{count} × {count}" + ", steered" * (delay > 0)
    return [name, f"{far:.2f}", *(f"{seconds / far:.1f}" for seconds in listening)]


def arrays() -> str:
    """Flat arrays at half a wavelength's pitch, which fire a burst at 500 kHz."""
    header = ["elements", "with one far receiver, s", "all listen ÷ that", "one half sends ÷ that"]
    return table(header, [_array_row(*x) for x in ((8, 0), (8, 0.01), (16, 0))])


def _check_head(path: Path) -> float:
    """The peak memory of `cwave check`."""
    bowl = ":".join(",".join(map(str, np.ravel(x))) for x in _BOWL)
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(None):
        sys.argv[1:] = (
            f"check -wave_labels {path} -wave_tissues water,cortical -wave_bowl {bowl} "
            "-wave_frequency 250kHz -wave_signal harmonic -wave_end_time 120us -wave_absorb all "
            f"-wave_accuracy 0.1 -wave_threads 1 -wave_output {folder}"
        ).split()
        assert main() == 0
    return peak_bytes()


def _run_head(path: Path) -> list[float]:
    """The seconds of the set-up, with the reading of the file, and of the steps."""
    start, labels = time.perf_counter(), cw.read_labels(path, "water,cortical")
    sources = [cw.Transducer(cw.Bowl(*_BOWL), cw.Harmonic(0.25))]
    problem = cw.Problem(labels.mesh, 120, **labels.medium("us"), sources=sources, absorb="all")
    with set_up(problem, "-wave_accuracy 0.1 -wave_threads 1") as solver:
        ready = time.perf_counter()
        solver.solve()
        return [ready - start, time.perf_counter() - ready]


def head(data: Path | None) -> str:
    if data is None or not (data / _HEAD).exists():
        return f"This needs {_HEAD}: give its folder as --data.\n"
    check = functools.partial(launch, "-m", __spec__.name, "check", data / _HEAD)
    peak = json.loads(check())
    checking = best_seconds({"": check}, 2)[""]
    setting_up, steps = json.loads(launch("-m", __spec__.name, "run", data / _HEAD))
    rows = [
        [name, f"{seconds:.1f}", f"{seconds / steps:.2f}"]
        for name, seconds in (("the steps", steps), ("the set-up", setting_up), ("check", checking))
    ]
    text = table(["", "seconds", "÷ the steps"], rows)
    return f"{text}\n`cwave check` peaks at {peak / 2**30:.2f} GiB.\n"


if __name__ == "__main__":
    task, file = {"check": _check_head, "run": _run_head}[sys.argv[1]], Path(sys.argv[2])
    print(json.dumps(task(file)), flush=True)

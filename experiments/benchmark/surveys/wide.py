"""Models that are far larger than a shot: the time of a gradient, and the memory of a rank."""

import contextlib
import itertools
import json
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import cwave_petsc as cw
from cwave_petsc.cli.main import main
from cwave_petsc.parallel.runtime import mpi_comm

from ...markdown import table
from ..processes import launch, peak_bytes
from ..shots.tasks import load
from ..timing import best_seconds
from . import marmousi

_COPIES, _STREAMER = (1, 10, 60), np.linspace((100, 0), (3000, 0), 117)
_SHAPES = {"small": (60, 60, 50), "large": (600, 600, 50)}


def _repeated(speed: np.ndarray, copies: int) -> cw.Survey:
    speed = np.tile(speed, (copies, 1))
    cells = np.array(speed.shape) - 1
    problem = cw.Problem(cw.Mesh(20.0 * cells, cells), 3.0, speed=speed, absorb="left,right,bottom")
    sources = np.linspace((510, 47), (6510, 47), 8)
    shots = [cw.Shot(cw.PointSource(x, cw.Ricker(8)), x + _STREAMER) for x in sources]
    return cw.Survey(problem, shots, interval=0.004, options="-wave_threads 1")


def wide_model(data: Path | None) -> str:
    """Each gradient is in a speed that is new to the survey, given as a whole array."""
    if load("marmousi-8", data) is None:
        return "This needs the Marmousi files: give their folder as --data.\n"
    actions, planning, factors = {}, {}, itertools.count(1, 1e-6)
    with contextlib.ExitStack() as stack:
        for copies in _COPIES:
            start = time.perf_counter()
            survey = stack.enter_context(_repeated(marmousi.fine_model(data), copies))
            planning[copies], speed = time.perf_counter() - start, survey.nodal()
            traces = survey.record(1.01 * speed)
            speeds = iter([next(factors) * speed for _ in range(7)])
            actions[copies] = lambda s=survey, t=traces, v=speeds: s.gradient(t, next(v))
        seconds = best_seconds(actions, 4)
    rows = [
        [n, f"{seconds[n]:.2f}", f"{seconds[n] / seconds[1]:.2f}", f"{planning[n]:.1f}"]
        for n in _COPIES
    ]
    return table(["copies", "a gradient, seconds", "÷ one copy's", "planning, seconds"], rows)


def _peak(*words: str) -> float:
    """Of the rank that needs most, in MiB."""
    sys.argv[1:] = words
    with contextlib.redirect_stdout(None):
        assert main() == 0
    return max(mpi_comm().allgather(peak_bytes())) / 2**20


def _command(words: str, ranks: int = 1) -> float:
    return json.loads(launch("-m", __spec__.name, *words.split(), ranks=ranks).splitlines()[0])


def _peaks(shape: tuple[int, ...], folder: Path) -> tuple[list[float], float]:
    """Of an inversion on 1, 2 and 4 ranks, and by how much their updates differ."""
    for name, excess in (("start", 0), ("true", 60)):
        speeds = 2000 + 10 * np.arange(shape[2]) + excess * (np.arange(shape[2]) == 12)
        np.save(folder / f"{name}.npy", np.broadcast_to(speeds.astype("f4"), shape))
    places = list(itertools.product(*(20 * n * np.array([0.3, 0.7]) for n in shape[:2])))
    pairs = itertools.product(enumerate(places, 1), (60, 120, 180))
    rows = [(number, x, y, 40, x + apart, y, 40) for (number, (x, y)), apart in pairs]
    np.savetxt(folder / "s.csv", rows, "%g", ",", header="shot,sx,sy,sz,rx,ry,rz", comments="")
    shared = (
        "-wave_model_spacing 20 -wave_model_axes xyz -wave_absorb left,right,front,back,bottom "
        "-wave_frequency 7 -wave_accuracy 0.1 -wave_aperture 200 -wave_pictures false "
        f"-wave_overwrite -wave_model {folder}"
    )
    _command(
        f"{shared}/true.npy -wave_shots {folder}/s.csv -wave_end_time 0.6 -wave_output {folder}/a"
    )
    words = f"invert {shared}/start.npy -wave_data {folder}/a/traces.sgy -tao_max_it 1"
    peaks, updates = [], []
    for ranks in (1, 2, 4):
        peaks.append(_command(f"{words} -wave_output {folder}/b", ranks))
        updates.append(np.load(folder / "b/speed.npy") - np.load(folder / "start.npy"))
    return peaks, max(np.linalg.norm(x - updates[0]) for x in updates) / np.linalg.norm(updates[0])


def model_memory() -> str:
    """What the model costs is the peak less that of the same shots in a small one."""
    with tempfile.TemporaryDirectory() as folder:
        (small, _), (large, apart) = (_peaks(shape, Path(folder)) for shape in _SHAPES.values())
    costs, nodes = np.subtract(large, small), math.prod(_SHAPES["large"])
    rows = [
        [ranks, f"{peak:,.0f}", f"{cost:,.0f}", f"{cost / costs[0]:.2f}"]
        for ranks, peak, cost in zip((1, 2, 4), large, costs, strict=True)
    ]
    return (
        f"{table(['ranks', 'peak, MiB', 'of the model', '÷ on one rank'], rows)}\nOn one rank that "
        f"is {costs[0] * 2**20 / nodes:.0f} bytes a node. The updates differ by {apart:.1e}.\n"
    )


if __name__ == "__main__":
    found = _peak(*sys.argv[1:])
    if mpi_comm().rank == 0:
        print(json.dumps(found), flush=True)

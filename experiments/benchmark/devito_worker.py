"""Devito's side, run in its own environment: one JSON request in, one JSON reply out, per line."""

import functools
import json
import sys
import time
from typing import Any

import numpy as np
from devito import Buffer, Eq, Function, Grid, Operator, SparseTimeFunction, TimeFunction
from devito import __version__ as version
from problems import TASKS, sampling


@functools.lru_cache(maxsize=1)
def _fields(name: str, cells: int, space_order: int) -> tuple[Any, Any, Any]:
    task = TASKS[name]
    grid = Grid((cells + 1,) * task.dim, extent=(1,) * task.dim, dtype=np.float64)
    u = TimeFunction(name="u", grid=grid, space_order=space_order, time_order=2, save=Buffer(2))
    c2, w = (Function(name=n, grid=grid, space_order=space_order) for n in ("c2", "w"))
    c2.data[:] = task.speed(*task.coordinates(cells)) ** 2
    return u, c2, w


def run(name: str, cells: int, steps: int, orders: list[int], path: str) -> dict[str, Any]:
    task, (space_order, time_order) = TASKS[name], orders
    u, c2, w = _fields(name, cells, space_order)
    step, dt = task.end_time / steps, u.grid.time_dim.spacing

    def injection(target: Any, factor: Any) -> Any:
        if task.frequency is None:
            return []
        source = SparseTimeFunction(name="s", grid=u.grid, npoint=1, nt=steps + 1, dtype=np.float64)
        source.coordinates.data[:] = 0.5
        before, now, after = (task.wavelet(step * (np.arange(steps + 1) + k)) for k in (-1, 0, 1))
        amplitudes = now + (time_order == 4) * (before - 2 * now + after) / 12
        source.data[:, 0] = amplitudes * cells**task.dim
        return [source.inject(target, expr=source * factor)]

    if time_order == 2:
        equations = [Eq(u.forward, 2 * u - u.backward + dt**2 * c2 * u.laplace)]
        equations += injection(u.forward, dt**2 * c2)
    else:  # the modified equation, in two passes
        equations = [Eq(w, c2 * u.laplace)]
        equations += injection(w, c2)
        equations += [Eq(u.forward, 2 * u - u.backward + dt**2 * (w + dt**2 / 12 * c2 * w.laplace))]

    start = time.perf_counter()
    operator = Operator(equations, opt="advanced", subs=u.grid.spacing_map)
    _ = operator.cfunction
    compile_seconds = time.perf_counter() - start

    # With u1 = 0, the first step is half of one from two equal levels.
    u.data[:] = task.u0(*task.coordinates(cells))
    operator.apply(time_m=0, time_M=0, dt=step)
    u.data[1] = (u.data[0] + u.data[1]) / 2
    tuning = ("aggressive", "preemptive") if task.dim == 3 else False
    summary = operator.apply(time_m=1, time_M=steps - 1, dt=step, autotune=tuning)
    np.save(path, np.array(u.data[steps % 2])[sampling(name, cells)])
    seconds = sum(section.time for section in summary.values()) * steps / (steps - 1)
    return {"seconds": seconds, "compile_seconds": compile_seconds, "version": version}


if __name__ == "__main__":
    for line in sys.stdin:
        print(json.dumps(run(**json.loads(line))), flush=True)

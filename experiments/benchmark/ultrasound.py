"""ITRUSST's benchmark 3 with the bowl, against j-Wave, to the same error and on the same cores.

j-Wave gets cells that are wide across the beam and thin along it, interfaces halfway between its
nodes, an exact band-limited bowl, its longest stable step, and a speed of the bone that
makes up for that step. Its clock leaves out its set-up and
its compilation. Ours has the whole call of `solve_steady`.
"""

import math
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import fft, interpolate

import cwave_petsc as cw
from experiments import itrusst
from experiments.exact.radiators import round_sheet
from experiments.markdown import table

from .environments import start_worker

_ACROSS, _PML_ACROSS, _PML_THICKNESS = 1.4, 7, 5  # mm, cells, and mm along the beam
_CELLS_IN_BONE = (10, 13)  # a ladder of meshes
_PERIODS = 48  # 41 to cross the box, 3 to rise, and the bone's echoes
_ACCURACIES = (0.3, 0.2, 0.14, 0.1, 0.07, 0.05, 0.035, 0.025, 0.02, 0.014, 0.01)


def _inputs(cells):
    (top, bottom), tissues = itrusst.BENCHMARKS[3]
    h, period = (bottom - top) / cells, 1 / itrusst.FREQUENCY
    pml = np.array([_PML_ACROSS, _PML_ACROSS, math.ceil(_PML_THICKNESS / h)])
    count = 2 * fft.next_fast_len(math.ceil(itrusst.WIDTH / _ACROSS / 2) + _PML_ACROSS, True)
    x = _ACROSS * (np.arange(count) - count // 2)
    above = math.ceil((top + 1) / h) + pml[2]
    count = fft.next_fast_len(above + math.ceil((itrusst.DEPTH - top) / h) + pml[2], True)
    z = top + h * (np.arange(count) - above + 0.5)
    speed, density, decibels = np.array(tissues)[np.searchsorted([top, bottom], z)].T
    points, areas = round_sheet((0, 0, 0), (0, 0, 1), (0, 64), 1 / 64, count=60)
    spacing = np.array([_ACROSS, _ACROSS, h])
    sincs = [
        np.sinc((a - p[:, None]) / d) / d
        for a, p, d in zip((x, x, z), points.T, spacing, strict=True)
    ]
    source = np.array([(sincs[1].T * (areas * row)) @ sincs[2] for row in sincs[0].T])
    wavenumber = np.pi * np.linalg.norm(1 / spacing)
    longest = 2 * math.asin(speed.min() / speed.max()) / (speed.min() * wavenumber)
    steps = math.ceil(period / longest)
    turn = np.pi / steps  # the bone's speed is set so that its wavelength is right at this step
    speed = speed.min() * np.sin(turn) / np.sin(turn * speed.min() / speed)
    return x, z, {
        "source": itrusst.PRESSURE * source, "spacing": spacing, "pml": pml, "speed": speed,
        "density": density, "nepers": decibels * np.log(10) / 200, "period": period,
        "steps": steps, "periods": _PERIODS,
    }  # fmt: skip


def by_jwave(cells):
    """Its seconds, its mesh in words, and its field where `itrusst.exact_plane` has it."""
    x, z, given = _inputs(cells)
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "given.npz"), Path(folder, "plane.npy")
        np.savez(files[0], **given)
        worker = start_worker("jwave", Path(__file__).with_name("jwave_worker.py"), *files)
        seconds, plane = float(worker.communicate()[0]), np.load(files[1])
    across = np.arange(-itrusst.WIDTH / 2, itrusst.WIDTH / 2 + 0.1, itrusst.SPACING)
    waves = np.exp(2j * np.pi * np.outer(across - x[0], fft.fftfreq(x.size, _ACROSS)))
    plane, is_behind = waves @ fft.fft(plane, axis=0) / x.size, z > itrusst.BENCHMARKS[3][0][1]
    spline = interpolate.make_interp_spline(z[is_behind], plane[:, is_behind], 7, axis=1)
    mesh = f"{x.size} × {x.size} × {z.size} nodes, {given['steps'] * _PERIODS} steps"
    return seconds, mesh, spline(np.arange(itrusst.BEHIND, itrusst.DEPTH + 0.1, itrusst.SPACING))


def ultrasound():
    problem, exact = itrusst.problem_of(3, "bowl"), itrusst.exact_plane(3, "bowl")
    accuracies, rows, ours = iter(_ACCURACIES), [], math.inf
    cw.solve_steady(problem, "-wave_accuracy 0.3")  # to load the kernels
    for cells in _CELLS_IN_BONE:
        theirs_seconds, mesh, plane = by_jwave(cells)
        theirs = itrusst.error_of(plane, exact)
        while ours > theirs:
            start, accuracy = time.perf_counter(), next(accuracies)
            steady = cw.solve_steady(problem, f"-wave_accuracy {accuracy}")
            seconds = time.perf_counter() - start
            ours = itrusst.error_of(itrusst.plane_of(steady.u), exact)
        figures = (
            f"{theirs:.2%}",
            f"{theirs_seconds:.0f}",
            accuracy,
            f"{ours:.2%}",
            f"{seconds:.1f}",
        )
        rows.append([mesh, *figures, f"{theirs_seconds / seconds:.1f}"])
    header = [
        "j-Wave",
        "its error",
        "its seconds",
        "we ask for",
        "our error",
        "our seconds",
        "ratio",
    ]
    return table(header, rows)

"""The ITRUSST benchmarks 1, 3 and 4 of transcranial ultrasound, against a wavenumber integral.

Aubry et al., "Benchmark problems for transcranial ultrasound simulation: intercomparison of
compressional wave models", JASA 152 (2022). Lengths are in mm, times in µs, and the beam runs down.

    python -m experiments.itrusst [--stride FILE]

FILE is Stride's result of benchmark 4 with the bowl, from the benchmarks' own archive.
"""

import argparse
import time

import numpy as np

import cwave_petsc as cw
from experiments.exact.materials import Law, Material
from experiments.exact.radiators import beam_in_layers
from experiments.exact.transfer import Layers
from experiments.markdown import table

FREQUENCY, PRESSURE, WIDTH, DEPTH, SPACING = 0.5, 6e4, 70, 120, 0.5
# The speed, the density, and the attenuation in dB/cm at 500 kHz.
WATER, SKIN, BRAIN = (1.5, 1000, 0), (1.61, 1090, 0.2), (1.56, 1040, 0.3)
CORTICAL, TRABECULAR = (2.8, 1850, 4), (2.3, 1700, 8)
# The depths of the interfaces, and the tissues from the top down.
BENCHMARKS = {
    1: ([], [WATER]),
    3: ([30, 36.5], [WATER, CORTICAL, WATER]),
    4: ([26, 30, 31.5, 35.5, 36.5], [WATER, SKIN, CORTICAL, TRABECULAR, CORTICAL, BRAIN]),
}
SOURCES = {"bowl": (64, 1 / 64), "disc": (20, 0)}  # the diameter and the curvature
BEHIND = 37  # the depth from which the fields are compared: past the skull


def problem_of(benchmark, source):
    depths, tissues = BENCHMARKS[benchmark]
    speed, density, loss = (
        (lambda x, y, z, values=values: values[np.searchsorted(depths, z)]) if depths else values[0]
        for values in np.transpose(tissues)
    )
    diameter, curvature = SOURCES[source]
    apex = (0, 0, 0)
    shape = cw.Bowl(apex, (0, 0, 64), diameter) if curvature else cw.Disc(apex, (0, 0, 1), diameter)
    lengths = np.array([WIDTH, WIDTH, DEPTH])
    losses = {"attenuation": lambda *x: loss(*x) / FREQUENCY, "attenuation_power": 1}
    return cw.Problem(
        cw.Mesh(lengths, np.rint(lengths / SPACING), (-WIDTH / 2, -WIDTH / 2, 0)),
        speed=speed,
        density=density,
        sources=[cw.Transducer(shape, cw.Harmonic(FREQUENCY, PRESSURE))],
        absorb="all",
        units="mm,us",
        **(losses if depths else {}),
    )


def exact_plane(benchmark, source):
    """The field past the skull, in the plane y = 0, as [x, depth]."""
    depths, tissues = BENCHMARKS[benchmark]
    omega = 2 * np.pi * FREQUENCY
    materials = [
        Material(speed, density, decibels * np.log(10) / 200 / omega, Law(omega, 1))
        for speed, density, decibels in tissues
    ]
    layers = Layers([-1, *np.repeat(depths, 2), DEPTH + 1], [x for x in materials for _ in "ab"])
    radii = np.abs(np.arange(-WIDTH / 2, WIDTH / 2 + 0.1, SPACING))
    below = np.arange(BEHIND, DEPTH + 0.1, SPACING)
    return PRESSURE * beam_in_layers(layers, omega, *SOURCES[source], radii, below)


def plane_of(u):
    return u[:, u.shape[1] // 2, round(BEHIND / SPACING) :]


def error_of(plane, exact):
    return np.linalg.norm(plane - exact) / np.linalg.norm(exact)


def stride_focus(path):
    """The peak past the skull: its depth and its pressure."""
    amplitude = cw.read_model(path, SPACING, key="p_amp", quantity="pressure")
    values = np.asarray(amplitude(*amplitude.mesh.nodes))
    along = values.max(axis=int(np.argmin(values.shape)))[round(BEHIND / SPACING) :]
    return BEHIND + SPACING * along.argmax(), along.max()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stride")
    parser.add_argument("--accuracy", default=0.015)
    arguments = parser.parse_args()
    rows = []
    for benchmark in BENCHMARKS:
        for source in SOURCES:
            start, options = time.perf_counter(), f"-wave_accuracy {arguments.accuracy}"
            steady = cw.solve_steady(problem_of(benchmark, source), options)
            seconds = time.perf_counter() - start
            error = error_of(plane_of(steady.u), exact_plane(benchmark, source))
            position, pressure, size = steady.focus(within=lambda x, y, z: z >= BEHIND)
            figures = f"{error:.2%}", f"{position[2]:.1f}", f"{pressure / 1e3:.1f}"
            rows.append(
                [benchmark, source, *figures, "{:.1f} × {:.1f}".format(*size), f"{seconds:.0f}"]
            )
    print(table(["benchmark", "source", "error", "focus, mm", "kPa", "−6 dB, mm", "seconds"], rows))
    if arguments.stride:
        depth, pressure = stride_focus(arguments.stride)
        print(f"Stride's focus in benchmark 4 is {pressure / 1e3:.1f} kPa at {depth:.1f} mm.")


if __name__ == "__main__":
    main()

"""Steady states of drawn layered problems against their exact solutions.

python -m experiments.steady_accuracy [DRAWS]
"""

import sys
import warnings

import numpy as np

import cwave_petsc as cw
from experiments.exact.box import FREE, OPEN, PERIODIC, RIGID, Axis
from experiments.exact.materials import Law, Material
from experiments.exact.modes import by_modes
from experiments.exact.transfer import Column, Layers
from experiments.markdown import table

_ARGUMENTS = {OPEN: "absorb", RIGID: "rigid"}


def draw(seed):
    """In 1D, or in a duct in 2D, at the frequency 1. Returns the problem and its exact values."""
    rng = np.random.default_rng(seed)
    dim, count, depth = 1 + seed % 2, rng.integers(1, 5), rng.uniform(4, 14)
    tops = np.sort(rng.uniform(0.1, 0.9, count - 1)) * depth
    speeds = np.exp(rng.uniform(-0.7, 0.7, count))
    densities = np.exp(rng.uniform(-0.4, 0.4, count)) if rng.random() < 0.4 else np.ones(count)
    ends = (rng.choice([OPEN, FREE, RIGID]), rng.choice([OPEN, OPEN, RIGID]))
    quality = np.exp(rng.uniform(3, 5.5)) if OPEN not in ends or rng.random() < 0.4 else None
    sides = [(FREE, FREE), (RIGID, RIGID), (PERIODIC, PERIODIC)][rng.integers(3)]
    box = (Axis(0, rng.uniform(2, 5), sides), Axis(0, depth, ends))[-dim:]
    lengths = np.array([axis.length for axis in box])
    source, *receivers = rng.uniform(0.03, 0.97, (7, dim)) * lengths
    arguments = {"absorb": [], "rigid": [], "periodic": "x" * (PERIODIC in box[0].ends) or ()}
    for letter, axis in zip("xy", box, strict=False):
        for end, name in zip(axis.ends, ("min", "max"), strict=True):
            arguments.get(_ARGUMENTS.get(end), []).append(letter + name)

    def layered(values):
        return (lambda *x: values[np.searchsorted(tops, x[-1])]) if np.ptp(values) else values[0]

    problem = cw.Problem(
        cw.Mesh(lengths, 40), speed=layered(speeds), density=layered(densities), quality=quality,
        sources=[cw.PointSource(source, cw.Harmonic(1))], receivers=receivers, **arguments,
    )  # fmt: skip
    law = quality and Law(2 * np.pi)
    materials = [Material(c, d, quality or 0, law) for c, d in zip(speeds, densities, strict=True)]
    layers = Layers([0, *np.repeat(tops, 2), depth], [x for x in materials for _ in "ab"])
    s = np.array([1e-12 + 2j * np.pi])
    if dim == 1:
        return problem, np.ravel(Column(layers, ends, source, problem.receivers[:, 0]).green(s, 0))
    return problem, by_modes(layers, box, source[None], problem.receivers)(s)[0, 0]


def share_of_accuracy(seed):
    """The error over what is asked, or the words of a warning or an error."""
    (problem, exact), accuracy = draw(seed), (0.03, 0.01, 0.003)[seed % 3]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", cw.WaveWarning)
            found = cw.solve_steady(problem, f"-wave_accuracy {accuracy}").at_receivers
    except (cw.WaveError, cw.WaveWarning) as objection:
        return str(objection)
    return np.linalg.norm(found - exact) / np.linalg.norm(exact) / accuracy


if __name__ == "__main__":
    found = {seed: share_of_accuracy(seed) for seed in range(int(*sys.argv[1:] or [120]))}
    shares = np.array([x for x in found.values() if not isinstance(x, str)])
    row = len(found), len(found) - shares.size, *np.quantile(shares, [0.5, 0.9, 1]).round(2)
    print(table(["draws", "objected to", "median error ÷ asked", "90%", "greatest"], [row]))
    for seed, share in found.items():
        if isinstance(share, str) or share > 1:
            print(f"draw {seed}: {share}")

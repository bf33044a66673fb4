"""Straight rays and phase conjugation through a real skull, beside the bound of reciprocity.

python -m experiments.conjugation DATA [ACCURACY]

DATA has skull_mask.nii.gz and array_igt64.csv. The bound is Σ|H| over the elements, where H is an
element's field at the target, from one solve with a point source there.
"""

import sys
from pathlib import Path

import numpy as np

import cwave_petsc as cw
from cwave_petsc.problem.medium import Medium

APEX, TARGET, FREQUENCY, PRESSURE = (30, -90, 12), (10, -88, -55), 0.5, 1e5


def bound(problem: cw.Problem, target: tuple[float, ...], accuracy: float) -> float:
    """The most that any phases of a problem's transducers can give at the target."""
    shapes, wavelet = [one.support for one in problem.sources], problem.sources[0].wavelet
    point = cw.PointSource(target, cw.Harmonic(wavelet.frequency))
    means = cw.solve_steady(problem.replace(sources=point, receivers=shapes), accuracy=accuracy)
    areas = np.array([one.quadrature(one.size / 8).areas.sum() for one in shapes])
    speed, density = Medium(problem).at(np.array([one.position for one in shapes]))
    drives = 4 * np.pi * wavelet.frequency * wavelet.amplitude * areas / (speed * density)
    return float(drives @ np.abs(means.at_receivers))


def at_target(
    problem: cw.Problem, target: tuple[float, ...], steering: str, accuracy: float
) -> float:
    steered = cw.steer(
        problem, target, steering=steering, **({} if steering == "rays" else {"accuracy": accuracy})
    )
    return abs(
        cw.solve_steady(steered.replace(receivers=[target]), accuracy=accuracy).at_receivers[0]
    )


def main(data: Path, accuracy: float) -> None:
    array = cw.read_array(data / "array_igt64.csv", ("disc", 6)).placed(APEX, TARGET)
    skull = cw.read_labels(data / "skull_mask.nii.gz", "water,cortical")
    skull = skull.around(array, TARGET, margin=8)
    sources = array.transducers(cw.Harmonic(FREQUENCY, PRESSURE))
    problem = cw.Problem(skull.mesh, sources=sources, absorb="all", **skull.medium("us"))
    print(f"bound      {(most := bound(problem, TARGET, accuracy)) / 1e3:.1f} kPa", flush=True)
    for steering in ("conjugate", "rays"):
        found = at_target(problem, TARGET, steering, accuracy)
        print(f"{steering:10} {found / 1e3:.1f} kPa, {found / most:.4f} of it", flush=True)


if __name__ == "__main__":
    main(Path(sys.argv[1]), float(sys.argv[2]) if sys.argv[2:] else 0.05)

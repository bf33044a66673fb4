"""The error that -wave_accuracy leaves on seeded problems, as a share of what was asked."""

import argparse
from pathlib import Path

import numpy as np

import cwave_petsc as cw

from .markdown import table
from .seeded_problems import seeded_problem

TARGETS = (3e-2, 1e-2, 1e-3)
CONVERGED = {1: 1e-5, 2: 2e-4, 3: 3e-4}  # the reference's accuracy, by the dimension


def traces(problem: cw.Problem, accuracy: float) -> np.ndarray:
    result = cw.solve(problem, options=f"-wave_accuracy {accuracy}")
    return cw.resample(result.times, result.traces, 0.2 / problem.highest_frequency)[1]


def gather_error(found: np.ndarray, reference: np.ndarray) -> float:
    shares = np.linalg.norm(found - reference, axis=1) / np.linalg.norm(reference, axis=1)
    return float(np.sqrt(np.mean(shares**2)))


def reference(seed: int, problem: cw.Problem, folder: Path) -> np.ndarray:
    path = folder / f"reference_{seed}.npy"
    if not path.exists():
        np.save(path, traces(problem, CONVERGED[problem.mesh.dim]))
    return np.load(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=(500, 528), help="from, to before")
    parser.add_argument("--output", type=Path, default=Path("results/accuracy"))
    arguments = parser.parse_args()
    arguments.output.mkdir(parents=True, exist_ok=True)
    groups: dict[str, list[list[float]]] = {}
    for seed in range(*arguments.seeds):
        name, problem = seeded_problem(seed)
        converged = reference(seed, problem, arguments.output)
        shares = [gather_error(traces(problem, target), converged) / target for target in TARGETS]
        print(seed, name, *(f"{share:.2f}" for share in shares), flush=True)
        for group in (f"{problem.mesh.dim}D", "all"):
            groups.setdefault(group, []).append(shares)
    rows = [
        [
            group,
            len(found),
            *(f"{c.min():.2f}, {np.median(c):.2f}, {c.max():.2f}" for c in np.array(found).T),
            f"{np.mean(np.array(found) < 0.2):.0%}",
        ]
        for group, found in sorted(groups.items())
    ]
    print(table(["", "problems", *(f"asked {t:g}" for t in TARGETS), "under a fifth"], rows))


if __name__ == "__main__":
    main()

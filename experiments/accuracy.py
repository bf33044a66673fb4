"""The error of -wave_accuracy on draws with exact solutions, as a share of what was asked."""

import argparse
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

import cwave_petsc as cw
from cwave_petsc.planning.accuracy.measure import gather_error

from .draws import Draw, draw
from .markdown import table

SEEDS = 10_000, 10_400  # none of these has served to set a constant
CACHE = Path("results/accuracy/exact")


class Outcome(NamedTuple):
    share: float  # the error over the accuracy
    warnings: list[str]
    verified: float  # what -wave_verify measured over the error, or NaN


def outcome(one: Draw, options: str = "", cache: Path | None = None) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = cw.solve(one.problem, options=f"-wave_accuracy {one.accuracy} {options}")
    error = gather_error(result.traces, one.exact(result.times, cache))
    said = [text for x in caught if "that was asked" not in (text := str(x.message))]
    return Outcome(error / one.accuracy, said, (result.error or np.nan) / error)


def _row(name: str, outcomes: list[Outcome]) -> list[object]:
    silent = np.array([one.share for one in outcomes if not one.warnings])
    ratios = np.array([one.verified for one in outcomes])
    shares = np.quantile(silent, [0.1, 0.5, 0.9, 1])
    row = [name, len(outcomes), len(outcomes) - silent.size, np.sum(silent > 1)]
    verified = [f"{np.mean(np.abs(ratios - 1) <= 0.2):.0%}"] * int(np.isfinite(ratios).all())
    return [*row, ", ".join(f"{share:.2f}" for share in shares), *verified]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs=2, default=SEEDS, help="from, to before")
    parser.add_argument("--verify", action="store_true", help="judge -wave_verify too")
    arguments = parser.parse_args()
    groups: dict[str, list[Outcome]] = {}
    for seed in range(*arguments.seeds):
        found = outcome(one := draw(seed), "-wave_verify" * arguments.verify, CACHE)
        print(seed, *(f"{x:.2f}" for x in found[::2]), *found.warnings, sep="\t", flush=True)
        for group in (one.labels["dimension"], one.labels["medium"], "all"):
            groups.setdefault(group, []).append(found)
    header = ["", "draws", "warned", "over in silence", "10%, median, 90%, greatest"]
    rows = [_row(name, groups[name]) for name in sorted(groups, key=lambda x: (x == "all", x))]
    print(table(header + ["verified within 20%"] * arguments.verify, rows))


if __name__ == "__main__":
    main()

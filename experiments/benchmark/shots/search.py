"""Find each peer's best settings by error and counted work, and write them to choices.json.

    ./run python -m experiments.benchmark.shots.search --data FOLDER

Nothing is timed, so the machine may be busy. Trials are logged in results/benchmark/, and a later
search goes on from them; delete the logs after changing a task or a peer.
"""

import argparse
from pathlib import Path

from .choices import record
from .filtered_search import search_filtered
from .references import reference_doubt
from .sampled_search import search_sampled
from .settings import PEERS, USUAL
from .tasks import TARGETS, TASK_NAMES, available
from .trials import Trials


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, help="the folder of the Marmousi files")
    parser.add_argument("--tasks", nargs="+", choices=TASK_NAMES, default=TASK_NAMES)
    parser.add_argument("--peers", nargs="+", choices=PEERS, default=list(PEERS))
    parser.add_argument("--targets", nargs="+", type=float, choices=TARGETS, default=TARGETS)
    parser.add_argument("--runs", type=int, default=40, help="of the expert or Deepwave, a target")
    arguments = parser.parse_args()

    for task in available(arguments.tasks, arguments.data):
        print(f"{task.name}: a second run is {reference_doubt(task):.1e} from the reference")
        trials = Trials(task)
        for peer in (peer for word, peer in PEERS.items() if word in arguments.peers):
            for target in arguments.targets:
                if peer == USUAL:
                    candidates = search_sampled(trials, target)
                else:
                    candidates = search_filtered(trials, peer, target, arguments.runs)
                if candidates:
                    record(candidates)
                else:
                    print(f"{task.name}: no run of {peer} met {target:g}, so nothing is recorded")


if __name__ == "__main__":
    main()

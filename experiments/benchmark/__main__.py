import argparse
import functools
from pathlib import Path

from . import one_core, processes
from .problems import TASKS
from .race import race

PARTS = {
    "operator": one_core.operator,
    "steps": one_core.steps,
    "evenness": one_core.evenness,
    "ranks": processes.two_ranks,
    "memory": processes.memory,
    "start": processes.start_up,
}

parser = argparse.ArgumentParser(description="Measure speed and memory. Keep the machine idle.")
parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}, race; all by default")
parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS), help="for the race")
parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
arguments = parser.parse_args()
PARTS["race"] = functools.partial(race, arguments.output, arguments.tasks)
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")

arguments.output.mkdir(parents=True, exist_ok=True)
for name in arguments.parts or PARTS:
    text = f"## {name}\n\n{PARTS[name]()}"
    print(text, flush=True)
    (arguments.output / f"{name}.md").write_text(text, encoding="utf-8")

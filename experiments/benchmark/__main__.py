import argparse
import functools
from pathlib import Path

from . import (
    explicit_path,
    hillside,
    jobs,
    media,
    one_core,
    processes,
    start_up,
    stiffness,
    threads,
    ultrasound,
)
from .contenders import CONTENDERS as RIVALS
from .problems import TASKS
from .race import race
from .shots.contenders import CONTENDERS
from .shots.tasks import TASK_NAMES
from .shots.timed import shots
from .surveys import costs, inversion, wide

PARTS = {
    "operator": one_core.operator,
    "fft": one_core.preconditioner,
    "steps": one_core.steps,
    "evenness": one_core.evenness,
    "iterations": stiffness.iterations,
    "unconditional": stiffness.unconditional,
    "wall": stiffness.wall,
    "stiff": stiffness.stiff_shots,
    "ranks": processes.two_ranks,
    "memory": processes.memory,
    "receivers": processes.receivers,
    "stencils": explicit_path.stencils,
    "sweep": explicit_path.sweep,
    "beam": jobs.beam,
    "arrays": jobs.arrays,
    "ultrasound": ultrasound.ultrasound,
    "budget": costs.survey_memory,
    "model": wide.model_memory,
}
WITH_DATA = {
    "explicit": explicit_path.explicit_path,
    "start": start_up.start_up,
    "threads": threads.threads,
    "head": jobs.head,
    "media": media.media,
    "hillside": hillside.hillside,
    "groups": costs.survey_ranks,
    "inversion": inversion.inversion,
    "wide": wide.wide_model,
}

parser = argparse.ArgumentParser(description="Measure speed and memory. Keep the machine idle.")
parser.add_argument(
    "parts",
    nargs="*",
    help=f"some of {', '.join([*PARTS, *WITH_DATA])}, race, shots, gradients; or all",
)
tasks, words = [*TASKS, *TASK_NAMES], [contender.word for contender in CONTENDERS]
parser.add_argument(
    "--tasks", nargs="+", choices=tasks, default=tasks, help="for race, shots and gradients"
)
parser.add_argument("--contenders", nargs="+", choices=words, default=words, help="for shots")
rivals = [contender.name for contender in RIVALS]
parser.add_argument("--rivals", nargs="+", choices=rivals, default=rivals, help="for race")
parser.add_argument("--data", type=Path, help="the folder of the Marmousi files")
parser.add_argument("--output", type=Path, default=Path("results/benchmark"))
arguments = parser.parse_args()
race_tasks = [name for name in arguments.tasks if name in TASKS]
shot_tasks = [name for name in arguments.tasks if name in TASK_NAMES]
PARTS |= {name: functools.partial(part, arguments.data) for name, part in WITH_DATA.items()}
PARTS["race"] = functools.partial(race, race_tasks, arguments.rivals)
PARTS["shots"] = functools.partial(shots, shot_tasks, arguments.contenders, arguments.data)
PARTS["gradients"] = functools.partial(costs.gradients, shot_tasks, arguments.data)
if unknown := set(arguments.parts) - set(PARTS):
    parser.error(f"there is no part {unknown.pop()}; choose from {', '.join(PARTS)}")
for name, own_tasks in (("race", race_tasks), ("shots", shot_tasks), ("gradients", shot_tasks)):
    if not own_tasks:
        if name in arguments.parts:
            parser.error(f"--tasks names no task of {name}")
        del PARTS[name]

arguments.output.mkdir(parents=True, exist_ok=True)
for name in arguments.parts or PARTS:
    text = f"## {name}\n\n{PARTS[name]()}"
    print(text, flush=True)
    (arguments.output / f"{name}.md").write_text(text, encoding="utf-8")

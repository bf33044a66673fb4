"""The entry point."""

import io
import sys
import time
import warnings
from typing import Any

from .. import __version__
from ..errors import InputError, WaveError, WaveWarning, suggestion
from ..runtime import mpi_comm
from ..settings.database import Database, unused, unused_message
from ..settings.files import Options, as_words, options_folder, parse_options
from ..settings.reference import EQUATION, help_text
from ..settings.table import COMMAND_GROUPS, OWN_OPTIONS, SOLVER_GROUPS, Settings
from .commands.check import check
from .commands.compare import compare
from .commands.invert import invert
from .commands.migrate import migrate
from .commands.simulate import simulate
from .commands.survey import run_survey
from .commands.survey_job import Stopped
from .outputs import pipe

_USAGE = """
  cwave -options_file three_layer.opts
  cwave -wave_model vp.bin -wave_model_shape 500,174 -wave_model_spacing 20 \\
        -wave_source 5000,40 -wave_frequency 5 -wave_end_time 2 -wave_output shot
  cwave check -options_file shot.opts      reads and plans all, and takes no step
  cwave -options_file model.opts -wave_shots geometry.csv -wave_output survey
  cwave migrate -options_file model.opts -wave_data survey/traces.sgy
  cwave invert -options_file model.opts -wave_data survey/traces.sgy -tao_max_it 10
  cwave compare -wave_problem example1 -wave_compare richardson,chebyshev,cg
  cwave options      lists the options files that come with the package

PETSc's options work too: -ksp_type, -pc_type, -ksp_monitor, -log_view, … To list them, add
-help to a run."""
_COMMANDS = {
    None: simulate,
    "check": check,
    "compare": compare,
    "migrate": migrate,
    "invert": invert,
}
# PETSc reads these as it ends.
_READ_LATER = (
    "options_",
    "log_",
    "malloc",
    "memory_",
    "objects_",
    "citations",
    "get_total",
    "help",
)


def _information(action: str | None, words: list[str]) -> str | None:
    """The answer to a question that needs no run."""
    if words in (["-version"], ["--version"]):
        return f"cwave-petsc {__version__}"
    if action in ("help", *_COMMANDS) and words in ([], ["-help"], ["--help"], ["-h"]):
        return "\n".join([EQUATION, _USAGE, help_text(COMMAND_GROUPS | SOLVER_GROUPS)])
    return _options_files() if action == "options" else None


def main() -> int:
    """Exits with 2 for bad input, 1 for a failed run, and 128 plus its number after a signal."""
    words, comm = sys.argv[1:], None
    action = words.pop(0) if words and not words[0].startswith("-") else None
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for a terminal that has no Greek
    try:
        if text := _information(action, words):
            print(text, flush=True)
            return 0
        options = _start_petsc(action, words)
        comm = mpi_comm()
        pipe.watch()
        _show_warnings_once(comm.rank)
        return _run(action, options, comm)
    except WaveError as error:
        if pipe.is_closed():  # PETSc could not print a monitor's line
            return pipe.STATUS
        if comm is None or comm.rank == 0:
            print(f"cwave: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        pipe.silence()
        return pipe.STATUS
    except Stopped as stop:  # the ranks may be anywhere in their shots
        if str(stop):
            print(f"cwave: {stop}", file=sys.stderr, flush=True)
        if comm is not None and comm.size > 1:
            time.sleep(0 if str(stop) else 1)  # for the first rank's message
            comm.Abort(stop.status)
        return stop.status
    except (Exception, KeyboardInterrupt) as error:  # perhaps on this rank alone
        if pipe.is_closed():
            return pipe.STATUS
        is_interrupt = isinstance(error, KeyboardInterrupt)
        words = ["interrupted"] if is_interrupt else ["error:", f"{type(error).__name__}: {error}"]
        print("cwave:", *words, file=sys.stderr, flush=True)
        if comm is not None and comm.size > 1:
            comm.Abort(1)
        return 130 if is_interrupt else 1


def _start_petsc(action: str | None, words: list[str]) -> Options:
    """We read the options files, as PETSc stumbles over the ways in which people save them."""
    import petsc4py

    try:
        if action not in _COMMANDS:
            hint = suggestion(action or "", [*filter(None, _COMMANDS), "options"])
            raise InputError(
                f"There is no command '{action}'.{hint} A file goes after -options_file."
            )
        options = parse_options(words, "The command line")
    except InputError:
        petsc4py.init(sys.argv[:1])
        if mpi_comm().rank > 0:
            raise SystemExit(2) from None
        raise
    # We report unused options ourselves, and not after an error.
    petsc4py.init([sys.argv[0], *as_words({"options_left": "0"} | options)])
    return {k: v for k, v in _from_elsewhere().items() if k not in options} | options


def _from_elsewhere() -> Options:
    """What PETSc has also taken from PETSC_OPTIONS and from its .petscrc files."""
    database = Database()
    found = database.peek("")
    # The listing cuts a value at its spaces, and ours may be paths.
    found |= {name: database.text(name) or "" for name in found if name.startswith("wave_")}
    return {
        name: value or None
        for name, value in found.items()
        if name != "options_left" and not name.startswith("options_file")
    }


def _run(action: str | None, options: Options, comm: Any) -> int:
    database = Database()
    database.refuse_misspelt()
    settings = database.read(Settings())
    _refuse_strangers(action, settings)
    command = run_survey if action is None and settings.shots else _COMMANDS[action]
    status = command(settings, options, comm)
    names = unused(name for name in options if not name.startswith(_READ_LATER))
    if names and status == 0:
        warnings.warn(unused_message(names), WaveWarning, stacklevel=1)
    return status


def _refuse_strangers(action: str | None, settings: Settings) -> None:
    """Options of another command, and those of surveys in a single run."""
    is_survey = settings.shots or settings.data or action in ("migrate", "invert")
    for owner, options in OWN_OPTIONS.items():
        for option in options:
            if not settings.has(option.name):
                continue
            if option not in OWN_OPTIONS[action]:
                command = f"cwave {owner or '-wave_shots'}"
                raise InputError(f"-wave_{option.name} belongs to the command `{command}`.")
            if not (is_survey or action == "compare"):
                raise InputError(f"-wave_{option.name} belongs to a survey. Add -wave_shots.")


def _show_warnings_once(rank: int) -> None:
    seen = set()

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        if rank == 0 and str(message) not in seen:
            seen.add(str(message))
            print(f"cwave: warning: {message}", file=sys.stderr, flush=True)

    warnings.showwarning = show


def _options_files() -> str:
    lines = [f"In {options_folder()}; -options_file finds them by name from any folder:"]
    for file in sorted(options_folder().glob("*.opts")):
        comment = [
            line[1:] for line in file.read_text("utf-8").splitlines() if line.startswith("#")
        ]
        lines.append(f"  {file.name:24}{''.join(comment).split('. ')[0].rstrip('.')}")
    return "\n".join(lines)

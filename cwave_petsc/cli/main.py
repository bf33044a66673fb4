"""The entry point of `cwave`: it reads the options, runs one command, and reports its errors."""

import atexit
import contextlib
import dataclasses
import gc
import io
import os
import sys
import time
import warnings
from pathlib import Path

from .. import startup
from ..errors import InputError, WaveError, suggestion, warn
from ..io.models.opening import FORMATS
from ..jobs import run as runs
from ..jobs import steady
from ..jobs.inputs.job import Job
from ..jobs.outputs import results, stopping
from ..jobs.outputs.folder import OutputFolder
from ..jobs.outputs.steady import FILES as STEADY_FILES
from ..parallel.progress import say, watched
from ..parallel.runtime import mpi_comm
from ..settings.database import Database, unused, unused_message, wants_progress
from ..settings.files import Options, as_words, options_folder, parse_options, split_words
from ..settings.table import (
    COMMAND_GROUPS,
    EQUATION,
    HEATING_OPTIONS,
    OWN_OPTIONS,
    SOLVER_GROUPS,
    Settings,
    help_text,
)
from ..version import __version__
from .commands import (
    check,
    compare,
    converge,
    fit,
    invert,
    migrate,
    modes,
    survey,
)
from .commands.compile import compile_all

_USAGE = """
  cwave -options_file three_layer.opts
  cwave -wave_model vp.bin -wave_model_shape 500,174 -wave_model_spacing 20 \\
        -wave_source 5000,40 -wave_frequency 5 -wave_end_time 2 -wave_output shot
  cwave -options_file model.opts -wave_shots geometry.csv -wave_output survey
  cwave steady -wave_labels skull.nii -wave_tissues water,cortical -wave_accuracy 0.05 \\
        -wave_bowl 0,0,0:0,0,64:64 -wave_frequency 500kHz -wave_amplitude 60e3
      finds the field of a continuous wave, with its focus, intensity and heat
  cwave check -options_file shot.opts
      reads and plans a run, and takes no step
  cwave fit -options_file model.opts -wave_data line.sgy -wave_estimate_wavelet
      draws modelled beside measured traces, and estimates their wavelet
  cwave migrate -options_file model.opts -wave_data survey/traces.sgy
      makes an image by reverse-time migration (RTM), or by LSRTM with -ksp_type lsqr
  cwave invert -options_file model.opts -wave_data survey/traces.sgy -tao_max_it 10
      finds the speed by full-waveform inversion (FWI)
  cwave compare -wave_problem example1 -wave_compare richardson,chebyshev,cg
      solves one problem with several KSPs or, with -wave_data, inverts it with several optimizers
  cwave converge -wave_exact "exp(x*y)*cos(2*t)" -wave_rho "2 + sin(x)"
      halves h and τ, and gives the errors and the orders, as a table, LaTeX and figures
  cwave modes -wave_problem example1 -wave_modes 6
      finds the resonant frequencies of a closed box, and draws its modes
  cwave compile
      builds all kernels ahead of their first use, for a cluster or a container
  cwave options
      lists the options files that come with the package

PETSc's options work too: -ksp_type, -pc_type, -ksp_monitor, -log_view, … To list them, add
-help to a run."""
# Each command's function, and the files that it writes. None stands for plain `cwave`.
_COMMANDS = {
    None: (runs.simulate, results.FILES),
    "steady": (steady.steady, STEADY_FILES),
    "check": (check.check, check.FILES),
    "compare": (compare.compare, compare.FILES),
    "converge": (converge.converge, converge.FILES),
    "modes": (modes.modes, modes.FILES),
    "fit": (fit.fit, fit.FILES),
    "migrate": (migrate.migrate, migrate.FILES),
    "invert": (invert.invert, invert.FILES),
}
_SURVEY = survey.run_survey, survey.FILES  # plain `cwave` with -wave_shots
_FOR_HELP: tuple[list[str], ...] = [], ["-help"], ["--help"], ["-h"]
# PETSc reads these as it ends.
_READ_LAST = ("options_", "log_", "malloc", "memory_", "objects_", "citations", "get_total", "help")


def _information(action: str | None, words: list[str]) -> str | None:
    """The output of a command that starts no run, such as -help or `compile`; or else None."""
    if words in (["-version"], ["--version"]):
        return f"cwave-petsc {__version__}"
    if action in ("help", *_COMMANDS, *["compile"] * bool(words)) and words in _FOR_HELP:
        options = help_text(COMMAND_GROUPS | SOLVER_GROUPS, choices={"model_format": FORMATS})
        return "\n".join([EQUATION, _USAGE, options])
    if action == "compile":
        return compile_all(words)
    return _options_files() if action == "options" else None


def main() -> int:
    """Run `cwave`. Its status is 2 for bad input, 1 for a failure, and 128 + N after signal N."""
    words, comm = sys.argv[1:], None
    action = words.pop(0) if words and not words[0].startswith("-") else None
    atexit.register(gc.freeze)  # or Python spends a quarter of a second on collecting at its exit
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # for a terminal that has no Greek
    try:
        startup.imports_are_done()
        if text := _information(action, words):
            print(text, flush=True)
            return 0
        options, options_files = _start_petsc(action, words)
        comm = mpi_comm()
        stopping.watch_pipe()
        _show_warnings_once(comm.rank)
        database = Database()
        database.refuse_misspelt()
        return _run(Job(action, database.read(Settings()), options, options_files, comm))
    except WaveError as error:
        if stopping.pipe_is_closed():  # PETSc could not print a monitor's line
            return stopping.PIPE_STATUS
        if comm is None or comm.rank == 0:
            print(f"cwave: error: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:
        stopping.silence_output()
        return stopping.PIPE_STATUS
    except stopping.Stopped as stop:  # the ranks may be anywhere in their shots
        if str(stop):
            print(f"cwave: {stop}", file=sys.stderr, flush=True)
        if comm is not None and comm.size > 1 and not stop.is_collective:
            time.sleep(0 if str(stop) else 1)  # for the first rank's message
            comm.Abort(stop.status)
        return stop.status
    except (Exception, KeyboardInterrupt) as error:  # perhaps on this rank alone
        if stopping.pipe_is_closed():
            return stopping.PIPE_STATUS
        is_interrupt = isinstance(error, KeyboardInterrupt)
        words = ["interrupted"] if is_interrupt else ["error:", f"{type(error).__name__}: {error}"]
        print("cwave:", *words, file=sys.stderr, flush=True)
        if comm is not None and comm.size > 1:
            comm.Abort(1)
        return 130 if is_interrupt else 1


def _start_petsc(action: str | None, words: list[str]) -> tuple[Options, list[Path]]:
    """Start PETSc, and return all options and the files that they came from.

    We read the options files ourselves, as PETSc stumbles over the ways in which people save them.
    """
    import petsc4py

    files: list[Path] = []
    try:
        if action not in _COMMANDS:
            hint = suggestion(action or "", [*filter(None, _COMMANDS), "compile", "options"])
            raise InputError(
                f"There is no command '{action}'.{hint} A file goes after -options_file."
            )
        options = parse_options(words, "The command line", files)
    except InputError:
        petsc4py.init(sys.argv[:1])
        if mpi_comm().rank > 0:
            raise SystemExit(2) from None
        raise
    # We report unused options ourselves, and not after an error.
    petsc4py.init([sys.argv[0], *as_words({"options_left": "0"} | options)])
    inherited = {k: v for k, v in _environment_options(files).items() if k not in options}
    return inherited | options, files


def _environment_options(files: list[Path]) -> Options:
    """The options that PETSc took from PETSC_OPTIONS and .petscrc. Extends `files`."""
    lines = [f"-options_file {name}" for name in ("~/.petscrc", ".petscrc", "petscrc")]
    for line in [*lines, os.environ.get("PETSC_OPTIONS", "")]:
        with contextlib.suppress(InputError):
            parse_options(split_words(line, "PETSC_OPTIONS"), "PETSC_OPTIONS", files)
    database = Database()
    found = database.peek("")
    # The listing cuts a value at its spaces, and ours may be paths.
    found |= {name: database.text(name) or "" for name in found if name.startswith("wave_")}
    # It also takes the -x in a formula "1 -x" for an option.
    pieces = {word.lower() for value in found.values() for word in value.split()[1:]}
    found = {name: value for name, value in found.items() if f"-{name}" not in pieces}
    return {
        name: value or None
        for name, value in found.items()
        if name != "options_left" and not name.startswith("options_file")
    }


def _run(job: Job) -> int:
    if job.command == "steady" or (job.command is None and job.settings.steady):
        settings = dataclasses.replace(job.settings, steady=True)
        job = dataclasses.replace(job, command="steady", settings=settings)
    if job.command is None and job.settings.data:
        job = dataclasses.replace(job, command="fit")
    _refuse_foreign_options(job.command, job.settings)
    run, files = _SURVEY if job.command is None and job.settings.shots else _COMMANDS[job.command]
    with OutputFolder(job, files) as folder, watched(wants_progress()):
        status = run(job, folder)
    if status == 0:
        folder.warn_of_leftovers(contents for _, contents in (*_COMMANDS.values(), _SURVEY))
    names = unused(name for name in job.options if not name.startswith(_READ_LAST))
    if names and status == 0:
        warn(unused_message(names))
    return status


def _refuse_foreign_options(action: str | None, settings: Settings) -> None:
    """Refuse the options of another command, and those of surveys in a single run."""
    is_survey = settings.shots or settings.data or action in ("fit", "migrate", "invert")
    if is_survey and action != "steady":
        settings.refuse(["steady"], "in a survey")
    for owner, options in OWN_OPTIONS.items():
        for option in options:
            if not settings.has(option.name):
                continue
            if option not in OWN_OPTIONS[action]:
                command = f"cwave {owner or '-wave_shots'}"
                raise InputError(f"-wave_{option.name} belongs to the command `{command}`.")
            if option.name in HEATING_OPTIONS:
                if not settings.steady:
                    raise InputError(
                        f"-wave_{option.name} is for a steady state. Add -wave_steady."
                    )
            elif not (
                is_survey or action in ("modes", "converge") or option.name in ("compare", "sweep")
            ):
                raise InputError(f"-wave_{option.name} belongs to a survey. Add -wave_shots.")


def _show_warnings_once(rank: int) -> None:
    seen = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        if rank == 0 and str(message) not in seen:
            seen.add(str(message))
            say(f"cwave: warning: {message}", sys.stderr)

    warnings.showwarning = show


def _options_files() -> str:
    lines = [f"In {options_folder()}; -options_file finds them by name from any folder:"]
    for file in sorted(options_folder().glob("*.opts")):
        comment = [
            line[1:] for line in file.read_text("utf-8").splitlines() if line.startswith("#")
        ]
        lines.append(f"  {file.name:24}{''.join(comment).split('. ')[0].rstrip('.')}")
    return "\n".join(lines)

"""A call from Python as a job, so that it can take the command's options for meshes and files."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from typing import Any

from ..errors import InputError, warn
from ..parallel.runtime import AnyComm, keep_communicator, mpi_comm
from ..problem.fields import FIELDS, SampledFunction
from ..problem.problem import Problem
from ..settings.database import Database, applied_options
from ..settings.keywords import GivenOptions, option_words
from ..settings.table import OUTPUT_OPTIONS, SOLVER_OPTIONS, Settings
from .inputs.case import Case, case_of_problem
from .inputs.job import Job
from .outputs.stopping import own_signals

_WITHOUT_FOLDER = ("output", "pictures", "nifti", "trace_interval", "snapshots")


@contextlib.contextmanager
def called(
    problem: Problem, options: GivenOptions, keywords: dict[str, Any], comm: AnyComm,
    names: Collection[str],
) -> Iterator[tuple[Job, Case]]:  # fmt: skip
    """Apply a call's options, of which it reads those of these `names`. Collective.

    The command's own options count only if the call itself spells them out. On the program's
    command line or in an options file, they may be meant for the program or for the command.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"The solver takes a Problem, not {type(problem).__name__}.")
    if sampled := [x for x in FIELDS if isinstance(getattr(problem, x), SampledFunction)]:
        warn(
            f"The {sampled[0]} of this loaded problem was a function, of which only the values at "
            "the nodes were stored, so the result may differ. Give it anew, by problem.replace."
        )
    comm = mpi_comm(comm)
    if comm == mpi_comm():  # any other is the caller's to free
        keep_communicator(comm)
    spelt = {x.lstrip("-").partition("=")[0].lower() for x in option_words(options, keywords)}
    with applied_options(options, keywords, comm) as given:
        Database().refuse_misspelt()
        read = {name for name in names if name in SOLVER_OPTIONS or f"wave_{name}" in spelt}
        settings = Database().read(Settings(), read)
        if settings.output is None:
            of_files = (name for name in OUTPUT_OPTIONS if name not in _WITHOUT_FOLDER)
            settings.refuse(of_files, "without a folder to write to, which `output` names")
        job = Job(None, settings, given, [], comm, is_command=False)
        with own_signals() if settings.output else contextlib.nullcontext():
            yield job, case_of_problem(problem, settings, comm)

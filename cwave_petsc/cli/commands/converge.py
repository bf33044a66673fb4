"""`cwave converge`: the errors and the orders of one problem on ever finer meshes."""

from __future__ import annotations

import dataclasses

from ...jobs.inputs.case import make_case, read_times
from ...jobs.inputs.job import Job
from ...jobs.outputs.folder import Contents, OutputFolder
from ...jobs.outputs.report import print_rows
from ...parallel.progress import say
from ...parallel.runtime import on_first_rank
from ...settings.table import StudySettings
from ...settings.variants import variant_options
from ...solver.setup import changed_problem
from ...studies.converge import Study
from ...studies.convergence import FIGURES, TABLES

FILES = Contents((*TABLES, *FIGURES))
_OF_ONE_RUN = (
    "steady", "receivers", "receiver_line", "trace_formats", "trace_interval", "hdf5", "snapshots",
    "animation", "checkpoint_seconds", "checkpoint_steps", "restart",
)  # fmt: skip


def converge(job: Job, folder: OutputFolder) -> int:
    comm, names = job.comm, job.settings.compare or ()
    job.settings.refuse(_OF_ONE_RUN, "in cwave converge, which measures the field at the end time")
    job.settings.refuse(["accuracy"], "in cwave converge, as it would choose the mesh")
    variants = on_first_rank(comm, lambda: {name: variant_options(name) for name in names})
    folder.protect_variants(variants.values())
    case = make_case(job.settings, comm)
    if (times := read_times(case, comm)) is not None:
        case.problem = case.problem.replace(end_time=float(times[-1]))
    case.problem = changed_problem(case.problem, case.settings)
    fields = dataclasses.fields(StudySettings)
    settings = StudySettings(**{one.name: getattr(case.settings, one.name) for one in fields})
    study = Study(case.problem_on, case.problem.mesh, settings, comm)
    study.plan({name: options for name, (options, _) in variants.items()}, times)
    folder.take()

    def show(line: str) -> None:
        if comm.rank == 0:
            say(line)

    against = "the exact solution" if study.is_exact else "the next level"
    when = f"{case.problem.end_time:g} {case.labels[1]}".strip()
    errors = f"at t = {when}, against {against}"
    print_rows(comm, {"problem": case.name, **case.readings, "errors": errors})
    study.run(show).save(folder.path, pictures=case.settings.pictures)
    show(f"\nresults in {folder.path}")
    return 0

"""What -wave_view, -wave_view_solution and the monitor options print or write."""

from __future__ import annotations

import os
from pathlib import Path

import numpy as np

from ..accuracy.measure import in_words
from ..compact.run.time_loop import CompactRun
from ..errors import InputError
from ..parallel.grid import Grid, create_dmda, partition, reading, writing
from ..parallel.runtime import MPI, PETSc, on_first_rank, petsc_errors_as
from ..problem.checks import format_shape
from ..results.resampling import to_problem_mesh
from ..results.state import RunState
from ..settings.table import SolverSettings
from .explicit_run import ExplicitRun


def check_viewers(comm: MPI.Comm, settings: SolverSettings) -> None:
    """Refuse a bad viewer now. It would otherwise fail after the run, and on one rank alone."""
    for name, value in (("view", settings.view), ("view_solution", settings.view_solution)):
        if not value:
            continue
        kind, _, rest = value.partition(":")
        known = ["", "ascii"]
        if name == "view_solution":
            known += ["binary", "vtk", "draw"] + ["hdf5"] * PETSc.Sys.hasExternalPackage("hdf5")
        if kind not in known:
            raise InputError(
                f"-wave_{name} cannot use the viewer '{kind}'. Give TYPE:FILE, where this PETSc "
                f"has the types {', '.join(known[1:])}."
            )
        file = rest.partition(":")[0]
        if kind == "vtk" and not file.endswith((".vts", ".vtr")):
            raise InputError("A VTK file of a DMDA must end in .vts or .vtr, as in vtk:u.vts.")
        if file and not on_first_rank(comm, lambda file=file: _can_write(Path(file))):  # type: ignore[misc]
            raise InputError(f"-wave_{name} cannot write {file}. Choose a folder that allows it.")


def _can_write(file: Path) -> bool:
    return not file.is_dir() and os.access(file if file.exists() else file.parent, os.W_OK)


def print_monitors(run: CompactRun | ExplicitRun, settings: SolverSettings, prefix: str) -> None:
    if not (settings.monitor or settings.energy_monitor):
        return
    comm, start = run.grid.comm, f"{run.step_number:5d} {prefix}wave time {run.time:.6g}"
    if settings.monitor:
        PETSc.Sys.Print(f"{start} iterations {run.record.iterations[-1]}", comm=comm)
    if settings.energy_monitor:
        energy = run.energy()
        PETSc.Sys.Print(f"{start} energy {energy.value:.15e} defect {energy.defect:.2e}", comm=comm)


def view_by_option(state: RunState, prefix: str, specification: str) -> None:
    """View the run as the value of -wave_view says: on stdout, or in ascii:FILE."""
    file = [*specification.split(":"), ""][1]
    if not file:
        return view_run(state, prefix, None)
    viewer = PETSc.Viewer().createASCII(file, comm=state.grid.comm)
    view_run(state, prefix, viewer)
    viewer.destroy()


def view_run(state: RunState, prefix: str, viewer: PETSc.Viewer | None) -> None:
    plan, problem, grid, method = state.plan, state.plan.problem, state.grid, state.summary()
    viewer = viewer or PETSc.Viewer.STDOUT(grid.comm)
    lines = [
        f"scheme: {method.scheme}, sigma = {method.sigma:g}",
        f"stepping: {method.stepping}" + ", watched for growth" * state.is_watched,
        f"B_h^-1 by {method.inverse}",
        f"mesh: {format_shape(problem.mesh.cells)} cells, "
        f"{'uniform' if grid.mesh.is_uniform else 'non-uniform'}, "
        f"on {format_shape([len(along) for along in grid.counts])} ranks",
        f"computed on: {format_shape(method.nodes)} nodes, with a {method.sampling} medium",
        f"absorbing sides: {', '.join(problem.absorb) or 'none'}, "
        f"with a PML of {plan.pml_cells.max()} cells",
        f"rigid sides: {', '.join(problem.rigid) or 'none'}, "
        f"periodic axes: {', '.join(problem.periodic) or 'none'}",
        f"steps: {state.step_number} taken of {plan.schedule.steps}, "
        f"time step {plan.schedule.largest_step:g}, CFL limit {plan.limit:g}",
        f"sources: {len(problem.sources)}, receivers: {len(problem.receivers)}",
        f"initial guess: {plan.choices.guess}, iterations so far: {sum(state.record.iterations)}",
    ]
    if plan.choices.accuracy and len(problem.receivers):
        lines.append(f"accuracy: {plan.choices.accuracy:g}, of {in_words(state.accuracy_after)}")
    label = f"({prefix}) " if prefix else ""
    viewer.printfASCII(f"WaveSolver Object: {label}{grid.comm.size} MPI processes\n")
    viewer.pushASCIITab()
    for line in lines:
        viewer.printfASCII(line.replace("%", "%%") + "\n")
    if ksp := state.ksp():
        ksp.view(viewer)
    viewer.popASCIITab()


def view_field(state: RunState, viewer: PETSc.Viewer | None, prefix: str) -> None:
    """View the field on a DMDA with coordinates. Without a viewer, -wave_view_solution has one."""
    grid, domain, vector = state.grid, state.domain, state.field()
    mesh = domain.problem.mesh
    dm = create_dmda(mesh.shape, grid.comm)
    shown = Grid(dm, mesh)
    try:
        dm.setUniformCoordinates()
        points = writing(dm.getCoordinates()).reshape((mesh.dim, *shown.shape), order="F")
        coordinates = np.ix_(*(x[part] for x, part in zip(mesh.nodes, shown.box, strict=True)))
        points[...] = np.broadcast_arrays(*coordinates)
        del points
        field = shown.vector()
        to_problem_mesh(grid, domain, partition(shown.counts)).forward(
            reading(vector), writing(field)
        )
        field.setName("u")
        with petsc_errors_as(InputError, "Cannot view the solution"):
            if viewer is None:
                field.setOptionsPrefix(prefix or None)
                field.viewFromOptions("-wave_view_solution")
            else:
                field.view(viewer)
    finally:
        shown.destroy()
        dm.destroy()

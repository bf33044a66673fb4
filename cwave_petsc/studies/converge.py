"""`converge`: a problem on ever finer meshes, by one or several schemes and solvers."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, warn
from ..parallel.runtime import MPI, AnyComm, mpi_comm, on_first_rank
from ..problem import checks, fields
from ..problem.medium import on_mesh
from ..problem.mesh import Mesh
from ..problem.problem import Problem
from ..settings.database import Database, applied_options, temporary_options, unused, unused_message
from ..settings.files import Options
from ..settings.keywords import GivenOptions, names_in, with_keywords
from ..settings.table import OPTIONS, StudySettings
from ..settings.variants import variant_options
from ..solver.setup import changed_problem
from ..solver.vec_fields import vecs_of
from .convergence import Convergence, table_lines
from .levels import Ladder, Level, nested_meshes

SIDES = ("absorb", "rigid", "periodic")
_USUAL_NORMS = ("l2", "max", "energy")
_NO_USE = {
    "accuracy": "it would choose the mesh",
    "verify": "the study measures the errors",
    "refine_until_met": "it would choose the mesh",
    "maps": "only the last field is measured",
}


@with_keywords(name for name in names_in(StudySettings) if name not in (*_NO_USE, "accuracy_after"))
def converge(
    problem: Problem, levels: int = 4, options: GivenOptions = "", *, steps: int | None = None,
    times: ArrayLike | None = None, comm: AnyComm = None, **keywords: Any,
) -> Convergence:  # fmt: skip
    """Measure the orders of convergence, by halving h and τ from level to level. Collective.

    The error e is taken at the end time, against the problem's `exact`. Without one it is taken
    against the next level, so the last level has none. With δ̄ for a backward difference quotient,
    s̄_t for the mean of the last two time levels, and d for the density, the norms are:

        l2 = √(Σ h_1…h_n·e²),  max = max |e|,  energy = √(‖√(ρ/d) δ̄_t e‖² + Σ a_k²‖δ̄_k s̄_t e/√d‖²)

    Graded meshes and steps keep their grading, a PML keeps its thickness, and arrays are
    interpolated. Every rank holds the whole field.

    Args:
        problem: The problem, on the mesh of the coarsest level.
        levels: The number of runs of each variant, 2 or more.
        options: A command line or a dict, as for `solve`. `compare=["product", "additive+cg"]`
            names several variants, `norms` picks the norms, and `time_grading` grades τ.
        steps: The coarsest level's number of time steps. By default it is the least for which
            every level is within 0.9 of its CFL limit.
        times: In place of `steps`, the coarsest level's time levels, from 0 to the end time.
        comm: PETSc's or mpi4py's communicator; by default PETSc's world.

    Returns:
        The Convergence, with `errors["max"]` and `orders["max"]`, its table and its figures.

    Raises:
        InputError: For bad input or options, a step over the CFL limit, or too little memory.
        SolveError: If a linear solve fails, or a run blows up.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"converge takes a Problem, not {type(problem).__name__}.")
    for name in vecs_of(problem):
        raise InputError(f"converge refines the mesh, and {name} is a Vec on one. Give a function.")
    comm = mpi_comm(comm)
    with applied_options(options, keywords, comm):
        Database().refuse_misspelt()
        settings = Database().read(StudySettings(levels=levels, steps=steps))
        changed = changed_problem(problem, settings)
        if sides := [name for name in SIDES if getattr(changed, name) != getattr(problem, name)]:
            changed = without_exact(changed, f"-wave_{sides[0]}")
        names = settings.compare or ()
        variants = on_first_rank(comm, lambda: {name: variant_options(name)[0] for name in names})
        study = Study(functools.partial(on_mesh, changed), changed.mesh, settings, comm)
        study.plan(variants, times)
        return study.run()


def without_exact(problem: Problem, option: str) -> Problem:
    """The problem without its exact solution, which this option has made wrong."""
    if problem.exact is not None:
        warn(
            f"{option} changes the problem, so its exact solution no longer holds and is not used."
        )
    return problem.replace(exact=None)


class Study:
    """A convergence study of the problem that `problem_on` puts on any mesh. It is collective."""

    def __init__(
        self, problem_on: Callable[[Mesh], Problem], mesh: Mesh, settings: StudySettings,
        comm: MPI.Comm,
    ) -> None:  # fmt: skip
        count = checks.count("The number of levels", settings.levels, 2)
        self._problems = list(map(problem_on, nested_meshes(mesh, count, comm)))
        self._settings, self._comm = settings, comm
        self._ladders: list[tuple[Ladder, Options]] = []
        self.is_exact = self._problems[0].exact is not None
        for name in fields.FIELDS if self.is_exact else ():
            if hasattr(getattr(self._problems[0], name), "mesh"):
                warn(
                    f"{name} is an array, which the finer levels interpolate, so the errors "
                    "against the exact solution may stop falling. Give it as a function."
                )

    def plan(self, variants: Mapping[str, Options], times: ArrayLike | None) -> None:
        """Plan every variant before any runs, so that bad input is refused at once."""
        if times is not None and self._settings.time_grading:
            raise InputError("Give the time levels or -wave_time_grading, not both.")
        levels = None if times is None else np.array(checks.increasing("The time levels", times, 2))
        for name, options in (variants or {"": {}}).items():
            for option in (*SIDES, "end_time", "absorb_cells"):
                if f"wave_{option}" in options:
                    raise InputError(
                        f"{name} sets -wave_{option}, but the variants must share one problem."
                    )
            with temporary_options(options):
                own = Database().read(self._settings)
                for option, reason in _NO_USE.items():
                    if getattr(own, option) != OPTIONS[option].default:
                        raise InputError(
                            f"-wave_{option} has no use in a convergence study, as {reason}. "
                            "Drop it."
                        )
                ladder = Ladder(name, self._problems, self._comm)
                ladder.plan(own, levels)
            self._ladders.append((ladder, options))

    def run(self, show: Callable[[str], None] = lambda line: None) -> Convergence:
        """Run all levels of all variants, and `show` each line of the table once it is known."""
        norms = tuple(dict.fromkeys(self._settings.norms or _USUAL_NORMS))
        found: dict[str, list[Level]] = {}
        for ladder, options in self._ladders:
            levels = found[ladder.name] = []
            show("\n".join(["", *table_lines(ladder.name, levels, norms)]))
            with temporary_options(options):
                for level in ladder.levels():
                    levels.append(level)
                    show(table_lines(ladder.name, levels, norms)[-1])
                if left := unused(options):
                    warn(unused_message(left))
        return Convergence(found, norms, self.is_exact, self._comm, problem=self._problems[0])

"""The base of our Python contexts, which lets a program end without destroying them.

petsc4py 3.18 frees forgotten objects after the interpreter has gone, and crashes on those of a
Python type. So the ones that are alive at exit get one more reference, and are never freed.
"""

from __future__ import annotations

import atexit
import ctypes
from collections import Counter

from ...parallel.runtime import PETSc, call_petsc

_alive: Counter[int] = Counter()


def note_alive(owner: PETSc.Object) -> None:
    _alive[owner.handle] += 1


def note_gone(owner: PETSc.Object) -> None:
    _alive[owner.handle] -= 1
    if _alive[owner.handle] <= 0:
        del _alive[owner.handle]


@atexit.register
def _leak_live_objects() -> None:
    if _alive and not PETSc.Sys.isFinalized():
        for handle in _alive:
            call_petsc("PetscObjectReference", ctypes.c_void_p(handle))


class Context:
    """A context of a Python-type PETSc object. The vectors in `work` are destroyed with it."""

    work: tuple[PETSc.Vec, ...] = ()

    def create(self, owner: PETSc.Object) -> None:
        note_alive(owner)

    def reset(self, owner: PETSc.Object) -> None:
        for vector in self.work:
            vector.destroy()
        self.work = ()

    def destroy(self, owner: PETSc.Object) -> None:
        self.reset(owner)
        note_gone(owner)


def context_of(solver: PETSc.KSP | PETSc.PC) -> object:
    return solver.getPythonContext() if solver.getType() == "python" else None


def describe(viewer: PETSc.Viewer, *lines: str) -> None:
    if viewer.getType() == "ascii":
        for line in lines:
            viewer.printfASCII(f"  {line}\n")


def reason_name(reasons: type, code: int) -> str:
    """The name of a KSP's or a SNES's converged reason, from its class of `reasons`."""
    names = {value: name for name, value in vars(reasons).items() if name.isupper()}
    return names.get(code, str(code))

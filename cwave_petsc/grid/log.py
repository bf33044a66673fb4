"""Our events and stages in -log_view."""

import functools
from contextlib import AbstractContextManager, nullcontext

from ..runtime import PETSc
from ..threads import is_helper

_EVENTS = (
    "WaveStep", "WaveRHS", "WaveStencil", "WaveLineSweep", "WaveLineSolve", "WaveCarries",
    "WaveDST", "WaveModeSolve", "WaveTranspose", "WaveAbsorb", "WaveUpdate", "WaveAssemble",
    "WaveLeap", "WaveWarp", "WaveResample",
)  # fmt: skip
_STAGES = ("Wave set-up", "Wave steps")
_flops_of_helpers: list[float] = []  # which may not call PETSc


@functools.cache
def _registered() -> dict[str, AbstractContextManager[object]]:
    # All at once, since -log_view needs the same ones in the same order on every rank.
    events = {name: PETSc.Log.Event(name) for name in _EVENTS}
    return events | {name: PETSc.Log.Stage(name) for name in _STAGES}


def logged(name: str) -> AbstractContextManager[object]:
    """The event or the stage, for a `with` block."""
    return nullcontext() if is_helper() else _registered()[name]


def count_flops(flops: float) -> None:
    _flops_of_helpers.append(flops)
    while _flops_of_helpers and not is_helper():
        PETSc.Log.logFlops(_flops_of_helpers.pop())

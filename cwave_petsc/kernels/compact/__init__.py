"""The loops of the paper's schemes, which Numba compiles.

Import them as whole modules from here. Each is then loaded at its first use, so that a run on the
explicit path does not wait for Numba.
"""

import functools
import importlib
from typing import TYPE_CHECKING

from ...lazy import OnFirstUse

__all__ = [
    "denormals", "lanes", "modes", "pml", "points", "stencil", "sweep", "tridiagonal", "updates",
    "wide",
]  # fmt: skip

if TYPE_CHECKING:
    from . import denormals, lanes, modes, pml, points, stencil, sweep, tridiagonal, updates, wide
else:
    for _name in __all__:
        _load = functools.partial(importlib.import_module, f"{__name__}.{_name}")
        globals()[_name] = OnFirstUse(_load)

"""Modules that are imported at their first use."""

import contextlib
import gc
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """A large library leaves no garbage as it loads, so the collector need not look for any."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class OnFirstUse:
    def __init__(self, load: Callable[[], ModuleType]) -> None:
        self._load = load

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # probes by inspect, pytest and the like
            raise AttributeError(name)
        value = getattr(self._load(), name)
        setattr(self, name, value)
        return value

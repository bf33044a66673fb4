"""Optional libraries, which only some formats need, and their errors."""

import contextlib
import importlib
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType

from ..errors import InputError


def library(name: str, purpose: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name}, which is not installed. Install it with: "
            f"{shlex.quote(sys.executable)} -m pip install {name}"
        ) from None


@contextlib.contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """Turn a library's error on a damaged file, of whatever type, into an InputError."""
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {path} as {kind}: {error or type(error).__name__}. It may be cut short, "
            "open in another program, or in another format (for a model, see -wave_model_format)."
        ) from None

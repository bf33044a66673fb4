"""The libraries that only some formats need."""

import contextlib
import importlib
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..errors import InputError


def library(name: str, purpose: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"{purpose} needs {name}, which is not installed. Install it with: "
            f"{shlex.quote(sys.executable)} -m pip install {name}"
        ) from None


@contextlib.contextmanager
def reading_as(path: Path, kind: str) -> Iterator[None]:
    """Each library has its own ways to fail on a damaged file."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"Cannot read {path} as {kind}: {error or type(error).__name__}. It may be cut short, "
            "open in another program, or in another format (for a model, see -wave_model_format)."
        ) from None

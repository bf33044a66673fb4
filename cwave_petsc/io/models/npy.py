"""NumPy's .npy files."""

import tokenize
from pathlib import Path
from typing import IO

import numpy as np

from ...errors import InputError
from .stored import Format, Request, Stored, begins_with

DAMAGE = (ValueError, OverflowError, EOFError, SyntaxError, TypeError, tokenize.TokenError)


def read_header(file: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    return read(file)


def mapped(path: Path, start: int = 0) -> np.ndarray:
    try:
        with path.open("rb") as file:
            file.seek(start)
            shape, is_fortran, dtype = read_header(file)
            offset = file.tell()
        dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype  # a mask
        if dtype.kind not in "iuf":
            raise InputError(f"{path} holds {dtype} values. Save it as real numbers.")
        return np.asarray(np.memmap(path, dtype, "r", offset, shape, "F" if is_fortran else "C"))
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(
            f"Cannot read {path} as a NumPy array: {error}. It may be cut short."
        ) from None


def _open(request: Request) -> Stored:
    return Stored(mapped(request.path).squeeze(), ".npy", is_mapped=True)


FORMAT = Format(_open, begins_with(b"\x93NUMPY"), (".npy",))

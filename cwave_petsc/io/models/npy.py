"""NumPy's .npy and .npz."""

import struct
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...grid.memory import available_memory
from .stored import Request, Stored, require_real
from .variables import Variable, from_variables, in_memory

_BROKEN = (ValueError, OverflowError, EOFError, SyntaxError, TypeError, tokenize.TokenError)


def _header(file: object) -> tuple[tuple[int, ...], bool, np.dtype]:
    formats = np.lib.format
    is_first_version = formats.read_magic(file) == (1, 0)
    read = formats.read_array_header_1_0 if is_first_version else formats.read_array_header_2_0
    return read(file)


def _mapped(path: Path, start: int = 0) -> np.ndarray:
    try:
        with path.open("rb") as file:
            file.seek(start)
            shape, is_fortran, dtype = _header(file)
            offset = file.tell()
        require_real(path, dtype)
        return np.asarray(np.memmap(path, dtype, "r", offset, shape, "F" if is_fortran else "C"))
    except InputError:
        raise
    except _BROKEN as error:
        raise InputError(
            f"Cannot read {path} as a NumPy array: {error}. It may be cut short."
        ) from None


def open_npy(request: Request) -> Stored:
    return Stored(_mapped(request.path).squeeze(), ".npy", is_mapped=True)


def _member(path: Path, archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray | None:
    """A compressed one cannot be mapped, so every rank reads all of it."""
    shape, _, dtype = _header(archive.open(member))
    if dtype.kind not in "iufUS" or 0 in shape:
        return None
    if member.compress_type == zipfile.ZIP_STORED and dtype.kind in "iuf" and shape:
        with path.open("rb") as file:
            file.seek(member.header_offset + 26)
            start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
        return _mapped(path, start)
    if np.prod(shape, dtype=float) * dtype.itemsize > available_memory() / 4:
        raise InputError(f"{path} is too large to unpack in memory. Save it as .npy.")
    return np.lib.format.read_array(archive.open(member))


def open_npz(request: Request) -> Stored:
    path = request.path
    variables: dict[str, Variable] = {}
    texts = {}
    try:
        with zipfile.ZipFile(path) as archive:
            if "[Content_Types].xml" in archive.namelist():
                raise InputError(f"{path} is a spreadsheet. Save it as CSV.")
            for member in archive.infolist():
                values = _member(path, archive, member) if member.filename[-4:] == ".npy" else None
                if values is not None and values.dtype.kind in "US":
                    texts[member.filename[:-4]] = values
                elif values is not None:
                    variables[member.filename[:-4]] = in_memory(values)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, struct.error, OSError, RuntimeError, *_BROKEN) as error:
        raise InputError(f"Cannot read {path} as an .npz file: {error}.") from None
    return from_variables(request, variables, texts, ".npz", is_mapped=True)

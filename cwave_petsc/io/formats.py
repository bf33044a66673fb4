"""The formats of a model file. Each gives an array in the file's own order, mapped if it can be."""

import re
import struct
import zipfile
import zlib
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..grid.memory import available_memory

FORMATS = ("raw", "npy", "npz", "segy", "petsc", "text")
_VEC_CLASS_ID = 1211214
_FOREIGN = {b"\x89HDF": "HDF5", b"CDF\x01": "NetCDF", b"\x1f\x8b\x08": "gzip", b"MATLAB": "MATLAB"}


def detect_format(path: Path) -> str:
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"The model {path} is empty.")
    for mark, name in _FOREIGN.items():
        if head.startswith(mark):
            raise InputError(
                f"{path} is a {name} file, which we do not read. Save its array as .npy."
            )
    if head.startswith(b"\x93NUMPY"):
        return "npy"
    if head.startswith(b"PK\x03\x04"):
        return "npz"
    if head.startswith((struct.pack(">i", _VEC_CLASS_ID), struct.pack(">q", _VEC_CLASS_ID))):
        return "petsc"
    suffixes = {".sgy": "segy", ".segy": "segy", ".npy": "npy", ".npz": "npz"}
    suffixes |= dict.fromkeys((".txt", ".csv", ".tsv"), "text")
    letters = head.replace(b"\0", b"")
    is_text = len(re.findall(rb"[\s\d.,;+-]", letters)) > 0.75 * len(letters) > 0
    return suffixes.get(path.suffix.lower(), "text" if is_text else "raw")


def open_npy(path: Path, start: int = 0) -> np.ndarray:
    try:
        with path.open("rb") as file:
            file.seek(start)
            is_first_version = np.lib.format.read_magic(file) == (1, 0)
            read = (
                np.lib.format.read_array_header_1_0
                if is_first_version
                else np.lib.format.read_array_header_2_0
            )
            shape, is_fortran, dtype = read(file)
            offset = file.tell()
        _require_real(path, dtype)
        return np.memmap(path, dtype, "r", offset, shape, "F" if is_fortran else "C")
    except InputError:
        raise
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"Cannot read {path} as a NumPy array: {error}. It may be cut short."
        ) from None


def _require_real(path: Path, dtype: np.dtype) -> None:
    if dtype.kind not in "iuf":
        raise InputError(f"{path} holds {dtype} values. Save the speeds as real numbers.")


def open_npz(path: Path, key: str | None) -> np.ndarray:
    """A compressed member cannot be mapped, so every rank reads all of it."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            key = names[0] if key is None and len(names) == 1 else key
            if key not in names:
                raise InputError(
                    f"{path} holds the arrays {', '.join(names) or '(none)'}. Choose the speeds "
                    "with -wave_model_key."
                )
            member = archive.getinfo(f"{key}.npy")
            if member.compress_type != zipfile.ZIP_STORED:
                if member.file_size > available_memory() / 2:
                    raise InputError(f"{path} is too large to unpack in memory. Save it as .npy.")
                values = np.lib.format.read_array(archive.open(member))
                _require_real(path, values.dtype)
                return values
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, EOFError) as error:
        raise InputError(f"Cannot read {path} as an .npz file: {error}.") from None
    with path.open("rb") as file:
        file.seek(member.header_offset + 26)
        start = member.header_offset + 30 + sum(struct.unpack("<HH", file.read(4)))
    return open_npy(path, start)


def open_petsc(path: Path) -> np.ndarray:
    """The values of one Vec, flat, as VecView writes them with 32- or 64-bit indices."""
    size = path.stat().st_size
    with path.open("rb") as file:
        head = file.read(16).ljust(16, b"\0")
    for layout in (">ii", ">qq", ">iq"):
        class_id, count = struct.unpack_from(layout, head)
        offset = struct.calcsize(layout)
        if class_id == _VEC_CLASS_ID and count > 0 and size - offset in (4 * count, 8 * count):
            return np.memmap(path, f">f{(size - offset) // count}", "r", offset)
    raise InputError(
        f"{path} does not hold exactly one real PETSc Vec. Write the speeds alone, with VecView."
    )

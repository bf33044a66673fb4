"""Every format of a model, and how a file tells its own."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from . import fortran, hdf5, matlab, netcdf, npy, petsc, raw, rsf, seismic, text
from .stored import Request, Stored


class Head(NamedTuple):
    path: Path
    size: int
    start: bytes


class Format(NamedTuple):
    open: Callable[[Request], Stored]
    is_in: Callable[[Head], object]
    suffixes: tuple[str, ...] = ()  # for a file whose content tells nothing, as a damaged one's
    options: tuple[str, ...] = ()  # of those that only some formats take


def _begins(*marks: bytes) -> Callable[[Head], bool]:
    return lambda head: head.start.startswith(marks)


def _is_netcdf(head: Head) -> bool:
    marks = (b"_NCProperties", b"_Netcdf4", b"netCDF dimension")
    is_fourth = head.start.startswith(hdf5.MARK) and any(mark in head.start for mark in marks)
    return is_fourth or head.start.startswith(netcdf.MARKS)


def _is_hdf5(head: Head) -> bool:
    return any(head.start[at:].startswith(hdf5.MARK) for at in (0, 512, 1024, 2048))


def _is_text(head: Head) -> bool:
    letters = head.start[:4096].replace(b"\0", b"")
    if len(re.findall(rb"[\s\d.,;+-]", letters)) > 0.75 * len(letters) > 0:
        return True
    lines = re.findall(rb"\d[ \t]*[\r\n]", letters)
    return len(lines) > 2 and not re.search(rb"[\x00-\x08\x0e-\x1f]", head.start[:4096])


FORMATS = {
    "npy": Format(npy.open_npy, _begins(b"\x93NUMPY"), (".npy",)),
    "npz": Format(npy.open_npz, _begins(b"PK\x03\x04"), (".npz",), ("key",)),
    "petsc": Format(petsc.open_petsc, _begins(*petsc.MARKS)),
    "matlab": Format(matlab.open_matlab, _begins(matlab.MARK), (".mat",), ("key",)),
    "netcdf": Format(netcdf.open_netcdf, _is_netcdf, (".nc",), ("key",)),
    "hdf5": Format(hdf5.open_hdf5, _is_hdf5, (".h5", ".hdf5"), ("key",)),
    "rsf": Format(rsf.open_rsf, lambda head: rsf.is_rsf(head.start)),
    "segy": Format(
        seismic.open_segy, lambda head: seismic.is_segy(head.start, head.size), (".sgy", ".segy")
    ),
    "fortran": Format(fortran.open_fortran, lambda h: fortran.find_records(h.path), (), ("dtype",)),
    "su": Format(seismic.open_su, lambda h: seismic.su_order(h.path, h.start, h.size), (".su",)),
    "text": Format(text.open_text, _is_text, (".txt", ".csv", ".tsv"), ("key",)),
    "raw": Format(raw.open_raw, lambda head: False, (), ("dtype", "byte_order")),
}
_FOREIGN = {b"\x1f\x8b\x08": "gzip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"\x89PNG": "PNG"}
_FOREIGN |= {b"II*\0": "TIFF", b"MM\0*": "TIFF", b"\xd0\xcf\x11\xe0": "Excel"}


def detect_format(path: Path) -> str:
    with path.open("rb") as file:
        head = Head(path, path.stat().st_size, file.read(2**16))
    if not head.size:
        raise InputError(f"The model {path} is empty.")
    by_content = (name for name, one in FORMATS.items() if one.is_in(head))
    by_name = (name for name, one in FORMATS.items() if path.suffix.lower() in one.suffixes)
    found = next(by_content, None)
    for mark, name in _FOREIGN.items() if found is None else ():
        if head.start.startswith(mark):
            raise InputError(
                f"{path} is a {name} file, which we do not read. Unpack it, or save its array as "
                ".npy."
            )
    return found or next(by_name, "raw")

"""The formats of gathers. To add one, write a file that defines a `Format`, and list it here."""

from pathlib import Path

from ...errors import InputError
from ..models.stored import FileStart
from . import arrays, seg2, segy
from .stored import Format

# Those with a sure mark come first.
FORMATS = {
    ".npy": arrays.NPY,
    ".npz": arrays.NPZ,
    "MATLAB": arrays.MATLAB,
    "NetCDF": arrays.NETCDF,
    "HDF5": arrays.HDF5,
    "SEG-2": seg2.FORMAT,
    "SEG-Y": segy.SEGY,
    "SU": segy.SU,
}


def format_of(path: Path) -> Format | None:
    try:
        start = FileStart.of(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    found = next((one for one in FORMATS.values() if one.recognizes(start)), None)
    return found or (segy.SEGY if path.suffix.lower() in (".sgy", ".segy") else None)

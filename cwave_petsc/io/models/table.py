"""The table of model formats, and the detection of a file's format.

To add a format, write one file in this folder and put its name on a line of `_NAMES`. That name is
then a value of -wave_model_format and of `read_model(format=)`. The file defines `FORMAT`:

    def _open(request: Request) -> Stored:
        values = ...  # an array in the file's own order, best a memory map
        return Stored(values, "Acme grid", is_mapped=True)

    FORMAT = Format(_open, begins_with(b"ACME"), suffixes=(".acme",))

`stored.py` defines these classes, and `petsc.py` is a short example. A reader only reports what
its file states: a `StoredAxis` for each axis, if it has coordinates. `read_model` orders the axes,
converts units and checks the values. A file of several named arrays goes through
`variables.from_contents`, as in `npz.py`.
"""

import importlib
from pathlib import Path

from ...errors import InputError
from .stored import FileStart, Format

# A file has the first format that recognizes it, so the vaguest tests come last.
_NAMES = (
    "npy",
    "npz",
    "petsc",
    "matlab",
    "netcdf",
    "hdf5",
    "rsf",
    "nifti",
    "segy",
    "fortran",
    "su",
    "text",
    "raw",
)
FORMATS: dict[str, Format] = {
    name: importlib.import_module(f".{name}", __package__).FORMAT for name in _NAMES
}
_FOREIGN = {b"\x1f\x8b\x08": "gzip", b"BZh9": "bzip2", b"\xfd7zXZ": "xz", b"\x89PNG": "PNG"}
_FOREIGN |= {b"II*\0": "TIFF", b"MM\0*": "TIFF", b"\xd0\xcf\x11\xe0": "Excel"}


def detect_format(path: Path) -> str:
    """The format's name, by the file's content or else by its suffix. The default is raw."""
    start = FileStart.of(path)
    if not start.size:
        raise InputError(f"The model {path} is empty.")
    if found := next((name for name, one in FORMATS.items() if one.recognizes(start)), None):
        return found
    for mark, name in _FOREIGN.items():
        if start.data.startswith(mark):
            raise InputError(
                f"{path} is a {name} file, which we do not read. Unpack it, or save its array in "
                f"one of the formats {', '.join(FORMATS)}."
            )
    return next((n for n, one in FORMATS.items() if path.suffix.lower() in one.suffixes), "raw")

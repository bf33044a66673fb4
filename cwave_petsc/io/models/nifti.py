"""NIfTI-1 and NIfTI-2, plain or packed, through nibabel. The axes are the scanner's x, y and z."""

import contextlib
import gzip
import io
import zlib

import numpy as np

from ...errors import InputError, warn
from ...grid.memory import available_memory
from ..libraries import library, reading_as
from .stored import FileStart, Format, Request, Stored, StoredAxis, as_typed, even_nodes

_UNITS = {"meter": "m", "micron": "µm"}  # any other is the usual millimetre
_GZIP = b"\x1f\x8b"


def _version(start: FileStart) -> int:
    data = start.data
    if data.startswith(_GZIP):
        with contextlib.suppress(zlib.error):
            data = zlib.decompressobj(31).decompress(data, 1024)
    return 1 if data[344:348] == b"n+1\0" else 2 if data[4:8] == b"n+2\0" else 0


def _open(request: Request) -> Stored:
    nibabel, start = library("nibabel", "Reading NIfTI"), FileStart.of(request.path)
    if not (version := _version(start)):
        raise InputError(
            f"{request.name} has no NIfTI header. Save it as one .nii or .nii.gz file."
        )
    opener = gzip.open if start.data.startswith(_GZIP) else io.open
    with (
        reading_as(request.path, "NIfTI"),
        nibabel.imageglobals.LoggingOutputSuppressor(),
        opener(request.path, "rb") as file,
    ):
        kind = nibabel.Nifti1Image if version == 1 else nibabel.Nifti2Image
        image = kind.from_file_map({"image": nibabel.FileHolder(fileobj=file)}, mmap=False)
        if 8 * np.prod(image.shape, dtype=float) > available_memory() / 2:
            raise InputError(f"{request.name} is too large to read in memory. Crop it.")
        values, header = np.asarray(image.dataobj), image.header
        file.read()  # to its end, where gzip checks its sum
    if values.dtype.kind not in "iuf" or np.prod(values.shape[3:]) > 1:
        raise InputError(f"{request.name} has several values in each voxel. Save one of them.")
    unit = _UNITS.get(header.get_xyzt_units()[0], "mm")
    affine, shape = image.affine, (*values.shape, 1, 1)[:3]
    steps, origin = affine[:3, :3], affine[:3, 3]
    along = np.abs(steps).argmax(axis=0)  # the scanner's axis for each of the file's
    sizes = np.linalg.norm(steps, axis=0)
    is_oblique = len(set(along)) < 3 or not np.allclose(np.abs(steps).max(axis=0), sizes, 1e-6, 0)
    if is_oblique and request.origin is None:
        warn(
            f"{request.name} lies obliquely in the scanner. We take its own three axes, with the "
            "first voxel at 0, so give positions along those."
        )
    if is_oblique or not (header["sform_code"] or header["qform_code"]):
        along, steps, origin = np.arange(3), np.diag(sizes), np.zeros(3)
    axes = []
    for axis, (k, count) in enumerate(zip(along, shape, strict=True)):
        first, step = (as_typed(np.float32(x)) for x in (origin[k], steps[k, axis]))
        if count > 1:
            axes.append(
                StoredAxis("xyz"[k], even_nodes(first, step, count), unit, points_down=True)
            )
    return Stored(values.squeeze(), f"NIfTI-{version}", tuple(axes), is_loaded=True)


FORMAT = Format(_open, _version, (".nii",))

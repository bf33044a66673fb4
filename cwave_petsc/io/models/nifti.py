"""NIfTI-1 and NIfTI-2, plain or packed, through nibabel. The axes are the scanner's x, y and z."""

import contextlib
import gzip
import io
import itertools
import math
import zlib

import numpy as np

from ...errors import InputError, warn
from ...parallel.resources import available_memory
from ...problem.boxes import Box
from ...problem.checks import format_shape
from ..formats import FileStart, library, reading_as
from .stored import ModelFormat, ModelRequest, Stored, StoredAxis, even_nodes

_UNITS = {"meter": "m", "micron": "µm"}  # any other is the usual millimetre
_GZIP = b"\x1f\x8b"


def _version(start: FileStart) -> int:
    data = start.data
    if data.startswith(_GZIP):
        with contextlib.suppress(zlib.error):
            data = zlib.decompressobj(31).decompress(data, 1024)
    return 1 if data[344:348] == b"n+1\0" else 2 if data[4:8] == b"n+2\0" else 0


class _Scaled:
    """A `LazyArray` of the file's numbers times a slope, plus an intercept. As floats, a whole
    volume of bytes would take eight times its memory."""

    def __init__(self, numbers: np.ndarray, slope: float, intercept: float) -> None:
        self._numbers, self._slope, self._intercept = numbers, slope, intercept
        self.shape = numbers.shape

    def __getitem__(self, box: Box) -> np.ndarray:
        values = np.multiply(self._numbers[box], self._slope, dtype=float)
        values += self._intercept
        return values


def _open(request: ModelRequest) -> Stored:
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
        stored, voxels = image.dataobj, math.prod(map(int, image.shape))
        fits = 8 * voxels <= available_memory() / 2
        # It is unpacked only once. At the end, gzip also checks its sum.
        data = request.path.read_bytes() if fits else b""
        data = gzip.decompress(data) if data.startswith(_GZIP) else data
        size = len(data) or file.seek(0, io.SEEK_END)
        if size < stored.offset + voxels * stored.dtype.itemsize:
            raise InputError(
                f"{request.name} is cut short: its {size:,} bytes cannot hold the "
                f"{format_shape(image.shape)} voxels that its header states. Copy or save it again."
            )
        if not fits:
            raise InputError(f"{request.name} is too large to read in memory. Crop it.")
        values: np.ndarray = np.ndarray(image.shape, stored.dtype, data, stored.offset, order="F")
        header = image.header
    if values.dtype.kind not in "iuf" or np.prod(values.shape[3:]) > 1:
        raise InputError(f"{request.name} has several values in each voxel. Save one of them.")
    unit = _UNITS.get(header.get_xyzt_units()[0], "mm")
    affine = image.affine
    if not (header["sform_code"] or header["qform_code"]):  # nibabel would assume a backward x
        affine = np.diag([*np.linalg.norm(affine[:3, :3], axis=0), 1])
    axes, notes = _axes(request, affine, values.shape[:3], unit)
    scaled = _Scaled(values.squeeze(), stored.slope, stored.inter)
    return Stored(
        scaled,
        f"NIfTI-{version}",
        axes,
        is_loaded=True,
        notes=notes,
        scan=(header.binaryblock, affine),
    )


def _axes(
    request: ModelRequest, affine: np.ndarray, shape: tuple[int, ...], unit: str
) -> tuple[tuple[StoredAxis, ...], list[str]]:
    """Match each of the file's axes to the scanner's nearest. Also returns notes on a tilt."""
    counts = np.array([n for n in shape if n > 1])
    steps = affine[:3, [k for k, n in enumerate(shape) if n > 1]]  # [scanner's axis, file's axis]
    sizes, own = np.linalg.norm(steps, axis=0), np.arange(counts.size)
    directions = steps / np.where(sizes, sizes, np.nan)  # `lay_out` objects to a size of 0
    skews = np.abs(directions.T @ directions - np.eye(counts.size))
    if (skews * sizes * (counts - 1) > sizes[:, None] / 2).any():  # over half a voxel, in all
        angle = math.degrees(math.asin(min(skews.max(), 1)))
        raise InputError(
            f"The voxels of {request.name} are sheared by {angle:.3g}°, as by a CT's gantry tilt. "
            "Resample it, as with nibabel.processing.resample_to_output (order=0 for labels)."
        )
    choices = map(list, itertools.permutations(range(3), counts.size))
    along = max(choices, key=lambda choice: np.abs(directions[choice, own]).sum())
    cosines, notes = directions[along, own], []
    if (least := np.abs(cosines).min(initial=1)) < 1 - 1e-6:
        notes.append(f"its tilt of {math.degrees(math.acos(least)):.2g}° is taken out")
        if request.origin is None:
            warn(
                f"{request.name} lies obliquely in the scanner. We turn it onto the nearest axes "
                "and start those at 0. To place it, give -wave_model_origin. For positions in the "
                "scanner's coordinates, give -wave_scanner."
            )
    axes = []
    for k, step, count in zip(along, np.copysign(sizes, cosines), counts, strict=True):
        nodes = even_nodes(np.float32(affine[k, 3]), np.float32(step), count)
        nodes = nodes - nodes.min() if notes else nodes
        axes.append(StoredAxis("xyz"[k], nodes, unit, points_down=True))
    return tuple(axes), notes


FORMAT = ModelFormat(_open, _version, (".nii",))

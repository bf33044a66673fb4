"""Maps as NIfTI, on the voxels of the scan that the problem came from."""

import gzip
import os
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import fields
from ..problem.interpolation import interpolate_linearly
from ..problem.mesh import fractional_indices
from ..problem.printing import voxels_of
from ..problem.problem import Problem
from .blocks import replacing
from .formats import library

_NIFTI1_BYTES = 348


def write_nifti(
    path: str | os.PathLike[str], problem: Problem, values: ArrayLike, outside: float = 0.0
) -> None:
    """Write a map as NIfTI, with the shape and the orientation of the problem's own scan.

    So any viewer lays it over that scan, however that is flipped or tilted. Under MPI, call it on
    one rank.

    Args:
        path: A file that ends in .nii or .nii.gz.
        problem: One whose medium is from a NIfTI file, which may have been cropped or padded.
        values: The real map at the mesh's nodes, [ix, iy, iz]. It is interpolated linearly onto the
            voxels, and stored in float32.
        outside: The value of the voxels that the mesh does not cover.

    Raises:
        InputError: The problem has no scan, or the values do not fit its mesh.
    """
    nibabel, file, mesh = library("nibabel", "Writing NIfTI"), Path(path).expanduser(), problem.mesh
    given = fields.real_array("A NIfTI map", values)
    if (voxels := voxels_of(problem)) is None:
        raise InputError("This problem's medium is from no NIfTI file, so it has no voxels.")
    if given.shape != mesh.shape or not file.name.lower().endswith((".nii", ".nii.gz")):
        raise InputError(
            f"Give a map of the mesh's shape, {mesh.shape}, and a .nii or .nii.gz file."
        )
    stored = np.full([voxels.shape[k] for k in voxels.order], outside, np.float32, order="F")
    on_mesh_axes = np.flip(stored.transpose(np.argsort(voxels.order)), voxels.reversed_axes)
    box = tuple(
        slice(*np.searchsorted(x, [own[0] - 1e-3 * h, own[-1] + 1e-3 * h]))
        for x, own, h in zip(voxels.nodes, mesh.nodes, voxels.spacing, strict=True)
    )
    if on_mesh_axes[box].size:
        covered = (x[part] for x, part in zip(voxels.nodes, box, strict=True))
        places = [x.round(6) for x in fractional_indices(mesh.nodes, covered)]
        on_mesh_axes[box] = interpolate_linearly(lambda some: given[some].astype(float), places)
    block = bytes.fromhex(voxels.header)
    kind = nibabel.Nifti1Image if len(block) == _NIFTI1_BYTES else nibabel.Nifti2Image
    header = kind.header_class(block, check=False)
    header.set_data_dtype(np.float32)
    header.set_slope_inter(None, None)
    header.set_intent("none")
    header["cal_min"] = header["cal_max"] = header["vox_offset"] = 0
    header["descrip"] = header["aux_file"] = b""
    image = kind(stored.reshape(header.get_data_shape(), order="F"), None, header)
    with (
        replacing(file) as partial,
        gzip.open(partial, "wb", 1) if file.suffix.lower() == ".gz" else partial.open("wb") as out,
    ):
        image.to_stream(out)

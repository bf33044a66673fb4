"""A beam in a scan: its points in the scanner's coordinates, and the volume around it."""

from __future__ import annotations

import dataclasses
import itertools
from typing import NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...io.models.labels import LabelledModel
from ...problem import checks
from ...problem.mesh import Mesh, box_corners
from ...problem.problem import Problem
from ...problem.receivers import receiver_points, sensors_of, with_sensors
from ...problem.sources import Source
from ...settings.table import Settings

_RIGID = 1e-4  # a header's numbers have 7 digits


class Beam(NamedTuple):
    sources: list[Source]
    receivers: np.ndarray
    settings: Settings  # for its focus and its targets


def from_scanner(beam: Beam, mesh: Mesh) -> Beam:
    """A beam that is given in the scanner's coordinates, in those of the scan's mesh."""
    if mesh.voxels is None or mesh.dim < 3:
        raise InputError("-wave_scanner needs a 3D NIfTI file as the medium. Drop it.")
    rotation, offset = mesh.voxels.from_scanner()
    if np.abs(rotation @ rotation.T - np.eye(3)).max() > _RIGID:
        raise InputError("With -wave_scanner, the voxels must keep the sizes that the file states.")

    def moved(point: tuple[float, ...]) -> tuple[float, ...]:
        return tuple((rotation @ checks.point("A target", point, 3) + offset).tolist())

    own, settings = sensors_of(beam.receivers), beam.settings
    sensors = [
        own[n].turned(rotation, offset) if n in own else None for n in range(len(beam.receivers))
    ]
    if (crop := settings.crop) and list(map(len, crop)) == [3, 3]:
        corners = np.array(list(map(moved, itertools.product(*zip(*crop, strict=True)))))
        crop = tuple(corners.min(axis=0)), tuple(corners.max(axis=0))
    return Beam(
        [one.turned(rotation, offset) for one in beam.sources],
        with_sensors(beam.receivers @ rotation.T + offset, sensors),
        dataclasses.replace(
            settings,
            crop=crop,
            focus=settings.focus and moved(settings.focus),
            targets=settings.targets and tuple(map(moved, settings.targets)),
        ),
    )


def cut_to(scan: LabelledModel, beam: Beam) -> LabelledModel:
    """The scan as -wave_crop and -wave_pad leave it."""
    settings, dim = beam.settings, scan.mesh.dim
    given = [*filter(None, [settings.focus]), *(settings.targets or ())]
    aims, (low, high) = [checks.point("A target", x, dim) for x in given], box_corners(scan.mesh)
    if (settings.crop or settings.pad) and any(((x < low) | (x > high)).any() for x in aims):
        warn("A target lies outside the scan, in the water around it. Check its coordinates.")
    if settings.crop and list(map(len, settings.crop)) == [dim, dim]:
        scan = scan.cropped(*settings.crop)
    elif settings.crop and list(map(len, settings.crop)) == [1]:
        points = [*aims, *receiver_points(beam.receivers)]
        scan = scan.around(beam.sources, np.array(points), margin=settings.crop[0][0])
    elif settings.crop:
        raise InputError(f"-wave_crop takes a margin, or LOW:HIGH with {dim} coordinates in each.")
    return scan.padded(settings.pad) if settings.pad else scan


def warn_of_sources_in_bone(problem: Problem) -> None:
    shapes = [one.support for one in problem.sources if one.support]
    if problem.tissues and shapes:
        points = np.vstack([one.sketch(one.size / 8).points for one in shapes])
        if problem.tissues.names_at(points) & {"cortical", "trabecular"}:
            warn("A transducer lies in the bone. Move it out; cwave check draws where it lies.")

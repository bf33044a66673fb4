"""Diagonal preconditioners: estimates of (JᵀJ)⁻¹, which even out an image or an update."""

from __future__ import annotations

import itertools

import numpy as np

from ..errors import InputError
from ..problem.fields import Field
from ..problem.problem import absorbing_sides
from ..problem.shots import without_fields
from ..problem.sides import FIXED
from ..runtime import together
from ..surveys.speeds import held_at_zero
from .survey import Survey

KINDS = ("illumination", "depth", "none")
_DARKEST = 1e-2  # the share of the median illumination that is added everywhere
_GHOST = 0.25  # wavelengths, from a free surface to where its ghost adds most


def checked_mask(survey: Survey, mask: Field) -> np.ndarray:
    """The nodes that may change. The problem's own mask is held too."""
    bare, held = without_fields(survey.problem), np.zeros(survey.problem.mesh.shape, bool)
    with together(survey.comm):
        for problem in (survey.problem, bare.replace(mask=mask)):
            held |= held_at_zero(problem)
    if held.all():
        raise InputError(
            "The mask holds every node. It must be true only where nothing may change."
        )
    return ~held


def _without_ghost(survey: Survey, light: np.ndarray, wavelength: float) -> np.ndarray:
    """A free surface's ghost darkens the nodes under it, where weights would make a false row.
    They take the light of their brightest neighbour within a quarter of a wavelength."""
    from scipy.ndimage import maximum_filter

    problem = survey.problem
    with together(survey.comm):
        is_zero = held_at_zero(problem)
    for axis, end in itertools.product(range(light.ndim), (0, 1)):
        if problem.ends[axis][end] == FIXED and (axis, end) not in absorbing_sides(problem):
            np.moveaxis(is_zero, axis, 0)[-end] = True
    sizes = 2 * np.ceil(_GHOST * wavelength * np.divide(problem.a, problem.mesh.spacing)) + 1
    is_near = maximum_filter(is_zero, sizes.astype(int))
    return (
        np.where(is_near, maximum_filter(light, sizes.astype(int)), light)
        if is_zero.any()
        else light
    )


def diagonal(
    survey: Survey, speed: Field, free: np.ndarray, kind: str, period: float
) -> np.ndarray:
    """A change δc scatters as (2δc/c³)·u_tt, whose square is the pseudo-Hessian of Shin, Jang and
    Min (2001). Without the illumination, depth stands for the spreading. The greatest is 1."""
    found, mesh, nodal = np.ones(free.shape), survey.problem.mesh, survey.nodal(speed)
    if kind == "illumination":
        wavelength = period * float(np.median(nodal[..., 0]))
        light = _without_ghost(survey, survey.illumination(speed), wavelength) / nodal**6
        found = (light + _DARKEST * (np.median(light[free]) or light.max() or 1)) ** -1
    elif kind == "depth":
        level = np.mean([shot.sources[0].position[-1] for shot in survey.shots])
        depths = np.abs(mesh.nodes[-1] - level) / mesh.lengths[-1] + 0.02
        found = nodal**2 * depths ** (mesh.dim - 1)
    return (found / found[free].max()).clip(max=1)

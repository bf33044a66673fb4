"""Checks that a mesh has enough nodes per wavelength, and that the units are consistent."""

import numpy as np

from ..errors import InputError, warn
from ..problem.problem import Problem
from ..problem.receivers import sensors_of
from ..problem.shapes import Surface
from ..units import FREQUENCY, SPEED, Units

FEW_NODES_PER_WAVELENGTH = 5.0  # where the phase speed is off by 0.5%
_ABSURDLY_FEW, _ABSURDLY_MANY = 0.05, 1000.0  # nodes per wavelength
_WATER_SPEED = 1500.0  # m/s


def nodes_per_wavelength(problem: Problem, slowest: float, frequency: float) -> float:
    mesh = problem.mesh
    return min(a * slowest / frequency / mesh.steps(k).max() for k, a in enumerate(problem.a))


def describe_wavelength(problem: Problem, slowest: float, frequency: float) -> str:
    return (
        f"The shortest wavelength, {slowest / frequency:.3g} (speed {slowest:g} at frequency "
        f"{frequency:g}), spans {nodes_per_wavelength(problem, slowest, frequency):.3g} cells."
    )


def is_absurd(wavelength: float, cell: float, size: float) -> bool:
    """Tell whether a wavelength suggests mixed units, for the largest cell and longest side."""
    return wavelength < _ABSURDLY_FEW * cell or wavelength > max(_ABSURDLY_MANY * cell, 2 * size)


def _warn_of_sparse_surfaces(problem: Problem, wavelength: float) -> None:
    shapes = [one.support for one in problem.sources]
    for shape in [*shapes, *sensors_of(problem.receivers).values()] * (problem.mesh.dim > 1):
        if isinstance(shape, Surface) and len(shape.points) > 1:
            apart = np.median(shape.areas) ** (1 / (problem.mesh.dim - 1)) / wavelength
            if apart > 0.5:
                return warn(
                    f"The points of a Surface are {apart:.2g} wavelengths apart, so they act as an "
                    "array with grating lobes. Give points under a quarter of a wavelength apart."
                )


def _advice(problem: Problem, is_too_long: bool) -> str:
    if (units := Units(*problem.units)) != Units():
        water = _WATER_SPEED * units.factor(Units().of(SPEED))
        return (
            f"In the units {units.length} and {units.time}, frequencies are in "
            f"{units.of(FREQUENCY).symbol} and speeds in {units.of(SPEED).symbol}, so that water "
            f"has {water:g}. Convert them."
        )
    remedy = "m/s -wave_length_unit km" if is_too_long else "km/s"
    return (
        f"That looks like {'m/s with kilometres' if is_too_long else 'km/s with metres'}: give "
        f"speeds and lengths in matching units, or state a model's: -wave_speed_unit {remedy}."
    )


def check_units(
    problem: Problem, slowest: float, steps_are_given: bool, mesh_matters: bool = True
) -> bool:
    """Refuse a wavelength so short or so long that the units must be mixed.

    If the user gave the time steps, this only warns, and returns False. Otherwise it returns True.
    """
    frequency = problem.highest_frequency
    if frequency is None:
        return True
    nodes, wavelength = nodes_per_wavelength(problem, slowest, frequency), slowest / frequency
    is_too_long = nodes > _ABSURDLY_MANY and wavelength > 2 * max(problem.mesh.lengths)
    if not (is_too_long or (mesh_matters and nodes < _ABSURDLY_FEW)):
        _warn_of_sparse_surfaces(problem, wavelength)
        return True
    message = f"{describe_wavelength(problem, slowest, frequency)} {_advice(problem, is_too_long)}"
    if not steps_are_given:
        raise InputError(f"{message} If it is meant, give the number of steps.")
    warn(message)
    return False

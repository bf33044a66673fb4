"""The part of the model that one rank reads for a window, and whether the plan serves it."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..accuracy.survey_analysis import is_near, require_within
from ..explicit.surface.ground import nearest_ground
from ..parallel.communicator import Communicator
from ..problem.boxes import Box, whole
from ..problem.medium import Medium, medium_in
from ..problem.mesh import Mesh, box_corners
from ..problem.problem import Problem
from ..problem.receivers import geophones_of
from .parameters import MOST_QUALITY, nodal_values, uniform_as_arrays
from .plan import SurveyPlan

_DENSITY_MARGIN = 1.25  # a plan without bounds serves a density within this factor of its own
_HELD_CHANGE = 0.02  # the relative change of a field from which we give the warnings below
_HELD_LOSS = (
    "A survey holds the loss in a wavelength as its problem has it, so the attenuation in dB/cm "
    "falls where the speed rises. If that matters, make a survey for this speed."
)
_HELD_TRANSDUCERS = (
    "A survey holds each transducer's velocity as it is in its problem's medium, so the surface "
    "pressure follows this other medium. If that matters, make a survey for it, or keep the medium "
    "at the transducers as it is."
)
# A trace's error, over the square of a jump in ln(density) that the plan has not corrected for.
_LAYER_ERROR, _TOLERATED = 0.045, 0.7
_HELD_LAYERS = (
    "This density has other sharp layers than the survey's problem, for which its mesh is chosen "
    "and corrected, so their echoes may miss the accuracy: by about 1% of a trace for a jump by a "
    "half. If that matters, put them into the problem's density."
)
_HELD_DIRECTED = (
    "A survey divides forces and geophones' traces by the density that it was planned with, and "
    "this one differs there. If that matters, make a survey for it, or keep the density at those "
    "points as it is."
)


class LocalModel:
    """A `box` of the problem's nodes. A node in the air takes the values of the nearest ground."""

    def __init__(self, plan: SurveyPlan, box: Box) -> None:
        self._plan, self.box, self.mesh = plan, box, plan.problem.mesh
        if box != whole(self.mesh.shape):
            self.mesh = Mesh.from_nodes(*(x[n] for x, n in zip(self.mesh.nodes, box, strict=True)))

    @functools.cached_property
    def _nearest(self) -> np.ndarray | None:
        problem = self._plan.problem
        return None if problem.mask is None else nearest_ground(problem, self.mesh)

    def grounded(self, values: np.ndarray) -> np.ndarray:
        """The values with those of the ground continued into the air."""
        return values if self._nearest is None else values.ravel()[self._nearest]

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """The transpose of `grounded`."""
        if self._nearest is None:
            return values
        return np.bincount(self._nearest.ravel(), values.ravel(), values.size).reshape(values.shape)

    def problem(self, base: Problem, given: Mapping[str, Any]) -> Problem:
        """The medium on this box: the given fields, and those of the base for the others."""
        own = {name: x if callable(x) else self.grounded(x) for name, x in given.items()}
        if self._plan.is_joint:  # whose filter takes these as uneven
            own = uniform_as_arrays(base, self.mesh.shape) | own
        if law := self._plan.analysis.medium.law:
            own["reference_frequency"] = law.reference / (2 * np.pi)
        return medium_in(base, self.box, **own)

    @functools.cached_property
    def _planned(self) -> Problem:
        return self.problem(self._plan.problem, {})

    def _values(self, problem: Problem, name: str) -> np.ndarray:
        return nodal_values(problem, name, whole(self.mesh.shape))

    def _is_near(self, name: str, values: np.ndarray) -> bool:
        if name == "speed":
            return is_near(values, self.mesh.nodes, self._plan.analysis.speeds)
        if name == "density":
            ratios = values / self._values(self._planned, name)
            is_close = max(ratios.max(), 1 / ratios.min()) <= _DENSITY_MARGIN
            return bool(is_close) and not self._has_other_layers(values)
        assert self._plan.qualities
        least, greatest = self._plan.qualities
        return bool(least <= values.min() and min(values.max(), MOST_QUALITY) <= greatest)

    def _has_other_layers(self, density: np.ndarray) -> bool:
        """Whether a density's interfaces differ from the plan's enough to cost accuracy."""
        accuracy, change = self._plan.analysis.accuracy, 0.0
        logs = np.log([density, self._values(self._planned, "density")])
        for k, axis in enumerate(self._plan.discretization.axes):
            lag = min(math.ceil(axis.spacing / self.mesh.spacing[k]), self.mesh.cells[k])
            lines = np.moveaxis(logs, k + 1, -1).reshape(2, -1, self.mesh.shape[k])
            new, planned = (lines[..., lag:] - lines[..., :-lag]) ** 2
            change = max(change, np.abs(new - planned).mean(axis=0).max())
        return bool((_LAYER_ERROR + 3 * accuracy) * change > _TOLERATED * accuracy)

    def is_served(self, problem: Problem, ranks: Communicator) -> bool:
        """Whether the plan's mesh suits this medium. One that is out of bounds is refused."""
        plan = self._plan
        names = plan.fields

        def measure() -> np.ndarray:
            found = []
            for name in names:
                values = self._values(problem, name)
                is_far = name not in plan.bounds and not self._is_near(name, values)
                found.append([-values.min(), values.max(), is_far])
            return np.array(found)

        found = ranks.greatest(measure)
        for name, (least, greatest, _) in zip(names, found, strict=True):
            if name in plan.bounds:
                require_within((-least, greatest), plan.bounds[name], name)
        return not found[:, 2].any()

    def warnings(self, problem: Problem) -> set[str]:
        """Warnings of what stays as it was planned, though it should follow this medium."""
        planned, found = self._plan.problem, set()
        if problem.attenuation is not None:
            ratios = self._values(problem, "speed") / self._values(self._planned, "speed")
            found |= {_HELD_LOSS} if np.abs(ratios - 1).max() > _HELD_CHANGE else set()
        outlines = [one.outline for one in planned.sources if "speed" in one.divisors]
        if self._changes(problem, outlines, slice(2)):
            found.add(_HELD_TRANSDUCERS)
        if self._plan.is_joint:
            if self._has_other_layers(self._values(problem, "density")):
                found.add(_HELD_LAYERS)
            forces = [[one.position] for one in planned.sources if one.direction]
            geophones = np.asarray(planned.receivers)[list(geophones_of(planned.receivers))]
            if self._changes(problem, [*forces, geophones], slice(1, 2)):
                found.add(_HELD_DIRECTED)
        return found

    def _changes(self, problem: Problem, groups: list[Any], which: slice) -> bool:
        """Whether the speed or the density differs from the plan's at any of these points."""
        points = np.vstack([np.zeros((0, self.mesh.dim)), *groups])
        low, high = box_corners(self.mesh)
        if not len(points := points[((points >= low) & (points <= high)).all(axis=1)]):
            return False
        new, old = (np.array(Medium(x).at(points)[which]) for x in (problem, self._planned))
        return bool(np.abs(new / old - 1).max() > _HELD_CHANGE)

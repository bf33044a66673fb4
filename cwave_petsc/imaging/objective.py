"""FWI's objective in one frequency band, as a function of the optimizer's unknowns."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..planning.accuracy.survey_analysis import Bounds
from ..runtime import together
from ..surveys.observed import Observed
from ..surveys.parameters import Parameters
from .comparison import Comparison, Figures, warn_of_scale
from .internals import internals
from .regularization import Regularization
from .survey import Survey
from .update import Update

Fields = dict[str, np.ndarray]  # some of the speed, the density and Q, on the grid's box


class Unknown(NamedTuple):
    """A field that is inverted for. For Q, all of this is of 1/Q."""

    name: str
    bounds: Bounds
    scale: float
    regularization: Regularization | None

    @property
    def derivative(self) -> str:
        return "inverse_quality" if self.name == "quality" else self.name


def as_unknown(name: str, values: np.ndarray) -> np.ndarray:
    """From a field to what the optimizer changes, and back."""
    return 1 / values if name == "quality" else values


def parameters_of(survey: Survey, fields: Fields) -> Parameters:
    given = internals(survey).parameters(None, layout=internals(survey).grid())
    if given.law:
        with together(survey.comm):
            density = given.law.on(fields["speed"], given.problem.mesh, given.layout.box)
        fields = fields | {"density": density}
    return dataclasses.replace(given, fields=fields)


class Objective:
    """misfit + weight·(the band's first misfit)·Σ penalties. Its x is [unknown, ix, iy, iz], and
    its methods are collective."""

    def __init__(
        self,
        survey: Survey,
        observed: Observed,
        comparison: Comparison,
        fields: Fields,
        updates: Mapping[Unknown, Update],
        weight: float,
        first_misfit: float,
    ) -> None:
        """A `first_misfit` of 0 is replaced by the next one."""
        self._survey, self._observed, self._comparison = survey, observed, comparison
        self._fields, self.updates, self._weight = fields, updates, weight
        self._names = [one.derivative for one in updates]
        self.first_misfit, self.at_start = first_misfit, list[Figures]()

    def _at(self, x: np.ndarray) -> tuple[Fields, list[tuple[np.ndarray, np.ndarray]]]:
        found = [update.field(own) for update, own in zip(self.updates.values(), x, strict=True)]
        pairs = zip(self.updates, found, strict=True)
        return self._fields | {one.name: as_unknown(one.name, own[0]) for one, own in pairs}, found

    def fields(self, x: np.ndarray) -> Fields:
        return self._at(x)[0]

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The value, with its gradient put in place."""
        survey, comparison, (fields, found) = self._survey, self._comparison, self._at(x)
        if not self.at_start:
            comparison.start_figures()
        given = parameters_of(survey, fields)
        value, slopes = internals(survey).gradient(self._observed, given, self._names, comparison)
        if not self.at_start:
            self.at_start.append(comparison.take_figures(survey.comm))
            warn_of_scale(self.at_start[0], "which no speed can mend")
        self.first_misfit = self.first_misfit or abs(value)
        for k, (one, update) in enumerate(self.updates.items()):
            slope, (values, is_uncut) = slopes.pop(one.derivative), found[k]
            if one.regularization:
                penalty, own = one.regularization(values)
                value += self._weight * self.first_misfit * penalty
                slope += self._weight * self.first_misfit * own
            gradient[k] = update.transposed(slope * is_uncut)
        return value

    def curvature(self, x: np.ndarray, change: np.ndarray, product: np.ndarray) -> None:
        """Gauss–Newton's Hessian at x on a change, put in place."""
        survey, (fields, found) = self._survey, self._at(x)
        parts = zip(self._names, self.updates.values(), change, found, strict=True)
        changes = {name: update.tangent(own) * at[1] for name, update, own, at in parts}

        def weigh(number: int, traces: np.ndarray) -> np.ndarray:
            with together(internals(survey).groups.comm):
                return self._comparison.curvature(self._observed, number, traces)

        derivative = internals(survey).derivative(parameters_of(survey, fields), self._names, True)
        products = derivative.normal(changes, weigh)
        for k, (one, update) in enumerate(self.updates.items()):
            total, (values, is_uncut) = products[one.derivative], found[k]
            if one.regularization:
                own = one.regularization.curvature(values, changes[one.derivative])
                total += self._weight * self.first_misfit * own
            product[k] = update.transposed(total * is_uncut)

"""FWI's unknowns, with their start, bounds and scales, and its objective as a function of them.

The objective is the misfit, plus any penalties on the roughness of a field's difference from a
prior. A penalty is the mean over the model of φ(g²), for g = λ·|∇(field − prior)|/size: the
relative change in a wavelength λ. So it has no unit, and tends to a limit as the mesh is refined.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ...accuracy.survey_analysis import Bounds, require_within
from ...errors import InputError, one_of
from ...io.fingerprint import digest
from ...parallel.runtime import collective_errors
from ...problem import checks
from ...problem.boxes import relative, widened
from ...problem.mesh import Mesh
from ..comparison import Comparison, Figures, warn_of_scale
from ..engine import Engine
from ..model_grid import ModelLayout
from ..observed import Observed
from ..parameters import FIELDS, LEAST_QUALITY, MOST_QUALITY, Given, Parameters, is_distributed

# The default bounds, as factors on the start's least and greatest values.
_USUAL_BOUNDS = {"speed": (0.8, 1.25), "density": (0.7, 1.4), "quality": (0.25, 4.0)}
USUAL_WEIGHT = 0.2
# A relative change of the speed scatters twice as much as that change of 1/Q. One of the density
# scatters as 1 − cos(angle), so it misses the transmitted waves, and gets twice more.
_SCATTERING = {"speed": 1, "quality": 2, "density": 4}

_LEAST_EDGE = 0.02  # total variation is quadratic in a g under this, so that it has a derivative
Penalty = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # φ and 2φ′ of g²
Fields = dict[str, np.ndarray]  # some of the speed, the density and Q, on the grid's box


def _smoothness(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return squares / 2, np.ones(squares.shape)


def _total_variation(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    root = np.sqrt(squares + _LEAST_EDGE**2)
    return root - _LEAST_EDGE, 1 / root


PENALTIES: dict[str, Penalty] = {"smoothness": _smoothness, "tv": _total_variation}


@dataclass(frozen=True, eq=False)
class Regularization:
    """The penalty on one field. Arrays are on the layout's box, and the methods are collective."""

    penalty: Penalty
    mesh: Mesh
    layout: ModelLayout
    prior: np.ndarray
    length: float  # λ over the field's size

    def _cells(self) -> list[np.ndarray]:
        """Along each axis, the cell after each node of the box and its margin; 0 after the last."""
        wide = widened(self.layout.box, 1, self.layout.shape)
        return list(np.ix_(*(np.append(self.mesh.steps(k), 0)[x] for k, x in enumerate(wide))))

    def _slopes(self, values: np.ndarray) -> list[np.ndarray]:
        around = self.layout.with_margin(values, [1] * values.ndim)[0]
        return [
            np.diff(around, axis=k, append=around.take([-1], k)) * self.length / np.where(h, h, 1)
            for k, h in enumerate(self._cells())
        ]

    def _transposed(self, slopes: list[np.ndarray], weights: np.ndarray) -> np.ndarray:
        fluxes = (
            (k, slope * weights * self.length / np.where(h, h, 1))
            for k, (slope, h) in enumerate(zip(slopes, self._cells(), strict=True))
        )
        return -sum(np.diff(flux, axis=k, prepend=0) for k, flux in fluxes)[self._own]  # type: ignore[index]

    @property
    def _own(self) -> tuple[slice, ...]:
        return relative(self.layout.box, widened(self.layout.box, 1, self.layout.shape))

    def _at(self, values: np.ndarray) -> tuple[list[np.ndarray], np.ndarray, np.ndarray]:
        """The slopes, and the penalty and its 2φ′, each times the node's share of the volume."""
        slopes, spacings = self._slopes(values - self.prior), self.mesh.spacing
        sizes = (np.where(h, h, mean) for h, mean in zip(self._cells(), spacings, strict=True))
        shares = math.prod(sizes) / math.prod(np.add(self.mesh.lengths, spacings))
        penalty, weights = self.penalty(sum(slope**2 for slope in slopes))  # type: ignore[arg-type]
        return slopes, penalty * shares, weights * shares

    def __call__(self, values: np.ndarray) -> tuple[float, np.ndarray]:
        """The penalty and its gradient."""
        slopes, penalty, weights = self._at(values)
        return self.layout.total(penalty[self._own].sum()), self._transposed(slopes, weights)

    def curvature(self, values: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The Hessian with φ′ held, on a change. That is Vogel and Oman's lagged diffusivity."""
        return self._transposed(self._slopes(change), self._at(values)[2])


class Unknown(NamedTuple):
    """A field that is inverted for. For Q, the bounds, the scale and the penalty are of 1/Q."""

    name: str
    bounds: Bounds
    scale: float
    regularization: Regularization | None

    @property
    def derivative(self) -> str:
        return "inverse_quality" if self.name == "quality" else self.name


def usual_bounds(least: float, greatest: float, name: str = "speed") -> Bounds:
    low, high = _USUAL_BOUNDS[name][0] * least, _USUAL_BOUNDS[name][1] * greatest
    return (max(low, LEAST_QUALITY), min(high, MOST_QUALITY)) if name == "quality" else (low, high)


def _by_field(what: str, given: Any, names: Sequence[str]) -> dict[str, Any]:
    """An argument as a mapping by unknown. A single value is the only unknown's, or the speed's."""
    if not isinstance(given, Mapping):
        given = {} if given is None else {"speed" if names[1:] else names[0]: given}
    return {one_of(what, name.removeprefix("inverse_"), names): x for name, x in given.items()}


def _require_like(prior: Bounds, bounds: Bounds, name: str) -> None:
    if prior[0] < bounds[0] / 2 or prior[1] > 2 * bounds[1]:
        raise InputError(
            f"The prior runs from {prior[0]:g} to {prior[1]:g}, far outside the bounds of the "
            f"{name}, {bounds[0]:g} and {bounds[1]:g}. Check its unit."
        )


class Start:
    """What an inversion begins from.

    Attributes:
        fields: The speed and the other fields that vary, on the grid's box.
        bounds: Those of the `fields`.
        names: The fields that are unknowns.
        changes: What the problem of each band's engine takes in place of the survey's.
    """

    def __init__(self, engine: Engine, given: Mapping[str, Given], of: str | Sequence[str]) -> None:
        self._engine, self.grid = engine, engine.grid
        own = engine.parameters(**given, layout=self.grid)
        unknowns = engine.unknowns(of, own)
        self.has_wavelets = "wavelets" in unknowns
        self.names = [name.removeprefix("inverse_") for name in unknowns if name != "wavelets"]
        if not self.names:
            raise InputError(
                "To find the wavelets alone, use cwave fit, or the estimate of migrate."
            )
        has_density = given["density"] is not None or engine.problem.density is not None
        if "density" in self.names and not (has_density or "density" in engine.bounds):
            raise InputError("To invert for the density, give one to start from.")
        on_grid = [name for name, values in given.items() if is_distributed(values)]
        self.is_distributed = bool(on_grid)
        varying = [name for name in FIELDS if name in ("speed", *self.names, *on_grid)]
        self.fields: Fields = {name: own.nodal(name) for name in varying}
        self.changes = {
            n: x for n, x in given.items() if n not in ("speed", *on_grid) and x is not None
        }
        self.bounds: dict[str, Bounds] = {}
        for name, values in self.fields.items():
            extremes = self.grid.extremes(values)
            if name in on_grid and name not in engine.bounds:
                raise InputError(
                    f"To invert from a Vec of the {name}, give the survey {name}_bounds."
                )
            self.bounds[name] = engine.bounds.get(name) or usual_bounds(*extremes, name)
            require_within(extremes, self.bounds[name], name)
        if "speed" not in engine.bounds:
            self.changes["speed"] = self.grid.thinned(self.fields["speed"], 1)
        self._held = {name: own.nodal(name) for name in self.changes if name not in self.fields}

    def digest(self, values: np.ndarray) -> list[float]:
        starts = tuple(part.start for part in self.grid.box)
        return self.grid.ranks.total(lambda: digest(values, starts)).tolist()

    def digests(self) -> dict[str, list]:
        """The digests for a folder. For the speed alone, they are as the first format has them."""
        found: dict[str, list] = {
            "start": list(map(self.digest, (self.fields | self._held).values())),
            "bounds": [digest(bounds).tolist() for bounds in self.bounds.values()],
        }
        if law := self._engine.law:
            found["density's law"] = [digest(law.within(self.bounds["speed"])).tolist()]
        return found | ({} if self.names == ["speed"] else {"unknowns": sorted(self.names)})

    def _mean(self, values: np.ndarray) -> float:
        return self.grid.total(values.sum()) / math.prod(self.grid.shape)

    def _prior(self, name: str, prior: Given) -> np.ndarray:
        try:
            values = self._engine.parameters(**{name: prior}, layout=self.grid).nodal(name)
        except InputError as error:
            raise InputError(f"The prior cannot be used. {error}") from None
        _require_like(self.grid.extremes(values), self.bounds[name], name)
        return values

    def unknowns(
        self, scales: Any, regularization: str | None, prior: Any, period: float
    ) -> list[Unknown]:
        """The unknowns with their scales. By default, x = 1 scatters about as much in each field as
        the speed's range does."""
        scales = _by_field("A scale's unknown", scales, self.names)
        priors = _by_field("A prior's unknown", prior, self.names)
        if priors and not regularization:
            raise InputError("A prior is that of a regularisation. Name one, or drop it.")
        speed, found = self._mean(self.fields["speed"]), []
        share = (self.bounds["speed"][1] - self.bounds["speed"][0]) / speed
        for name in self.names:
            low, high = sorted(as_unknown(name, np.array(self.bounds[name])).tolist())
            size = 1.0 if name == "quality" else self._mean(self.fields[name])
            scale = share * size * _SCATTERING[name]
            scale *= checks.positive(f"The scale of the {name}", scales.get(name, 1.0))
            penalty = None
            if regularization:
                values = self.fields[name]
                if name in priors:
                    values = self._prior(name, priors[name])
                penalty = Regularization(
                    PENALTIES[one_of("The regularization", regularization, PENALTIES)],
                    self._engine.problem.mesh, self.grid, as_unknown(name, values),
                    speed * period / size,
                )  # fmt: skip
            found.append(Unknown(name, (low, high), scale, penalty))
        return found


class FieldUpdate:
    """How an unknown follows the optimizer's x: as start + free·smoothed(scales·x), cut off at the
    bounds. TAO keeps those by itself, so the cut matters only with smoothing.

    Arrays are on the layout's box, and the methods are collective.
    """

    def __init__(
        self,
        unknown: Unknown,
        layout: ModelLayout,
        start: np.ndarray,
        free: np.ndarray,
        weights: np.ndarray,
        widths: np.ndarray,
    ) -> None:
        """At the greatest of the `weights`, x = 1 stands for a change by the unknown's scale."""
        self.unknown, self._start = unknown, as_unknown(unknown.name, start)
        self._layout, self._free, self._widths = layout, free, widths
        # A dark node's large scale must not be smeared over a bright neighbour.
        self._scales = unknown.scale / np.sqrt(np.where(free, self._smoothed(free / weights), 1))

    def _smoothed(self, values: np.ndarray) -> np.ndarray:
        return self._layout.smoothed(values, self._widths)

    def _bound(self, end: int) -> np.ndarray:
        return (np.minimum, np.maximum)[end](self.unknown.bounds[end], self._start)

    def limit(self, end: int) -> np.ndarray:
        """The lower or the upper bound of x."""
        return (self._bound(end) - self._start) / self._scales

    def tangent(self, x: np.ndarray) -> np.ndarray:
        change = self._scales * x
        change = self._smoothed(np.multiply(change, self._free, out=change))
        return np.multiply(change, self._free, out=change)

    def field(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The field at x, and the nodes at which the bounds have not cut it off."""
        uncut = self.tangent(x)
        uncut += self._start
        values = np.maximum(uncut, bound := self._bound(0), out=bound)
        np.minimum(values, self._bound(1), out=values)
        uncut -= values
        return values, np.abs(uncut, out=uncut) <= 1e-12 * values

    def transposed(self, gradient: np.ndarray) -> np.ndarray:
        """The transpose of `tangent`. It overwrites the gradient."""
        gradient = self._smoothed(np.multiply(gradient, self._free, out=gradient))
        gradient *= self._scales
        return np.multiply(gradient, self._free, out=gradient)


def as_unknown(name: str, values: np.ndarray) -> np.ndarray:
    """From a field to what the optimizer changes, and back."""
    return 1 / values if name == "quality" else values


def parameters_of(engine: Engine, fields: Fields) -> Parameters:
    """An iteration's fields as parameters on the engine's grid, with the density of any law."""
    given = engine.parameters(layout=engine.grid)
    if given.law:
        with collective_errors(engine.comm):
            density = given.law.on(fields["speed"], given.problem.mesh, given.layout.box)
        fields = fields | {"density": density}
    return dataclasses.replace(given, fields=fields)


class Objective:
    """misfit + weight·(the band's first misfit)·Σ penalties. Its x is [unknown, ix, iy, iz], and
    its methods are collective."""

    def __init__(
        self,
        engine: Engine,
        observed: Observed,
        comparison: Comparison,
        fields: Fields,
        updates: list[FieldUpdate],
        weight: float,
        first_misfit: float,
    ) -> None:
        """A `first_misfit` of 0 is replaced by the next one."""
        self._engine, self._observed, self._comparison = engine, observed, comparison
        self._fields, self.updates, self._weight = fields, updates, weight
        self._names = [one.unknown.derivative for one in updates]
        self.first_misfit, self.at_start = first_misfit, list[Figures]()

    def _at(self, x: np.ndarray) -> tuple[Fields, list[tuple[np.ndarray, np.ndarray]]]:
        """The fields at x, and what `FieldUpdate.field` gives for each unknown."""
        found = [update.field(own) for update, own in zip(self.updates, x, strict=True)]
        pairs = zip((one.unknown.name for one in self.updates), found, strict=True)
        return self._fields | {name: as_unknown(name, own[0]) for name, own in pairs}, found

    def fields(self, x: np.ndarray) -> Fields:
        return self._at(x)[0]

    def __call__(self, x: np.ndarray, gradient: np.ndarray) -> float:
        """The value, with its gradient put in place."""
        engine, comparison, (fields, found) = self._engine, self._comparison, self._at(x)
        if not self.at_start:
            comparison.start_figures()
        given = parameters_of(engine, fields)
        value, slopes = comparison.gradient(engine, self._observed, given, self._names)
        if not self.at_start:
            self.at_start.append(comparison.take_figures(engine.comm))
            warn_of_scale(self.at_start[0], "which no speed can mend")
        self.first_misfit = self.first_misfit or abs(value)
        for k, update in enumerate(self.updates):
            one = update.unknown
            slope, (values, is_uncut) = slopes.pop(one.derivative), found[k]
            if one.regularization:
                penalty, own = one.regularization(values)
                value += self._weight * self.first_misfit * penalty
                slope += self._weight * self.first_misfit * own
            gradient[k] = update.transposed(np.multiply(slope, is_uncut, out=slope))
        return value

    def curvature(self, x: np.ndarray, change: np.ndarray, product: np.ndarray) -> None:
        """Gauss–Newton's Hessian at x on a change, put in place."""
        engine, (fields, found) = self._engine, self._at(x)
        parts = zip(self._names, self.updates, change, found, strict=True)
        changes = {name: update.tangent(own) * at[1] for name, update, own, at in parts}
        shots = engine.shot_pass(parameters_of(engine, fields), self._names)
        products = shots.normal(changes, self._comparison.curvature(engine, self._observed))
        for k, update in enumerate(self.updates):
            one = update.unknown
            total, (values, is_uncut) = products[one.derivative], found[k]
            if one.regularization:
                own = one.regularization.curvature(values, changes[one.derivative])
                total += self._weight * self.first_misfit * own
            product[k] = update.transposed(total * is_uncut)

"""The propagator of one of a survey's windows, into which any medium of its plan can be loaded.

A step's change is c = φ·((L + q)w + s·f), from which the attenuation's memory is taken, and a trace
reads s·w, for s = √density. So a change of the medium scatters through four terms: c·δln φ, w·φ·δq,
the memory's slope times −δln(loss), and δln s at the sources and the receivers. A change of the
speed has only the first. None of this is the paper's.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..accuracy.measure import in_words
from ..discretization.medium.discrete import (
    MARGIN,
    DiscreteMedium,
    filtered_medium,
    require_definite,
)
from ..discretization.medium.filtering import Filtering
from ..discretization.medium.profiles import Profiles, quadratures
from ..explicit.near_field import green_fits
from ..explicit.wavefield import Wavefield
from ..parallel.communicator import MPICommunicator
from ..parallel.runtime import collective_errors
from ..problem.boxes import extent
from ..problem.interpolation import along_axis
from ..problem.medium import Medium
from ..problem.problem import Problem
from ..solver.explicit_setup import PropagatorBase
from .local_model import LocalModel
from .plan import ShotWindow, SurveyPlan
from .scheduling import Lanes
from .sensitivity import Changes, PlannedDensity, Sensitivity, linear_interpolation


class WindowMedium(NamedTuple):
    """A medium to load into a window: some fields, and the problem that has the others."""

    problem: Problem
    fields: Mapping[str, Any]  # functions, or arrays on the propagator's `model.box`
    profiles: list[Profiles]
    token: object  # which is the same for the same values
    is_trusted: bool = True  # whether the plan is known to serve it


class WindowPropagator(PropagatorBase):
    """The operator and the wavefields of one window. The methods are collective over a group of
    ranks, each of which filters its own part of the model."""

    def __init__(self, plan: SurveyPlan, window: ShotWindow) -> None:
        self.plan, self.window, self.ranks = plan, window, MPICommunicator(plan.groups.comm)
        self.model = self.ranks.each(lambda: LocalModel(plan, plan.model_box(window)))
        analysis = dataclasses.replace(plan.analysis, comm=self.ranks)
        given = window.discretization, plan.choices, plan.groups.comm, plan.counts(window)
        super().__init__(analysis, *given)
        self._gains, self._unit = self.operator.factors.copy(), 1.0
        self._sensitivity: Sensitivity | None = None
        self._loaded: WindowMedium | None = None
        self.fits = green_fits(window.discretization)
        self.warnings: set[str] = set()  # about the medium that is loaded
        self.lanes: Lanes = None  # type: ignore[assignment]

    def _sample_medium(self) -> DiscreteMedium:
        """The planned density and losses, with ρ at its floor. A step that is stable in this medium
        is stable in any speed within the bounds."""
        plan, box, medium = self.plan, self.subdomain.box, self.analysis.medium
        found, filtering = DiscreteMedium(np.empty(0)), None
        if medium.has_density or medium.has_uneven_loss:
            own = self.ranks.each(lambda: self.model.problem(plan.problem, {}))
            filtering = self._filtering(own, plan.own_profiles)
            floor, has_links = plan.floor, self.discretization.has_links
            found = filtered_medium(filtering, box, floor, self.ranks, has_links)
        self._density = PlannedDensity(filtering if medium.has_density else None)
        self._planned_buoyancy = found.buoyancy
        return dataclasses.replace(found, rho=np.broadcast_to(plan.floor, extent(box)))

    def begin(self, buffers: list[np.ndarray]) -> None:
        """Fix the plan's time step and make the wavefields, which reuse an earlier window's
        `buffers`."""
        plan, operator = self.plan, self.operator
        operator.factors[...] = self._gains
        self.fix_step(plan.step, plan.relaxation)
        self._unit = (plan.step * self.analysis.speeds.range[0]) ** 2 * operator.laplacian.unit
        forward = Wavefield(operator, self.loop)
        self.lanes = Lanes(forward, plan.timeline, plan.budget, len(plan.fields), buffers)
        if self._sensitivity:
            self._apply(False)

    @property
    def steps_taken(self) -> int:
        return self.lanes.steps_taken if self.lanes else 0

    def _filtering(self, problem: Problem, profiles: list[Profiles]) -> Filtering:
        """The filter of a medium. Its quadrature must not depend on the values of an array, or a
        misfit would jump."""
        rules = quadratures(medium := Medium(problem), profiles, self.analysis.accuracy)
        if isinstance(problem.speed, np.ndarray) or self.plan.is_joint:
            rules = [dataclasses.replace(rule, locates_jumps=False) for rule in rules]
        return Filtering(medium, self.discretization.axes, rules)

    def _is_loaded(self, new: WindowMedium) -> bool:
        def differs(old: WindowMedium | None) -> bool:
            if old is None or old.fields.keys() != new.fields.keys():
                return True
            if old.token is new.token:
                return False
            pairs = ((x, new.fields[name]) for name, x in old.fields.items())
            is_other = old.problem is not new.problem
            return is_other or any(callable(x) or not np.array_equal(x, y) for x, y in pairs)

        return not self.ranks.greatest(lambda: np.array([float(differs(self._loaded))]))[0]

    def load(self, new: WindowMedium) -> bool:
        """Compute in that medium from now on. Returns whether the plan serves it."""
        if self._is_loaded(new):
            return True
        own = {name: x if callable(x) else np.array(x, float) for name, x in new.fields.items()}
        problem = self.ranks.each(lambda: self.model.problem(new.problem, own))
        is_new = bool(own) or new.problem is not self.plan.problem
        if is_new and not self.model.is_served(problem, self.ranks) and not new.is_trusted:
            return False
        self._sensitivity = self._loaded = None  # or two would be in memory
        plan, filtering = self.plan, self._filtering(problem, new.profiles)
        box, weights = self.subdomain.box, self.discretization.weights
        found = Sensitivity(filtering, box, plan.floor, self.ranks, plan.fields, self._density)
        if plan.is_joint:
            require_definite(found.buoyancy, list(map(np.array, weights)), self.ranks)
        self._sensitivity = found
        is_bounded = "speed" in plan.bounds and not plan.is_joint
        if not self._apply(is_new and not is_bounded):
            return False
        self._loaded = new._replace(fields=own)
        self.warnings = self.ranks.each(lambda: self.model.warnings(problem) if is_new else set())
        return True

    @property
    def _inside_margin(self) -> tuple[slice, ...]:
        return (slice(MARGIN, -MARGIN),) * len(self.subdomain.box)

    @functools.cached_property
    def _barrier(self) -> np.ndarray | float:
        """The free surface's part of the potential q. It must be read before q first changes."""
        operator, planned = self.operator, self._planned_buoyancy
        assert planned is not None
        if operator.surface is None:
            return 0.0
        return operator.medium_terms.potential - operator.laplacian.potential(planned)

    def _apply(self, is_checked: bool) -> bool:
        """Put the medium into the operator. Returns False if a check finds the step unstable."""
        found, terms = self.sensitivity, self.operator.medium_terms
        factors, relaxation = self.operator.factors, self.discretization.relaxation
        if "density" in self.plan.fields:
            barrier = self._barrier
            assert terms.potential is not None and terms.unscale is not None
            terms.potential[...] = self.operator.laplacian.potential(found.buoyancy) + barrier
            terms.unscale[...] = terms.density**-0.5 / found.buoyancy[self._inside_margin]
        if "quality" in self.plan.fields and relaxation:
            terms.loss_shares[...] = relaxation.share(found.loss)
        factors[...] = self._gains * (self._unit * self.plan.floor / found.rho)
        limit = 4 * (relaxation.least_mass if relaxation else 1)
        is_stable = not is_checked or self.operator.greatest_eigenvalue() < limit
        if relaxation:
            factors /= relaxation.mass(terms.loss_shares)
        return is_stable

    @property
    def sensitivity(self) -> Sensitivity:
        """The filtered medium that is loaded, with its derivative."""
        assert self._sensitivity is not None
        return self._sensitivity

    def _loss_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The first and the third scatterer's derivatives by the loss; 0 where it is clipped."""
        relaxation, loss = self.discretization.relaxation, self.sensitivity.loss
        assert relaxation is not None
        (least, greatest), shares = relaxation.losses, relaxation.share(loss)
        is_free = (loss > least) & (loss < greatest)
        slopes = np.polynomial.Polynomial(relaxation.masses).deriv()(shares)
        of_memory = np.divide(-1, loss, np.zeros(loss.shape), where=is_free)
        return -slopes * is_free / (greatest * relaxation.mass(shares)), of_memory

    def scatterers(self, changes: Changes) -> list[np.ndarray]:
        """For changes of the model, the factor on each stored field of the forward run. If the
        density varies, δln s comes last."""
        medium, operator = self.sensitivity, self.operator
        rho, *others = medium.tangent(changes)
        found = [-rho / medium.rho]
        if "density" in self.plan.fields:
            potential = operator.laplacian.potential_tangent(medium.buoyancy, others[0])
            found += [operator.factors * potential, -others[0][self._inside_margin]]
        if "quality" in self.plan.fields:
            of_change, of_memory = self._loss_slopes()
            found[0] += of_change * others[1]
            found.insert(2, of_memory * others[1])
        return found

    def gradients(self, images: list[np.ndarray], names: Sequence[str]) -> dict[str, np.ndarray]:
        """The transpose of `scatterers` on the adjoint runs' images, which it overwrites."""
        medium, operator = self.sensitivity, self.operator
        for image in images:
            image *= operator.masses()
        duals = [-images[0] / medium.rho]
        if "density" in self.plan.fields:
            of_level = operator.factors * images[1]
            log = operator.laplacian.potential_transposed(medium.buoyancy, of_level)
            log[self._inside_margin] -= (
                images[-1] * operator.factors * operator.medium_terms.unscale
            )
            duals.append(log)
        if "quality" in self.plan.fields:
            of_change, of_memory = self._loss_slopes()
            duals.append(of_change * images[0] + of_memory * images[2])
        return medium.transposed(duals, names)

    def illumination(self, squares: np.ndarray) -> np.ndarray:
        """∫u_tt² dt on this rank's box of the model, from the sums of `ShotRun.illumination`."""
        unscale = self.operator.medium_terms.unscale
        light = squares * (1.0 if unscale is None else unscale**2) / self.step**3
        along = self.discretization.axes, self.subdomain.box, self.model.mesh.nodes
        for k, (axis, part, nodes) in enumerate(zip(*along, strict=True)):
            xi = axis.xi(slice(0, axis.count))
            x = axis.position(xi)
            is_inside = (nodes > x[0] - axis.spacing) & (nodes < x[-1] + axis.spacing)
            matrix = linear_interpolation(x, nodes).multiply(axis.size(xi))
            light = along_axis(matrix.multiply(is_inside[:, None]).tocsr()[:, part], light, k)
        return light

    def owns(self, position: Sequence[float]) -> bool:
        """Whether the node that is nearest to a point is this rank's."""
        parts = zip(self.discretization.axes, position, self.subdomain.box, strict=True)
        return all(
            part.start
            <= min(round(axis.locate(np.array([x]))[0]) + axis.pml_cells[0], axis.count - 1)
            < part.stop
            for axis, x, part in parts
        )

    def outside_pml(self) -> np.ndarray:
        """Whether each node of the subdomain lies in the window's box."""
        parts = zip(self.discretization.axes, self.subdomain.box, strict=True)
        along = [(x.xi(part) >= 0) & (x.xi(part) <= x.cells) for x, part in parts]
        return functools.reduce(np.logical_and.outer, along)


class Propagators:
    """The propagators of a plan's windows. A group holds only the one that it has used last.

    Making one is collective, and fixes the plan's time step: the least that any window allows.
    """

    def __init__(self, plan: SurveyPlan) -> None:
        self.plan, self._earlier_steps = plan, 0
        self._held: WindowPropagator | None = None
        try:
            plan.fix_step(self._cfl_limit())
            if self._held:
                self._held.begin([])
        except BaseException:
            self.destroy()
            raise

    def _cfl_limit(self) -> float:
        """The least CFL limit of this group's windows."""
        plan, problem, limit = self.plan, self.plan.problem, math.inf
        is_bounded = "speed" in plan.bounds
        are_alike = is_bounded and not problem.has_uneven_density and problem.mask is None
        own = plan.by_window(plan.shared(range(len(plan.shots)))[plan.groups.index])
        with collective_errors(plan.groups.world):
            for window in plan.windows[:1] if are_alike else [window for window, _ in own]:
                self.destroy()
                self._held = WindowPropagator(plan, window)
                if not is_bounded:
                    self._held.load(WindowMedium(problem, {}, plan.own_profiles, None))
                limit = min(limit, self._held.operator.cfl_limit())
        return limit

    def of(self, window: ShotWindow) -> WindowPropagator:
        """The propagator of a window. Collective over the group."""
        if not self._held or self._held.window is not window:
            buffers = self._held.lanes.buffers() if self._held else []
            self.destroy()
            self._held = WindowPropagator(self.plan, window)
            self._held.begin(buffers)
        return self._held

    @property
    def steps_taken(self) -> int:
        return self._earlier_steps + (self._held.steps_taken if self._held else 0)

    def seconds_per_shot(self) -> float:
        """A rough bound on the time of one run in the largest window, from a few timed steps."""
        forward = self.of(self.plan.largest).lanes.first.forward
        forward.start()
        return forward.seconds_per_step() * self.plan.timeline.last

    def description(self) -> dict[str, Any]:
        """The explicit path's keys of `Survey.plan`."""
        plan, chosen = self.plan, self.plan.discretization
        return {
            "scheme": f"explicit stencil of radius {chosen.radius}, time-warped leapfrog stepping",
            "accuracy": plan.analysis.accuracy,
            "measure": in_words(plan.analysis.after, any(plan.analysis.window[1:])),
            "computed_nodes": chosen.shape,
            "layers": [axis.pml_cells for axis in chosen.axes],
            "radius": chosen.radius,
            "precision": chosen.precision,
            "time_step": plan.step,
            "steps": plan.timeline.last,
            "steps_per_record": plan.timeline.stride,
            "array_bytes": plan.budget.arrays,
            "budget_bytes": plan.budget.total,
            "steps_taken": self.steps_taken,
            "windows": len(plan.windows),
            "window_nodes": plan.largest.discretization.shape,
            "aperture": plan.aperture,
            "cut_shots": sum(len(one.shots) for one in plan.windows if one.is_cut),
        }

    def destroy(self) -> None:
        """Free the propagator that is held. A later call of `of` makes another."""
        if self._held:
            self._earlier_steps = self.steps_taken
            self._held.destroy()
        self._held = None

"""The discrete energy and its balance, [en cons law]."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..errors import InputError
from ..kernels.updates import SCALE
from ..linalg.grid import writing
from ..runtime import PETSc
from .rule import Rule
from .stepper import Stepper


@dataclass(frozen=True)
class Energy:
    """`value` = ‖√ρ δ̄_t v‖² + (σ − ¼)τ²‖δ̄_t v‖²_L + ‖s̄_t v‖²_L in H_h, with L = B_h⁻¹A_h.

    `supplied` is the right side of the law: what the initial data, the forcing, the boundary data
    and the absorbing layers have put in or taken out.
    """

    value: float
    supplied: float

    @property
    def defect(self) -> float:
        return self.value - self.supplied


class EnergyBalance:
    """Every scheme is M·Λ_t v + Sv = F with symmetric M and S, and its energy is
    (Mz, z) + (Sv, v − τz).

    The implicit ones have M = 𝒜 and S = L. One correction with θ = 1 has M = D_ρ, and its S and
    F are those of the implicit scheme times I − στ²Lρ⁻¹.
    """

    def __init__(self, stepper: Stepper, is_corrected: bool) -> None:
        if not stepper.grid.mesh.is_uniform:
            raise InputError(
                "No energy is conserved on a non-uniform mesh. Drop the energy monitor."
            )
        self._stepper, self._is_corrected = stepper, is_corrected
        self._force, self._image, self._older = (stepper.vectors.new() for _ in range(3))
        stepper.kept_guess = self._image if is_corrected else None
        self._volume = math.prod(stepper.grid.mesh.spacing)
        self.supplied = self.value() if stepper.history.iterations else 0.0

    def _stiffness(self, x: PETSc.Vec, out: PETSc.Vec) -> None:
        system = self._stepper.system
        system.apply_stiffness(x, out)
        if self._is_corrected:
            system.work.pointwiseMult(out, system.inverse_rho)
            system.operators.update(SCALE, system.work, system.work, system.shift, upper=True)
            out.axpy(-1.0, system.work)

    def value(self) -> float:
        stepper, image = self._stepper, self._image
        system, field, velocity = stepper.system, stepper.state.field, stepper.state.velocity
        if self._is_corrected:
            image.pointwiseMult(velocity, system.rho)
        else:
            system.apply(velocity, image)
        writing(image)[stepper.grid.boundary] = 0.0
        kinetic = image.dot(velocity)
        self._stiffness(field, image)
        potential = image.dot(field) - stepper.history.last_size * image.dot(velocity)
        return float(self._volume * (kinetic + potential))

    def before(self, rule: Rule) -> None:
        stepper = self._stepper
        stepper.system.shift = rule.shift
        self._stiffness(stepper.state.field, self._force)
        stepper.state.velocity.copy(self._older)
        if rule.is_first:
            self.supplied = self._volume * self._force.dot(stepper.state.field)

    def after(self, rule: Rule) -> None:
        state, system = self._stepper.state, self._stepper.system
        if self._is_corrected:
            system.operators.update(SCALE, self._image, self._image, -system.shift, upper=True)
        else:
            self._image.zeroEntries()
        self._image.axpy(1.0, state.rhs)  # F − Sv
        if rule.is_first:
            work = (self._image.dot(state.velocity) + 2 * self._force.dot(state.velocity)) / 2
        else:
            self._force.axpy(1.0, self._image)
            work = self._force.dot(state.velocity) + self._force.dot(self._older)
        self.supplied += self._volume * rule.size * work

"""Attenuation by relaxation mechanisms, fitted to its law over the band. It is not the paper's.

ρu_tt becomes ρ(m·u_tt + Σ_l a_l·y_l), where y_l′ = ω_l(u_tt − y_l) by the trapezoidal rule. With
all a_l ≥ 0 that only takes energy out, and the CFL limit is that of ρm. It is the discrete
filter that is fitted, so the rule leaves no error of its own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...errors import InputError, warn
from ...parallel.communicator import Communicator
from ...problem.medium import Law, Medium
from ..bands import Band
from .discrete import LEAST_SHARE
from .probing import map_losses

LOSS_SHARE = 0.4  # of the accuracy, for the misfit of the relaxation mechanisms
USUAL_MISFIT = 0.62  # the share of that misfit's estimate, a cautious one, which traces show

MOST_MECHANISMS = 10
_HEADROOMS = (1, 4, 16)  # factors on the highest relaxation frequency; each shortens the step
_LEAST_MASS = 0.15
_MASS_SHARE = 0.03  # of the accuracy, for the misfit of the masses' polynomial
_TOLERATED = 0.7  # of the accuracy, which leaves the rest to the mesh
_LEAST_EXPOSURE = 0.5
_MOST_LOSS = 0.3  # Q is then 1.5
_RINGING = 0.12  # the share of the loss's range by which the anti-aliasing filter overshoots
_CLIPPED_RANGE = 3.0  # accuracies: a range of the loss up to which more ringing may be clipped
DEGREE = 2  # of a mechanism's strength over the loss, as a polynomial in the loss


def trapezoid(frequencies: np.ndarray, step: float) -> tuple[np.ndarray, np.ndarray]:
    """λ and g of y = s + g·u_tt, after which s becomes λs + (1 + λ)g·u_tt."""
    half = np.asarray(frequencies) * step / 2
    return (1 - half) / (1 + half), half / (1 + half)


@dataclass(frozen=True)
class Relaxation:
    """Relaxation mechanisms that are fitted for one time step.

    The methods take e, a node's loss over the greatest loss. They have the form in which the step
    solves for u_tt: `mass` is m + Σa_l·g_l, and the `strengths` are the a_l over that.
    """

    step: float
    losses: tuple[float, float]  # the least and the greatest
    frequencies: tuple[float, ...]
    polynomials: tuple[tuple[float, ...], ...]  # of each strength over e, from the power 0 on
    masses: tuple[float, ...]  # a polynomial too
    error: float

    def share(self, loss: np.ndarray | None) -> np.ndarray:
        return np.ones(1) if loss is None else loss.clip(*self.losses) / self.losses[1]

    def mass(self, e: np.ndarray) -> np.ndarray:
        return np.polynomial.polynomial.polyval(e, self.masses)

    def strengths(self, e: np.ndarray) -> np.ndarray:
        """The mechanisms' strengths at the relative losses e, as [mechanism, place]."""
        return e * np.polynomial.polynomial.polyval(e, np.transpose(self.polynomials))

    def unrelaxed(self, e: np.ndarray) -> np.ndarray:
        """m, the factor of ρ that the shortest waves feel."""
        return self.mass(e) * (
            1 - trapezoid(np.array(self.frequencies), self.step)[1] @ self.strengths(e)
        )

    @property
    def least_mass(self) -> float:
        return min(float(self.unrelaxed(self.share(np.linspace(*self.losses, 33))).min()), 1.0)


class LossTarget(NamedTuple):
    """The law of attenuation that a fit must follow, over which losses and band, and how well."""

    law: Law
    losses: tuple[float, float]
    band: Band  # whose power is relative to a trace's
    times: np.ndarray  # [case, frequency]: for how long the waves may have travelled
    counted: float  # the loss by which the band is attenuated already
    accuracy: float
    is_warped: bool
    sigma: float = 0.0  # of a scheme whose time error is taken out
    is_cubic: bool = False  # for the unconditional scheme, whose CᵀC the losses do not get


def target_for(
    medium: Medium,
    band: Band,
    times: np.ndarray,
    accuracy: float,
    is_warped: bool,
    comm: Communicator,
    jump: float = 0.0,
) -> LossTarget | None:
    """The target of a medium's fit, or None if it has no loss. `jump` is the medium's greatest jump
    in ln(speed) or ln(density)."""
    if medium.law is None:
        return None
    losses = map_losses(medium, comm)
    least, greatest = losses.range
    if greatest > _MOST_LOSS:
        raise InputError(
            f"The medium damps a wave by up to {2 * np.pi * 8.686 * greatest:.3g} dB a wavelength, "
            "which leaves no wave. Check Q, or the attenuation and the units."
        )
    if greatest < 1e-12:
        return None
    if medium.has_uneven_loss:  # waves spend only a part of their time in the greatest
        times = times * max(math.sqrt(losses.fastest.mean() / greatest), _LEAST_EXPOSURE)
        # The filtered loss is a quotient, which rings more on the light side of a jump in ρ. To
        # clip that costs a share of the loss's range, and to fit it costs mechanisms.
        contrast = math.exp(2 * jump) if greatest - least > _CLIPPED_RANGE * accuracy else 1.0
        least, greatest = with_ringing(least, greatest, contrast)
    return LossTarget(medium.law, (least, greatest), band, times, 0.0, accuracy, is_warped)


def with_ringing(least: float, greatest: float, contrast: float) -> tuple[float, float]:
    """The range of a filtered loss, beside a jump in ρ by the `contrast`."""
    ringing = min(_RINGING * contrast / max(1 - _RINGING * (contrast - 1), LEAST_SHARE), 1.0)
    margin = ringing * (greatest - least) + 1e-3 * greatest
    return max(least - margin, 0.0), greatest + margin


def harmonic_target(
    medium: Medium,
    omega: float,
    dwell: float,
    accuracy: float,
    comm: Communicator,
    jump: float = 0.0,
) -> LossTarget | None:
    """The target of a fit at one frequency, for waves that stay for the `dwell` time."""
    band = Band(np.array([omega]), np.ones(1))
    return target_for(medium, band, np.array([[dwell]]), accuracy, True, comm, jump)


def usual_band(frequency: float) -> Band:
    """The band of a Ricker wavelet of this peak frequency, widened toward low frequencies."""
    x = np.geomspace(0.03, 3.2, 48)
    return Band(2 * np.pi * frequency * x, x**3 * np.exp(-2 * x * x)).tilted(0)


class _Fit:
    def __init__(self, target: LossTarget, step: float) -> None:
        least, greatest = target.losses
        omega, count = target.band.omega, 1 if least == greatest else 6
        self._target, self._step, self._degree = target, step, DEGREE * (count > 1)
        self._places = np.cos(np.linspace(0, np.pi / 2, count)) ** 2  # from the greatest loss down
        self._shares = (least + self._places * (greatest - least)) / greatest
        y = (omega * step) ** 2 * target.is_cubic
        self._gain = (1 + y / 12) / (1 + y / 4)  # the share of a loss that the scheme's waves feel
        phase = omega * step * (1 + y / 12 * target.is_warped)
        half = phase / 2 / np.sqrt(1 + target.sigma * phase**2)
        half = np.arcsin(half.clip(max=0.95)) if target.is_warped else half.clip(max=1.4)
        self._seen = 2 / step * np.tan(half)  # the frequency that the rule takes each for
        self._factors = [target.law.rho_factor(omega, e * greatest) for e in self._shares]
        self._weights = list(map(self._weight, self._factors))

    def _weight(self, factor: np.ndarray) -> np.ndarray:
        """At each frequency, a trace's error for an error of 1 in ρ's factor. It is the worst of
        several travel times, as attenuation moves the band down."""
        target, band, squares = self._target, self._target.band, 0.0
        rates = (
            np.sqrt(factor).imag - np.sqrt(target.law.rho_factor(band.omega, target.counted)).imag
        )
        for times in target.times:
            exponents = 2 * rates * band.omega * times
            power = band.power * np.exp(exponents - exponents.max())
            power *= band.power.sum() / power.sum()
            squares = np.maximum(squares, power * (0.5 + band.omega * times / 2) ** 2)
        return np.sqrt(squares)

    def _solve(self, frequencies: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, float]:
        """Fit the first `count` losses. Return the strengths, the masses and the error. The
        strengths are in Bernstein's basis, where positive coefficients give a positive
        polynomial."""
        from scipy.optimize import nnls

        responses = frequencies / (frequencies + 1j * self._seen[:, None])
        responses = (responses - trapezoid(frequencies, self._step)[1]) * self._gain[:, None]
        powers, rows, wanted = np.arange(self._degree * (count > 1) + 1), [], []
        for e, t, factor, weight in zip(
            self._shares[:count], self._places, self._factors, self._weights, strict=False
        ):
            basis = e * t**powers * (1 - t) ** powers[::-1]
            columns = np.column_stack([np.kron(responses, basis), np.ones(weight.size), factor])
            columns = np.vstack([part * weight[:, None] for part in (columns.real, columns.imag)])
            # The mass is free, so what the factor spans is taken out.
            wanted.append(columns[:, -1] @ columns[:, :-1] / (columns[:, -1] @ columns[:, -1]))
            rows.append(columns[:, :-1] - np.outer(columns[:, -1], wanted[-1]))
        matrix = np.vstack(rows)
        strengths = nnls(matrix[:, :-1], -matrix[:, -1], maxiter=1000)[0]
        solution = np.append(strengths, 1)
        error = max(float(np.linalg.norm(some @ solution)) for some in rows)
        return strengths.reshape(frequencies.size, -1), 1 / (np.array(wanted) @ solution), error

    def best_frequencies(self, count: int, headroom: float) -> np.ndarray:
        """Relaxation frequencies whose logarithms lie on a parabola. High ones shorten the step."""
        from scipy.optimize import minimize

        target = self._target
        if count == target.band.omega.size == 1 and self._shares.size > 1:
            # Any one fits a tone at one loss. A low one fits the others too, and keeps the step.
            return target.band.omega / 3
        highest = math.log(headroom) + math.log(
            max(0.1 * target.law.reference / target.losses[1], 1.5 * target.band.top(0.01))
        )

        def spread(x: np.ndarray) -> np.ndarray:
            t = np.linspace(0, 1, count)
            t += np.tanh(x[2]) * t * (1 - t)
            return np.exp((1 - t) * min(x[1], highest) + t * min(x[0], highest - 0.1))

        def cost(x: np.ndarray) -> float:
            # Rounded, or the BLAS's round-off would break ties and choose the search's path.
            return round(math.log(self._solve(spread(x), 1)[2] + 1e-14), 9)

        start = math.log(target.band.middle) + 0.55 * (count - 1) * np.array([-1, 0.8])
        start = np.append(np.minimum(start, highest), 0)
        simplex = start - np.vstack([np.zeros(3), np.diag([0.8, 0.6, -0.3])])
        options = {"initial_simplex": simplex, "xatol": 0.1, "fatol": 0.03, "maxfev": 70}
        return spread(minimize(cost, start, method="Nelder-Mead", options=options).x)

    def _mass_series(self, masses: np.ndarray) -> np.ndarray:
        """A cubic in the loss or, if its misfit would show as an error of the speed, the polynomial
        through all the masses."""
        from numpy.polynomial import Polynomial

        fit = Polynomial.fit(self._shares, masses, 3)
        errors = (fit(self._shares) - masses) * np.linalg.norm(self._weights, axis=1)
        if np.abs(errors).max() > _MASS_SHARE * self._target.accuracy:
            fit = Polynomial.fit(self._shares, masses, masses.size - 1)
        return fit.convert().coef

    def relaxation(self, frequencies: np.ndarray) -> Relaxation:
        from numpy.polynomial import Polynomial

        strengths, masses, error = self._solve(frequencies, self._shares.size)
        least = self._shares[-1]
        t = Polynomial([-least, 1]) / (1 - least or 1)
        basis = [t**k * (1 - t) ** (self._degree - k) for k in range(self._degree + 1)]
        table = strengths @ [np.pad(one.coef, (0, DEGREE + 1 - one.coef.size)) for one in basis]
        series = self._mass_series(masses) if masses[1:].size else masses
        return Relaxation(
            self._step, self._target.losses, tuple(frequencies.tolist()),
            tuple(map(tuple, table.tolist())), tuple(series.tolist()), error,
        )  # fmt: skip


def fit_relaxation(target: LossTarget, step: float, like: Relaxation | None = None) -> Relaxation:
    """The fewest mechanisms that meet the target, or a new fit at the frequencies of `like`."""
    fit, found = _Fit(target, step), list[Relaxation]()
    if like is not None:
        return fit.relaxation(np.array(like.frequencies))
    for headroom in _HEADROOMS:
        errors = [math.inf] * 2
        for count in range(1, MOST_MECHANISMS + 1):
            one = fit.relaxation(fit.best_frequencies(count, headroom))
            if one.least_mass > _LEAST_MASS or not found:
                found.append(one)
            if found[-1].error <= target.accuracy * LOSS_SHARE:
                return found[-1]
            errors.append(one.error)
            if one.error > 0.8 * errors[-3]:
                break
    return min(found, key=lambda one: one.error * 1.2 ** len(one.frequencies))


def warn_of_misfit(target: LossTarget, fit: Relaxation) -> None:
    if fit.error > _TOLERATED * target.accuracy:
        warn(
            "The attenuation follows its law only so far that traces may be off by "
            f"{USUAL_MISFIT * fit.error:.2g}. A shorter run, a narrower band or less loss would do "
            "better."
        )

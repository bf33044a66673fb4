"""Layers along one axis, by transfer matrices."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .box import FREE, OPEN, PERIODIC, RIGID
from .materials import Material
from .sheets import Elements, gathered
from .synthesis import Response

# Magnus's method of order 4 without commutators makes two uniform slices of a step in a ramp. Each
# mixes the equation's coefficients at the step's two Gauss points.
_GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_MIXES = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3


class Layers(NamedTuple):
    """Materials at rising depths, from one end to the other, and linear in between.

    A depth that is given twice is a jump. A ramp is cut into steps, each of which changes the
    material by about `fineness`. The error goes as its fourth power.
    """

    depths: Sequence[float]
    materials: Sequence[Material]
    fineness: float = 0.05

    def at(self, depth: float) -> Material:
        below = min(int(np.searchsorted(self.depths, depth, "right")), len(self.depths) - 1)
        upper, lower = self.materials[below - 1 : below + 1]
        share = (depth - self.depths[below - 1]) / (self.depths[below] - self.depths[below - 1])
        mixed = (a + share * (b - a) for a, b in zip(upper[:3], lower[:3], strict=True))
        return Material(*mixed, upper.law)


class _Slice(NamedTuple):
    thickness: float
    mix: tuple[tuple[float, Material], ...]  # shares, which add up to 1


class Column:
    """The Green's function of (κ² + k²)u/d − (u′/d)′ = δ, between given depths in layers."""

    def __init__(
        self, layers: Layers, ends: tuple[str, str], sources: np.ndarray, receivers: np.ndarray
    ) -> None:
        self._ends, self._outside = ends, (layers.materials[0], layers.materials[-1])
        breaks = np.unique([*layers.depths, *sources, *receivers])
        parts = [_slices(layers, top, bottom) for top, bottom in itertools.pairwise(breaks)]
        self._slices = list(itertools.chain(*parts))
        faces = np.cumsum([0, *map(len, parts)])
        self._sources, self._receivers = (
            faces[np.searchsorted(breaks, depths)].tolist() for depths in (sources, receivers)
        )

    def green(self, s: np.ndarray, k: np.ndarray | float) -> list[list[np.ndarray]]:
        """As [source][receiver], each with the shape to which s and the wavenumber k broadcast."""
        waves = {mix: _wave(mix, s, k) for mix in {one.mix for one in self._slices}}
        decays, matrices = [], []
        for thickness, mix in self._slices:
            vertical, admittance, impedance = waves[mix]
            decays.append(np.exp(-thickness * vertical))
            sinh = 0.5 - 0.5 * decays[-1] ** 2  # cosh and sinh are scaled by the decay
            matrices.append((1 - sinh, sinh * impedance, sinh * admittance))
        top, bottom = (
            (1.0, _wave(((1.0, material),), s, k)[1])
            if end == OPEN
            else {FREE: (0.0, 1.0), PERIODIC: (0.0, 1.0), RIGID: (1.0, 0.0)}[end]
            for end, material in zip(self._ends, self._outside, strict=True)
        )
        down, bottom_flux = _sweep(top, matrices)
        up, top_flux = _sweep(bottom, matrices[::-1])
        up.reverse()
        scale = 1 / (top[0] * top_flux + top[1] * up[0])  # over the Wronskian
        found = {}
        for i in set(self._sources):
            below = _running_products(down[i] * scale, decays[i : max(self._receivers)])
            above = _running_products(up[i] * scale, decays[min(self._receivers) : i][::-1])
            for j in set(self._receivers):
                found[i, j] = below[j - i] * up[j] if j >= i else above[i - j] * down[j]
        if PERIODIC in self._ends:
            # Add the field that is 1 at both ends, so much of it that their fluxes agree.
            from_top = _running_products(scale, decays)
            from_bottom = _running_products(scale, decays[::-1])[::-1]
            seam = {i: up[i] * from_top[i] + down[i] * from_bottom[i] for i in {*sum(found, ())}}
            stiffness = (top_flux + bottom_flux) * scale - 2 * from_top[-1]
            found = {(i, j): u + seam[i] * seam[j] / stiffness for (i, j), u in found.items()}
        return [[found[i, j] for j in self._receivers] for i in self._sources]


def by_transfer(
    layers: Layers, ends: tuple[str, str], sources: Elements, receivers: Elements
) -> Response:
    """The response of layers in 1D."""
    (at, sent), (to, heard) = gathered(sources), gathered(receivers)
    column = Column(layers, ends, at[:, 0], to[:, 0])
    return lambda s: sent @ np.moveaxis(np.array(column.green(s, 0.0)), -1, 0) @ heard.T


def _slices(layers: Layers, top: float, bottom: float) -> list[_Slice]:
    if top >= layers.depths[-1]:  # past an open end, where the last material goes on
        return [_Slice(bottom - top, ((1.0, layers.materials[-1]),))]
    below = int(np.searchsorted(layers.depths, top, "right"))
    upper, lower = layers.materials[below - 1 : below + 1]
    if upper == lower:
        return [_Slice(bottom - top, ((1.0, upper),))]
    change = max(abs(b - a) / min(a, b) for a, b in zip(upper[:2], lower[:2], strict=True))
    # Even a weak ramp needs a few steps, for the waves' own change across it.
    whole = max(change**0.5 / 2, 0.2) / layers.fineness
    count = math.ceil(whole * (bottom - top) / (layers.depths[below] - layers.depths[below - 1]))
    step, slices = (bottom - top) / count, []
    for number in range(count):
        pair = [layers.at(top + (number + share) * step) for share in _GAUSS]
        slices += [_Slice(step / 2, tuple(zip(mix, pair, strict=True))) for mix in _MIXES]
    return slices


def _wave(
    mix: tuple[tuple[float, Material], ...], s: np.ndarray, k: np.ndarray | float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertical decay rate q in a slice, the admittance q/d, and its reciprocal."""
    density = sum(share * one.density for share, one in mix)
    lightness = sum(share / one.density for share, one in mix)
    inertia = sum(share * one.propagation(s) ** 2 / one.density for share, one in mix)
    vertical = np.sqrt(density * inertia + density * lightness * k**2)
    return vertical, vertical * (1 / density), density / vertical


def _sweep(end: tuple, matrices: list[tuple]) -> tuple[list, np.ndarray]:
    """Carry u and the flux u′/d from an end: u at each face, and the flux at the last."""
    u, flux = end
    values = [u]
    for diagonal, from_flux, from_u in matrices:
        u, flux = diagonal * u + from_flux * flux, from_u * u + diagonal * flux
        values.append(u)
    return values, flux


def _running_products(first: np.ndarray, factors: list[np.ndarray]) -> list[np.ndarray]:
    return list(itertools.accumulate(factors, np.multiply, initial=first))

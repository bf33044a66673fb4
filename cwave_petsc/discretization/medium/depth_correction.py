"""A filtered medium whose density is corrected along the depth alone, for the runs without links.

The compact schemes use it in 1D, where it is of second order. So do the explicit path's checkpoints
that have no `link_tolerance`, since their time levels and steps hold for this operator only.

The filter F removes the variance v = F(s²) − F(s)² of s = ln(density). Waves that cross a flat
interface feel the mean density, exp(Fs + v/2). In 2D and 3D the operator's depth term is also
divided by the `softness`, which is the ratio of that mean to the harmonic one.
"""

from collections.abc import Sequence

import numpy as np

from ...parallel.communicator import Communicator
from ...problem.boxes import Box, extent, intersect, relative
from ...problem.medium import Values
from ..axis import Axis
from .discrete import (
    LEAST_SHARE,
    MARGIN,
    DiscreteMedium,
    density_margin,
    filtered_once,
    lines_along,
    margin_nodes,
    positive,
)
from .filtering import Filtering, mass_and_loss


def depth_corrected_medium(
    filtering: Filtering, box: Box, floor: float, comm: Communicator, weights: Sequence[float] = ()
) -> DiscreteMedium:
    """As `filtered_medium`, for an uneven density. `weights` are an explicit depth stencil's."""
    axes, on_box = filtering.axes, filtered_once(filtering, _density_moments)
    around, wide = density_margin(axes, box)
    own, moments = relative(box, wide), comm.each(lambda: on_box(wide))
    log = moments[0][np.ix_(*(n - part.start for n, part in zip(around, wide, strict=True)))]
    logs, squares, inverse, _, *lossy = (values[own] for values in moments)
    # At each depth, ln(mean density) − Fs, and Fs − ln(harmonic mean density).
    across = _smoothed(_lateral_mean(squares - logs * logs, axes, box, comm), axes[-1]) / 2
    if weights:
        excess = _stencil_stiffening(np.exp(-(log + across[around[-1]]) / 2), np.array(weights))
        across += _smoothed(_lateral_mean(excess, axes, box, comm), axes[-1])
    in_rho, softness = across, None
    if len(axes) > 1:
        along = np.log(_lateral_mean(inverse * np.exp(logs), axes, box, comm).clip(LEAST_SHARE))
        in_rho, softness = -along, np.exp(across + along)

    def rho_with_floor(box: Box) -> tuple[np.ndarray, float]:
        logs, _, _, mass, *_ = on_box(box)
        return mass * np.exp(logs + in_rho[box[-1]]), floor

    rho = positive(rho_with_floor, axes, wide, comm)[own]
    loss = lossy[0] * np.exp(logs + in_rho[box[-1]]) / rho if lossy else None
    return DiscreteMedium(rho, np.exp(-(log + across[around[-1]]) / 2), loss, softness=softness)


def _stencil_stiffening(buoyancy: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The relative amount by which a stencil is too stiff for long waves along the last axis.

    For a stencil with the symbol L(κ), a ripple in ln b at the wavenumber κ adds its mean square
    times 3 + L″/2 − L′²/L. That vanishes for the exact L = κ², so it comes from near Nyquist.
    """
    from scipy.ndimage import convolve1d

    kappa, j = np.pi * (np.arange(128) + 0.5) / 128, np.arange(1, weights.size + 1)
    cosines, sines = (wave(np.outer(kappa, j)) for wave in (np.cos, np.sin))
    symbol, slope = (1 - cosines) @ weights, sines @ (weights * j)
    gain = (3 + cosines) @ (weights * j * j) - 2 * slope**2 / symbol
    waves = np.cos(np.outer(np.arange(-12, 13), kappa))
    taps = waves @ (gain / (2 - 2 * np.cos(kappa))) / kappa.size
    changes = np.diff(np.log(lines_along(buoyancy, buoyancy.ndim - 1)))
    shares = convolve1d(changes * convolve1d(changes, taps), np.array([1, 3, 3, 1]) / 8, origin=-1)
    return shares[..., MARGIN : 1 - MARGIN]


def _density_moments(values: Values) -> list[np.ndarray]:
    assert values.density is not None
    log = np.log(values.density)
    return [log, log * log, 1 / values.density, *mass_and_loss(values)]


def _smoothed(profile: np.ndarray, axis: Axis) -> np.ndarray:
    """Smooth a depth profile: a spike in it would reflect together with the filter's ripples."""
    around = margin_nodes(slice(0, axis.count), axis.cells, axis.pml_cells, axis.ends)
    return np.convolve(profile[around[MARGIN - 1 : 1 - MARGIN]], [0.25, 0.5, 0.25], "valid")


def _lateral_mean(
    values: np.ndarray, axes: Sequence[Axis], box: Box, comm: Communicator
) -> np.ndarray:
    """The mean at each depth over all ranks' nodes outside the PML, continued into the PML."""
    inner = tuple(slice(x.pml_cells[0], x.pml_cells[0] + x.cells + 1) for x in axes)
    part, sums = intersect(box, inner), np.zeros((2, axes[-1].count))
    if all(extent(part)):
        planes = values[relative(part, box)].reshape(-1, extent(part)[-1])
        sums[0, part[-1]], sums[1, part[-1]] = planes.sum(axis=0), len(planes)
    totals, counts = comm.total(lambda: sums)
    nearest = np.arange(totals.size).clip(inner[-1].start, inner[-1].stop - 1)
    return totals[nearest] / counts[nearest]

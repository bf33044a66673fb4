"""ITRUSST's benchmark 3 by j-Wave's k-space operators. It runs in j-Wave's own environment.

j-Wave's time loop has no attenuation and keeps every step's field. So this loop calls its operators
itself, damps the density as one frequency allows, and sums the last period.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from jwave import FourierSeries
from jwave.acoustics.pml import td_pml_on_grid
from jwave.acoustics.spectral import kspace_op
from jwave.acoustics.time_varying import (
    mass_conservation_rhs,
    momentum_conservation_rhs,
    pressure_from_density,
)
from jwave.geometry import Domain, Medium

given = dict(np.load(sys.argv[1]))
shape, spacing = given["source"].shape, tuple(given["spacing"].tolist())
steps, periods, water = int(given["steps"]), int(given["periods"]), float(given["speed"][0])
step, domain = float(given["period"]) / steps, Domain(shape, spacing)


def field(values, parts=1):
    values = np.broadcast_to(np.asarray(values, np.float32)[..., None], (*shape, parts))
    return FourierSeries(jnp.asarray(values), domain)


def pml(shift):
    parts = (
        td_pml_on_grid(Medium(domain, pml_size=int(cells)), step, c0=water, dx=h, coord_shift=shift)
        for cells, h in zip(given["pml"], spacing, strict=True)
    )
    return jnp.stack([part[..., axis] for axis, part in enumerate(parts)], -1)


def run(medium, source, of_velocity, of_density, fourier):
    more = {"c_ref": water, "dt": step, "params": fourier}

    def advance(number, state):
        p, u, rho, total = state
        cycles = (number + 0.5) / steps
        wave = jnp.sin(jnp.pi / 2 * jnp.minimum(cycles / 3, 1)) ** 2 * jnp.cos(2 * jnp.pi * cycles)
        force = momentum_conservation_rhs(p, u, medium, **more)
        u = of_velocity * (of_velocity * u + step * force)
        flow = mass_conservation_rhs(p, u, source * wave, medium, **more)
        rho = of_density * (of_density * rho + step * flow)
        p = pressure_from_density(rho, medium)
        weight = (number >= (periods - 1) * steps) * jnp.exp(-2j * jnp.pi * (number + 1) / steps)
        return p, u, rho, total + 2 / steps * weight * p.params[:, shape[1] // 2, :, 0]

    start = field(0), field(0, 3), field(0, 3), jnp.zeros(shape[::2], jnp.complex64)
    return jax.lax.fori_loop(0, periods * steps, advance, start)[3]


damping = np.exp(-given["nepers"] * given["speed"] * step).astype(np.float32)[:, None]
arguments = (
    Medium(domain, field(given["speed"]), field(given["density"])),
    field(given["source"] * np.cos(np.pi / steps) / np.mean(1 / given["spacing"])),
    FourierSeries(pml(0.5), domain),
    FourierSeries(pml(0.0) * damping, domain),
    kspace_op(domain, water, step),
)
compiled = jax.jit(run).lower(*arguments).compile()
start = time.perf_counter()
plane = np.asarray(compiled(*arguments))
print(time.perf_counter() - start)
np.save(sys.argv[2], plane)

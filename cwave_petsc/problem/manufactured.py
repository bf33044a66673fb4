"""The method of manufactured solutions: the problem that a given formula solves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from . import checks
from .fields import Field
from .formulas import as_function, parse_formula, symbols
from .mesh import Mesh
from .problem import Problem
from .sides import FIXED, PERIODIC, RIGID

if TYPE_CHECKING:
    from sympy import Expr, Symbol

_SAMPLES = 11  # along each axis and in time, at which a side's condition is checked
_SLACK, _ZERO = 1e-9, 1e-14  # relative: in a side's condition, and of a factor that counts as 0
_ANY_SHARE = 0.382  # of an axis's length: a place where a formula is unlikely to vanish


def manufactured(
    exact: str, mesh: Mesh, end_time: float, rho: str | float = 1.0, *, a: ArrayLike = 1.0,
    density: str | float | None = None, rigid: str | Sequence[str] = (),
    periodic: str | Sequence[str] = (),
) -> Problem:  # fmt: skip
    """Make the manufactured problem whose solution is a given formula u.

        f = ρu_tt/d − Σ a_k²∂_k(∂_k u/d),  g = u,  u0 = u(·, 0),  u1 = u_t(·, 0)

    SymPy takes the derivatives. A formula is read as mathematics, and is never run as Python. It
    has numbers, pi, e, the variables, + - * /, powers by ^ or **, and the functions sin, cos, tan,
    asin, acos, atan, sinh, cosh, tanh, exp, log, sqrt and abs. Any consistent units will do.

    Args:
        exact: The formula of u in t and the mesh's coordinates: x, then y in 2D, then z in 3D.
        mesh: The box and its nodes.
        end_time: The time at which the run ends.
        rho: The squared slowness ρ, as a positive number or a formula in the coordinates.
        a: The factors a_k on the speed along each axis, or one number for all.
        density: The mass density d, as a positive number or a formula; 1 by default.
        rigid: The sides with ∂u/∂n = 0, which the formula must satisfy.
        periodic: The periodic axes, along which the formula must have the box's period.

    Returns:
        The Problem, with its `f`, `g`, `u0`, `u1` and `exact`. An f or a g that vanishes is None,
        so that the methods which allow none, such as -wave_order 6, can run.

    Raises:
        InputError: A formula cannot be read, u is not twice differentiable, or u does not satisfy
            the condition of a rigid or periodic side.
    """
    import sympy

    problem = Problem(
        mesh, checks.positive("end_time", end_time), rho=1.0, a=a, rigid=rigid, periodic=periodic
    )
    space = list(checks.AXES[: mesh.dim])
    *coordinates, t = symbols(both := [*space, "t"])
    u = parse_formula("the exact solution", exact, both)
    slowness = parse_formula("rho", rho, space)
    mass = parse_formula("the density", 1 if density is None else density, space)
    if mass.is_zero:
        raise InputError("The density is 0. Give a positive one.")
    fluxes = (
        a_k**2 * (u.diff(x) / mass).diff(x) for a_k, x in zip(problem.a, coordinates, strict=True)
    )
    inertia = slowness * u.diff(t, 2) / mass
    forcing = inertia - sum(fluxes)
    if forcing.has(sympy.DiracDelta, sympy.Derivative):
        raise InputError(
            f"The exact solution '{exact}' is not twice differentiable, so f is no function. "
            "Write it without abs."
        )

    def field(expression: Expr, variables: Sequence[str]) -> Field:
        return float(expression) if expression.is_number else as_function(expression, variables)

    solution, rate = as_function(u, both), as_function(u.diff(t), both)
    problem = problem.replace(
        rho=field(slowness, space), density=None if density is None else field(mass, space),
        f=None if _is_rounding(forcing, inertia) else field(forcing, both),
        g=None if _vanishes_on_sides(problem, u, coordinates) else solution,
        u0=lambda *x: solution(*x, 0.0), u1=lambda *x: rate(*x, 0.0), exact=solution,
    )  # fmt: skip
    _check_sides(problem, u, both)
    return problem


def _is_rounding(small: Expr, large: Expr) -> bool:
    """True if the factors of one expression's terms are mere rounding beside another's."""

    def size(expression: Expr) -> float:
        terms = expression.as_ordered_terms()
        return float(max(abs(term.as_coeff_Mul()[0]) for term in terms))

    return size(small) <= _ZERO * size(large)


def _vanishes_on_sides(problem: Problem, u: Expr, coordinates: Sequence[Symbol]) -> bool:
    """True if u is 0 on every Dirichlet side at all times, as sin(πx) is at x = 1."""
    for x, nodes, ends in zip(coordinates, problem.mesh.nodes, problem.ends, strict=True):
        inside = u.subs(x, float(nodes[0] + _ANY_SHARE * (nodes[-1] - nodes[0])))
        sides = [u.subs(x, float(nodes[-end])) for end, kind in enumerate(ends) if kind == FIXED]
        if not all(_is_rounding(side, inside) for side in sides):
            return False
    return True


def _check_sides(problem: Problem, u: Expr, variables: Sequence[str]) -> None:
    """Refuse a u that breaks the condition of a rigid or a periodic side."""
    # The samples are uneven, so that a sine does not vanish at all of them.
    shares = np.linspace(0, 1, _SAMPLES) ** 1.3
    spans = [*zip(problem.mesh.origin, problem.mesh.lengths, strict=True), (0, problem.end_time)]
    points = np.ix_(*(start + length * shares for start, length in spans))
    for axis, ends in enumerate(problem.ends):
        if RIGID not in ends and PERIODIC not in ends:
            continue
        name, length = variables[axis], problem.mesh.lengths[axis]
        values, slopes = (
            np.moveaxis(as_function(one, variables)(*points), axis, 0)
            for one in (u, length * u.diff(*symbols([name])))
        )
        slack = _SLACK * max(np.abs(values).max(), np.abs(slopes).max())
        if PERIODIC in ends and max(np.abs(x[0] - x[-1]).max() for x in (values, slopes)) > slack:
            raise InputError(
                f"The exact solution does not have the period {length:g} along {name}. Change the "
                "formula or the box, or do not make that axis periodic."
            )
        for end, kind in enumerate(ends):
            if kind == RIGID and np.abs(slopes[-end]).max() > slack:
                raise InputError(
                    f"The exact solution has ∂u/∂{name} ≠ 0 at {name} = "
                    f"{problem.mesh.nodes[axis][-end]:g}. Change the formula, or do not make that "
                    "side rigid."
                )

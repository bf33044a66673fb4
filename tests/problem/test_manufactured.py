"""Formulas, and the problems that are manufactured from them."""

import numpy as np
import pytest
from numpy import cos, exp, sin

import cwave_petsc as cw
from tests.support import launch

LINE, BOX = cw.Mesh(1, 5), cw.Mesh((1, 1.3), (5, 7))
X, Y = np.ix_(*BOX.nodes)


def test_the_data_are_those_derived_by_hand():
    problem = cw.manufactured("exp(x*y)*cos(2*t + 1)", BOX, 0.5, rho="2 + sin(x)", a=(2, 3))
    u = exp(X * Y) * cos(1.6)
    assert np.allclose(problem.f(X, Y, 0.3), (-4 * (2 + sin(X)) - 4 * Y**2 - 9 * X**2) * u, 1e-13)
    assert np.allclose([problem.g(X, Y, 0.3), problem.exact(X, Y, 0.3)], u, 1e-14)
    assert np.allclose(problem.u0(X, Y), exp(X * Y) * cos(1), 1e-14)
    assert np.allclose(problem.u1(X, Y), -2 * exp(X * Y) * sin(1), 1e-14)


def test_a_density_enters_the_forcing():
    problem, x = cw.manufactured("x^2*t^2", LINE, 1, 3, density="exp(x)"), LINE.nodes[0]
    assert np.allclose(problem.f(x, 2.0), exp(-x) * (6 * x**2 - 8 + 8 * x), 1e-13)


@pytest.mark.parametrize(
    ("formula", "value"),
    [("1 + x^2*3", 13), ("-x^2", -4), ("x^3^2", 512), ("x**-1", 0.5), ("ln(e)·cos(π) − t", -2)],
)
def test_powers_bind_as_in_mathematics(formula, value):
    assert cw.manufactured(formula, cw.Mesh(1, 2, 1), 1).exact(2, 1) == pytest.approx(value)


def test_only_data_that_vanish_are_left_out():
    free = cw.manufactured("sin(pi*x)*sin(pi*y/1.3)*cos(sqrt(1 + 1/1.3^2)*pi*t)", BOX, 1)
    assert (free.f, free.g) == (None, None)
    for formula in ("1e-30*sin(3*x)*cos(t)", "exp(-400*(x - t - 0.5)^2)*t"):
        problem = cw.manufactured(formula, LINE, 0.01)
        assert None not in (problem.f, problem.g)


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("9**9**9", "past 1e"), ("exp(9^99*log(9))", "past 1e"), ("((x+x)^99)^99", "past 1e"),
        ("1/(x-x)", "infinite"), ("sqrt(-1)", "complex"), ("2x", "every product"),
        ("x(2)", "every product"), ("x # t", "has a #"), ("y", "only x, t"),
        ("sin", "one argument"),
        ("sinn(x)", "Did you mean sin"), ("print(1)", "no function print"), ("x.real", "not math"),
        ("[x for x in t]", "not math"), ("abs(x - 0.5)", "twice"), ("x+" * 600 + "x", "characters"),
        ("sin(" * 30 + "x" + ")" * 30, "nests"), (np.sin, "in a string"),
    ],
    ids=lambda value: str(value)[:16],
)  # fmt: skip
def test_a_bad_formula_is_refused_with_its_cause(formula, cause, capsys):
    with pytest.raises(cw.InputError, match=cause):
        cw.manufactured(formula, LINE, 1)
    assert not capsys.readouterr().out


def test_the_medium_and_the_sides_must_suit_the_formula():
    assert cw.manufactured("cos(pi*x)*t", LINE, 1, rigid="all").rigid == ("xmin", "xmax")
    for arguments, cause in [
        ({"rho": "1 + t"}, "it has t"),
        ({"rho": "-1"}, "positive"),
        ({"density": "0"}, "positive"),
        ({"rigid": "right"}, "x = 1"),
        ({"periodic": "x"}, "period 1"),
    ]:
        with pytest.raises(cw.InputError, match=cause):
            cw.manufactured("cos(x)*t", LINE, 1, **arguments)


@pytest.mark.slow
def test_the_command_starts_without_sympy():
    program = "import sys, cwave_petsc.cli.main; assert 'sympy' not in sys.modules"
    assert launch("-c", program).returncode == 0

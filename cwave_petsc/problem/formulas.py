"""Formulas as text, read as mathematics and never run as Python.

Python's parser gives the syntax tree, and only numbers, known names, arithmetic and known functions
are taken from it. Every constant becomes a floating-point number at once, so that SymPy never
starts on exact arithmetic such as 9^9^9. SymPy is slow to import, so it is imported on use.
"""

from __future__ import annotations

import ast
import math
import numbers
import operator
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..errors import InputError, suggestion
from . import checks

if TYPE_CHECKING:
    from sympy import Expr, Symbol

# The functions, each with SymPy's name for it.
_FUNCTIONS = {name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sqrt")}
_FUNCTIONS |= {start + name: f"a{name}" for start in ("a", "arc") for name in ("sin", "cos", "tan")}
_FUNCTIONS |= {"log": "log", "ln": "log", "abs": "Abs"}
_CONSTANTS = {"pi": math.pi, "π": math.pi, "e": math.e}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul,
    ast.Div: operator.truediv, ast.UAdd: operator.pos, ast.USub: operator.neg,
}  # fmt: skip
# Python's own ^ binds more weakly than +, so it is replaced before the text is parsed.
_SPELLINGS = str.maketrans({"^": "**", "−": "-", "·": "*", "×": "*", "\n": " "})
_MOST_CHARACTERS, _DEEPEST_NESTING, _LARGEST = 1000, 10, 1e300
_DIGITS = 17  # which keep every float64 as it is
_HIGHEST_WHOLE_POWER = 100


def symbols(names: Sequence[str]) -> list[Symbol]:
    import sympy

    return [sympy.Symbol(name, real=True) for name in names]


def parse_formula(name: str, formula: object, variables: Sequence[str]) -> Expr:
    """The expression of a formula or a number. Errors call it by `name`."""
    if isinstance(formula, numbers.Real):
        formula = repr(checks.finite(name, formula))
    if not isinstance(formula, str):
        raise InputError(
            f'{name} must be a formula in a string, such as "2 + sin(x)", and not a '
            f"{type(formula).__name__}."
        )
    if len(formula) > _MOST_CHARACTERS:
        raise InputError(f"{name} has over {_MOST_CHARACTERS} characters. Give a shorter formula.")
    try:
        return _expression(_tree(formula), variables, 0)
    except InputError as error:
        raise InputError(f"Cannot read {name} '{formula}': {error}") from None
    except (RecursionError, MemoryError):
        raise InputError(f"{name} is nested too deeply. Give a simpler formula.") from None


def _tree(formula: str) -> ast.expr:
    try:
        if "#" in formula:  # Python would drop the rest as a comment
            raise SyntaxError("it has a #")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return ast.parse(formula.translate(_SPELLINGS).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        raise InputError(
            f"{getattr(error, 'msg', error)}. Write every product with *, and close every "
            "bracket, as in 2*x^2*sin(t)."
        ) from None


def _expression(node: ast.expr, variables: Sequence[str], depth: int) -> Expr:
    """A node's expression, with its numbers checked. `depth` counts functions and powers."""
    import sympy

    if depth > _DEEPEST_NESTING:
        raise InputError(f"it nests over {_DEEPEST_NESTING} functions and powers. Simplify it.")
    try:
        found = _unchecked(node, variables, depth)
    except (ZeroDivisionError, OverflowError):
        found = sympy.nan
    constants = [found] if found.is_number else found.atoms(sympy.Number)
    if found.has(sympy.zoo) or not all(x.is_real and abs(x) <= _LARGEST for x in constants):
        raise InputError(
            f"{ast.unparse(node)} is infinite, complex or past {_LARGEST:g}. Keep every part of "
            "the formula real and finite."
        )
    return sympy.Float(found.evalf(_DIGITS), _DIGITS) if found.is_number else found


def _unchecked(node: ast.expr, variables: Sequence[str], depth: int) -> Expr:
    import sympy

    def part(child: ast.expr, deeper: int = 0) -> Expr:
        return _expression(child, variables, depth + deeper)

    match node:
        case ast.Constant(int() | float() as value) if not isinstance(value, bool):
            return sympy.Float(float(value), _DIGITS)
        case ast.Name(name) if name in variables:
            return symbols([name])[0]
        case ast.Name(name) if name in _CONSTANTS:
            return sympy.Float(_CONSTANTS[name], _DIGITS)
        case ast.Name(name) if name not in _FUNCTIONS:
            raise InputError(f"it has {name}, but may have only {', '.join(variables)}, pi and e.")
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](part(operand))
        case ast.BinOp(left, ast.Pow(), right):
            base, power = part(left, 1), part(right, 1)
            is_small = power.is_number and abs(power) <= _HIGHEST_WHOLE_POWER
            return base ** (int(power) if is_small and float(power).is_integer() else power)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](part(left), part(right))
        case ast.Call(ast.Name(name), [argument], []) if name in _FUNCTIONS:
            return getattr(sympy, _FUNCTIONS[name])(part(argument, 1))
        case ast.Name(name) | ast.Call(ast.Name(name)) if name in _FUNCTIONS:
            raise InputError(f"{name} takes one argument in brackets, as in {name}(x).")
        case ast.Call(ast.Name(name)) if name not in (*variables, *_CONSTANTS):
            raise InputError(
                f"there is no function {name}.{suggestion(name, _FUNCTIONS)} The functions are "
                f"{', '.join(_FUNCTIONS)}."
            )
    raise InputError(
        f"{ast.unparse(node)} is not mathematics that we know. Use numbers, brackets, + - * / ^ "
        "and plain functions such as sin(x), and write every product with *."
    )


def as_function(expression: Expr, variables: Sequence[str]) -> Callable[..., np.ndarray]:
    """A NumPy function of the variables, whose result has the shape that they broadcast to."""
    import sympy

    compiled = sympy.lambdify(symbols(variables), expression, "numpy", cse=True)

    def function(*point: Any) -> np.ndarray:
        arrays = [np.asarray(x, dtype=float) for x in point]
        with np.errstate(all="ignore"):  # a run names the node of a value that is not finite
            return np.broadcast_to(compiled(*arrays), np.broadcast(*arrays).shape)

    return function

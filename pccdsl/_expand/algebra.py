"""Helpers that build derived formulas. As in `build.py`, nothing is rearranged that would cost digits."""

from __future__ import annotations

from collections.abc import Iterable

import sympy

from pccdsl._expand import build
from pccdsl._expand.build import Expr
from pccdsl._expand.functions import FUNCTIONS, entry_of
from pccdsl._expand.structure import factors_of

ZERO, ONE = sympy.S.Zero, sympy.S.One


def _as_expression(operand: Expr | float) -> Expr:
    return build.number(operand) if isinstance(operand, int | float) else operand


def call(name: str, *arguments: Expr | float) -> Expr:
    return build.apply(FUNCTIONS[name], list(map(_as_expression, arguments)))


def name_of(expression: Expr) -> str:
    """Return the name of the function that the expression calls, or "" if it is not a call."""
    return entry_of(expression).name if expression.is_Function else ""


def total(*terms: Expr | float) -> Expr:
    return build.add(list(map(_as_expression, terms)))


def minus(first: Expr | float, second: Expr | float) -> Expr:
    return total(first, product(-1, second))


def is_reciprocal(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp == -1)


def product(*factors: Expr | float) -> Expr:
    """Multiply, cancelling a factor with its reciprocal, so that the derivative of expm1(b*y)/b holds at b = 0."""
    kept: list[Expr] = []
    for factor in (part for given in factors for part in factors_of(_as_expression(given))):
        if factor == ZERO:
            return ZERO
        if not factor.is_Number and (opposite := inverse(factor)) in kept:
            kept.remove(opposite)
        else:
            kept.append(factor)
    result = build.multiply(kept)
    return build.multiply(result.args[1:]) if result.is_Mul and result.args[0] == ONE else result


def inverse(expression: Expr) -> Expr:
    if expression.is_Mul:
        return product(*map(inverse, expression.args))
    if is_reciprocal(expression):
        return expression.base
    return build.divide(ONE, expression) if expression.is_Number else build.reciprocal(expression)


def square(expression: Expr) -> Expr:
    return build.power(expression, build.number(2))


def from_form(terms: Iterable[tuple[Expr, float]]) -> Expr:
    """Build the sum of the pairs of a term and its factor, as `linear_form` gives them."""
    return total(*(product(factor, term) for term, factor in terms))

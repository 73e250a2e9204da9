"""Small pieces for building derived formulas. As in `build`, nothing is rearranged that would cost digits."""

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
    """The function that it is a call of, or nothing."""
    return entry_of(expression).name if expression.is_Function else ""


def total(*terms: Expr | float) -> Expr:
    return build.add(list(map(_as_expression, terms)))


def minus(first: Expr | float, second: Expr | float) -> Expr:
    return total(first, product(-1, second))


def is_reciprocal(factor: Expr) -> bool:
    return bool(factor.is_Pow and factor.exp == -1)


def product(*factors: Expr | float) -> Expr:
    """A factor cancels its reciprocal, so that the derivative of expm1(b*y)/b holds at b = 0 too."""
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
    return total(*(product(factor, term) for term, factor in terms))


class Dependence:
    """Which parts of an expression hold one symbol."""

    def __init__(self, symbol: Expr) -> None:
        self._holds = {symbol: True}

    def __call__(self, expression: Expr) -> bool:
        if expression not in self._holds:
            self._holds[expression] = any(map(self, expression.args))
        return self._holds[expression]


def with_operands(expression: Expr, operands: tuple[Expr, ...]) -> Expr:
    """The same operation on others, with nothing rearranged."""
    if expression.is_Add or expression.is_Mul:
        return expression.func._from_args(operands, True)
    return expression.func(*operands, evaluate=False)


def substituted(expression: Expr, symbol: Expr, replacement: Expr) -> Expr:
    """SymPy's own `subs` would simplify."""
    holds, done = Dependence(symbol), {symbol: replacement}

    def rebuilt(part: Expr) -> Expr:
        if holds(part) and part not in done:
            done[part] = with_operands(part, tuple(map(rebuilt, part.args)))
        return done.get(part, part)

    return rebuilt(expression)

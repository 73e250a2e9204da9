"""Replacing symbols in expanded expressions, and the integrand of an integral, which has symbols of its own.

Nothing is simplified on the way, which SymPy's own `subs` would do.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import sympy

Expr = Any


class Dependence:
    """A cached test of whether an expression holds any of the given symbols."""

    def __init__(self, *symbols: Expr) -> None:
        self._holds = dict.fromkeys(symbols, True)

    def __call__(self, expression: Expr) -> bool:
        if expression not in self._holds:
            self._holds[expression] = any(map(self, expression.args))
        return self._holds[expression]


def with_operands(expression: Expr, operands: tuple[Expr, ...]) -> Expr:
    """Apply the expression's outermost operation to other operands, without rearranging them."""
    if expression.is_Add or expression.is_Mul:
        return expression.func._from_args(operands, True)
    return expression.func(*operands, evaluate=False)


def substituted(expression: Expr, replacements: Mapping[Expr, Expr]) -> Expr:
    holds, done = Dependence(*replacements), dict(replacements)

    def rebuilt(part: Expr) -> Expr:
        if holds(part) and part not in done:
            done[part] = with_operands(part, tuple(map(rebuilt, part.args)))
        return done.get(part, part)

    return rebuilt(expression)


def variable(number: int) -> Expr:
    """Return a symbol of an integrand. Number 0 is the variable of integration, and the others are its arguments."""
    return sympy.Symbol(f"integrand {number}")


@dataclass(frozen=True)
class Integrand:
    """The function under an integral sign, in symbols of its own.

    An integral is a call whose operands are its two ends, its `breaks`, and the integrand's arguments. So the variable
    of integration is in no operand, and code that walks over an expression needs to know nothing of it.
    """

    body: Expr
    breaks: int
    """The number of operands that are points at which the integrand jumps or has a kink."""
    is_endless: bool
    """Whether an end is written as infinite."""
    has_hidden_jumps: bool
    """Whether it may also jump or have kinks at points that are not known, as floor() does."""
    has_logarithms: bool
    """Whether it holds a logarithm of the variable."""

    def at(self, t: Expr, operands: Sequence[Expr]) -> Expr:
        """Write the integrand of the call with these operands, at `t`."""
        given = (t, *operands[2 + self.breaks :])
        return substituted(self.body, {variable(number): each for number, each in enumerate(given)})
